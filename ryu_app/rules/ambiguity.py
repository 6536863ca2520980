"""Where a request's packets carry no tag and must be recognised by their IP headers, and when that fails."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby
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
    place: tuple[str, int, str, str]  # the node, its port, and the source and destination pieces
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


def claims(network: Network, request: Request, realization: Realization) -> Iterable[Claim]:
    """Return a request's claims behind its routers and NATs, and on the replies at its sink."""
    every = _claims(network, request, realization)
    return dict.fromkeys(every) if network.has_routes else every


def _claims(network: Network, request: Request, realization: Realization) -> Iterator[Claim]:
    along, stops, src_port = walk.functions(network, realization), realization.stops, request.match.src_port
    source, sink = stops[0].node, stops[-1].node
    for version, rows in groupby(walk.headers(network, realization, request.match, along), lambda row: row[0].version):
        nats = [(s.node, s.function) for s, f in zip(stops, along, strict=True) if walk.nat_pool(f, version)]
        told_by = _told_by(network, request, source, version, along)
        for row in rows:
            replies = (sink, source, *nats, told_by[-1]) if row[-1].match.src_port == src_port else None
            for stop, function in enumerate(along[1:], 1):
                if function and not forgets(function):
                    continue
                if function:
                    _, src, dst, match = row[stop]
                    place = stops[stop].node, walk.stop_port(network, realization, stop, 1), src, dst
                    yield Claim(
                        stop, place, match, (source, sink, told_by[stop]) if match.src_port == src_port else None
                    )
                if request.symmetric:
                    _, src, dst, match = row[stop - 1]
                    place = stops[stop].node, walk.stop_port(network, realization, stop, 0), dst, src
                    yield Claim(stop, place, unmarked(match).mirrored(), replies)


def _told_by(
    network: Network, request: Request, source: str, version: int, along: list[Function | None]
) -> list[object]:
    """Return, for each segment, what two requests must agree in for a source address to mean the same to both.

    That is the pools so far, and once those give two of the host's addresses the same one, the ``src_ip`` too.
    """
    if not network.nodes[source].routes:
        return [None] * len(along)
    pools, src_ip = walk.nat_pools(along, version), request.match.src_ip
    return [
        (*filter(None, pools[:count]), None if each.apart else src_ip)
        for count, each in enumerate(walk.sources(network, source, version, src_ip, pools), 1)
    ]
