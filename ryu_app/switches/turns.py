"""Taking turns at a switch that is short of room.

Requests that are installed together share out the last free entries, and may all fail. So those that fail try again
one at a time, and until they are done everyone else queues behind them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ryu_app.switches.tasks import Scheduler, Task

if TYPE_CHECKING:
    from ryu_app.switches.switch import Switch


class Turn:
    """One task's place in a switch's ``queue``, and the switches where it is ``busy``. It is woken when it is next."""

    __slots__ = ("_occupied", "_scheduler", "_task", "queued_at")

    def __init__(self, task: Task, scheduler: Scheduler) -> None:
        self._task = task
        self._scheduler = scheduler
        self._occupied: set[Switch] = set()
        self.queued_at: Switch | None = None

    def is_ours(self, switches: Iterable[Switch]) -> bool:
        """Return whether the task may add rules to these switches now. If one has a queue, it joins that."""
        if not self.queued_at and (crowded := next((each for each in switches if each.queue), None)):
            self.join_queue(crowded)
        switch = self.queued_at
        return not switch or (next(iter(switch.queue)) is self._task and switch.busy <= {self._task})

    def occupy(self, switches: Iterable[Switch]) -> None:
        """Note that the task takes up room which it may yet give back."""
        for switch in switches:
            switch.busy.add(self._task)
            self._occupied.add(switch)

    def join_queue(self, switch: Switch) -> None:
        """Go to the end of a switch's queue."""
        self.queued_at, switch.queue[self._task] = switch, None

    def leave_queue(self) -> None:
        """Leave the queue, if it is in one."""
        if switch := self.queued_at:
            del switch.queue[self._task]
            self.queued_at = None
            self._wake_next(switch)

    def step_aside(self) -> None:
        """Stop keeping anyone from their turn."""
        self.leave_queue()
        while self._occupied:
            switch = self._occupied.pop()
            switch.busy.remove(self._task)
            self._wake_next(switch)

    def _wake_next(self, switch: Switch) -> None:
        if switch.queue:
            self._scheduler.wake(next(iter(switch.queue)))
