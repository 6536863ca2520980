"""What the service does in the background: it lets a learning policy study, and keeps garbage collection short."""

from __future__ import annotations

import gc
from functools import partial
from typing import Any

from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer

_FREEZE_EVERY = 2000  # more active requests than ever before


class Housekeeper:
    """``step`` is called over and over on a thread of its own, on followers too."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._frozen = state.engine, 0
        self._retry_owed = False

    def step(self) -> None:
        """Do what is due."""
        self._freeze_entries()
        if self._runtime.leading and (self._retry_owed or not self._state.switches_told):
            self._writer.write(self._retry)
            self._retry_owed = False
        engine, work = self._writer.read(lambda: (e := self._state.engine, e.policy.study(e)))
        if work and not self._runtime.leading:  # a follower learns too, so that it takes over with the same prices
            self._writer.read(partial(engine.reprice, self._runtime.offload(work)))
        elif work:
            try:
                self._writer.write(partial(self._adopt, engine, self._runtime.offload(work)))
            except UnavailableError:
                self._retry_owed = True  # the accepts were taken back, but the new prices stay
                raise

    def _adopt(self, engine: LiveEngine, result: Any) -> None:
        if engine is self._state.engine:
            engine.adopt(result)
            self._state.announce_changes()

    def _retry(self) -> None:
        self._state.engine.retry()
        self._state.announce_changes()

    def _freeze_entries(self) -> None:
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
