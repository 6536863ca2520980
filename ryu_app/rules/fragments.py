"""The rules for the packets at one place whose ports a switch cannot see: IP fragments, and OPAQUE_HEADERS.

A fragment after the first has no ports, and on IPv6 no protocol either, so several requests may own it. If they all
pass the same function instances it goes with one of them. If not, it is dropped: any choice could skip a chain.

A switch reads missing ports as 0, and the protocol of a later IPv6 fragment as 44, so standard fields pick them out.
It takes an opaque header for the protocol, though any protocol may follow. Such a packet is treated as a later IPv6
fragment is, unless a request names that header as its protocol.

Where requests name only a part of the place's addresses, each such part, and each overlap of two, has its own rules.
The more address bits they fix, the higher their priority.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterator
from itertools import product
from typing import NamedTuple, TypeVar

from ryu_app.model.addresses import EVERY_ADDRESS, span
from ryu_app.model.match import AH
from ryu_app.rules.address_classes import enclosing
from ryu_app.rules.claims import TRANSPORTS, Claim, Place
from ryu_app.rules.flows import Fields, Rule
from ryu_app.rules.identifiers import SHARED_COOKIE
from ryu_app.rules.pipeline import (
    CLAIM_TABLE,
    FRAGMENT_PRIORITY,
    LOWEST_PRIORITY,
    NARROW_FRAGMENT_PRIORITIES,
    claim_rule,
)

IPPROTO_FRAGMENT = 44
# The headers that Open vSwitch does not look behind, by IP version: AH; and Mobility, HIP and Shim6. It does look
# behind IPv6's other extension headers, AH among them. If those are cut short it gives 0, or in the kernel 59.
OPAQUE_HEADERS = {4: (AH,), 6: (0, 59, 135, 139, 140)}
_Region = tuple[str, str]  # a source prefix and a destination prefix
_MAX_OVERLAPS = 1024  # of a place's regions. With more, it drops the fragments that need a rule.
_UNRANKED_BITS = {4: 0, 6: 23}  # of a prefix; there are too few priorities for all the lengths of two in IPv6
_T = TypeVar("_T", bound=Hashable)


def tally(counts: Counter[_T], item: _T, sign: int) -> None:
    """Count an item once more or once less, and forget it at 0."""
    counts[item] += sign
    if not counts[item]:
        del counts[item]


class _Kind(NamedTuple):
    """What claims must agree in to be alike to a fragment."""

    protocol: int | None  # None for any
    dscp: int | None
    fallback: bool  # it takes the packets that lack their request's mark, unless another request matches them
    priority: int | None  # None for all that name ports
    walks: bool  # False for a request that only drops


class _Tally:
    """The claims of one kind. There may be too many thousands to look at each."""

    __slots__ = ("chains", "keys", "with_rules")

    def __init__(self) -> None:
        self.chains: Counter[int | None] = Counter()
        self.keys: Counter[int] = Counter()  # of those that are open
        self.with_rules = 0


_Kinds = list[tuple[_Kind, _Tally]]


class Fragments:
    """Follows the claims of one place, at a cost that does not grow with how many name ports."""

    __slots__ = ("_place", "_regions", "_whole")

    def __init__(self, place: Place) -> None:
        self._place = place
        self._whole = EVERY_ADDRESS[place.version], EVERY_ADDRESS[place.version]
        self._regions: dict[_Region, dict[_Kind, _Tally]] = {}

    def count(self, claim: Claim, sign: int) -> None:
        """Take account of a claim that comes, or with ``sign`` -1 goes."""
        match = claim.match
        region = match.src_ip or self._whole[0], match.dst_ip or self._whole[1]
        priority = None if match.src_port or match.dst_port else claim.priority
        kind = _Kind(claim.protocol, match.dscp, claim.priority < LOWEST_PRIORITY, priority, claim.chain is not None)
        kinds = self._regions.setdefault(region, {})
        if kind not in kinds:
            kinds[kind] = _Tally()
        alike = kinds[kind]
        tally(alike.chains, claim.chain, sign)
        if claim.key:
            tally(alike.keys, claim.key, sign)
        alike.with_rules += sign * (not claim.on_demand)
        if not alike.chains:
            del kinds[kind]
        if not kinds:
            del self._regions[region]

    def rules(self, first_has_ports: bool, falls_through: bool) -> list[Rule]:
        """Return the place's rules for fragments. With ``falls_through``, what no rule takes is not dropped."""
        version, whole = self._place.version, self._whole
        every = [each for kinds in self._regions.values() for each in kinds.items()]
        if version == 4 and all(kind.protocol is None for kind, _ in every):
            return []
        regions = _with_overlaps([whole, *self._regions]) if self._regions.keys() - {whole} else {whole: [whole]}
        if regions is None or any(self._priority(region) is None for region in regions):
            return [
                self._rule(whole, fields, 0) for fields, _ in _sorts(version, every, first_has_ports, falls_through)
            ]
        found = []
        ruled: dict[_Region, Container[Fields]] = {}  # what each region has rules for. A narrower must have its own.
        for region, around in regions.items():
            kinds = [each for wider in around for each in self._regions.get(wider, {}).items()]
            keys: dict[Fields, int] = {}
            for fields, owners in _sorts(version, kinds, first_has_ports, falls_through):
                unmarked = tuple(field for field in fields if field[0] != "ip_dscp")
                shadowed = unmarked in keys or any(fields in ruled.get(wider, ()) for wider in around)
                if shadowed or owners.need_a_rule(falls_through):
                    keys[fields] = owners.key()
            ruled[region] = keys
            found += [self._rule(region, fields, key) for fields, key in keys.items()]
        return found

    def _priority(self, region: _Region) -> int | None:
        """Return the priority of a region's rules; None if one of its prefixes is too short to rank."""
        bits = [span(each).length - _UNRANKED_BITS[self._place.version] for each in region if each not in self._whole]
        if not bits:
            return FRAGMENT_PRIORITY
        return NARROW_FRAGMENT_PRIORITIES[2 * (sum(bits) - 1)] if min(bits) > 0 else None

    def _rule(self, region: _Region, fields: Fields, key: int) -> Rule:
        priority = (self._priority(region) or 0) + (fields[-1][0] == "ip_dscp")
        match = self._place.fields(*(None if each in self._whole else each for each in region)) + fields
        return claim_rule(self._place.dpid, CLAIM_TABLE, priority, match, SHARED_COOKIE, key)


class _Owners(NamedTuple):
    """Who may own a sort of fragment: those that ask for what it does not show, and else the one that covers it."""

    rivals: list[_Tally]
    cover: _Tally | None
    strangers: bool  # whole datagrams that no request matches are of this sort too
    opaque: bool = False  # they are whole packets, which may be nobody's, so they get no rule just to be carried

    def need_a_rule(self, falls_through: bool) -> bool:
        """Return whether the fragments would otherwise be lost, or go the wrong way."""
        if self.opaque:
            return bool(self.cover.keys) and not self._alike() if self.cover else falls_through
        if any(falls_through or each.with_rules for each in self.rivals):
            return True
        return bool(self.cover) and not self._alike()

    def key(self) -> int:
        """Return the key of the placement that takes them; 0 if they are dropped."""
        if self.strangers or not self._alike():
            return 0
        return next((key for each in (self.cover, *self.rivals) if each for key in each.keys), 0)

    def _alike(self) -> bool:
        return len({chain for each in (self.cover, *self.rivals) if each for chain in each.chains}) < 2


def _sorts(version: int, kinds: _Kinds, first_has_ports: bool, falls_through: bool) -> Iterator[tuple[Fields, _Owners]]:
    """Yield each sort of fragment that a switch can tell apart, and which of some claims may own it."""
    for dscp in dict.fromkeys((None, *(kind.dscp for kind, _ in kinds))):
        mark: Fields = () if dscp is None else (("ip_dscp", dscp),)
        marked = [each for each in kinds if each[0].dscp in (None, dscp)]
        # A request that drops stops the first fragment by its ports, and may then leave the later ones alone.
        of_later = [each for each in marked if each[0].walks or not first_has_ports]
        portless = of_later if version == 4 else marked  # on IPv6, only a first fragment can have ports of 0
        for protocol in {kind.protocol for kind, _ in portless if not kind.priority}:
            cover, rivals = _contest([each for each in portless if each[0].protocol in (None, protocol)], protocol)
            if cover or version == 4 or falls_through:
                transport = TRANSPORTS[protocol or 0]
                fields = ("ip_proto", protocol), (f"{transport}_src", 0), (f"{transport}_dst", 0)
                yield fields + mark, _Owners(rivals, cover, strangers=not (cover or first_has_ports))
        if version == 6:
            cover, rivals = _contest(of_later, None)
            yield (("ip_proto", IPPROTO_FRAGMENT), *mark), _Owners(rivals, cover, strangers=False)
        if any(kind.protocol is not None for kind, _ in marked):
            for header in OPAQUE_HEADERS[version]:
                yield (("ip_proto", header), *mark), _owners_behind(header, marked, falls_through)


def _owners_behind(header: int, kinds: _Kinds, falls_through: bool) -> _Owners:
    """Return who may own the packets that have an opaque header."""
    cover, rivals = _contest(kinds, header)
    if any(alike is cover and kind.protocol == header for kind, alike in kinds):
        rivals = []
    return _Owners(rivals, cover, strangers=not (cover or falls_through), opaque=True)


def _contest(kinds: _Kinds, protocol: int | None) -> tuple[_Tally | None, list[_Tally]]:
    """Return the strongest claim that surely matches a fragment with ``protocol``, and those that may beat it."""
    sure = [each for each in kinds if each[0].priority and each[0].protocol in (None, protocol)]
    unsure = [each for each in kinds if each not in sure]
    if not sure:
        return None, [alike for _, alike in unsure]
    best, cover = max(sure, key=lambda each: each[0].priority or 0)

    def may_win(kind: _Kind) -> bool:
        if kind.priority:
            return kind.priority >= (best.priority or 0)
        return not (kind.fallback and cover.with_rules and not best.fallback)

    return cover, [alike for kind, alike in unsure if may_win(kind)]


def _with_overlaps(regions: list[_Region]) -> dict[_Region, list[_Region]] | None:
    """Return some regions and their overlaps, widest first, each with those that cover it; None if too many."""
    sources, destinations = enclosing(src for src, _ in regions), enclosing(dst for _, dst in regions)
    inside = defaultdict(list)  # by source and destination: the destinations within that, of regions with that source
    for src, dst in regions:
        for wider in destinations[dst][:-1]:
            inside[src, wider].append(dst)
    found = set(regions)
    for src, dst in regions:
        found.update((src, narrower) for wider in sources[src][:-1] for narrower in inside.get((wider, dst), ()))
        if len(found) > len(regions) + _MAX_OVERLAPS:
            return None
    return {
        (src, dst): [each for each in product(sources[src], destinations[dst]) if each in found]
        for src, dst in sorted(found, key=lambda each: (len(sources[each[0]]) + len(destinations[each[1]]), each))
    }
