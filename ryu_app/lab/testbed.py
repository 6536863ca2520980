"""Builds a lab in the present namespaces, and answers commands about it."""

from __future__ import annotations

import json
import os
import resource
import signal
import socket
import socketserver
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ryu_app.lab import cabling
from ryu_app.lab.addressing import address_hosts
from ryu_app.lab.controllers import Controllers
from ryu_app.lab.emulation import Emulation
from ryu_app.lab.functions.middlebox import Middlebox
from ryu_app.lab.layout import Cable, End, Layout
from ryu_app.lab.on_demand import OnDemandFunction, launcher_program
from ryu_app.lab.ovs import choose_datapath, ovs_environment, start_ovs
from ryu_app.lab.programs import Program
from ryu_app.lab.relay import relay
from ryu_app.lab.running import CONTROL_SOCKET
from ryu_app.lab.system import LabError, run, set_kernel, stretched
from ryu_app.lab.tagging import start_tagging
from ryu_app.model.errors import unknown
from ryu_app.model.topology import load_network

_SHUTDOWN_TIMEOUT = 3  # seconds for programs to end by themselves


class Testbed:
    """One lab: Open vSwitch, Mininet, the functions and the controllers, one for each of the ``listeners``."""

    def __init__(
        self, folder: Path, topology: str, state: str, datapath: str, listeners: Sequence[socket.socket]
    ) -> None:
        self._folder = folder
        self._listeners = {listener.getsockname()[1]: listener for listener in listeners}  # for REST
        self._controllers = Controllers(folder, topology, state, list(self._listeners))
        self._topology = topology
        self._datapath = datapath
        self._programs: dict[str, Program] = {}
        self._middleboxes: dict[str, list[Middlebox]] = {}
        self._in_kernel: set[str] = set()  # the functions whose packets no program forwards
        self._silenced: dict[str, list[tuple[Cable, End]]] = {}  # by the part that was named
        self._on_demand: dict[tuple[str, str], OnDemandFunction] = {}
        self._cut_cables: list[Cable] = []

    def build(self) -> None:
        """Return once every function runs and the leading controller has every switch."""
        built = threading.Event()
        for port, listener in self._listeners.items():
            threading.Thread(target=relay, args=[listener, port, built], daemon=True).start()
        self._layout = layout = Layout(load_network(self._topology))
        self._prepare_namespaces()
        self._controllers.start(launcher_program(str(self._folder / CONTROL_SOCKET)))
        self._programs |= {program.name: program for program in self._controllers.programs}
        self._programs |= {program.name: program for program in start_ovs(self._folder)}
        self._datapath = choose_datapath(self._datapath)
        self._emulation = Emulation(layout, self._datapath, self._controllers.openflow_ports)
        self._processes = processes = self._emulation.processes()
        cabling.lay_cables(layout, processes)
        start_tagging(layout, processes)
        address_hosts(layout, processes)
        cabling.shape_links(layout, processes)
        functions = list(self._start_functions())
        self._controllers.wait_listening()
        self._emulation.start_bridges()
        cabling.join_local_ports(layout)
        for function in functions:
            function.wait_ready()
        self._serve_commands()
        built.set()
        self._controllers.wait_ready()

    def prompt(self) -> None:
        """Give the user Mininet's prompt, until they leave it."""
        self._emulation.prompt()

    def stop(self) -> None:
        """Give the controller and the functions a moment to finish their files."""
        programs = [program for name, program in list(self._programs.items()) if not name.startswith("ovs")]
        for program in programs:
            program.on_exit = lambda _: ""
            program.send(signal.SIGTERM)
            program.set_frozen(False)
        deadline = time.monotonic() + stretched(_SHUTDOWN_TIMEOUT)
        for program in programs:
            program.wait(max(deadline - time.monotonic(), 0))
        self._controllers.close()

    def _prepare_namespaces(self) -> None:
        os.environ.update(ovs_environment(self._folder))
        run("mount", "-t", "sysfs", "sysfs", "/sys")
        run("ip", "link", "set", "lo", "up")
        ports = ",".join(map(str, self._listeners))
        set_kernel({"ipv4/ip_local_reserved_ports": ports})  # else a connection may take one while it is free
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        wanted = 8192 + 8 * len(self._layout.network.nodes)  # mnexec closes every descriptor below the limit
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, most), most))

    def _start(self, program: Program) -> Program:
        self._programs[program.name] = program
        program.start()
        return program

    def _start_functions(self) -> Iterator[Program]:
        key = os.urandom(32).hex()
        for instance in self._layout.instances:
            server = self._layout.aliases[instance.server]
            folder = self._folder / "functions" / server / instance.alias
            middlebox = Middlebox(instance, self._processes[server], folder)
            self._middleboxes.setdefault(instance.server, []).append(middlebox)
            self._in_kernel.update([instance.title] if middlebox.in_kernel else ())
            program = middlebox.install(key, os.path.dirname(self._topology))
            if instance.function.on_demand:
                self._on_demand[instance.server, instance.function.name] = OnDemandFunction(instance, program)
                self._programs |= {program.name: program} if program else {}
            elif program:
                yield self._start(program)

    def _serve_commands(self) -> None:
        commands: dict[str, Any] = {
            "describe": self._describe,
            "ready": self._controllers.has_ready_leader,
            "counters": self._counters,
            "resolve": self._resolve,
            "cut": self._cut,
            "hang": self._hang,
            "silence": self._silence,
            "mend": self._mend,
            "launch": self._launch,
        }

        class Handler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                command, *arguments = json.loads(self.rfile.readline())
                try:
                    answer = {"result": commands[command](*arguments)}
                except LabError as error:
                    answer = {"error": str(error)}
                self.wfile.write(json.dumps(answer).encode())

        server = socketserver.ThreadingUnixStreamServer(str(self._folder / CONTROL_SOCKET), Handler)
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def _describe(self) -> dict[str, Any]:
        layout = self._layout
        holders = {alias: int(process.name) for alias, process in self._processes.items()}
        return {
            "controllers": self._controllers.ports,
            "database": self._controllers.database_url,
            "datapath": self._datapath,
            "nodes": {name: holders.get(alias, os.getpid()) for name, alias in layout.aliases.items()},
            "aliases": layout.aliases,
            "bridges": layout.bridges,
            "links": {
                link: [port for cable in cables for port in cable.switch_ports] for link, cables in layout.links.items()
            },
            "programs": {name: program.pid for name, program in self._programs.items()},
        }

    def _counters(self, *servers: str) -> list[dict[str, Any]]:
        for server in servers:
            if server not in self._middleboxes:
                raise LabError(unknown("server", server, self._middleboxes))
        return [box.counters() for server in servers or self._middleboxes for box in self._middleboxes[server]]

    def _launch(self, verb: str, server: str, function: str) -> None:
        """Do as the controller's launcher. A function that a reload has made on demand just goes on running."""
        if not any((each.server, each.function.name) == (server, function) for each in self._layout.instances):
            raise LabError(f"the lab was built without {server}/{function}")
        if found := self._on_demand.get((server, function)):
            found.start(self._cut_cables) if verb == "start" else found.stop()

    def _title(self, name: str) -> str:
        """Return a part's name, with SERVER/FUNCTION for the controller's FUNCTION@SERVER."""
        instance = self._layout.network.instances.get(name)
        return "/".join(instance) if instance and name not in self._layout.links else name

    def _resolve(self, name: str) -> str:
        """Return a part's name, with the controller's for ``leader``, unless the topology has that name."""
        return name if self._is_in_topology(name) else self._controllers.resolve(name)

    def _is_in_topology(self, name: str) -> bool:
        layout = self._layout
        return name in layout.links or any(name in (each.server, each.title) for each in layout.instances)

    def _part(self, name: str) -> Program | list[Cable]:
        servers: dict[str, list[Cable]] = {}
        for instance in self._layout.instances:
            servers.setdefault(instance.server, []).extend(instance.cables)
        functions = {instance.title: list(instance.cables) for instance in self._layout.instances}
        parts: dict[str, Program | list[Cable]] = {**functions, **servers, **self._layout.links, **self._programs}
        if name not in parts:
            if name in self._layout.network.nodes:
                raise LabError(f"{name!r} cannot be cut as a whole; cut its links, or use 'pathfold drain'")
            raise LabError(unknown("part", name, [*parts, *self._controllers.parts]))
        return parts[name]

    def _hang(self, name: str) -> None:
        functions = {instance.title: instance.cables for instance in self._layout.instances}
        program = self._programs.get(name := self._title(name))
        if not (program or name in functions):
            raise LabError(unknown("function or program", name, [*functions, *self._programs]))
        if program:
            program.set_frozen(True)
        if name in functions and (name in self._in_kernel or not (program and program.frozen)):
            self._drop_at(name, [(cable, cable.near) for cable in functions[name]])
        elif program and not program.frozen:
            raise LabError(f"{name} is not running")

    def _silence(self, name: str, sender: str | None) -> None:
        layout = self._layout
        if name not in layout.links:
            raise LabError(unknown("link", name, layout.links))
        ends = layout.network.links[name].ends
        if sender is not None and sender not in ends:
            raise LabError(f"link {name} joins {ends[0]} and {ends[1]}, so nothing enters it from {sender!r}")
        sides = [(cable, end) for cable in layout.links[name] for end in (cable.near, cable.far)]
        if sender is not None:
            bridge = layout.bridges.get(sender)
            sides = [(cable, end) for cable, end in sides if (end.owner == bridge if bridge else end is cable.far)]
        self._drop_at(name, sides)

    def _drop_at(self, name: str, ends: list[tuple[Cable, End]]) -> None:
        self._silenced.setdefault(name, []).extend(ends)
        cabling.set_silent(ends, self._processes, silent=True)

    def _cut(self, name: str) -> None:
        if name in self._controllers.parts and not self._is_in_topology(name):
            self._controllers.set_cut(name, True)
        elif isinstance(part := self._part(self._title(name)), Program):
            part.kill()
        else:
            self._cut_cables += part
            cabling.set_ports(part, up=False)

    def _mend(self, name: str, wait: bool) -> None:
        if name in self._controllers.parts and not self._is_in_topology(name):
            self._controllers.set_cut(name, False)
            return
        part, silenced = self._part(name := self._title(name)), self._silenced.pop(name, [])
        cabling.set_silent(silenced, self._processes, silent=False)
        if isinstance(part, Program) and (part.frozen or (silenced and part.pid)):
            part.set_frozen(False)
        elif isinstance(part, Program):
            part.start()
            if wait:
                part.wait_ready()
            part.on_restarted()
        else:
            self._cut_cables = [cable for cable in self._cut_cables if cable not in part]
            cabling.set_ports(part, up=True)
