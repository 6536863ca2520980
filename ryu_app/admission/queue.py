"""The one queue that makes good whatever a request lacks.

    survey     look at every entry, after a part has failed or returned
    reroute    retiring requests: onto their detours, between their own stops, anywhere; the rest are displaced
    displaced  between their own stops, then anywhere
    retry      missing claims, those who stay on what is drained, skipped functions, lost shares, missing taps, backups,
               and then Algorithm 1's retry

A stage runs only while those above it have nothing to do, and takes its requests in the order of retry. Loans come
after all four. The library works the queue to its end in each call. The controller works it in short turns, and makes
the long searches on another thread; that changes no decision unless other calls come in between.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable

from ryu_app.admission.algorithm import Algorithm, Route
from ryu_app.admission.claims import MissingClaims
from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.repair.grace import Closing
from ryu_app.admission.repair.lost_shares import LostShares
from ryu_app.admission.repair.protection import Protection
from ryu_app.admission.repair.rebalancing import MAX_PASSES, one_pass
from ryu_app.admission.repair.rerouting import Move, Rerouting, SkippedFunctions, Staying
from ryu_app.admission.repair.taps import MissingTaps
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import Fit
from ryu_app.admission.standby import Standby
from ryu_app.admission.state.book import Book, Mark
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, differs
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.tasks import CHANGE_STEPS, Allowance, Placer, Task, Work
from ryu_app.model.request import Request

COSTLY = 25_000  # steps. In the controller, a request whose last search took more and failed holds nobody up again
_SURVEY_STEPS, _COMPILE_STEPS = 4, 15  # for one entry


class Stage:
    """Work that is done a little at a time. Once it is ``due``, it starts as soon as it has come to its end."""

    def __init__(self, start: Callable[[], Work]) -> None:
        self._start = start
        self._work: Work | None = None
        self.due = False
        self.item: Task | int | None = None  # what the work yielded last
        self.passes = 0  # how many it has started
        self.searched = 0  # the steps of its long searches

    def __getstate__(self) -> dict[str, object]:
        """A copy starts the work in hand again."""
        return vars(self) | {"_work": None, "item": None, "due": self.busy}

    @property
    def busy(self) -> bool:
        """Whether it has anything to do."""
        return self.due or self._work is not None

    @property
    def stuck(self) -> Task | None:
        """The task that waits for a long search, if any."""
        item = self.item
        return item if isinstance(item, Task) and item.needs_search else None

    def restart(self) -> None:
        """Drop what it has in hand, and start again from the top."""
        self._work, self.item, self.due = None, None, True

    def advance(self) -> None:
        """Go on to the next item."""
        if self._work is None:
            self._work, self.due = self._start(), False
            self.passes += 1
        work = self._work
        item = next(work, None)
        if self._work is work:
            self._work, self.item = None if item is None else work, item


class Queue:
    """Follows a book's changes, and knows from them what is to be done.

    Beside the stages it has ``lanes``: one for each call whose arrivals could not be decided in its turn. Those of a
    call keep their order, and hold up nobody else.
    """

    def __init__(self, book: Book, finder: Finder, loans: Loans | None) -> None:
        self._book = book
        self._loans = loans
        self.placer = Placer(book, finder, loans, self._is_spoken_for)
        self.standby = Standby(book, finder.product, self.placer.failures)
        self.algorithm = Algorithm(book, self.standby, self.placer)
        self.rerouting = Rerouting(book, self.standby)
        self.skipping, self.taps = SkippedFunctions(book), MissingTaps(book)
        self.protection = Protection(book, finder.judge)
        self.claims = MissingClaims(book)
        self.lost_shares = LostShares(book)
        self.closing, self.staying = Closing(book), Staying(book)
        self._needs = self.staying, self.skipping, self.lost_shares, self.taps, self.protection
        self._survey, self._reroute = Stage(self._inspect_all), Stage(self._reroute_all)
        self._displaced, self.retry = Stage(self.rerouting.returns), Stage(self._retry_all)
        self._stages = self._survey, self._reroute, self._displaced, self.retry
        self.lanes: list[Stage] = []
        self._postponed: deque[str] = deque()  # the costly requests, which share a lane
        self.surveyed = book.ledger.instances  # as they were at the last whole survey
        self._compiled = True  # the prefilter reads every waiting request as those instances leave it
        book.indexes += [self.standby.follow, self.rerouting.follow, *(need.follow for need in self._needs)]
        book.indexes += [self.claims.follow, self.closing.follow, self._follow]

    # What it has to do

    @property
    def idle(self) -> bool:
        """Whether the stages have nothing to do."""
        return self.stage is None

    @property
    def repairing(self) -> bool:
        """Whether some accepted requests may have yet to leave a walk that cannot be used."""
        return self._survey.busy or self._reroute.busy

    @property
    def stage(self) -> Stage | None:
        """The stage whose turn it is."""
        for stage in self._stages:
            if stage.busy:
                return stage
        return None

    @property
    def can_go_on(self) -> bool:
        """Whether ``work`` has something to do that needs no long search first."""
        stage = self.stage
        return bool(stage and not stage.stuck) or any(map(self._is_open, self.lanes))

    # What wakes it

    def wake(self) -> None:
        """Have all tried who lack something, as is due when room has been freed or prices have changed."""
        standby = self.standby.line
        if standby.entries and standby.entries[0].displaced:
            self._displaced.due = True
        if standby.entries or any(need.line.entries for need in self._needs):
            self.retry.due = True

    def reconsider(self, survey: bool = False) -> None:
        """As ``wake``, from the top, when something other than the loads has changed: a limit, a quota, a part."""
        self._book.ledger.releases += 1
        for need in self._needs:
            need.forget_attempts()
        if self._loans:
            self._loans.changes += 1
        for stage in self._stages if survey else (self._displaced, self.retry):
            stage.restart()

    def set_outages(self, outages: Outages) -> None:
        """Set what is down or drained."""
        before = self._book.ledger.instances
        self._book.set_outages(outages)
        self._compiled &= self._book.ledger.instances is before
        self.reconsider(survey=True)

    def set_without_failover(self, switches: Iterable[str]) -> None:
        """Set which switches have no fast-failover groups."""
        if (names := frozenset(switches)) != self._book.ledger.without_failover:
            self._book.ledger.without_failover = names
            self.placer.failures.clear()
            self.reconsider(survey=True)

    def roll_back(self, mark: Mark) -> None:
        """Undo all since a mark of the book's. What the queue had done of its work is then due again."""
        now = self._book.mark()
        touched_others = any(transition.before for transition in self._book.journal[mark.length :])
        try:
            self._book.roll_back(mark)
        finally:
            if touched_others or now[2:] != mark[2:]:
                self._compiled &= now.instances is mark.instances
                self.reconsider(survey=True)

    def _follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        walk = after and after.realization
        if after and after.retiring and not (before and before.retiring and not differs(before.request, after.request)):
            self._reroute.restart()
        # Others can share the room of a new backup.
        lacking = after and walk and (walk.backup or (walk.taps and walk.missing_taps) or after.missing_shares)
        if altered and ((before and before.placed) or lacking):
            self.wake()

    # Calls

    def arrive(self, requests: Iterable[Request], allowance: Allowance) -> None:
        """Let requests arrive in order. From the first that cannot be decided in this turn, they wait in a lane."""
        left = []
        for request in requests:
            if (task := self.algorithm.on_arrival(request, allowance)).verdict is None:
                allowance.left = 0
                left.append(task)
        if left:
            self.open_lane((task.entry.id for task in left), long_first=left[0].needs_search)

    def try_now(self, entry: Entry, allowance: Allowance) -> None:
        """Try a waiting request out of its turn, as is due when it has changed."""
        if entry.id not in self.standby.undecided and not self.placer.perform(task := self.task_for(entry), allowance):
            self.open_lane([entry.id], long_first=task.needs_search)

    def task_for(self, entry: Entry) -> Task:
        """Return the search that could get a waiting entry in."""
        return Move(entry) if entry.displaced else Route(entry)

    def open_lane(self, request_ids: Iterable[str], long_first: bool = False) -> None:
        """Have some waiting requests decided in order, apart from the stages. The first may be known to take long."""
        if ids := deque(request_ids):
            self._open_lane(ids, long_first)

    def work(self, allowance: Allowance) -> None:
        """Work the stages until they are done, one waits for a long search, or the turn is over."""
        repairing = allowance.shared and self.repairing
        while allowance.left > 0 and (stage := self.stage):
            if repairing and stage is self.retry and self._book.journal:
                return  # so that the moves reach the switches first
            if not self._step(stage, allowance):
                return

    def work_lanes(self, allowance: Allowance) -> None:
        """As ``work``, for the lanes. One that has had a turn goes to the back."""
        for lane in [each for each in self.lanes if self._is_open(each)]:
            while allowance.left > 0 and lane.busy and self._step(lane, allowance):
                pass
            others = [each for each in self.lanes if each is not lane]
            self.lanes = [*others, lane] if lane.busy else others
            if allowance.left <= 0:
                return

    def rebalancing(self, until: float | None = None) -> Stage:
        """Return one pass of a rebalance, for ``work_beside``. With grace, the old walks close ``until`` a time."""
        stage = Stage(lambda: one_pass(self._book, self.placer, self.closing, until))
        stage.restart()
        return stage

    def work_beside(self, stage: Stage, allowance: Allowance) -> None:
        """As ``work``, for a stage of the caller's. What each of its items leads to comes before the next."""
        while allowance.left > 0 and stage.busy and self._step(stage, allowance):
            self.work(allowance)
            if not self.idle:
                return

    def rebalance(self, allowance: Allowance, until: float | None = None) -> None:
        """Make the passes of a rebalance at once, with an allowance that never runs out."""
        for _ in range(MAX_PASSES):
            stage, start = self.rebalancing(until), len(self._book.journal)
            while stage.busy:
                self.work(allowance)
                self.work_beside(stage, allowance)
            if not any(each.cause is Cause.REBALANCED for each in self._book.journal[start:]):
                return

    # The work

    def _step(self, stage: Stage, allowance: Allowance) -> bool:
        """Finish a stage's item and fetch the next. Return False if the item cannot be finished in this turn."""
        if isinstance(task := stage.item, Task):
            if not self.placer.is_current(task):
                self.wake()
            elif allowance.shared and stage in self._stages and self._is_costly(task.entry):
                self._postpone(task.entry)
            elif not self.placer.perform(task, allowance):
                return False
            elif task.undecided and not isinstance(task.verdict, Fit):
                self._wake_if_stale(task)
            if stage.item is not task:  # the stage was restarted by what the task did
                return True
        before = len(self._book.journal)
        stage.advance()
        own_steps = stage.item if isinstance(stage.item, int) else 0
        allowance.left -= 1 + own_steps + CHANGE_STEPS * (len(self._book.journal) - before)
        return True

    def _wake_if_stale(self, task: Task) -> None:
        """Retry after a refusal that was found elsewhere, if room has been freed since."""
        if task.overtaken or (task.failure and not task.failure.holds(self._book.ledger, self._book.entries)):
            self.wake()

    def _inspect_all(self) -> Work:
        book, instances = self._book, self._book.ledger.instances
        returned = {function for _, function in self.surveyed.lost - instances.lost}
        for request_id in list(book.entries):
            steps = _SURVEY_STEPS
            if entry := book.entries.get(request_id):
                if entry.realization:
                    self._inspect_accepted(entry.id)
                elif not self._compiled:
                    self.standby.recompile(entry)
                    steps += _COMPILE_STEPS
                if self._loans and entry.borrowed:
                    self._loans.inspect(entry, entry.borrowed, returned)
            yield steps
        if self._loans:
            self._loans.give_way()  # a quota may have been lowered
        self.surveyed, self._compiled = instances, True

    def _inspect_accepted(self, request_id: str) -> None:
        for part in (self.closing, self.rerouting, self.protection, self.taps):
            entry = self._book.entries[request_id]
            if entry.realization and (part is self.closing or part is self.rerouting or not entry.retiring):
                part.inspect(entry, entry.realization)

    def _reroute_all(self) -> Work:
        yield from self.protection.switch_over(self.rerouting.line)
        yield from self.rerouting.moves(on_staying=self._inspect_accepted)

    def _retry_all(self) -> Work:
        yield from self.claims.retry()
        for need in self._needs:
            yield from need.repairs()
        yield from self.algorithm.retry()

    def _is_spoken_for(self, task: Task, fit: Fit) -> bool:
        """A request that buys room must leave what the retiring requests may need, or wait until they have moved."""
        if not self.repairing or task.max_price == math.inf:
            return False
        growth = self._book.ledger.growth(task.entry.realization, fit.realization)
        return self.rerouting.may_need(growth, all_found=not self._survey.busy)

    # The lanes

    def _open_lane(self, ids: deque[str], long_first: bool) -> None:
        self.standby.undecided.update(dict.fromkeys(ids))
        self.lanes.append(lane := Stage(lambda: self._decide_in_turn(ids, long_first)))
        lane.advance()

    def _is_open(self, lane: Stage) -> bool:
        held_back = self.repairing and isinstance(lane.item, Task) and lane.item.found is not None
        return not (lane.stuck or held_back)

    def _decide_in_turn(self, ids: deque[str], long: bool) -> Work:
        while ids:
            if (request_id := ids[0]) in self.standby.undecided:
                task = self.task_for(self._book.entries[request_id])
                task.undecided, long = long, False
                yield task
                if task.verdict is not None:
                    self.standby.undecided.pop(request_id, None)
            ids.popleft()

    def _is_costly(self, entry: Entry) -> bool:
        failure = self.placer.failures.get(entry.id)
        return bool(failure and failure.steps > COSTLY)

    def _postpone(self, entry: Entry) -> None:
        self._postponed.append(entry.id)
        self.standby.undecided[entry.id] = None
        if len(self._postponed) == 1:
            self._open_lane(self._postponed, long_first=True)
