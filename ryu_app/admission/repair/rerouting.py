"""New walks for accepted requests, at any price. Each keeps its reservation until its search is final."""

from __future__ import annotations

from collections import Counter
from functools import cached_property, partial

from ryu_app.admission.repair.needs import Need
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import Fit, Verdict
from ryu_app.admission.standby import Standby
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import to_units
from ryu_app.admission.state.line import Line
from ryu_app.admission.state.outages import OUTAGE_CODES, Outages
from ryu_app.admission.tasks import Task, Work
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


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
        entry, request = self.entry, self.entry.request
        fit = partial(finder.fitter.fit, entry, budget=budget, max_price=self.max_price, same_stops=self._same_stops)
        narrowed = finder.narrow(request)
        if narrowed and narrowed is not request:
            verdict = fit(narrowed, least=request.split if self._least else None)  # steering must not cost a share
            if isinstance(verdict, Fit):
                return verdict
        verdict = fit(request, least=self._least)
        return verdict if entry.accepted or self._same_stops else self.remember(verdict, finder, budget)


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
        """Retire an accepted entry if its walk uses something that is down or drained.

        A closing walk may stay on what is drained, and ends where something is down.
        """
        book = self._book
        if walk.others and walk.closing:
            failures = Outages(book.outages.down)
            left = entry.with_walks(lambda each: each.until is None or not failures.on_the_way(book.network, each))
            if left.realization != walk:
                book.replace(entry.id, entry := left, Cause.CLOSED)
        if book.is_broken(walk):
            self.retire(entry, book.outages.cause(book.network, walk))
        elif entry.retiring and entry.retiring.code in OUTAGE_CODES:
            self.retire(entry, None)

    def moves(self) -> Work:
        """Move each between its own stops, so that none takes another's instance. Then move the rest anywhere.

        A move frees room, so the rest try until none moves. Only then do they give up their reservations: a
        split request those of the shares that have no place.
        """
        for entry in self.line.in_turn():
            yield Move(entry, same_stops=True)
        moved = True
        while moved:
            moved = False
            for entry in self.line.in_turn():
                yield (task := Move(entry))
                moved |= isinstance(task.verdict, Fit)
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

    def _count(self, entry: Entry, sign: int) -> None:
        assert entry.realization
        self._owed += sign * to_units(max(entry.request.demands, default=0))
        for resource, units in self._book.ledger.units(entry.realization).items():
            self._held[resource] += sign * units


class SkippedFunctions(Need):
    """``fail_open``: a request that skips a function moves back through it, once that is up and has room."""

    def lacks(self, request: Request, walk: Realization) -> bool:
        return bool(walk.skipped)

    def tasks(self, entry: Entry) -> list[Task]:
        assert entry.realization
        return [Move(entry)] if self._book.ledger.instances.skips_too_many(entry.request, entry.realization) else []
