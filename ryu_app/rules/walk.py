"""A realization as the wire sees it: the ports it passes, the headers it has there, and where it is policed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from ryu_app.model.match import Match
from ryu_app.model.network import Function, Link, Network, Node
from ryu_app.model.realization import Realization

REPLY_SHARE = 0.1  # of the demand, in full duplex, where nothing is reserved for replies

Port = tuple[int, int]  # a dpid and a port number
Hop = tuple[str, int, int]  # a datapath, and the ports by which forward traffic enters and leaves it


class Header(NamedTuple):
    """Forward packets between two stops. Replies have the addresses and ports swapped."""

    version: int
    src: str
    dst: str
    match: Match


class Policer(NamedTuple):
    """A meter on the first rule of a segment, in one direction."""

    switch: str
    segment: int
    reply: bool
    rate: float  # Mbit/s


def own_ports(network: Network, node: Node) -> list[Port]:
    """Return the ports of a host, or of a server's functions."""
    dpid = network.nodes[node.datapath].dpid if node.datapath else None
    ports = [node.port, *(port for function in node.functions.values() for port in function.ports or ())]
    return [(dpid, port) for port in ports if dpid and port]


def link_ports(network: Network, link: Link) -> list[Port]:
    """Return the ports at a link's ends: one, if the other end plugs straight in."""
    ends = zip(link.ends, link.ports, strict=True)
    return [(dpid, port) for end, port in ends if port and (dpid := network.nodes[end].dpid)]


def functions(network: Network, realization: Realization) -> list[Function | None]:
    """Return the function at each stop: None at the two hosts."""
    nodes = network.nodes
    return [nodes[stop.node].functions[stop.function] if stop.function else None for stop in realization.stops]


def datapath(network: Network, node: str) -> str:
    """Return the node whose switch a host or server plugs into."""
    name = network.nodes[node].datapath
    assert name
    return name


def datapaths(network: Network, realization: Realization) -> dict[int, str]:
    """Return the switches that hold a realization's rules, by dpid."""
    nodes = network.nodes
    return {dpid: name for segment in realization.segments for name in segment.nodes if (dpid := nodes[name].dpid)}


def stop_port(network: Network, realization: Realization, stop: int, side: int) -> int:
    """Return a stop's port on its datapath. For a function, side 0 is the in port and side 1 the out port."""
    _, name, function, _ = realization.stops[stop]
    node = network.nodes[name]
    ports = node.functions[function].ports if function else (node.port, node.port)
    port = ports[side] if ports else None
    assert port
    return port


def hops(network: Network, realization: Realization, segment: int) -> list[Hop]:
    """Return the datapaths of one segment, in order."""
    _, nodes, links = realization.segments[segment]
    here, entered = datapath(network, nodes[0]), stop_port(network, realization, segment, 1)
    found = []
    for name in links:
        link = network.links[name]
        near, far = link.ports
        if near and far:  # any other is the cable of a stop that plugs straight in
            there = link.ends[1]
            if there == here:
                there, near, far = link.ends[0], far, near
            found.append((here, entered, near))
            here, entered = there, far
    found.append((here, entered, stop_port(network, realization, segment + 1, 0)))
    return found


def nat_pool(function: Function | None, version: int) -> str | None:
    """Return the prefix that a stop rewrites sources of one IP version to, if it does."""
    return (function.snat if version == 4 else function.snat6) if function else None


@lru_cache(maxsize=1 << 14)
def translate(address: str, pool: str) -> tuple[str, bool]:
    """Return the source address that a NAT gives, and whether it keeps the source port.

    >>> translate("10.0.0.7", "100.64.16.0/20"), translate("10.0.0.7", "192.0.2.1/32")
    (('100.64.16.7', True), ('192.0.2.1', False))
    """
    prefix = ip_network(pool)
    return str(prefix[int(ip_address(address)) & int(prefix.hostmask)]), prefix.num_addresses > 1


def headers(
    network: Network, realization: Realization, match: Match, along: Sequence[Function | None]
) -> list[list[Header]]:
    """Return, for each IP version that the match allows, the header in each segment. ``along`` is ``functions``."""
    source, sink = network.nodes[realization.stops[0].node], network.nodes[realization.stops[-1].node]
    found = []
    for version, src, dst in ((4, source.ip, sink.ip), (6, source.ip6, sink.ip6)):
        if not src or not dst or match.ip_version not in (None, version):
            continue
        header = Header(version, src, dst, match)
        row = []
        for function in along[:-1]:
            if pool := nat_pool(function, version):
                address, keeps_port = translate(header.src, pool)
                header = Header(version, address, dst, header.match if keeps_port else match._replace(src_port=None))
            row.append(header)
        found.append(row)
    return found


def policers(network: Network, realization: Realization, symmetric: bool) -> list[Policer]:
    """Return a request's meters: at each ingress, and wherever the demand drops.

    In shared duplex, replies also pass the first of them, as they leave the source's switch.
    """
    if not network.dataplane.policing:
        return []
    segments = realization.segments
    found, before = [], float("inf")
    for index, (demand, nodes, links) in enumerate(segments):
        if links:
            if demand < before:
                found.append(Policer(datapath(network, nodes[0]), index, False, demand))
            before = demand
    shared, before = network.duplex == "shared", float("inf")
    for index in reversed(range(len(segments) if symmetric else 0)):
        demand, nodes, links = segments[index]
        if links:
            switch = datapath(network, nodes[-1])
            if demand < before and not (shared and index == 0 and switch == found[0].switch):
                found.append(Policer(switch, index, True, demand if shared else demand * REPLY_SHARE))
            before = demand
    return found
