"""The lightest realization that fits as a whole.

The oracle checks each use by itself. When its answer overloads a resource by using it several times,
or the constraints veto it, some use in that conflict has to go. Barring each in turn, lightest first,
misses no realization, so the search is exact until it reaches its bound of work.
"""

from __future__ import annotations

import heapq
import itertools
import math
from array import array
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from ryu_app.admission._search import Query
from ryu_app.admission.constraints import Conflict, Constraints
from ryu_app.admission.entry import Allocation, Entry
from ryu_app.admission.ledger import Ledger, to_units
from ryu_app.admission.oracle import WHOLE_LAYER, Ban, ProductPath, ProductSearch
from ryu_app.admission.pinning import FormerStops, pin_all
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization, Stop
from ryu_app.model.request import Request

MAX_SEARCHES = 2000  # for one request at one time
MAX_PRODUCT_NODES = 20_000_000  # summed over those searches
_HARD = 40  # searches, after which any fit is sought before the lightest, and a failure is remembered
_REMEMBERED = 20_000


class Fit(NamedTuple):
    """A realization and its allocation; or why there is none."""

    realization: Realization | None = None
    allocation: Allocation | None = None
    veto: Conflict | None = None  # the constraints' answer on the lightest realization that they refused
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
        self._pinned = lru_cache(256)(self._pin)
        # Hard searches that failed for lack of room alone, with the room that each tight resource had then.
        self._hopeless: dict[PrGraph, tuple[Fit, array[int], array[int]]] = {}

    def fit(self, entry: Entry, request: Request, query: Query, limit: float) -> Fit:
        """Return the lightest realization of weight at most ``limit`` that can be accepted now.

        ``request`` is the entry's, perhaps narrowed. A displaced entry keeps as many of its former stops as it can.
        """
        best = self.lightest(entry, request.graph, query, limit)
        if not (best.realization and entry.former):
            return best
        if (same := self.fit_in_place(entry, request, entry.former)).realization:
            return same
        server = self._search.network.server_resource
        dead = {stop.node for stop in entry.former.stops if stop.node in server and self._room[server[stop.node]] < 0}
        former = FormerStops(request.graph, entry.former.stops, dead)
        for count in range(former.most, former.kept_by(best.realization.stops), -1):
            fits = [
                self.lightest(entry, each, self._search.compile_graph(each), limit) for each in former.graphs(count)
            ]
            if found := [(made.weight, made.hops, at) for at, fit in enumerate(fits) if (made := fit.realization)]:
                return fits[min(found)[-1]]
        return best

    def fit_in_place(self, entry: Entry, request: Request, former: Realization) -> Fit:
        """Return the lightest realization that makes the same stops as ``former`` and can be accepted now."""
        graph, query = self._pinned(request.graph, former.stops)
        return self.lightest(entry, graph, query, request.benefit) if graph and query else _NONE

    def _pin(self, graph: PrGraph, stops: tuple[Stop, ...]) -> tuple[PrGraph | None, Query | None]:
        pinned = pin_all(graph, stops)
        return pinned, pinned and self._search.compile_graph(pinned)

    def lightest(self, entry: Entry, graph: PrGraph, query: Query, limit: float) -> Fit:
        """Return the lightest realization of ``graph``, of weight at most ``limit``, that can be accepted now."""
        path = self._search.lightest(query, limit)
        if path is None:
            return _NONE
        fit, culprits = self._judge(entry, graph, path)
        if not culprits:
            return fit
        if self._hopeless and (known := self._hopeless.get(graph)):
            if all(self._room[resource] <= room for resource, room in zip(*known[1:], strict=True)):
                return known[0]
            del self._hopeless[graph]
        return self._search_on(entry, graph, query, limit, fit.veto, _Branch(path.rank, frozenset(), culprits))

    def _search_on(
        self, entry: Entry, graph: PrGraph, query: Query, limit: float, veto: Conflict | None, root: _Branch
    ) -> Fit:
        size = len(graph.unrolled.layers) * len(self._search.network.nodes)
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
                fit, culprits = self._judge(entry, graph, path)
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
            self._remember(entry.request, graph, failure)
        return failure

    def _remember(self, request: Request, graph: PrGraph, failure: Fit) -> None:
        """A resource with room for all the request's demands at once cannot have been the obstacle."""
        if len(self._hopeless) >= _REMEMBERED:
            self._hopeless.clear()
        ample = sum(map(to_units, request.demands))
        tight = array("q", [resource for resource, room in enumerate(self._room) if room < ample])
        self._hopeless[graph] = failure, tight, array("q", [self._room[resource] for resource in tight])

    def _judge(self, entry: Entry, graph: PrGraph, path: ProductPath) -> tuple[Fit, list[Ban]]:
        """Return the path's fit, or the uses of which at least one has to go."""
        if path.overload:
            return _NONE, path.overload
        realization = self._search.fold(graph, path)
        answer = self._constraints.check(entry.request, entry.seq, realization, entry if entry.placed else None)
        if not isinstance(answer, Conflict):
            return Fit(realization, answer), []
        culprits = [self._search.placement(graph, path, i, realization.stops[i].node) for i in answer.stops]
        if answer.chain and len(graph.unrolled.layers) > len(path.steps):
            culprits += [(layer, WHOLE_LAYER) for layer, _, _ in path.steps]
        if answer.switch:
            culprits.append(self._search.detour(answer.switch))
        return Fit(veto=answer), culprits
