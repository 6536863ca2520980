"""Addresses and prefixes, and whom each belongs to. A prefix is text: ``10.1.0.0/16``, or ``10.1.0.7`` for one."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_interface, ip_network
from typing import Any, NamedTuple

from ryu_app.model.errors import show

BITS = {4: 32, 6: 128}
# No route can lie in these: "this host", loopback, multicast and broadcast.
_RESERVED = ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4", "255.255.255.255", "::/127", "ff00::/8")
UNROUTED = ("224.0.0.0/3", "fe80::/10", "ff00::/8")  # a wider route leaves out multicast, broadcast and link-local


class Span(NamedTuple):
    """A run of addresses, as numbers. Both ends are included."""

    version: int
    first: int
    last: int

    @property
    def size(self) -> int:
        """How many addresses it has."""
        return self.last - self.first + 1

    def covers(self, other: Span) -> bool:
        """Return whether all of another span lies in this one."""
        return self.version == other.version and self.first <= other.first and other.last <= self.last

    def prefixes(self) -> Iterator[str]:
        """Yield the fewest prefixes that make it up.

        >>> list(Span(4, 1, 3).prefixes())
        ['0.0.0.1', '0.0.0.2/31']
        """
        version, first, last = self
        while first <= last:
            size = min(first & -first or 1 << BITS[version], 1 << (last - first + 1).bit_length() - 1)
            address = IPv4Address(first) if version == 4 else IPv6Address(first)
            yield f"{address}/{BITS[version] + 1 - size.bit_length()}" if size > 1 else str(address)
            first += size


@lru_cache(maxsize=1 << 14)
def span(prefix: str) -> Span:
    """Return the addresses of a prefix."""
    found = ip_network(prefix)
    return Span(found.version, int(found.network_address), int(found.broadcast_address))


def common(a: str, b: str) -> str | None:
    """Return what two prefixes share: the longer if one lies in the other, and else None."""
    return b if a == b or span(a).covers(span(b)) else a if span(b).covers(span(a)) else None


def parse_prefix(value: Any) -> str:
    """Return an address or prefix in its one spelling. Raises ValueError.

    >>> parse_prefix(" 2001:DB8:0::/48"), parse_prefix("10.0.0.1/32")
    ('2001:db8::/48', '10.0.0.1')
    """
    try:
        found = ip_interface(value.strip() if isinstance(value, str) and "%" not in value else "")
    except ValueError:
        raise ValueError(f"must be an address or a prefix such as '198.51.100.0/24', not {show(value)}") from None
    if found.ip != found.network.network_address:
        raise ValueError(f"{show(value)} has host bits set; write {found.ip} or {found.network}")
    prefix = next(span(str(found.network)).prefixes())
    if any(span(each).covers(span(prefix)) for each in _RESERVED):
        hint = "; a default route is 0.0.0.0/0 or ::/0" if found.ip.is_unspecified else ""
        raise ValueError(f"{prefix} is multicast, loopback or otherwise reserved, so no host has it{hint}")
    return prefix


class AddressPlan:
    """Whom each address belongs to: the host with the longest prefix, or nobody if that is a NAT's pool.

    ``claims`` are prefixes, each with its host, or with None for a pool.
    """

    def __init__(self, claims: Iterable[tuple[str, str | None]]) -> None:
        self._runs: list[tuple[Span, str]] = []  # in order, and no two overlap
        self._by_host: dict[str, list[Span]] = defaultdict(list)
        around: list[tuple[Span, str | None]] = []  # the claims that cover the address in hand, widest first
        start = 0

        def give_until(last: int) -> None:
            nonlocal start
            (version, _, _), host = around[-1]
            if host and start <= last:
                own = self._by_host[host]
                if own and (own[-1].version, own[-1].last + 1) == (version, start):
                    start = own.pop().first
                    self._runs.pop()
                own.append(Span(version, start, last))
                self._runs.append((own[-1], host))
            start = last + 1

        spans = [(span(prefix), host) for prefix, host in claims]
        self._pools = {claim for claim, host in spans if not host}
        spans.sort(key=lambda each: (each[0].version, each[0].first, -each[0].last, each[1] is None))
        for claim, host in [*spans, (Span(0, 0, 0), None)]:
            while around and not around[-1][0].covers(claim):
                give_until(around[-1][0].last)
                around.pop()
            if around:
                give_until(claim.first - 1)
            around.append((claim, host))
            start = claim.first

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AddressPlan) and (self._runs, self._pools) == (other._runs, other._pools)

    def count(self, host: str, version: int, within: str | None = None) -> int:
        """Return how many addresses ``spans`` gives."""
        return sum(each.size for each in self.spans(host, version, within))

    def host_of(self, address: str) -> str | None:
        """Return the host that an address belongs to, if any."""
        wanted = span(address)
        at = bisect_right(self._runs, wanted[:2], key=lambda run: run[0][:2])
        return self._runs[at - 1][1] if at and self._runs[at - 1][0].covers(wanted) else None

    def spans(self, host: str, version: int, within: str | None = None) -> list[Span]:
        """Return a host's addresses of one IP version, or those of them that lie within a prefix."""
        bounds = span(within) if within else Span(version, 0, 1 << BITS[version])
        return [
            Span(version, max(first, bounds.first), min(last, bounds.last))
            for own, first, last in self._by_host.get(host, ())
            if own == version == bounds.version and first <= bounds.last and bounds.first <= last
        ]
