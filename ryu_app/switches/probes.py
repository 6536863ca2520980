"""Probes across links and through functions: what they are, and what their arrival or absence says.

LLDP frames compare the declared cabling with the real one, and tell a dead switch from one that has only lost its
controller. liveness.py judges the links and functions that stop passing probes.
"""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Function, Network
from ryu_app.rules import function_probes, identifiers
from ryu_app.rules.flows import ETH_TYPE_LLDP
from ryu_app.rules.ports import Port, function_ports, link_ports, own_ports
from ryu_app.switches.health import Health
from ryu_app.switches.liveness import Liveness, Way
from ryu_app.switches.switch import Switch

TICK = 0.5  # seconds
_BOUNCES_TO_MISS = 5  # before a switch without a control connection is taken for dead
_TICKS_TO_FORGET = 12  # after which a cable that led elsewhere, and now leads nowhere, is called silent
_TIME_TO_LIVE = 120  # seconds, as LLDP requires one
_WITNESS = identifiers.WITNESS_MAC.to_bytes(6)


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
        self._names: dict[int, str] = {}
        self._cables: dict[Port, tuple[str, Port]] = {}  # for each end of a link between datapaths: its id and far end
        self._functions: dict[Port, tuple[Part, Function]] = {}  # those that are probed, by their out ports
        self._plugs: dict[Port, tuple[str, str]] = {}  # every declared port, and the key and name of its owner
        self._frames: dict[Port, bytes] = {}
        self._senders: dict[bytes, Port] = {}  # by a probe's payload
        self._heard: dict[Port, tuple[Port, int]] = {}  # where a port's probes last arrived, and in which tick
        self._ticks = 0
        self._unreturned: Counter[int] = Counter()

    def load(self, network: Network) -> None:
        """Expect another network's cables and functions."""
        cables: dict[Port, tuple[str, Port]] = {}
        functions: dict[Port, tuple[Part, Function]] = {}
        plugs = {port: ("node", node.name) for node in network.nodes.values() for port in own_ports(network, node)}
        ways = []
        for link in network.links.values():
            self._pause()
            ends = link_ports(network, link)
            plugs |= dict.fromkeys(ends, ("link", link.id))
            if len(ends) == 2:
                for near, far in (ends, ends[::-1]):
                    cables[near], frame = (link.id, far), self._frame(near)
                    ways.append(
                        Way(("link", link.id), near, far, frame, _WITNESS + frame[6:], link.capacity, link.delay)
                    )
        witness = function_probes.witness_frame()
        for name, (server, key) in network.instances.items():
            node = network.nodes[server]
            if function_probes.is_probed(function := node.functions[key]):
                start, end = function_ports(network, node, function)
                functions[end], frame = (("function", name), function), function_probes.probe_frame(function)
                ways.append(Way(("function", name), start, end, frame, witness, node.capacity or 0, function.delay))
        changed = {("link", link) for near, (link, far) in self._cables.items() if cables.get(near) != (link, far)}
        changed |= {known[0] for end, known in self._functions.items() if functions.get(end) != known}
        self._names = {node.dpid: name for name, node in network.nodes.items() if node.dpid}
        self._cables, self._functions, self._plugs = cables, functions, plugs
        self._liveness.load(ways, changed)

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
                frame = self._frames[near]
                session.send_frame(near[1], frame[:6] + identifiers.BOUNCE_MAC.to_bytes(6) + frame[12:])
        self._unreturned = Counter({dpid: self._unreturned[dpid] + 1 for dpid in asked})
        for dpid, count in list(self._unreturned.items()):
            if count > _BOUNCES_TO_MISS and not switches[dpid].session:
                self._health.set_forwarding(dpid, False)

    def heard_from(self, dpid: int) -> None:
        """Take a sign of life from a switch: the probes that it did not return before count no longer."""
        self._unreturned[dpid] = 0

    def hear(self, at: Port, frame: bytes) -> bool:
        """Take a frame that a switch sent up. Return whether it is one of this run's probes."""
        if _WITNESS in (frame[:6], frame[6:12]):
            self._liveness.witnessed(at)
            return True
        if at in self._functions and function_probes.is_probe(frame):
            self._liveness.passed(at)
            return True
        sender = self._senders.get(frame[12:].rstrip(b"\0"))
        if sender is None or not (cable := self._cables.get(sender)):
            return False
        far = cable[1]
        if sender == at:
            self.heard_from(far[0])
            self._health.set_forwarding(far[0], True)
            self._liveness.passed(at)
        else:
            self._heard[sender] = at, self._ticks
        if at in (sender, far):
            self._liveness.passed(far)
        return True

    def mismatches(self) -> list[dict[str, Any]]:
        """Return each difference from the topology, with the ``link`` or ``node`` that it concerns."""
        found: dict[tuple[str, str], tuple[str, str]] = {}
        for near, (link, far) in self._cables.items():
            declared = f"{self._place(near)} should lead to {self._place(far)}"
            real, when = self._heard.get(near, (far, 0))
            if real != far and (self._ticks < when + _TICKS_TO_FORGET or not self._liveness.quiet(far)):
                found["link", link] = "miswired", f"{declared}, but leads to {self._place(real)}"
            elif self._liveness.quiet(far):
                found.setdefault(("link", link), ("silent", f"{declared}, but no probe gets through"))
        return [{key: name, "problem": problem, "message": text} for (key, name), (problem, text) in found.items()]

    def _frame(self, port: Port) -> bytes:
        if port not in self._frames:
            self._frames[port] = frame = self._probe(port)
            self._senders[frame[12:].rstrip(b"\0")] = port
        return self._frames[port]

    def _probe(self, port: Port) -> bytes:
        """Return an LLDP frame that names the port it leaves by.

        It does not go to LLDP's own address, which plain bridges keep and the framework's topology app takes.
        """
        lldp = self._packets.lldp
        addresses = map(identifiers.mac_text, (identifiers.PROBE_TARGET_MAC, identifiers.PROBE_MAC))
        fields = [
            lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=b"%016x" % port[0]),
            lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=b"%08x" % port[1]),
            lldp.TTL(ttl=_TIME_TO_LIVE),
            lldp.SystemName(system_name=self._secret),
            lldp.End(),
        ]
        frame = self._packets.ethernet.ethernet(*addresses, ETH_TYPE_LLDP) / lldp.lldp(fields)
        frame.serialize()
        return bytes(frame.data)

    def _place(self, port: Port) -> str:
        return f"{self._names.get(port[0], hex(port[0]))} port {port[1]}"
