"""Keeps each host's MAC in the tables of the switches that forward unmatched traffic by learning.

They learn nothing from the frames that requests carry. A host that sends no others would be forgotten, and unmatched
frames to it flooded for ever. So the controller announces the hosts that answer it, as a hypervisor does its machines.
"""

from __future__ import annotations

import struct
from collections.abc import Callable

from ryu_app.rules import identifiers, link_frames
from ryu_app.rules.flows import ETH_TYPE_IP, ETH_TYPE_VLAN, Rule
from ryu_app.rules.pipeline import BRIDGE_TABLE
from ryu_app.rules.ports import hosts_by_port
from ryu_app.rules.unmatched import bridges_by_rules
from ryu_app.switches import openflow
from ryu_app.switches.neighbours import Message
from ryu_app.switches.session import SEPARATOR
from ryu_app.switches.switch import Switch

INTERVAL = 60.0  # seconds; switches commonly keep a MAC for 300
_ETH_TYPE_RARP, _ETHERNET, _REVERSE_REQUEST = 0x8035, 1, 3
_BROADCAST = 0xFFFFFFFFFFFF


class Announcer:
    """Remembers where and when each host was last announced."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._announced: dict[str, tuple[object, float]] = {}

    def hear(self, switch: Switch, port: int, message: Message) -> None:
        """Take a frame from a port. Announce its host if that is due, or if the host's port or the tree has changed."""
        network, session = switch.network, switch.session
        if not (network and session and network.dataplane.unmatched == "normal"):
            return
        here = hosts_by_port(network)[switch.dpid].get(port, [])
        host = next((each for each in here if (each.mac, each.vlan) == (message.mac, message.vlan)), None)
        if not host:
            return
        place = switch.dpid, port, switch.blocked
        last_place, when = self._announced.get(host.name, (None, 0.0))
        if place == last_place and self._clock() < when + INTERVAL:
            return
        self._announced[host.name] = place, self._clock()
        session.send_frame(openflow.OFPP_TABLE, _reverse_arp(message.mac, host.vlan), in_port=port)
        if switch.learns and bridges_by_rules(network, switch.dpid):
            # What rules learn from a packet-out reaches Open vSwitch's flow cache only with the next flow-mod.
            no_rule = Rule(switch.dpid, BRIDGE_TABLE, 0, (), identifiers.BASE_COOKIE)
            session.ask(openflow.BARRIER, after=SEPARATOR + openflow.delete_rule(session.change_xid(), no_rule))


def _reverse_arp(sender: str, vlan: int | None) -> bytes:
    source = identifiers.mac_number(sender)
    mac = source.to_bytes(6)
    body = struct.pack("!HHBBH6s4x6s4x", _ETHERNET, ETH_TYPE_IP, 6, 4, _REVERSE_REQUEST, mac, mac)
    if vlan:
        return link_frames.frame(_BROADCAST, source, struct.pack("!HH", vlan, _ETH_TYPE_RARP) + body, ETH_TYPE_VLAN)
    return link_frames.frame(_BROADCAST, source, body, _ETH_TYPE_RARP)
