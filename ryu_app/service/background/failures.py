"""Acts on what the switches report: parts that fail or return, and rules that they refuse."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Reason
from ryu_app.admission.state.outages import Part
from ryu_app.service.background import grace, refusals
from ryu_app.service.background.housekeeping import Housekeeper
from ryu_app.service.background.lending import TICK, Lending
from ryu_app.service.background.refusals import Refusals
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import WITHOUT_FAILOVER, Listener, Refusal

_TICK = 0.125  # seconds
_URGENT = 25  # usual turns in one that follows a failure, since traffic is being lost: some 150 moves


class FailureHandler(Listener):
    """Takes reports from any thread, and has the writer act on them.

    A report is kept until its outcome is on record, so none is lost to a full disk.
    """

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._clock = runtime.clock
        self._verdicts: dict[Part, bool | None] = {}
        self._refused: list[Refusal] = []
        self._limits: dict[Limit, tuple[int | None, Reason | None]] = {}
        self._observed: dict[str, Any] = {}
        self._reports = self._handled = 0  # counted, so that a quiet tick costs nothing
        self._refusals = Refusals(state.engine)
        self._known_limits: dict[Limit, int | None] = {}
        self._lift_holds_at = self._clock() + refusals.FIRST_DELAY
        self._news = threading.Event()
        self._stop = threading.Event()
        runtime.keep_repeating("failures", self._follow, _TICK, self._stop, self._news)
        self._lending = Lending(state, writer, runtime)
        runtime.keep_repeating("lending", self._lending.step, TICK, self._stop, state.loans_due)
        self._graces = grace.GraceKeeper(state, writer, runtime)
        runtime.keep_repeating("grace", self._graces.step, grace.TICK, self._stop)
        housekeeper = Housekeeper(state, writer, runtime)
        runtime.keep_repeating("housekeeping", housekeeper.step, 2 * _TICK, self._stop, on_followers=True)

    def report_health(self, verdicts: Mapping[Part, bool | None]) -> None:
        self._verdicts.update(verdicts)
        self._announce()

    def report_refusal(self, refusal: Refusal) -> None:
        if refusal.entry.loan:
            self._lending.report(refusal)
            return
        self._refused.append(refusal)
        self._announce()

    def report_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        if self._limits.get(limit, (None,))[0] != room:
            self._limits[limit] = room, reason
            self._announce()

    def report_empty(self, request_id: str, tag: int) -> None:
        self._graces.report_empty(request_id, tag)

    def report_observed(self, key: str, value: Any) -> None:
        self._observed[key] = value
        self._announce()

    def observed(self, key: str) -> Any:
        return self._observed.get(key, self._state.observed.get(key))

    def forget_reports(self) -> None:
        """Drop what the switches showed in an earlier term. Another leader may have seen more since."""
        self._verdicts, self._observed = {}, {}
        self._refused.clear()

    def close(self) -> None:
        """Record the last reports if that can be done, and stop both threads."""
        self._stop.set()
        self._state.loans_due.set()
        self._news.set()
        if self._unrecorded():
            with contextlib.suppress(UnavailableError):
                self._writer.write(self._record_observed)

    def _announce(self) -> None:
        self._reports += 1
        self._news.set()

    def _unrecorded(self) -> dict[str, Any]:
        return {key: value for key, value in self._observed.copy().items() if self._state.observed.get(key) != value}

    def _follow(self) -> None:
        engine, reports, now = self._state.engine, self._reports, self._clock()
        holds_due = now >= self._lift_holds_at and bool(engine.directory.held)
        if reports != self._handled or engine is not self._refusals.engine or holds_due or self._refusals.due(now):
            refused = self._refused.copy()
            self._handled = -1
            self._writer.write(partial(self._catch_up, refused))
            del self._refused[: len(refused)]
            self._handled = reports
            while reports == self._reports and self._can_repair():
                self._writer.write(partial(self._state.take_turn, _URGENT))

    def _can_repair(self) -> bool:
        queue = self._state.engine.queue
        stage = queue.stage
        return bool(stage and queue.repairing and not stage.stuck)

    def _catch_up(self, refused: list[Refusal]) -> None:
        state, engine, now = self._state, self._state.engine, self._clock()
        if engine is not self._refusals.engine:  # a reload has made new constraints
            self._refusals, self._known_limits = Refusals(engine), {}
        for limit, (room, reason) in self._limits.copy().items():
            if (before := self._known_limits.get(limit)) != room:
                engine.constraints.set_limit(limit, room, reason)
                self._known_limits[limit] = room
                if before is not None:
                    engine.queue.reconsider()
        verdicts = self._verdicts.copy()
        down = {part for part in state.outages.down if not verdicts.get(part)}
        down.update(part for part, up in verdicts.items() if up is False)
        state.set_outages(state.outages._replace(down=frozenset(down)))
        engine.queue.set_without_failover(self.observed(WITHOUT_FAILOVER) or ())
        self._refusals.learn(refused, now)
        if self._refusals.due(now):
            self._refusals.relax(now)
            engine.queue.reconsider()
        if now >= self._lift_holds_at:  # refused in an earlier run
            engine.lift_holds()
        state.take_turn(_URGENT if engine.queue.repairing else 1)
        self._record_observed()

    def _record_observed(self) -> None:
        if news := self._unrecorded():
            self._state.observed = {**self._state.observed, **news}
