"""What idle capacity is worth to lending, and what a recall costs. Both are in the unit of benefits.

Idle capacity is of use in two ways: a better loan may take it, and an accept that finds it need not recall a loan.
So its price has a part from the resource's worth to the waiting requests, and a part from the cost of a recall.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ryu_app.admission.state.ledger import UNITS
from ryu_app.model.request import Request

Units = NDArray[np.int64]  # one amount for each resource, in the ledger's units
Vector = NDArray[np.float64]

_TOP = 0.85  # a full resource costs this many times its worth,
_RISK = 0.25  # plus this share of a recall for a usual demand,
_STEEPNESS = 6.5  # and an emptier one exponentially less
_RECALLS = 0.185  # the credit that each event earns; each recall spends 1
_LEAST_CREDIT, _MOST_CREDIT = -12, 20
_THRIFT = 0.2  # a recall costs a usual benefit when the credit is 0, and exponentially less with more


class Usual(NamedTuple):
    """The median benefit of the waiting requests, and their median demand."""

    benefit: float
    demand: float

    @classmethod
    def of(cls, requests: Sequence[Request]) -> Usual:
        """Return the medians of some requests."""
        return cls(median(each.benefit for each in requests), median(map(largest_demand, requests)) or 1)


def largest_demand(request: Request) -> float:
    """Return the most Mbit/s that a request takes in one use of a resource."""
    return max(request.demands, default=0)


class LoanPrices:
    """The prices of one lender. ``credit`` is the number of recalls that it may still cause by choice."""

    def __init__(self, capacity: Sequence[int]) -> None:
        self._scale = np.array(capacity, float) / _STEEPNESS
        self._worth, self._floor = np.zeros(len(capacity)), 0.0
        self._usual = Usual(0, 1)
        self.credit = 0.0

    def learn(self, worth: Sequence[float], floor: float, usual: Usual) -> None:
        """Take up each resource's worth, and a unit price too low to keep anyone out, which makes short walks win."""
        self._worth, self._floor, self._usual = np.array(worth), floor, usual

    def count(self, events: int, recalls: int) -> None:
        """Add the credit of some events, and take off that of some recalls, whatever caused them."""
        self.credit = min(max(self.credit + _RECALLS * events - recalls, _LEAST_CREDIT), _MOST_CREDIT)

    @property
    def recall_cost(self) -> float:
        """What a recall must gain to be worth its credit."""
        return self._usual.benefit * math.exp(-_THRIFT * self.credit)

    def at(self, idle: Units) -> Vector:
        """Return each resource's unit price, for 1 Mbit/s, when so much of it is idle."""
        return self._floor + self._above_floor(idle)

    def gain(self, idle: Units, then: Units) -> float:
        """Return how much more the idle capacity is worth after a change: the integral of the unit prices."""
        return float((self._above_floor(idle) - self._above_floor(then)) @ self._scale) / UNITS

    def _above_floor(self, idle: Units) -> Vector:
        when_full = _TOP * self._worth + _RISK * self.recall_cost / self._usual.demand
        fall: Vector = np.exp(np.maximum(idle, 0) / -self._scale)
        return when_full * fall
