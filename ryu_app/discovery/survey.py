"""The survey: probes every port of the switches that connect, then asks for hosts where no probe crossed.

Nothing is flooded and nothing that comes back is sent on, so loops do no harm.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ryu_app.discovery.frames import Claim, Frames, Prefix, Probe
from ryu_app.discovery.sightings import PortDescription, Sightings, Station, SwitchPort
from ryu_app.discovery.switch_link import RULE_LIFETIME, SwitchLink
from ryu_app.switches.health import port_is_up
from ryu_app.switches.port_tracker import OFPP_LOCAL

TICK = 0.02  # seconds
ANSWER_TIMEOUT = 10  # seconds for a switch to answer a barrier
_PROBE_INTERVAL = 0.4  # seconds; also how long the last frames get to come back
_PROBES_BEFORE_ASKING = 2
_QUESTIONS_PER_TICK = 64
_MAX_OVERTIME, _SLOWEST_RATE = 30, 500  # seconds, and the questions a second that are allowed for on top
_MAX_CLAIMS = 100_000  # addresses, so that made-up ones cannot fill the memory


@dataclass
class _Switch:
    """How far the survey of one connection is. A switch gets more only once it has answered the last barrier."""

    link: SwitchLink
    renewed: float
    probed: float = float("-inf")
    barrier: int | None = None
    barrier_sent: float = 0
    ports: dict[int, PortDescription] = field(default_factory=dict)
    probes: Counter[int] = field(default_factory=Counter)  # rounds, by port
    sweeps: Counter[int] = field(default_factory=Counter)  # times that all questions were begun, by port
    sweeping: Sequence[int] = ()
    next_question: int = 0
    busy: float = 0  # when it last had work in hand

    @property
    def settled(self) -> bool:
        return self.probed - self.busy > _PROBE_INTERVAL and not self.sweeping


def _describe(port: Any, ofp: Any) -> PortDescription:
    name = port.name.decode(errors="replace") if isinstance(port.name, bytes) else port.name
    speed = 0 if port.port_no == OFPP_LOCAL else port.curr_speed / 1000  # with no cable, it is made up
    return PortDescription(name, speed, port_is_up(port, ofp, marks_live=False), port.hw_addr)


class Survey:
    """Feed it the framework's events and call ``tick`` often, one call at a time. ``seen`` is the result."""

    def __init__(self, prefixes: Sequence[Prefix], vlans: Sequence[int], clock: Callable[[], float]) -> None:
        self.seen = Sightings()
        self.last_arrival: float | None = None  # when a switch last connected for the first time
        self.failed_handshakes = 0
        self._frames = Frames()
        self._questions = list(self._frames.questions(prefixes, vlans))
        self._clock = clock
        self._switches: dict[Any, _Switch] = {}  # by Datapath
        # Connections whose dpid is in use, with their ports: those tell a twin from a switch that has called twice.
        self._waiting: dict[Any, dict[int, PortDescription]] = {}
        self._crossed: set[SwitchPort] = set()
        self._cabled: set[SwitchPort] = set()  # whose direct probe has arrived
        self._answered: set[SwitchPort] = set()
        self._claims = 0
        self._withdrawn = False

    def on_connect(self, datapath: Any) -> None:
        """Begin on a switch that has finished its handshake."""
        if self._withdrawn:
            return
        link = SwitchLink(datapath, self._frames.mac)
        link.ask_for_ports()
        if self._is_connected(link.dpid):
            self._waiting[datapath] = {}
            return
        self.seen.troubles.pop(link.dpid, None)
        if link.dpid not in self.seen.switches:
            self.seen.switches[link.dpid], self.last_arrival = "", self._clock()
        self._switches[datapath] = switch = _Switch(link, renewed=self._clock())
        link.add_rules()
        self._await(switch)

    def on_disconnect(self, datapath: Any) -> None:
        """Keep what was learnt of a switch that has gone."""
        self._waiting.pop(datapath, None)
        if datapath.id is None:
            self.failed_handshakes += 1
        elif datapath in self._switches:
            self._give_up(self._switches[datapath], "lost its connection")

    def on_ports(self, datapath: Any, ports: Iterable[Any], deleted: bool = False) -> None:
        """Take descriptions of ports, from a reply or a change."""
        ofp = datapath.ofproto
        real = (port for port in ports if port.port_no <= ofp.OFPP_MAX or port.port_no == OFPP_LOCAL)
        described = {port.port_no: _describe(port, ofp) for port in real}
        if datapath in self._waiting:
            self._waiting[datapath] |= described
        if not (switch := self._switches.get(datapath)):
            return
        for number, port in described.items():
            at = SwitchPort(datapath.id, number)
            if deleted:
                switch.ports.pop(number, None)
                self.seen.ports.pop(at, None)
            else:
                switch.ports[number] = self.seen.ports[at] = port
            if number == OFPP_LOCAL:
                self.seen.switches[datapath.id] = port.name

    def on_frame(self, datapath: Any, port: int, frame: bytes) -> None:
        """Take a frame that a switch sent up."""
        if datapath not in self._switches:
            return
        at = SwitchPort(datapath.id, port)
        match self._frames.read(frame):
            case Probe(origin, direct) if origin in self.seen.ports and at in self.seen.ports:
                self.seen.crossings[origin, at] = direct or self.seen.crossings.get((origin, at), False)
                self._crossed |= {origin, at}
                self._cabled |= {origin} if direct else set()
            case Claim(mac, vlan, address) if at in self.seen.ports and self._claims < _MAX_CLAIMS:
                addresses = self.seen.stations.setdefault(Station(at, mac, vlan), set())
                self._claims += address not in addresses
                addresses.add(address)
                self._answered.add(at)

    def on_barrier(self, datapath: Any, xid: int) -> None:
        """Take the answer to a barrier."""
        if (switch := self._switches.get(datapath)) and switch.barrier == xid:
            switch.barrier = None
            if self._withdrawn:
                del self._switches[datapath]

    def on_error(self, datapath: Any, error: Any) -> None:
        """Note that a switch refused something."""
        if (switch := self._switches.get(datapath)) and not switch.link.is_harmless(error):
            self.seen.troubles[datapath.id] = (
                f"refused a message (OpenFlow error {error.type}, code {error.code}), so links and hosts may be missing"
            )

    def tick(self) -> None:
        """Send what is due."""
        for datapath in list(self._waiting):
            self._examine_waiting(datapath)
        for switch in list(self._switches.values()):
            now = self._clock()
            if switch.barrier is not None:
                if now - switch.barrier_sent > ANSWER_TIMEOUT:
                    switch.link.delete_rules()
                    self._give_up(switch, "stopped answering")
            elif now - switch.renewed > RULE_LIFETIME / 3:
                switch.renewed = now
                switch.link.add_rules()
                self._await(switch)
            elif now - switch.probed > _PROBE_INTERVAL:
                self._probe(switch)
            elif switch.sweeping:
                self._ask(switch)

    def settled(self) -> bool:
        """Return whether every port has been probed and asked, and the answers have had their time."""
        return all(switch.settled for switch in self._switches.values())

    def has_silent_port(self) -> bool:
        """Return whether a port is up, though no probe has crossed it and nobody has been heard on it."""
        silent = self.seen.ports.keys() - self._crossed - self._answered
        return any(self.seen.ports[port].up for port in silent if port.number != OFPP_LOCAL)

    def give_up_after(self, overtime: float) -> bool:
        """Return whether to end unsettled, as when a switch reconnects for ever, and note which switches that is."""
        if overtime < _MAX_OVERTIME + len(self._questions) * len(self._switches) / _SLOWEST_RATE:
            return False
        for switch in self._switches.values():
            if not switch.settled:
                self.seen.troubles[switch.link.dpid] = "kept changing, so links and hosts may be missing"
        return True

    def withdraw(self) -> None:
        """Stop, and delete the rules. Go on ticking until ``withdrawn``."""
        self._withdrawn = True
        for switch in self._switches.values():
            switch.link.delete_rules()
            self._await(switch)

    def withdrawn(self) -> bool:
        """Return whether each switch has confirmed the deletion, or been given up on."""
        return not self._switches

    def _is_connected(self, dpid: int) -> bool:
        return any(switch.link.dpid == dpid for switch in self._switches.values())

    def _examine_waiting(self, datapath: Any) -> None:
        """Leave a connection out if it is another switch's, or else begin on it once the first one has ended."""
        ports = self._waiting[datapath]
        known = {(port.name, port.mac) for at, port in self.seen.ports.items() if at.dpid == datapath.id}
        if ports and known and known.isdisjoint((port.name, port.mac) for port in ports.values()):
            del self._waiting[datapath]
            name = ports[OFPP_LOCAL].name if OFPP_LOCAL in ports else "one"
            self.seen.twins.setdefault(datapath.id, set()).add(f"{name} at {datapath.address[0]}")
        elif ports and not self._is_connected(datapath.id):
            del self._waiting[datapath]
            self.on_connect(datapath)

    def _probe(self, switch: _Switch) -> None:
        """Probe again all but the plain cables: the switch at the far end may connect at any time."""
        switch.probed = self._clock()
        ports = [SwitchPort(switch.link.dpid, number) for number, port in switch.ports.items() if port.up]
        if not switch.sweeping:
            switch.sweeping = [port.number for port in ports if self._is_to_be_asked(switch, port)]
            switch.sweeps.update(switch.sweeping)
            switch.next_question = 0
        for port in ports:
            if port not in self._cabled:
                switch.link.send_frames([port.number], self._frames.probes(port))
                switch.probes[port.number] += 1
                if switch.probes[port.number] <= _PROBES_BEFORE_ASKING:
                    switch.busy = switch.probed
        self._await(switch)

    def _is_to_be_asked(self, switch: _Switch, port: SwitchPort) -> bool:
        """A port where nobody answers is asked twice, in case a frame was lost."""
        if not self._questions or port in self._crossed or switch.probes[port.number] < _PROBES_BEFORE_ASKING:
            return False
        return switch.sweeps[port.number] < (1 if port in self._answered else 2)

    def _ask(self, switch: _Switch) -> None:
        first, switch.next_question = switch.next_question, switch.next_question + _QUESTIONS_PER_TICK
        ports = [number for number in switch.sweeping if (switch.link.dpid, number) not in self._crossed]
        switch.link.send_frames(ports, self._questions[first : switch.next_question])
        switch.sweeping = ports if switch.next_question < len(self._questions) else ()
        switch.busy = self._clock()
        self._await(switch)

    def _await(self, switch: _Switch) -> None:
        switch.barrier, switch.barrier_sent = switch.link.barrier(), self._clock()

    def _give_up(self, switch: _Switch, why: str) -> None:
        del self._switches[switch.link.datapath]
        self.seen.troubles.setdefault(
            switch.link.dpid,
            f"{why}, so links and hosts may be missing; discovery's rules there expire within {RULE_LIFETIME} s",
        )
