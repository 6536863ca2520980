"""POST: requests that arrive, alone or as a batch."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ryu_app.admission.algorithm import Route
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.tasks import Allowance
from ryu_app.model.errors import show
from ryu_app.model.request import Request
from ryu_app.service.access.caller import check_allowed
from ryu_app.service.background.expiry import renewed
from ryu_app.service.background.searcher import Searcher
from ryu_app.service.calls.checks import check_beside_others, read_requests, warnings_of
from ryu_app.service.calls.previews import Previews
from ryu_app.service.exceptions import ConflictError, StandbyFullError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine, Situation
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
            self.parsed = read_requests(documents, places, self._network)

    def decide(self) -> Listing:
        """On the writer, let them arrive in order. Raises InputError if any may not."""
        engine, requests = self._state.engine, self._requests(self._state.engine)
        self._state.number_arrivals()
        allowance = engine.allowance()
        with engine.policy_checked():
            engine.queue.arrive(self._admit(engine, requests, allowance, engine.policy.observe), allowance)
        return Listing(self._state, [engine.entries[request.id] for request in requests], awaits=True)

    def quote(self, writer: Writer, searcher: Searcher) -> dict[str, Any] | Listing:
        """Return the state that the one request would get; or if it is active, its listing. Changes nothing."""

        def look() -> tuple[Listing, tuple[Route, Situation, int] | None]:
            engine, [request] = self._state.engine, self._requests(self._state.engine)
            if active := _repeated(engine, request, ""):
                return Listing(self._state, [active]), None
            task = Route(Entry(renewed(request, self._runtime.now()), engine.book.next_seq), Cause.ARRIVED)
            waiting = len(engine.directory.standby.entries)
            return Listing(self._state, [task.entry]), (task, engine.situation(task), waiting)

        listing, search = writer.read(look)
        if not search:
            return listing
        task, situation, waiting = search
        if isinstance(found := searcher.quote(task, situation), Reason):
            check_standby(waiting + 1, "")
        return listing.quoted(task.entry, found)

    def quote_all(self, previews: Previews) -> Listing:
        """Return what ``decide`` would, from a copy of the engine. Its policy observes none of them."""
        request_ids: list[str] = []

        def decide(copy: LiveEngine) -> None:
            requests, allowance = self._requests(copy), Allowance()
            with copy.policy_checked():
                copy.queue.arrive(self._admit(copy, requests, allowance, lambda request: None), allowance)
            request_ids.extend(request.id for request in requests)

        copy = previews.run(decide)
        return Listing(self._state, [copy.entries[request_id] for request_id in request_ids], engine=copy)

    def warnings(self, active: Sequence[Entry]) -> list[list[str]]:
        """Return each request's warnings, beside this call's and the caller's ``active`` requests."""
        return warnings_of(self._documents, self.parsed, active)

    def _admit(
        self, engine: LiveEngine, requests: list[Request], allowance: Allowance, observe: Callable[[Request], None]
    ) -> Iterator[Request]:
        """Yield the requests that are new. Each is checked against the state that the earlier ones have left."""
        turn = allowance.left
        for request, place in zip(requests, self._places, strict=True):
            self._runtime.pause()
            started, prefix = time.perf_counter(), f"{place}: " if place else ""
            if _repeated(engine, request, prefix):
                self.seconds.append(None)
                continue
            observe(request := renewed(request, self._runtime.now()))
            yield request
            if not engine.entries[request.id].accepted:
                check_standby(len(engine.directory.standby.entries), prefix)
            if allowance.left > 0:
                allowance.left = min(allowance.left + _EARNED, turn)
            self.seconds.append(time.perf_counter() - started)

    def _requests(self, engine: LiveEngine) -> list[Request]:
        if engine.network is self._network:
            return self.parsed
        return read_requests(self._documents, self._places, engine.network, rest=False)


def _repeated(engine: LiveEngine, request: Request, prefix: str) -> Entry | None:
    """Return the entry of a request that is already active. Raises InputError if it may not arrive."""
    if not (active := engine.book.entries.get(request.id)):
        check_beside_others(engine.book, engine.directory.traffic, request, prefix)
        return None
    check_allowed(engine.book, request, prefix)
    if active.request != request:
        cause = f"{show(request.id)} is active with another body; change it with PATCH, or choose another id"
        raise ConflictError(f"{prefix}id", cause, [request.id])
    return active


def check_standby(waiting: int, prefix: str) -> None:
    """Raise StandbyFullError if so many may not wait."""
    if waiting > MAX_STANDBY:
        cause = f"cannot be served now, and standby is full at {MAX_STANDBY:,}; try again later"
        raise StandbyFullError(f"{prefix}request", cause)
