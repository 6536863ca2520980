"""Drives the engine's queue: in short turns at the writer, and with the long searches beside it."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from ryu_app.admission.queue import Queue, Stage
from ryu_app.admission.search.verdicts import REFUSED, Verdict
from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.tasks import Task
from ryu_app.service.background import searcher
from ryu_app.service.exceptions import UnavailableError, UncertainError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import Situation
from ryu_app.service.state.state import State, Watch
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Wait

_T = TypeVar("_T")
# Seconds.
_IDLE = 60.0  # between looks that nothing asked for
_POLL = 0.005  # for a search that another thread is making
_LONGEST_RETRY = 30.0  # that a drain waits for those who wait to be tried

_SEARCHES_IN_A_TIMEOUT = 20  # a batch waits once more for each so many of its requests that are undecided
_FRUITLESS_TURNS = 4  # in a row, after which a departure answers and leaves the rest of its retry


class Outcome(NamedTuple):
    """All that a call led to, and how to await the switches for it."""

    transitions: Sequence[Transition]
    waits: Mapping[str, Wait]
    seconds: float = 0  # that its own job took on the writer

    @property
    def accepted(self) -> list[str]:
        """The ids of those that got in from standby."""
        return [each.id for each in self.transitions if each.cause is Cause.ACCEPTED]


class Driver:
    """One thread takes turns while the queue has work, and one makes its long searches. A call may help with both."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self.searcher = searcher.Searcher(runtime)
        self._one_turn = threading.Lock()  # so that a group of calls waits for one turn at most
        self._progress = threading.Condition()
        self._lanes_next = False  # the stages and the lanes take turns at long searches
        self._stop = threading.Event()
        state.wake_workers()
        runtime.keep_repeating("queue", self._work, _IDLE, self._stop, state.turn_due)
        runtime.keep_repeating("searcher", self._search, _IDLE, self._stop, state.search_due)

    def close(self) -> None:
        """Stop after the turn and the search in hand."""
        self._stop.set()
        self._state.turn_due.set()
        self._state.search_due.set()
        with self._progress:
            self._progress.notify_all()

    def carry_out(self, change: Callable[[], _T], to_the_end: bool = False) -> tuple[_T, Outcome]:
        """Make a change on the writer, and see to what follows from it. Raises UnavailableError.

        An ordinary call works the queue only if that was idle, and for as long as requests get in. A drain or a
        reload works it ``to_the_end``, and raises UncertainError if a move cannot be recorded.
        """
        state, watch = self._state, Watch()

        def job() -> tuple[_T, float, int | None]:
            was_idle, started = state.engine.queue.idle, time.perf_counter()
            state.watches.append(watch)
            result = change()
            queue = state.engine.queue
            if (was_idle or to_the_end) and not queue.idle:
                state.take_turn()
            seconds = time.perf_counter() - started
            state.finish()
            if queue.idle or not (was_idle or to_the_end):
                state.watches.remove(watch)
                return result, seconds, None
            return result, seconds, queue.retry.passes

        result, seconds, passes = self._writer.write(job)
        if passes is not None:
            try:
                if to_the_end:
                    self._finish(passes)
                else:
                    self._go_on_while_fruitful(watch)
            finally:
                with suppress(UnavailableError):
                    self._writer.read(lambda: state.watches.remove(watch))
        waits = {request_id: wait for some in watch.waits for request_id, wait in some.items()}
        return result, Outcome(watch.transitions, waits, seconds)

    def finish_repairs(self) -> None:
        """Work the queue until every retiring request has moved. Raises UnavailableError."""
        while self._queue.repairing:
            self._help()

    def await_decisions(self, request_ids: Sequence[str]) -> dict[str, Wait]:
        """Wait a limited time for requests that are ``awaited`` to be decided. Return how to await the switches."""
        state, seconds = self._state, searcher.SEARCH_TIMEOUT * (1 + len(request_ids) // _SEARCHES_IN_A_TIMEOUT)
        deadline = time.monotonic() + seconds
        with self._progress:
            for request_id in request_ids:
                while request_id in self._queue.standby.undecided and not self._stop.is_set():
                    if not self._progress.wait(deadline - time.monotonic()):
                        break
                    if self._queue.repairing:
                        deadline = time.monotonic() + seconds
        waits = self._writer.read(lambda: {each: state.awaited.pop(each, None) for each in request_ids})
        return {request_id: wait for request_id, wait in waits.items() if wait}

    @property
    def _queue(self) -> Queue:
        return self._state.engine.queue

    def _finish(self, passes: int) -> None:
        """Work the queue until a whole retry has been made that began after so many passes."""
        try:
            self.finish_repairs()
        except UnavailableError as error:
            cause = str(error).removesuffix("; nothing was changed")
            raise UncertainError(f"the change is on record, but not all requests have moved yet: {cause}") from None
        deadline = time.monotonic() + _LONGEST_RETRY
        with suppress(UnavailableError):
            while not self._queue.idle and self._queue.retry.passes < passes + 3 and time.monotonic() < deadline:
                self._help()

    def _go_on_while_fruitful(self, watch: Watch) -> None:
        fruitless, seen = 0, 0
        with suppress(UnavailableError):  # the change stands, and the queue's own thread goes on later
            while fruitless < _FRUITLESS_TURNS and (stage := self._queue.stage) and not stage.stuck:
                self._take_turn()
                news, seen = watch.transitions[seen:], len(watch.transitions)
                fruitless = 0 if any(each.cause is Cause.ACCEPTED for each in news) else fruitless + 1

    def _help(self) -> None:
        """Bring the stages one step further."""
        if self._stop.is_set():
            raise UnavailableError("the controller is shutting down")
        if (stage := self._queue.stage) and stage.stuck:
            self._search(timeout=_POLL, lanes=False)
        else:
            self._take_turn()

    # Turns

    def _work(self) -> None:
        while self._queue.can_go_on and not self._stop.is_set():
            self._take_turn()

    def _take_turn(self, found: tuple[Task, Verdict] | None = None) -> None:
        def job() -> None:
            if found:
                found[0].found = found[1]
            self._state.take_turn()
            self._queue.work_lanes(self._state.engine.allowance())

        with self._one_turn, self._runtime.sharing():
            self._writer.write(job)
            self._runtime.pause()
        with self._progress:
            self._progress.notify_all()

    # Long searches

    def _search(self, timeout: float = -1, lanes: bool = True) -> None:
        if not self._stuck(lanes) or not self.searcher.long_lock.acquire(timeout=timeout):
            return
        try:
            if chosen := self._writer.read(partial(self._choose, lanes)):
                stage, task, situation = chosen
                verdict, steps = self.searcher.search(task, situation) if situation else (REFUSED, 0)
                stage.searched += steps
                self._take_turn((task, verdict))
        finally:
            self.searcher.long_lock.release()

    def _stuck(self, lanes: bool) -> list[Stage]:
        queue = self._queue
        return [stage for stage in (queue.stage, *(queue.lanes if lanes else ())) if stage and stage.stuck]

    def _choose(self, lanes: bool) -> tuple[Stage, Task, Situation | None] | None:
        """Return the next long search: a repair's, or else in turn the stages' and that of the least served lane.

        It has no situation if its request has changed, and the search is no longer needed.
        """
        queue, self._lanes_next = self._queue, not self._lanes_next

        def urgency(stage: Stage) -> float:
            if stage is not queue.stage:
                return stage.searched
            return math.inf if self._lanes_next and not queue.repairing else -1

        if not (stage := min(self._stuck(lanes), key=urgency, default=None)) or not (task := stage.stuck):
            return None
        return stage, task, self._state.engine.situation(task) if queue.placer.is_current(task) else None
