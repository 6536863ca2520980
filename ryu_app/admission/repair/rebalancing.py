"""Moves the accepted requests that would gain by another walk, when an operator asks for it.

A request keeps its chain, and without grace its stateful function instances. It takes only room that is free, at a
price that an arrival could pay, so it displaces nobody and the theorem still speaks about it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from ryu_app.admission.repair.grace import Closing, beside, to_close
from ryu_app.admission.search.budget import MAX_STEPS, Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.fitting import start_cost
from ryu_app.admission.search.pinning import pin_all
from ryu_app.admission.search.verdicts import REFUSED, Fit, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import Ledger
from ryu_app.admission.tasks import CHANGE_STEPS, Placer, Task, Work
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.model.shares import course_of, on_course

MAX_PASSES = 20  # over all requests. A move may make room for one that was looked at before it.
_CLEARLY_CHEAPER = 0.9  # of today's price of the walk that a request has
_ROUNDING = 1 + 1e-9
_MOST_TOGETHER = 200  # requests that move in one step
_FOLLOWS = Reason("rebalanced", "those with whom it shares an ending move")


class Improve(Task):
    """The search for a walk by which an accepted request would gain, and lose nothing.

    Prices leave out the ``closing_load`` of other requests, or a walk would still look dear when all have left it.
    With grace ``until`` a time, it may change its stateful instances. One that moves ``with_others`` need not gain.
    """

    cause = Cause.REBALANCED

    def __init__(
        self, entry: Entry, closing_load: Counter[int], until: float | None = None, with_others: bool = False
    ) -> None:
        super().__init__(entry)
        self._closing_load = +closing_load
        self._until = until if entry.request.symmetric and not entry.closing else None
        self._with_others = with_others

    @contextmanager
    def pricing(self, ledger: Ledger) -> Iterator[None]:
        own = Counter(ledger.units(Realization.of(self.entry.closing)) if self.entry.closing else ())
        with ledger.trial() if self._closing_load else nullcontext():
            ledger.overlook(self._closing_load - own)
            yield

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        entry = self.entry
        if not (request := finder.narrow(entry.request)):
            return REFUSED
        self.max_price = math.inf if entry.over_price else request.max_price
        with self.pricing(finder.ledger):
            for with_grace in (True, False) if self._until else (False,):
                for found in self._candidates(finder, request, with_grace, budget):
                    if isinstance(found, Fit) and self._is_taken(finder, found.realization, with_grace):
                        deadlines = [self._until if with_grace else None] * request.split
                        closing = to_close(finder, entry, found.realization, deadlines)
                        if isinstance(verdict := beside(finder, entry, found, closing, budget), Fit):
                            return verdict._replace(realization=finder.judge.priced(verdict.realization))
        return REFUSED

    def _candidates(self, finder: Finder, request: Request, with_grace: bool, budget: Budget) -> Iterator[Verdict]:
        """Yield the cheapest realizations that pass the same functions. Without grace, stateful instances stay too."""
        entry, network, fitter, old = self.entry, finder.network, finder.fitter, self.entry.realization
        assert old
        fit = finder.choose or fitter.fit
        if request.split > 1:
            same_stops = not with_grace and any(share.stateful_instances(network) for share in old.shares)
            if same_stops and finder.choose:
                yield finder.choose(entry, request, budget, self.max_price, same_stops)
            elif same_stops:
                yield fitter.place(entry, request, budget, self.max_price, (), old.shares, True, closing=entry.closing)
            elif same_course := on_course(request.graph, course_of(old)):
                yield fit(entry, replace(request, graph=same_course), budget, self.max_price, afresh=True)
            return
        graph = finder.ledger.instances.narrow(request).graph
        for other_hosts in (True, False) if _last_resorts(network, old) else (False,):
            if choices := _choices(network, graph, old, with_grace, other_hosts):
                yield fit(entry, replace(request, graph=choices), budget, self.max_price, afresh=True)

    def _is_taken(self, finder: Finder, new: Realization, with_grace: bool) -> bool:
        """A gain is fewer last resorts; or as many on a walk that is clearly cheaper, or shorter and no dearer.

        The new walk is dearer by the cost of the instances that it would start.
        """
        old = self.entry.realization
        assert old
        disconnects = not with_grace and new.breaks_connections_of(Realization.of(old.shares), finder.network)
        if disconnects or _loses(old, new):
            return False
        had, has = _last_resorts(finder.network, old), _last_resorts(finder.network, new)
        if has != had or (old.stops[0].node, old.stops[-1].node) != (new.stops[0].node, new.stops[-1].node):
            return has < had
        old_price, new_price = _price(finder, old), _price(finder, new)
        new_price += start_cost(finder.ledger.start_costs(old), new)
        shorter = _hops(new) < _hops(old) and new_price <= old_price * _ROUNDING
        return self._with_others or shorter or new_price < _CLEARLY_CHEAPER * old_price


def one_pass(book: Book, placer: Placer, closing: Closing, until: float | None) -> Work:
    """Yield a task for each accepted request, the oldest first. Then try together those that share an ending."""
    by_ending: dict[Hashable, list[str]] = {}
    for request_id in [entry.id for entry in sorted(book.entries.values(), key=lambda entry: entry.seq)]:
        if entry := _movable(book, request_id):
            yield Improve(entry, closing.load, until)
        if (entry := _movable(book, request_id)) and (ending := _ending(book.network, entry)):
            by_ending.setdefault(ending, []).append(request_id)
        yield 1
    for request_ids in by_ending.values():
        if 1 < len(request_ids) <= _MOST_TOGETHER:
            entries = [entry for each in request_ids if (entry := _movable(book, each))]
            yield _move_together(book, placer, closing, entries)


def _movable(book: Book, request_id: str) -> Entry | None:
    entry = book.entries.get(request_id)
    if not (entry and entry.accepted and entry.route):
        return None
    return None if entry.retiring or entry.stays_until or entry.missing_shares else entry


def _ending(network: Network, entry: Entry) -> Hashable:
    """Return an accepted entry's way from its first NAT on; None if it passes no NAT."""
    assert entry.realization
    for index, (_, node, function, _) in enumerate(entry.realization.stops):
        if function and network.function((node, function)).translates:
            return node, function, tuple(segment.links for segment in entry.realization.segments[index:])
    return None


def _move_together(book: Book, placer: Placer, closing: Closing, entries: list[Entry]) -> int:
    """Move all of some requests or none, in one step of bounded work. Return the steps that it took.

    Requests that share a NAT's address need one ending, so none can leave it unless the others are retiring. They move
    for fewer last resorts or hops in all. Prices do not count, since theirs would follow them to any ending.
    """
    mark, steps, resorts_saved, hops_saved = book.mark(), 0, 0, 0
    for entry in entries:
        book.replace(entry.id, entry._replace(retiring=_FOLLOWS), Cause.MARKED)
    for entry in entries:
        found = placer.search(Improve(entry, closing.load, with_others=True), budget := Budget(MAX_STEPS - steps))
        steps += budget.spent
        if not isinstance(found, Fit) or steps > MAX_STEPS:
            break
        old, new = entry.realization, found.realization
        assert old
        resorts_saved += _last_resorts(book.network, old) - _last_resorts(book.network, new)
        hops_saved += _hops(old) - _hops(new)
        if (resorts_saved, hops_saved) <= (0, 0):
            break
        if [walk.segments for walk in new.shares] == [walk.segments for walk in old.shares]:
            book.replace(entry.id, entry, Cause.MARKED)
        else:
            dear = found.price > entry.request.benefit
            book.replace(entry.id, Entry(entry.request, entry.seq, *found, over_price=dear), Cause.REBALANCED)
    else:
        return steps
    book.roll_back(mark)
    return steps + CHANGE_STEPS * len(entries)


def _choices(
    network: Network, graph: PrGraph, walk: Realization, with_grace: bool, other_hosts: bool
) -> PrGraph | None:
    """Return the graph of the walks that pass the same functions as one; without grace, no other stateful instance."""
    if not (pinned := pin_all(graph, walk.stops, walk.taps)):
        return None
    kept = set() if with_grace else walk.stateful_instances(network)
    free = {stop.vertex for stop in walk.stops[1:-1] if (stop.node, stop.function) not in kept}
    if other_hosts:
        free.add(walk.stops[-1].vertex)
        if not any(network.function(each).translates for each in walk.instances):  # a NAT hides whose packets pass
            free.add(walk.stops[0].vertex)
    places = {vertex.name: vertex.at for vertex in graph.vertices}
    if not with_grace:
        for stop in walk.stops[1:-1]:
            places[stop.vertex] = tuple(at for at in places[stop.vertex] if (at, stop.function) in network.stateless)
    vertices = (each._replace(at=places[each.name]) if each.name in free else each for each in pinned.vertices)
    return pinned._replace(vertices=tuple(vertices))


def _loses(old: Realization, new: Realization) -> bool:
    """Return whether a walk lacks a function, a tap or protection that the old one has."""
    if new.backup and new.backup.unprotected:
        return True
    return bool(set(new.skipped) - set(old.skipped) or new.untapped - old.untapped)


def _last_resorts(network: Network, made: Realization) -> int:
    crossed = ({link for path in share.paths for link in path.links} for share in made.shares)
    return sum(network.links[link].last_resort for links in crossed for link in links)


def _hops(made: Realization) -> int:
    return sum(share.hops for share in made.shares)


def _price(finder: Finder, made: Realization) -> float:
    """Return today's price of a realization's shares, without a backup."""
    return sum(share.weight for share in finder.judge.priced(Realization.of(made.shares)).shares)
