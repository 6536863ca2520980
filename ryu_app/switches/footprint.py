"""What one request has been given on the switches while it changes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from typing import Any

from ryu_app.rules.compiler import Classifier, Program
from ryu_app.rules.flows import Meter, Rule, RuleKey
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.switch import Switch


class Footprint:
    """Changes ``program`` and the switches together, and remembers which batches must confirm that."""

    def __init__(self, deployment: Deployment, program: Program) -> None:
        self._deployment = deployment
        self._switches = deployment.fabric.switches
        self.program = program
        self.missing: set[tuple[Any, ...]] = set()  # the keys of label rules and meters that must be sent again
        self.marks: dict[Switch, int] = {}  # the last batch with a change of its own
        self.emitters: set[Switch] = set()  # where a classifier was shut, and may not be yet
        self.taken: Counter[Switch] = Counter()  # the rules that were added, less those that were refused

    def put(self, old: Classifier | None, new: Classifier | None, absent: Collection[Rule] = ()) -> None:
        """Replace a classifier. ``absent`` are rules of the old one that the switch is known to lack."""
        either = new or old
        if not either or old == new:
            return
        switch = self._switches[either.place[0]]
        if new:
            self.program.classifiers[new[:3]] = new
        else:
            del self.program.classifiers[either[:3]]
        before = len(switch.outbox.rules)
        switch.put_classifier(self._deployment, old, new, absent)
        if new and new.actions:
            self.taken[switch] += len(switch.outbox.rules) - before
        elif old and old.actions:
            self.emitters.add(switch)
        self.marks[switch] = switch.mark()

    def put_label(self, key: RuleKey, rule: Rule | None) -> None:
        """Add, change or delete a label rule."""
        switch, old = self._switches[key[0]], self.program.labels.pop(key, None)
        if rule:
            self.program.labels[key] = rule
            self.taken[switch] += not old
        self.missing.discard(key)
        switch.put_rule(old, rule, self._deployment)
        self.marks[switch] = switch.mark()

    def put_meter(self, key: tuple[int, int], meter: Meter | None) -> None:
        """Add, change or delete a meter."""
        switch, exists = self._switches[key[0]], bool(self.program.meters.pop(key, None)) and key not in self.missing
        if meter:
            self.program.meters[key] = meter
        self.missing.discard(key)
        switch.put_meter(key[1], exists, meter, self._deployment)
        self.marks[switch] = switch.mark()
