"""Probes across links, through functions and to gateways: what they are, and what their arrival or absence says.

Those across links compare the declared cabling with the real one, and tell a dead switch from one that has only lost
its controller. A *gateway* is a host with routes, and its probe is the question for its MAC. liveness.py judges the
parts that stop passing probes.
"""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Function, Link, Network, Node
from ryu_app.rules import function_probes, link_frames
from ryu_app.rules.flows import ETH_TYPE_LLDP
from ryu_app.rules.identifiers import BOUNCE_MAC, PROBE_MAC, PROBE_TARGET_MAC, REVERSE_PROBE_MAC, WITNESS_MAC
from ryu_app.rules.ports import Port, function_ports, host_ports, link_ports
from ryu_app.switches.health import Health
from ryu_app.switches.liveness import Liveness, Way
from ryu_app.switches.neighbours import Neighbours
from ryu_app.switches.switch import Switch

TICK = 0.5  # seconds
_BOUNCES_TO_MISS = 5  # before a switch without a control connection is taken for dead
_TICKS_TO_FORGET = 12  # after which a cable that led elsewhere, and now leads nowhere, is called silent
_WITNESS, _ASKER = WITNESS_MAC.to_bytes(6), PROBE_MAC.to_bytes(6)


class _Gateway(NamedTuple):
    """A host with routes. ``part`` is what its silence takes down."""

    host: Node
    part: Part
    ports: list[Port]


class Probes:
    """A switch that has lost its controller still returns probes to its neighbours; a dead one does not.

    Its silence is evidence only on a link that has carried probes both ways. ``packets`` is the framework's packet
    library.
    """

    def __init__(self, health: Health, liveness: Liveness, packets: Any, pause: Callable[[], None]) -> None:
        self._health = health
        self._liveness = liveness
        self._packets = packets
        self._pause = pause
        self._secret = secrets.token_hex(8).encode()  # keeps hosts from forging a probe
        self._network: Network
        self._neighbours: Neighbours
        self._names: dict[int, str] = {}
        self._cables: dict[Port, tuple[str, Port]] = {}  # for each end of a link between datapaths: its id and far end
        self._functions: dict[Port, tuple[Part, Function]] = {}  # those that are probed, by their out ports
        self._gateways: dict[Port, list[_Gateway]] = {}
        self._senders: dict[bytes, Port] = {}  # by a probe's payload
        self._heard: dict[Port, tuple[Port, int]] = {}  # where a port's probes last arrived, and in which tick
        self._ticks = 0
        self._unreturned: Counter[int] = Counter()

    def load(self, network: Network) -> None:
        """Expect another network's cables, functions and gateways."""
        self._network, self._neighbours = network, Neighbours(network, self._packets)
        cables: dict[Port, tuple[str, Port]] = {}
        functions: dict[Port, tuple[Part, Function]] = {}
        gateways: dict[Port, list[_Gateway]] = {}
        ways: list[Way] = []
        for link in network.links.values():
            self._pause()
            ends = link_ports(network, link)
            if len(ends) == 2:
                cables[ends[0]], cables[ends[1]] = (link.id, ends[1]), (link.id, ends[0])
                ways += self._link_ways(link, ends)
            elif gateway := _gateway_on(network, link):
                gateways.setdefault(ends[0], []).append(gateway)
                ways.append(self._gateway_way(gateway, link, ends[0]))
        witness = function_probes.witness_frame()
        for name, (server, key) in network.instances.items():
            node = network.nodes[server]
            if function_probes.is_probed(function := node.functions[key]):
                start, end = function_ports(network, node, function)
                functions[end], probes = (("function", name), function), (function_probes.probe_frame(function),) * 2
                ways.append(Way(("function", name), start, end, probes, witness, node.capacity or 0, function.delay))
        changed = {("link", link) for near, (link, far) in self._cables.items() if cables.get(near) != (link, far)}
        changed |= {known[0] for end, known in self._functions.items() if functions.get(end) != known}
        changed |= {part for part, *_ in _addressed(self._gateways) - _addressed(gateways)}
        self._names = {node.dpid: name for name, node in network.nodes.items() if node.dpid}
        self._cables, self._functions, self._gateways = cables, functions, gateways
        self._senders = {self._payload(port): port for port in cables}
        self._liveness.load(ways, changed)

    def _link_ways(self, link: Link, ends: list[Port]) -> Iterator[Way]:
        witness = link_frames.frame(PROBE_TARGET_MAC, WITNESS_MAC)
        for (near, far), source in ((ends, PROBE_MAC), (ends[::-1], REVERSE_PROBE_MAC)):
            probe = link_frames.frame(PROBE_TARGET_MAC, source, self._payload(near))
            yield Way(("link", link.id), near, far, (probe, probe), witness, link.capacity, link.delay)

    def _gateway_way(self, gateway: _Gateway, link: Link, port: Port) -> Way:
        host, ask = gateway.host, self._neighbours.question
        assert host.ip and host.ip6
        questions = ask(host.ip, host.vlan), ask(host.ip6, host.vlan), ask(host.ip, host.vlan, probe=True)
        witness = link_frames.frame(PROBE_MAC, WITNESS_MAC)
        return Way(gateway.part, port, port, questions, witness, link.capacity, 2 * link.delay)

    def tick(self, switches: Mapping[int, Switch]) -> None:
        """Probe the switches that have no control connection. A controller that stood still counts no miss."""
        self._ticks += 1
        asked: set[int] = set()
        for near, (link, far) in self._cables.items():
            self._pause()
            switch, peer = switches.get(near[0]), switches.get(far[0])
            if not (switch and peer and switch.usable and switch.in_step and self._health.state(near)):
                self._heard.pop(near, None)
            elif not peer.session and (session := switch.session):
                if ("link", link) in self._liveness.proven and ("link", link) not in self._liveness.silent:
                    asked.add(far[0])
                bounce = PROBE_TARGET_MAC, BOUNCE_MAC, self._payload(near)
                session.send_frame(near[1], link_frames.frame(*bounce))
                if not peer.known:  # it may have the rules of an earlier version, which return only this type
                    session.send_frame(near[1], link_frames.frame(*bounce, ETH_TYPE_LLDP))
        self._unreturned = Counter({dpid: self._unreturned[dpid] + 1 for dpid in asked})
        for dpid, count in list(self._unreturned.items()):
            if count > _BOUNCES_TO_MISS and not switches[dpid].session:
                self._health.set_forwarding(dpid, False)

    def heard_from(self, dpid: int) -> None:
        """Take a sign of life from a switch: the probes that it did not return before count no longer."""
        self._unreturned[dpid] = 0

    def hear(self, at: Port, frame: bytes) -> bool:
        """Take a frame that a base rule sent up. Return whether it is a probe of this run, and of no other use."""
        if frame[6:12] == _WITNESS:
            self._liveness.witnessed(at)
            return True
        if (function := self._functions.get(at)) and function_probes.is_probe(frame):
            self._liveness.passed(function[0], at)
            return True
        if at in self._gateways and frame.startswith(_ASKER):
            self._hear_answer(at, frame)
        sender = self._senders.get(frame[link_frames.HEADER_SIZE :].rstrip(b"\0"))
        if sender is None or not (cable := self._cables.get(sender)):
            return False
        part, far = ("link", cable[0]), cable[1]
        if sender == at:
            self.heard_from(far[0])
            self._health.set_forwarding(far[0], True)
            self._liveness.passed(part, at)
        else:
            self._heard[sender] = at, self._ticks
        if at in (sender, far):
            self._liveness.passed(part, far)
        return True

    def _hear_answer(self, at: Port, frame: bytes) -> None:
        """Take a frame to the controller's own MAC. Only an answer shows that a gateway both hears and sends."""
        said = self._neighbours.read(frame)
        for host, part, ports in self._gateways.get(at, ()):
            if said and not said.target and said.address in (host.ip, host.ip6) and said.vlan == host.vlan:
                for port in ports:
                    self._liveness.passed(part, port)

    def mismatches(self) -> list[dict[str, Any]]:
        """Return each difference from the topology, with the ``link`` or ``node`` that it concerns."""
        found: dict[tuple[str, str], tuple[str, str]] = {}
        for near, (link, far) in self._cables.items():
            declared = f"{self._place(near)} should lead to {self._place(far)}"
            (real, when), quiet = self._heard.get(near, (far, 0)), self._liveness.quiet(("link", link), far)
            if real != far and (self._ticks < when + _TICKS_TO_FORGET or not quiet):
                found["link", link] = "miswired", f"{declared}, but leads to {self._place(real)}"
            elif quiet:
                found.setdefault(("link", link), ("silent", f"{declared}, but no probe gets through"))
        for port, gateways in self._gateways.items():
            for host, part, _ in gateways:
                if part in self._liveness.silent and self._health.state(port):
                    text = f"{host.name}, on {self._place(port)}, has stopped answering for {host.ip}"
                    found["node", host.name] = "silent", text
        return [{key: name, "problem": problem, "message": text} for (key, name), (problem, text) in found.items()]

    def _payload(self, port: Port) -> bytes:
        """Return what names the port that a probe leaves by. Padding can be told from it."""
        return port[0].to_bytes(8) + port[1].to_bytes(4) + self._secret

    def _place(self, port: Port) -> str:
        name = self._names.get(port[0], hex(port[0]))
        return f"{name} port {self._network.stated_port(name, port[1])}"


def _gateway_on(network: Network, link: Link) -> _Gateway | None:
    """Return the gateway that a link plugs straight in, if any.

    Its silence takes down that link, or itself if it has a bond. On a shared port it takes down no part that Health
    knows, since the other hosts there would lose their link too.
    """
    for host in map(network.nodes.__getitem__, link.ends):
        if host.routes and not host.dpid:
            part = ("node", host.name) if host.bond else ("link", link.id)
            shared = host.name in network.shared_ports
            return _Gateway(host, ("gateway", host.name) if shared else part, host_ports(network, host))
    return None


def _addressed(gateways: Mapping[Port, list[_Gateway]]) -> set[tuple[Any, ...]]:
    """Return each gateway's part, with all that decides whether it answers."""
    return {(part, at, host.ip, host.ip6, host.vlan) for at, each in gateways.items() for host, part, _ in each}
