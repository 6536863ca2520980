"""Searches beside the writer, on a copy of the loads: the long ones, the quotes, and those that give a reason."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from ryu_app.admission.search.budget import Budget, Undecided
from ryu_app.admission.search.failed_searches import FailedSearch
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import Fit, Refused, Verdict
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import Ledger
from ryu_app.admission.tasks import Task
from ryu_app.service.runtime import Runtime, pacer
from ryu_app.service.state.live_engine import Situation, search_steps

SEARCH_TIMEOUT = 2.0  # seconds that a call waits for a long search
_LONG_SEARCH = 30_000  # product nodes, from which other threads run during a single search
_LONGEST_REST = 0.05  # seconds
_SLOW_REASON = 4000  # steps of a failed search, from which its reason is kept with it
_BUSY = Reason("search_limit", "its search is long, and others are ahead of it; ask again later")


def rest_after_reading(seconds: float) -> None:
    """Sleep after a long parse, which could not give way to the other threads."""
    time.sleep(min(3 * seconds, _LONGEST_REST))


class _Sandbox:
    """A Finder on a copy of the loads, for whoever holds ``lock``."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.lock = threading.Lock()
        self._situation: Situation | None = None

    def enter(self, situation: Situation, entry: Entry) -> Finder:
        before, (network, constraints, loads, price_of, narrowed, _) = self._situation, situation
        if not before or before.constraints is not constraints:
            self._finder = self._runtime.in_background(lambda: Finder(network, Ledger(network), constraints))
        if before is not situation:
            self._finder.ledger.restore(loads)
            self._finder.ledger.price_of = price_of
            self._finder.narrow = lambda request: narrowed
            self._situation = situation
        long = len(entry.request.graph.unrolled.layers) * len(network.nodes) > _LONG_SEARCH
        self._finder.product.offload = self._runtime.offload if long else None
        return self._finder


class Searcher:
    """Any thread may call it. Short searches never wait behind a long one."""

    def __init__(self, runtime: Runtime) -> None:
        self._short, self._long = _Sandbox(runtime), _Sandbox(runtime)
        self.long_lock = self._long.lock

    def search(self, task: Task, situation: Situation) -> tuple[Verdict, int]:
        """Make a task's search to its end, while holding ``long_lock``. Return its verdict, and its steps."""
        finder, budget = self._long.enter(situation, task.entry), Budget(pause=pacer())
        verdict = situation.verdict or task.search(finder, budget)
        if task.failure and budget.spent > _SLOW_REASON:
            reason = finder.explain(task.entry, budget, task.failure.refused)
            task.failure.reason = None if reason.resources else reason  # others may take more, and make that untrue
        return verdict, budget.spent

    def quote(self, task: Task, situation: Situation) -> Fit | Reason:
        """Return what a task would find, or why it would find nothing."""

        def search(sandbox: _Sandbox, budget: Budget) -> Fit | Reason:
            finder = sandbox.enter(situation, task.entry)
            verdict = situation.verdict or task.search(finder, budget)
            if isinstance(verdict, Refused):
                return finder.explain(task.entry, budget, task.failure.refused if task.failure else None)
            return verdict

        with self._short.lock, suppress(Undecided):
            return search(self._short, Budget(allowance=search_steps(situation.network)))
        if not self.long_lock.acquire(timeout=SEARCH_TIMEOUT):
            return _BUSY
        try:
            return search(self._long, Budget(pause=pacer()))
        finally:
            self.long_lock.release()

    def explain(
        self,
        situation: Situation,
        entry: Entry,
        failure: FailedSearch | None,
        entries: Mapping[str, Entry],
        pause: Callable[[], None],
    ) -> Reason:
        """Return why an entry waits, by a short search at most. ``failure`` is its last one, among these entries."""
        with self._short.lock:
            finder = self._short.enter(situation, entry)
            known = failure.refused if failure and failure.holds(finder.ledger, entries) else None
            return finder.explain(entry, Budget(search_steps(situation.network), pause=pause), known)
