"""Who is answered for when a node asks for a neighbour, and the rules with which a switch gives those answers.

A switch answers an ARP request by turning it into the reply. Standard actions cannot make a neighbour advertisement,
so it turns an IPv6 solicitation into one from the target to the asker, which tells the asker the target's MAC address
just as well (RFC 4861, 7.2.3). Either way the frame keeps its VLAN tag.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

from ryu_app.model.addresses import BITS, EVERY_ADDRESS, AddressPlan, Span, join_run, span
from ryu_app.model.match import ICMPV6
from ryu_app.model.network import Network, Node
from ryu_app.rules import identifiers
from ryu_app.rules.flows import (
    ETH_TYPE_ARP,
    ETH_TYPE_IPV6,
    OFPP_IN_PORT,
    OFPVID_NONE,
    OFPVID_PRESENT,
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
from ryu_app.rules.pipeline import ANNOUNCEMENT_TABLES, NEIGHBOUR_TABLE
from ryu_app.rules.ports import hosts_by_port

ARP_REQUEST, ARP_REPLY = 1, 2
ND_SOLICITATION, ND_ADVERTISEMENT = 135, 136
ARP: Fields = (("eth_type", ETH_TYPE_ARP),)
SOLICITATION: Fields = (("eth_type", ETH_TYPE_IPV6), ("ip_proto", ICMPV6), ("icmpv6_type", ND_SOLICITATION))
ADVERTISEMENT: Fields = (*SOLICITATION[:2], ("icmpv6_type", ND_ADVERTISEMENT))
_MAX_NAMED_HOSTS = 250  # in a larger network, a switch knows the MAC addresses of its own hosts only
_USUAL_HOST_BITS = {4: 8, 6: 64}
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


class NextHop(NamedTuple):
    """An address that the topology does not name, and that the hosts on a port and VLAN reach through us."""

    port: int
    vlan: int | None
    address: str


class NeighbourPlan:
    """Says who is answered for. An address has the MAC of the host that has the longest prefix.

    A default route counts for nothing here. A NAT's pool, and a prefix that hosts share, have the gateway's MAC. So has
    any other address for a routed function; a host may have it on its own LAN, and is told only of its next hops.
    Nobody is told of a host on its own port and VLAN, which answers itself.
    Where unmatched traffic goes on, hosts are told only of NATs, next hops, and the hosts whose MACs are known.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._passes_on = network.dataplane.unmatched != "drop"
        self._hosts = [network.nodes[name] for name in network.hosts]
        self.hosts_at = hosts_by_port(network)
        functions = [function for node in network.nodes.values() for function in node.functions.values()]
        self._pools = [next(span(pool).prefixes()) for f in functions for pool in (f.snat, f.snat6) if pool]
        own = [(prefix, host.name) for host in self._hosts for prefix in _prefixes(host)]
        self._owners = AddressPlan([*own, *((pool, _NAT) for pool in self._pools)])
        self._shared = [next(prefix.prefixes()) for prefix, hosts in self._owners.owners.items() if hosts[1:]]
        self._sole_owners = self._owners
        if self._shared:
            nobody = ((prefix, None) for prefix in self._shared)
            self._sole_owners = AddressPlan([*own, *((pool, _NAT) for pool in self._pools), *nobody])
        has_router = any(function.mode == "routed" for function in functions)
        self._has_next_hops = has_router or (not self._passes_on and (network.has_routes or _in_subnets(self._hosts)))

    def mac_for(self, target: str, dpid: int, port: int, vlan: int | None) -> int | None:
        """Return the answer to a question that came in at a port; None if the topology gives it none."""
        here, name = self.hosts_at[dpid].get(port, []), self._sole_owners.host_of(target)
        owner, owners = self._network.nodes.get(name or _NAT), self._owners.hosts_of(target)
        near = any(host.vlan == vlan and host.name in owners for host in here)
        if near or vlan not in ({host.vlan for host in here} or {None}) or (here and not owners):
            return None
        if here and self._passes_on and not (name == _NAT or (owner and owner.mac_stated)):
            return None
        return identifiers.mac_number(owner.mac or "") if owner else GATEWAY_MAC

    def may_route(self, target: str) -> bool:
        """Return whether an address may be a router's. Where unmatched traffic goes on, any host can advertise one."""
        owner = self._network.nodes.get(self._sole_owners.host_of(target) or _NAT)
        return self._passes_on or not owner or bool(owner.routes)

    def may_be_next_hop(self, target: str, dpid: int, port: int, vlan: int | None) -> bool:
        """Return whether an address is nobody's, and the hosts on a port and VLAN may need it as their gateway."""
        here = self.hosts_at.get(dpid, {}).get(port, [])
        return self._has_next_hops and any(host.vlan == vlan for host in here) and not self._owners.hosts_of(target)

    def host_questions(self, dpid: int, port: int, vlan: int | None) -> list[Fields]:
        """Return the matches for the questions at a port that get a host's MAC although unmatched traffic goes on."""
        near = {host.name for host in self.hosts_at[dpid][port] if host.vlan == vlan}
        owners = [host.name for host in self._named(dpid) if host.mac_stated and host.name not in near]
        runs = (run for owner in owners for version in BITS for run in self._sole_owners.spans(owner, version))
        return [_question_for(prefix) for prefix in _fewest_prefixes(runs)]

    def gateway_questions(self, port: int, vlan: int | None, next_hops: Iterable[NextHop]) -> list[Fields]:
        """Return the same for the questions that get the gateway's MAC."""
        runs = [run for version in BITS for run in self._sole_owners.spans(_NAT, version)]
        runs += [span(hop.address) for hop in next_hops if (hop.port, hop.vlan) == (port, vlan)]
        return [_question_for(prefix) for prefix in _fewest_prefixes(runs)]

    def rules(self, dpid: int, askers: Iterable[int], next_hops: Iterable[NextHop]) -> Iterator[Rule]:
        """Yield a switch's tables of answers. ``askers`` are its ports of hosts and routed functions."""
        check_table = next(table for table in ANNOUNCEMENT_TABLES if table != self._network.dataplane.unmatched)

        def rule(prefix: str, where: Fields = (), mac: int | None = None) -> Rule:
            priority, match = 1 + 2 * span(prefix).length + (not mac), where + _question_for(prefix)
            silent = Rule(dpid, NEIGHBOUR_TABLE, priority, match, BASE_COOKIE)
            turn = copy_field("eth_src", "eth_dst"), set_field("eth_src", mac)
            if mac and span(prefix).version == 4:
                return silent._replace(actions=turn, goto=check_table)
            return silent._replace(actions=(*turn, to_group(_FAMILIES[6].group))) if mac else silent

        for family in _FAMILIES.values():
            yield Rule(dpid, NEIGHBOUR_TABLE, 3 * BITS[6], (*family.question, family.no_sender), BASE_COOKIE)
        yield from _unless_announced(dpid, check_table)
        for port in askers:
            if port not in self.hosts_at[dpid]:
                yield from (rule(prefix, (("in_port", port),), GATEWAY_MAC) for prefix in EVERY_ADDRESS.values())
            for host in self.hosts_at[dpid].get(port, ()):
                yield from (rule(prefix, where) for where in arrivals(port, host.vlan) for prefix in _prefixes(host))
        for hop in next_hops:
            yield from (rule(hop.address, where, GATEWAY_MAC) for where in arrivals(hop.port, hop.vlan))
        yield from (rule(prefix, mac=mac) for prefix, mac in self._answers(dpid).items())

    def _answers(self, dpid: int) -> dict[str, int]:
        """Return the MAC that a switch gives for each prefix. For the hosts that it does not name, any would do."""
        named = self._named(dpid)
        found = dict.fromkeys(self._every_prefix if len(named) < len(self._hosts) else (), GATEWAY_MAC)
        found |= {prefix: identifiers.mac_number(host.mac or "") for host in named for prefix in _prefixes(host)}
        return found | dict.fromkeys([*self._pools, *self._shared], GATEWAY_MAC)

    @cached_property
    def _every_prefix(self) -> list[str]:
        return _fewest_prefixes(run for run, _ in self._owners.runs)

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


def arrivals(port: int, vlan: int | None) -> list[Fields]:
    """Return the matches for what comes in by a port on a VLAN. A priority tag, whose id is 0, counts as no tag."""
    vids = [vlan_vid(vlan)] if vlan else [OFPVID_NONE, OFPVID_PRESENT]
    return [(("in_port", port), ("vlan_vid", vid)) for vid in vids]


def _unless_announced(dpid: int, table: int) -> Iterator[Rule]:
    """Yield the rules that send an ARP reply, unless the request was an announcement: for the sender's own address.

    OpenFlow cannot compare two fields, so there is a rule for each way in which a bit of the two can differ.
    """
    family = _FAMILIES[4]
    for place in range(BITS[4]):
        bit = 1 << place
        for sender, target in ((0, bit), (bit, 0)):
            match = (*ARP, ("arp_spa", (sender, bit)), ("arp_tpa", (target, bit)))
            yield Rule(dpid, table, BITS[4] - place, match, BASE_COOKIE, (to_group(family.group),))


def _question_for(prefix: str) -> Fields:
    family = _FAMILIES[span(prefix).version]
    return (*family.question, (family.target, prefix)) if span(prefix).length else family.question


def _fewest_prefixes(runs: Iterable[Span]) -> list[str]:
    joined: list[Span] = []
    for run in sorted(runs):
        join_run(joined, run)
    return [prefix for run in joined for prefix in run.prefixes()]


def _in_subnets(hosts: list[Node]) -> bool:
    """Return whether hosts seem to need a gateway between them. The topology does not know their netmasks."""
    addresses = [span(address) for host in hosts for address in (host.ip, host.ip6) if address]
    subnets = {(each.version, each.first >> _USUAL_HOST_BITS[each.version]) for each in addresses}
    return len(subnets) > len({version for version, _ in subnets})


def _prefixes(host: Node) -> list[str]:
    """Return a host's addresses and routes, each in one spelling: a single address has no length."""
    return list(dict.fromkeys(next(span(prefix).prefixes()) for prefix in host.prefixes if span(prefix).length))
