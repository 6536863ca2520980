"""Realizations of several walks: the shares of a split request, and the closing walks beside them.

The oracle places one share after another, each on the loads and prices that the earlier ones leave. That can miss a
way to place them all, which is NP-hard to find. Two cures are tried: an earlier share makes way for one that is
blocked, and all start again on another course.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import islice, zip_longest
from typing import Any

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import Fitter, crossed_links
from ryu_app.admission.search.last_resort import Links
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.spreading import spread
from ryu_app.admission.search.verdicts import REFUSED, Fit, Judge, Refused, Verdict
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import to_units
from ryu_app.admission.state.outages import OUTAGE_CODES
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.model.shares import Course, course_of, has_one_course, on_course, one_share

_MOST_COURSES = 16  # that one search tries
_MOST_CURES = 24  # that are tried for one blocked share
_SEARCHES_IN_A_CURE = 12  # calls of the oracle, for each of its two walks
_SHARE_STEPS = 20  # for reserving a share, and pricing what it leaves
_OFF_COURSE = "course"

Slots = list[Realization | None]  # for each share its walk, if it has one


class JudgeBeside(Judge):
    """Judges a walk as one more of a request that has the walks ``beside`` it.

    It must take ``course`` if that is set, and none of those ``tried``. Without ``asks_wire`` that is all.
    """

    beside: Sequence[Realization] = ()
    course: Course | None = None
    tried: Sequence[Course] = ()
    asks_wire = True

    def allocate(self, entry: Entry, walk: Realization, budget: Budget) -> Verdict:
        if self.course or self.tried:
            course = course_of(walk)
            if course != (self.course or course) or course in self.tried:
                ends = 0, len(walk.stops) - 1
                return Refused(vetoes=(Conflict(_OFF_COURSE, "", ends, chain=True, blockers=()),))
        if not self.asks_wire:
            return Fit(walk)
        verdict = super().allocate(entry, Realization.of([walk, *self.beside]), budget)
        return Fit(walk) if isinstance(verdict, Fit) else verdict


class ShareFitter(Fitter):
    """A Fitter for any request, whether it has one walk or several."""

    @property
    def constraints(self) -> Constraints:
        """Those that its realizations keep to."""
        return self._judge.constraints

    def fit(
        self,
        entry: Entry,
        request: Request,
        budget: Budget,
        max_price: float,
        same_stops: bool = False,
        afresh: bool = False,
        least: int | None = None,
        closing: tuple[Realization, ...] | None = None,
    ) -> Verdict:
        """As ``Fitter.fit``. An accepted request keeps the shares that can stay, and ``closing`` walks as in ``place``.

        It gets as many shares as it has or had; a new one, or a new version, gets all. With ``least`` it gets as many
        as fit, but no fewer than that. A retiring request never gets more than it has.
        """
        if request.split == 1 and not (closing or (entry.realization and entry.realization.others)):
            return super().fit(entry, request, budget, max_price, same_stops, afresh)
        if afresh or entry.previous or not entry.route:
            return self.place(entry, request, budget, max_price, afresh=afresh)
        formers = entry.route.shares
        wanted = min(len(formers), request.split) if least is None or entry.retiring else request.split
        kept = self._staying(entry, budget) if entry.accepted and request.split > 1 else []
        counts = least or wanted, wanted
        return self.place(entry, request, budget, max_price, kept, formers, same_stops, counts, closing)

    def place(
        self,
        entry: Entry,
        request: Request,
        budget: Budget,
        max_price: float,
        kept: Sequence[Realization | None] = (),
        formers: Sequence[Realization] = (),
        same_stops: bool = False,
        counts: tuple[int, int] | None = None,
        closing: tuple[Realization, ...] | None = None,
        afresh: bool = False,
    ) -> Verdict:
        """Return a realization with the shares that are ``kept``, and others that stay near their ``formers``.

        ``counts`` has the fewest and the most shares, by default all. The entry's reservation must count as free.
        It must have room for the ``closing`` walks. By default it keeps its own, but gives them up for an update, to
        stay served, or to get a skipped function back.
        """
        if veto := self._judge.constraints.veto(entry):
            return Refused(vetoes=(veto,))
        least, most = counts or (request.split, request.split)
        at_need = entry.previous or entry.retiring or (entry.realization and entry.realization.skipped and not afresh)
        own = [entry.closing, ()] if at_need else [entry.closing]
        for beside in dict.fromkeys(own if closing is None else [closing]):
            with self._ledger.trial() if beside else nullcontext():
                for walk in beside:
                    self._ledger.hold(walk)
                search = _Search(
                    self._single, self._judge, entry, request, budget, max_price, kept, formers, same_stops, beside
                )
                verdict = search.whole(afresh) if request.split == 1 else search.shares(least, most)
            if isinstance(verdict, Fit):
                break
        return verdict

    @cached_property
    def _single(self) -> tuple[ProductSearch, Fitter, JudgeBeside]:
        """The oracle, the search for one walk among several, and the judge of that walk."""
        judge = JudgeBeside(self._search.network, self._ledger, self._judge.constraints)
        return self._search, Fitter(self._search, judge), judge

    def _staying(self, entry: Entry, budget: Budget) -> Slots:
        """Return the shares of an accepted entry, with None for each that has to move."""
        assert entry.realization
        ledger, shares = self._ledger, entry.realization.shares
        if not (entry.retiring or entry.stays_until):
            # Those that get a function back move together, since they have one course.
            return [] if ledger.instances.skips_too_many(entry.request, shares[0]) else list(shares)
        slots: Slots = [None if ledger.is_broken(walk) else ledger.without_broken_taps(walk) for walk in shares]
        if (not entry.retiring or entry.retiring.code in OUTAGE_CODES) and self._is_carried(entry, slots, budget):
            return slots
        for index in range(len(slots)):  # a switch has refused some, or has no room for them all
            if not self._is_carried(entry, slots[: index + 1], budget):
                slots[index] = None
        return slots

    def _is_carried(self, entry: Entry, slots: Slots, budget: Budget) -> bool:
        walks = [walk for walk in slots if walk]
        return not walks or isinstance(self._judge.allocate(entry, Realization.of(walks), budget), Fit)


class _Search:
    """One search for a request's shares, on a ledger that holds its ``closing`` walks."""

    def __init__(
        self,
        single: tuple[ProductSearch, Fitter, JudgeBeside],
        judge: Judge,
        entry: Entry,
        request: Request,
        budget: Budget,
        max_price: float,
        kept: Sequence[Realization | None],
        formers: Sequence[Realization],
        same_stops: bool,
        closing: tuple[Realization, ...],
    ) -> None:
        self._product, self._fitter, self._beside = single
        self._judge, self._ledger = judge, judge.ledger
        self._entry, self._request, self._budget, self._max_price = entry, request, budget, max_price
        self._kept, self._formers, self._same_stops, self._closing = kept, formers, same_stops, closing
        self._share = self._ledger.instances.narrow(one_share(request))
        self._has_choices = not has_one_course(self._share.graph)
        self._narrowed: dict[tuple[Course | None, Links], PrGraph | None] = {}
        self._compiled: tuple[Any, Any] = None, None  # the last pr-graph that was searched, and its query
        self._barred: Links | None = ()  # the last resorts to keep off; with None, those that a share can do without
        self._slots: Slots = []
        self._out_of_turn = False  # some share was not placed on the prices that those before it leave

    def whole(self, afresh: bool) -> Verdict:
        """Return the one walk of a request that is not split, with its closing walks."""
        beside = self._beside
        beside.beside, beside.course, beside.tried, beside.asks_wire = self._closing, None, (), True
        verdict = self._fitter.fit(self._entry, self._request, self._budget, self._max_price, self._same_stops, afresh)
        if isinstance(verdict, Refused):
            return verdict
        return self._judge.allocate(self._entry, Realization.of([verdict.realization, *self._closing]), self._budget)

    def shares(self, least: int, most: int) -> Verdict:
        """Return the first realization with the ``most`` shares, or else the one with as many as were placed.

        Start costs refuse nobody. So if shares that count them fall short, they are placed again by price alone.
        """
        verdict = self._first_with_most(least, most)
        if not (self._ledger.users and self._ledger.start_costs(self._entry.realization)):
            return verdict
        is_whole = isinstance(verdict, Fit) and len(verdict.realization.shares) == most
        if is_whole or self._budget.spent > self._budget.limit:
            return verdict
        with self._ledger.without_start_costs():
            by_price = self._first_with_most(least, most)
        return verdict if isinstance(verdict, Fit) and _merit(verdict) >= _merit(by_price) else by_price

    def _first_with_most(self, least: int, most: int) -> Verdict:
        best: Verdict | None = None
        for barred in self._last_resort_rules():
            self._barred = barred
            if barred == () and isinstance(best, Refused) and best.priced_out == math.inf:
                break
            for verdict in self._each_course(least, most):
                if isinstance(verdict, Fit) and len(self._placed) == most:
                    return verdict
                best = max(best or verdict, verdict, key=_merit)
                if self._budget.spent > self._budget.limit:
                    return best if isinstance(best, Fit) else best._replace(gave_up=True)
        return best or REFUSED

    def _last_resort_rules(self) -> list[Links | None]:
        """First no share takes a last resort, then those that must, and then, for the price's sake, any."""
        links, entry = self._fitter.last_resorts.links, self._entry
        steered = self._same_stops or (entry.route and not entry.previous and self._request is not entry.request)
        return [links, None, ()] if links and not steered else [links]

    def _each_course(self, least: int, most: int) -> Iterator[Verdict]:
        """Yield the verdict on each course in turn, as the first share picks them."""
        tried: list[Course] = []
        self._beside.tried = tried
        while len(tried) < _MOST_COURSES:
            # Asking the wire about each share is slow, and seldom needed.
            verdict = self._attempt(least, most, asks_wire=False)
            if isinstance(verdict, Refused) and verdict.vetoes:
                verdict = self._attempt(least, most, asks_wire=True)
            if self._placed or not tried:
                yield verdict
            if not (self._has_choices and self._placed) or any(self._kept):
                return
            tried.append(course_of(self._placed[0]))

    def _attempt(self, least: int, most: int, asks_wire: bool) -> Verdict:
        """Place the shares on one course, and judge them together."""
        self._beside.asks_wire, self._out_of_turn = asks_wire, bool(self._entry.previous)
        with self._ledger.trial():
            blocked = self._fill(most)
        if len(placed := self._placed) < least:
            vetoes = tuple(veto for veto in blocked.vetoes if veto.code != _OFF_COURSE)
            return Refused(vetoes, blocked.gave_up, placed=tuple(placed))
        made = Realization.of([*placed, *self._closing])
        if self._out_of_turn and self._max_price < math.inf:
            made = self._judge.priced(made)
        verdict = self._judge.allocate(self._entry, made, self._budget)
        if isinstance(verdict, Fit) and made.price > self._max_price:
            return Refused(priced_out=made.price, placed=made.shares)
        return verdict

    @property
    def _placed(self) -> list[Realization]:
        return [walk for walk in self._slots if walk]

    def _fill(self, count: int) -> Refused:
        """Give each of so many slots a walk, until one gets none. Return what stood in the way of that one."""
        self._slots = [None] * count
        for index, walk in enumerate(self._kept[:count]):
            self._set(index, walk)
        for index in range(min(count, len(self._formers))):  # so that none takes the instances of another
            if not self._slots[index] and isinstance(verdict := self._find(index, same_stops=True), Fit):
                self._set(index, verdict.realization)
        for index in () if self._same_stops else range(count):
            if self._slots[index]:
                continue
            if not isinstance(verdict := self._find(index), Fit):
                if verdict.gave_up or not self._make_way(index):
                    return verdict
            elif index == count - 1:  # no search follows, so it need not be reserved
                self._slots[index] = verdict.realization
            else:
                self._set(index, verdict.realization)
        return REFUSED

    def _set(self, index: int, walk: Realization | None) -> None:
        for each, sign in ((self._slots[index], -1), (walk, 1)):
            if each:
                self._ledger.hold(each, sign)
                self._budget.spent += _SHARE_STEPS
        self._slots[index] = walk

    def _find(self, index: int, same_stops: bool = False) -> Verdict:
        """Return the cheapest walk for one share, beside those that are placed."""
        placed, beside = self._placed, self._beside
        former = self._formers[index] if index < len(self._formers) else None
        course = course_of(placed[0]) if placed and (self._has_choices or any(self._kept)) else None
        beside.beside, beside.course = (*placed, *self._closing), course
        # No share of a further course is cheaper than its first, and one refusal for price has been worked out.
        limit = self._max_price / len(self._slots) if beside.tried and not placed else math.inf

        def cheapest(graph: PrGraph, max_price: float) -> Verdict:
            max_price = min(max_price, limit)
            if former:
                return self._fitter.near(self._entry, graph, former, self._budget, max_price, same_stops)
            if graph is not self._compiled[0]:
                self._compiled = graph, self._product.compile_graph(graph)
            return self._fitter.choose(self._entry, *self._compiled, self._budget, max_price)

        def search(barred: Links) -> Verdict:
            if not (graph := self._narrow(course, barred)):
                return REFUSED
            if not placed or same_stops:
                return cheapest(graph, math.inf)
            return spread(self._judge, graph, placed, former, cheapest, self._entry.realization)

        if self._barred is None:
            return self._fitter.last_resorts.sparingly(search, crossed_links)
        return search(self._barred)

    def _narrow(self, course: Course | None, barred: Links) -> PrGraph | None:
        """Return a share's pr-graph on a course, and off some links."""
        if (course, barred) not in self._narrowed:
            graph = self._fitter.last_resorts.keep_off(self._share, barred).graph
            self._narrowed[course, barred] = on_course(graph, course) if course else graph
        return self._narrowed[course, barred]

    def _make_way(self, blocked: int) -> bool:
        """Place a blocked share, by having an earlier one take less of a scarce resource. Return whether that works."""
        ledger, steps = self._ledger, _SEARCHES_IN_A_CURE * self._fitter.search_steps(self._share.graph)
        for index, resource, units in islice(self._scarce_uses(), _MOST_CURES):
            if self._budget.spent > self._budget.limit:
                break
            had = self._slots[index]
            self._set(index, None)
            with ledger.limited(resource, units - 1), self._budget.at_most(steps):
                other = self._find(index)
            if isinstance(other, Fit):
                self._set(index, other.realization)
                with self._budget.at_most(steps):
                    verdict = self._find(blocked)
                if isinstance(verdict, Fit):
                    self._set(blocked, verdict.realization)
                    self._out_of_turn = True
                    return True
            self._set(index, had)
        return False

    def _scarce_uses(self) -> list[tuple[int, int, int]]:
        """Return (slot, resource, units) for what the new shares take of the fullest resources."""
        ledger, twice = self._ledger, 2 * to_units(max(self._share.demands, default=0))
        new = zip_longest(self._slots, self._kept[: len(self._slots)])
        distinct = {walk[1:]: (index, walk) for index, (walk, kept) in enumerate(new) if walk and not kept}
        uses = [(index, *use) for index, walk in distinct.values() for use in ledger.units(walk).items()]
        scarce = [(index, at, units) for index, at, units in uses if units and ledger.room[at] < max(units, twice)]
        return sorted(scarce, key=lambda use: ledger.room[use[1]])


def _merit(verdict: Verdict) -> tuple[bool, float, int, bool]:
    """Rank the verdicts that fall short: more shares first, and of refusals the one that came nearest."""
    if isinstance(verdict, Fit):
        return True, 0, len(verdict.realization.shares), False
    return False, -verdict.priced_out, len(verdict.placed), bool(verdict.vetoes)
