"""Sends changes in rounds: ingress rules out, everything else out and in, ingress rules in.

Each step goes to all its switches at once, and barriers confirm it before the next begins. A round takes
every change that has gathered, so the cost of the barriers is shared.
"""

from __future__ import annotations

import logging
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from ryu_app.admission.entry import Entry, Reason
from ryu_app.dataplane import marks, openflow
from ryu_app.dataplane.channel import FENCE, UNCHECKED, change_xid
from ryu_app.dataplane.fleet import Fleet, Record, Session
from ryu_app.dataplane.health import Health
from ryu_app.dataplane.marks import Role
from ryu_app.dataplane.rules import request_meters, request_rules

_LOG = logging.getLogger("pathfold")
PATIENCE = 2.0  # seconds without progress, after which a switch holds up no more rounds
_BACKLOG_PER_ROUND = 200  # so that a large repair does not delay new requests

_Outbox = defaultdict[Session, list[bytes]]


class _Order(NamedTuple):
    leaving: list[Record]
    coming: list[Record]
    done: threading.Event


class _Install(NamedTuple):
    record: Record
    sessions: dict[int, Session]
    ingress: list[tuple[Session, bytes]]


def refusal(switch: str, error: openflow.Error) -> Reason:
    """Put a switch's error into words."""
    if error == openflow.TABLE_FULL:
        return Reason("table_full", f"the flow table of {switch} is full; end a request there, or enlarge the table")
    if error in (openflow.OUT_OF_METERS, openflow.INVALID_METER):
        cure = "end a request there, or fit dataplane.first_meter and max_meters to the switch"
        return Reason("no_meter", f"{switch} has no meter left; {cure}")
    return Reason("refused", f"{switch} refused a rule with OpenFlow error type {error.type}, code {error.code}")


class Installer:
    """``run`` is the body of a thread. ``refuse`` hears of each entry that a switch would not take."""

    def __init__(
        self, fleet: Fleet, health: Health, refuse: Callable[[Entry, Reason], None], pause: Callable[[], None]
    ) -> None:
        self._fleet = fleet
        self._health = health
        self._refuse = refuse
        self._pause = pause
        self._orders: deque[_Order] = deque()
        self._stopped = False

    def order(self, leaving: list[Record], coming: list[Record]) -> threading.Event:
        """Queue a change. The event is set once it is confirmed, or cannot be for now."""
        for record in leaving:
            record.dropped = True
        order = _Order(leaving, coming, threading.Event())
        self._orders.append(order)
        self._fleet.work.set()
        return order.done

    def stop(self) -> None:
        """End ``run`` once the orders in hand are carried out."""
        self._stopped = True
        self._fleet.work.set()

    def run(self) -> None:
        """Carry out orders and repairs until stopped."""
        fleet = self._fleet
        while self._orders or not self._stopped:
            if not (self._orders or fleet.backlog):
                fleet.work.wait()
            fleet.work.clear()
            orders = [self._orders.popleft() for _ in range(len(self._orders))]
            with fleet.lock:
                try:
                    self._round(orders)
                except Exception:
                    _LOG.exception("a round of changes failed; checking every switch")
                    for switch in list(fleet.switches.values()):
                        if switch.session:
                            switch.session.lose_track()
            for order in orders:
                order.done.set()
            self._pause()

    def _round(self, orders: list[_Order]) -> None:
        fleet = self._fleet
        leaving = [record for order in orders for record in order.leaving]
        outbox = self._withdraw(record for record in leaving if fleet.records.get(record.tag) is record)
        coming = {record.tag: record for order in orders for record in order.coming if not record.dropped}
        for record in coming.values():
            self._pause()
            fleet.add(record)
        for _ in range(min(len(fleet.backlog), _BACKLOG_PER_ROUND)):
            again = fleet.records.get(fleet.backlog.popleft())
            if again and not again.dropped and (again.lacks or not again.sent):
                coming[again.tag] = again
        meters: _Outbox = defaultdict(list)
        core: _Outbox = defaultdict(list)
        installs = [install for record in coming.values() if (install := self._plan(record, meters, core))]
        for step in (meters, core):
            for session, messages in step.items():
                outbox[session] += [FENCE, *messages] if outbox[session] else messages
        refused: list[tuple[Record, Reason]] = []
        installs = self._survivors(installs, self._confirm(outbox), refused)
        outbox = defaultdict(list)
        for install in installs:
            for session, message in install.ingress:
                outbox[session].append(message)
        for install in self._survivors(installs, self._confirm(outbox), refused):
            install.record.lacks = None
        self._confirm(self._withdraw(record for record, _ in refused))
        for record, reason in refused:
            _LOG.warning("request %r goes back to standby: %s", record.entry.id, reason.message)
            self._refuse(record.entry, reason)

    def _withdraw(self, records: Iterable[Record]) -> _Outbox:
        """Forget records and remove their ingress rules. Return the messages that remove the rest."""
        ingress: _Outbox = defaultdict(list)
        rest: _Outbox = defaultdict(list)
        switches = self._fleet.switches
        for record in records:
            self._pause()
            record.dropped = True
            self._fleet.remove(record)
            tag, made = record.tag, record.entry.realization
            if not (record.sent and made):
                continue
            for role, stop in ((Role.INGRESS, made.stops[0]), (Role.REPLY_INGRESS, made.stops[-1])):
                if session := switches[record.dpid(stop.node)].session:
                    ingress[session].append(openflow.delete_cookie(UNCHECKED, marks.cookie(tag, role)))
            message = openflow.delete_cookie(UNCHECKED, marks.cookie(tag, Role.CORE))
            for dpid in record.switches:
                if session := switches[dpid].session:
                    session.touch(tag)
                    rest[session].append(message)
            for meter in request_meters(record.network, record.entry):
                if (session := switches[record.dpid(meter.switch)].session) and session.metered:
                    session.touch(tag, meter.id)
                    rest[session].append(openflow.delete_meter(UNCHECKED, meter.id))
        self._confirm(ingress)
        return rest

    def _plan(self, record: Record, meters: _Outbox, core: _Outbox) -> _Install | None:
        """Queue what a record lacks, apart from its ingress rules; or park it at a switch that it must wait for.

        A new record waits until all its switches are swept, so no rule left from an earlier owner of its tag
        can meet its own.
        """
        self._pause()
        tag, dpids = record.tag, record.switches
        lacks = record.lacks if record.sent and record.lacks else dict.fromkeys(dpids, ())
        sessions = {}
        for dpid in dpids:
            switch = self._fleet.switches[dpid]
            if dpid in lacks and lacks[dpid] is not None and (session := switch.usable):
                sessions[dpid] = session
            elif dpid in lacks or not switch.ever_swept:
                switch.parked.add(tag)
                return None
        record.lacks = dict.fromkeys(lacks)
        record.sent = True
        xid, nodes, ingress = change_xid(tag), record.network.nodes, []
        for session in sessions.values():
            session.touch(tag)
            session.channel.errors.pop(tag, None)
        for meter in request_meters(record.network, record.entry):
            session = sessions.get(record.dpid(meter.switch))
            if session and session.metered and meter.id not in (lacks[session.dpid] or ()):
                session.touch(tag, meter.id)
                meters[session].append(openflow.set_meter(xid, meter))
        for rule in request_rules(record.network, record.entry):
            session = sessions.get(nodes[rule.switch].dpid or 0)
            if not session or ((held := lacks[session.dpid]) and openflow.rule_key(rule) in held):
                continue
            message = openflow.add_rule(xid, rule, session.metered)
            if marks.cookie_role(rule.cookie) == Role.CORE:
                core[session].append(message)
            else:
                ingress.append((session, message))
        return _Install(record, sessions, ingress)

    def _confirm(self, outbox: _Outbox) -> set[Session]:
        """Send to every switch, then wait for their barriers. Return the sessions that did not confirm."""
        asked = [(session, session.channel.ask(openflow.BARRIER, messages)) for session, messages in outbox.items()]
        failed = set()
        for session, answer in asked:
            patience = PATIENCE if session.swept else 0
            if not session.channel.wait(answer, patience, partial(self._health.isolated, session.dpid)):
                failed.add(session)
                if session.swept:
                    session.lose_track()
        return failed

    def _survivors(
        self, installs: list[_Install], failed: set[Session], refused: list[tuple[Record, Reason]]
    ) -> list[_Install]:
        """Return the installs that every switch has taken so far. Audits will find what the others lack."""
        survivors = []
        for install in installs:
            tag, sessions = install.record.tag, install.sessions.values()
            errors = [(s.dpid, error) for s in sessions if (error := s.channel.errors.pop(tag, None))]
            if real := [(dpid, error) for dpid, error in errors if error != openflow.METER_EXISTS]:
                dpid, error = real[0]
                refused.append((install.record, refusal(self._fleet.switches[dpid].name, error)))
            elif errors or not failed.isdisjoint(sessions):
                for session in sessions:
                    session.doubt(tag)
            else:
                survivors.append(install)
        return survivors
