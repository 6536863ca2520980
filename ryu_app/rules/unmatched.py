"""What a switch does with the traffic that no request names: the topology's ``dataplane.unmatched``.

Normal forwarding floods to every port, and OpenFlow 1.3 can neither exempt a port nor flush what the switch has learnt.
So a switch that has a function, a leg of a bond or a link on a loop bridges by rules instead:

    table  priority  matches                                   does
    201              any frame                                 learns the port of its source
    202    5         a learnt destination                      sends it there
           4         a host whose MAC is known                 sends it towards that host
           3, 2      a bond's port, or a bonded host's source  floods, but not back to that bond
           1         any frame                                 floods
"""

from __future__ import annotations

import zlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.flows import OFPP_NORMAL, Action, Fields, Rule, learn_source, output
from ryu_app.rules.identifiers import BASE_COOKIE, GATEWAY_MAC
from ryu_app.rules.loops import cables, looped_cables
from ryu_app.rules.pipeline import BRIDGE_TABLE, LEARNING_TABLE
from ryu_app.rules.ports import Port, function_ports, host_ports

MAC_AGE, MOST_MACS = 300, 8192  # seconds for which a switch keeps a learnt MAC, and how many it keeps
_FLOOD, _FROM_BONDED_HOST, _FROM_BOND, _KNOWN_HOST, _LEARNT = range(1, 6)  # priorities
LEARNT_COOKIE = int.from_bytes(b"PFLB") << 32  # not Pathfold's usual prefix, since audits must leave those rules alone
_ONE_BYTE, _TWO_BYTES, _GROUP_BIT = 0xFF << 40, 0xFFFF << 32, 1 << 40
_PREFIX = GATEWAY_MAC & _ONE_BYTE
# Frames to one of Pathfold's fixed addresses, and labelled frames. The first byte of one address alone would not do:
# one random MAC in 64 has it too.
_TO_PATHFOLD: Fields = (("eth_dst", (_PREFIX, _TWO_BYTES)),)
_LABELLED: Fields = ("eth_dst", (_PREFIX, _ONE_BYTE)), ("eth_src", (_PREFIX, _ONE_BYTE))
_LINK_LOCAL: Fields = (("eth_dst", (0x0180C2000000, 0xFFFFFFFFFFF0)),)  # BPDUs, LACP, 802.1X and LLDP


def kept_frames(network: Network) -> list[tuple[int, Fields]]:
    """Return the frames that are never handed on. Two kinds that overlap differ in the number before them."""
    kept = [(1, _TO_PATHFOLD), (2, _LABELLED)]
    return [*kept, (1, _LINK_LOCAL)] if network.dataplane.unmatched == "normal" else kept


def label_like_macs(network: Network) -> list[int]:
    """Return the hosts' MACs that start as labels do, if two do, so that their traffic would be kept."""
    macs = {identifiers.mac_number(network.nodes[name].mac or "") for name in network.hosts}
    found = sorted(mac for mac in macs if mac & _ONE_BYTE == _PREFIX)
    return found if found[1:] else []


class Onward(NamedTuple):
    """How a rule hands a frame on. With neither actions nor a goto, the frame is dropped."""

    actions: tuple[Action, ...] = ()
    goto: int | None = None


class Bridge:
    """One switch's way on for unmatched frames. ``present`` are all its ports, named in the topology or not.

    ``blocked`` are the ports, on all switches, that the spanning tree does not use. A blocked port passes no
    unmatched frame in either direction, so blocking one end of a link is enough to break a loop.
    """

    def __init__(
        self, network: Network, dpid: int, present: Collection[int], blocked: Collection[Port], has_tables: bool
    ) -> None:
        self._network = network
        self._dpid = dpid
        self._has_tables = has_tables
        self._blocked = blocked
        of_functions, self._bonds = _function_ports(network, dpid), _bonds(network, dpid)
        self.ports = sorted(port for port in present if port not in of_functions and (dpid, port) not in blocked)
        self.by_rules = bridges_by_rules(network, dpid)

    def onward(self, port: int | None) -> Onward:
        """Return the way on from a port, or with None from the ports that have no rule of their own."""
        setting = self._network.dataplane.unmatched
        if setting == "drop" or (port not in self.ports and (port or self.by_rules)):
            return Onward()
        if isinstance(setting, int):
            return Onward(goto=setting)
        if not self.by_rules:
            return Onward((output(OFPP_NORMAL),))
        if self._has_tables:
            return Onward(goto=LEARNING_TABLE)
        return Onward(self._flood(next((legs for legs in self._bonds.values() if port in legs), [])))

    def rules(self, learns: bool) -> Iterator[Rule]:
        """Yield the tables that bridge, if the switch needs them."""
        if not (self.by_rules and self._has_tables):
            return

        def forward(priority: int, match: Fields, actions: tuple[Action, ...]) -> Rule:
            return Rule(self._dpid, BRIDGE_TABLE, priority, match, BASE_COOKIE, actions)

        for mac, port in self._ports_towards_hosts().items():
            yield forward(_KNOWN_HOST, (("eth_dst", mac),), (output(port),))
        for name, legs in self._bonds.items():
            yield from (forward(_FROM_BOND, (("in_port", leg),), self._flood(legs)) for leg in legs)
            mac = identifiers.mac_number(self._network.nodes[name].mac or "")
            yield forward(_FROM_BONDED_HOST, (("eth_src", mac),), self._flood(legs))
        yield forward(_FLOOD, (), self._flood([]))
        # Each tree has its own cookie, so the switch forgets what it has learnt whenever the tree changes.
        cookie = LEARNT_COOKIE | zlib.crc32(repr(sorted(self._blocked)).encode())
        learn = (learn_source(BRIDGE_TABLE, _LEARNT, cookie, MAC_AGE, MOST_MACS),) if learns else ()
        yield Rule(self._dpid, LEARNING_TABLE, 2, (("eth_src", (_GROUP_BIT, _GROUP_BIT)),), BASE_COOKIE)
        yield Rule(self._dpid, LEARNING_TABLE, 1, (), BASE_COOKIE, learn, goto=BRIDGE_TABLE)

    def _flood(self, but: Collection[int]) -> tuple[Action, ...]:
        return tuple(output(port) for port in self.ports if port not in but)

    def _ports_towards_hosts(self) -> dict[int, int]:
        """Return the port that leads to each known MAC along the tree. A bonded host may be behind several."""
        ways: dict[int, list[tuple[int, int]]] = {}
        for one, other in cables(self._network):
            if one not in self._blocked and other not in self._blocked:
                ways.setdefault(one[0], []).append((other[0], one[1]))
                ways.setdefault(other[0], []).append((one[0], other[1]))
        first_port: dict[int, int | None] = {self._dpid: None}
        reached = [self._dpid]
        for near in reached:
            for far, port in ways.get(near, ()):
                if far not in first_port:
                    first_port[far] = first_port[near] or port
                    reached.append(far)
        found: dict[int, set[int]] = {}
        for host in map(self._network.nodes.__getitem__, self._network.hosts):
            for dpid, port in host_ports(self._network, host):
                if host.mac and host.mac_stated and dpid in first_port:
                    found.setdefault(identifiers.mac_number(host.mac), set()).add(first_port[dpid] or port)
        return {mac: min(ports) for mac, ports in found.items() if len(ports) == 1}


def bridges_by_rules(network: Network, dpid: int) -> bool:
    """Return whether a switch's own normal forwarding would send frames where they must not go."""
    if network.dataplane.unmatched != "normal":
        return False
    on_a_loop = any(end[0] == dpid for cable in looped_cables(network) for end in cable)
    return bool(on_a_loop or _function_ports(network, dpid) or _bonds(network, dpid))


def _function_ports(network: Network, dpid: int) -> set[int]:
    functions = ((node, function) for node in network.nodes.values() for function in node.functions.values())
    return {port for each in functions for at, port in function_ports(network, *each) if at == dpid}


def _bonds(network: Network, dpid: int) -> dict[str, list[int]]:
    """Return the ports that each bonded host has on a switch."""
    found: dict[str, list[int]] = {}
    for name in network.legs:
        for at, port in host_ports(network, network.nodes[name]):
            if at == dpid:
                found.setdefault(name, []).append(port)
    return found
