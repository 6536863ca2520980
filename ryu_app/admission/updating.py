"""Allocate for a new version of an active request, which keeps its walk, or else its stops, where it can."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from ryu_app.admission.budget import Budget
from ryu_app.admission.entry import Entry, Reason
from ryu_app.admission.fitting import NO_FIT, Fit, Fitter
from ryu_app.admission.ledger import UNLIMITED, Ledger
from ryu_app.admission.skipping import fewest_skips
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrEdge, PrGraph, PrVertex, Unrolled
from ryu_app.model.realization import Realization, Segment, Stop, Tap
from ryu_app.model.request import Request


class Update(NamedTuple):
    """The answer to an update. With a ``reason`` it was refused, and ``entry`` is as it was."""

    entry: Entry
    reason: Reason | None = None
    accepted: tuple[Entry, ...] = ()  # the others that were accepted in the room that it left


def differs(old: Request, new: Request) -> bool:
    """Return whether two versions of a request differ in anything that admission reads."""
    return replace(new, ttl=old.ttl) != old


def without_search(old: Entry, request: Request) -> Entry | None:
    """Return the entry of a new version that needs no realization, or none but the one it has; otherwise None.

    A displaced request drops the packets that it had, so it takes other packets only by being accepted.
    """
    if not differs(old.request, request):
        return old._replace(request=request)
    if old.realization or (old.former and not _same_traffic(old.request, request, old.former)):
        return None
    return old._replace(request=request)


def _same_traffic(old: Request, new: Request, former: Realization) -> bool:
    ends = (former.stops[0].node, old.sources, new.sources), (former.stops[-1].node, old.sinks, new.sinks)
    same_hosts = all(host in now or now == before for host, before, now in ends)
    return same_hosts and (old.match, old.symmetric) == (new.match, new.symmetric)


def candidate(old: Entry, request: Request) -> Entry:
    """Return the entry with which a new version is searched."""
    return old._replace(request=request, previous=old)


def refusal(old: Entry, reason: Reason) -> Reason:
    """Return why a new version is refused, given why it would wait."""
    message = reason.message.replace("It waits for", "It would have to wait for")
    if not old.accepted:
        rule = "it is displaced and drops its packets, so they change only if the new version is accepted"
        message = f"{rule}; {message}"
    return Reason(reason.code, message)


class Updater:
    """Finds realizations for new versions, on a ledger from which the old version has been taken."""

    def __init__(self, network: Network, ledger: Ledger, fitter: Fitter) -> None:
        self._network = network
        self._ledger = ledger
        self._fitter = fitter

    def fit(
        self,
        entry: Entry,
        narrow: Callable[[Request], Request | None],
        budget: Budget,
        found: Realization | None = None,
    ) -> Fit:
        """Return the realization of a ``candidate``: the first of these that the constraints allow.

        1. Its walk, at any price, if that takes no more than it did and the benefit has not fallen.
        2. Its walk, at a price within the benefit.
        3. The cheapest at such a price, among those that keep the most stops.

        With ``found``, which is what an earlier search gave, only that is tried.
        """
        assert entry.previous
        request, had, before = entry.request, entry.realization, entry.previous.request
        paid = request.benefit >= before.benefit and request.protect <= before.protect
        if had and paid and (not found or _within(found, had)):
            with self._no_ceiling(had):
                fit = self._along(entry, request, found or had, budget, math.inf)
            if fit.realization or (fit.gave_up and not budget.final):
                return fit
        if not (narrowed := narrow(request)):
            return NO_FIT
        if walk := found or had:
            fit = self._along(entry, narrowed, walk, budget, request.benefit)
            if fit.realization or found or (fit.gave_up and not budget.final):
                return fit
        return self._fitter.fit(entry, narrowed, budget, request.benefit)

    def _along(self, entry: Entry, request: Request, walk: Realization, budget: Budget, max_price: float) -> Fit:
        """Return the fit that follows a walk. If any price will do, no demand may be above the walk's."""
        graph, no_more = self._ledger.instances.narrow(request).graph, max_price == math.inf
        if walk.skipped and no_more:  # what it skips may be up again, with no room for it yet
            passed = {stop.function for stop, _ in _stages(walk)}
            others = [(index, v.function) for index, v in enumerate(request.graph.vertices) if v.function not in passed]
            graph = fewest_skips(request.graph, {index: name in request.fail_open for index, name in others})
        pinned = _pin_walk(graph, walk, no_more, budget, named=True) or _pin_walk(graph, walk, no_more, budget)
        if not pinned:
            return Fit(gave_up=budget.spent > budget.limit)
        fresh = entry._replace(realization=None, former=None)
        return self._fitter.fit(fresh, replace(request, graph=pinned), budget, max_price)

    @contextmanager
    def _no_ceiling(self, walk: Realization) -> Iterator[None]:
        """Lift ``small_demands_only`` along a walk, which may have been accepted before a reload set that."""
        ceiling = self._ledger.ceiling
        kept = {resource: ceiling[resource] for resource, _ in walk.uses(self._network)}
        for resource in kept:
            ceiling[resource] = UNLIMITED
        try:
            yield
        finally:
            for resource, units in kept.items():
                ceiling[resource] = units


def _within(one: Realization, other: Realization) -> bool:
    """Return whether a realization follows another's walk, with no demand above the other's."""
    return (
        one.places == other.places
        and all(any(_same_tap(a, b) and a.demand <= b.demand for b in other.taps) for a in one.taps)
        and all(a.demand <= b.demand for a, b in zip(one.stops, other.stops, strict=True))
        and all(a.links == b.links and a.demand <= b.demand for a, b in zip(one.segments, other.segments, strict=True))
    )


def _same_tap(one: Tap, other: Tap) -> bool:
    links = [tap.branch and tap.branch.links for tap in (one, other)]
    return (one.function, one.node, links[0]) == (other.function, other.node, links[1])


def _pin_walk(graph: PrGraph, walk: Realization, no_more: bool, budget: Budget, named: bool = False) -> PrGraph | None:
    """Return the graph whose one realization follows a walk, on the path of ``graph`` that loads it least; or None.

    With ``no_more``, no demand may be above the walk's. With ``named``, the vertices must have the stops' names.
    """
    vertices, edges, (states, layers, _) = graph
    leaving: dict[int, list[tuple[int, PrEdge]]] = {}
    for tail, head, edge in layers:
        leaving.setdefault(tail, []).append((head, edges[edge]))
    budget.spent += len(layers) // 4
    paths: dict[int, tuple[float, tuple[tuple[PrEdge, PrVertex], ...]]] = {0: (0, ())}  # by the state that they reach
    for stop, segment in _stages(walk):
        if budget.spent > budget.limit and not named:
            return None
        reached, paths = paths, {}
        for state, (load, path) in reached.items():
            budget.spent += len(leaving.get(state, ()))
            for head, way in leaving.get(state, ()):
                vertex = vertices[states[head]]
                if vertex.function != stop.function or (named and vertex.name != stop.vertex):
                    continue
                if no_more and (way.demand > segment.demand or vertex.demand > stop.demand):
                    continue
                total = load + way.demand * len(segment.links) + vertex.demand
                at = (stop.node,) if stop.node else ()  # a missing tap has none, and stays missing
                there = set(at).issubset(vertex.at) and _allows(way, segment)
                if there and (head not in paths or total < paths[head][0]):
                    step = way._replace(via=segment.links, avoid=()), vertex._replace(at=at)
                    paths[head] = total, (*path, step)
    source, end = walk.stops[0].node, paths.get(len(states) - 1)
    if not end or source not in vertices[0].at:
        return None
    count = len(steps := end[1])
    return PrGraph(
        (vertices[0]._replace(at=(source,)), *(vertex for _, vertex in steps)),
        tuple(way._replace(tail=index, head=index + 1) for index, (way, _) in enumerate(steps)),
        Unrolled(tuple(range(count + 1)), tuple((index, index + 1, index) for index in range(count)), count),
    )


def _stages(walk: Realization) -> Iterator[tuple[Stop | Tap, Segment]]:
    """Yield what stands for each pr-vertex after the source, with the links that lead there; a tap's branch too."""
    for index, (stop, segment) in enumerate(zip(walk.stops[1:], walk.segments, strict=True)):
        for tap in walk.taps:
            if tap.segment == index:
                yield tap, segment._replace(links=segment.links + (tap.branch.links if tap.branch else ()))
        yield stop, segment


def _allows(edge: PrEdge, segment: Segment) -> bool:
    links = set(segment.links)
    return links.isdisjoint(edge.avoid) and (edge.via is None or links.issubset(edge.via))
