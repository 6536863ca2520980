"""The changes that wait to be sent to one switch, and the order in which they are safe.

A switch may reorder all that lies between two barriers, so each phase ends with one:

1. Add meters and groups. Delete placements and label rules, which frees room and can only drop packets.
2. Add label rules, base rules and the claims that drop.
3. Add placements.
4. Add the claims that forward. Those for the fragments of a few addresses go first, the narrowest before the wider.
5. Add the classes of addresses, the longest prefix first, and then overwrite those that change.
6. Add the rules by which packets enter the pipeline, and then those that hand on what it does not take.
7. Delete classes and then claims, a priority at a time from the lowest, so that none uncovers one that is going too.
8. Delete meters and groups, which would take the rules that still used them along.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

from ryu_app.rules import pipeline
from ryu_app.rules.flows import Group, Meter, Rule, RuleKey
from ryu_app.rules.identifiers import SHARED_COOKIE
from ryu_app.switches import openflow
from ryu_app.switches.openflow import Flow
from ryu_app.switches.session import SEPARATOR, Session

_CHUNK = 256  # messages between two signs of progress

Phase = tuple[int, ...]
_FIRST, _PLAIN, _PLACEMENTS, _CLAIMS, _CLASSES, _ENTRY, _DELETIONS, _LAST = range(1, 9)


class Sent(NamedTuple):
    """A change that the switch might refuse. ``owner`` and ``source`` are as they were given to the outbox."""

    what: Rule | Meter | Group
    owner: Any
    source: Any
    fresh: bool  # it takes room that was free


class Outbox:
    """Keeps only the last change to each rule, meter and group."""

    def __init__(self) -> None:
        self.rules: dict[RuleKey, tuple[Rule | None, Rule | None, Any, Any]] = {}  # had, wanted, owner, source
        self.meters: dict[int, tuple[bool, Meter | None, Any]] = {}  # whether it exists, wanted, owner
        self.groups: dict[int, tuple[bool, Group | None]] = {}
        self.strays: list[Flow] = []  # to delete
        self.hazards: list[Flow] = []  # to overwrite with rules that drop
        self.repairs = False  # it has an audit's corrections, so it may add a narrow claim and a wider one at once
        self.sent: dict[int, Sent] = {}  # by xid, once it is encoded
        self.growth = 0  # how many more rules the switch will have, likewise

    def __bool__(self) -> bool:
        return bool(self.rules or self.meters or self.groups or self.strays or self.hazards)

    def put_rule(self, had: Rule | None, wanted: Rule | None, owner: Any, source: Any) -> None:
        """Replace a rule by another with the same key. Either may be None."""
        either = wanted or had
        assert either
        earlier = self.rules.get(key := either[:4])
        self.rules[key] = (earlier[0] or (None if wanted else had)) if earlier else had, wanted, owner, source

    def put_meter(self, number: int, exists: bool, wanted: Meter | None, owner: Any) -> None:
        """Add, change or delete a meter."""
        earlier = self.meters.get(number)
        self.meters[number] = earlier[0] if earlier else exists, wanted, owner

    def encode(self, session: Session, metered: bool) -> bytes:
        """Return the messages. Without ``metered``, no meter is added or used."""
        phases: dict[Phase, list[bytes]] = defaultdict(list)
        sent = self.sent
        drops = bool(self.hazards)
        removed = [flow.cookie for flow in self.strays]
        if session.features.max_meter:
            for number, (exists, meter, owner) in self.meters.items():
                xid = session.change_xid()
                if meter and metered:
                    command = openflow.OFPMC_MODIFY if exists else openflow.OFPMC_ADD
                    setting = openflow.meter_setting(meter, session.features.meter_flags)
                    phases[_FIRST,].append(openflow.meter_mod(xid, command, number, setting))
                    sent[xid] = Sent(meter, owner, None, not exists)
                elif not meter and number <= session.features.max_meter:
                    phases[_LAST,].append(openflow.meter_mod(xid, openflow.OFPMC_DELETE, number))
        for number, (exists, group) in self.groups.items():
            xid = session.change_xid()
            if group:
                command = openflow.OFPGC_MODIFY if exists else openflow.OFPGC_ADD
                phases[_FIRST,].append(openflow.group_mod(xid, command, number, openflow.group_setting(group)))
                sent[xid] = Sent(group, None, None, not exists)
            else:
                phases[_LAST,].append(openflow.group_mod(xid, openflow.OFPGC_DELETE, number))
        for had, rule, owner, source in self.rules.values():
            xid = session.change_xid()
            if rule:
                phases[self._addition(rule, bool(had))].append(openflow.add_rule(xid, rule, metered))
                sent[xid] = Sent(rule, owner, source, not had)
                drops |= not (rule.actions or rule.goto)
                self.growth += not had
            elif had:
                phases[_deletion(had.table, had.priority)].append(openflow.delete_rule(xid, had))
                removed.append(had.cookie)
        for flow in self.strays:
            phases[_deletion(*flow.key[:2])].append(openflow.delete_flow(session.change_xid(), flow))
        for flow in self.hazards:
            phases[_PLAIN,].append(openflow.disarm_flow(session.change_xid(), flow, SHARED_COOKIE))
        following = min((phase for phase in phases if phase > (_PLAIN,)), default=(_LAST,))
        if following[0] <= _CLAIMS and not drops:  # no rule that drops has to be there first
            phases[_PLAIN,] += phases.pop(following)
        self.growth -= len(removed)
        if removed:
            session.expect_removals(removed)
        runs = (phases[phase] for phase in sorted(phases))
        chunks = [b"".join(run[start : start + _CHUNK]) for run in runs for start in range(0, len(run), _CHUNK)]
        return SEPARATOR.join(chunks)

    def _addition(self, rule: Rule, overwrites: bool) -> Phase:
        table, priority = rule.table, rule.priority
        if not (rule.actions or rule.goto):
            return (_PLAIN,)
        if table == pipeline.PLACEMENT_TABLE:
            return (_PLACEMENTS,)
        if pipeline.is_claim(table, priority):
            return _CLAIMS, -priority if self.repairs or priority in pipeline.NARROW_FRAGMENT_PRIORITIES else 0
        if _is_class(table, priority):
            return _CLASSES, overwrites, -priority
        hands_on = priority < pipeline.ERROR_PRIORITIES.start
        if table == pipeline.ENTRY_TABLE and (hands_on or priority == pipeline.ENTRY_PRIORITY):
            return _ENTRY, hands_on
        return (_PLAIN,)


def _is_class(table: int, priority: int) -> bool:
    return table in (pipeline.SOURCE_TABLE, pipeline.DESTINATION_TABLE) and priority > 0


def _deletion(table: int, priority: int) -> Phase:
    if _is_class(table, priority):
        return _DELETIONS, 0, priority
    if pipeline.is_claim(table, priority) or priority == pipeline.ENTRY_PRIORITY:
        return _DELETIONS, 1, priority
    return (_FIRST,)
