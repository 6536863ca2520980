"""A backup as fast-failover groups and label rules.

Where a walk leaves a switch by a protected link, its rule ends in a group. While that port is down, the group writes
the detour's number into the frame's destination, and sends it down the detour or back to the detour's start. The
frame's source is still its label's, which says whose it is. At the detour's end it goes on as if it had never left.

A group names only ports and a detour's number, so requests share it, and its id says all that is in it.
"""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.backup import DETOUR_NUMBERS, Detour
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization, Segment
from ryu_app.rules import identifiers
from ryu_app.rules.flows import OFPP_IN_PORT, Action, Bucket, Group, Rule, output, set_field, to_group
from ryu_app.rules.identifiers import DETOUR_MAC, GROUP_IDS, Role
from ryu_app.rules.pipeline import LABEL_PRIORITY
from ryu_app.rules.priority_tags import LABEL_SOURCE_MASK

if TYPE_CHECKING:
    from ryu_app.rules.route import Step

    Steps = list[tuple[Step, Rule]]

_SLOTS = 1 << 11  # a group's id has two ports. Those below half of this stand for themselves, and the rest by rank.
_PER_PORTS = 2 * DETOUR_NUMBERS
FAILOVER_IDS = GROUP_IDS[_SLOTS * _PER_PORTS :]

Pass = tuple[int, bool, int]  # a segment, whether in the replies' direction, and a dpid


class _Hop(NamedTuple):
    """One pass of a detour's frames through a switch. With no ``out_port``, they join the walk again."""

    at: Pass
    in_port: int
    number: int
    out_port: int | None


class _Layout(NamedTuple):
    groups: dict[Pass, int]
    hops: list[_Hop]


def with_groups(network: Network, entry: Entry, steps: Steps) -> Steps:
    """Return an entry's steps, with a group in place of each output to a protected link."""
    assert entry.realization
    groups, found = _layout_of(network, entry.realization).groups, []
    for step, rule in steps:
        if number := groups.get((step.segment, step.reply, step.dpid)):
            source = set_field("eth_src", _label(entry, step.segment, step.reply) ^ 1)
            unsure = step.arrives == 2 * step.segment and source not in rule.actions  # it is as a function left it
            rule = rule._replace(actions=(source,) * unsure + rule.actions[:-1] + (to_group(number),))
        found.append((step, rule))
    return found


def detour_rules(network: Network, entry: Entry, steps: Steps) -> list[tuple[Pass, Rule]]:
    """Return the rules that carry an entry's frames along its detours. ``steps`` are all of its steps."""
    assert entry.realization
    on_walk = {(step.segment, step.reply, step.dpid): (step, made) for step, made in steps}
    cookie, rules = identifiers.cookie(entry.allocation.tag, Role.CORE), []
    with_priorities = {step.reply for step, _ in steps if step.keeps_priority}
    for at, in_port, number, out_port in _layout_of(network, entry.realization).hops:
        label, meter = _label(entry, *at[:2]), None
        source = (label ^ 1, LABEL_SOURCE_MASK) if at[1] in with_priorities else label ^ 1
        actions: tuple[Action, ...]
        if out_port:
            actions = (output(out_port),)
        else:
            step, rule = on_walk[at]
            swapped = {output(OFPP_IN_PORT): output(step.in_port), output(in_port): output(OFPP_IN_PORT)}
            before = [swapped.get(action, action) for action in rule.actions[:-1]]  # a tap's copy
            actions, meter = (set_field("eth_dst", label), *before, output(step.out_port)), rule.meter
            if any(each[:2] == ("set_field", "eth_dst") for each in before[:2]):  # it is overwritten at once
                actions = actions[1:]
        match = ("in_port", in_port), ("eth_dst", DETOUR_MAC + number), ("eth_src", source)
        rules.append((at, Rule(at[2], 0, LABEL_PRIORITY, match, cookie, actions, meter)))
    return rules


def detour_rule_counts(network: Network, realization: Realization) -> Counter[int]:
    """Return how many rules a backup takes on each switch, by dpid."""
    return Counter(hop.at[2] for hop in _layout_of(network, realization).hops)


def group_of(rule: Rule) -> int | None:
    """Return the id of the fast-failover group that a rule ends in, if it does."""
    last = rule.actions[-1] if rule.actions else ("",)
    return last[1] if last[0] == "group" and last[1] in FAILOVER_IDS else None


def failover_group(network: Network, dpid: int, group_id: int) -> Group:
    """Return the group that has this id."""
    ports, rest = divmod(group_id - GROUP_IDS.start, _PER_PORTS)
    large = _large_ports(network, dpid)
    usual, other = (dict(enumerate(large, _SLOTS // 2)).get(slot, slot) for slot in divmod(ports, _SLOTS))
    number, turns_back = divmod(rest, 2)
    away = set_field("eth_dst", DETOUR_MAC + number), output(OFPP_IN_PORT if turns_back else other)
    return Group(dpid, group_id, "fast_failover", (Bucket((output(usual),), usual), Bucket(away, other)))


def _group_id(network: Network, dpid: int, usual: int, other: int, number: int, turns_back: bool) -> int:
    def slot(port: int) -> int:
        return port if port < _SLOTS // 2 else _SLOTS // 2 + _large_ports(network, dpid).index(port)

    return GROUP_IDS[(slot(usual) * _SLOTS + slot(other)) * _PER_PORTS + 2 * number + turns_back]


@lru_cache(maxsize=256)
def _large_ports(network: Network, dpid: int) -> list[int]:
    ends = (
        pair for link in network.links.values() if all(link.ports) for pair in zip(link.ends, link.ports, strict=True)
    )
    return sorted(port for end, port in ends if port and port >= _SLOTS // 2 and network.nodes[end].dpid == dpid)


def _label(entry: Entry, segment: int, reply: bool) -> int:
    """Return the destination that a segment's frames have on its links."""
    given = entry.allocation
    return identifiers.label(given.tag, segment, given.generations[segment] if given.generations else 0) ^ reply


def _layout_of(network: Network, realization: Realization) -> _Layout:
    assert realization.backup
    return _layout(network, realization.segments, realization.backup.detours, realization.backup.replies)


@lru_cache(maxsize=1024)
def _layout(network: Network, segments: tuple[Segment, ...], detours: tuple[Detour, ...], replies: bool) -> _Layout:
    layout = _Layout({}, [])
    for detour in detours:
        segment = segments[detour.segment]
        _lay(network, segment, detour, False, layout)
        if replies:
            backwards = Segment(segment.demand, segment.nodes[::-1], segment.links[::-1])
            _lay(network, backwards, detour._replace(nodes=detour.nodes[::-1], links=detour.links[::-1]), True, layout)
    return layout


def _lay(network: Network, segment: Segment, detour: Detour, reply: bool, layout: _Layout) -> None:
    """Add a detour to a layout, in the direction in which it and its segment are given."""

    def port(link: str, node: str) -> int:
        return network.links[link].port_at(node) or 0

    def at(node: str) -> Pass:
        return detour.segment, reply, network.nodes[node].dpid or 0

    (start, _), (_, nodes, links), number = detour.span(segment), segment, detour.number
    cuts = [links.index(link) for link in detour.protects]
    for place in range(start, max(cuts) + 1):
        node = nodes[place]
        onward, away = port(links[place], node), port(links[place - 1] if place > start else detour.links[0], node)
        if place in cuts:
            layout.groups[at(node)] = _group_id(network, at(node)[2], onward, away, number, place > start)
        if place < max(cuts):
            layout.hops.append(_Hop(at(node), onward, number, away))
    for place, node in enumerate(detour.nodes[1:], 1):
        out_port = port(detour.links[place], node) if place < len(detour.links) else None
        layout.hops.append(_Hop(at(node), port(detour.links[place - 1], node), number, out_port))
