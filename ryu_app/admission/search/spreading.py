"""Among walks of one price, a share takes the instances that the request's other shares use least."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from ryu_app.admission.search.verdicts import Fit, Judge, Verdict
from ryu_app.admission.state.ledger import to_units
from ryu_app.model.prgraph import PrVertex
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_SAME_PRICE = 1 + 1e-12


def spread(
    judge: Judge,
    share: Request,
    placed: Sequence[Realization],
    former: Realization | None,
    search: Callable[[Request, float], Verdict],
) -> Verdict:
    """Return what ``search`` finds for a share within a price, moved to emptier instances where that costs no more.

    The stops that it keeps of its ``former`` walk stay.
    """
    crowd = _Crowd(judge, share, placed)
    if not former and (emptiest := crowd.emptiest_free()) and isinstance(verdict := search(emptiest, 0), Fit):
        return verdict
    if not isinstance(best := search(share, math.inf), Fit):
        return best
    own = set(former.places) if former else set()
    for position in range(1, len(best.realization.stops) - 1):
        while (place := best.realization.places[position]) not in own and (narrowed := crowd.fewer(share, *place)):
            other = search(narrowed, best.price * _SAME_PRICE)
            if not (
                isinstance(other, Fit) and own.intersection(best.realization.places) <= {*other.realization.places}
            ):
                break
            if crowd.company(other.realization) >= crowd.company(best.realization):
                break
            best, share = other, narrowed
    return best


class _Crowd:
    """How many of the placed shares pass each instance."""

    def __init__(self, judge: Judge, share: Request, placed: Sequence[Realization]) -> None:
        self._share, self._ledger, self._resource = share, judge.ledger, judge.network.server_resource
        self._count = Counter(stop[1:3] for walk in placed for stop in walk.stops[1:-1])

    def company(self, walk: Realization) -> int:
        """Return how often a walk meets a placed share at an instance."""
        return sum(self._count[place] for place in walk.places)

    def emptiest_free(self) -> Request | None:
        """Return the share with only the least used instances that cost nothing; None if a function has no such."""
        vertices = list(self._share.graph.vertices)
        for index, vertex in enumerate(vertices):
            if vertex.function and not vertex.tap:
                counts = {node: self._count[node, vertex.function] for node in self._priced_at(vertex, 0)}
                if not counts:
                    return None
                least = min(counts.values())
                vertices[index] = vertex._replace(at=tuple(node for node in counts if counts[node] == least))
        return _with_vertices(self._share, vertices)

    def fewer(self, share: Request, node: str, function: str | None) -> Request | None:
        """Return a share with only a function's instances that are as cheap as one, and less used; None if none is."""
        if not (count := self._count[node, function]):
            return None
        price, vertices, found = self._ledger.price[self._resource[node]], list(share.graph.vertices), False
        for index, vertex in enumerate(vertices):
            if vertex.function == function:
                at = tuple(each for each in self._priced_at(vertex, price) if self._count[each, function] < count)
                vertices[index], found = vertex._replace(at=at), found or bool(at)
        return _with_vertices(share, vertices) if found else None

    def _priced_at(self, vertex: PrVertex, price: float) -> list[str]:
        """Return a vertex's servers that have this unit price, and room for it."""
        ledger, resource, units = self._ledger, self._resource, to_units(vertex.demand)
        return [at for at in vertex.at if ledger.price[resource[at]] == price and ledger.room[resource[at]] >= units]


def _with_vertices(share: Request, vertices: list[PrVertex]) -> Request:
    return replace(share, graph=share.graph._replace(vertices=tuple(vertices)))
