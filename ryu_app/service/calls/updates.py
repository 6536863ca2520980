"""PATCH: a change to an active request, decided on the writer where that is quick and searched beside it where not."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

from ryu_app.admission.search.updating import candidate, refusal, without_search
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.patch import apply_patch, sets_ttl
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.service.access.caller import check_allowed
from ryu_app.service.background.expiry import renewed
from ryu_app.service.background.sandbox import Situation
from ryu_app.service.background.searcher import Searcher, rest_after_reading
from ryu_app.service.exceptions import ConflictError, NotServableError, StaleError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.backlog import is_small
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Wait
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


class Applied(NamedTuple):
    """A change that is on record: the request's listing, who got in beside it, and the engine's time for it."""

    listing: Listing
    accepted: list[str]
    waits: Mapping[str, Wait]
    seconds: float


class _Search(NamedTuple):
    """What a search beside the writer needs."""

    old: Entry
    new: Entry
    narrowed: Request | None
    situation: Situation


class Patching:
    """One call. ``find`` returns the request's entry as the caller may see it, or raises NotFoundError."""

    def __init__(
        self,
        state: State,
        writer: Writer,
        searcher: Searcher,
        runtime: Runtime,
        find: Callable[[], Entry],
        patch: Any,
        if_match: Collection[str] | None,
    ) -> None:
        self._state = state
        self._writer = writer
        self._searcher = searcher
        self._runtime = runtime
        self._find = find
        self._patch = patch
        self._if_match = if_match
        # The patch is read here, so that the writer has to only if the request or the network changes meanwhile.
        old, network = writer.read(lambda: (find(), state.engine.network))
        started = time.perf_counter()
        self._read = old.request.document, network, self._merge(old, network)
        if not is_small(self._read[-1]):
            rest_after_reading(time.perf_counter() - started)

    def apply(self) -> Applied:
        """Make the change. Raises NotServableError if the request is served, and its new version cannot be."""
        outcome = self._writer.write(self._try)
        for _ in range(_SEARCHES):
            if isinstance(search := outcome, _Search):
                found = self._search(search)
                outcome = self._writer.write(partial(self._try, search.new.request, found))
        if isinstance(outcome, _Search):
            raise NotServableError(_OVERTAKEN)
        return outcome

    def quote(self) -> dict[str, Any]:
        """Return the state that ``apply`` would give the request, or raise as it would. Changes nothing."""

        def look() -> tuple[_Search, Entry | None, dict[str, Any]]:
            old, request = self._versions()
            new = without_search(old, request)
            return self._to_search(old, request), new, views.request_view(self._state.engine, new) if new else {}

        search, new, view = self._writer.read(look)
        if not (new and new.accepted):
            fit, reason = self._searcher.quote(search.situation, search.new, search.narrowed)
            if reason and not new:
                raise NotServableError(refusal(search.old, reason))
            served = Entry(search.new.request, search.old.seq, fit.realization)
            view = view | {"reason": reason._asdict()} if reason else views.request_view(self._state.engine, served)
        return view | views.asked_view(search.new) | {"etag": etag(search.old)}

    def _current(self) -> Entry:
        check_current(entry := self._find(), self._if_match)
        return entry

    def _merge(self, old: Entry, network: Network) -> Request:
        check_carriable(request := apply_patch(old.request, self._patch, network))
        return request

    def _versions(self) -> tuple[Entry, Request]:
        """Return the present entry and the new version. Raises InputError if that may not be had."""
        engine, old = self._state.engine, self._current()
        if self._read[0] != old.request.document or self._read[1] is not engine.network:
            self._read = old.request.document, engine.network, self._merge(old, engine.network)
        request = self._read[-1]
        check_allowed(engine, request)
        twin = engine.twin(request)
        check_no_twin(twin if twin not in (old.id, engine.twin(old.request)) else None)
        return old, renewed(request, self._runtime.now(), None if sets_ttl(self._patch) else old.request)

    def _to_search(self, old: Entry, request: Request) -> _Search:
        engine, new = self._state.engine, candidate(old, request)
        return _Search(old, new, engine.narrowed(new), engine.situation_without(old))

    def _try(self, searched: Request | None = None, found: Realization | None = None) -> Applied | _Search:
        """Make the change if the writer can. ``found`` is what a search beside it gave for the version ``searched``."""
        state, engine = self._state, self._state.engine
        old, request = self._versions()
        started, accepted = time.perf_counter(), list[Entry]()
        if (request.document, request.expires_at) != (old.request.document, old.request.expires_at):
            with engine.policy_checked():
                if (others := engine.try_update(request, found if request == searched else None)) is None:
                    return self._to_search(old, request)
            state.announce_changes()
            accepted = others
        seconds = time.perf_counter() - started
        listing = Listing(engine, [engine.entries[old.id]], self._runtime.pause)
        return Applied(listing, [entry.id for entry in accepted], state.waits, seconds)

    def _search(self, search: _Search) -> Realization:
        fit, reason = self._searcher.quote(search.situation, search.new, search.narrowed)
        if reason:
            raise NotServableError(refusal(search.old, reason))
        assert fit.realization
        return fit.realization
