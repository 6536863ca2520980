"""A running total of benefits that does not drift, however many come and go."""

from __future__ import annotations

import math

from ryu_app.model.fields import tidy

_BITS = 113  # the least benefit is above 2^-60 and has 53 bits, so every benefit scales to a whole number


class ExactSum:
    """Rounds only when it is read."""

    def __init__(self) -> None:
        self._scaled = 0

    def add(self, benefit: float) -> None:
        """Add a benefit, or take one away by its negative."""
        self._scaled += int(math.ldexp(benefit, _BITS))

    def __sub__(self, other: ExactSum) -> float:
        return (self._scaled - other._scaled) / (1 << _BITS)

    @property
    def value(self) -> float:
        """The total."""
        return tidy(self._scaled / (1 << _BITS))
