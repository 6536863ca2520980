"""Allocate for a new version of an active request, which keeps its walk, or else its stops, where it can."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import NO_FIT, Fit, Fitter
from ryu_app.admission.search.recasting import recast
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.admission.state.skipping import fewest_skips
from ryu_app.model.delays import timed, within_bound
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class Update(NamedTuple):
    """The answer to an update. With a ``reason`` it was refused, and ``entry`` is as it was."""

    entry: Entry
    reason: Reason | None = None
    accepted: tuple[Entry, ...] = ()  # the others that were accepted in the room that it left


def differs(old: Request, new: Request) -> bool:
    """Return whether two versions of a request differ in anything that admission reads."""
    return replace(new, ttl=old.ttl) != old


def without_search(old: Entry, request: Request) -> Entry | None:
    """Return the entry of a new version that needs no realization, or none but the one it has; otherwise None.

    A displaced request drops the packets that it had, so it takes other packets only by being accepted.
    """
    if not differs(old.request, request):
        return old._replace(request=request)
    if old.realization or (old.former and not _same_traffic(old.request, request, old.former)):
        return None
    return old._replace(request=request)


def _same_traffic(old: Request, new: Request, former: Realization) -> bool:
    ends = (former.stops[0].node, old.sources, new.sources), (former.stops[-1].node, old.sinks, new.sinks)
    same_hosts = all(host in now or now == before for host, before, now in ends)
    return same_hosts and (old.match, old.symmetric) == (new.match, new.symmetric)


def candidate(old: Entry, request: Request) -> Entry:
    """Return the entry with which a new version is searched."""
    return old._replace(request=request, previous=old)


def refusal(old: Entry, reason: Reason) -> Reason:
    """Return why a new version is refused, given why it would wait."""
    message = reason.message.replace("It waits for", "It would have to wait for")
    if not old.accepted:
        rule = "it is displaced and drops its packets, so they change only if the new version is accepted"
        message = f"{rule}; {message}"
    return Reason(reason.code, message)


class Updater:
    """Finds realizations for new versions, on a ledger from which the old version has been taken."""

    def __init__(self, network: Network, ledger: Ledger, fitter: Fitter, constraints: Constraints) -> None:
        self._network = network
        self._ledger = ledger
        self._fitter = fitter
        self._constraints = constraints

    def fit(
        self,
        entry: Entry,
        narrow: Callable[[Request], Request | None],
        budget: Budget,
        found: Realization | None = None,
    ) -> Fit:
        """Return the realization of a ``candidate``: the first of these that the constraints allow.

        1. Its walk, at any price, if that takes no more than it did and the benefit has not fallen.
        2. Its walk, at a price within the benefit.
        3. The cheapest at such a price, among those that keep the most stops.

        ``found`` is what an earlier search gave for this version. It takes the place of 2 and 3.
        """
        request, had = entry.request, entry.realization
        fit = self._keep(entry, had, budget) if had else NO_FIT
        if fit.realization or (fit.gave_up and not budget.final):
            return fit
        if not (narrowed := narrow(request)):
            return NO_FIT
        graph = self._ledger.instances.narrow(narrowed).graph
        if found:
            return self._buy(entry, graph, found, budget)
        if had:
            fit = self._buy(entry, graph, _with_backup_for(entry, had), budget)
            if had.backup and request.protect and not fit.realization:
                fit = self._buy(entry, graph, had._replace(backup=None), budget)
            if fit.realization or (fit.gave_up and not budget.final):
                return fit
        return self._fitter.fit(entry, narrowed, budget, request.benefit)

    def _keep(self, entry: Entry, had: Realization, budget: Budget) -> Fit:
        """Return the old walk if the new version needs no more of it, whatever the prices, room and policy are now."""
        assert entry.previous
        request, walk = entry.request, _with_backup_for(entry, had)
        if request.benefit < entry.previous.request.benefit or (request.protect and not walk.backup):
            return NO_FIT
        graph = request.graph
        if walk.skipped:  # they may be up again, with no room for it yet
            passed = {stop.function for stop in walk.stops} | {tap.function for tap in walk.taps}
            others = {at: v.function for at, v in enumerate(graph.vertices) if v.function not in passed}
            graph = fewest_skips(graph, {at: function in request.fail_open for at, function in others.items()})
        made = recast(graph, walk, True, budget)
        if not (made and within_bound(self._network, request, made)):
            return Fit(gave_up=budget.spent > budget.limit)
        return self._judge(entry, made, budget, math.inf)

    def _buy(self, entry: Entry, graph: PrGraph, walk: Realization, budget: Budget) -> Fit:
        """Return a given walk if an arrival could have it: it fits, at a price within the benefit."""
        request, ledger, made = entry.request, self._ledger, recast(graph, walk, False, budget)
        if not (made and within_bound(self._network, request, made)):
            return Fit(gave_up=budget.spent > budget.limit)
        uses = made.uses(self._network)
        if ledger.price_of(uses) is None or any(to_units(demand) > ledger.ceiling[each] for each, demand in uses):
            return NO_FIT
        if request.protect and not made.backup:
            if not (fit := self._judge(entry, made, budget, request.benefit)).realization:
                return fit
            plan, _ = self._fitter.protected.back_up(entry, made, whole=True)
            budget.spent += plan.steps
            if plan.obstacles:
                return NO_FIT
            made = made._replace(backup=plan.backup)
        if made.backup:
            if (more := ledger.price_of_backup(made)) is None:
                return NO_FIT
            made = made._replace(backup=made.backup._replace(weight=more))
        return self._judge(entry, made, budget, request.benefit - (made.backup.weight if made.backup else 0))

    def _judge(self, entry: Entry, made: Realization, budget: Budget, max_price: float) -> Fit:
        price = sum(demand * self._ledger.price[resource] for resource, demand in made.uses(self._network))
        if price > max_price:
            return NO_FIT
        made = timed(self._network, made._replace(weight=price))
        answer, steps = self._constraints.judge(entry, made)
        budget.spent += steps
        return NO_FIT if isinstance(answer, Conflict) else Fit(made, answer)


def _with_backup_for(entry: Entry, had: Realization) -> Realization:
    """Return the old walk with its backup if that would do for the new version, and otherwise with none."""
    assert entry.previous
    old, new = entry.previous.request, entry.request
    tighter = new.max_delay is not None and (old.max_delay is None or new.max_delay < old.max_delay)
    if not had.backup or not new.protect or tighter or new.symmetric > old.symmetric:
        return had._replace(backup=None)
    return had._replace(backup=had.backup._replace(replies=new.symmetric))
