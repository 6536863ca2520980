"""The paper's oracle: the lightest path in the product network, folded into a realization.

The product network has one copy of the network (a layer) for each edge of the unrolled pr-graph.
The compiled search walks those layers in order without building them.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import Any

from ryu_app.admission import _search
from ryu_app.admission.search.paths import EVERY_LAYER, Ban, ProductPath
from ryu_app.admission.search.two_way import Query, TwoWayQuery, TwoWaySearch, forward_only, proportional
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.model.delays import timed, to_nanoseconds
from ryu_app.model.network import Instance, Network
from ryu_app.model.prgraph import PrEdge, PrGraph, PrVertex, Unrolled
from ryu_app.model.realization import Realization, Segment, Stop, Tap, shared_stop
from ryu_app.model.request import Request
from ryu_app.model.tap_graphs import copy_demand, without_taps

ANY_PRICE = 1e29  # just under what the prefilter counts for no route


def _pack(values: Iterable[int]) -> bytes:
    return array("i", values).tobytes()


class ProductSearch:
    """Searches product networks under a ledger's prices and room, as they are at each call."""

    def __init__(self, network: Network, price: array[float], room: array[int], ceiling: array[int]) -> None:
        self.network = network
        switches = [name for name, node in network.nodes.items() if node.kind == "switch"]
        self._names = names = switches + [name for name, node in network.nodes.items() if node.kind != "switch"]
        self._node = node = {name: index for index, name in enumerate(self._names)}
        link = {name: index for index, name in enumerate(network.links)}
        crossings = [(each.id, end) for each in network.links.values() for end in each.ends]
        arc_link, arc_tail = [name for name, _ in crossings], [names[node[end]] for _, end in crossings]
        self.arc_resource = [network.link_resource[crossing] for crossing in crossings]
        self.node_resource = [network.server_resource.get(name, -1) for name in self._names]
        self._link_delay = [to_nanoseconds(each.delay) for each in network.links.values()]
        functions = [each for node in network.nodes.values() for each in node.functions.values()]
        self._has_extras = any(each.delay or each.mode == "tap" for each in functions)
        self.has_legs = any(each.switches for each in functions)  # some function has one on each of two switches
        self._ledger = price, room, ceiling
        self._make_graph = partial(
            _search.Graph,
            len(switches),
            network.duplex == "shared",
            _pack(node[end] for end in arc_tail),
            _pack(self.arc_resource),
            _pack(self.node_resource),
            array("q", self._link_delay).tobytes(),
        )
        self._graph = self._make_graph(price, room, ceiling)
        self._last: tuple[Request | None, Query | None] = None, None
        self._start_costs: Mapping[Instance, float] = {}
        # Set by a sole user of this search, to let other threads run during each long call.
        self.offload: Callable[[Callable[[], Any]], Any] | None = None
        self.prefilter = self._graph.prefilter
        self.reset_prefilter = self._graph.reset_prefilter
        self._path = lru_cache(1 << 15)(
            lambda arcs, head: ((*[arc_tail[arc] for arc in arcs], names[head]), tuple([arc_link[arc] for arc in arcs]))
        )
        self._nodes = lru_cache(8192)(lambda at: _pack(node[name] for name in at))
        self._delays = lru_cache(8192)(lambda function, at: [self._function_delay(function, name) for name in at])
        self._links = lru_cache(1024)(
            lambda via, avoid: _pack(link[name] for name in (avoid if via is None else set(via) - set(avoid)))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is compiled anew, on the copy of the ledger."""
        return type(self), (self.network, *self._ledger)

    @classmethod
    def under(cls, network: Network, ledger: Ledger) -> ProductSearch:
        """Return a search that reads ``ledger``."""
        return cls(network, ledger.price, ledger.room, ledger.ceiling)

    @cached_property
    def _two_way(self) -> TwoWaySearch:
        return TwoWaySearch(self.network, self._ledger, self._make_graph, self.arc_resource, self.node_resource)

    def is_two_way(self, graph: PrGraph) -> bool:
        """Return whether a pr-graph's crossings load the opposite directions too."""
        return self.network.duplex == "full" and any(edge.reply for edge in graph.edges)

    def compile(self, request: Request) -> Query:
        """Return the request in the form that any search of this network reads."""
        last, query = self._last
        if last is not request or not query:
            self._last = request, (query := self.compile_graph(request.graph, min(request.max_price, ANY_PRICE)))
        return query

    @contextmanager
    def counting(self, start_costs: Mapping[Instance, float]) -> Iterator[None]:
        """Have the pr-graphs that are compiled meanwhile add a cost to the weight for each pass through an instance."""
        self._start_costs = start_costs
        try:
            yield
        finally:
            self._start_costs = {}

    def compile_graph(self, graph: PrGraph, benefit: float = 0) -> Query:
        """Return a pr-graph in the form that the search reads. Only the prefilter reads ``benefit``."""
        if not self.is_two_way(graph):  # the replies, if any, are on the same resources
            return self._compile(graph, benefit, [(e.demand + e.reply, e.demand + e.reply, e) for e in graph.edges])
        forward = [(edge.demand, edge.demand, edge) for edge in graph.edges]
        blended = [(edge.demand + edge.reply, edge.demand, edge) for edge in proportional(graph).edges]
        return TwoWayQuery(graph, self._compile(graph, benefit, forward), self._compile(graph, benefit, blended))

    def _compile(self, graph: PrGraph, benefit: float, rates: list[tuple[float, float, PrEdge]]) -> _search.Query:
        """``rates`` has each pr-edge, after the Mbit/s that a crossing pays for and those that it needs room for."""
        vertices, edges, unrolled = graph
        places: list[Any] = [(self._nodes(v.at), v.demand, to_units(v.demand)) for v in vertices]
        if self._start_costs:
            places = [(*place[:3], self._costs_at(vertex)) for place, vertex in zip(places, vertices, strict=True)]
        ways = [(paid, to_units(taken), e.via is not None, self._links(e.via, e.avoid)) for paid, taken, e in rates]
        states = [places[vertex] for vertex in unrolled.states]
        layers = [(tail, head, *ways[edge]) for tail, head, edge in unrolled.layers]
        if not self._has_extras:
            return self._graph.query(benefit, states, layers)
        extra = array("q", [-1]) * len(states)
        for _, head, edge in unrolled.layers:
            if share := vertices[unrolled.states[head]].tap:
                extra[head] = to_units(copy_demand(edges[edge], share))
        for vertex in unrolled.states:
            extra.extend(self._delays(vertices[vertex].function, vertices[vertex].at))
        return self._graph.query(benefit, states, layers, extra.tobytes())

    def _costs_at(self, vertex: PrVertex) -> bytes:
        return array("d", [self._start_costs.get((node, vertex.function or ""), 0) for node in vertex.at]).tobytes()

    def relaxed(self, request: Request) -> Request:
        """Return a request without its taps. Like ``lightest``, which ignores ``max_delay``, it gives lower bounds."""
        graph = without_taps(request.graph) if self.has_taps(request.graph) else request.graph
        if self.is_two_way(graph):
            graph = proportional(graph)
        return request if graph is request.graph else replace(request, graph=graph)

    def _function_delay(self, function: str | None, node: str) -> int:
        found = self.network.nodes[node].functions.get(function or "")
        return to_nanoseconds(found.delay) if found else 0

    def lightest(self, query: Query, limit: float, bans: Sequence[Ban] = ()) -> ProductPath | None:
        """Return the lightest path of weight at most ``limit`` on which each use fits by itself."""
        packed = _pack(chain.from_iterable(bans)) if bans else b""
        graph, compiled, cutoff = self._prepare(query, limit)
        if self.offload:
            found = self.offload(lambda: graph.lightest(compiled, cutoff, packed, True))
        else:
            found = graph.lightest(compiled, cutoff, packed, False)
        return self._within(query, ProductPath._make(found), limit) if found else None

    def constrained(
        self,
        query: Query,
        limit: float,
        bans: Sequence[Ban],
        max_delay: float | None,
        skipped: Sequence[int],
        fastest: bool,
        most_labels: int,
    ) -> tuple[ProductPath | None, int]:
        """As ``lightest``, on some Terms. Also return how many labels that took; -1 if more than ``most_labels``."""
        bound = -1 if max_delay is None else to_nanoseconds(max_delay)
        packed = _pack(chain.from_iterable(bans))
        graph, compiled, cutoff = self._prepare(query, limit)
        call = partial(graph.constrained, compiled, cutoff, packed, _pack(skipped), bound, fastest, most_labels)
        found, labels = self.offload(lambda: call(True)) if self.offload else call(False)
        return self._within(query, ProductPath._make(found), limit) if found else None, labels

    def _prepare(self, query: Query, limit: float) -> tuple[_search.Graph, _search.Query, float]:
        """Return the network, the query and the limit for the compiled search."""
        if isinstance(query, TwoWayQuery):
            return self._two_way.view(query.graph), query.blended, math.inf
        return self._graph, query, limit

    def _within(self, query: Query, path: ProductPath, limit: float) -> ProductPath | None:
        """Return what the compiled search found, if its true weight is within the limit."""
        if isinstance(query, TwoWayQuery):
            path = self._two_way.weigh(query.graph, path)
        return path if path.weight <= limit else None

    def has_taps(self, graph: PrGraph) -> bool:
        """Return whether any vertex of a pr-graph is a tap."""
        return bool(self.network.taps) and any(vertex.tap for vertex in graph.vertices)

    def absent_taps(self, query: Query) -> tuple[int, ...]:
        """Return the states of the taps that have no server which is up, and in reach of the sources."""
        return tuple(self._graph.absent_taps(forward_only(query)))

    def branch(self, starts: Iterable[str], edge: PrEdge, tap: PrVertex) -> Segment | None:
        """Return the lightest branch that fits, from any of these nodes to a tap that copies ``edge``."""
        graph = PrGraph((PrVertex("", ()), tap), (edge,), Unrolled((0, 1), ((0, 1, 0),), 1))
        query = forward_only(self.compile_graph(graph))
        for _, server, arcs in self._graph.branch(query, _pack(self._node[n] for n in starts)):
            return Segment(copy_demand(edge, tap.tap), *self._path(arcs, server))
        return None

    def delay(self, graph: PrGraph, path: ProductPath) -> int:
        """Return the ns that a path without taps takes."""
        vertices, _, (states, layers, _) = graph
        link, total = self._link_delay, 0
        for layer, head, arcs in path.steps:
            total += sum([link[arc >> 1] for arc in arcs])
            total += self._function_delay(vertices[states[layers[layer][1]]].function, self._names[head])
        return total

    def loop(self, graph: PrGraph, path: ProductPath) -> list[Ban]:
        """Return the crossings of a loop that one segment makes on its way past taps; none if all are simple."""
        vertices, _, (states, layers, _) = graph
        crossings: list[Ban] = []
        seen: dict[str, int] = {}  # for each node of the segment so far, the crossings before it
        for layer, head, arcs in path.steps:
            if layer < len(layers):
                nodes, _ = self._path(arcs, head)
                seen.setdefault(nodes[0], 0)
                for arc, node in zip(arcs, nodes[1:], strict=True):
                    crossings.append((layer, self.arc_resource[arc]))
                    if seen.setdefault(node, len(crossings)) < len(crossings):
                        return crossings[seen[node] :]
                if not vertices[states[layers[layer][1]]].tap:
                    crossings, seen = [], {}
        return []

    def wrong_leg(self, graph: PrGraph, path: ProductPath) -> list[Ban]:
        """Return the uses, of which one has to go, by which a path misuses a node that has legs; none if it does not.

        A function on two switches is entered by one leg and left by the other, and a NAT only by its in port.
        No copy is made at such a node, since it has no switch.
        """
        vertices, _, (states, layers, _) = graph
        nodes = self.network.nodes
        entered: tuple[int, int, int] | None = None  # such a function's state, and the layer and arc that led to it
        last = 0, 0  # the layer and arc of the latest crossing
        for layer, head, arcs in path.steps:
            way, _ = self._path(arcs, head)
            if layer >= len(layers):
                if arcs and nodes[way[0]].has_legs:
                    return [(layer, self.arc_resource[arcs[0]])]
                continue
            if arcs:
                if entered and entered[2] >> 1 == arcs[0] >> 1:
                    return [(entered[1], self.arc_resource[entered[2]]), (layer, self.arc_resource[arcs[0]])]
                entered, last = None, (layer, arcs[-1])
            state = layers[layer][1]
            function = nodes[way[-1]].functions.get(vertices[states[state]].function or "")
            if not (function and function.switches):
                continue
            if entered:
                return [(~entered[0], head), (~state, head)]
            if function.translates and way[-2] != function.switches[0]:
                return [(last[0], self.arc_resource[last[1]])]
            entered = state, *last
        return []

    def fold(self, graph: PrGraph, path: ProductPath) -> Realization:
        """Return the realization that a product path stands for."""
        vertices, edges, (_, layers, _) = graph
        stops: list[Stop] = []
        segments: list[Segment] = []
        skipped: list[str] = []
        taps: list[Tap] = []
        before: tuple[int, ...] = ()  # the arcs of the segment up to its last tap
        for layer, head, arcs in path.steps:
            edge = edges[layers[layer % len(layers)][2]]
            name, _, function, demand, tap = vertices[edge.head][:]
            if layer >= len(layers):
                branch = Segment(copy_demand(edge, tap), *self._path(arcs, head))
                taps[-1] = taps[-1]._replace(node=self._names[head], branch=branch)
                continue
            skipped += edge.skips
            if tap:
                taps.append(Tap(name, function or "", demand, len(segments)))
                before += arcs
                continue
            stops.append(shared_stop(name, self._names[head], function, demand))
            segments.append(Segment(edge.demand, *self._path(before + arcs, head)))
            before = ()
        source = shared_stop(vertices[0].name, segments[0].nodes[0], None, 0)
        made = Realization(
            path.weight, (source, *stops), tuple(segments), 0, tuple(taps), tuple(skipped), None, edge.reply
        )
        return timed(self.network, made)

    def placements(self, graph: PrGraph, path: ProductPath) -> list[Ban]:
        """Return, for each of a path's stops, the ban that keeps it off its node."""
        vertices, _, (states, layers, _) = graph
        _, first_head, first_arcs = path.steps[0]
        source = self._node[self._path(first_arcs, first_head)[0][0]]
        heads = [(layers[layer][1], node) for layer, node, _ in path.steps if layer < len(layers)]
        return [(~0, source), *((~state, node) for state, node in heads if not vertices[states[state]].tap)]

    def resources_of(self, graph: PrGraph, ban: Ban) -> tuple[int, ...]:
        """Return the resources that one use of an overload takes."""
        where, what = ban
        if where < 0:
            return (self.node_resource[what],)
        return (what, self._two_way.opposite[what]) if self.is_two_way(graph) else (what,)

    def detour(self, node: str) -> Ban:
        """Return the ban that keeps a path off ``node`` altogether."""
        return EVERY_LAYER, self._node[node]
