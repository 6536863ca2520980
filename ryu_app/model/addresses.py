"""Addresses and prefixes, and whom each belongs to. A prefix is text: ``10.1.0.0/16``, or ``10.1.0.7`` for one."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_interface, ip_network
from typing import Any, NamedTuple

from ryu_app.model.errors import show

BITS = {4: 32, 6: 128}
EVERY_ADDRESS = {4: "0.0.0.0/0", 6: "::/0"}
# No route can lie in these: "this host", loopback, multicast and broadcast.
_RESERVED = ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4", "255.255.255.255", "::/127", "ff00::/8")
UNROUTED = ("224.0.0.0/3", "fe80::/10", "ff00::/8")  # a wider route leaves out multicast, broadcast and link-local


Prefixes = str  # one prefix, or several with commas between, which then rise and do not overlap
Owners = tuple[str, ...]  # the hosts that have a prefix, in order of name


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

    def follows(self, other: Span) -> bool:
        """Return whether it starts just after another ends."""
        return (self.version, self.first) == (other.version, other.last + 1)

    @property
    def length(self) -> int:
        """The length of the prefix that it is."""
        return BITS[self.version] + 1 - self.size.bit_length()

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


def join_run(runs: list[Span], run: Span) -> None:
    """Append a run to some that lie before it, or lengthen the last if the two touch."""
    runs.append(runs.pop()._replace(last=run.last) if runs and run.follows(runs[-1]) else run)


def common(a: str, b: str) -> str | None:
    """Return what two prefixes share: the longer if one lies in the other, and else None."""
    return b if a == b or span(a).covers(span(b)) else a if span(b).covers(span(a)) else None


def merge_prefixes(prefixes: Iterable[str]) -> Prefixes:
    """Return the fewest prefixes that have the addresses of some others.

    >>> merge_prefixes(["fd00::1", "10.0.0.3", "10.0.0.2", "10.1.0.0/16", "10.1.0.7"])
    '10.0.0.2/31,10.1.0.0/16,fd00::1'
    """
    runs: list[Span] = []
    for run in sorted(map(span, prefixes), key=lambda each: (each.version, each.first, -each.last)):
        if not (runs and runs[-1].covers(run)):
            join_run(runs, run)
    return ",".join(prefix for run in runs for prefix in run.prefixes())


def of_version(prefixes: Prefixes, version: int) -> list[str]:
    """Return those of some prefixes that have one IP version."""
    return [prefix for prefix in prefixes.split(",") if (":" in prefix) == (version == 6)]


@lru_cache(maxsize=1 << 10)
def _spans(prefixes: Prefixes) -> list[Span]:
    return [span(prefix) for prefix in prefixes.split(",")]


def shared_versions(a: Prefixes, b: Prefixes) -> set[int]:
    """Return the IP versions in which two sets of prefixes share an address."""
    fewer, more = sorted((_spans(a), _spans(b)), key=len)
    found = set()
    for version, first, last in fewer:
        at = bisect_left(more, (version, last + 1))  # only the one before this can reach it
        if at and more[at - 1].version == version and more[at - 1].last >= first:
            found.add(version)
    return found


def covers_all(wide: Prefixes, narrow: Prefixes) -> bool:
    """Return whether each of some prefixes lies within one of some others."""
    return all(any(outer.covers(inner) for outer in _spans(wide)) for inner in _spans(narrow))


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
    """Whom each address belongs to: the hosts with the longest prefix, or nobody if that is a NAT's pool.

    ``prefixes`` come each with a host, or with None for a pool.
    """

    def __init__(self, prefixes: Iterable[tuple[str, str | None]]) -> None:
        found: dict[Span, set[str | None]] = defaultdict(set)
        for text, host in prefixes:
            found[span(text)].add(host)
        self.owners: dict[Span, Owners] = {  # of each prefix; one that lies within another comes after it
            prefix: () if None in found[prefix] else tuple(sorted(filter(None, found[prefix])))
            for prefix in sorted(found, key=lambda each: (each.version, each.first, -each.last))
        }
        self.runs: list[tuple[Span, Owners]] = []  # in order, and no two overlap
        around: list[Span] = []  # the prefixes that cover the address in hand, widest first
        start = 0
        for prefix in (*self.owners, Span(0, 0, 0)):
            while around and not around[-1].covers(prefix):
                ended = around.pop()
                self._add_run(ended._replace(first=start), self.owners[ended])
                start = ended.last + 1
            if around:
                self._add_run(Span(prefix.version, start, prefix.first - 1), self.owners[around[-1]])
            around.append(prefix)
            start = prefix.first
        self._by_host: dict[str, list[Span]] = defaultdict(list)
        for run, owners in self.runs:
            for host in owners:
                join_run(self._by_host[host], run)

    def _add_run(self, run: Span, owners: Owners) -> None:
        if not (owners and run.size > 0):
            return
        if self.runs and self.runs[-1][1] == owners and run.follows(self.runs[-1][0]):
            run = self.runs.pop()[0]._replace(last=run.last)
        self.runs.append((run, owners))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AddressPlan) and self.owners == other.owners

    def count(self, host: str, version: int, within: Prefixes | None = None) -> int:
        """Return how many addresses ``spans`` gives."""
        return sum(each.size for each in self.spans(host, version, within))

    def hosts_of(self, address: str) -> Owners:
        """Return the hosts that an address belongs to."""
        wanted = span(address)
        at = bisect_right(self.runs, wanted[:2], key=lambda run: run[0][:2])
        return self.runs[at - 1][1] if at and self.runs[at - 1][0].covers(wanted) else ()

    def host_of(self, address: str) -> str | None:
        """Return the first of the hosts that an address belongs to, if any."""
        return next(iter(self.hosts_of(address)), None)

    def spans(self, host: str, version: int, within: Prefixes | None = None) -> list[Span]:
        """Return a host's addresses of one IP version, or those of them that lie within some prefixes."""
        return [
            Span(version, max(first, bounds.first), min(last, bounds.last))
            for bounds in _spans(within or EVERY_ADDRESS[version])
            for own, first, last in self._by_host.get(host, ())
            if own == version == bounds.version and first <= bounds.last and bounds.first <= last
        ]
