"""Every operation of the controller, safe to call from any thread."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, Literal, NamedTuple

from ryu_app.admission.constraints import Constraints
from ryu_app.admission.entry import Entry
from ryu_app.model.errors import InputError, LimitError, show, unknown
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request
from ryu_app.service import views
from ryu_app.service.errors import ConflictError, NotFoundError, StandbyFullError
from ryu_app.service.failures import FailureHandler
from ryu_app.service.runtime import Runtime
from ryu_app.service.snapshot import Certificate, Snapshot, bound_now, take_snapshot
from ryu_app.service.state import State
from ryu_app.service.switching import Switching, Wait
from ryu_app.service.writer import Writer
from ryu_app.store.base import Store

MAX_STANDBY = 200_000
MAX_BATCH = 1000
CONFIRM_TIMEOUT = 5.0  # seconds that an answer waits for the switches


class Submission(NamedTuple):
    """The answer to one request: what happened, and the request's state."""

    outcome: Literal["accepted", "standby", "repeat"]
    state: dict[str, Any]


class Service:
    """Restores the stored state, then moves to the network that ``read_network(previous)`` returns.

    Starting raises StoreError, InputError for a bad topology, or ConflictError if the topology
    has changed so that it strands stored requests and ``force`` is not set. Operations raise
    InputError or one of its kinds in errors.py, or UnavailableError; they then change nothing.
    """

    def __init__(
        self,
        read_network: Callable[[Network | None], Network],
        store: Store,
        make_constraints: Callable[[Network], Constraints] = lambda _: Constraints(),
        switching: Switching | None = None,
        runtime: Runtime | None = None,
        force: bool = False,
    ) -> None:
        self._read_network = read_network
        self._store = store
        self._runtime = runtime = runtime or Runtime()
        self.switching = switching or Switching()
        self.certificate: Certificate | None = None  # whoever works one out puts it here
        self.on_decision: Callable[[str, float], None] = lambda outcome, seconds: None
        try:
            self._state = state = State(read_network, store, make_constraints, self.switching, runtime)
            if state.restored:
                state.replace_network(read_network(self.network), force)
            if not switching:  # nothing would ever report that a failed part is back
                state.set_outages(state.outages._replace(down=frozenset()))
            state.engine.retry()  # a learning policy starts with other prices than it ended with
            state.announce_changes()
            state.commit()
        except BaseException:
            store.close()
            raise
        self.events = state.events
        self._writer = Writer(state)
        self._failures = FailureHandler(state, self._writer, runtime)
        self.switching.start(self._failures)

    @property
    def network(self) -> Network:
        """The present network."""
        return self._state.engine.network

    def submit(self, document: Any, dry_run: bool = False) -> Submission:
        """Decide a request. Returns once the decision is on record and the switches have answered."""
        return self._submit([document], [""], dry_run)[0]

    def submit_many(self, documents: Sequence[Any]) -> list[Submission]:
        """Decide requests in order, with one disk write. If any is refused, none is decided."""
        if len(documents) > MAX_BATCH:
            raise LimitError("requests", f"has more than {MAX_BATCH} entries")
        return self._submit(documents, [f"requests[{index}]" for index in range(len(documents))], False)

    def depart(self, request_id: str) -> dict[str, Any]:
        """End a request, and say who was accepted in its place."""

        def work() -> tuple[list[str], float, Mapping[str, Wait]]:
            started, engine = time.perf_counter(), self._state.engine
            if self._entry(request_id).accepted:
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

    def request(self, request_id: str, detail: bool = False) -> dict[str, Any]:
        """Return a request's state. ``detail`` adds what was asked, its pr-graph and the switches' counters."""
        entry, view = self._writer.read(
            lambda: (found := self._entry(request_id), views.request_view(self._state.engine, found))
        )
        if detail:
            view["request"] = json.loads(entry.request.document)
            view["graph"] = views.graph_view(entry)
            view["counters"] = self.switching.counters(entry) if entry.accepted else None
        return self._confirmed(view)

    def requests(self, state: str | None, limit: int, after: int = 0) -> dict[str, Any]:
        """Return a page of states in order of arrival. ``next`` is the ``after`` of the following page."""

        def work() -> tuple[list[dict[str, Any]], str | None]:
            entries = self._state.engine.arrived_after(after)
            wanted = (entry for entry in entries if state is None or entry.accepted == (state == "accepted"))
            page = list(islice(wanted, limit + 1))
            return self._views(page[:limit]), str(page[limit - 1].seq) if len(page) > limit else None

        page, cursor = self._writer.read(work)
        return {"requests": [self._confirmed(view) for view in page], "next": cursor}

    def standby(self, limit: int) -> dict[str, Any]:
        """Return the first waiting requests in the order of retry, and how many wait in all."""

        def work() -> dict[str, Any]:
            engine = self._state.engine
            return {"requests": self._views(engine.first_waiting(limit)), "total": engine.waiting}

        return self._writer.read(work)

    def network_state(self) -> dict[str, Any]:
        """Return the nodes and links with capacity, load, price and health."""
        return self._writer.read(lambda: views.network_view(self._state))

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
        return view | {"ready": self.switching.ready()} | self.switching.status()

    def snapshot(self) -> Snapshot:
        """Return the active requests as they are now, for slow work elsewhere."""
        return self._writer.read(lambda: take_snapshot(self._state))

    def drain(self, kind: Literal["link", "node"], name: str, drained: bool, dry_run: bool = False) -> dict[str, Any]:
        """Take a link or node out of use as if it had failed, or give it back. Say whom that moved.

        With ``dry_run``, say whom it would move, and change nothing.
        """

        def work() -> tuple[list[Entry], Mapping[str, Wait]]:
            known = self.network.links if kind == "link" else self.network.nodes
            if name not in known:
                raise NotFoundError(kind, unknown(kind, name, known))
            outages, part = self._state.outages, {(kind, name)}
            parts = outages.drained | part if drained else outages.drained - part
            return self._state.set_outages(outages._replace(drained=parts)), self._state.waits

        def preview() -> tuple[list[Entry], Mapping[str, Wait]]:
            mark, growth = self._state.mark(), self._state.growth
            try:
                return work()[0], {}
            finally:
                self._state.roll_back(mark)
                self._state.growth = growth

        moved, waits = self._writer.read(preview) if dry_run else self._writer.write(work)
        _await_switches(waits, [entry.id for entry in moved])
        return {
            kind: name,
            "drained": drained,
            "accepted": [entry.id for entry in moved if entry.accepted],
            "standby": [entry.id for entry in moved if not entry.accepted],
        }

    def reload(self, force: bool = False) -> dict[str, Any]:
        """Read the topology again. Raises ConflictError, with the ids, if that strands accepted requests."""

        def work() -> tuple[dict[str, Any], Mapping[str, Wait]]:
            network = self._runtime.offload(lambda: self._read_network(self.network))
            return self._state.replace_network(network, force), self._state.waits

        answer, waits = self._writer.write(work)
        _await_switches(waits, answer["displaced"] + answer["accepted"])
        return answer

    def close(self) -> None:
        """Finish the work in hand and let go of the store. The switches keep their rules."""
        self._failures.close()
        self._writer.close()
        self.switching.close()
        self.events.close()
        self._store.close()

    def _entry(self, request_id: str) -> Entry:
        entries = self._state.engine.entries
        if request_id not in entries:
            raise NotFoundError("id", unknown("request", request_id, islice(entries, 1000)))
        return entries[request_id]

    def _views(self, entries: Iterable[Entry]) -> list[dict[str, Any]]:
        found = []
        for entry in entries:
            self._runtime.pause()
            found.append(views.request_view(self._state.engine, entry))
        return found

    def _confirmed(self, view: dict[str, Any]) -> dict[str, Any]:
        view["installed"] = view["state"] == "accepted" and self.switching.installed(view["id"])
        return view

    def _parse(self, documents: Sequence[Any], places: Sequence[str], network: Network) -> list[Request]:
        requests = []
        for document, place in zip(documents, places, strict=True):
            self._runtime.pause()
            try:
                request = parse_request(document, network)
                check_carriable(request)
            except InputError as error:
                raise error.within(place) if place else error from None
            requests.append(request)
        return requests

    def _submit(self, documents: Sequence[Any], places: Sequence[str], dry_run: bool) -> list[Submission]:
        network = self.network
        parsed = self._parse(documents, places, network)
        timings: list[tuple[str, float]] = []

        def work() -> tuple[list[Submission], Mapping[str, Wait]]:
            requests = parsed if self.network is network else self._parse(documents, places, self.network)
            answers = [self._decide(*asked, dry_run, timings) for asked in zip(requests, places, strict=True)]
            if not dry_run:
                self._state.announce_changes()
            return answers, self._state.waits

        answers, waits = (self._writer.read if dry_run else self._writer.write)(work)
        if not dry_run:
            _await_switches(waits, [answer.state["id"] for answer in answers])
            for timing in timings:
                self.on_decision(*timing)
        for answer in answers:
            self._confirmed(answer.state)
        return answers

    def _decide(self, request: Request, place: str, dry_run: bool, timings: list[tuple[str, float]]) -> Submission:
        self._runtime.pause()
        started, engine = time.perf_counter(), self._state.engine
        prefix = f"{place}: " if place else ""
        if active := engine.entries.get(request.id):
            if active.request != request:
                cause = f"{show(request.id)} is active with another body; end it first, or choose another id"
                raise ConflictError(f"{prefix}id", cause, [request.id])
            return Submission("repeat", views.request_view(engine, active))
        if twin := engine.twin(request):
            cause = f"request {show(twin)} already has these endpoints and this match; narrow one of them"
            raise ConflictError(f"{prefix}match", cause, [twin])
        entry = engine.quote(request) if dry_run else engine.arrive(request)
        if not entry.accepted and engine.waiting + dry_run > MAX_STANDBY:
            cause = f"cannot be served now, and standby is full at {MAX_STANDBY:,}; try again later"
            raise StandbyFullError(f"{prefix}request", cause)
        outcome: Literal["accepted", "standby"] = "accepted" if entry.accepted else "standby"
        timings.append((outcome, time.perf_counter() - started))
        return Submission(outcome, views.request_view(engine, entry))


def check_carriable(request: Request) -> None:
    """Raise InputError for a request that the paper's model allows but that no packet could use."""
    if len({*request.sources, *request.sinks}) == 1:
        raise InputError("to", f"{request.sinks[0]!r} is the source too; a host's own traffic never reaches a switch")


def _await_switches(waits: Mapping[str, Wait], request_ids: Iterable[str]) -> None:
    deadline = time.monotonic() + CONFIRM_TIMEOUT
    for request_id in request_ids if waits else ():
        if request_id in waits:
            waits[request_id](max(0.0, deadline - time.monotonic()))
