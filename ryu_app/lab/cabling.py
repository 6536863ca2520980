"""Lays the cables, gives the hosts their addresses, and shapes links to their capacities."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from pathlib import Path

from ryu_app.lab.layout import Cable, Layout
from ryu_app.lab.system import batch, disable_offloads, entered, set_kernel
from ryu_app.model.network import Network

# The kernel delays news of a lost carrier by up to a second when a veth and its peer have the same index.
_FIRST_INDEX = 1_000_000
# The userspace datapath sends to all ports from one socket, so a long queue on one link would starve the rest.
_QUEUE_BYTES = 32_000
_BURST_SECONDS = 0.05
_QUIET_IPV6 = {"accept_dad": 0, "accept_ra": 0, "router_solicitations": 0, "keep_addr_on_down": 1}


def lay_cables(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Make every veth pair and bring it up. ``processes`` holds each host's and server's namespace, by alias."""
    set_kernel({"ipv6/conf/default/disable_ipv6": 1})
    lines = []
    inside: dict[str, list[str]] = defaultdict(list)
    for index, cable in enumerate(layout.cables, _FIRST_INDEX):
        far = cable.far
        peer = f"name {far.interface} mtu {cable.mtu}"
        if not far.port:
            peer += f" address {far.mac} netns {processes[far.owner].name}"
            inside[far.owner].append(far.interface)
        lines.append(f"link add name {cable.near.interface} index {index} mtu {cable.mtu} type veth peer {peer}")
    batch(lines, "ip")
    set_ports(layout.cables, up=True)
    for alias, process in processes.items():
        with entered(process):
            for interface in inside[alias]:
                disable_offloads(interface)
                set_kernel({f"ipv6/conf/{interface}/{key}": value for key, value in _QUIET_IPV6.items()})
            # One segment at a time: TCP would hand over 64 kB at once, overflow the shaper's queue, and stall.
            batch(["link set dev lo up", *(f"link set dev {name} gso_max_segs 1 up" for name in inside[alias])], "ip")


def set_ports(cables: Iterable[Cable], *, up: bool) -> None:
    """Plug cables in or pull them out, at the switch, so that hosts and servers keep their routes."""
    batch((f"link set dev {port} {'up' if up else 'down'}" for cable in cables for port in cable.switch_ports), "ip")


def _reachable(network: Network) -> list[IPv4Network | IPv6Network]:
    """Return the hosts' addresses and the NATs' pools, in as few prefixes as cover nothing else."""
    nodes = network.nodes.values()
    functions = [function for node in nodes for function in node.functions.values()]
    four = [node.ip for node in nodes] + [function.snat for function in functions]
    six = [node.ip6 for node in nodes] + [function.snat6 for function in functions]
    return [
        *collapse_addresses(IPv4Network(text) for text in four if text),
        *collapse_addresses(IPv6Network(text) for text in six if text),
    ]


def address_hosts(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Give each host its addresses, and routes to the rest of the lab alone."""
    prefixes = _reachable(layout.network)
    for name, interface in layout.host_interfaces.items():
        host = layout.network.nodes[name]
        lines = [f"address add {host.ip}/32 dev {interface}", f"address add {host.ip6}/128 dev {interface} nodad"]
        lines += [f"route replace {prefix} dev {interface}" for prefix in prefixes]
        with entered(processes[layout.aliases[name]]):
            batch(lines, "ip")


def shape_links(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Limit each direction of each link to the link's capacity."""
    lines: dict[str | None, list[str]] = defaultdict(list)
    for cable in layout.cables:
        if cable.link:
            bits = round(min(max(cable.link.capacity * 1e6, 1e3), 1e11))
            burst = round(max(bits / 8 * _BURST_SECONDS, 2 * cable.mtu))
            for end in (cable.near, cable.far):
                lines[None if end.port else end.owner].append(
                    f"qdisc replace dev {end.interface} root tbf rate {bits}bit burst {burst} limit {_QUEUE_BYTES}"
                )
    for owner, commands in lines.items():
        with entered(processes[owner] if owner else Path("/proc/self")):
            batch(commands, "tc")
