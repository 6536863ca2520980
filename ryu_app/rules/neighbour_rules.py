"""Who is answered for when a node asks for a neighbour, and the rules with which a switch gives those answers.

A switch answers an ARP request by turning it into the reply. Standard actions cannot make a neighbour advertisement,
so it turns an IPv6 solicitation into one from the target to the asker, which tells the asker the target's MAC address
just as well (RFC 4861, 7.2.3). Either way the frame keeps its VLAN tag.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ryu_app.model.addresses import BITS, AddressPlan, Span, join_run, span
from ryu_app.model.match import ICMPV6
from ryu_app.model.network import Network, Node
from ryu_app.rules import identifiers
from ryu_app.rules.flows import (
    ETH_TYPE_ARP,
    ETH_TYPE_IPV6,
    OFPP_IN_PORT,
    Action,
    Bucket,
    Fields,
    Group,
    Rule,
    copy_field,
    output,
    set_field,
    to_group,
    vlan_vid,
)
from ryu_app.rules.identifiers import BASE_COOKIE, GATEWAY_MAC
from ryu_app.rules.pipeline import NEIGHBOUR_TABLE
from ryu_app.rules.ports import hosts_by_port

ARP_REQUEST, ARP_REPLY = 1, 2
ND_SOLICITATION, ND_ADVERTISEMENT = 135, 136
ARP: Fields = (("eth_type", ETH_TYPE_ARP),)
SOLICITATION: Fields = (("eth_type", ETH_TYPE_IPV6), ("ip_proto", ICMPV6), ("icmpv6_type", ND_SOLICITATION))
ADVERTISEMENT: Fields = (*SOLICITATION[:2], ("icmpv6_type", ND_ADVERTISEMENT))
_MAX_NAMED_HOSTS = 250  # in a larger network, a switch knows the MAC addresses of its own hosts only
_NAT = " "  # stands for the owner of a NAT's addresses; no node has this name


class _Family(NamedTuple):
    """How one IP version asks, and the group that makes the answer once its Ethernet addresses are in place."""

    question: Fields
    no_sender: tuple[str, str]  # of a node that checks whether an address is free
    target: str
    group: int
    steps: tuple[Action, ...]


_FAMILIES = {
    4: _Family(
        (*ARP, ("arp_op", ARP_REQUEST)),
        ("arp_spa", "0.0.0.0"),
        "arp_tpa",
        identifiers.GROUP_IDS[0],
        (
            copy_field("arp_tpa", "arp_tha"),  # scratch space for the swap
            copy_field("arp_spa", "arp_tpa"),
            copy_field("arp_tha", "arp_spa"),
            copy_field("arp_sha", "arp_tha"),
            copy_field("eth_src", "arp_sha"),
            set_field("arp_op", ARP_REPLY),
        ),
    ),
    6: _Family(
        SOLICITATION,
        ("ipv6_src", "::"),
        "ipv6_nd_target",
        identifiers.GROUP_IDS[1],
        (
            copy_field("ipv6_src", "ipv6_dst"),
            copy_field("ipv6_nd_target", "ipv6_src"),
            copy_field("ipv6_dst", "ipv6_nd_target"),
            copy_field("eth_src", "ipv6_nd_sll"),
        ),
    ),
}


class NeighbourPlan:
    """An address is answered for with the MAC of the host that has the longest prefix, and else with the gateway's.

    A default route counts for nothing here, and a prefix that hosts share gets the gateway's MAC.
    Nobody is told of a host on its own port and VLAN, which answers itself.
    Where unmatched traffic goes on, so do the questions of hosts, but for a NAT or a host whose MAC is known.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._passes_on = network.dataplane.unmatched != "drop"
        self._hosts = [network.nodes[name] for name in network.hosts]
        self.hosts_at = hosts_by_port(network)
        functions = [function for node in network.nodes.values() for function in node.functions.values()]
        self._pools = [pool for function in functions for pool in (function.snat, function.snat6) if pool]
        own = [(prefix, host.name) for host in self._hosts for prefix in _prefixes(host)]
        self._owners = AddressPlan([*own, *((pool, _NAT) for pool in self._pools)])
        self._shared = [next(prefix.prefixes()) for prefix, hosts in self._owners.owners.items() if hosts[1:]]
        self._sole_owners = self._owners
        if self._shared:
            nobody = ((prefix, None) for prefix in self._shared)
            self._sole_owners = AddressPlan([*own, *((pool, _NAT) for pool in self._pools), *nobody])

    def mac_for(self, target: str, dpid: int, port: int, vlan: int | None) -> int | None:
        """Return the answer to a question that came in at a port; None if it gets none."""
        here, name = self.hosts_at[dpid].get(port, []), self._sole_owners.host_of(target)
        owner = self._network.nodes.get(name or _NAT)
        near = any(host.vlan == vlan and host.name in self._owners.hosts_of(target) for host in here)
        if near or vlan not in ({host.vlan for host in here} or {None}):
            return None
        if here and self._passes_on and not (name == _NAT or (owner and owner.mac_stated)):
            return None
        return identifiers.mac_number(owner.mac or "") if owner else GATEWAY_MAC

    def answered(self, dpid: int, port: int, vlan: int | None) -> Iterator[Fields]:
        """Yield the matches for the questions at a host's port that are answered although unmatched traffic goes on."""
        near = {host.name for host in self.hosts_at[dpid][port] if host.vlan == vlan}
        owners = [_NAT, *(host.name for host in self._named(dpid) if host.mac_stated and host.name not in near)]
        for version, family in _FAMILIES.items():
            runs: list[Span] = []
            for run in sorted(run for owner in owners for run in self._sole_owners.spans(owner, version)):
                join_run(runs, run)
            for prefix in (prefix for run in runs for prefix in run.prefixes()):
                yield family.question + (((family.target, prefix),) if not prefix.endswith("/0") else ())

    def rules(self, dpid: int) -> Iterator[Rule]:
        """Yield a switch's table of answers."""

        def rule(prefix: str, where: Fields = (), mac: int | None = None) -> Rule:
            family, length = _FAMILIES[span(prefix).version], span(prefix).length
            match = where + family.question + (((family.target, prefix),) if length else ())
            actions = (copy_field("eth_src", "eth_dst"), set_field("eth_src", mac), to_group(family.group))
            return Rule(dpid, NEIGHBOUR_TABLE, 1 + 2 * length + (not mac), match, BASE_COOKIE, actions if mac else ())

        for family in _FAMILIES.values():
            yield Rule(dpid, NEIGHBOUR_TABLE, 3 * BITS[6], (*family.question, family.no_sender), BASE_COOKIE)
        for port, hosts in self.hosts_at[dpid].items():
            for host in hosts:
                where = ("in_port", port), ("vlan_vid", vlan_vid(host.vlan))
                yield from (rule(prefix, where) for prefix in _prefixes(host))
        named = self._named(dpid)
        shared = set(map(span, self._shared))
        for host in named:
            mac = identifiers.mac_number(host.mac or "")
            yield from (rule(prefix, mac=mac) for prefix in _prefixes(host) if span(prefix) not in shared)
        within_routes = [*self._pools, *self._shared] if any(host.routes for host in named) else []
        yield from (rule(prefix, mac=GATEWAY_MAC) for prefix in dict.fromkeys(("0.0.0.0/0", "::/0", *within_routes)))

    def _named(self, dpid: int) -> list[Node]:
        """Return the hosts that a switch answers for by name. The routes of one of its own could hide any other."""
        local = [host for hosts in self.hosts_at[dpid].values() for host in hosts]
        return self._hosts if len(self._hosts) <= _MAX_NAMED_HOSTS or any(host.routes for host in local) else local


@lru_cache(maxsize=2)
def neighbour_plan(network: Network) -> NeighbourPlan:
    """Return a network's plan, which all its switches share."""
    return NeighbourPlan(network)


def answer_groups(dpid: int) -> list[Group]:
    """Return the groups that turn a question round, and send it back."""
    return [
        Group(dpid, family.group, "indirect", (Bucket((*family.steps, output(OFPP_IN_PORT))),))
        for family in _FAMILIES.values()
    ]


def _prefixes(host: Node) -> list[str]:
    found = (prefix for prefix in (host.ip, host.ip6, *host.routes) if prefix and not prefix.endswith("/0"))
    return list(dict.fromkeys(found))
