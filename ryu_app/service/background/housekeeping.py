"""Lets a learning policy study, keeps garbage collection short, and sees whether a store that has failed is mended."""

from __future__ import annotations

import gc
import time
from functools import partial
from typing import Any

from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer

_QUIET, _PATIENCE = 2.0, 120.0  # seconds with no call before a pass over all objects, and the longest wait for that


def shorten_garbage_collection() -> None:
    """Keep what survives a full pass of the cycle collector out of later ones, so that each is over new objects only.

    It is for a process that has started, and runs one service. Entries form no cycles, so they are still freed.
    """

    def freeze_survivors(phase: str, info: dict[str, int]) -> None:
        if phase == "stop" and info["generation"] == 2:
            gc.freeze()

    gc.freeze()
    gc.callbacks.append(freeze_survivors)


class Housekeeper:
    """``step`` is called over and over on a thread of its own, on followers too."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._collected = 0  # of ``state.discarded``
        self._clean_at = time.monotonic()

    def step(self) -> None:
        """Do what is due."""
        self._collect_engines()
        if self._state.recorder.is_check_due():
            self._writer.read(self._state.recorder.check)
        if self._runtime.leading and not self._state.switches_told:
            self._writer.write(lambda: None)
        engine, work = self._writer.read(lambda: (self._state.engine, self._state.engine.study()))
        if work:  # a follower learns too, so that it takes over with the same prices
            self._writer.read(partial(self._adopt, engine, self._runtime.in_background(work)))

    def _adopt(self, engine: LiveEngine, result: Any) -> None:
        engine.adopt(result)
        self._state.wake_workers()

    def _collect_engines(self) -> None:
        """Free the engines that reloads and previews have left. They have cycles, so that takes a pass over all."""
        now, discarded = time.monotonic(), self._state.discarded
        if discarded == self._collected:
            self._clean_at = now
        elif now > self._state.used_at + _QUIET or now > self._clean_at + _PATIENCE:
            self._collected = discarded
            gc.unfreeze()
            gc.collect()
