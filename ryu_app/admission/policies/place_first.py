"""The baseline that the paper argues against: choose the servers first, and only then look for a route."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from ryu_app.admission.policies.policy import EngineView, Policy
from ryu_app.admission.search.last_resort import LastResorts, links_of
from ryu_app.admission.search.oracle import Oracle
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class PlaceFirst(Policy):
    """Places the actions on the servers with room that make the walk shortest, knowing nothing of the links' loads.

    It then takes the fewest hops that fit through those servers. Both steps are redone at every retry.
    """

    name = "place-first"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._oracle = Oracle(network)
        self._last_resorts = LastResorts(network)

    def narrow(self, request: Request, engine: EngineView) -> Request | None:
        spared = self._last_resorts
        shortest = spared.sparingly(lambda barred: self._shortest(spared.keep_off(request, barred), engine), links_of)
        taps = {vertex.name: list(vertex.at) for vertex in request.graph.vertices if vertex.tap}
        return _placed(request, {stop.vertex: [stop.node] for stop in shortest.stops} | taps) if shortest else None

    def _shortest(self, request: Request, engine: EngineView) -> Realization | None:
        """Return the shortest walk whose actions fit on their servers."""
        loads, resources, index = engine.loads, self.network.resources, self.network.server_resource
        room = {server: resources[resource].capacity - loads[resource] for server, resource in index.items()}
        places = {v.name: [n for n in v.at if room.get(n, v.demand) >= v.demand] for v in request.graph.vertices}
        while shortest := self._oracle.lightest(_placed(request, places)):
            needed: Counter[str] = Counter()
            for stop in shortest.stops[1:-1]:
                needed[stop.node] += stop.demand  # type: ignore[assignment]
                if needed[stop.node] > room[stop.node]:
                    places[stop.vertex].remove(stop.node)
                    break
            else:
                return shortest
        return None


def _placed(request: Request, places: dict[str, list[str]]) -> Request:
    vertices = tuple(vertex._replace(at=tuple(places.get(vertex.name, ()))) for vertex in request.graph.vertices)
    return replace(request, graph=request.graph._replace(vertices=vertices))
