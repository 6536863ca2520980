"""Chooses which waiting requests get a loan, and by which way. docs/algorithm.md explains the rule.

The price estimator routes the waiting requests on a model of what the accepted ones leave, and so learns what each
resource is worth to them. A loan must pay that worth, more as a resource fills; those that pay it best go first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ryu_app.admission._search import Query
from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.policies.price_estimator import STEPS, Estimate, PriceEstimator
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import Fitter
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.two_way import forward_only
from ryu_app.admission.search.verdicts import Fit, Judge, Verdict
from ryu_app.admission.state.entry import Entry, Loan
from ryu_app.admission.state.ledger import UNITS, Ledger
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_TARGET = 0.95  # the load that the estimator's model aims at
_VISITS = 2  # requests that the estimator routes again for each event
_TOP = 1.0  # a full resource costs this many times its worth,
_STEEPNESS = 5.0  # and an emptier one exponentially less
_MEMORY = 0.5  # passes of the estimator over which its prices are averaged
_DEAR = 1.3  # a loan is recalled for others' sake once its way costs this many times its benefit,
_RECALLS = 0.18  # while recalls of all kinds stay under this many an event,
_SAVED = 20  # of which no more than this many are saved up
_GRACE = 4  # once there have been this many recalls too many,
_MARGIN = 0.005  # each further one keeps this share of every resource from new loans,
_WIDEST = 0.1  # up to this share in all
_REVIEWS = 3  # loans that are looked at for each event
_FEW = 8  # with no more applicants than this, whoever fits gets a loan
_PER_EVENT = 100  # applicants that the prefilter reads for each event, on average
_AT_ONCE = 512  # and between two pauses
_STEPS = 5000  # of a Budget, for one applicant


class Study(NamedTuple):
    """What the estimator has learnt, and the waiting requests with the most deserving first."""

    estimate: Estimate
    prices: Sequence[float]
    passes: float  # over the waiting requests, since the last study
    order: Sequence[str]


class Lender:
    """Makes the loans of one engine. The same events always give the same loans."""

    def __init__(self, loans: Loans) -> None:
        self._loans = loans
        network = loans.network
        self._ledger = ledger = Ledger(network)  # its room is what nobody holds
        self._search = ProductSearch.under(network, ledger)
        self._fitter = Fitter(self._search, Judge(network, ledger, loans.constraints))
        self._estimator = PriceEstimator(network, _TARGET)
        self._capacity = np.array(ledger.capacity, float)
        self._room, self._price = np.frombuffer(ledger.room, np.int64), np.frombuffer(ledger.price)
        self._firm_room, self._lent = np.frombuffer(loans.firm.room, np.int64), np.frombuffer(loans.lent, np.int64)
        self._worth, self._floor = np.zeros(len(self._capacity)), 0.0
        self._order: Sequence[str] = ()
        self._queries: dict[str, tuple[Request, Query]] = {}
        self._unreviewed: list[str] = []
        self._spare_recalls, self._counted = 0.0, (0, 0)  # as of these events and recalls
        self._margin = np.zeros_like(self._room)  # idle, so that an accept need not recall a loan
        self._behind = False  # the estimator has more to do
        self._studied_at = self._offered_at = self._gave_away_at = -1  # by ``loans.changes``

    def lend(self) -> None:
        """Do all that is due after an event."""
        if work := self.study():
            self.adopt(work())
        for _ in self.offers():
            pass

    def study(self) -> Callable[[], Study] | None:
        """Return slow work that is due, or None. The work may run on another thread; ``adopt`` takes its result."""
        loans = self._loans
        events, waiting = loans.changes - self._studied_at, len(loans.applicants) + len(loans.borrowers)
        if not waiting or (events < waiting / (STEPS * _VISITS) and not self._behind):
            return None
        self._studied_at = loans.changes
        entries, down = [*loans.borrowers.values(), *loans.applicants.values()], loans.firm.down
        taken = (np.array(loans.firm.used) / self._capacity).tolist()

        def work() -> Study:
            estimate = self._estimator.update(entries, down, _VISITS * events, taken)
            merit = self._estimator.merits()
            entries.sort(key=lambda entry: (-merit.get(entry.seq, 0), entry.seq))
            return Study(estimate, self._estimator.prices, _VISITS * events / waiting, [entry.id for entry in entries])

        return work

    def adopt(self, study: Study) -> None:
        """Take up what the work from ``study`` returned."""
        estimate, prices, passes, self._order = study
        self._floor, self._behind = estimate.floor, estimate.behind
        latest = np.minimum(prices, np.array(estimate.worth) * math.e**2)
        self._worth = (
            self._worth + min(passes / _MEMORY, 1) * (latest - self._worth) if _MEMORY else np.array(estimate.worth)
        )
        if len(self._queries) > 2 * len(self._order):
            self._queries.clear()

    def owes(self, quiet: bool = False) -> bool:
        """Return whether ``offers`` has something to do."""
        loans = self._loans
        return bool(loans.untried) or self._round_is_due(quiet)

    def reconsider(self) -> None:
        """Have every applicant tried again, as is due when something other than an entry has changed."""
        self._loans.changes += 1

    def offers(self, quiet: bool = False) -> Iterator[None]:
        """Make the loans that are due, and yield wherever the engine may be used meanwhile.

        A newcomer is tried at once, and everyone in turn every few events. ``quiet`` says that events have stopped
        coming, so nobody better is on the way, and whoever fits gets a loan.
        """
        loans = self._loans
        free = quiet or len(loans.applicants) <= _FEW
        self._review(free)
        excess = 0 if free else max(-self._spare_recalls - _GRACE, 0)
        self._margin[:] = self._capacity * (_MARGIN * excess)
        untried = list(loans.untried)
        recalled = [each for each in untried if loans.applicants[each].loan]
        for request_id in recalled if (everyone := self._round_is_due(quiet)) else untried:
            self._refresh()
            self._offer(request_id, free, moves=True)
            yield
        if everyone:
            self._offered_at = loans.changes
            self._gave_away_at = loans.changes if free else self._gave_away_at
            yield from self._round([*dict.fromkeys([*self._order, *loans.applicants])], free)

    def _review(self, free: bool) -> None:
        """Look at a few loans in turn, and recall those that keep better ones out."""
        loans, (events, recalls) = self._loans, self._counted
        self._counted, events = (loans.events, loans.recalls), loans.events - events
        spare = self._spare_recalls + _RECALLS * events - (loans.recalls - recalls)
        self._spare_recalls = spare = min(max(spare, -_GRACE - _WIDEST / _MARGIN), _SAVED)
        if free or spare < 1:
            return
        self._refresh()
        for _ in range(min(_REVIEWS * events, len(loans.borrowers), _AT_ONCE // 8)):
            self._unreviewed = self._unreviewed or list(reversed(loans.borrowers))
            entry = loans.borrowers.get(self._unreviewed.pop())
            if spare >= 1 and entry and entry.borrowed and self._cost(entry.borrowed) > _DEAR * entry.request.max_price:
                loans.recall([entry.id])
                spare -= 1
                self._refresh()

    def _cost(self, made: Realization) -> float:
        """Return what a loan would pay for its way if it came now."""
        price, capacity = self._ledger.price, self._ledger.capacity
        uses = made.uses(self._loans.network)
        return sum(demand * price[at] * math.exp(-_STEEPNESS * demand * UNITS / capacity[at]) for at, demand in uses)

    def _round_is_due(self, quiet: bool) -> bool:
        loans = self._loans
        events = loans.changes - (self._gave_away_at if quiet else self._offered_at)
        return bool(loans.applicants) and events >= (1 if quiet else len(loans.applicants) / _PER_EVENT)

    def _round(self, order: list[str], free: bool) -> Iterator[None]:
        applicants, search = self._loans.applicants, self._search
        for start in range(0, len(order), _AT_ONCE):
            self._refresh()
            some = [each for each in order[start : start + _AT_ONCE] if each in applicants]
            queries: list[Query | bool] = [self._query(applicants[each].request) for each in some]
            for each in some:
                self._loans.untried.pop(each, None)
            search.reset_prefilter()
            index = failures = 0
            while index < len(some):
                if free:
                    self._price[:] = 0
                index = search.prefilter(queries, index, len(some))
                if index < len(some):
                    self._refresh()
                    failures += not self._offer(some[index], free)
                    if failures == 8:  # the prefilter's bounds have gone stale
                        failures = 0
                        search.reset_prefilter()
                    index += 1
                yield

    def _refresh(self) -> None:
        """Bring the room and the prices up to date."""
        if self._ledger.instances is not self._loans.firm.instances:
            self._ledger.instances = self._loans.firm.instances
            self._queries.clear()
        self._ledger.users = self._loans.firm.users
        np.subtract(self._firm_room, self._lent, out=self._room)
        self._price[:] = self._floor + _TOP * self._worth * np.exp(self._room * -_STEEPNESS / self._capacity)
        self._room -= np.clip(self._room, 0, self._margin)

    def _query(self, request: Request) -> Query:
        known = self._queries.get(request.id)
        if not (known and known[0] is request):
            walk = self._search.relaxed(self._ledger.instances.narrow(request))
            known = self._queries[request.id] = request, forward_only(self._search.compile(walk))
        return known[1]

    def _offer(self, request_id: str, free: bool, moves: bool = False) -> bool:
        """Give an applicant a loan if it can have one. One that ``moves`` has only just lost its last."""
        loans = self._loans
        loans.untried.pop(request_id, None)
        if not ((entry := loans.applicants.get(request_id)) and loans.within_quota(entry)):
            return False
        fit = self._fit(entry, math.inf if free else entry.request.max_price, moves)
        if isinstance(fit, Fit):
            loans.set(entry, Loan(fit.realization, fit.allocation))
        return isinstance(fit, Fit)

    def _fit(self, entry: Entry, max_price: float, moves: bool) -> Verdict:
        """Return a loan's realization. Once it has earned one, it keeps its function instances at any price."""
        request = replace(entry.request, protect=False) if entry.request.protect else entry.request
        former = entry.loan.realization if entry.loan and moves else None
        asker = entry._replace(request=request, former=former)
        fit = self._fitter.fit(asker, request, Budget(_STEPS), max_price)
        if former and isinstance(fit, Fit) and fit.realization.stops != former.stops and max_price < math.inf:
            kept = self._fitter.fit(asker, request, Budget(_STEPS), math.inf)
            return kept if isinstance(kept, Fit) else fit
        return fit
