"""Lets one connection at a time stand for each dpid.

A second connection with a dpid is usually a switch that has restarted before the end of its first was noticed. It may
also be another switch, which must not take the place of one that carries traffic. So both are asked for their ports:
one that does not answer is hung up on, and two that list different ports are two switches.
"""

from __future__ import annotations

import logging
import threading
from dataclasses import dataclass
from typing import Any

from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import Listener
from ryu_app.switches.openflow_switching import OpenFlowSwitching
from ryu_app.switches.port_tracker import OFPP_LOCAL

_LOG = logging.getLogger("pathfold")
_XID = 0xFA << 24  # the top byte, beside those in session.py and mastership.py
# Seconds.
ANSWER_TIMEOUT = 2.0
RETURN_TIMEOUT = 10.0  # for which a switch's place is kept from its duplicate, once its own connection has ended
_ASK_INTERVAL = 10.0  # between questions to a connection that waits
_TICK = 0.25


@dataclass(eq=False)
class _Connection:
    datapath: Any
    asked: float | None = None  # when the open question was sent
    answered: float = 0.0
    ports: dict[int, tuple[str, str]] | None = None  # the name and MAC of each
    duplicate: str | None = None  # says so in words, once it is known to be another switch than the admitted one
    barred_until: float = 0.0

    def describe(self) -> str:
        """Return how a user can tell this switch from the other: by its address, and its bridge's name."""
        bridge, _ = (self.ports or {}).get(OFPP_LOCAL, ("", ""))
        return f"{bridge!r} at {self.datapath.address[0]}" if bridge else f"the one at {self.datapath.address[0]}"


class DpidGuard:
    """Stands before an OpenFlowSwitching or a Mastership, and hands on all that is not defined here."""

    def __init__(self, switching: OpenFlowSwitching, runtime: Runtime) -> None:
        self._switching = switching
        self._runtime = runtime
        self._lock = threading.RLock()
        self._admitted: dict[int, _Connection] = {}
        self._waiting: list[_Connection] = []
        self._closed = threading.Event()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._switching, name)

    def start(self, listener: Listener) -> None:
        """As for any Switching."""
        self._switching.start(listener)
        self._runtime.keep_repeating("dpids", self._tick, _TICK, self._closed, on_followers=True)

    def status(self) -> dict[str, Any]:
        """As for any Switching."""
        status = self._switching.status()
        for connection in self._waiting.copy():
            if connection.duplicate:
                name = self._switching.name_of(connection.datapath.id)
                mismatch = {"problem": "duplicate_dpid", "message": connection.duplicate}
                status["cabling"].append({"node": name} | mismatch if name else mismatch)
        return status

    def close(self) -> None:
        """As for any Switching."""
        with self._lock:
            self._closed.set()
            waiting, self._waiting = self._waiting, []
        for connection in waiting:
            connection.datapath.socket.hang_up()
        self._switching.close()

    def on_connect(self, datapath: Any) -> None:
        """Take a switch that has finished its handshake."""
        with self._lock:
            connection = _Connection(datapath)
            if admitted := self._admitted.get(datapath.id):
                self._waiting.append(connection)
                self._ask(admitted)
                self._ask(connection)
            else:
                self._admit(connection)

    def on_disconnect(self, datapath: Any) -> None:
        """Take the end of a connection."""
        with self._lock:
            connection = self._connection_of(datapath)
            if connection in self._waiting:
                self._waiting.remove(connection)
            elif connection:
                del self._admitted[datapath.id]
                self._switching.on_disconnect(datapath)
                for other in self._waiting_for(datapath.id):
                    other.barred_until = self._runtime.clock() + RETURN_TIMEOUT if other.duplicate else 0.0
                self._fill_vacancies()

    def on_reply(self, message: Any) -> None:
        """Take a reply or an error."""
        if message.xid != _XID:
            self._switching.on_reply(message)
            return
        with self._lock:
            connection = self._connection_of(message.datapath)
            if connection and connection.asked is not None:  # of a long list, the first part is enough
                connection.asked, connection.answered = None, self._runtime.clock()
                connection.ports = {
                    port.port_no: (port.name.decode(errors="replace"), port.hw_addr)
                    for port in getattr(message, "body", ())
                }
                self._compare(message.datapath.id)

    def _connection_of(self, datapath: Any) -> _Connection | None:
        candidates = [self._admitted.get(datapath.id), *self._waiting]
        return next((each for each in candidates if each and each.datapath is datapath), None)

    def _waiting_for(self, dpid: int) -> list[_Connection]:
        return [each for each in self._waiting if each.datapath.id == dpid]

    def _admit(self, connection: _Connection) -> None:
        self._admitted[connection.datapath.id] = connection
        self._switching.on_connect(connection.datapath)

    def _ask(self, connection: _Connection) -> None:
        if connection.asked is None:
            datapath, connection.asked = connection.datapath, self._runtime.clock()
            question = datapath.ofproto_parser.OFPPortDescStatsRequest(datapath, 0)
            question.set_xid(_XID)
            datapath.send_msg(question)

    def _compare(self, dpid: int) -> None:
        """Find the waiting connections that are another switch's. One switch may also connect twice."""
        admitted = self._admitted.get(dpid)
        if not admitted or admitted.asked is not None or admitted.ports is None:
            return
        for other in self._waiting_for(dpid):
            if other.ports is None or other.duplicate or _is_one_switch(admitted.ports, other.ports):
                continue
            other.duplicate = (
                f"two switches have the same dpid, {dpid:016x}: {admitted.describe()} is in use, and "
                f"{other.describe()} is left alone; give each its own with other_config:datapath-id"
            )
            _LOG.warning("%s", other.duplicate)

    def _fill_vacancies(self) -> None:
        for connection in self._waiting.copy():
            if connection.datapath.id not in self._admitted and self._runtime.clock() >= connection.barred_until:
                self._waiting.remove(connection)
                self._admit(connection)

    def _tick(self) -> None:
        with self._lock:
            now = self._runtime.clock()
            for connection in [*self._waiting, *self._admitted.values()]:
                if connection.asked is not None and now > connection.asked + ANSWER_TIMEOUT:
                    self.on_disconnect(connection.datapath)
                    connection.datapath.socket.hang_up()
            for connection in self._waiting:
                if now > connection.answered + _ASK_INTERVAL:
                    self._ask(connection)
            self._fill_vacancies()


def _is_one_switch(ports: dict[int, tuple[str, str]], others: dict[int, tuple[str, str]]) -> bool:
    """Return whether two lists of ports, which were not made at the same moment, are of one switch."""
    if OFPP_LOCAL in ports:
        return ports[OFPP_LOCAL] == others.get(OFPP_LOCAL)
    return bool(ports.items() & others.items())
