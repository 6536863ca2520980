"""Keeps ``service.certificate`` fresh. The LP runs in a child process of low priority, so no decision waits for it."""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.service.bound.snapshot import Certificate, Snapshot
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.runtime import Runtime, pacer, spawn
from ryu_app.service.service import Service

_LOG = logging.getLogger("pathfold")
_SHORTEST_REST = 0.25  # seconds between two certificates
_REST_PER_WORK = 3  # so the child computes for a quarter of the time at most
_LINES_AT_ONCE = 500


class Certifier:
    """Works out an upper bound on OPT_f whenever the state has changed, until it is closed.

    The child starts when a request first waits; until then the benefit served is itself the optimum.
    """

    def __init__(self, service: Service, runtime: Runtime) -> None:
        self._service = service
        self._runtime = runtime
        self._stop = threading.Event()
        self._child: _Child | None = None
        self._ended = spawn("certifier", self._run)

    def close(self) -> None:
        """Stop, and end the child."""
        self._stop.set()
        if child := self._child:
            child.kill()
        self._ended.wait(5)

    def _run(self) -> None:
        rest, failures, open_gap = 0.0, 0, False
        while not self._stop.wait(max(rest, _SHORTEST_REST)):
            rest, known = 0.0, self._service.certificate
            if known and known.moment.event == self._service.events.last_id and not open_gap:
                continue
            try:
                seconds, open_gap = self._certify(self._service.snapshot())
                rest, failures = _REST_PER_WORK * seconds, 0
            except Exception as error:
                if not (self._stop.is_set() or isinstance(error, UnavailableError)):
                    _LOG.warning("the upper bound could not be tightened, and is tried again: %s", error)
                self._dismiss()
                rest, failures = 2.0**failures, min(failures + 1, 6)
        self._dismiss()

    def _certify(self, snapshot: Snapshot) -> tuple[float, bool]:
        """Set the certificate. Return the processor time taken, and whether more time would tighten it."""
        started, known = time.process_time(), self._service.certificate
        if all(entry.accepted for entry in snapshot.entries):
            bound = float(sum(entry.request.benefit for entry in snapshot.entries))
            self._service.certificate = Certificate(bound, snapshot.moment)
            return time.process_time() - started, False
        if self._child and self._child.network is not snapshot.network:
            self._dismiss()
        self._child = self._child or _Child(snapshot.network, self._runtime)
        if self._stop.is_set():  # ``close`` came too early to see this child
            return 0, False
        bound, seconds, open_gap = self._child.ask(snapshot)
        if known and known.moment.event == snapshot.moment.event:
            open_gap = open_gap and bound < known.upper_bound * 0.999
            bound = min(bound, known.upper_bound)
        self._service.certificate = Certificate(bound, snapshot.moment)
        return seconds, open_gap

    def _dismiss(self) -> None:
        child, self._child = self._child, None
        if child:
            child.close()


class _Child:
    """The process in certifier_worker.py. It keeps the requests, so only arrivals and departures are sent."""

    def __init__(self, network: Network, runtime: Runtime) -> None:
        self.network = network
        self._sent: dict[str, Entry] = {}
        home = str(Path(__file__).parents[3])
        path = os.pathsep.join([home, *filter(None, [os.environ.get("PYTHONPATH")])])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ryu_app.service.bound.certifier_worker", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
            close_fds=True,
        )
        self._lines = [json.dumps(runtime.in_background(network.to_dict))]

    def ask(self, snapshot: Snapshot) -> tuple[float, float, bool]:
        """Return the bound, the child's processor time, and whether it ran out of time. Raises OSError."""
        before, self._sent, pause = self._sent, {}, pacer()
        for entry in snapshot.entries:
            pause()
            self._sent[entry.id] = entry
            if not ((old := before.pop(entry.id, None)) and old.request is entry.request):
                self._send(f"+{entry.request.document}")
        for request_id in before:
            pause()
            self._send(f"-{json.dumps(request_id)}")
        self._send(f"?{json.dumps([sorted(snapshot.unavailable), sorted(snapshot.failed_instances)])}", flush=True)
        assert self._process.stdout
        if not (answer := self._process.stdout.readline()):
            raise OSError(f"its process ended with status {self._process.wait()}")
        bound, seconds, open_gap = json.loads(answer)
        return bound, seconds, open_gap

    def kill(self) -> None:
        """End the process; a thread that is in ``ask`` then gets an error."""
        self._process.kill()

    def close(self) -> None:
        """End the process, and let go of its pipes."""
        self.kill()
        self._process.wait()
        for pipe in (self._process.stdout, self._process.stdin):
            with suppress(OSError):
                assert pipe
                pipe.close()

    def _send(self, line: str, flush: bool = False) -> None:
        self._lines.append(line)
        if flush or len(self._lines) >= _LINES_AT_ONCE:
            assert self._process.stdin
            data, self._lines = memoryview("\n".join([*self._lines, ""]).encode()), []
            while data:  # eventlet's pipes may take only a part
                data = data[self._process.stdin.write(data) :]
            self._process.stdin.flush()
