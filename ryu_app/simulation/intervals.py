"""The confidence interval of a mean, by Student's t."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A mean, and half the width of its interval. One value has no interval."""

    mean: float
    margin: float | None

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The low and the high end of the interval."""
        return (None, None) if self.margin is None else (self.mean - self.margin, self.mean + self.margin)


def estimate(values: Sequence[float]) -> Estimate:
    """Return the mean of independent values, with its interval at ``CONFIDENCE``."""
    count, mean = len(values), statistics.fmean(values)
    return Estimate(mean, _critical_t(count - 1) * statistics.stdev(values) / math.sqrt(count) if count > 1 else None)


@cache
def _critical_t(freedom: int) -> float:
    """With t = sqrt(freedom) tan(angle), the density is proportional to cos(angle)^(freedom - 1). Bisect on that."""

    def area(angle: float) -> float:
        sine, cosine = math.sin(angle), math.cos(angle)
        total = angle if freedom % 2 else sine
        for power in range(3 - freedom % 2, freedom, 2):  # the reduction formula for the integral of cos^power
            total = (cosine ** (power - 1) * sine + (power - 1) * total) / power
        return total

    low, high, wanted = 0.0, math.pi / 2, CONFIDENCE * area(math.pi / 2)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if area(middle) < wanted else (low, middle)
    return math.sqrt(freedom) * math.tan(low)
