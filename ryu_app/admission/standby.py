"""The paper's set L: the requests on standby, in the order of retry, and which of them are worth a search."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable

from ryu_app.admission._search import Query
from ryu_app.admission.search.failed_searches import FailedSearch, is_small
from ryu_app.admission.search.product import ANY_PRICE, ProductSearch
from ryu_app.admission.search.two_way import forward_only
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.line import Line, Rank
from ryu_app.admission.state.quotas import charge
from ryu_app.admission.tasks import Task, Work
from ryu_app.model.shares import one_share

_AT_ONCE = 1024  # waiting requests that the prefilter reads in one go
_IN_A_STEP = 16
_NO_TENANT = None, 0


class Standby:
    """The waiting entries. Those that are ``undecided`` have a search of their own under way, and a retry skips them.

    Two things spare a retry most searches, and change no decision: the prefilter, which is a lower bound on each
    request's price, and the ``failures`` that would only happen again.
    """

    def __init__(self, book: Book, search: ProductSearch, failures: dict[str, FailedSearch]) -> None:
        self._book = book
        self._search = search
        self._failures = failures
        self.line = Line(book.rank)
        self.undecided: dict[str, None] = {}
        self._queries: list[Query | bool] = []  # parallel to the line, so that the compiled prefilter can run down it
        self._charges: list[tuple[str | None, int]] = []  # likewise: each one's tenant, and what it needs of the quota
        self._bounds_hold = False  # the prefilter's distances are those of the ledger

    def __getstate__(self) -> dict[str, object]:
        """A copy must ``compile_all``, once its book is whole."""
        return vars(self) | {"_queries": [], "_bounds_hold": False}

    def compile_all(self) -> None:
        """Make what the prefilter reads of every waiting entry."""
        self._queries = [self._query(entry) for entry in self.line.entries]

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        self._bounds_hold &= not altered
        if before and not before.realization:
            if after and not altered and self._book.rank(before) == self._book.rank(after):
                self.line.entries[self.line.position(before)] = after
                return
            index = self.line.remove(before)
            del self._queries[index], self._charges[index]
            self._failures.pop(before.id, None)
            self.undecided.pop(before.id, None)
        if after and not after.realization:
            index, request = self.line.add(after), after.request
            self._queries.insert(index, self._query(after))
            self._charges.insert(index, (request.tenant, charge(request)) if request.tenant else _NO_TENANT)

    def standing(self, entry: Entry) -> FailedSearch | None:
        """Return an active entry's last search, if it failed and would fail again."""
        known, book = self._failures.get(entry.id), self._book
        book.ledger.refresh()
        return (
            known if known and book.entries.get(entry.id) is entry and known.holds(book.ledger, book.entries) else None
        )

    def recompile(self, entry: Entry) -> None:
        """Bring what the prefilter reads of a waiting entry up to date with the instances that are up."""
        self._queries[self.line.position(entry)] = self._query(entry)
        self._bounds_hold = False

    def tasks(self, make: Callable[[Entry], Task], displaced: bool) -> Work:
        """Yield in turn a task for each displaced entry, or each other one, less those that are sure to fail."""
        line = self.line
        last: Rank = (not displaced,)
        self._bounds_hold = False
        while (start := bisect_right(line.ranks, last)) < (end := line.displaced if displaced else len(line.ranks)):
            stop = min(start + _AT_ONCE, end)
            index = self._prefilter(start, stop)
            steps = 1 + (index - start) // _IN_A_STEP
            last = line.ranks[min(index, stop - 1)]
            if index == stop or (entry := line.entries[index]).id in self.undecided:
                yield steps
            elif known := self.standing(entry):
                yield steps + known.check_steps
            else:
                yield make(entry)

    def _prefilter(self, start: int, stop: int) -> int:
        """Return the first place in a range whose request may be servable, by its price and its quota; or ``stop``."""
        if not self._bounds_hold:
            self._book.ledger.refresh()
            self._search.reset_prefilter()
            self._bounds_hold = True
        index = self._search.prefilter(self._queries, start, stop)
        if index == stop or not (tenant := self._charges[index][0]):
            return index
        quotas = self._book.quotas
        if self._charges[index][1] <= max(quotas.room(tenant), 0):
            return index
        rooms = quotas.rooms()
        rest = zip(self._queries[index:stop], self._charges[index:stop], strict=True)
        within_quota = [units <= rooms.get(owner, math.inf) and query for query, (owner, units) in rest]
        return index + self._search.prefilter(within_quota, 0, stop - index)

    def _query(self, entry: Entry) -> Query | bool:
        """Return what the prefilter reads for an entry. A drop or a large one passes; its failure is remembered.

        No share of a split request is cheaper than the first, so that stands for them all.
        """
        if not is_small(entry.request) or entry.request.action == "drop":
            return True
        request = self._search.relaxed(self._book.ledger.instances.narrow(one_share(entry.request)))
        if entry.displaced:
            return forward_only(self._search.compile_graph(request.graph, ANY_PRICE))
        return forward_only(self._search.compile(request))
