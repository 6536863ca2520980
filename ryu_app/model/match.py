"""Which of the IP traffic between two hosts a request carries."""

from __future__ import annotations

from typing import NamedTuple

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "sctp": 132}
ICMP, ICMPV6 = 1, 58
PORT_PROTOCOLS = (6, 17, 132)

PortRange = tuple[int, int]  # both ends included


class Match(NamedTuple):
    """A set of packets; None leaves a field free. Protocol ICMP stands for ICMPv6 too."""

    protocol: int | None = None
    src_port: PortRange | None = None
    dst_port: PortRange | None = None
    dscp: int | None = None
    ip_version: int | None = None

    def mirrored(self) -> Match:
        """Return the match of the replies."""
        return self._replace(src_port=self.dst_port, dst_port=self.src_port)

    def overlaps(self, other: Match) -> bool:
        """Return whether some packet is in both."""
        values = (self.protocol, other.protocol), (self.dscp, other.dscp), (self.ip_version, other.ip_version)
        ranges = (self.src_port, other.src_port), (self.dst_port, other.dst_port)
        return all(a is None or b is None or a == b for a, b in values) and all(
            a is None or b is None or (a[0] <= b[1] and b[0] <= a[1]) for a, b in ranges
        )

    @property
    def size(self) -> int:
        """How many combinations of header values match. Of two matches, the smaller is the narrower."""
        size = 1
        for value, choices in ((self.protocol, 256), (self.dscp, 64), (self.ip_version, 2)):
            size *= choices if value is None else 1
        for ports in (self.src_port, self.dst_port):
            size *= ports[1] - ports[0] + 1 if ports else 65536
        return size


EVERYTHING = Match()
