"""LLDP probes: they compare the declared cabling with the real one, and tell a dead switch from a silent one."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable
from typing import Any

from ryu_app.model.network import Network
from ryu_app.rules.walk import Port, link_ports, own_ports
from ryu_app.switches import frames, openflow
from ryu_app.switches.channel import UNCHECKED
from ryu_app.switches.desired_state import Fleet
from ryu_app.switches.health import Health

TICK = 0.5  # seconds
_TICKS_PER_SURVEY = 4
_SURVEYS_TO_MISS = 3  # before a cable is reported as silent
_BOUNCES_TO_MISS = 5  # before a switch without a control connection is taken for dead


class Cabling:
    """A switch that has lost its controller still returns probes to its neighbours; a dead one does not."""

    def __init__(self, fleet: Fleet, health: Health, pause: Callable[[], None]) -> None:
        self._fleet = fleet
        self._health = health
        self._pause = pause
        self._secret = secrets.token_hex(8).encode()
        self._ticks = 0
        self._cables: dict[Port, tuple[str, Port]] = {}  # for each end of a link between datapaths: its id and far end
        self._plugs: dict[Port, tuple[str, str]] = {}  # every declared port, and the key and name of its owner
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
        self._cables, self._plugs = cables, plugs

    def tick(self) -> None:
        """Send the probes that are due."""
        survey = self._ticks % _TICKS_PER_SURVEY == 0
        self._ticks += 1
        switches, asked = self._fleet.switches, set()
        for near, (_, far) in self._cables.items():
            self._pause()
            session, peer = switches[near[0]].usable, switches[far[0]]
            if not (session and self._health.state(near)):
                self._heard.pop(near, None)
                self._missed.pop(near, None)
                continue
            if peer.usable:
                self._health.set_forwarding(far[0], True)
            away = peer.ever_swept and not peer.session
            if away:
                asked.add(far[0])
            elif survey:
                self._missed[near] = self._missed[near] + 1 if peer.usable else 0
            if away or survey:
                frame = frames.probe(*near, self._secret, bounce=away)
                session.channel.send([openflow.packet_out(UNCHECKED, near[1], frame)])
        self._unreturned = Counter({dpid: self._unreturned[dpid] + 1 for dpid in asked})
        for dpid, count in list(self._unreturned.items()):
            if count > _BOUNCES_TO_MISS and not switches[dpid].session:
                self._health.set_forwarding(dpid, False)

    def hear(self, at: Port, frame: bytes) -> None:
        """Take a frame that a switch sent up, in case it is a probe."""
        sender = frames.read_probe(frame, self._secret)
        if sender is None or sender not in self._cables:
            return
        if sender == at:
            dpid = self._cables[sender][1][0]
            self._unreturned[dpid] = 0
            self._health.set_forwarding(dpid, True)
        else:
            self._heard[sender] = at
            self._missed[sender] = 0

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

    def _place(self, port: Port) -> str:
        return f"{self._fleet.switches[port[0]].name} port {port[1]}"
