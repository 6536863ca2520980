"""What a switch does with the traffic that no request names: the topology's ``dataplane.unmatched``.

Normal forwarding floods to every port, and OpenFlow 1.3 cannot exempt one. So a switch that has functions bridges by
rules instead: towards a host whose MAC is known, and else out of all its ports but those of the functions.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.flows import Action, Fields, Rule, output
from ryu_app.rules.identifiers import BASE_COOKIE, GATEWAY_MAC
from ryu_app.rules.pipeline import BRIDGE_TABLE

OFPP_NORMAL = 0xFFFFFFFA
_ONE_BYTE, _TWO_BYTES = 0xFF << 40, 0xFFFF << 32
_PREFIX = GATEWAY_MAC & _ONE_BYTE
# Frames to one of Pathfold's fixed addresses, and labelled frames. The first byte of one address alone would not do:
# one random MAC in 64 has it too.
OWN_FRAMES: tuple[Fields, ...] = (
    (("eth_dst", (_PREFIX, _TWO_BYTES)),),
    (("eth_dst", (_PREFIX, _ONE_BYTE)), ("eth_src", (_PREFIX, _ONE_BYTE))),
)


def label_like_macs(network: Network) -> list[int]:
    """Return the hosts' MACs that start as labels do, if two do, so that OWN_FRAMES would take their traffic."""
    macs = {identifiers.mac_number(network.nodes[name].mac or "") for name in network.hosts}
    found = sorted(mac for mac in macs if mac & _ONE_BYTE == _PREFIX)
    return found if found[1:] else []


class Onward(NamedTuple):
    """How a rule hands a frame on, and the rules in later tables that this needs."""

    actions: tuple[Action, ...] = ()
    goto: int | None = None
    rules: tuple[Rule, ...] = ()


def onward(network: Network, dpid: int, present: Collection[int], function_ports: set[int], tables: bool) -> Onward:
    """Return the way on for unmatched frames. ``present`` are all the switch's ports; ``tables``, if it has more."""
    setting = network.dataplane.unmatched
    if setting == "drop":
        return Onward()
    if isinstance(setting, int):
        return Onward(goto=setting)
    if not function_ports:
        return Onward((output(OFPP_NORMAL),))
    flood = tuple(output(port) for port in sorted(set(present) - function_ports))
    if not tables:
        return Onward(flood)
    rules = [
        Rule(dpid, BRIDGE_TABLE, 2, (("eth_dst", mac),), BASE_COOKIE, (output(port),))
        for mac, port in dict(_ports_towards_hosts(network, dpid)).items()
    ]
    return Onward(goto=BRIDGE_TABLE, rules=(*rules, Rule(dpid, BRIDGE_TABLE, 1, (), BASE_COOKIE, flood)))


def _ports_towards_hosts(network: Network, dpid: int) -> Iterator[tuple[int, int]]:
    """Yield each known MAC with the port that leads to it. The links form no loop, so there is only one."""
    start = next(name for name, node in network.nodes.items() if node.dpid == dpid)
    cables: dict[str, list[tuple[str, int | None]]] = {}
    for link in network.links.values():
        if all(link.ports):
            for near, far, port in zip(link.ends, link.ends[::-1], link.ports, strict=True):
                cables.setdefault(near, []).append((far, port))
    first_port: dict[str, int | None] = {start: None}
    reached = [start]
    for near in reached:
        for far, port in cables.get(near, ()):
            if far not in first_port:
                first_port[far] = first_port[near] or port
                reached.append(far)
    for host in map(network.nodes.__getitem__, network.hosts):
        if host.mac and host.mac_stated and host.port and host.datapath in first_port:
            yield identifiers.mac_number(host.mac), first_port[host.datapath] or host.port
