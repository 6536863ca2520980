"""Moves the accepted requests that would gain by another walk, when an operator asks for it.

A request keeps its chain, its taps' servers and its stateful function instances. It takes only room that is free, at a
price that an arrival could pay, so it displaces nobody and the theorem still speaks about it.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

from ryu_app.admission.search.budget import MAX_STEPS, Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.pinning import pin_all
from ryu_app.admission.search.verdicts import REFUSED, Fit, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.tasks import CHANGE_STEPS, Placer, Task, Work
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization

MAX_PASSES = 20  # over all requests. A move may make room for one that was looked at before it.
_CLEARLY_CHEAPER = 0.9  # of today's price of the walk that a request has
_ROUNDING = 1 + 1e-9
_MOST_TOGETHER = 200  # requests that move in one step
_FOLLOWS = Reason("rebalanced", "those with whom it shares an ending move")


class Improve(Task):
    """The search for a walk by which an accepted request would gain, and lose nothing.

    One that moves ``with_others`` need not gain by itself.
    """

    cause = Cause.REBALANCED

    def __init__(self, entry: Entry, with_others: bool = False) -> None:
        super().__init__(entry)
        self._with_others = with_others

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        entry, network, old = self.entry, finder.network, self.entry.realization
        assert old
        if not (request := finder.narrow(entry.request)):
            return REFUSED
        self.max_price = math.inf if entry.over_price else request.max_price
        graph = finder.ledger.instances.narrow(request).graph
        for other_hosts in (True, False) if _last_resorts(network, old) else (False,):
            if choices := _choices(network, graph, old, other_hosts):
                found = finder.fitter.fit(entry, replace(request, graph=choices), budget, self.max_price, afresh=True)
                if isinstance(found, Fit) and self._is_taken(finder, old, found.realization):
                    return found
        return REFUSED

    def _is_taken(self, finder: Finder, old: Realization, new: Realization) -> bool:
        """A gain is fewer last resorts; or as many on a walk that is clearly cheaper, or shorter and no dearer."""
        if _loses(old, new):
            return False
        had, has = (len(_last_resorts(finder.network, walk)) for walk in (old, new))
        if has != had or (old.stops[0], old.stops[-1]) != (new.stops[0], new.stops[-1]):
            return has < had
        old_price, new_price = finder.judge.price(old), finder.judge.price(new)
        shorter = new.hops < old.hops and new_price <= old_price * _ROUNDING
        return self._with_others or shorter or new_price < _CLEARLY_CHEAPER * old_price


def one_pass(book: Book, placer: Placer) -> Work:
    """Yield a task for each accepted request, the oldest first. Then try together those that share an ending."""
    by_ending: dict[Hashable, list[str]] = {}
    for request_id in [entry.id for entry in sorted(book.entries.values(), key=lambda entry: entry.seq)]:
        if entry := _movable(book, request_id):
            yield Improve(entry)
        if (entry := _movable(book, request_id)) and (ending := _ending(book.network, entry)):
            by_ending.setdefault(ending, []).append(request_id)
        yield 1
    for request_ids in by_ending.values():
        if 1 < len(request_ids) <= _MOST_TOGETHER:
            yield _move_together(book, placer, [entry for each in request_ids if (entry := _movable(book, each))])


def _movable(book: Book, request_id: str) -> Entry | None:
    entry = book.entries.get(request_id)
    return entry if entry and entry.accepted and entry.route and not entry.retiring else None


def _ending(network: Network, entry: Entry) -> Hashable:
    """Return an accepted entry's way from its first NAT on; None if it passes no NAT."""
    assert entry.realization
    for index, (_, node, function, _) in enumerate(entry.realization.stops):
        if function and network.function((node, function)).translates:
            return node, function, tuple(segment.links for segment in entry.realization.segments[index:])
    return None


def _move_together(book: Book, placer: Placer, entries: list[Entry]) -> int:
    """Move all of some requests or none, in one step of bounded work. Return the steps that it took.

    Requests that share a NAT's address need one ending, so none can leave it unless the others are retiring. They move
    for fewer last resorts or hops in all. Prices do not count, since theirs would follow them to any ending.
    """
    mark, steps, resorts_saved, hops_saved = book.mark(), 0, 0, 0
    for entry in entries:
        book.replace(entry.id, entry._replace(retiring=_FOLLOWS), Cause.MARKED)
    for entry in entries:
        found = placer.search(Improve(entry, with_others=True), budget := Budget(MAX_STEPS - steps))
        steps += budget.spent
        if not isinstance(found, Fit) or steps > MAX_STEPS:
            break
        old, new = entry.realization, found.realization
        assert old
        resorts_saved += len(_last_resorts(book.network, old)) - len(_last_resorts(book.network, new))
        hops_saved += old.hops - new.hops
        if (resorts_saved, hops_saved) <= (0, 0):
            break
        if new.segments == old.segments:
            book.replace(entry.id, entry, Cause.MARKED)
        else:
            dear = found.price > entry.request.benefit
            book.replace(entry.id, Entry(entry.request, entry.seq, *found, over_price=dear), Cause.REBALANCED)
    else:
        return steps
    book.roll_back(mark)
    return steps + CHANGE_STEPS * len(entries)


def _choices(network: Network, graph: PrGraph, walk: Realization, other_hosts: bool) -> PrGraph | None:
    """Return the graph of the walks that pass the same functions as one, and the same stateful instances of them."""
    if not (pinned := pin_all(graph, walk.stops, walk.taps)):
        return None
    stateful = walk.stateful_instances(network)
    free = {stop.vertex for stop in walk.stops[1:-1] if (stop.node, stop.function) not in stateful}
    if other_hosts:
        free.add(walk.stops[-1].vertex)
        if not any(network.function(instance).translates for instance in stateful):  # a NAT hides whose packets pass
            free.add(walk.stops[0].vertex)
    places = {vertex.name: vertex.at for vertex in graph.vertices}
    vertices = (each._replace(at=places[each.name]) if each.name in free else each for each in pinned.vertices)
    return pinned._replace(vertices=tuple(vertices))


def _loses(old: Realization, new: Realization) -> bool:
    """Return whether a walk lacks a function, a tap or protection that the old one has."""
    if new.backup and new.backup.unprotected:
        return True
    return not (set(new.skipped) <= set(old.skipped) and set(new.missing_taps) <= set(old.missing_taps))


def _last_resorts(network: Network, walk: Realization) -> set[str]:
    return {link for path in walk.paths for link in path.links if network.links[link].last_resort}
