"""Links with ``last_resort``: a search keeps off them, unless it then finds nothing."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import TypeVar

from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrEdge
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_Result = TypeVar("_Result")
Links = tuple[str, ...]


def links_of(walk: Realization | None) -> Iterable[str] | None:
    """Return the links of a walk and of the branches to its taps."""
    return [link for path in walk.paths for link in path.links] if walk else None


class LastResorts:
    """The last-resort ``links`` of one network."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.links = tuple(link.id for link in network.links.values() if link.last_resort)

    def sparingly(
        self, search: Callable[[Links], _Result], crossed: Callable[[_Result], Iterable[str] | None]
    ) -> _Result:
        """Return a result that needs each last resort that it crosses; or the failure of a search with all of them.

        ``search`` takes the links to keep off. ``crossed`` returns a result's links, or None for a failure.
        """
        result = search(self.links)
        if not self.links or crossed(result) is not None:
            return result
        result = search(())
        for link in self.links:
            taken = set(crossed(result) or ()).intersection(self.links)
            if link in taken and len(taken) > 1:
                other = search(tuple(each for each in self.links if each == link or each not in taken))
                result = result if crossed(other) is None else other
        return result

    def keep_off(self, request: Request, links: Links) -> Request:
        """Return a request that may not use these links."""
        if not links:
            return request
        # To avoid the link of a host on a shared port would bar the whole cable, so that host is left out instead.
        network, (vertices, edges, _) = self._network, request.graph
        hosts = {end for link in links if link in network.shared_links for end in network.links[link].ends}
        own_cables = tuple(link for link in links if link not in network.shared_links)
        if hosts:
            vertices = tuple(each._replace(at=tuple(n for n in each.at if n not in hosts)) for each in vertices)
        edges = tuple(avoiding(edge, own_cables) for edge in edges)
        return replace(request, graph=request.graph._replace(vertices=vertices, edges=edges))


def avoiding(edge: PrEdge, links: Collection[str]) -> PrEdge:
    """Return a pr-edge that also avoids these links."""
    return edge._replace(avoid=tuple(dict.fromkeys([*edge.avoid, *links]))) if links else edge
