"""A copy of the engine's loads, on which a thread other than the writer can search."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.failed_searches import FailedSearch
from ryu_app.admission.search.fitting import Fit, Fitter
from ryu_app.admission.search.oracle import ProductSearch
from ryu_app.admission.search.reasons import Explainer
from ryu_app.admission.search.updating import Updater
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import Ledger, Loads
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.service.runtime import Runtime

_LONG_SEARCH = 30_000  # product nodes, from which other threads run during a single search


class Situation(NamedTuple):
    """All that a search reads: a copy of the loads, and the live constraints."""

    network: Network
    constraints: Constraints
    loads: Loads


class Sandbox:
    """Searches in a given situation, for one thread at a time. ``pause`` is called between searches."""

    def __init__(self, runtime: Runtime, pause: Callable[[], None]) -> None:
        self._runtime = runtime
        self._pause = pause
        self._situation: Situation | None = None

    def _enter(self, situation: Situation, entry: Entry) -> None:
        before, (network, constraints, loads) = self._situation, situation
        if not before or before.constraints is not constraints:
            self._ledger = Ledger(network, lambda resource, load: 0.0)
            self._search = ProductSearch.under(network, self._ledger)
            self._fitter = Fitter(self._search, self._ledger, constraints, self._pause)
            self._updater = Updater(network, self._ledger, self._fitter, constraints)
            self._explainer = Explainer(self._search, self._ledger, self._fitter)
        if before is not situation:
            self._ledger.restore(loads)
            self._situation = situation
        long = len(entry.request.graph.unrolled.layers) * len(network.nodes) > _LONG_SEARCH
        self._search.offload = self._runtime.offload if long else None

    def fit(self, situation: Situation, entry: Entry, budget: Budget, request: Request | None = None) -> Fit:
        """Return what Allocate finds for an entry. ``request`` is its request as the policy has narrowed it."""
        self._enter(situation, entry)
        if entry.previous:
            return self._updater.fit(entry, lambda _: request, budget)
        return self._fitter.fit(entry, request or entry.request, budget, entry.request.benefit)

    def explain(self, situation: Situation, entry: Entry, budget: Budget, known: Fit | None = None) -> Reason:
        """As ``Explainer.explain``."""
        self._enter(situation, entry)
        return self._explainer.explain(entry, budget, known)

    def failure(self, entry: Entry, fit: Fit, budget: Budget) -> FailedSearch:
        """Return the record, with its reason, of the ``fit`` that has just found nothing."""
        failure = FailedSearch(entry, fit, budget.spent, self._ledger, self._search)
        self._pause()
        failure.reason = self._explainer.explain(entry, budget, failure.fit)
        return failure
