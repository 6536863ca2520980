"""The rules for the IP fragments at one place.

A fragment after the first has no ports, and on IPv6 no protocol either, so several requests may own it. If they all
pass the same function instances it goes with one of them. If not, it is dropped: any choice could skip a chain.

A switch reads missing ports as 0, and the protocol of a later IPv6 fragment as 44, so standard fields pick them out.

Where requests name only a part of the place's addresses, each such part, and each overlap of two, has its own rules.
The more address bits they fix, the higher their priority.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterator
from itertools import product
from typing import Any, NamedTuple

from ryu_app.model.addresses import span
from ryu_app.rules.compiler import TRANSPORTS, Classifier, Gate, PlaceKey, place_fields
from ryu_app.rules.flows import Action, Fields, Rule
from ryu_app.rules.identifiers import BLOCK_COOKIE, FRAGMENT_PRIORITY, LOWEST_PRIORITY, NARROW_FRAGMENT_PRIORITIES
from ryu_app.rules.prefixes import enclosing

IPPROTO_FRAGMENT = 44
_WITH_RULES = (Gate.OPEN, Gate.BLOCKED, Gate.REOPENING)
_Part = tuple[str | None, str | None]  # a match's src_ip and dst_ip
_MAX_OVERLAPS = 1024  # of a place's parts. With more, it drops the fragments that need a rule.


class _Kind(NamedTuple):
    protocol: int | None  # None for any
    dscp: int | None
    fallback: bool  # it takes the replies that lack their request's mark, unless another request matches them


def _kind(classifier: Classifier) -> _Kind:
    return _Kind(classifier.match.protocol, classifier.match.dscp, classifier.priority < LOWEST_PRIORITY)


class _PortClassifierSummary:
    """Sums over the classifiers of one kind that name ports. There may be too many thousands to keep each."""

    __slots__ = ("blocking", "count", "open", "sample", "squares", "total")

    def __init__(self) -> None:
        self.count = self.total = self.squares = 0  # of their chains, which are all equal iff these show no variance
        self.blocking = 0
        self.open: dict[Hashable, int] = {}  # by owner, how many forward: more than one while its match changes
        self.sample: tuple[Hashable, Classifier] | None = None  # one of those

    def tally(self, classifier: Classifier, sign: int) -> None:
        self.count += sign
        self.total += sign * classifier.chain
        self.squares += sign * classifier.chain**2
        self.blocking += sign * (classifier.gate in (Gate.BLOCKED, Gate.REOPENING))


class Fragments:
    """Follows the classifiers of one place, at a cost that does not grow with how many name ports."""

    __slots__ = ("_parts", "_portless", "_summaries", "falls_through")

    def __init__(self) -> None:
        self._summaries: dict[_Kind, _PortClassifierSummary] = {}
        self._portless: dict[tuple[_Kind, int], Classifier] = {}
        self._parts: dict[_Part, Fragments] | None = None  # for the classifiers with a src_ip or a dst_ip
        self.falls_through = False  # what no rule here takes is not dropped

    def __bool__(self) -> bool:
        return bool(self._summaries or self._portless or self._parts)

    def replace(self, owner: Hashable, old: Classifier | None, new: Classifier | None) -> None:
        """Take account of a classifier that comes, changes or goes."""
        either = new or old
        assert either
        match = either.match
        if not (match.src_ip or match.dst_ip):
            self._replace(owner, old, new, either)
            return
        parts = self._parts = self._parts or {}
        part = parts.setdefault((match.src_ip, match.dst_ip), Fragments())
        part._replace(owner, old, new, either)
        if not part:
            del parts[match.src_ip, match.dst_ip]

    def _replace(self, owner: Hashable, old: Classifier | None, new: Classifier | None, either: Classifier) -> None:
        match = either.match
        kind = _kind(either)
        if not (match.src_port or match.dst_port):
            if new:
                self._portless[kind, new.priority] = new
            else:
                self._portless.pop((kind, either.priority), None)
            return
        summary = self._summaries.get(kind) or self._summaries.setdefault(kind, _PortClassifierSummary())
        if old:
            summary.tally(old, -1)
        if new:
            summary.tally(new, 1)
        opened = bool(new and new.gate is Gate.OPEN) - bool(old and old.gate is Gate.OPEN)
        if count := summary.open.get(owner, 0) + opened:
            summary.open[owner] = count
        else:
            summary.open.pop(owner, None)
        if new and new.gate is Gate.OPEN:
            if not summary.sample or summary.sample[0] is owner:
                summary.sample = owner, new
        else:
            if summary.sample and summary.sample[0] is owner:
                summary.sample = None
            if not summary.count:
                del self._summaries[kind]

    def rules(self, place: PlaceKey, first_has_ports: bool, look_up: Callable[[Any], list[Classifier]]) -> list[Rule]:
        """Return the place's rules for fragments. ``look_up`` gives an owner's classifiers."""
        idle = not any(each.open or each.blocking for each in self._summaries.values())
        if idle and not (self._parts or self._portless or self.falls_through):
            return []
        self._find_samples(place, (None, None), look_up)
        found = self._rules_of(place, (None, None), [self], first_has_ports, ())
        if not self._parts:
            return found
        for addresses, part in self._parts.items():
            part._find_samples(place, addresses, look_up)
        every = [self, *self._parts.values()]
        if place[2] == 4 and not any(each._summaries for each in every):
            return []
        parts = {(src or place[3], dst or place[4]): each for (src, dst), each in self._parts.items()}
        regions = _regions(list(parts))
        if regions is None or any(_priority(place, each) is None for each in regions):
            return self._rules_of(place, (None, None), every, first_has_ports, None)
        ruled: dict[_Part, set[Fields]] = {}  # what each region has rules for. A narrower must have its own.
        start = len(place_fields(place))
        everywhere = {rule.match[start:] for rule in found}
        for region, around in regions.items():
            inherited = everywhere.union(*(ruled.get(each, ()) for each in around))
            members = [self, *(parts[each] for each in around if each in parts)]
            rules = self._rules_of(place, region, members, first_has_ports, inherited)
            ruled[region] = {rule.match[start:] for rule in rules}
            found += rules
        return found

    def _find_samples(self, place: PlaceKey, part: _Part, look_up: Callable[[Any], list[Classifier]]) -> None:
        for kind, summary in self._summaries.items():
            if summary.open and not summary.sample:
                owner = next(reversed(summary.open))
                here = (c for c in look_up(owner) if c.place == place and _kind(c) == kind)
                mine = (c for c in here if c.gate is Gate.OPEN and (c.match.src_ip, c.match.dst_ip) == part)
                summary.sample = next(((owner, c) for c in mine), None)

    def _rules_of(
        self,
        place: PlaceKey,
        region: _Part,
        members: list[Fragments],
        first_has_ports: bool,
        inherited: Container[Fields] | None,
    ) -> list[Rule]:
        """Return the rules of a region that ``members`` cover. With no ``inherited``, they drop every sort."""
        summaries = [each for member in members for each in member._summaries.items()]
        portless = [each for member in members for each in member._portless.values()]
        found: dict[Fields, Rule] = {}
        marks = {kind.dscp for kind, _ in summaries} | {each.match.dscp for each in portless}
        for dscp in (None, *(mark for mark in marks if mark is not None)):
            mark: Fields = () if dscp is None else (("ip_dscp", dscp),)
            for fields, owners in self._classes(
                place[2] == 6,
                [each for each in summaries if each[0].dscp in (None, dscp)],
                [each for each in portless if each.match.dscp in (None, dscp)],
                first_has_ports,
            ):
                if (
                    inherited is None
                    or owners.need_a_rule()
                    or (self.falls_through and (owners.summaries or owners.others))
                    or fields in found
                    or fields + mark in inherited
                ):
                    priority = ((any(region) and _priority(place, region)) or FRAGMENT_PRIORITY) + bool(mark)
                    way = (BLOCK_COOKIE, (), None) if inherited is None else owners.way()
                    found[fields + mark] = Rule(
                        place[0], 0, priority, place_fields(place, *region) + fields + mark, *way
                    )
        return list(found.values())

    def _classes(
        self,
        ipv6: bool,
        summaries: list[tuple[_Kind, _PortClassifierSummary]],
        portless: list[Classifier],
        first_has_ports: bool,
    ) -> Iterator[tuple[Fields, _Owners]]:
        """Yield each sort of fragment that the switch can tell apart, and which of these classifiers may own it."""
        for protocol in {kind.protocol for kind, _ in summaries}:
            cover = _strongest([each for each in portless if each.match.protocol in (None, protocol)])
            if cover or not ipv6 or (self.falls_through and not first_has_ports):
                # On IPv6 this is only for first fragments whose ports the switch hides.
                transport = TRANSPORTS[protocol or 0]
                fields = ("ip_proto", protocol), (f"{transport}_src", 0), (f"{transport}_dst", 0)
                rivals = [each for kind, each in summaries if kind.protocol == protocol and not _outranks(cover, kind)]
                yield fields, _Owners(rivals, [], cover, strangers=not (cover or first_has_ports))
        if ipv6:
            cover = _strongest([each for each in portless if each.match.protocol is None])
            named = [
                each for each in portless if each.match.protocol and not (cover and cover.priority > each.priority)
            ]
            rivals = [each for kind, each in summaries if not _outranks(cover, kind)]
            yield (("ip_proto", IPPROTO_FRAGMENT),), _Owners(rivals, named, cover, strangers=False)


def _regions(parts: list[tuple[str, str]]) -> dict[tuple[str, str], list[tuple[str, str]]] | None:
    """Return some parts and their overlaps, widest first, each with those that cover it; None if there are too many."""
    sources, destinations = enclosing(src for src, _ in parts), enclosing(dst for _, dst in parts)
    inside = defaultdict(list)  # by source and destination: the destinations within that, of parts with that source
    for src, dst in parts:
        for wider in destinations[dst][:-1]:
            inside[src, wider].append(dst)
    found = set(parts)
    for src, dst in parts:
        found.update((src, narrower) for wider in sources[src][:-1] for narrower in inside.get((wider, dst), ()))
        if len(found) > len(parts) + _MAX_OVERLAPS:
            return None
    return {
        (src, dst): [each for each in product(sources[src], destinations[dst]) if each in found]
        for src, dst in sorted(found, key=lambda each: (len(sources[each[0]]) + len(destinations[each[1]]), each))
    }


def _priority(place: PlaceKey, region: _Part) -> int | None:
    """Return the priority of a narrower region's rules; None if it fixes more bits than there are priorities."""
    bits = sum(
        span(piece).size.bit_length() - span(part).size.bit_length()
        for piece, part in zip(place[3:5], region, strict=True)
        if part
    )
    priority = NARROW_FRAGMENT_PRIORITIES.start + 2 * (bits - 1)
    return priority if priority in NARROW_FRAGMENT_PRIORITIES else None


class _Owners(NamedTuple):
    """Who may own a sort of fragment: those that ask for what it does not show, and else the one that covers it."""

    summaries: list[_PortClassifierSummary]
    others: list[Classifier]
    cover: Classifier | None
    strangers: bool  # whole datagrams that no request matches are of this sort too

    def need_a_rule(self) -> bool:
        """Return whether the fragments would otherwise be lost, or go the wrong way."""
        if any(each.open or each.blocking for each in self.summaries):
            return True
        return any(each.gate in _WITH_RULES for each in self.others) or bool(self.cover and not self._alike())

    def way(self) -> tuple[int, tuple[Action, ...], int | None]:
        """Return the cookie, actions and meter of their rule."""
        samples = [each.sample[1] for each in self.summaries if each.sample]
        carriers = [each for each in (self.cover, *self.others, *samples) if each and each.gate is Gate.OPEN]
        if carriers and self._alike() and not self.strangers:
            return carriers[0].cookie, carriers[0].actions, carriers[0].meter
        return BLOCK_COOKIE, (), None

    def _alike(self) -> bool:
        chains = [each.chain for each in (self.cover, *self.others) if each]
        count = len(chains) + sum(each.count for each in self.summaries)
        total = sum(chains) + sum(each.total for each in self.summaries)
        return count * (sum(chain**2 for chain in chains) + sum(each.squares for each in self.summaries)) == total**2


def _outranks(cover: Classifier | None, kind: _Kind) -> bool:
    """Return whether a classifier without ports takes every packet that those of a kind would get."""
    return bool(kind.fallback and cover and cover.gate in _WITH_RULES and not _kind(cover).fallback)


def _strongest(classifiers: list[Classifier]) -> Classifier | None:
    return max(classifiers, key=lambda classifier: classifier.priority, default=None)
