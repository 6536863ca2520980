"""Ends a drain's grace and the closing walks when their time is up, and a closing walk sooner if it is empty.

The time is the wall clock's, so it means the same after a restart and on another controller. It also runs while no
controller does, since the operator has planned the work on the part by it.
"""

from __future__ import annotations

from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer

TICK = 0.1  # seconds
_AT_ONCE = 32  # requests in one turn


class GraceKeeper:
    """One thread repeats ``step``. Any other may report."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._empty: dict[tuple[str, int], None] = {}

    def report_empty(self, request_id: str, tag: int) -> None:
        """Say that a request's closing walk has no connection left. The switches repeat that while it is so."""
        self._empty[request_id, tag] = None

    def step(self) -> None:
        """End all that is due, in short turns."""
        while self._empty or self._is_due():
            self._writer.write(self._take_turn)

    def _is_due(self) -> bool:
        deadlines = [until for _, until in self._state.outages.graces]
        deadlines += [until for until, _ in self._state.engine.queue.closing.line.ranks[:1]]
        return bool(deadlines) and min(deadlines) <= self._runtime.now()

    def _take_turn(self) -> None:
        state, engine, now = self._state, self._state.engine, self._runtime.now()
        closing, graces = engine.queue.closing, state.outages.graces
        # First, so that those who were staying are offered the room of the closing walks before those who wait.
        state.set_outages(state.outages._replace(graces=frozenset(each for each in graces if each[1] > now)))
        for entry in closing.line.entries[:_AT_ONCE]:
            closing.end(entry, lambda until, _: until <= now)
        for report in list(self._empty)[:_AT_ONCE]:
            del self._empty[report]
            self._end_empty(*report)
        state.take_turn()

    def _end_empty(self, request_id: str, empty_tag: int) -> None:
        engine = self._state.engine
        if entry := engine.entries.get(request_id):
            engine.queue.closing.end(entry, lambda _, tag: tag == empty_tag)
