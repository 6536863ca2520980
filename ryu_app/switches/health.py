"""Which links and nodes are up, going by what the switches say of their ports."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from ryu_app.model.network import Network
from ryu_app.rules.walk import Port, link_ports, own_ports

_Part = tuple[bool, str]  # whether it is a link, and its name
_ITSELF = 0  # no port has this number; it stands for the switch as a whole


class Health:
    """A part is down if any of its ports is down or missing, and up once all are known to be up."""

    def __init__(self, report: Callable[[Mapping[str, bool], Mapping[str, bool]], None]) -> None:
        self._report = report
        self._lock = threading.Lock()
        self._states: dict[int, dict[int, bool]] = {}
        self._ports: dict[_Part, list[Port]] = {}
        self._parts: dict[int, set[_Part]] = {}

    def load(self, network: Network) -> None:
        """Watch another network's ports."""
        ports = {(True, link.id): link_ports(network, link) for link in network.links.values()}
        for node in network.nodes.values():
            if node.dpid:
                ports[False, node.name] = [*own_ports(network, node), (node.dpid, _ITSELF)]
            elif node.functions:
                ports[False, node.name] = own_ports(network, node)
        parts = defaultdict(set)
        for part, watched in ports.items():
            for dpid, _ in watched:
                parts[dpid].add(part)
        with self._lock:
            self._ports, self._parts = ports, parts
            self._tell(ports)

    def describe(self, dpid: int, states: Iterable[tuple[int, bool]]) -> None:
        """Take the whole list of a switch's ports."""
        with self._lock:
            self._states[dpid] = dict(states) | {_ITSELF: True}
            self._tell(self._parts.get(dpid, ()))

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
            self._tell(self._parts.get(dpid, ()))

    def set_forwarding(self, dpid: int, forwarding: bool) -> None:
        """Take news of whether a switch forwards at all."""
        self.set_port(dpid, _ITSELF, forwarding)

    def state(self, port: Port) -> bool | None:
        """Return whether a port is up; None if its switch has not listed it."""
        return self._states.get(port[0], {}).get(port[1])

    def missing(self, port: Port) -> bool:
        """Return whether a switch has listed its ports, and this is not among them."""
        return port[0] in self._states and self.state(port) is None

    def isolated(self, dpid: int) -> bool:
        """Return whether all of a switch's neighbours have lost their links to it, as when it has lost power."""
        links = (self._ports.get(part, ()) for part in self._parts.get(dpid, ()))
        far_ends = [port for ports in links for port in ports if port[0] != dpid]
        return bool(far_ends) and not any(map(self.state, far_ends))

    def _tell(self, parts: Iterable[_Part]) -> None:
        links: dict[str, bool] = {}
        nodes: dict[str, bool] = {}
        for is_link, name in parts:
            watched = self._ports[is_link, name]
            known = [bool(self.state(port)) for port in watched if port[0] in self._states]
            if not all(known) or len(known) == len(watched):
                (links if is_link else nodes)[name] = all(known)
        if links or nodes:
            self._report(links, nodes)
