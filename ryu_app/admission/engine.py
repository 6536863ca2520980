"""The engine: Algorithm 1 and the queue on one book, with checked input, reasons and whole calls."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property, partial
from itertools import islice, pairwise
from random import Random
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from ryu_app.admission.algorithm import Route
from ryu_app.admission.choosing import Check, Chooser
from ryu_app.admission.claims import with_claim
from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.policies.checks import checked_key, checked_narrowing, checked_work
from ryu_app.admission.policies.naming import PolicyFactory, built_in_policy, start_policy
from ryu_app.admission.queue import Queue
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.reasons import with_cause
from ryu_app.admission.search.verdicts import Fit
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Change, Entry, Reason, same_standing
from ryu_app.admission.state.ledger import UNITS
from ryu_app.admission.state.outages import KINDS, Outages, parts_of
from ryu_app.admission.state.retry_order import RetryOrder, built_in_order, densest_first
from ryu_app.admission.tasks import Allowance, Task
from ryu_app.admission.updating import Revise, Update, put_in_place, refusal, without_search
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.network import Network
from ryu_app.model.patch import apply_patch
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request, parse_request
from ryu_app.model.topology import parse_network

if TYPE_CHECKING:
    from ryu_app.admission.lending.lender import Lender

_T = TypeVar("_T")


class Engine:
    """Decides requests on one network. It is not thread-safe: give it one writer.

    After every call, nothing is overloaded, and no waiting request has a realization that fits at a price within its
    benefit, unless the policy declines it. ``network`` is a Network, a topology document or a NetworkX graph.
    ``policy`` is a name, or a Policy class or a ``partial`` of one, by default the network's. ``seed`` seeds its
    generator. ``retry_order`` is ``densest``, ``oldest`` or a sort key, by default the policy's.
    ``on_change`` is called with each Change as it happens. ``lend`` says whether idle capacity is lent to the
    waiting requests, by default as the network says. That changes no accept and no standby.

    If a policy or a retry order of your own raises, or returns what it may not (ValueError), the call is taken
    back. ``on_change`` then hears the reverse of each change that it has heard.

    A copy, by ``copy.deepcopy`` or ``pickle``, decides as the original does, and has no ``on_change``. One that is made
    while the policy is asked about a request lacks that request, so that it can ``arrive`` there.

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
        policy: str | PolicyFactory | None = None,
        retry_order: str | RetryOrder | None = None,
        on_change: Callable[[Change], None] | None = None,
        lend: bool | None = None,
        *,
        seed: int = 1,
        _constraints: Constraints | None = None,
    ) -> None:
        self.network = network = network if isinstance(network, Network) else parse_network(network)
        policy = policy or network.admission.policy
        self.policy = start_policy(built_in_policy(policy) if isinstance(policy, str) else policy, network, seed)
        retry_order = built_in_order(retry_order) if isinstance(retry_order, str) else retry_order
        retry_order = retry_order or (self._retry_key if self.policy._overrides("retry_order") else densest_first)
        self._in_policy = False
        # The controller drives these itself, a turn at a time. They are not for other programs.
        self.book = book = Book(network, self.policy.price, retry_order, _constraints or Constraints())
        self.finder = Finder(network, book.ledger, book.constraints, self._narrow)
        self._let_policy_choose()
        self.loans = Loans(book) if (network.admission.lend if lend is None else lend) else None
        self.queue = Queue(book, self.finder, self.loans)
        self.lender: Lender | None = None
        if self.loans:
            from ryu_app.admission.lending import lender  # it needs NumPy, which is slow to import

            self.lender = lender.Lender(self.loans)
        self._on_change = on_change
        if on_change:
            book.listeners.append(self._tell)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_change": None, "_in_policy": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Remake what is compiled. If the original was in the middle of a call, take that as far as it had come."""
        vars(self).update(state)
        book, placer = self.book, self.queue.placer
        self.queue.standby.compile_all()
        if task := placer.searching:
            placer.searching = None
            self._chooser.stop_asking()
            self._let_policy_choose()
            if task.frees:
                book.ledger.reserve(task.frees, 1)
            if task.entry.id in book.entries:
                book.replace(task.entry.id, None, Cause.RESTORED)
        book.commit()

    def __copy__(self) -> Engine:
        """Two engines cannot share a book, so every copy is deep."""
        return deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Engine:
        """The network and the entries never change, so the copy shares them. That makes it many times quicker."""
        memo[id(self.network)] = self.network
        for entry in self.book.entries.values():
            memo.update((id(value), value) for value in (entry, entry.request, entry.realization, entry.former))
        memo[id(self)] = other = object.__new__(type(self))
        other.__setstate__(deepcopy(self.__getstate__(), memo))
        return other

    @property
    def entries(self) -> Mapping[str, Entry]:
        """The active requests by id, as a live view."""
        return MappingProxyType(self.book.entries)

    @property
    def standby(self) -> Sequence[Entry]:
        """The waiting requests, in the order of retry."""
        return tuple(self.queue.standby.line.entries)

    @property
    def benefit(self) -> float:
        """The total benefit being served."""
        return self.book.benefit.value

    @property
    def borrowed_benefit(self) -> float:
        """The total benefit of the waiting requests that have a loan. It is no part of ``benefit``."""
        return self.loans.benefit.value if self.loans else 0

    @property
    def borrowed_loads(self) -> list[float]:
        """The Mbit/s on loan on each of ``network.resources``. They are no part of ``loads``."""
        return [units / UNITS for units in self.loans.lent] if self.loans else [0.0] * len(self.book.ledger.used)

    @property
    def loads(self) -> list[float]:
        """The Mbit/s in use on each of ``network.resources``."""
        return [used / UNITS for used in self.book.ledger.used]

    @property
    def free(self) -> list[float]:
        """The Mbit/s that are free on each of ``network.resources``; 0 on one that is down or drained."""
        return [max(room, 0) / UNITS for room in self.book.ledger.room]

    @property
    def utilisation(self) -> list[float]:
        """The load of each of ``network.resources`` over its capacity, from 0 to 1."""
        ledger = self.book.ledger
        return [used / capacity for used, capacity in zip(ledger.used, ledger.capacity, strict=True)]

    @property
    def prices(self) -> list[float]:
        """The unit price, for 1 Mbit/s, of each of ``network.resources``."""
        self.book.ledger.refresh()
        return self.book.ledger.price.tolist()

    @property
    def unavailable(self) -> frozenset[int]:
        """The indices of the resources that are down."""
        return self.book.ledger.down

    @property
    def impaired(self) -> bool:
        """Whether any resource or function instance is down."""
        return bool(self.book.ledger.down or self.book.ledger.instances.failed)

    def cheapest(
        self, request: Request | Mapping[str, Any], prices: Sequence[float] | None = None
    ) -> Realization | None:
        """Return the cheapest walk that fits now, whatever the benefit, and the shortest among equals; or None.

        ``prices`` has a unit price for each of ``network.resources``, by default the policy's. Here and in
        ``candidates``, ``build`` and ``fits``, a walk carries one share of a split request.
        """
        return self._chooser.cheapest(self._read(request), prices)

    def candidates(
        self, request: Request | Mapping[str, Any], count: int = 8, prices: Sequence[float] | None = None
    ) -> list[Realization]:
        """Return up to ``count`` walks that fit now: the ``cheapest``, then those that avoid a part of another."""
        return list(islice(self._chooser.candidates(self._read(request), prices), count))

    def build(
        self, request: Request | Mapping[str, Any], stops: Sequence[str], paths: Sequence[Sequence[str]] | None = None
    ) -> Realization | None:
        """Return the walk through ``stops`` and along ``paths``; None if the request cannot have it now.

        ``stops`` names the source, a server or an instance (``ids@m1``) for each function but the taps, and the sink.
        Each path lists the nodes, or else the links, from one stop to the next. By default they are the cheapest that
        fit. Raises ValueError for unknown names, and for paths that do not join the stops.
        """
        return self._chooser.build(self._read(request), stops, paths)

    def fits(self, request: Request | Mapping[str, Any], realization: Realization) -> bool:
        """Return whether a request could have a walk now, price aside. Raises ValueError if that is no walk at all."""
        return bool(self._chooser.fitted(self._read(request), realization))

    def arrive(self, request: Request | Mapping[str, Any], realization: Realization | None = None) -> Entry:
        """Accept a request or put it on standby, and return its entry.

        A ``realization`` is taken as if the policy had chosen it, and checked likewise. The policy chooses any shares
        that it lacks. Raises InputError for a bad request, or for an id that is active.
        """
        request = self._read(request)
        if request.id in self.book.entries:
            raise InputError("id", f"{show(request.id)} is already active")
        self.policy.observe(request)
        self._call(lambda: self._arrive(request, realization))
        return self.book.entries[request.id]

    def quote(self, request: Request | Mapping[str, Any]) -> Entry:
        """Return the entry that ``arrive`` would, and change nothing."""
        entry = Entry(self._read(request), self.book.next_seq)
        return self._quote(Route(entry, Cause.ARRIVED)) or with_claim(entry, self.book.constraints)

    def depart(self, request_id: str) -> list[Entry]:
        """End a request. Return those accepted in its place, in order. Raises InputError if it is not active."""
        self._active(request_id)
        return _accepted(self._call(lambda: self.queue.algorithm.on_departure(request_id)))

    def update(self, request_id: str, change: Request | Mapping[str, Any], dry_run: bool = False) -> Update:
        """Change an active request in place. ``change`` is a JSON merge patch of its document, or the new Request.

        An accepted request counts its own reservation as free, and keeps its walk, or else its stops, where it can.
        If the new version cannot be accepted, nothing changes and the answer has the reason. A waiting request takes
        any change, and is tried again. With ``dry_run``, the answer has the entry that it would get, and nothing
        changes. Raises InputError for a bad change, or if the id is not active.
        """
        old = self._active(request_id)
        request = change if isinstance(change, Request) else apply_patch(old.request, change, self.network)
        if request.id != request_id:
            raise InputError("id", f"cannot change; end {show(request_id)}, and submit another request")
        new, task = without_search(old, request), Revise(old, request)
        if dry_run:
            if new and new.accepted:
                return Update(new)
            new = new and with_claim(new, self.book.constraints, old)
            if quoted := self._quote(self.queue.task_for(new) if new else task) or new:
                return Update(quoted)
        else:
            made = self._call(lambda: self.revise(request, Allowance(), task))
            if new or isinstance(task.verdict, Fit):
                others = tuple(entry for entry in _accepted(made) if entry.id != request_id)
                decided = (each for each in made if each.cause in (Cause.UPDATED, Cause.ACCEPTED))
                *_, entry = (each.after for each in decided if each.id == request_id and each.after)
                return Update(entry, None, others)
        with self.book.ledger.without(task.frees):
            return Update(old, refusal(old, self.finder.explain(task.entry, Budget())))

    def set_down(self, names: Iterable[str]) -> list[Entry]:
        """Set which links, nodes and function instances (as in ``ids@m1``) are down; all others are up.

        Only requests that use something down lose their realization. Each gets another if one fits, at any price, with
        as many of the same hosts and function instances as it can, and otherwise waits at the front of standby.
        Returns the entries that changed. Raises InputError for an unknown name.
        """
        names, known = set(names), parts_of(self.network).values()
        for name in names:
            if not any(name in each for each in known):
                what = "function instance" if "@" in str(name) else "link or node"
                raise InputError("down", unknown(what, name, [other for each in known for other in each]))
        parts = frozenset((kind, name) for name in names for kind in KINDS)
        made = self._call(lambda: self.queue.set_outages(Outages(parts)), learns=False)
        changed = (each for each in made if each.cause is Cause.DISPLACED or (each.after and each.after.accepted))
        request_ids = dict.fromkeys(each.id for each in changed if each.cause is not Cause.MARKED)
        return [self.book.entries[request_id] for request_id in request_ids]

    def rebalance(self) -> list[Entry]:
        """Move the accepted requests that would gain: off a last resort, or to a clearly cheaper or a shorter walk.

        Each keeps its stateful function instances, and nobody is displaced. Returns the entries that moved.
        """
        made = self._call(lambda: self.queue.rebalance(Allowance()), learns=False)
        request_ids = dict.fromkeys(each.id for each in made if each.cause is Cause.REBALANCED)
        return [self.book.entries[request_id] for request_id in request_ids]

    def reason(self, entry: Entry) -> Reason | None:
        """Return why an entry, active or quoted, would have to wait now; None if it is accepted."""
        if entry.accepted or entry.held:
            return entry.held
        known = self.queue.standby.standing(entry)
        reason = self.finder.explain(entry, Budget(), known.refused if known else None)
        return with_cause(entry, reason, self.impaired)

    def state(self, entry: Entry) -> dict[str, Any]:
        """Return an entry in the form of the API's states."""
        reason = self.reason(entry)
        return entry_state(entry, bool(self.loans)) | ({"reason": reason._asdict()} if reason else {})

    def broken_conditions(self) -> list[dict[str, Any]]:
        """Return the theorem's conditions that active requests break, each with the ids of some of them."""
        return self.book.conditions.broken()

    def revise(self, request: Request, allowance: Allowance, task: Revise) -> bool:
        """Put a new version of an active request in place of the old, by a task if it needs a search.

        Return False, with nothing changed, if the task is refused or not finished. Only for the controller.
        """
        old = self.book.entries[request.id]
        if new := without_search(old, request):
            new = put_in_place(self.book, self.loans, new)
            if not new.accepted:
                self.queue.try_now(new, allowance)
        elif not (self.queue.placer.perform(task, allowance) and isinstance(task.verdict, Fit)):
            return False
        if not same_standing(old, self.book.entries[request.id]):
            self.policy.observe(request)
        return True

    def study(self) -> Callable[[], Any] | None:
        """Return the policy's slow work that is due, if any. Only for the controller."""
        return checked_work(self._ask_policy(self.policy.study, self))

    def adopt(self, result: Any) -> None:
        """Hand the policy what its work returned, and queue a retry under its new prices. Only for the controller."""
        self.book.ledger.refresh()
        self.policy.adopt(result)
        self.book.ledger.reprice()
        self.queue.wake()

    def _read(self, request: Request | Mapping[str, Any]) -> Request:
        return request if isinstance(request, Request) else parse_request(request, self.network)

    def _active(self, request_id: str) -> Entry:
        if request_id not in self.book.entries:
            raise InputError("id", unknown("request", request_id, self.book.entries))
        return self.book.entries[request_id]

    @cached_property
    def _chooser(self) -> Chooser:
        return Chooser(self.finder)

    def _let_policy_choose(self) -> None:
        self.finder.choose = partial(self._chooser.fit, self._choose) if self.policy._overrides("choose") else None

    def _arrive(self, request: Request, given: Realization | None) -> None:
        if given is None:
            return self.queue.arrive([request], Allowance())
        shares = given.shares if isinstance(given, Realization) else (given,)
        self.finder.choose = partial(self._chooser.fit, partial(self._take, shares))
        try:
            return self.queue.arrive([request], Allowance())
        finally:
            self._let_policy_choose()

    def _take(self, shares: Sequence[object], offer: Request, number: int, check: Check) -> Realization | None:
        return check(shares[number]) if number < len(shares) else self._choose(offer, number, check)

    def _choose(self, offer: Request, number: int, check: Check) -> Realization | None:
        return check(self._ask_policy(self.policy.choose, offer, self))

    @contextmanager
    def _rehearsal(self) -> Iterator[None]:
        """Put the policy's generator back afterwards, so that the real call draws what its dry run drew."""
        generator = self.policy.random if self.finder.choose else None
        state = generator.getstate() if isinstance(generator, Random) else None
        try:
            yield
        finally:
            if generator and state:
                generator.setstate(state)

    def _quote(self, task: Task) -> Entry | None:
        with self._rehearsal():
            verdict, entry = self.queue.placer.search(task, Budget()), task.entry
        return Entry(entry.request, entry.seq, *verdict) if isinstance(verdict, Fit) else None

    def _narrow(self, request: Request) -> Request | None:
        if request.action == "drop":
            return request
        narrowed = checked_narrowing(request, self._ask_policy(self.policy.narrow, request, self))
        if narrowed and request.fail_open:  # a choice of instances that are down must not lead past one that is up
            must_skip = self.book.ledger.instances.must_skip
            return narrowed if must_skip(narrowed) <= must_skip(request) else None
        return narrowed

    def _retry_key(self, request: Request) -> tuple[float, ...]:
        return checked_key(self.policy.retry_order(request))

    def _ask_policy(self, hook: Callable[..., _T], *arguments: Any) -> _T:
        before, self._in_policy = self._in_policy, True
        try:
            return hook(*arguments)
        finally:
            self._in_policy = before

    def _call(self, change: Callable[[], object], learns: bool = True) -> list[Transition]:
        """Make a change and work the queue to its end, wholly or not at all. Then see to the loans.

        A change that returns False has changed nothing. Return the transitions.
        """
        if self._in_policy:
            raise ValueError("a policy may read its engine, and not change it")
        book, ledger = self.book, self.book.ledger
        ledger.refresh()
        mark, prices = book.mark(), ledger.save_prices()
        try:
            if change() is not False:
                self.queue.work(Allowance())
                if learns and (work := self.study()):
                    self.adopt(work())
                    self.queue.work(Allowance())
            ledger.refresh()
        except BaseException:
            try:
                self.queue.roll_back(mark)
            finally:
                ledger.reset_prices(prices)
                self.queue.reconsider()
                self.queue.placer.failures.clear()
                in_order = sorted(book.entries.values(), key=lambda entry: entry.seq)
                book.entries.clear()
                book.entries.update((entry.id, entry) for entry in in_order)
            raise
        if self.loans and self.lender:
            self.loans.give_way()
            self.lender.lend()
        return book.journal[mark.length :] if mark.length else book.commit()  # ``on_change`` may have made this call

    def _tell(self, transition: Transition, undone: bool) -> None:
        """Tell ``on_change``. It hears of a move as of a displacement and an accept, and never of retiring."""
        request_id, before, after, cause = transition
        if cause is Cause.MARKED or not self._on_change:
            return
        entries = [before, after]
        if before and cause is Cause.MOVED:
            entries.insert(1, before.displaced_by(transition.why_moved))
        entries = [entry._replace(retiring=None) if entry and entry.retiring else entry for entry in entries]
        for earlier, later in pairwise(reversed(entries) if undone else entries):
            self._on_change(Change(request_id, earlier, later))


def entry_state(entry: Entry, lends: bool) -> dict[str, Any]:
    """Return an entry in the form of the API's states, but for its reason."""
    state = entry.to_dict()
    state["installed"] = False
    if lends:
        state |= {"borrowed": state.get("borrowed"), "recalled": bool(entry.loan and entry.loan.recalled)}
    return state


def _accepted(transitions: list[Transition]) -> list[Entry]:
    return [each.after for each in transitions if each.cause is Cause.ACCEPTED and each.after]
