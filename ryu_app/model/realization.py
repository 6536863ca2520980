"""A realization: the walk through the network that serves a request."""

from __future__ import annotations

import sys
from collections.abc import Mapping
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
        share = sys.intern
        return cls(
            data["weight"],
            tuple(
                Stop(
                    share(s["vertex"]),
                    share(s["node"]),
                    (f := s.get("function")) and share(f),
                    s.get("demand", 0),
                )
                for s in data["stops"]
            ),
            tuple(
                Segment(s["demand"], tuple(map(share, s["nodes"])), tuple(map(share, s["links"])))
                for s in data["segments"]
            ),
        )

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
