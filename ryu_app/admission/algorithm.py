"""Acc/Stdby, the paper's Algorithm 1. Beneath it: its speed-ups, rerouting after a failure, and the bookkeeping."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.policies.policy import Policy, RetryOrder
from ryu_app.admission.repair.protection import Protection
from ryu_app.admission.repair.taps import TapKeeper
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.failed_searches import FailedSearch, FailedSearches
from ryu_app.admission.search.fitting import NO_FIT, Fit, Fitter
from ryu_app.admission.search.oracle import ProductSearch
from ryu_app.admission.state.conditions import Conditions
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Change, Entry, Reason
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.instances import Instances
from ryu_app.admission.state.ledger import Ledger
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.state.standby import StandbyQueue
from ryu_app.model.network import Instance, Network
from ryu_app.model.request import Request

_PREFILTER_AT_ONCE = 4096  # waiting requests between two pauses
_RETURNED = Reason("returned", "a function that it skipped is up again")


class Algorithm:
    """The state and the actions of Algorithm 1.

    A, the served requests, are the entries that have a realization. L, those on standby, are in ``_standby``. The flow
    f and the unit prices x are in ``_ledger``. ``_set`` moves a request between A and L, and updates f and x.
    """

    def _on_arrival(self, request: Request) -> None:
        """Upon arrival of r: Route(r), and if r is not in A, add it to L."""
        entry = Entry(request, self._next_seq)
        if not self._route(entry):
            self._set(request.id, entry)
        elif request.protect:
            self._share_backups()

    def _on_departure(self, request_id: str) -> list[Entry]:
        """Upon departure of r: UnRoute(r), then Route every request in L. Return those accepted."""
        freed = self._entries[request_id].placed
        self._unroute(request_id)
        return self._retry() if freed else []

    def _route(self, entry: Entry, same_stops: bool = False) -> Entry | None:
        """Route(r): if Allocate(r) returns a path, move r from L to A. Return its new entry."""
        fit = self._allocate(entry, same_stops)
        if not fit.realization:
            return None
        accepted = Entry(entry.request, entry.seq, fit.realization, fit.allocation)
        self._set(entry.id, accepted)
        return accepted

    def _unroute(self, request_id: str) -> None:
        """UnRoute(r): take r out of A and free its path, or take it out of L."""
        self._set(request_id, None)

    def _allocate(self, entry: Entry, same_stops: bool) -> Fit:
        """Allocate(r): ask the oracle for a realization whose price is at most the benefit. We take the cheapest."""
        budget = self._failures.budget(entry)
        request = self._narrow(entry.request) if budget and not entry.held else None
        if not (budget and request):
            return NO_FIT
        fit = self._fitter.fit(entry, request, budget, max_price=request.benefit, same_stops=same_stops)
        self._failures.spent(budget, fit, entry)
        if not (fit.realization or same_stops) and request is entry.request:
            self._failures.failed(entry, fit, budget)
        return fit

    def _retry(self, displaced_only: bool = False) -> list[Entry]:
        """For all r in L: Route(r). One pass is enough, since an accept makes nobody else's chances better."""
        accepted = self._make_good(displaced_only) + self._route_waiting(displaced_only)
        return accepted + self._share_backups() if any(entry.request.protect for entry in accepted) else accepted

    def _route_waiting(self, displaced_only: bool, same_stops: bool = False) -> list[Entry]:
        return [routed for entry in self._worth_trying(displaced_only) if (routed := self._route(entry, same_stops))]

    # The speed-ups, which change no decision. The other is ``_failures``, which remembers searches that failed.

    def _worth_trying(self, displaced_only: bool) -> Iterator[Entry]:
        """Yield L in the order of retry, less those whose lower bound on the price shows that Route would fail."""
        standby, search = self._standby, self._search
        index, end = 0, standby.displaced if displaced_only else len(standby.entries)
        if end:
            self._recompile(end)
            search.reset_prefilter()
            self._failures.start_pass()
        while index < end:
            self._pause()
            stop = min(index + _PREFILTER_AT_ONCE, end)
            if (index := search.prefilter(standby.queries, index, stop)) == stop:
                continue
            waiting = len(standby.entries)
            yield standby.entries[index]
            if len(standby.entries) < waiting:  # it was accepted, so prices have risen and tighter bounds hold
                search.reset_prefilter()
                end -= 1
            else:
                index += 1

    def _recompile(self, end: int) -> None:
        """Bring what the prefilter reads of the first ``end`` in L up to date with the instances that are up."""
        standby, functions = self._standby, self._ledger.changed_functions
        for index in range(end) if functions is not None else ():
            self._pause()
            request = standby.entries[index].request
            changed = request.fail_open or (functions and any(v.function in functions for v in request.graph.vertices))
            if changed and standby.queries[index] is not None:
                standby.queries[index] = self._failures.query(standby.entries[index])
        if end == len(standby.entries):
            self._ledger.changed_functions = None

    # Failures, which the paper does not have.

    def _set_outages(self, outages: Outages) -> list[Entry]:
        """Set what cannot be used. Return the entries that this changed."""
        resources, cause = outages.resources(self.network), outages.cause(self.network)
        failed, returned = resources - self._ledger.down, self._ledger.down - resources
        self._ledger.set_down(resources)
        before = self._ledger.instances
        self._ledger.set_instances(now := before.after(self.network, resources, outages.instances(self.network)))
        repaired = self._protection.repair()
        self._taps.find_broken()
        wanting = [self._entries[request_id] for request_id in self._taps.wanting]
        moved = self._take_back()
        if hit := list({e.id: e for e in self._users(failed) + self._callers(now.failed - before.failed)}.values()):
            moved += self._displace([(entry, cause(entry.realization)) for entry in hit if entry.realization])
        elif returned or now is not before or (failed and self.network.taps):
            moved += self._retry()
        elif repaired:
            moved += self._retry_after_failure(some_wait=False)
        moved += map(self._entries.__getitem__, (entry.id for entry in repaired))
        if wanting or self._taps.wanting:
            self._taps.mend()
            moved = [self._entries[e.id] for e in moved] + [
                self._entries[e.id] for e in wanting if self._entries[e.id] != e
            ]
        return list({entry.id: entry for entry in moved}.values())

    def _make_good(self, displaced_only: bool) -> list[Entry]:
        """Give back what failures have taken, before a request that was never served is tried. Return those accepted.

        The displaced first go back to the instances they had, so that none takes another's. Their service also comes
        before a tap's copy and before a backup.
        """
        self._take_back()
        accepted = self._route_waiting(displaced_only=True, same_stops=True)
        if self._taps.wanting:
            accepted += self._route_waiting(displaced_only=True)
            self._taps.mend()
        if self._protection.exposed and not displaced_only:
            accepted += self._route_waiting(displaced_only=True)
            self._protect_again()
        return accepted

    def _protect_again(self) -> None:
        """Give back what protection a failure has taken, where that can be done."""
        for entry in self._protection.due():
            self._protection.restore(entry)

    def _share_backups(self) -> list[Entry]:
        """Try the protected requests in L again: the room of a new backup is free to theirs, which one pass misses."""
        accepted: list[Entry] = []
        while self._conditions.count("protect") > len(self._protection.ids):
            routed = [self._route(entry) for entry in self._worth_trying(displaced_only=False) if entry.request.protect]
            if not any(routed):
                break
            accepted += filter(None, routed)
        return accepted

    def _callers(self, instances: frozenset[Instance]) -> list[Entry]:
        """Return the accepted entries whose walks pass through these function instances."""
        callers = []
        for entry in self._entries.values() if instances else ():
            self._pause()
            if entry.realization and any(stop[1:3] in instances for stop in entry.realization.stops):
                callers.append(entry)
        return callers

    def _take_back(self) -> list[Entry]:
        """Move those that skip a function back through it, if it is up, in the order of retry. Return who moved.

        They were accepted already, so any price will do. One that finds no room stays as it is until a retry has more.
        """
        instances, moved = self._ledger.instances, []

        def search(entry: Entry) -> Fit:
            request = self._narrow(entry.request) or entry.request
            fit = self._fitter.fit(entry, request, Budget(), math.inf)
            self._skipping[entry.id] = instances if fit.gave_up else None
            if request is entry.request and not (fit.realization or fit.gave_up or fit.vetoes or request.protect):
                assert entry.realization
                self._skipping[entry.id] = failure = FailedSearch(entry, fit, 0, self._ledger, self._search)
                failure.count_as_free(entry.realization.uses(self.network))
            return fit

        def stays(known: Instances | FailedSearch | None) -> bool:
            return known is instances or (isinstance(known, FailedSearch) and known.holds(self._ledger, self._entries))

        due = []
        for request_id in [each for each, known in self._skipping.items() if not stays(known)]:
            self._pause()
            entry = self._entries.get(request_id)
            if not (entry and entry.realization and entry.realization.skipped):
                del self._skipping[request_id]
            elif instances.must_skip(entry.request) >= len(entry.realization.skipped):
                self._skipping[request_id] = instances
            else:
                due.append(entry)
        for entry in sorted(due, key=self._standby.rank):
            self._pause()
            if self._move(entry, entry.displaced_by(_RETURNED), search):
                moved.append(self._entries[entry.id])
        return moved

    def _users(self, resources: frozenset[int]) -> list[Entry]:
        """Return the accepted entries that use these resources. A server that is down takes its links with it."""
        links = {link for (link, _), resource in self.network.link_resource.items() if resource in resources}
        users = []
        for entry in self._entries.values() if links else ():
            self._pause()
            for segment in entry.realization.segments if entry.realization else ():
                if not links.isdisjoint(segment.links):
                    users.append(entry)
                    break
        return users

    def _displace(self, hit: Sequence[tuple[Entry, Reason]]) -> list[Entry]:
        """Take accepted entries' realizations away, and reroute them. Return the entries that this changed.

        Each first moves between its own stops while the others keep theirs. Those that cannot go to the front of L.
        """
        stuck = []
        for entry, cause in sorted(hit, key=lambda each: self._standby.rank(each[0])):
            self._pause()
            if not self._move(entry, displaced := entry.displaced_by(cause)):
                stuck.append(displaced)
        for entry in stuck:
            self._set(entry.id, entry)
        touched = [entry for entry, _ in hit] + self._retry_after_failure(bool(stuck))
        return [self._entries[request_id] for request_id in dict.fromkeys(entry.id for entry in touched)]

    def _move(self, entry: Entry, displaced: Entry, search: Callable[[Entry], Fit] | None = None) -> bool:
        """UnRoute and Route without passing through L, by default between the same stops. A failure changes nothing."""
        assert entry.realization
        self._ledger.reserve(entry.realization, -1)
        fit = search(entry) if search else self._allocate(entry, same_stops=True)
        self._ledger.reserve(fit.realization or entry.realization, 1)
        if not fit.realization:
            return False
        request_id, moved = entry.id, Entry(entry.request, entry.seq, fit.realization, fit.allocation)
        self._constraints.move(entry, moved)
        self._ledger.releases += 1
        self._conditions.move(moved)
        self._protection.track(request_id, moved)
        self._taps.note(request_id, moved)
        if fit.realization.skipped:
            self._skipping[request_id] = None
        self._entries[request_id] = moved
        if self._on_change:
            self._on_change(Change(request_id, entry, displaced))
            self._on_change(Change(request_id, displaced, moved))
        return True

    # The bookkeeping.

    def __init__(
        self,
        network: Network,
        policy: Policy,
        retry_order: RetryOrder,
        on_change: Callable[[Change], None] | None,
        lend: bool,
    ) -> None:
        self.network = network
        self.policy = policy
        self._on_change = on_change
        self._entries: dict[str, Entry] = {}
        # By id: the instances under which it need not move back, or the search that found no room for that.
        self._skipping: dict[str, Instances | FailedSearch | None] = {}
        self._standby = StandbyQueue(retry_order)
        self._ledger = Ledger(network, policy.price)
        self._search = ProductSearch.under(network, self._ledger)
        self._constraints = self._make_constraints()
        self._fitter = Fitter(self._search, self._ledger, self._constraints, self._pause)
        self._protection = Protection(
            network,
            self._ledger,
            self._entries,
            self._constraints,
            self._fitter,
            self._set,
            self._standby.rank,
            self._pause,
        )
        self._failures = self._make_failures()
        self._conditions = Conditions(network)
        self._taps = TapKeeper(self._search, self._ledger, self._constraints, self._entries, self._set, self._pause)
        self._benefit = ExactSum()
        self._next_seq = 1
        self.loans = Loans(network, self._ledger, self._constraints.for_loans(), self._set) if lend else None

    def _set(self, request_id: str, after: Entry | None) -> None:
        """Replace a request's entry. What calls a user's code, and so may raise, comes first."""
        before = self._entries.get(request_id)
        if before and after and before.loan is not after.loan and before._replace(loan=after.loan) == after:
            self._standby.replace(after)  # only its loan changes, of which the algorithm knows nothing
            self._entries[request_id] = after
            self._tell(Change(request_id, before, after))
            return
        if before:
            self._failures.drop(request_id)
            if before.realization:
                self._ledger.reserve(before.realization, -1)
        if after and after.realization:
            self._ledger.reserve(after.realization, 1)
        if before and not before.realization:
            self._standby.remove(before)
        if after and not after.realization:
            self._standby.add(after, self._failures.query(after))
        if before:
            self._conditions.remove(before)
            if before.realization:
                self._benefit.add(-before.request.benefit)
            if before.placed:
                self._constraints.release(before)
                self._ledger.releases += 1
        if after:
            self._entries[request_id] = after
            self._next_seq = max(self._next_seq, after.seq + 1)
            self._conditions.add(after)
            if after.realization:
                self._benefit.add(after.request.benefit)
                if after.realization.skipped:
                    self._skipping[request_id] = None
            if after.placed:
                self._constraints.reserve(after)
        else:
            del self._entries[request_id]
        if (after and after.request.protect) or (before and before.request.protect):
            self._protection.track(request_id, after)
        if self.network.taps:
            self._taps.note(request_id, after)
        self._tell(Change(request_id, before, after))

    def _tell(self, change: Change) -> None:
        if self.loans:
            self.loans.replace(change.before, change.after)
        if self._on_change:
            self._on_change(change)

    def _undo(self, changes: Iterable[Change]) -> None:
        for change in reversed(list(changes)):
            self._set(change.id, change.before)

    # What the library's and the controller's engines override.

    def _narrow(self, request: Request) -> Request | None:
        return request

    def _retry_after_failure(self, some_wait: bool) -> list[Entry]:
        return self._retry()

    def _make_constraints(self) -> Constraints:
        return Constraints()

    def _make_failures(self) -> FailedSearches:
        return FailedSearches(self._search, self._ledger, self._entries)

    def _pause(self) -> None:
        """Called often during long work, where other threads may be let in."""
