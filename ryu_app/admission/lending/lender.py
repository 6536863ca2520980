"""Chooses which waiting requests get a loan, and by which way. docs/algorithm.md explains the rule.

The price estimator routes the waiting requests on a model of what the accepted ones leave, and so learns what each
resource is worth to them. A loan must pay for the idle capacity that it takes; those that pay best go first.
Where too little is idle, an applicant may take the place of other loans, if that gains more than their recalls cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ryu_app.admission._search import Query
from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.lending.prices import LoanPrices, Units, Usual, largest_demand
from ryu_app.admission.policies.price_estimator import STEPS, Estimate, PriceEstimator, Tuning
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import Fitter
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.two_way import forward_only
from ryu_app.admission.search.verdicts import Fit, Judge, Verdict
from ryu_app.admission.state.entry import Entry, Loan
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.model.request import Request

_TUNING = Tuning(target=1.0, stiffness=2.7, rate=5.0, reach=1.5)
_VISITS = 2  # requests that the estimator routes again for each event
_EXCHANGES = 4  # that are tried for each event,
_DESERVING = 0.95  # by applicants of at least this merit,
_MOST_RECALLED = 6  # each for no more loans than this
_TOLL = 0.5  # the share of a recall's cost that the search for an exchange adds for each use that has no room
_FEW = 8  # with no more applicants than this, whoever fits gets a loan
_PER_EVENT = 100  # applicants that the prefilter reads for each event, on average
_AT_ONCE = 512  # and between two pauses
_STEPS = 5000  # of a Budget, for one applicant


class Study(NamedTuple):
    """What the estimator has learnt, and the waiting requests with the most deserving first."""

    estimate: Estimate
    usual: Usual
    order: Sequence[str]
    challengers: list[str]  # the applicants that may try an exchange, the most deserving last


class Lender:
    """Makes the loans of one engine. The same events always give the same loans."""

    def __init__(self, loans: Loans) -> None:
        self._loans = loans
        network = loans.network
        self._ledger = ledger = Ledger(network)  # its room is what nobody holds
        self._search = ProductSearch.under(network, ledger)
        self._judge = Judge(network, ledger, loans.constraints)
        self._fitter = Fitter(self._search, self._judge)
        self._estimator = PriceEstimator(network, _TUNING)
        self._prices = LoanPrices(ledger.capacity)
        self._order: Sequence[str] = ()
        self._challengers: list[str] = []
        self._queries: dict[str, tuple[Request, Query]] = {}
        self._events = self._recalls = 0  # those of ``loans`` that the prices' credit has counted
        self._behind = False  # the estimator has more to do
        self._studied_at = self._offered_at = self._gave_away_at = -1  # by ``loans.changes``

    def __getstate__(self) -> dict[str, Any]:
        """What is compiled cannot be copied, so a copy compiles it again."""
        return vars(self) | {"_queries": {}}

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
        applicants, down = loans.applicants.copy(), loans.firm.down
        entries = [*loans.borrowers.values(), *applicants.values()]
        taken = (np.array(loans.firm.used) / loans.firm.capacity).tolist()

        def work() -> Study:
            estimate = self._estimator.update(entries, down, _VISITS * events, taken)
            merits = {entry.seq: 1.0 for entry in entries} | self._estimator.merits()  # it may hold only a sample
            entries.sort(key=lambda entry: (-merits[entry.seq], entry.seq))
            challengers = [each.id for each in entries if merits[each.seq] >= _DESERVING and each.id in applicants]
            usual = Usual.of([entry.request for entry in entries])
            return Study(estimate, usual, [entry.id for entry in entries], challengers[::-1])

        return work

    def adopt(self, study: Study) -> None:
        """Take up what the work from ``study`` returned."""
        estimate, usual, self._order, self._challengers = study
        self._prices.learn(estimate.worth, estimate.floor, usual)
        self._behind = estimate.behind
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
        few = len(loans.applicants) <= _FEW
        free = quiet or few
        events = self._count()
        untried = list(loans.untried)
        recalled = [each for each in untried if loans.applicants[each].loan]
        everyone = self._round_is_due(quiet)
        yield from self._offer_each(recalled if everyone else untried, free)
        if everyone:
            self._offered_at = loans.changes
            self._gave_away_at = loans.changes if free else self._gave_away_at
            yield from self._round([*dict.fromkeys([*self._order, *loans.applicants])], free)
        if not free:
            yield from self._exchanges(min(_EXCHANGES * events, _AT_ONCE))
        if few:  # a recalled loan's room would go to nobody
            loans.set_prices([0.0] * len(loans.lent), 0)
        else:
            loans.set_prices(self._prices.at(self._idle()).tolist(), self._prices.recall_cost)

    def _count(self) -> int:
        """Bring the credit for recalls up to date, and return the number of events since the last time."""
        loans = self._loans
        events = loans.events - self._events
        self._prices.count(events, loans.recalls - self._recalls)
        self._events, self._recalls = loans.events, loans.recalls
        return events

    def _offer_each(self, request_ids: Sequence[str], free: bool) -> Iterator[None]:
        for request_id in request_ids:
            self._refresh()
            self._offer(request_id, free, moves=True)
            yield

    def _exchanges(self, tries: int) -> Iterator[None]:
        """Let the next few challengers try an exchange, while there is credit. Those recalled may go another way."""
        while tries > 0 and self._challengers and self._prices.credit >= 1:
            entry = self._loans.applicants.get(self._challengers.pop())
            if entry and self._loans.within_quota(entry):
                tries -= 1
                recalled = self._exchange(entry)
                yield
                yield from self._offer_each(recalled, free=False)

    def _exchange(self, entry: Entry) -> list[str]:
        """Give an applicant a loan in place of others, if that gains more than it costs. Return their ids."""
        loans, prices, request = self._loans, self._prices, entry.request
        idle, demand = self._idle(), largest_demand(request)
        self._refresh()
        memoryview(self._ledger.room)[:] = loans.firm.room
        np.frombuffer(self._ledger.price)[idle < to_units(demand)] += _TOLL * prices.recall_cost / (demand or 1)
        if not self._search.lightest(self._query(request), request.benefit):
            return []
        fit = self._fit(entry, request.benefit, moves=False)
        if not isinstance(fit, Fit):
            return []
        if not (exchange := loans.in_exchange_for(fit.realization, min(int(prices.credit), _MOST_RECALLED))):
            return []
        losers, change = exchange
        then = idle.copy()
        then[list(change)] += np.array(list(change.values()), np.int64)
        loss = sum(each.request.benefit + prices.recall_cost for each in losers)
        if request.benefit + prices.gain(idle, then) <= loss:
            return []
        recalled = [each.id for each in losers]
        loans.recall(recalled)
        self._count()
        self._refresh()
        loans.set(entry, Loan(self._judge.priced(fit.realization), fit.allocation))
        return recalled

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
                    np.frombuffer(self._ledger.price)[:] = 0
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
        idle = self._idle()
        np.frombuffer(self._ledger.room, np.int64)[:] = idle
        np.frombuffer(self._ledger.price)[:] = self._prices.at(idle)

    def _idle(self) -> Units:
        """Return what nobody holds of each resource."""
        return np.frombuffer(self._loans.firm.room, np.int64) - np.frombuffer(self._loans.lent, np.int64)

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
