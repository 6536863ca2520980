"""Notices a bond that keeps sending by a leg on another switch than its requests use, where its packets are dropped."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

from ryu_app.rules.pipeline import PLACEMENT_TABLE
from ryu_app.switches import openflow

_APART = 5.0  # seconds between two readings, so that one failover shows in at most two


class IdleLegs:
    """``busy`` has the ports of one switch whose drops have grown in three readings running."""

    def __init__(self) -> None:
        self._read_at = -math.inf
        self._dropped: Counter[int] = Counter()
        self._growing: dict[int, int] = {}
        self.busy: list[int] = []

    def read(self, flows: Iterable[openflow.Flow], now: float) -> None:
        """Take Pathfold's rules as an audit has read them. Only at such a leg does a placement drop."""
        if now < self._read_at + _APART:
            return
        dropped: Counter[int] = Counter()
        for flow in flows:
            if flow.key[0] == PLACEMENT_TABLE and not flow.instructions and (port := openflow.in_port(flow)):
                dropped[port] += flow.packets
        self._growing = {port: self._growing.get(port, 0) + 1 for port in dropped - self._dropped}
        self._read_at, self._dropped = now, dropped
        self.busy = sorted(port for port, readings in self._growing.items() if readings >= 3)
