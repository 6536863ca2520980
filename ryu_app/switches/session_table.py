"""The open sessions, one for each dpid, and what each switch says of its ports."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from ryu_app.switches.health import port_is_up
from ryu_app.switches.reconciler import HANG_UP_AFTER
from ryu_app.switches.session import ListedPort, Session

_LOG = logging.getLogger("pathfold")

Ports = dict[int, ListedPort]


class SessionTable:
    """``by_dpid`` has a session from its switch's handshake on, so also while it is being greeted."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.by_dpid: dict[int, Session] = {}
        self._clock = clock
        self._greeting: dict[Session, float] = {}  # since when
        self._marks_live: set[int] = set()  # the switches that have shown a port as live

    def add(self, session: Session, on_ports: Callable[[Ports], None], then: Callable[[Session], None]) -> None:
        """Take a new session and greet it. ``on_ports`` gets its ports, and ``then`` is called at the end."""
        self.by_dpid[session.dpid] = session
        self._greeting[session] = self._clock()

        def describe(ports: list[Any]) -> None:
            self._marks_live.discard(session.dpid)
            on_ports(self._read(session, ports))

        def greeted() -> None:
            self._greeting.pop(session, None)
            then(session)

        session.greet(describe, greeted)

    def remove(self, session: Session) -> None:
        """Close a session, and forget it."""
        del self.by_dpid[session.dpid]
        self._greeting.pop(session, None)
        session.close()

    def of(self, datapath: Any) -> Session | None:
        """Return the session of the framework's datapath, unless a later one has replaced it."""
        session = self.by_dpid.get(datapath.id)
        return session if session and session.datapath is datapath else None

    def ports_after(self, session: Session, port_status: Any) -> Ports:
        """Return all of a switch's ports as they are after a message about one."""
        listed = session.listed | self._read(session, [port_status.desc])
        if port_status.reason == session.datapath.ofproto.OFPPR_DELETE:
            del listed[port_status.desc.port_no]
        return listed

    def end_stalled_greetings(self) -> None:
        """Hang up on the switches that have not answered their greeting in time."""
        for session, since in list(self._greeting.items()):
            if self._clock() > since + HANG_UP_AFTER and not session.closed:
                _LOG.warning("the switch with dpid %#x does not answer; hanging up", session.dpid)
                session.close()

    def _read(self, session: Session, ports: list[Any]) -> Ports:
        """Read the framework's ports. Not all switches use the mark for live ports, so it counts once seen."""
        ofp = session.datapath.ofproto
        if any(port.state & ofp.OFPPS_LIVE for port in ports):
            self._marks_live.add(session.dpid)
        marks_live = session.dpid in self._marks_live
        return {
            port.port_no: ListedPort(port.name.decode(errors="replace"), port_is_up(port, ofp, marks_live))
            for port in ports
        }
