"""Which accepted requests share packets, and the priority that puts a new one in its place among them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ryu_app.model.match import Match
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules.identifiers import HIGHEST_PRIORITY, LOWEST_PRIORITY

_PER_DOUBLING = 640  # priorities between a match and one twice its size; sizes go up to 2^47
_GAP = 16  # left beside a neighbour, for those who come between later
_FEW = 8  # up to this many requests of a host pair are scanned; more are indexed by port

_Ports = tuple[int | None, int | None]  # the one source port and the one destination port that a match names
_Shape = tuple[bool, bool]
_SERVICE: _Shape = (False, True)


class Holder(NamedTuple):
    """A request that has a place among the rules. A displaced one has no realization."""

    request: Request
    seq: int
    realization: Realization | None
    priority: int


def _ports(match: Match) -> tuple[_Shape, _Ports]:
    src, dst = match.src_port, match.dst_port
    one_src = src[0] if src and src[0] == src[-1] else None
    one_dst = dst[0] if dst and dst[0] == dst[-1] else None
    return (one_src is not None, one_dst is not None), (one_src, one_dst)


def unmarked(match: Match) -> Match:
    """Return a match without its DSCP value, as the replies that lack the mark are matched."""
    return match if match.dscp is None else match._replace(dscp=None)


class PairIndex:
    """The accepted requests by (source, sink). Among requests that name single ports, a search is a look-up."""

    def __init__(self) -> None:
        self._few: dict[tuple[str, str], tuple[Holder, ...]] = {}
        self._many: dict[tuple[str, str], dict[_Shape, dict[_Ports, tuple[Holder, ...]]]] = {}

    def add(self, pair: tuple[str, str], holder: Holder) -> None:
        """Take in a request."""
        holders: tuple[Holder, ...] = (holder,)
        if pair not in self._many:
            holders += self._few.pop(pair, ())
            if len(holders) <= _FEW:
                self._few[pair] = holders
                return
        tables = self._many.setdefault(pair, {})
        for each in holders:
            shape, ports = _ports(each.request.match)
            table = tables.setdefault(shape, {})
            table[ports] = (*table.get(ports, ()), each)

    def remove(self, pair: tuple[str, str], match: Match, seq: int) -> None:
        """Undo ``add``."""
        if pair in self._few:
            if rest := tuple(holder for holder in self._few.pop(pair) if holder.seq != seq):
                self._few[pair] = rest
            return
        (shape, ports), tables = _ports(match), self._many[pair]
        if rest := tuple(holder for holder in tables[shape].pop(ports) if holder.seq != seq):
            tables[shape][ports] = rest
        elif not tables[shape]:
            del tables[shape]
            if not tables:
                del self._many[pair]

    def overlapping(self, pair: tuple[str, str], match: Match, skip: _Shape | None = None) -> Sequence[Holder]:
        """Return the requests of a pair that share a packet with ``match``, whatever its DSCP value."""
        near: Sequence[Holder] = self._few.get(pair, ())
        if tables := self._many.get(pair):
            near, (_, (src, dst)) = [], _ports(match)
            for shape, table in tables.items():
                if shape == skip:
                    continue
                if (shape[0] and src is None) or (shape[1] and dst is None):
                    near += [holder for holders in table.values() for holder in holders]
                else:
                    near += table.get((src if shape[0] else None, dst if shape[1] else None), ())
        elif skip and near:
            near = [holder for holder in near if _ports(holder.request.match)[0] != skip]
        match = unmarked(match)
        return near and [holder for holder in near if match.overlaps(holder.request.match)]

    def opposing(self, pair: tuple[str, str], request: Request) -> list[Holder]:
        """Return the requests from sink to source that have to be ranked against this one.

        Two that each name one destination port meet only in packets between those two very ports.
        Ranking all those by age would use up the priorities, so ``choose_priority`` just keeps them apart.
        """
        back = pair[1], pair[0]
        if back not in self._few and back not in self._many:
            return []
        skip = _SERVICE if _ports(request.match)[0] == _SERVICE else None
        found = self.overlapping(back, request.match.mirrored(), skip)
        return [holder for holder in found if request.symmetric or holder.request.symmetric]


def choose_priority(pair: tuple[str, str], match: Match, seq: int, rivals: Iterable[Holder]) -> int | None:
    """Return a priority below the rivals that are narrower or else earlier, and above the rest; or None.

    For a match that names one destination port, it is odd in one direction between two hosts, and even in the other.
    """
    size = match.size
    floor, ceiling = LOWEST_PRIORITY - 1, HIGHEST_PRIORITY + 1
    for rival in rivals:
        if (rival.request.match.size, rival.seq) < (size, seq):
            ceiling = min(ceiling, rival.priority)
        else:
            floor = max(floor, rival.priority)
    gap = min(_GAP, (ceiling - floor) // 2)
    ideal = HIGHEST_PRIORITY - round(_PER_DOUBLING * (1 + math.log2(size)))
    near = ideal if floor + 1 < ideal < ceiling - 1 else max(floor + gap, min(ideal, ceiling - gap))
    fits = _ports(match)[0] != _SERVICE or near % 2 == (pair[0] < pair[1])
    choices = (near,) if fits else (near - 1, near + 1)
    return next((priority for priority in choices if floor < priority < ceiling), None)
