"""The walks of a pr-graph that end as a given walk does: at the same nodes and functions, and over the same links."""

from __future__ import annotations

from typing import NamedTuple

from ryu_app.admission.search.paths import Ban
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph, PrVertex, Unrolled
from ryu_app.model.realization import Realization, Stop

_BEFORE = -1  # in place of the last stop of the ending that a path has made


class Narrowed(NamedTuple):
    """A pr-graph, and the bans that hold its last layers to the ending's links.

    Unlike an edge's ``via``, the bans leave the branches to taps free. ``origins`` has, for each of its states, that of
    the whole pr-graph.
    """

    graph: PrGraph
    bans: tuple[Ban, ...]
    origins: tuple[int, ...]


def with_ending(network: Network, graph: PrGraph, ending: Realization) -> Narrowed | None:
    """Return the product of a pr-graph with the stops of an ending; None if no path can make those stops last."""
    vertices, edges, (states, layers, longest) = graph
    stops, sink = ending.stops, len(states) - 1
    reached: list[set[int]] = [{_BEFORE}, *(set() for _ in states[1:])]
    steps = []
    for tail, head, edge in layers:
        vertex = vertices[states[head]]
        for made in sorted(reached[tail]):
            choices = [made] if vertex.tap or (made == _BEFORE and head != sink) else []
            if not vertex.tap and _can_make(vertex, stops[made + 1]) and (head == sink) == (made + 2 == len(stops)):
                choices.append(made + 1)
            reached[head].update(choices)
            steps += [((tail, made), (head, after), edge) for after in choices]
    if not reached[sink]:
        return None
    pairs = [(state, made) for state, each in enumerate(reached) for made in sorted(each)]
    order = {pair: number for number, pair in enumerate(pairs)}
    places = [vertices[states[state]] for state, _ in pairs]
    for number, (_, made) in enumerate(pairs):
        if made != _BEFORE and not places[number].tap:
            places[number] = places[number]._replace(at=(stops[made].node,))
    steps.sort()
    joined = tuple(edges[edge]._replace(tail=order[tail], head=order[head]) for tail, head, edge in steps)
    numbered = tuple((edge.tail, edge.head, number) for number, edge in enumerate(joined))
    bans: list[Ban] = []
    for layer, ((_, made), _, _) in enumerate(steps):
        if made != _BEFORE:
            _, nodes, links = ending.segments[made]
            allowed = {network.link_resource[crossing] for crossing in zip(links, nodes, strict=False)}
            bans += [(layer, resource) for resource in set(network.link_resource.values()) - allowed]
    product = PrGraph(tuple(places), joined, Unrolled(tuple(range(len(pairs))), numbered, longest))
    return Narrowed(product, tuple(bans), tuple(state for state, _ in pairs))


def _can_make(vertex: PrVertex, stop: Stop) -> bool:
    return vertex.function == stop.function and stop.node in vertex.at
