"""PATCH: a change to an active request, decided on the writer where that is quick and searched beside it where not."""

from __future__ import annotations

import time
from collections.abc import Collection
from hashlib import blake2b
from typing import Any

from ryu_app.admission.search.failed_searches import is_small
from ryu_app.admission.search.verdicts import Fit
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.tasks import Task
from ryu_app.admission.updating import Revise, refusal, without_search
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.patch import apply_patch, sets_ttl
from ryu_app.model.request import Request, is_counted
from ryu_app.service.access.caller import check_allowed
from ryu_app.service.background.driver import Driver, Outcome
from ryu_app.service.background.expiry import renewed
from ryu_app.service.background.searcher import rest_after_reading
from ryu_app.service.exceptions import ConflictError, NotServableError, StaleError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import Situation
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.views import documents as views
from ryu_app.service.views.listing import Listing

_SEARCHES = 3  # beside the writer, for one call. Another is needed only if somebody takes the room that one found
_OVERTAKEN = Reason("search_limit", "its search is long, and others took the room that it found; try again")


def etag(entry: Entry) -> str:
    """Return the entity tag of a request as it was asked. No other request has its ``seq``, even once it has left.

    A tenant's goes without that: by trying numbers it could find its ``seq``, which counts the events of others.
    """
    seq = 0 if entry.request.tenant else entry.seq
    return f'"{blake2b(f"{seq} {entry.request.document}".encode(), digest_size=8).hexdigest()}"'


def check_current(entry: Entry, if_match: Collection[str] | None) -> None:
    """Raise StaleError unless ``if_match`` is None or has the entry's entity tag."""
    if if_match is not None and etag(entry) not in if_match:
        raise StaleError("If-Match", "the request has changed since it had that ETag; read it again")


def check_carriable(request: Request) -> None:
    """Raise InputError for a request that the paper's model allows but that no packet could use."""
    if len({*request.sources, *request.sinks}) == 1 and request.sources and request.sinks:
        raise InputError("to", f"{request.sinks[0]!r} is the source too; a host's own traffic never reaches a switch")


def check_no_twin(twin: str | None, prefix: str = "") -> None:
    """Raise ConflictError if another request has the same endpoints and match."""
    if twin:
        cause = f"request {show(twin)} already has these endpoints and this match; narrow one of them"
        raise ConflictError(f"{prefix}match", cause, [twin])


def check_no_opposite(request: Request, opposite: Request | None, prefix: str = "") -> None:
    """Raise ConflictError if one of two opposite requests is stateful. The earlier would take all the packets."""
    if opposite and (request.stateful or opposite.stateful) and request.action == opposite.action:
        cause = (
            f"request {show(opposite.id)} has the same packets in the opposite direction, and one of the two is "
            "stateful, so only the earlier could open connections; give one of them a destination port"
        )
        raise ConflictError(f"{prefix}match", cause, [opposite.id])


def _check_tracking_can_begin(old: Entry, request: Request) -> None:
    """Raise ConflictError if a closing walk would lose its connections, which have no marks that lead them there."""
    if old.closing and is_counted(request) and not is_counted(old.request):
        cause = "would break the connections on its closing walk; wait for that to end, or drain again without grace"
        raise ConflictError("stateful" if request.stateful else "split", cause, [old.id])


class Patching:
    """One call."""

    def __init__(
        self,
        state: State,
        writer: Writer,
        driver: Driver,
        runtime: Runtime,
        request_id: str,
        patch: Any,
        if_match: Collection[str] | None,
    ) -> None:
        self._state = state
        self._writer = writer
        self._driver = driver
        self._runtime = runtime
        self._id = request_id
        self._patch = patch
        self._if_match = if_match
        self._task: Revise | None = None
        # The patch is read here, so that the writer has to only if the request or the network changes meanwhile.
        old, network = writer.read(lambda: (state.entry(request_id), state.engine.network))
        started = time.perf_counter()
        with runtime.sharing():
            self._read = old.request.document, network, self._merge(old, network)
        if not is_small(self._read[-1]):
            rest_after_reading(time.perf_counter() - started)

    def apply(self) -> tuple[Listing, Outcome]:
        """Make the change. Raises NotServableError if the request is served, and its new version cannot be."""
        searches = 0
        while True:
            result, outcome = self._driver.carry_out(self._try)
            if isinstance(result, Listing):
                return result, outcome
            task = self._task
            assert task
            if result is None:  # it has a walk, for which others have yet to make way
                self._driver.finish_repairs()
            elif searches == _SEARCHES:
                raise NotServableError(_OVERTAKEN)
            else:
                searches += 1
                task.found, task.undecided, task.verdict = self._search(task, result), True, None

    def quote(self) -> dict[str, Any]:
        """Return the state that ``apply`` would give the request, or raise as it would. Changes nothing."""

        def look() -> tuple[Entry, Entry | None, Task, Situation, Listing]:
            engine, (old, request) = self._state.engine, self._versions()
            new = without_search(old, request)
            task = engine.queue.task_for(new) if new and not new.accepted else Revise(old, request)
            return old, new, task, engine.situation(task), Listing(self._state, [new or old])

        old, new, task, situation, listing = self._writer.read(look)
        if not new:
            view = listing.view(Entry(task.entry.request, old.seq, self._search(task, situation).realization))
        elif new.accepted:
            view = listing.view(new)
        else:
            view = listing.quoted(new, self._driver.searcher.quote(task, situation))
        return view | views.asked_view(task.entry) | {"etag": etag(old)}

    def _merge(self, old: Entry, network: Network) -> Request:
        check_carriable(request := apply_patch(old.request, self._patch, network))
        return request

    def _versions(self) -> tuple[Entry, Request]:
        """Return the present entry and the new version. Raises InputError if that may not be had."""
        engine = self._state.engine
        check_current(old := self._state.entry(self._id), self._if_match)
        if self._read[0] != old.request.document or self._read[1] is not engine.network:
            self._read, self._task = (old.request.document, engine.network, self._merge(old, engine.network)), None
        request = self._read[-1]
        check_allowed(engine.book, request)
        twin = engine.directory.twin(request)
        check_no_twin(twin if twin not in (old.id, engine.directory.twin(old.request)) else None)
        check_no_opposite(request, engine.directory.opposite(request))
        _check_tracking_can_begin(old, request)
        return old, renewed(request, self._runtime.now(), None if sets_ttl(self._patch) else old.request)

    def _try(self) -> Listing | Situation | None:
        """Make the change if the writer can. Otherwise return the situation for a search, if one is needed."""
        engine, (old, request) = self._state.engine, self._versions()
        if (request.document, request.expires_at) != (old.request.document, old.request.expires_at):
            if self._task and engine.queue.placer.is_current(self._task):
                self._task.entry = self._task.entry._replace(request=request)
            else:
                self._task = Revise(old, request)
            with engine.policy_checked():
                if not engine.revise(request, engine.allowance(), self._task):
                    making_way = self._task.verdict is None and self._task.found is not None
                    return None if making_way else engine.situation(self._task)
        return Listing(self._state, [engine.entries[old.id]], awaits=True)

    def _search(self, task: Task, situation: Situation) -> Fit:
        if isinstance(found := self._driver.searcher.quote(task, situation), Reason):
            assert task.entry.previous
            raise NotServableError(refusal(task.entry.previous, found))
        return found
