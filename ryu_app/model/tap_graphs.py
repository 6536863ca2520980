"""Pr-graphs with taps: vertices that get a copy of the traffic, which goes on past them unchanged."""

from __future__ import annotations

from functools import lru_cache

from ryu_app.model.network import REPLY_SHARE, Network
from ryu_app.model.prgraph import PrEdge, PrGraph, Unrolled


def mark_taps(graph: PrGraph, network: Network, unreserved_replies: bool) -> PrGraph:
    """Return a graph in which the vertices of the network's taps are marked.

    The copies of replies travel the same way as the rest. In full duplex that takes room even for replies with no
    rate of their own.
    """
    share = 1 + REPLY_SHARE if unreserved_replies and network.duplex == "full" else 1
    vertices = tuple(each._replace(tap=share) if each.function in network.taps else each for each in graph.vertices)
    return graph if vertices == graph.vertices else even_demands(graph._replace(vertices=vertices))


def even_demands(graph: PrGraph) -> PrGraph:
    """Return a graph in which all the edges that meet at a tap have the largest of their demands."""
    edges, changed = list(graph.edges), True
    while changed:
        most: dict[int, float] = {}
        for edge in edges:
            for end in (edge.tail, edge.head):
                if graph.vertices[end].tap:
                    most[end] = max(most.get(end, 0), edge.demand)
        before = edges
        edges = [e._replace(demand=max(e.demand, most.get(e.tail, 0), most.get(e.head, 0))) for e in before]
        changed = edges != before
    return graph._replace(edges=tuple(edges))


def copy_demand(edge: PrEdge, share: float) -> float:
    """Return the Mbit/s of a copy of an edge's packets and replies. ``share`` is the tap vertex's ``tap``."""
    return round((edge.demand + edge.reply) * share, 9)


@lru_cache(maxsize=4096)
def without_taps(graph: PrGraph) -> PrGraph:
    """Return the graph of the walk alone, in which each realization is at most as heavy. It is for lower bounds."""
    vertices, edges, (states, layers, longest) = graph
    kept = {state: number for number, state in enumerate(s for s, v in enumerate(states) if not vertices[v].tap)}
    behind: list[dict[int, None]] = [{} for _ in states]  # for a tap, the kept states that lead to it
    made: dict[PrEdge, None] = {}
    for tail, head, index in layers:
        edge = edges[index]
        if head not in kept:
            behind[head] |= {kept[tail]: None} if tail in kept else behind[tail]
        elif tail in kept:
            made[edge._replace(tail=kept[tail], head=kept[head])] = None
        else:
            made |= {PrEdge(start, kept[head], edge.demand, reply=edge.reply): None for start in behind[tail]}
    joined = tuple(sorted(made, key=lambda edge: edge.tail))
    numbered = tuple((edge.tail, edge.head, number) for number, edge in enumerate(joined))
    unrolled = Unrolled(tuple(range(len(kept))), numbered, longest)
    return PrGraph(tuple(vertices[states[state]] for state in kept), joined, unrolled)
