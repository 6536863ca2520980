"""A line of entries in the order of retry."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from typing import Any

from ryu_app.admission.state.entry import Entry

Rank = tuple[Any, ...]  # a sort key; see ``Book.rank``


class Line:
    """Entries sorted by ``rank``, which puts the displaced ones first. ``ranks`` and ``entries`` are parallel."""

    def __init__(self, rank: Callable[[Entry], Rank]) -> None:
        self._rank = rank
        self.ranks: list[Rank] = []
        self.entries: list[Entry] = []

    @property
    def displaced(self) -> int:
        """How many entries at the front are displaced."""
        return bisect_left(self.ranks, (True,))

    def position(self, entry: Entry) -> int:
        """Return how many entries come before one."""
        return bisect_left(self.ranks, self._rank(entry))

    def add(self, entry: Entry) -> int:
        """Put an entry in its place, and return that."""
        rank = self._rank(entry)
        index = bisect_left(self.ranks, rank)
        self.ranks.insert(index, rank)
        self.entries.insert(index, entry)
        return index

    def remove(self, entry: Entry) -> int:
        """Take an entry out, and return the place that it had."""
        index = self.position(entry)
        del self.ranks[index], self.entries[index]
        return index

    def in_turn(self) -> Iterator[Entry]:
        """Yield each entry as it is when its turn comes. The line may change meanwhile."""
        last: Rank = ()
        while (index := bisect_right(self.ranks, last)) < len(self.ranks):
            last = self.ranks[index]
            yield self.entries[index]
