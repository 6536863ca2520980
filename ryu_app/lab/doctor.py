"""What a machine needs for the lab, whether this one has it, and how to get it; and what ails a Mininet that runs."""

from __future__ import annotations

import importlib.util
import os
import shlex
import shutil
import sys
from collections.abc import Iterator
from typing import NamedTuple

from ryu_app.lab.offload import senders
from ryu_app.lab.private_postgres import postgres_programs
from ryu_app.lab.system import LabError, run, search_path

# Debian's and Ubuntu's packages, and the programs that the lab takes from each.
_PACKAGES = {
    "openvswitch-switch": ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-appctl", "ovs-dpctl"),
    "mininet": ("mnexec",),
    "net-tools": ("ifconfig",),
    "iproute2": ("ip", "tc"),
    "nftables": ("nft",),
    "util-linux": ("unshare", "nsenter"),
}
_VETH = "ip link add name a type veth peer name b"
_NAT = "table inet t { chain c { type nat hook postrouting priority 100; ct state new snat ip to 192.0.2.1; }; }"
# What is needed, a script that tries it in a scratch network namespace, and the remedy.
_KERNEL = (
    ("veth devices", _VETH, "modprobe veth"),
    ("tap devices", "ip tuntap add mode tap name t", "modprobe tun; in a container, pass in /dev/net/tun"),
    ("link shaping", f"{_VETH} && tc qdisc add dev a root tbf rate 1mbit burst 4k limit 4k", "modprobe sch_tbf"),
    ("IPv6", "test -d /proc/sys/net/ipv6", "boot without ipv6.disable=1"),
    ("Linux bridges", "ip link add name a type bridge", "modprobe bridge"),
    ("nftables with connection tracking and NAT", f"nft '{_NAT}'", "modprobe -a nf_tables nft_ct nft_nat"),
    ("filtering on bridges, for the firewall", "test -d /proc/sys/net/bridge", "modprobe br_netfilter"),
)


class Finding(NamedTuple):
    """One need. ``remedy`` is empty if it is met."""

    needs: str
    remedy: str


def _finding(needs: str, met: object, remedy: str) -> Finding:
    return Finding(needs, "" if met else remedy)


def _works(script: str) -> bool:
    try:
        run("unshare", "--net", "--pid", "--mount-proc", "--fork", "sh", "-c", script)
    except LabError:
        return False
    return True


def _basics() -> Iterator[Finding]:
    if not sys.platform.startswith("linux"):
        yield Finding("Linux", "use a Linux virtual machine")
        return
    root = os.geteuid() == 0
    yield _finding("root, to make network namespaces", root, "run the command with sudo")
    for package, programs in _PACKAGES.items():
        missing = [program for program in programs if not shutil.which(program, path=search_path())]
        yield _finding(", ".join(missing or programs), not missing, f"apt-get install {package}")
    yield _finding("Mininet's Python package", importlib.util.find_spec("mininet"), "pip install --pre mininet")
    if root and shutil.which("unshare", path=search_path()):
        yield _finding("leave to make namespaces", _works("true"), "in a container, start it with --privileged")


def database_obstacles() -> list[Finding]:
    """Return what this machine lacks for a lab with several controllers."""
    lacks = {
        Finding("PostgreSQL's server", "on Debian, apt-get install postgresql"): not postgres_programs(),
        Finding("PostgreSQL's driver", "pip install 'pathfold[postgres]'"): not importlib.util.find_spec("psycopg"),
    }
    return [finding for finding, lacking in lacks.items() if lacking]


def obstacles() -> list[Finding]:
    """Return the unmet needs among those that are quick to check."""
    return [finding for finding in _basics() if finding.remedy]


def examine_running() -> list[Finding]:
    """Return what the networks that now run on a userspace datapath need, whoever built them. It takes root to see."""
    if not (sys.platform.startswith("linux") and os.geteuid() == 0 and shutil.which("ip", path=search_path())):
        return []
    found = senders()
    faults = [
        Finding(
            f"checksum offload off on {each.interface}, or TCP and UDP fail through the userspace port {each.port}",
            f"nsenter -t {each.pid} -n ethtool -K {shlex.quote(each.interface)} tx off",
        )
        for each in found
        if each.offloads
    ]
    return faults or [Finding("checksum offload off on every host of a userspace datapath", "")] * bool(found)


def examine() -> list[Finding]:
    """Return every need. The kernel's features are tried only once the rest is there."""
    findings = list(_basics())
    if not any(finding.remedy for finding in findings):
        findings += [_finding(needs, _works(script), remedy) for needs, script, remedy in _KERNEL]
    return findings
