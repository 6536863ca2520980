"""Which requests of a host pair share packets, and the priority that puts a new one in its place among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator

from ryu_app.admission.state.entry import Entry
from ryu_app.model.match import Match
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.match_index import MatchIndex, size_of
from ryu_app.rules.pipeline import HIGHEST_PRIORITY, LOWEST_PRIORITY

_PER_DOUBLING = 640  # priorities between a match and one twice its size; sizes go up to 2^47
_PER_HALVING = 2  # the same for sizes below 1, which addresses can bring down to 2^-256
_GAP = 16  # left beside a neighbour, for those who come between later
_FEW = 8  # up to this many requests of a host pair are scanned; more are indexed
_UNINDEXED = 100  # this many may wait to be indexed, as after a restart; that takes about a millisecond

Pair = tuple[str, str]  # source and sink, each as ``Network.group_of`` names it


def claimed_pairs(network: Network, request: Request, realization: Realization) -> list[Pair]:
    """Return the pairs among whose requests this one is ranked."""
    pairs = walk.host_pairs(request, realization)
    return list(dict.fromkeys([(network.group_of(source), network.group_of(sink)) for source, sink in pairs]))


def _names_a_service(request: Request) -> bool:
    """Return whether a request carries the packets to one destination port, from more than one source port."""
    src, dst = request.match.src_port, request.match.dst_port
    if request.action == "drop":
        return False
    return bool(dst and dst[0] == dst[-1] and not (src and src[0] == src[-1]))


def unmarked(match: Match) -> Match:
    """Return a match without its DSCP value, as the replies that lack the mark are matched."""
    return match if match.dscp is None else match._replace(dscp=None)


class PairIndex:
    """The accepted and the displaced entries, by (source, sink).

    The entries of a busy pair are in groups that agree in ``kind`` and in ``symmetric``, and a search can pass over a
    whole group after a look at one member. ``compared`` is called with the size of each scan.
    """

    def __init__(self, kind: Callable[[Entry], Hashable], compared: Callable[[int], None]) -> None:
        self._kind = kind
        self._compared = compared
        self._few: dict[Pair, tuple[Entry, ...]] = {}
        self._many: dict[Pair, dict[Hashable, MatchIndex]] = {}

    def _group(self, entry: Entry) -> Hashable:
        return self._kind(entry), entry.request.symmetric, _names_a_service(entry.request)

    def add(self, pair: Pair, entry: Entry) -> None:
        """Take in an entry. Indexing a busy pair is put off until ``rivals`` is asked about it."""
        if pair in self._many:
            self._index(pair, (entry,))
            return
        self._few[pair] = (entry, *self._few.get(pair, ()))
        if len(self._few[pair]) > _UNINDEXED:
            self._index_if_busy(pair)

    def _index_if_busy(self, pair: Pair) -> None:
        if len(self._few.get(pair, ())) > _FEW:
            self._index(pair, self._few.pop(pair))

    def _index(self, pair: Pair, entries: Iterable[Entry]) -> None:
        groups = self._many.setdefault(pair, {})
        for entry in entries:
            key = self._group(entry)
            if key not in groups:
                groups[key] = MatchIndex(self._compared)
            groups[key].add(entry)

    def remove(self, pair: Pair, entry: Entry) -> None:
        """Undo ``add``."""
        if pair in self._few:
            if rest := tuple([other for other in self._few.pop(pair) if other.seq != entry.seq]):
                self._few[pair] = rest
            return
        groups, key = self._many[pair], self._group(entry)
        groups[key].remove(entry)
        if not groups[key].entries:
            del groups[key]
            if not groups:
                del self._many[pair]

    def replace(self, pair: Pair, before: Entry, after: Entry) -> None:
        """Put one entry in place of another with the same request, priority and kind."""
        if pair in self._few:
            self._few[pair] = tuple([after if other.seq == before.seq else other for other in self._few[pair]])
        else:
            self._many[pair][self._group(before)].entries[after.request.match] = after

    def with_match(self, pair: Pair, match: Match, besides: int | None = None) -> Entry | None:
        """Return an entry of a pair that has exactly this match, if any has but the one whose seq is ``besides``."""
        found = [entry for entry in self._few.get(pair, ()) if entry.request.match == match]
        found += [group.entries[match] for group in self._groups(pair) if match in group.entries]
        return next((entry for entry in found if entry.seq != besides), None)

    def _groups(self, pair: Pair) -> Iterable[MatchIndex]:
        groups = self._many.get(pair)
        if not groups:
            return ()
        self._compared(len(groups))
        return groups.values()

    def overlapping(self, pair: Pair, match: Match, wanted: Callable[[Entry], bool]) -> Iterator[Entry]:
        """Yield the entries of a pair that share a packet with ``match``, whatever its DSCP value.

        Those whose kind is not ``wanted`` may be left out.
        """
        match = unmarked(match)
        yield from (entry for entry in self._few.get(pair, ()) if match.overlaps(entry.request.match))
        for group in self._groups(pair):
            if wanted(group.sample):
                yield from group.overlapping(match)

    def rivals(self, pair: Pair, request: Request, seq: int) -> list[Entry]:
        """Return entries that a request must be ranked against: at least the nearest above it and below it.

        Replies count too. But two requests in opposite directions that each name one destination port meet only in
        packets between those two very ports. Ranking all those by age would use up the priorities, so
        ``choose_priority`` just keeps them apart.
        """
        found: list[Entry] = []
        for hosts in (pair, (pair[1], pair[0])):
            if hosts not in self._few and hosts not in self._many:
                continue
            self._index_if_busy(hosts)
            match = unmarked(request.match if hosts is pair else request.match.mirrored())
            for entry in self._few.get(hosts, ()):
                if (hosts is pair or opposes(request, entry.request)) and match.overlaps(entry.request.match):
                    found.append(entry)
            for group in self._groups(hosts):
                if hosts is pair or opposes(request, group.sample.request):
                    found += group.nearest(match, request, seq)
        return [entry for entry in found if entry.seq != seq]


def opposes(one: Request, other: Request) -> bool:
    """Return whether two requests in opposite directions are ranked against each other where they overlap."""
    return (one.symmetric or other.symmetric) and not (_names_a_service(one) and _names_a_service(other))


def choose_priority(
    pairs: list[Pair], request: Request, seq: int, rivals: Iterable[Entry], taken: int = 0
) -> int | None:
    """Return a priority below the rivals that are narrower or else earlier, and above the rest; or None.

    For a match that names one destination port, it is odd in one direction between two hosts, and even in the other.
    If there is a choice it is not ``taken``, the priority of a match that this one replaces.
    """
    size = size_of(request)
    floor, ceiling = LOWEST_PRIORITY - 1, HIGHEST_PRIORITY + 1
    for rival in rivals:
        if (size_of(rival.request), rival.seq) < (size, seq):
            ceiling = min(ceiling, rival.allocation.priority)
        else:
            floor = max(floor, rival.allocation.priority)
    gap = min(_GAP, (ceiling - floor) // 2)
    bits = math.log2(size)
    ideal = HIGHEST_PRIORITY - round(_PER_DOUBLING * (1 + bits) if bits >= 0 else _PER_DOUBLING + _PER_HALVING * bits)
    near = ideal if floor + 1 < ideal < ceiling - 1 else max(floor + gap, min(ideal, ceiling - gap))
    fits = not _names_a_service(request) or all(near % 2 == (source < sink) for source, sink in pairs[:1])
    choices: tuple[int, ...] = (near,) if fits else (near - 1, near + 1)
    if taken in choices:
        choices = taken - 2, taken + 2, *choices
    return next((priority for priority in choices if floor < priority < ceiling), None)
