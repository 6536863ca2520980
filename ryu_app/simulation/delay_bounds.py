"""Random bounds on the delay of generated requests."""

from __future__ import annotations

import math
import random
import re
from typing import Any, NamedTuple

from ryu_app.admission.search.oracle import Oracle
from ryu_app.model import fields
from ryu_app.model.errors import InputError, show
from ryu_app.model.limits import MAX_DELAY
from ryu_app.model.network import Network
from ryu_app.model.request import parse_request


class DelayRange(NamedTuple):
    """What bounds are drawn from: ms, or if ``relative``, multiples of each request's least delay."""

    low: float
    high: float
    relative: bool


def parse_delay_range(text: str) -> DelayRange:
    """Return the range in text such as ``20-50``, ``500us-2ms`` or ``1.2x-2x``. Raises ValueError."""
    ends = [end.strip().lower() for end in re.split(r"(?<=[^eE])-", text, maxsplit=1)]
    if relative := ends[-1].endswith("x"):
        low, high = (fields.number(end.removesuffix("x")) for end in (ends[0], ends[-1]))
        if not 0 < low <= 1e6 or high > 1e6:
            raise ValueError(f"multiples must be above 0 and at most 1e6, not {show(text)}")
    else:
        unit = "" if ends[0][-1:].isalpha() else re.sub(r".*[^a-z\u00b5\u03bc]", "", ends[-1])  # 1-2s is in seconds
        low, high = fields.delay(ends[0] + unit), fields.delay(ends[-1])
    if low > high:
        raise ValueError(f"the range {text} runs backwards")
    return DelayRange(low, high, relative)


class DelayBounds:
    """Gives requests a ``max_delay``. It has its own random numbers, so a seed gives the same requests without it."""

    def __init__(self, network: Network, among: DelayRange, seed: int) -> None:
        if not network.has_delays:
            raise InputError("--max-delay", "the topology has no delays; state some, or import a file with coordinates")
        self._network, self._among = network, among
        self._oracle, self._rng = Oracle(network), random.Random(f"delay {seed}")

    def bounded(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return a request's document with a bound, in whole microseconds."""
        bound = self._rng.uniform(self._among.low, self._among.high)
        if self._among.relative:
            if not (fastest := self._oracle.fastest(parse_request(request, self._network))):
                return request
            bound *= fastest.delay or 0
        return request | {"max_delay": fields.tidy(min(math.ceil(round(bound * 1000, 6)) / 1000, MAX_DELAY))}
