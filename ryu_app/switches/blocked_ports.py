"""Finds the ports that spanning tree blocks, which Open vSwitch shows as up and live in OpenFlow 1.3.

A port that has been quiet gets an *echo*: a packet-out that sends a frame straight back to the controller, as if it had
come in by that port. It meets no rule or meter, so only the port's own state can stop it. A numbered echo from no port
follows, and shows that the switch and its connection were working.
"""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Network
from ryu_app.rules import identifiers, link_frames
from ryu_app.rules.flows import OFPP_CONTROLLER
from ryu_app.rules.ports import Port, link_ports, own_ports
from ryu_app.switches.health import Health
from ryu_app.switches.session import Session
from ryu_app.switches.switch import Switch

_LOG = logging.getLogger("pathfold")
_QUIET_TICKS = 10  # after which a port gets an echo
_MOST_PER_TICK = 100  # echoes; a larger network is checked less often
_ECHOES_TO_LOSE = 5
_ADDRESSES = identifiers.ANNOUNCEMENT_MAC, identifiers.WITNESS_MAC
_ECHO = link_frames.frame(*_ADDRESSES)
_NUMBER = slice(link_frames.HEADER_SIZE, link_frames.HEADER_SIZE + 8)


@dataclass(slots=True)
class _Watch:
    part: Part  # the link or node on the port
    place: str
    since: int = -_QUIET_TICKS  # the tick of its last frame or echo
    awaited: bool = False
    lost: int = 0  # echoes in a row


class BlockedPorts:
    """``on_change`` gets the blocked ports whenever they change, before ``health`` hears of it. For any thread."""

    def __init__(self, health: Health, on_change: Callable[[list[list[int]]], None]) -> None:
        self._health = health
        self._on_change = on_change
        self._lock = threading.Lock()
        self._ticks = 0
        self._watches: dict[Port, _Watch] = {}
        self._returned: dict[int, int] = {}  # by dpid, the number of the last numbered echo that came back
        self._blocked: set[Port] = set()

    def load(self, network: Network) -> None:
        """Watch another network's ports."""
        parts = {port: ("node", node.name) for node in network.nodes.values() for port in own_ports(network, node)}
        parts |= {port: ("link", link.id) for link in network.links.values() for port in link_ports(network, link)}
        names = {node.dpid: name for name, node in network.nodes.items()}
        with self._lock:
            self._watches = {
                (dpid, number): _Watch(part, f"{names[dpid]} port {network.stated_port(names[dpid], number)}")
                for (dpid, number), part in parts.items()
            }
            self._set_blocked(self._blocked)

    def recall(self, record: Iterable[list[int]]) -> None:
        """Take what an earlier run found. A port that was blocked then stays so until it takes in a frame."""
        with self._lock:
            self._set_blocked({(dpid, number) for dpid, number in record})

    def hear(self, at: Port, frame: bytes) -> bool:
        """Take any frame that a switch sent up. Return whether it is an echo."""
        is_echo = frame.startswith(_ECHO[: link_frames.HEADER_SIZE])
        with self._lock:
            if watch := self._watches.get(at):
                watch.since, watch.awaited, watch.lost = self._ticks, False, 0
                if at in self._blocked:
                    self._set_blocked(self._blocked - {at})
            elif is_echo and at[1] == OFPP_CONTROLLER:
                self._returned[at[0]] = int.from_bytes(frame[_NUMBER])
        return is_echo

    def tick(self, switches: Mapping[int, Switch]) -> None:
        """Judge the echoes that should have come back, and send those that are due."""
        due: dict[Session, list[int]] = {}
        with self._lock:
            self._ticks += 1
            period, room = max(_QUIET_TICKS, math.ceil(len(self._watches) / _MOST_PER_TICK)), _MOST_PER_TICK
            for port, watch in self._watches.items():
                suspect = self._count_loss(port, watch) and port not in self._blocked
                if (suspect or (room > 0 and self._ticks >= watch.since + period)) and (up := _if_up(switches, port)):
                    watch.since, watch.awaited, room = self._ticks, True, room - 1
                    due.setdefault(up, []).append(port[1])
        for session, numbers in due.items():
            for number in numbers:
                session.send_frame(OFPP_CONTROLLER, _ECHO, in_port=number)
            session.send_frame(OFPP_CONTROLLER, link_frames.frame(*_ADDRESSES, self._ticks.to_bytes(8)))

    def mismatches(self, switches: Mapping[int, Switch]) -> list[dict[str, str]]:
        """Return the blocked ports that are up, each with the ``link`` or ``node`` that it concerns."""
        with self._lock:
            watches = [self._watches[port] for port in sorted(self._blocked) if _if_up(switches, port)]
        cause = "is up but takes in no frames, as when spanning tree blocks it"
        return [{w.part[0]: w.part[1], "problem": "blocked_port", "message": f"{w.place} {cause}"} for w in watches]

    def _count_loss(self, port: Port, watch: _Watch) -> bool:
        """Return whether a port's last echo has just turned out to be lost."""
        if not watch.awaited or self._returned.get(port[0], 0) < watch.since:
            return False
        watch.awaited, watch.lost = False, watch.lost + 1
        if watch.lost >= _ECHOES_TO_LOSE and port not in self._blocked:
            _LOG.warning("%s is blocked, as by spanning tree", watch.place)
            self._set_blocked(self._blocked | {port})
        return True

    def _set_blocked(self, ports: set[Port]) -> None:
        if (ports := ports & self._watches.keys()) != self._blocked:
            self._blocked = ports
            self._on_change(sorted(map(list, ports)))
            self._health.set_blocked(frozenset(ports))


def _if_up(switches: Mapping[int, Switch], port: Port) -> Session | None:
    """Return the connection to a port's switch, if that shows the port as up."""
    session = switch.session if (switch := switches.get(port[0])) else None
    return session if session and (listed := session.listed.get(port[1])) and listed.up else None
