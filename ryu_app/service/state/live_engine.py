"""The engine as the controller needs it: under the wire's constraints, with indexes, and filled from elsewhere."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy, deepcopy
from functools import partial
from typing import Any, NamedTuple

from ryu_app.admission.choosing import Check
from ryu_app.admission.engine import Engine
from ryu_app.admission.policies.policy import Policy
from ryu_app.admission.search.budget import Budget, layer_steps
from ryu_app.admission.search.failed_searches import SMALL
from ryu_app.admission.search.verdicts import Verdict
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.constraints import Constraints, SharedConstraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import Loads, Price
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.state.quotas import Quota
from ryu_app.admission.tasks import Allowance, Task
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.state.directory import Directory
from ryu_app.service.state.own_policy import GuardedPolicy

TURN_STEPS = 3000  # of one turn at the writer
SEARCH_STEPS = 4000  # of one search there, beside those that a large network adds


def search_steps(network: Network) -> int:
    """Return the steps of the longest search that counts as short."""
    return SEARCH_STEPS + SMALL * layer_steps(network)


class Situation(NamedTuple):
    """All that a search beside the writer reads: a copy of the loads, the live constraints, and the policy's word."""

    network: Network
    constraints: Constraints
    loads: Loads
    price_of: Price  # for the loads that the earlier shares of a split leave
    narrowed: Request | None = None
    verdict: Verdict | None = None  # if the policy chooses: it reads the engine, so the search has been made already


def _library_engine(
    network: Network,
    policy: Policy,
    entries: Iterable[Entry],
    outages: Outages,
    quotas: Mapping[str, Quota] | None,
    loads: Loads | None,
) -> Engine:
    engine = Engine(network, lambda _: policy)
    engine.book.quotas.limits = partial(copy, quotas)
    engine.queue.set_outages(outages)
    for entry in entries:
        engine.book.replace(entry.id, entry, Cause.RESTORED)
    engine.book.commit()
    if loads:
        engine.book.ledger.restore(loads)
    return engine


class LiveEngine(Engine):
    """The controller changes it through its queue, a turn at a time, and not by the library's calls."""

    def __init__(
        self, network: Network, constraints: Constraints, policy: Callable[[Network], Policy] | None = None
    ) -> None:
        self.constraints = SharedConstraints(constraints)
        super().__init__(network, policy, _constraints=self.constraints)
        self.own_policy = self.policy if isinstance(self.policy, GuardedPolicy) else None
        self.quotas = self.book.quotas
        self.directory = Directory(self)

    def __reduce__(self) -> tuple[Callable[..., Engine], tuple[Any, ...]]:
        """A policy's copy is an engine of the library's, with the same requests, outages and quotas, and no wire."""
        task, policy = self.queue.placer.searching, self.own_policy.inner if self.own_policy else self.policy
        entries = [entry for entry in self.book.entries.values() if not (task and task.entry.id == entry.id)]
        loads = self.book.ledger.copy() if task else None  # they have the earlier shares of a split
        return _library_engine, (self.network, policy, entries, self.book.outages, self.quotas.limits(), loads)

    def __deepcopy__(self, memo: dict[int, Any]) -> Engine:
        build, (network, policy, *unchanging) = self.__reduce__()
        memo[id(network)] = network
        return build(network, deepcopy(policy, memo), *unchanging)

    def allowance(self) -> Allowance:
        """Return that of one turn."""
        return Allowance(TURN_STEPS, math.inf if self.finder.choose else search_steps(self.network), shared=True)

    def situation(self, task: Task | None = None) -> Situation:
        """Return what another thread needs to make a task's search, or to find reasons."""
        verdict = self._search_here(task) if task and self.finder.choose else None
        with self.book.ledger.without(task.frees if task else None):
            narrowed = self.finder.narrow(task.entry.request) if task else None
            loads, price_of = self.book.ledger.copy(), copy(self.policy).price
            return Situation(self.network, self.constraints, loads, price_of, narrowed, verdict)

    def _search_here(self, task: Task) -> Verdict:
        """A task that is not undecided is a dry run, or has been refused and needs only its reason."""
        if task.undecided:
            return self.queue.placer.search(task, Budget())
        with self._rehearsal(), self.policy_checked():
            return self.queue.placer.search(task, Budget())

    def _choose(self, offer: Request, number: int, check: Check) -> Realization | None:
        assert self.own_policy
        walk: Realization | None = self.own_policy.call("choose", super()._choose, offer, number, check)
        return walk

    @contextmanager
    def policy_checked(self) -> Iterator[None]:
        """Raise UnavailableError if a user's policy fails within, so that no request gets in at a stale price."""
        faults = self.own_policy and self.own_policy.faults
        yield
        self.book.ledger.refresh()
        if self.own_policy and self.own_policy.faults != faults:
            raise UnavailableError(f"{self.own_policy.fault}; nothing was changed")

    def restore(self, entry: Entry, observed: bool = False) -> None:
        """Take over an entry as it stands, outside any transaction. The policy observes it, unless it has already."""
        if not observed:
            self.policy.observe(entry.request)
        self.book.replace(entry.id, entry, Cause.RESTORED)
        self.book.journal.pop()

    def follow(self, entries: Sequence[Entry], departed: Iterable[int], pause: Callable[[], None]) -> None:
        """Take another controller's changes: entries that are new or replace those with their seq, and seqs that left.

        All the old ones go first, since one may have taken over what another had.
        """
        known = set()
        for seq in (*departed, *(entry.seq for entry in entries)):
            pause()
            if (old := next(self.directory.arrived_after(seq - 1), None)) and old.seq == seq:
                known.add((seq, old.id))
                self.book.replace(old.id, None, Cause.RESTORED)
        for entry in entries:
            pause()
            if (entry.seq, entry.id) not in known:
                self.policy.observe(entry.request)
            self.book.replace(entry.id, entry, Cause.RESTORED)

    def lift_holds(self) -> None:
        """Let the entries that a switch refused under state format 1 be tried again."""
        for request_id in list(self.directory.held):
            self.book.replace(request_id, self.book.entries[request_id]._replace(held=None), Cause.MARKED)
            self.queue.wake()

    def fork(self, constraints: Callable[[Network], Constraints]) -> Callable[[], LiveEngine]:
        """Note the state, which is quick. Return a function that builds an engine in that state, on any thread."""
        book, queue, policy = self.book, self.queue, copy(self.policy)
        entries, outages, loads = list(book.entries.values()), book.outages, book.ledger.copy()
        limits = self.constraints.limits()
        failures, undecided, surveyed = dict(queue.placer.failures), dict(queue.standby.undecided), queue.surveyed

        def build() -> LiveEngine:
            fork = LiveEngine(self.network, constraints(self.network), lambda _: policy)
            fork.quotas.limits = self.quotas.limits
            fork.book.set_outages(outages)
            fork.book.ledger.instances, fork.queue.surveyed = loads.instances, surveyed
            for entry in entries:
                fork.restore(entry, observed=True)
            fork.book.ledger.restore(loads)
            fork.queue.placer.failures.update(failures)
            fork.queue.standby.undecided.update(undecided)
            for limit in limits:
                fork.constraints.set_limit(*limit)
            return fork

        return build
