"""All the claims on one switch, and the rules that follow from them together.

Those are the rules for fragments and for ICMP errors, and the rules of claims that are shut ``on_demand``: such a
claim drops its packets only while a wider one could take them, so that a refused request needs no room otherwise.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from ryu_app.model.network import Network
from ryu_app.rules.claims import Claim, Place, Slot
from ryu_app.rules.flows import Rule, RuleKey
from ryu_app.rules.fragments import Fragments, tally
from ryu_app.rules.icmp_errors import ErrorPlace, Errors, error_place

Replacement = tuple[Claim | None, Claim | None]  # whose rules the switch has, and whose it should have
SharedRules = tuple[dict[RuleKey, Rule], dict[RuleKey, Rule]]  # as they were, and as they are


class _Rivals:
    """The claims of one place. With ``falls_through``, unmatched traffic goes on: that is a claim below all others."""

    __slots__ = ("_open", "count", "falls_through", "floors", "fragments", "on_demand")

    def __init__(self, place: Place, falls_through: bool) -> None:
        self.falls_through = falls_through
        self.count = 0
        self._open: dict[int | None, Counter[int]] = defaultdict(Counter)  # by protocol: how many at each priority
        self.floors: dict[int | None, int] = {}  # by protocol: the lowest of those priorities
        self.on_demand: dict[Slot, Claim] = {}
        self.fragments = Fragments(place)

    def undercut(self, protocol: int | None, priority: int) -> bool:
        floors = [floor for its, floor in self.floors.items() if protocol is None or its in (None, protocol)]
        return self.falls_through or min(floors, default=math.inf) < priority

    def has_rules(self, claim: Claim) -> bool:
        return not claim.on_demand or self.undercut(claim.protocol, claim.priority)

    def count_open(self, protocol: int | None, priority: int, sign: int) -> None:
        counts = self._open[protocol]
        tally(counts, priority, sign)
        if not counts:
            del self.floors[protocol]
        elif sign > 0:
            self.floors[protocol] = min(priority, self.floors.get(protocol, priority))
        elif self.floors[protocol] not in counts:
            self.floors[protocol] = min(counts)


class ClaimIndex:
    """With ``passes_on``, unmatched traffic goes on from the ports of hosts. Each slot has one claim at most."""

    def __init__(self, passes_on: bool = False, first_fragment_has_ports: bool = True) -> None:
        self._passes_on = passes_on
        self._first_has_ports = first_fragment_has_ports
        self._places: dict[Place, _Rivals] = {}
        self._errors: dict[ErrorPlace, Errors] = {}
        self._shared: dict[Place | ErrorPlace, dict[RuleKey, Rule]] = {}  # as ``refresh`` last gave them
        self.changed: dict[Place | ErrorPlace, None] = {}  # where they may differ by now

    def undercut(self, place: Place, protocol: int | None, priority: int) -> bool:
        """Return whether a claim below this priority might take the packets of this protocol."""
        rivals = self._places.get(place)
        return bool(rivals and rivals.undercut(protocol, priority))

    def undercut_at(self, port: int | None, priority: int) -> bool:
        """Return whether a claim below this priority might take any packets from a port."""
        return any(place.port == port and rivals.undercut(None, priority) for place, rivals in self._places.items())

    def has_rules(self, claim: Claim) -> bool:
        """Return whether one of its claims needs rules on the switch."""
        return self._places[claim.place].has_rules(claim)

    def replace(self, old: Claim | None, new: Claim | None) -> list[Replacement]:
        """Take account of a claim that comes, changes or goes. Return what that changes on the switch."""
        either = new or old
        assert either
        place = either.place
        if place not in self._places:
            self._places[place] = _Rivals(place, self._passes_on and place.vid is not None)
        rivals = self._places[place]
        had = old if old and rivals.has_rules(old) else None
        if old:
            rivals.on_demand.pop(old[:3], None)
        others = [(other, rivals.has_rules(other)) for other in self._affected(rivals, old, new)]
        for claim, sign in ((new, 1), (old, -1)):
            if claim:
                self._count(rivals, claim, sign)
        changes: list[Replacement] = [(had, new if new and rivals.has_rules(new) else None)]
        for other, had_rules in others:
            if had_rules != rivals.has_rules(other):
                changes.append((other, None) if had_rules else (None, other))
        if new and new.on_demand:
            rivals.on_demand[new[:3]] = new
        if not rivals.count:
            del self._places[place]
        return changes

    def _affected(self, rivals: _Rivals, old: Claim | None, new: Claim | None) -> list[Claim]:
        """Return the claims on demand whose need for rules a change may alter: none, unless it can move a floor."""
        either = new or old
        assert either
        opens_or_shuts = bool(old and old.key) != bool(new and new.key)
        floor = rivals.floors.get(either.protocol, math.inf)
        moves_floor = either.priority < floor or (either.priority == floor and bool(old and old.key))
        return list(rivals.on_demand.values()) if opens_or_shuts and moves_floor else []

    def _count(self, rivals: _Rivals, claim: Claim, sign: int) -> None:
        rivals.count += sign
        if claim.key:
            rivals.count_open(claim.protocol, claim.priority, sign)
        rivals.fragments.count(claim, sign)
        self.changed[claim.place] = None
        if claim.chain is not None:  # a request with no walk has no flow to send errors about
            where = error_place(claim)
            errors = self._errors.get(where) or self._errors.setdefault(where, Errors(where))
            if errors.count(claim, sign):
                self.changed[where] = None
            if not errors:
                del self._errors[where]

    def places(self) -> list[Place | ErrorPlace]:
        """Return every place that has claims or errors, or has just lost them."""
        return list(dict.fromkeys((*self._places, *self._errors, *self.changed)))

    def derived_rules(self, where: Place | ErrorPlace) -> list[Rule]:
        """Return the rules that a place has on demand, and those that ``refresh`` last gave for it."""
        rivals = self._places.get(where) if isinstance(where, Place) else None
        needed = filter(rivals.has_rules, rivals.on_demand.values()) if rivals else ()
        return [*(rule for claim in needed for rule in claim.rules()), *self._shared.get(where, {}).values()]

    def refresh(self, where: Place | ErrorPlace, network: Network | None) -> SharedRules:
        """Work out the rules for a place's fragments or ICMP errors again."""
        rules: Iterable[Rule] = ()
        if isinstance(where, Place) and (rivals := self._places.get(where)):
            rules = rivals.fragments.rules(self._first_has_ports, rivals.falls_through)
        elif isinstance(where, ErrorPlace) and network and where in self._errors:
            rules = self._errors[where].rules(network)
        had, wanted = self._shared.pop(where, {}), {rule[:4]: rule for rule in rules}
        if wanted:
            self._shared[where] = wanted
        self.changed.pop(where, None)
        return had, wanted
