"""The engine as the controller needs it: under the wire's constraints, restorable, and able to take changes back."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

from ryu_app.admission.constraints import Constraints
from ryu_app.admission.engine import Engine
from ryu_app.admission.entry import Change, Entry, Reason
from ryu_app.admission.exact_sum import ExactSum
from ryu_app.admission.ledger import to_units
from ryu_app.admission.outages import Outages
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

Mark = tuple[int, frozenset[int]]
_SEQ = attrgetter("seq")


def _traffic(request: Request) -> Hashable:
    sources, sinks = request.sources, request.sinks
    if len(sources) == len(sinks) == 1:
        return sources[0], sinks[0], request.match
    return frozenset(sources), frozenset(sinks), request.match


class LiveEngine(Engine):
    """``journal`` lists the changes since it was last cleared. Learning happens apart, through ``adopt``."""

    def __init__(self, network: Network, constraints: Constraints, pause: Callable[[], None]) -> None:
        self.constraints = constraints
        self._pause = pause  # type: ignore[method-assign]
        super().__init__(network, on_change=self._record)
        self.journal: list[Change] = []
        self.offered = ExactSum()  # the benefit of all active requests
        self.ever_offered = ExactSum()
        self._by_seq: list[Entry] = []
        self._by_traffic: dict[Hashable, str] = {}
        self._held: dict[str, None] = {}

    @property
    def waiting(self) -> int:
        """How many are on standby."""
        return len(self._queue.entries)

    def position(self, entry: Entry) -> int:
        """Return a waiting entry's place in the order of retry, from 1."""
        return self._queue.position(entry) + 1

    def first_waiting(self, count: int) -> list[Entry]:
        """Return the entries that are retried first."""
        return self._queue.entries[:count]

    def arrived_after(self, seq: int) -> Iterator[Entry]:
        """Yield the entries after ``seq``, in order of arrival."""
        for index in range(bisect_right(self._by_seq, seq, key=_SEQ), len(self._by_seq)):
            yield self._by_seq[index]

    def twin(self, request: Request) -> str | None:
        """Return the id of the active request with the same endpoints and match, if any."""
        return self._by_traffic.get(_traffic(request))

    def has_room_for(self, realization: Realization) -> bool:
        """Return whether a realization fits beside the accepted ones, down or not."""
        needed: dict[int, int] = {}
        for resource, demand in realization.uses(self.network):
            needed[resource] = needed.get(resource, 0) + to_units(demand)
        ledger = self._ledger
        return all(ledger.used[r] + units <= ledger.capacity[r] for r, units in needed.items())

    def restore(self, entry: Entry) -> None:
        """Take over an entry as it stands, deciding nothing."""
        self._pause()
        self.policy.observe(entry.request)
        self._set(entry.id, entry)
        self.journal.pop()

    def mark(self) -> Mark:
        """Return a point to roll back to."""
        return len(self.journal), self._ledger.down

    def roll_back(self, mark: Mark) -> None:
        """Undo all changes since ``mark``."""
        length, down = mark
        for change in reversed(self.journal[length:]):
            self._set(change.id, change.before)
        del self.journal[length:]
        self._ledger.set_down(down)

    def set_outages(self, outages: Outages) -> list[Entry]:
        """As ``set_down``, for what is down and what is drained."""
        return self._set_outages(outages)

    def displace(self, entries_with_causes: Sequence[tuple[Entry, Reason]]) -> list[Entry]:
        """Take accepted entries' realizations away and reroute them, as after a failure. Return all that changed."""
        self._displace(entries_with_causes)
        touched = [entry for entry, _ in entries_with_causes] + self._retry()
        return [self._entries[request_id] for request_id in dict.fromkeys(entry.id for entry in touched)]

    def retry(self) -> list[Entry]:
        """Try everyone waiting."""
        return self._retry()

    def hold(self, entry: Entry, reason: Reason) -> None:
        """Send an accepted entry to the front of standby, where it is not tried until ``lift_holds``."""
        self._set(entry.id, entry.displaced_by(reason)._replace(held=reason))

    def lift_holds(self, request_ids: Iterable[str]) -> None:
        """Let held entries be tried at the next retry."""
        for request_id in request_ids:
            self._set(request_id, self._entries[request_id]._replace(held=None))

    @property
    def held(self) -> list[str]:
        """The ids of the entries on hold."""
        return list(self._held)

    def adopt(self, result: Any) -> list[Entry]:
        """Hand the policy what it studied, and retry under its new prices."""
        return self._adopt(result)

    def _learn(self) -> list[Entry]:
        return []

    def _make_constraints(self) -> Constraints:
        return self.constraints

    def _record(self, change: Change) -> None:
        self.journal.append(change)
        request_id, before, after = change
        if before and after:
            self._by_seq[bisect_left(self._by_seq, after.seq, key=_SEQ)] = after
        elif after:
            insort(self._by_seq, after, key=_SEQ)
            self._by_traffic[_traffic(after.request)] = request_id
            self.offered.add(after.request.benefit)
            self.ever_offered.add(after.request.benefit)
        elif before:
            del self._by_seq[bisect_left(self._by_seq, before.seq, key=_SEQ)]
            self._by_traffic.pop(_traffic(before.request), None)
            self.offered.add(-before.request.benefit)
        if after and after.held:
            self._held[request_id] = None
        elif before and before.held:
            del self._held[request_id]
