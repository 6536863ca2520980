"""The rules that take ICMP errors to the sender of a flow, along the way that the flow's other direction takes.

A switch cannot read the packet that an error quotes, so it knows only where the error is going. All the classifiers at
a port that have this destination share its rules. These lie below every classifier: an error that a request matches
is that request's like any other packet.

Where the classifiers lead through different functions, an error goes with one that passes the functions of all the
others. If there is none it is dropped, since any choice could skip a chain.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from ryu_app.model.addresses import BITS, span
from ryu_app.model.match import ICMP, ICMPV6
from ryu_app.model.network import Network
from ryu_app.rules.compiler import Classifier, Gate, Leg
from ryu_app.rules.flows import ETH_TYPE_IP, ETH_TYPE_IPV6, Fields, Rule, RuleKey
from ryu_app.rules.identifiers import BASE_COOKIE, BLOCK_COOKIE, ERROR_PRIORITIES, ERROR_TABLE
from ryu_app.rules.prefixes import pieces

_ETH_TYPES = {4: ETH_TYPE_IP, 6: ETH_TYPE_IPV6}
# Destination unreachable (with "fragmentation needed"), packet too big, time exceeded and parameter problem.
_ERRORS: dict[int, list[Fields]] = {
    4: [(("ip_proto", ICMP), ("icmpv4_type", kind)) for kind in (3, 11, 12)],
    6: [(("ip_proto", ICMPV6), ("icmpv6_type", kind)) for kind in (1, 2, 3, 4)],
}

# A dpid, an in port, an IP version, the destination's piece, the vlan_vid, and the host that sends (None: a function).
ErrorKey = tuple[int, int, int, str, int | None, Any]


def error_key(classifier: Classifier) -> ErrorKey:
    """Return which ErrorPlace a classifier belongs to."""
    (dpid, port, version, _, dst, vid), past = classifier.place, classifier.past
    return dpid, port, version, dst, vid, (past[2] if past[0] else past[1]) if classifier.ingress else None


def error_table_rules(dpid: int, port: int) -> Iterator[Rule]:
    """Yield the base rules that send a port's errors to the error table, where one rule then does for all types."""
    for version, kinds in _ERRORS.items():
        for kind in kinds:
            match = ("in_port", port), ("eth_type", _ETH_TYPES[version]), *kind
            yield Rule(dpid, 0, ERROR_PRIORITIES.start, match, BASE_COOKIE, goto=ERROR_TABLE)


def carries_errors(rule: Rule) -> bool:
    """Return whether a rule is one of this module's."""
    return rule.table in (0, ERROR_TABLE) and rule.priority in ERROR_PRIORITIES


class _Sort(NamedTuple):
    """What the classifiers have in common that are alike to an error."""

    src: str
    dst: str
    leg: Leg | None  # None for those that are shut
    chain: int | None  # of those that are shut; None if they match errors, and may have no rule that drops them
    takes_errors: bool  # they are open, and match errors themselves


def _sort(classifier: Classifier | None) -> _Sort | None:
    """Return a classifier's sort; None if it has no bearing on errors."""
    if not classifier:
        return None
    place, match, gate = classifier.place, classifier.match, classifier.gate
    src, dst, matches_errors = match.src_ip or place[3], match.dst_ip or place[4], match.protocol in (None, ICMP)
    if gate is Gate.OPEN:
        return _Sort(src, dst, classifier.leg, None, matches_errors and match.dscp is None)
    if matches_errors and gate in (Gate.OPENING, Gate.CLOSED):
        return _Sort(src, dst, None, None, False)
    return None if gate is Gate.OPENING else _Sort(src, dst, None, classifier.chain, False)


class ErrorPlace:
    """Follows the classifiers that share an ErrorKey. ``sent`` is for its user: the rules that the switch was given."""

    __slots__ = ("_owners", "_samples", "sent")

    def __init__(self) -> None:
        self._owners: dict[_Sort, dict[Hashable, int]] = {}  # how many classifiers each has
        self._samples: dict[_Sort, tuple[Hashable, Classifier]] = {}  # one of each open sort, whose actions are used
        self.sent: dict[RuleKey, Rule] = {}

    def __bool__(self) -> bool:
        return bool(self._owners)

    def replace(self, owner: Hashable, old: Classifier | None, new: Classifier | None) -> bool:
        """Take account of a classifier that comes, changes or goes. Return whether the rules may have changed."""
        before, after = _sort(old), _sort(new)
        lends = before is not None and before in self._samples and self._samples[before][0] is owner
        changed = lends
        if before and before != after:
            owners = self._owners[before]
            if count := owners.pop(owner) - 1:
                owners[owner] = count
            elif not owners:
                del self._owners[before]
                changed = True
            if lends:
                del self._samples[before]
        if new and after:
            first = after not in self._owners
            if after.leg and (first or (lends and before == after)):
                self._samples[after] = owner, new
            if before != after:
                owners = self._owners.setdefault(after, {})
                owners[owner] = owners.get(owner, 0) + 1
            changed |= first
        return changed

    def rules(
        self, key: ErrorKey, network: Network, own_table: bool, look_up: Callable[[Any], list[Classifier]]
    ) -> Iterator[Rule]:
        """Yield its rules: for the error table or, without ``own_table``, for table 0. ``look_up`` as in Fragments."""
        dpid, port, version, _, vid, host = key
        for sort, owners in self._owners.items():
            if sort.leg and sort not in self._samples:
                owner = next(reversed(owners))
                self._samples[sort] = owner, next(c for c in look_up(owner) if error_key(c) == key and _sort(c) == sort)
        arrival: Fields = (("in_port", port), *((("vlan_vid", vid),) if vid is not None else ()))
        must_drop = host is not None and network.dataplane.unmatched != "drop"
        for priority, src, dst, sorts in self._classes(network, host, version):
            carrier = self._carrier(sorts)
            if carrier or must_drop or len({sort[:2] for sort in self._owners}) > 1:  # or a wider rule may take them
                match = (*arrival, ("eth_type", _ETH_TYPES[version]), (f"ipv{version}_dst", dst))
                match += ((f"ipv{version}_src", src),) if src else ()
                way = (carrier.cookie, carrier.actions, carrier.meter) if carrier else (BLOCK_COOKIE, (), None)
                for kind in [()] if own_table else _ERRORS[version]:
                    yield Rule(dpid, ERROR_TABLE if own_table else 0, priority, match + kind, *way)

    def _classes(self, network: Network, host: Any, version: int) -> Iterator[tuple[int, str | None, str, list[_Sort]]]:
        """Yield the priority, source and destination of each rule, and the sorts that may own its errors.

        An error may come from any address that its host has, and from a function with any at all. But if it has the
        source of some classifiers, and the others lead elsewhere, it is theirs.
        """
        sorts, lowest = list(self._owners), ERROR_PRIORITIES.start + 1
        routes = host in network.nodes and network.nodes[host].routes
        sources: list[str | None] = [None] if host is None else list(dict.fromkeys(sort.src for sort in sorts))
        if routes:
            sources = [piece for piece, _ in pieces(network, host, version, None)]
        for dst in dict.fromkeys(sort.dst for sort in sorts):
            owners = [sort for sort in sorts if _covers(sort.dst, dst)]
            taken = {sort.src for sort in owners if sort.takes_errors}
            yield from ((lowest + _length(dst), src, dst, owners) for src in sources if src not in taken)
        if (routes or host is None) and len({sort[2:4] for sort in sorts}) > 1:
            for src, dst in dict.fromkeys(sort[:2] for sort in sorts):
                owners = [sort for sort in sorts if _covers(sort.src, src) and _covers(sort.dst, dst)]
                if not any(sort.takes_errors for sort in owners):
                    yield lowest + BITS[6] + 1 + _length(src) + _length(dst), src, dst, owners

    def _carrier(self, sorts: list[_Sort]) -> Classifier | None:
        """Return the classifier whose way the errors take, if any. One that is shut lets them use only its chain."""
        legs = {sort.leg for sort in sorts if sort.leg}
        shut = {sort.chain for sort in sorts if not sort.leg}
        for sort in sorts:
            if sort.leg and all(_passes_all_of(sort.leg, leg) for leg in legs):
                classifier = self._samples[sort][1]
                if shut <= {classifier.chain}:
                    return classifier
        return None


def _passes_all_of(leg: Leg, other: Leg) -> bool:
    """Return whether a leg passes another's functions in order, and ends where it does or can still get there."""
    if leg == other:
        return True
    rest = iter(leg[:-1])
    return (leg[-1] == other[-1] or bool(leg[-1][1] and not other[-1][1])) and all(stop in rest for stop in other[:-1])


def _covers(wide: str, narrow: str) -> bool:
    return wide == narrow or span(wide).covers(span(narrow))


def _length(prefix: str) -> int:
    """Return a prefix's length; a single address of either IP version counts as 128."""
    return int(prefix.partition("/")[2] or BITS[6])
