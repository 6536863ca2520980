"""The state as the documents that the API returns."""

from __future__ import annotations

from typing import Any

from ryu_app.admission.entry import Entry
from ryu_app.model.fields import tidy
from ryu_app.model.network import Node
from ryu_app.service.live_engine import LiveEngine
from ryu_app.service.state import State


def request_view(engine: LiveEngine, entry: Entry) -> dict[str, Any]:
    """Return a request's state, with ``installed`` still to be set."""
    view = engine.state(entry)
    if not entry.accepted:
        view |= {"position": engine.position(entry), "displaced": entry.displaced}
    return view


def graph_view(entry: Entry) -> dict[str, Any]:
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


def network_view(state: State) -> dict[str, Any]:
    """Return the nodes and links, each with its load, price and health."""
    network, outages = state.engine.network, state.outages
    loads, prices = state.engine.loads, state.engine.prices

    def usage(resource: int) -> dict[str, Any]:
        capacity = network.resources[resource].capacity
        load = loads[resource]
        return {
            "capacity": capacity,
            "load": tidy(load),
            "utilization": load / capacity,
            "price": prices[resource],
        }

    def health(kind: str, name: str, *ends: str) -> dict[str, bool]:
        parts = [(kind, name), *(("node", end) for end in ends)]
        return {"up": outages.down.isdisjoint(parts), "drained": (kind, name) in outages.drained}

    nodes = [
        _node_view(node)
        | (usage(network.server_resource[name]) if node.kind == "server" else {})
        | health("node", name)
        for name, node in network.nodes.items()
    ]
    links = []
    for link in network.links.values():
        ways = [usage(network.link_resource[link.id, end]) for end in link.ends]
        view: dict[str, Any] = {"id": link.id, "ends": list(link.ends), "ports": list(link.ports)}
        view |= max(ways, key=lambda way: way["load"]) | health("link", link.id, *link.ends)
        if network.duplex == "full":
            view["directions"] = [{"from": end} | way for end, way in zip(link.ends, ways, strict=True)]
        links.append(view)
    return {"duplex": network.duplex, "nodes": nodes, "links": links}


def _node_view(node: Node) -> dict[str, Any]:
    view: dict[str, Any] = {"id": node.name, "kind": node.kind}
    if node.dpid:
        view["dpid"] = f"{node.dpid:016x}"
    if node.kind == "host":
        view |= {"ip": node.ip, "ip6": node.ip6, "mac": node.mac}
    if node.kind == "server":
        view["functions"] = list(node.functions)
        view["instances"] = [
            {
                "function": f.name,
                "mode": f.mode,
                "ports": f.ports and list(f.ports),
                "snat": f.snat,
                "snat6": f.snat6,
            }
            for f in node.functions.values()
        ]
    return view


def status_view(state: State, upper_bound: float) -> dict[str, Any]:
    """Return the totals, and whether the theorem speaks about them."""
    engine = state.engine
    admission, benefit = engine.network.admission, engine.benefit
    broken = engine.broken_conditions()
    if admission.policy != "accstdby":
        broken.insert(0, {"condition": "policy", "requires": "the policy is accstdby", "count": 0, "requests": []})
    if held := engine.held:
        requires = "the switches take every rule"
        broken.append({"condition": "switches", "requires": requires, "count": len(held), "requests": held[:20]})
    return {
        "policy": admission.policy,
        "benefit": benefit,
        "accepted": len(engine.entries) - engine.waiting,
        "standby": engine.waiting,
        "phi": admission.phi,
        "upper_bound": upper_bound,
        "ratio": benefit / upper_bound if upper_bound else 1,
        "conditions_hold": not broken,
        "broken_conditions": broken,
        "guaranteed_ratio": None if broken else 1 / (3 * admission.phi),
        "last_event": state.events.last_id,
    }
