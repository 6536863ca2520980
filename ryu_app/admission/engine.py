"""The paper's Algorithm 1: accept or standby on arrival, and a retry of those waiting on departure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from ryu_app.admission._search import Query
from ryu_app.admission.conditions import Conditions
from ryu_app.admission.constraints import Constraints
from ryu_app.admission.entry import Change, Entry, Reason
from ryu_app.admission.exact_sum import ExactSum
from ryu_app.admission.fitting import Fitter
from ryu_app.admission.ledger import UNITS, Ledger
from ryu_app.admission.oracle import ProductSearch
from ryu_app.admission.outages import Outages
from ryu_app.admission.policies import Policy, RetryOrder, built_in_policy, densest_first
from ryu_app.admission.reasons import Explainer
from ryu_app.admission.standby import StandbyQueue
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request
from ryu_app.model.topology import parse_network

_PREFILTER_AT_ONCE = 4096  # waiting requests between two pauses


class Engine:
    """Decides requests on one network. It is not thread-safe: give it one writer.

    After every call, nothing is overloaded and no waiting request has a realization that fits and
    weighs at most its benefit. ``network`` is a Network, a topology document or a NetworkX graph.
    ``policy`` is a name or a Policy class, by default the network's. ``retry_order`` is a sort key.
    ``on_change`` is called with each Change as it happens.

    >>> engine = Engine({"nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}},
    ...                  "links": [{"ends": ["a", "b"], "capacity": 10}]})
    >>> wish = {"benefit": 80, "from": "a", "to": "b", "bandwidth": 8}
    >>> engine.arrive({"id": "first", **wish}).accepted, engine.arrive({"id": "second", **wish}).accepted
    (True, False)
    >>> [entry.id for entry in engine.depart("first")]
    ['second']
    """

    def __init__(
        self,
        network: Any,
        policy: str | Callable[[Network], Policy] | None = None,
        retry_order: RetryOrder = densest_first,
        on_change: Callable[[Change], None] | None = None,
    ) -> None:
        self._on_change = on_change
        self.network: Network = network if isinstance(network, Network) else parse_network(network)
        policy = policy or self.network.admission.policy
        self.policy = (built_in_policy(policy) if isinstance(policy, str) else policy)(self.network)
        self._ledger = Ledger(self.network, self.policy.price)
        self._search = ProductSearch.under(self.network, self._ledger)
        self._constraints = self._make_constraints()
        self._fitter = Fitter(self._search, self._ledger, self._constraints, self._pause)
        self._explainer = Explainer(self.network, self._ledger)
        self._conditions = Conditions(self.network)
        self._queue = StandbyQueue(retry_order)
        self._entries: dict[str, Entry] = {}
        self._benefit = ExactSum()
        self._next_seq = 1

    @property
    def entries(self) -> Mapping[str, Entry]:
        """The active requests by id, as a live view."""
        return MappingProxyType(self._entries)

    @property
    def standby(self) -> Sequence[Entry]:
        """The waiting requests, in the order of retry."""
        return tuple(self._queue.entries)

    @property
    def benefit(self) -> float:
        """The total benefit being served."""
        return self._benefit.value

    @property
    def loads(self) -> list[float]:
        """The Mbit/s in use on each of ``network.resources``."""
        return [used / UNITS for used in self._ledger.used]

    @property
    def prices(self) -> list[float]:
        """The price of 1 Mbit/s on each of ``network.resources``."""
        return self._ledger.price.tolist()

    @property
    def unavailable(self) -> frozenset[int]:
        """The indices of the resources that are down."""
        return self._ledger.down

    def arrive(self, request: Request | Mapping[str, Any]) -> Entry:
        """Accept a request or put it on standby, and return its entry.

        Raises InputError for a bad request, or for an id that is active.
        """
        request = self._read(request)
        if request.id in self._entries:
            raise InputError("id", f"{show(request.id)} is already active")
        self.policy.observe(request)
        query = self._search.compile(request)
        self._set(request.id, self._route(Entry(request, self._next_seq), query), query)
        self._learn()
        return self._entries[request.id]

    def quote(self, request: Request | Mapping[str, Any]) -> Entry:
        """Return the entry that ``arrive`` would, and change nothing."""
        request = self._read(request)
        return self._route(Entry(request, self._next_seq), self._search.compile(request))

    def depart(self, request_id: str) -> list[Entry]:
        """End a request. Return those accepted in its place, in order. Raises InputError if it is not active."""
        if request_id not in self._entries:
            raise InputError("id", unknown("request", request_id, self._entries))
        freed = self._entries[request_id].accepted
        self._set(request_id, None)
        return (self._retry() if freed else []) + self._learn()

    def set_down(self, names: Iterable[str]) -> list[Entry]:
        """Set which links and nodes are down; all others are up. Return the entries that changed.

        Only requests that use something down lose their realization. Each gets another if it can, with as many
        of the same hosts and function instances as it can, and otherwise waits at the front of standby.
        Raises InputError for an unknown name.
        """
        names = set(names)
        for name in names:
            if name not in self.network.links and name not in self.network.nodes:
                raise InputError("down", unknown("link or node", name, [*self.network.links, *self.network.nodes]))
        parts = frozenset((kind, name) for name in names for kind in ("link", "node"))
        return self._set_outages(Outages(parts))

    def reason(self, entry: Entry) -> Reason | None:
        """Return why an entry, active or quoted, would have to wait now; None if it is accepted."""
        if entry.accepted or entry.held:
            return entry.held
        request = entry.request
        return self._explainer.explain(
            request, self._fitter.lightest(entry, request.graph, self._search.compile(request), math.inf)
        )

    def state(self, entry: Entry) -> dict[str, Any]:
        """Return an entry in the form of the API's states."""
        reason = self.reason(entry)
        return entry.to_dict() | {"installed": False} | ({"reason": reason._asdict()} if reason else {})

    def broken_conditions(self) -> list[dict[str, Any]]:
        """Return the theorem's conditions that active requests break, each with the ids of some of them."""
        return self._conditions.broken()

    def _read(self, request: Request | Mapping[str, Any]) -> Request:
        return request if isinstance(request, Request) else parse_request(request, self.network)

    def _route(self, entry: Entry, query: Query, in_place: bool = False) -> Entry:
        """Return the entry accepted, if it can be; otherwise as it is. ``in_place`` allows only the stops it had."""
        request = None if entry.held else self.policy.narrow(entry.request, self)
        if request is None:
            return entry
        if in_place and entry.former:
            fit = self._fitter.fit_in_place(entry, request, entry.former)
        else:
            query = query if request is entry.request else self._search.compile(request)
            fit = self._fitter.fit(entry, request, query, request.benefit)
        return Entry(entry.request, entry.seq, fit.realization, fit.allocation) if fit.realization else entry

    def _retry(self) -> list[Entry]:
        """Try everyone waiting, in order. One pass is enough: an accept makes nobody else's chances better.

        Before that, the displaced go back to their own instances, so that none takes another's.
        """
        return self._try_waiting(in_place=True) + self._try_waiting(in_place=False)

    def _try_waiting(self, in_place: bool) -> list[Entry]:
        queue, search = self._queue, self._search
        accepted: list[Entry] = []
        search.reset_prefilter()
        index, end = 0, queue.displaced if in_place else len(queue.queries)
        while index < end:
            self._pause()
            stop = min(index + _PREFILTER_AT_ONCE, end)
            if (index := search.prefilter(queue.queries, index, stop)) == stop:
                continue
            entry = self._route(queue.entries[index], queue.queries[index], in_place)
            if entry.realization:
                self._set(entry.id, entry)
                accepted.append(entry)
                search.reset_prefilter()
                end -= 1
            else:
                index += 1
        return accepted

    def _set_outages(self, outages: Outages) -> list[Entry]:
        resources, cause = outages.resources(self.network), outages.cause(self.network)
        failed = resources - self._ledger.down
        returned = self._ledger.down - resources
        self._ledger.set_down(resources)
        hit = self._users(failed)
        self._displace([(entry, cause(entry.realization)) for entry in hit if entry.realization])
        touched = dict.fromkeys(entry.id for entry in hit + (self._retry() if hit or returned else []))
        return [self._entries[request_id] for request_id in touched]

    def _users(self, resources: frozenset[int]) -> list[Entry]:
        """Return the accepted entries that use these resources. A server that is down takes its links with it."""
        links = {lost.name for lost in map(self.network.resources.__getitem__, resources) if lost.kind == "link"}
        users = []
        for entry in self._entries.values() if links else ():
            self._pause()
            for segment in entry.realization.segments if entry.realization else ():
                if not links.isdisjoint(segment.links):
                    users.append(entry)
                    break
        return users

    def _displace(self, hit: Sequence[tuple[Entry, Reason]]) -> None:
        """Move each accepted entry between the same stops, while the others keep theirs. The rest go to standby."""
        stuck = []
        for entry, cause in sorted(hit, key=lambda each: self._queue.rank(each[0])):
            self._pause()
            if not self._move(entry, cause):
                stuck.append(entry.displaced_by(cause))
        for entry in stuck:
            self._set(entry.id, entry)

    def _move(self, entry: Entry, cause: Reason) -> bool:
        """Give an accepted entry another realization with the same stops, if there is one. It never joins standby."""
        assert entry.realization
        uses = entry.realization.uses(self.network)
        self._ledger.add(uses, -1)
        request = self.policy.narrow(entry.request, self)
        fit = request and self._fitter.fit_in_place(entry, request, entry.realization)
        if not (fit and fit.realization):
            self._ledger.add(uses, 1)
            return False
        moved, between = Entry(entry.request, entry.seq, fit.realization, fit.allocation), entry.displaced_by(cause)
        self._ledger.add(fit.realization.uses(self.network), 1)
        self._constraints.release(entry)
        self._constraints.reserve(moved)
        self._conditions.move(moved)
        self._entries[entry.id] = moved
        if self._on_change:
            self._on_change(Change(entry.id, entry, between))
            self._on_change(Change(entry.id, between, moved))
        return True

    def _learn(self) -> list[Entry]:
        work = self.policy.study(self)
        return self._adopt(work()) if work else []

    def _adopt(self, result: Any) -> list[Entry]:
        self.policy.adopt(result)
        self._ledger.reprice()
        return self._retry()

    def _set(self, request_id: str, after: Entry | None, query: Query | None = None) -> None:
        """Replace a request's entry. Every change of state comes through here."""
        before = self._entries.get(request_id)
        if before:
            self._conditions.remove(before)
            if before.realization:
                self._ledger.add(before.realization.uses(self.network), -1)
                self._benefit.add(-before.request.benefit)
            else:
                self._queue.remove(before)
            if before.placed:
                self._constraints.release(before)
        if after:
            self._entries[request_id] = after
            self._next_seq = max(self._next_seq, after.seq + 1)
            self._conditions.add(after)
            if after.realization:
                self._ledger.add(after.realization.uses(self.network), 1)
                self._benefit.add(after.request.benefit)
            else:
                self._queue.add(after, query or self._search.compile(after.request))
            if after.placed:
                self._constraints.reserve(after)
        else:
            del self._entries[request_id]
        if self._on_change:
            self._on_change(Change(request_id, before, after))

    # What the controller's engine overrides.

    def _make_constraints(self) -> Constraints:
        return Constraints()

    def _pause(self) -> None:
        """Called often during long work, where other threads may be let in."""
