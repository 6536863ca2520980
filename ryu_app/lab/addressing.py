"""Gives each host its addresses, makes it answer for its routes, and routes it to the rest of the lab alone."""

from __future__ import annotations

from collections.abc import Mapping
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from pathlib import Path

from ryu_app.lab.layout import Layout
from ryu_app.lab.system import batch, entered, set_kernel
from ryu_app.model.network import Network

_LINK_LOCAL = ("169.254.0.0/16", "fe80::/64")  # routed functions send their ICMP errors from these


def _on_link(network: Network, collapse: bool) -> list[str]:
    """Return the hosts' addresses and the NATs' pools; with ``collapse``, in as few prefixes as cover nothing else."""
    nodes = network.nodes.values()
    functions = [function for node in nodes for function in node.functions.values()]
    four = list(filter(None, [node.ip for node in nodes] + [function.snat for function in functions]))
    six = list(filter(None, [node.ip6 for node in nodes] + [function.snat6 for function in functions]))
    if not collapse:
        return four + six
    return [*map(str, collapse_addresses(map(IPv4Network, four))), *map(str, collapse_addresses(map(IPv6Network, six)))]


def address_hosts(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Set up every host that has a cable. ``processes`` holds each one's namespace, by alias."""
    network = layout.network
    gateways = [node for node in network.nodes.values() if node.routes]
    on_link = _on_link(network, collapse=not gateways)  # a shorter prefix could lose to a route around it
    if any(instance.function.mode == "routed" for instance in layout.instances):
        on_link.append(_LINK_LOCAL[0])
    for name, interface in layout.host_interfaces.items():
        host = network.nodes[name]
        routes = [f"{prefix} dev {interface}" for prefix in on_link]
        routes += [
            f"{prefix} via {gateway.ip6 if ':' in str(prefix) else gateway.ip} dev {interface}"
            for gateway in gateways
            if gateway is not host
            for prefix in gateway.routes
        ]
        lines = [f"address add {host.ip}/32 dev {interface}", f"address add {host.ip6}/128 dev {interface} nodad"]
        lines += [f"route replace {route}" for route in routes]
        if host.routes:
            # The local table is read first, so it needs the others' routes too: they may lie within this host's.
            own = (host.ip, host.ip6)
            lines += [f"route replace {route} table local" for route in routes if route.split()[0] not in own]
            lines.append(f"route replace {_LINK_LOCAL[1]} dev {interface} table local")
            lines += [f"route replace local {prefix} dev lo table local" for prefix in host.routes]
        with entered(processes[layout.aliases[name]]):
            if host.routes:
                set_kernel({"ipv6/ip_nonlocal_bind": 1, f"ipv4/conf/{interface}/arp_announce": 2})
            batch(lines, "ip")
