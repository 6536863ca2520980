"""The frames that discovery sends, and the reading of those that come back."""

from __future__ import annotations

import secrets
import struct
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import NamedTuple

from ryu_app.discovery.sightings import Address, SwitchPort
from ryu_app.model.errors import InputError, show
from ryu_app.model.match import ICMPV6
from ryu_app.rules.flows import ETH_TYPE_ARP, ETH_TYPE_IPV6, ETH_TYPE_VLAN
from ryu_app.rules.neighbour_rules import ND_ADVERTISEMENT, ND_SOLICITATION

Prefix = IPv4Network | IPv6Network
MAX_ASKED = 4096  # IPv4 addresses, each of which costs a broadcast on every port that may have hosts

_ETH_TYPE_PROBE = 0x88B5  # IEEE's for local experiments, so no other app's LLDP rule matches it
_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")  # a cable carries frames to this address, and a bridge does not
_BROADCAST, _ALL_NODES_MAC, _ALL_NODES = b"\xff" * 6, bytes.fromhex("333300000001"), IPv6Address("ff02::1")
_ECHO_REQUEST = 128
_SHORTEST = 60  # bytes
_PROBE = struct.Struct("!8sQI")  # the run's secret, the dpid and the port
_ARP = struct.Struct("!6sH6s4s6s4s")  # the kinds of address, the operation, the sender and the target
_ETHERNET_AND_IPV4 = bytes.fromhex("000108000604")
_IPV6 = struct.Struct("!IHBB16s16s")


class Probe(NamedTuple):
    """A probe that came back. ``direct`` if it is of the kind that bridges stop."""

    origin: SwitchPort
    direct: bool


class Claim(NamedTuple):
    """A frame in which an interface gives an address as its own."""

    mac: str
    vlan: int | None
    address: Address


def parse_prefixes(texts: Sequence[str]) -> list[Prefix]:
    """Return the prefixes of ``--hosts``. Raises InputError."""
    prefixes: list[Prefix] = []
    for text in (word for each in texts for word in each.replace(",", " ").split() or [""]):
        try:
            prefix = ip_network(text, strict=False)
        except ValueError:
            raise InputError("--hosts", f"must be a prefix such as 10.0.0.0/24, not {show(text)}") from None
        if prefix.is_multicast or prefix.is_loopback or prefix[-1].is_multicast or prefix[-1].is_unspecified:
            raise InputError("--hosts", f"{prefix} is not a prefix of hosts' addresses")
        prefixes += [] if prefix in prefixes else [prefix]
    four = [prefix for prefix in prefixes if prefix.version == 4]
    if (total := sum(prefix.num_addresses for prefix in four)) > MAX_ASKED:
        raise InputError(
            "--hosts",
            f"{', '.join(map(str, four))} is {total:,} addresses, and at most {MAX_ASKED:,} (a /20) can be asked. "
            "Give the part that is in use: Mininet's first 254 hosts are in 10.0.0.0/24",
        )
    return prefixes


class Frames:
    """One run's frames. All come from ``mac``, which is random, so rules that name it are nobody else's."""

    def __init__(self) -> None:
        self._source, self._nobody = b"\x02" + secrets.token_bytes(5), b"\x02" + secrets.token_bytes(5)
        self._secret = secrets.token_bytes(8)
        self.mac = self._source.hex(":")

    def probes(self, port: SwitchPort) -> list[bytes]:
        """Return the two probes for a port: one that bridges stop, and one that they pass."""
        payload = _PROBE.pack(self._secret, *port)
        return [self._frame(target, None, _ETH_TYPE_PROBE, payload) for target in (_NEAREST_BRIDGE, self._nobody)]

    def questions(self, prefixes: Sequence[Prefix], vlans: Sequence[int]) -> Iterator[bytes]:
        """Yield what makes the hosts in some prefixes answer, untagged and in each VLAN.

        ARP is asked from 0.0.0.0 (RFC 5227), which enters no host's cache. An IPv6 prefix is too large to ask
        address by address, so all nodes get one ping from within it.
        """
        for vlan in (None, *vlans):
            for prefix in prefixes:
                if isinstance(prefix, IPv6Network):
                    yield self._frame(_ALL_NODES_MAC, vlan, ETH_TYPE_IPV6, _ping_all_nodes(prefix[-1]))
                    continue
                for address in prefix:  # the first and last too: the hosts' own prefix may be wider
                    request = _ARP.pack(_ETHERNET_AND_IPV4, 1, self._source, bytes(4), bytes(6), address.packed)
                    yield self._frame(_BROADCAST, vlan, ETH_TYPE_ARP, request)

    def read(self, frame: bytes) -> Probe | Claim | None:
        """Return what a frame tells, if anything."""
        target, source, kind, payload = frame[:6], frame[6:12], int.from_bytes(frame[12:14]), frame[14:]
        vlan = None
        if kind == ETH_TYPE_VLAN:
            vlan, kind, payload = int.from_bytes(payload[:2]) & 0xFFF, int.from_bytes(payload[2:4]), payload[4:]
        if kind == _ETH_TYPE_PROBE and len(payload) >= _PROBE.size:
            secret, dpid, number = _PROBE.unpack_from(payload)
            return Probe(SwitchPort(dpid, number), target == _NEAREST_BRIDGE) if secret == self._secret else None
        address = _own_address(kind, payload)
        if address is None or address.is_unspecified or address.is_multicast or address.is_loopback:
            return None
        if source == self._source or source[0] & 1 or not any(source) or vlan == 0xFFF:
            return None
        return Claim(source.hex(":"), vlan or None, address)

    def _frame(self, target: bytes, vlan: int | None, kind: int, payload: bytes) -> bytes:
        tag = struct.pack("!HH", ETH_TYPE_VLAN, vlan) if vlan else b""
        return (target + self._source + tag + kind.to_bytes(2) + payload).ljust(_SHORTEST, b"\0")


def _own_address(kind: int, payload: bytes) -> Address | None:
    """Return the sender's address in ARP or neighbour discovery, which no router forwards. Not a link-local one."""
    if kind == ETH_TYPE_ARP and len(payload) >= _ARP.size and payload.startswith(_ETHERNET_AND_IPV4):
        return IPv4Address(_ARP.unpack_from(payload)[3])
    if kind == ETH_TYPE_IPV6 and len(payload) > _IPV6.size:
        _, _, protocol, _, source, _ = _IPV6.unpack_from(payload)
        if protocol == ICMPV6 and payload[_IPV6.size] in (ND_SOLICITATION, ND_ADVERTISEMENT):
            return None if (address := IPv6Address(source)).is_link_local else address
    return None


def _ping_all_nodes(source: IPv6Address) -> bytes:
    """Return an echo request. To answer it, a host first solicits ``source``, from its own address."""
    ends, length = source.packed + _ALL_NODES.packed, 8
    total = sum(struct.unpack("!16H", ends)) + length + ICMPV6 + (_ECHO_REQUEST << 8)
    echo = struct.pack("!BBH4x", _ECHO_REQUEST, 0, 0xFFFF - (total % 0xFFFF or 0xFFFF))
    return _IPV6.pack(6 << 28, length, ICMPV6, 1, source.packed, _ALL_NODES.packed) + echo
