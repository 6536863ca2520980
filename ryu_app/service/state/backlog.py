"""Which searches the writer makes itself, and which it leaves for searcher.py.

Each call on the writer has an allowance for searching past a conflict. It grows only with ordinary work, so a call
costs a small multiple of an ordinary one, whoever is waiting. What does not fit in it goes to the backlog.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from ryu_app.admission._search import Query
from ryu_app.admission.search.budget import Budget, layer_steps
from ryu_app.admission.search.failed_searches import SMALL, FailedSearch, FailedSearches
from ryu_app.admission.search.fitting import Fit
from ryu_app.admission.search.oracle import ProductSearch
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import Ledger
from ryu_app.admission.state.standby import StandbyQueue
from ryu_app.model.network import Network
from ryu_app.model.request import Request

PENDING = Reason("search_limit", "its search could not be made at once; it goes on in the background")
_WATCHED = 64  # failed searches that each retry looks at by itself
# On a full network, many ordinary requests fail a retry for lack of room. Those searches are nearly all compiled code,
# so a retry may make this many times as much of them.
_ROOM_SHARE = 10


def is_small(request: Request) -> bool:
    """Return whether a first search for a request is always made on the writer."""
    return len(request.graph.unrolled.layers) <= SMALL


class Allowance:
    """The steps that one call may still spend past first conflicts. No one attempt takes more than ``most``."""

    def __init__(self, network: Network) -> None:
        self.most = 1500 + SMALL * layer_steps(network)
        self._earned = 200 + 8 * layer_steps(network)
        self.left = self.most

    def spend(self, steps: int, ordinary: bool) -> None:
        """Take off an attempt's steps. An ``ordinary`` one, which the call was made for, first earns some."""
        self.left = max(0, min(self.most, self.left + self._earned * ordinary - steps))


class Backlog(FailedSearches):
    """The waiting requests that the writer passes over. Only the writer changes it; ``due`` may run on any thread."""

    def __init__(
        self, search: ProductSearch, ledger: Ledger, entries: Mapping[str, Entry], standby: StandbyQueue
    ) -> None:
        super().__init__(search, ledger, entries)
        self._standby = standby
        self._allowance = Allowance(search.network)
        self._layer_steps = layer_steps(search.network) + 4  # to compile a layer as well as search it
        self._watched = 0
        self._calls = 0
        self._for_room = _ROOM_SHARE * self._allowance.most
        self.deferred: dict[str, int] = {}  # by id, the call that left it

    def start_call(self) -> None:
        """Renew the allowance."""
        self._allowance.left = self._allowance.most
        self._for_room = _ROOM_SHARE * self._allowance.most
        self._calls += 1

    def start_pass(self) -> None:
        self._watched = 0

    def budget(self, entry: Entry) -> Budget | None:
        allowance, known = self._allowance, self._known.get(entry.id)
        self._watched += bool(known)
        if known and self._watched <= _WATCHED and known.holds(self._ledger, self._entries):
            return None
        if (known or not is_small(entry.request)) and (
            not allowance.left or self._too_large(entry) or self._crowded(known)
        ):
            self._defer(entry)
            return None
        return Budget(allowance.most, allowance.left, final=False)

    def _crowded(self, known: FailedSearch | None) -> bool:
        return known is not None and self._watched > _WATCHED and known.holds(self._ledger, self._entries)

    def _too_large(self, entry: Entry) -> bool:
        layers = len(entry.request.graph.unrolled.layers)
        return layers > SMALL and layers * self._layer_steps > self._allowance.most

    def spent(self, budget: Budget, fit: Fit, entry: Entry) -> None:
        arriving = entry.id not in self._entries
        if not (arriving or fit.vetoes or fit.realization) and budget.spent <= self._for_room:
            self._for_room -= budget.spent
        else:
            self._allowance.spend(budget.spent, ordinary=bool(fit.realization) or (arriving and not fit.gave_up))

    def failed(self, entry: Entry, fit: Fit, budget: Budget) -> None:
        if fit.gave_up or not is_small(entry.request):
            self._known.pop(entry.id, None)
            self._defer(entry)
        else:
            super().failed(entry, fit, budget)

    def _defer(self, entry: Entry) -> None:
        if not entry.accepted:
            self.deferred[entry.id] = self._calls
            if entry.id in self._entries:
                self._watched -= entry.id in self._known
                self._standby.set_query(entry, None)

    def query(self, entry: Entry) -> Query | None:
        if not is_small(entry.request):
            self.deferred[entry.id] = self._calls
        return None if entry.id in self.deferred else super().query(entry)

    def drop(self, request_id: str) -> None:
        super().drop(request_id)
        self.deferred.pop(request_id, None)

    def unsearched(self, request_id: str) -> bool:
        """Return whether a request is in the backlog, with no search made yet."""
        return request_id in self.deferred and request_id not in self._known

    def due(self, request_id: str) -> tuple[bool, bool, float] | None:
        """Return None if a deferred request needs no search now; otherwise a key that sorts the most urgent first."""
        entry, known = self._entries.get(request_id), self._known.get(request_id)
        if not entry or entry.held or (known and known.holds(self._ledger, self._entries)):
            return None
        return (
            bool(known) and not self._short(entry),
            not entry.displaced,
            -math.inf if known else -self.deferred.get(request_id, 0),
        )

    def settle(self, entry: Entry, failure: FailedSearch) -> None:
        """Record a search that failed off the writer. If it was short, later retries may look at it again."""
        self._known[entry.id] = failure
        if not self._short(entry):
            return
        failure.reason = None
        if self._watched < _WATCHED:
            self._watched += 1
            self.deferred.pop(entry.id, None)
            self._standby.set_query(entry, self._compile(entry))

    def give_back(self, entry: Entry) -> None:
        """Leave an entry to the next retry. The policy narrowed its search, so the failure says nothing for later."""
        self.deferred.pop(entry.id, None)
        self._standby.set_query(entry, self._compile(entry))

    def _short(self, entry: Entry) -> bool:
        """Return whether an entry's last search was one that the writer could have made."""
        known = self._known.get(entry.id)
        return known is not None and known.steps <= self._allowance.most and is_small(entry.request)

    def reason(self, entry: Entry) -> Reason | None:
        """Return why an entry waits, if that is known without a search."""
        known = self.standing(entry)
        if not known:
            return PENDING if entry.id in self.deferred and not self._short(entry) else None
        if not known.reason and known.fit.vetoes and known.fit.priced_out == math.inf:
            return Reason(*known.fit.vetoes[0][:2])
        return known.reason
