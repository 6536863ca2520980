"""The paper's set L: the requests on standby, in the order in which they are retried."""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

from ryu_app.admission._search import Query
from ryu_app.admission.policies.policy import RetryOrder
from ryu_app.admission.state.entry import Entry
from ryu_app.model.request import Request


class StandbyQueue:
    """The waiting entries. The lists are parallel, so that the compiled prefilter can run down ``queries`` alone."""

    def __init__(self, order: RetryOrder) -> None:
        self.order = order
        self._keys: list[tuple[Any, ...]] = []
        self.entries: list[Entry] = []
        self.queries: list[Query | None] = []
        self._ordered: dict[int, tuple[Request, Any]] = {}  # by seq, since ``order`` may read a whole pr-graph

    def _key(self, entry: Entry) -> tuple[Any, ...]:
        return not entry.displaced, *self.rank(entry)

    def rank(self, entry: Entry) -> tuple[Any, ...]:
        """Return the key that orders entries that are displaced together."""
        known = self._ordered.get(entry.seq)
        return known[1] if known and known[0] is entry.request else self.order(entry.request), entry.seq

    @property
    def displaced(self) -> int:
        """How many at the front are displaced."""
        return bisect_left(self._keys, (True,))

    def position(self, entry: Entry) -> int:
        """Return how many are retried before an entry."""
        return bisect_left(self._keys, self._key(entry))

    def add(self, entry: Entry, query: Query | None) -> None:
        """Put an entry in its place."""
        key = self._key(entry)
        index = bisect_left(self._keys, key)
        self._keys.insert(index, key)
        self.entries.insert(index, entry)
        self.queries.insert(index, query)
        self._ordered[entry.seq] = entry.request, key[1]

    def replace(self, entry: Entry) -> None:
        """Put an entry in place of one that differs from it only in its loan."""
        self.entries[self.position(entry)] = entry

    def set_query(self, entry: Entry, query: Query | None) -> None:
        """Replace what the prefilter reads for an entry that is here. With None, a retry passes it over."""
        self.queries[self.position(entry)] = query

    def remove(self, entry: Entry) -> None:
        """Take an entry out."""
        self._ordered.pop(entry.seq, None)
        index = self.position(entry)
        if index == len(self.entries) or self.entries[index].seq != entry.seq:
            raise ValueError("a retry order must give the same key for a request every time")
        del self._keys[index], self.entries[index], self.queries[index]
