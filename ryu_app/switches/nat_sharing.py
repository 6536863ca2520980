"""The claims, placements and meters on one switch that requests share beyond a NAT with one address.

Each such request *offers* its own. Those for one rule all do the same, and the switch has the first. The request that
supplies a placement *carries* the others' packets, so its meter is set to the sum of all their rates.
"""

from __future__ import annotations

from typing import Any

from ryu_app.rules.claims import Claim, Slot
from ryu_app.rules.flows import Meter, Rule, RuleKey
from ryu_app.rules.offers import Offers
from ryu_app.rules.policing import rate_and_burst


class NatSharing:
    """What is offered on one switch."""

    def __init__(self) -> None:
        self.claims: Offers[Slot, Claim] = Offers()
        self.claim_rules: Offers[RuleKey, Rule] = Offers()  # by slot: two matches may have a rule in common
        self.placements: Offers[RuleKey, Rule] = Offers()
        self._own: dict[int, Meter] = {}  # the meters of the offered placements, each at its request's rate
        self._summed: dict[int, Meter] = {}  # those that carry others, as ``changed_meters`` last gave them
        self._changed = False

    def offer_placement(self, owner: Any, key: RuleKey, rule: Rule | None, meter: Meter | None, protects: bool) -> None:
        """Make, change or withdraw an offer. One that ``protects`` has a backup, which the others then use too."""
        self.placements.put(key, owner, rule, in_front=protects)
        self._changed = True
        if meter:
            self._own[meter.id] = meter

    def offer_claim_rule(self, slot: Slot, key: RuleKey, rule: Rule | None) -> tuple[Rule | None, Rule | None]:
        """Make, change or withdraw the offer of a claim's rule. Return the rule that counted, and that which does."""
        had = self.claim_rules.first(key)[1]
        self.claim_rules.put(key, slot, rule, in_front=True)
        return had, self.claim_rules.first(key)[1]

    def carries_others(self, owner: Any, key: RuleKey) -> bool:
        """Return whether other requests' packets go by an owner's placement."""
        return self.placements.first(key)[0] is owner and len(self.placements.by_key[key]) > 1

    def put_meter(self, number: int, meter: Meter | None) -> None:
        """Take account of a meter that changes or goes."""
        if self._own.pop(number, None):
            self._changed = True
            if meter:
                self._own[number] = meter
            else:
                self._summed.pop(number, None)

    def setting(self, meter: Meter) -> Meter:
        """Return a request's meter as the switch should have it."""
        return self._summed.get(meter.id, meter)

    def changed_meters(self) -> list[Meter]:
        """Work out the sums again, and return the meters whose setting that changes."""
        if not self._changed:
            return []
        before, self._summed, self._changed = self._summed, {}, False
        for offers in self.placements.by_key.values():
            carrier, *others = [self._own.get(rule.meter or 0) for rule in offers.values()]
            if carrier and others:
                total = carrier.rate + sum(meter.rate for meter in others if meter)
                summed = Meter(carrier.dpid, carrier.id, *rate_and_burst(total))
                self._summed[carrier.id] = max(summed, self.setting(carrier))
        changed = (number for number in before | self._summed if before.get(number) != self._summed.get(number))
        return [self.setting(self._own[number]) for number in changed]
