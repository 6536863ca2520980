"""Where a request's packets carry no tag and must be recognised by their IP headers, and when that fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ryu_app.model.match import Match
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.overlap import unmarked


class Claim(NamedTuple):
    """Packets that a request takes as its own when they come out of a stop."""

    stop: int
    place: tuple[str, int, str, str]  # the node, its port, and the source and destination addresses
    match: Match
    origin: tuple[object, ...] | None  # sender, receiver, and for replies the NATs; None if the match lost a field

    def clashes(self, other: Claim) -> bool:
        """Return whether a packet could be taken for the wrong one of two requests.

        Packets of one origin were told apart by priority at ingress, and the same priorities do so again.
        """
        return self.could_clash(other) and self.match.overlaps(other.match)

    def could_clash(self, other: Claim) -> bool:
        """Return whether the two clash if their matches overlap."""
        return self.place == other.place and (self.origin is None or self.origin != other.origin)

    def meets(self, other: Claim) -> bool:
        """Return whether some packet fits both."""
        return self.place == other.place and self.match.overlaps(other.match)


def forgets(function: Function) -> bool:
    """Return whether packets are known only by their headers at a function: a router drops tags, a NAT ignores them."""
    return function.mode == "routed" or bool(function.snat or function.snat6)


def claims(network: Network, request: Request, realization: Realization) -> Iterator[Claim]:
    """Yield a request's claims behind its routers and NATs, and on the replies at its sink."""
    along, stops = walk.functions(network, realization), realization.stops
    source, sink = stops[0].node, stops[-1].node
    for row in walk.headers(network, realization, request.match, along):
        nats = [(s.node, s.function) for s, f in zip(stops, along, strict=True) if walk.nat_pool(f, row[0].version)]
        replies = (sink, source, *nats) if row[-1].match == request.match else None
        for stop, function in enumerate(along[1:], 1):
            if function and not forgets(function):
                continue
            if function:
                _, src, dst, match = row[stop]
                place = stops[stop].node, walk.stop_port(network, realization, stop, 1), src, dst
                yield Claim(stop, place, match, (source, sink) if match == request.match else None)
            if request.symmetric:
                _, src, dst, match = row[stop - 1]
                place = stops[stop].node, walk.stop_port(network, realization, stop, 0), dst, src
                yield Claim(stop, place, unmarked(match).mirrored(), replies)
