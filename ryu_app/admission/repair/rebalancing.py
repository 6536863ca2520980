"""Moves the accepted requests that would gain by another walk, when an operator asks for it.

A request keeps its chain, its taps' servers and its stateful function instances. It takes only room that is free, at a
price that an arrival could pay, so it displaces nobody and the theorem still speaks about it.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.pinning import pin_all
from ryu_app.admission.search.verdicts import REFUSED, Fit, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.tasks import Task, Work
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization

MAX_PASSES = 20  # over all requests. A move may make room for one that was looked at before it.
_CLEARLY_CHEAPER = 0.9  # of today's price of the walk that a request has
_ROUNDING = 1 + 1e-9


class Improve(Task):
    """The search for a walk by which an accepted request would gain, and lose nothing."""

    cause = Cause.REBALANCED

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        entry, network, old = self.entry, finder.network, self.entry.realization
        assert old
        if not (request := finder.narrow(entry.request)):
            return REFUSED
        self.max_price = math.inf if entry.over_price else request.max_price
        graph = finder.ledger.instances.narrow(request).graph
        on_last_resort = bool(_last_resorts(network, old))
        for other_hosts in (False, True) if on_last_resort else (False,):
            if choices := _choices(network, graph, old, other_hosts):
                found = finder.fitter.fit(entry, replace(request, graph=choices), budget, self.max_price, afresh=True)
                if isinstance(found, Fit) and _is_better(finder, old, found.realization):
                    return found
        return REFUSED


def one_pass(book: Book) -> Work:
    """Yield a task for each accepted request, the oldest first."""
    for request_id in [entry.id for entry in sorted(book.entries.values(), key=lambda entry: entry.seq)]:
        entry = book.entries.get(request_id)
        yield Improve(entry) if entry and entry.accepted and entry.route and not entry.retiring else 1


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


def _is_better(finder: Finder, old: Realization, new: Realization) -> bool:
    """Return whether a walk has fewer last resorts; or as many, and is clearly cheaper, or shorter and no dearer."""
    if _loses(old, new):
        return False
    had, has = (len(_last_resorts(finder.network, walk)) for walk in (old, new))
    if has != had or (old.stops[0], old.stops[-1]) != (new.stops[0], new.stops[-1]):
        return has < had
    old_price, new_price = finder.judge.price(old), finder.judge.price(new)
    return new_price < _CLEARLY_CHEAPER * old_price or (new.hops < old.hops and new_price <= old_price * _ROUNDING)


def _loses(old: Realization, new: Realization) -> bool:
    """Return whether a walk lacks a function, a tap or protection that the old one has."""
    if new.backup and new.backup.unprotected:
        return True
    return not (set(new.skipped) <= set(old.skipped) and set(new.missing_taps) <= set(old.missing_taps))


def _last_resorts(network: Network, walk: Realization) -> set[str]:
    return {link for path in walk.paths for link in path.links if network.links[link].last_resort}
