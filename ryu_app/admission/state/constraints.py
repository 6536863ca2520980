"""What the wire cannot carry, as admission sees it. The data plane supplies the real constraints."""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple

from ryu_app.admission.state.entry import Entry, Loan, Reason
from ryu_app.admission.state.quotas import Quotas
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class Conflict(NamedTuple):
    """Why a realization cannot be carried.

    ``stops`` are the positions of the stops whose nodes together cause it: the search tries moving
    each in turn. With ``chain``, other functions between the same stops might help, so it also tries the
    pr-graph's other paths. With ``switch``, it tries the realizations that keep off that switch.
    With ``ending``, it tries a realization whose last stops and segments have the same nodes, functions and links.
    With none of the four, no other realization can help.

    ``blockers`` are the entries whose release could end the conflict, if that is known. Otherwise any release could.
    """

    code: str
    message: str
    stops: tuple[int, ...] = ()
    chain: bool = False
    switch: str | None = None
    blockers: tuple[Entry, ...] | None = None
    ending: Realization | None = None

    @property
    def final(self) -> bool:
        """Whether no other realization can help."""
        return not (self.stops or self.chain or self.switch or self.ending)


class Limit(NamedTuple):
    """Something that a switch is short of: rules, meters, meter ids, tracking, or the means for one ``request``."""

    switch: str
    kind: Literal["rules", "meters", "meter_ids", "tracking", "request"]
    request: str | None = None


class Constraints:
    """Vetoes realizations that the wire cannot carry. This one carries everything, as in the paper.

    Only ``release`` and ``set_limit`` lift a veto, and the engine retries those waiting after each.
    """

    steps = 0  # of a budget.Budget: ``check`` adds the work that it does, and that accepting would cause
    quotas: Quotas | None = None  # the tenants', which ``veto`` asks

    def veto(self, entry: Entry) -> Conflict | None:
        """Return why an entry may have no realization at all now, if so."""
        if entry.request.tenant and self.quotas and (reason := self.quotas.veto(entry.request, bool(entry.route))):
            return Conflict(*reason)
        return Conflict(*entry.held) if entry.held and not entry.previous else None

    def judge(self, entry: Entry, realization: Realization) -> tuple[Conflict | Any, int]:
        """Return what ``check`` says of giving an entry this realization, and the steps that it took."""
        if conflict := self.veto(entry):
            return conflict, 0
        before = self.steps
        former = entry.previous or entry
        answer = self.check(entry.request, entry.seq, realization, former if former.placed else None)
        return answer, self.steps - before

    def check(self, request: Request, seq: int, realization: Realization, former: Entry | None) -> Conflict | Any:
        """Return a Conflict, or the allocation that accepting would take. Changes nothing.

        ``seq`` is the request's place in the order of arrival. ``former`` is its entry if it moves or is displaced,
        and in an update has the old version of the request.
        """
        return None

    def reserve(self, entry: Entry) -> None:
        """Take account of an entry that is accepted or displaced, perhaps by an earlier run."""

    def release(self, entry: Entry) -> None:
        """Undo ``reserve``."""

    def move(self, before: Entry, after: Entry) -> None:
        """Release one entry of a request, and reserve its next. They may differ only in ``retiring``."""
        self.release(before)
        self.reserve(after)

    def set_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        """Say how much more a switch can take, and why; or with None, that it has no such limit.

        For ``meter_ids``, ``room`` is the highest id that requests may use.
        """

    def room(self, limit: Limit) -> int | None:
        """Return what is left under a limit, after the accepts and departures since it was set."""
        return None

    def for_loans(self, lock: AbstractContextManager[Any] | None = None) -> LoanConstraints:
        """Return the constraints on loans beside these, which they read under ``lock``."""
        return LoanConstraints()


class LoanConstraints(Constraints):
    """Vetoes loans. ``reserve`` and ``release`` are given the waiting entries that have a loan, recalled or not."""

    def in_the_way(self, placed: Entry) -> list[str]:
        """Return the ids of some requests whose loans cannot stay as they are beside an accepted or displaced entry."""
        return []

    def recalled(self, entry: Entry) -> Loan | None:
        """Return an entry's loan as recalled, and in nobody's way; None if not even its packets can be dropped."""
        return entry.loan and entry.loan._replace(recalled=True)


class SharedConstraints(Constraints):
    """Constraints that other threads may ``judge`` by while the writer changes them."""

    def __init__(self, inner: Constraints) -> None:
        self._inner = inner
        self._lock = threading.Lock()
        self._limits: dict[Limit, tuple[int, Reason | None]] = {}

    def limits(self) -> list[tuple[Limit, int, Reason | None]]:
        """Return the arguments of ``set_limit`` that would give other constraints the limits that are in force."""
        left = {limit: room for limit in self._limits if (room := self.room(limit)) is not None}
        return [(limit, left.get(limit, room), reason) for limit, (room, reason) in self._limits.items()]

    def judge(self, entry: Entry, realization: Realization) -> tuple[Conflict | Any, int]:
        with self._lock:
            return (conflict, 0) if (conflict := self.veto(entry)) else self._inner.judge(entry, realization)

    def check(self, request: Request, seq: int, realization: Realization, former: Entry | None) -> Conflict | Any:
        with self._lock:
            return self._inner.check(request, seq, realization, former)

    def reserve(self, entry: Entry) -> None:
        with self._lock:
            self._inner.reserve(entry)

    def release(self, entry: Entry) -> None:
        with self._lock:
            self._inner.release(entry)

    def move(self, before: Entry, after: Entry) -> None:
        with self._lock:
            self._inner.move(before, after)

    def set_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        with self._lock:
            self._inner.set_limit(limit, room, reason)
        _, earlier = self._limits.pop(limit, (0, None))
        if room is not None:
            self._limits[limit] = room, reason or earlier

    def room(self, limit: Limit) -> int | None:
        return self._inner.room(limit)

    def for_loans(self, lock: AbstractContextManager[Any] | None = None) -> LoanConstraints:
        return self._inner.for_loans(self._lock)
