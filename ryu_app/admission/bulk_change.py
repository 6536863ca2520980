"""Ends, updates and arrivals as one change, in an order that gives the freed room to the same change's requests."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ryu_app.admission.algorithm import Route
from ryu_app.admission.engine import Engine
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.verdicts import Fit, Verdict
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason, same_claim
from ryu_app.admission.tasks import Allowance, Task
from ryu_app.admission.updating import Revise, put_in_place, refusal, without_search
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_PASSES = 3  # over the updates, before those that are left are set aside


class Finding(NamedTuple):
    """What one search of a rehearsal found, for a request that ``had`` this realization."""

    had: Realization | None
    verdict: Verdict | None
    max_price: float


Findings = dict[tuple[str, int], Finding]  # by a request's id, and the number of its search


class BulkChange:
    """Changes an engine, and leaves its queue to the caller. After a refused update, the caller must undo it all.

    The controller first rehearses it on a copy, where a search may take long. On the engine itself it then judges the
    ``findings`` of that rehearsal. Only for one that no longer holds does it search, for at most ``search_steps``.
    """

    def __init__(self, engine: Engine, pause: Callable[[], None], findings: Findings, search_steps: float) -> None:
        self._engine = engine
        self._book = engine.book
        self._pause = pause
        self._findings = findings
        self._search_steps = search_steps
        self._searches: Counter[str] = Counter()

    def end(self, request_ids: Sequence[str]) -> None:
        """Let requests depart."""
        for request_id in request_ids:
            self._pause()
            self._engine.queue.algorithm.on_departure(request_id)

    def update(self, requests: Sequence[Request]) -> list[Revise]:
        """Put new versions in place, whatever their order, and return the tasks of those that are refused.

        Those that shrink go first. Those that are refused may only be in each other's way, as when two swap their
        matches or their servers. So in the end they all give up their places, and then each takes a new one.
        """
        entries = self._book.entries

        def growth(request: Request) -> tuple[float, int]:
            old = entries[request.id]
            return sum(request.demands) - sum(old.request.demands), old.seq

        left = sorted((request for request in requests if not self._update_without_search(request)), key=growth)
        for _ in range(_PASSES):
            tried, left = left, [request for request in left if not self._place(Revise(entries[request.id], request))]
            if len(left) == len(tried):
                break
        tasks = [self._set_aside(entries[request.id], request) for request in left]
        return [task for task in tasks if not self._place(task)]

    def arrive(self, request: Request) -> None:
        """Accept a request, or put it on standby."""
        if not self._place(Route(Entry(request, self._book.next_seq), Cause.ARRIVED)):
            self._engine.queue.algorithm.on_arrival(request, Allowance(left=0))
            self._engine.queue.wake()  # room may have been freed since the rehearsal

    def reason(self, task: Revise, old: Entry) -> Reason:
        """Return why the new version of an entry was refused."""
        with self._book.ledger.without(task.frees):
            return refusal(old, self._engine.finder.explain(task.entry, Budget()))

    def _update_without_search(self, request: Request) -> bool:
        """Make an update that needs no realization, and return whether it is one. The queue tries those that wait."""
        self._pause()
        engine, old = self._engine, self._book.entries[request.id]
        if not (new := without_search(old, request)):
            return False
        if not put_in_place(self._book, engine.loans, new).accepted:
            engine.queue.wake()
        return True

    def _set_aside(self, old: Entry, request: Request) -> Revise:
        """Free an entry's room, and its packets unless the new version has the same. Return the task that places it."""
        if old.closing or old.stays_until or old.retiring:  # it depends on the very walks and tags that it has
            return Revise(old, request)
        claiming = old._replace(realization=None, former=old.realization or old.former)
        bare = Entry(old.request, old.seq)
        keeps_claim = same_claim(old.request, request) and old.request.action == request.action
        self._book.replace(old.id, claiming if keeps_claim else bare, Cause.SET_ASIDE)
        # The wire must know the old priority, to give another match another one. With the same match it would take
        # the old packets as still claimed.
        previous = claiming if keeps_claim or old.request.match != request.match else bare
        task = Revise(claiming, request)
        task.entry, task.had = task.entry._replace(previous=previous), old.route if old.accepted else None
        return task

    def _place(self, task: Task) -> bool:
        """Carry out a task, and return whether its request got a realization."""
        self._pause()
        placer, request_id = self._engine.queue.placer, task.entry.id
        self._searches[request_id] += 1
        key = request_id, self._searches[request_id]
        if (finding := self._findings.get(key)) and finding.had is task.entry.realization:
            task.undecided, task.found, task.max_price = True, finding.verdict, finding.max_price
            placer.perform(task, Allowance())
        if task.verdict is None:
            task.undecided = False
            placer.perform(task, Allowance(search=self._search_steps))
            self._findings[key] = Finding(task.entry.realization, task.verdict, task.max_price)
        return isinstance(task.verdict, Fit)
