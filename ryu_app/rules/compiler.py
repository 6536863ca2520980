"""Compiles a request to its program: the meters, label rules and classifiers that carry its packets.

A classifier recognises packets by their IP headers, where they come from a host or a routed function, and writes a
label into their MAC addresses. Label rules match only the in port and that label.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.match import ICMP, ICMPV6, PORT_PROTOCOLS, PROTOCOL_NAMES, Match, Ports, port_blocks
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization, Segment, Stop
from ryu_app.model.request import Request
from ryu_app.rules import identifiers, tap_rules, walk
from ryu_app.rules.detours import detour_rule_counts, detour_rules, with_groups
from ryu_app.rules.flows import (
    ETH_TYPE_IP,
    ETH_TYPE_IPV6,
    OFPP_IN_PORT,
    Action,
    Fields,
    Meter,
    Rule,
    RuleKey,
    output,
    pop_vlan,
    set_field,
    tag_with,
    vlan_vid,
)
from ryu_app.rules.identifiers import BLOCK_COOKIE, LABEL_PRIORITY, Role

BURST_SECONDS = 0.2  # TCP's shortest retransmission timeout, so a sender can make up for one
MIN_BURST = 600  # kbit: a 64 kB offloaded packet, which a meter is charged whole, and its segments' headers
TRANSPORTS = {number: PROTOCOL_NAMES[number] for number in PORT_PROTOCOLS}
_MAX_KBITS = 2**32 - 1

# A dpid, an in port, an IP version, the source's and the destination's piece, and at a host's port the vlan_vid.
PlaceKey = tuple[int, int, int, str, str, int | None]
Leg = tuple[tuple[str, str | None], ...]  # the stops ahead, up to a routed function or a host: node and function
Slot = tuple[PlaceKey, int, Match]  # the first three fields of a Classifier, which settle its rules' keys


class Gate(Enum):
    """What a classifier does with its packets. A shut gate needs no rule unless something below could take them."""

    OPEN = "it forwards them"
    OPENING = "it is shut, and about to open"
    CLOSED = "it is shut"
    REOPENING = "it has a rule that drops them, and is about to open"
    BLOCKED = "it has a rule that drops them"


class Classifier(NamedTuple):
    """The rules that pick out a request's packets of one IP version and pair of pieces at one port."""

    place: PlaceKey
    priority: int
    match: Match  # as these packets have it, so mirrored for replies
    gate: Gate
    ingress: bool  # they come from a host, not from a function
    past: tuple[object, ...]  # their direction, the two hosts, and the functions between the source and here
    chain: int  # a hash of all the walk's stops
    cookie: int = BLOCK_COOKIE
    actions: tuple[Action, ...] = ()
    meter: int | None = None
    leg: Leg = ()

    def shut(self, gate: Gate) -> Classifier:
        """Return the same classifier, forwarding nothing."""
        return Classifier(self.place, self.priority, self.match, gate, self.ingress, self.past, self.chain)

    def rules(self) -> list[Rule]:
        """Return its rules: one for each pair of port blocks."""
        place, priority, match, _, _, _, _, cookie, actions, meter, _ = self
        return [Rule(place[0], 0, priority, fields, cookie, actions, meter) for fields in _matches(place, match)]


class Program(NamedTuple):
    """All that one request needs on the switches."""

    meters: dict[tuple[int, int], Meter]  # by dpid and id
    labels: dict[RuleKey, Rule]
    classifiers: dict[Slot, Classifier]

    def dpids(self) -> set[int]:
        """Return the switches that it has rules on."""
        return {key[0] for key in self.labels} | {slot[0][0] for slot in self.classifiers}

    def copy(self) -> Program:
        """Return one that can be changed apart from this."""
        return Program(dict(self.meters), dict(self.labels), dict(self.classifiers))


class Step(NamedTuple):
    """One pass through a switch. Labels are given by their index: twice the segment, plus one while on links."""

    reply: bool
    segment: int
    dpid: int
    in_port: int
    out_port: int
    arrives: int | None  # the label that the frame has; None where it must be classified
    leaves: int | tuple[int, int]  # the label that it gets, or the source and destination that its next stop expects
    policer: int | None  # an index into the route's policers
    ingress: bool
    past: tuple[object, ...]
    vid: int | None  # the vlan_vid that the frame must have, where it comes from a host
    out_vlan: int | None  # the tag that it gets, where it goes to one


class Route(NamedTuple):
    """What a program takes from the realization alone. Requests on the same walk share it."""

    steps: tuple[Step, ...]  # in the order that packets, and then replies, make them
    policers: tuple[tuple[int, int, int], ...]  # dpid, rate and burst
    functions: tuple[Function | None, ...]
    chain: int
    legs: dict[tuple[bool, int], Leg]  # from the start of each segment, by direction and segment


def compile_entry(network: Network, entry: Entry | None, shut: Gate = Gate.BLOCKED) -> Program:
    """Return an accepted entry's program; for a displaced one, its ingress classifiers with the gate ``shut``."""
    program = Program({}, {}, {})
    if entry and entry.realization:
        program.meters.update((meter[:2], meter) for meter in request_meters(network, entry))
        steps = request_steps(network, entry)
        if entry.realization.backup:
            program.labels.update((rule[:4], rule) for _, rule in detour_rules(network, entry, steps))
        for _, made in steps:
            if isinstance(made, Rule):
                program.labels[made[:4]] = made
            else:
                for classifier in made:
                    program.classifiers[classifier[:3]] = classifier
        if entry.realization.taps:
            for copy in tap_rules.copies(network, entry):
                program.labels.update((rule[:4], rule) for rule in copy.rules)
    elif entry and entry.former and entry.allocation:
        program.classifiers.update((each[:3], each) for each in _blocks(network, entry, entry.former, shut))
    return program


def request_meters(network: Network, entry: Entry) -> list[Meter]:
    """Return an accepted entry's meters."""
    policers = _route_of(network, entry.request, entry.realization).policers
    return [
        Meter(dpid, number, rate, burst)
        for (dpid, rate, burst), number in zip(policers, entry.allocation.meters, strict=True)
    ]


def request_steps(
    network: Network, entry: Entry, segments: Container[int] | None = None
) -> list[tuple[Step, Rule | list[Classifier]]]:
    """Return each of an accepted entry's passes through a switch, with the label rule or classifiers that make it.

    With ``segments``, return only the passes in those.
    """
    request, made = entry.request, entry.realization
    assert made
    route = _route_of(network, request, made)
    tag, priority, meter_ids, generations = entry.allocation
    labels = []
    for segment in range(len(made.segments)):
        at_function = identifiers.label(tag, segment)  # no move changes it, so a function's rules are just repointed
        labels += [at_function, identifiers.label(tag, segment, generations[segment]) if generations else at_function]
    headers = walk.headers(network, made, request.match, route.functions)
    core = identifiers.cookie(tag, Role.CORE)
    copies: dict[tuple[bool, int, int], list[tap_rules.Copy]] = {}  # by direction, segment and dpid
    if made.taps:
        for copy in tap_rules.copies(network, entry):
            copies.setdefault((copy.reply, copy.tap.segment, copy.dpid), []).append(copy)
    found: list[tuple[Step, Rule | list[Classifier]]] = []
    steps = route.steps if segments is None else [step for step in route.steps if step.segment in segments]
    for step in steps:
        reply, segment, dpid, in_port, out_port, arrives, leaves, policer, ingress, past, vid, out_vlan = step
        meter = None if policer is None else meter_ids[policer]
        carried = None if arrives is None else labels[arrives] ^ reply
        source, target = (labels[leaves] ^ reply ^ 1, labels[leaves] ^ reply) if isinstance(leaves, int) else leaves
        actions: tuple[Action, ...] = (*tag_with(out_vlan), output(out_port)) if out_vlan else (output(out_port),)
        copied = copies and copies.get((reply, segment, dpid))
        if target != carried or copied:
            actions = (set_field("eth_src", source), set_field("eth_dst", target), *actions)
        if copied:
            actions = (*(action for copy in copied for action in copy.actions(in_port)), *actions)
        if vid:
            actions = (pop_vlan(), *actions)
        if carried:
            match = (("in_port", in_port), ("eth_dst", carried))
            found.append((step, Rule(dpid, 0, LABEL_PRIORITY, match, core, actions, meter)))
            continue
        cookie = identifiers.cookie(tag, Role.REPLY_INGRESS if reply else Role.INGRESS) if ingress else core
        rest = Gate.OPEN, ingress, past, route.chain, cookie, actions, meter, route.legs[reply, segment]
        slots = _slots(dpid, in_port, vid, headers, segment, reply, priority)
        found.append((step, [Classifier._make(slot + rest) for slot in slots]))
    return with_groups(network, entry, found) if made.backup else found


def rule_counts(network: Network, request: Request, realization: Realization) -> Counter[int]:
    """Return how many rules a realization takes on each switch, by dpid, less the shared ones for fragments."""
    route = _route_of(network, request, realization)
    headers = walk.headers(network, realization, request.match, route.functions)
    counts = Counter(tap_rules.branch_dpids(network, realization) * (1 + request.symmetric))
    counts.update(detour_rule_counts(network, realization) if realization.backup else ())
    for step in route.steps:
        if step.arrives is not None:
            counts[step.dpid] += 1
            continue
        for _, _, match in _slots(step.dpid, step.in_port, step.vid, headers, step.segment, step.reply, 0):
            counts[step.dpid] += len(_port_fields("", match.src_port)) * len(_port_fields("", match.dst_port))
    return counts


def _route_of(network: Network, request: Request, realization: Realization | None) -> Route:
    assert realization
    return _route(network, realization.stops, realization.segments, request.symmetric)


@lru_cache(maxsize=1024)
def _route(network: Network, stops: tuple[Stop, ...], segments: tuple[Segment, ...], symmetric: bool) -> Route:
    made, nodes = Realization(0, stops, segments), network.nodes
    along = walk.functions(network, made)
    policers = walk.policers(network, made, symmetric)
    policer_at = {(p.segment, p.reply): index for index, p in enumerate(policers)}
    paths = [walk.hops(network, made, segment) for segment in range(len(segments))]
    hosts = [identifiers.mac_number(nodes[stops[end].node].mac or "") for end in (0, -1)]

    def delivery(stop: int, reply: bool) -> int | tuple[int, int]:
        """The addresses with which a frame reaches a stop. A wire function hands it back with the same."""
        function = along[stop]
        if function is None:
            return hosts[reply], hosts[not reply]
        if function.mode == "routed":
            return identifiers.GATEWAY_MAC, identifiers.mac_number(function.macs[reply])
        return 2 * (stop - 1)

    steps, legs = [], {}
    for reply in (False, True) if symmetric else (False,):
        for segment in reversed(range(len(paths))) if reply else range(len(paths)):
            start, end = (segment + 1, segment) if reply else (segment, segment + 1)
            path = [(name, out, in_) for name, in_, out in reversed(paths[segment])] if reply else paths[segment]
            sender, policer, past = along[start], policer_at.get((segment, reply)), _past(stops, start, reply)
            legs[reply, segment] = _leg(stops, along, end, -1 if reply else 1)
            arrives = 2 * (start - 1) if sender and sender.mode == "wire" else None
            for position, (switch, in_port, out_port) in enumerate(path, 1):
                last = position == len(path)
                if last and end == 0 and network.duplex == "shared":
                    policer = policer_at.get((0, False))
                leaves = delivery(end, reply) if last else 2 * segment + 1
                ports = in_port, OFPP_IN_PORT if out_port == in_port else out_port
                dpid = nodes[switch].dpid or 0
                vid = vlan_vid(nodes[stops[start].node].vlan) if position == 1 and not sender else None
                tags = vid, nodes[stops[end].node].vlan if last else None
                steps.append(Step(reply, segment, dpid, *ports, arrives, leaves, policer, not sender, past, *tags))
                arrives, policer = 2 * segment + 1, None
    limits = tuple((nodes[p.switch].dpid or 0, *_rate_and_burst(p.rate)) for p in policers)
    return Route(tuple(steps), limits, tuple(along), _chain(stops), legs)


def _leg(stops: tuple[Stop, ...], along: list[Function | None], stop: int, step: int) -> Leg:
    found = [(stops[stop].node, stops[stop].function)]
    while (function := along[stop]) and function.mode == "wire":
        stop += step
        found.append((stops[stop].node, stops[stop].function))
    return tuple(found)


def _past(stops: tuple[Stop, ...], stop: int, reply: bool) -> tuple[object, ...]:
    return reply, stops[0].node, stops[-1].node, *(each.function for each in stops[1 : stop + 1])


def _chain(stops: tuple[Stop, ...]) -> int:
    if len(stops) == 2:  # a place settles the hosts, and with no function a reply goes as any other packet
        return 0
    return hash(tuple((stop.node, stop.function) for stop in stops))


def _rate_and_burst(mbits: float) -> tuple[int, int]:
    rate = min(max(1, round(mbits * 1000)), _MAX_KBITS)  # switches refuse a rate of 0
    return rate, max(MIN_BURST, round(rate * BURST_SECONDS))


def _blocks(network: Network, entry: Entry, former: Realization, gate: Gate) -> list[Classifier]:
    """Return the ingress classifiers of a lost realization, as far as the network still has its hosts and NATs."""
    nodes, stops = network.nodes, former.stops
    source, sink = nodes.get(stops[0].node), nodes.get(stops[-1].node)
    if not (source and sink):
        return []
    along = [nodes[stop.node].functions.get(stop.function or "") if stop.node in nodes else None for stop in stops]
    found = []
    for host, reply in ((source, False), (sink, True))[: 1 + entry.request.symmetric]:
        if host.datapath and host.port:
            dpid, past = nodes[host.datapath].dpid or 0, _past(stops, reply * (len(stops) - 1), reply)
            headers = walk.headers(network, former, entry.request.match, along)
            slots = _slots(dpid, host.port, vlan_vid(host.vlan), headers, -reply, reply, entry.allocation.priority)
            found += [Classifier(*slot, gate, True, past, _chain(stops)) for slot in slots]
    return found


def _slots(
    dpid: int, port: int, vid: int | None, headers: list[list[walk.Header]], segment: int, reply: bool, priority: int
) -> list[Slot]:
    """Return the slots of the classifiers at the start of a segment, or for replies at its end."""
    found = []
    here = [row[segment] for row in headers]
    for version, src, dst, match in dict.fromkeys(here) if len(here) > 2 or here[1:] == here[:1] else here:
        if not reply:
            found.append(((dpid, port, version, src, dst, vid), priority, match))
            continue
        place, match = (dpid, port, version, dst, src, vid), match.mirrored()
        found.append((place, priority, match))
        if match.dscp is not None:
            found.append((place, priority - identifiers.UNMARKED_STEP, match._replace(dscp=None)))
    return found


@lru_cache(maxsize=1024)
def place_fields(place: PlaceKey, src_ip: str | None = None, dst_ip: str | None = None) -> Fields:
    """Return the match that a place's rules start with, or those for only a part of its addresses."""
    _, port, version, src, dst, vid = place
    arrival: Fields = (("in_port", port),) if vid is None else (("in_port", port), ("vlan_vid", vid))
    if version == 4:
        return *arrival, ("eth_type", ETH_TYPE_IP), ("ipv4_src", src_ip or src), ("ipv4_dst", dst_ip or dst)
    return *arrival, ("eth_type", ETH_TYPE_IPV6), ("ipv6_src", src_ip or src), ("ipv6_dst", dst_ip or dst)


def _matches(place: PlaceKey, match: Match) -> list[Fields]:
    fields, protocol = place_fields(place, match.src_ip, match.dst_ip), match.protocol
    if protocol is not None:
        fields += (("ip_proto", ICMPV6 if protocol == ICMP and place[2] == 6 else protocol),)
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
