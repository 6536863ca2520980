"""A place is a port, a VLAN and a pair of pieces. The classifiers of one place compete for its packets by priority.

So a request's packets fall to a wider one whenever its own rules are absent. A place knows when that could happen,
and then gives a shut classifier rules that drop.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

from ryu_app.rules.compiler import Classifier, Gate, Slot
from ryu_app.rules.flows import Rule, RuleKey
from ryu_app.rules.fragments import Fragments
from ryu_app.rules.identifiers import DROP_PRIORITY

_TAKERS = (Gate.OPEN, Gate.OPENING, Gate.REOPENING)  # they forward, or soon will
_ON_DEMAND = (Gate.OPENING, Gate.CLOSED)  # they have rules only above a taker

Replacement = tuple[Classifier | None, Classifier | None]  # whose rules the switch has, and whose it should have


class Place:
    """``fragment_rules`` is for its user: the rules for fragments that the switch was last given."""

    __slots__ = ("_floors", "_takers", "fragment_rules", "fragments", "on_demand")

    def __init__(self) -> None:
        self._takers: dict[int | None, dict[int, int]] = {}  # by protocol: how many there are at each priority
        self._floors: dict[int | None, int] = {}  # by protocol: the lowest of those priorities
        self.on_demand: dict[Slot, Classifier] = {}
        self.fragments = Fragments()
        self.fragment_rules: dict[RuleKey, Rule] = {}

    def set_falls_through(self, falls_through: bool) -> None:
        """Say whether the port's unmatched traffic goes on. That is a taker below all others. Sends nothing."""
        if falls_through != self.fragments.falls_through:
            self.fragments.falls_through = falls_through
            self._count(None, DROP_PRIORITY, 1 if falls_through else -1)

    def undercut(self, protocol: int | None, priority: int) -> bool:
        """Return whether a classifier below this priority might take packets of this protocol."""
        return _undercut(self._floors, protocol, priority)

    def has_rules(self, classifier: Classifier) -> bool:
        """Return whether a classifier needs its rules on the switch."""
        return classifier.gate not in _ON_DEMAND or self.undercut(classifier.match.protocol, classifier.priority)

    def stands_alone(self, classifier: Classifier) -> bool:
        """Return whether a classifier can open without taking packets from another, or leaving any to one."""
        match, priority = classifier.match, classifier.priority
        level = all(floor == priority for floor in self._floors.values()) and bool(match.src_port or match.dst_port)
        return (level or not self.fragments) and not self.on_demand

    def replace(self, owner: Hashable, old: Classifier | None, new: Classifier | None) -> list[Replacement]:
        """Take account of a classifier that comes, changes or goes. Return what that changes on the switch."""
        self.fragments.replace(owner, old, new)
        if old and new and old.gate is new.gate is Gate.OPEN:
            return [(old, new)]
        had, floors = old if old and self.has_rules(old) else None, dict(self._floors)
        if new and new.gate in _TAKERS:
            self._count(new.match.protocol, new.priority, 1)
        if old and old.gate in _TAKERS:
            self._count(old.match.protocol, old.priority, -1)
        if old and old.gate in _ON_DEMAND:
            del self.on_demand[old[:3]]
        changes: list[Replacement] = [(had, new if new and self.has_rules(new) else None)]
        if floors != self._floors:
            for other in self.on_demand.values():
                before = _undercut(floors, other.match.protocol, other.priority)
                if before != self.has_rules(other):
                    changes.append((other, None) if before else (None, other))
        if new and new.gate in _ON_DEMAND:
            self.on_demand[new[:3]] = new
        return changes

    def _count(self, protocol: int | None, priority: int, sign: int) -> None:
        counts = self._takers.setdefault(protocol, {})
        counts[priority] = counts.get(priority, 0) + sign
        if sign > 0:
            self._floors[protocol] = min(priority, self._floors.get(protocol, priority))
        elif not counts[priority]:
            del counts[priority]
            if not counts:
                del self._takers[protocol], self._floors[protocol]
            elif priority == self._floors[protocol]:
                self._floors[protocol] = min(counts)


def _undercut(floors: dict[int | None, int], protocol: int | None, priority: int) -> bool:
    if protocol is None:
        return min(floors.values(), default=math.inf) < priority
    return min(floors.get(protocol, math.inf), floors.get(None, math.inf)) < priority
