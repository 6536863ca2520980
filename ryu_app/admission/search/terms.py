"""Searches on terms that the plain oracle does not know: a bound on the delay, a branch to each tap, and legs.

The first two are made by labels of (weight, delay), in native/labels.c, and are exact unless their budget runs out.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ryu_app.admission.search.budget import Budget, Undecided, layer_steps
from ryu_app.admission.search.paths import Ban, ProductPath
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.two_way import Query
from ryu_app.model.delays import to_nanoseconds
from ryu_app.model.prgraph import PrGraph

_LABELS_IN_A_STEP = 4
_PASSES = 2  # over each layer, for the delay and the weight still to go
_FEWEST_STEPS = 500  # that a search gets, whatever has been spent


class OutOfWorkError(Exception):
    """A search by labels needed more than its budget."""


class Terms(NamedTuple):
    """What a search keeps to. With ``fastest`` it seeks the least delay, not the least weight."""

    max_delay: float | None = None
    skipped: tuple[int, ...] = ()  # the taps, as states of the unrolled pr-graph, that get no copy
    fastest: bool = False

    def in_turn(self, search: ProductSearch, graph: PrGraph, query: Query, at_need: bool = False) -> Iterator[Terms]:
        """Yield the terms to try in turn: with every tap, without those that are down, and ``at_need`` with none."""
        yield self
        if search.has_taps(graph):
            if absent := search.absent_taps(query):
                yield self._replace(skipped=absent)
            every = tuple(state for state, vertex in enumerate(graph.unrolled.states) if graph.vertices[vertex].tap)
            if at_need and every != absent:
                yield self._replace(skipped=every)

    def lightest(
        self,
        search: ProductSearch,
        graph: PrGraph,
        query: Query,
        budget: Budget,
        limit: float,
        bans: Sequence[Ban] = (),
    ) -> ProductPath | None:
        """As ``ProductSearch.lightest``, on these terms. Raises OutOfWorkError."""
        if not (search.has_taps(graph) or search.has_legs):
            return self._lightest(search, graph, query, budget, limit, bans)
        found: list[tuple[int, int, frozenset[Ban], ProductPath]] = []
        order, tried, choices = itertools.count(), set(), [frozenset(bans)]
        while True:
            for each in choices:
                if each not in tried and (path := self._lightest(search, graph, query, budget, limit, tuple(each))):
                    heapq.heappush(found, (path.rank, next(order), each, path))
                tried.add(each)
            if not found:
                return None
            *_, barred, path = heapq.heappop(found)
            if not (culprits := search.loop(graph, path) or search.wrong_leg(graph, path)):
                return path
            if budget.spent > budget.limit:
                raise OutOfWorkError
            choices = [barred | {culprit} for culprit in culprits]

    def _lightest(
        self, search: ProductSearch, graph: PrGraph, query: Query, budget: Budget, limit: float, bans: Sequence[Ban]
    ) -> ProductPath | None:
        """Return the lightest path, which may yet go round a loop to pass nearer a tap, or take a wrong leg."""
        if not (self.fastest or search.has_taps(graph)):
            budget.spent += len(graph.unrolled.layers) * layer_steps(search.network) if search.has_legs else 0
            path = search.lightest(query, limit, bans)
            if not path or self.max_delay is None or search.delay(graph, path) <= to_nanoseconds(self.max_delay):
                return path
        return self._by_labels(search, graph, query, budget, limit, bans)

    def _by_labels(
        self, search: ProductSearch, graph: PrGraph, query: Query, budget: Budget, limit: float, bans: Sequence[Ban]
    ) -> ProductPath | None:
        budget.before(1)
        final = max(budget.limit - budget.spent, _FEWEST_STEPS)
        left = int(min(final, budget.allowance - budget.spent))
        path, labels = search.constrained(query, limit, bans, *self, left * _LABELS_IN_A_STEP)
        budget.spent += _PASSES * len(graph.unrolled.layers) * layer_steps(search.network)
        budget.spent += left if labels < 0 else labels // _LABELS_IN_A_STEP
        if labels < 0:
            raise OutOfWorkError if left == final else Undecided
        return path
