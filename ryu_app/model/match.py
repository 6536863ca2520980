"""Which of the IP traffic between two hosts a request carries."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ryu_app.model.addresses import common

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "sctp": 132}
PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
ICMP, AH, ICMPV6 = 1, 51, 58
PORT_PROTOCOLS = (6, 17, 132)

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

    ``src_ip`` and ``dst_ip`` are an address or a prefix. With either, ``ip_version`` is theirs.
    """

    protocol: int | None = None
    src_port: Ports | None = None
    dst_port: Ports | None = None
    dscp: int | None = None
    ip_version: int | None = None
    src_ip: str | None = None
    dst_ip: str | None = None

    def mirrored(self) -> Match:
        """Return the match of the replies."""
        protocol, src_port, dst_port, dscp, ip_version, src_ip, dst_ip = self
        return Match(protocol, dst_port, src_port, dscp, ip_version, dst_ip, src_ip)

    def overlaps(self, other: Match) -> bool:
        """Return whether some packet is in both."""
        if self.src_ip and other.src_ip and not common(self.src_ip, other.src_ip):
            return False
        if self.dst_ip and other.dst_ip and not common(self.dst_ip, other.dst_ip):
            return False
        values = (self.protocol, other.protocol), (self.dscp, other.dscp), (self.ip_version, other.ip_version)
        ranges = (self.src_port, other.src_port), (self.dst_port, other.dst_port)
        return all(a is None or b is None or a == b for a, b in values) and all(
            a is None or b is None or _share_a_port(a, b) for a, b in ranges
        )

    def covers(self, other: Match) -> bool:
        """Return whether every packet of another match is in this one."""
        values = (self.protocol, other.protocol), (self.dscp, other.dscp), (self.ip_version, other.ip_version)
        ranges = (self.src_port, other.src_port), (self.dst_port, other.dst_port)
        prefixes = (self.src_ip, other.src_ip), (self.dst_ip, other.dst_ip)
        return (
            all(a in (None, b) for a, b in values)
            and all(not a or (b and merge_ports(port_ranges(a + b)) == a) for a, b in ranges)
            and all(not a or (b and common(a, b) == b) for a, b in prefixes)
        )

    @property
    def size(self) -> int:
        """How many combinations of header values match, addresses aside. The smaller match is the narrower."""
        size = 1
        for value, choices in ((self.protocol, 256), (self.dscp, 64), (self.ip_version, 2)):
            size *= choices if value is None else 1
        for ports in (self.src_port, self.dst_port):
            size *= sum(ports[1::2]) - sum(ports[::2]) + len(ports) // 2 if ports else 65536
        return size


EVERYTHING = Match()
