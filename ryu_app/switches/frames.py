"""The frames that the controller reads and writes: ARP, IPv6 neighbour discovery and LLDP."""

from __future__ import annotations

import struct
from ipaddress import ip_address

from ryu_app.model.match import ICMPV6
from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import ARP, IPV6, LLDP, LLDP_MAC, NEIGHBOUR_SOLICITATION

_ARP_PREAMBLE = struct.pack("!HHBB", 1, 0x0800, 6, 4)
_NEIGHBOUR_ADVERTISEMENT = 136
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20
_GATEWAY = identifiers.GATEWAY_MAC.to_bytes(6)
_PROBE = struct.Struct("!HB16sHB8sHHH16sH")  # chassis id, port id, time to live, system name, end


def _frame(dst: bytes, src: bytes, kind: int, payload: bytes) -> bytes:
    return (dst + src + kind.to_bytes(2) + payload).ljust(60, b"\0")


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - (int.from_bytes(data) % 0xFFFF or 0xFFFF)).to_bytes(2)


class Neighbours:
    """Answers for a host's address with its MAC, and for any other (a gateway's, a NAT's) with the gateway MAC."""

    def __init__(self, network: Network) -> None:
        self._macs = {
            ip_address(address).packed: identifiers.mac_number(node.mac).to_bytes(6)
            for node in network.nodes.values()
            for address in (node.ip, node.ip6)
            if address and node.mac
        }

    def answer(self, frame: bytes) -> bytes | None:
        """Return the reply to an ARP request or a neighbour solicitation.

        There is none to anything else, nor to a node that checks or announces its own address.
        """
        asker, kind, packet = frame[6:12], int.from_bytes(frame[12:14]), frame[14:]
        if kind == ARP and len(packet) >= 28 and packet[:8] == _ARP_PREAMBLE + b"\0\1":
            sender, target = packet[14:18], packet[24:28]
        elif kind == IPV6 and len(packet) >= 64 and (packet[6], packet[40]) == (ICMPV6, NEIGHBOUR_SOLICITATION):
            sender, target = packet[8:24], packet[48:64]
        else:
            return None
        mac = self._macs.get(target, _GATEWAY)
        if not any(sender) or sender == target or mac == asker:
            return None
        if kind == ARP:
            return _frame(asker, mac, ARP, _ARP_PREAMBLE + b"\0\2" + mac + target + packet[8:18])
        flags = _SOLICITED | _OVERRIDE | (_ROUTER if mac == _GATEWAY else 0)
        head, body = bytes((_NEIGHBOUR_ADVERTISEMENT, 0)), bytes((flags, 0, 0, 0)) + target + b"\2\1" + mac
        checksum = _checksum(target + sender + struct.pack("!II", 32, ICMPV6) + head + body)
        ip = struct.pack("!IHBB", 6 << 28, 32, ICMPV6, 255) + target + sender
        return _frame(asker, mac, IPV6, ip + head + checksum + body)


def probe(dpid: int, port: int, secret: bytes, bounce: bool) -> bytes:
    """Return an LLDP frame that names the port it leaves by. The 16-byte secret keeps hosts from forging one."""
    local = 7  # the subtype of a locally assigned id
    ids = 1 << 9 | 17, local, b"%016x" % dpid, 2 << 9 | 9, local, b"%08x" % port
    payload = _PROBE.pack(*ids, 3 << 9 | 2, 120, 5 << 9 | 16, secret, 0)
    return _frame(
        LLDP_MAC.to_bytes(6), (identifiers.BOUNCE_MAC if bounce else identifiers.PROBE_MAC).to_bytes(6), LLDP, payload
    )


def read_probe(frame: bytes, secret: bytes) -> tuple[int, int] | None:
    """Return the dpid and port that sent a probe; None for any other frame."""
    if frame[12:14] != LLDP.to_bytes(2) or len(frame) < 14 + _PROBE.size:
        return None
    _, _, dpid, _, _, port, _, _, _, name, _ = _PROBE.unpack_from(frame, 14)
    try:
        return (int(dpid, 16), int(port, 16)) if name == secret else None
    except ValueError:
        return None
