"""Finds the payload of an Ethernet frame, and puts another in its place with lengths and checksums right."""

from __future__ import annotations

from typing import NamedTuple

ETHERNET = 14
_IPV4, _IPV6 = b"\x08\x00", b"\x86\xdd"
_ICMP, _TCP, _UDP, _ICMPV6, _SCTP = 1, 6, 17, 58, 132
_FRAGMENT = 44
_OPTION_HEADERS = (0, 43, 60)
_CHECKSUM_AT = {_TCP: 16, _UDP: 6, _ICMP: 2, _ICMPV6: 2}
_HEADER_LENGTH = {_UDP: 8, _ICMP: 8, _ICMPV6: 8, _SCTP: 12}
_ERRORS = {_ICMP: (3, 4, 5, 11, 12), _ICMPV6: (1, 2, 3, 4)}


def checksum(data: bytes | bytearray) -> bytes:
    """Return the Internet checksum, in the form that is never zero.

    >>> checksum(bytes.fromhex("0001f203f4f5f6f7")).hex()
    '220d'
    """
    # 2^16 is 1 modulo 0xFFFF, so the remainder of the whole is the one's complement sum of its words.
    return (0xFFFF - (int.from_bytes(data) << 8 * (len(data) % 2)) % 0xFFFF).to_bytes(2)


def _seal_ipv4(frame: bytearray) -> None:
    frame[24:26] = b"\0\0"
    frame[24:26] = _unless_all_ones(checksum(frame[ETHERNET : ETHERNET + 4 * (frame[ETHERNET] & 15)]))


def _unless_all_ones(value: bytes) -> bytes:
    return b"\0\0" if value == b"\xff\xff" else value


class Packet(NamedTuple):
    """An IP packet in ``frame``. The numbers are offsets into it."""

    frame: bytes
    version: int
    protocol: int
    transport: int
    start: int
    end: int
    fragment: bool

    @property
    def payload(self) -> bytes:
        """What follows the headers that switches, firewalls and NATs read."""
        return self.frame[self.start : self.end]

    @property
    def addresses(self) -> bytes:
        """The source address and the destination address."""
        return self.frame[26:34] if self.version == 4 else self.frame[22:54]

    def with_payload(self, payload: bytes) -> bytes:
        """Return the frame with another payload. TCP's sequence numbers stay as they are."""
        frame = bytearray(self.frame[: self.start] + payload)
        if self.version == 4:
            frame[16:18] = (len(frame) - ETHERNET).to_bytes(2)
            _seal_ipv4(frame)
        else:
            frame[18:20] = (len(frame) - ETHERNET - 40).to_bytes(2)
        if self.protocol in _CHECKSUM_AT and not self.fragment:  # a fragment's checksum covers the others too
            length = (len(frame) - self.transport).to_bytes(2)
            if self.protocol == _UDP:
                frame[self.transport + 4 : self.transport + 6] = length
            at = self.transport + _CHECKSUM_AT[self.protocol]
            frame[at : at + 2] = b"\0\0"
            pseudo = b"" if self.protocol == _ICMP else self.addresses + self.protocol.to_bytes(2) + length
            value = checksum(pseudo + frame[self.transport :])
            frame[at : at + 2] = value if self.protocol == _UDP else _unless_all_ones(value)
        return bytes(frame)


def _network_header(frame: bytes, at: int) -> tuple[int, int, int | None]:
    """Return the protocol, where its header is, and the fragment offset if it is a fragment."""
    if frame[at] >> 4 == 4:
        flags = int.from_bytes(frame[at + 6 : at + 8])
        return frame[at + 9], at + 4 * max(frame[at] & 15, 5), flags & 0x1FFF if flags & 0x3FFF else None
    protocol, offset = frame[at + 6], None
    at += 40
    while not offset and (protocol == _FRAGMENT or protocol in _OPTION_HEADERS):
        if protocol == _FRAGMENT:
            offset = int.from_bytes(frame[at + 2 : at + 4]) >> 3
        protocol, at = frame[at], at + (8 if protocol == _FRAGMENT else 8 + 8 * frame[at + 1])
    return protocol, at, offset


def _after_header(frame: bytes, protocol: int, at: int) -> int:
    return at + (4 * max(frame[at + 12] >> 4, 5) if protocol == _TCP else _HEADER_LENGTH.get(protocol, 0))


def _after_quoted_headers(frame: bytes, at: int) -> int:
    """Skip the headers that an ICMP error quotes, which a NAT rewrites and a firewall looks up."""
    try:
        protocol, transport, _ = _network_header(frame, at)
        return min(_after_header(frame, protocol, transport), len(frame))
    except IndexError:
        return len(frame)


def is_ip(frame: bytes) -> bool:
    """Return whether the frame says that it holds IPv4 or IPv6."""
    return frame[12:ETHERNET] in (_IPV4, _IPV6)


def parse(frame: bytes) -> Packet | None:
    """Return the IP packet in a frame, or None if it holds no whole one."""
    version = 4 if frame[12:ETHERNET] == _IPV4 else 6
    end = ETHERNET + (int.from_bytes(frame[16:18]) if version == 4 else 40 + int.from_bytes(frame[18:20]))
    if not (is_ip(frame) and ETHERNET < end <= len(frame) and frame[ETHERNET] >> 4 == version):
        return None
    frame = frame[:end]
    try:
        protocol, transport, offset = _network_header(frame, ETHERNET)
        start = transport if offset else _after_header(frame, protocol, transport)
        if not offset and start < end and frame[transport] in _ERRORS.get(protocol, ()):
            start = _after_quoted_headers(frame, start)
    except IndexError:
        return None
    return Packet(frame, version, protocol, transport, start, end, offset is not None) if start <= end else None


def routed(frame: bytes, own_mac: bytes) -> bytes | None:
    """Return a whole IP packet as a router sends it on, to the neighbour it came from; None if out of hops."""
    result = bytearray(frame[6:12] + own_mac + frame[12:])
    hops = 22 if frame[12:ETHERNET] == _IPV4 else 21
    if result[hops] <= 1:
        return None
    result[hops] -= 1
    if hops == 22:
        _seal_ipv4(result)
    return bytes(result)
