"""ARP and IPv6 neighbour discovery at the controller: reading such frames, answering them, and asking hosts."""

from __future__ import annotations

from ipaddress import IPv6Address
from typing import Any, NamedTuple

from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.flows import ETH_TYPE_ARP, ETH_TYPE_IPV6, ETH_TYPE_VLAN
from ryu_app.rules.neighbour_rules import ARP_REPLY, ARP_REQUEST, ND_ADVERTISEMENT, ND_SOLICITATION, neighbour_plan
from ryu_app.rules.ports import Port

_ROUTER, _SOLICITED, _OVERRIDE = 4, 2, 1  # an advertisement's flags
ASKER_MAC, ASKER_IP6 = identifiers.mac_text(identifiers.PROBE_MAC), "fe80::c00:ff:fe00:2"  # the one from the other
_ASKER_IP = "169.254.255.254"  # link-local, and in the part that no host may choose (RFC 3927, 2.1)
_TYPE_AT, _TAG_SIZE, _VID_MASK = 12, 4, 0xFFF
NO_ADDRESS = ("0.0.0.0", "::")


class Message(NamedTuple):
    """An ARP or neighbour discovery frame: ``mac`` says that it has ``address``, and may ask for ``target``."""

    version: int
    vlan: int | None
    mac: str
    address: str
    target: str | None


class Neighbours:
    """Reads and writes the frames. ``packets`` is the framework's packet library."""

    def __init__(self, network: Network, packets: Any) -> None:
        self._packets = packets
        self._plan = neighbour_plan(network)

    def read(self, frame: bytes) -> Message | None:
        """Return what a frame says; None if it is of another kind, or damaged."""
        lib, vlan = self._packets, None
        if int.from_bytes(frame[_TYPE_AT : _TYPE_AT + 2]) == ETH_TYPE_VLAN:
            vlan = int.from_bytes(frame[_TYPE_AT + 2 : _TYPE_AT + _TAG_SIZE]) & _VID_MASK or None
            frame = frame[:_TYPE_AT] + frame[_TYPE_AT + _TAG_SIZE :]
        try:
            link, header, *rest = lib.packet.Packet(frame).protocols
        except Exception:  # the library raises all sorts on a damaged frame, and anyone on a port can send one
            return None
        if isinstance(header, lib.arp.arp):
            return Message(4, vlan, link.src, header.src_ip, header.dst_ip if header.opcode == ARP_REQUEST else None)
        if isinstance(header, lib.ipv6.ipv6) and rest and isinstance(rest[0], lib.icmpv6.icmpv6):
            kind, subject = rest[0].type_, getattr(rest[0].data, "dst", None)
            if subject and kind == ND_SOLICITATION:
                return Message(6, vlan, link.src, header.src, subject)
            if subject and kind == ND_ADVERTISEMENT:
                return Message(6, vlan, link.src, subject, None)
        return None

    def answer(self, at: Port, question: Message) -> bytes | None:
        """Return the reply to a question. There is none to a node that checks or announces its own address."""
        if not question.target or question.address in (*NO_ADDRESS, question.target):
            return None
        mac = self._plan.mac_for(question.target, *at, question.vlan)
        return self._reply(question, mac) if mac else None

    def answer_as_gateway(self, question: Message) -> bytes:
        """Return the reply to a question for a next hop."""
        return self._reply(question, identifiers.GATEWAY_MAC)

    def question(self, address: str, vlan: int | None, probe: bool = False) -> bytes:
        """Return the frame that asks who has an address. It claims no address that a host could have.

        An ARP ``probe`` has no sender's address, so even a host that filters by reverse path answers it. But a host
        that is just checking whether its address is free takes it for a rival's (RFC 5227, 2.1.1).
        """
        lib = self._packets
        if ":" not in address:
            sender = NO_ADDRESS[0] if probe else _ASKER_IP
            request = lib.arp.arp_ip(ARP_REQUEST, ASKER_MAC, sender, "00:00:00:00:00:00", address)
            return self._frame("ff:ff:ff:ff:ff:ff", ASKER_MAC, vlan, request)
        tail = IPv6Address(address).packed[-3:]
        group = IPv6Address("ff02::1:ff00:0") + int.from_bytes(tail)  # the solicited-node address
        solicitation = lib.icmpv6.nd_neighbor(0, address, lib.icmpv6.nd_option_sla(hw_src=ASKER_MAC))
        headers = self._icmpv6(ASKER_IP6, str(group), ND_SOLICITATION, solicitation)
        return self._frame(f"33:33:ff:{tail.hex(':')}", ASKER_MAC, vlan, *headers)

    def _reply(self, question: Message, number: int) -> bytes:
        lib, (version, vlan, asker, address, target) = self._packets, question
        mac = identifiers.mac_text(number)
        if version == 4:
            return self._frame(asker, mac, vlan, lib.arp.arp_ip(ARP_REPLY, mac, target, asker, address))
        # Told that its router is none, the asker would drop its default route (RFC 4861, 7.2.5).
        flags = _SOLICITED | _OVERRIDE | (_ROUTER if self._plan.may_route(target or "") else 0)
        advertisement = lib.icmpv6.nd_neighbor(flags, target, lib.icmpv6.nd_option_tla(hw_src=mac))
        return self._frame(asker, mac, vlan, *self._icmpv6(target, address, ND_ADVERTISEMENT, advertisement))

    def _icmpv6(self, source: str | None, destination: str, kind: int, body: Any) -> tuple[Any, Any]:
        lib = self._packets
        header = lib.ipv6.ipv6(nxt=lib.in_proto.IPPROTO_ICMPV6, src=source, dst=destination)
        return header, lib.icmpv6.icmpv6(kind, data=body)

    def _frame(self, destination: str, source: str, vlan: int | None, *headers: Any) -> bytes:
        frame = self._packets.ethernet.ethernet(destination, source, ETH_TYPE_IPV6 if headers[1:] else ETH_TYPE_ARP)
        for header in headers:
            frame /= header
        frame.serialize()
        tag = ETH_TYPE_VLAN.to_bytes(2) + vlan.to_bytes(2) if vlan else b""
        return bytes(frame.data[:_TYPE_AT] + tag + frame.data[_TYPE_AT:])
