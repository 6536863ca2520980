"""POST: requests that arrive, alone or as a batch."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

from ryu_app.admission.algorithm import Route
from ryu_app.admission.search.failed_searches import is_small
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.tasks import Allowance
from ryu_app.model.bypasses import bypass_warnings
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request
from ryu_app.service.access.caller import calling_tenant, check_allowed
from ryu_app.service.background.expiry import renewed
from ryu_app.service.background.searcher import Searcher, rest_after_reading
from ryu_app.service.calls.updates import check_carriable, check_no_opposite, check_no_twin
from ryu_app.service.exceptions import ConflictError, StandbyFullError
from ryu_app.service.runtime import Runtime, pacer
from ryu_app.service.state.live_engine import Situation
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.views.listing import Listing

MAX_STANDBY = 200_000
_EARNED = 400  # steps that each request of a batch adds to its turn: enough for an ordinary one


class Arrivals:
    """One call. Its documents are read on the caller's thread, and ``places`` name them in errors.

    ``seconds`` has the engine's time for each; None for a repeat of an active request.
    """

    def __init__(self, state: State, runtime: Runtime, documents: Sequence[Any], places: Sequence[str]) -> None:
        self._state = state
        self._runtime = runtime
        self._documents = documents
        self._places = places
        self.seconds: list[float | None] = []
        self._network = state.engine.network
        with runtime.sharing():
            self._parsed = self._parse(self._network, rest=True)

    def decide(self) -> Listing:
        """On the writer, let them arrive in order. Raises InputError if any may not."""
        engine, requests = self._state.engine, self._requests()
        self._state.number_arrivals()
        allowance = engine.allowance()
        with engine.policy_checked():
            engine.queue.arrive(self._admit(requests, allowance), allowance)
        return Listing(self._state, [engine.entries[request.id] for request in requests], awaits=True)

    def quote(self, writer: Writer, searcher: Searcher) -> dict[str, Any] | Listing:
        """Return the state that the one request would get; or if it is active, its listing. Changes nothing."""

        def look() -> tuple[Listing, tuple[Route, Situation, int] | None]:
            engine, [request] = self._state.engine, self._requests()
            if active := self._repeated(request, ""):
                return Listing(self._state, [active]), None
            task = Route(Entry(renewed(request, self._runtime.now()), engine.book.next_seq), Cause.ARRIVED)
            waiting = len(engine.directory.standby.entries)
            return Listing(self._state, [task.entry]), (task, engine.situation(task), waiting)

        listing, search = writer.read(look)
        if not search:
            return listing
        task, situation, waiting = search
        if isinstance(found := searcher.quote(task, situation), Reason):
            _check_standby(waiting + 1, "")
        return listing.quoted(task.entry, found)

    def warnings(self, active: Sequence[Entry]) -> list[list[str]]:
        """Return each request's warnings of bypassed chains, among this call's and the caller's ``active`` requests."""
        prefix = f"{tenant}/" if (tenant := calling_tenant()) else ""

        def label(request: Request) -> str:
            return f"request {request.id.removeprefix(prefix)!r}"

        new = {label(request): request for request in self._parsed}
        others = {name: entry.request for entry in active if (name := label(entry.request)) not in new}
        found = bypass_warnings(new, others, pacer())
        return [found.get(label(request), []) for request in self._parsed]

    def _admit(self, requests: list[Request], allowance: Allowance) -> Iterator[Request]:
        """Yield the requests that are new. Each is checked against the state that the earlier ones have left."""
        engine, turn = self._state.engine, allowance.left
        for request, place in zip(requests, self._places, strict=True):
            self._runtime.pause()
            started, prefix = time.perf_counter(), f"{place}: " if place else ""
            if self._repeated(request, prefix):
                self.seconds.append(None)
                continue
            engine.policy.observe(request := renewed(request, self._runtime.now()))
            yield request
            if not engine.entries[request.id].accepted:
                _check_standby(len(engine.directory.standby.entries), prefix)
            if allowance.left > 0:
                allowance.left = min(allowance.left + _EARNED, turn)
            self.seconds.append(time.perf_counter() - started)

    def _requests(self) -> list[Request]:
        network = self._state.engine.network
        return self._parsed if network is self._network else self._parse(network)

    def _parse(self, network: Network, rest: bool = False) -> list[Request]:
        requests, pause = [], pacer()
        for document, place in zip(self._documents, self._places, strict=True):
            pause()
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

    def _repeated(self, request: Request, prefix: str) -> Entry | None:
        """Return the entry of a request that is already active. Raises InputError if it may not arrive."""
        engine = self._state.engine
        check_allowed(engine.book, request, prefix)
        if active := engine.book.entries.get(request.id):
            if active.request != request:
                cause = f"{show(request.id)} is active with another body; change it with PATCH, or choose another id"
                raise ConflictError(f"{prefix}id", cause, [request.id])
        else:
            check_no_twin(engine.directory.twin(request), prefix)
            check_no_opposite(request, engine.directory.opposite(request), prefix)
        return active


def _check_standby(waiting: int, prefix: str) -> None:
    if waiting > MAX_STANDBY:
        cause = f"cannot be served now, and standby is full at {MAX_STANDBY:,}; try again later"
        raise StandbyFullError(f"{prefix}request", cause)
