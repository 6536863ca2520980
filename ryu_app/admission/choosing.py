"""Allocate for a policy that chooses realizations itself, and the searches that it may use for that.

The policy is asked for one walk at a time. The engine adds the rest: the branches to taps that it leaves out, the
backup, and the asking again for each further share. The judge then sees the whole, as it sees any other realization.
"""

from __future__ import annotations

import heapq
import itertools
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ryu_app.admission.repair.taps import branches
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.fitting import Fitter
from ryu_app.admission.search.given_walks import NotAllowedError, checked_walk, outline, segment_along
from ryu_app.admission.search.last_resort import avoiding
from ryu_app.admission.search.oracle import copy_prices
from ryu_app.admission.search.pinning import pin_all
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.recasting import recast
from ryu_app.admission.search.shares import JudgeBeside
from ryu_app.admission.search.verdicts import REFUSED, Fit, Refused, Verdict
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import UNITS
from ryu_app.model.delays import walk_delay, within_bound
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import NO_LIMIT, Request
from ryu_app.model.shares import course_of, on_course, one_share

Check = Callable[[object], Realization | None]  # of a policy's answer
Ask = Callable[[Request, int, Check], Realization | None]  # for the checked walk of a request's share of some number

_LAST = 2**62  # in the order of arrival, for a request that is only being looked at
_ASK_STEPS = 300  # stand for a policy's own work, so that the controller asks only a few times in a turn


class Chooser:
    """Works on a Finder's ledger. While a policy is being asked, its searches are made for the entry in question."""

    def __init__(self, finder: Finder) -> None:
        self._finder = finder
        self._network = network = finder.network
        self._ledger = ledger = finder.ledger
        self._prices = array("d", ledger.price)
        self._search = ProductSearch(network, self._prices, ledger.room, ledger.ceiling)
        self._judge = JudgeBeside(network, ledger, finder.judge.constraints)
        self._fitter = Fitter(self._search, self._judge)
        self._asked: Entry | None = None
        self._beside: tuple[Realization, ...] = ()  # the other walks that it is to have

    # Asking the policy

    def fit(
        self,
        ask: Ask,
        entry: Entry,
        request: Request,
        budget: Budget,
        max_price: float,
        same_stops: bool = False,
        afresh: bool = False,
        closing: tuple[Realization, ...] | None = None,
    ) -> Verdict:
        """As ``ShareFitter.fit``, with the walks that ``ask`` returns. All the shares are placed anew."""
        if request.action == "drop":
            return self._finder.fitter.fit(entry, request, budget, max_price)
        if veto := self._judge.constraints.veto(entry):
            return Refused(vetoes=(veto,))
        if self._asked:
            raise ValueError("choose cannot get a quote from its own engine; use engine.cheapest, or a copy")
        closing = entry.closing if closing is None else closing
        formers = entry.route.shares if entry.route and not afresh else ()
        share, placed = self._as_served(request), list[Realization]()
        try:
            with self._ledger.trial():
                for walk in closing:
                    self._ledger.hold(walk)
                for number in range(request.split):
                    if placed:
                        self._ledger.hold(placed[-1])
                        share = replace(share, graph=on_course(share.graph, course_of(placed[0])) or share.graph)
                    self._asked, self._beside = entry, (*placed, *closing)
                    for offer in self._offers(share, formers[number : number + 1], same_stops):
                        budget.spent += _ASK_STEPS
                        if chosen := ask(offer, number, partial(self._checked, offer)):
                            placed.append(chosen)
                            break
                    else:
                        return REFUSED
        finally:
            self.stop_asking()
        return self._finder.judge.evaluate(entry, Realization.of([*placed, *closing]), budget, min(max_price, NO_LIMIT))

    def stop_asking(self) -> None:
        """Forget the entry in question."""
        self._asked = None

    def _offers(self, share: Request, formers: Sequence[Realization], same_stops: bool) -> Iterator[Request]:
        """Yield the forms in which a share is offered in turn, less those for which nothing has room.

        It is first kept off the last resorts, and first held to its former stops.
        """
        spared, product = self._fitter.last_resorts, self._finder.product
        graphs: list[PrGraph | None] = []
        for barred in (spared.links,) if same_stops else (spared.links, ()):
            graph = spared.keep_off(share, barred).graph
            graphs += [pin_all(graph, former.stops, former.taps) for former in formers]
            graphs += [] if same_stops else [graph]
        for each in dict.fromkeys(filter(None, graphs)):
            offer = share if each == share.graph else replace(share, graph=each)
            if product.lightest(product.compile(product.relaxed(offer)), math.inf):
                yield offer

    def _checked(self, offer: Request, answer: object) -> Realization | None:
        """Return a policy's answer, completed. None if it is to wait, or is sound but not among what was offered."""
        if answer is None:
            return None
        try:
            return self._completed(self._turn_to(offer), offer, answer)
        except ValueError as error:
            raise ValueError(f"bad realization for request {offer.id!r}: {error}") from None

    def _completed(self, entry: Entry, offer: Request, given: object) -> Realization | None:
        """Return a walk with its taps and its backup. Raises ValueError for a fault that a policy could have seen."""
        walk = checked_walk(self._network, self._as_served(entry.request).graph, given)
        verdict = self._judge.evaluate(entry, walk, Budget())
        if isinstance(verdict, Refused) and not verdict.vetoes:
            raise NotAllowedError(self._obstacle(entry.request, walk))
        made = self._with_taps(entry, verdict.realization) if isinstance(verdict, Fit) else None
        if not (made and recast(offer.graph, made, False, Budget())):
            return None
        if not entry.request.protect:
            return made
        plan, _ = self._fitter.protected.back_up(entry, made, Budget(), whole=True)
        return None if plan.obstacles else made._replace(backup=plan.backup)

    def _with_taps(self, entry: Entry, walk: Realization) -> Realization | None:
        """Give each missing tap the cheapest branch. Return None if one that is up can have none."""
        if not walk.missing_taps:
            return walk
        share, product = self._as_served(entry.request), self._finder.product
        vertices, _, (states, _, _) = share.graph
        down = {vertices[states[state]].name for state in product.absent_taps(product.compile(share))}
        servers = {vertex.name: vertex.at for vertex in vertices}
        for index, tap in enumerate(walk.taps):
            if tap.node or tap.vertex in down:
                continue
            with self._ledger.trial():
                self._ledger.hold(walk)
                find = partial(branches, self._finder, entry, walk, index, servers[tap.vertex], Budget())
                tapped = next(itertools.chain(find(self._fitter.last_resorts.links), find(())), None)
            if not tapped:
                return None
            walk = tapped
        return walk

    def _obstacle(self, request: Request, walk: Realization) -> str:
        """Say why the judge has refused a walk."""
        ledger = self._ledger
        for index, units in ledger.units(walk).items():
            resource, room = self._network.resources[index], ledger.room[index]
            if index in ledger.down:
                return f"{resource} is down or drained"
            if units > room:
                return f"it needs {units / UNITS:.10g} Mbit/s on {resource}, which has {room / UNITS:.10g} free"
        if not within_bound(self._network, request, walk):
            return f"it takes {walk_delay(self._network, walk):.10g} ms, and max_delay is {request.max_delay:.10g}"
        return "it skips a function that is up"

    # What a policy may use

    def cheapest(self, request: Request, prices: Sequence[float] | None) -> Realization | None:
        """See ``Engine.cheapest``."""
        return next(self.candidates(request, prices), None)

    def candidates(self, request: Request, prices: Sequence[float] | None) -> Iterator[Realization]:
        """Yield the cheapest walk that fits, and then in turn the cheapest that lacks a part of an earlier one."""
        self._ledger.refresh()
        copy_prices(self._ledger.price if prices is None else prices, self._prices)
        search = self._fitter.choose if prices is None else self._fitter.cheapest  # start costs go with its own prices
        entry, graphs, order = self._turn_to(request), [self._as_served(request).graph], itertools.count()
        found: list[tuple[float, int, int, PrGraph, Realization]] = []
        seen: set[object] = set()
        while True:
            for graph in graphs:
                verdict = search(entry, graph, self._search.compile_graph(graph), Budget(), math.inf)
                if isinstance(verdict, Fit) and (walk := verdict.realization._replace(backup=None))[1:] not in seen:
                    seen.add(walk[1:])
                    heapq.heappush(found, (walk.weight, walk.hops, next(order), graph, walk))
            if not found:
                return
            *_, graph, walk = heapq.heappop(found)
            yield walk
            graphs = _without_one_part(graph, walk)

    def build(
        self, request: Request, stops: Sequence[str], paths: Sequence[Sequence[str]] | None
    ) -> Realization | None:
        """See ``Engine.build``."""
        network, share = self._network, self._as_served(request)
        if not (found := outline(network, share.graph, stops)):
            return None
        made, taps, edges = found
        if paths is None:
            graph = pin_all(share.graph, made)
            return self.cheapest(replace(share, graph=graph), None) if graph else None
        if len(paths) != len(edges):
            raise ValueError(f"{len(made)} stops need {len(edges)} paths, not {len(paths)}")
        legs = zip(made, paths, edges, strict=False)
        segments = tuple(segment_along(network, stop.node, path, edge, self._ledger.room) for stop, path, edge in legs)
        return self.fitted(request, Realization(0, made, segments, taps=taps))

    def fitted(self, request: Request, given: Realization) -> Realization | None:
        """Return a walk with its taps and today's price, if the request could have it, price aside."""
        self._ledger.refresh()
        with suppress(NotAllowedError):
            if walk := self._completed(self._turn_to(request), self._as_served(request), given):
                return self._judge.priced(walk._replace(backup=None))
        return None

    def _turn_to(self, request: Request) -> Entry:
        """Return the entry that a request's walks are judged for, and tell the judge of its other walks."""
        if self._asked and self._asked.id == request.id:
            self._judge.beside = self._beside
            return self._asked
        self._judge.beside = ()
        return Entry(request, _LAST)

    def _as_served(self, request: Request) -> Request:
        """Return one share of a request, on the instances that are up."""
        return self._ledger.instances.narrow(one_share(request))


def _without_one_part(graph: PrGraph, walk: Realization) -> list[PrGraph]:
    """Return a pr-graph for each stop of a walk that cannot make that stop, and one for each link that avoids it."""
    graphs = []
    for stop in walk.stops:
        vertices = tuple(
            vertex._replace(at=tuple(node for node in vertex.at if node != stop.node))
            if vertex.name == stop.vertex
            else vertex
            for vertex in graph.vertices
        )
        graphs.append(graph._replace(vertices=vertices))
    for link in dict.fromkeys(link for segment in walk.segments for link in segment.links):
        graphs.append(graph._replace(edges=tuple(avoiding(edge, [link]) for edge in graph.edges)))
    return graphs
