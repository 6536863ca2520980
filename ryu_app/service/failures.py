"""What the service does unasked: it follows the switches' reports, and lets a learning policy study."""

from __future__ import annotations

import gc
import logging
import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ryu_app.admission.entry import Entry, Reason
from ryu_app.admission.outages import Part
from ryu_app.service.errors import UnavailableError
from ryu_app.service.live_engine import LiveEngine
from ryu_app.service.runtime import Runtime, spawn
from ryu_app.service.state import State
from ryu_app.service.writer import Writer

_LOG = logging.getLogger("pathfold")
_FREEZE_EVERY = 2000  # more active requests than ever before
_TICK = 0.25  # seconds
_FIRST_HOLD, _LONGEST_HOLD = 2.0, 60.0  # seconds before a refused request is tried again; it doubles


class FailureHandler:
    """Reports are kept until they are on record, so none is lost to a full disk."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._seen: dict[Part, bool] = {}
        self._refusals: list[tuple[Entry, Reason]] = []
        self._hold = _FIRST_HOLD
        self._lift_at = time.monotonic() + _FIRST_HOLD
        self._retries_owed = 0
        self._frozen = state.engine, 0
        self._news = threading.Event()
        self._stop = threading.Event()
        for name, step in (("upkeep", self._follow), ("study", self._study)):
            spawn(name, partial(self._repeat, step))

    def report_health(self, links: Mapping[str, bool], nodes: Mapping[str, bool]) -> None:
        self._seen.update({("link", name): up for name, up in links.items()})
        self._seen.update({("node", name): up for name, up in nodes.items()})
        self._news.set()

    def report_refusal(self, entry: Entry, reason: Reason) -> None:
        self._refusals.append((entry, reason))
        self._news.set()

    def close(self) -> None:
        """Stop both threads."""
        self._stop.set()
        self._news.set()

    def _repeat(self, step: Callable[[], None]) -> None:
        while not self._stop.is_set():
            try:
                step()
            except Exception as error:
                if not isinstance(error, UnavailableError):
                    _LOG.exception("upkeep failed, and goes on")
                self._stop.wait(1)

    def _spare_the_collector(self) -> None:
        """Keep entries out of the cycle collector's full passes, which would stall everything for seconds.

        Entries form no cycles, so they are still freed. An engine does, so one that a reload replaced is let back in.
        """
        engine = self._state.engine
        if engine is not self._frozen[0]:
            gc.unfreeze()
            self._frozen = engine, 0
        if len(engine.entries) > self._frozen[1] + _FREEZE_EVERY:
            gc.collect()
            gc.freeze()
            self._frozen = engine, len(engine.entries)

    def _follow(self) -> None:
        self._news.wait(_TICK)
        self._news.clear()
        self._spare_the_collector()
        state, seen = self._state, self._seen.copy()
        down = {part for part in state.outages.down | seen.keys() if not seen.get(part)}
        refusals = self._refusals.copy()
        lift = time.monotonic() >= self._lift_at and bool(state.engine.held)
        outages = state.outages._replace(down=frozenset(down)).within(state.engine.network)
        owed = self._retries_owed
        if refusals or lift or owed or outages != state.outages:
            self._writer.write(partial(self._catch_up, outages.down, refusals, lift, owed))
            del self._refusals[: len(refusals)]
            self._retries_owed -= owed

    def _catch_up(self, down: frozenset[Part], refusals: list[tuple[Entry, Reason]], lift: bool, owed: int) -> None:
        state, engine, now = self._state, self._state.engine, time.monotonic()
        if lift:
            engine.lift_holds(engine.held)
            self._hold = min(2 * self._hold, _LONGEST_HOLD)
        elif refusals and not engine.held and now > self._lift_at + _LONGEST_HOLD:
            self._hold = _FIRST_HOLD
        if refusals and not engine.held:
            self._lift_at = now + self._hold
        for entry, reason in refusals:
            current = engine.entries.get(entry.id)
            if current and current.seq == entry.seq and current.realization is entry.realization:
                engine.hold(current, reason)
        if down != state.outages.down:
            state.set_outages(state.outages._replace(down=down))
        if lift or refusals or owed:  # a change of outages has had its own retry
            engine.retry()
        state.announce_changes()

    def _study(self) -> None:
        self._stop.wait(_TICK)
        engine, work = self._writer.read(lambda: (e := self._state.engine, e.policy.study(e)))
        if work:
            try:
                self._writer.write(partial(self._adopt, engine, self._runtime.offload(work)))
            except UnavailableError:
                self._retries_owed += 1  # the accepts were taken back, but the new prices stay
                raise

    def _adopt(self, engine: LiveEngine, result: Any) -> None:
        if engine is self._state.engine:
            engine.adopt(result)
            self._state.announce_changes()
