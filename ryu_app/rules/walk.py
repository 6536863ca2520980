"""A realization as the wire sees it: the switches and ports that it passes."""

from __future__ import annotations

from collections.abc import Sequence

from ryu_app.model.backup import Detour
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization, Segment
from ryu_app.model.request import Request

Hop = tuple[str, int, int]  # a datapath, and the ports by which forward traffic enters and leaves it


def functions(network: Network, realization: Realization) -> list[Function | None]:
    """Return the function at each stop: None at the two hosts."""
    nodes = network.nodes
    return [nodes[stop.node].functions[stop.function] if stop.function else None for stop in realization.stops]


def remaining_functions(network: Network, realization: Realization) -> list[Function | None]:
    """As ``functions``, for a lost walk: None too where a reload has removed or unplugged one."""
    nodes = [network.nodes.get(stop.node) for stop in realization.stops]
    return [
        node.functions.get(stop.function or "") if node and node.datapath else None
        for node, stop in zip(nodes, realization.stops, strict=True)
    ]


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


def claimed_hosts(request: Request, realization: Realization) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the sources and the sinks between which a request has its claims: with a bare walk, all that it names."""
    if realization.segments:
        return (realization.stops[0].node,), (realization.stops[-1].node,)
    return request.sources, request.sinks


def host_pairs(request: Request, realization: Realization) -> list[tuple[str, str]]:
    """Return each source of ``claimed_hosts`` with each sink."""
    sources, sinks = claimed_hosts(request, realization)
    return [(source, sink) for source in sources for sink in sinks if source != sink]
