"""Which links and nodes are up, going by what the switches say of their ports and by the probes."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ryu_app.admission.outages import Part
from ryu_app.model.network import Network
from ryu_app.rules.walk import Port, link_ports, own_ports

_ITSELF = 0  # no port has this number; it stands for the switch as a whole


def port_is_up(port: Any, ofp: Any) -> bool:
    """Return whether one of the framework's port descriptions passes packets both ways."""
    shut = ofp.OFPPC_PORT_DOWN | ofp.OFPPC_NO_RECV | ofp.OFPPC_NO_FWD
    return not (port.config & shut or port.state & (ofp.OFPPS_LINK_DOWN | ofp.OFPPS_BLOCKED))


class Health:
    """A part is down if any of its ports is down or missing, and up once all are known to be up.

    ``report`` gets the verdicts that may have changed; None where there is no evidence either way.
    """

    def __init__(self, report: Callable[[Mapping[Part, bool | None]], None]) -> None:
        self._report = report
        self._lock = threading.Lock()
        self._states: dict[int, dict[int, bool]] = {}  # for each switch that has listed its ports
        self._forwarding: dict[int, bool] = {}
        self._ports: dict[Part, list[Port]] = {}
        self._parts: dict[int, set[Part]] = {}

    def load(self, network: Network) -> None:
        """Watch another network's ports."""
        ports: dict[Part, list[Port]] = {
            ("link", link.id): link_ports(network, link) for link in network.links.values()
        }
        for node in network.nodes.values():
            own = own_ports(network, node) if node.dpid or node.functions else []  # a host's port is its link's
            ports["node", node.name] = [*own, (node.dpid, _ITSELF)] if node.dpid else own
        parts = defaultdict(set)
        for part, watched in ports.items():
            for dpid, _ in watched:
                parts[dpid].add(part)
        with self._lock:
            gone = dict.fromkeys(self._ports.keys() - ports.keys())
            self._ports, self._parts = ports, parts
            self._report(gone | self._verdicts(ports))

    def describe(self, dpid: int, states: Iterable[tuple[int, bool]]) -> None:
        """Take the whole list of a switch's ports."""
        with self._lock:
            self._states[dpid], self._forwarding[dpid] = dict(states), True
            self._tell(dpid)

    def set_port(self, dpid: int, port: int, up: bool | None) -> None:
        """Take news of one port; None if it is gone."""
        with self._lock:
            states = self._states.get(dpid)
            if states is None or states.get(port) == up:
                return
            if up is None:
                del states[port]
            else:
                states[port] = up
            self._tell(dpid)

    def set_forwarding(self, dpid: int, forwarding: bool) -> None:
        """Take news of whether a switch forwards at all."""
        with self._lock:
            if self._forwarding.get(dpid) != forwarding:
                self._forwarding[dpid] = forwarding
                self._tell(dpid)

    def state(self, port: Port) -> bool | None:
        """Return whether a port is up; None if its switch has not listed it."""
        return self._states.get(port[0], {}).get(port[1])

    def missing(self, port: Port) -> bool:
        """Return whether a switch has listed its ports, and this is not among them."""
        return port[0] in self._states and self.state(port) is None

    def is_down(self, link: str) -> bool:
        """Return whether a link is known to have failed."""
        return False in map(self._evidence, self._ports.get(("link", link), ()))

    def cut_off(self, dpid: int) -> bool:
        """Return whether a switch has stopped forwarding, or all its neighbours have lost their links to it."""
        links = (self._ports.get(part, ()) for part in self._parts.get(dpid, ()))
        far_ends = [self._evidence(port) for ports in links for port in ports if port[0] != dpid]
        return self._forwarding.get(dpid) is False or set(far_ends) == {False}

    def _evidence(self, port: Port) -> bool | None:
        if port[1] == _ITSELF:
            return self._forwarding.get(port[0])
        return bool(self.state(port)) if port[0] in self._states else None

    def _verdicts(self, parts: Iterable[Part]) -> dict[Part, bool | None]:
        found = {part: set(map(self._evidence, self._ports[part])) for part in parts}
        return {part: False if False in seen else None if None in seen else True for part, seen in found.items()}

    def _tell(self, dpid: int) -> None:
        self._report(self._verdicts(self._parts.get(dpid, ())))
