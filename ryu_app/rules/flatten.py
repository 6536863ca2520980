"""Folds the pipeline into table 0, for a switch that cannot run it.

A claim becomes one rule for each pair of the prefixes that make up its two classes. Each does what the claim's
placement does, and drops while there is none. No two classes overlap, so the priorities stay as they are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import product, zip_longest

from ryu_app.model.network import Network
from ryu_app.rules.address_classes import Addresses, pieces
from ryu_app.rules.flows import ETH_TYPE_IP, Fields, Rule, RuleKey
from ryu_app.rules.pipeline import (
    CLAIM_TABLE,
    CLASS_MASK,
    CLASS_SHIFTS,
    ENTRY_TABLE,
    ERROR_KINDS,
    ERROR_TABLE,
    PLACEMENT_TABLE,
    address_fields,
)

MOST_FLAT_RULES = 125_000  # for one rule of a claim
_ARRIVAL = ("in_port", "vlan_vid")

Change = tuple[Rule | None, Rule | None]  # the rule that a switch has under one key, and the one that it should have


def _prefixes(network: Network, claim: Rule) -> tuple[int, list[str | None], list[str | None]]:
    """Return the IP version of a claim's rule, and the prefixes of its sources and of its destinations."""
    fields = dict(claim.match)
    version, (classes, _) = 4 if fields["eth_type"] == ETH_TYPE_IP else 6, fields.get("metadata", (0, 0))
    sources, destinations = (
        pieces(network, Addresses(classes >> shift & CLASS_MASK, fields.get(f"ipv{version}_{side}")), version)
        for side, shift in CLASS_SHIFTS.items()
    )
    return version, sources, destinations


def is_too_large(network: Network, claim: Rule) -> bool:
    """Return whether a claim's rule would become more than MOST_FLAT_RULES."""
    _, sources, destinations = _prefixes(network, claim)
    return len(sources) * len(destinations) > MOST_FLAT_RULES


def flatten(network: Network, claim: Rule, placement: Rule | None) -> list[Rule]:
    """Return the rules in table 0 that do what a claim's rule and its placement do; none if they are too many."""
    if is_too_large(network, claim):
        return []
    version, sources, destinations = _prefixes(network, claim)
    arrival = tuple(field for field in claim.match if field[0] in _ARRIVAL)
    replaced = (*_ARRIVAL, "eth_type", "metadata", f"ipv{version}_src", f"ipv{version}_dst")
    rest = tuple(field for field in claim.match if field[0] not in replaced)
    kinds = ERROR_KINDS[version] if claim.table == ERROR_TABLE else [()]
    way = placement or Rule(claim.dpid, ENTRY_TABLE, 0, (), claim.cookie)
    matches = (
        arrival + address_fields(version, Addresses(0, src), Addresses(0, dst)) + rest + kind
        for src, dst, kind in product(sources, destinations, kinds)
    )
    return [way._replace(table=ENTRY_TABLE, priority=claim.priority, match=match) for match in matches]


def _placement_match(claim: Rule) -> Fields:
    key = claim.metadata[0] if claim.metadata else 0
    return *(field for field in claim.match if field[0] in _ARRIVAL), ("metadata", key)


class Flattener:
    """Follows the claims and placements of one switch, and says what each change to them is in table 0."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._placements: dict[Fields, Rule] = {}  # by match
        self._claims: dict[Fields, dict[RuleKey, Rule]] = defaultdict(dict)  # by the match of their placement
        self.too_large: set[RuleKey] = set()  # the claims that have no rules

    def rules(self, rule: Rule) -> list[Rule]:
        """Return what the switch has for a rule. A placement has none of its own."""
        if rule.table in (CLAIM_TABLE, ERROR_TABLE):
            return flatten(self._network, rule, self._placements.get(_placement_match(rule)))
        return [] if rule.table == PLACEMENT_TABLE else [rule]

    def replace(self, had: Rule | None, wanted: Rule | None) -> list[Change]:
        """Take account of a rule that comes, changes or goes. Return what that changes on the switch."""
        either = wanted or had
        assert either
        if either.table == PLACEMENT_TABLE:
            return list(self._replace_placement(either.match, wanted))
        if either.table not in (CLAIM_TABLE, ERROR_TABLE):
            return [(had, wanted)]
        if had:
            self.too_large.discard(had[:4])
            users = self._claims[_placement_match(had)]
            users.pop(had[:4], None)
            if not users:
                del self._claims[_placement_match(had)]
        if wanted:
            self._claims[_placement_match(wanted)][wanted[:4]] = wanted
            if is_too_large(self._network, wanted):
                self.too_large.add(wanted[:4])
        before, after = (self.rules(rule) if rule else [] for rule in (had, wanted))
        return list(zip_longest(before, after))

    def _replace_placement(self, match: Fields, wanted: Rule | None) -> Iterator[Change]:
        had = self._placements.pop(match, None)
        if wanted:
            self._placements[match] = wanted
        for claim in self._claims.get(match, {}).values():
            yield from zip(flatten(self._network, claim, had), flatten(self._network, claim, wanted), strict=True)
