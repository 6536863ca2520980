"""A rebalance: passes over the accepted requests, in short turns at the writer, until one pass moves nobody."""

from __future__ import annotations

from ryu_app.admission.queue import Stage
from ryu_app.admission.repair.rebalancing import MAX_PASSES
from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.service.background.driver import Driver
from ryu_app.service.exceptions import UnavailableError, UncertainError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine, Situation
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Wait, await_switches


class Rebalance:
    """One call, which takes the turns itself. ``transitions`` has all that it has led to."""

    def __init__(self, state: State, writer: Writer, driver: Driver, runtime: Runtime, until: float | None) -> None:
        self._state = state
        self._writer = writer
        self._driver = driver
        self._runtime = runtime
        self._until = until  # the end of its grace
        self.transitions: list[Transition] = []

    def run(self) -> None:
        """Return once the moves are on record and on the switches. Raises UnavailableError."""
        self._writer.check_writable()
        try:
            for _ in range(MAX_PASSES):
                if not self._make_pass():
                    break
        except UnavailableError as error:
            if not self.transitions:
                raise
            cause = str(error).removesuffix("; nothing was changed")
            raise UncertainError(f"some requests have moved, but not all that would gain: {cause}") from None

    def _make_pass(self) -> bool:
        """Return whether another pass is due.

        It waits for the switches, so that no request moves again into the room of one that is waiting for its own.
        """
        engine, start, waits = self._state.engine, len(self.transitions), dict[str, Wait]()
        stage = engine.queue.rebalancing(self._until)

        def take_turn() -> None:
            if self._state.engine is engine:
                engine.queue.work_beside(stage, engine.allowance())

        while stage.busy and self._state.engine is engine:  # a reload brings another engine
            with self._runtime.sharing():
                _, outcome = self._driver.carry_out(take_turn, to_the_end=True)
                self._runtime.pause()
            self.transitions += outcome.transitions
            waits |= outcome.waits
            self._make_long_search(stage, engine)
        await_switches(waits, list(waits))
        return stage.busy or any(each.cause is Cause.REBALANCED for each in self.transitions[start:])

    def _make_long_search(self, stage: Stage, engine: LiveEngine) -> None:
        def look() -> Situation | None:
            return engine.situation(task) if task and engine.queue.placer.is_current(task) else None

        if task := stage.stuck:
            with self._driver.searcher.long_lock:
                if situation := self._writer.read(look):
                    task.found, _ = self._driver.searcher.search(task, situation)
