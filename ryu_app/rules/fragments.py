"""The rules for the IP fragments at one place.

A fragment after the first has no ports, and on IPv6 no protocol either, so several requests may own it. If they all
pass the same function instances it goes with one of them. If not, it is dropped: any choice could skip a chain.

A switch reads missing ports as 0, and the protocol of a later IPv6 fragment as 44, so standard fields pick them out.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from ryu_app.rules.compiler import TRANSPORTS, Classifier, Gate, PlaceKey, place_fields
from ryu_app.rules.flows import Action, Fields, Rule
from ryu_app.rules.identifiers import BLOCK_COOKIE, FRAGMENT_PRIORITY

IPPROTO_FRAGMENT = 44
_WITH_RULES = (Gate.OPEN, Gate.BLOCKED, Gate.REOPENING)
_Kind = tuple[int | None, int | None]  # a protocol and a DSCP value; None for any


class _Namers:
    """The classifiers of one kind that name ports. There may be many thousands, so only sums are kept of them."""

    __slots__ = ("blocking", "count", "open", "sample", "squares", "total")

    def __init__(self) -> None:
        self.count = self.total = self.squares = 0  # of their chains, which are all equal iff these show no variance
        self.blocking = 0
        self.open: dict[Hashable, None] = {}  # the owners of those that forward
        self.sample: tuple[Hashable, Classifier] | None = None  # one of those

    def tally(self, classifier: Classifier, sign: int) -> None:
        self.count += sign
        self.total += sign * classifier.chain
        self.squares += sign * classifier.chain**2
        self.blocking += sign * (classifier.gate in (Gate.BLOCKED, Gate.REOPENING))


class Fragments:
    """Follows the classifiers of one place, at a cost that does not grow with how many name ports."""

    __slots__ = ("_namers", "_portless", "falls_through")

    def __init__(self) -> None:
        self._namers: dict[_Kind, _Namers] = {}
        self._portless: dict[tuple[_Kind, int], Classifier] = {}
        self.falls_through = False  # what no rule here takes is not dropped

    def __bool__(self) -> bool:
        return bool(self._namers or self._portless)

    def replace(self, owner: Hashable, old: Classifier | None, new: Classifier | None) -> None:
        """Take account of a classifier that comes, changes or goes."""
        either = new or old
        assert either
        match = either.match
        kind = match.protocol, match.dscp
        if not (match.src_port or match.dst_port):
            if new:
                self._portless[kind, new.priority] = new
            else:
                self._portless.pop((kind, either.priority), None)
            return
        namers = self._namers.get(kind) or self._namers.setdefault(kind, _Namers())
        if old:
            namers.tally(old, -1)
        if new:
            namers.tally(new, 1)
        if new and new.gate is Gate.OPEN:
            namers.open[owner] = None
            if not namers.sample or namers.sample[0] is owner:
                namers.sample = owner, new
        else:
            namers.open.pop(owner, None)
            if namers.sample and namers.sample[0] is owner:
                namers.sample = None
            if not namers.count:
                del self._namers[kind]

    def rules(self, place: PlaceKey, first_has_ports: bool, look_up: Callable[[Any], list[Classifier]]) -> list[Rule]:
        """Return the place's rules for fragments. ``look_up`` gives an owner's classifiers."""
        if not (self._portless or any(each.open or each.blocking for each in self._namers.values())):
            return []
        for kind, namers in self._namers.items():
            if namers.open and not namers.sample:
                owner = next(reversed(namers.open))
                here = (c for c in look_up(owner) if c.place == place and (c.match.protocol, c.match.dscp) == kind)
                namers.sample = next(((owner, c) for c in here if c.gate is Gate.OPEN), None)
        found: dict[tuple[Fields, int | None], Rule] = {}
        marks = {dscp for _, dscp in self._namers} | {dscp for (_, dscp), _ in self._portless}
        for dscp in (None, *(mark for mark in marks if mark is not None)):
            for fields, owners in self._classes(place[2] == 6, dscp, first_has_ports):
                if (
                    owners.need_a_rule()
                    or (self.falls_through and (owners.namers or owners.others))
                    or (fields, None) in found
                ):
                    match = place_fields(place) + fields + (() if dscp is None else (("ip_dscp", dscp),))
                    found[fields, dscp] = Rule(
                        place[0], 0, FRAGMENT_PRIORITY + (dscp is not None), match, *owners.way()
                    )
        return list(found.values())

    def _classes(self, ipv6: bool, dscp: int | None, first_has_ports: bool) -> Iterator[tuple[Fields, _Owners]]:
        """Yield each sort of fragment with this DSCP value that the switch can tell apart, and who may own it."""
        namers = {kind: each for kind, each in self._namers.items() if kind[1] in (None, dscp)}
        portless = [each for ((_, mark), _), each in self._portless.items() if mark in (None, dscp)]
        for protocol in {protocol for protocol, _ in namers}:
            cover = _strongest([each for each in portless if each.match.protocol in (None, protocol)])
            if cover or not ipv6 or (self.falls_through and not first_has_ports):
                # On IPv6 this is only for first fragments whose ports the switch hides.
                transport = TRANSPORTS[protocol or 0]
                fields = ("ip_proto", protocol), (f"{transport}_src", 0), (f"{transport}_dst", 0)
                rivals = [each for kind, each in namers.items() if kind[0] == protocol]
                yield fields, _Owners(rivals, [], cover, strangers=not (cover or first_has_ports))
        if ipv6:
            cover = _strongest([each for each in portless if each.match.protocol is None])
            named = [
                each for each in portless if each.match.protocol and not (cover and cover.priority > each.priority)
            ]
            yield (("ip_proto", IPPROTO_FRAGMENT),), _Owners(list(namers.values()), named, cover, strangers=False)


class _Owners(NamedTuple):
    """Who may own a sort of fragment: those that ask for what it does not show, and else the one that covers it."""

    namers: list[_Namers]
    others: list[Classifier]
    cover: Classifier | None
    strangers: bool  # whole datagrams that no request matches are of this sort too

    def need_a_rule(self) -> bool:
        """Return whether the fragments would otherwise be lost, or go the wrong way."""
        if any(each.open or each.blocking for each in self.namers):
            return True
        return any(each.gate in _WITH_RULES for each in self.others) or bool(self.cover and not self._alike())

    def way(self) -> tuple[int, tuple[Action, ...], int | None]:
        """Return the cookie, actions and meter of their rule."""
        samples = [each.sample[1] for each in self.namers if each.sample]
        carriers = [each for each in (self.cover, *self.others, *samples) if each and each.gate is Gate.OPEN]
        if carriers and self._alike() and not self.strangers:
            return carriers[0].cookie, carriers[0].actions, carriers[0].meter
        return BLOCK_COOKIE, (), None

    def _alike(self) -> bool:
        chains = [each.chain for each in (self.cover, *self.others) if each]
        count = len(chains) + sum(each.count for each in self.namers)
        total = sum(chains) + sum(each.total for each in self.namers)
        return count * (sum(chain**2 for chain in chains) + sum(each.squares for each in self.namers)) == total**2


def _strongest(classifiers: list[Classifier]) -> Classifier | None:
    return max(classifiers, key=lambda classifier: classifier.priority, default=None)
