"""A realization as the wire sees it: the switches and ports that it passes."""

from __future__ import annotations

from collections.abc import Sequence

from ryu_app.model.backup import Detour
from ryu_app.model.network import Function, Network, SwitchPort
from ryu_app.model.realization import Realization, Segment
from ryu_app.model.request import Request
from ryu_app.rules.ports import host_ports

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


def datapaths(network: Network, realization: Realization) -> dict[int, str]:
    """Return the switches that hold a realization's rules, by dpid."""
    nodes = network.nodes
    paths: Sequence[Segment | Detour] = realization.paths
    if realization.backup:
        paths = [*paths, *realization.backup.detours]
    return {dpid: name for path in paths for name in path.nodes if (dpid := nodes[name].dpid)}


def leg_dpids(network: Network, realization: Realization) -> set[int]:
    """Return the switches of all the legs of a walk's bonded hosts, which hold its claims too."""
    ends = (network.nodes[realization.stops[end].node] for end in (0, -1))
    return {dpid for host in ends if host.bond for dpid, _ in host_ports(network, host)}


def is_turned(realization: Realization, stop: int, function: Function) -> bool:
    """Return whether a walk enters a function on two switches by its out port, and so leaves by its in port."""
    return bool(function.switches and realization.segments[stop - 1].nodes[-2:-1] == function.switches[1:])


def stop_port(network: Network, realization: Realization, stop: int, side: int) -> SwitchPort:
    """Return the port by which forward traffic reaches a stop (side 0), or comes back from it (side 1)."""
    _, name, function_name, _ = realization.stops[stop]
    node = network.nodes[name]
    if function_name:
        function = node.functions[function_name]
        return network.function_ports(node, function)[side ^ is_turned(realization, stop, function)]
    if node.bond and realization.segments:
        taken = realization.segments[-1].links[-1] if stop else realization.segments[0].links[0]
        for leg in network.legs[name]:
            if leg.id == taken:  # a reload may have taken a lost walk's leg away
                return leg.switch_ports[0]
    return network.host_ports(node)[0]


def stop_switch(network: Network, realization: Realization, stop: int, side: int) -> str:
    """Return the switch of ``stop_port``, also for a lost walk whose function is gone."""
    _, name, function, _ = realization.stops[stop]
    node = network.nodes[name]
    if function or node.bond:
        return stop_port(network, realization, stop, side)[0]
    assert node.datapath
    return node.datapath


def hops(network: Network, realization: Realization, segment: int) -> list[Hop]:
    """Return the datapaths of one segment, in order."""
    start, (_, last_port) = stop_port(network, realization, segment, 1), stop_port(network, realization, segment + 1, 0)
    return hops_along(network, realization.segments[segment], start, last_port)


def hops_along(network: Network, path: Segment, start: SwitchPort, last_port: int) -> list[Hop]:
    """Return the datapaths of a path that enters the first at ``start``, and leaves the last by a port."""
    (here, entered), found = start, []
    for name in path.links:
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
