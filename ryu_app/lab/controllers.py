"""A lab's controllers: one on a state file, or several on a private PostgreSQL."""

from __future__ import annotations

import http.client
import json
import os
import socket
import threading
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from ryu_app.lab.private_postgres import PrivatePostgres
from ryu_app.lab.programs import Program, python_module
from ryu_app.lab.relay import relay
from ryu_app.lab.system import LabError, listens, stretched, wait_until

OPENFLOW_PORT = 6653  # the first controller's, in the lab's own network namespace, so every lab has it
DATABASE, LEADER = "database", "leader"
_ELECTION_TIMEOUT = 10  # seconds
_READY_TIMEOUT = 180


def _health(port: int, query: str = "") -> dict[str, Any]:
    """Return the answer to /healthz with its ``status``; nothing if there is none."""
    try:
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=stretched(10))) as connection:
            connection.request("GET", f"/healthz{query}")
            answer = connection.getresponse()
            return {**json.load(answer), "status": answer.status}
    except (OSError, ValueError, http.client.HTTPException):
        return {}


class Controllers:
    """One controller for each REST port: ``controller``, ``controller-2`` and so on.

    Each of several reaches the database through a relay of its own, the part ``NAME/database``, which can be cut.
    """

    def __init__(self, folder: Path, topology: str, state: str, ports: Sequence[int]) -> None:
        self._folder = folder
        self._topology = topology
        self._state = state
        self.ports = {f"controller-{n}" if n > 1 else "controller": port for n, port in enumerate(ports, 1)}
        self.openflow_ports = [OPENFLOW_PORT + index for index in range(len(ports))]
        self.programs: list[Program] = []
        self._database = PrivatePostgres() if ports[1:] else None
        self._database_runs = False
        self._passing: dict[str, threading.Event] = {}  # by part: whether that relay passes bytes

    @property
    def database_url(self) -> str | None:
        """Where the database is, in the lab's network namespace."""
        return self._database.url if self._database else None

    @property
    def parts(self) -> list[str]:
        """The names, beside the programs', that ``set_cut`` takes."""
        return [DATABASE, *self._passing] if self._database else []

    def start(self, launcher: str) -> None:
        """Start the database, if there is one, and the controllers. Do not wait for those."""
        if self._database:
            self._database.port = _unused_port([*self.ports.values(), *self.openflow_ports])
            self.set_cut(DATABASE, False)
        for (name, port), openflow_port in zip(self.ports.items(), self.openflow_ports, strict=True):
            environment = {key: value for key, value in os.environ.items() if key != "PATHFOLD_NO_SWITCHES"}
            words = ["serve", self._topology, "--host", "127.0.0.1", "--port", str(port)]
            words += ["--openflow-host", "127.0.0.1", "--openflow-port", str(openflow_port), "--launcher", launcher]
            if self._database:  # its URL has a password, which stays out of the process list
                environment["PATHFOLD_STATE"] = self._relayed(self._database, f"{name}/{DATABASE}")
                words += ["--advertise", f"http://127.0.0.1:{port}"]
            else:
                words += ["--state", self._state]
            program = Program(name, python_module("ryu_app", *words), self._folder / f"{name}.log", environment)
            program.is_ready = partial(self._is_ready, port)
            program.on_exit = lambda _: "; the switches keep their rules"
            self.programs.append(program)
            program.start()

    def wait_listening(self) -> None:
        """Return once each takes OpenFlow connections, or has ended. A switch that is refused waits up to 8 s."""
        pairs = list(zip(self.programs, self.openflow_ports, strict=True))
        wait_until(lambda: all(listens(port) or not each.pid for each, port in pairs), "the controller", _READY_TIMEOUT)

    def wait_ready(self) -> None:
        """Return once all run, and the leader has every switch."""
        for program in self.programs:
            program.wait_ready()
        wait_until(self.has_ready_leader, "a leader", _READY_TIMEOUT)

    def has_ready_leader(self) -> bool:
        """Return whether a controller leads, and has every switch."""
        return any(_health(port).get("status") == 200 for port in self.ports.values())

    def resolve(self, part: str) -> str:
        """Return a part's name with that of the controller which leads in place of ``leader``."""
        first, slash, rest = part.partition("/")
        if first != LEADER or rest not in ("", DATABASE):
            return part
        found: list[str] = []

        def look() -> list[str]:
            running = [program.name for program in self.programs if program.pid and not program.frozen]
            found.extend(name for name in running if _health(self.ports[name], "?switches=false").get("status") == 200)
            return found

        wait_until(look, "a controller that leads", _ELECTION_TIMEOUT)
        return f"{found[0]}{slash}{rest}"

    def set_cut(self, part: str, cut: bool) -> None:
        """Crash the database or start it again; or have a relay to it hold all bytes back, or pass them on."""
        assert self._database
        if part != DATABASE:
            (self._passing[part].clear if cut else self._passing[part].set)()
        elif not cut and self._database_runs:
            raise LabError(f"{DATABASE} is already running")
        else:
            (self._database.stop if cut else self._database.start)()
            self._database_runs = not cut

    def close(self) -> None:
        """End the database, and delete its data."""
        if self._database:
            self._database.close()

    def _is_ready(self, port: int, _: Program) -> bool:
        answer = _health(port)
        return answer.get("status") == 200 or "leader" in answer

    def _relayed(self, database: PrivatePostgres, part: str) -> str:
        """Start a relay to the database, and return the URL that leads through it."""
        listener = socket.create_server(("127.0.0.1", 0))
        always, self._passing[part] = threading.Event(), threading.Event()
        always.set()
        self._passing[part].set()
        threading.Thread(target=relay, args=[listener, database.port, always, self._passing[part]], daemon=True).start()
        return database.url_of("postgres", listener.getsockname()[1])


def _unused_port(taken: Sequence[int]) -> int:
    """Return PostgreSQL's usual port, or one near it. Unlike a random one, no connection takes it while it is free."""
    return next(port for port in range(5432, 5500) if port not in taken)
