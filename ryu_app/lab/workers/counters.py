"""A worker's counters, in a mapped file, so that reading them is exact and costs the worker nothing."""

from __future__ import annotations

import array
import json
import mmap
from collections.abc import Iterable
from pathlib import Path


class SharedCounters:
    """Named counters in ``folder``, all starting at zero."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        self._places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        (folder / "counters.json").write_text(json.dumps(list(self._places)))
        with (folder / "counters").open("w+b") as file:
            file.truncate(8 * len(self._places))
            self._values = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")

    def add(self, name: str, amount: int = 1) -> int:
        """Add to a counter, and return its new value."""
        place = self._places[name]
        self._values[place] += amount
        return self._values[place]


def read_counters(folder: Path) -> dict[str, int]:
    """Return the counters of the worker that has ``folder``."""
    if not (folder / "counters.json").exists():  # it is on demand, and has yet to run
        return {}
    names = json.loads((folder / "counters.json").read_text())
    return dict(zip(names, array.array("Q", (folder / "counters").read_bytes()), strict=False))
