"""The cheapest realization that fits as a whole.

The oracle checks each use by itself. When its answer overloads a resource by using it several times,
or the constraints veto it, some use in that conflict has to go. Barring each in turn, cheapest first,
misses no realization, so the search is exact until its budget runs out.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from ryu_app.admission._search import Query
from ryu_app.admission.search.budget import Budget, layer_steps
from ryu_app.admission.search.oracle import WHOLE_LAYER, Ban, ProductPath, ProductSearch
from ryu_app.admission.search.pinning import FormerStops, pin_all
from ryu_app.admission.search.protected_search import ProtectedSearch
from ryu_app.admission.search.terms import OutOfWorkError, Terms
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Allocation, Entry
from ryu_app.admission.state.ledger import Ledger
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization, Stop, Tap
from ryu_app.model.request import Request

_DIVE_AFTER = 40  # searches, after which any fit is sought before the cheapest
_CALL_STEPS, _STOP_STEPS = 12, 3  # for each search and each fold, and for each stop in them


class Fit(NamedTuple):
    """A realization and its allocation; or what stood in the way."""

    realization: Realization | None = None
    allocation: Allocation | None = None
    vetoes: tuple[Conflict, ...] = ()  # the first is of the cheapest realization that the constraints refused
    gave_up: bool = False  # the budget ran out
    overloaded: tuple[Ban, ...] = ()  # a use of each resource on which uses fitted singly, but not together
    priced_out: float = math.inf  # the least price that was seen above the limit
    at_least: float = 0  # no realization that fits has a lower price


NO_FIT, _GAVE_UP = Fit(), Fit(gave_up=True)


class _Branch(NamedTuple):
    """The cheapest path under some bans, which has a conflict still."""

    rank: int
    bans: frozenset[Ban]
    culprits: list[Ban]


class _Frontier:
    """Branches still to explore: the cheapest first or, while diving, the one with the most bans."""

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


class Fitter:
    """Finds realizations that fit a ledger and pass the constraints. ``pause`` is called between searches."""

    def __init__(
        self, search: ProductSearch, ledger: Ledger, constraints: Constraints, pause: Callable[[], None]
    ) -> None:
        self._search = search
        self._ledger = ledger
        self._room = ledger.room
        self._constraints = constraints
        self._pause = pause
        self._layer_steps = layer_steps(search.network)
        self._pinned = lru_cache(256)(self._pin)
        self.protected = ProtectedSearch(search, ledger, constraints, self._cheapest_walk)

    def fit(self, entry: Entry, request: Request, budget: Budget, max_price: float, same_stops: bool = False) -> Fit:
        """Return the cheapest realization, of at most ``max_price``, that can be accepted now.

        ``request`` is the entry's, perhaps narrowed. An entry that has or had a realization keeps as many of its stops
        as it can. With ``same_stops`` it keeps them all, or gets nothing.
        """
        request, former = self._ledger.instances.narrow(request), entry.realization or entry.former
        if not former:
            return self.cheapest(entry, request.graph, self._search.compile(request), budget, max_price)
        graph, query = self._pinned(request.graph, former.stops, former.taps)
        same = self.cheapest(entry, graph, query, budget, max_price) if graph and query else NO_FIT
        if same.realization or same_stops or (same.gave_up and not budget.final):
            return same
        best = self.cheapest(entry, request.graph, self._search.compile(request), budget, max_price)
        return self._keep_more(entry, request.graph, former, best, budget, max_price)

    def _pin(
        self, graph: PrGraph, stops: tuple[Stop, ...], taps: tuple[Tap, ...] = ()
    ) -> tuple[PrGraph | None, Query | None]:
        pinned = pin_all(graph, stops, taps)
        return pinned, pinned and self._search.compile_graph(pinned)

    def _keep_more(
        self, entry: Entry, graph: PrGraph, former: Realization, best: Fit, budget: Budget, max_price: float
    ) -> Fit:
        """Return the fit that keeps the most of ``former``'s stops, if any keeps more than ``best``."""
        if not best.realization:
            return best
        server = self._search.network.server_resource
        dead = {stop.node for stop in former.stops if stop.node in server and self._room[server[stop.node]] < 0}
        stops = FormerStops(graph, former.stops, dead)
        for count in range(stops.most, stops.kept_by(best.realization.stops), -1):
            self._pause()
            fits = [
                self.cheapest(entry, each, self._search.compile_graph(each), budget, max_price)
                for each in stops.graphs(count, budget)
            ]
            if not budget.final and (budget.spent > budget.limit or any(fit.gave_up for fit in fits)):
                return _GAVE_UP
            if found := [(made.weight, made.hops, at) for at, fit in enumerate(fits) if (made := fit.realization)]:
                return fits[min(found)[-1]]
            if budget.spent > budget.limit:
                break
        return best

    def cheapest(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float) -> Fit:
        """As ``fit``, among the realizations of ``graph``, and whatever stops the entry had."""
        search = self.protected.cheapest if entry.request.protect else self._cheapest_walk
        return search(entry, graph, query, budget, max_price)

    def _cheapest_walk(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float) -> Fit:
        if entry.request.max_delay is None and not self._search.has_taps(graph):
            return self._best(entry, graph, query, budget, max_price, None)
        return self._best_in_turn(entry, graph, query, budget, max_price, Terms(entry.request.max_delay))

    def fastest(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget) -> Fit:
        """Return the realization of least delay that fits, whatever its price and the request's ``max_delay``."""
        return self._best_in_turn(entry, graph, query, budget, math.inf, Terms(fastest=True))

    def _best_in_turn(
        self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float, first: Terms
    ) -> Fit:
        """Leave out the taps that are down. One that has been served goes without any, rather than lose its flow."""
        fit = NO_FIT
        for terms in first.in_turn(self._search, graph, query, at_need=entry.placed and not entry.previous):
            fit = self._best(entry, graph, query, budget, max_price, terms)
            if fit.realization or (fit.gave_up and not budget.final):
                break
        return fit

    def _best(
        self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float, terms: Terms | None
    ) -> Fit:
        budget.spent += self._search_steps(graph)
        if budget.spent > budget.limit and not budget.final:
            return _GAVE_UP
        search = self._search
        lightest = partial(terms.lightest, search, graph, query, budget) if terms else partial(search.lightest, query)
        try:
            path = lightest(max_price)
        except OutOfWorkError:
            return _GAVE_UP
        if path is None:
            return NO_FIT
        fit, culprits = self._judge(entry, graph, path, budget)
        return self._branch(entry, graph, lightest, budget, max_price, (path, fit, culprits)) if culprits else fit

    def _search_steps(self, graph: PrGraph) -> int:
        unrolled = graph.unrolled
        return _CALL_STEPS + len(unrolled.layers) * self._layer_steps + _STOP_STEPS * unrolled.longest

    def _branch(
        self,
        entry: Entry,
        graph: PrGraph,
        lightest: Callable[[float, tuple[Ban, ...]], ProductPath | None],
        budget: Budget,
        max_price: float,
        root: tuple[ProductPath, Fit, list[Ban]],
    ) -> Fit:
        """Bar each culprit of the first path in turn, and so on for each path that this gives."""
        steps, (first, fit, culprits) = self._search_steps(graph), root
        best, best_rank, priced_out, gave_up = NO_FIT, math.inf, math.inf, False
        vetoes, overloaded = list(fit.vetoes), set(first.overload[:1])
        per_ban = 1 + len(graph.unrolled.layers) // 64
        tried: set[frozenset[Ban]] = set()
        frontier = _Frontier()
        branch: _Branch | None = _Branch(first.rank, frozenset(), culprits)
        while branch and branch.rank < best_rank and not gave_up:
            for bans in (branch.bans | {culprit} for culprit in branch.culprits):
                if gave_up := budget.spent + steps > budget.branching:
                    break
                if bans in tried:
                    budget.spent += 1
                    continue
                tried.add(bans)
                self._pause()
                budget.spent += steps + len(bans) * per_ban
                try:
                    path = lightest(math.inf, tuple(bans))
                except OutOfWorkError:
                    gave_up = True
                    break
                if path is None or path.rank >= best_rank:
                    continue
                if path.weight > max_price:
                    priced_out = min(priced_out, path.weight)
                    continue
                if path.overload:
                    overloaded.add(path.overload[0])
                    frontier.push(_Branch(path.rank, bans, path.overload))
                    continue
                fit, culprits = self._judge(entry, graph, path, budget)
                vetoes += fit.vetoes
                if fit.realization:
                    best, best_rank = fit, path.rank
                elif culprits:
                    frontier.push(_Branch(path.rank, bans, culprits))
                else:
                    return fit
            branch = frontier.pop(diving=len(tried) >= _DIVE_AFTER and not best.realization)
        if best.realization and (budget.final or not gave_up):
            return best
        return Fit(None, None, tuple(vetoes), gave_up, tuple(overloaded), priced_out, first.weight)

    def _judge(self, entry: Entry, graph: PrGraph, path: ProductPath, budget: Budget) -> tuple[Fit, list[Ban]]:
        """Return the path's fit, or the uses of which at least one has to go."""
        if path.overload:
            return NO_FIT, path.overload
        realization = self._search.fold(graph, path)
        answer, steps = self._constraints.judge(entry, realization)
        budget.spent += _CALL_STEPS + _STOP_STEPS * len(path.steps) + steps
        if not isinstance(answer, Conflict):
            return (Fit(realization, answer) if budget.final or budget.spent <= budget.limit else _GAVE_UP), []
        ends = {0: graph.vertices[0], len(realization.segments): graph.vertices[-1]}
        movable = [stop for stop in answer.stops if stop not in ends or len(ends[stop].at) > 1]
        placements = self._search.placements(graph, path, realization.stops)
        culprits = [placements[stop] for stop in movable]
        layers = [layer for layer, _, _ in path.steps if layer < len(graph.unrolled.layers)]
        if answer.chain and len(graph.unrolled.layers) > len(layers):
            culprits += [(layer, WHOLE_LAYER) for layer in layers]
        if answer.switch:
            culprits.append(self._search.detour(answer.switch))
        return Fit(vetoes=(answer,)), culprits
