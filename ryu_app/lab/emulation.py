"""The layout as a Mininet network. Mininet holds the namespaces, describes the bridges and gives the prompt."""

from __future__ import annotations

import importlib.util
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from ryu_app.lab.cabling import set_ports
from ryu_app.lab.layout import CONTROLLER, LOCAL_PORT, Layout
from ryu_app.lab.ovs import timeout_option
from ryu_app.lab.system import run

if importlib.util.find_spec("distutils") is None:  # gone since Python 3.12; Mininet wants it for isOldOVS alone
    sys.modules["distutils"] = sys.modules["distutils.version"] = ModuleType("distutils")
    vars(sys.modules["distutils"])["StrictVersion"] = None

from mininet.cli import CLI
from mininet.link import Intf, Link
from mininet.log import error, setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

_BRIDGES_AT_ONCE = 100


class _Interface(Intf):
    """Made and configured with all the others, in cabling.py."""

    def config(self, **_: Any) -> None:
        pass


class _Cable(Link):
    @classmethod
    def makeIntfPair(cls, *_: Any, **__: Any) -> None:
        pass


class _Controller(RemoteController):
    def checkListening(self) -> None:
        pass


def _keep_shaping(port: str) -> str:
    """Return the ovs-vsctl commands without which Open vSwitch removes a port's shaping."""
    return f"-- --id=@{port} create QoS type=linux-noop -- set Port {port} qos=@{port}"


class _Bridge(OVSSwitch):
    @classmethod
    def isOldOVS(cls) -> bool:
        return False

    def intfOpts(self, intf: Any) -> str:
        return f"{super().intfOpts(intf)} {_keep_shaping(intf.name)}"

    def dpctl(self, *args: str) -> Any:
        return self.cmd("ovs-ofctl -O OpenFlow13", args[0], self, *args[1:])


class _Bond(_Bridge):
    """A bonded host's own bridge, under no controller. Its first leg is the active one whenever that is up."""

    def start(self, _controllers: Any) -> None:
        _, host, *legs = self.intfNames()
        if legs[1:]:
            port = f"{self}/legs"  # no interface can have this name
            add = f"add-bond {self} {port} {' '.join(legs)} bond_mode=active-backup other_config:bond-primary={legs[0]}"
        else:
            port = legs[0]
            add = f"add-port {self} {port}"
        datapath = "netdev" if self.datapath == "user" else "system"
        self.vsctl(f"-- add-br {self} -- set Bridge {self} datapath_type={datapath} -- add-port {self} {host}")
        self.vsctl(f"-- {add} {_keep_shaping(port)}")


class Emulation(Mininet):
    """One lab's Mininet. It is never stopped: it ends with the lab's namespaces."""

    def __init__(self, layout: Layout, datapath: str, openflow_ports: Sequence[int]) -> None:
        Mininet.inited = True  # else it raises the whole machine's kernel limits
        super().__init__(controller=None, build=False, link=_Cable, intf=_Interface)
        self._layout = layout
        for index, port in enumerate(openflow_ports):
            name = f"{CONTROLLER}-{index + 1}" if index else CONTROLLER
            self.addController(name, _Controller, ip="127.0.0.1", port=port)
        for name, node in layout.network.nodes.items():
            if node.kind != "switch":
                self.addHost(layout.aliases[name], ip=node.ip)
            if node.dpid:
                settings = {"datapath": datapath, "protocols": "OpenFlow13", "batch": True}
                self.addSwitch(layout.bridges[name], _Bridge, dpid=f"{node.dpid:016x}", **settings)
        for bond in layout.bonds:
            self.addSwitch(bond, _Bond, dpid="0", datapath=datapath, batch=True)
        for hub in layout.hubs:
            self.addHost(hub, ip=None)
        for cable in layout.cables:
            near, far = cable.near, cable.far
            names = {"intfName1": near.interface, "intfName2": far.interface, "addr2": far.mac}
            # Mininet leaves port 0 off the bridge.
            ports = [0 if end.port == LOCAL_PORT else end.port for end in (near, far)]
            self.addLink(near.owner, far.owner, *ports, **names)
        for name in layout.host_interfaces:
            self[layout.aliases[name]].defaultIntf().ip = layout.network.nodes[name].ip
        self.built = True

    def processes(self) -> dict[str, Path]:
        """Return, by alias, the /proc folder of the shell that holds each host's, server's and hub's namespaces."""
        return {host.name: Path(f"/proc/{host.pid}") for host in self.hosts}

    def start_bridges(self) -> None:
        """Create the bridges and their ports. Unlike Mininet's own start, this raises if it fails."""
        for first in range(0, len(self.switches), _BRIDGES_AT_ONCE):
            words = []
            for switch in self.switches[first : first + _BRIDGES_AT_ONCE]:
                switch.start(self.controllers)
                words += shlex.split(" ".join(switch.commands))
                switch.commands.clear()
                switch.batch = False
            run("ovs-vsctl", timeout_option(300), *words)

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        """Carry out the prompt's ``link`` command."""
        cables = [cable for cable in self._layout.cables if {cable.near.owner, cable.far.owner} == {src, dst}]
        aliases = self._layout.aliases
        for link in self._layout.network.links.values():
            if {aliases[end] for end in link.ends} == {src, dst}:  # there may be a hub between them
                cables += self._layout.links[link.id]
        if not cables:
            error(f"no link joins {src} and {dst}\n")
        set_ports(cables, up=status == "up")

    def prompt(self) -> None:
        """Give the user Mininet's prompt, until they leave it."""
        setLogLevel("output")
        CLI(self)
