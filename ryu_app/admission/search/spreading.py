"""Among walks of one price, a share takes the instances that the request's other shares use least."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ryu_app.admission.search.verdicts import Fit, Judge, Verdict
from ryu_app.admission.state.ledger import to_units
from ryu_app.model.prgraph import PrGraph, PrVertex
from ryu_app.model.realization import Realization

_SAME_PRICE = 1 + 1e-12


def spread(
    judge: Judge,
    graph: PrGraph,
    placed: Sequence[Realization],
    former: Realization | None,
    search: Callable[[PrGraph, float], Verdict],
    had: Realization | None,
) -> Verdict:
    """Return what ``search`` finds for a share within a price, moved to emptier instances where that costs no more.

    The stops that it keeps of its ``former`` walk stay. It is not moved to an instance with a start cost, unless that
    runs for the realization that the request ``had``, or for another.
    """
    crowd = _Crowd(judge, placed, had)
    if not former and (emptiest := crowd.emptiest_free(graph)) and isinstance(verdict := search(emptiest, 0), Fit):
        return verdict
    if not isinstance(best := search(graph, math.inf), Fit):
        return best
    own = set(former.places).intersection(best.realization.places) if former else set()
    for position in range(1, len(best.realization.stops) - 1):
        while (place := best.realization.stops[position][1:3]) not in own and (narrowed := crowd.fewer(graph, *place)):
            other = search(narrowed, best.price * _SAME_PRICE)
            if not (isinstance(other, Fit) and own.issubset(other.realization.places)):
                break
            if crowd.company(other.realization) >= crowd.company(best.realization):
                break
            best, graph = other, narrowed
    return best


class _Crowd:
    """How many of the placed shares pass each instance."""

    def __init__(self, judge: Judge, placed: Sequence[Realization], had: Realization | None) -> None:
        self._ledger, self._resource = judge.ledger, judge.network.server_resource
        self._start_costs = judge.ledger.start_costs(had)
        self._servers: dict[str | None, list[str]] = {}  # of each function, once for each share that passes it there
        for walk in placed:
            for _, node, function, _ in walk.stops[1:-1]:
                self._servers.setdefault(function, []).append(node)

    def company(self, walk: Realization) -> int:
        """Return how often a walk meets a placed share at an instance."""
        return sum(self._servers.get(function, []).count(node) for node, function in walk.places)

    def emptiest_free(self, graph: PrGraph) -> PrGraph | None:
        """Return a pr-graph with only the least used instances that cost nothing; None if a function has no such."""
        vertices = list(graph.vertices)
        for index, vertex in enumerate(vertices):
            if used := self._servers.get(vertex.function):
                if not (free := self._priced_at(vertex, 0)):
                    return None
                if not (at := [node for node in free if node not in used]):
                    least = min(map(used.count, free))
                    at = [node for node in free if used.count(node) == least]
                vertices[index] = PrVertex(vertex.name, tuple(at), vertex.function, vertex.demand)
        return PrGraph(tuple(vertices), graph.edges, graph.unrolled) if self._servers else None

    def fewer(self, graph: PrGraph, node: str, function: str | None) -> PrGraph | None:
        """Return a pr-graph with only a function's instances that are as cheap as one, and less used; or None."""
        used = self._servers.get(function, [])
        if not (count := used.count(node)):
            return None
        price = self._ledger.price[self._resource[node]]
        emptier = {
            index: tuple([each for each in self._priced_at(vertex, price) if used.count(each) < count])
            for index, vertex in enumerate(graph.vertices)
            if vertex.function == function
        }
        if not any(emptier.values()):
            return None
        vertices = (each._replace(at=emptier.get(index, each.at)) for index, each in enumerate(graph.vertices))
        return graph._replace(vertices=tuple(vertices))

    def _priced_at(self, vertex: PrVertex, price: float) -> list[str]:
        """Return a vertex's servers that have this unit price, room for it, and no start to pay for."""
        prices, room, resource, units = self._ledger.price, self._ledger.room, self._resource, to_units(vertex.demand)
        found = [node for node in vertex.at if prices[resource[node]] == price and room[resource[node]] >= units]
        if self._start_costs:
            return [node for node in found if (node, vertex.function) not in self._start_costs]
        return found
