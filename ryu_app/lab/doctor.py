"""What a machine needs for the lab, whether this one has it, and how to get it; and what ails a Mininet that runs."""

from __future__ import annotations

import importlib.util
import json
import os
import shlex
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ryu_app.lab.offload import senders
from ryu_app.lab.private_postgres import postgres_programs
from ryu_app.lab.system import LabError, run, search_path
from ryu_app.model.errors import some_of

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
_SHAPING = f"{_VETH} && tc qdisc add dev a root tbf rate 1mbit burst 4k limit 4k"
_ROUTING = "ip -4 rule add iif lo table 1 && ip -6 rule add iif lo table 1"
_COUNTING = """nft 'table netdev t { counter n {}; set s { type ipv4_addr; flags dynamic, timeout; }
    chain c { type filter hook ingress device lo priority 0; counter name n; update @s { ip saddr counter }; }; }'"""
_TRACKING = "t { chain c { type filter hook prerouting priority -300; ct zone set 1; ct state new drop; }; }"
_NAT = "nft 'table inet t { chain c { type nat hook postrouting priority 100; snat ip to 192.0.2.1; }; }'"
_BRIDGE_TRACKING = f"test -d /proc/sys/net/bridge || nft 'table bridge {_TRACKING}'"
# What is needed, a script that tries it in a scratch network namespace, and the remedy.
_SETTINGS = (
    ("IPv6", "ip address add fd00::1 dev lo", "boot without ipv6.disable=1 and ipv6.disable_ipv6=1"),
    ("tap devices", "ip tuntap add mode tap name t", "modprobe tun; in a container, pass in /dev/net/tun"),
    ("routing rules", _ROUTING, "use a kernel with IP_MULTIPLE_TABLES and IPV6_MULTIPLE_TABLES"),
)
# Likewise, with the modules that the script has the kernel load, as the lab would.
_MODULES = (
    ("veth devices", _VETH, "veth"),
    ("link shaping", _SHAPING, "sch_tbf"),
    ("Linux bridges", "ip link add name a type bridge", "bridge"),
    ("nftables with counters on interfaces", _COUNTING, "nf_tables"),
    ("connection tracking with zones", f"nft 'table inet {_TRACKING}'", "nft_ct"),
    ("NAT", _NAT, "nft_nat nft_chain_nat"),
    ("connection tracking on bridges, for the firewall", _BRIDGE_TRACKING, "nf_conntrack_bridge"),
)
_LOADER = Path("/proc/sys/kernel/modprobe")  # names the program that the kernel runs to load a module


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


def _module_remedy(modules: str) -> str:
    """Say why the kernel may have failed to load modules by itself, and what to do."""
    if not _LOADER.exists():
        return f"this kernel takes no modules; use one that is built with {modules}"
    if not shutil.which(_LOADER.read_text().strip()):
        return (
            f"the kernel has no modprobe to run; apt-get install kmod, or on a container's host, modprobe -a {modules}"
        )
    return f"modprobe -a {modules}; if that fails, install the running kernel's modules, or reboot after an upgrade"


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


def failed_bridges() -> list[Finding]:
    """Return the need of the bridges that Open vSwitch could not make because the kernel has no datapath."""
    if not shutil.which("ovs-vsctl", path=search_path()):
        return []
    columns = "--columns=name,datapath_type,datapath_id"
    try:
        rows = json.loads(run("ovs-vsctl", "--timeout=2", "--format=json", columns, "list", "Bridge"))["data"]
    except LabError:
        return []  # Open vSwitch is not running, or is not this user's to ask
    names = sorted(name for name, kind, dpid in rows if kind in ("", "system") and not isinstance(dpid, str))
    remedy = (
        "load the kernel module with 'modprobe openvswitch', or use the userspace datapath: in Mininet, "
        "switch=functools.partial(OVSSwitch, datapath='user') or 'mn --switch ovs,datapath=user'; "
        "on a bridge, datapath_type=netdev"
    )
    return [Finding(f"the kernel's datapath, without which {some_of(names)} cannot start", remedy)] if names else []


def examine_running() -> list[Finding]:
    """Return what the networks that now run need, whoever built them. It takes root to see."""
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
    if found and not faults:
        faults.append(Finding("checksum offload off on every host of a userspace datapath", ""))
    return failed_bridges() + faults


def examine() -> list[Finding]:
    """Return every need. The kernel's features are tried only once the rest is there."""
    findings = list(_basics())
    if not any(finding.remedy for finding in findings):
        findings += [_finding(needs, _works(script), remedy) for needs, script, remedy in _SETTINGS]
        findings += [_finding(needs, _works(script), _module_remedy(names)) for needs, script, names in _MODULES]
    return findings
