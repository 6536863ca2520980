"""Starts a real controller in a process of its own."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
FRAMEWORKS = ("ryu", "os-ken")
RYU_MANAGER = str(Path(sys.executable).with_name("ryu-manager"))
_STARTED = re.compile(r"REST on (\S+:(\d+)), (?:OpenFlow on \S+:(\d+)|no switches)")


def eventually(check, seconds=30):
    """Return the first true result of ``check``; fail if there is none in time."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(0.01)
    return result


class Controller:
    """A controller's process. After ``wait_until_listening`` it has ``url``, ``port`` and ``openflow_port``."""

    def __init__(self, command, environment=None):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("PATHFOLD_")}
        self._folder = tempfile.TemporaryDirectory(prefix="pathfold-")
        self._log = Path(self._folder.name, "log")
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                env=inherited | {"XDG_STATE_HOME": self._folder.name} | (environment or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.stop()
        finally:
            self.stop(signal.SIGKILL)
            self._folder.cleanup()

    def log(self):
        return self._log.read_text()

    def wait_until_listening(self):
        eventually(lambda: _STARTED.search(self.log()) or self.process.poll() is not None, 90)
        started = _STARTED.search(self.log())
        assert started, self.log()
        self.url, self.port, self.openflow_port = started[1], int(started[2]), started[3] and int(started[3])
        return self

    def call(self, method, path, body=None, headers=None):
        """Return the status and the JSON of one call."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            data = None if body is None else json.dumps(body)
            connection.request(method, path, data, {"Content-Type": "application/json"} | (headers or {}))
            response = connection.getresponse()
            return response.status, json.load(response)
        finally:
            connection.close()

    def stop(self, number=signal.SIGTERM):
        """Signal the process, and return its exit status."""
        self.process.send_signal(number)
        return self.process.wait(30)


def serve(topology, *options, framework="ryu", environment=None):
    """Launch ``pathfold serve`` on free ports. Its default state file lasts as long as the ``with`` block."""
    command = [sys.executable, "-m", "ryu_app", "serve", topology, "--port=0", "--openflow-port=0", *options]
    return Controller(command, {"PATHFOLD_FRAMEWORK": framework} | (environment or {}))


@contextmanager
def running_controller(topology, *options, framework="ryu", environment=None):
    """As ``serve``, once it answers."""
    with serve(topology, *options, framework=framework, environment=environment) as controller:
        yield controller.wait_until_listening()
