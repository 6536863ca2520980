"""The operator's program that starts and stops function instances, and one run of it."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from typing import IO

from ryu_app.model.errors import InputError, printable, show
from ryu_app.model.network import Instance

TIMEOUT = 30.0  # seconds
_SECRETS = ("PATHFOLD_TOKEN", "PATHFOLD_STATE")
_TAIL, _SHOWN = 4096, 200  # bytes of output that are read, and characters of the last line that are shown


class Run:
    """A process that nobody waits for. Its output goes to a file, which a child that it leaves behind may keep open."""

    def __init__(self, words: list[str]) -> None:
        self.error: str | None = None  # how it failed, once it has ended
        self._process: subprocess.Popen[bytes] | None = None
        self._output: IO[bytes]
        try:
            self._output = tempfile.TemporaryFile()  # noqa: SIM115
            self._process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                env={key: value for key, value in os.environ.items() if key not in _SECRETS},
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            self.error = f"could not be run: {getattr(error, 'strerror', None) or error}"

    def has_ended(self) -> bool:
        """Return whether it has ended, without waiting."""
        if self._process and (status := self._process.poll()) is not None:
            self._process = None
            with self._output:
                if status:
                    self.error = self._failure(status)
        return not self._process

    def kill(self) -> None:
        """End it and its children, if it is still running."""
        if not self.has_ended() and self._process:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _failure(self, status: int) -> str:
        ending = f"ended with status {status}" if status > 0 else f"ended on signal {-status}"
        file = self._output.fileno()
        tail = os.pread(file, _TAIL, max(0, os.fstat(file).st_size - _TAIL))
        lines = tail.decode(errors="replace").strip().splitlines()
        return f"{ending}: {printable(lines[-1][:_SHOWN])}" if lines else ending


class Launcher:
    """``timeout`` is how long a run may take, and a start until its instance is up. Raises InputError."""

    def __init__(self, program: str, timeout: float = TIMEOUT) -> None:
        if not (found := shutil.which(program)):
            raise InputError("launcher", f"{show(program)} is no executable file; name one program, with no arguments")
        self._program = os.path.abspath(found)
        self.timeout = timeout

    def run(self, verb: str, instance: Instance) -> Run:
        """Begin ``PROGRAM VERB SERVER FUNCTION``."""
        return Run([self._program, verb, *instance])
