"""Lays the cables, makes the hubs, and shapes links to their capacities."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path

from ryu_app.lab.layout import UPLINK, Cable, End, Layout
from ryu_app.lab.system import LabError, batch, disable_offloads, entered, run, set_kernel

# The kernel delays news of a lost carrier by up to a second when a veth and its peer have the same index.
_FIRST_INDEX = 1_000_000
# The userspace datapath sends to all ports from one socket, so a long queue on one link would starve the rest.
_QUEUE_BYTES = 32_000
_BURST_SECONDS = 0.05
_FAST, _SMALL_FRAME_BITS, _MOST_HELD = 1000, 800, 100_000  # Mbit/s, bits and frames: they size the queue of a delay
_QUIET_IPV6 = {"accept_dad": 0, "accept_ra": 0, "router_solicitations": 0, "keep_addr_on_down": 1}


def lay_cables(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Make every veth pair and bring it up. ``processes`` holds each host's, server's and hub's namespace, by alias."""
    set_kernel({"ipv6/conf/default/disable_ipv6": 1})
    inside: dict[str, list[str]] = defaultdict(list)

    def settings(end: End, mtu: int) -> str:
        words = f"name {end.interface} mtu {mtu}" + (f" address {end.mac}" if end.mac else "")
        if end.port:
            return words
        inside[end.owner].append(end.interface)
        return f"{words} netns {processes[end.owner].name}"

    lines = [
        f"link add {settings(cable.near, cable.mtu)} index {index} type veth peer {settings(cable.far, cable.mtu)}"
        for index, cable in enumerate(layout.cables, _FIRST_INDEX)
    ]
    batch(lines, "ip")
    ends = (end for cable in layout.cables for end in (cable.near, cable.far))
    batch((f"link set dev {end.interface} up" for end in ends if end.port), "ip")
    for alias, process in processes.items():
        with entered(process):
            if alias in layout.hubs:
                _make_hub(inside[alias])
            bring_up(inside[alias])


def bring_up(interfaces: Sequence[str]) -> None:
    """Bring up loopback and some interfaces of the present namespace, quiet and without offloads."""
    for interface in interfaces:
        disable_offloads(interface)
        set_kernel({f"ipv6/conf/{interface}/{key}": value for key, value in _QUIET_IPV6.items()})
    # One segment at a time: TCP would hand over 64 kB at once, overflow the shaper's queue, and stall.
    batch(["link set dev lo up", *(f"link set dev {name} gso_max_segs 1 up" for name in interfaces)], "ip")


def _make_hub(interfaces: Sequence[str]) -> None:
    """Pass the uplink's frames to every host, and a host's to the uplink alone, so that none gets round a chain."""
    set_kernel({"ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1})
    lines = ["link add name hub type bridge mcast_snooping 0"]
    for interface in interfaces:
        isolated = "off" if interface == UPLINK else "on"
        lines.append(f"link set dev {interface} master hub")
        lines.append(f"link set dev {interface} type bridge_slave learning off isolated {isolated}")
    batch([*lines, "link set dev hub up"], "ip")


def join_local_ports(layout: Layout) -> None:
    """Join each cable on LOCAL to its bridge's own interface, which must exist by now.

    That interface stays beside the switches: Open vSwitch reports one that has left for another namespace as down.
    """
    lines = []
    for end, joint in layout.joints.items():
        lines.append(f"link add name {joint} up type bridge mcast_snooping 0")
        for interface in (end.interface, end.owner):
            lines.append(f"link set dev {interface} master {joint} up")
            lines.append(f"link set dev {interface} type bridge_slave learning off")
    batch(lines, "ip")


def set_ports(cables: Iterable[Cable], *, up: bool) -> None:
    """Plug cables in or pull them out, at the switch, so that hosts and servers keep their routes."""
    batch((f"link set dev {port} {'up' if up else 'down'}" for cable in cables for port in cable.switch_ports), "ip")


def shape_links(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Limit each direction of each link to the link's capacity. If the kernel can, delay links and functions too."""
    lines: dict[str | None, list[str]] = defaultdict(list)
    for cable in layout.cables:
        for end in (cable.near, cable.far) if cable.link or cable.far_delay else ():
            lines[None if end.port else end.owner] += queue_commands(cable, end)
    _set_queues(lines, processes)


def set_silent(ends: Iterable[tuple[Cable, End]], processes: Mapping[str, Path], *, silent: bool) -> None:
    """Have ends of cables drop all that they send, with the carrier up; or send it again."""
    lines: dict[str | None, list[str]] = defaultdict(list)
    for cable, end in ends:
        commands = [f"qdisc replace dev {end.interface} root pfifo limit 0"] if silent else queue_commands(cable, end)
        lines[None if end.port else end.owner] += commands
    _set_queues(lines, processes)


@cache
def can_delay() -> bool:
    """Return whether the kernel has netem, which holds packets for a time."""
    try:
        run("unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms")
    except LabError:
        return False
    return True


def queue_commands(cable: Cable, end: End) -> list[str]:
    """Return the tc commands that delay and shape what one end of a cable sends."""
    start, link = f"qdisc replace dev {end.interface}", cable.link
    delay = (link.delay if link else 0) + (cable.far_delay if end is cable.far else 0)
    if not (delay and can_delay()):
        return [f"{start} root {_queue(cable)}"]
    in_flight = (link.capacity if link else _FAST) * 1000 * delay / _SMALL_FRAME_BITS
    netem = f"netem delay {round(delay * 1000)}us limit {min(1000 + round(in_flight), _MOST_HELD)}"
    return [f"{start} root handle 1: {netem}", f"{start} parent 1:1 {_queue(cable)}"]


def _queue(cable: Cable) -> str:
    if not cable.link:
        return "pfifo limit 1000"
    bits = round(min(max(cable.link.capacity * 1e6, 1e3), 1e11))
    return f"tbf rate {bits}bit burst {round(max(bits / 8 * _BURST_SECONDS, 2 * cable.mtu))} limit {_QUEUE_BYTES}"


def _set_queues(lines: Mapping[str | None, list[str]], processes: Mapping[str, Path]) -> None:
    for owner, commands in lines.items():
        with entered(processes[owner] if owner else Path("/proc/self")):
            batch(commands, "tc")
