"""Hop by hop, which rule takes a request's packets where."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.realization import Tap
from ryu_app.rules import identifiers, tap_rules
from ryu_app.rules.address_classes import Addresses, address_classes
from ryu_app.rules.claims import Claim
from ryu_app.rules.compiler import compile_entry, has_walk, request_meters, request_steps, step_claims
from ryu_app.rules.detours import detour_rules, failover_group, group_of
from ryu_app.rules.flatten import flatten
from ryu_app.rules.flows import OFPP_IN_PORT, OFPVID_NONE, OFPVID_PRESENT, Meter, Rule
from ryu_app.rules.ports import host_ports
from ryu_app.rules.priority_tags import without_priority
from ryu_app.rules.route import route_of
from ryu_app.rules.walk import per_walk
from ryu_app.switches import openflow
from ryu_app.switches.readings import Live, Table

_UNTAGGED = "vlan_vid", OFPVID_NONE


def trace(network: Network, entry: Entry, live: Live | None) -> dict[str, Any]:
    """Return the hops of an entry in both directions; there are none without a realization.

    They are those of its first walk. ``others`` has the same for its further shares and its closing walks.

    Where packets are claimed, a hop has a rule for each place and block of ports: ``match`` is the first, and
    ``matches`` are all. Without ``live``, or an answer from the switch, ``present`` and the counts are None. A hop
    beyond a NAT's shared address is ``shared``: it counts all who share it, or has no counts if another carries them.
    """
    found: dict[str, Any] = {"id": entry.id, "state": "accepted" if entry.accepted and not entry.loan else "standby"}
    found |= {"forward": [], "reverse": [], "shadowed_by": live.shadowed_by if live else []}
    if not has_walk(entry):
        return found
    first, *others = per_walk(entry)
    found |= _walk_hops(network, first, live)
    if others:
        found["others"] = [_walk_hops(network, each, live) for each in others]
    return found


def _walk_hops(network: Network, entry: Entry, live: Live | None) -> dict[str, Any]:
    """Return the hops of an entry that has one walk."""
    assert entry.realization
    found: dict[str, Any] = {"forward": [], "reverse": []}
    if entry.realization.until is not None:
        found["closing"] = True
    meters = {meter[:2]: meter for meter in request_meters(network, entry)}
    names = {node.dpid: name for name, node in network.nodes.items()}
    steps = request_steps(network, entry)
    ending = route_of(network, entry.request, entry.realization).ending
    for (step, rule), following in zip(steps, [*(each for each, _ in steps[1:]), None], strict=True):
        reply, segment = step.reply, step.segment
        stop = entry.realization.stops[segment + (not reply)]
        if following and (following.reply, following.segment) == (reply, segment):
            to = names[following.dpid]
        else:
            to = f"{stop.function} on {stop.node}" if stop.function else stop.node
        meter = meters.get((rule.dpid, rule.meter or 0))
        hop = _hop(network, rule, names[rule.dpid], segment, step.out_port, to, meter, live)
        if claims := step_claims(network, entry, step):
            hop |= _claimed(network, claims, rule, live.tables.get(rule.dpid) if live else None)
            if live and hop["present"] is not None and (sender := claims[0].sender) and network.nodes[sender].bond:
                _count_other_legs(network, entry, claims, hop, live)
        if ending and segment >= ending.start_in(entry.realization):
            hop["shared"] = True
            if not (claims or hop["packets"]):
                hop |= dict.fromkeys(("packets", "bytes"))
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
                _hop(network, rule, names[dpid], segment, port, to, meter, live)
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
            hop = _hop(network, rule, names[rule.dpid], tap.segment, rule.actions[-1][1], to, None, live)
            ways[tap]["reverse" if copy.reply else "forward"].append(hop)
    return [view | ways[tap] for tap, view in views.items()]


def _hop(
    network: Network,
    rule: Rule,
    switch: str,
    segment: int,
    out_port: int,
    to: str,
    meter: Meter | None,
    live: Live | None,
) -> dict[str, Any]:
    in_port = rule.match[0][1]
    table = live.tables.get(rule.dpid) if live else None
    meter = meter if not table or table.metered else None
    hop: dict[str, Any] = {
        "switch": switch,
        "segment": segment,
        "in_port": in_port,
        "priority": rule.priority,
        "cookie": hex(rule.cookie),
        "match": _match_text(rule),
        "matches": [_match_text(rule)],
        "actions": _actions_text(rule, meter),
        "out_port": in_port if out_port == OFPP_IN_PORT else out_port,
        "to": to,
    } | dict.fromkeys(("present", "packets", "bytes"))
    for key in ("in_port", "out_port"):
        if name := network.port_names.get((switch, hop[key])):
            hop[f"{key}_name"] = name
    return hop | _readings(table, [rule], [rule]) if table else hop


def _claimed(network: Network, claims: list[Claim], placement: Rule, table: Table | None) -> dict[str, Any]:
    """Return the keys of a hop that its claims decide."""
    rules = [rule for claim in claims for rule in claim.rules()]
    texts = [_classes_text(network, claim) + _match_text(rule) for claim in claims for rule in claim.rules()]
    texts = [text.removesuffix(", ") for text in texts]
    found = {"match": texts[0], "matches": texts}
    if not table:
        return found
    if table.pipelined:
        return found | _readings(table, [*rules, placement], [placement])
    flat = [each for rule in rules for each in flatten(network, rule, placement)]
    return found | {"priority": claims[0].priority} | _readings(table, flat, flat)


def _count_other_legs(network: Network, entry: Entry, claims: list[Claim], hop: dict[str, Any], live: Live) -> None:
    """Add to a bonded host's hop what came by its other legs: carried on the same switch, and dropped on another."""
    rules, first = compile_entry(network, entry).rules, claims[0]
    for dpid, port in host_ports(network, network.nodes[first.sender or ""]):
        if (dpid, port) == (first.place.dpid, first.place.port) or dpid not in live.tables:
            continue
        twins = [claim._replace(place=claim.place._replace(dpid=dpid, port=port)) for claim in claims]
        found = _claimed(network, twins, rules[twins[0].placement], live.tables[dpid])
        if dpid == first.place.dpid:
            hop["packets"] += found["packets"]
            hop["bytes"] += found["bytes"]
        else:
            hop["dropped_at_other_legs"] = hop.get("dropped_at_other_legs", 0) + found["packets"]


def _readings(table: Table, needed: list[Rule], counted: list[Rule]) -> dict[str, Any]:
    """Return whether a switch has some rules, and what some of those have counted. A shared one may be another's."""
    needed, counted = ([each for rule in rules for each in table.in_place_of(rule)] for rules in (needed, counted))
    if not table.keeps_priorities:
        needed, counted = list(map(without_priority, needed)), list(map(without_priority, counted))
    flows = {rule: table.flows.get(openflow.flow_key(rule)) for rule in needed}
    present = all(
        flow and (rule.cookie == identifiers.SHARED_COOKIE or openflow.is_rule(flow, rule, table.metered))
        for rule, flow in flows.items()
    )
    found = list(filter(None, map(flows.get, counted)))
    packets, octets = sum(flow.packets for flow in found), sum(flow.octets for flow in found)
    return {"present": present, "packets": packets, "bytes": octets}


def _classes_text(network: Network, claim: Claim) -> str:
    def hosts(addresses: Addresses) -> str:
        return "+".join(address_classes(network).owners[addresses.number])

    sides = ("from", claim.place.src), ("to", claim.place.dst)
    named = [f"{word} {hosts(each)}" for word, each in sides if each.number]
    return f"IPv{claim.place.version} {' '.join(named)}, " if named else ""


def _match_text(rule: Rule) -> str:
    return ", ".join(
        f"{name}={_value_text(name, value)}"
        for name, value in rule.match[1:]
        if name not in ("eth_type", "metadata") and (name, value) != _UNTAGGED
    )


def _value_text(name: str, value: Any) -> str:
    if name == "vlan_vid":
        return str(value - OFPVID_PRESENT)
    if name.startswith("eth_"):
        return identifiers.mac_text(value[0] if isinstance(value, tuple) else value)
    return f"{value[0]}-{value[0] + 0xFFFF - value[1]}" if isinstance(value, tuple) else str(value)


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
