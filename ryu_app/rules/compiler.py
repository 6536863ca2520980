"""Compiles a request to its program: the claims, placements, label rules and meters that carry its packets.

Where packets come from a host or a routed function, a claim recognises them by their IP headers, and its placement
writes a label into their MAC addresses. Label rules match only the in port and that label.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Container, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization, Segment, Stop, Tap
from ryu_app.model.request import Request
from ryu_app.rules import identifiers, policing, tap_rules, walk
from ryu_app.rules.address_classes import stable_hash
from ryu_app.rules.claims import ENDING_BITS, Claim, Leg, Past, Place, Slot, placement_key, rule_count
from ryu_app.rules.detours import detour_rule_counts, detour_rules, with_groups
from ryu_app.rules.flows import (
    OFPP_IN_PORT,
    Action,
    Meter,
    Rule,
    RuleKey,
    output,
    pop_vlan,
    set_field,
    tag_with,
    vlan_vid,
)
from ryu_app.rules.headers import headers
from ryu_app.rules.identifiers import SHARED_COOKIE, Role
from ryu_app.rules.pipeline import ENTRY_TABLE, LABEL_PRIORITY, PLACEMENT_TABLE, SHARED_PRIORITY, UNMARKED_STEP
from ryu_app.rules.ports import host_ports
from ryu_app.rules.priority_tags import with_priority
from ryu_app.rules.shared_nat import Ending, ending_of, has_one_address

# A placement's key has, from the top: a bit that is 0, a bit for a shared one, and 62 bits. Those of a shared one are
# a hash of its ending. Those of any other are the request's number of arrival, a hash of its hosts, chain and
# priority, and the segment and direction.
_SHARED_KEY, _SEQ_BITS, _CHAIN_BITS, _POSITION_BITS = 1 << 62, 30, 22, 10


class Program(NamedTuple):
    """All that one request needs on the switches."""

    meters: dict[tuple[int, int], Meter]  # by dpid and id
    rules: dict[RuleKey, Rule]  # its placements and label rules
    claims: dict[Slot, Claim]

    def dpids(self) -> set[int]:
        """Return the switches that it has rules on."""
        return {key[0] for key in self.rules} | {slot[0].dpid for slot in self.claims}

    def copy(self) -> Program:
        """Return one that can be changed apart from this."""
        return Program(dict(self.meters), dict(self.rules), dict(self.claims))

    def forwards(self, claim: Claim | None) -> bool:
        """Return whether a claim would find its placement in this program, or might in another request's."""
        return bool(claim and claim.key and (claim.shared or claim.placement in self.rules))

    def placements(self) -> dict[RuleKey, Rule]:
        """Return the rules that claims give their packets to."""
        return {key: rule for key, rule in self.rules.items() if rule.table == PLACEMENT_TABLE}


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


class Route(NamedTuple):
    """What a program takes from the realization alone. Requests on the same walk share it."""

    steps: tuple[Step, ...]  # in the order that packets, and then replies, make them
    functions: tuple[Function | None, ...]
    ending: Ending | None


def compile_entry(network: Network, entry: Entry | None, on_demand: bool = False) -> Program:
    """Return an entry's program. One with no walk has just its ingress claims, which are shut."""
    program = Program({}, {}, {})
    made = entry and entry.allocation and (entry.realization or entry.former)
    if not (entry and made):
        return program
    if not has_walk(entry):
        claims = [claim.shut(on_demand) for claim in _ingress_claims(network, entry, made)]
    else:
        program.meters.update((meter[:2], meter) for meter in request_meters(network, entry))
        steps = request_steps(network, entry)
        rules = [rule for _, rule in steps]
        if made.backup:
            rules += [rule for _, rule in detour_rules(network, entry, steps)]
        if made.taps:
            rules += [rule for copy in tap_rules.copies(network, entry) for rule in copy.rules]
        program.rules.update((rule[:4], rule) for rule in rules)
        claims = [claim for step, _ in steps for claim in step_claims(network, entry, step)]
    program.claims.update((claim[:3], claim) for claim in claims)
    for claim in claims:
        if claim.sender and network.nodes[claim.sender].bond:
            _claim_other_legs(network, program, claim)
    return program


def _claim_other_legs(network: Network, program: Program, claim: Claim) -> None:
    """Repeat a claim at each leg of the bond that its packets come from, since the host chooses the leg.

    On the walk's own switch they go the same way. On another they are dropped, until the walk follows them there.
    """
    placement = program.rules.get(claim.placement)
    for dpid, port in host_ports(network, network.nodes[claim.sender or ""]):
        twin = claim._replace(place=claim.place._replace(dpid=dpid, port=port))
        program.claims[twin[:3]] = twin
        if placement and dpid == placement.dpid:
            program.rules[twin.placement] = placement._replace(match=twin.placement[3])
        elif placement:
            program.rules[twin.placement] = Rule(*twin.placement, placement.cookie)


def has_walk(entry: Entry | None) -> bool:
    """Return whether an entry's packets are carried. A request that drops them is accepted with a bare walk."""
    return bool(entry and entry.realization and entry.realization.segments)


def dpids_of(network: Network, entry: Entry | None) -> Collection[int]:
    """Return the switches on which an entry has rules."""
    if entry and entry.realization and entry.realization.segments:
        return walk_dpids(network, entry.realization)
    return compile_entry(network, entry).dpids()


def serving_dpids(network: Network, entry: Entry) -> Collection[int]:
    """As ``dpids_of``, less the switches that only drop what a bond's idle legs send."""
    if entry.realization and has_walk(entry):
        return walk.datapaths(network, entry.realization)
    return dpids_of(network, entry)


def walk_dpids(network: Network, realization: Realization) -> Collection[int]:
    """Return the switches on which a walk has rules."""
    found = walk.datapaths(network, realization)
    return found.keys() | walk.leg_dpids(network, realization) if network.legs else found


def request_meters(network: Network, entry: Entry) -> list[Meter]:
    """Return an accepted entry's meters."""
    assert entry.realization
    policers = policing.policers(network, entry.request, entry.realization)
    return [
        Meter(network.nodes[policer.switch].dpid or 0, number, *policing.rate_and_burst(1000 * policer.rate))
        for policer, number in zip(policers, entry.allocation.meters, strict=False)
    ]


def request_steps(network: Network, entry: Entry, segments: Container[int] | None = None) -> list[tuple[Step, Rule]]:
    """Return each of an accepted entry's passes through a switch, with the placement or label rule that makes it.

    With ``segments``, return only the passes in those.
    """
    made = entry.realization
    assert made
    tag, priority, meter_ids, generations = entry.allocation
    meters: dict[int | None, int] = dict(enumerate(meter_ids))
    labels = []
    for segment in range(len(made.segments)):
        at_function = identifiers.label(tag, segment)  # no move changes it, so a function's rules are just repointed
        labels += [at_function, identifiers.label(tag, segment, generations[segment]) if generations else at_function]
    copies: dict[tuple[bool, int, int], list[tap_rules.Copy]] = {}  # by direction, segment and dpid
    if made.taps:
        for copy in tap_rules.copies(network, entry):
            copies.setdefault((copy.reply, copy.tap.segment, copy.dpid), []).append(copy)
    found = []
    for step in route_of(network, entry.request, made).steps:
        reply, segment, dpid, in_port, out_port, arrives, leaves, policer, out_vlan, _ = step
        if segments is not None and segment not in segments:
            continue
        carried = None if isinstance(arrives, Start) else labels[arrives] ^ reply
        source, target = (labels[leaves] ^ reply ^ 1, labels[leaves] ^ reply) if isinstance(leaves, int) else leaves
        actions: tuple[Action, ...] = (*tag_with(out_vlan), output(out_port))
        copied = copies.get((reply, segment, dpid), ())
        if target != carried or copied:
            actions = (set_field("eth_src", source), set_field("eth_dst", target), *actions)
        if copied:
            actions = (*(action for copy in copied for action in copy.actions(in_port)), *actions)
        if isinstance(arrives, Start):
            shown = SHARED_PRIORITY if arrives.shared else priority
            key, cookie = placement_key(dpid, in_port, arrives.vid, _key(arrives, entry), shown), _cookie(arrives, tag)
            actions = (pop_vlan(), *actions) if arrives.vid else actions
        else:
            key = dpid, ENTRY_TABLE, LABEL_PRIORITY, (("in_port", in_port), ("eth_dst", carried))
            cookie = identifiers.cookie(tag, Role.CORE)
        found.append((step, Rule(*key, cookie, actions, meters.get(policer))))
    if made.backup:
        found = with_groups(network, entry, found)
    return [
        (step, with_priority(rule, labelled=rule.table == ENTRY_TABLE) if step.keeps_priority else rule)
        for step, rule in found
    ]


def step_claims(network: Network, entry: Entry, step: Step) -> list[Claim]:
    """Return the claims whose placement makes one of an accepted entry's steps; none if a label rule does."""
    if not isinstance(step.arrives, Start):
        return []
    assert entry.realization
    [hosts] = walk.host_pairs(entry.request, entry.realization)
    along = route_of(network, entry.request, entry.realization).functions
    return list(_claims(network, entry, hosts, along, step.arrives))


def rule_counts(network: Network, request: Request, realization: Realization) -> Counter[int]:
    """Return how many rules a realization takes on each switch, by dpid, less those for fragments and ICMP errors."""
    route, [hosts] = route_of(network, request, realization), walk.host_pairs(request, realization)
    counts = Counter(tap_rules.branch_dpids(network, realization) * (1 + request.symmetric))
    counts.update(detour_rule_counts(network, realization) if realization.backup else ())
    for step in route.steps:
        if not isinstance(start := step.arrives, Start):
            counts[step.dpid] += 1
            continue
        rules = 1 + sum(rule_count(match) for _, _, match in _slots(network, request, hosts, route.functions, start, 0))
        for dpid, _ in host_ports(network, network.nodes[start.sender]) if start.sender else [(step.dpid, start.port)]:
            counts[dpid] += rules
    return counts


def route_of(network: Network, request: Request, made: Realization) -> Route:
    """Return the route of a request on a walk."""
    taps = tuple([tap.missing() for tap in made.taps])
    return _route(network, made.stops, made.segments, taps, request.symmetric, request.reply_bandwidth)


@lru_cache(maxsize=1024)
def _route(
    network: Network,
    stops: tuple[Stop, ...],
    segments: tuple[Segment, ...],
    taps: tuple[Tap, ...],
    symmetric: bool,
    reply_bandwidth: float | None,
) -> Route:
    made, nodes = Realization(0, stops, segments, taps=taps), network.nodes
    along = walk.functions(network, made)
    ending = ending_of(made, along)
    policers = policing.walk_policers(network, stops, segments, symmetric, reply_bandwidth)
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
            arrives = 2 * (start - 1) if labelled else _start(network, made, along, ending, start, reply)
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


def _start(
    network: Network, made: Realization, along: list[Function | None], ending: Ending | None, stop: int, reply: bool
) -> Start:
    """Return how packets are claimed as they leave a stop."""
    stops, node, segment = made.stops, network.nodes[made.stops[stop].node], stop - reply
    source, sink, names = stops[0].node, stops[-1].node, tuple(each.function for each in stops)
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
        Past(reply, network.group_of(source), network.group_of(sink), names[1 : stop + 1]),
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


def _key(start: Start, entry: Entry) -> int:
    """Return a placement's key. It stays through a move, and changes with the functions that its packets pass."""
    if start.shared:
        return start.key
    seq = entry.seq % (1 << _SEQ_BITS)
    return start.key ^ (seq << _CHAIN_BITS | entry.allocation.priority) << _POSITION_BITS


def _cookie(start: Start, tag: int) -> int:
    if start.shared:
        return SHARED_COOKIE
    return identifiers.cookie(
        tag, (Role.REPLY_INGRESS if start.reply else Role.INGRESS) if start.ingress else Role.CORE
    )


def _ingress_claims(network: Network, entry: Entry, made: Realization) -> Iterator[Claim]:
    """Yield the ingress claims of a lost or a bare walk, as far as the network still has its hosts and NATs."""
    nodes = network.nodes
    for hosts in walk.host_pairs(entry.request, made):
        if not all(host in nodes and nodes[host].kind == "host" for host in hosts):
            continue
        first, *between, last = made.stops
        lost = made._replace(stops=(first._replace(node=hosts[0]), *between, last._replace(node=hosts[1])))
        along = walk.remaining_functions(network, lost)
        ending = ending_of(lost, along)
        stops = [0]
        if entry.request.symmetric:
            stops += [len(along) - 1, ending.start_in(lost)] if ending else [len(along) - 1]
        for stop in stops:
            if nodes[lost.stops[stop].node].datapath:
                start = _start(network, lost, along, ending, stop, reply=stop > 0)
                yield from (claim for claim in _claims(network, entry, hosts, along, start) if claim.ingress)


def _claims(
    network: Network, entry: Entry, hosts: tuple[str, str], along: Sequence[Function | None], start: Start
) -> Iterator[Claim]:
    key, cookie = _key(start, entry), SHARED_COOKIE if start.shared else identifiers.claim_cookie(entry.seq)
    for slot in _slots(network, entry.request, hosts, along, start, entry.allocation.priority):
        ingress = slot[0].version in start.ingress
        yield Claim(*slot, key, cookie, ingress, start.past, start.sender, start.chain, start.leg)


def _slots(
    network: Network,
    request: Request,
    hosts: tuple[str, str],
    along: Sequence[Function | None],
    start: Start,
    priority: int,
) -> Iterator[Slot]:
    """Yield the slots of the claims at the start of a segment. Where a mark may be lacking, each has a lower twin."""
    function = along[start.segment]
    marks_hold = not start.reply and (function is None or function.keeps_dscp)
    for header in headers(network, hosts, request.match, along, start.segment):
        version, src, dst, match = header.mirrored() if start.reply else header
        place = Place(start.dpid, start.port, start.vid, version, src, dst)
        yield place, priority, match
        if match.dscp is not None and not marks_hold:
            yield place, priority - UNMARKED_STEP, match._replace(dscp=None)
