"""What one request has been given on the switches while it changes."""

from __future__ import annotations

from collections import Counter
from typing import Any

from ryu_app.rules.claim_set import ClaimSet
from ryu_app.rules.claims import Claim
from ryu_app.rules.compiler import Program
from ryu_app.rules.flows import Meter, Rule, RuleKey
from ryu_app.rules.pipeline import PLACEMENT_TABLE
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.switch import Switch


class Footprint:
    """Changes ``program`` and the switches together, and remembers which batches must confirm that.

    Without ``send`` only the record changes, since something else sees to the switch.
    """

    def __init__(self, deployment: Deployment, program: Program) -> None:
        self._deployment = deployment
        self._switches = deployment.fabric.switches
        self.program = program
        self.missing: set[tuple[Any, ...]] = set()  # the keys of rules and meters that must be sent again
        self.marks: dict[Switch, int] = {}  # the last batch with a change of its own
        self.emitters: set[Switch] = set()  # where it has stopped letting packets in, and that may be unconfirmed
        self.taken: Counter[Switch] = Counter()  # the rules that were added, less those that were refused
        self._claim_set: ClaimSet | None = None  # made when it is first needed, which is only in an update

    def overlapping(self, claim: Claim) -> list[Claim]:
        """Return its claims that share a packet with ``claim``."""
        self._claim_set = self._claim_set or ClaimSet(self.program.claims.values())
        return self._claim_set.overlapping(claim)

    def put_claim(self, old: Claim | None, new: Claim | None, send: bool = True) -> None:
        """Add, change or delete a claim."""
        either = new or old
        if not either or old == new:
            return
        switch = self._switches[either.place.dpid]
        if new:
            self.program.claims[new[:3]] = new
        else:
            del self.program.claims[either[:3]]
        if self._claim_set:
            self._claim_set.replace(old, new)
        before = len(switch.outbox.rules)
        switch.put_claim(self._deployment, old, new, send)
        if new and new.key:
            self.taken[switch] += len(switch.outbox.rules) - before
        elif old and old.key:
            self.emitters.add(switch)
        self.marks[switch] = switch.mark()

    def put_rule(self, key: RuleKey, rule: Rule | None, send: bool = True) -> None:
        """Add, change or delete a placement or a label rule."""
        switch, old = self._switches[key[0]], self.program.rules.pop(key, None)
        if rule:
            self.program.rules[key] = rule
            self.taken[switch] += not old
        elif key[1] == PLACEMENT_TABLE:
            self.emitters.add(switch)
        self.missing.discard(key)
        meter = self.program.meters.get((rule.dpid, rule.meter)) if rule and rule.meter else None
        switch.put_rule(self._deployment, old, rule, meter, send)
        self.marks[switch] = switch.mark()

    def put_meter(self, key: tuple[int, int], meter: Meter | None) -> None:
        """Add, change or delete a meter."""
        switch, exists = self._switches[key[0]], bool(self.program.meters.pop(key, None)) and key not in self.missing
        if meter:
            self.program.meters[key] = meter
        self.missing.discard(key)
        switch.put_meter(key[1], exists, meter, self._deployment)
        self.marks[switch] = switch.mark()
