"""Makes the controller's loans, on a thread of its own and in short turns at the writer, so no decision waits for one.

It also takes back the loans that a switch refuses, or that take the room there of an accepted request.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from ryu_app.admission.state.constraints import Limit
from ryu_app.service.background.refusals import FIRST_DELAY, LONGEST_DELAY
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Refusal

if TYPE_CHECKING:
    from ryu_app.admission.lending.lender import Lender, Study

# Seconds.
TICK = 0.25
_TURN = 0.001  # of work in one turn at the writer
_REST = 3  # times as long as a turn has overrun, as one with a large request does
_CLEARANCE = 0.01  # since anyone else's change
_LONGEST_WAIT = 0.05  # for such a gap
_CONFIRMATION = 0.25  # at most, before that, for the switches to confirm the last commit
_QUIET, _QUIET_GAPS, _LONGEST_QUIET = 1.0, 20, 60.0  # events have stopped after this long, plus so many usual gaps


class Lending:
    """``step`` is called after each commit, and each TICK. ``report`` may come from any thread."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._engine: LiveEngine | None = None
        self._offers: Iterator[None] | None = None  # the round that is under way
        self._refused: list[Refusal] = []
        self._barred: dict[Limit, tuple[float, float]] = {}  # until when, and for how long
        self._lifted: dict[Limit, tuple[float, float]] = {}
        self._own_write_at = self._last_turn = 0.0
        self._changes, self._changed_at, self._usual_gap = 0, runtime.clock(), 0.0

    def report(self, refusal: Refusal) -> None:
        """Say that a loan must leave a switch. For one that is recalled already, its rules that drop must."""
        self._refused.append(refusal)
        self._state.loans_due.set()

    def step(self) -> None:
        """Do a little of what is due, and ask to be called again if there is more."""
        engine = self._state.engine
        if engine is not self._engine:
            self._engine, self._offers, self._barred, self._lifted = engine, None, {}, {}
        if not (lender := engine.lender):
            self._refused.clear()
            return
        now = self._runtime.clock()
        if (refused := self._refused.copy()) or any(until <= now for until, _ in self._barred.values()):
            self._writer.write(partial(self._give_way, engine, refused, now))
            del self._refused[: len(refused)]
        quiet = self._is_quiet(engine, now)
        if self._must_wait(engine) or not (self._offers or lender.owes(quiet)):
            return
        self._wait_for_a_gap()
        work = None if self._offers else self._writer.read(lender.study)
        study = self._runtime.in_background(work) if work else None
        self._writer.write(partial(self._lend, engine, lender, study, quiet))
        self._own_write_at = time.monotonic()
        if self._offers:
            self._state.loans_due.set()

    def _must_wait(self, engine: LiveEngine) -> bool:
        """Loans come last: after the queue, and after a drain or a reload that is under way."""
        return engine.queue.can_go_on or engine.queue.repairing or bool(self._state.watches)

    def _is_quiet(self, engine: LiveEngine, now: float) -> bool:
        assert engine.loans
        if events := engine.loans.changes - self._changes:
            gap = min(now - self._changed_at, _LONGEST_QUIET) / abs(events)
            self._usual_gap += (min(gap, _QUIET + _QUIET_GAPS * self._usual_gap) - self._usual_gap) / 16
            self._changes, self._changed_at = engine.loans.changes, now
        return now - self._changed_at >= min(_QUIET + _QUIET_GAPS * self._usual_gap, _LONGEST_QUIET)

    def _wait_for_a_gap(self) -> None:
        time.sleep(_TURN + min(_REST * max(self._last_turn - _TURN, 0), _QUIET))
        deadline = time.monotonic() + _CONFIRMATION
        for wait in self._state.last_waits.values():
            if self._refused or (left := deadline - time.monotonic()) <= 0:
                break
            wait(left)
        deadline = time.monotonic() + _LONGEST_WAIT
        while not self._refused and (now := time.monotonic()) < deadline:
            used_at = self._state.used_at
            if used_at <= self._own_write_at or now >= used_at + _CLEARANCE:
                return
            time.sleep(used_at + _CLEARANCE - now)

    def _lend(self, engine: LiveEngine, lender: Lender, study: Study | None, quiet: bool) -> None:
        if study:
            lender.adopt(study)
        if engine is not self._state.engine or self._must_wait(engine):
            return
        offers, self._offers, end = self._offers or lender.offers(quiet), None, time.perf_counter() + _TURN
        for _ in offers:
            if time.perf_counter() > end:
                self._offers = offers
                break
        self._last_turn = time.perf_counter() - end + _TURN

    def _give_way(self, engine: LiveEngine, refused: list[Refusal], now: float) -> None:
        """Take refused loans back, and lend nothing on those switches for a while, longer each time."""
        loans, lender = engine.loans, engine.lender
        if not (loans and lender and engine is self._state.engine):
            return
        self._lifted = {limit: old for limit, old in self._lifted.items() if now < old[0] + LONGEST_DELAY}
        for limit in [limit for limit, (until, _) in self._barred.items() if until <= now]:
            self._lifted[limit] = self._barred.pop(limit)
            loans.constraints.set_limit(limit, None)
            lender.reconsider()
        for lent, reason, limit, _, _ in refused:
            entry = engine.entries.get(lent.id)
            if entry and entry.loan and entry.loan is lent.loan:
                loans.set(entry, None if entry.loan.recalled else entry.loan._replace(recalled=True))
            limit = limit._replace(kind="meters") if limit.kind == "meter_ids" else limit
            if limit not in self._barred:
                delay = min(2 * old[1], LONGEST_DELAY) if (old := self._lifted.pop(limit, None)) else FIRST_DELAY
                self._barred[limit] = now + delay, delay
                loans.constraints.set_limit(limit, 0, reason)
