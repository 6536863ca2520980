"""Acc/Stdby, the paper's Algorithm 1.

A, the served requests, are the book's entries that have a realization. L, those on standby, are in ``standby``.
The flow f and the unit prices x are in the ledger. ``Book.replace`` moves a request between A and L, and updates both.
"""

from __future__ import annotations

from ryu_app.admission.claims import with_claim
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import REFUSED, Verdict
from ryu_app.admission.standby import Standby
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.tasks import Allowance, Placer, Task, Work
from ryu_app.model.request import Request


class Route(Task):
    """Route(r): if Allocate(r) returns a path, move r to A."""

    def __init__(self, entry: Entry, cause: Cause = Cause.ACCEPTED) -> None:
        super().__init__(entry)
        self.cause = cause
        self.max_price = entry.request.max_price

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        """Allocate(r): ask the oracle for a realization whose price is at most the benefit. We take the cheapest."""
        if not (request := finder.narrow(self.entry.request)):
            return REFUSED
        if finder.choose:
            return finder.choose(self.entry, request, budget, request.max_price)
        verdict = finder.fitter.fit(self.entry, request, budget, request.max_price)
        return self.remember(verdict, finder, budget) if request is self.entry.request else verdict


class Algorithm:
    """The actions of Algorithm 1. The queue runs ``retry`` whenever a path has been freed."""

    def __init__(self, book: Book, standby: Standby, placer: Placer) -> None:
        self._book = book
        self._standby = standby
        self._placer = placer

    def on_arrival(self, request: Request, allowance: Allowance) -> Route:
        """Upon arrival of r: Route(r), and if r is not in A, add it to L. Route may be left unfinished."""
        route = Route(Entry(request, self._book.next_seq), Cause.ARRIVED)
        if allowance.left > 0:
            self._placer.perform(route, allowance)
        if request.id not in self._book.entries:
            self._book.replace(request.id, with_claim(route.entry, self._book.constraints), Cause.ARRIVED)
        return route

    def on_departure(self, request_id: str, cause: Cause = Cause.DEPARTED) -> None:
        """Upon departure of r: UnRoute(r), which takes r out of A and frees its path, or takes it out of L."""
        self._book.replace(request_id, None, cause)

    def retry(self) -> Work:
        """For all r in L: Route(r)."""
        return self._standby.tasks(Route, displaced=False)
