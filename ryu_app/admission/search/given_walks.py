"""Walks that a program gives, and no search has found: whether they are walks at all, and making one from names.

What comes out has only the network's own names and the request's own demands. The judge has yet to see it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.recasting import recast
from ryu_app.model.errors import show, unknown
from ryu_app.model.network import Network, instance_name
from ryu_app.model.prgraph import PrEdge, PrGraph
from ryu_app.model.realization import Realization, Segment, Stop, Tap

Outline = tuple[tuple[Stop, ...], tuple[Tap, ...], tuple[PrEdge, ...]]  # stops, taps, and the pr-edge into each stop


class NotAllowedError(ValueError):
    """A true walk, which the request cannot have: by its own terms, or as the network is now."""


def checked_walk(network: Network, graph: PrGraph, given: object) -> Realization:
    """Return a walk as a realization of a pr-graph, without a backup or a price. Raises ValueError."""
    if not isinstance(given, Realization):
        raise ValueError(f"it must be a Realization or None, not {type(given).__name__}")
    if given.others:
        raise ValueError("it must be a single walk; each share of a split request is chosen by itself")
    try:
        stops = tuple(Stop(stop.vertex, _node(network, stop.node), stop.function) for stop in given.stops)
        if not 0 < len(given.segments) == len(stops) - 1:
            raise ValueError(f"it has {len(stops)} stops and {len(given.segments)} segments between them")
        ends = zip(given.segments, stops, stops[1:], strict=False)
        segments = tuple(_checked_path(network, path, [start.node], end.node) for path, start, end in ends)
        walk = Realization(0, stops, segments, taps=_checked_taps(network, given.taps, segments))
    except (AttributeError, TypeError) as error:
        raise ValueError(f"its parts are not stops, segments and taps ({error})") from None
    _check_functions(network, walk)
    if not (made := recast(graph, walk, False, Budget())):
        raise NotAllowedError(_why_not_allowed(graph, walk))
    return made


def outline(network: Network, graph: PrGraph, names: Sequence[str]) -> Outline | None:
    """Return the first path of a pr-graph that may stop at these hosts, servers or instances. Its taps are missing.

    Raises ValueError for an unknown name, or if no path has so many stops.
    """
    places = [network.instances.get(name) or (_node(network, name), None) for name in names]
    vertices, edges, (states, layers, _) = graph
    found: list[dict[int, Outline | None]] = [{} for _ in states]  # by the number of stops; None if they are others
    at_source = places and places[0][0] in vertices[0].at
    found[0][1] = ((Stop(vertices[0].name, places[0][0]),), (), ()) if at_source else None
    for tail, head, edge in layers:
        vertex = vertices[states[head]]
        for count, before in found[tail].items():
            after: Outline | None = None
            if before and vertex.tap:
                after = before[0], (*before[1], Tap(vertex.name, vertex.function or "", 0, count - 1)), before[2]
            elif before and count < len(places):
                node, function = places[count]
                if node in vertex.at and function in (None, vertex.function):
                    after = (*before[0], Stop(vertex.name, node, vertex.function)), before[1], (*before[2], edges[edge])
            made = count if vertex.tap else count + 1
            found[head][made] = found[head].get(made) or after
    if len(places) not in found[-1]:
        counts = " or ".join(map(str, sorted(found[-1])))
        raise ValueError(f"the request has {counts} stops, its two hosts included and its taps not; got {len(places)}")
    return found[-1][len(places)]


def segment_along(network: Network, start: str, path: Sequence[str], edge: PrEdge, room: Sequence[int]) -> Segment:
    """Return the segment along some nodes from ``start`` on, or along some links. Raises ValueError.

    Of parallel links between two nodes, it takes the one with the most room that the pr-edge may use.
    """
    if path and path[0] == start:
        nodes, links = list(path), []
        for near, far in pairwise(nodes):
            joining = [link.id for link in network.links.values() if link.ends in ((near, far), (far, near))]
            if not joining:
                raise ValueError(f"no link joins {show(near)} and {show(far)}")
            allowed = [link for link in joining if _allows(edge, link)] or joining
            links.append(max((room[network.link_resource[link, near]], link) for link in allowed)[1])
        return Segment(0, tuple(nodes), tuple(links))
    nodes = [start]
    for name in path:
        if name not in network.links:
            raise ValueError(f"a path lists its nodes from {start} on, or its links; {show(name)} is no link")
        one, other = network.links[name].ends
        nodes.append(other if one == nodes[-1] else one)
    return Segment(0, tuple(nodes), tuple(path))


def _allows(edge: PrEdge, link: str) -> bool:
    return link not in edge.avoid and (edge.via is None or link in edge.via)


def _node(network: Network, name: Any) -> str:
    if name not in network.nodes:
        raise ValueError(unknown("node", str(name), network.nodes))
    return network.nodes[name].name


def _checked_path(network: Network, path: Segment, starts: Sequence[str], end: str) -> Segment:
    """Return a path that is simple, follows the links, and has only switches in the middle."""
    nodes = tuple(_node(network, name) for name in path.nodes)
    if not nodes or nodes[0] not in starts or nodes[-1] != end:
        raise ValueError(f"the path {show(nodes)} does not lead from {' or '.join(starts)} to {end}")
    if len(path.links) != len(nodes) - 1:
        raise ValueError(f"the path {show(nodes)} needs {len(nodes) - 1} links, and has {len(path.links)}")
    for name, near, far in zip(path.links, nodes, nodes[1:], strict=False):
        if name not in network.links or {near, far} != set(network.links[name].ends):
            raise ValueError(f"no link {show(name)} joins {near} and {far}")
    if len(set(nodes)) < len(nodes):
        raise NotAllowedError(f"the path {show(nodes)} has a loop")
    for name in nodes[1:-1]:
        if network.nodes[name].kind != "switch":
            raise NotAllowedError(f"the path {show(nodes)} leads through {name}, and only switches forward")
    return Segment(0, nodes, tuple(network.links[name].id for name in path.links))


def _checked_taps(network: Network, taps: Iterable[Tap], segments: Sequence[Segment]) -> tuple[Tap, ...]:
    """Return taps whose branches leave their segments in order."""
    checked: list[Tap] = []
    number = fork = 0
    for tap in taps:
        if tap.function not in network.taps or tap.segment not in range(number, len(segments)):
            raise ValueError(f"{show(tap.function)} is not a tap, or not in its place among the segments")
        number, fork = int(tap.segment), fork if tap.segment == number else 0
        made = Tap(tap.vertex, str(tap.function), 0, number)
        if tap.node and tap.branch:
            nodes, server = segments[number].nodes, _node(network, tap.node)
            branch = _checked_path(network, tap.branch, nodes[fork:], server)
            if branch.links and branch.nodes[0] in network.legs:
                raise NotAllowedError(f"{branch.nodes[0]} has no switch that could make a copy")
            made, fork = made._replace(node=server, branch=branch), nodes.index(branch.nodes[0])
        checked.append(made)
    return tuple(checked)


def _check_functions(network: Network, walk: Realization) -> None:
    """A function on two switches is entered by one leg and left by the other, and a NAT only by its in port."""
    for (_, node, name, _), before, after in zip(walk.stops[1:], walk.segments, walk.segments[1:], strict=False):
        if not (function := network.nodes[node].functions.get(name or "")):
            raise NotAllowedError(f"{node} does not offer {show(name)}")
        if function.mode == "tap":
            raise ValueError(f"{function.name} only gets a copy, so it belongs among the taps and not the stops")
        if function.switches:
            through = before.links and after.links and before.links[-1] != after.links[0]
            if not through or (function.translates and before.nodes[-2] != function.switches[0]):
                raise NotAllowedError(f"it must enter {name} on {node} by one leg, and leave by the other")


def _why_not_allowed(graph: PrGraph, walk: Realization) -> str:
    unbarred = graph._replace(edges=tuple(edge._replace(via=None, avoid=()) for edge in graph.edges))
    if recast(unbarred, walk, False, Budget()):
        crossed = dict.fromkeys(link for path in walk.paths for link in path.links)
        barred = [link for link in crossed if not all(_allows(edge, link) for edge in graph.edges)]
        return f"it crosses a link that the request may not use there: {' or '.join(barred)}"
    places = [instance_name(node, function) if function else node for node, function in walk.places]
    places += [f"a copy to {tap.function}" for tap in walk.taps]
    return f"the request's hosts and chain, on the instances that are up, do not allow {', '.join(places)}"
