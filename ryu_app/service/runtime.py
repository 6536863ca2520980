"""How long work shares the process. Under Ryu threads are green, and the framework supplies its own."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


def spawn(name: str, work: Callable[[], None]) -> threading.Event:
    """Run work on a thread, and return an event that is set when it ends.

    Wait on that for a limited time: under eventlet on Python 3.13, ``Thread.join`` raises when its time is up.
    """
    ended = threading.Event()

    def run() -> None:
        try:
            work()
        finally:
            ended.set()

    threading.Thread(target=run, name=f"pathfold-{name}", daemon=True).start()
    return ended


class Runtime:
    """For native threads, which need no help."""

    def pause(self) -> None:
        """Let other threads run if they have been kept waiting. Cheap enough to call in any loop."""

    def offload(self, work: Callable[[], _T]) -> _T:
        """Run work that blocks outside Python (a disk write, an LP) while other threads go on."""
        return work()

    def dead_threads(self) -> list[str]:
        """Return the names of the threads that the controller needs and that have ended."""
        return []
