"""Requests that share one NAT address.

Between such a NAT and the sink, nothing in a packet says whose it is. So the requests that could be confused there
must have the same *ending*: the same stops and links from the NAT on. They then share its placements, whose keys name
the ending and no request. Replies are told apart again once the NAT has put their addresses back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ryu_app.model.addresses import span
from ryu_app.model.network import Function
from ryu_app.model.realization import Realization


class Ending(NamedTuple):
    """A walk from a NAT that has one address to the sink. Equal endings treat packets alike."""

    places: tuple[tuple[str, str | None], ...]  # the node and function of each stop
    links: tuple[tuple[str, ...], ...]
    taps: tuple[tuple[int, str], ...]  # the segment, counted from the NAT, and the function of each

    @property
    def functions(self) -> tuple[object, ...]:
        """What its packets pass, wherever that runs."""
        return *(function for _, function in self.places), *self.taps

    def start_in(self, walk: Realization) -> int:
        """Return the NAT's position among the stops of a walk that ends so."""
        return len(walk.stops) - len(self.places)


def has_one_address(function: Function | None, version: int) -> bool:
    """Return whether a function gives all the sources of one IP version the same address, and routes."""
    if not (function and function.mode == "routed"):
        return False
    pool = function.snat if version == 4 else function.snat6
    return bool(pool and span(pool).size == 1)


def ending_of(walk: Realization, along: Sequence[Function | None]) -> Ending | None:
    """Return the part of a walk that other requests can share, if any. ``along`` has the function at each stop.

    One meter holds the replies of all who share it. So a walk whose demand changes beyond the NAT shares nothing.
    """
    for nat, function in enumerate(along):
        if has_one_address(function, 4) or has_one_address(function, 6):
            reaching = [segment.demand for segment in walk.segments[:nat] if segment.links][-1:]
            if len({*reaching, *(segment.demand for segment in walk.segments[nat:])}) > 1:
                return None
            taps = tuple((tap.segment - nat, tap.function) for tap in walk.taps if tap.segment >= nat)
            return Ending(tuple(walk.places[nat:]), tuple(segment.links for segment in walk.segments[nat:]), taps)
    return None
