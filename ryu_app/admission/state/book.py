"""The engine's state, and the one operation that changes a request."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.conditions import Conditions
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Entry, same_standing
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.instances import Instances
from ryu_app.admission.state.ledger import Ledger, Price
from ryu_app.admission.state.line import Rank
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.state.quotas import Quotas
from ryu_app.admission.state.retry_order import RetryOrder, densest_first
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

# Follows the entries: it takes one before and after a change, and whether that alters the request's standing.
Index = Callable[[Entry | None, Entry | None, bool], None]
Listener = Callable[[Transition, bool], None]  # hears each transition, and hears it again with True if it is undone


class Mark(NamedTuple):
    """A point to roll back to."""

    length: int
    next_seq: int
    outages: Outages
    down_links: frozenset[str]
    down: frozenset[int]
    instances: Instances
    without_failover: frozenset[str]


class Book:
    """The active requests, and what is out of use. All else is worked out from these by the ``indexes``.

    Changes gather in ``journal`` as a transaction, which is committed or rolled back. Rolling back runs no code of a
    user's policy.
    """

    def __init__(self, network: Network, price: Price, order: RetryOrder, constraints: Constraints) -> None:
        self.network = network
        self.entries: dict[str, Entry] = {}
        self.outages = Outages()
        self.down_links: frozenset[str] = frozenset()  # those that cannot be used, for whatever reason
        self.ledger = Ledger(network, price)
        self.constraints = constraints
        self.conditions = Conditions(network)
        self.quotas = constraints.quotas = Quotas(self.rank)
        self.benefit = ExactSum()
        self.next_seq = 1
        self.journal: list[Transition] = []
        self.indexes: list[Index] = [self.quotas.follow]
        self.listeners: list[Listener] = []
        self._order = order
        self._keys: dict[int, tuple[Request, Any]] = {}  # the retry order's, by the identity of the request

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy's requests have other identities."""
        vars(self).update(state, _keys={id(known[0]): known for known in state["_keys"].values()})

    def replace(self, request_id: str, after: Entry | None, cause: Cause) -> None:
        """Give a request another entry, or with None end it."""
        transition = Transition(request_id, self.entries.get(request_id), after, cause)
        if after and self._order is not densest_first:
            self._key(after.request, keep=True)  # a user's code may raise, so it runs before anything changes
        self._set(request_id, transition.before, after)
        self.journal.append(transition)
        for listener in self.listeners:
            listener(transition, False)

    def set_outages(self, outages: Outages) -> None:
        """Set what is down or drained."""
        network, ledger = self.network, self.ledger
        self.outages = outages
        ledger.set_down(outages.resources(network))
        ledger.instances = ledger.instances.after(network, ledger.down, outages.instances(network))
        self.down_links = frozenset(link for (link, _), at in network.link_resource.items() if at in ledger.down)

    def is_broken(self, walk: Realization) -> bool:
        """Return whether a walk or a further share, taps aside, uses something out of use.

        A server takes its links with it.
        """
        if walk.others:
            return any(map(self.is_broken, walk.shares))
        if any(not self.down_links.isdisjoint(segment.links) for segment in walk.segments):
            return True
        failed = self.ledger.instances.failed
        return bool(failed) and not failed.isdisjoint(walk.places)

    def mark(self) -> Mark:
        """Return the present point of the transaction."""
        ledger = self.ledger
        out_of_use = self.outages, self.down_links, ledger.down, ledger.instances, ledger.without_failover
        return Mark(len(self.journal), self.next_seq, *out_of_use)

    def roll_back(self, mark: Mark) -> list[Transition]:
        """Undo all since ``mark``, and return the transitions that were undone."""
        ledger, undone = self.ledger, self.journal[mark.length :]
        del self.journal[mark.length :]
        self.outages, self.down_links = mark.outages, mark.down_links
        ledger.instances, ledger.without_failover = mark.instances, mark.without_failover
        ledger.set_down(mark.down)
        for request_id, before, after, _ in reversed(undone):
            self._set(request_id, after, before)
        self.next_seq = mark.next_seq
        self._forget_keys(undone)
        for transition in reversed(undone):
            for listener in self.listeners:
                listener(transition, True)
        return undone

    def commit(self) -> list[Transition]:
        """End the transaction, and return its transitions."""
        journal, self.journal = self.journal, []
        self._forget_keys(journal)
        return journal

    def rank(self, entry: Entry) -> Rank:
        """Return an entry's key in the order of retry: the displaced first, then by the retry order, then by age."""
        active = self.entries.get(entry.id)
        key = self._key(entry.request, keep=active is not None and active.request is entry.request)
        return not entry.displaced, key, entry.seq

    def _key(self, request: Request, keep: bool) -> Any:
        if known := self._keys.get(id(request)):
            return known[1]
        key = self._order(request)
        if key != key:
            raise ValueError(f"a retry order must give keys that can be sorted, and it gave {key!r}")
        if keep:
            self._keys[id(request)] = request, key
        return key

    def _set(self, request_id: str, before: Entry | None, after: Entry | None) -> None:
        if after:
            self.entries[request_id] = after
            self.next_seq = max(self.next_seq, after.seq + 1)
        else:
            del self.entries[request_id]
        altered = not same_standing(before, after)
        if altered:
            self._account(before, after)
        elif before and after and bool(before.retiring) != bool(after.retiring):
            self.constraints.move(before, after)
        for index in self.indexes:
            index(before, after, altered)

    def _account(self, before: Entry | None, after: Entry | None) -> None:
        """Move the reservations on the links, on the servers and on the switches."""
        for entry, sign in ((before, -1), (after, 1)):
            if entry and entry.realization:
                self.ledger.reserve(entry.realization, sign)
                self.benefit.add(sign * entry.served_benefit)
        self.conditions.follow(before, after)
        if before and before.placed:
            self.ledger.releases += 1
            if after and after.placed:
                self.constraints.move(before, after)
            else:
                self.constraints.release(before)
        elif after and after.placed:
            self.constraints.reserve(after)

    def _forget_keys(self, transitions: list[Transition]) -> None:
        """Drop the keys of the versions of requests that are no longer active."""
        if not self._keys:
            return
        for request_id, before, after, _ in transitions:
            now = self.entries.get(request_id)
            for entry in (before, after):
                if entry and not (now and now.request is entry.request):
                    self._keys.pop(id(entry.request), None)
