"""Hop by hop, which rule takes a request's packets where."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.realization import Tap
from ryu_app.rules import identifiers, tap_rules
from ryu_app.rules.compiler import request_meters, request_steps
from ryu_app.rules.detours import detour_rules, failover_group, group_of
from ryu_app.rules.flows import OFPP_IN_PORT, OFPVID_NONE, OFPVID_PRESENT, Meter, Rule
from ryu_app.switches import openflow
from ryu_app.switches.readings import Live

_UNTAGGED = "vlan_vid", OFPVID_NONE


def trace(network: Network, entry: Entry, live: Live | None) -> dict[str, Any]:
    """Return the hops of an entry in both directions; there are none without a realization.

    A hop that classifies has a rule for each pair of prefixes and block of ports: ``match`` is the first, ``matches``
    are all, and the counts are their sums. Without ``live``, or an answer from the switch, ``present`` and the
    counts are None.
    """
    found: dict[str, Any] = {"id": entry.id, "state": "accepted" if entry.accepted and not entry.loan else "standby"}
    found |= {"forward": [], "reverse": [], "shadowed_by": live.shadowed_by if live else []}
    if not entry.realization:
        return found
    meters = {meter[:2]: meter for meter in request_meters(network, entry)}
    names = {node.dpid: name for name, node in network.nodes.items()}
    steps = request_steps(network, entry)
    for (step, made), following in zip(steps, [*(each for each, _ in steps[1:]), None], strict=True):
        rules = [made] if isinstance(made, Rule) else [rule for classifier in made for rule in classifier.rules()]
        reply, segment = step.reply, step.segment
        rule, stop = rules[0], entry.realization.stops[segment + (not reply)]
        if following and (following.reply, following.segment) == (reply, segment):
            to = names[following.dpid]
        else:
            to = f"{stop.function} on {stop.node}" if stop.function else stop.node
        meter = meters.get((rule.dpid, rule.meter or 0))
        hop = _hop(rules, names[rule.dpid], segment, step.out_port, to, meter, live)
        if number := group_of(rule):
            usual, other = (each.watch_port for each in failover_group(network, rule.dpid, number).buckets)
            hop["actions"] += f" (output {usual}, or {other} while that is down)"
        found["reverse" if reply else "forward"].append(hop)
    if entry.realization.backup:
        found["backup"] = {"forward": [], "reverse": []}
        for (segment, reply, dpid), rule in detour_rules(network, entry, steps):
            port, meter = rule.actions[-1][1], meters.get((dpid, rule.meter or 0))
            stop = entry.realization.stops[segment + (not reply)]
            to = _beyond(network, names[dpid], port) or (
                f"{stop.function} on {stop.node}" if stop.function else stop.node
            )
            found["backup"]["reverse" if reply else "forward"].append(
                _hop([rule], names[dpid], segment, port, to, meter, live)
            )
    if entry.realization.taps:
        found["taps"] = _taps(network, entry, live, names)
    return found


def _beyond(network: Network, switch: str, port: int) -> str | None:
    """Return the switch that a port leads to, if it leads to one."""
    cables = (link for link in network.links.values() if all(link.ports) and switch in link.ends)
    return next((link.ends[link.ends[0] == switch] for link in cables if link.port_at(switch) == port), None)


def _taps(network: Network, entry: Entry, live: Live | None, names: Mapping[int | None, str]) -> list[dict[str, Any]]:
    """Return for each tap the switch that makes its copies, and their hops after that."""
    assert entry.realization
    views = {
        tap: {"function": tap.function, "node": tap.node, "segment": tap.segment, "switch": None}
        for tap in entry.realization.taps
    }
    ways: dict[Tap, dict[str, list[dict[str, Any]]]] = {tap: {"forward": [], "reverse": []} for tap in views}
    for copy in tap_rules.copies(network, entry):
        tap, ahead = copy.tap, [names[rule.dpid] for rule in copy.rules]
        views[tap]["switch"] = names[copy.dpid]
        for rule, to in zip(copy.rules, [*ahead[1:], f"{tap.function} on {tap.node}"], strict=False):
            hop = _hop([rule], names[rule.dpid], tap.segment, rule.actions[-1][1], to, None, live)
            ways[tap]["reverse" if copy.reply else "forward"].append(hop)
    return [view | ways[tap] for tap, view in views.items()]


def _hop(
    rules: list[Rule], switch: str, segment: int, out_port: int, to: str, meter: Meter | None, live: Live | None
) -> dict[str, Any]:
    rule, in_port = rules[0], rules[0].match[0][1]
    table = live.tables.get(rule.dpid) if live else None
    meter = meter if not table or table.metered else None
    hop = {
        "switch": switch,
        "segment": segment,
        "in_port": in_port,
        "priority": rule.priority,
        "cookie": hex(rule.cookie),
        "match": _match_text(rule),
        "matches": [_match_text(each) for each in rules],
        "actions": _actions_text(rule, meter),
        "out_port": in_port if out_port == OFPP_IN_PORT else out_port,
        "to": to,
    } | dict.fromkeys(("present", "packets", "bytes"))
    if table:
        flows = [table.flows.get(openflow.flow_key(each)) for each in rules]
        hop["present"] = all(openflow.is_rule(f, each, table.metered) for f, each in zip(flows, rules, strict=True))
        hop["packets"] = sum(flow.packets for flow in flows if flow)
        hop["bytes"] = sum(flow.octets for flow in flows if flow)
    return hop


def _match_text(rule: Rule) -> str:
    return ", ".join(
        f"{name}={_value_text(name, value)}"
        for name, value in rule.match[1:]
        if name != "eth_type" and (name, value) != _UNTAGGED
    )


def _value_text(name: str, value: Any) -> str:
    if name == "vlan_vid":
        return str(value - OFPVID_PRESENT)
    if isinstance(value, tuple):
        return f"{value[0]}-{value[0] + 0xFFFF - value[1]}"
    return identifiers.mac_text(value) if name.startswith("eth_") else str(value)


def _actions_text(rule: Rule, meter: Meter | None) -> str:
    actions = [f"meter {meter.id} ({meter.rate / 1000:g} Mbit/s)"] if meter else []
    start = 0
    for end, (verb, *rest) in enumerate(rule.actions, 1):
        if verb in ("output", "group"):
            part, start = rule.actions[start:end], end
            actions += [each[0] for each in part if each[0].endswith("_vlan")]
            if fields := [f"{each[1]}={_value_text(*each[1:])}" for each in part if each[0] == "set_field"]:
                actions.append(f"set {' '.join(fields)}")
            word = verb if end == len(rule.actions) else "copy to"
            actions.append(f"{word} {'in_port' if rest[0] == OFPP_IN_PORT else rest[0]}")
    return ", ".join(actions)
