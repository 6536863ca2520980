"""The engine as the controller needs it: under the wire's constraints, restorable, and able to take changes back."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from typing import Any

from ryu_app.admission.engine import Engine
from ryu_app.admission.policies.policy import BUILT_IN, Policy, built_in_policy
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.failed_searches import FailedSearch, FailedSearches
from ryu_app.admission.search.fitting import NO_FIT, Fit
from ryu_app.admission.search.updating import without_search
from ryu_app.admission.state.constraints import Conflict, Constraints, SharedConstraints
from ryu_app.admission.state.entry import Change, Entry, Reason
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.instances import Instances
from ryu_app.admission.state.ledger import UNITS, to_units
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.state.quotas import Quotas
from ryu_app.model.backup import Backup
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.service.background.sandbox import Situation
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.state.backlog import Allowance, Backlog
from ryu_app.service.state.deadlines import Deadlines
from ryu_app.service.state.own_policy import GuardedPolicy
from ryu_app.service.switching import REFUSAL_CODES

Mark = tuple[int, frozenset[int], bool, Instances, frozenset[str]]
_SEQ = attrgetter("seq")
_PROTECT_AT_ONCE = 8  # entries that one call tries to protect again
LEFT_BY_POLICY = Reason("policy", "the policy leaves it waiting")


def _traffic(request: Request) -> Hashable:
    vertices = request.graph.vertices
    sources, sinks = vertices[0].at, vertices[-1].at
    if len(sources) == len(sinks) == 1:
        return sources[0], sinks[0], request.match, request.tenant
    return frozenset(sources), frozenset(sinks), request.match, request.tenant


class LiveEngine(Engine):
    """The controller's engine. ``journal`` lists the changes since it was last cleared.

    Learning happens apart, through ``adopt``. With ``defers``, so do long searches (see ``backlog``), and the retry of
    everyone else after a failure (see ``retry_owed``): somebody must then see to both. ``policy`` overrides the
    network's.
    """

    def __init__(
        self,
        network: Network,
        constraints: Constraints,
        pause: Callable[[], None],
        defers: bool = False,
        policy: type[Policy] | None = None,
    ) -> None:
        self.constraints = SharedConstraints(constraints) if defers else constraints
        self.retry_owed = False
        self._defers = defers
        self._pause = pause  # type: ignore[method-assign]
        built_in = policy and policy.name in BUILT_IN and policy is built_in_policy(policy.name)
        super().__init__(network, partial(GuardedPolicy, policy) if policy and not built_in else policy)
        self._on_change = self._record
        self._may_raise = False
        self.own_policy = self.policy if isinstance(self.policy, GuardedPolicy) else None
        self.quotas = constraints.quotas = Quotas(self._standby.order)
        if self.loans:
            self.loans.quotas = self.quotas
        self.journal: list[Change] = []
        self.deadlines = Deadlines()
        self.offered = ExactSum()  # the benefit of all active requests
        self.ever_offered = ExactSum()
        self._by_seq: list[Entry] = []
        self._by_traffic: dict[Hashable, str] = {}
        self._held: dict[str, None] = {}
        self.refused: dict[str, None] = {}  # the ids of those that wait since a switch refused them

    @property
    def waiting(self) -> int:
        """How many are on standby."""
        return len(self._standby.entries)

    @contextmanager
    def policy_checked(self) -> Iterator[None]:
        """Raise UnavailableError if a user's policy fails within, so that no request gets in at a stale price."""
        faults = self.own_policy and self.own_policy.faults
        yield
        if self.own_policy and self.own_policy.faults != faults:
            raise UnavailableError(f"{self.own_policy.fault}; nothing was changed")

    def narrowed(self, entry: Entry) -> Request | None:
        """Return what the policy lets be searched for an entry; None if it is to wait."""
        return self._narrow(entry.request)

    def known_reason(self, entry: Entry) -> Reason | None:
        """Return why an entry waits, if that is known without a search."""
        if veto := self.quotas.veto(entry.request, entry.placed):
            return veto
        if self.own_policy and not entry.held and not self.narrowed(entry):
            return LEFT_BY_POLICY
        return entry.held or self.backlog.reason(entry)

    @property
    def instances(self) -> Instances:
        """The function instances that are not up."""
        return self._ledger.instances

    @property
    def skipping(self) -> list[Entry]:
        """The accepted entries that skip a function."""
        entries = map(self._entries.get, self._skipping)
        return [entry for entry in entries if entry and entry.realization and entry.realization.skipped]

    @property
    def lacking_taps(self) -> list[str]:
        """The ids of the accepted requests that have a tap missing."""
        return list(self._taps.wanting)

    def position(self, entry: Entry) -> int:
        """Return a waiting entry's place in the order of retry, from 1."""
        return self._standby.position(entry) + 1

    def first_waiting(self, count: int) -> list[Entry]:
        """Return the entries that are retried first."""
        return self._standby.entries[:count]

    def arrived_after(self, seq: int) -> Iterator[Entry]:
        """Yield the entries after ``seq``, in order of arrival."""
        for index in range(bisect_right(self._by_seq, seq, key=_SEQ), len(self._by_seq)):
            yield self._by_seq[index]

    def twin(self, request: Request) -> str | None:
        """Return the id of the active request with the same owner, endpoints and match, if any."""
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

    def follow(self, entries: Sequence[Entry], departed: Iterable[int]) -> None:
        """Take another controller's changes: entries that are new or replace those with their seq, and seqs that left.

        All the old ones go first, since one may have taken over what another had.
        """
        known = set()
        for seq in (*departed, *map(_SEQ, entries)):
            self._pause()
            if (old := next(self.arrived_after(seq - 1), None)) and old.seq == seq:
                known.add((seq, old.id))
                self._set(old.id, None)
        for entry in entries:
            self._pause()
            if (entry.seq, entry.id) not in known:
                self.policy.observe(entry.request)
            self._set(entry.id, entry)

    def forget_decisions(self, kept: int) -> None:
        """Undo the changes to entries after the first ``kept`` in the journal. What is down stays as it is."""
        self._undo(self.journal[kept:])
        del self.journal[kept:]
        self.retry_owed = False

    def reprice(self, result: Any) -> None:
        """As ``adopt``, but retry nobody."""
        self.policy.adopt(result)
        self._ledger.reprice()

    def mark(self) -> Mark:
        """Begin a call, and return the point to roll back to."""
        self.backlog.start_call()
        return len(self.journal), self._ledger.down, self.retry_owed, self.instances, self._ledger.without_failover

    def roll_back(self, mark: Mark) -> None:
        """Undo all changes since ``mark``."""
        length, down, owed, instances, without_failover = mark
        self._set_without_failover(without_failover)
        undone = self.journal[length:]
        # Who returns to standby has lost its place in the backlog.
        self.retry_owed = owed or any(change.before and not change.before.accepted for change in undone)
        self._undo(undone)
        del self.journal[length:]
        self._ledger.set_down(down)
        self._ledger.set_instances(instances)

    def set_outages(self, outages: Outages) -> list[Entry]:
        """As ``set_down``, for what is down and what is drained."""
        if self.lender:
            self.lender.reconsider()
        return self._set_outages(outages)

    def displace(self, entries_with_causes: Sequence[tuple[Entry, Reason]]) -> list[Entry]:
        """Take accepted entries' realizations away and reroute them, as after a failure. Return all that changed."""
        self._ledger.releases += 1
        return self._displace(entries_with_causes)

    def retry(self) -> list[Entry]:
        """Try everyone waiting, as is due when a limit of the constraints has changed."""
        self._ledger.releases += 1
        self._protection.forget_attempts()
        if self.lender:
            self.lender.reconsider()
        return self._retry()

    @property
    def protects(self) -> bool:
        """Whether any accepted request asked for protection."""
        return bool(self._protection.ids)

    @property
    def unprotected(self) -> list[Entry]:
        """The accepted entries that asked for protection and lack some."""
        return [self._entries[request_id] for request_id in self._protection.exposed]

    @property
    def set_aside(self) -> dict[int, float]:
        """The Mbit/s of ``loads`` that are set aside for backups, by resource."""
        return {resource: units / UNITS for resource, units in self._ledger.spare.peak.items()}

    def set_without_failover(self, switches: Iterable[str]) -> None:
        """Set which switches have no fast-failover groups, and move protected requests off them."""
        self._set_without_failover(names := frozenset(switches))
        if names:
            self._protection.repair()

    def _set_without_failover(self, names: frozenset[str]) -> None:
        if names != self._ledger.without_failover:
            self._ledger.without_failover = names
            self._failures.clear()
            self.retry_owed = True

    def restore_backup(self, had: Entry, backup: Backup, why: str) -> None:
        """Give ``backup`` to an entry that was restored with no detours. If that does not fit, ``why`` says so.

        Only a difference from the entry that it ``had`` before is a change in the journal.
        """
        entry = self._entries[had.id]
        assert entry.realization
        made = entry.realization._replace(backup=backup)
        self._ledger.reserve(entry.realization, -1)
        if self._ledger.price_of_backup(made) is None:
            made = made._replace(backup=backup.without(list(backup.detours), why))
        self._ledger.reserve(entry.realization, 1)
        self._set(had.id, entry._replace(realization=made))
        self.journal.pop()
        if had.realization and made.backup != had.realization.backup:
            self.journal.append(Change(had.id, entry._replace(realization=had.realization), self._entries[had.id]))

    def retry_if_owed(self) -> list[Entry]:
        """Make the retry that a failure has left for later, if it has."""
        owed, self.retry_owed = self.retry_owed, False
        return self._retry() if owed else []

    def retry_rank(self, entry: Entry) -> tuple[Any, ...]:
        """Return a key that sorts entries in the order of retry, displaced or not."""
        return self._standby.rank(entry)

    def situation(self) -> Situation:
        """Return what another thread needs for a search."""
        return Situation(self.network, self.constraints, self._ledger.copy())

    def candidate(self, request: Request) -> Entry:
        """Return the entry with which a request would arrive."""
        return Entry(request, self._next_seq)

    def try_update(self, request: Request, found: Realization | None = None) -> list[Entry] | None:
        """Change an active request, and return those that were accepted in the room that it left.

        Return None, and change nothing, if a search short enough for the writer finds no realization. ``found`` is
        what a longer one gave, in the situation from ``situation_without``.
        """
        old = self._entries[request.id]
        if not (new := without_search(old, request)):
            budget = Budget() if found else Budget(Allowance(self.network).most, final=False)
            if not (fit := self._fit_update(old, request, budget, found)).realization:
                return None
            new = Entry(request, old.seq, fit.realization, fit.allocation)
        return [entry for entry in self._replace(old, new) if entry.id != request.id]

    def depart_all(self, request_ids: Iterable[str]) -> None:
        """End several requests, with one retry after the last."""
        leaving = [self._entries[request_id] for request_id in request_ids]
        for entry in leaving:
            self._unroute(entry.id)
        if any(entry.placed for entry in leaving):
            self._retry()

    def number_from(self, seq: int) -> None:
        """Give the next arrival this ``seq``, or else the first after those that are active."""
        self._next_seq = max(seq, self._by_seq[-1].seq + 1 if self._by_seq else 1)

    def situation_without(self, entry: Entry) -> Situation:
        """As ``situation``, with an entry's reservation counted as free."""
        with self._released(entry):
            return self.situation()

    def settle(self, entry: Entry, found: Realization | FailedSearch | None) -> None:
        """Take in the result of a search for a deferred entry. A realization that can no longer be had is ignored."""
        if found is None:
            self.backlog.give_back(entry)
        elif isinstance(found, FailedSearch):
            self.backlog.settle(entry, found)
            self.retry_owed |= entry.id not in self.backlog.deferred and not self.backlog.standing(entry)
        elif self.instances.failed_on(found) or len(found.skipped) > self.instances.must_skip(entry.request):
            return
        elif (price := self._ledger.price_of(found.uses(self.network))) is not None:
            found = found if math.isclose(price, found.weight, rel_tol=1e-12) else found._replace(weight=price)
            if found.backup:
                if (more := self._ledger.price_of_backup(found)) is None:
                    return
                found, price = (
                    found._replace(backup=found.backup._replace(weight=more)),
                    price + more * (not entry.displaced),
                )
            answer, _ = self.constraints.judge(entry, found)
            if (price if found.backup else found.weight) <= entry.request.benefit and not isinstance(answer, Conflict):
                self._set(entry.id, Entry(entry.request, entry.seq, found, answer))
                self.retry_owed |= entry.request.protect

    def state(self, entry: Entry) -> dict[str, Any]:
        """As for any engine; but one that ``defers`` leaves the reason out, since that may take a search."""
        return self._plain_state(entry) if self._defers else super().state(entry)

    def recall_loans(self, changes: Iterable[Change]) -> None:
        """Take back the loans that are in the way, now that these changes have been made."""
        if loans := self.loans:
            for request_id in dict.fromkeys(change.id for change in changes if change.after and change.after.accepted):
                if (entry := self._entries.get(request_id)) and entry.placed:
                    loans.clear_way(entry)
            loans.give_way()

    def lift_holds(self, request_ids: Iterable[str]) -> None:
        """Let held entries be tried at the next retry."""
        for request_id in request_ids:
            self._set(request_id, self._entries[request_id]._replace(held=None))

    @property
    def held(self) -> list[str]:
        """The ids of the entries on hold: those that a switch refused under state format 1."""
        return list(self._held)

    def adopt(self, result: Any) -> list[Entry]:
        """Hand the policy what it studied, and retry under its new prices."""
        return self._adopt(result)

    def _allocate(self, entry: Entry, same_stops: bool) -> Fit:
        if entry.request.tenant and self.quotas.veto(entry.request, entry.placed):  # so no search is made in vain
            return NO_FIT
        return super()._allocate(entry, same_stops)

    def _retry_after_failure(self, some_wait: bool) -> list[Entry]:
        if not self._defers:
            return self._retry()
        accepted = self._retry(displaced_only=True) if some_wait else []
        self.retry_owed = self.waiting > 0 or bool(self._protection.exposed)
        return accepted

    def _share_backups(self) -> list[Entry]:
        if not self._defers:
            return super()._share_backups()
        self.retry_owed |= self._conditions.count("protect") > len(self._protection.ids)
        return []

    def _protect_again(self) -> None:
        if not self._defers:
            super()._protect_again()
            return
        due = self._protection.due()
        moved = sum(map(self._protection.restore, due[:_PROTECT_AT_ONCE]))
        self.retry_owed |= moved > 0 or len(due) > _PROTECT_AT_ONCE

    def _make_failures(self) -> FailedSearches:
        self.backlog = Backlog(self._search, self._ledger, self._entries, self._standby)
        return self.backlog if self._defers else super()._make_failures()

    def _lend(self) -> None:
        """Nothing: the State has ``recall_loans`` called before it commits, and loans are made apart from any call."""

    def _learn(self) -> list[Entry]:
        return []

    def _make_constraints(self) -> Constraints:
        return self.constraints

    def _record_update(self, old: Request, new: Request) -> None:
        self._by_traffic.pop(_traffic(old), None)
        self._by_traffic[_traffic(new)] = new.id
        self.offered.add(-old.benefit)
        self.offered.add(new.benefit)
        # To the optimum, a request with another pr-graph is an arrival.
        self.ever_offered.add(max(0, new.benefit - old.benefit) if new.graph == old.graph else new.benefit)

    def _record(self, change: Change) -> None:
        self.journal.append(change)
        self.deadlines.record(change)
        self.quotas.record(change)
        request_id, before, after = change
        if before and after:
            self._by_seq[bisect_left(self._by_seq, after.seq, key=_SEQ)] = after
            if before.request is not after.request:
                self._record_update(before.request, after.request)
        elif after:
            insort(self._by_seq, after, key=_SEQ)
            self._by_traffic[_traffic(after.request)] = request_id
            self.offered.add(after.request.benefit)
            self.ever_offered.add(after.request.benefit)
        elif before:
            del self._by_seq[bisect_left(self._by_seq, before.seq, key=_SEQ)]
            self._by_traffic.pop(_traffic(before.request), None)
            self.offered.add(-before.request.benefit)
        if after and (after.held or (after.cause and after.cause.code in REFUSAL_CODES)):
            self.refused[request_id] = None
        elif self.refused:
            self.refused.pop(request_id, None)
        if after and after.held:
            self._held[request_id] = None
        elif before and before.held:
            del self._held[request_id]
