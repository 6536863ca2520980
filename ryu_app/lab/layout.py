"""A network as the lab builds it: bridges, namespaces and cables, under names that Linux accepts."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ryu_app.model.network import Function, Link, Network, Node

HOST_MTU = 1500
_INNER_MTU = 2000  # between functions that make packets longer
_MAX_INTERFACE_NAME = 15
UPLINK = "uplink"  # a hub's interface towards its switch
CONTROLLER = "c0"


class End(NamedTuple):
    """One end of a cable: a bridge's port, or with no port an interface in a host, server or hub."""

    owner: str
    interface: str
    port: int | None = None
    mac: str | None = None


@dataclass(frozen=True, slots=True)
class Cable:
    """A veth pair. ``near`` is on a bridge or a hub. ``link`` is None from a node to its own switch, or to a hub."""

    near: End
    far: End
    mtu: int
    link: Link | None
    far_delay: float = 0  # ms that a function at the far end adds to what it sends

    @property
    def switch_ports(self) -> list[str]:
        """The interfaces that are on bridges."""
        return [end.interface for end in (self.near, self.far) if end.port]


@dataclass(frozen=True, slots=True)
class FunctionInstance:
    """A function on a server. ``number`` and ``alias`` are unique on that server."""

    server: str
    function: Function
    alias: str
    number: int
    cables: tuple[Cable, ...]  # in and out, or just one

    @property
    def title(self) -> str:
        """What users call it."""
        return f"{self.server}/{self.function.name}"

    @property
    def inner(self) -> str:
        """The interface that a request's traffic enters by."""
        return self.cables[0].far.interface

    @property
    def outer(self) -> str:
        """The interface that replies enter by."""
        return self.cables[-1].far.interface


def _aliases(names: Iterable[str], longest: int, prefix: str) -> dict[str, str]:
    """Keep each name that is safe in commands and interface names, and number the rest."""
    names = list(names)
    reserved = {"lo", "all", "default", CONTROLLER}
    safe = {n for n in names if re.fullmatch(rf"[A-Za-z]\w{{0,{longest - 1}}}", n, re.ASCII)} - reserved
    spare = (alias for number in itertools.count(1) if (alias := f"{prefix}{number}") not in safe)
    return {name: name if name in safe else next(spare) for name in names}


class Layout:
    """Names every part of a network's lab. No text from the topology file reaches a command but through here.

    Hosts that share a switch port hang on a hub, which has the one cable to that port. A host's addresses are on its
    entry of ``host_interfaces``: its end of the cable, or if it has a VLAN, an interface that tags and untags.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.aliases = _aliases(network.nodes, 10, "n")
        self.bridges = {
            name: self.aliases[name] + ("" if node.kind == "switch" else "-sw")
            for name, node in network.nodes.items()
            if node.dpid
        }
        self.cables: list[Cable] = []
        self.host_interfaces: dict[str, str] = {}
        self.hubs: dict[str, tuple[str, ...]] = {}  # the hosts on each
        self.instances: list[FunctionInstance] = []
        types = {function.type for node in network.nodes.values() for function in node.functions.values()}
        self._mtu = _INNER_MTU if types & {"encrypt", "decrypt", "compress", "decompress"} else HOST_MTU
        self._overlong = itertools.count(1)
        plugged: dict[str, Link] = {}
        for link in network.links.values():
            ends = [self._port(end, port) for end, port in zip(link.ends, link.ports, strict=True) if port]
            if len(ends) == 2:
                self.cables.append(Cable(ends[0], ends[1], self._mtu, link))
            else:
                plugged[link.ends[link.ports.index(None)]] = link
        self._uplinks: dict[str, Cable] = {}  # by host
        for node in network.nodes.values():
            self._plug(node, plugged.get(node.name))
        self.links: dict[str, list[Cable]] = {link: [] for link in network.links}
        for cable in self.cables:
            if cable.link:
                self.links[cable.link.id].append(cable)
        self.links |= {plugged[host].id: [cable] for host, cable in self._uplinks.items()}

    def wire_interface(self, host: str) -> str:
        """Return a host's end of its cable."""
        return f"{self.aliases[host]}-eth0"

    def _port(self, datapath: str, port: int) -> End:
        name = f"{self.bridges[datapath]}-eth{port}"
        if len(name) > _MAX_INTERFACE_NAME:
            name = f"port-{next(self._overlong)}"
        return End(self.bridges[datapath], name, port)

    def _hub(self, host: str, sharers: tuple[str, ...], datapath: str, port: int, link: Link | None) -> str:
        """Return the hub of a shared port, which the first of its hosts makes."""
        if host not in self._uplinks:
            hub = f"hub-{len(self.hubs) + 1}"
            self.hubs[hub] = sharers
            self.cables.append(Cable(self._port(datapath, port), End(hub, UPLINK), HOST_MTU, link))
            self._uplinks |= dict.fromkeys(sharers, self.cables[-1])
        return self._uplinks[host].far.owner

    def _plug(self, node: Node, link: Link | None) -> None:
        alias = self.aliases[node.name]
        if node.datapath and node.port:
            far = End(alias, self.wire_interface(node.name), mac=node.mac)
            self.host_interfaces[node.name] = f"{alias}-vlan" if node.vlan else far.interface
            if sharers := self.network.shared_ports.get(node.name):
                hub = self._hub(node.name, sharers, node.datapath, node.port, link)
                self.cables.append(Cable(End(hub, f"to-{alias}"), far, HOST_MTU, None))
            else:
                self.cables.append(Cable(self._port(node.datapath, node.port), far, HOST_MTU, link))
        for number, (name, short) in enumerate(_aliases(node.functions, 11, "f").items(), 1):
            function = node.functions[name]
            if node.datapath and function.ports:
                cables = tuple(
                    Cable(
                        self._port(node.datapath, port),
                        End(alias, f"{short}-{side}", mac=mac),
                        self._mtu,
                        link,
                        function.delay,
                    )
                    for port, side, mac in zip(
                        dict.fromkeys(function.ports), ("in", "out"), function.macs, strict=False
                    )
                )
                self.cables += cables
                self.instances.append(FunctionInstance(node.name, function, short, number, cables))
