"""PATCH and PUT of an active request: decided on the writer where that is quick, and searched beside it where not."""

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
from ryu_app.model.documents import stated, without
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.patch import apply_patch, sets_ttl
from ryu_app.model.request import Request
from ryu_app.service.access.caller import check_tenant, id_for_caller
from ryu_app.service.background.driver import Driver, Outcome
from ryu_app.service.background.expiry import renewed
from ryu_app.service.background.searcher import rest_after_reading
from ryu_app.service.calls.checks import check_beside_others, check_carriable, read_request, same_document
from ryu_app.service.exceptions import NotServableError, StaleError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import Situation
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.views import documents as views
from ryu_app.service.views.listing import Listing

SEARCHES = 3  # beside the writer, for one call. Another is needed only if somebody takes the room that one found
OVERTAKEN = Reason("search_limit", "its search is long, and others took the room that it found; try again")


def etag(entry: Entry) -> str:
    """Return the entity tag of a request as it was asked. No other request has its ``seq``, even once it has left.

    A tenant's goes without that: by trying numbers it could find its ``seq``, which counts the events of others.
    """
    seq = 0 if entry.request.tenant else entry.seq
    return f'"{blake2b(f"{seq} {entry.request.document}".encode(), digest_size=8).hexdigest()}"'


def check_current(entry: Entry, if_match: Collection[str] | None) -> None:
    """Raise StaleError unless ``if_match`` is None, or has the entry's entity tag or ``*``."""
    if not (if_match is None or "*" in if_match or etag(entry) in if_match):
        raise StaleError("If-Match", "the request has changed since it had that ETag; read it again")


def with_id(document: Any, request_id: str) -> Any:
    """Return a document with the id from a path, unless it states one. A tenant's name is no part of that."""
    if not isinstance(document, dict) or stated(document, "id") is not None:
        return document
    tenant = stated(document, "tenant")
    own_id = request_id.partition("/")[2] if tenant and "/" in request_id else request_id
    return without(document, "id") | {"id": own_id}


def check_id(request: Request, request_id: str) -> None:
    """Raise InputError unless a request has the id in the call's path."""
    check_tenant(request)
    if request.id != request_id:
        body, path = show(id_for_caller(request.id)), show(id_for_caller(request_id))
        raise InputError("id", f"the body is that of {body}, and the path names {path}")


def with_deadline_of(old: Request, new: Request, now: float) -> Request:
    """Return a whole new version with its ``expires_at``. The time starts again only if the ``ttl`` is another."""
    return renewed(new, now, old if old.ttl == new.ttl else None)


class Patching:
    """One call. The ``patch`` is a JSON merge patch, or with ``whole`` the new document."""

    def __init__(
        self,
        state: State,
        writer: Writer,
        driver: Driver,
        runtime: Runtime,
        request_id: str,
        patch: Any,
        if_match: Collection[str] | None,
        whole: bool = False,
    ) -> None:
        self._state = state
        self._writer = writer
        self._driver = driver
        self._runtime = runtime
        self._id = request_id
        self._patch = patch
        self._if_match = if_match
        self._whole = whole
        self._task: Revise | None = None
        # The patch is read here, so that the writer has to only if the request or the network changes meanwhile.
        old, network = writer.read(lambda: (state.entry(request_id), state.engine.network))
        started = time.perf_counter()
        with runtime.sharing():
            self._read = old.request.document, network, self._merge(old, network)
        if not is_small(self._read[-1]):
            rest_after_reading(time.perf_counter() - started)

    @property
    def request(self) -> Request:
        """The new version."""
        return self._read[-1]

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
            elif searches == SEARCHES:
                raise NotServableError(OVERTAKEN)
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
        if not self._whole:
            check_carriable(request := apply_patch(old.request, self._patch, network))
            return request
        check_id(request := read_request(self._patch, network, {old.id: old}), old.id)
        return old.request if same_document(old.request, request) else request

    def _versions(self) -> tuple[Entry, Request]:
        """Return the present entry and the new version. Raises InputError if that may not be had."""
        engine = self._state.engine
        check_current(old := self._state.entry(self._id), self._if_match)
        if self._read[0] != old.request.document or self._read[1] is not engine.network:
            self._read, self._task = (old.request.document, engine.network, self._merge(old, engine.network)), None
        request, now = self.request, self._runtime.now()
        check_beside_others(engine.book, engine.directory.traffic, request)
        if self._whole:
            return old, with_deadline_of(old.request, request, now)
        return old, renewed(request, now, None if sets_ttl(self._patch) else old.request)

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
