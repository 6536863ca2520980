"""The lightest realization that fits as a whole.

The oracle checks each use by itself. When its answer overloads a resource by using it several times,
or the guard vetoes it, some use in that conflict has to go. Barring each in turn, lightest first,
misses no realization, so the search is exact until it reaches its bound of work.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

from ryu_app.admission._search import Query
from ryu_app.admission.guard import Conflict, Guard, Lease
from ryu_app.admission.oracle import Ban, ProductPath, ProductSearch
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

MAX_SEARCHES = 2000  # for one request at one time
MAX_PRODUCT_NODES = 20_000_000  # summed over those searches


class Fit(NamedTuple):
    """A realization and its lease; or why there is none."""

    realization: Realization | None = None
    lease: Lease = None
    veto: Conflict | None = None  # the guard's answer on the lightest realization that it refused
    gave_up: bool = False


_NONE = Fit()


class Fitter:
    """Finds realizations that fit and pass a guard. ``pause`` is called between searches."""

    def __init__(self, search: ProductSearch, guard: Guard, pause: Callable[[], None]) -> None:
        self._search = search
        self._guard = guard
        self._pause = pause

    def fit(self, request: Request, seq: int, query: Query, limit: float) -> Fit:
        """Return the lightest realization of weight at most ``limit`` that can be accepted now."""
        path = self._search.lightest(query, limit)
        if path is None:
            return _NONE
        fit, culprits = self._judge(request, seq, path)
        return self._search_on(request, seq, query, limit, fit.veto, culprits) if culprits else fit

    def _search_on(
        self,
        request: Request,
        seq: int,
        query: Query,
        limit: float,
        veto: Conflict | None,
        culprits: list[Ban],
    ) -> Fit:
        size = len(request.graph.unrolled.layers) * len(self._search.network.nodes)
        budget = min(MAX_SEARCHES, MAX_PRODUCT_NODES // size)
        best: tuple[int, Fit] | None = None
        tried: set[frozenset[Ban]] = set()
        frontier: list[tuple[int, int, frozenset[Ban], list[Ban]]] = [(0, 0, frozenset(), culprits)]
        while frontier and not (best and best[0] <= frontier[0][0]):
            _, _, bans, culprits = heapq.heappop(frontier)
            for culprit in culprits:
                if (more := bans | {culprit}) in tried:
                    continue
                if len(tried) >= budget:
                    return best[1] if best else Fit(veto=veto, gave_up=True)
                tried.add(more)
                self._pause()
                if (path := self._search.lightest(query, limit, tuple(more))) is None:
                    continue
                fit, further = self._judge(request, seq, path)
                veto = veto or fit.veto
                if fit.realization and not (best and best[0] <= path.rank):
                    best, limit = (path.rank, fit), min(limit, path.weight * (1 + 1e-9))
                elif further:
                    heapq.heappush(frontier, (path.rank, -len(tried), more, further))
                elif not fit.realization:
                    return fit
        return best[1] if best else Fit(veto=veto)

    def _judge(self, request: Request, seq: int, path: ProductPath) -> tuple[Fit, list[Ban]]:
        """Return the path's fit, or the uses of which at least one has to go."""
        if path.overload:
            return _NONE, path.overload
        realization = self._search.fold(request, path)
        answer = self._guard.check(request, seq, realization)
        if not isinstance(answer, Conflict):
            return Fit(realization, answer), []
        place = self._search.placement
        return Fit(veto=answer), [place(request, path, i, realization.stops[i].node) for i in answer.stops]
