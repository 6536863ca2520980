"""The oracle for a request with ``reply_bandwidth`` in full duplex, where a crossing loads both directions of a link.

The compiled search reads one price and one room for a crossing. So it is given a view of the ledger in which a
direction's price is blended with its opposite's, and in which a direction is closed if the replies do not fit. The path
that it finds is then weighed, and checked for room, on the ledger itself.

The blend is exact if the pr-edges have one demand and there is no tap. Otherwise the path may not be the cheapest, but
none that fits is missed for room.
"""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ryu_app.admission import _search
from ryu_app.admission.search.paths import Ban, ProductPath
from ryu_app.admission.state.ledger import to_units
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.replies import opposite_resources
from ryu_app.model.tap_graphs import copy_demand


class TwoWayQuery(NamedTuple):
    """A pr-graph, compiled with its forward demands alone, and again to be read with blended prices."""

    graph: PrGraph
    forward: _search.Query
    blended: _search.Query


Query = _search.Query | TwoWayQuery


def forward_only(query: Query) -> _search.Query:
    """Return a query less the replies on the opposite directions. It is for taps' branches and for lower bounds."""
    return query.forward if isinstance(query, TwoWayQuery) else query


def proportional(graph: PrGraph) -> PrGraph:
    """Return a graph whose replies shrink with an edge's demand, as the blend counts them. It is for lower bounds."""
    most, reply = _largest(graph)
    edges = (e if e.demand == most else e._replace(reply=reply * e.demand / most) for e in graph.edges)
    return graph._replace(edges=tuple(edges))


def _largest(graph: PrGraph) -> tuple[float, float]:
    return max(edge.demand for edge in graph.edges), max(edge.reply for edge in graph.edges)


class TwoWaySearch:
    """The view of one ledger. ``make_graph`` returns the compiled network that reads a price, room and ceiling."""

    def __init__(
        self,
        network: Network,
        ledger: tuple[array[float], array[int], array[int]],
        make_graph: Callable[[array[float], array[int], array[int]], _search.Graph],
        arc_resource: list[int],
        node_resource: list[int],
    ) -> None:
        self._price, self._room, self._ceiling = ledger
        self._blended_price, self._open_room = self._price[:], self._room[:]
        self._graph = make_graph(self._blended_price, self._open_room, self._ceiling)
        self._arc_resource, self._node_resource = arc_resource, node_resource
        self.opposite = opposite_resources(network)
        # A server's only link carries the packets and the replies in each direction.
        exits = [links[0] for links in network.server_links.values() if len(links) == 1]
        self._server_links = {*exits, *map(self.opposite.__getitem__, exits)}

    def view(self, graph: PrGraph) -> _search.Graph:
        """Return the compiled network, with the prices and the room that a pr-graph meets now."""
        price, room, ceiling, opposite = self._price, self._room, self._ceiling, self.opposite
        demand, reply = _largest(graph)
        ahead, back = demand / (demand + reply), reply / (demand + reply)
        blended, open_room = self._blended_price, self._open_room
        memoryview(blended)[:], memoryview(open_room)[:] = price, room
        for resource, other in opposite.items():
            blended[resource] = ahead * price[resource] + back * price[other]
        if any(vertex.tap for vertex in graph.vertices):  # a branch has no replies, so nothing may be closed to it
            return self._graph
        units = to_units(reply)
        for resource, other in opposite.items():
            if room[other] < units or ceiling[other] < units:
                open_room[resource] = -1
        both = units + to_units(min(edge.demand for edge in graph.edges))
        for resource in self._server_links:
            if room[resource] < both:
                open_room[resource] = -1
        return self._graph

    def weigh(self, graph: PrGraph, path: ProductPath) -> ProductPath:
        """Return a path that was found on the view, with its true weight, and with the overloads of its replies too."""
        uses = list(self._uses(graph, path))
        weight = sum(demand * self._price[resource] for _, resource, demand in uses)
        return path._replace(weight=weight, overload=path.overload or self._overload(uses))

    def _uses(self, graph: PrGraph, path: ProductPath) -> Iterator[tuple[Ban, int, float]]:
        """Yield each use of a resource: the ban that would end it, the resource, and the Mbit/s."""
        vertices, edges, (_, layers, _) = graph
        for layer, node, arcs in path.steps:
            _, state, index = layers[layer % len(layers)]
            edge, is_branch = edges[index], layer >= len(layers)
            head = vertices[edge.head]
            for resource in map(self._arc_resource.__getitem__, arcs):
                yield (layer, resource), resource, copy_demand(edge, head.tap) if is_branch else edge.demand
                if not is_branch:
                    yield (layer, resource), self.opposite[resource], edge.reply
            if head.function and (is_branch or not head.tap):
                yield (~state, node), self._node_resource[node], head.demand

    def _overload(self, uses: list[tuple[Ban, int, float]]) -> list[Ban]:
        """Return the first uses that together overload a resource; none if all fit."""
        taken: Counter[int] = Counter()
        for count, (ban, resource, demand) in enumerate(uses, 1):
            units = to_units(demand)
            if units > min(self._room[resource], self._ceiling[resource]):
                return [ban]
            taken[resource] += units
            if taken[resource] > self._room[resource]:
                return [each for each, at, amount in uses[:count] if at == resource and amount]
        return []
