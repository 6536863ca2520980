"""The library's engine: algorithm.py with checked input, reasons, and safety against a user's policy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from ryu_app.admission.algorithm import Algorithm
from ryu_app.admission.policies.policy import Policy, RetryOrder, built_in_policy, densest_first
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import Fit
from ryu_app.admission.search.reasons import Explainer, with_cause
from ryu_app.admission.search.updating import Update, Updater, candidate, differs, refusal, without_search
from ryu_app.admission.state.entry import Change, Entry, Reason
from ryu_app.admission.state.ledger import UNITS
from ryu_app.admission.state.outages import KINDS, Outages, parts_of
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.network import Network
from ryu_app.model.patch import apply_patch
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request, parse_request
from ryu_app.model.topology import parse_network

if TYPE_CHECKING:
    from ryu_app.admission.lending.lender import Lender

_T = TypeVar("_T")


class Engine(Algorithm):
    """Decides requests on one network. It is not thread-safe: give it one writer.

    After every call, nothing is overloaded and no waiting request has a realization that fits at a price
    within its benefit. ``network`` is a Network, a topology document or a NetworkX graph.
    ``policy`` is a name or a Policy class, by default the network's. ``retry_order`` is a sort key.
    ``on_change`` is called with each Change as it happens. ``lend`` says whether idle capacity is lent to the
    waiting requests, by default as the network says. That changes no accept and no standby.

    If a policy or a retry order of your own raises, or gives a price that is negative, not finite or falling
    (ValueError), the call is taken back. ``on_change`` then hears the reverse of each change that it has heard.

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
        lend: bool | None = None,
    ) -> None:
        network = network if isinstance(network, Network) else parse_network(network)
        policy = policy or network.admission.policy
        pricing = (built_in_policy(policy) if isinstance(policy, str) else policy)(network)
        super().__init__(network, pricing, retry_order, on_change, network.admission.lend if lend is None else lend)
        self.lender: Lender | None = None
        if self.loans:
            from ryu_app.admission.lending import lender  # it needs NumPy, which is slow to import

            self.lender = lender.Lender(self.loans)
        self._explainer = Explainer(self._search, self._ledger, self._fitter)
        self._updater = Updater(network, self._ledger, self._fitter, self._constraints)
        self._may_raise = not isinstance(policy, str) or retry_order is not densest_first

    @property
    def entries(self) -> Mapping[str, Entry]:
        """The active requests by id, as a live view."""
        return MappingProxyType(self._entries)

    @property
    def standby(self) -> Sequence[Entry]:
        """The waiting requests, in the order of retry."""
        return tuple(self._standby.entries)

    @property
    def benefit(self) -> float:
        """The total benefit being served."""
        return self._benefit.value

    @property
    def borrowed_benefit(self) -> float:
        """The total benefit of the waiting requests that have a loan. It is no part of ``benefit``."""
        return self.loans.benefit.value if self.loans else 0

    @property
    def borrowed_loads(self) -> list[float]:
        """The Mbit/s on loan on each of ``network.resources``. They are no part of ``loads``."""
        return [units / UNITS for units in self.loans.lent] if self.loans else [0.0] * len(self._ledger.used)

    @property
    def loads(self) -> list[float]:
        """The Mbit/s in use on each of ``network.resources``."""
        return [used / UNITS for used in self._ledger.used]

    @property
    def prices(self) -> list[float]:
        """The unit price, for 1 Mbit/s, of each of ``network.resources``."""
        return self._ledger.price.tolist()

    @property
    def unavailable(self) -> frozenset[int]:
        """The indices of the resources that are down."""
        return self._ledger.down

    @property
    def impaired(self) -> bool:
        """Whether any resource or function instance is down."""
        return bool(self._ledger.down or self._ledger.instances.failed)

    def arrive(self, request: Request | Mapping[str, Any]) -> Entry:
        """Accept a request or put it on standby, and return its entry.

        Raises InputError for a bad request, or for an id that is active.
        """
        request = self._read(request)
        if request.id in self._entries:
            raise InputError("id", f"{show(request.id)} is already active")
        self.policy.observe(request)
        self._atomically(self._arrive, request)
        return self._entries[request.id]

    def quote(self, request: Request | Mapping[str, Any]) -> Entry:
        """Return the entry that ``arrive`` would, and change nothing."""
        entry = Entry(self._read(request), self._next_seq)
        narrowed = self._narrow(entry.request)
        fit = narrowed and self._fitter.fit(entry, narrowed, Budget(), narrowed.benefit)
        return Entry(entry.request, entry.seq, fit.realization, fit.allocation) if fit else entry

    def depart(self, request_id: str) -> list[Entry]:
        """End a request. Return those accepted in its place, in order. Raises InputError if it is not active."""
        if request_id not in self._entries:
            raise InputError("id", unknown("request", request_id, self._entries))
        return self._atomically(self._depart, request_id)

    def update(self, request_id: str, change: Request | Mapping[str, Any], dry_run: bool = False) -> Update:
        """Change an active request in place. ``change`` is a JSON merge patch of its document, or the new Request.

        An accepted request counts its own reservation as free, and keeps its walk, or else its stops, where it can.
        If the new version cannot be accepted, nothing changes and the answer has the reason. A waiting request takes
        any change, and is tried again. With ``dry_run``, the answer has the entry that it would get, and nothing
        changes. Raises InputError for a bad change, or if the id is not active.
        """
        if request_id not in self._entries:
            raise InputError("id", unknown("request", request_id, self._entries))
        old = self._entries[request_id]
        request = change if isinstance(change, Request) else apply_patch(old.request, change, self.network)
        if request.id != request_id:
            raise InputError("id", f"cannot change; end {show(request_id)}, and submit another request")
        return self._atomically(partial(self._update, dry_run=dry_run), request)

    def set_down(self, names: Iterable[str]) -> list[Entry]:
        """Set which links, nodes and function instances (as in ``ids@m1``) are down; all others are up.

        Only requests that use something down lose their realization. Each gets another if it can, with as many
        of the same hosts and function instances as it can, and otherwise waits at the front of standby.
        Returns the entries that changed. Raises InputError for an unknown name.
        """
        names, known = set(names), parts_of(self.network).values()
        for name in names:
            if not any(name in each for each in known):
                what = "function instance" if "@" in str(name) else "link or node"
                raise InputError("down", unknown(what, name, [other for each in known for other in each]))
        parts = frozenset((kind, name) for name in names for kind in KINDS)
        if self.lender:
            self.lender.reconsider()
        return self._atomically(self._set_outages, Outages(parts))

    def reason(self, entry: Entry) -> Reason | None:
        """Return why an entry, active or quoted, would have to wait now; None if it is accepted."""
        if entry.accepted or entry.held:
            return entry.held
        known = self._failures.standing(entry)
        reason = self._explainer.explain(entry, Budget(), known.fit if known else None)
        return with_cause(entry, reason, self.impaired)

    def state(self, entry: Entry) -> dict[str, Any]:
        """Return an entry in the form of the API's states."""
        reason = self.reason(entry)
        return self._plain_state(entry) | ({"reason": reason._asdict()} if reason else {})

    def _plain_state(self, entry: Entry) -> dict[str, Any]:
        state = entry.to_dict() | {"installed": False}
        if self.loans:
            state |= {"borrowed": state.get("borrowed"), "recalled": bool(entry.loan and entry.loan.recalled)}
        return state

    def broken_conditions(self) -> list[dict[str, Any]]:
        """Return the theorem's conditions that active requests break, each with the ids of some of them."""
        return self._conditions.broken()

    def _read(self, request: Request | Mapping[str, Any]) -> Request:
        return request if isinstance(request, Request) else parse_request(request, self.network)

    def _narrow(self, request: Request) -> Request | None:
        return self.policy.narrow(request, self)

    def _arrive(self, request: Request) -> None:
        self._on_arrival(request)
        self._learn()

    def _depart(self, request_id: str) -> list[Entry]:
        return self._on_departure(request_id) + self._learn()

    def _update(self, request: Request, dry_run: bool) -> Update:
        old = self._entries[request.id]
        new = without_search(old, request)
        if not new or (dry_run and not new.accepted):
            fit = self._fit_update(old, request, Budget())
            new = Entry(request, old.seq, fit.realization, fit.allocation) if fit.realization else new
        if not new:
            with self._released(old):
                return Update(old, refusal(old, self._explainer.explain(candidate(old, request), Budget())))
        if dry_run:
            return Update(new)
        accepted = self._replace(old, new) + self._learn()
        return Update(self._entries[request.id], None, tuple(each for each in accepted if each.id != request.id))

    def _fit_update(self, old: Entry, request: Request, budget: Budget, found: Realization | None = None) -> Fit:
        with self._released(old):
            return self._updater.fit(candidate(old, request), self._narrow, budget, found)

    @contextmanager
    def _released(self, entry: Entry) -> Iterator[None]:
        """Count an entry's reservation as free for a while. No price is asked for afterwards."""
        loads = self._ledger.copy()
        try:
            if entry.realization:
                self._ledger.reserve(entry.realization, -1)
            yield
        finally:
            self._ledger.restore(loads)

    def _replace(self, old: Entry, new: Entry) -> list[Entry]:
        """Put a new version in place of the old. Try it if it waits, and retry L if anything may have been freed."""
        new = self.loans.after_update(old.request, new) if self.loans else new
        self._set(new.id, new)
        if not new.accepted:
            self._route(new)
        now = self._entries[new.id]
        if not differs(old.request, new.request) and now.realization is old.realization:
            return []
        self.policy.observe(new.request)
        return self._retry() if old.placed else []

    def _learn(self) -> list[Entry]:
        work = self.policy.study(self)
        return self._adopt(work()) if work else []

    def _adopt(self, result: Any) -> list[Entry]:
        self.policy.adopt(result)
        self._ledger.reprice()
        return self._retry()

    def _atomically(self, call: Callable[[Any], _T], argument: Any) -> _T:
        """Make a call whole or not at all, and then see to the loans."""
        result = self._all_or_nothing(call, argument)
        if self.loans:
            self._lend()
        return result

    def _lend(self) -> None:
        assert self.loans
        assert self.lender
        self.loans.give_way()
        self.lender.lend()

    def _all_or_nothing(self, call: Callable[[Any], _T], argument: Any) -> _T:
        """Make a call, and take it back if it raises. Taking it back runs no code of the user's."""
        if not self._may_raise:
            return call(argument)
        loads, seq, listener = self._ledger.copy(), self._next_seq, self._on_change
        changes: list[Change] = []

        def record(change: Change) -> None:
            changes.append(change)
            if listener:
                listener(change)

        # The keys that undoing needs have all been asked for on the way, so it need not call the retry order either.
        self._on_change, self._standby.order = record, cache(order := self._standby.order)
        try:
            return call(argument)
        except BaseException:
            self._on_change, self._ledger.frozen = None, True
            self._undo(changes)
            self._ledger.restore(loads)
            self._failures.clear()
            self._next_seq, in_order = seq, sorted(self._entries.values(), key=lambda entry: entry.seq)
            self._entries.clear()
            self._entries.update((entry.id, entry) for entry in in_order)
            for request_id, before, after in reversed(changes) if listener else ():
                record(Change(request_id, after, before))
            raise
        finally:
            self._on_change, self._standby.order = listener, order
