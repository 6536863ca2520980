"""Compiles a request to its program: the claims, placements, label rules and meters that carry its packets.

Where packets come from a host or a routed function, a claim recognises them by their IP headers, and its placement
writes a label into their MAC addresses. Label rules match only the in port and that label.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from typing import NamedTuple

from ryu_app.admission.state.entry import Allocation, Entry
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import connections, identifiers, policing, tap_rules, walk
from ryu_app.rules.claims import Claim, Place, Slot, placement_key, rule_count
from ryu_app.rules.detours import detour_rule_counts, detour_rules, with_groups
from ryu_app.rules.flows import (
    Action,
    Meter,
    Rule,
    RuleKey,
    output,
    pop_vlan,
    set_field,
    tag_with,
)
from ryu_app.rules.headers import headers
from ryu_app.rules.identifiers import SHARED_COOKIE, Role
from ryu_app.rules.pipeline import (
    ENTRY_TABLE,
    LABEL_PRIORITY,
    LOWEST_PRIORITY,
    PLACEMENT_TABLE,
    SHARED_PRIORITY,
    TRACKING_TABLES,
    UNMARKED_STEP,
)
from ryu_app.rules.ports import host_ports
from ryu_app.rules.priority_tags import with_priority
from ryu_app.rules.route import Start, Step, key_of, route_of, start_at
from ryu_app.rules.shared_nat import ending_of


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


def compile_entry(network: Network, entry: Entry | None, on_demand: bool = False) -> Program:
    """Return an entry's program. One with no walk has just its ingress claims, which are shut."""
    made = entry and entry.allocation and (entry.realization or entry.former)
    if not (entry and made):
        return Program({}, {}, {})
    if not has_walk(entry):
        return _shut_program(network, entry, made, on_demand)
    if connections.is_tracked(entry.request, made):
        return _tracked_program(network, entry)
    return _walk_program(network, entry, request_steps(network, entry))


def settling_rules(network: Network, entry: Entry) -> list[Rule]:
    """Return the rules that an accepted entry has for a moment, as its connections begin to be tracked."""
    walks = [_tracked_walk(network, each)[1] for each in walk.per_walk(entry)]
    return list(connections.settling_rules(entry.request, walks))


def _shut_program(network: Network, entry: Entry, made: Realization, on_demand: bool) -> Program:
    program, claims = Program({}, {}, {}), list(_ingress_claims(network, entry, made))
    _add_claims(network, program, [claim.shut(on_demand) for claim in claims])
    if entry.request.stateful and made.segments and not on_demand:  # with no placement, these drop too
        _add_related_rules(entry.request, program, claims)
    return program


def _walk_program(network: Network, entry: Entry, steps: list[tuple[Step, Rule]]) -> Program:
    """Return the program of an entry with one walk, whose connections are not tracked."""
    made = entry.realization
    assert made
    rules = [rule for _, rule in steps]
    if made.backup:
        rules += [rule for _, rule in detour_rules(network, entry, steps)]
    if made.taps:
        rules += [rule for copy in tap_rules.copies(network, entry) for rule in copy.rules]
    meters = {meter[:2]: meter for meter in request_meters(network, entry)}
    program = Program(meters, {rule[:4]: rule for rule in rules}, {})
    _add_claims(network, program, [claim for step, _ in steps for claim in step_claims(network, entry, step)])
    return program


def _tracked_program(network: Network, entry: Entry) -> Program:
    """Return the programs of an entry's walks as one. Of two claims or shared placements, the first counts."""
    program, walks = Program({}, {}, {}), []
    entries = walk.per_walk(entry)
    chain = hash(frozenset(tuple(each.realization.places) for each in entries if each.realization))
    for each in entries:
        own, replaced = _tracked_walk(network, each)
        walks.append(replaced)
        program.meters.update(own.meters)
        for key, rule in own.rules.items():
            first = program.rules.setdefault(key, rule)
            if first is not rule and rule.cookie == SHARED_COOKIE and first.meter and rule.meter:
                rates = (program.meters[rule.dpid, number].rate for number in (first.meter, rule.meter))
                summed = Meter(rule.dpid, first.meter, *policing.rate_and_burst(sum(rates)))
                program.meters[summed[:2]] = summed
        for slot, claim in own.claims.items():  # only a tracked request can put a tracked one's fragments together
            program.claims.setdefault(slot, claim if claim.shared else claim._replace(chain=chain))
    program.rules.update((rule[:4], rule) for rule in connections.connection_rules(entry.request, walks))
    _add_related_rules(entry.request, program, program.claims.values())
    return program


def _tracked_walk(network: Network, entry: Entry) -> tuple[Program, connections.Walk]:
    """Return one walk's program, and the parts of it that tracking replaces. Beyond a shared NAT it replaces none."""
    made, steps = entry.realization, request_steps(network, entry)
    assert made
    program = _walk_program(network, entry, steps)
    ending = route_of(network, entry.request, made).ending
    own_segments = ending.start_in(made) if ending else len(made.segments)
    directions = {claim.placement: claim.past.reply for claim in program.claims.values() if not claim.shared}
    placements = [(reply, program.rules[key]) for key, reply in directions.items() if program.rules[key].actions]
    last = {step[:3]: rule for step, rule in steps if step.delivers and step.segment < own_segments}
    deliveries = [(reply, rule) for (reply, _, _), rule in last.items() if rule.table == ENTRY_TABLE]
    for (segment, reply, dpid), rule in detour_rules(network, entry, steps) if made.backup else ():
        if (reply, segment, dpid) in last:
            deliveries.append((reply, rule))
    return program, connections.Walk(entry.allocation.tag, made.until is not None, placements, deliveries)


def _add_related_rules(request: Request, program: Program, claims: Iterable[Claim]) -> None:
    own = [claim for claim in claims if not claim.shared]
    program.rules.update((rule[:4], rule) for rule in connections.related_rules(request, own))


def _add_claims(network: Network, program: Program, claims: list[Claim]) -> None:
    program.claims.update((claim[:3], claim) for claim in claims)
    for claim in claims:
        if claim.sender and network.nodes[claim.sender].bond:
            _claim_other_legs(network, program, claim)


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
        return {dpid for each in entry.realization.walks for dpid in walk.datapaths(network, each)}
    return dpids_of(network, entry)


def walk_dpids(network: Network, realization: Realization) -> Collection[int]:
    """Return the switches on which a realization has rules."""
    if realization.others:
        return {dpid for each in realization.walks for dpid in walk_dpids(network, each)}
    found = walk.datapaths(network, realization)
    return found.keys() | walk.leg_dpids(network, realization) if network.legs else found


def tracking_dpids(network: Network, request: Request, realization: Realization) -> set[int]:
    """Return the switches that must track connections for a realization."""
    if not connections.is_tracked(request, realization):
        return set()
    return {key[0] for key in _trial_program(network, request, realization).rules if key[1] in TRACKING_TABLES}


def _trial_program(network: Network, request: Request, realization: Realization) -> Program:
    """Return a tracked realization's program with made-up ids, to see what it would take."""
    first, *others = (Allocation(tag, LOWEST_PRIORITY, ()) for tag, _ in enumerate(realization.walks, 1))
    return _tracked_program(network, Entry(request, 1, realization, first._replace(others=tuple(others))))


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
    tag, priority, meter_ids, generations, _ = entry.allocation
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
            key, cookie = (
                placement_key(dpid, in_port, arrives.vid, key_of(arrives, entry), shown),
                _cookie(arrives, tag),
            )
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
    if connections.is_tracked(request, realization):
        program = _trial_program(network, request, realization)
        counts = Counter(key[0] for key in program.rules)
        counts.update(place.dpid for place, _, match in program.claims for _ in range(rule_count(match)))
        return counts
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
                start = start_at(network, lost, along, ending, stop, reply=stop > 0)
                yield from (claim for claim in _claims(network, entry, hosts, along, start) if claim.ingress)


def _claims(
    network: Network, entry: Entry, hosts: tuple[str, str], along: Sequence[Function | None], start: Start
) -> Iterator[Claim]:
    key, cookie = key_of(start, entry), SHARED_COOKIE if start.shared else identifiers.claim_cookie(entry.seq)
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
        for simple in match.simple_matches(version):
            yield place, priority, simple
            if match.dscp is not None and not marks_hold:
                yield place, priority - UNMARKED_STEP, simple._replace(dscp=None)
