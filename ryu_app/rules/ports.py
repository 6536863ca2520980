"""What the topology has plugged into each port of each switch."""

from __future__ import annotations

from enum import Enum, auto
from functools import lru_cache

from ryu_app.model.network import Function, Link, Network, Node, SwitchPort

Port = tuple[int, int]  # a dpid and a port number


class Plug(Enum):
    """What is on a port."""

    LINK = auto()
    WIRE_FUNCTION = auto()
    ASKER = auto()  # a host or a routed function, which asks for its neighbours


def _by_dpid(network: Network, ports: list[SwitchPort]) -> list[Port]:
    return [(network.nodes[switch].dpid or 0, number) for switch, number in ports]


def link_ports(network: Network, link: Link) -> list[Port]:
    """Return the ports at a link's ends: one, if the other end plugs straight in."""
    return _by_dpid(network, link.switch_ports)


def host_ports(network: Network, host: Node) -> list[Port]:
    """Return a host's port, or those of its bond."""
    return _by_dpid(network, network.host_ports(host))


def function_ports(network: Network, server: Node, function: Function) -> list[Port]:
    """Return a function's in and out ports, which may be one and the same; none on a server with no link."""
    return _by_dpid(network, network.function_ports(server, function))


def own_ports(network: Network, node: Node) -> list[Port]:
    """Return the ports of a host, or of a server's functions."""
    of_functions = (port for function in node.functions.values() for port in function_ports(network, node, function))
    return [*host_ports(network, node), *of_functions]


def plugs(network: Network) -> dict[int, dict[int, Plug]]:
    """Return what is on each port that the topology names, by dpid. Other ports are left alone."""
    found: dict[int, dict[int, Plug]] = {node.dpid: {} for node in network.nodes.values() if node.dpid}
    for link in network.links.values():
        for dpid, port in link_ports(network, link):
            found[dpid][port] = Plug.LINK
    for node in network.nodes.values():
        for dpid, port in host_ports(network, node):
            found[dpid][port] = Plug.ASKER
        for function in node.functions.values():
            for dpid, port in function_ports(network, node, function):
                found[dpid][port] = Plug.ASKER if function.mode == "routed" else Plug.WIRE_FUNCTION
    return found


@lru_cache(maxsize=2)
def hosts_by_port(network: Network) -> dict[int, dict[int, list[Node]]]:
    """Return the hosts on each port, by dpid. Hosts may share a port, and a bonded one is on several."""
    found: dict[int, dict[int, list[Node]]] = {node.dpid: {} for node in network.nodes.values() if node.dpid}
    for node in network.nodes.values():
        for dpid, port in host_ports(network, node):
            found[dpid].setdefault(port, []).append(node)
    return found
