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
from ryu_app.model.shares import one_share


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
        spared, share = self._last_resorts, one_share(request)
        loads, resources, index = engine.loads, self.network.resources, self.network.server_resource
        room = {server: resources[resource].capacity - loads[resource] for server, resource in index.items()}
        places = {vertex.name: list(vertex.at) for vertex in request.graph.vertices if vertex.tap}
        for _ in range(request.split):
            shortest = spared.sparingly(lambda barred: self._shortest(spared.keep_off(share, barred), room), links_of)
            if not shortest:
                return None
            for stop in shortest.stops:
                places[stop.vertex] = list(dict.fromkeys([*places.get(stop.vertex, ()), stop.node]))
                if stop.function:
                    room[stop.node] -= stop.demand
        return _placed(request, places)

    def _shortest(self, request: Request, room: dict[str, float]) -> Realization | None:
        """Return the shortest walk whose actions fit in the room of their servers."""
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
