"""Allocate for a protected request: a realization that fits together with its backup, at a price for both.

The cheapest such pair is NP-hard to find. So this takes the cheapest walk and plans its detours. If a link of the walk
can have none, or the dearest makes the price too high, that link is barred, and it starts again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.detour_planner import DetourPlanner, Obstacle, Plan, edge_of
from ryu_app.admission.search.last_resort import avoiding
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.two_way import Query
from ryu_app.admission.search.verdicts import REFUSED, Fit, Refused, Verdict
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import Ledger
from ryu_app.model.backup import between_switches
from ryu_app.model.prgraph import PrEdge, PrGraph
from ryu_app.model.realization import Realization

MAX_WALKS = 6  # that may fail for room or delay. Those that the topology rules out do not count.
_PRICE_COUNTS = 3  # a walk that fails for its price counts as this many, since the next costs more to begin with
_CURES = {
    "topology": "It waits for the network to change; or ask without 'protect'",
    "room": "It waits for others to leave",
    "delay": "Raise max_delay, or ask without 'protect'",
}


class ProtectedSearch:
    """``plain`` is the search for a walk alone, with the arguments of ``cheapest``."""

    def __init__(
        self,
        search: ProductSearch,
        ledger: Ledger,
        constraints: Constraints,
        plain: Callable[[Entry, PrGraph, Query, Budget, float], Verdict],
    ) -> None:
        self._search = search
        self._constraints = constraints
        self._plain = plain
        self.planner = DetourPlanner(search.network, ledger)

    def cheapest(self, entry: Entry, graph: PrGraph, query: Query, budget: Budget, max_price: float) -> Verdict:
        """As ``Fitter.cheapest``."""
        first = verdict = self._plain(entry, graph, query, budget, max_price)
        if isinstance(first, Refused):
            return first
        narrowed, tries, priced_out = graph, 0, False
        obstacles: list[Obstacle] = []
        while isinstance(verdict, Fit):
            walk = verdict.realization
            plan, answer = self.back_up(entry, walk, budget, whole=True)
            if plan.obstacles:
                obstacles.append(obstacle := plan.obstacles[0])
                index, barred = obstacle.segment, self._links_of(obstacle)
                tries += obstacle.kind != "topology"
            elif walk.weight + plan.backup.weight > max_price and plan.dearest:
                index, barred, priced_out = plan.dearest[0], plan.dearest[1:], True
                tries += _PRICE_COUNTS
            else:
                return Fit(walk._replace(backup=plan.backup), answer)
            if tries >= MAX_WALKS or budget.spent > budget.limit:
                verdict = REFUSED._replace(gave_up=tries < MAX_WALKS)
                break
            narrowed = _barring(narrowed, barred, edge_of(entry.request.graph, walk, index))
            query = self._search.compile_graph(narrowed)
            verdict = self._plain(entry, narrowed, query, budget, max_price)
        if _may_go_without(entry, first.realization):
            plan, answer = self.back_up(entry, first.realization, budget, whole=False)
            if isinstance(answer, Conflict):  # the wire has changed under a search beside the writer
                return Refused(vetoes=(answer,))
            return Fit(first.realization._replace(backup=plan.backup), answer)
        cheapest_left = self._search.lightest(query, math.inf)
        priced_out |= verdict.priced_out < math.inf or bool(cheapest_left and cheapest_left.weight > max_price)
        return verdict._replace(
            vetoes=(_veto(obstacles, lasting=not tries), *verdict.vetoes),
            priced_out=entry.request.benefit if priced_out else math.inf,  # so any fall of a price may change it
            at_least=first.realization.weight,
        )

    def back_up(self, entry: Entry, walk: Realization, budget: Budget, whole: bool) -> tuple[Plan, Any]:
        """Return a plan that the constraints accept, with its allocation. They must accept the walk as it is."""
        shun: set[str] = set()
        while True:
            plan = self.planner.plan(entry.request, walk, shun, whole, budget)
            if whole and plan.obstacles:
                return plan, None
            answer, _ = self._constraints.judge(entry, walk._replace(backup=plan.backup))
            if not isinstance(answer, Conflict):
                return plan, answer
            if not answer.switch or answer.switch in shun:
                break
            shun.add(answer.switch)
        had = walk.backup.detours if walk.backup else ()
        new = [each for each in plan.backup.detours if each not in had]
        if not new:
            return plan, answer
        blamed = next((each for each in new if answer.switch in walk.segments[each.segment].nodes), new[0])
        obstacle = Obstacle(blamed.segment, blamed.protects[0], "room", answer.message)
        backup = (walk.backup or plan.backup.without(new, ""))._replace(why=obstacle.message)
        answer, _ = self._constraints.judge(entry, walk._replace(backup=backup))
        return Plan(backup, [obstacle], None), answer

    def _links_of(self, obstacle: Obstacle) -> Collection[str]:
        arcs = self.planner.arcs[obstacle.switch] if obstacle.switch else ()
        return [link for link, _, _ in arcs if between_switches(self._search.network, link)] or [obstacle.link]


def _may_go_without(entry: Entry, walk: Realization) -> bool:
    """Return whether an entry may be served on a walk with part of a backup, or none.

    For one that is displaced or retiring, that is better than being dropped, and for one that skips a function, better
    than skipping it. One that lacks part already can still be updated.
    """
    if not (had := entry.realization):
        return entry.displaced
    if entry.previous:
        return bool(had.backup and had.backup.unprotected)
    return bool(entry.retiring or entry.stays_until) or len(walk.skipped) < len(had.skipped)


def _barring(graph: PrGraph, links: Collection[str], like: PrEdge) -> PrGraph:
    """Return a graph that keeps off some links on the edges where a detour is no easier to find than on ``like``."""

    def no_easier(edge: PrEdge) -> bool:
        within = like.via is None or (edge.via is not None and set(edge.via).issubset(like.via))
        return edge.demand >= like.demand and within and set(edge.avoid).issuperset(like.avoid)

    edges = tuple(avoiding(edge, links) if no_easier(edge) else edge for edge in graph.edges)
    return graph._replace(edges=tuple(avoiding(edge, links) for edge in edges) if edges == graph.edges else edges)


def _veto(obstacles: list[Obstacle], lasting: bool) -> Conflict:
    """Return why no walk had a backup. One that is ``lasting`` is not ended by a departure."""
    if not obstacles:
        return Conflict(
            "price", "with its backup, every realization that was tried costs more than the benefit", chain=True
        )
    named = next((each for each in obstacles if each.kind != "topology"), obstacles[0])
    message = f"it cannot be protected, since {named.message}. {_CURES[named.kind]}"
    return Conflict("no_backup", message, chain=True, blockers=() if lasting else None)
