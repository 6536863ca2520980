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
    vlan_vid,
)
from ryu_app.rules.identifiers import BASE_COOKIE
from ryu_app.rules.neighbour_rules import ADVERTISEMENT, ARP, SOLICITATION, answer_groups, neighbour_plan
from ryu_app.rules.pipeline import CONTROL_PRIORITY, DROP_PRIORITY, NEIGHBOUR_TABLE, UNCLAIMED, pipeline_rules
from ryu_app.rules.ports import Plug
from ryu_app.rules.probe_rules import probe_rules

PUNT_RATE, PUNT_BURST = 64, 128  # kbit/s and kbit that one port may send to the controller
_COPY_PRIORITY = CONTROL_PRIORITY - 4  # of the questions that get no answer, below the rules that keep labels in
_UP = (output(OFPP_CONTROLLER),)


class BaseProgram(NamedTuple):
    """A switch's base rules, and the groups and meters that they use."""

    rules: list[Rule]
    groups: list[Group]
    meters: list[Meter]


def punt_meters(ports: Mapping[int, Plug]) -> int:
    """Return how many meters a switch needs for what it sends to the controller."""
    return 1 + sum(plug is not Plug.WIRE_FUNCTION for plug in ports.values())


def base_program(
    network: Network,
    dpid: int,
    ports: Mapping[int, Plug],
    meter_ids: range,
    has_tables: bool,
    present: Collection[int] = (),
    pipelined: bool = False,
) -> BaseProgram:
    """Return a switch's base program. ``meter_ids`` is as long as ``punt_meters``, or empty.

    With ``has_tables`` it may use tables for neighbours and for bridging, and if ``pipelined`` it runs the pipeline.
    ``present`` are its ports, named in the topology or not.
    """
    meters, plan = reversed(meter_ids), neighbour_plan(network)
    hosts_at = plan.hosts_at[dpid]
    function_ports = {port for port, plug in ports.items() if plug is not Plug.LINK and port not in hosts_at}
    onward = unmatched.onward(network, dpid, {*ports, *present}, function_ports, has_tables)
    passes_on = network.dataplane.unmatched != "drop"
    answers = NEIGHBOUR_TABLE if has_tables and Plug.ASKER in ports.values() else None

    def rule(
        priority: int,
        match: Fields,
        actions: tuple[Action, ...] = (),
        meter: int | None = None,
        goto: int | None = None,
    ) -> Rule:
        handed_over = pipelined and goto == network.dataplane.unmatched  # the other app gets it with no mark of ours
        return Rule(
            dpid, 0, priority, match, BASE_COOKIE, actions, meter, goto, (0, UNCLAIMED) if handed_over else None
        )

    def answer_all(here: Fields, vlans: Collection[int | None], meter: int | None) -> Iterator[Rule]:
        tags: list[Fields] = [(("vlan_vid", vlan_vid(vlan)),) for vlan in vlans]
        for tag in tags or [()]:
            for question in (ARP, SOLICITATION):
                yield rule(CONTROL_PRIORITY, here + tag + question, _UP, meter, answers)
        if vlans:  # with a wrong tag: the controller reports it
            yield rule(_COPY_PRIORITY, here + ARP, _UP, meter)
        yield rule(CONTROL_PRIORITY, here + ADVERTISEMENT)  # it answers the switch's answer

    def answer_some(here: Fields, port: int, vlans: Collection[int | None], meter: int | None) -> Iterator[Rule]:
        for vlan in vlans:
            for question in plan.answered(dpid, port, vlan):
                yield rule(CONTROL_PRIORITY, (*here, ("vlan_vid", vlan_vid(vlan)), *question), _UP, meter, answers)
        for kind in (ARP, SOLICITATION, ADVERTISEMENT):
            yield rule(_COPY_PRIORITY, here + kind, _UP + onward.actions, meter, onward.goto)

    shared_meter = next(meters, None)
    metered = (port for port, plug in sorted(ports.items()) if plug is not Plug.WIRE_FUNCTION)
    port_meters = dict(zip(metered, meters, strict=False))
    rules = list(probe_rules(network, dpid, ports, port_meters, shared_meter))
    if hosts_at:  # their answers to the controller's questions
        rules.append(rule(CONTROL_PRIORITY + 1, (("eth_dst", identifiers.PROBE_MAC),), _UP, shared_meter))
    for port, plug in sorted(ports.items()):
        here: Fields = (("in_port", port),)
        way = unmatched.Onward() if port in function_ports else onward
        rules.append(rule(DROP_PRIORITY, here, way.actions, goto=way.goto))
        if plug is Plug.ASKER:
            vlans, meter = dict.fromkeys(host.vlan for host in hosts_at.get(port, ())), port_meters.get(port)
            rules += answer_some(here, port, vlans, meter) if passes_on and vlans else answer_all(here, vlans, meter)
    if passes_on:
        rules += [rule(DROP_PRIORITY - 1, (), onward.actions, goto=onward.goto), *onward.rules]  # for all other ports
        for step, own in enumerate(unmatched.OWN_FRAMES, 1):
            rules.append(rule(DROP_PRIORITY + step, own))
            rules += [rule(_COPY_PRIORITY + step, own + kind) for kind in (ARP, SOLICITATION, ADVERTISEMENT)]
        for mac in unmatched.label_like_macs(network):
            matches = [(("in_port", port), ("eth_dst", mac)) for port in sorted({*ports, *present} - function_ports)]
            rules += [rule(DROP_PRIORITY + 3, match, onward.actions, goto=onward.goto) for match in matches]
    if pipelined and Plug.ASKER in ports.values():
        rules += pipeline_rules(network, dpid, (port for port, plug in sorted(ports.items()) if plug is Plug.ASKER))
    if answers:
        rules += plan.rules(dpid)
    limits = [Meter(dpid, number, PUNT_RATE, PUNT_BURST) for number in meter_ids]
    return BaseProgram(rules, answer_groups(dpid) if answers else [], limits)
