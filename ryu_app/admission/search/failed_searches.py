"""What each failed search depended on, so that it is not repeated until one of those things has changed."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from operator import ge

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.terms import OutOfWorkError, Terms
from ryu_app.admission.search.verdicts import Refused
from ryu_app.admission.state.entry import Entry, Reason, same_standing
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.request import Request
from ryu_app.model.shares import one_share
from ryu_app.model.tap_graphs import copy_demand

SMALL = 32  # layers. For a pr-graph up to this size, the prefilter is quicker than remembering


def is_small(request: Request) -> bool:
    """Return whether a request's pr-graph is quick to read, compile and search."""
    return len(request.graph.unrolled.layers) <= SMALL


def worth_remembering(entry: Entry, refused: Refused, steps: int, search: ProductSearch, passed: bool) -> bool:
    """Return False if the prefilter will see a failure, or if searching again is as quick as remembering it.

    The prefilter knows nothing of barred links, delays, taps and the way back of replies. Once it has ``passed`` such a
    request in vain, it would do so again.
    """
    request = entry.request
    if request.split > 1:  # the prefilter sees only one share
        return True
    if not is_small(request) or refused.vetoes or refused.gave_up or steps > 500 + 4 * len(search.network.resources):
        return True
    barred = any(edge.avoid or edge.via is not None for edge in request.graph.edges)
    return passed and (barred or _on_terms(request, search) or search.is_two_way(request.graph))


class FailedSearch:
    """A search that found nothing on ``ledger``, and what could change that: room, lower prices, or a veto's end."""

    __slots__ = (
        "_blockers",
        "_down",
        "_fallen",
        "_instances",
        "_releases",
        "_resources",
        "_wanted",
        "reason",
        "refused",
        "steps",
    )

    def __init__(self, entry: Entry, refused: Refused, budget: Budget, ledger: Ledger, search: ProductSearch) -> None:
        request = ledger.instances.narrow(entry.request)
        vetoes, gave_up, overloaded, priced_out, at_least, placed = refused
        split = request.split > 1
        self._instances = ledger.instances
        self._down = ledger.down if search.has_taps(request.graph) else None  # a tap that fails is left out
        if not (split or vetoes or overloaded or (gave_up and _on_terms(request, search))):  # it saw no price
            priced_out = _least_price(request, search, bool(entry.route), Budget(allowance=budget.allowance))
        self.refused = Refused(vetoes[:1], gave_up, (), priced_out, at_least, placed)
        self.steps = budget.spent
        self.reason: Reason | None = None  # kept where working it out again would be slow
        self._blockers = tuple({other.id: other for veto in vetoes for other in veto.blockers or ()}.values())
        self._releases = ledger.releases if any(veto.blockers is None for veto in vetoes) else math.inf
        self._fallen = math.inf
        if priced_out < math.inf:  # no realization puts more than all the demands on one resource
            excess = max(priced_out * (1 - 1e-6) - request.max_price, 0)
            # Later shares pay the prices of higher loads, which may fall by more.
            self._fallen = ledger.fallen + (0 if split else excess / (all_demands(request) or 1))
        hopeless = vetoes and vetoes[-1].final
        full = [resource for use in overloaded for resource in search.resources_of(request.graph, use)]
        if hopeless:
            short = {}
        elif split:
            short = _share_shortages(request, ledger)
        else:
            short = _shortages(request.graph, full, ledger)
        self._resources, self._wanted = array("i", short), array("q", short.values())

    @property
    def check_steps(self) -> int:
        """About the steps that ``holds`` takes."""
        return 3 + len(self._resources) // 16

    def holds(self, ledger: Ledger, entries: Mapping[str, Entry]) -> bool:
        """Return whether the search would still fail."""
        return not (
            ledger.releases > self._releases
            or ledger.instances is not self._instances
            or (self._down is not None and ledger.down != self._down)
            or ledger.fallen > self._fallen
            or any(map(ge, map(ledger.room.__getitem__, self._resources), self._wanted))
            or not all(same_standing(other, entries.get(other.id)) for other in self._blockers)
        )


def all_demands(request: Request) -> float:
    """Return the sum of a request's demands and of its taps' copies."""
    return sum(request.demands) + sum(_copies(request.graph))


def _on_terms(request: Request, search: ProductSearch) -> bool:
    return request.max_delay is not None or search.has_taps(request.graph)


def _least_price(request: Request, search: ProductSearch, placed: bool, budget: Budget) -> float:
    """Return the price of the lightest path on which each use fits, or a lower bound; infinity if there is none."""
    graph, query = request.graph, search.compile(request)
    *_, terms = Terms(request.max_delay).in_turn(search, graph, query, at_need=placed)
    try:
        path = terms.lightest(search, graph, query, budget, math.inf)
    except OutOfWorkError:
        return 0
    return path.weight if path else math.inf


def _copies(graph: PrGraph) -> list[float]:
    return [copy_demand(edge, share) for edge in graph.edges if (share := graph.vertices[edge.head].tap)]


def _share_shortages(request: Request, ledger: Ledger) -> dict[int, int]:
    """As ``_shortages``, for a split request. Whatever its shares take of a resource is a multiple of one step."""
    graph = one_share(request).graph
    demands = [rate for edge in graph.edges for rate in (edge.demand, edge.reply)] + _copies(graph)
    step = math.gcd(*map(to_units, demands), *(to_units(vertex.demand) for vertex in graph.vertices)) or 1
    most = 2 * to_units(all_demands(request))
    return {resource: (free // step + 1) * step for resource, free in enumerate(ledger.room) if free < most}


def _shortages(graph: PrGraph, overloaded: Iterable[int], ledger: Ledger) -> dict[int, int]:
    """Return, for each resource whose lack of room may have mattered, the least room that would make a difference."""
    demands = [edge.demand for edge in graph.edges] + _copies(graph)
    demands += [each for edge in graph.edges if edge.reply for each in (edge.reply, edge.demand + edge.reply)]
    crossing = sorted(set(map(to_units, demands)))
    # The oracle also wants room on a server's only link for coming and going. With many demands, any gain may count.
    both = {one + other for one in crossing for other in crossing} if len(crossing) <= 8 else None
    levels = sorted({*crossing, *(to_units(v.demand) for v in graph.vertices), *(both or [2 * crossing[-1]])})
    most, room, capacity = levels[-1], ledger.room, ledger.capacity
    wanted = {
        resource: levels[bisect_right(levels, free)] if both else free + 1
        for resource, free in enumerate(room)
        if free < most
    }
    wanted |= {resource: room[resource] + 1 for resource in overloaded}
    return {resource: units for resource, units in wanted.items() if units <= capacity[resource]}
