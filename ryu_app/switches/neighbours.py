"""The controller's answers to ARP and IPv6 neighbour solicitations."""

from __future__ import annotations

from typing import Any

from ryu_app.model.network import Network
from ryu_app.rules import identifiers

_GATEWAY = identifiers.mac_text(identifiers.GATEWAY_MAC)
_ROUTER, _SOLICITED, _OVERRIDE = 4, 2, 1  # an advertisement's flags


class Neighbours:
    """Answers for a host's address with its MAC, and for any other (a gateway's, a NAT's) with the gateway MAC.

    ``packets`` is the framework's packet library.
    """

    def __init__(self, network: Network, packets: Any) -> None:
        self._packets = packets
        self._macs = {ip: node.mac for node in network.nodes.values() for ip in (node.ip, node.ip6) if ip and node.mac}

    def answer(self, frame: bytes, arp: bool = True) -> bytes | None:
        """Return the reply to a neighbour solicitation or, with ``arp``, to an ARP request.

        There is none to anything else, nor to a node that checks or announces its own address.
        """
        lib = self._packets
        try:
            link, question, *rest = lib.packet.Packet(frame).protocols
        except Exception:  # the library raises all sorts on a damaged frame, and anyone on a port can send one
            return None
        if isinstance(question, lib.arp.arp) and arp and question.opcode == lib.arp.ARP_REQUEST:
            sender, target = question.src_ip, question.dst_ip
        elif rest and isinstance(rest[0], lib.icmpv6.icmpv6) and rest[0].type_ == lib.icmpv6.ND_NEIGHBOR_SOLICIT:
            sender, target = question.src, getattr(rest[0].data, "dst", None)
        else:
            return None
        mac = self._macs.get(target, _GATEWAY)
        if target is None or sender in ("0.0.0.0", "::", target) or mac == link.src:
            return None
        reply = lib.ethernet.ethernet(link.src, mac, link.ethertype)
        if isinstance(question, lib.arp.arp):
            reply /= lib.arp.arp_ip(lib.arp.ARP_REPLY, mac, target, question.src_mac, sender)
        elif isinstance(question, lib.ipv6.ipv6):
            flags = _SOLICITED | _OVERRIDE | (_ROUTER if mac == _GATEWAY else 0)
            advertisement = lib.icmpv6.nd_neighbor(flags, target, lib.icmpv6.nd_option_tla(hw_src=mac))
            reply /= lib.ipv6.ipv6(nxt=lib.in_proto.IPPROTO_ICMPV6, src=target, dst=sender)
            reply /= lib.icmpv6.icmpv6(lib.icmpv6.ND_NEIGHBOR_ADVERT, data=advertisement)
        else:
            return None
        reply.serialize()
        return bytes(reply.data)
