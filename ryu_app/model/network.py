"""The physical network N = (V, E), with every address and port settled."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ryu_app.model.addresses import UNROUTED, AddressPlan
from ryu_app.model.empty_keys import Finding

if TYPE_CHECKING:
    import networkx as nx

REPLY_SHARE = 0.1  # of the demand, in full duplex, where nothing is reserved for replies
IDLE_TIMEOUT = 60  # seconds

Instance = tuple[str, str]  # a server, and one of its functions
SwitchPort = tuple[str, int]  # a node that has a dpid, and one of its ports


def instance_name(server: str, function: str) -> str:
    """Return the name by which users know a function on a server.

    >>> instance_name("m1", "ids"), instance_name("m1", "a@b")
    ('ids@m1', 'a%40b@m1')
    """
    return f"{function.replace('@', '%40')}@{server}"


class OnDemand(NamedTuple):
    """The settings of a function that runs only while it is needed."""

    idle_timeout: float  # seconds
    start_cost: float  # in the unit of prices


@dataclass(frozen=True, slots=True)
class Function:
    """One function on one server. ``ports`` (in, out) are on the server's ``datapath``, or on its two ``switches``."""

    name: str
    type: str
    mode: Literal["wire", "routed", "tap"]
    ports: tuple[int, int] | None  # None on a server with no link
    macs: tuple[str, str]
    snat: str | None = None
    snat6: str | None = None
    command: tuple[str, ...] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    delay: float = 0  # ms
    health: bool = True  # whether it is probed
    keeps_dscp: bool = False  # a routed function leaves the DSCP value of packets as it is
    switches: tuple[str, str] | None = None  # of its in and out port, if it has a leg on each of two
    mac_stated: bool = True  # False for a routed function whose ``macs`` were derived, so that the real ones may differ
    on_demand: OnDemand | None = None
    stateful: bool = True  # it remembers connections, so they break if they are sent to another instance

    @property
    def translates(self) -> bool:
        """Whether it is a NAT."""
        return bool(self.snat or self.snat6)


@dataclass(frozen=True, slots=True)
class Node:
    """A switch, host or server.

    A host or server with one link, to a switch, plugs straight into that switch. Any other needs
    something to choose among its links, so it has a virtual switch of its own, and a ``dpid``.
    ``datapath`` names the node whose switch holds the host's ``port`` or the functions' ports. Hosts may share
    a port. A host also answers for its ``routes``, and its frames carry the tag ``vlan``, if it has one.

    A bonded host, and the server of a function on two switches, have *legs*: several links that each plug straight
    into a switch. Their ``datapath`` and ``port`` are those of the first.
    """

    name: str
    kind: Literal["switch", "host", "server"]
    dpid: int | None = None
    datapath: str | None = None
    port: int | None = None
    ip: str | None = None
    ip6: str | None = None
    mac: str | None = None
    capacity: float | None = None
    functions: Mapping[str, Function] = field(default_factory=dict)
    routes: tuple[str, ...] = ()  # prefixes of both IP versions, each with its length
    vlan: int | None = None
    mac_stated: bool = True  # False for a host whose ``mac`` was derived, so that the real one may differ
    bond: bool = False

    @property
    def has_legs(self) -> bool:
        """Whether the link that a walk takes decides by which port it reaches the node."""
        return self.bond or any(function.switches for function in self.functions.values())

    @property
    def prefixes(self) -> tuple[str, ...]:
        """A host's own addresses and its routes."""
        return tuple(filter(None, (self.ip, self.ip6, *self.routes)))


@dataclass(frozen=True, slots=True)
class Link:
    """A cable. ``ports`` has the port at each end that has a dpid, and None at any other.

    Towards a server that plugs straight in, it is the in port of the server's first function.
    """

    id: str
    ends: tuple[str, str]
    capacity: float
    ports: tuple[int | None, int | None]
    delay: float = 0  # ms, one way
    last_resort: bool = False  # only for a request that cannot be accepted without it

    def port_at(self, node: str) -> int | None:
        """Return the link's port at one of its ends."""
        return self.ports[self.ends.index(node)]

    @property
    def switch_ports(self) -> list[SwitchPort]:
        """Its ports: one, if the other end plugs straight in."""
        return [(end, port) for end, port in zip(self.ends, self.ports, strict=True) if port]


@dataclass(frozen=True, slots=True)
class Admission:
    """The policy's name and the theorem's parameters: k, pmax, rho and rho_max."""

    policy: str
    max_stages: int
    max_path: int
    min_density: float
    max_density: float
    small_demands_only: bool
    lend: bool = False

    @property
    def phi(self) -> float:
        """Phi = log2(3 pmax rho_max / rho + 1)."""
        return math.log2(3 * self.max_path * self.max_density / self.min_density + 1)

    @property
    def headroom(self) -> float:
        """3 k Phi: a demand is small on a resource whose capacity is this many times larger."""
        return 3 * self.max_stages * self.phi


@dataclass(frozen=True, slots=True)
class Dataplane:
    """What Pathfold may use on the switches."""

    policing: bool
    first_meter: int
    max_meters: int
    max_tags: int
    unmatched: Literal["drop", "normal"] | int = "drop"  # or the table that gets what no request names


class Resource(NamedTuple):
    """What has a capacity and a price: a server, a link, or in full duplex one direction of a link."""

    kind: Literal["link", "server"]
    name: str
    capacity: float
    leaving: str | None = None  # the end that a direction starts from

    def __str__(self) -> str:
        return f"{self.kind} {self.name}" + (f" (from {self.leaving})" if self.leaving else "")


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """An unchanging network. Make one with ``load_network`` or ``parse_network``.

    A port that is given by name, or as LOCAL, has an entry in ``port_names``. Its number only stands in for the one
    that the switch gives it. In the network that rules are made from, ``renumbered`` says which replaced which.
    """

    nodes: Mapping[str, Node]
    links: Mapping[str, Link]
    duplex: Literal["shared", "full"]
    admission: Admission
    dataplane: Dataplane
    port_names: Mapping[SwitchPort, str] = field(default_factory=dict)
    renumbered: Mapping[SwitchPort, int] = field(default_factory=dict)
    empty_keys: tuple[Finding, ...] = ()  # in the document that it was read from

    def __repr__(self) -> str:
        return f"<Network of {len(self.nodes)} nodes and {len(self.links)} links>"

    @cached_property
    def hosts(self) -> tuple[str, ...]:
        """The hosts' names."""
        return tuple(node.name for node in self.nodes.values() if node.kind == "host")

    @cached_property
    def addresses(self) -> AddressPlan:
        """Whom each address belongs to."""
        nodes = self.nodes.values()
        own = [(prefix, node.name) for node in nodes for prefix in node.prefixes]
        pools = [(pool, None) for node in nodes for f in node.functions.values() for pool in (f.snat, f.snat6) if pool]
        return AddressPlan([*own, *pools, *((prefix, None) for prefix in UNROUTED)])

    @cached_property
    def _groups(self) -> Mapping[str, str]:
        groups: dict[str, set[str]] = {}
        for owners in {each for each in self.addresses.owners.values() if each[1:]} if self.has_routes else ():
            joined = set(owners).union(*(groups.get(host, ()) for host in owners))
            groups.update(dict.fromkeys(joined, joined))
        return {host: min(group) for host, group in groups.items()}

    def group_of(self, host: str) -> str:
        """Return the name that stands for a host and all that share a prefix with it, directly or through others."""
        return self._groups.get(host, host)

    def shares_addresses(self, host: str) -> bool:
        """Return whether another host has one of a host's prefixes too."""
        return host in self._groups

    @cached_property
    def has_routes(self) -> bool:
        """Whether any host answers for more than its own two addresses."""
        return any(node.routes for node in self.nodes.values())

    @cached_property
    def taps(self) -> frozenset[str]:
        """The functions that only get a copy of the traffic."""
        return frozenset(f.name for node in self.nodes.values() for f in node.functions.values() if f.mode == "tap")

    @cached_property
    def has_delays(self) -> bool:
        """Whether any link or function has a delay."""
        functions = (function for node in self.nodes.values() for function in node.functions.values())
        return any(link.delay for link in self.links.values()) or any(function.delay for function in functions)

    def host_of(self, address: str) -> str | None:
        """Return the host that an address belongs to, by the longest prefix. A NAT's addresses are no host's."""
        return self.addresses.host_of(address)

    @cached_property
    def legs(self) -> Mapping[str, tuple[Link, ...]]:
        """The links of each node that has legs."""
        found: dict[str, list[Link]] = {name: [] for name, node in self.nodes.items() if node.has_legs}
        for link in self.links.values():
            for end in found.keys() & link.ends:
                found[end].append(link)
        return {name: tuple(links) for name, links in found.items()}

    def host_ports(self, host: Node) -> list[SwitchPort]:
        """Return where a host is plugged in: at one port, or at each of its bond's."""
        if host.bond:
            return [port for link in self.legs[host.name] for port in link.switch_ports]
        return [(host.datapath, host.port)] if host.datapath and host.port else []

    def function(self, instance: Instance) -> Function:
        """Return a function on a server."""
        server, name = instance
        return self.nodes[server].functions[name]

    def function_ports(self, server: Node, function: Function) -> list[SwitchPort]:
        """Return a function's in and out ports, which may be one and the same; none on a server with no link."""
        if not (server.datapath and function.ports):
            return []
        return list(zip(function.switches or (server.datapath,) * 2, function.ports, strict=True))

    def stated_port(self, switch: str | None, number: int | None) -> int | str | None:
        """Return a port as a topology file gives it: by its name if it has one there, and else by its number."""
        return self.port_names.get((switch or "", number or 0), number)

    @cached_property
    def shared_ports(self) -> Mapping[str, tuple[str, ...]]:
        """For each host that shares its switch port, all the hosts on that port."""
        found: dict[object, list[str]] = {}
        for node in self.nodes.values():
            if node.port:
                found.setdefault((node.datapath, node.port), []).append(node.name)
        return {host: hosts for hosts in map(tuple, found.values()) if hosts[1:] for host in hosts}

    @cached_property
    def shared_links(self) -> Mapping[str, tuple[Link, ...]]:
        """For each link to a shared port, all the links to that port. They are one cable, named after the first."""
        of_host = {end: link for link in self.links.values() for end in link.ends if end in self.shared_ports}
        cables = {hosts: tuple(of_host[host] for host in hosts) for hosts in set(self.shared_ports.values())}
        return {link.id: links for links in cables.values() for link in links}

    @cached_property
    def providers(self) -> Mapping[str, tuple[str, ...]]:
        """For each function, the servers that offer it."""
        found: dict[str, list[str]] = {}
        for node in self.nodes.values():
            for function in node.functions:
                found.setdefault(function, []).append(node.name)
        return {function: tuple(servers) for function, servers in found.items()}

    @cached_property
    def instances(self) -> Mapping[str, Instance]:
        """Every function on every server, by a name such as ``ids@m1``."""
        every = ((node.name, function) for node in self.nodes.values() for function in node.functions)
        return {instance_name(*instance): instance for instance in every}

    @cached_property
    def on_demand(self) -> Mapping[Instance, OnDemand]:
        """The instances that a launcher starts and stops."""
        every = ((node.name, function) for node in self.nodes.values() for function in node.functions.values())
        return {(server, function.name): function.on_demand for server, function in every if function.on_demand}

    @cached_property
    def stateless(self) -> frozenset[Instance]:
        """The function instances that remember no connections."""
        return frozenset(each for each in self.instances.values() if not self.function(each).stateful)

    @cached_property
    def server_links(self) -> Mapping[str, list[int]]:
        """For each server, the resources of the links that lead to it."""
        found: dict[str, list[int]] = {server: [] for server in self.server_resource}
        for (_, end), resource in self.link_resource.items():
            if end in found:
                found[end].append(resource)
        return found

    @cached_property
    def resources(self) -> tuple[Resource, ...]:
        """Every resource. Loads and prices are sequences in this order."""
        found = [
            Resource("link", link.id, min(each.capacity for each in cable), end)
            for link in self.links.values()
            if (cable := self.shared_links.get(link.id, (link,)))[0] is link
            for end in (link.ends if self.duplex == "full" else [None])
        ]
        found += [Resource("server", n.name, n.capacity) for n in self.nodes.values() if n.capacity]
        return tuple(found)

    @cached_property
    def link_resource(self) -> Mapping[tuple[str, str], int]:
        """For (link id, the end it is crossed from), the index of the resource this loads."""
        found = {
            (resource.name, end): index
            for index, resource in enumerate(self.resources)
            if resource.kind == "link"
            for end in ([resource.leaving] if resource.leaving else self.links[resource.name].ends)
        }
        for name, (first, *_) in self.shared_links.items():
            for end in self.links[name].ends:
                alike = next(each for each in first.ends if self.nodes[each].kind == self.nodes[end].kind)
                found[name, end] = found[first.id, alike]
        return found

    @cached_property
    def server_resource(self) -> Mapping[str, int]:
        """For each server, the index of its resource."""
        return {r.name: index for index, r in enumerate(self.resources) if r.kind == "server"}

    def resources_of(self, links: Container[str], nodes: Container[str]) -> frozenset[int]:
        """Return the indices of the resources that are lost with these links and nodes."""
        lost = [link for link in self.links.values() if link.id in links or any(end in nodes for end in link.ends)]
        crossings = [self.link_resource[link.id, end] for link in lost for end in link.ends]
        return frozenset(crossings + [index for name, index in self.server_resource.items() if name in nodes])

    def to_dict(self) -> dict[str, Any]:
        """Return a topology document that states every derived value and parses to the same network."""
        admission = {key: getattr(self.admission, key) for key in Admission.__slots__}
        if not self.admission.lend:
            del admission["lend"]
        dataplane = {key: getattr(self.dataplane, key) for key in Dataplane.__slots__}
        if self.dataplane.unmatched == "drop":
            del dataplane["unmatched"]
        return {
            "nodes": {name: _node_document(self, node) for name, node in self.nodes.items()},
            "links": [
                {"id": link.id, "ends": list(link.ends), "capacity": link.capacity}
                | {"ports": list(map(self.stated_port, link.ends, link.ports))}
                | _stated(delay=link.delay, last_resort=link.last_resort)
                for link in self.links.values()
            ],
            "duplex": self.duplex,
            "admission": admission,
            "dataplane": dataplane,
        }

    def to_networkx(self) -> nx.MultiGraph:
        """Return a MultiGraph keyed by link id, with the topology file's keys as attributes."""
        import networkx as nx

        document = self.to_dict()
        nodes, links = document.pop("nodes"), document.pop("links")
        graph = nx.MultiGraph(**document)
        graph.add_nodes_from(nodes.items())
        for link in links:
            ports = {end: port for end, port in zip(link["ends"], link["ports"], strict=True) if port}
            graph.add_edge(*link.pop("ends"), key=link["id"], **link | {"ports": ports})
        return graph


def _stated(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}


def _ports_document(network: Network, server: Node, function: Function) -> list[Any]:
    ports = [(switch, network.stated_port(switch, port)) for switch, port in network.function_ports(server, function)]
    return [{switch: port} if function.switches else port for switch, port in ports]


def _node_document(network: Network, node: Node) -> dict[str, Any]:
    functions = {
        f.name: _stated(
            type=f.type,
            mode=f.mode,
            ports=_ports_document(network, node, f),
            mac=f.macs[0],
            out_mac=f.macs[1],
            snat=f.snat,
            snat6=f.snat6,
            command=list(f.command or ()),
            options=dict(f.options),
            delay=f.delay,
            keeps_dscp=f.keeps_dscp,
        )
        | ({"on_demand": True} | f.on_demand._asdict() if f.on_demand else {})
        | ({} if f.health else {"health": False})
        | ({} if f.stateful else {"stateful": False})
        | ({} if f.mac_stated else {"mac_stated": False})
        for f in node.functions.values()
    }
    return _stated(
        kind=node.kind,
        dpid=node.dpid and hex(node.dpid),
        port=node.dpid and network.stated_port(node.name, node.port),
        ip=node.ip,
        ip6=node.ip6,
        mac=node.mac,
        capacity=node.capacity,
        functions=functions,
        routes=list(node.routes),
        vlan=node.vlan,
        bond=node.bond,
    ) | ({} if node.mac_stated else {"mac_stated": False})
