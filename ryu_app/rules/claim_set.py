"""The claims of one request, by their addresses. With lists they are too many to compare each with each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ryu_app.model.addresses import EVERY_ADDRESS, span
from ryu_app.rules.claims import Claim, Place, Slot

_Region = tuple[int, int, int, int]  # the first and last source address, and the same of the destination


def _region(claim: Claim) -> _Region:
    every = EVERY_ADDRESS[claim.place.version]
    sources, destinations = span(claim.match.src_ip or every), span(claim.match.dst_ip or every)
    return sources.first, sources.last, destinations.first, destinations.last


class ClaimSet:
    """Finds those of some claims that share packets with a given one."""

    def __init__(self, claims: Iterable[Claim]) -> None:
        self._places: dict[Place, dict[_Region, dict[Slot, Claim]]] = defaultdict(lambda: defaultdict(dict))
        for claim in claims:
            self.replace(None, claim)

    def replace(self, old: Claim | None, new: Claim | None) -> None:
        """Take account of a claim that comes, changes or goes."""
        if new:
            self._places[new.place][_region(new)][new[:3]] = new
        elif old:
            del self._places[old.place][_region(old)][old[:3]]

    def overlapping(self, claim: Claim) -> list[Claim]:
        """Return the claims that share a packet with ``claim``."""
        src_first, src_last, dst_first, dst_last = _region(claim)
        near = [
            claims
            for (src_low, src_high, dst_low, dst_high), claims in self._places[claim.place].items()
            if dst_low <= dst_last and dst_first <= dst_high and src_low <= src_last and src_first <= src_high
        ]
        return [each for claims in near for each in claims.values() if each.match.overlaps(claim.match)]
