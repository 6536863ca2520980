"""OPT_f, the fractional optimum: a path LP that column generation solves with HiGHS and the oracle.

There is a row for each resource and for each request, and a column for each realization found so far.
The duals of the resources are prices. Under them the oracle finds better columns, and weak duality
turns the same searches into an upper bound, so the work can stop at any moment with a true answer.
"""

from __future__ import annotations

import math
import time
from array import array
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from ryu_app.admission.search.columns import Column, column_of
from ryu_app.admission.search.paths import ProductPath
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.state.ledger import UNLIMITED
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request

Vector = NDArray[np.float64]

_SMOOTHING = 0.7  # the share of the best prices so far in the next ones tried; raw duals swing wildly
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1


class Optimum(NamedTuple):
    """``benefit <= OPT_f <= upper_bound``. ``prices`` prove the bound, one for each of ``network.resources``."""

    benefit: float
    upper_bound: float
    prices: list[float]


def fractional_optimum(
    network: Network,
    requests: Iterable[Request | Mapping[str, Any]],
    *,
    without: Iterable[int] = (),
    gap: float = 1e-6,
    seconds: float = math.inf,
) -> Optimum:
    """Return the most benefit that the requests could give if each might be split and served in part.

    The two ends of the answer are within ``gap`` of each other, unless ``seconds`` run out first.
    Resources whose index is in ``without`` are not used. Raises InputError for a bad request.
    Delay bounds and the copies for taps are left out, which can only raise the optimum.

    >>> from ryu_app import parse_network
    >>> network = parse_network({"nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}},
    ...                          "links": [{"ends": ["a", "b"], "capacity": 10}]})
    >>> wish = {"from": "a", "to": "b", "bandwidth": 8}
    >>> round(fractional_optimum(network, [{"benefit": 80, **wish}, {"benefit": 40, **wish}]).benefit)
    90
    """
    parsed = [each if isinstance(each, Request) else parse_request(each, network) for each in requests]
    return PathLP(network, without).solve(parsed, gap=gap, seconds=seconds)


class _Commodity:
    """Requests that ask for the same thing, and the realizations that served them last time."""

    __slots__ = ("columns", "count", "query", "request")

    def __init__(self, request: Request, search: ProductSearch) -> None:
        self.request = request
        self.query = search.compile(request)
        self.count = 0
        self.columns: list[Column] = []


class PathLP:
    """Solves one set of requests after another, each time starting from the last prices and realizations."""

    def __init__(self, network: Network, without: Iterable[int] = ()) -> None:
        self.network = network
        self.without = frozenset(without)
        self._capacity = np.array([resource.capacity for resource in network.resources], float)
        room = array("q", [UNLIMITED]) * len(self._capacity)
        for resource in self.without:
            room[resource] = -1
        price = array("d", bytes(8 * len(room)))
        self._search = ProductSearch(network, price, room, array("q", [UNLIMITED]) * len(room))
        self._price = np.frombuffer(price)
        self._best = np.zeros(len(room))
        self._commodities: dict[Any, _Commodity] = {}

    def solve(
        self,
        requests: Iterable[Request],
        *,
        gap: float = 1e-6,
        seconds: float = math.inf,
        rounds: float = math.inf,
        share: float | Vector = 1.0,
    ) -> Optimum:
        """Return the optimum on a ``share`` of each capacity, after at most ``rounds`` runs of the solver."""
        deadline = time.monotonic() + seconds
        commodities = self._gather(requests)
        capacity = self._capacity * share
        lower, upper = 0.0, math.fsum(each.request.benefit * each.count for each in commodities)
        if not commodities:
            return Optimum(0.0, 0.0, [0.0] * len(capacity))
        master = _Master(capacity, commodities)
        self._seed(master, commodities, capacity, deadline)
        best, center = np.zeros(len(capacity)), self._best
        while upper - lower > gap * upper and rounds > 0 and (solved := master.solve(deadline)):
            rounds -= 1
            lower, duals, surplus = solved
            for smoothing in (_SMOOTHING, 0.0):
                if upper - lower <= gap * upper:
                    break
                prices = smoothing * center + (1 - smoothing) * duals
                bound, added = self._price_out(master, commodities, prices, duals, surplus, deadline)
                if (bound := bound + float(capacity @ prices)) < upper:
                    upper, best, center = bound, prices, prices
                if added:
                    break
            else:
                break
        master.keep_used_columns()
        self._best = best
        return Optimum(min(lower, upper), upper, best.tolist())

    def _gather(self, requests: Iterable[Request]) -> list[_Commodity]:
        known, self._commodities = self._commodities, {}
        for request in (self._search.relaxed(each) for each in requests if each.benefit):
            key = request.benefit, request.graph.vertices, request.graph.edges
            if (commodity := self._commodities.get(key)) is None:
                self._commodities[key] = commodity = known.get(key) or _Commodity(request, self._search)
                commodity.count = 0
            commodity.count += 1
        return list(self._commodities.values())

    def _seed(self, master: _Master, commodities: list[_Commodity], capacity: Vector, deadline: float) -> None:
        """Give every new request a first column, spread out by prices that rise with the load."""
        load = np.zeros(len(capacity))
        base = self._best + (self._best.max(initial=0) or 1) * 0.02 * capacity.min(initial=math.inf) / capacity
        self._price[:] = base
        for index, commodity in enumerate(commodities):
            if not commodity.columns:
                if time.monotonic() > deadline:
                    return
                if not (path := self._search.lightest(commodity.query, math.inf)):
                    continue
                commodity.columns = [column := column_of(self._search, commodity.request, path)]
                for resource, amount in zip(*column, strict=True):
                    load[resource] += amount / capacity[resource]
                    self._price[resource] = base[resource] * (1 + min(load[resource], 10))
            for column in commodity.columns:
                master.add(index, column)

    def _price_out(
        self,
        master: _Master,
        commodities: list[_Commodity],
        prices: Vector,
        duals: Vector,
        surplus: list[float],
        deadline: float,
    ) -> tuple[float, int]:
        """Return the requests' part of the bound under ``prices``, and how many improving columns were added."""
        self._price[:] = prices
        dual, lightest = duals.tolist(), self._search.lightest
        bound, added, late = 0.0, 0, False
        for index, commodity in enumerate(commodities):
            benefit = commodity.request.benefit
            if late := late or time.monotonic() > deadline:
                bound += benefit * commodity.count
            elif path := lightest(commodity.query, benefit):
                bound += (benefit - path.weight) * commodity.count
                if master.is_new(index, path):
                    column = column_of(self._search, commodity.request, path)
                    weight = sum([dual[resource] * amount for resource, amount in zip(*column, strict=True)])
                    if benefit - weight - surplus[index] > 1e-9 * benefit:
                        added += master.add(index, column, path)
        return bound, added


class _Master:
    """The LP over the columns found so far, scaled so that no coefficient or cost is above 1."""

    def __init__(self, capacity: Vector, commodities: list[_Commodity]) -> None:
        self._capacity = capacity
        self._commodities = commodities
        self._count = np.array([each.count for each in commodities], float)
        self._benefit = np.array([each.request.benefit for each in commodities], float)
        self._unit = 0.0  # the benefit that a cost of 1 stands for
        self._columns: dict[tuple[int, Column], None] = {}
        self._paths: set[Any] = set()
        self._pending: list[tuple[int, Column]] = []
        self._flows: list[float] = []
        self._highs = highs = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            highs.setOptionValue(option, value)
        rows = len(capacity) + len(commodities)
        upper = np.concatenate([np.ones(len(capacity)), self._count])
        highs.addRows(rows, np.full(rows, -highspy.kHighsInf), upper, 0, np.zeros(rows, np.int32), [], [])

    def is_new(self, index: int, path: ProductPath) -> bool:
        return (index, *path.steps) not in self._paths

    def add(self, index: int, column: Column, path: ProductPath | None = None) -> bool:
        if path:
            self._paths.add((index, *path.steps))
        if new := (index, column) not in self._columns:
            self._columns[index, column] = None
            self._pending.append((index, column))
        return new

    def solve(self, deadline: float) -> tuple[float, Vector, list[float]] | None:
        """Return the benefit, the price of 1 Mbit/s on each resource, and each request's surplus; None if late."""
        highs, resources = self._highs, len(self._capacity)
        if not self._columns:
            return 0.0, np.zeros(resources), [0.0] * len(self._commodities)
        if (left := deadline - time.monotonic()) <= 0:
            return None
        highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX if self._flows else _DUAL_SIMPLEX)
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        self._flush()
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        self._flows = solution.col_value
        duals = np.maximum(-np.array(solution.row_dual), 0.0) * self._unit + 0.0
        return -highs.getObjectiveValue() * self._unit, duals[:resources] / self._capacity, duals[resources:].tolist()

    def keep_used_columns(self) -> None:
        """Leave each commodity the columns that carry flow, or else its newest."""
        used: dict[int, list[Column]] = {}
        for position, (index, column) in enumerate(self._columns):
            self._commodities[index].columns = [column]
            if position < len(self._flows) and self._flows[position] > 0:
                used.setdefault(index, []).append(column)
        for index, columns in used.items():
            self._commodities[index].columns = columns

    def _flush(self) -> None:
        pending, self._pending = self._pending, []
        capacity = np.concatenate([self._capacity, np.ones(len(self._commodities))])
        rows = np.array([r for index, column in pending for r in (*column[0], len(self._capacity) + index)], np.int32)
        values = np.array([amount for _, column in pending for amount in (*column[1], 1.0)]) / capacity[rows]
        sizes = np.array([len(column[0]) + 1 for _, column in pending])
        starts = (np.cumsum(sizes) - sizes).astype(np.int32)
        largest = np.maximum.reduceat(values, starts)
        costs = self._benefit[[index for index, _ in pending]] / largest
        self._unit = self._unit or float(costs.max())
        count, values = len(pending), values / np.repeat(largest, sizes)
        self._highs.addCols(
            count, -costs / self._unit, np.zeros(count), np.full(count, np.inf), len(rows), starts, rows, values
        )
