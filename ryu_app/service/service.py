"""Every operation of the controller, safe to call from any thread."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple

from ryu_app.admission.policies.policy import Policy
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.model.errors import LimitError
from ryu_app.model.network import Network
from ryu_app.service.access.caller import calling_tenant
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.background.driver import Driver, Outcome
from ryu_app.service.background.expiry import Expirer
from ryu_app.service.background.failures import FailureHandler
from ryu_app.service.background.launcher import Launcher
from ryu_app.service.background.launching import Launching
from ryu_app.service.bound.snapshot import Certificate, Snapshot, bound_now, take_snapshot
from ryu_app.service.calls.applying import Applying
from ryu_app.service.calls.arrivals import Arrivals
from ryu_app.service.calls.checks import warnings_of
from ryu_app.service.calls.maintenance import Maintenance, reload_to
from ryu_app.service.calls.updates import Patching, check_current, check_id, etag, with_id
from ryu_app.service.cluster.leadership import Election, Leadership
from ryu_app.service.exceptions import ConflictError, NotFoundError, StaleError, UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Switching, await_switches
from ryu_app.service.views import documents as views
from ryu_app.service.views.listing import Listing
from ryu_app.store.base import Batch, Store
from ryu_app.store.postgres import PostgresStore

MAX_BATCH = 1000


class Submission(NamedTuple):
    """The answer to one request: what happened, and the request's state."""

    outcome: Literal["accepted", "standby", "repeat", "updated"]
    state: dict[str, Any]
    etag: str | None = None


class Service:
    """Restores the stored state, then moves to the network that ``read_network(previous)`` returns.

    Starting raises StoreError, InputError for a bad topology, or ConflictError if the topology
    has changed so that it strands stored requests and ``force`` is not set. Operations raise
    InputError or one of its kinds in exceptions.py, or UnavailableError; they then change nothing.
    With a PostgresStore it is one of several, and its changes raise NotLeaderError unless it leads.
    """

    def __init__(
        self,
        read_network: Callable[[Network | None], Network],
        store: Store,
        make_constraints: Callable[[Network], Constraints] = lambda _: Constraints(),
        switching: Switching | None = None,
        runtime: Runtime | None = None,
        force: bool = False,
        policy: Callable[[Network], Policy] | None = None,
        keyring: Keyring | None = None,
        launcher: Launcher | None = None,
    ) -> None:
        self.keyring = keyring = keyring or Keyring()
        self._read_network = read_network
        self._store = store
        self._runtime = runtime = runtime or Runtime()
        self.switching = switching or Switching()
        self.launches = launcher is not None
        self.certificate: Certificate | None = None  # whoever works one out puts it here
        self.on_decision: Callable[[str, float], None] = lambda outcome, seconds: None
        self.expired = 0  # how many requests it has ended for their ttl
        self.leadership = Leadership()

        def make_state(store: Store) -> State:
            return State(read_network, store, make_constraints, self.switching, runtime, policy, keyring)

        try:
            self._state = state = make_state(store)
            if isinstance(store, PostgresStore):
                self.leadership = Election(store, state, make_state, read_network, self.switching, runtime)
            if self.leadership.leads_at_start():
                self._resume(force, has_switches=bool(switching))
            else:
                keyring.check(keyring.tokens, self.network, state.engine.entries.values())
        except BaseException:
            self.leadership.close()
            store.close()
            raise
        self.events = state.events
        state.logger.start(runtime)
        self._writer = Writer(state, runtime)
        self._driver = Driver(state, self._writer, runtime)
        self._maintenance = Maintenance(state, self._writer, self._driver, runtime, read_network, keyring)
        self._expirer = Expirer(state, self._writer, runtime, self._count_expired)
        self._failures = FailureHandler(state, self._writer, runtime)
        self.switching.start(self._failures)
        self._launching = Launching(state, self._writer, runtime, launcher, switching, self._failures)
        self.leadership.start(self._writer, self._failures)

    def _resume(self, force: bool, has_switches: bool) -> None:
        """Go on from the stored state, under the topology file as it is now."""
        state, keyring = self._state, self.keyring
        if state.restored and (reload := reload_to(state, self._read_network(self.network), force)):
            reload.finish()
            state.discarded += 1
        keyring.check(keyring.tokens, self.network, state.engine.entries.values())
        if not has_switches:  # nothing would ever report that a failed part is back
            state.set_outages(state.outages._replace(down=frozenset()))
        queue = state.engine.queue
        queue.reconsider(survey=bool(state.engine.loans))  # the quotas, and a learning policy's prices, may be others
        while (stage := queue.stage) and not stage.stuck:
            state.take_turn()
        state.finish()
        state.commit()
        with suppress(UnavailableError):  # migrates an older format now; on a full disk, once there is room
            state.recorder.commit(Batch({}, [], [], []))

    @property
    def network(self) -> Network:
        """The present network."""
        return self._state.engine.network

    @property
    def loan_events(self) -> Mapping[str, int]:
        """How many loans this controller has ``lent``, and ``recalled``."""
        return self._state.loan_events

    def submit(self, document: Any, dry_run: bool = False, warn: bool = False) -> Submission:
        """Decide a request. Returns once the decision is on record and the switches have answered.

        With ``warn``, the state has ``warnings`` of the chains that it bypasses, and of requests that bypass its own.
        """
        return self._submit_one(self._arrivals([document], [""], dry_run), dry_run, warn)

    def submit_many(self, documents: Sequence[Any], warn: bool = False, dry_run: bool = False) -> list[Submission]:
        """Decide requests in order, all in one commit unless they are costly. If any is refused, none arrives."""
        if len(documents) > MAX_BATCH and not dry_run:
            raise LimitError("requests", f"has more than {MAX_BATCH} entries")
        arrivals = self._arrivals(documents, [f"requests[{index}]" for index in range(len(documents))], dry_run)
        if not dry_run:
            return self._submit(arrivals, warn)
        states = self._states(arrivals.quote_all(self._maintenance.previews))
        if warn:
            self._add_warnings(states, arrivals.warnings)
        return [
            Submission("repeat" if seconds is None else state["state"], state)
            for seconds, state in zip(arrivals.seconds, states, strict=True)
        ]

    def update(
        self, request_id: str, patch: Any, dry_run: bool = False, if_match: Collection[str] | None = None
    ) -> dict[str, Any]:
        """Change a request by a JSON merge patch. Return its new state, and who was accepted in the room that it left.

        Raises NotServableError if it is served and could not be that way, and StaleError unless ``if_match`` is None
        or has its ETag.
        """
        return self._update(self._patching(request_id, patch, dry_run, if_match, whole=False), dry_run)

    def put(
        self,
        request_id: str,
        document: Any,
        dry_run: bool = False,
        if_match: Collection[str] | None = None,
        warn: bool = False,
    ) -> Submission:
        """Give a request a whole new document, as ``update`` would, or if it is not active ``submit`` it."""
        document = with_id(document, request_id)
        if not dry_run:
            self._writer.check_writable()
        while True:  # until no other call has created or ended it meanwhile
            if self._writer.read(lambda: request_id in self._state.seen.entries):
                with suppress(NotFoundError):
                    return self._replace(request_id, document, dry_run, if_match, warn)
                continue
            check_id((arrivals := self._arrivals([document], [""], dry_run)).parsed[0], request_id)
            if if_match is not None:
                raise StaleError("If-Match", "no active request has this id; leave the header out to create one")
            try:
                outcome, state, tag = self._submit_one(arrivals, dry_run, warn)
            except ConflictError as error:
                if error.field != "id":
                    raise
            else:
                return Submission(outcome, state | views.asked_view(Entry(arrivals.parsed[0], 0)) | {"etag": tag}, tag)

    def apply(
        self,
        documents: Sequence[Any],
        prune: bool = False,
        dry_run: bool = False,
        warn: bool = False,
        keep_tenants: bool = False,
    ) -> dict[str, Any]:
        """Create or change the requests in a list, and with ``prune`` end the caller's others, all or not at all.

        Raises NotServableError if a request that is served could not be as it is listed.
        """
        if not dry_run:
            self._writer.check_writable()
        parts = self._state, self._writer, self._driver, self._maintenance.previews, self._runtime
        call = Applying(*parts, documents, prune, keep_tenants)
        copy, outcome = call.apply(dry_run)
        waiting = call.waiting(copy) if copy else self._writer.read(lambda: call.waiting(self._state.engine))
        answer = call.answer(self._states(waiting), outcome.transitions)
        if not dry_run:
            outcomes = call.outcomes({entry.id for entry in waiting.entries})
            for each in outcomes:
                self.on_decision(each, outcome.seconds / len(outcomes))
            await_switches(outcome.waits, outcome.waits)
        if warn:
            with suppress(UnavailableError):  # the change stands, so it is answered
                answer["warnings"] = call.warnings(self.entries()[1])
        return answer

    def export(self) -> list[str]:
        """Return the documents of the active requests in order of arrival, each as JSON text."""
        return self._writer.read(lambda: [entry.request.document for entry in self._state.seen.arrived_after(0)])

    def depart(self, request_id: str, if_match: Collection[str] | None = None) -> dict[str, Any]:
        """End a request, and say who was accepted in its place."""

        def change() -> None:
            engine = self._state.engine
            check_current(leaving := self._state.entry(request_id), if_match)
            if leaving.accepted:
                engine.lift_holds()  # its rules make room in the switches' tables
            engine.queue.algorithm.on_departure(request_id)

        _, outcome = self._driver.carry_out(change)
        self.on_decision("departed", outcome.seconds)
        await_switches(outcome.waits, [request_id, *outcome.accepted])
        return {"departed": request_id, "accepted": outcome.accepted}

    def entry(self, request_id: str) -> tuple[Network, Entry]:
        """Return an active request's entry, and the network that it is on."""
        return self._writer.read(lambda: (self.network, self._state.entry(request_id)))

    def entries(self) -> tuple[Network, list[Entry]]:
        """Return the network, and the entries of the active requests."""
        return self._writer.read(lambda: (self.network, list(self._state.seen.entries.values())))

    def request(self, request_id: str, detail: bool = False) -> dict[str, Any]:
        """Return a request's state. ``detail`` adds what was asked, its pr-graph and the switches' counters."""
        listing = self._writer.read(lambda: Listing(self._state, [self._state.entry(request_id)]))
        [entry], [view] = listing.entries, self._states(listing)
        if detail:
            view |= views.asked_view(entry) | {"etag": etag(entry)}
            view["counters"] = self.switching.counters(wired) if (wired := entry.on_wire) and wired.accepted else None
        return view

    def requests(self, state: str | None, limit: int, after: int = 0) -> dict[str, Any]:
        """Return a page of states in order of arrival. ``next`` is the ``after`` of the following page."""

        def work() -> tuple[Listing, str | None]:
            entries = self._state.seen.arrived_after(after)
            wanted = (entry for entry in entries if entry.accepted == (state == "accepted")) if state else entries
            page = list(islice(wanted, limit + 1))
            return Listing(self._state, page[:limit]), str(page[limit - 1].seq) if len(page) > limit else None

        page, cursor = self._writer.read(work)
        return {"requests": self._states(page), "next": cursor}

    def standby(self, limit: int) -> dict[str, Any]:
        """Return the first waiting requests in the order of retry, and how many wait in all."""

        def work() -> tuple[Listing, int]:
            waiting = self._state.seen.standby.entries
            return Listing(self._state, waiting[:limit]), len(waiting)

        listing, total = self._writer.read(work)
        return {"requests": self._states(listing), "total": total}

    def network_state(self) -> dict[str, Any]:
        """Return the nodes and links with capacity, load, price and health."""
        return self._writer.read(lambda: views.network_view(self._state))(self.switching)

    def status(self) -> dict[str, Any]:
        """Return the totals, the bound on the optimum, the theorem's conditions and the switches' state."""
        certificate = self.certificate
        view = self._writer.read(lambda: views.status_view(self._state, bound_now(self._state, certificate)))
        view["time"] = round(time.time(), 3)
        view["certificate"] = certificate and {
            "upper_bound": certificate.upper_bound,
            "event": certificate.moment.event,
            "time": round(certificate.moment.time, 3),
        }
        view["on_demand"] = list(map(self._launching.explain, view["on_demand"]))
        view["commit_error"] = self._state.recorder.error
        view["reload_error"] = self._maintenance.reload_error
        view["dead_threads"] = self._runtime.dead_threads()
        view["unmatched"] = self.switching.unmatched()["ports"]
        view |= {"ready": self.switching.ready()} | self.switching.status() | self.leadership.status()
        return view | {"down": [name for name in view["down"] if name not in view["standby_links"]]}

    def tenant_totals(self) -> dict[str, Any]:
        """Return the keys of the status as they are for the calling tenant's requests alone."""
        return self._writer.read(lambda: views.tenant_totals(self._state))

    def history(self, limit: int, before: int | None = None, request_id: str | None = None) -> dict[str, Any]:
        """Return the newest events, or those of a request that may have left. ``next`` is the following ``before``."""
        tenant = calling_tenant()
        events, more = self.events.of(tenant).recent(limit, request_id, before)
        if request_id and not events and before is None:
            self.entry(request_id)
        return {"events": events, "next": events[0]["tenant_event" if tenant else "id"] if more else None}

    def snapshot(self) -> Snapshot:
        """Return the active requests as they are now, for slow work elsewhere."""
        return self._writer.read(lambda: take_snapshot(self._state))

    def drain(self, kind: str, name: str, drained: bool, dry_run: bool = False, grace: float = 0) -> dict[str, Any]:
        """Take a ``link``, ``node`` or ``function`` out of use, or give it back. Say what that does to each request."""
        return self._maintenance.drain(kind, name, drained, dry_run, grace)

    def rebalance(self, dry_run: bool = False, grace: float = 0) -> dict[str, Any]:
        """Move the accepted requests that would gain by another walk. Say what that does to each request."""
        return self._maintenance.rebalance(dry_run, grace)

    def reload(self, force: bool = False, dry_run: bool = False) -> dict[str, Any]:
        """Read the topology and the token file again, as ``Maintenance.reload`` does."""
        if not dry_run:
            self.leadership.compare_topology()
        answer = self._maintenance.reload(force, dry_run)
        if force and not dry_run:
            self.switching.trust_ports()
        return answer

    def close(self) -> None:
        """Finish the work in hand and let go of the store. The switches keep their rules."""
        self._launching.close()
        self._expirer.close()
        self._failures.close()
        self._driver.close()
        self._writer.close()
        self.leadership.close()
        self.switching.close()
        self.events.close()
        self._state.logger.close()
        self._store.close()

    def _count_expired(self, count: int) -> None:
        self.expired += count

    def _states(self, listing: Listing) -> list[dict[str, Any]]:
        return listing.states(self._driver.searcher, self.switching.installed)

    def _add_warnings(self, states: list[dict[str, Any]], find: Callable[[list[Entry]], list[list[str]]]) -> None:
        with suppress(UnavailableError):  # the decision stands, so it is answered
            for state, warnings in zip(states, find(self.entries()[1]), strict=True):
                state["warnings"] = warnings

    def _patching(
        self, request_id: str, patch: Any, dry_run: bool, if_match: Collection[str] | None, whole: bool
    ) -> Patching:
        if not dry_run:
            self._writer.check_writable()
        return Patching(self._state, self._writer, self._driver, self._runtime, request_id, patch, if_match, whole)

    def _replace(
        self, request_id: str, document: Any, dry_run: bool, if_match: Collection[str] | None, warn: bool
    ) -> Submission:
        patching = self._patching(request_id, document, dry_run, if_match, whole=True)
        state = self._update(patching, dry_run)
        if warn:
            self._add_warnings([state], partial(warnings_of, [document], [patching.request]))
        return Submission("updated", state, state["etag"])

    def _update(self, patching: Patching, dry_run: bool) -> dict[str, Any]:
        if dry_run:
            return patching.quote()
        listing, outcome = patching.apply()
        self.on_decision("updated", outcome.seconds)
        [entry], [view] = listing.entries, self._states(self._await_decisions(listing, outcome))
        accepted = [each for each in outcome.accepted if each != entry.id]
        return view | views.asked_view(entry) | {"etag": etag(entry), "accepted": accepted}

    def _arrivals(self, documents: Sequence[Any], places: Sequence[str], dry_run: bool) -> Arrivals:
        if not dry_run:
            self._writer.check_writable()
        return Arrivals(self._state, self._runtime, documents, places)

    def _submit_one(self, arrivals: Arrivals, dry_run: bool, warn: bool) -> Submission:
        if not dry_run:
            return self._submit(arrivals, warn)[0]
        quote = arrivals.quote(self._writer, self._driver.searcher)
        state = self._states(quote)[0] if isinstance(quote, Listing) else quote
        if warn:
            self._add_warnings([state], arrivals.warnings)
        return Submission("repeat" if isinstance(quote, Listing) else state["state"], state)

    def _submit(self, arrivals: Arrivals, warn: bool) -> list[Submission]:
        listing, outcome = self._driver.carry_out(arrivals.decide)
        states, answers = self._states(self._await_decisions(listing, outcome)), []
        if warn:
            self._add_warnings(states, arrivals.warnings)
        for seconds, state, entry in zip(arrivals.seconds, states, listing.entries, strict=True):
            answers.append(Submission("repeat" if seconds is None else state["state"], state, etag(entry)))
            if seconds is not None:
                self.on_decision(state["state"], seconds)
        return answers

    def _await_decisions(self, listing: Listing, outcome: Outcome) -> Listing:
        """Wait for the searches that the writer has left, then for the switches. Return the listing as it is then."""
        waits, asked = outcome.waits, listing.entries

        def look_again() -> Listing:
            return Listing(self._state, [self._state.engine.entries.get(entry.id, entry) for entry in asked])

        if listing.undecided or not {entry.id for entry in asked}.isdisjoint(outcome.accepted):
            with suppress(UnavailableError):
                waits = {**waits, **self._driver.await_decisions(listing.undecided)}
                listing = self._writer.read(look_again)
        await_switches(waits, [*(entry.id for entry in asked), *outcome.accepted])
        return listing
