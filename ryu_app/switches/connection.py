"""The life of one switch's connection: its greeting, audits and keepalives, and the news that it sends."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from ryu_app.rules import identifiers
from ryu_app.switches import audit, openflow
from ryu_app.switches.channel import UNCHECKED, Answer
from ryu_app.switches.desired_state import Fleet, Session
from ryu_app.switches.frames import Neighbours
from ryu_app.switches.health import Health
from ryu_app.switches.openflow import Type
from ryu_app.switches.probes import Cabling

_LOG = logging.getLogger("pathfold")
KEEPALIVE = 2.0  # seconds between echo requests, and to wait for the reply before doubting the switch
_SETTLE = 0.05  # seconds between two audits, at least
_REST_PER_VISIT = 0.003  # seconds between periodic audits for each request on each switch: 20 times their cost


@dataclass
class Context:
    """What all connections share. A reload replaces ``neighbours`` and ``meter_ids``."""

    fleet: Fleet
    health: Health
    cabling: Cabling
    pause: Callable[[], None]
    audit_interval: float
    neighbours: Neighbours | None = None
    meter_ids: range = range(0)


class Connection:
    """``receive`` comes from the framework's reader and never waits. ``run`` is the body of a thread."""

    def __init__(self, context: Context, session: Session) -> None:
        self._context = context
        self.session = session
        self.running = False

    def receive(self, kind: int, xid: int, data: bytes) -> bool:
        """Take a message from the switch. Return whether it is of no concern to other apps."""
        context, session = self._context, self.session
        context.pause()
        if kind == Type.PORT_STATUS:
            context.health.set_port(session.dpid, *openflow.read_port_status(data))
            return False
        if kind == Type.FLOW_REMOVED:
            return self._rule_removed(openflow.read_flow_removed(data))
        if kind == Type.PACKET_IN:
            return self._packet_in(*openflow.read_packet_in(data))
        return session.channel.receive(kind, xid, data)

    def _rule_removed(self, cookie: int) -> bool:
        if cookie & identifiers.COOKIE_MASK != identifiers.COOKIE_PREFIX:
            return False
        tag = identifiers.cookie_tag(cookie)
        if tag == identifiers.BASE_TAG or tag in self._context.fleet.records:
            self.session.doubt(tag)
        return True

    def _packet_in(self, cookie: int, port: int, frame: bytes) -> bool:
        if cookie & identifiers.COOKIE_MASK != identifiers.COOKIE_PREFIX:
            return False
        context = self._context
        if reply := context.neighbours and context.neighbours.answer(frame):
            self.session.channel.send([openflow.packet_out(UNCHECKED, port, reply)])
        elif self.running:
            context.cabling.hear((self.session.dpid, port), frame)
        return True

    def run(self) -> None:
        """Look after the switch until the connection ends. If it stays silent, hang up, so that it calls again."""
        session, name = self.session, self._context.fleet.switches[self.session.dpid].name
        try:
            self._greet()
            self._keep_in_step()
        except audit.SilentError as error:
            if not session.channel.closed:
                _LOG.warning("switch %s %s; hanging up", name, error)
        except Exception:
            _LOG.exception("switch %s sent something unreadable; hanging up", name)
        finally:
            session.swept = False
            session.channel.close()

    def _greet(self) -> None:
        session, channel = self.session, self.session.channel

        def describe(answer: Answer) -> None:
            if not answer.error:
                self._context.health.describe(session.dpid, openflow.port_states(b"".join(answer.parts)))

        answers = channel.ask(openflow.PORTS, then=describe), channel.ask(openflow.METER_FEATURES)
        if not all(channel.wait(answer, audit.PATIENCE) for answer in answers):
            raise audit.SilentError("does not answer")
        session.metered = openflow.meter_capacity(b"".join(answers[1].parts)) > 0

    def _keep_in_step(self) -> None:
        context, session = self._context, self.session
        next_audit = 0.0
        while not session.channel.closed:
            started = time.monotonic()
            if session.audit_due.is_set() or started >= next_audit:
                session.audit_due.clear()
                audit.Audit(context.fleet, session, context.meter_ids, context.pause).run()
                rest = _REST_PER_VISIT * sum(switch.users for switch in list(context.fleet.switches.values()))
                next_audit = time.monotonic() + (KEEPALIVE if session.problem else max(context.audit_interval, rest))
                time.sleep(_SETTLE)
                continue
            idle = not session.audit_due.wait(min(KEEPALIVE, next_audit - started))
            if idle and not session.channel.wait(session.channel.ask(openflow.ECHO), KEEPALIVE):
                session.lose_track()
