"""A walk as passes through switches, and the places on it where packets must be claimed. It names no tag or meter."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization, Segment, Stop, Tap
from ryu_app.model.request import Request
from ryu_app.rules import identifiers, policing, walk
from ryu_app.rules.address_classes import stable_hash
from ryu_app.rules.claims import ENDING_BITS, Leg, Past
from ryu_app.rules.flows import (
    OFPP_IN_PORT,
    vlan_vid,
)
from ryu_app.rules.shared_nat import Ending, ending_of, has_one_address

# A placement's key has, from the top: a bit that is 0, a bit for a shared one, and 62 bits. Those of a shared one are
# a hash of its ending. Those of any other are the request's number of arrival, a hash of its hosts, chain and
# priority, and the segment and direction.
_SHARED_KEY, _SEQ_BITS, _CHAIN_BITS, _POSITION_BITS = 1 << 62, 30, 22, 10


class Start(NamedTuple):
    """The start of a segment, in one direction, where packets come with no label and must be claimed."""

    reply: bool
    segment: int
    dpid: int
    port: int
    vid: int | None  # the vlan_vid that the frames must have, where they come from a host
    past: Past
    sender: str | None
    chain: int | None
    leg: Leg
    key: int  # less the request's number of arrival and priority
    ingress: tuple[int, ...]  # the IP versions whose packets are first known as the request's here

    @property
    def shared(self) -> bool:
        """Whether it lies beyond a NAT's shared address."""
        return self.key >= _SHARED_KEY


class Step(NamedTuple):
    """One pass through a switch. Labels are given by their index: twice the segment, plus one while on links."""

    reply: bool
    segment: int
    dpid: int
    in_port: int
    out_port: int
    arrives: int | Start  # the label that the frame has, if it has one
    leaves: int | tuple[int, int]  # the label that it gets, or the source and destination that its next stop expects
    policer: int | None  # an index into the walk's policers
    out_vlan: int | None  # the tag that it gets, where it goes to a host
    keeps_priority: bool  # it is on the way to a host that has a VLAN, and no router is

    @property
    def delivers(self) -> bool:
        """Whether it hands packets to a host or a routed function."""
        return isinstance(self.leaves, tuple)


class Route(NamedTuple):
    """What a program takes from the realization alone. Requests on the same walk share it."""

    steps: tuple[Step, ...]  # in the order that packets, and then replies, make them
    functions: tuple[Function | None, ...]
    ending: Ending | None


def route_of(network: Network, request: Request, made: Realization) -> Route:
    """Return the route of a request on a walk."""
    taps = tuple([tap.missing() for tap in made.taps])
    split = request.split > 1
    return _route(network, made.stops, made.segments, taps, request.symmetric, request.reply_bandwidth, split)


@lru_cache(maxsize=1024)
def _route(
    network: Network,
    stops: tuple[Stop, ...],
    segments: tuple[Segment, ...],
    taps: tuple[Tap, ...],
    symmetric: bool,
    reply_bandwidth: float | None,
    split: bool,
) -> Route:
    made, nodes = Realization(0, stops, segments, taps=taps), network.nodes
    along = walk.functions(network, made)
    ending = ending_of(made, along)
    policers = policing.walk_policers(network, stops, segments, symmetric, reply_bandwidth, split)
    policer_at = {(each.segment, each.reply): index for index, each in enumerate(policers)}
    paths = [walk.hops(network, made, segment) for segment in range(len(segments))]
    hosts = [identifiers.mac_number(nodes[stops[end].node].mac or "") for end in (0, -1)]

    def delivery(stop: int, reply: bool) -> int | tuple[int, int]:
        """The addresses with which a frame reaches a stop. A wire function hands it back with the same."""
        function = along[stop]
        if function is None:
            return hosts[reply], hosts[not reply]
        if function.mode == "routed":
            side = reply ^ walk.is_turned(made, stop, function)
            return identifiers.GATEWAY_MAC, identifiers.mac_number(function.macs[side])
        return 2 * (stop - 1)

    steps = []
    routed = any(function and function.mode == "routed" for function in along)
    for reply in (False, True) if symmetric else (False,):
        keeps_priority = bool(nodes[stops[0 if reply else -1].node].vlan) and not routed
        for segment in reversed(range(len(paths))) if reply else range(len(paths)):
            start, end = (segment + 1, segment) if reply else (segment, segment + 1)
            path = [(name, out, in_) for name, in_, out in reversed(paths[segment])] if reply else paths[segment]
            sender, policer = along[start], policer_at.get((segment, reply))
            labelled = sender and sender.mode == "wire"
            arrives = 2 * (start - 1) if labelled else start_at(network, made, along, ending, start, reply)
            for position, (switch, in_port, out_port) in enumerate(path, 1):
                last = position == len(path)
                if last and end == 0 and policing.replies_share_the_demand(network, reply_bandwidth):
                    policer = policer_at.get((0, False))
                leaves = delivery(end, reply) if last else 2 * segment + 1
                ports = in_port, OFPP_IN_PORT if out_port == in_port else out_port
                out_vlan = nodes[stops[end].node].vlan if last else None
                dpid = nodes[switch].dpid or 0
                steps.append(Step(reply, segment, dpid, *ports, arrives, leaves, policer, out_vlan, keeps_priority))
                arrives, policer = 2 * segment + 1, None
    return Route(tuple(steps), tuple(along), ending)


def start_at(
    network: Network, made: Realization, along: list[Function | None], ending: Ending | None, stop: int, reply: bool
) -> Start:
    """Return how packets are claimed as they leave a stop."""
    stops, node, segment = made.stops, network.nodes[made.stops[stop].node], stop - reply
    source, sink = (network.group_of(stops[end].node) for end in (0, -1))
    names = tuple(each.function for each in stops)
    at_a_host = stop in (0, len(stops) - 1)
    ingress: tuple[int, ...] = (4, 6) if at_a_host else ()
    key = stable_hash((source, sink, names), _CHAIN_BITS) << _POSITION_BITS | segment << 1 | reply
    chain = hash(tuple(made.places)) if names[1:-1] else 0  # with no function, a reply goes as any other packet
    nat = ending.start_in(made) if ending else len(stops)
    if ending and segment >= nat:
        key, chain = stable_hash((ending, stop - nat, reply), ENDING_BITS), hash(ending)
        key |= _SHARED_KEY | stable_hash(ending.functions, _CHAIN_BITS) << ENDING_BITS
        ingress = tuple(version for version in ingress if not has_one_address(along[nat], version))
    elif reply and stop == nat:
        ingress = (4, 6)
    switch, port = walk.stop_port(network, made, stop, not reply)
    return Start(
        reply,
        segment,
        network.nodes[switch].dpid or 0,
        port,
        vlan_vid(node.vlan) if at_a_host else None,
        Past(reply, source, sink, names[1 : stop + 1]),
        node.name if at_a_host else None,
        chain if made.segments else None,
        _leg(stops, along, stop, -1 if reply else 1),
        key,
        ingress,
    )


def _leg(stops: tuple[Stop, ...], along: list[Function | None], start: int, step: int) -> Leg:
    stop = start + step
    found = [(stops[stop].node, stops[stop].function)]
    while (function := along[stop]) and function.mode == "wire":
        stop += step
        found.append((stops[stop].node, stops[stop].function))
    return tuple(found)


def key_of(start: Start, entry: Entry) -> int:
    """Return a placement's key. It stays through a move, and changes with the functions that its packets pass."""
    if start.shared:
        return start.key
    seq = entry.seq % (1 << _SEQ_BITS)
    return start.key ^ (seq << _CHAIN_BITS | entry.allocation.priority) << _POSITION_BITS
