"""Where a request's packets carry no label and must be recognised by their IP headers, and when that fails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.match import Match
from ryu_app.model.network import Function, Network, SwitchPort
from ryu_app.model.realization import Realization
from ryu_app.rules import walk
from ryu_app.rules.address_classes import Addresses
from ryu_app.rules.headers import Header, Sources, headers, nat_pool, nat_pools, sources, versions
from ryu_app.rules.overlap import unmarked
from ryu_app.rules.shared_nat import Ending, ending_of, has_one_address


class Signature(NamedTuple):
    """The packets that a request takes as its own when they come out of a stop."""

    stop: int
    place: tuple[str, SwitchPort | None, Addresses, Addresses, int]  # node, port, the two addresses, IP version
    match: Match
    origin: tuple[object, ...] | None  # sender, receiver, and for replies the NATs; None if the match lost a field
    ending: Ending | None = None  # of the walk, if this lies in it
    retiring: bool = False
    lost_mark: tuple[int | None, tuple[object, ...]] | None = (
        None  # the DSCP value that it had, and the functions ahead
    )

    def clashes(self, other: Signature) -> bool:
        """Return whether a packet could be taken for the wrong one of two requests, and so leave its walk."""
        return self.could_clash(other) and self.match.overlaps(other.match)

    def could_clash(self, other: Signature) -> bool:
        """Return whether the two clash if their matches overlap.

        Packets of one origin were told apart by priority at ingress, and the same priorities do so again.
        """
        if self.place != other.place:
            return False
        if self.origin is not None and self.origin == other.origin:
            return self.differs_in_mark(other)
        if self.ending and other.ending:  # a retiring request will follow the other, or be displaced
            same_functions = self.ending.functions == other.ending.functions
            return not (self.ending == other.ending or (other.retiring and same_functions))
        return True

    def differs_in_mark(self, other: Signature) -> bool:
        """Return whether only a mark that may be lost keeps the packets of the two from each other's functions."""
        if not (self.lost_mark and other.lost_mark):
            return False
        return all(own != theirs for own, theirs in zip(self.lost_mark, other.lost_mark, strict=True))

    def meets(self, other: Signature) -> bool:
        """Return whether some packet fits both."""
        return self.place == other.place and self.match.overlaps(other.match)


def forgets(function: Function | None) -> bool:
    """Return whether a function knows packets only by their headers: a router drops labels, a NAT ignores them."""
    return bool(function and (function.mode == "routed" or function.translates))


def signatures(network: Network, entry: Entry, made: Realization) -> Iterator[Signature]:
    """Yield a request's signatures behind its routers and NATs, and on the replies at its sink.

    A displaced request keeps only those at which its replies are dropped.
    """
    request, stops, last = entry.request, made.stops, len(made.stops) - 1
    along = walk.remaining_functions(network, made)
    ending, hosts = ending_of(made, along), (stops[0].node, stops[-1].node)
    nat = ending.start_in(made) if ending else len(stops)
    groups, retiring = tuple(map(network.group_of, hosts)), bool(entry.retiring)

    def signature(stop: int, reply: bool, header: Header, origin: tuple[object, ...] | None) -> Signature:
        port = walk.stop_port(network, made, stop, not reply) if stops[stop].function else None  # any leg of a bond
        place = stops[stop].node, port, header.src, header.dst, header.version
        return Signature(stop, place, header.match, origin, ending if stop - reply >= nat else None, retiring)

    for version in versions(request.match):
        match = request.match._replace(ip_version=version)
        origins = _origins(sources(network, hosts[0], version, match.src_ip, nat_pools(along, version)), along, match)
        nats = [stop[1:3] for stop, function in zip(stops, along, strict=True) if nat_pool(function, version)]
        held_at = nat if ending and has_one_address(along[nat], version) else last
        for stop in range(1, len(stops)):
            function = along[stop]
            if entry.accepted and function and forgets(function):
                origin = origins[stop] and (*groups, origins[stop])
                for header in headers(network, hosts, match, along, stop):
                    found = signature(stop, False, header, origin)
                    if function.mode == "routed" and not function.keeps_dscp:
                        ahead = tuple(each.function for each in stops[stop:])
                        found = found._replace(match=unmarked(found.match), lost_mark=(match.dscp, ahead))
                    yield found
            if request.symmetric and (stop == held_at or (entry.accepted and (stop == last or forgets(function)))):
                known_by = origins[nat - 1 if stop <= nat <= last else -1]  # as the first claim on the replies has it
                origin = known_by and (*groups[::-1], *nats, known_by)
                for header in headers(network, hosts, unmarked(match), along, stop - 1):
                    found = signature(stop, True, header.mirrored(), origin)
                    # The NAT has one address only in the other IP version, so this claim is the request's alone.
                    yield found._replace(ending=None) if stop == held_at == last else found


def _origins(
    segments: list[Sources], along: Sequence[Function | None], match: Match
) -> list[tuple[object, ...] | None]:
    """Return, for each segment, what two requests must agree in for a source address to mean the same to both.

    That is the pools so far, and once those give two of the host's addresses the same one, the ``src_ip`` too. It is
    None once the source port that the match names is lost.
    """
    pools = nat_pools(along, match.ip_version or 4)
    found: list[tuple[object, ...] | None] = []
    for count, each in enumerate(segments, 1):
        origin = (*filter(None, pools[:count]), None if each.apart else match.src_ip)
        found.append(origin if each.keeps_port or not match.src_port else None)
    return found
