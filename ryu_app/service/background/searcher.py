"""Searches that are made off the writer: those in the backlog, the quotes, and those that give a reason."""

from __future__ import annotations

import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.failed_searches import FailedSearch
from ryu_app.admission.search.fitting import Fit
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.model.request import Request
from ryu_app.service.background.sandbox import Sandbox, Situation
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.backlog import PENDING, Allowance, is_small
from ryu_app.service.state.live_engine import LEFT_BY_POLICY, LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Wait

SEARCH_TIMEOUT = 2.0  # seconds that one call waits for long searches, however many it has caused
_SLICE, _REST, _LONG_REST = 0.0003, 0.00002, 0.002  # seconds of work, then of sleep; the long one while others work
_ROUND = 0.05  # seconds, after which the most urgent search is chosen afresh
_IDLE = 60.0  # seconds between rounds that nothing asked for
_BUSY = Reason("search_limit", "its search is long, and others are ahead of it; ask again later")


def rest_after_reading(seconds: float) -> None:
    """Make up to the other threads for reading a large request, which holds the interpreter and cannot give way."""
    # Python would let the next such read keep the interpreter for 5 ms at a time. Less costs each call a little.
    sys.setswitchinterval(min(sys.getswitchinterval(), _SLICE))
    time.sleep(min(3 * seconds, _ROUND))


class Searcher:
    """Works through the backlog on a thread of its own, in short slices that give way to every other call."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._short, self._short_lock = Sandbox(runtime, runtime.pause), threading.Lock()
        self._long, self._long_lock = Sandbox(runtime, self._give_way), threading.Lock()
        self._rest_at = self._own_write_at = 0.0
        self._settled = threading.Condition()
        self._accepted: deque[tuple[str, Mapping[str, Wait]]] = deque(maxlen=1000)
        self._in_hand: str | None = None  # the request whose result is being committed
        self._stop = threading.Event()
        state.search_due.set()
        runtime.keep_repeating("searcher", self._round, _IDLE, self._stop, state.search_due)

    def close(self) -> None:
        """Stop after the search in hand."""
        self._stop.set()
        self._state.search_due.set()
        with self._settled:
            self._settled.notify_all()

    def explain(self, situation: Situation, entries: Iterable[Entry]) -> list[Reason]:
        """Return why each of these entries, all small, waits. They share one allowance."""
        allowance, reasons = Allowance(situation.network), []
        for entry in entries:
            self._runtime.pause()
            budget = Budget(allowance.most, allowance.left)
            with self._short_lock:
                reason = self._short.explain(situation, entry, budget)
            allowance.spend(budget.spent, ordinary=True)
            # With a built-in policy, a retry is on its way.
            reasons.append(PENDING if reason.code == "policy" and not self._state.engine.own_policy else reason)
        return reasons

    def quote(self, situation: Situation, entry: Entry, request: Request | None) -> tuple[Fit, Reason | None]:
        """Return what an arrival or an update would get, or why not. ``request`` is as the policy narrowed it."""
        if not (request or entry.previous):
            return Fit(), LEFT_BY_POLICY
        most = Allowance(situation.network).most
        if is_small(entry.request):
            with self._short_lock:
                fit = self._short.fit(situation, entry, Budget(most, final=False), request)
                if not fit.gave_up:
                    return fit, None if fit.realization else self._short.explain(situation, entry, Budget(most))
        if not self._long_lock.acquire(timeout=SEARCH_TIMEOUT):
            return Fit(), _BUSY
        try:
            fit = self._long.fit(situation, entry, budget := Budget(), request)
            return fit, None if fit.realization else self._long.failure(entry, fit, budget).reason
        finally:
            self._long_lock.release()

    def wait_for(self, request_ids: Sequence[str]) -> dict[str, Wait]:
        """Wait a limited time for these requests' first searches. Return how to await the switches for each."""
        deadline = time.monotonic() + SEARCH_TIMEOUT
        with self._settled:
            for request_id in request_ids:
                while self._state.engine.backlog.unsearched(request_id) or request_id == self._in_hand:
                    if self._stop.is_set() or not self._settled.wait(deadline - time.monotonic()):
                        break
            return {each: waits[each] for each, waits in self._accepted if each in waits}

    def _give_way(self) -> None:
        if (now := time.monotonic()) > self._rest_at:
            used_at = self._state.used_at
            time.sleep(_LONG_REST if used_at > self._own_write_at and now - used_at < _LONG_REST else _REST)
            self._rest_at = time.monotonic() + _SLICE

    def _round(self) -> None:
        self._give_way()
        engine = self._state.engine
        if engine.retry_owed:
            self._writer.write(self._retry)
        due, started = [], time.monotonic()
        for request_id in list(engine.backlog.deferred):
            self._give_way()
            if (urgency := engine.backlog.due(request_id)) and (entry := engine.entries.get(request_id)):
                due.append((urgency, engine.retry_rank(entry), request_id))
        due.sort()
        ends = time.monotonic() + max(_ROUND, 4 * (time.monotonic() - started))
        for *_, request_id in due:
            if self._stop.is_set() or engine.retry_owed or time.monotonic() > ends:
                self._state.search_due.set()
                return
            self._search(engine, request_id)

    def _retry(self) -> None:
        self._state.engine.retry_if_owed()
        self._state.announce_changes()

    def _search(self, engine: LiveEngine, request_id: str) -> None:
        def look() -> tuple[Entry | None, Request | None, Situation]:
            entry = engine.entries.get(request_id)
            return entry, engine.narrowed(entry) if entry else None, engine.situation()

        with self._long_lock:
            entry, request, situation = self._writer.read(look)
            if not entry or request_id not in engine.backlog.deferred or engine is not self._state.engine:
                return
            budget = Budget()
            fit = self._long.fit(situation, entry, budget, request) if request else Fit()
            failed = request is entry.request and not fit.realization
            failure = self._long.failure(entry, fit, budget) if failed else None
        self._in_hand, waits = request_id, None
        try:
            waits = self._writer.write(partial(self._settle, engine, entry, fit, failure))
        finally:
            self._own_write_at = time.monotonic()
            with self._settled:
                if waits:
                    self._accepted.append((request_id, waits))
                self._in_hand = None
                self._settled.notify_all()

    def _settle(self, engine: LiveEngine, entry: Entry, fit: Fit, failure: FailedSearch | None) -> Mapping[str, Wait]:
        if engine is self._state.engine and engine.entries.get(entry.id) is entry:
            engine.settle(entry, fit.realization or failure)
            self._state.announce_changes()
        return self._state.waits
