"""What each failed search depended on, so that it is not repeated until one of those things has changed."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from operator import ge

from ryu_app.admission._search import Query
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import Fit
from ryu_app.admission.search.oracle import ProductSearch
from ryu_app.admission.search.terms import OutOfWorkError, Terms
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.request import Request
from ryu_app.model.tap_graphs import copy_demand

SMALL = 32  # layers. For a pr-graph up to this size, the prefilter is quicker than remembering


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
        "fit",
        "reason",
        "steps",
    )

    def __init__(self, entry: Entry, fit: Fit, steps: int, ledger: Ledger, search: ProductSearch) -> None:
        request, vetoes = ledger.instances.narrow(entry.request), fit.vetoes
        self._instances = ledger.instances
        self._down = ledger.down if search.has_taps(request.graph) else None  # a tap that fails is left out
        if not (vetoes or fit.overloaded or (fit.gave_up and _on_terms(request, search))):
            fit = fit._replace(priced_out=_least_price(request, search, entry.placed))  # the first search saw no price
        self.fit = Fit(vetoes=vetoes[:1], gave_up=fit.gave_up, priced_out=fit.priced_out, at_least=fit.at_least)
        self.steps = steps
        self.reason: Reason | None = None  # kept where working it out again would be slow
        self._blockers = tuple({other.id: other for veto in vetoes for other in veto.blockers or ()}.values())
        self._releases = ledger.releases if any(veto.blockers is None for veto in vetoes) else math.inf
        self._fallen = math.inf
        if fit.priced_out < math.inf:  # no realization puts more than all the demands on one resource
            excess = max(fit.priced_out * (1 - 1e-6) - request.benefit, 0)
            self._fallen = ledger.fallen + excess / (sum(request.demands) + sum(_copies(request.graph)) or 1)
        short = (
            {}
            if vetoes and vetoes[-1].final
            else _shortages(request.graph, map(search.resource_of, fit.overloaded), ledger)
        )
        self._resources, self._wanted = array("i", short), array("q", short.values())

    def count_as_free(self, uses: Iterable[tuple[int, float]]) -> None:
        """Allow for the entry's own uses, which were off the ledger during the search and are on it afterwards."""
        place = {resource: index for index, resource in enumerate(self._resources)}
        for resource, demand in uses:
            if resource in place:
                self._wanted[place[resource]] -= to_units(demand)

    def holds(self, ledger: Ledger, entries: Mapping[str, Entry]) -> bool:
        """Return whether the search would still fail."""
        return not (
            ledger.releases > self._releases
            or ledger.instances is not self._instances
            or (self._down is not None and ledger.down != self._down)
            or ledger.fallen > self._fallen
            or any(map(ge, map(ledger.room.__getitem__, self._resources), self._wanted))
            or any(entries.get(other.id) is not other for other in self._blockers)
        )


def _on_terms(request: Request, search: ProductSearch) -> bool:
    return request.max_delay is not None or search.has_taps(request.graph)


def _least_price(request: Request, search: ProductSearch, placed: bool) -> float:
    """Return the price of the lightest path on which each use fits, or a lower bound; infinity if there is none."""
    graph, query = request.graph, search.compile(request)
    *_, terms = Terms(request.max_delay).in_turn(search, graph, query, at_need=placed)
    try:
        path = terms.lightest(search, graph, query, Budget(), math.inf)
    except OutOfWorkError:
        return 0
    return path.weight if path else math.inf


def _copies(graph: PrGraph) -> list[float]:
    return [copy_demand(edge.demand, share) for edge in graph.edges if (share := graph.vertices[edge.head].tap)]


def _shortages(graph: PrGraph, overloaded: Iterable[int], ledger: Ledger) -> dict[int, int]:
    """Return, for each resource whose lack of room may have mattered, the least room that would make a difference."""
    crossing = sorted({to_units(demand) for demand in (*(edge.demand for edge in graph.edges), *_copies(graph))})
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


class FailedSearches:
    """Decides whether a waiting request is searched, and on what budget. This one gives each the whole budget."""

    def __init__(self, search: ProductSearch, ledger: Ledger, entries: Mapping[str, Entry]) -> None:
        self._search = search
        self._ledger = ledger
        self._entries = entries
        self._worth_keeping = 500 + 4 * len(ledger.room)  # steps
        self._known: dict[str, FailedSearch] = {}

    def standing(self, entry: Entry) -> FailedSearch | None:
        """Return an active entry's last search, if it failed and would fail again."""
        known = self._known.get(entry.id)
        valid = known and self._entries.get(entry.id) is entry and known.holds(self._ledger, self._entries)
        return known if valid else None

    def start_pass(self) -> None:
        """Take note that the waiting requests are about to be tried in order."""

    def budget(self, entry: Entry) -> Budget | None:
        """Return the budget for trying an entry now; None if it is not to be tried."""
        return None if self._known and self.standing(entry) else Budget()

    def spent(self, budget: Budget, fit: Fit, entry: Entry) -> None:
        """Take note of what an attempt has cost."""

    def failed(self, entry: Entry, fit: Fit, budget: Budget) -> None:
        """Remember a failure, unless the prefilter will see it, or searching again is as quick as remembering."""
        graph = entry.request.graph
        if len(graph.unrolled.layers) <= SMALL and not (fit.vetoes or fit.gave_up):
            # The prefilter knows nothing of barred links, delays and taps, so it would pass this one in vain again.
            barred = entry.id in self._entries and (
                any(edge.avoid or edge.via is not None for edge in graph.edges)
                or _on_terms(entry.request, self._search)
            )
            if not (barred or budget.spent > self._worth_keeping):
                self.drop(entry.id)
                return
        self._known[entry.id] = FailedSearch(entry, fit, budget.spent, self._ledger, self._search)

    def query(self, entry: Entry) -> Query | None:
        """Return what the prefilter reads for an entry that joins standby; None if a retry is to pass it over."""
        return self._compile(entry)

    def _compile(self, entry: Entry) -> Query:
        return self._search.compile(self._search.relaxed(self._ledger.instances.narrow(entry.request)))

    def drop(self, request_id: str) -> None:
        """Forget a request's last search."""
        self._known.pop(request_id, None)

    def clear(self) -> None:
        """Forget every search."""
        self._known.clear()
