"""Compares what a switch holds with what it should, and sends or orders only the difference.

The table is read once, and compared while installs go on. What changed in the meantime is skipped.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from ryu_app.rules import identifiers
from ryu_app.rules.compiler import Meter, Rule, request_meters, request_rules
from ryu_app.switches import openflow
from ryu_app.switches.channel import FENCE, UNCHECKED, Answer, change_xid
from ryu_app.switches.desired_state import Fleet, Record, Session
from ryu_app.switches.installer import refusal

_LOG = logging.getLogger("pathfold")
PATIENCE = 10.0  # seconds without progress, after which the connection is given up


class SilentError(Exception):
    """The switch did not answer, or would not."""


class _Finding(NamedTuple):
    tag: int
    record: Record | None
    strays: list[openflow.Flow]
    missing: list[Rule]
    wrong_meters: list[Meter]
    held: set[Hashable] | None  # None if nothing is missing


class Audit:
    """One comparison of one switch. Only rules with Pathfold's cookie and meters in ``meter_ids`` are looked at."""

    def __init__(self, fleet: Fleet, session: Session, meter_ids: range, pause: Callable[[], None]) -> None:
        self._fleet = fleet
        self._session = session
        self._switch = fleet.switches[session.dpid]
        self._meter_ids = meter_ids
        self._pause = pause
        self._meters: dict[int, tuple[int, bytes]] = {}  # on the switch, and not yet claimed by a record

    def run(self) -> None:
        """Bring the switch in step. Raises SilentError."""
        session, channel = self._session, self._session.channel
        with self._fleet.lock:
            session.checking = session.checking | session.doubted
            session.doubted -= session.checking
            session.touched_tags, session.touched_meters = set(), set()
            channel.errors.clear()
            tags = {identifiers.BASE_TAG, *self._switch.tags}
            flows = channel.ask(openflow.flows_question(identifiers.COOKIE_PREFIX, identifiers.COOKIE_MASK), [FENCE])
            meters = channel.ask(openflow.METER_SETTINGS) if session.metered else None
        found: dict[int, list[bytes]] = defaultdict(list)
        for body in self._await(flows):
            self._pause()
            for cookie, item in openflow.flow_items(body):
                found[identifiers.cookie_tag(cookie)].append(item)
        for body in self._await(meters) if meters else ():
            self._meters.update(item for item in openflow.meter_settings(body) if item[0] in self._meter_ids)
        findings = [finding for tag in tags | found.keys() if (finding := self._compare(tag, found.pop(tag, ())))]
        with self._fleet.lock:
            barrier = channel.ask(openflow.BARRIER, self._correct(findings))
        self._await(barrier)
        self._finish()

    def _await(self, answer: Answer) -> list[bytes]:
        if not self._session.channel.wait(answer, PATIENCE):
            raise SilentError("does not answer")
        if answer.error:
            raise SilentError(f"will not list its rules or meters (OpenFlow error {tuple(answer.error)})")
        return answer.parts

    def _wanted(self, tag: int) -> tuple[Record | None, list[Rule], list[Meter]]:
        if tag == identifiers.BASE_TAG:
            return None, self._switch.base, []
        record = self._fleet.records.get(tag)
        here = record.switches.get(self._session.dpid) if record and record.sent else None
        if not (record and here):
            return None, [], []
        network, entry = record.network, record.entry
        meters = request_meters(network, entry) if self._session.metered else []
        return record, request_rules(network, entry, here), [meter for meter in meters if meter.switch == here]

    def _compare(self, tag: int, items: Iterable[bytes]) -> _Finding | None:
        self._pause()
        record, rules, meters = self._wanted(tag)
        flows = {flow.key: flow for flow in map(openflow.read_flow, items)}
        held: set[Hashable] = set()
        missing, wrong = [], []
        for rule in rules:
            key = openflow.rule_key(rule)
            if openflow.is_rule(flows.pop(key, None), rule, self._session.metered):
                held.add(key)
            else:
                missing.append(rule)
        for meter in meters:
            if setting := self._meters.pop(meter.id, None):
                held.add(meter.id)
                if setting != openflow.meter_setting(meter):
                    wrong.append(meter)
        whole = len(held) == len(rules) + len(meters)
        if whole and not (flows or wrong or (record and record.lacks)):
            return None
        return _Finding(tag, record, list(flows.values()), [] if record else missing, wrong, None if whole else held)

    def _correct(self, findings: list[_Finding]) -> list[bytes]:
        """Return the messages that clear the way and restore the base rules. The installer does the rest."""
        session, touched = self._session, self._session.touched_tags or ()
        strays: list[openflow.Flow] = []
        additions, lacking = [], 0
        for tag, record, extra, missing, wrong_meters, held in findings:
            self._pause()
            if tag in touched:
                continue
            strays += extra
            additions += [openflow.add_rule(change_xid(tag), rule, False) for rule in missing]
            additions += [openflow.set_meter(UNCHECKED, meter, exists=True) for meter in wrong_meters]
            if record and not record.dropped:
                lacks = {dpid: has for dpid, has in (record.lacks or {}).items() if dpid != session.dpid}
                if held is not None:
                    lacks[session.dpid] = held or ()
                    lacking += 1
                record.lacks = lacks or None
                self._switch.parked.add(tag)
        strays.sort(key=lambda flow: identifiers.cookie_role(flow.cookie) == identifiers.Role.CORE)
        removals = [openflow.delete_flow(UNCHECKED, flow) for flow in strays]
        removals += [
            openflow.delete_meter(UNCHECKED, number) for number in self._meters.keys() - session.touched_meters
        ]
        if removals or lacking:
            text = "switch %s: removing %d stray rules and meters, restoring the rules of %d requests"
            _LOG.info(text, self._switch.name, len(removals), lacking)
        return [*removals, FENCE, *additions]

    def _finish(self) -> None:
        session, switch = self._session, self._switch
        with self._fleet.lock:
            error = session.channel.errors.pop(identifiers.BASE_TAG, None)
            session.problem = refusal(switch.name, error).message if error else None
            for tag in session.checking.intersection(session.touched_tags or ()):
                session.doubt(tag)
            session.checking, session.touched_tags = set(), None
            session.swept = switch.ever_swept = True
            self._fleet.backlog.extend(switch.parked)
            switch.parked.clear()
        self._fleet.work.set()
