"""Every operation of the controller, safe to call from any thread."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple

from ryu_app.admission.policies.policy import Policy
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.quotas import Account
from ryu_app.model.errors import InputError, LimitError, show, unknown
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request
from ryu_app.service.access.caller import calling_tenant, check_allowed, seen_by_caller
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.access.token_file import Token
from ryu_app.service.background.expiry import Expirer, expire, renewed
from ryu_app.service.background.failures import FailureHandler
from ryu_app.service.background.sandbox import Situation
from ryu_app.service.background.searcher import Searcher, rest_after_reading
from ryu_app.service.bound.snapshot import Certificate, Snapshot, bound_now, take_snapshot
from ryu_app.service.calls.updates import Patching, check_carriable, check_current, check_no_twin, etag
from ryu_app.service.cluster.leadership import Election, Leadership
from ryu_app.service.exceptions import ConflictError, NotFoundError, StandbyFullError, UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.backlog import is_small
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Switching, Wait
from ryu_app.service.views import documents as views
from ryu_app.service.views.listing import Listing
from ryu_app.store.base import Batch, Store, StoreError
from ryu_app.store.postgres import PostgresStore

_LOG = logging.getLogger("pathfold")
MAX_STANDBY = 200_000
MAX_BATCH = 1000
CONFIRM_TIMEOUT = 5.0  # seconds that an answer waits for the switches


class Submission(NamedTuple):
    """The answer to one request: what happened, and the request's state."""

    outcome: Literal["accepted", "standby", "repeat"]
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
        policy: type[Policy] | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        self.keyring = keyring = keyring or Keyring()
        self._reloading = threading.Lock()
        self._read_network = read_network
        self._store = store
        self._runtime = runtime = runtime or Runtime()
        self.switching = switching or Switching()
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
        self._writer = Writer(state, runtime)
        self._searcher = Searcher(state, self._writer, runtime)
        self._expirer = Expirer(state, self._writer, runtime, self._count_expired)
        self._failures = FailureHandler(state, self._writer, runtime)
        self.switching.start(self._failures)
        self.leadership.start(self._writer, self._failures)

    def _resume(self, force: bool, has_switches: bool) -> None:
        """Go on from the stored state, under the topology file as it is now."""
        state, keyring = self._state, self.keyring
        self.expired += expire(state, self._runtime.now())
        if state.restored:
            state.replace_network(self._read_network(self.network), force)
        keyring.check(keyring.tokens, self.network, state.engine.entries.values())
        if not has_switches:  # nothing would ever report that a failed part is back
            state.set_outages(state.outages._replace(down=frozenset()))
        state.engine.retry()  # a learning policy starts with other prices than it ended with
        state.announce_changes()
        state.commit()
        with suppress(StoreError):  # migrates an older format now; on a full disk, the first change does
            self._store.commit(Batch({}, [], [], []))

    @property
    def network(self) -> Network:
        """The present network."""
        return self._state.engine.network

    @property
    def loan_events(self) -> Mapping[str, int]:
        """How many loans this controller has ``lent``, and ``recalled``."""
        return self._state.loan_events

    def submit(self, document: Any, dry_run: bool = False) -> Submission:
        """Decide a request. Returns once the decision is on record and the switches have answered."""
        return self._quote(document) if dry_run else self._submit([document], [""])[0]

    def submit_many(self, documents: Sequence[Any]) -> list[Submission]:
        """Decide requests in order, with one disk write. If any is refused, none is decided."""
        if len(documents) > MAX_BATCH:
            raise LimitError("requests", f"has more than {MAX_BATCH} entries")
        return self._submit(documents, [f"requests[{index}]" for index in range(len(documents))])

    def update(
        self, request_id: str, patch: Any, dry_run: bool = False, if_match: Collection[str] | None = None
    ) -> dict[str, Any]:
        """Change a request by a JSON merge patch. Return its new state, and who was accepted in the room that it left.

        Raises NotServableError if it is served and could not be that way, and StaleError unless ``if_match`` is None
        or has its ETag.
        """
        if not dry_run:
            self._writer.check_writable()
        find = partial(self._entry, request_id)
        patching = Patching(self._state, self._writer, self._searcher, self._runtime, find, patch, if_match)
        if dry_run:
            return patching.quote()
        listing, accepted, waits, seconds = patching.apply()
        self.on_decision("updated", seconds)
        [entry], [view] = listing.entries, self._finish(self._await_decisions(listing, waits, accepted))
        return view | views.asked_view(entry) | {"etag": etag(entry), "accepted": accepted}

    def depart(self, request_id: str, if_match: Collection[str] | None = None) -> dict[str, Any]:
        """End a request, and say who was accepted in its place."""

        def work() -> tuple[list[str], float, Mapping[str, Wait]]:
            started, engine = time.perf_counter(), self._state.engine
            check_current(leaving := self._entry(request_id), if_match)
            if leaving.accepted:
                engine.lift_holds(engine.held)  # its rules make room in the switches' tables
            accepted = [entry.id for entry in engine.depart(request_id)]
            self._state.announce_changes()
            return accepted, time.perf_counter() - started, self._state.waits

        accepted, seconds, waits = self._writer.write(work)
        self.on_decision("departed", seconds)
        _await_switches(waits, [request_id, *accepted])
        return {"departed": request_id, "accepted": accepted}

    def entry(self, request_id: str) -> tuple[Network, Entry]:
        """Return an active request's entry, and the network that it is on."""
        return self._writer.read(lambda: (self.network, self._entry(request_id)))

    def entries(self) -> tuple[Network, list[Entry]]:
        """Return the network, and the entries of the active requests."""
        return self._writer.read(lambda: (self.network, list(self._seen.entries.values())))

    def request(self, request_id: str, detail: bool = False) -> dict[str, Any]:
        """Return a request's state. ``detail`` adds what was asked, its pr-graph and the switches' counters."""
        listing = self._writer.read(lambda: self._list([self._entry(request_id)]))
        [entry], [view] = listing.entries, self._finish(listing)
        if detail:
            view |= views.asked_view(entry) | {"etag": etag(entry)}
            view["counters"] = self.switching.counters(wired) if (wired := entry.on_wire) and wired.accepted else None
        return view

    def requests(self, state: str | None, limit: int, after: int = 0) -> dict[str, Any]:
        """Return a page of states in order of arrival. ``next`` is the ``after`` of the following page."""

        def work() -> tuple[Listing, str | None]:
            page, cursor = self._page(state, limit, after)
            return self._list(page), cursor

        page, cursor = self._writer.read(work)
        return {"requests": self._finish(page), "next": cursor}

    def _page(self, state: str | None, limit: int, after: int) -> tuple[list[Entry], str | None]:
        entries = self._seen.arrived_after(after)
        wanted = (entry for entry in entries if entry.accepted == (state == "accepted")) if state else entries
        page = list(islice(wanted, limit + 1))
        return page[:limit], str(page[limit - 1].seq) if len(page) > limit else None

    def standby(self, limit: int) -> dict[str, Any]:
        """Return the first waiting requests in the order of retry, and how many wait in all."""

        def work() -> tuple[Listing, int]:
            return self._list(self._seen.first_waiting(limit)), self._seen.waiting

        listing, total = self._writer.read(work)
        return {"requests": self._finish(listing), "total": total}

    def network_state(self) -> dict[str, Any]:
        """Return the nodes and links with capacity, load, price and health."""
        return self._writer.read(lambda: views.network_view(self._state, self.switching.on_the_wire(self.network)))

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
        view["unmatched"] = self.switching.unmatched()["ports"]
        return view | {"ready": self.switching.ready()} | self.switching.status() | self.leadership.status()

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

    def drain(self, kind: Literal["link", "node"], name: str, drained: bool, dry_run: bool = False) -> dict[str, Any]:
        """Take a link or node out of use as if it had failed, or give it back. Say whom that moved.

        With ``dry_run``, say whom it would move, and change nothing.
        """

        def work() -> tuple[list[Entry], Mapping[str, Wait], bool]:
            state, engine = self._state, self._state.engine
            known = self.network.links if kind == "link" else self.network.nodes
            if name not in known:
                raise NotFoundError(kind, unknown(kind, name, known))
            outages, part = state.outages, {(kind, name)}
            parts = outages.drained | part if drained else outages.drained - part
            moved = state.set_outages(outages._replace(drained=parts))
            owed, engine.retry_owed = engine.retry_owed, False  # this call makes it, so as to name who gets in
            return moved, state.waits, owed

        def retry() -> tuple[list[Entry], Mapping[str, Wait]]:
            accepted = self._state.engine.retry()
            self._state.announce_changes()
            return accepted, self._state.waits

        def preview() -> tuple[list[Entry], Mapping[str, Wait], bool]:
            mark, growth = self._state.mark(), self._state.growth
            try:
                moved, _, owed = work()
                return moved + (retry()[0] if owed else []), {}, False
            finally:
                self._state.roll_back(mark)
                self._state.growth = growth

        moved, waits, owed = self._writer.read(preview) if dry_run else self._writer.write(work)
        if owed:
            with suppress(UnavailableError):  # the drain stands, and the searcher makes the retry later
                accepted, more = self._writer.write(retry)
                moved, waits = moved + accepted, {**waits, **more}
        moved = list({entry.id: entry for entry in moved}.values())
        _await_switches(waits, [entry.id for entry in moved])
        lacking = dict.fromkeys(entry.id for entry in moved if entry.realization and entry.realization.missing_taps)
        return {
            kind: name,
            "drained": drained,
            "accepted": [entry.id for entry in moved if entry.accepted and entry.id not in lacking],
            "standby": [entry.id for entry in moved if not entry.accepted],
        } | ({"missing_taps": list(lacking)} if lacking else {})

    def reload(self, force: bool = False) -> dict[str, Any]:
        """Read the topology and the token file again. If either is refused, neither changes.

        Raises ConflictError, with the ids, if that strands accepted requests. Tokens are not on record, so they do
        change in spite of UnavailableError: a follower, or a controller with a full disk, can still revoke one.
        """
        self.leadership.compare_topology()
        with self._reloading:
            tokens = self._runtime.offload(self.keyring.read)
            try:
                answer, waits = self._reload_network(force, tokens)
            except UnavailableError:
                self.keyring.check(tokens, self.network, ())
                if self.keyring.adopt(tokens):
                    self._state.owe_retry()
                    _LOG.info("the tokens were reloaded")
                raise
            if self.keyring.path:
                answer["tokens_changed"] = changed = self.keyring.adopt(tokens)
                answer["not_allowed"] = self._writer.read(self._state.engine.quotas.not_allowed)
                with suppress(UnavailableError):  # the tokens stand, and the searcher makes the retry later
                    accepted, more = self._writer.write(self._follow_tokens) if changed else ([], {})
                    answer["accepted"], waits = answer["accepted"] + accepted, {**waits, **more}
        _await_switches(waits, answer["displaced"] + answer["accepted"])
        return answer

    def _follow_tokens(self) -> tuple[list[str], Mapping[str, Wait]]:
        self._state.announce("tokens_reloaded")
        accepted = [entry.id for entry in self._state.engine.retry()]
        self._state.announce_changes()
        return accepted, self._state.waits

    def _reload_network(self, force: bool, tokens: Mapping[str, Token]) -> tuple[dict[str, Any], Mapping[str, Wait]]:
        def work() -> tuple[dict[str, Any], Mapping[str, Wait]]:
            network = self._runtime.offload(lambda: self._read_network(self.network))
            self.keyring.check(tokens, network, self._state.engine.entries.values())
            return self._state.replace_network(network, force), self._state.waits

        return self._writer.write(work)

    def close(self) -> None:
        """Finish the work in hand and let go of the store. The switches keep their rules."""
        self._expirer.close()
        self._failures.close()
        self._searcher.close()
        self._writer.close()
        self.leadership.close()
        self.switching.close()
        self.events.close()
        self._store.close()

    @property
    def _seen(self) -> LiveEngine | Account:
        return seen_by_caller(self._state.engine)

    def _count_expired(self, count: int) -> None:
        self.expired += count

    def _entry(self, request_id: str) -> Entry:
        entries = self._seen.entries
        if request_id not in entries:
            raise NotFoundError("id", unknown("request", request_id, islice(entries, 1000)))
        return entries[request_id]

    def _list(self, entries: Sequence[Entry]) -> Listing:
        return Listing(self._state.engine, entries, self._runtime.pause)

    def _finish(self, listing: Listing) -> list[dict[str, Any]]:
        """Add to a listing what is not the writer's to work out."""
        states = listing.with_reasons(self._searcher)
        for state in states:
            served = state["realization"] or state.get("borrowed")
            state["installed"] = bool(served) and self.switching.installed(state["id"])
        return states

    def _parse(
        self, documents: Sequence[Any], places: Sequence[str], network: Network, rest: bool = False
    ) -> list[Request]:
        requests = []
        for document, place in zip(documents, places, strict=True):
            self._runtime.pause()
            started = time.perf_counter()
            try:
                request = parse_request(document, network)
                check_carriable(request)
            except InputError as error:
                raise error.within(place) if place else error from None
            requests.append(request)
            if rest and not is_small(request):
                rest_after_reading(time.perf_counter() - started)
        return requests

    def _submit(self, documents: Sequence[Any], places: Sequence[str]) -> list[Submission]:
        self._writer.check_writable()
        network = self.network
        parsed = self._parse(documents, places, network, rest=True)

        def work() -> tuple[list[float | None], Listing, Mapping[str, Wait]]:
            requests = parsed if self.network is network else self._parse(documents, places, self.network)
            self._state.number_arrivals()
            with self._state.engine.policy_checked():
                timings = [self._decide(*asked) for asked in zip(requests, places, strict=True)]
            self._state.announce_changes()
            return timings, self._list([self._state.engine.entries[each.id] for each in requests]), self._state.waits

        timings, listing, waits = self._writer.write(work)
        states, answers = self._finish(self._await_decisions(listing, waits)), []
        for seconds, state, entry in zip(timings, states, listing.entries, strict=True):
            answers.append(Submission("repeat" if seconds is None else state["state"], state, etag(entry)))
            if seconds is not None:
                self.on_decision(state["state"], seconds)
        return answers

    def _await_decisions(self, listing: Listing, waits: Mapping[str, Wait], others: Sequence[str] = ()) -> Listing:
        """Wait for the searches that the writer has left, then for the switches. Return the listing as it is then."""

        def look_again() -> Listing:
            entries = self._state.engine.entries
            return self._list([entries.get(entry.id, entry) for entry in listing.entries])

        if listing.unsearched:
            waits = {**waits, **self._searcher.wait_for(listing.unsearched)}
            with suppress(UnavailableError):
                listing = self._writer.read(look_again)
        _await_switches(waits, [*(entry.id for entry in listing.entries), *others])
        return listing

    def _decide(self, request: Request, place: str) -> float | None:
        """Let a request arrive. Return the seconds that this took; None for a repeat."""
        self._runtime.pause()
        started, prefix = time.perf_counter(), f"{place}: " if place else ""
        if self._repeated(request, prefix):
            return None
        if not self._state.engine.arrive(renewed(request, self._runtime.now())).accepted:
            _check_standby(self._state.engine.waiting, prefix)
        return time.perf_counter() - started

    def _quote(self, document: Any) -> Submission:
        network = self.network
        [parsed] = self._parse([document], [""], network)

        def look() -> Listing | tuple[Entry, Request | None, Situation, int]:
            engine = self._state.engine
            [request] = [parsed] if engine.network is network else self._parse([document], [""], engine.network)
            if active := self._repeated(request, ""):
                return self._list([active])
            entry = engine.candidate(renewed(request, self._runtime.now()))
            waiting.update(views.request_view(engine, entry))
            return entry, engine.narrowed(entry), engine.situation(), engine.waiting

        waiting: dict[str, Any] = {}
        seen = self._writer.read(look)
        if isinstance(seen, Listing):
            return Submission("repeat", self._finish(seen)[0])
        entry, narrowed, situation, count = seen
        fit, reason = self._searcher.quote(situation, entry, narrowed)
        if reason:
            _check_standby(count + 1, "")
            return Submission("standby", waiting | {"reason": reason._asdict()})
        return Submission(
            "accepted", views.request_view(self._state.engine, entry._replace(realization=fit.realization))
        )

    def _repeated(self, request: Request, prefix: str) -> Entry | None:
        """Return the entry of a request that is already active. Raises InputError if it may not arrive."""
        engine = self._state.engine
        check_allowed(engine, request, prefix)
        if active := engine.entries.get(request.id):
            if active.request != request:
                cause = f"{show(request.id)} is active with another body; change it with PATCH, or choose another id"
                raise ConflictError(f"{prefix}id", cause, [request.id])
        else:
            check_no_twin(engine.twin(request), prefix)
        return active


def _check_standby(waiting: int, prefix: str) -> None:
    if waiting > MAX_STANDBY:
        cause = f"cannot be served now, and standby is full at {MAX_STANDBY:,}; try again later"
        raise StandbyFullError(f"{prefix}request", cause)


def _await_switches(waits: Mapping[str, Wait], request_ids: Iterable[str]) -> None:
    deadline = time.monotonic() + CONFIRM_TIMEOUT
    for request_id in request_ids if waits else ():
        if request_id in waits:
            waits[request_id](max(0.0, deadline - time.monotonic()))
