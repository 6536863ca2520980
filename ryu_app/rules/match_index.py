"""An index of many entries by their matches, which finds those that overlap a match without reading them all."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

from ryu_app.admission.entry import Entry
from ryu_app.model.match import Match

_PAGE = 64  # rows; a fuller page is split in two
_ANY = (0, 65535)

# A match's size, its lowest destination and source ports, seq, its highest ports, the priority, and the match itself.
_Row = tuple[int, int, int, int, int, int, int, Match]
_PRIORITY = itemgetter(6)


class _Extent(NamedTuple):
    """The least and the greatest values on a page."""

    dst_low: int
    dst_high: int
    src_low: int
    src_high: int
    lowest: int  # priority
    highest: int
    oldest: int  # seq
    newest: int


def _row(entry: Entry) -> _Row:
    match = entry.request.match
    dst, src = match.dst_port or _ANY, match.src_port or _ANY
    return match.size, dst[0], src[0], entry.seq, dst[-1], src[-1], entry.allocation.priority, match


def _extent(rows: list[_Row]) -> _Extent:
    _, dst_low, src_low, seqs, dst_high, src_high, ranks, _ = zip(*rows, strict=True)
    ports = min(dst_low), max(dst_high), min(src_low), max(src_high)
    return _Extent(*ports, min(ranks), max(ranks), min(seqs), max(seqs))


class MatchIndex:
    """Rows sorted by size and port, on pages. A search reads only the pages whose extent allows an answer.

    No two of its entries have the same match. ``compared`` is called with the size of each scan.
    """

    __slots__ = ("_compared", "_extents", "_pages", "_starts", "entries")

    def __init__(self, compared: Callable[[int], None]) -> None:
        self._compared = compared
        self.entries: dict[Match, Entry] = {}
        self._pages: list[list[_Row]] = [[]]
        self._starts: list[_Row] = []  # where each page after the first begins
        self._extents: list[_Extent | None] = [None]  # None until it is next needed

    @property
    def sample(self) -> Entry:
        """Any one entry."""
        return self.entries[self._pages[0][0][-1]]

    def add(self, entry: Entry) -> None:
        """Take in an entry."""
        row = _row(entry)
        self.entries[row[-1]] = entry
        at = bisect_right(self._starts, row)
        insort(page := self._pages[at], row)
        self._extents[at] = None
        if len(page) > _PAGE:
            self._pages[at : at + 1] = page[: _PAGE // 2], page[_PAGE // 2 :]
            self._starts.insert(at, page[_PAGE // 2])
            self._extents.insert(at, None)

    def remove(self, entry: Entry) -> None:
        """Undo ``add``."""
        row = _row(entry)
        del self.entries[row[-1]]
        at = bisect_right(self._starts, row)
        page = self._pages[at]
        del page[bisect_left(page, row)]
        self._extents[at] = None
        if not page and self._starts:
            del self._pages[at], self._extents[at], self._starts[max(at - 1, 0)]

    def _near(self, match: Match) -> list[tuple[_Extent, list[_Row]]]:
        """Return the pages on which some ports may overlap the match's."""
        extents = self._extents
        while None in extents:
            at = extents.index(None)
            extents[at] = _extent(self._pages[at])
        dst, src = match.dst_port or _ANY, match.src_port or _ANY
        self._compared(len(extents) // 8)
        return [
            (each, page)
            for each, page in zip(extents, self._pages, strict=True)
            if each and each[0] <= dst[-1] and each[1] >= dst[0] and each[2] <= src[-1] and each[3] >= src[0]
        ]

    def _on_page(self, page: list[_Row], match: Match) -> list[_Row]:
        dst, src = match.dst_port or _ANY, match.src_port or _ANY
        self._compared(len(page) // 8)
        return [
            row for row in page if row[1] <= dst[-1] and row[4] >= dst[0] and row[2] <= src[-1] and row[5] >= src[0]
        ]

    def _sharing(self, rows: list[_Row], match: Match) -> Iterator[_Row]:
        for row in rows:
            self._compared(2)
            if match.overlaps(row[-1]):
                yield row

    def overlapping(self, match: Match) -> Iterator[Entry]:
        """Yield the entries that share a packet with ``match``."""
        for _, page in self._near(match):
            for row in self._sharing(self._on_page(page, match), match):
                yield self.entries[row[-1]]

    def nearest(self, match: Match, size: int, seq: int) -> list[Entry]:
        """Of the entries that overlap ``match``, return the lowest that outranks (size, seq) and the highest other."""
        pages, rank = self._near(match), (size, seq)
        above: _Row | None = None
        for extent, page in sorted(pages, key=lambda each: each[0].lowest):
            if above and above[6] <= extent.lowest:
                break
            if (page[0][0], extent.oldest) < rank:
                rows = [row for row in self._on_page(page, match) if (row[0], row[3]) < rank]
                found = next(self._sharing(sorted(rows, key=_PRIORITY), match), None)
                above = found if found and not (above and above[6] <= found[6]) else above
        below: _Row | None = None
        for extent, page in sorted(pages, key=lambda each: -each[0].highest):
            if below and below[6] >= extent.highest:
                break
            if (page[-1][0], extent.newest) > rank:
                rows = [row for row in self._on_page(page, match) if (row[0], row[3]) > rank]
                found = next(self._sharing(sorted(rows, key=_PRIORITY, reverse=True), match), None)
                below = found if found and not (below and below[6] >= found[6]) else below
        return [self.entries[row[-1]] for row in (above, below) if row]
