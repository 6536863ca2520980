"""A realization as the wire sees it: the ports it passes, the headers it has there, and where it is policed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from ryu_app.model.addresses import span
from ryu_app.model.backup import Detour
from ryu_app.model.match import Match
from ryu_app.model.network import REPLY_SHARE, Function, Link, Network, Node
from ryu_app.model.realization import Realization, Segment
from ryu_app.rules.prefixes import Piece, pieces, through_nat, translate

Port = tuple[int, int]  # a dpid and a port number
Hop = tuple[str, int, int]  # a datapath, and the ports by which forward traffic enters and leaves it


class Header(NamedTuple):
    """Forward packets between two stops. Replies have the addresses and ports swapped.

    ``src`` and ``dst`` are pieces (see ``prefixes``). The match has ``src_ip`` or ``dst_ip`` only where it is narrower.
    """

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
    paths: Sequence[Segment | Detour] = realization.paths
    if realization.backup:
        paths = [*paths, *realization.backup.detours]
    return {dpid: name for path in paths for name in path.nodes if (dpid := nodes[name].dpid)}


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
    ports = stop_port(network, realization, segment, 1), stop_port(network, realization, segment + 1, 0)
    return hops_along(network, realization.segments[segment], *ports)


def hops_along(network: Network, path: Segment, entered: int, last_port: int) -> list[Hop]:
    """Return the datapaths of a path that enters the first by one port, and leaves the last by another."""
    _, nodes, links = path
    here, found = datapath(network, nodes[0]), []
    for name in links:
        link = network.links[name]
        near, far = link.ports
        if near and far:  # any other is the cable of a stop that plugs straight in
            there = link.ends[1]
            if there == here:
                there, near, far = link.ends[0], far, near
            found.append((here, entered, near))
            here, entered = there, far
    found.append((here, entered, last_port))
    return found


def nat_pool(function: Function | None, version: int) -> str | None:
    """Return the prefix that a stop rewrites sources of one IP version to, if it does."""
    return (function.snat if version == 4 else function.snat6) if function else None


class Sources(NamedTuple):
    """A request's source addresses in one segment. Each segment lists them in the same order."""

    pieces: list[Piece]
    keeps_port: bool  # no NAT so far may have changed the source port
    apart: bool  # no NAT so far gives two of the source host's addresses the same one


@lru_cache(maxsize=1 << 10)
def sources(
    network: Network, host: str, version: int, within: str | None, pools: tuple[str | None, ...]
) -> list[Sources]:
    """Return a host's addresses, or those ``within`` a prefix, after each of some stops with these NAT pools."""
    own, every = pieces(network, host, version, within), pieces(network, host, version, None)
    keeps_port = apart = True
    found = []
    for pool in pools:
        if pool:
            own, _ = through_nat(network, own, pool)
            every, still_apart = through_nat(network, every, pool)
            apart &= still_apart
            keeps_port &= apart and span(pool).size > 1
        found.append(Sources(own, keeps_port, apart))
    return found


def nat_pools(along: Sequence[Function | None], version: int) -> tuple[str | None, ...]:
    """Return the pool of the stop at which each segment starts."""
    return tuple([nat_pool(function, version) for function in along[:-1]])


def headers(
    network: Network, realization: Realization, match: Match, along: Sequence[Function | None]
) -> list[list[Header]]:
    """Return the header in each segment, for each IP version and pair of pieces that match. ``along`` is ``functions``.

    Behind a NAT, several rows may have the same header.
    """
    source, sink = network.nodes[realization.stops[0].node], network.nodes[realization.stops[-1].node]
    found: list[list[Header]] = []
    for version, src, dst in ((4, source.ip, sink.ip), (6, source.ip6, sink.ip6)):
        if not src or not dst or match.ip_version not in (None, version):
            continue
        if network.has_routes or match.src_ip or match.dst_ip:
            segments = sources(network, source.name, version, match.src_ip, nat_pools(along, version))
            found += _rows(version, segments, pieces(network, sink.name, version, match.dst_ip), match)
            continue
        header = Header(version, src, dst, match)  # what follows is a quicker way to the same result
        row = []
        for function in along[:-1]:
            if pool := nat_pool(function, version):
                seen = header.match if span(pool).size > 1 else match._replace(src_port=None)
                header = Header(version, translate(header.src, pool), dst, seen)
            row.append(header)
        found.append(row)
    return found


def _rows(version: int, segments: list[Sources], sinks: list[Piece], match: Match) -> Iterator[list[Header]]:
    for index in range(len(segments[0].pieces)):
        starts = []
        for each in segments:
            src, part = each.pieces[index]
            port = match.src_port if each.keeps_port else None
            starts.append((src, match._replace(src_port=port, src_ip=None if part == src else part, dst_ip=None)))
        for dst, part in sinks:
            yield [
                Header(version, src, dst, seen if part == dst else seen._replace(dst_ip=part)) for src, seen in starts
            ]


def piece_pairs(network: Network, source: str, sink: str, match: Match) -> int:
    """Return how many rows ``headers`` gives, without making them."""
    versions = (match.ip_version,) if match.ip_version else (4, 6)
    if not network.has_routes:
        return len(versions)
    ends = (source, match.src_ip), (sink, match.dst_ip)
    return sum(math.prod(len(pieces(network, host, each, within)) for host, within in ends) for each in versions)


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
