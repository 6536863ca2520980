"""How long work shares the process. Under Ryu threads are green, and the framework supplies its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


class Runtime:
    """For native threads, which need no help."""

    def pause(self) -> None:
        """Let other threads run if they have been kept waiting. Cheap enough to call in any loop."""

    def offload(self, work: Callable[[], _T]) -> _T:
        """Run work that blocks outside Python (a disk write, an LP) while other threads go on."""
        return work()
