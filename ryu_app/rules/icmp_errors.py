"""The rules that take ICMP errors to the sender of a flow, along the way that the flow's other direction takes.

A switch cannot read the packet that an error quotes, so it knows only where the error is going. All the claims at
a port that have this destination share its rules. These come after every claim: an error that a request matches
is that request's like any other packet.

Where the claims lead through different functions, an error goes with one that passes the functions of all the
others. If there is none it is dropped, since any choice could skip a chain.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from ryu_app.model.addresses import BITS
from ryu_app.model.match import ICMP
from ryu_app.model.network import Network
from ryu_app.rules.address_classes import Addresses, covering, host_parts
from ryu_app.rules.claims import Claim, Leg, Place
from ryu_app.rules.flows import Rule
from ryu_app.rules.fragments import tally
from ryu_app.rules.identifiers import SHARED_COOKIE
from ryu_app.rules.pipeline import ERROR_PRIORITIES, ERROR_TABLE, claim_rule

_ANYWHERE = Addresses()


class ErrorPlace(NamedTuple):
    """The errors that one host, or with None a function, sends into a port for some addresses."""

    place: Place  # with any source
    sender: str | None


def error_place(claim: Claim) -> ErrorPlace:
    """Return where the errors are that a claim may own."""
    dpid, port, vid, version, _, dst = claim.place
    return ErrorPlace(Place(dpid, port, vid, version, _ANYWHERE, dst), claim.sender)


class _Sort(NamedTuple):
    """What the claims have in common that are alike to an error."""

    src: Addresses
    dst: Addresses
    leg: Leg  # empty for those that are shut
    chain: int | None  # None for those that are shut, match errors, and may have no rule that drops them
    takes_errors: bool  # they are open, and match errors themselves


def _sort(claim: Claim) -> _Sort:
    place, match = claim.place, claim.match
    matches_errors = match.protocol in (None, ICMP)
    chain = None if matches_errors and claim.on_demand else claim.chain
    takes_errors = bool(claim.key) and matches_errors and match.dscp is None
    return _Sort(place.src.narrowed(match.src_ip), place.dst.narrowed(match.dst_ip), claim.leg, chain, takes_errors)


class Errors:
    """Follows the claims that share an ErrorPlace."""

    __slots__ = ("_keys", "_where")

    def __init__(self, where: ErrorPlace) -> None:
        self._where = where
        self._keys: dict[_Sort, Counter[int]] = {}

    def __bool__(self) -> bool:
        return bool(self._keys)

    def count(self, claim: Claim, sign: int) -> bool:
        """Take account of a claim that comes, or with ``sign`` -1 goes. Return whether the rules may have changed."""
        sort = _sort(claim)
        if sort not in self._keys:
            self._keys[sort] = Counter()
        keys = self._keys[sort]
        first = next(iter(keys), None)
        tally(keys, claim.key, sign)
        if not keys:
            del self._keys[sort]
        return next(iter(keys), None) != first

    def rules(self, network: Network) -> Iterator[Rule]:
        """Yield the rules for these errors."""
        place, sender = self._where
        must_drop = sender is not None and network.dataplane.unmatched != "drop"
        must_drop |= len({sort[:2] for sort in self._keys}) > 1  # or a wider rule may take them
        for priority, src, dst, sorts in self._classes(network):
            key = self._carrier(sorts)
            if key or must_drop:
                match = place._replace(src=src, dst=dst).fields()
                yield claim_rule(place.dpid, ERROR_TABLE, priority, match, SHARED_COOKIE, key)

    def _classes(self, network: Network) -> Iterator[tuple[int, Addresses, Addresses, list[_Sort]]]:
        """Yield the priority, source and destination of each rule, and the sorts that may own its errors.

        An error may come from any address that its host has, and from a function with any at all. But if it has the
        source of some claims, and the others lead elsewhere, it is theirs.
        """
        (place, sender), sorts, lowest = self._where, list(self._keys), ERROR_PRIORITIES.start + 1
        sources = list(dict.fromkeys(sort.src for sort in sorts)) if sender else [_ANYWHERE]
        if sender in network.nodes and any(each.number for each in sources):
            sources = [part.whole for part in host_parts(network, sender, place.version)]
        wider_sources, wider_destinations = covering(sort.src for sort in sorts), covering(sort.dst for sort in sorts)
        by_destination: dict[Addresses, list[_Sort]] = defaultdict(list)
        by_both: dict[tuple[Addresses, Addresses], list[_Sort]] = defaultdict(list)
        for sort in sorts:
            by_destination[sort.dst].append(sort)
            by_both[sort.src, sort.dst].append(sort)
        for dst, wider in wider_destinations.items():
            owners = [sort for each in wider for sort in by_destination[each]]
            taken = {sort.src for sort in owners if sort.takes_errors}
            yield from ((lowest + _length(dst), src, dst, owners) for src in sources if src not in taken)
        if len({sort.leg or sort.chain for sort in sorts}) > 1:
            for src, dst in dict.fromkeys(sort[:2] for sort in sorts if sort.src.number or not sender):
                around = product(wider_sources[src], wider_destinations[dst])
                owners = [sort for each in around for sort in by_both.get(each, ())]
                if not any(sort.takes_errors for sort in owners):
                    yield lowest + BITS[6] + 1 + _length(src) + _length(dst), src, dst, owners

    def _carrier(self, sorts: list[_Sort]) -> int:
        """Return the key of the placement that the errors take, or 0. A shut claim lets them use only its chain."""
        legs = {sort.leg for sort in sorts if sort.leg}
        shut = {sort.chain for sort in sorts if not sort.leg}
        for sort in sorts:
            if sort.leg and shut <= {sort.chain} and all(_passes_all_of(sort.leg, leg) for leg in legs):
                return next(iter(self._keys[sort]))
        return 0


def _passes_all_of(leg: Leg, other: Leg) -> bool:
    """Return whether a leg passes another's functions in order, and ends where it does or can still get there."""
    if leg == other:
        return True
    rest = iter(leg[:-1])
    return (leg[-1] == other[-1] or bool(leg[-1][1] and not other[-1][1])) and all(stop in rest for stop in other[:-1])


def _length(addresses: Addresses) -> int:
    """Return the length of their prefix; a single address of either IP version counts as 128."""
    return int(addresses.prefix.partition("/")[2] or BITS[6]) if addresses.prefix else 0
