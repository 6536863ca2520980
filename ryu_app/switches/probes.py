"""LLDP probes: they compare the declared cabling with the real one, and tell a dead switch from a silent one."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.flows import ETH_TYPE_LLDP
from ryu_app.rules.walk import Port, link_ports, own_ports
from ryu_app.switches.health import Health
from ryu_app.switches.switch import Switch

TICK = 0.5  # seconds
_TICKS_PER_SURVEY = 4
_SURVEYS_TO_MISS = 3  # before a cable is reported as silent
_BOUNCES_TO_MISS = 5  # before a switch without a control connection is taken for dead
_TIME_TO_LIVE = 120  # seconds, as LLDP requires one


class Probes:
    """A switch that has lost its controller still returns probes to its neighbours; a dead one does not.

    Its silence is evidence only on a link that has carried probes both ways. ``on_proven`` gets the ids of those
    links whenever they change, to keep them for the next run. ``packets`` is the framework's packet library.
    """

    def __init__(
        self, health: Health, packets: Any, on_proven: Callable[[list[str]], None], pause: Callable[[], None]
    ) -> None:
        self._health = health
        self._packets = packets
        self._on_proven = on_proven
        self._pause = pause
        self._secret = secrets.token_hex(8).encode()  # keeps hosts from forging a probe
        self._ticks = 0
        self._names: dict[int, str] = {}
        self._cables: dict[Port, tuple[str, Port]] = {}  # for each end of a link between datapaths: its id and far end
        self._plugs: dict[Port, tuple[str, str]] = {}  # every declared port, and the key and name of its owner
        self._frames: dict[tuple[Port, bool], bytes] = {}
        self._senders: dict[bytes, Port] = {}  # by a probe's payload
        self._proven: set[str] = set()
        self._heard: dict[Port, Port] = {}
        self._missed: Counter[Port] = Counter()
        self._unreturned: Counter[int] = Counter()

    def load(self, network: Network) -> None:
        """Expect another network's cables."""
        cables: dict[Port, tuple[str, Port]] = {}
        plugs = {port: ("node", node.name) for node in network.nodes.values() for port in own_ports(network, node)}
        for link in network.links.values():
            ends = link_ports(network, link)
            plugs |= dict.fromkeys(ends, ("link", link.id))
            if len(ends) == 2:
                cables |= {ends[0]: (link.id, ends[1]), ends[1]: (link.id, ends[0])}
        recabled = {link for near, (link, far) in self._cables.items() if cables.get(near) != (link, far)}
        self._names = {node.dpid: name for name, node in network.nodes.items() if node.dpid}
        self._cables, self._plugs = cables, plugs
        self._set_proven(self._proven - recabled)

    def recall(self, proven: Collection[str]) -> None:
        """Take the links that carried probes in an earlier run."""
        self._proven = set(proven) & {link for link, _ in self._cables.values()}

    def greet(self, switch: Switch, switches: Mapping[int, Switch]) -> None:
        """Probe a switch's unproven links now, from both ends."""
        for port in switch.ports:
            link, far = self._cables.get(near := (switch.dpid, port), ("", near))
            if link and link not in self._proven and (peer := switches.get(far[0])) and peer.usable:
                self._send(switch, near, bounce=False)
                self._send(peer, far, bounce=False)

    def tick(self, switches: Mapping[int, Switch]) -> None:
        """Send the probes that are due. Misses are counted in probes, so a controller that stood still counts none."""
        survey = self._ticks % _TICKS_PER_SURVEY == 0
        self._ticks += 1
        asked: set[int] = set()
        for near, (link, far) in self._cables.items():
            self._pause()
            switch, peer = switches.get(near[0]), switches.get(far[0])
            if not (switch and peer and switch.usable and switch.in_step and self._health.state(near)):
                self._heard.pop(near, None)
                self._missed.pop(near, None)
            elif not peer.session:
                asked.update([far[0]] if link in self._proven else ())
                self._send(switch, near, bounce=True)
            elif survey:
                self._missed[near] = self._missed[near] + 1 if peer.usable else 0
                if self._missed[near] > _SURVEYS_TO_MISS:
                    self._set_proven(self._proven - {link})
                self._send(switch, near, bounce=False)
        self._unreturned = Counter({dpid: self._unreturned[dpid] + 1 for dpid in asked})
        for dpid, count in list(self._unreturned.items()):
            if count > _BOUNCES_TO_MISS and not switches[dpid].session:
                self._health.set_forwarding(dpid, False)

    def hear(self, at: Port, frame: bytes) -> bool:
        """Take a frame that a switch sent up. Return whether it is one of this run's probes."""
        sender = self._senders.get(frame[12:].rstrip(b"\0"))
        if sender is None or sender not in self._cables:
            return False
        link, far = self._cables[sender]
        if sender == at:
            self._unreturned[far[0]] = 0
            self._health.set_forwarding(far[0], True)
        else:
            self._heard[sender] = at
            self._missed[sender] = 0
        if link not in self._proven and (sender == at or (at == far and self._heard.get(far) == sender)):
            self._set_proven(self._proven | {link})
        return True

    def mismatches(self) -> list[dict[str, Any]]:
        """Return each difference from the topology, with the ``link`` or ``node`` that it concerns."""
        found: dict[tuple[str, str], tuple[str, str]] = {}
        for port, owner in self._plugs.items():
            if self._health.missing(port):
                found.setdefault(owner, ("missing_port", f"{self._place(port)} does not exist"))
        for near, (link, far) in self._cables.items():
            declared = f"{self._place(near)} should lead to {self._place(far)}"
            if self._missed[near] > _SURVEYS_TO_MISS:
                found.setdefault(("link", link), ("silent", f"{declared}, but no probe gets through"))
            elif (real := self._heard.get(near, far)) != far:
                found["link", link] = "miswired", f"{declared}, but leads to {self._place(real)}"
        return [{key: name, "problem": problem, "message": text} for (key, name), (problem, text) in found.items()]

    def _set_proven(self, links: set[str]) -> None:
        if links != self._proven:
            self._proven = links
            self._on_proven(sorted(links))

    def _send(self, switch: Switch, port: Port, bounce: bool) -> None:
        if (port, bounce) not in self._frames:
            self._frames[port, bounce] = frame = self._probe(port, bounce)
            self._senders[frame[12:].rstrip(b"\0")] = port
        if session := switch.session:
            session.send_frame(port[1], self._frames[port, bounce])

    def _probe(self, port: Port, bounce: bool) -> bytes:
        """Return an LLDP frame that names the port it leaves by.

        It does not go to LLDP's own address, which plain bridges keep and the framework's topology app takes.
        """
        lldp, source = self._packets.lldp, identifiers.BOUNCE_MAC if bounce else identifiers.PROBE_MAC
        addresses = map(identifiers.mac_text, (identifiers.PROBE_TARGET_MAC, source))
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
