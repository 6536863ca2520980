"""Compares a switch's tables with what they should be, and has only the difference sent.

The tables are read once, and compared in slices while changes go on. What has changed in the meantime is skipped.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from itertools import chain
from typing import Any

from ryu_app.rules import identifiers, pipeline
from ryu_app.rules.base_rules import BaseProgram
from ryu_app.rules.claims import Claim, Place
from ryu_app.rules.flows import Meter, Rule
from ryu_app.rules.icmp_errors import ErrorPlace
from ryu_app.rules.priority_tags import without_priority
from ryu_app.rules.tap_rules import earlier_form
from ryu_app.switches import foreign_rules, openflow
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.port_counters import note_unmatched
from ryu_app.switches.rollout import rollout_of
from ryu_app.switches.session import Answer, Session
from ryu_app.switches.switch import Switch
from ryu_app.switches.tables import Change, Tables
from ryu_app.switches.tasks import YIELD, Signal, Steps

_LOG = logging.getLogger("pathfold")
_SLICE = 16  # requests between two turns for everyone else; a tenth as much work is in a rule
_RULES_PER_RECOUNT = 100  # so a switch with n rules is audited for others' changes after n / 100 counts at the soonest


class UnreadableError(Exception):
    """The switch would not list its tables, or listed nonsense."""


class Audit:
    """One comparison of one switch. Only rules with Pathfold's cookie, and its meter and group ids, are changed.

    ``answered`` must wake the task. With ``keep_stale_rules``, other switches may still send packets by rules that
    an earlier run left, so a stray claim that keeps them from a wider request stays, as a rule that drops.
    """

    def __init__(
        self, switch: Switch, session: Session, answered: Callable[[Answer], None], keep_stale_rules: bool, now: float
    ) -> None:
        self._switch = switch
        self._session = session
        self._answered = answered
        self._keep_stale_rules = keep_stale_rules
        self._started = now
        self._touched: set[openflow.FlowKey | int] = set()
        self.learnt = 0  # the rules that were read which the switch has learnt by itself
        # What the switch has, less what has been explained so far.
        self._flows: dict[openflow.FlowKey, openflow.Flow] = {}
        self._meters: dict[int, openflow.Setting] = {}
        self._groups: dict[int, openflow.Setting] = {}
        self._inherited: set[int | None] = set()  # the meters of an earlier run, which may have had other ids
        self._flattened: set[frozenset[bytes]] = set()  # what an earlier run's claims in table 0 did
        self.size = 0  # of Pathfold's rules, as read
        self._foreign_size = self._recounts = 0
        self._growth, self._refused = switch.growth, 0  # as the switch had them when it listed those

    def run(self, base_program: Callable[[dict[openflow.FlowKey, openflow.Flow]], BaseProgram]) -> Steps[None]:
        """Leave the corrections in the switch's outbox. ``base_program`` gets its rules. Raises UnreadableError."""
        switch = self._switch
        self._touched.update(map(openflow.flow_key, switch.outbox.rules), switch.outbox.meters)
        switch.touched = self._touched
        yield from self._read()
        lacking = (yield from self._compare_requests(switch.tables)) if switch.tables else 0
        self._compare_base(base_program(self._flows))
        strays = self._remove_strays()
        switch.touched, self._flows, self._meters, self._touched = None, {}, {}, set()
        switch.log_warnings()
        if strays or lacking:
            text = "switch %s: removing %d stray rules and meters, restoring the rules of %d requests"
            _LOG.info(text, switch.name, strays, lacking)

    def recount(self) -> Steps[bool]:
        """Return whether the switch has fewer rules than it should by now, or others have added or deleted some.

        It tells of neither: not when a meter takes rules along, nor when someone adds one.
        """
        switch, session, growth = self._switch, self._session, self._switch.growth
        self._recounts += 1
        answers = [session.ask(openflow.RULE_COUNT, then=self._answered)]
        if self._recounts * _RULES_PER_RECOUNT >= self.size + self._foreign_size:
            questions = openflow.EVERYONES_RULE_COUNT, openflow.LEARNT_COUNT
            answers += [session.ask(each, then=self._answered) for each in questions]
        while not (all(answer.complete for answer in answers) or switch.audit_due):
            yield Signal(), None
        for answer in answers:
            session.abandon(answer)
        count, *others = (openflow.rule_count(b"".join(answer.parts)) for answer in answers)
        if count is None:
            return False
        expected = self.size + growth - self._growth - (switch.refused_rules - self._refused)
        total, learnt = others or (None, None)
        return count < expected or total not in (None, count + (learnt or 0) + self._foreign_size)

    def _read(self) -> Steps[None]:
        switch, session = self._switch, self._session
        session.configure()
        flows = session.ask(openflow.EVERYONES_RULES, then=self._answered)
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
            foreign = yield from self._sort_rules(flows.parts)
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
        self.size, self._foreign_size = len(self._flows), len(foreign)
        outranking = (yield from foreign_rules.outranking(foreign, self._flows, switch.ports)) if foreign else []
        switch.outranked_by = [foreign_rules.describe(flow, session.datapath.ofproto_parser) for flow in outranking]
        if switch.pipelined and not switch.known:
            old = (
                flow
                for (table, priority, _), flow in self._flows.items()
                if not table and pipeline.is_claim(0, priority)
            )
            self._flattened = {flow.instructions for flow in old}
        note_unmatched(switch, self._flows)
        if switch.network and switch.network.legs:
            switch.idle_legs.read(self._flows.values(), self._started)
        if switch.network:
            switch.groups.compare(switch.network, self._groups, self._flows.values(), switch.outbox)

    def _sort_rules(self, bodies: list[bytes]) -> Steps[list[openflow.Flow]]:
        """Keep Pathfold's rules from the switch's list, and return all others."""
        foreign = []
        for count, flow in enumerate(chain.from_iterable(map(openflow.flows, bodies)), 1):
            if (prefix := flow.cookie & identifiers.COOKIE_MASK) == identifiers.LEARNT_PREFIX:
                self.learnt += 1
            elif prefix != identifiers.COOKIE_PREFIX:
                foreign.append(flow)
            else:
                self._flows[flow.key] = flow
                if not self._switch.known:
                    self._inherited.add(openflow.meter_of(flow))
            if count % (10 * _SLICE) == 0:
                yield YIELD
        return foreign

    def _explain(self, rules: list[Rule]) -> bool:
        """Return whether some rules are all there or on their way. If not, the flows under their keys stay strays."""
        switch, keys = self._switch, list(map(openflow.flow_key, rules))
        upgrades = []
        for rule, key in zip(rules, keys, strict=True):
            if pending := switch.outbox.rules.get(rule[:4]):
                if pending[1] != rule:
                    return False
            elif not (key in self._touched or openflow.is_rule(self._flows.get(key), rule, switch.metered)):
                older = earlier_form(without_priority(rule))  # as earlier releases had it, which leads the same way
                if not openflow.is_rule(self._flows.get(key), older, switch.metered):
                    return False
                upgrades.append(Change(older, rule))
        switch.send_changes(upgrades)
        for key in keys:
            self._flows.pop(key, None)
        return True

    def _restore(self, rules: list[Rule], source: Place | None = None, owner: Deployment | None = None) -> None:
        """Send the rules that are lacking, of those that may go in at any moment."""
        switch = self._switch
        for rule in switch.tables.on_the_switch(rules) if switch.tables else rules:
            if not self._explain([rule]):
                switch.send_changes([Change(None, rule, owner, source)])

    def _has_meter(self, meter: Meter) -> bool:
        """Return whether a meter is there or on its way. One with another setting is changed."""
        switch, setting = self._switch, self._meters.pop(meter.id, None)
        if pending := switch.outbox.meters.get(meter.id):
            switch.outbox.meters[meter.id] = setting is not None, *pending[1:]
        if meter.id in self._touched or not switch.metered:
            return True
        wanted = switch.tables.sharing.setting(meter) if switch.tables else meter
        if setting and setting != openflow.meter_setting(wanted, self._session.features.meter_flags):
            switch.put_meter(meter.id, True, meter, None)
        return setting is not None

    def _compare_requests(self, tables: Tables) -> Steps[int]:
        """Compare each request's own rules, and then those that they share. Return how many requests lack some."""
        switch, lacking = self._switch, 0
        for count, deployment in enumerate(switch.deployments(), 1):
            lacking += self._compare(tables, deployment)
            if count % _SLICE == 0:
                yield YIELD
        for deployment in list(switch.unindexed):  # they left before their turn, and may have come back
            self._compare(tables, deployment)
        for count, where in enumerate(tables.index.places(), 1):
            self._compare_place(tables, where)
            if count % _SLICE == 0:
                yield YIELD
        for key in tables.sharing.placements.by_key:
            owner, rule = tables.sharing.placements.first(key)
            self._restore([rule] if rule else [], owner=owner)
        for count, key in enumerate(list(tables.sharing.claim_rules.by_key), 1):
            slot, rule = tables.sharing.claim_rules.first(key)
            self._restore([rule] if rule else [], owner=tables.sharing.claims.first(slot)[0])
            if count % _SLICE == 0:
                yield YIELD
        return lacking

    def _compare(self, tables: Tables, deployment: Deployment) -> bool:
        """Have a request restore what it lacks. Return whether it lacks anything."""
        switch, dpid, program = self._switch, self._switch.dpid, deployment.footprint()
        switch.index(deployment, program)
        meters = [meter for meter in program.meters.values() if meter.dpid == dpid]
        rules = [rule for rule in program.rules.values() if rule.dpid == dpid]
        keys: list[tuple[Any, ...]] = [meter[:2] for meter in meters if not self._has_meter(meter)]
        labels = tables.on_the_switch([rule for rule in rules if rule.table != pipeline.PLACEMENT_TABLE])
        keys += [rule[:4] for rule in labels if not self._explain([rule])]
        if (rollout := deployment.rollout) and rollout.serving:  # what it knows to be missing is of an old walk
            keys = [key for key in keys if key not in rollout.footprint.missing]
        claims = [claim for claim in program.claims.values() if claim.place.dpid == dpid and not claim.on_demand]
        offered = [rule for claim in claims if claim.is_offered and tables.form.flat for rule in claim.rules()]
        incomplete = bool(keys) or not all(map(self._has_any_rule, tables.on_the_switch(offered)))
        placements = self._lacking_placements(tables, rules, with_shared=incomplete)
        if deployment.rollout:
            keys = [key for key in keys if key not in deployment.rollout.footprint.missing]
        elif highest := switch.highest_request_meter:  # its rollout will ask for others
            keys += [meter[:2] for meter in meters if meter.id > highest]
        broken: list[Claim] = []
        for claim in claims:
            if not claim.key:
                self._restore(claim.rules(), claim.place)
            elif not (claim.is_offered or self._explain(tables.on_the_switch(claim.rules()))):
                broken.append(claim)
        if not (keys or placements or broken):
            return False
        if placements and not (keys or deployment.rollout) and all(map(self._was_flattened, placements)):
            own = [rule for rule in placements if rule.cookie != identifiers.SHARED_COOKIE]
            self._restore(own + [rule for claim in broken for rule in claim.rules()], owner=deployment)
            return False
        switch.damaged = True
        rollout_of(deployment).lacks(keys, placements, broken)
        return True

    def _lacking_placements(self, tables: Tables, rules: list[Rule], with_shared: bool) -> list[Rule]:
        """Return the placements that must be sent again. A shared one may be there as another request has it."""
        lacking = []
        for rule in rules:
            if rule.table != pipeline.PLACEMENT_TABLE:
                continue
            if rule.cookie != identifiers.SHARED_COOKIE:
                there = self._explain(tables.on_the_switch([rule]))
            else:
                there = not with_shared and (tables.form.flat or self._has_any_rule(rule))
            if not there:
                lacking.append(rule)
        return lacking

    def _has_any_rule(self, rule: Rule) -> bool:
        """Return whether the switch has, or is getting, some rule under this one's key."""
        key = openflow.flow_key(rule)
        return key in self._flows or key in self._touched

    def _was_flattened(self, placement: Rule) -> bool:
        """Return whether the switch does what a placement does from table 0, as releases before the pipeline had it.

        The request is then being served, so its rules can go in at once. The old ones go afterwards, as strays.
        """
        forms = without_priority(placement), earlier_form(without_priority(placement))
        return any(openflow.instructions(form, self._switch.metered) in self._flattened for form in forms)

    def _compare_place(self, tables: Tables, where: Place | ErrorPlace) -> None:
        changes = tables.replace_shared_rules(where, self._switch.network)
        self._switch.send_changes(each for each in changes if each.had and openflow.flow_key(each.had) in self._touched)
        self._restore(tables.index.derived_rules(where), where if isinstance(where, Place) else None)

    def _compare_base(self, base: BaseProgram) -> None:
        switch = self._switch
        for meter in base.meters:
            if not self._has_meter(meter):
                switch.put_meter(meter.id, False, meter, None)
        for group in base.groups:
            setting = self._groups.pop(group.id, None)
            if setting != openflow.group_setting(group):
                switch.outbox.groups[group.id] = setting is not None, group
        for rule in base.rules:
            if self._explain([rule]):
                continue
            flow = self._flows.get(openflow.flow_key(rule))
            reclassed = flow and rule.table in (pipeline.SOURCE_TABLE, pipeline.DESTINATION_TABLE)
            if flow and reclassed:  # so that no packet gets one old class and one new, which nobody would claim
                switch.outbox.hazards.append(flow)
            switch.send_changes([Change(rule if reclassed else None, rule)])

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
        """Return whether a flow is a claim that may lie above another request's."""
        (table, priority, _), tables = flow.key, self._switch.tables
        if not tables or table != (pipeline.ENTRY_TABLE if tables.form.flat else pipeline.CLAIM_TABLE):
            return False
        is_a_requests = pipeline.is_claim(table, priority) and priority not in pipeline.ERROR_PRIORITIES
        return is_a_requests and tables.index.undercut_at(openflow.in_port(flow), priority)
