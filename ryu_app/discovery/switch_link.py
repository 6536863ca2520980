"""Discovery's OpenFlow messages to one switch, through the framework's Datapath."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Sequence
from typing import Any

from ryu_app.model.match import ICMPV6
from ryu_app.rules.flows import ETH_TYPE_ARP, ETH_TYPE_IPV6
from ryu_app.rules.neighbour_rules import ND_SOLICITATION

RULE_LIFETIME = 15  # seconds, so that the rules go even if the process is killed or the connection is lost
_COOKIE = int.from_bytes(b"PFDS") << 32 | secrets.randbits(31) << 1  # and one more for the rules that overhear
_EVERY_BIT = 2**64 - 1
_TOP_PRIORITY = 0xFFFF
_PORTS_PER_MESSAGE = 1000  # a message has at most 64 kB
# Open vSwitch replaces a rule with the same match whatever the flags. Every packet begins with metadata 0, so a
# random mask over that makes a match this run's own, and no narrower.
_UNIQUE = {"metadata": (0, secrets.randbits(64) | 1)}
_OVERHEARD = (
    {"eth_type": ETH_TYPE_ARP, **_UNIQUE},
    {"eth_type": ETH_TYPE_IPV6, "ip_proto": ICMPV6, "icmpv6_type": ND_SOLICITATION, **_UNIQUE},
)


class SwitchLink:
    """One connection. Its rules replace nobody's, and take no packet that another rule would have had.

    Two name the run's own MAC address. Two more overhear hosts at the lowest priority, and the switch refuses
    those if they overlap a rule there, such as a table-miss rule.
    """

    def __init__(self, datapath: Any, mac: str) -> None:
        self.datapath = datapath
        self.dpid: int = datapath.id
        self._mac = mac
        self._ofp, self._parser = datapath.ofproto, datapath.ofproto_parser

    def ask_for_ports(self) -> None:
        """Ask for the ports' descriptions."""
        self.datapath.send_msg(self._parser.OFPPortDescStatsRequest(self.datapath, 0))

    def add_rules(self) -> None:
        """Add the rules, or renew them."""
        for field in ("eth_src", "eth_dst"):
            self._add(_COOKIE, _TOP_PRIORITY, {field: self._mac})
        self._delete(_COOKIE + 1, _EVERY_BIT)
        self.barrier()
        for match in _OVERHEARD:
            self._add(_COOKIE + 1, 0, match, self._ofp.OFPFF_CHECK_OVERLAP)

    def delete_rules(self) -> None:
        """Delete this run's rules, and no other."""
        self.barrier()
        self._delete(_COOKIE, _EVERY_BIT - 1)

    def is_harmless(self, error: Any) -> bool:
        """Return whether an error only says that overhearing would overlap another rule."""
        return (error.type, error.code) == (self._ofp.OFPET_FLOW_MOD_FAILED, self._ofp.OFPFMFC_OVERLAP)

    def send_frames(self, ports: Sequence[int], frames: Iterable[bytes]) -> None:
        """Send each frame out of each of the ports."""
        heads: dict[tuple[int, int], bytes] = {}  # all before the frame is the same for frames of one length
        messages = []
        for frame in frames:
            for first in range(0, len(ports), _PORTS_PER_MESSAGE):
                if (key := (first, len(frame))) not in heads:
                    heads[key] = self._packet_out(ports[first : first + _PORTS_PER_MESSAGE], frame)[: -len(frame)]
                messages.append(heads[key] + frame)
        if messages:
            self.datapath.send(b"".join(messages))

    def barrier(self) -> int:
        """Send a barrier, and return its xid."""
        request = self._parser.OFPBarrierRequest(self.datapath)
        self.datapath.send_msg(request)
        return int(request.xid)

    def _packet_out(self, ports: Sequence[int], frame: bytes) -> bytes:
        outputs = [self._parser.OFPActionOutput(port) for port in ports]
        ofp = self._ofp
        message = self._parser.OFPPacketOut(self.datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, outputs, frame)
        message.serialize()
        return bytes(message.buf)

    def _add(self, cookie: int, priority: int, match: dict[str, Any], flags: int = 0) -> None:
        up = self._parser.OFPActionOutput(self._ofp.OFPP_CONTROLLER, self._ofp.OFPCML_NO_BUFFER)
        self._flow_mod(
            cookie=cookie,
            priority=priority,
            hard_timeout=RULE_LIFETIME,
            flags=flags,
            match=self._parser.OFPMatch(**match),
            instructions=[self._parser.OFPInstructionActions(self._ofp.OFPIT_APPLY_ACTIONS, [up])],
        )

    def _delete(self, cookie: int, mask: int) -> None:
        anywhere = {"out_port": self._ofp.OFPP_ANY, "out_group": self._ofp.OFPG_ANY}
        self._flow_mod(command=self._ofp.OFPFC_DELETE, cookie=cookie, cookie_mask=mask, **anywhere)

    def _flow_mod(self, **fields: Any) -> None:
        self.datapath.send_msg(self._parser.OFPFlowMod(self.datapath, **fields))
