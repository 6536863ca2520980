"""Counts, for each port, the frames that no request matched: those that reach the port's lowest base rule."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from ryu_app.model.network import Network
from ryu_app.rules.identifiers import BASE_COOKIE
from ryu_app.rules.pipeline import DROP_PRIORITY
from ryu_app.rules.ports import Port, function_ports, host_ports, link_ports
from ryu_app.switches import openflow, readings
from ryu_app.switches.switch import Switch

_Names = dict[Port, list[str]]


def note_unmatched(switch: Switch, flows: Mapping[openflow.FlowKey, openflow.Flow]) -> None:
    """Keep the counts from a reading of a switch's rules."""
    keys = {port: openflow.flow_key((switch.dpid, 0, DROP_PRIORITY, (("in_port", port),))) for port in switch.ports}
    found = {port: flows.get(key) for port, key in keys.items()}
    switch.unmatched = {port: (flow.packets, flow.octets) for port, flow in found.items() if flow and flow.packets}


def read_unmatched(switches: Mapping[int, Switch], dpids: Iterable[int]) -> list[int]:
    """Ask some switches for their counts now. Return the dpids of those that do not answer."""
    question = openflow.flows_question(BASE_COOKIE, table=0)
    sessions = {dpid: readings.session_of(switches, dpid) for dpid in dpids}
    asked = [(session, session.ask(question)) for session in sessions.values() if session]
    failed = readings.unanswered(asked)
    for session, answer in asked:
        if session not in failed:
            note_unmatched(switches[session.dpid], {flow.key: flow for flow in readings.flows_in(answer)})
    return [dpid for dpid, session in sessions.items() if not session or session in failed]


def unmatched_view(switches: Mapping[int, Switch], network: Network) -> list[dict[str, Any]]:
    """Return the ports that have counted any, as last read, with the most packets first."""
    rows = [
        {
            "switch": switch.name,
            "port": port,
            "attached": _attached(network).get((switch.dpid, port), []),
            "packets": packets,
            "bytes": octets,
            "dropped": _drops(network, switch, port),
        }
        | ({"port_name": name} if (name := network.port_names.get((switch.name, port))) else {})
        for switch in list(switches.values())
        if switch.network
        for port, (packets, octets) in switch.unmatched.items()
    ]
    return sorted(rows, key=lambda row: (-row["packets"], row["switch"], row["port"]))


def _drops(network: Network, switch: Switch, port: int) -> bool:
    at = switch.dpid, port
    return network.dataplane.unmatched == "drop" or at in _function_ports(network) or at in switch.blocked


@lru_cache(maxsize=1)
def _function_ports(network: Network) -> _Names:
    """Return the function on each port that has one. What a function sends unmatched is never handed over."""
    return {
        port: [f"{function.name} on {node.name}"]
        for node in network.nodes.values()
        for function in node.functions.values()
        for port in function_ports(network, node, function)
    }


@lru_cache(maxsize=1)
def _attached(network: Network) -> _Names:
    """Return what is on each port of each switch: hosts, a function, or a link."""
    found = dict(_function_ports(network))
    for node in network.nodes.values():
        for port in host_ports(network, node):
            found.setdefault(port, []).append(node.name)
    for link in network.links.values():
        for port in link_ports(network, link):
            found.setdefault(port, [f"link {link.id}"])
    return found
