"""The lab as its controllers' launcher. Run as a module, it hands ``LAB start|stop SERVER FUNCTION`` to that lab."""

from __future__ import annotations

import os
import shlex
import signal
import sys
import threading

from ryu_app.lab.cabling import set_ports
from ryu_app.lab.layout import Cable, FunctionInstance
from ryu_app.lab.programs import Program, python_module
from ryu_app.lab.running import ask_lab
from ryu_app.lab.system import LabError

_STOP_TIMEOUT = 3  # seconds for a program to end by itself


def launcher_program(control_socket: str) -> str:
    """Return the path of a launcher that lasts as long as this process. It is in memory, since /run may be noexec."""
    file = os.memfd_create("launcher")
    os.write(file, f'#!/bin/sh\nexec {shlex.join(python_module(__name__, control_socket))} "$@"\n'.encode())
    return f"/proc/{os.getpid()}/fd/{file}"


class OnDemandFunction:
    """A function that is stopped at first: its ports are down, and its program, if it has one, does not run."""

    def __init__(self, instance: FunctionInstance, program: Program | None) -> None:
        self._cables = instance.cables
        self._program = program
        self._must_run = True  # False once a program has been started. It may then set the kernel up, and end.
        self._lock = threading.Lock()
        set_ports(self._cables, up=False)

    def start(self, cut: list[Cable]) -> None:
        """Return once it does its job, with its ports up but for those that are ``cut``. Raises LabError."""
        if program := self._program:
            with self._lock:
                if not program.pid and (self._must_run or program.failed):
                    program.start()
                self._must_run = False
            program.wait_ready()
        set_ports([cable for cable in self._cables if cable not in cut], up=True)

    def stop(self) -> None:
        """Take its ports down, and end its program."""
        with self._lock:
            set_ports(self._cables, up=False)
            if (program := self._program) and program.pid:
                self._must_run = True
                program.send(signal.SIGTERM)
                program.set_frozen(False)
                program.wait(_STOP_TIMEOUT)
                program.kill()


if __name__ == "__main__":
    try:
        ask_lab(sys.argv[1], "launch", *sys.argv[2:])
    except (LabError, OSError) as error:
        sys.exit(" ".join(str(error).split()))
