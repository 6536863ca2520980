"""Coroutines on one thread. A task is a generator that yields what it waits for, and checks again when woken."""

from __future__ import annotations

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Generator
from typing import TypeVar

_T = TypeVar("_T")


class Signal:
    """Something that tasks wait for."""

    __slots__ = ("waiting",)

    def __init__(self) -> None:
        self.waiting: dict[Task, None] = {}


# A signal, a time, or the first of both; with neither, the task only lets the others have a turn.
Pause = tuple[Signal | None, float | None]
Steps = Generator[Pause, None, _T]
YIELD: Pause = None, None


class Task:
    """Runs one generator at a time. Giving it another abandons the first wherever it was waiting."""

    __slots__ = ("queued", "signal", "steps")

    def __init__(self) -> None:
        self.steps: Steps[None] | None = None
        self.signal: Signal | None = None
        self.queued = False


class Scheduler:
    """Runs tasks in the order in which they became ready. Those that only yielded their turn go last."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self._ready: deque[Task] = deque()
        self._patient: deque[Task] = deque()
        self._alarms: list[tuple[float, int, Task]] = []
        self._order = itertools.count()

    def start(self, task: Task, steps: Steps[None] | None) -> None:
        """Give a task its generator, or with None end it."""
        task.steps = steps
        self.wake(task)

    def wake(self, task: Task) -> None:
        """Make a task ready."""
        if task.signal:
            task.signal.waiting.pop(task, None)
            task.signal = None
        if task.steps and not task.queued:
            task.queued = True
            self._ready.append(task)

    def fire(self, signal: Signal) -> None:
        """Make all that wait for a signal ready."""
        for task in list(signal.waiting):
            self.wake(task)

    def sleep(self, seconds: float) -> Steps[None]:
        """Wait for a time."""
        end = self.clock() + seconds
        while self.clock() < end:
            yield None, end

    def idle_for(self) -> float | None:
        """Return the seconds until there is something to run; None if there never is."""
        if self._ready or self._patient:
            return 0
        return max(0.0, self._alarms[0][0] - self.clock()) if self._alarms else None

    def run(self, most: int) -> None:
        """Run some ready tasks to their next pause, with one of those that yielded their turn behind them."""
        now = self.clock()
        while self._alarms and self._alarms[0][0] <= now:
            self.wake(heapq.heappop(self._alarms)[-1])
        if self._patient:
            self._ready.append(self._patient.popleft())
        for _ in range(min(most, len(self._ready))):
            task = self._ready.popleft()
            task.queued, steps = False, task.steps
            pause = next(steps, None) if steps else None
            if task.steps is not steps:
                continue
            if pause is None:
                task.steps = None
                continue
            signal, alarm = pause
            if signal:
                task.signal, signal.waiting[task] = signal, None
            if alarm is not None:
                heapq.heappush(self._alarms, (alarm, next(self._order), task))
            elif not (signal or task.queued):
                task.queued = True
                self._patient.append(task)
