"""The state as the documents that the API returns."""

from __future__ import annotations

import json
import math
from bisect import bisect_left
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.quotas import Account
from ryu_app.model.fields import tidy
from ryu_app.model.match import PROTOCOL_NAMES, Match, Ports, port_ranges
from ryu_app.model.network import Network, Node, instance_name
from ryu_app.service.access.caller import calling_tenant, seen_by_caller
from ryu_app.service.records.probes import recorded_parts
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State

_NAMED_REQUESTS = 20  # how many of the displaced, or of those that break a condition, the status names
UNUSED_KEYS = dict.fromkeys(("tenant", "expires_at", "backup", "borrowed"))  # null in a state that has no use for them


def request_view(engine: LiveEngine, entry: Entry) -> dict[str, Any]:
    """Return a request's state, with ``installed`` still to be set."""
    view = engine.state(entry)
    view["match"] = match_view(entry.request.match)
    if entry.request.expires_at is not None:
        view["expires_at"] = entry.request.expires_at
    for key in UNUSED_KEYS:
        view.setdefault(key)
    if not entry.accepted:
        view |= {"position": seen_by_caller(engine).position(entry), "displaced": entry.displaced}
        if entry.displaced:
            view |= {"cause": _cause_view(entry), "former": entry.former and entry.former.to_dict()}
    return view


def match_view(match: Match) -> dict[str, Any]:
    """Return a match as a request may state it, without the fields that are free."""
    view: dict[str, Any] = {}
    if match.ip_version is not None:
        view["ip_version"] = match.ip_version
    if match.src_ip:
        view["src_ip"] = match.src_ip
    if match.dst_ip:
        view["dst_ip"] = match.dst_ip
    if match.protocol is not None:
        view["protocol"] = PROTOCOL_NAMES.get(match.protocol, match.protocol)
    if match.src_port:
        view["src_port"] = _ports_view(match.src_port)
    if match.dst_port:
        view["dst_port"] = _ports_view(match.dst_port)
    if match.dscp is not None:
        view["dscp"] = match.dscp
    return view


def _ports_view(ports: Ports) -> int | str:
    """Return one port as a number, and more as text.

    >>> _ports_view((80, 80)), _ports_view((80, 80, 443, 443, 8000, 8099))
    (80, '80,443,8000-8099')
    """
    if ports[0] == ports[-1]:
        return ports[0]
    return ",".join(str(low) if low == high else f"{low}-{high}" for low, high in port_ranges(ports))


def _cause_view(entry: Entry) -> dict[str, Any] | None:
    return entry.cause and entry.cause._asdict()


def asked_view(entry: Entry) -> dict[str, Any]:
    """Return the keys of a request's detail that say what was asked."""
    return {"request": json.loads(entry.request.document), "graph": _graph_view(entry)}


def _graph_view(entry: Entry) -> dict[str, Any]:
    """Return a request's pr-graph in the full form, whichever form it came in."""
    vertices, edges, _ = entry.request.graph
    return {
        "vertices": {
            v.name: {"at": list(v.at)} | ({"function": v.function, "demand": v.demand} if v.function else {})
            for v in vertices
        },
        "edges": [
            {"from": vertices[e.tail].name, "to": vertices[e.head].name, "demand": e.demand}
            | ({} if e.via is None else {"via": list(e.via)})
            | ({"avoid": list(e.avoid)} if e.avoid else {})
            for e in edges
        ],
    }


def network_view(state: State, on_the_wire: Network) -> dict[str, Any]:
    """Return the nodes and links, each with its load, unit price and health. A tenant gets its own load."""
    network, outages = state.engine.network, state.outages
    loads, prices, set_aside = state.engine.loads, state.engine.prices, state.engine.set_aside
    borrowed = state.engine.borrowed_loads if state.engine.loans else None
    if tenant := calling_tenant():
        loads = state.engine.quotas.account(tenant).loads(network)

    def usage(resource: int) -> dict[str, Any]:
        capacity = network.resources[resource].capacity
        load = loads[resource]
        return (
            {
                "capacity": capacity,
                "load": tidy(load),
                "utilization": load / capacity,
                "price": prices[resource],
            }
            | ({"borrowed": tidy(borrowed[resource])} if borrowed else {})
            | ({"backup_load": tidy(set_aside[resource])} if resource in set_aside else {})
        )

    def health(kind: str, name: str, *ends: str) -> dict[str, bool]:
        parts = [(kind, name), *(("node", end) for end in ends)]
        return {"up": outages.down.isdisjoint(parts), "drained": (kind, name) in outages.drained}

    function_health = _function_health(state)
    nodes = [
        _node_view(node, function_health)
        | (usage(network.server_resource[name]) if node.kind == "server" else {})
        | health("node", name)
        for name, node in on_the_wire.nodes.items()  # with the MACs that hosts were found to have
    ]
    links = []
    for link in network.links.values():
        ways = [usage(network.link_resource[link.id, end]) for end in link.ends]
        view: dict[str, Any] = {"id": link.id, "ends": list(link.ends), "ports": list(link.ports)}
        view |= max(ways, key=lambda way: way["load"]) | health("link", link.id, *link.ends)
        if link.delay:
            view["delay"] = link.delay
        if cable := network.shared_links.get(link.id):
            view["shared_with"] = [each.id for each in cable if each is not link]
        if network.duplex == "full":
            view["directions"] = [{"from": end} | way for end, way in zip(link.ends, ways, strict=True)]
        links.append(view)
    return {"duplex": network.duplex, "nodes": nodes, "links": links}


def _function_health(state: State) -> dict[str, str]:
    """Return for each function instance whether it is ``up``, ``down``, or ``unchecked`` by any probe."""
    down, probed = state.outages.down, recorded_parts("probed", state.observed.get)
    return {
        name: "down"
        if ("function", name) in down or ("node", server) in down
        else "up"
        if ("function", name) in probed
        else "unchecked"
        for name, (server, _) in state.engine.network.instances.items()
    }


def _node_view(node: Node, function_health: dict[str, str]) -> dict[str, Any]:
    view: dict[str, Any] = {"id": node.name, "kind": node.kind}
    if node.dpid:
        view["dpid"] = f"{node.dpid:016x}"
    if node.kind == "host":
        view |= {"ip": node.ip, "ip6": node.ip6, "mac": node.mac}
        view |= ({"routes": list(node.routes)} if node.routes else {}) | ({"vlan": node.vlan} if node.vlan else {})
    if node.kind == "server":
        view["functions"] = list(node.functions)
        view["instances"] = [
            {
                "function": f.name,
                "mode": f.mode,
                "ports": f.ports and list(f.ports),
                "snat": f.snat,
                "snat6": f.snat6,
                "name": (name := instance_name(node.name, f.name)),
                "health": function_health[name],
            }
            | ({"delay": f.delay} if f.delay else {})
            for f in node.functions.values()
        ]
    return view


def status_view(state: State, upper_bound: float) -> dict[str, Any]:
    """Return what is out of use and whom that displaced, the totals, and whether the theorem speaks about them."""
    engine = state.engine
    admission, benefit = engine.network.admission, engine.benefit
    broken = engine.broken_conditions() + engine.quotas.broken_conditions()
    if engine.own_policy or engine.policy.name != "accstdby":
        broken.insert(0, {"condition": "policy", "requires": "the policy is accstdby", "count": 0, "requests": []})
    if refused := list(engine.refused):
        requires = "the switches take every rule"
        broken.append(
            {
                "condition": "switches",
                "requires": requires,
                "count": len(refused),
                "requests": refused[:_NAMED_REQUESTS],
            }
        )
    displaced = _count_displaced(engine)
    return {
        "down": sorted({name for _, name in state.outages.down}),
        "drained": sorted({name for _, name in state.outages.drained}),
        "silent": sorted(name for _, name in recorded_parts("silent", state.observed.get) & state.outages.down),
        "unchecked": [name for name, health in _function_health(state).items() if health == "unchecked"],
        **_skipping_view(engine.skipping),
        **_unprotected(engine.unprotected),
        "displaced": displaced,
        "displaced_requests": [
            {"id": entry.id, "cause": _cause_view(entry)}
            for entry in engine.first_waiting(min(displaced, _NAMED_REQUESTS))
        ],
        "policy": engine.policy.name,
        "policy_error": engine.own_policy and engine.own_policy.fault,
        "benefit": benefit,
        "accepted": len(engine.entries) - engine.waiting,
        "standby": engine.waiting,
        "phi": admission.phi,
        "upper_bound": upper_bound,
        "ratio": benefit / upper_bound if upper_bound else 1,
        "lend": bool(engine.loans),
        "borrowers": len(engine.loans.borrowers) if engine.loans else 0,
        "borrowed_benefit": engine.borrowed_benefit,
        "ratio_with_loans": min((benefit + engine.borrowed_benefit) / upper_bound, 1) if upper_bound else 1,
        "conditions_hold": not broken,
        "broken_conditions": broken,
        "guaranteed_ratio": None if broken else 1 / (3 * admission.phi),
        "last_event": state.events.last_id,
    } | (_missing_taps(engine.lacking_taps) if engine.network.taps else {})


def _unprotected(entries: list[Entry]) -> dict[str, Any]:
    named = [{"id": entry.id} | entry.to_dict()["unprotected"] for entry in entries[:_NAMED_REQUESTS]]
    return {"unprotected": len(entries), "unprotected_requests": named}


def _missing_taps(request_ids: list[str]) -> dict[str, Any]:
    return {"missing_taps": len(request_ids), "missing_tap_requests": request_ids[:_NAMED_REQUESTS]}


def tenant_totals(state: State) -> dict[str, Any]:
    """Return the totals of the calling tenant's requests, under the keys of the status."""
    own, tenant = seen_by_caller(state.engine), calling_tenant()
    backups = ((entry.id, entry.realization.backup) for entry in own.entries.values() if entry.realization)
    lacking = [(name, backup) for name, backup in backups if backup and backup.unprotected]
    lent = [entry.request.benefit for entry in own.entries.values() if entry.borrowed] if state.engine.loans else []
    displaced = _count_displaced(own)
    return {
        "tenant": tenant,
        "displaced": displaced,
        "displaced_requests": [
            {"id": entry.id, "cause": _cause_view(entry)}
            for entry in own.first_waiting(min(displaced, _NAMED_REQUESTS))
        ],
        **_skipping_view([entry for entry in state.engine.skipping if entry.request.tenant == tenant]),
        **_missing_taps([each for each in state.engine.lacking_taps if each in own.entries]),
        "benefit": own.benefit,
        "unprotected": len(lacking),
        "unprotected_requests": [{"id": name, **backup.shortfall()} for name, backup in lacking[:_NAMED_REQUESTS]],
        "borrowers": len(lent),
        "borrowed_benefit": tidy(math.fsum(lent)),
        "accepted": len(own.entries) - own.waiting,
        "standby": own.waiting,
        "last_event": state.events.of(tenant).last_id,
    }


def _skipping_view(entries: list[Entry]) -> dict[str, Any]:
    named = [{"id": e.id, "skipped": list(e.realization.skipped)} for e in entries[:_NAMED_REQUESTS] if e.realization]
    return {"skipping": len(entries), "skipping_requests": named}


def _count_displaced(engine: LiveEngine | Account) -> int:
    """Count the displaced requests. They wait at the front, so the rest of a long standby is not read."""
    size = 1
    while len(front := engine.first_waiting(size)) == size and front[-1].displaced:
        size *= 8
    return bisect_left(front, True, key=lambda entry: not entry.displaced)
