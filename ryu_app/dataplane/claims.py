"""Where a request's packets carry no tag and must be recognised by their IP headers, and when that fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ryu_app.dataplane import walk
from ryu_app.dataplane.overlap import unmarked
from ryu_app.model.match import Match
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class Claim(NamedTuple):
    """Packets that a request takes as its own when they come out of a stop."""

    stop: int
    place: tuple[str, int, str, str]  # the node, its port, and the source and destination addresses
    match: Match
    origin: tuple[str, str, str] | None  # sender, receiver and the address sent to; None if the match lost a field

    def clashes(self, other: Claim) -> bool:
        """Return whether a packet could be taken for the wrong one of two requests.

        Packets of one origin were told apart by priority at ingress, and the same priorities do so again.
        """
        return self.meets(other) and (self.origin is None or self.origin != other.origin)

    def meets(self, other: Claim) -> bool:
        """Return whether some packet fits both."""
        return self.place == other.place and self.match.overlaps(other.match)


def claims(network: Network, request: Request, realization: Realization) -> Iterator[Claim]:
    """Yield a request's claims behind its routed functions, and on the replies at its sink."""
    along, stops = walk.functions(network, realization), realization.stops
    source, sink = stops[0].node, stops[-1].node
    for row in walk.headers(network, realization, request.match, along):
        for stop, function in enumerate(along[1:], 1):
            if function and function.mode == "wire":
                continue
            if function:
                _, src, dst, match = row[stop]
                place = stops[stop].node, walk.stop_port(network, realization, stop, 1), src, dst
                yield Claim(stop, place, match, (source, sink, dst) if match == request.match else None)
            if request.symmetric:
                _, src, dst, match = row[stop - 1]
                place = stops[stop].node, walk.stop_port(network, realization, stop, 0), dst, src
                origin = (sink, source, row[-1].src) if row[-1].match == request.match else None
                yield Claim(stop, place, unmarked(match).mirrored(), origin)
