"""The cheapest realization that fits as a whole.

The oracle checks each use by itself. When its answer overloads a resource by using it several times,
or the constraints veto it, some use in that conflict has to go. Barring each in turn, cheapest first,
misses no realization, so the search is exact until its budget runs out.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from ryu_app.admission.search.budget import Budget, layer_steps
from ryu_app.admission.search.endings import with_ending
from ryu_app.admission.search.last_resort import LastResorts, Links, links_of
from ryu_app.admission.search.paths import WHOLE_LAYER, Ban, ProductPath
from ryu_app.admission.search.pinning import FormerStops, pin_all
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.protected_search import ProtectedSearch
from ryu_app.admission.search.terms import OutOfWorkError, Terms
from ryu_app.admission.search.two_way import Query
from ryu_app.admission.search.verdicts import REFUSED, Fit, Judge, Refused, Verdict
from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Instance
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization, Stop, Tap
from ryu_app.model.request import Request

_DIVE_AFTER = 40  # searches, after which any fit is sought before the cheapest
_CALL_STEPS, _STOP_STEPS = 12, 3  # for each search and each fold, and for each stop in them

_COMPILE_STEPS = 4  # for each layer
_IN_A_STEP = 4  # resources that are blended for replies, or bans that are packed
_GAVE_UP = Refused(gave_up=True)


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


def crossed_links(verdict: Verdict) -> Iterable[str] | None:
    """Return the links of a Fit; None for a refusal."""
    return links_of(verdict.realization) if isinstance(verdict, Fit) else None


def start_cost(costs: Mapping[Instance, float], made: Realization) -> float:
    """Return what it costs to start the instances that a realization needs."""
    return math.fsum(costs.get(instance, 0) for instance in set(made.needed_instances))


def _rank(costs: Mapping[Instance, float], fit: Fit) -> tuple[float, int]:
    return fit.realization.weight + start_cost(costs, fit.realization), fit.realization.hops


def _lacks(walk: Realization) -> tuple[int, bool]:
    return len(walk.missing_taps), bool(walk.backup and walk.backup.unprotected)


class Fitter:
    """Finds realizations that a Judge lets through. Each search raises Undecided past its budget's allowance."""

    def __init__(self, search: ProductSearch, judge: Judge) -> None:
        self._search = search
        self._judge = judge
        self._ledger = judge.ledger
        self._layer_steps = layer_steps(search.network)
        self.last_resorts = LastResorts(search.network)
        self._pinned = lru_cache(256)(self._pin)
        self.protected = ProtectedSearch(search, judge.ledger, judge.constraints, self._cheapest_walk)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy starts with empty caches."""
        return type(self), (self._search, self._judge)

    def fit(
        self,
        entry: Entry,
        request: Request,
        budget: Budget,
        max_price: float,
        same_stops: bool = False,
        afresh: bool = False,
    ) -> Verdict:
        """Return the cheapest realization, of at most ``max_price``, that can be accepted now.

        ``request`` is the entry's, perhaps narrowed. An entry that has or had a realization keeps as many of its stops
        as it can. With ``same_stops`` it keeps them all, or gets nothing, and ``afresh`` they do not count.
        Keeping off the last-resort links comes before both the stops and the price.
        """
        if veto := self._judge.constraints.veto(entry):
            return Refused(vetoes=(veto,))
        if request.action == "drop":
            return self._judge.allocate(entry, walk, budget) if (walk := request.bare_walk) else REFUSED
        fit = partial(self._fit, budget=budget, max_price=max_price, former=None if afresh else entry.route)
        if not (spared := self.last_resorts).links:
            return fit(entry, request, same_stops)
        modest = spared.keep_off(entry.request, spared.links)
        if request.protect:  # its detours too should keep off them, even if that takes another walk
            verdict = fit(entry._replace(request=modest), spared.keep_off(request, spared.links), same_stops)
            if isinstance(verdict, Fit) and verdict.realization.backup and not verdict.realization.backup.unprotected:
                return verdict

        def search(barred: Links) -> Verdict:
            return fit(entry, spared.keep_off(request, barred), same_stops)

        verdict = spared.sparingly(search, crossed_links)
        # A move that is held to its stops, or steered by the policy, is followed by one that is free.
        steered = same_stops or (entry.route and not entry.previous and request is not entry.request)
        if steered and not afresh and not set(spared.links).isdisjoint(crossed_links(verdict) or ()):
            return REFUSED if isinstance(fit(entry, modest, False), Fit) else verdict
        return verdict

    def _fit(
        self,
        entry: Entry,
        request: Request,
        same_stops: bool,
        budget: Budget,
        max_price: float,
        former: Realization | None,
    ) -> Verdict:
        budget.before(len(request.graph.unrolled.layers) * (self._layer_steps + _COMPILE_STEPS))
        request = self._ledger.instances.narrow(request)
        if not former:
            return self.choose(entry, request.graph, self._search.compile(request), budget, max_price)
        return self.near(entry, request.graph, former, budget, max_price, same_stops)

    def near(
        self, entry: Entry, graph: PrGraph, former: Realization, budget: Budget, max_price: float, same_stops: bool
    ) -> Verdict:
        """As ``fit``, among the realizations of ``graph``, and with the stops of ``former`` to keep."""
        pinned, query = self._pinned(graph, former.stops, former.taps)
        same = self.choose(entry, pinned, query, budget, max_price) if pinned and query else REFUSED
        if isinstance(same, Fit) or same_stops:
            return same
        best = self.choose(entry, graph, self._search.compile_graph(graph), budget, max_price)
        if isinstance(best, Refused):
            return best
        return self._keep_more(entry, graph, former, best, budget, max_price)

    def _pin(
        self, graph: PrGraph, stops: tuple[Stop, ...], taps: tuple[Tap, ...] = ()
    ) -> tuple[PrGraph | None, Query | None]:
        pinned = pin_all(graph, stops, taps)
        return pinned, pinned and self._search.compile_graph(pinned)

    def _keep_more(
        self, entry: Entry, graph: PrGraph, former: Realization, best: Fit, budget: Budget, max_price: float
    ) -> Fit:
        """Return the fit that keeps the most of ``former``'s stops, if any keeps more than ``best``."""
        server, room = self._search.network.server_resource, self._ledger.room
        dead = {stop.node for stop in former.stops if stop.node in server and room[server[stop.node]] < 0}
        stops = FormerStops(graph, former.stops, dead)
        for count in range(stops.most, stops.kept_by(best.realization.stops), -1):
            verdicts = [
                self.choose(entry, each, self._search.compile_graph(each), budget, max_price)
                for each in stops.graphs(count, budget)
            ]
            if fits := [each for each in verdicts if isinstance(each, Fit)]:
                return min(fits, key=partial(_rank, self._ledger.start_costs(entry.realization)))
            if budget.spent > budget.limit:
                break
        return best

    def choose(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float) -> Verdict:
        """As ``cheapest``, with start costs counted in the choice. They are no part of a price, and refuse nobody."""
        cheapest = self.cheapest(entry, graph, query, budget, max_price)
        if not (self._ledger.users and isinstance(cheapest, Fit)):
            return cheapest
        costs = self._ledger.start_costs(entry.realization)
        if not (to_start := start_cost(costs, cheapest.realization)):
            return cheapest
        with self._search.counting(costs):
            other = self.cheapest(entry, graph, self._search.compile_graph(graph), budget, math.inf)
        if not isinstance(other, Fit) or _lacks(other.realization) > _lacks(cheapest.realization):
            return cheapest
        other = Fit(other.realization._replace(weight=self._judge.price(other.realization)), other.allocation)
        saved = to_start - start_cost(costs, other.realization)
        return other if other.price <= max_price and other.price - cheapest.price < saved else cheapest

    def cheapest(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float) -> Verdict:
        """As ``fit``, among the realizations of ``graph``, and whatever stops the entry had."""
        search = self.protected.cheapest if entry.request.protect else self._cheapest_walk
        return search(entry, graph, query, budget, max_price)

    def _cheapest_walk(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float) -> Verdict:
        if entry.request.max_delay is None and not (self._search.has_taps(graph) or self._search.has_legs):
            return self._best(entry, graph, query, budget, max_price, None)
        return self._best_in_turn(entry, graph, query, budget, max_price, Terms(entry.request.max_delay))

    def fastest(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget) -> Verdict:
        """Return the realization of least delay that fits, whatever its price and the request's ``max_delay``."""
        return self._best_in_turn(entry, graph, query, budget, math.inf, Terms(fastest=True))

    def _best_in_turn(
        self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float, first: Terms
    ) -> Verdict:
        """Leave out the taps that are down. One that has been served goes without any, rather than lose its flow."""
        verdict: Verdict = REFUSED
        for terms in first.in_turn(self._search, graph, query, at_need=bool(entry.route) and not entry.previous):
            verdict = self._best(entry, graph, query, budget, max_price, terms)
            if isinstance(verdict, Fit):
                break
        return verdict

    def _best(
        self,
        entry: Entry,
        graph: PrGraph,
        query: Query,
        budget: Budget,
        max_price: float,
        terms: Terms | None,
        held_to: tuple[Ban, ...] | None = None,
    ) -> Verdict:
        """Return the cheapest fit, or the first with an ending that the constraints ask for.

        ``held_to`` has the bans of a search that is held to one such ending, and so follows no other.
        """
        budget.before(steps := self.search_steps(graph))
        budget.spent += steps
        search, endings, always = self._search, set(), held_to or ()

        def lightest(limit: float, bans: tuple[Ban, ...] = ()) -> ProductPath | None:
            budget.spent += len(always) // _IN_A_STEP
            if terms:
                return terms.lightest(search, graph, query, budget, limit, always + bans)
            return search.lightest(query, limit, always + bans)

        def judge(path: ProductPath) -> Verdict:
            verdict = self._verdict_on(entry, graph, path, budget)
            ending = verdict.vetoes[0].ending if isinstance(verdict, Refused) and verdict.vetoes else None
            if isinstance(verdict, Fit) or not ending or ending in endings or held_to is not None:
                return verdict
            endings.add(ending)
            return self._end_alike(entry, graph, budget, max_price, terms, ending, verdict)

        try:
            path = lightest(max_price)
        except OutOfWorkError:
            return _GAVE_UP
        if path is None:
            return REFUSED
        verdict = judge(path)
        if isinstance(verdict, Fit) or not (culprits := self._culprits(graph, path, verdict)):
            return verdict
        return self._branch(graph, lightest, judge, budget, max_price, (path, verdict, culprits))

    def _end_alike(
        self,
        entry: Entry,
        graph: PrGraph,
        budget: Budget,
        max_price: float,
        terms: Terms | None,
        ending: Realization,
        refused: Refused,
    ) -> Verdict:
        """Return the cheapest fit with an ending; or else ``refused``, with what stood in the way of that."""
        budget.before(steps := 2 * _COMPILE_STEPS * len(graph.unrolled.layers))
        budget.spent += steps
        if not (narrowed := with_ending(self._search.network, graph, ending)):
            return refused
        graph, bans, origins = narrowed
        if terms:
            terms = terms._replace(skipped=tuple(state for state, old in enumerate(origins) if old in terms.skipped))
        found = self._best(entry, graph, self._search.compile_graph(graph), budget, math.inf, terms, bans)
        if isinstance(found, Fit):
            return found if found.price <= max_price else refused._replace(priced_out=found.price)
        return Refused(refused.vetoes + found.vetoes, found.gave_up, found.overloaded)

    def search_steps(self, graph: PrGraph) -> int:
        """Return the steps of one call of the oracle."""
        unrolled = graph.unrolled
        steps = _CALL_STEPS + len(unrolled.layers) * self._layer_steps + _STOP_STEPS * unrolled.longest
        return steps + len(self._ledger.room) // _IN_A_STEP if self._search.is_two_way(graph) else steps

    def _branch(
        self,
        graph: PrGraph,
        lightest: Callable[[float, tuple[Ban, ...]], ProductPath | None],
        judge: Callable[[ProductPath], Verdict],
        budget: Budget,
        max_price: float,
        root: tuple[ProductPath, Refused, list[Ban]],
    ) -> Verdict:
        """Bar each culprit of the first path in turn, and so on for each path that this gives."""
        steps, (first, refused, culprits) = self.search_steps(graph), root
        best: Fit | None = None
        best_rank, priced_out, gave_up = math.inf, refused.priced_out, refused.gave_up
        vetoes, overloaded = list(refused.vetoes), {*first.overload[:1], *refused.overloaded}
        per_ban = 1 + len(graph.unrolled.layers) // 64
        tried: set[frozenset[Ban]] = set()
        frontier = _Frontier()
        branch: _Branch | None = _Branch(first.rank, frozenset(), culprits)
        while branch and branch.rank < best_rank and not gave_up:
            for bans in (branch.bans | {culprit} for culprit in branch.culprits):
                if gave_up := budget.spent + steps > budget.limit:
                    break
                if bans in tried:
                    budget.spent += 1
                    continue
                tried.add(bans)
                budget.before(steps)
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
                verdict = judge(path)
                if isinstance(verdict, Fit):
                    best, best_rank = verdict, path.rank
                elif culprits := self._culprits(graph, path, verdict):
                    vetoes += verdict.vetoes
                    overloaded.update(verdict.overloaded)
                    priced_out = min(priced_out, verdict.priced_out)
                    frontier.push(_Branch(path.rank, bans, culprits))
                else:
                    return verdict
            branch = frontier.pop(diving=len(tried) >= _DIVE_AFTER and not best)
        return best or Refused(tuple(vetoes), gave_up, tuple(overloaded), priced_out, first.weight)

    def _verdict_on(self, entry: Entry, graph: PrGraph, path: ProductPath, budget: Budget) -> Verdict:
        """Judge a path, whose room, price and delay the oracle has seen to."""
        if path.overload:
            return REFUSED
        budget.spent += _CALL_STEPS + _STOP_STEPS * len(path.steps)
        return self._judge.allocate(entry, self._search.fold(graph, path), budget)

    def _culprits(self, graph: PrGraph, path: ProductPath, refused: Refused) -> list[Ban]:
        """Return the uses of a refused path of which at least one has to go; none if no other path can help."""
        if path.overload:
            return path.overload
        veto, placements = refused.vetoes[0], self._search.placements(graph, path)
        ends = {0: graph.vertices[0], len(placements) - 1: graph.vertices[-1]}
        culprits = [placements[stop] for stop in veto.stops if stop not in ends or len(ends[stop].at) > 1]
        layers = [layer for layer, _, _ in path.steps if layer < len(graph.unrolled.layers)]
        if veto.chain and len(graph.unrolled.layers) > len(layers):
            culprits += [(layer, WHOLE_LAYER) for layer in layers]
        if veto.switch:
            culprits.append(self._search.detour(veto.switch))
        return culprits
