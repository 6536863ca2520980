"""New walks for accepted requests, at any price. Each keeps its reservation until its search is final."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial

from ryu_app.admission.repair.grace import beside, to_close
from ryu_app.admission.repair.needs import Need
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import REFUSED, Fit, Verdict
from ryu_app.admission.standby import Standby
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.constraints import Conflict
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import to_units
from ryu_app.admission.state.line import Line
from ryu_app.admission.state.outages import OUTAGE_CODES
from ryu_app.admission.tasks import Task, Work
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_STAY_STEPS = 50


class Move(Task):
    """The search for another walk of a request that has been accepted. A policy may steer it, but not refuse it.

    ``least`` is the fewest shares that will do, if that is not as many as it has. For a displaced request one will.
    """

    def __init__(self, entry: Entry, same_stops: bool = False, least: int | None = None) -> None:
        super().__init__(entry)
        self.cause = Cause.MOVED if entry.accepted else Cause.ACCEPTED
        self._same_stops = same_stops
        self._least = least if entry.accepted or same_stops else 1

    def cause_of(self, made: Realization) -> Cause:
        had = self.entry.realization
        if not (had and self.entry.request.split > 1):
            return self.cause
        old, new = (Counter((walk.stops, walk.segments) for walk in each.shares) for each in (had, made))
        return Cause.SHARE if old < new or new < old else self.cause

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        return self._search_beside(None, finder, budget)

    def _search_beside(self, closing: tuple[Realization, ...] | None, finder: Finder, budget: Budget) -> Verdict:
        entry, request, same_stops = self.entry, self.entry.request, self._same_stops
        fit = partial(
            finder.fitter.fit, entry, budget=budget, max_price=self.max_price, same_stops=same_stops, closing=closing
        )
        narrowed = finder.narrow(request)
        if narrowed and finder.choose and request.split == 1:
            verdict = finder.choose(entry, narrowed, budget, self.max_price, same_stops, closing=closing)
            if isinstance(verdict, Fit):
                return verdict
        if narrowed and narrowed is not request:
            verdict = fit(narrowed, least=request.split if self._least else None)  # steering must not cost a share
            if isinstance(verdict, Fit):
                return verdict
        verdict = fit(request, least=self._least)
        return verdict if entry.accepted or self._same_stops else self.remember(verdict, finder, budget)


class GracefulMove(Move):
    """A move that breaks no connection: the request keeps its closing walks, and a share that it leaves becomes one.

    ``deadlines`` has, for each share that is on a part in grace, the end of that.
    """

    def __init__(self, entry: Entry, deadlines: list[float | None], same_stops: bool = False) -> None:
        super().__init__(entry, same_stops)
        self._deadlines = deadlines

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        entry = self.entry
        if not isinstance(found := self._search_beside(entry.closing, finder, budget), Fit):
            return found
        closing = to_close(finder, entry, found.realization, self._deadlines)
        if isinstance(verdict := beside(finder, entry, found, closing, budget), Fit):
            return verdict
        found = self._search_beside((*entry.closing, *closing), finder, budget)
        if isinstance(found, Fit) and Counter(to_close(finder, entry, found.realization, self._deadlines)) - Counter(
            closing
        ):
            return REFUSED
        return found


def _deadlines(book: Book, walk: Realization) -> list[float | None]:
    """Return for each share when its grace ends, if all that is out of use on its way has grace."""
    return [book.outages.grace_of(book.network, share) for share in walk.shares]


def _may_stay_until(book: Book, walk: Realization) -> float | None:
    """Return when the first grace of a broken realization ends; None if some share has to move at once."""
    broken = [book.outages.grace_of(book.network, share) for share in walk.shares if book.is_broken(share)]
    return min(filter(None, broken), default=None) if all(broken) else None


class Rerouting:
    """Moves the requests whose walks can no longer be used. ``line`` has those that are retiring."""

    def __init__(self, book: Book, standby: Standby) -> None:
        self._book = book
        self._standby = standby
        self.line = Line(book.rank)
        self._owed = 0  # the sum of their largest demands
        self._held: Counter[int] = Counter()  # what they have reserved, by resource

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        if before and before.retiring:
            self.line.remove(before)
            self._count(before, -1)
        if after and after.retiring:
            self.line.add(after)
            self._count(after, 1)

    def retire(self, entry: Entry, reason: Reason | None) -> None:
        """Say why an accepted entry must leave its walk; or with None, that it need not."""
        if reason != entry.retiring:
            self._book.replace(entry.id, entry._replace(retiring=reason), Cause.MARKED)

    def inspect(self, entry: Entry, walk: Realization) -> None:
        """Retire an accepted entry if its walk uses something that is down or drained, unless it is staying there."""
        book = self._book
        if entry.stays_until:
            if (until := _may_stay_until(book, walk)) != entry.stays_until:
                book.replace(entry.id, entry := entry._replace(stays_until=until), Cause.GRACE)
            if until:
                return
        if book.is_broken(walk):
            self.retire(entry, book.outages.cause(book.network, walk))
        elif _is_for_outage(entry):
            self.retire(entry, None)

    def moves(self, on_staying: Callable[[str], None]) -> Work:
        """Move the retiring requests. Only when none can move do they give up their reservations.

        A split request gives up those of the shares that have no place. One that has grace moves with its open
        connections or else stays, and ``on_staying`` then hears its id.
        """
        if self._book.outages.graces:
            yield from self._move_all(self._graceful_move)
            for entry in self.line.in_turn():
                if self._stay(entry):
                    on_staying(entry.id)
                yield _STAY_STEPS
        yield from self._move_all(Move)
        for entry in self.line.in_turn():
            if entry.request.split > 1:
                yield Move(entry, least=1)
        for entry in self.line.in_turn():
            assert entry.retiring
            self._book.replace(entry.id, entry.displaced_by(entry.retiring), Cause.DISPLACED)
            yield 0

    def returns(self) -> Work:
        """Try the displaced requests, all first on the instances that they had."""
        yield from self._standby.tasks(partial(Move, same_stops=True), displaced=True)
        yield from self._standby.tasks(Move, displaced=True)

    def may_need(self, growth: dict[int, int], all_found: bool) -> bool:
        """Return whether the retiring requests may need some room: what it leaves could not take each of them once.

        Until they are ``all_found``, the load on what is out of use stands for them.
        """
        ledger, network, owed, held = self._book.ledger, self._book.network, self._owed, self._held
        if not all_found:
            beside = {link for server, _ in ledger.instances.failed for link in network.server_links[server]}
            owed, held = sum(ledger.used[resource] for resource in ledger.down | beside), Counter()
        shared = (resource for resource in growth if resource not in self._host_links)
        return any(ledger.room[resource] - growth[resource] < owed - held[resource] for resource in shared)

    @cached_property
    def _host_links(self) -> frozenset[int]:
        """The resources that a move seldom needs more of, since a request keeps its hosts."""
        return self._book.network.resources_of((), set(self._book.network.hosts))

    def _move_all(self, task_for: Callable[[Entry, bool], Task]) -> Work:
        """Move each between its own stops, so that none takes another's instance. Then move the rest anywhere.

        A move frees room, so the rest try until none moves.
        """
        for entry in self.line.in_turn():
            yield task_for(entry, True)
        moved = True
        while moved:
            moved = False
            for entry in self.line.in_turn():
                yield (task := task_for(entry, False))
                moved |= isinstance(task.verdict, Fit)

    def _graceful_move(self, entry: Entry, same_stops: bool) -> Task:
        assert entry.realization
        if any(deadlines := _deadlines(self._book, entry.realization)) and _is_for_outage(entry):
            return GracefulMove(entry, deadlines, same_stops)
        return Move(entry, same_stops)

    def _stay(self, entry: Entry) -> bool:
        """Let a retiring entry stay if it has grace, unless those with whom it shares an ending have left that."""
        book, walk = self._book, entry.realization
        assert walk
        if not (_is_for_outage(entry) and (until := _may_stay_until(book, walk))):
            return False
        answer, _ = book.constraints.judge(entry, walk)
        if isinstance(answer, Conflict) and answer.code == "ambiguous":
            return False
        book.replace(entry.id, entry._replace(retiring=None, stays_until=until), Cause.GRACE)
        return True

    def _count(self, entry: Entry, sign: int) -> None:
        assert entry.realization
        self._owed += sign * to_units(max(entry.request.demands, default=0))
        for resource, units in self._book.ledger.units(entry.realization).items():
            self._held[resource] += sign * units


def _is_for_outage(entry: Entry) -> bool:
    return bool(entry.retiring and entry.retiring.code in OUTAGE_CODES)


class Staying(Need):
    """A request that stays on what is drained with grace moves once there is room for both its walks."""

    def has_need(self, entry: Entry) -> bool:
        return bool(entry.stays_until)

    def is_ready(self, entry: Entry) -> bool:
        return not entry.retiring

    def tasks(self, entry: Entry) -> list[Task]:
        assert entry.realization
        return [GracefulMove(entry, _deadlines(self._book, entry.realization))]


class SkippedFunctions(Need):
    """``fail_open``: a request that skips a function moves back through it, once that is up and has room."""

    def lacks(self, request: Request, walk: Realization) -> bool:
        return bool(walk.skipped)

    def tasks(self, entry: Entry) -> list[Task]:
        assert entry.realization
        return [Move(entry)] if self._book.ledger.instances.skips_too_many(entry.request, entry.realization) else []
