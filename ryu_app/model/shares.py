"""``split``: one share of a request, and the service that all its shares have in common."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ryu_app.model.fields import tidy
from ryu_app.model.prgraph import PrGraph, Unrolled
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_STEPS = 10**9  # in one Mbit/s, as loads are counted


def one_share(request: Request) -> Request:
    """Return a request for an equal part of every demand, and of the benefit. One that is not split is its own."""
    if (count := request.split) == 1:
        return request
    reply = request.reply_bandwidth and part_of(request.reply_bandwidth, count)
    graph = _divided(request.graph, count)
    return replace(request, graph=graph, benefit=request.benefit / count, reply_bandwidth=reply, split=1)


def part_of(rate: float, count: int) -> float:
    """Return one of some equal parts of a rate. It is rounded down, so that the parts fit wherever the whole does.

    >>> part_of(90, 3), part_of(200, 3)
    (30, 66.666666666)
    """
    return tidy(round(rate * _STEPS) // count / _STEPS)


@lru_cache(maxsize=1024)
def _divided(graph: PrGraph, count: int) -> PrGraph:
    vertices = tuple(vertex._replace(demand=part_of(vertex.demand, count)) for vertex in graph.vertices)
    edges = tuple(e._replace(demand=part_of(e.demand, count), reply=part_of(e.reply, count)) for e in graph.edges)
    return PrGraph(vertices, edges, graph.unrolled)


class Course(NamedTuple):
    """What the shares of a request have in common: two hosts, and the names of the functions and taps in order."""

    source: str
    sink: str
    functions: tuple[str | None, ...]


def course_of(walk: Realization) -> Course:
    """Return the course that a walk takes."""
    functions: list[str | None] = []
    for segment, stop in enumerate(walk.stops[1:]):
        functions += [tap.function for tap in walk.taps if tap.segment == segment]
        functions.append(stop.function)
    return Course(walk.stops[0].node, walk.stops[-1].node, tuple(functions[:-1]))


def has_one_course(graph: PrGraph) -> bool:
    """Return whether a pr-graph has a single source, a single sink and a single path."""
    vertices, _, (states, layers, _) = graph
    return len(vertices[0].at) == len(vertices[-1].at) == 1 and len(layers) < len(states)


def on_course(graph: PrGraph, course: Course) -> PrGraph | None:
    """Return the graph of the realizations that take a course; None if there are none."""
    vertices, edges, (states, layers, _) = graph
    source, *actions, sink = vertices
    if course.source not in source.at or course.sink not in sink.at:
        return None
    names = (*course.functions, None)  # the sink has no function
    reached: list[set[int]] = [{0}, *(set() for _ in states[1:])]  # how many of the names lead to each state
    steps = []
    for tail, head, edge in layers:
        for passed in sorted(reached[tail]):
            if vertices[states[head]].function == names[passed]:
                reached[head].add(passed + 1)
                steps.append(((tail, passed), (head, passed + 1), edge))
    useful = {(len(states) - 1, len(names))}
    for before, after, _ in reversed(steps):
        if after in useful:
            useful.add(before)
    if (0, 0) not in useful:
        return None
    order = {pair: number for number, pair in enumerate(sorted(useful))}
    kept = sorted((order[tail], order[head], edge) for tail, head, edge in steps if head in useful)
    used = {edge: number for number, edge in enumerate(sorted({edge for _, _, edge in kept}))}
    numbered = tuple((tail, head, used[edge]) for tail, head, edge in kept)
    return PrGraph(
        (source._replace(at=(course.source,)), *actions, sink._replace(at=(course.sink,))),
        tuple(edges[edge] for edge in used),
        Unrolled(tuple(states[state] for state, _ in order), numbered, len(names)),
    )
