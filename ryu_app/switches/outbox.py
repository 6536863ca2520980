"""The changes that wait to be sent to one switch, and the order in which they are safe.

A switch may reorder all that lies between two barriers, so each phase ends with one:

1. Add meters and groups. Delete label rules, which frees room and can only drop packets.
2. Add label rules, base rules and the rules that drop.
3. Add the classifiers that forward, and the rules that hand on what none of them takes. Rules for
   the fragments of a few addresses go first, the narrowest before the wider.
4. Delete classifiers, a priority at a time from the lowest, so that none uncovers one that is going too.
5. Delete meters and groups, which would take the rules that still used them along.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

from ryu_app.rules.flows import Group, Meter, Rule, RuleKey
from ryu_app.rules.identifiers import BLOCK_COOKIE, ERROR_PRIORITIES, NARROW_FRAGMENT_PRIORITIES, classifies
from ryu_app.switches import openflow
from ryu_app.switches.openflow import Flow
from ryu_app.switches.session import SEPARATOR, Session

_CHUNK = 256  # messages between two signs of progress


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
        phases: dict[tuple[int, int], list[bytes]] = defaultdict(list)
        sent = self.sent
        drops = bool(self.hazards)
        removed = [flow.cookie for flow in self.strays]
        if session.features.max_meter:
            for number, (exists, meter, owner) in self.meters.items():
                xid = session.change_xid()
                if meter and metered:
                    command = openflow.OFPMC_MODIFY if exists else openflow.OFPMC_ADD
                    setting = openflow.meter_setting(meter, session.features.meter_flags)
                    phases[1, 0].append(openflow.meter_mod(xid, command, number, setting))
                    sent[xid] = Sent(meter, owner, None, not exists)
                elif not meter and number <= session.features.max_meter:
                    phases[5, 0].append(openflow.meter_mod(xid, openflow.OFPMC_DELETE, number))
        for number, (exists, group) in self.groups.items():
            xid = session.change_xid()
            if group:
                command = openflow.OFPGC_MODIFY if exists else openflow.OFPGC_ADD
                phases[1, 0].append(openflow.group_mod(xid, command, number, openflow.group_setting(group)))
                sent[xid] = Sent(group, None, None, not exists)
            else:
                phases[5, 0].append(openflow.group_mod(xid, openflow.OFPGC_DELETE, number))
        for had, rule, owner, source in self.rules.values():
            xid = session.change_xid()
            if rule:
                forwards = rule.actions and classifies(rule.priority)
                hands_on = rule.priority < ERROR_PRIORITIES.start and (rule.actions or rule.goto)
                rank = -rule.priority if forwards and rule.priority in NARROW_FRAGMENT_PRIORITIES else 0
                phases[3 if forwards or hands_on else 2, rank].append(openflow.add_rule(xid, rule, metered))
                sent[xid] = Sent(rule, owner, source, not had)
                drops |= not rule.actions
                self.growth += not had
            elif had:
                phases[_deletion(had.priority)].append(openflow.delete_rule(xid, had))
                removed.append(had.cookie)
        for flow in self.strays:
            phases[_deletion(flow.key[1])].append(openflow.delete_flow(session.change_xid(), flow))
        for flow in self.hazards:
            phases[2, 0].append(openflow.disarm_flow(session.change_xid(), flow, BLOCK_COOKIE))
        if (3, 0) in phases and not drops:
            phases[2, 0] += phases.pop((3, 0))  # no rule that drops has to be there first
        self.growth -= len(removed)
        if removed:
            session.expect_removals(removed)
        runs = (phases[phase] for phase in sorted(phases))
        chunks = [b"".join(run[start : start + _CHUNK]) for run in runs for start in range(0, len(run), _CHUNK)]
        return SEPARATOR.join(chunks)


def _deletion(priority: int) -> tuple[int, int]:
    return (4, priority) if classifies(priority) else (1, 0)
