"""A realization: the walk through the network that serves a request."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from ryu_app.model.network import Network

if TYPE_CHECKING:
    import networkx as nx


class Stop(NamedTuple):
    """A pr-vertex and the node that stands for it."""

    vertex: str
    node: str
    function: str | None = None
    demand: float = 0


class Segment(NamedTuple):
    """The simple path from one stop to the next. Between two actions on one server it has no links."""

    demand: float
    nodes: tuple[str, ...]
    links: tuple[str, ...]


# Many realizations have the same parts, and 100,000 of them should not each keep a copy.
shared_stop = lru_cache(maxsize=1 << 15)(Stop)


@lru_cache(maxsize=1 << 15)
def _shared_path(nodes: tuple[str, ...], links: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(map(sys.intern, nodes)), tuple(map(sys.intern, links))


class Realization(NamedTuple):
    """Stops joined by segments. ``weight`` is its price at the moment it was chosen."""

    weight: float
    stops: tuple[Stop, ...]
    segments: tuple[Segment, ...]

    @property
    def hops(self) -> int:
        """How many times it crosses a link."""
        return sum(len(segment.links) for segment in self.segments)

    def uses(self, network: Network) -> list[tuple[int, float]]:
        """Return (index in ``network.resources``, demand) for every use: links in order, then actions."""
        link, server = network.link_resource, network.server_resource
        uses = [
            (link[crossing], demand)
            for demand, nodes, links in self.segments
            for crossing in zip(links, nodes, strict=False)
        ]
        uses += [(server[stop.node], stop.demand) for stop in self.stops[1:-1]]
        return uses

    def to_dict(self) -> dict[str, Any]:
        """Return the form that the API shows."""
        return {
            "weight": self.weight,
            "stops": [
                {"vertex": vertex, "node": node, "function": function, "demand": demand}
                if function
                else {"vertex": vertex, "node": node}
                for vertex, node, function, demand in self.stops
            ],
            "segments": [
                {"demand": demand, "nodes": list(nodes), "links": list(links)} for demand, nodes, links in self.segments
            ],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Realization:
        """Return the realization that ``to_dict`` wrote."""
        stops = [shared_stop(s["vertex"], s["node"], s.get("function"), s.get("demand", 0)) for s in data["stops"]]
        segments = [Segment(s["demand"], *_shared_path(tuple(s["nodes"]), tuple(s["links"]))) for s in data["segments"]]
        return cls(data["weight"], tuple(stops), tuple(segments))

    def to_networkx(self) -> nx.MultiDiGraph:
        """Return the walk. Edge keys count the hops; edges have ``link``, ``segment`` and ``demand``."""
        import networkx as nx

        graph = nx.MultiDiGraph(weight=self.weight)
        for stop in self.stops:
            graph.add_node(stop.node)
            graph.nodes[stop.node].setdefault("vertices", []).append(stop.vertex)
        for index, (demand, nodes, links) in enumerate(self.segments):
            for tail, head, link in zip(nodes, nodes[1:], links, strict=False):
                graph.add_edge(tail, head, graph.size(), link=link, segment=index, demand=demand)
        return graph
