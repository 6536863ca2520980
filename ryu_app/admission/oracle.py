"""The paper's oracle: the lightest path in the product network, folded into a realization.

The product network has one copy of the network (a layer) for each edge of the unrolled pr-graph.
The compiled search walks those layers in order without building them.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from ryu_app.admission._search import Graph, Query
from ryu_app.admission.ledger import UNLIMITED, Ledger, to_units
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization, Segment, shared_stop
from ryu_app.model.request import Request

Ban = tuple[int, int]  # (layer, resource) bars a crossing; (~state, node) bars a placement
WHOLE_LAYER = 2**31 - 1  # in place of a resource, it bars the layer
_EVERY_LAYER = 2**31 - 1  # in place of a layer, and with a node, it bars that node's links


class ProductPath(NamedTuple):
    """A source-to-sink path in the product network. ``rank`` orders by weight, then by hops."""

    rank: int
    weight: float
    steps: list[tuple[int, int, tuple[int, ...]]]  # layer, the node it ends at, the arcs crossed
    overload: list[Ban]  # uses that each fit but together overload a resource; none if the path fits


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
        self._graph = Graph(
            len(switches),
            network.duplex == "shared",
            _pack(node[end] for end in arc_tail),
            _pack(self.arc_resource),
            _pack(self.node_resource),
            price,
            room,
            ceiling,
        )
        self._last: tuple[Request | None, Query | None] = None, None
        # Set by a sole user of this search, to let other threads run during each long call.
        self.offload: Callable[[Callable[[], Any]], Any] | None = None
        self.prefilter = self._graph.prefilter
        self.reset_prefilter = self._graph.reset_prefilter
        self._path = lru_cache(1 << 15)(
            lambda arcs, head: ((*[arc_tail[arc] for arc in arcs], names[head]), tuple([arc_link[arc] for arc in arcs]))
        )
        self._nodes = lru_cache(8192)(lambda at: _pack(node[name] for name in at))
        self._links = lru_cache(1024)(
            lambda via, avoid: _pack(link[name] for name in (avoid if via is None else set(via) - set(avoid)))
        )

    @classmethod
    def under(cls, network: Network, ledger: Ledger) -> ProductSearch:
        """Return a search that reads ``ledger``."""
        return cls(network, ledger.price, ledger.room, ledger.ceiling)

    def compile(self, request: Request) -> Query:
        """Return the request in the form that any search of this network reads."""
        last, query = self._last
        if last is not request or not query:
            self._last = request, (query := self.compile_graph(request.graph, request.benefit))
        return query

    def compile_graph(self, graph: PrGraph, benefit: float = 0) -> Query:
        """Return a pr-graph in the form that the search reads. Only the prefilter reads ``benefit``."""
        vertices, edges, unrolled = graph
        places = [(self._nodes(v.at), v.demand, to_units(v.demand)) for v in vertices]
        ways = [(e.demand, to_units(e.demand), e.via is not None, self._links(e.via, e.avoid)) for e in edges]
        return self._graph.query(
            benefit,
            [places[vertex] for vertex in unrolled.states],
            [(tail, head, *ways[edge]) for tail, head, edge in unrolled.layers],
        )

    def lightest(self, query: Query, limit: float, bans: Sequence[Ban] = ()) -> ProductPath | None:
        """Return the lightest path of weight at most ``limit`` on which each use fits by itself."""
        packed = _pack(chain.from_iterable(bans)) if bans else b""
        if self.offload:
            found = self.offload(lambda: self._graph.lightest(query, limit, packed, True))
        else:
            found = self._graph.lightest(query, limit, packed, False)
        return ProductPath._make(found) if found else None

    def fold(self, graph: PrGraph, path: ProductPath) -> Realization:
        """Return the realization that a product path stands for."""
        vertices, edges, unrolled = graph
        stops, segments, skipped = [], [], list[str]()
        for layer, head, arcs in path.steps:
            edge = edges[unrolled.layers[layer][2]]
            name, _, function, demand = vertices[edge.head]
            stops.append(shared_stop(name, self._names[head], function, demand))
            segments.append(Segment(edge.demand, *self._path(arcs, head)))
            skipped += edge.skips
        source = shared_stop(vertices[0].name, segments[0].nodes[0], None, 0)
        return Realization(path.weight, (source, *stops), tuple(segments), skipped=tuple(skipped))

    def placement(self, graph: PrGraph, path: ProductPath, stop: int, node: str) -> Ban:
        """Return the ban that keeps a path's ``stop``-th stop off ``node``."""
        state = graph.unrolled.layers[path.steps[stop - 1][0]][1] if stop else 0
        return ~state, self._node[node]

    def resource_of(self, ban: Ban) -> int:
        """Return the resource that one use of an overload takes."""
        return self.node_resource[ban[1]] if ban[0] < 0 else ban[1]

    def detour(self, node: str) -> Ban:
        """Return the ban that keeps a path off ``node`` altogether."""
        return _EVERY_LAYER, self._node[node]


class Oracle:
    """Finds the cheapest valid realization under given unit prices, whatever the loads and capacities.

    ``prices`` has one price for each of ``network.resources``, 0 by default. Resources whose
    index is in ``without`` are not used.
    """

    def __init__(self, network: Network, prices: Sequence[float] | None = None, without: Iterable[int] = ()) -> None:
        count = len(network.resources)
        self._price = array("d", bytes(8 * count))
        self._room = array("q", [UNLIMITED]) * count
        self._search = ProductSearch(network, self._price, self._room, array("q", self._room))
        self._without: Iterable[int] = ()
        self.exclude(without)
        if prices is not None:
            self.set_prices(prices)

    def set_prices(self, prices: Sequence[float]) -> None:
        """Replace the prices. Raises ValueError unless there is one, finite and at least 0, for each resource."""
        values = array("d", [price + 0.0 for price in prices])
        if len(values) != len(self._price) or not all(0 <= price < 1e200 for price in values):
            raise ValueError(f"prices must be {len(self._price)} finite numbers of at least 0")
        memoryview(self._price)[:] = values

    def exclude(self, without: Iterable[int]) -> None:
        """Replace the resources that are not used."""
        for resource in self._without:
            self._room[resource] = UNLIMITED
        self._without = tuple(without)
        for resource in self._without:
            self._room[resource] = -1

    def lightest(self, request: Request, limit: float = math.inf) -> Realization | None:
        """Return the cheapest realization, with the fewest hops among equals; None if its price is above ``limit``."""
        path = self._search.lightest(self._search.compile_graph(request.graph), limit) if limit >= 0 else None
        return path and self._search.fold(request.graph, path)
