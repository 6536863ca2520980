"""Finds hosts whose checksum offload breaks TCP and UDP, in any Mininet on this machine. It only reads.

With offload on, a veth leaves checksums for the next device to finish. Open vSwitch's userspace datapath does not, so
the receiver discards the packet. That datapath is known by the packet socket that ovs-vswitchd holds on each port.
"""

from __future__ import annotations

import json
import os
import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ryu_app.lab.system import LabError, entered, offloads_checksums, run

_RTM_NEWNSID, _RTM_GETNSID, _NLM_F_REQUEST, _NETNSA_PID = 88, 90, 1, 2
_NSID_MESSAGE = struct.Struct("=IHHII4xHHi")  # nlmsghdr, rtgenmsg, and one attribute


class Sender(NamedTuple):
    """A host's interface that is cabled to a ``port`` of a userspace datapath. ``pid`` is in the host's namespace."""

    interface: str
    pid: int
    port: str
    offloads: bool


def senders() -> list[Sender]:
    """Return every veth that feeds a userspace datapath from outside it. Needs root."""
    namespaces: dict[str, Path] = {}
    daemons = []
    for process in sorted(Path("/proc").glob("[0-9]*"), key=lambda path: int(path.name)):
        with suppress(OSError):  # processes come and go
            namespaces.setdefault(os.readlink(process / "ns/net"), process)
            if (process / "comm").read_bytes() == b"ovs-vswitchd\n":
                daemons.append(process)
    found: list[Sender] = []
    for daemon in daemons:
        with suppress(OSError, LabError):
            found += _senders_to(daemon, list(namespaces.values()))
    return sorted(found)


def _senders_to(daemon: Path, namespaces: list[Path]) -> list[Sender]:
    if not (ports := _userspace_ports(daemon)):
        return []
    with entered(daemon):
        links = json.loads(run("ip", "-json", "link", "show", "type", "veth"))
        by_id = {_namespace_id(process): process for process in namespaces}
    indices = {link.get("ifname"): link.get("ifindex") for link in links}
    found = []
    for link in links:
        process = by_id.get(link["link_netnsid"]) if "link_netnsid" in link else daemon
        if link.get("ifindex") in ports and process and indices.get(link.get("link", "")) not in ports:
            with suppress(OSError), entered(process):
                peer = link.get("link") or socket.if_indextoname(link["link_index"])
                found.append(Sender(peer, int(process.name), link["ifname"], offloads_checksums(peer)))
    return found


def _userspace_ports(daemon: Path) -> set[int]:
    """Return the indices of the interfaces that a process has packet sockets on."""
    held = set()
    for descriptor in (daemon / "fd").iterdir():
        with suppress(OSError):
            held.add(os.readlink(descriptor))
    heading, *rows = (line.split() for line in (daemon / "net/packet").read_text().splitlines())
    interface, inode = heading.index("Iface"), heading.index("Inode")
    return {int(row[interface]) for row in rows if f"socket:[{row[inode]}]" in held}


def _namespace_id(process: Path) -> int | None:
    """Return the number by which the present network namespace knows that of a process."""
    question = _NSID_MESSAGE.pack(
        _NSID_MESSAGE.size, _RTM_GETNSID, _NLM_F_REQUEST, 0, 0, 8, _NETNSA_PID, int(process.name)
    )
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(question)
        _, kind, *_, number = _NSID_MESSAGE.unpack_from(kernel.recv(256))
    return number if kind == _RTM_NEWNSID else None
