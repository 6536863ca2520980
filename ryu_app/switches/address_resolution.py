"""The controller's part in ARP and neighbour discovery: it hears what nodes say, answers some, and asks its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ryu_app.model.network import Network, Node
from ryu_app.rules.base_rules import PUNT_BURST, PUNT_RATE
from ryu_app.rules.ports import Port
from ryu_app.switches.announcer import Announcer
from ryu_app.switches.function_tracker import FunctionTracker
from ryu_app.switches.health import Health
from ryu_app.switches.host_tracker import HostTracker
from ryu_app.switches.neighbours import Neighbours
from ryu_app.switches.next_hops import NextHops
from ryu_app.switches.reconciler import Reconciler
from ryu_app.switches.session import Session

MAC_RECORDS = _HOST_MACS, _FUNCTION_MACS = "host_macs", "function_macs"  # keys of what is kept as observed


class AddressResolution:
    """Joins the parts that learn or answer for addresses. ``keep`` puts a value on record under a key."""

    def __init__(
        self,
        clock: Callable[[], float],
        packets: Any,
        health: Health,
        reconciler: Reconciler,
        sessions: Mapping[int, Session],
        keep: Callable[[str, Any], None],
    ) -> None:
        self._clock = clock
        self._packets = packets
        self._health = health
        self._reconciler = reconciler
        self._sessions = sessions
        self.hosts = HostTracker(clock, self._ask_host, partial(keep, _HOST_MACS), health.heard_host)
        self.functions = FunctionTracker(clock, packets, self._send, self._ask_host, partial(keep, _FUNCTION_MACS))
        self.next_hops = NextHops(clock, self._send, reconciler.base_changed)
        self.neighbours: Neighbours
        self._announcer = Announcer(clock)
        self._allowance: dict[Port, tuple[float, float]] = {}  # kbit that a port may still have answered, and when

    def load_trackers(self, network: Network, macs: Sequence[Mapping[str, str]]) -> None:
        """Take the network without learnt MACs, and the two records of those."""
        self.hosts.load(network, macs[0])
        self.functions.load(network, macs[1])

    def load(self, network: Network) -> None:
        """Take the network as it is on the wire."""
        self.neighbours = Neighbours(network, self._packets)
        self.next_hops.load(network, self.neighbours)

    def greet(self, port: Port) -> None:
        """Ask whoever is on a port that has just become usable."""
        self.hosts.greet(port)
        self.functions.greet(port)

    def hear(self, session: Session, port: int, frame: bytes) -> None:
        """Take a frame that a switch has sent up, and answer it if the switch could not."""
        at = session.dpid, port
        if not (self._within_allowance(at, len(frame)) and (said := self.neighbours.read(frame))):
            return
        self.hosts.hear(at, said)
        self.functions.hear(at, said)
        self.next_hops.hear(at, said)
        switch = self._reconciler.switches.get(session.dpid)
        if switch:
            self._announcer.hear(switch, port, said)
        answered = said.version == 4 and switch and switch.answers_neighbours and switch.in_step
        if not answered and (reply := self.neighbours.answer(at, said)):
            session.send_frame(port, reply)

    def _within_allowance(self, port: Port, size: int) -> bool:
        """Hold a port to the rate of its meter here too, for a switch that has none."""
        now = self._clock()
        left, then = self._allowance.get(port, (PUNT_BURST, now))
        left, kbits = min(PUNT_BURST, left + (now - then) * PUNT_RATE), size / 125
        self._allowance[port] = left - kbits * (left >= kbits), now
        return left >= kbits

    def _ask_host(self, at: Port, host: Node, version: int, probe: bool = True) -> bool:
        address = (host.ip if version == 4 else host.ip6) or ""
        return self._can_send(at) and self._send(at, self.neighbours.question(address, host.vlan, probe))

    def _can_send(self, at: Port) -> bool:
        switch = self._reconciler.switches.get(at[0])
        return bool(switch and switch.audited and self._health.state(at))

    def _send(self, at: Port, frame: bytes) -> bool:
        session = self._sessions.get(at[0]) if self._can_send(at) else None
        if session:
            session.send_frame(at[1], frame)
        return session is not None
