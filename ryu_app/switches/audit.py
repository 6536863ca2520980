"""Compares a switch's tables with what they should be, and has only the difference sent.

The tables are read once, and compared in slices while changes go on. What has changed in the meantime is skipped.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from ryu_app.model.addresses import common
from ryu_app.rules import identifiers
from ryu_app.rules.base_rules import BaseProgram
from ryu_app.rules.compiler import Classifier, Gate, PlaceKey
from ryu_app.rules.flows import Meter, Rule, RuleKey
from ryu_app.switches import openflow
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.port_counters import note_unmatched
from ryu_app.switches.rollout import rollout_of
from ryu_app.switches.session import Answer, Session
from ryu_app.switches.switch import Switch
from ryu_app.switches.tasks import YIELD, Signal, Steps

_LOG = logging.getLogger("pathfold")
_SLICE = 16  # requests between two turns for everyone else; a tenth as much work is in a rule


class UnreadableError(Exception):
    """The switch would not list its tables, or listed nonsense."""


class Audit:
    """One comparison of one switch. Only rules with Pathfold's cookie, and its meter and group ids, are looked at.

    ``answered`` must wake the task. With ``keep_stale_rules``, other switches may still send packets by rules that
    an earlier run left, so a stray classifier that keeps them from a wider request stays, as a rule that drops.
    """

    def __init__(
        self, switch: Switch, session: Session, answered: Callable[[Answer], None], keep_stale_rules: bool
    ) -> None:
        self._switch = switch
        self._session = session
        self._answered = answered
        self._keep_stale_rules = keep_stale_rules
        self._touched: set[openflow.FlowKey | int] = set()
        # What the switch has, less what has been explained so far.
        self._flows: dict[openflow.FlowKey, openflow.Flow] = {}
        self._meters: dict[int, openflow.Setting] = {}
        self._groups: dict[int, openflow.Setting] = {}
        self._inherited: set[int | None] = set()  # the meters of an earlier run, which may have had other ids
        self.size = 0  # rules read
        self._growth, self._refused = switch.growth, 0  # as the switch had them when it listed those

    def run(self) -> Steps[None]:
        """Leave the corrections in the switch's outbox. Raises UnreadableError."""
        switch = self._switch
        self._touched.update(map(openflow.flow_key, switch.outbox.rules), switch.outbox.meters)
        switch.touched = self._touched
        yield from self._read()
        lacking = 0
        for count, deployment in enumerate(switch.deployments(), 1):
            lacking += self._compare(deployment)
            if count % _SLICE == 0:
                yield YIELD
        for deployment in list(switch.unindexed or ()):  # they left before their turn, and may have come back
            self._compare(deployment)
        for count, place in enumerate(list(switch.places), 1):
            self._compare_place(place)
            if count % _SLICE == 0:
                yield YIELD
        for count, errors in enumerate(list(switch.error_places), 1):
            if errors in switch.error_places:
                self._compare_shared(*switch.error_rules(errors), None)
            if count % _SLICE == 0:
                yield YIELD
        self._compare_base(switch.base_program())
        strays = self._remove_strays()
        switch.touched, self._flows, self._meters, self._touched = None, {}, {}, set()
        if strays or lacking:
            text = "switch %s: removing %d stray rules and meters, restoring the rules of %d requests"
            _LOG.info(text, switch.name, strays, lacking)

    def recount(self) -> Steps[bool]:
        """Return whether the switch has fewer rules than it should by now. It does not say when a meter takes some."""
        switch, growth = self._switch, self._switch.growth
        answer = self._session.ask(openflow.RULE_COUNT, then=self._answered)
        while not (answer.complete or switch.audit_due):
            yield Signal(), None
        self._session.abandon(answer)
        count = openflow.rule_count(b"".join(answer.parts))
        return count is not None and count < self.size + growth - self._growth - (switch.refused_rules - self._refused)

    def _read(self) -> Steps[None]:
        switch, session = self._switch, self._session
        session.configure()
        everything = openflow.flows_question(identifiers.COOKIE_PREFIX, identifiers.COOKIE_MASK)
        flows = session.ask(everything, then=self._answered)
        meters = session.ask(openflow.METER_SETTINGS, then=self._answered) if session.features.max_meter else None
        has_groups = switch.answers_neighbours or session.features.fast_failover
        groups = session.ask(openflow.GROUP_SETTINGS, then=self._answered) if has_groups else None
        switch.groups.start_audit()
        switch.await_answer()
        switch.reading = True
        for answer in filter(None, (flows, meters, groups)):
            while not answer.complete:
                yield Signal(), None
        switch.reading, self._refused = False, switch.refused_rules
        if groups and groups.error:
            switch.refuses.update(("neighbours", "failover_groups"))
        elif error := flows.error or (meters and meters.error):
            raise UnreadableError(f"will not list its rules or meters (OpenFlow error {tuple(error)})")
        try:
            for body in flows.parts:
                found = openflow.flows(body)
                while some := {flow.key: flow for flow in islice(found, 10 * _SLICE)}:
                    self._flows.update(some)
                    self._inherited.update(() if switch.known else map(openflow.meter_of, some.values()))
                    yield YIELD
            if meters:
                for body in meters.parts:
                    self._meters.update(openflow.meter_settings(body))
            if groups:
                for body in groups.parts:
                    self._groups.update(
                        each for each in openflow.group_settings(body) if each[0] in identifiers.GROUP_IDS
                    )
        except Exception as error:
            raise UnreadableError(f"sent a list that cannot be read ({error})") from None
        self.size = len(self._flows)
        note_unmatched(switch, self._flows)
        if switch.network:
            switch.groups.compare(switch.network, self._groups, self._flows.values(), switch.outbox)

    def _look_up(self, rule: Rule) -> tuple[bool, openflow.Flow | None]:
        """Explain the flow under a rule's key. Return whether the rule is there or on its way, and that flow."""
        key = openflow.flow_key(rule)
        flow = self._flows.pop(key, None)
        if pending := self._switch.outbox.rules.get(rule[:4]):
            return pending[1] == rule, flow
        return key in self._touched or openflow.is_rule(flow, rule, self._switch.metered), flow

    def _restore(self, rules: Iterable[Rule], source: PlaceKey | None) -> None:
        """Send the rules that are lacking, of those that may go in at any moment."""
        for rule in rules:
            if not self._look_up(rule)[0]:
                self._switch.put_rule(None, rule, None, source)

    def _has_meter(self, meter: Meter) -> bool:
        """Return whether a meter is there or on its way. One with another setting is changed."""
        switch, setting = self._switch, self._meters.pop(meter.id, None)
        if pending := switch.outbox.meters.get(meter.id):
            switch.outbox.meters[meter.id] = setting is not None, *pending[1:]
        if meter.id in self._touched or not switch.metered:
            return True
        if setting and setting != openflow.meter_setting(meter, self._session.features.meter_flags):
            switch.put_meter(meter.id, True, meter, None)
        return setting is not None

    def _compare(self, deployment: Deployment) -> bool:
        """Have a request restore what it lacks. Return whether it lacks anything."""
        switch, dpid, program = self._switch, self._switch.dpid, deployment.footprint()
        classifiers = [each for each in program.classifiers.values() if each.place[0] == dpid]
        switch.index(deployment, classifiers)
        meters = [meter for meter in program.meters.values() if meter.dpid == dpid]
        keys: list[tuple[Any, ...]] = [meter[:2] for meter in meters if not self._has_meter(meter)]
        keys += [key for key, rule in program.labels.items() if key[0] == dpid and not self._look_up(rule)[0]]
        if deployment.rollout:
            keys = [key for key in keys if key not in deployment.rollout.footprint.missing]
        elif highest := switch.highest_request_meter:  # its rollout will ask for others
            keys += [meter[:2] for meter in meters if meter.id > highest]
        broken: list[tuple[Classifier, list[Rule]]] = []
        for each in classifiers:
            if each.gate is Gate.OPEN:
                wrong = {rule: found[1] for rule in each.rules() if not (found := self._look_up(rule))[0]}
                if switch.known and not (keys or deployment.rollout) and all(wrong.values()):
                    for rule in wrong:  # someone changed it, and the rest of the walk is as it should be
                        switch.put_rule(rule, rule, deployment, each)
                elif not (keys or deployment.rollout) and all(map(self._is_there_for_any_vlan, wrong)):
                    for rule in wrong:  # the old one goes as a stray, once this is in
                        switch.put_rule(None, rule, deployment, each)
                elif wrong:
                    broken.append((each, [rule for rule, flow in wrong.items() if not flow]))
            elif each.gate in (Gate.BLOCKED, Gate.REOPENING):
                self._restore(each.rules(), each.place)
        if keys or broken:
            switch.damaged = True
            rollout_of(deployment).lacks(keys, broken)
        return bool(keys or broken)

    def _is_there_for_any_vlan(self, rule: Rule) -> bool:
        """Return whether the switch has a classifier as the first release wrote it, which did not match the VLAN."""
        old = rule._replace(match=tuple(field for field in rule.match if field[0] != "vlan_vid"))
        return openflow.is_rule(self._flows.get(openflow.flow_key(old)), old, self._switch.metered)

    def _compare_place(self, key: PlaceKey) -> None:
        switch = self._switch
        if place := switch.places.get(key):
            for each in place.on_demand.values():
                if place.has_rules(each):
                    self._restore(each.rules(), key)
            self._compare_shared(*switch.fragment_rules(key), key)

    def _compare_shared(self, had: dict[RuleKey, Rule], wanted: dict[RuleKey, Rule], source: PlaceKey | None) -> None:
        for key, rule in had.items():
            if wanted.get(key) != rule and openflow.flow_key(rule) in self._touched:
                self._switch.put_rule(rule, wanted.get(key), None, source)
        self._restore(wanted.values(), source)

    def _compare_base(self, base: BaseProgram) -> None:
        switch = self._switch
        for meter in base.meters:
            if not self._has_meter(meter):
                switch.put_meter(meter.id, False, meter, None)
        for group in base.groups:
            setting = self._groups.pop(group.id, None)
            if setting != openflow.group_setting(group):
                switch.outbox.groups[group.id] = setting is not None, group
        self._restore(base.rules, None)

    def _remove_strays(self) -> int:
        switch, outbox, count = self._switch, self._switch.outbox, 0
        kept = set()
        for key, flow in self._flows.items():
            if key in self._touched:
                continue
            if self._keep_stale_rules and (key in switch.kept_strays or not switch.known) and self._shields(flow):
                kept.add(key)
                outbox.hazards += [flow] if flow.instructions else []
            else:
                outbox.strays.append(flow)
                count += 1
        switch.kept_strays = kept
        for number in self._meters.keys() - self._touched:
            if number in self._inherited or any(number in ids for ids in switch.meter_ranges):
                switch.put_meter(number, True, None, None)
                count += 1
        limits = switch.network and switch.network.dataplane
        switch.meter_ranges = {range(limits.first_meter, limits.first_meter + limits.max_meters)} if limits else set()
        outbox.groups.update(dict.fromkeys(switch.groups.unused(self._groups), (True, None)))
        return count

    def _shields(self, flow: openflow.Flow) -> bool:
        """Return whether a flow is a classifier above another request's."""
        table, priority, _ = flow.key
        if table or not identifiers.classifies(priority):
            return False
        switch, fields = self._switch, openflow.match_fields(flow)
        version = 4 if "ipv4_src" in fields else 6
        src, dst = fields.get(f"ipv{version}_src"), fields.get(f"ipv{version}_dst")
        port, vid = fields.get("in_port"), fields.get("vlan_vid")
        if not (src and dst and port):
            return False
        keys: list[PlaceKey] = [(switch.dpid, port, version, src, dst, vid)]
        if keys[0] not in switch.places and ("/" in src + dst or (switch.network and switch.network.has_routes)):
            here = (key for key in switch.places if (key[1], key[2], key[5]) == (port, version, vid))
            keys = [key for key in here if common(key[3], src) and common(key[4], dst)]
        return any(switch.places[key].undercut(None, priority) for key in keys if key in switch.places)
