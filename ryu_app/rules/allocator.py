"""Hands out the tag and the meter ids of each accepted request."""

from __future__ import annotations

from collections import defaultdict

from ryu_app.admission.constraints import Conflict, Limit
from ryu_app.admission.entry import Allocation, Entry, Reason
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.id_pool import IdPool

_SPARE_TAGS, _SPARE_METERS = 1 << 16, 1 << 8


class Allocator:
    """Only accepted entries take anything here; a displaced one keeps just its priority."""

    def __init__(self, network: Network) -> None:
        self._network = network
        limits = network.dataplane
        self._tags = IdPool(1, limits.max_tags, _SPARE_TAGS)
        self._meters: dict[str, IdPool] = defaultdict(
            lambda: IdPool(limits.first_meter, limits.max_meters, _SPARE_METERS)
        )

    def allocate(
        self, request: Request, realization: Realization, priority: int, former: Entry | None
    ) -> Conflict | Allocation:
        """Return what accepting would take, or why there is not enough. Changes nothing."""
        tag = self._tags.peek()
        if tag is None:
            count = self._network.dataplane.max_tags
            return Conflict("no_tag", f"all {count} tags are in use; end a request, or raise dataplane.max_tags")
        meters: list[int] = []
        chosen: dict[str, list[int]] = {}
        policers = walk.policers(self._network, realization, request.symmetric)
        for switch, _, _, _ in policers:
            here = chosen.setdefault(switch, [])
            number = self._meters[switch].peek(here)
            if number is None:
                text = f"the meter ids of {switch} are all in use; end a request, or raise dataplane.max_meters"
                return Conflict("no_meter", text, tuple({p.segment + p.reply for p in policers if p.switch == switch}))
            here.append(number)
            meters.append(number)
        return Allocation(tag, priority, tuple(meters))

    def reserve(self, entry: Entry) -> None:
        """Mark an entry's ids as in use."""
        if entry.realization:
            self._tags.take(entry.allocation.tag)
            policers = walk.policers(self._network, entry.realization, entry.request.symmetric)
            for policer, number in zip(policers, entry.allocation.meters, strict=True):
                self._meters[policer.switch].take(number)

    def release(self, entry: Entry) -> None:
        """Undo ``reserve``."""
        if entry.realization:
            self._tags.give_back(entry.allocation.tag)
            policers = walk.policers(self._network, entry.realization, entry.request.symmetric)
            for policer, number in zip(policers, entry.allocation.meters, strict=True):
                self._meters[policer.switch].give_back(number)

    def set_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        """As ``Constraints.set_limit``."""

    def room(self, limit: Limit) -> int | None:
        """As ``Constraints.room``."""
        return None
