"""The lightest realization that fits as a whole.

The oracle checks each use by itself. When its answer overloads a resource by using it several times,
or the guard vetoes it, some use in that conflict has to go. Barring each in turn, lightest first,
misses no realization, so the search is exact until it reaches its bound of work.
"""

from __future__ import annotations

import heapq
import itertools
import math
from array import array
from collections.abc import Callable
from typing import NamedTuple

from ryu_app.admission._search import Query
from ryu_app.admission.constraints import Conflict, Constraints
from ryu_app.admission.entry import Allocation
from ryu_app.admission.ledger import Ledger, to_units
from ryu_app.admission.oracle import WHOLE_LAYER, Ban, ProductPath, ProductSearch
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

MAX_SEARCHES = 2000  # for one request at one time
MAX_PRODUCT_NODES = 20_000_000  # summed over those searches
_HARD = 40  # searches, after which any fit is sought before the lightest, and a failure is remembered
_REMEMBERED = 20_000


class Fit(NamedTuple):
    """A realization and its lease; or why there is none."""

    realization: Realization | None = None
    allocation: Allocation | None = None
    veto: Conflict | None = None  # the guard's answer on the lightest realization that it refused
    gave_up: bool = False


class _Branch(NamedTuple):
    """The lightest path under some bans, which has a conflict still."""

    rank: int
    bans: frozenset[Ban]
    culprits: list[Ban]


class _Frontier:
    """Branches still to explore: the lightest first or, while diving, the one with the most bans."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, int, _Branch]] = []
        self._order = itertools.count(0, -1)
        self._diving = False

    def push(self, branch: _Branch) -> None:
        heapq.heappush(self._heap, (-len(branch.bans) * self._diving, branch.rank, next(self._order), branch))

    def pop(self, diving: bool) -> _Branch | None:
        if diving != self._diving:
            self._diving, old, self._heap = diving, self._heap, []
            for *_, branch in old:
                self.push(branch)
        return heapq.heappop(self._heap)[-1] if self._heap else None


_NONE = Fit()


class Fitter:
    """Finds realizations that fit a ledger and pass the constraints. ``pause`` is called between searches."""

    def __init__(
        self, search: ProductSearch, ledger: Ledger, constraints: Constraints, pause: Callable[[], None]
    ) -> None:
        self._search = search
        self._room = ledger.room
        self._constraints = constraints
        self._pause = pause
        # Hard searches that failed for lack of room alone, with the room that each tight resource had then.
        self._hopeless: dict[PrGraph, tuple[Fit, array[int], array[int]]] = {}

    def fit(self, request: Request, seq: int, query: Query, limit: float) -> Fit:
        """Return the lightest realization of weight at most ``limit`` that can be accepted now."""
        path = self._search.lightest(query, limit)
        if path is None:
            return _NONE
        fit, culprits = self._judge(request, seq, path)
        if not culprits:
            return fit
        if self._hopeless and (known := self._hopeless.get(request.graph)):
            if all(self._room[resource] <= room for resource, room in zip(*known[1:], strict=True)):
                return known[0]
            del self._hopeless[request.graph]
        return self._search_on(request, seq, query, limit, fit.veto, _Branch(path.rank, frozenset(), culprits))

    def _search_on(
        self, request: Request, seq: int, query: Query, limit: float, veto: Conflict | None, root: _Branch
    ) -> Fit:
        size = len(request.graph.unrolled.layers) * len(self._search.network.nodes)
        budget = min(MAX_SEARCHES, MAX_PRODUCT_NODES // size)
        best, best_rank, priced_out = _NONE, math.inf, False
        tried: set[frozenset[Ban]] = set()
        frontier = _Frontier()
        branch: _Branch | None = root
        while branch and branch.rank < best_rank and len(tried) < budget:
            for bans in (branch.bans | {culprit} for culprit in branch.culprits):
                if bans in tried:
                    continue
                tried.add(bans)
                self._pause()
                path = self._search.lightest(query, math.inf, tuple(bans))
                if path is None or path.rank >= best_rank:
                    continue
                if path.weight > limit:
                    priced_out = True
                    continue
                fit, culprits = self._judge(request, seq, path)
                veto = veto or fit.veto
                if fit.realization:
                    best, best_rank = fit, path.rank
                elif culprits:
                    frontier.push(_Branch(path.rank, bans, culprits))
                else:
                    return fit
            branch = frontier.pop(diving=len(tried) >= _HARD and not best.realization)
        if best.realization:
            return best
        failure = Fit(veto=veto, gave_up=branch is not None)
        if len(tried) >= min(_HARD, budget) and not (veto or priced_out):
            self._remember(request, failure)
        return failure

    def _remember(self, request: Request, failure: Fit) -> None:
        """A resource with room for all the request's demands at once cannot have been the obstacle."""
        if len(self._hopeless) >= _REMEMBERED:
            self._hopeless.clear()
        ample = sum(map(to_units, request.demands))
        tight = array("q", [resource for resource, room in enumerate(self._room) if room < ample])
        self._hopeless[request.graph] = failure, tight, array("q", [self._room[resource] for resource in tight])

    def _judge(self, request: Request, seq: int, path: ProductPath) -> tuple[Fit, list[Ban]]:
        """Return the path's fit, or the uses of which at least one has to go."""
        if path.overload:
            return _NONE, path.overload
        realization = self._search.fold(request, path)
        answer = self._constraints.check(request, seq, realization, None)
        if not isinstance(answer, Conflict):
            return Fit(realization, answer), []
        culprits = [self._search.placement(request, path, i, realization.stops[i].node) for i in answer.stops]
        if answer.chain and len(request.graph.unrolled.layers) > len(path.steps):
            culprits += [(layer, WHOLE_LAYER) for layer, _, _ in path.steps]
        return Fit(veto=answer), culprits
