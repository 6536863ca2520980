"""The ports, dpids and addresses of a topology's nodes and links, derived alike in the controller and the lab."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from ryu_app.model.addresses import span
from ryu_app.model.errors import InputError, unknown
from ryu_app.model.network import Function, Link, Network, Node, OnDemand, SwitchPort
from ryu_app.model.numbering import NumberPool, PortPool
from ryu_app.model.topology_schema import FunctionSchema, LinkSchema, NodeSchema, StatedPort


def _mac(group: int, number: int) -> str:
    return (0x02 << 40 | group << 24 | number).to_bytes(6).hex(":")


def _own_number(name: str) -> int | None:
    """Return 7 for ``s7`` or ``h7``, as Mininet would."""
    found = re.fullmatch(r"[sh]([0-9]{1,4})", name)
    return int(found[1]) if found else None


def _type(name: str, spec: FunctionSchema) -> str:
    return (spec.type or ("command" if spec.command else name)).lower()


def _switches_of_legs(node: NodeSchema) -> tuple[str, str] | None:
    """Return the two switches of a server's function, if it has a leg on each."""
    return next((spec.ports.switches for spec in node.functions.values() if spec.ports and spec.ports.switches), None)


def may_confuse_macs(one: Node, other: Node) -> bool:
    """Return whether two hosts need different MACs. Gateways do not: a router's ports, or a pair, may share one."""
    apart = (one.datapath, one.port) != (other.datapath, other.port) or not one.port
    return apart and one.vlan == other.vlan and not (one.routes and other.routes)


class Wiring:
    """Completes a file's nodes and links. What was derived in ``previous`` stays as it was."""

    def __init__(
        self, nodes: Mapping[str, NodeSchema], links: Mapping[str, LinkSchema], previous: Network | None
    ) -> None:
        self._nodes = nodes
        self._links = links
        self._old_nodes = previous.nodes if previous else {}
        self._old_links = previous.links if previous else {}
        self._dpids = NumberPool("dpid", int)
        self._ips = NumberPool("address", lambda n: str(IPv4Address("10.0.0.0") + n))
        self._ip6s = NumberPool("address", lambda n: str(IPv6Address("fd00::") + n))
        self._macs = NumberPool("address", lambda n: _mac(0, n), may_share_stated=True)
        self._function_macs = NumberPool("address", lambda n: _mac(1, n))
        self._snats = NumberPool("pool", lambda n: f"{IPv4Address('100.64.0.0') + (n << 12)}/20")
        self._snat6s = NumberPool("pool", lambda n: f"{IPv6Address('fd64::') + (n << 16)}/112")
        self._ports: dict[str, PortPool] = defaultdict(PortPool)
        self._datapath = self._datapaths()
        self._function_ports: dict[tuple[str, str], tuple[StatedPort, StatedPort] | None] = {}
        self._first_host: dict[tuple[str, StatedPort], str] = {}  # by switch and stated port
        self._shares_with: dict[str, str] = {}  # for a host, the first that states its port
        for index, (link_id, link) in enumerate(links.items()):
            self._register_link(f"links[{index}].ports", link_id, link)
        for name, node in nodes.items():
            self._register_node(name, node)

    def nodes(self) -> dict[str, Node]:
        """Return the finished nodes. Raises InputError if two things share a port or address."""
        nodes = {name: self._node(name, node) for name, node in self._nodes.items()}
        _check_macs(nodes)
        _check_taps(nodes)
        _check_pools(nodes)
        _check_routes(nodes)
        return nodes

    def links(self) -> dict[str, Link]:
        """Return the finished links."""
        return {
            link_id: Link(
                link_id,
                link.ends,
                link.capacity,
                (self._link_port(link_id, *link.ends), self._link_port(link_id, *link.ends[::-1])),
                link.delay,
                link.last_resort,
            )
            for link_id, link in self._links.items()
        }

    def port_names(self) -> dict[SwitchPort, str]:
        """Return the names of the ports that are given by name."""
        return {(switch, port): name for switch, pool in self._ports.items() for port, name in pool.names().items()}

    def _datapaths(self) -> dict[str, str | None]:
        neighbours = defaultdict(list)
        for link in self._links.values():
            neighbours[link.ends[0]].append(link.ends[1])
            neighbours[link.ends[1]].append(link.ends[0])
        found: dict[str, str | None] = {}
        for name, node in self._nodes.items():
            near = neighbours[name]
            if node.bond or _switches_of_legs(node):
                found[name] = self._first_leg(name, near)
            elif node.kind == "switch" or node.dpid or len(near) > 1:
                found[name] = name
            elif near:
                found[name] = near[0] if self._nodes[near[0]].kind == "switch" else name
            else:
                found[name] = None
        return found

    def _first_leg(self, name: str, near: list[str]) -> str | None:
        """Return the switch of a node's first leg. Raises InputError if its links cannot be its legs."""
        node, field = self._nodes[name], f"nodes.{name}"
        for other in near:
            if self._nodes[other].kind != "switch":
                raise InputError(field, f"runs no OpenFlow switch, so it cannot be linked to {other}, which is none")
        if not (switches := _switches_of_legs(node)):
            return near[0] if near else None
        if node.dpid or len(node.functions) > 1:
            raise InputError(field, "a function on two switches needs a server of its own, with no dpid")
        if sorted(near) != sorted(switches):
            raise InputError(field, f"needs one link to {switches[0]} and one to {switches[1]}, and no other")
        return switches[0]

    def _register_link(self, field: str, link_id: str, link: LinkSchema) -> None:
        for key in link.ports:
            if isinstance(key, str) and key not in link.ends:
                raise InputError(field, unknown("end", key, link.ends))
        old = self._old_links.get(link_id)
        for side, (end, far) in enumerate((link.ends, link.ends[::-1])):
            if self._datapath[end] != end:
                continue
            stated = link.ports.get(side) or link.ports.get(end)
            if _switches_of_legs(self._nodes[far]):
                self._register_leg(far, end, stated, field)
                continue
            if self._datapath[far] == end and self._nodes[far].functions:
                for position, function in enumerate(self._nodes[far].functions):
                    self._register_function_ports(far, function, None if position else stated, field)
                continue
            if stated and stated[0] != stated[1]:
                raise InputError(field, "only a server that plugs straight into a switch takes a port pair")
            if stated and self._datapath[far] == end and self._nodes[far].kind == "host" and not self._nodes[far].bond:
                self._shares_with[far] = self._first_host.setdefault((end, stated[0]), far)
                if self._shares_with[far] != far:
                    continue
            before = old.port_at(end) if old and end in old.ends else None
            self._ports[end].register(self._plug(link_id, end, far), field, stated and stated[0], before)

    def _plug(self, link_id: str, end: str, far: str) -> tuple[object, ...]:
        """Return who owns the port of a link at ``end``."""
        if switches := _switches_of_legs(self._nodes[far]):
            return far, next(iter(self._nodes[far].functions)), switches.index(end)
        if self._datapath[far] != end or self._nodes[far].bond:
            return ("link", link_id)
        first = next(iter(self._nodes[far].functions), None)
        return (far, first, 0) if first else (self._shares_with.get(far, far),)

    def _link_port(self, link_id: str, end: str, far: str) -> int | None:
        return self._ports[end][self._plug(link_id, end, far)] if self._datapath[end] == end else None

    def _old_function(self, server: str, name: str) -> Function | None:
        old = self._old_nodes.get(server)
        return old.functions.get(name) if old else None

    def _register_leg(self, server: str, switch: str, on_link: tuple[StatedPort, ...] | None, link_field: str) -> None:
        [(name, spec)] = self._nodes[server].functions.items()
        assert spec.ports
        assert spec.ports.switches
        field, side = f"nodes.{server}.functions.{name}.ports", spec.ports.switches.index(switch)
        stated, old = spec.ports.pair[side], self._old_function(server, name)
        if on_link and set(on_link) != {stated}:
            raise InputError(field, f"differs from {link_field}; state the ports once")
        before = old.ports[side] if old and old.ports and old.switches == spec.ports.switches else None
        self._ports[switch].register((server, name, side), field, stated, before)

    def _register_function_ports(
        self, server: str, name: str, on_link: tuple[StatedPort, StatedPort] | None = None, link_field: str = ""
    ) -> None:
        given = self._nodes[server].functions[name].ports
        own = given.pair if given else None
        field = f"nodes.{server}.functions.{name}.ports" if own or not on_link else link_field
        if own and on_link and on_link not in (own, (own[0], own[0])):
            raise InputError(field, f"differs from {link_field}; state the ports once")
        old = self._old_function(server, name)
        datapath = self._datapath[server]
        assert datapath
        stated = own or on_link
        before = old.ports if old and self._old_nodes[server].datapath == datapath else None
        shape = stated or before
        if not stated and self._nodes[server].functions[name].mode == "tap":
            shape = (0, 0)  # one port, whatever its number
        self._function_ports[server, name] = shape
        for side in range(1 if shape and shape[0] == shape[1] else 2):
            self._ports[datapath].register(
                (server, name, side),
                field,
                stated[side] if stated else None,
                before[side] if before else None,
            )

    def _register_node(self, name: str, node: NodeSchema) -> None:
        field = f"nodes.{name}"
        old = self._old_nodes.get(name) or Node(name, node.kind)
        number = _own_number(name)
        own_switch = self._datapath[name] == name
        if own_switch:
            self._dpids.register(name, f"{field}.dpid", node.dpid, old.dpid, number if node.kind == "switch" else None)
        if node.kind == "host":
            self._ips.register(name, f"{field}.ip", node.ip, old.ip, number)
            self._ip6s.register(name, f"{field}.ip6", node.ip6, old.ip6, number)
            self._macs.register(name, f"{field}.mac", node.mac, old.mac, number)
            if own_switch:
                self._ports[name].register((name,), f"{field}.port", node.port, old.port if old.dpid else None)
            elif node.port:
                raise InputError(f"{field}.port", "is for a host with a dpid; state this one in its link's ports")
        for function, spec in node.functions.items():
            if own_switch:
                self._register_function_ports(name, function)
            was = self._old_function(name, function)
            for side in (0, 1):
                self._function_macs.register((name, function, side), field, None, was.macs[side] if was else None)
            if _type(function, spec) == "nat" and not (spec.snat or spec.snat6):
                self._snats.register((name, function), field, None, was.snat if was else None)
                self._snat6s.register((name, function), field, None, was.snat6 if was else None)

    def _node(self, name: str, node: NodeSchema) -> Node:
        datapath = self._datapath[name]
        dpid = self._dpids[name] if datapath == name else None
        if node.kind == "host":
            port = self._host_port(name, datapath) if datapath else None
            addresses = self._ips[name], self._ip6s[name], self._macs[name]
            stated = bool(node.mac) and node.mac_stated
            host = Node(name, "host", dpid, datapath, port, *addresses, routes=node.routes, vlan=node.vlan)
            return replace(host, mac_stated=stated, bond=node.bond)
        functions = {function: self._function(name, function, spec) for function, spec in node.functions.items()}
        return Node(name, node.kind, dpid, datapath, capacity=node.capacity, functions=functions)

    def _host_port(self, name: str, datapath: str) -> int:
        if self._nodes[name].bond:
            first_leg = next(link_id for link_id, link in self._links.items() if name in link.ends)
            return self._ports[datapath]["link", first_leg]
        return self._ports[datapath][self._shares_with.get(name, name),]

    def _function(self, server: str, name: str, spec: FunctionSchema) -> Function:
        kind = _type(name, spec)
        ports, switches = None, spec.ports.switches if spec.ports else None
        if switches:
            ports = self._ports[switches[0]][server, name, 0], self._ports[switches[1]][server, name, 1]
        elif datapath := self._datapath[server]:
            shape = self._function_ports[server, name]
            pool = self._ports[datapath]
            ports = pool[server, name, 0], pool[server, name, int(not shape or shape[0] != shape[1])]
        mac = spec.mac or self._function_macs[server, name, 0]
        one_address = spec.mac or (ports and ports[0] == ports[1] and not switches)
        out_mac = spec.out_mac or (mac if one_address else self._function_macs[server, name, 1])
        snat, snat6 = spec.snat, spec.snat6
        if kind == "nat" and not (snat or snat6):
            snat, snat6 = self._snats[server, name], self._snat6s[server, name]
        if (snat or snat6) and not spec.stateful:
            field = f"nodes.{server}.functions.{name}.stateful"
            raise InputError(field, "cannot be false for a NAT, since each instance gives connections another address")
        mode = spec.mode or ("routed" if kind == "nat" else "wire")
        return Function(
            name,
            kind,
            mode,
            ports,
            (mac, out_mac),
            snat,
            snat6,
            spec.command,
            spec.options,
            spec.delay,
            spec.health,
            spec.keeps_dscp,
            switches,
            mac_stated=mode != "routed" or (bool(spec.mac) and spec.mac_stated),
            on_demand=OnDemand(spec.idle_timeout, spec.start_cost) if spec.on_demand else None,
            stateful=spec.stateful,
        )


def _check_macs(nodes: Mapping[str, Node]) -> None:
    """Refuse a MAC that two hosts state, where it could be confused."""
    holders: dict[tuple[str, int | None], list[Node]] = defaultdict(list)
    for node in nodes.values():
        if node.mac:
            for other in holders[node.mac, node.vlan]:
                if may_confuse_macs(node, other):
                    text = f"address {node.mac} is already used by nodes.{other.name}.mac, on another port of its VLAN"
                    raise InputError(f"nodes.{node.name}.mac", text)
            holders[node.mac, node.vlan].append(node)


def _check_taps(nodes: Mapping[str, Node]) -> None:
    """Refuse a function that is a tap on only some of its servers: a chain would filter or not by chance."""
    first: dict[str, tuple[str, Function]] = {}
    for node in nodes.values():
        for function in node.functions.values():
            field = f"nodes.{node.name}.functions.{function.name}.mode"
            server, other = first.setdefault(function.name, (node.name, function))
            if function.mode == "tap" and function.type == "nat":
                raise InputError(field, "a nat cannot be a tap, which only gets a copy")
            if (function.mode == "tap") != (other.mode == "tap"):
                text = f"is {function.mode} here and {other.mode} on {server}; give the tap a name of its own"
                raise InputError(field, text)


def _check_routes(nodes: Mapping[str, Node]) -> None:
    """Refuse a route that a NAT gives out."""
    pools = [
        (pool, f"{function.name} on {node.name}")
        for node in nodes.values()
        for function in node.functions.values()
        for pool in (function.snat, function.snat6)
        if pool
    ]
    for node in nodes.values():
        for route in node.routes:
            field = f"nodes.{node.name}.routes"
            for pool, nat in pools:
                if span(pool).covers(span(route)):
                    raise InputError(field, f"{route} lies in {pool}, the addresses of {nat}; state another snat there")


def _check_pools(nodes: Mapping[str, Node]) -> None:
    """Refuse a NAT whose addresses include a host's: replies to the two could not be told apart."""
    hosts = [(ip_address(ip), node.name) for node in nodes.values() for ip in (node.ip, node.ip6) if ip]
    for node in nodes.values():
        for function in node.functions.values():
            for key, text in (("snat", function.snat), ("snat6", function.snat6)):
                pool = ip_network(text) if text else ()
                for address, host in hosts if text else ():
                    if address in pool:
                        raise InputError(
                            f"nodes.{node.name}.functions.{function.name}.{key}",
                            f"{text} includes {address}, the address of {host}; state another",
                        )
