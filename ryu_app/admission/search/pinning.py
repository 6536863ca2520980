"""Pr-graphs narrowed so that a rerouted request keeps the stops it had: its hosts and its function instances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ryu_app.admission.search.budget import Budget
from ryu_app.model.prgraph import PrGraph, PrVertex, Unrolled
from ryu_app.model.realization import Stop, Tap

_MOST_LAYERS = 8192  # in one narrowed graph
_LAYER_STEPS = 8  # to make one and compile it

_State = tuple[int, bool, int, int]  # a state of the pr-graph, pinned or not, stops kept, and those not to count again


def pin_all(graph: PrGraph, stops: Sequence[Stop], taps: Sequence[Tap] = ()) -> PrGraph | None:
    """Return the graph whose realizations make exactly these stops; None if ``graph`` no longer allows them.

    The graph's taps stay. Those among ``taps`` keep their server, if they may.
    """
    index = {vertex.name: number for number, vertex in enumerate(graph.vertices)}
    position = {index.get(stop.vertex, -1): number for number, stop in enumerate(stops)}
    if -1 in position or not all(_can_make(graph.vertices[index[stop.vertex]], stop) for stop in stops):
        return None
    if any(vertex.tap for vertex in graph.vertices):
        return _pin_between_taps(graph, stops, taps)
    vertices = tuple(_pinned(graph.vertices[index[stop.vertex]], stop.node) for stop in stops)
    edges = sorted(
        (
            edge._replace(tail=position[edge.tail], head=position[edge.head])
            for edge in graph.edges
            if edge.tail in position and position.get(edge.head) == position[edge.tail] + 1
        ),
        key=lambda edge: edge.tail,
    )
    layers = tuple((edge.tail, edge.head, number) for number, edge in enumerate(edges))
    return PrGraph(vertices, tuple(edges), Unrolled(tuple(range(len(stops))), layers, len(stops) - 1))


def _can_make(vertex: PrVertex, stop: Stop) -> bool:
    return stop.node in vertex.at and stop.function in (vertex.function, None)


def _pin_between_taps(graph: PrGraph, stops: Sequence[Stop], taps: Sequence[Tap]) -> PrGraph | None:
    """As ``pin_all``, by the product of the unrolled graph with the number of stops made."""
    vertices, edges, (states, layers, longest) = graph
    reached: list[set[int]] = [{0}, *(set() for _ in states[1:])]
    steps = []
    for tail, head, edge in layers:
        vertex = vertices[states[head]]
        for made in sorted(reached[tail]):
            if vertex.tap or (made + 1 < len(stops) and vertex.name == stops[made + 1].vertex):
                reached[head].add(after := made + (not vertex.tap))
                steps.append(((tail, made), (head, after), edge))
    useful = {(len(states) - 1, len(stops) - 1)}
    for before, following, _ in reversed(steps):
        if following in useful:
            useful.add(before)
    if (0, 0) not in useful:
        return None
    homes = {tap.vertex: tap.node for tap in taps}
    order, pinned = {state: number for number, state in enumerate(sorted(useful))}, []
    for state, made in order:
        vertex = vertices[states[state]]
        node = homes.get(vertex.name) if vertex.tap else stops[made].node
        pinned.append(_pinned(vertex, node) if node and node in vertex.at else vertex)
    kept = sorted((order[tail], order[head], edge) for tail, head, edge in steps if head in useful)
    joined = tuple(edges[edge]._replace(tail=tail, head=head) for tail, head, edge in kept)
    numbered = tuple((tail, head, number) for number, (tail, head, _) in enumerate(kept))
    return PrGraph(tuple(pinned), joined, Unrolled(tuple(range(len(pinned))), numbered, longest))


def _pinned(vertex: PrVertex, node: str) -> PrVertex:
    return PrVertex(vertex.name, (node,), vertex.function, vertex.demand, vertex.tap)


class FormerStops:
    """The stops of a lost realization that a pr-graph could make again, leaving out the nodes in ``dead``.

    A vertex keeps a stop by running the same function on the same node, even on another branch of the pr-graph.
    """

    def __init__(self, graph: PrGraph, stops: Sequence[Stop], dead: set[str]) -> None:
        self._graph = graph
        self._stops = stops
        by_vertex = {stop.vertex: number for number, stop in enumerate(stops)}
        by_function: dict[str | None, list[int]] = {}
        for number, stop in enumerate(stops):
            by_function.setdefault(stop.function, []).append(number)
        self._home: dict[str, int] = {}  # the stop that each vertex can keep
        for vertex in graph.vertices:
            numbers = by_function.get(vertex.function, [])
            if by_vertex.get(vertex.name) in numbers:
                numbers = [by_vertex[vertex.name]]
            for number in numbers:
                if stops[number].node in vertex.at and stops[number].node not in dead:
                    self._home[vertex.name] = number
                    break
        self.most = len(set(self._home.values()))

    def kept_by(self, stops: Sequence[Stop]) -> int:
        """Return how many of the former stops are among these."""
        homes = ((self._home.get(stop.vertex), stop.node) for stop in stops)
        return len({home for home, node in homes if home is not None and self._stops[home].node == node})

    def graphs(self, count: int, budget: Budget) -> Iterator[PrGraph]:
        """Yield graphs whose realizations, together, are those that keep at least ``count`` stops."""
        vertices = self._graph.vertices
        for source in self._choices(vertices[0]):
            for sink in self._choices(vertices[-1]):
                if graph := self._counting(source, sink, count - source - sink, budget):
                    yield graph

    def _choices(self, vertex: PrVertex) -> tuple[bool, ...]:
        """Return whether a vertex may be pinned (True) and whether it may be free (False)."""
        return (False,) if vertex.name not in self._home else (True, False) if len(vertex.at) > 1 else (True,)

    def _counting(self, source: bool, sink: bool, need: int, budget: Budget) -> PrGraph | None:
        """Return the pr-graph's product with a count of the actions kept, less the paths that keep under ``need``."""
        vertices, edges, (states, layers, longest) = self._graph
        last, need = len(states) - 1, max(need, 0)
        homes = [self._home.get(vertices[vertex].name) for vertex in states]
        bits = [0 if home is None or state in (0, last) else 1 << home for state, home in enumerate(homes)]
        ahead = [0] * len(states)  # the stops that can still be kept after each state
        for tail, head, _ in reversed(layers):
            ahead[tail] |= ahead[head] | bits[head]
        end: _State = (last, sink, need, 0)
        reached: list[dict[_State, None]] = [{} for _ in states]
        reached[0][0, source, 0, 0] = None
        steps: list[tuple[_State, _State, int]] = []
        budget.before(len(layers) * _LAYER_STEPS)
        most = min(_MOST_LAYERS, (budget.limit - budget.spent) // _LAYER_STEPS)
        for tail, head, edge in layers:
            for before in reached[tail]:
                _, _, kept, counted = before
                choices = [(False, kept, counted)]
                if bits[head] & ~counted and kept < need:
                    choices.append((True, kept + 1, counted | bits[head]))
                for pinned, total, used in choices:
                    if total + (ahead[head] & ~used).bit_count() >= need:
                        after = end if head == last else (head, pinned, total, used & ahead[head])
                        reached[head][after] = None
                        steps.append((before, after, edge))
            if len(steps) > most:
                break
        budget.spent += len(layers) + _LAYER_STEPS * len(steps)
        if len(steps) > most or not reached[last]:
            return None
        budget.before(0)
        order = {state: number for number, state in enumerate(state for each in reached for state in each)}
        steps.sort(key=lambda step: order[step[0]])
        made = [vertices[states[state]] for state, _, _, _ in order]
        for (state, pinned, _, _), number in order.items():
            if pinned and (home := homes[state]) is not None:
                made[number] = _pinned(made[number], self._stops[home].node)
        joined = tuple(edges[edge]._replace(tail=order[tail], head=order[head]) for tail, head, edge in steps)
        numbered = tuple((edge.tail, edge.head, number) for number, edge in enumerate(joined))
        return PrGraph(tuple(made), joined, Unrolled(tuple(range(len(made))), numbered, longest))
