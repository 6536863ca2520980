"""A claim: the rules that pick out a request's packets by their IP headers, and name their placement."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from ryu_app.model.match import ICMP, ICMPV6, PORT_PROTOCOLS, PROTOCOL_NAMES, Match, Ports, port_blocks
from ryu_app.rules.address_classes import Addresses
from ryu_app.rules.flows import Fields, Rule, RuleKey
from ryu_app.rules.identifiers import SHARED_COOKIE
from ryu_app.rules.pipeline import (
    CLAIM_TABLE,
    LOWEST_PRIORITY,
    PLACEMENT_TABLE,
    SHARED_PRIORITY,
    UNMARKED_STEP,
    address_fields,
    arrival_fields,
    claim_rule,
)

ENDING_BITS = 40  # of a shared key, which tell endings apart. Those above stand for their functions.
TRANSPORTS = {number: PROTOCOL_NAMES[number] for number in PORT_PROTOCOLS}


class Place(NamedTuple):
    """Where claims compete by priority. No packet is in two places."""

    dpid: int
    port: int
    vid: int | None  # the vlan_vid, at a host's port
    version: int
    src: Addresses
    dst: Addresses

    def fields(self, src_ip: str | None = None, dst_ip: str | None = None) -> Fields:
        """Return the match that its rules start with, or those for only a part of its addresses."""
        return _place_fields(self, src_ip, dst_ip)


@lru_cache(maxsize=1024)
def _place_fields(place: Place, src_ip: str | None, dst_ip: str | None) -> Fields:
    addresses = address_fields(place.version, place.src.narrowed(src_ip), place.dst.narrowed(dst_ip))
    return arrival_fields(place.port, place.vid) + addresses


Slot = tuple[Place, int, Match]  # the first three fields of a Claim, which settle its rules' keys
Leg = tuple[tuple[str, str | None], ...]  # the stops ahead, up to a routed function or a host: node and function


class Past(NamedTuple):
    """Where a claim's packets have been. Hosts that share addresses count as one."""

    reply: bool
    source: str
    sink: str
    functions: tuple[str | None, ...]  # those between the source and the claim


class Claim(NamedTuple):
    """A request's packets of one place. They go to the placement that has ``key``, and are dropped if there is none."""

    place: Place
    priority: int
    match: Match  # a simple one, as these packets have it, so mirrored for replies
    key: int  # 0 if it is shut
    cookie: int
    ingress: bool  # these packets are first known as the request's here, so it stays while the request is displaced
    past: Past
    sender: str | None  # the host that they come from; None for a function
    chain: int | None  # a hash of the stops that they pass; None if the request has no walk
    leg: Leg = ()
    on_demand: bool = False  # it is shut, and has rules only while a wider claim could take its packets

    @property
    def protocol(self) -> int | None:
        """The protocol of its packets; None for any."""
        assert not isinstance(self.match.protocol, tuple)
        return self.match.protocol

    @property
    def shared(self) -> bool:
        """Whether its placement lies beyond a NAT's shared address, so that other requests may supply it."""
        return bool(self.key) and self.cookie == SHARED_COOKIE

    @property
    def is_offered(self) -> bool:
        """Whether other requests' packets may have the very same headers, so that they may have this claim too."""
        return self.shared and not self.ingress

    def may_stand_for(self, other: Claim | None) -> bool:
        """Return whether it may stay in the slot of its successor, although other requests' packets come to meet it."""
        return bool(other and (not self.is_offered or self.ends_alike(other)))

    def ends_alike(self, other: Claim) -> bool:
        """Return whether both lie beyond a NAT's shared address, and lead through the same functions."""
        return self.is_offered and other.is_offered and self.key >> ENDING_BITS == other.key >> ENDING_BITS

    @property
    def placement(self) -> RuleKey:
        """The key of the rule that its packets go to."""
        priority = self.priority if self.priority >= LOWEST_PRIORITY else self.priority + UNMARKED_STEP
        return placement_key(*self.place[:3], self.key, SHARED_PRIORITY if self.shared else priority)

    def shut(self, on_demand: bool = True) -> Claim:
        """Return the same claim, dropping its packets; but not if some of those are other requests'."""
        return self if self.is_offered else self._replace(key=0, leg=(), on_demand=on_demand)

    def rules(self) -> list[Rule]:
        """Return its rules: one for each pair of port blocks."""
        dpid, priority, cookie, key = self.place.dpid, self.priority, self.cookie, self.key
        return [claim_rule(dpid, CLAIM_TABLE, priority, each, cookie, key) for each in _matches(self)]


def placement_key(dpid: int, port: int, vid: int | None, key: int, priority: int) -> RuleKey:
    """Return the first four fields of a placement's rule."""
    return dpid, PLACEMENT_TABLE, priority, (*arrival_fields(port, vid), ("metadata", key))


def rule_count(match: Match) -> int:
    """Return how many rules a claim has, given its match."""
    return len(_port_fields("", match.src_port)) * len(_port_fields("", match.dst_port))


def _matches(claim: Claim) -> list[Fields]:
    place, match, protocol = claim.place, claim.match, claim.protocol
    fields = place.fields(match.src_ip, match.dst_ip)
    if protocol is not None:
        fields += (("ip_proto", ICMPV6 if protocol == ICMP and place.version == 6 else protocol),)
    mark: Fields = () if match.dscp is None else (("ip_dscp", match.dscp),)
    transport = TRANSPORTS.get(protocol or 0)
    return [
        fields + sources + destinations + mark
        for sources in _port_fields(f"{transport}_src", match.src_port)
        for destinations in _port_fields(f"{transport}_dst", match.dst_port)
    ]


@lru_cache(maxsize=1024)
def _port_fields(name: str, ports: Ports | None) -> list[Fields]:
    """Cover some ports with the fewest masked values.

    >>> _port_fields("tcp_dst", (79, 83))
    [(('tcp_dst', 79),), (('tcp_dst', (80, 65532)),)]
    """
    if ports is None or ports == (0, 0xFFFF):
        return [()]
    return [((name, low if size == 1 else (low, 0x10000 - size)),) for low, size in port_blocks(ports)]
