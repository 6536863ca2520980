"""``fail_open``: the pr-graph that leads past functions of which no instance is up."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ryu_app.model.prgraph import PrEdge, PrGraph, Unrolled


def fewest_skips(graph: PrGraph, dead: Mapping[int, bool]) -> PrGraph:
    """Return the graph of the paths that skip the fewest vertices; ``graph`` itself if none needs to, or none may.

    ``dead`` has the vertices with no instance up, and whether each may be skipped. So an alternative that works is
    always taken before a function is skipped.
    """
    vertices, edges, (states, layers, longest) = graph
    cost = [0 if vertex not in dead else 1 if dead[vertex] else math.inf for vertex in states]
    before, after = [0.0] + [math.inf] * (len(states) - 1), [math.inf] * (len(states) - 1) + [0.0]
    for tail, head, _ in layers:
        before[head] = min(before[head], before[tail] + cost[head])
    for tail, head, _ in reversed(layers):
        after[tail] = min(after[tail], after[head] + cost[head])
    if (fewest := before[-1]) in (0, math.inf):
        return graph
    ways: list[dict[int, PrEdge]] = [{} for _ in states]  # into each state, from the working states before it
    for tail, head, index in layers:
        if before[tail] + cost[head] + after[head] == fewest:
            edge, skipped = edges[index], vertices[states[tail]].function or ""
            onward = {u: _joined(way, skipped, edge) for u, way in ways[tail].items()} if cost[tail] else {}
            for start, way in onward.items():
                if start not in ways[head] or way.demand < ways[head][start].demand:
                    ways[head][start] = way
            if not cost[tail]:  # parallel edges all stay, under keys of their own
                ways[head][tail + len(states) * (index + 1)] = edge
    kept = [state for state in range(len(states)) if not cost[state] and (ways[state] or not state)]
    number = {state: position for position, state in enumerate(kept)}
    steps = sorted(
        ((number[key % len(states)], number[head], way) for head in kept for key, way in ways[head].items()),
        key=lambda step: step[:2],
    )
    made = {way: position for position, way in enumerate(dict.fromkeys(way for _, _, way in steps))}
    numbered = tuple((tail, head, made[way]) for tail, head, way in steps)
    return PrGraph(vertices, tuple(made), Unrolled(tuple(states[state] for state in kept), numbered, longest))


def _joined(first: PrEdge, skipped: str, second: PrEdge) -> PrEdge:
    """Return one edge for the two on either side of a skipped function.

    It takes the larger demand, may use the links that either may, and avoids those that either avoids.
    """
    via = None if first.via is None or second.via is None else tuple(sorted({*first.via, *second.via}))
    avoid = tuple(sorted({*first.avoid, *second.avoid}))
    demand, skips = max(first.demand, second.demand), (*first.skips, skipped)
    return first._replace(head=second.head, demand=demand, via=via, avoid=avoid, skips=skips)
