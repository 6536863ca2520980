"""The state as the documents that the API returns."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ryu_app.admission.engine import entry_state
from ryu_app.admission.state.conditions import broken
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import UNITS, Ledger, Loads
from ryu_app.admission.state.line import Line
from ryu_app.admission.state.outages import Outages
from ryu_app.model.fields import tidy
from ryu_app.model.match import PROTOCOL_NAMES, Match, Ports, ports_text
from ryu_app.model.network import Network, Node, instance_name
from ryu_app.service.access.caller import calling_tenant
from ryu_app.service.records.launches import STOPPED, not_running, recorded_launches
from ryu_app.service.records.probes import recorded_parts
from ryu_app.service.runtime import pacer
from ryu_app.service.state.state import State
from ryu_app.service.switching import Switching

_NAMED_REQUESTS = 20  # how many of the displaced, or of those that break a condition, the status names
UNUSED_KEYS = dict.fromkeys(("tenant", "expires_at", "backup", "borrowed"))  # null in a state that has no use for them


def request_view(entry: Entry, lends: bool, position: int | None = None) -> dict[str, Any]:
    """Return a request's state, with ``installed`` and ``reason`` still to be set. One that waits has a position."""
    view = entry_state(entry, lends)
    view["match"] = match_view(entry.request.match)
    if entry.request.expires_at is not None:
        view["expires_at"] = entry.request.expires_at
    for key in UNUSED_KEYS:
        view.setdefault(key)
    if not entry.accepted:
        view |= {"position": position, "displaced": entry.displaced}
        if entry.displaced:
            view |= {"cause": _cause_view(entry), "former": entry.former and entry.former.to_dict()}
    return view


def match_view(match: Match) -> dict[str, Any]:
    """Return a match as a request may state it, without the fields that are free."""
    view: dict[str, Any] = {}
    if match.ip_version is not None:
        view["ip_version"] = match.ip_version
    if match.src_ip:
        view["src_ip"] = _one_or_list(match.src_ip.split(","))
    if match.dst_ip:
        view["dst_ip"] = _one_or_list(match.dst_ip.split(","))
    if match.protocol is not None:
        view["protocol"] = _one_or_list([PROTOCOL_NAMES.get(each, each) for each in match.protocols])
    if match.src_port:
        view["src_port"] = _ports_view(match.src_port)
    if match.dst_port:
        view["dst_port"] = _ports_view(match.dst_port)
    if match.dscp is not None:
        view["dscp"] = match.dscp
    return view


def _one_or_list(values: list[Any]) -> Any:
    return values if len(values) > 1 else values[0]


def _ports_view(ports: Ports) -> int | str:
    """Return one port as a number, and more as text.

    >>> _ports_view((80, 80)), _ports_view((80, 80, 443, 443, 8000, 8099))
    (80, '80,443,8000-8099')
    """
    if ports[0] == ports[-1]:
        return ports[0]
    return ports_text(ports)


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


def network_view(state: State) -> Callable[[Switching], dict[str, Any]]:
    """Note the loads, prices and health, which is quick. Return a function that makes the view, on any thread.

    A tenant gets its own load. MACs and port numbers are those that the switches have shown.
    """
    engine, outages, function_health = state.engine, state.outages, _function_health(state)
    loads, lent = engine.book.ledger.copy(), engine.loans.lent[:] if engine.loans else None
    own = list(state.seen.entries.values()) if calling_tenant() else None

    def make(switching: Switching) -> dict[str, Any]:
        network, pause = switching.on_the_wire(engine.network), pacer()
        seen = loads if own is None else loads._replace(used=_own_load(engine.book.ledger, own, pause))
        view = _network_view(network, seen, lent, outages, function_health, pause)
        standby = set(switching.status()["standby_links"]) if network.legs else set()
        for link in view["links"]:
            if link["id"] in standby and outages.down.isdisjoint(("node", end) for end in link["ends"]):
                link |= {"up": True, "standby": True}
        return view

    return make


def _own_load(ledger: Ledger, entries: list[Entry], pause: Callable[[], None]) -> list[int]:
    used = [0] * len(ledger.used)
    for walk in filter(None, (entry.realization for entry in entries)):
        pause()
        for resource, units in ledger.units(walk).items():
            used[resource] += units
    return used


def _network_view(
    network: Network,
    loads: Loads,
    lent: Sequence[int] | None,
    outages: Outages,
    function_health: dict[str, str],
    pause: Callable[[], None],
) -> dict[str, Any]:
    """Return the nodes and links, each with its load, unit price and health."""

    def usage(resource: int) -> dict[str, Any]:
        capacity = network.resources[resource].capacity
        load = loads.used[resource] / UNITS
        return (
            {
                "capacity": capacity,
                "load": tidy(load),
                "utilization": load / capacity,
                "price": loads.price[resource],
            }
            | ({"borrowed": tidy(lent[resource] / UNITS)} if lent else {})
            | ({"backup_load": tidy(loads.spare.peak[resource] / UNITS)} if resource in loads.spare.peak else {})
        )

    def health(kind: str, name: str, *ends: str) -> dict[str, bool]:
        pause()
        parts = [(kind, name), *(("node", end) for end in ends)]
        return {"up": outages.down.isdisjoint(parts), "drained": (kind, name) in outages.drained}

    nodes = [
        _node_view(network, node, function_health, outages)
        | (usage(network.server_resource[name]) if node.kind == "server" else {})
        | health("node", name)
        for name, node in network.nodes.items()
    ]
    links = []
    for link in network.links.values():
        ways = [usage(network.link_resource[link.id, end]) for end in link.ends]
        view: dict[str, Any] = {"id": link.id, "ends": list(link.ends), "ports": list(link.ports)}
        view |= _port_names(network, zip(link.ends, link.ports, strict=True))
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
    """Return for each function instance whether it is ``up``, ``down``, or ``unchecked`` by any probe.

    One on demand may also be ``stopped`` or ``starting``.
    """
    resting = not_running(state.engine.network, recorded_launches(state.observed))
    at_rest = {at: "starting" if launch.state == "starting" else "stopped" for at, launch in resting.items()}
    down, probed = state.outages.down, recorded_parts("probed", state.observed.get)
    return {
        name: "down"
        if ("function", name) in down or ("node", server) in down
        else at_rest.get((server, function), "up" if ("function", name) in probed else "unchecked")
        for name, (server, function) in state.engine.network.instances.items()
    }


def _on_demand_view(state: State) -> list[dict[str, Any]]:
    launches = recorded_launches(state.observed)
    return [
        {"name": instance_name(*instance), "requests": users} | launches.get(instance, STOPPED)._asdict()
        for instance, users in state.engine.directory.users.items()
    ]


def _node_view(network: Network, node: Node, function_health: dict[str, str], outages: Outages) -> dict[str, Any]:
    view: dict[str, Any] = {"id": node.name, "kind": node.kind}
    if node.dpid:
        view["dpid"] = f"{node.dpid:016x}"
    if node.kind == "host":
        view |= {"ip": node.ip, "ip6": node.ip6, "mac": node.mac}
        view |= ({"routes": list(node.routes)} if node.routes else {}) | ({"vlan": node.vlan} if node.vlan else {})
        view |= {"bond": True} if node.bond else {}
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
                "drained": ("function", name) in outages.drained,
            }
            | ({"delay": f.delay} if f.delay else {})
            | ({"on_demand": True} | f.on_demand._asdict() if f.on_demand else {})
            | ({"switches": list(f.switches)} if f.switches else {})
            | _port_names(network, network.function_ports(node, f))
            for f in node.functions.values()
        ]
    return view


def _port_names(network: Network, ports: Iterable[tuple[str, int | None]]) -> dict[str, list[str | None]]:
    """Return the key for the names of some ports, if the topology gives any of them by name."""
    names = [network.port_names.get((switch, number or 0)) for switch, number in ports]
    return {"port_names": names} if any(names) else {}


def status_view(state: State, upper_bound: float) -> dict[str, Any]:
    """Return what is out of use and whom that displaced, the totals, and whether the theorem speaks about them."""
    engine = state.engine
    admission, benefit = engine.network.admission, engine.benefit
    conditions = engine.broken_conditions() + engine.quotas.broken_conditions()
    if engine.own_policy or engine.policy.name != "accstdby":
        conditions.insert(0, broken("policy", "the policy is accstdby", 0, ()))
    if refused := engine.directory.refused:
        conditions.append(broken("switches", "the switches take every rule", len(refused), refused))
    return {
        "down": sorted({name for _, name in state.outages.down}),
        "drained": sorted({name for _, name in state.outages.drained}),
        "graces": [
            {"kind": kind, "name": name, "until": until, "requests": engine.queue.closing.users[kind, name]}
            for (kind, name), until in sorted(state.outages.graces)
        ],
        "silent": sorted(name for _, name in recorded_parts("silent", state.observed.get) & state.outages.down),
        "unchecked": [name for name, health in _function_health(state).items() if health == "unchecked"],
        "on_demand": _on_demand_view(state),
        **_counts(state),
        "priced": bool(engine.directory.priced),
        "policy": engine.policy.name,
        "policy_error": engine.own_policy and engine.own_policy.fault,
        "phi": admission.phi,
        "upper_bound": upper_bound,
        "ratio": benefit / upper_bound if upper_bound else 1,
        "lend": bool(engine.loans),
        "borrowers": len(engine.loans.borrowers) if engine.loans else 0,
        "borrowed_benefit": engine.borrowed_benefit,
        "ratio_with_loans": min((benefit + engine.borrowed_benefit) / upper_bound, 1) if upper_bound else 1,
        "conditions_hold": not conditions,
        "broken_conditions": conditions,
        "guaranteed_ratio": None if conditions else 1 / (3 * admission.phi),
    }


def tenant_totals(state: State) -> dict[str, Any]:
    """Return the totals of the calling tenant's requests, under the keys of the status."""
    borrowers = state.engine.loans.borrowers if state.engine.loans else {}
    lent = [borrowers[each].request.benefit for each in borrowers.keys() & state.seen.entries.keys()]
    totals = {"tenant": calling_tenant(), "borrowers": len(lent), "borrowed_benefit": tidy(math.fsum(lent))}
    return totals | _counts(state) | {"priced": any(entry.request.priced for entry in state.seen.entries.values())}


def _counts(state: State) -> dict[str, Any]:
    """Return how many of the requests that the caller may know of are served, wait, or lack something."""
    queue, seen, tenant = state.engine.queue, state.seen, calling_tenant()

    def own(line: Line) -> list[Entry]:
        return [entry for entry in line.entries if entry.request.tenant == tenant] if tenant else line.entries

    skipping, untapped, unprotected = own(queue.skipping.line), own(queue.taps.line), own(queue.protection.line)
    displaced = seen.standby.entries[: min(seen.standby.displaced, _NAMED_REQUESTS)]
    counts = {
        "skipping": len(skipping),
        "skipping_requests": [
            {"id": e.id, "skipped": list(e.realization.skipped)} for e in skipping[:_NAMED_REQUESTS] if e.realization
        ],
        "unprotected": len(unprotected),
        "unprotected_requests": [{"id": e.id} | e.to_dict()["unprotected"] for e in unprotected[:_NAMED_REQUESTS]],
        "displaced": seen.standby.displaced,
        "displaced_requests": [{"id": entry.id, "cause": _cause_view(entry)} for entry in displaced],
        "benefit": seen.benefit.value,
        "accepted": len(seen.entries) - len(seen.standby.entries),
        "standby": len(seen.standby.entries),
        "last_event": state.events.of(tenant).last_id,
    }
    if closing := own(queue.closing.line):
        named = [{"id": e.id, "until": max(walk.until or 0 for walk in e.closing)} for e in closing[:_NAMED_REQUESTS]]
        counts |= {"closing": len(closing), "closing_requests": named}
    if staying := own(queue.staying.line):
        named = [{"id": e.id, "until": e.stays_until or 0} for e in staying[:_NAMED_REQUESTS]]
        counts |= {"staying": len(staying), "staying_requests": named}
    if short := own(queue.lost_shares.line):
        counts |= {"missing_shares": len(short), "missing_share_requests": [e.id for e in short[:_NAMED_REQUESTS]]}
    if tenant or state.engine.network.taps:
        counts |= {"missing_taps": len(untapped), "missing_tap_requests": [e.id for e in untapped[:_NAMED_REQUESTS]]}
    return counts
