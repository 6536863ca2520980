"""What a switch has with no request: the pipeline, and rules for probes, neighbours and unmatched traffic.

The controller gets a copy of each ARP frame and solicitation, through a meter for each port.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from ryu_app.model.network import Network
from ryu_app.rules import identifiers, unmatched
from ryu_app.rules.flows import (
    OFPP_CONTROLLER,
    Action,
    Fields,
    Group,
    Meter,
    Rule,
    output,
    resubmit,
)
from ryu_app.rules.identifiers import BASE_COOKIE
from ryu_app.rules.neighbour_rules import (
    ADVERTISEMENT,
    ARP,
    SOLICITATION,
    NextHop,
    answer_groups,
    arrivals,
    neighbour_plan,
)
from ryu_app.rules.pipeline import CONTROL_PRIORITY, DROP_PRIORITY, NEIGHBOUR_TABLE, UNCLAIMED, pipeline_rules
from ryu_app.rules.ports import Plug, Port
from ryu_app.rules.probe_rules import probe_rules

PUNT_RATE, PUNT_BURST = 64, 128  # kbit/s and kbit that one port may send to the controller
_COPY_PRIORITY = CONTROL_PRIORITY - 4  # of the questions that get no answer, below the rules that keep labels in
_UP = (output(OFPP_CONTROLLER),)
_NEIGHBOUR_FRAMES = ARP, SOLICITATION, ADVERTISEMENT


class Abilities(NamedTuple):
    """What a switch can do."""

    tables: bool  # it has those for neighbours and for bridging
    pipeline: bool = False
    learning: bool = False  # its rules can learn MAC addresses


class Findings(NamedTuple):
    """What the controller has found out, beyond the topology."""

    present: Collection[int] = ()  # the switch's ports, named in the topology or not
    blocked: Collection[Port] = ()  # by the spanning tree
    next_hops: Collection[NextHop] = ()


class BaseProgram(NamedTuple):
    """A switch's base rules, and the groups and meters that they use."""

    rules: list[Rule]
    groups: list[Group]
    meters: list[Meter]


def punt_meters(ports: Mapping[int, Plug]) -> int:
    """Return how many meters a switch needs for what it sends to the controller."""
    return 1 + sum(plug is not Plug.WIRE_FUNCTION for plug in ports.values())


def base_program(
    network: Network, dpid: int, ports: Mapping[int, Plug], meter_ids: range, abilities: Abilities, found: Findings
) -> BaseProgram:
    """Return a switch's base program. ``meter_ids`` is as long as ``punt_meters``, or empty."""
    meters, plan = reversed(meter_ids), neighbour_plan(network)
    bridge = unmatched.Bridge(network, dpid, {*ports, *found.present}, found.blocked, abilities.tables)
    passes_on = network.dataplane.unmatched != "drop"
    askers = sorted(port for port, plug in ports.items() if plug is Plug.ASKER)
    answers = NEIGHBOUR_TABLE if abilities.tables and askers else None

    def rule(
        priority: int,
        match: Fields,
        actions: tuple[Action, ...] = (),
        meter: int | None = None,
        goto: int | None = None,
    ) -> Rule:
        handed_over = abilities.pipeline and goto == network.dataplane.unmatched  # with no mark of ours
        return Rule(
            dpid, 0, priority, match, BASE_COOKIE, actions, meter, goto, (0, UNCLAIMED) if handed_over else None
        )

    def hand_on(priority: int, port: int | None, match: Fields = ()) -> Rule:
        actions, goto = bridge.onward(port)
        return rule(priority, (("in_port", port), *match) if port else match, actions, goto=goto)

    def answer_all(port: int, vlans: Collection[int | None], meter: int | None) -> Iterator[Rule]:
        here: Fields = (("in_port", port),)
        for where in [where for vlan in vlans for where in arrivals(port, vlan)] or [here]:
            for question in (ARP, SOLICITATION):
                yield rule(CONTROL_PRIORITY, where + question, _UP, meter, answers)
        if vlans:  # with a wrong tag: the controller reports it
            yield rule(_COPY_PRIORITY, here + ARP, _UP, meter)
        yield rule(CONTROL_PRIORITY, here + ADVERTISEMENT)  # it answers the switch's answer

    def answer_some(port: int, vlans: Collection[int | None], meter: int | None) -> Iterator[Rule]:
        onward = bridge.onward(port)
        also_on = onward.actions  # so that the target answers too, and the switches learn where it is
        if onward.goto and bridge.by_rules and abilities.pipeline:
            also_on = (resubmit(onward.goto),)
        for vlan in vlans:
            questions = dict.fromkeys(plan.host_questions(dpid, port, vlan), _UP + also_on)
            questions |= dict.fromkeys(plan.gateway_questions(port, vlan, found.next_hops), _UP)
            for where in arrivals(port, vlan):
                yield from (rule(CONTROL_PRIORITY, where + each, up, meter, answers) for each, up in questions.items())
        for kind in _NEIGHBOUR_FRAMES:
            yield rule(_COPY_PRIORITY, (("in_port", port), *kind), _UP + onward.actions, meter, onward.goto)

    shared_meter = next(meters, None)
    metered = (port for port, plug in sorted(ports.items()) if plug is not Plug.WIRE_FUNCTION)
    port_meters = dict(zip(metered, meters, strict=False))
    rules = list(probe_rules(network, dpid, ports, port_meters, shared_meter))
    if askers:  # their answers to the controller's questions
        rules.append(rule(CONTROL_PRIORITY + 1, (("eth_dst", identifiers.PROBE_MAC),), _UP, shared_meter))
    rules += [hand_on(DROP_PRIORITY, port) for port in sorted(ports)]
    for port in askers:
        vlans = dict.fromkeys(host.vlan for host in plan.hosts_at[dpid].get(port, ()))
        rules += (answer_some if passes_on and vlans else answer_all)(port, vlans, port_meters.get(port))
    if passes_on:
        rules.append(hand_on(DROP_PRIORITY - 1, None))
        if bridge.by_rules:  # a port that has just appeared may be a link's or a function's, so it waits for its rule
            rules += [hand_on(DROP_PRIORITY, port) for port in bridge.ports if port not in ports]
        rules += bridge.rules(abilities.learning)
        for step, kept in unmatched.kept_frames(network):
            rules.append(rule(DROP_PRIORITY + step, kept))
            rules += [rule(_COPY_PRIORITY + step, kept + kind) for kind in _NEIGHBOUR_FRAMES]
        for mac in unmatched.label_like_macs(network):
            rules += [hand_on(DROP_PRIORITY + 3, port, (("eth_dst", mac),)) for port in bridge.ports]
    if abilities.pipeline and askers:
        rules += pipeline_rules(network, dpid, askers)
    if answers:
        rules += plan.rules(dpid, askers, found.next_hops)
    limits = [Meter(dpid, number, PUNT_RATE, PUNT_BURST) for number in meter_ids]
    return BaseProgram(rules, answer_groups(dpid) if answers else [], limits)
