"""The real controller under kill -9, and on a full disk. PATHFOLD_KILLS sets the number of kills."""

import http.client
import itertools
import json
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.api.harness import TOPOLOGY, Client, chain, path_of, unavailable
from tests.running import FRAMEWORKS, Controller, eventually, running_controller, serve

KILLS = int(os.environ.get("PATHFOLD_KILLS", "4"))
CLIENTS = 8


@pytest.fixture
def topology(tmp_path):
    (path := tmp_path / "network.json").write_text(json.dumps(TOPOLOGY | {"admission": {"max_density": 10_000}}))
    return path


class Tenant:
    """Submits and ends its own requests, and remembers what it was told."""

    def __init__(self, number, promoted):
        self.random = random.Random(number)
        self.serials = itertools.count(number, CLIENTS)
        self.prefix = f"t{number}-"
        self.promoted = promoted  # ids that anyone's DELETE reported as accepted
        self.active = {}  # id: its realization, or None if last seen waiting
        self.in_doubt = set()  # the ids of the call that had no answer
        self.answers = Counter()

    def work(self, api):
        try:
            while True:
                self._leave(api) if len(self.active) > self.random.randint(0, 12) else self._submit(api)
        except (OSError, http.client.HTTPException):
            return

    def _submit(self, api):
        requests = [
            chain(
                f"{self.prefix}{n}", n % 65_000 + 1, self.random.randint(5, 40), benefit=self.random.choice([50, 1e7])
            )
            for n in itertools.islice(self.serials, self.random.choice([1, 1, 1, 3]))
        ]
        self.in_doubt = {request["id"] for request in requests}
        reply = api.call("POST", "/v1/batch", {"requests": requests}) if requests[1:] else api.submit(requests[0])
        assert reply.status < 300, reply.body
        for state in reply.json.get("requests", [reply.json]):
            self.active[state["id"]] = state["realization"]
            self.answers[state["state"]] += 1

    def _leave(self, api):
        self.in_doubt = {name := self.random.choice(list(self.active))}
        reply = api.call("DELETE", path_of(name))
        assert reply.status == 200, reply.body
        del self.active[name]
        self.promoted.update(reply.json["accepted"])
        self.answers.update(departed=1, promoted=len(reply.json["accepted"]))

    def check(self, states):
        mine = {name: state["realization"] for name, state in states.items() if name.startswith(self.prefix)}
        assert mine.keys() - self.in_doubt == self.active.keys() - self.in_doubt
        assert self.in_doubt <= mine.keys() or self.in_doubt.isdisjoint(mine), "half a batch"
        for name, realization in mine.items():
            assert self.active.get(name) in (None, realization), f"{name} was moved or preempted"
            assert realization or name not in self.promoted, f"{name} lost its promotion"
        self.active, self.in_doubt = mine, set()


def check_loads(network, states):
    used = Counter()
    for realization in filter(None, (state["realization"] for state in states.values())):
        for segment in realization["segments"]:
            for link in segment["links"]:
                used[link] += segment["demand"]
        for stop in realization["stops"][1:-1]:
            used[stop["node"]] += stop["demand"]
    for part in network["links"] + [node for node in network["nodes"] if node["kind"] == "server"]:
        assert used[part["id"]] == part["load"] <= part["capacity"]


@pytest.mark.timeout(120 + 30 * KILLS)
def test_kills_lose_nothing_acknowledged_and_never_overload(topology, tmp_path):
    moments, promoted = random.Random(4), set()
    tenants = [Tenant(number, promoted) for number in range(CLIENTS)]
    options = topology, "--no-switches", "--state", tmp_path / "state.db"
    for kill in range(KILLS + 1):
        framework, launched = FRAMEWORKS[kill % 2], time.monotonic()
        with ThreadPoolExecutor(CLIENTS) as pool, running_controller(*options, framework=framework) as controller:
            start_up, api = time.monotonic() - launched, Client(controller.port)
            states, answers = api.states(), sum((tenant.answers for tenant in tenants), Counter())
            for tenant in tenants:
                tenant.check(states)
            check_loads(api.get("/v1/network"), states)
            last_event = api.get("/v1/status")["last_event"]
            assert last_event >= answers.total()
            if kill == KILLS:
                break
            working = [pool.submit(tenant.work, api) for tenant in tenants]
            eventually(lambda api=api, busy=last_event + 20: api.get("/v1/status")["last_event"] > busy)
            time.sleep(moments.uniform(0, 0.4))
            assert not any(job.done() and job.result() is None for job in working), controller.log()
            controller.stop(signal.SIGKILL)
            for job in working:
                job.result()
            assert "Traceback" not in controller.log()
        if kill % 8 == 2:  # one more, late in start-up, when it may be recovering from the last
            with serve(*options, framework=framework) as controller:
                time.sleep(start_up * moments.uniform(0.8, 1))
                controller.stop(signal.SIGKILL)
    print(f"{KILLS} kills under load; acknowledged: {dict(answers)}")
    assert all(answers[kind] for kind in ("accepted", "standby", "departed"))


def test_a_full_disk_gives_503_changes_nothing_and_passes(topology, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    private = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=1m none "$0" && exec "$@"',
        disk,
    ]
    if subprocess.run([*private, "true"], check=False).returncode:
        unavailable("cannot mount a small file system in a namespace of its own")
    command = [
        sys.executable,
        "-m",
        "ryu_app",
        "serve",
        topology,
        "--no-switches",
        "--port=0",
        f"--state={disk}/state.db",
    ]
    with Controller([*private, *command]) as controller:
        api = Client(controller.wait_until_listening().port)
        assert [api.submit(chain(name, port, 300)).status for port, name in ((1, "web"), (2, "mail"))] == [201, 202]
        before = api.states(), api.get("/v1/network"), api.get("/v1/status")["last_event"]
        ballast = Path(f"/proc/{controller.process.pid}/root{disk}/ballast")
        with pytest.raises(OSError, match="No space left"):
            ballast.write_bytes(bytes(2**20))
        for call in (
            ("POST", "/v1/requests", chain("new", 3)),
            ("POST", "/v1/batch", {"requests": [chain("new", 3)]}),
            ("DELETE", "/v1/requests/web"),
            ("PUT", "/v1/drains/nodes/m1"),
        ):
            detail = api.call(*call).problem(503)
            assert "state.db" in detail and "full" in detail and detail.endswith("nothing was changed")
        assert (api.states(), api.get("/v1/network"), api.get("/v1/status")["last_event"]) == before
        assert api.submit(chain("new", 3), "?dry_run=true").status == 200
        ballast.unlink()
        assert api.call("DELETE", "/v1/requests/web").json["accepted"] == ["mail"]
        assert api.get("/v1/status")["last_event"] == before[2] + 2
