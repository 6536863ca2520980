"""Which links, nodes and functions are up, going by what the switches say of their ports and by the probes."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any

from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Network, instance_name
from ryu_app.rules.ports import Port, function_ports, link_ports, own_ports
from ryu_app.switches.bonds import Bonds
from ryu_app.switches.hold_down import HoldDown

_ITSELF = 0  # no port has this number; it stands for the switch as a whole
_NO_MAC = "00:00:00:00:00:00"


def port_is_up(port: Any, ofp: Any, marks_live: bool) -> bool:
    """Return whether one of the framework's port descriptions passes packets both ways.

    On a switch that ``marks_live`` ports, one without that mark is down: BFD clears it, and leaves the carrier up.
    An internal port that was moved into a container is shown as down and with no MAC, although it forwards.
    """
    if (port.hw_addr, port.config, port.state) == (_NO_MAC, ofp.OFPPC_PORT_DOWN, ofp.OFPPS_LINK_DOWN):
        return True
    if marks_live and not port.state & ofp.OFPPS_LIVE:
        return False
    shut = ofp.OFPPC_PORT_DOWN | ofp.OFPPC_NO_RECV | ofp.OFPPC_NO_FWD
    return not (port.config & shut or port.state & (ofp.OFPPS_LINK_DOWN | ofp.OFPPS_BLOCKED))


class Health:
    """A part is down if any of its ports is down or missing, and up once all are known to be up.

    It is also down while it is silent, or held down. A server, and the link of one that plugs straight in, is down by
    its functions' ports only if all of its functions are. So is a bond's leg that is not in use.
    The ports of a function on demand speak for nothing else. While it is *resting*, or not running, it gets no verdict.

    ``report`` gets the verdicts that may have changed; None where there is no evidence either way.
    """

    def __init__(self, report: Callable[[Mapping[Part, bool | None]], None], clock: Callable[[], float]) -> None:
        self._report = report
        self._hold_down = HoldDown(clock)
        self._bonds = Bonds(self._leg_evidence, clock)
        self._silent: frozenset[Part] = frozenset()
        self._resting: frozenset[Part] = frozenset()
        self._blocked: frozenset[Port] = frozenset()
        self._functions: dict[Part, list[list[Port]]] = {}  # for those servers and links: the ports for each function
        self._servers: dict[Part, Part] = {}  # of each function
        self._lock = threading.Lock()
        self._states: dict[int, dict[int, bool]] = {}  # for each switch that has listed its ports
        self._forwarding: dict[int, bool] = {}
        self._ports: dict[Part, list[Port]] = {}
        self._parts: dict[int, set[Part]] = {}

    def load(self, network: Network, listed: Mapping[int, Mapping[int, bool]] | None = None) -> None:
        """Watch another network's ports. ``listed`` are news as for ``describe``, which must count at the same time."""
        ports: dict[Part, list[Port]] = {
            ("link", link.id): link_ports(network, link) for link in network.links.values()
        }
        functions: dict[Part, list[list[Port]]] = {}
        servers: dict[Part, Part] = {}
        for node in network.nodes.values():
            server: Part = "node", node.name
            own = own_ports(network, node) if node.dpid and not node.functions else []  # a host's port is its link's
            ports[server] = [*own, (node.dpid, _ITSELF)] if node.dpid else own
            if not node.datapath:
                continue
            for function in node.functions.values():
                part = "function", instance_name(node.name, function.name)
                ports[part], servers[part] = function_ports(network, node, function), server
                functions.setdefault(server, []).append([] if function.on_demand else ports[part])
                for leg in network.legs.get(node.name, ()) if function.on_demand else ():
                    ports["link", leg.id] = []
        for link in network.links.values():
            for end in link.ends:
                if ("node", end) in functions and not (network.nodes[end].dpid or end in network.legs):
                    ports["link", link.id], functions["link", link.id] = [], [f[:1] for f in functions["node", end]]
        parts = defaultdict(set)
        for part, watched in ports.items():
            for dpid, _ in chain(watched, *functions.get(part, ())):
                parts[dpid].add(part)
        with self._lock:
            for dpid, states in (listed or {}).items():
                self._states[dpid], self._forwarding[dpid] = dict(states), True
            self._bonds.load(network)
            gone = dict.fromkeys(self._ports.keys() - ports.keys())
            for part, watched in self._ports.items():
                if (watched, self._functions.get(part)) != (ports.get(part), functions.get(part)):
                    self._hold_down.forget(part)
            self._ports, self._parts, self._functions, self._servers = ports, parts, functions, servers
            self._report(gone | self._verdicts(ports))

    def describe(self, dpid: int, states: Mapping[int, bool]) -> None:
        """Take the whole list of a switch's ports."""
        with self._lock:
            if (self._states.get(dpid), self._forwarding.get(dpid)) != (states, True):
                self._states[dpid], self._forwarding[dpid] = dict(states), True
                self._tell(dpid)

    def heard_host(self, port: Port) -> None:
        """Take a frame from the host on a port, which shows the leg that a bond uses."""
        with self._lock:
            if legs := self._bonds.hear(port):
                self._report(self._verdicts(legs))

    def standby_links(self) -> list[str]:
        """Return the legs of bonds that are down only in that they are not in use."""
        with self._lock:
            return self._bonds.standby()

    def set_forwarding(self, dpid: int, forwarding: bool) -> None:
        """Take news of whether a switch forwards at all."""
        with self._lock:
            if self._forwarding.get(dpid) != forwarding:
                self._forwarding[dpid] = forwarding
                self._tell(dpid)

    def set_silent(self, parts: frozenset[Part]) -> None:
        """Take the links and functions that have stopped passing probes."""
        with self._lock:
            changed, self._silent = parts ^ self._silent, parts
            if changed := changed & self._ports.keys():
                self._report(self._verdicts(changed))

    def set_resting(self, parts: frozenset[Part]) -> None:
        """Take the functions on demand that are not running."""
        with self._lock:
            woken, self._resting = self._resting - parts, parts
            for part in parts:
                self._hold_down.forget(part)
            if woken := woken & self._ports.keys():
                self._report(self._verdicts(woken))

    def set_blocked(self, ports: frozenset[Port]) -> None:
        """Take the ports that count as down although their switches show them as up."""
        with self._lock:
            changed, self._blocked = ports ^ self._blocked, ports
            for dpid in {dpid for dpid, _ in changed}:
                self._tell(dpid)

    def tick(self) -> None:
        """Report the parts whose hold-down has ended."""
        with self._lock:
            if released := self._hold_down.release():
                self._report(self._verdicts(released))

    def held_down(self) -> list[dict[str, Any]]:
        """Return the parts that work again but are not yet used, each with the seconds that are left."""
        with self._lock:
            held = sorted(self._hold_down.remaining().items())
        return [{"kind": kind, "name": name, "seconds": round(seconds, 1)} for (kind, name), seconds in held]

    def state(self, port: Port) -> bool | None:
        """Return whether a port is up; None if its switch has not listed it."""
        return self._states.get(port[0], {}).get(port[1]) and port not in self._blocked

    def is_down(self, link: str) -> bool:
        """Return whether a link is known to have failed."""
        return self.has_failed(("link", link))

    def has_failed(self, part: Part) -> bool:
        """Return whether a part is known to have failed."""
        return part in self._ports and self._works(part) is False

    def cut_off(self, dpid: int) -> bool:
        """Return whether a switch has stopped forwarding, or all its neighbours have lost their links to it."""
        links = (self._ports.get(part, ()) for part in self._parts.get(dpid, ()))
        far_ends = [self._evidence(port) for ports in links for port in ports if port[0] != dpid]
        return self._forwarding.get(dpid) is False or set(far_ends) == {False}

    def _evidence(self, port: Port) -> bool | None:
        if port[1] == _ITSELF:
            return self._forwarding.get(port[0])
        return bool(self.state(port)) if port[0] in self._states else None

    def _leg_evidence(self, port: Port) -> bool | None:
        return False if self._forwarding.get(port[0]) is False else self._evidence(port)

    def _all_up(self, ports: Iterable[Port]) -> bool | None:
        seen = set(map(self._evidence, ports))
        return False if False in seen else None if None in seen else True

    def _works(self, part: Part) -> bool | None:
        functions = set(map(self._all_up, self._functions.get(part, ())))
        if part in self._silent or functions == {False}:
            return False
        own = self._all_up(self._ports.get(part, ()))
        return None if own and None in functions else own

    def _verdicts(self, parts: Iterable[Part]) -> dict[Part, bool | None]:
        found = {part: self._works(part) for part in parts if part not in self._resting}
        legs = {leg: self._bonds.works(leg) for part in found if part in self._bonds for leg in self._bonds.legs(part)}
        for part, up in found.items():
            if up is False and part in self._servers and self._works(self._servers[part]) is False:
                found[part] = None  # that its server is down says it all
        return {part: self._hold_down.judge(part, up) for part, up in found.items() if part not in legs} | legs

    def _tell(self, dpid: int) -> None:
        self._report(self._verdicts(self._parts.get(dpid, ())))
