"""The processing and routing graph (G, d, U), and its simple paths as an acyclic graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from graphlib import TopologicalSorter
from typing import NamedTuple

from ryu_app.model.errors import LimitError
from ryu_app.model.limits import MAX_PR_EDGES
from ryu_app.model.unpacking import unpacks_as


@unpacks_as(4)
class PrVertex(NamedTuple):
    """The source, the sink, or an action. ``at`` holds the nodes that may stand for it."""

    name: str
    at: tuple[str, ...]
    function: str | None = None
    demand: float = 0
    tap: float = 0  # if it only gets a copy: the copy's Mbit/s for each Mbit/s of the traffic


@unpacks_as(5)
class PrEdge(NamedTuple):
    """Traffic between two pr-vertices, given by index. It may use the links ``via`` (None: all) less ``avoid``."""

    tail: int
    head: int
    demand: float
    via: tuple[str, ...] | None = None
    avoid: tuple[str, ...] = ()
    skips: tuple[str, ...] = ()  # the functions that it leads past, since none of their instances is up
    reply: float = 0  # Mbit/s that come back the same way, beside ``demand``


class Unrolled(NamedTuple):
    """An acyclic graph whose paths from first state to last are exactly the pr-graph's simple paths."""

    states: tuple[int, ...]  # the pr-vertex of each state, in topological order
    layers: tuple[tuple[int, int, int], ...]  # (tail state, head state, pr-edge), sorted by tail
    longest: int  # the edges on the longest path


class PrGraph(NamedTuple):
    """A pr-graph whose first vertex is the source and whose last is the sink."""

    vertices: tuple[PrVertex, ...]
    edges: tuple[PrEdge, ...]
    unrolled: Unrolled


def reachable(start: int, successors: Mapping[int, Iterable[int]], allowed: int = -1) -> int:
    """Return, as a bit set, ``start`` and the vertices it reaches through the bit set ``allowed``."""
    seen, frontier = 1 << start, [start]
    while frontier:
        for vertex in successors.get(frontier.pop(), ()):
            if (allowed & ~seen) >> vertex & 1:
                seen |= 1 << vertex
                frontier.append(vertex)
    return seen


@lru_cache(maxsize=1024)
def unroll(edges: tuple[tuple[int, int], ...], sink: int, field: str) -> Unrolled:
    """Return the simple paths from vertex 0 to ``sink``, which must have one.

    A state is a vertex together with the vertices that a path may still visit from there. An acyclic
    pr-graph therefore unrolls to itself. Raises LimitError past MAX_PR_EDGES layers.
    """
    leaving: dict[int, list[int]] = defaultdict(list)
    successors = [0] * (sink + 1)  # this and the other sets of vertices are bit sets
    for index, (tail, head) in enumerate(edges):
        leaving[tail].append(index)
        successors[tail] |= 1 << head
    closure: dict[int, int] = {}  # all that a vertex reaches, itself included

    def reach(vertex: int, allowed: int) -> int:
        seen = todo = 1 << vertex
        barred = ~(allowed | seen)
        while todo:
            at = (todo & -todo).bit_length() - 1
            if at in closure and not closure[at] & barred:
                seen, todo = seen | closure[at], todo & ~closure[at]
            else:
                new = successors[at] & allowed & ~seen
                seen, todo = seen | new, todo ^ 1 << at | new
        return seen

    for vertex in range(sink, -1, -1):
        closure[vertex] = reach(vertex, -1)

    @cache
    def state_at(vertex: int, allowed: int) -> tuple[int, int]:
        return vertex, reach(vertex, allowed) & ~(1 << vertex)

    start = state_at(0, -1)
    before: dict[tuple[int, int], list[tuple[int, int]]] = {start: []}
    layers = []
    frontier = [start]
    for state in frontier:
        vertex, ahead = state
        for index in leaving[vertex]:
            head = edges[index][1]
            if not ahead >> head & 1:
                continue
            following = state_at(head, ahead)
            if head != sink and not following[1] >> sink & 1:
                continue
            if following not in before:
                frontier.append(following)
            before.setdefault(following, []).append(state)
            layers.append((state, following, index))
        if len(layers) > MAX_PR_EDGES or state_at.cache_info().misses > 2 * MAX_PR_EDGES:
            raise LimitError(
                field,
                f"its cycles unroll to more than {MAX_PR_EDGES} edges, too many to search exactly; "
                "put fewer vertices on cycles",
            )
    order = {state: position for position, state in enumerate(TopologicalSorter(before).static_order())}
    numbered = sorted((order[tail], order[head], index) for tail, head, index in layers)
    depth = [0] * len(order)
    for tail, head, _ in numbered:
        depth[head] = max(depth[head], depth[tail] + 1)
    return Unrolled(tuple(vertex for vertex, _ in order), tuple(numbered), depth[-1])
