"""The probe that goes through a function, and the rule that takes it to the controller at the out port.

It is an empty UDP datagram, so it takes the way of real traffic, and a function that rewrites payloads leaves it alone.
"""

from __future__ import annotations

import struct
from socket import inet_aton

from ryu_app.model.network import Function
from ryu_app.rules import identifiers, link_frames
from ryu_app.rules.flows import ETH_TYPE_IP, UDP, Fields
from ryu_app.rules.identifiers import FUNCTION_PROBE_MAC, FUNCTION_TARGET_MAC, WITNESS_MAC

SOURCE, TARGET = "198.19.255.253", "198.19.255.254"  # from the range that RFC 2544 keeps for tests of devices
PORT = 9  # discard
_HOPS = 64
_IP_TYPE, _TARGET = ETH_TYPE_IP.to_bytes(2), inet_aton(TARGET)


def is_probed(function: Function) -> bool:
    """Return whether probes go through a function."""
    return bool(function.health and function.ports and function.mode in ("wire", "routed"))


def probe_match(function: Function) -> Fields:
    """Return what a probe that has passed a function is known by. A NAT may have changed its source."""
    assert function.ports
    here: Fields = (("in_port", function.ports[1]),)
    if function.mode == "wire":
        return (*here, ("eth_dst", FUNCTION_TARGET_MAC))
    return (*here, ("eth_type", ETH_TYPE_IP), ("ip_proto", UDP), ("ipv4_dst", TARGET), ("udp_dst", PORT))


def probe_frame(function: Function) -> bytes:
    """Return the probe to send to a function's in port."""
    if function.mode == "wire":
        return _frame(FUNCTION_TARGET_MAC, FUNCTION_PROBE_MAC)
    return _frame(identifiers.mac_number(function.macs[0]), identifiers.GATEWAY_MAC)


def witness_frame() -> bytes:
    """Return a frame that meets the same rule as a probe that has passed."""
    return _frame(FUNCTION_TARGET_MAC, WITNESS_MAC)


def is_probe(frame: bytes) -> bool:
    """Return whether a frame is a probe, as any function may have left it."""
    return frame[12:14] == _IP_TYPE and frame[30:34] == _TARGET


def _frame(destination: int, source: int) -> bytes:
    addresses = inet_aton(SOURCE) + _TARGET
    udp = struct.pack("!HHH", PORT, PORT, 8)
    udp += _checksum(addresses + struct.pack("!HH", UDP, 8) + udp)
    head = struct.pack("!BxHHHBB", 0x45, 20 + len(udp), 0, 0, _HOPS, UDP)
    packet = head + _checksum(head + addresses) + addresses + udp
    return link_frames.frame(destination, source, packet, ETH_TYPE_IP)


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data) % 0xFFFF).to_bytes(2)
