"""A walk read as a realization of another pr-graph: the same nodes and links, with that graph's names and demands."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from ryu_app.admission.search.budget import Budget
from ryu_app.model.prgraph import PrEdge, PrGraph, PrVertex
from ryu_app.model.realization import Realization, Segment, Stop, Tap, shared_stop
from ryu_app.model.tap_graphs import copy_demand


class _Leg(NamedTuple):
    """What one pr-edge and its head must stand for: the way to the next stop, or to the next tap."""

    end: Stop | Tap
    segment: Segment
    links: Collection[str]  # its part of the segment, and the branch to the tap
    detours: Collection[str]  # the links of the segment's detours


class _Path(NamedTuple):
    """A path of the pr-graph, from its last step back."""

    load: float
    way: PrEdge
    vertex: PrVertex
    before: _Path | None


def recast(graph: PrGraph, walk: Realization, no_more: bool, budget: Budget) -> Realization | None:
    """Return a walk with the demands of a path of ``graph`` that it follows, or None. Its weight is not worked out.

    It keeps its backup, and the taps that the graph has. The path is the one with the same names, or else the least
    loaded. With ``no_more``, no demand may be above the walk's.
    """
    reply = graph.edges[0].reply
    if no_more and reply > walk.reply:
        return None
    walk = walk._replace(reply=reply, backup=walk.backup and walk.backup._replace(reply=reply))
    if walk.taps:
        wanted = {vertex.function for vertex in graph.vertices}
        walk = walk._replace(taps=tuple(tap for tap in walk.taps if tap.function in wanted))
    legs = list(_legs(walk))
    path = _follow(graph, legs, no_more, budget, named=True) or _follow(graph, legs, no_more, budget, named=False)
    if not path or (source := walk.stops[0].node) not in graph.vertices[0].at:
        return None
    steps: list[_Path] = []
    while path:
        steps.append(path)
        path = path.before
    stops, segments, taps = [shared_stop(graph.vertices[0].name, source, None, 0)], [], []
    for (end, segment, _, _), (_, way, vertex, _) in zip(legs, reversed(steps), strict=True):
        if isinstance(end, Tap):
            branch = end.branch and end.branch._replace(demand=copy_demand(way, vertex.tap))
            taps.append(end._replace(vertex=vertex.name, demand=vertex.demand, branch=branch))
        else:
            stops.append(shared_stop(vertex.name, end.node, vertex.function, vertex.demand))
            segments.append(segment._replace(demand=way.demand))
    skipped = tuple(function for step in reversed(steps) for function in step.way.skips)
    return walk._replace(stops=tuple(stops), segments=tuple(segments), taps=tuple(taps), skipped=skipped)


def _legs(walk: Realization) -> Iterator[_Leg]:
    every = walk.backup.detours if walk.backup else ()
    for index, (stop, segment) in enumerate(zip(walk.stops[1:], walk.segments, strict=True)):
        start, detours = 0, [link for each in every if each.segment == index for link in each.links]
        for tap in (each for each in walk.taps if each.segment == index):
            fork = max(start, segment.nodes.index(tap.branch.nodes[0])) if tap.branch else start
            yield _Leg(tap, segment, segment.links[start:fork] + (tap.branch.links if tap.branch else ()), ())
            start = fork
        yield _Leg(stop, segment, segment.links[start:], detours)


def _follow(graph: PrGraph, legs: list[_Leg], no_more: bool, budget: Budget, named: bool) -> _Path | None:
    """Return the least loaded path that can stand for some legs. With ``named``, its vertices must have their names."""
    vertices, edges, (states, layers, _) = graph
    budget.before(len(layers) // 4)
    leaving: dict[int, list[tuple[int, PrEdge]]] = {}
    for tail, head, edge in layers:
        leaving.setdefault(tail, []).append((head, edges[edge]))
    budget.spent += len(layers) // 4
    paths: dict[int, _Path | None] = {0: None}  # by the state that they reach
    for leg in legs:
        if budget.spent > budget.limit and not named:
            return None
        budget.before(len(paths))
        reached, paths = paths, {}
        for state, before in reached.items():
            budget.spent += len(leaving.get(state, ()))
            for head, way in leaving.get(state, ()):
                vertex = vertices[states[head]]
                if (named and vertex.name != leg.end.vertex) or not _stands_for(way, vertex, leg, no_more):
                    continue
                load = (before.load if before else 0) + way.demand * len(leg.links) + vertex.demand
                if not (best := paths.get(head)) or load < best.load:
                    paths[head] = _Path(load, way, vertex, before)
    return paths.get(len(states) - 1)


def _stands_for(way: PrEdge, vertex: PrVertex, leg: _Leg, no_more: bool) -> bool:
    end, links = leg.end, {*leg.links, *leg.detours}
    if vertex.function != end.function or (end.node and end.node not in vertex.at):
        return False
    if no_more and (way.demand > leg.segment.demand or vertex.demand > end.demand):
        return False
    if no_more and isinstance(end, Tap) and end.branch and copy_demand(way, vertex.tap) > end.branch.demand:
        return False
    return links.isdisjoint(way.avoid) and (way.via is None or links.issubset(way.via))
