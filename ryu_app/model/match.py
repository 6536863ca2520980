"""Which of the IP traffic between two hosts a request carries."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

from ryu_app.model.addresses import Prefixes, covers_all, of_version, shared_versions

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "sctp": 132}
PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
ICMP, AH, ICMPV6 = 1, 51, 58
PORT_PROTOCOLS = (6, 17, 132)

Protocols = int | tuple[int, ...]  # one, or several that rise
PortRange = tuple[int, int]  # both ends included
Ports = tuple[int, ...]  # the ends of ranges that rise and do not touch: (80, 80, 8000, 8099)


def port_ranges(ports: Ports) -> list[PortRange]:
    """Return the ranges of a set of ports."""
    return list(zip(ports[::2], ports[1::2], strict=True))


def merge_ports(ranges: Iterable[PortRange]) -> Ports:
    """Return the set of ports that lie in any of the ranges.

    >>> merge_ports([(443, 443), (80, 90), (85, 99), (100, 100)])
    (80, 100, 443, 443)
    """
    ends: list[int] = []
    for low, high in sorted(ranges):
        if ends and low <= ends[-1] + 1:
            ends[-1] = max(high, ends[-1])
        else:
            ends += low, high
    return tuple(ends)


def ports_text(ports: Ports) -> str:
    """Return a set of ports as a request writes it: ``80,443,8000-8099``."""
    return ",".join(str(low) if low == high else f"{low}-{high}" for low, high in port_ranges(ports))


def port_blocks(ports: Ports) -> Iterator[tuple[int, int]]:
    """Yield (first port, size) of the fewest blocks that cover a set. A block is what one masked value matches."""
    for low, high in port_ranges(ports):
        while low <= high:
            size = min(low & -low or 0x10000, 1 << (high - low + 1).bit_length() - 1)
            yield low, size
            low += size


def _share_a_port(a: Ports, b: Ports) -> bool:
    if a[0] > b[-1] or b[0] > a[-1]:
        return False
    return len(a) == len(b) == 2 or any(
        (at := bisect_left(b, low)) % 2 or (at < len(b) and b[at] <= high) for low, high in port_ranges(a)
    )


class Match(NamedTuple):
    """A set of packets; None leaves a field free. Protocol ICMP stands for ICMPv6 too.

    If ``src_ip`` or ``dst_ip`` has prefixes of one IP version, ``ip_version`` is that. A match with one protocol and
    one prefix on each side at most is *simple*: a switch's rule can have it, ports aside.
    """

    protocol: Protocols | None = None
    src_port: Ports | None = None
    dst_port: Ports | None = None
    dscp: int | None = None
    ip_version: int | None = None
    src_ip: Prefixes | None = None
    dst_ip: Prefixes | None = None

    @property
    def protocols(self) -> tuple[int, ...]:
        """The protocols that it names; none if it takes all."""
        if self.protocol is None:
            return ()
        return self.protocol if isinstance(self.protocol, tuple) else (self.protocol,)

    def mirrored(self) -> Match:
        """Return the match of the replies."""
        protocol, src_port, dst_port, dscp, ip_version, src_ip, dst_ip = self
        return Match(protocol, dst_port, src_port, dscp, ip_version, dst_ip, src_ip)

    def simple_matches(self, version: int) -> list[Match]:
        """Return the simple matches that make up its packets of one IP version. No two overlap."""
        protocol, src_port, dst_port, dscp, ip_version, src_ip, dst_ip = self
        if not (src_ip or dst_ip or isinstance(protocol, tuple)):
            return [self]
        sources, destinations = (of_version(each, version) if each else [None] for each in (src_ip, dst_ip))
        return [
            Match(one, src_port, dst_port, dscp, ip_version, source, destination)
            for one, source, destination in product(self.protocols or [None], sources, destinations)
        ]

    def overlaps(self, other: Match) -> bool:
        """Return whether some packet is in both."""
        values = (self.dscp, other.dscp), (self.ip_version, other.ip_version)
        ranges = (self.src_port, other.src_port), (self.dst_port, other.dst_port)
        return (
            all(a is None or b is None or _share_a_port(a, b) for a, b in ranges)
            and all(a is None or b is None or a == b for a, b in values)
            and self._shares_a_protocol(other)
            and self._shares_addresses(other)
        )

    def _shares_a_protocol(self, other: Match) -> bool:
        if self.protocol is None or other.protocol is None or self.protocol == other.protocol:
            return True
        return not set(self.protocols).isdisjoint(other.protocols)

    def _shares_addresses(self, other: Match) -> bool:
        versions = {4, 6}
        for a, b in ((self.src_ip, other.src_ip), (self.dst_ip, other.dst_ip)):
            if a and b:
                versions &= shared_versions(a, b)
        return bool(versions)

    def covers(self, other: Match) -> bool:
        """Return whether every packet of another match is in this one."""
        values = (self.dscp, other.dscp), (self.ip_version, other.ip_version)
        ranges = (self.src_port, other.src_port), (self.dst_port, other.dst_port)
        prefixes = (self.src_ip, other.src_ip), (self.dst_ip, other.dst_ip)
        return (
            (self.protocol is None or set() < set(other.protocols) <= set(self.protocols))
            and all(a in (None, b) for a, b in values)
            and all(not a or (b and merge_ports(port_ranges(a + b)) == a) for a, b in ranges)
            and all(not a or (b and covers_all(a, b)) for a, b in prefixes)
        )

    @property
    def size(self) -> int:
        """How many combinations of header values match, addresses aside. The smaller match is the narrower."""
        size = len(self.protocols) or 256
        for value, choices in ((self.dscp, 64), (self.ip_version, 2)):
            size *= choices if value is None else 1
        for ports in (self.src_port, self.dst_port):
            size *= sum(ports[1::2]) - sum(ports[::2]) + len(ports) // 2 if ports else 65536
        return size

    @property
    def combinations(self) -> int:
        """How many simple matches its lists come to."""

        def prefixes(side: Prefixes | None, version: int) -> int:
            return len(of_version(side, version)) if side else 1

        pairs = sum(prefixes(self.src_ip, version) * prefixes(self.dst_ip, version) for version in (4, 6))
        return (len(self.protocols) or 1) * (pairs if self.src_ip or self.dst_ip else 1)

    @property
    def block_counts(self) -> list[int]:
        """How many blocks cover its source ports, and its destination ports. Each pair of blocks is a rule."""
        return [len(list(port_blocks(ports))) if ports else 1 for ports in (self.src_port, self.dst_port)]


EVERYTHING = Match()
