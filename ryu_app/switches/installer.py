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
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import request_meters, request_rules
from ryu_app.rules.identifiers import Role
from ryu_app.switches import openflow
from ryu_app.switches.channel import FENCE, UNCHECKED, Answer, change_xid
from ryu_app.switches.desired_state import Fleet, Record, Session
from ryu_app.switches.health import Health

_LOG = logging.getLogger("pathfold")
PATIENCE = 2.0  # seconds without progress, after which a switch holds up no more rounds
_BACKLOG_PER_ROUND = 200  # so that a large repair does not delay new requests

_Messages = list[tuple[Session, bytes]]
_Asked = list[tuple[Session, Answer]]


class _Order(NamedTuple):
    leaving: list[Record]
    coming: list[Record]
    done: threading.Event


class _Install(NamedTuple):
    record: Record
    sessions: dict[int, Session]
    meters: _Messages
    core: _Messages
    ingress: _Messages


def refusal(switch: str, error: openflow.Error) -> Reason:
    """Put a switch's error into words."""
    if error == openflow.TABLE_FULL:
        return Reason("table_full", f"the flow table of {switch} is full; end a request there, or enlarge the table")
    if error in (openflow.OUT_OF_METERS, openflow.INVALID_METER):
        cure = "end a request there, or fit dataplane.first_meter and max_meters to the switch"
        return Reason("no_meter", f"{switch} has no meter left; {cure}")
    return Reason("refused", f"{switch} refused a rule with OpenFlow error type {error.type}, code {error.code}")


def _send(*stages: Iterable[tuple[Session, bytes]]) -> _Asked:
    """Send each switch its messages, stage by stage, and then a barrier."""
    outbox: dict[Session, list[bytes]] = defaultdict(list)
    for stage in stages:
        for queued in outbox.values():
            if queued[-1] is not FENCE:
                queued.append(FENCE)
        for session, message in stage:
            outbox[session].append(message)
    return [
        (session, session.channel.ask(openflow.BARRIER, queued[:-1] if queued[-1] is FENCE else queued))
        for session, queued in outbox.items()
    ]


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
        ingress, rest = self._withdraw(record for record in leaving if fleet.records.get(record.tag) is record)
        asked = _send(ingress)  # the switches work on these while the installs are planned
        coming = {record.tag: record for order in orders for record in order.coming if not record.dropped}
        for record in coming.values():
            self._pause()
            fleet.add(record)
        for _ in range(min(len(fleet.backlog), _BACKLOG_PER_ROUND)):
            again = fleet.records.get(fleet.backlog.popleft())
            if again and not again.dropped and (again.lacks or not again.sent):
                coming[again.tag] = again
        installs = [install for record in coming.values() if (install := self._plan(record))]
        refused: list[tuple[Record, Reason]] = []
        installs = self._survivors(installs, asked, refused)
        asked = _send(rest, (m for i in installs for m in i.meters), (m for i in installs for m in i.core))
        installs = self._survivors(installs, asked, refused)
        asked = _send(m for i in installs for m in i.ingress)
        for install in self._survivors(installs, asked, refused):
            install.record.lacks = None
        for messages in self._withdraw(record for record, _ in refused):
            self._confirm(_send(messages))
        for record, reason in refused:
            _LOG.warning("request %r goes back to standby: %s", record.entry.id, reason.message)
            self._refuse(record.entry, reason)

    def _withdraw(self, records: Iterable[Record]) -> tuple[_Messages, _Messages]:
        """Forget records. Return the messages that remove their ingress rules, and those that remove the rest."""
        ingress: _Messages = []
        rest: _Messages = []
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
                    ingress.append((session, openflow.delete_cookie(UNCHECKED, identifiers.cookie(tag, role))))
            message = openflow.delete_cookie(UNCHECKED, identifiers.cookie(tag, Role.CORE))
            for dpid in record.switches:
                if session := switches[dpid].session:
                    session.touch(tag)
                    rest.append((session, message))
            for meter in request_meters(record.network, record.entry):
                if (session := switches[record.dpid(meter.switch)].session) and session.metered:
                    session.touch(tag, meter.id)
                    rest.append((session, openflow.delete_meter(UNCHECKED, meter.id)))
        return ingress, rest

    def _plan(self, record: Record) -> _Install | None:
        """Return the messages for what a record lacks; or park it at a switch that it must wait for.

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
        xid, nodes, install = change_xid(tag), record.network.nodes, _Install(record, sessions, [], [], [])
        for session in sessions.values():
            session.touch(tag)
            session.channel.errors.pop(tag, None)
        for meter in request_meters(record.network, record.entry):
            session = sessions.get(record.dpid(meter.switch))
            if session and session.metered and meter.id not in (lacks[session.dpid] or ()):
                session.touch(tag, meter.id)
                install.meters.append((session, openflow.set_meter(xid, meter)))
        for rule in request_rules(record.network, record.entry):
            session = sessions.get(nodes[rule.switch].dpid or 0)
            if not session or ((held := lacks[session.dpid]) and openflow.rule_key(rule) in held):
                continue
            step = install.core if identifiers.cookie_role(rule.cookie) == Role.CORE else install.ingress
            step.append((session, openflow.add_rule(xid, rule, session.metered)))
        return install

    def _confirm(self, asked: _Asked) -> set[Session]:
        """Wait for barriers. Return the sessions that did not confirm."""
        failed = set()
        for session, answer in asked:
            patience = PATIENCE if session.swept else 0
            if not session.channel.wait(answer, patience, partial(self._health.isolated, session.dpid)):
                failed.add(session)
                if session.swept:
                    session.lose_track()
        return failed

    def _survivors(
        self, installs: list[_Install], asked: _Asked, refused: list[tuple[Record, Reason]]
    ) -> list[_Install]:
        """Wait for a step. Return the installs that every switch took; audits will find what the others lack."""
        failed, survivors = self._confirm(asked), []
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
