"""The IP headers that a request's packets have in each segment of its walk, as NATs change them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ryu_app.model.addresses import Prefixes, span
from ryu_app.model.match import Match
from ryu_app.model.network import Function, Network
from ryu_app.rules.address_classes import Addresses, Part, host_parts, through_nat


class Header(NamedTuple):
    """Some of a request's packets between two stops. The match has addresses only where they narrow the others."""

    version: int
    src: Addresses
    dst: Addresses
    match: Match

    def mirrored(self) -> Header:
        """Return the header of the replies."""
        return Header(self.version, self.dst, self.src, self.match.mirrored())


class Sources(NamedTuple):
    """A request's source addresses in one segment."""

    parts: list[Part]
    keeps_port: bool  # no NAT so far may have changed the source port
    apart: bool  # no NAT so far gives two of the source host's addresses the same one


def versions(match: Match) -> tuple[int, ...]:
    """Return the IP versions that a match takes."""
    return (match.ip_version,) if match.ip_version else (4, 6)


def nat_pool(function: Function | None, version: int) -> str | None:
    """Return the prefix that a stop rewrites sources of one IP version to, if it does."""
    return (function.snat if version == 4 else function.snat6) if function else None


def nat_pools(along: Sequence[Function | None], version: int) -> tuple[str | None, ...]:
    """Return the pool of the stop at which each segment starts. ``along`` has the function at each stop."""
    return tuple([nat_pool(function, version) for function in along[:-1]])


@lru_cache(maxsize=1 << 12)
def sources(
    network: Network, host: str, version: int, within: Prefixes | None, pools: tuple[str | None, ...]
) -> list[Sources]:
    """Return a host's addresses, or those ``within`` prefixes, after each of some stops with these NAT pools."""
    own, every = host_parts(network, host, version, within), host_parts(network, host, version)
    keeps_port = apart = True
    found = []
    for pool in pools:
        if pool:
            own, _ = through_nat(network, own, pool)
            every, still_apart = through_nat(network, every, pool)
            apart &= still_apart
            keeps_port &= apart and span(pool).size > 1
        found.append(Sources(own, keeps_port, apart))
    return found


def headers(
    network: Network, hosts: tuple[str, str], match: Match, along: Sequence[Function | None], segment: int
) -> list[Header]:
    """Return the headers of the packets from one host to another in one segment."""
    found = []
    for version in versions(match):
        parts, keeps_port, _ = sources(network, hosts[0], version, match.src_ip, nat_pools(along, version))[segment]
        src_port = match.src_port if keeps_port else None
        for src, src_ip in _by_whole(parts):
            for dst, dst_ip in _by_whole(host_parts(network, hosts[1], version, match.dst_ip)):
                seen = Match(match.protocol, src_port, match.dst_port, match.dscp, match.ip_version, src_ip, dst_ip)
                found.append(Header(version, src, dst, seen))
    return found


def _by_whole(parts: Sequence[Part]) -> Sequence[tuple[Addresses, Prefixes | None]]:
    """Return the wholes of some parts, each with the prefixes of it that they have."""
    if len(parts) < 2:
        return parts
    prefixes: dict[Addresses, list[str]] = {}
    for whole, prefix in parts:
        prefixes.setdefault(whole, []).append(prefix or "")
    return [(whole, ",".join(some) or None) for whole, some in prefixes.items()]
