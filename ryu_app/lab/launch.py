"""Starts a lab in namespaces of its own, tied to the life of this process."""

from __future__ import annotations

import fcntl
import json
import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ryu_app.lab.doctor import database_obstacles, examine, obstacles
from ryu_app.lab.functions import check_buildable
from ryu_app.lab.layout import Layout
from ryu_app.lab.programs import python_module
from ryu_app.lab.running import RunningLab, lab_folder
from ryu_app.lab.system import LabError, search_path, stretched
from ryu_app.model.errors import InputError, unknown
from ryu_app.model.network import Network
from ryu_app.model.output import write_file
from ryu_app.model.topology import load_network

DATAPATHS = ("auto", "kernel", "user")
_DATAPATH = "PATHFOLD_LAB_DATAPATH"  # the variable that chooses one, where the caller does not
_UNSHARE = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]


@contextmanager
def _locked_folder(name: str, folder: Path) -> Iterator[int]:
    """Lock a lab's folder, and empty it of what a crash of the machine may have left."""
    folder.mkdir(mode=0o700, exist_ok=True)
    lock = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LabError(f"a lab named {name!r} is already up; choose another with --name") from None
        for path in folder.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        try:
            yield lock
        finally:
            if os.fstat(lock).st_nlink:  # else the lab has removed it, and the name may be another's by now
                shutil.rmtree(folder, ignore_errors=True)
    finally:
        os.close(lock)


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port), backlog=1024)
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise LabError(f"cannot listen on 127.0.0.1:{port}: {cause}; choose another with --port") from None


def _topology_file(topology: str, network: Network, folder: Path) -> str:
    """Return a path that the lab and the controller can read again, which a pipe is not."""
    if os.path.isfile(topology) and not topology.startswith(("/dev/", "/proc/")):
        return os.path.abspath(topology)
    copy = folder / "topology.json"
    write_file(copy, json.dumps(network.to_dict()))
    return str(copy)


class Launch:
    """A lab that is coming up. It ends with ``close``, or with this process however that ends.

    Further ``controllers`` take the ports after ``port``, and port 0 picks free ones.
    Raises InputError for a bad topology, and LabError if this machine cannot run it.
    """

    def __init__(
        self,
        topology: str,
        name: str,
        port: int,
        *,
        state: str | None = None,
        controllers: int = 1,
        datapath: str | None = None,
        prompt: bool = False,
        environment: dict[str, str] | None = None,
        output: IO[Any] | None = None,
    ) -> None:
        self._name = name
        folder = lab_folder(name)
        self.network = load_network(topology)
        self._closing_time = stretched(20 + len(self.network.links) / 2)  # the kernel closes ports one at a time
        datapath = datapath or os.environ.get(_DATAPATH) or "auto"
        if datapath not in DATAPATHS:
            raise InputError(_DATAPATH, unknown("datapath", datapath, DATAPATHS))
        try:
            check_buildable(self.network)
            Layout(self.network)  # refuses the names of ports that it cannot make
        except InputError as error:
            raise error.within(topology) from None
        if controllers > 1 and state:
            raise InputError("--state", "is for one controller; several keep their state in the lab's own database")
        if port + controllers > 65536:
            raise InputError("--port", f"leaves no room for the ports of {controllers} controllers; choose a lower one")
        if controllers > 1 and (found := database_obstacles()):
            raise LabError(f"several controllers need {found[0].needs}: {found[0].remedy}")
        if found := obstacles():
            raise LabError(f"the lab needs {found[0].needs}: {found[0].remedy}. 'pathfold doctor' checks everything")
        with ExitStack() as cleanup, ExitStack() as handed_over:
            lock = cleanup.enter_context(_locked_folder(name, folder))
            listeners = [handed_over.enter_context(_listen(port and port + n)).fileno() for n in range(controllers)]
            self._lifeline, far_end = socket.socketpair()
            cleanup.enter_context(self._lifeline)
            handed_over.enter_context(far_end)
            descriptors = {"lock": lock, "listeners": listeners, "lifeline": far_end.fileno()}
            settings = {
                "folder": str(folder),
                "topology": _topology_file(topology, self.network, folder),
                "state": state or str(folder / "state.db"),
                "datapath": datapath,
                "prompt": prompt,
            }
            self._process = subprocess.Popen(
                [*_UNSHARE, *python_module("ryu_app.lab.init_process", json.dumps(settings | descriptors))],
                stdin=None if prompt else subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | (environment or {}) | {"PATH": search_path()},
                pass_fds=[lock, far_end.fileno(), *listeners],
                start_new_session=not prompt,
            )
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Launch:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ready(self) -> RunningLab:
        """Return the lab once the controller has every switch. Raises LabError if it failed to come up."""
        with self._lifeline.makefile("rb") as stream:
            line = stream.readline()
        if error := json.loads(line) if line else "the lab ended while it was starting":
            lacks = [f"The lab needs {needs}: {remedy}" for needs, remedy in examine() if remedy]
            raise LabError("\n".join([error, *lacks]))
        return RunningLab(self._name)

    def wait(self) -> int:
        """Let the prompt open, if there is one, and return the lab's exit status once it has ended by itself."""
        with suppress(OSError):
            self._lifeline.send(b"\n")
        return self._process.wait()

    def close(self) -> None:
        """End the lab, and return once nothing of it is left."""
        with self._cleanup:
            self._lifeline.close()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(self._closing_time)
            self._process.kill()
            self._process.wait()
