"""A network as the lab builds it: bridges, namespaces and cables, under names that Linux accepts."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Function, Link, Network, Node, SwitchPort
from ryu_app.model.topology_schema import LOCAL

HOST_MTU = 1500
_INNER_MTU = 2000  # between functions that make packets longer
_MAX_INTERFACE_NAME = 15
UPLINK = "uplink"  # a hub's interface towards its switch
CONTROLLER = "c0"
LOCAL_PORT = 0xFFFE  # as Open vSwitch numbers it
_RESERVED_INTERFACES = ("lo", "all", "default", "ovs-system", "ovs-netdev")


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
        return [end.owner if end.port == LOCAL_PORT else end.interface for end in (self.near, self.far) if end.port]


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

    @property
    def has_sides(self) -> bool:
        """Whether requests enter by ``inner`` alone. Between two switches, they may enter by either leg."""
        return self.inner != self.outer and not self.function.switches


def _aliases(names: Iterable[str], longest: int, prefix: str) -> dict[str, str]:
    """Keep each name that is safe in commands and interface names, and number the rest."""
    names = list(names)
    reserved = {"lo", "all", "default", CONTROLLER}
    safe = {n for n in names if re.fullmatch(rf"[A-Za-z]\w{{0,{longest - 1}}}", n, re.ASCII)} - reserved
    spare = (alias for number in itertools.count(1) if (alias := f"{prefix}{number}") not in safe)
    return {name: name if name in safe else next(spare) for name in names}


def _stated_interfaces(network: Network, bridges: Iterable[str]) -> dict[SwitchPort, str]:
    """Return the interface of each port that is given by name. Raises InputError if one cannot have its name."""
    holders = dict.fromkeys(_RESERVED_INTERFACES, "is reserved") | dict.fromkeys(bridges, "is that of a switch")
    found = {}
    for (switch, port), name in network.port_names.items():
        if name == LOCAL:
            continue
        interface = name[:_MAX_INTERFACE_NAME]  # OpenFlow shows no more of it
        fault = holders.get(interface)
        if not re.fullmatch(r"\w[\w.@+-]*", interface, re.ASCII):
            fault = "has '/' or ':', or starts with a sign"
        if fault:
            text = f"the lab cannot make the port {show(name)}, since its name {fault}; rename it, or give its number"
            raise InputError(f"nodes.{switch}", text)
        holders[interface] = f"is in use on {switch} too, and all the lab's switches are on one machine"
        found[switch, port] = interface
    return found


class Layout:
    """Names every part of a network's lab. No text from the topology file reaches a command but through here.

    Hosts that share a switch port hang on a hub, which has the one cable to that port. A bonded host hangs on a
    bridge that is under no controller, and that bonds the host's links. A host's addresses are on its entry of
    ``host_interfaces``: its end of the cable, or if it has a VLAN, an interface that tags and untags.

    Raises InputError for a port's name that the lab cannot give to an interface.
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
        self.bonds: list[str] = []  # the bridges of bonded hosts: port 1 leads to the host, and the others are legs
        self.joints: dict[End, str] = {}  # for a cable's end on LOCAL, the hub that joins it to the bridge's interface
        self.instances: list[FunctionInstance] = []
        types = {function.type for node in network.nodes.values() for function in node.functions.values()}
        self._mtu = _INNER_MTU if types & {"encrypt", "decrypt", "compress", "decompress"} else HOST_MTU
        self._stated = _stated_interfaces(network, self.bridges.values())
        self._taken = set(self._stated.values())
        self._spare_names = (f"port-{number}" for number in itertools.count(1))
        self._plugged: dict[tuple[str, str], Link] = {}  # by a node that plugs straight in, and its switch
        for link in network.links.values():
            if all(link.ports):
                near, far = (self._port(*port) for port in link.switch_ports)
                self.cables.append(Cable(near, far, self._mtu, link))
            else:
                self._plugged[link.ends[link.ports.index(None)], link.switch_ports[0][0]] = link
        self._uplinks: dict[str, Cable] = {}  # by host
        for node in network.nodes.values():
            self._plug_host(node)
            self._plug_functions(node)
        self.links: dict[str, list[Cable]] = {link: [] for link in network.links}
        for cable in self.cables:
            if cable.link:
                self.links[cable.link.id].append(cable)
        for (host, _), link in self._plugged.items():
            if host in self._uplinks:
                self.links[link.id] = [self._uplinks[host]]

    def wire_interface(self, host: str) -> str:
        """Return a host's end of its cable."""
        return f"{self.aliases[host]}-eth0"

    def _free_name(self, name: str) -> str:
        """Return a name for an interface beside the switches: this one, unless it is too long or a port states it."""
        while len(name) > _MAX_INTERFACE_NAME or name in self._taken:
            name = next(self._spare_names)
        return name

    def _port(self, switch: str, port: int) -> End:
        bridge = self.bridges[switch]
        if self.network.port_names.get((switch, port)) != LOCAL:
            return End(bridge, self._stated.get((switch, port)) or self._free_name(f"{bridge}-eth{port}"), port)
        end = End(bridge, self._free_name(f"{bridge}-local"), LOCAL_PORT)
        self.joints[end] = self._free_name(f"{bridge}-joint")
        return end

    def _hub(self, host: str, sharers: tuple[str, ...], datapath: str, port: int) -> str:
        """Return the hub of a shared port, which the first of its hosts makes."""
        if host not in self._uplinks:
            hub, link = f"hub-{len(self.hubs) + 1}", self._plugged.get((host, datapath))
            self.hubs[hub] = sharers
            self.cables.append(Cable(self._port(datapath, port), End(hub, UPLINK), HOST_MTU, link))
            self._uplinks |= dict.fromkeys(sharers, self.cables[-1])
        return self._uplinks[host].far.owner

    def _bond(self, host: str) -> End:
        """Lay a bonded host's legs, and return the port that the host itself plugs into."""
        alias = self.aliases[host]
        bond = self._free_name(f"{alias}-bond")
        self.bonds.append(bond)
        for number, link in enumerate(self.network.legs[host], 1):
            leg = End(bond, self._free_name(f"{alias}-leg{number}"), 1 + number)
            self.cables.append(Cable(self._port(*link.switch_ports[0]), leg, HOST_MTU, link))
        return End(bond, self._free_name(f"{alias}-host"), 1)

    def _plug_host(self, node: Node) -> None:
        if not (node.datapath and node.port):
            return
        alias, link = self.aliases[node.name], None
        far = End(alias, self.wire_interface(node.name), mac=node.mac)
        self.host_interfaces[node.name] = f"{alias}-vlan" if node.vlan else far.interface
        if node.bond:
            near = self._bond(node.name)
        elif sharers := self.network.shared_ports.get(node.name):
            near = End(self._hub(node.name, sharers, node.datapath, node.port), f"to-{alias}")
        else:
            near, link = self._port(node.datapath, node.port), self._plugged.get((node.name, node.datapath))
        self.cables.append(Cable(near, far, HOST_MTU, link))

    def _plug_functions(self, node: Node) -> None:
        for number, (name, short) in enumerate(_aliases(node.functions, 11, "f").items(), 1):
            function, cables = node.functions[name], []
            ports = dict.fromkeys(self.network.function_ports(node, function))
            for (switch, port), side, mac in zip(ports, ("in", "out"), function.macs, strict=False):
                far = End(self.aliases[node.name], f"{short}-{side}", mac=mac)
                link = self._plugged.get((node.name, switch))
                cables.append(Cable(self._port(switch, port), far, self._mtu, link, function.delay))
            if cables:
                self.cables += cables
                self.instances.append(FunctionInstance(node.name, function, short, number, tuple(cables)))
