"""A handle on a lab that is up, for any process with root."""

from __future__ import annotations

import json
import os
import re
import socket
import struct
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ryu_app.lab.ovs import ovs_environment
from ryu_app.lab.system import LabError, command_in, entered, search_path
from ryu_app.model.errors import InputError, show, unknown

_RUN, _PREFIX = Path("/run"), "pathfold-lab-"
CONTROL_SOCKET = "control.sock"
_POLL_INTERVAL = 0.1  # seconds
_NEEDS_ROOT = "only root can use a lab; run this with sudo"


def lab_folder(name: str) -> Path:
    """Return the folder of a lab's sockets, logs and state. Raises InputError for an unusable name."""
    if not re.fullmatch(r"\w[\w.-]{0,39}", name, re.ASCII):
        raise InputError("--name", f"must be 1 to 40 letters, digits, '_', '.' or '-', not {show(name)}")
    return _RUN / f"{_PREFIX}{name}"


def ask_lab(control_socket: str, *command: Any, timeout: float | None = None) -> tuple[Any, int]:
    """Return a lab's answer to a command, and its process id. Raises LabError, and OSError or ValueError for none."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        connection.connect(control_socket)
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
        connection.sendall(json.dumps(command).encode() + b"\n")
        with connection.makefile("rb") as stream:
            answer = json.load(stream)
    if "error" in answer:
        raise LabError(answer["error"])
    return answer["result"], struct.unpack("3i", credentials)[0]


class RunningLab:
    """Raises LabError unless a lab of this name is up."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.folder = lab_folder(name)
        description = self._ask("describe")
        self.controllers: dict[str, int] = description["controllers"]  # their REST ports, by name
        self.urls = [f"http://127.0.0.1:{port}" for port in self.controllers.values()]
        self.port, self.url = self.controllers["controller"], self.urls[0]
        self.database: str | None = description["database"]  # the URL, beside the switches, if several share one
        self.datapath: str = description["datapath"]
        self.aliases: dict[str, str] = description["aliases"]
        self.bridges: dict[str, str] = description["bridges"]
        self.link_interfaces: dict[str, list[str]] = description["links"]
        self._holders: dict[str, int] = description["nodes"]

    def spawn(self, node: str, words: Sequence[str], **popen: Any) -> subprocess.Popen[Any]:
        """Start a command on a node. It ends with the lab, which cannot finish until the caller has reaped it.

        A switch is in the lab's own network namespace, with the other switches and the controller.
        """
        environment = {**popen.pop("env", os.environ), **ovs_environment(self.folder), "PATH": search_path()}
        command = command_in(self._holder(node), words, os.getcwd())
        with entered(self._process, "pid"):
            return subprocess.Popen(command, env=environment, **popen)

    def open_socket(self, node: str, family: int, kind: int, protocol: int = 0) -> socket.socket:
        """Return a new socket in a node's network namespace."""
        with entered(self._holder(node)):
            return socket.socket(family, kind, protocol)

    def counters(self, *servers: str) -> list[dict[str, Any]]:
        """Return what each function has seen, on these servers or on all."""
        found: list[dict[str, Any]] = self._ask("counters", *servers)
        return found

    def program_folder(self, program: str) -> Path | None:
        """Return the /proc folder of one of the lab's programs, or None if it is not running."""
        pid = self._ask("describe")["programs"][program]
        return self._process / f"root/proc/{pid}" if pid else None

    def resolve(self, part: str) -> str:
        """Return a part's name, with that of the controller which leads in place of ``leader``."""
        name: str = self._ask("resolve", part)
        return name

    def cut(self, part: str) -> None:
        """Pull out a link or a server's functions, or send SIGKILL to a program.

        The programs are ``controller``, ``ovs-vswitchd``, ``ovsdb-server`` and each ``SERVER/FUNCTION`` with a process.
        With several controllers there are also ``controller-2`` and so on, ``database``, and ``CONTROLLER/database``.
        """
        self._ask("cut", part)

    def hang(self, part: str) -> None:
        """Have a function forward nothing, with its ports up; or stop any other program where it is."""
        self._ask("hang", part)

    def silence(self, link: str, sender: str | None = None) -> None:
        """Have a link drop every frame, or those from one of its ends, with its carrier up."""
        self._ask("silence", link, sender)

    def mend(self, part: str, wait: bool = True) -> None:
        """Undo ``cut``, ``hang`` or ``silence``. With ``wait``, return once a program does its job again."""
        self._ask("mend", part, wait)

    def _holder(self, node: str) -> Path:
        if node not in self._holders:
            raise InputError("NODE", unknown("node", node, self._holders))
        return self._process / f"root/proc/{self._holders[node]}"

    def _ask(self, *command: Any) -> Any:
        try:
            result, pid = ask_lab(str(self.folder / CONTROL_SOCKET), *command)
        except PermissionError:
            raise LabError(_NEEDS_ROOT) from None
        except (OSError, ValueError):
            raise LabError(_no_such_lab(self.name)) from None
        self._process = Path(f"/proc/{pid}")
        return result


def _no_such_lab(name: str) -> str:
    others = sorted({path.name.removeprefix(_PREFIX) for path in _RUN.glob(f"{_PREFIX}*")} - {name})
    advice = f"--name may be {', '.join(others)}" if others else "start one with 'pathfold lab up'"
    return f"no lab named {name!r} is up; {advice}"


def await_lab(name: str, timeout: float) -> RunningLab:
    """Return a lab once its controller has every switch. It need not have been started yet. Raises LabError."""
    folder, deadline, started = lab_folder(name), time.monotonic() + timeout, False
    while True:
        patience = min(max(deadline - time.monotonic(), 1), 60)
        try:
            if ask_lab(str(folder / CONTROL_SOCKET), "ready", timeout=patience)[0]:
                return RunningLab(name)
            state = "its controller is down, or lacks a switch"
        except PermissionError:
            raise LabError(_NEEDS_ROOT) from None
        except (OSError, ValueError):
            state = "it is still being built, or does not answer"
        if folder.exists():
            started = True
        elif started:
            raise LabError(f"lab {name!r} ended before it was ready; 'pathfold lab up' has printed why")
        if time.monotonic() >= deadline:
            cause = f"lab {name!r} is not ready: {state}; its logs are in {folder}" if started else _no_such_lab(name)
            raise LabError(f"after {timeout:g} s, {cause}")
        time.sleep(_POLL_INTERVAL)
