"""A task is one search for one request. The Placer makes it, and gives the request what it finds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.search.budget import Budget, Undecided
from ryu_app.admission.search.failed_searches import FailedSearch, worth_remembering
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import Fit, Refused, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, same_standing
from ryu_app.admission.state.ledger import Ledger
from ryu_app.model.realization import Realization

CHANGE_STEPS = 150  # for changing an entry, with its record and its event
_TASK_STEPS = 30
_OVERTAKINGS = 3  # after which a task counts as refused


class Allowance:
    """The steps that are ``left`` of one turn, and the most that one ``search`` may take in it.

    The library's never runs out. The controller's is ``shared``: other calls are waiting, and it records each turn.
    """

    __slots__ = ("left", "search", "shared")

    def __init__(self, left: float = math.inf, search: float = math.inf, shared: bool = False) -> None:
        self.left = left
        self.search = search
        self.shared = shared


class Task:
    """A search for a new placement of ``entry``. It changes nothing, so it can also be made on a copy of the loads.

    It is ``undecided`` if a turn was too short for it. Somebody must then make it elsewhere, and set ``found``.
    It is finished once it has a ``verdict``.
    """

    cause = Cause.ACCEPTED
    max_price = math.inf

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self.frees = entry.realization  # the reservation that the search counts as free
        self.undecided = False
        self.found: Verdict | None = None
        self.failure: FailedSearch | None = None
        self.overtaken = 0  # how often others took the room that was found elsewhere
        self.verdict: Verdict | None = None

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        """Return what can be had. Raises Undecided."""
        raise NotImplementedError

    def pricing(self, ledger: Ledger) -> AbstractContextManager[object]:
        """Return the context in which a ledger has the prices that this search goes by."""
        return nullcontext()

    def cause_of(self, made: Realization) -> Cause:
        """Return the cause of the change, if this is what it found."""
        return self.cause

    @property
    def needs_search(self) -> bool:
        """Whether it waits for a search elsewhere."""
        return self.undecided and self.found is None

    def remember(self, verdict: Verdict, finder: Finder, budget: Budget) -> Verdict:
        """Return the verdict on all of a waiting request's choices, and note what a refusal depended on."""
        self.failure = None
        if isinstance(verdict, Refused):
            passed = self.cause is not Cause.ARRIVED
            if worth_remembering(self.entry, verdict, budget.spent, finder.product, passed):
                self.failure = FailedSearch(self.entry, verdict, budget, finder.ledger, finder.product)
        return verdict


# Work that can be put down and taken up again. It yields each Task, and now and then the steps that it took itself.
Work = Iterator[Task | int]


class Placer:
    """Carries out tasks on a book. ``failures`` has, by id, the last failed search of a waiting request.

    ``is_spoken_for`` says whether the room of a fit may be needed by accepted requests that have yet to move.
    """

    def __init__(
        self, book: Book, finder: Finder, loans: Loans | None, is_spoken_for: Callable[[Task, Fit], bool]
    ) -> None:
        self._book = book
        self._finder = finder
        self._loans = loans
        self._is_spoken_for = is_spoken_for
        self.failures: dict[str, FailedSearch] = {}
        self.searching: Task | None = None  # a policy may copy the engine in the middle of it

    def is_current(self, task: Task) -> bool:
        """Return whether a task's request still stands as it did when the task was made."""
        return same_standing(task.entry.previous or task.entry, self._book.entries.get(task.entry.id))

    def search(self, task: Task, budget: Budget) -> Verdict:
        """Return what a task would find now, and change nothing. Raises Undecided."""
        outer, self.searching = self.searching, task
        try:
            if not task.frees:
                self._book.ledger.refresh()
                return task.search(self._finder, budget)
            with self._book.ledger.without(task.frees):
                return task.search(self._finder, budget)
        finally:
            self.searching = outer

    def perform(self, task: Task, allowance: Allowance) -> bool:
        """Finish a task if that can be done in this turn, and return whether it was."""
        budget = Budget(allowance=allowance.search)
        try:
            verdict = self._check_found(task) if task.undecided else self.search(task, budget)
        except Undecided:
            task.undecided, task.found = True, None
            return False
        finally:
            allowance.left -= budget.spent + _TASK_STEPS
        if isinstance(verdict, Fit):
            if allowance.shared and not self._make_way(task, verdict, allowance):
                task.undecided, task.found = True, verdict
                return False
            self._place(task, verdict, allowance)
        elif task.failure:
            self.failures[task.entry.id] = task.failure
        else:
            self.failures.pop(task.entry.id, None)
        task.verdict = verdict
        return True

    def _check_found(self, task: Task) -> Verdict:
        """Judge what was found earlier, under other loads. Raises Undecided if the search must be made again."""
        found = task.found
        if found is None:
            raise Undecided
        if isinstance(found, Refused):
            return found
        stays = bool(task.entry.stays_until) and self._book.is_broken(found.realization)  # on room that it has
        with self._book.ledger.without(task.entry.realization), task.pricing(self._book.ledger):
            verdict = self._finder.judge.evaluate(task.entry, found.realization, Budget(), task.max_price, stays)
        if isinstance(verdict, Fit):
            same_price = math.isclose(verdict.price, found.price, rel_tol=1e-12)
            return verdict._replace(realization=found.realization) if same_price else verdict
        task.overtaken += 1
        if task.overtaken < _OVERTAKINGS:
            raise Undecided
        return verdict

    def _make_way(self, task: Task, fit: Fit, allowance: Allowance) -> bool:
        """Return whether a fit can be taken in this turn. If many loans must give way for it, recall some."""
        if self._is_spoken_for(task, fit):
            return False
        if not self._loans:
            return True
        before = len(self._book.journal)
        done = self._loans.make_room(task.entry, fit.realization, max(allowance.left / CHANGE_STEPS, 1))
        allowance.left -= CHANGE_STEPS * (len(self._book.journal) - before)
        return done

    def _place(self, task: Task, fit: Fit, allowance: Allowance) -> None:
        now = self._book.entries.get(task.entry.id, task.entry)
        updated = task.cause is Cause.UPDATED
        request = task.entry.request if updated else now.request
        placed = Entry(
            request,
            now.seq,
            fit.realization,
            fit.allocation,
            retiring=now.retiring if updated and task.max_price == math.inf else None,
            stays_until=now.stays_until if now.stays_until and self._book.is_broken(fit.realization) else None,
            over_price=fit.price > request.benefit and (now.over_price or not (updated and request.priced)),
        )
        before = len(self._book.journal)
        self._book.replace(request.id, placed, task.cause_of(fit.realization))
        if self._loans and allowance.shared:
            self._loans.give_way()
        allowance.left -= CHANGE_STEPS * (len(self._book.journal) - before)
