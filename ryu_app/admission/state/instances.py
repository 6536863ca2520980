"""Function instances that are down, and what they leave of a request's pr-graph."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

from ryu_app.admission.state.skipping import fewest_skips
from ryu_app.model.network import Instance, Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.model.tap_graphs import even_demands


class Instances:
    """The instances that are not up. It never changes.

    ``failed`` are those that are down by themselves. ``lost`` also has those whose server, or every link of whose
    server, is down or drained.
    """

    def __init__(self, failed: frozenset[Instance] = frozenset(), lost: frozenset[Instance] = frozenset()) -> None:
        self.failed = failed
        self.lost = lost
        self._narrowed = lru_cache(4096)(self._narrow)

    def __reduce__(self) -> tuple[object, ...]:
        return Instances, (self.failed, self.lost)

    def after(self, network: Network, down: frozenset[int], failed: frozenset[Instance]) -> Instances:
        """Return what is not up while these resources and instances are down: this object, if nothing changes."""
        lost = set(failed)
        for server, resource in network.server_resource.items():
            if resource in down or down.issuperset(network.server_links[server]):
                lost.update((server, function) for function in network.nodes[server].functions)
        return self if failed == self.failed and lost == self.lost else Instances(failed, frozenset(lost))

    def narrow(self, request: Request) -> Request:
        """Return a request without the failed instances, and with a way past the functions that it must skip."""
        if not (self.failed or request.fail_open):
            return request
        graph = self._narrowed(request.graph, request.fail_open)
        return replace(request, graph=graph) if graph else request

    def failed_on(self, realization: Realization) -> Instance | None:
        """Return the first failed instance that a walk passes through, or else that it sends a copy to."""
        return next((at for walk in realization.shares for at in walk.needed_instances if at in self.failed), None)

    def skips_too_many(self, request: Request, walk: Realization) -> bool:
        """Return whether a walk skips a function that it could pass now."""
        return bool(walk.skipped) and len(walk.skipped) > self.must_skip(request)

    def must_skip(self, request: Request) -> int:
        """Return how many functions any realization of a request skips now."""
        _, edges, (states, layers, _) = self.narrow(request).graph
        count = {0: 0}  # every path skips equally many, so any one will do
        for tail, head, edge in layers:
            count[head] = count.get(tail, 0) + len(edges[edge].skips)
        return count.get(len(states) - 1, 0)

    def _narrow(self, graph: PrGraph, fail_open: tuple[str, ...]) -> PrGraph | None:
        vertices = tuple(
            vertex._replace(at=tuple(node for node in vertex.at if (node, vertex.function) not in self.failed))
            for vertex in graph.vertices
        )
        narrowed = graph if vertices == graph.vertices else graph._replace(vertices=vertices)
        if fail_open:
            dead = {
                index: vertex.function in fail_open
                for index, vertex in enumerate(vertices)
                if vertex.function
                and not vertex.tap
                and all((node, vertex.function) in self.lost for node in vertex.at)
            }
            narrowed = even_demands(fewest_skips(narrowed, dead)) if any(dead.values()) else narrowed
        return None if narrowed is graph else narrowed


ALL_UP = Instances()
