"""The long-running programs of a lab: Open vSwitch, the controller and the functions."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ryu_app.lab.system import LabError, stretched, wait_until

_START_STOP_TIMEOUT = 180  # seconds, for a large lab on a busy machine


def python_module(*words: str) -> list[str]:
    """Return the command that runs a module with this Python, whatever files the working folder holds."""
    return [sys.executable, "-P", "-m", *words]


@dataclass
class Program:
    """A command that can be started, killed and started again. Its output goes to ``log``."""

    name: str
    words: Sequence[str]
    log: Path
    environment: Mapping[str, str] | None = None
    is_ready: Callable[[Program], object] = lambda _: True
    on_restarted: Callable[[], object] = lambda: None
    on_exit: Callable[[int], str] = lambda _: ""  # given the exit status, acts on it and says what follows
    frozen: bool = field(default=False, init=False)
    _process: subprocess.Popen[bytes] | None = field(default=None, init=False)
    _watcher: threading.Thread | None = field(default=None, init=False)
    _log_start: int = field(default=0, init=False)
    _report_exit: bool = field(default=False, init=False)
    failed: bool = field(default=False, init=False)
    _ending: str = field(default="", init=False)

    @property
    def pid(self) -> int | None:
        """Its process id in the lab, while it runs."""
        return self._process.pid if self._process and self._process.returncode is None else None

    def output(self) -> str:
        """Return what it has printed since it last started."""
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def start(self) -> None:
        """Start it, without waiting."""
        if self.pid:
            raise LabError(f"{self.name} is already running")
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self._process = subprocess.Popen(
                self.words,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self.environment,
                start_new_session=True,
            )
        self._report_exit, self.failed, self._ending = False, False, ""
        self._watcher = threading.Thread(target=self._watch, args=[self._process], daemon=True)
        self._watcher.start()

    def wait_ready(self) -> None:
        """Return once it does its job. Raises LabError, with its last output, if it fails first."""

        def ready() -> bool:
            ending = self._ending
            if not self.failed and self.is_ready(self):
                return True
            if ending:
                raise LabError(ending)
            return False

        try:
            wait_until(ready, self.name, _START_STOP_TIMEOUT)
        except LabError as error:
            raise LabError(f"{error}{self._last_lines()}") from None
        self._report_exit = True

    def send(self, number: int) -> None:
        """Send a signal to it and its children. An exit that follows is no news."""
        self._report_exit = False
        if pid := self.pid:
            with suppress(ProcessLookupError):
                os.killpg(pid, number)

    def set_frozen(self, frozen: bool) -> None:
        """Stop it and its children where they are, or let them go on."""
        if pid := self.pid:
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGSTOP if frozen else signal.SIGCONT)
        self.frozen = frozen and bool(pid)

    def wait(self, seconds: float) -> None:
        """Return once it has ended, or after ``seconds``."""
        if self._watcher:
            self._watcher.join(seconds)

    def kill(self) -> None:
        """End it as a crash would."""
        self.send(signal.SIGKILL)
        self.wait(stretched(_START_STOP_TIMEOUT))

    def _last_lines(self) -> str:
        return "".join(f"\n  {line}" for line in self.output().splitlines()[-12:])

    def _watch(self, process: subprocess.Popen[bytes]) -> None:
        status = process.wait()
        self.frozen = False
        consequence = self.on_exit(status)
        self.failed = bool(status or consequence)
        self._ending = f"{self.name} ended " + (f"with status {status}" if status >= 0 else f"on signal {-status}")
        if self.failed and self._report_exit:
            print(f"{self._ending}{consequence}{self._last_lines()}", file=sys.stderr, flush=True)
