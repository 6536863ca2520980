"""An index of many entries by their matches, which finds those that overlap a match without reading them all."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator
from functools import lru_cache
from operator import attrgetter, itemgetter

from ryu_app.admission.state.entry import Entry
from ryu_app.model.match import Match
from ryu_app.model.request import Request

_PAGE = 48  # rows; a fuller page is split in two
_ANY = (0, 65535)

# A match's size, its lowest destination and source ports, seq, its highest ports, the priority, and the match itself.
_Row = tuple[float, int, int, int, int, int, int, Match]
_PRIORITY = itemgetter(6)


# Of a page: the least and the greatest destination port, source port, priority and seq.
_Extent = tuple[int, int, int, int, int, int, int, int]


_match_size = lru_cache(256)(attrgetter("size"))  # one decision asks several times for the size of the same matches


def size_of(request: Request) -> float:
    """Return the size of a request's match, with all the addresses of its two hosts counting as one pair."""
    size: float = _match_size(request.match) * request.address_share  # a whole number, or an exact fraction
    return size


def _hull(match: Match) -> tuple[int, int, int, int]:
    dst, src = match.dst_port or _ANY, match.src_port or _ANY
    return dst[0], dst[-1], src[0], src[-1]


def _row(entry: Entry) -> _Row:
    match = entry.request.match
    dst_low, dst_high, src_low, src_high = _hull(match)
    return size_of(entry.request), dst_low, src_low, entry.seq, dst_high, src_high, entry.allocation.priority, match


def _extent(rows: list[_Row]) -> _Extent:
    _, dst_low, src_low, seqs, dst_high, src_high, ranks, _ = zip(*rows, strict=True)
    return min(dst_low), max(dst_high), min(src_low), max(src_high), min(ranks), max(ranks), min(seqs), max(seqs)


def _widened(extent: _Extent, row: _Row) -> _Extent:
    dst_low, dst_high, src_low, src_high, lowest, highest, oldest, newest = extent
    _, dst_first, src_first, seq, dst_last, src_last, priority, _ = row
    return (
        dst_low if dst_low < dst_first else dst_first,
        dst_high if dst_high > dst_last else dst_last,
        src_low if src_low < src_first else src_first,
        src_high if src_high > src_last else src_last,
        lowest if lowest < priority else priority,
        highest if highest > priority else priority,
        oldest if oldest < seq else seq,
        newest if newest > seq else seq,
    )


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
        extent = self._extents[at]
        self._extents[at] = extent and _widened(extent, row)
        if len(page) > _PAGE:
            self._pages[at : at + 1] = page[: _PAGE // 2], page[_PAGE // 2 :]
            self._starts.insert(at, page[_PAGE // 2])
            self._extents[at : at + 1] = None, None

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
        dst_low, dst_high, src_low, src_high = _hull(match)
        self._compared(len(extents) // 8)
        return [
            (each, page)
            for each, page in zip(extents, self._pages, strict=True)
            if each and each[1] >= dst_low and each[0] <= dst_high and each[3] >= src_low and each[2] <= src_high
        ]

    def _on_page(self, page: list[_Row], match: Match) -> list[_Row]:
        dst_low, dst_high, src_low, src_high = _hull(match)
        self._compared(len(page) // 8)
        return [
            row for row in page if row[4] >= dst_low and row[1] <= dst_high and row[5] >= src_low and row[2] <= src_high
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

    def nearest(self, match: Match, own: Request, seq: int) -> list[Entry]:
        """Return, of the entries that overlap ``match``, at least the lowest that outranks a request and the highest
        that does not. The request is ``own``, and the narrower or else earlier of two outranks the other.
        """
        pages = self._near(match)
        if len(pages) < 2:
            rows = self._on_page(pages[0][1], match) if pages else []
            if len(rows) < _PAGE // 8:
                return [self.entries[row[-1]] for row in self._sharing(rows, match)] if rows else []
        rank = size_of(own), seq
        above = [(extent[4], page) for extent, page in pages if (page[0][0], extent[6]) < rank]
        below = [(-extent[5], page) for extent, page in pages if (page[-1][0], extent[7]) > rank]
        found = self._first(above, match, 1, rank.__gt__), self._first(below, match, -1, rank.__lt__)
        return [self.entries[row[-1]] for row in found if row]

    def _first(
        self, pages: list[tuple[int, list[_Row]]], match: Match, sign: int, ranked: Callable[[tuple[float, int]], bool]
    ) -> _Row | None:
        """Return the overlapping, ``ranked`` row of least ``sign`` x priority. Each page comes with its least."""
        best: _Row | None = None
        for least, page in sorted(pages, key=itemgetter(0)):
            if best and sign * best[6] <= least:
                break
            rows = [row for row in self._on_page(page, match) if ranked((row[0], row[3]))]
            found = next(self._sharing(sorted(rows, key=_PRIORITY, reverse=sign < 0), match), None)
            if found and not (best and sign * best[6] <= sign * found[6]):
                best = found
        return best
