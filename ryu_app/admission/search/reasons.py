"""Says why a request waits: the price against its benefit, the full resource, or the missing route."""

from __future__ import annotations

import math
from functools import cached_property

from ryu_app.admission.search.budget import MAX_STEPS, Budget
from ryu_app.admission.search.delay_reasons import too_slow
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.shares import ShareFitter
from ryu_app.admission.search.shortages import Shortages
from ryu_app.admission.search.terms import OutOfWorkError, Terms
from ryu_app.admission.search.verdicts import Fit, Refused, Verdict
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import UNITS, Ledger
from ryu_app.model.network import instance_name
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.model.shares import course_of, on_course, one_share

LEFT_BY_POLICY = Reason("policy", "a realization fits, but the policy does not choose it")
_FASTEST = Terms(fastest=True)


def _round_up(value: float) -> str:
    """Return ``value`` to four figures, never below it: offering that much must be enough."""
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return f"{math.ceil(value / step * (1 + 1e-12)) * step:.10g}"


def _at_the_limit(reason: Reason) -> Reason:
    if reason.code == "search_limit":
        return reason
    found = f"no realization was found within the bound of work ({MAX_STEPS:,} steps)"
    return Reason("search_limit", f"{found}; {reason.message}")


def with_cause(entry: Entry, reason: Reason, outages: bool) -> Reason:
    """Return a reason that also names what displaced the entry. ``outages`` says whether anything is still out."""
    cause = entry.cause
    if not cause or cause.message in reason.message:
        return reason
    returns = outages and cause.code in ("down", "drained") and reason.code in ("capacity", "price")
    cure = "; it is also tried again when what is down or drained returns" if returns else ""
    return reason._replace(message=f"displaced because {cause.message}, and now {reason.message}{cure}")


class Explainer:
    """Works reasons out from the ledger as it is now, so that they are never stale."""

    def __init__(self, search: ProductSearch, ledger: Ledger, fitter: ShareFitter) -> None:
        self._network = search.network
        self._search = search
        self._fitter = fitter
        self._ledger = ledger

    def explain(self, entry: Entry, budget: Budget, known: Refused | None = None) -> Reason:
        """Return why an entry waits. ``known`` is what a search within its benefit found, if that still holds."""
        if entry.request.split > 1:
            return self._shares(entry, budget, known)
        request = self._ledger.instances.narrow(entry.request)
        verdict: Verdict | None = known
        if request.action == "drop":
            verdict = self._fitter.fit(entry, request, budget, math.inf)
        elif verdict is None or (known and known.priced_out < math.inf):
            verdict = self._fitter.cheapest(entry, request.graph, self._search.compile(request), budget, math.inf)
        if isinstance(verdict, Fit):
            affordable = verdict.price <= request.max_price or (entry.displaced and not entry.previous)
            return LEFT_BY_POLICY if affordable else self._price(request, verdict.realization)
        if verdict.gave_up and request.priced and (verdict.at_least > request.benefit or (known and not known.gave_up)):
            return Reason(
                "price",
                f"no realization that fits has a price within the benefit {request.benefit:.10g}. It needs a benefit "
                f"above {max(verdict.at_least, request.benefit):.4g}, or others to leave",
            )
        if verdict.vetoes:
            reason = Reason(*verdict.vetoes[0][:2])
        elif verdict.gave_up and request.max_delay is not None:
            reason = Reason("", "too many routes trade price against delay. Change max_delay, or narrow the choices")
        else:
            reason = self._delay(entry, request, budget) or self._obstacle(entry, request, 1, budget)
        return _at_the_limit(reason) if verdict.gave_up else reason

    def _shares(self, entry: Entry, budget: Budget, known: Refused | None) -> Reason:
        """As ``explain``, for a split request. A displaced one waits for a single share, at any price."""
        request, displaced = entry.request, entry.displaced and not entry.previous
        verdict = self._fitter.fit(entry, request, budget, math.inf if displaced else request.max_price, least=1)
        if isinstance(verdict, Fit):
            return LEFT_BY_POLICY
        verdict = known if known and verdict.gave_up else verdict
        if verdict.priced_out < math.inf:
            return self._price(request, Realization.of(verdict.placed))
        if verdict.vetoes:
            reason = Reason(*verdict.vetoes[0][:2])
        else:
            share, count = self._ledger.instances.narrow(one_share(request)), 1 if displaced else request.split
            reason = self._delay(entry, share, budget, count) or self._obstacle(entry, share, count, budget)
        if verdict.placed and reason.code != "delay":
            found = f"a place was found for {len(verdict.placed)} of its {request.split} shares"
            reason = reason._replace(message=f"{found}, and with one more {reason.message}")
        return _at_the_limit(reason) if verdict.gave_up else reason

    def _price(self, request: Request, realization: Realization) -> Reason:
        backup = realization.backup.weight if realization.backup else 0.0
        weight = realization.price
        what = f"its {request.split} shares have" if request.split > 1 else "the cheapest realization that fits has"
        ledger = self._ledger
        costs: dict[int, float] = {}
        for resource, demand in realization.uses(self._network):
            costs[resource] = costs.get(resource, 0) + demand * ledger.price[resource]
        for _, resource, units in ledger.spare_uses(realization):
            costs[resource] = max(costs.get(resource, 0), min(backup, units / UNITS * ledger.price[resource]))
        dearest = max(costs, key=costs.__getitem__)
        return Reason(
            "price",
            f"{what} a price of {weight:.4g}"
            + (f", of which {backup:.4g} is for its backup" if backup else "")
            + ", more than the benefit "
            f"{request.benefit:.10g}; the dearest part is {self._network.resources[dearest]}, "
            f"{100 * ledger.used[dearest] // ledger.capacity[dearest]}% full. It needs a benefit of "
            f"{_round_up(weight)}, or others to leave",
        )

    @cached_property
    def _shortages(self) -> Shortages:
        return Shortages(self._network, self._ledger, self._fitter.constraints)

    @cached_property
    def _searches(self) -> tuple[ProductSearch, ProductSearch]:
        """Searches that overlook capacity: the first keeps off what is down, the second overlooks that too."""
        ledger, prices = self._ledger, self._shortages.prices
        return (
            ProductSearch(self._network, prices, ledger.usable, ledger.unlimited),
            ProductSearch(self._network, prices, ledger.unlimited, ledger.unlimited),
        )

    def _first(self, search: ProductSearch, request: Request, terms: Terms) -> Realization | None:
        """Return what one of ``_searches`` finds on these terms. If that takes too long, the delay is overlooked."""
        graph, query = request.graph, self._search.compile(request)
        search.offload = self._search.offload
        try:
            paths = (
                each.lightest(search, graph, query, Budget(), math.inf) for each in terms.in_turn(search, graph, query)
            )
            path = next(filter(None, paths), None)
        except OutOfWorkError:
            return self._first(search, search.relaxed(request), Terms()) if terms != Terms() else None
        return path and search.fold(graph, path)

    def _delay(self, entry: Entry, request: Request, budget: Budget, shares: int = 1) -> Reason | None:
        """Return the reason if only ``max_delay`` is in the way of so many walks, or no route could meet it."""
        if request.max_delay is None:
            return None
        now = self._slowest_of_fastest(entry, request, budget, shares)
        up, every = self._searches
        best = now, self._first(up, request, _FASTEST), self._first(every, one_share(entry.request), _FASTEST)
        return too_slow(request.max_delay, *(made.delay if made else None for made in best))

    def _slowest_of_fastest(self, entry: Entry, request: Request, budget: Budget, count: int) -> Realization | None:
        """Return the last of so many walks on one course, each the fastest that fits beside those before it."""
        graph, last = request.graph, None
        with self._ledger.trial():
            for _ in range(count):
                if last:
                    self._ledger.hold(last)
                    graph = on_course(graph, course_of(last)) or graph
                fitting = self._fitter.fastest(entry, graph, self._search.compile_graph(graph), budget)
                if not isinstance(fitting, Fit):
                    return None
                last = fitting.realization
        return None if count > 1 and last and last.delay <= (request.max_delay or 0) else last

    def _obstacle(self, entry: Entry, request: Request, shares: int, budget: Budget) -> Reason:
        """Return what is in the way of so many walks. ``request`` is one share, on the instances that are up."""
        shortages, whole = self._shortages, one_share(entry.request)
        shortages.product.offload = self._search.offload
        if isinstance(found := shortages.find(entry, request, shares, budget), Reason):
            return found
        if found.vetoes:  # capacity alone would not help
            reason = Reason(*found.vetoes[0][:2])
            return _at_the_limit(reason) if found.gave_up else reason
        up, every = self._searches
        if made := self._first(up, request, Terms(whole.max_delay)):
            return shortages.reason(Realization.of([made] * shares))
        if made := self._first(every, whole, Terms(whole.max_delay)):
            return self._outage(made)
        request = whole
        for vertex in request.graph.vertices:
            if not vertex.at:
                end = "source" if vertex is request.graph.vertices[0] else "sink"
                missing = f"a server for {vertex.function!r}" if vertex.function else f"the request's {end} host"
                if not vertex.function and (
                    prefix := request.match.src_ip if end == "source" else request.match.dst_ip
                ):
                    missing += f" with {prefix}"
                return Reason("no_route", f"the topology no longer has {missing}; add it again")
        restricted = any(edge.via is not None or edge.avoid for edge in request.graph.edges)
        return Reason(
            "no_route",
            f"no route leads from {' or '.join(request.sources[:5])} to {' or '.join(request.sinks[:5])}"
            + (" through servers that offer the chain" if len(request.graph.vertices) > 2 else "")
            + (" on the allowed links; allow more links" if restricted else "; the topology needs another link"),
        )

    def _outage(self, realization: Realization) -> Reason:
        realization = realization._replace(taps=())  # they keep nobody waiting by being down
        # From the end, where the servers are: one that is down takes its links with it.
        network, failed = self._network, self._ledger.instances.failed_on(realization)
        down = (network.resources[r] for r, _ in reversed(realization.uses(network)) if r in self._ledger.down)
        what = f"function {instance_name(*failed)}" if failed else next(down, None)
        return Reason(
            "no_route",
            "every route uses something that is down or drained"
            + (f", such as {what}" if what else "")
            + "; it is tried again when that returns",
        )
