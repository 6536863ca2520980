"""What a switch has with no request: it drops what nothing matches, passes probes, and answers for neighbours.

A switch answers an ARP request by turning it into the reply. Standard actions cannot make a neighbour advertisement,
so it turns an IPv6 solicitation into one from the target to the asker, which tells the asker the target's MAC address
just as well (RFC 4861, 7.2.3). The controller gets a copy of both, through a meter for each port.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

from ryu_app.model.match import ICMPV6
from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.flows import (
    ETH_TYPE_ARP,
    ETH_TYPE_IPV6,
    ETH_TYPE_LLDP,
    OFPP_CONTROLLER,
    OFPP_IN_PORT,
    Action,
    Bucket,
    Fields,
    Group,
    Meter,
    Rule,
    copy_field,
    output,
    set_field,
    to_group,
)
from ryu_app.rules.identifiers import BASE_COOKIE, CONTROL_PRIORITY, NEIGHBOUR_TABLE

PUNT_RATE, PUNT_BURST = 64, 128  # kbit/s and kbit that one port may send to the controller
_MAX_NAMED_HOSTS = 250  # in a larger network, a switch knows the MAC addresses of its own hosts only
_ARP_REQUEST, _ARP_REPLY = 1, 2
_ND_SOLICITATION, _ND_ADVERTISEMENT = 135, 136
_ARP: Fields = (("eth_type", ETH_TYPE_ARP),)
_ICMPV6: Fields = (("eth_type", ETH_TYPE_IPV6), ("ip_proto", ICMPV6))
_SOLICITATION: Fields = (*_ICMPV6, ("icmpv6_type", _ND_SOLICITATION))

# Both expect the answer's Ethernet addresses to be in place. ARP's target MAC is scratch space for the swap.
_ARP_GROUP, _ND_GROUP = identifiers.GROUP_IDS[:2]
_ANSWERS = {
    _ARP_GROUP: (
        copy_field("arp_tpa", "arp_tha"),
        copy_field("arp_spa", "arp_tpa"),
        copy_field("arp_tha", "arp_spa"),
        copy_field("arp_sha", "arp_tha"),
        copy_field("eth_src", "arp_sha"),
        set_field("arp_op", _ARP_REPLY),
    ),
    _ND_GROUP: (
        copy_field("ipv6_src", "ipv6_dst"),
        copy_field("ipv6_nd_target", "ipv6_src"),
        copy_field("ipv6_dst", "ipv6_nd_target"),
        copy_field("eth_src", "ipv6_nd_sll"),
    ),
}


class Plug(Enum):
    """What is on a port."""

    LINK = auto()
    WIRE_FUNCTION = auto()
    ASKER = auto()  # a host or a routed function, which asks for its neighbours


class BaseProgram(NamedTuple):
    """A switch's base rules, and the groups and meters that they use."""

    rules: list[Rule]
    groups: list[Group]
    meters: list[Meter]


def plugs(network: Network) -> dict[int, dict[int, Plug]]:
    """Return what is on each port that the topology names, by dpid. Other ports are left alone."""
    found: dict[str, dict[int, Plug]] = defaultdict(dict)
    for link in network.links.values():
        for end, port in zip(link.ends, link.ports, strict=True):
            if port:
                found[end][port] = Plug.LINK
    for node in network.nodes.values():
        if node.datapath and node.port:
            found[node.datapath][node.port] = Plug.ASKER
        for function in node.functions.values():
            for port in function.ports or ():
                found[node.datapath or ""][port] = Plug.ASKER if function.mode == "routed" else Plug.WIRE_FUNCTION
    return {node.dpid: found[name] for name, node in network.nodes.items() if node.dpid}


def punt_meters(ports: Mapping[int, Plug]) -> int:
    """Return how many meters a switch needs for what it sends to the controller."""
    return 1 + sum(plug is not Plug.WIRE_FUNCTION for plug in ports.values())


def base_program(
    network: Network, dpid: int, ports: Mapping[int, Plug], meter_ids: range, answers_neighbours: bool
) -> BaseProgram:
    """Return a switch's base program. ``meter_ids`` is as long as ``punt_meters``, or empty."""
    meters = reversed(meter_ids)
    up = (output(OFPP_CONTROLLER),)
    probe: Fields = (("eth_src", identifiers.PROBE_MAC), ("eth_type", ETH_TYPE_LLDP))
    bounce: Fields = (("eth_src", identifiers.BOUNCE_MAC), ("eth_type", ETH_TYPE_LLDP))
    back = set_field("eth_src", identifiers.PROBE_MAC), output(OFPP_IN_PORT)
    rules = [
        Rule(dpid, 0, CONTROL_PRIORITY - 1, probe, BASE_COOKIE, up, next(meters, None)),  # on a miswired port
        Rule(dpid, 0, CONTROL_PRIORITY, bounce, BASE_COOKIE, back),
    ]
    answers = answers_neighbours and Plug.ASKER in ports.values()
    for port, plug in sorted(ports.items()):
        here: Fields = (("in_port", port),)
        rules.append(Rule(dpid, 0, identifiers.DROP_PRIORITY, here, BASE_COOKIE))
        if plug is Plug.LINK:
            rules.append(Rule(dpid, 0, CONTROL_PRIORITY, here + probe, BASE_COOKIE, up, next(meters, None)))
        elif plug is Plug.ASKER:
            onward = next(meters, None), NEIGHBOUR_TABLE if answers else None
            for question in (_ARP, _SOLICITATION):
                rules.append(Rule(dpid, 0, CONTROL_PRIORITY, here + question, BASE_COOKIE, up, *onward))
            advertisement = (*here, *_ICMPV6, ("icmpv6_type", _ND_ADVERTISEMENT))  # it answers the switch's answer
            rules.append(Rule(dpid, 0, CONTROL_PRIORITY, advertisement, BASE_COOKIE))
    groups = []
    if answers:
        rules += _neighbour_rules(network, dpid)
        groups = [
            Group(dpid, n, "indirect", (Bucket((*steps, output(OFPP_IN_PORT))),)) for n, steps in _ANSWERS.items()
        ]
    return BaseProgram(rules, groups, [Meter(dpid, number, PUNT_RATE, PUNT_BURST) for number in meter_ids])


def _neighbour_rules(network: Network, dpid: int) -> Iterator[Rule]:
    """Answer for a host with its MAC, for any other address with the gateway's, and never for the asker itself."""

    def rule(priority: int, match: Fields, actions: tuple[Action, ...] = ()) -> Rule:
        return Rule(dpid, NEIGHBOUR_TABLE, priority, match, BASE_COOKIE, actions)

    hosts = [network.nodes[name] for name in network.hosts]
    local = [host for host in hosts if host.datapath and network.nodes[host.datapath].dpid == dpid]
    families = (
        (4, (*_ARP, ("arp_op", _ARP_REQUEST)), "arp_spa", "0.0.0.0", "arp_tpa", _ARP_GROUP),
        (6, _SOLICITATION, "ipv6_src", "::", "ipv6_nd_target", _ND_GROUP),
    )
    for version, question, sender, nobody, target, group in families:

        def answer(mac: int, group: int = group) -> tuple[Action, ...]:
            return copy_field("eth_src", "eth_dst"), set_field("eth_src", mac), to_group(group)

        yield rule(4, (*question, (sender, nobody)))
        for host in local:
            yield rule(3, (("in_port", host.port), *question, (target, host.ip if version == 4 else host.ip6)))
        for host in hosts if len(hosts) <= _MAX_NAMED_HOSTS else local:
            mac = identifiers.mac_number(host.mac or "")
            yield rule(2, (*question, (target, host.ip if version == 4 else host.ip6)), answer(mac))
        yield rule(1, question, answer(identifiers.GATEWAY_MAC))
