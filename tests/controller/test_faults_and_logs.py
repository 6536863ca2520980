"""What a real controller shows of its own faults, and what it logs, under each way of starting it."""

import json
import re
import resource
import signal
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
from click.testing import CliRunner

from ryu_app.cli import main
from tests.api.harness import TOPOLOGY, Client, chain
from tests.api.tenancy import bearer, write_tokens
from tests.running import RYU_MANAGER, Controller, eventually, running_controller

MANAGERS = {
    "serve": ("ryu", ["-m", "ryu_app", "serve", "TOPOLOGY"]),
    "manager": ("os-ken", ["-m", "ryu_app", "manager", "ryu_app.controller"]),
    "ryu-manager": ("ryu", [RYU_MANAGER, "ryu_app.controller"]),
}
FORGED = "x\n2020-01-01T00:00:00.000+00:00 INFO link north is up"


@pytest.fixture
def topology(tmp_path):
    (path := tmp_path / "topology.json").write_text(json.dumps(TOPOLOGY))
    return path


def records(controller):
    """Return the level and the text of each log line since the start, having checked its time."""
    found = []
    for line in controller.log().partition("Pathfold on")[2].splitlines()[1:]:
        moment, level, text = line.split(" ", 2)
        assert abs((datetime.now(UTC) - datetime.fromisoformat(moment)).total_seconds()) < 600
        found.append((level, re.sub(r" \(event \d+\)$", "", text)))
    return [each for each in found if not each[1].startswith("instantiating")]


def pathfold(controller, *arguments):
    result = CliRunner().invoke(main, [*arguments, "--url", controller.url], catch_exceptions=False)
    return result.exit_code, result.stderr


def gauge(api, name):
    return float(re.search(rf"^pathfold_{name} (\S+)$", api.call("GET", "/metrics").body.decode(), re.M)[1])


@pytest.mark.parametrize("manager", MANAGERS)
def test_each_change_is_a_line_with_a_time(topology, manager):
    framework, words = MANAGERS[manager]
    command = [*[sys.executable] * (words[0] == "-m"), *(topology if word == "TOPOLOGY" else word for word in words)]
    settings = {"FRAMEWORK": framework, "TOPOLOGY": str(topology), "NO_SWITCHES": "true", "REST_PORT": "0"}
    with Controller(command, {f"PATHFOLD_{key}": value for key, value in settings.items()}) as controller:
        api = Client(controller.wait_until_listening().port)
        api.submit(chain("web"))
        api.call("PUT", "/v1/drains/nodes/m1?dry_run=true")
        api.call("PUT", "/v1/drains/nodes/m1")
        api.call("DELETE", "/v1/drains/nodes/m1")
        eventually(lambda: "served again" in controller.log())
        topology.write_text(json.dumps({"nodes": {FORGED: {}}}))
        api.call("POST", "/v1/reload?dry_run=true")
        api.call("POST", "/v1/reload")
        assert controller.stop() == 0
        *changes, (level, text) = records(controller)
    assert changes == [
        ("INFO", "node m1 is drained"),
        ("WARNING", "request 'web' is displaced: server m1 was drained"),
        ("INFO", "node m1 is no longer drained"),
        ("INFO", "request 'web' is served again"),
    ]
    assert level == "ERROR" and text.startswith("the topology was not reloaded: ")


def test_a_mass_displacement_is_logged_whole_though_the_controller_stops(topology):
    with running_controller(topology, "--no-switches", "--state=:memory:") as controller:
        api = Client(controller.port)
        api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n + 1, 0.01) for n in range(1000)]})
        assert len(api.call("PUT", "/v1/drains/nodes/m1").json["standby"]) == 1000
        assert controller.stop() == 0
        assert len({text for _, text in records(controller) if "is displaced" in text}) == 1000


def test_a_failed_reload_and_a_disk_without_room_show_until_they_are_mended(topology, tmp_path):
    with running_controller(topology, "--no-switches", "--state", tmp_path / "state.db") as controller:
        api = Client(controller.port)
        # So many, since the limit on the size of files must leave room for the log.
        api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n + 1, 0.01) for n in range(100)]})
        assert pathfold(controller, "status", "--check") == (0, "")

        for reload in (lambda: controller.process.send_signal(signal.SIGHUP), lambda: pathfold(controller, "reload")):
            topology.write_text("nodes: [")
            reload()
            assert "topology.json" in eventually(lambda: api.get("/v1/status")["reload_error"])
            status, said = pathfold(controller, "status", "--check")
            assert (status, gauge(api, "reload_failed")) == (1, 1) and "Reload: the topology was not reloaded" in said
            topology.write_text(json.dumps(TOPOLOGY))
            assert api.call("POST", "/v1/reload?dry_run=true").status == 200 and gauge(api, "reload_failed")
            reload()
            eventually(lambda: not gauge(api, "reload_failed"))

        pid, limit = controller.process.pid, Path(f"{tmp_path}/state.db-wal").stat().st_size
        unlimited = resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        assert [api.submit(chain("late", 999)).status for _ in range(3)] == [503] * 3
        status, said = pathfold(controller, "status", "--check")
        assert (status, gauge(api, "commit_failed")) == (1, 1) and "state.db cannot be written" in said
        resource.prlimit(pid, resource.RLIMIT_FSIZE, unlimited)
        eventually(lambda: pathfold(controller, "status", "--check") == (0, ""))
        assert not gauge(api, "commit_failed") and "changes can be recorded again" in controller.log()
        assert (
            controller.log().count("changes cannot be recorded") <= 2 and api.submit(chain("late", 999)).status == 201
        )


def test_the_units_reload_command_reports_a_failure_on_leader_and_follower(topology, tmp_path, database, monkeypatch):
    monkeypatch.setenv("PATHFOLD_TOKEN", "root-secret")
    tokens = write_tokens(tmp_path / "tokens.json", blue=None)
    options = "--no-switches", "--state", database, "--tokens", tokens, "--token", "root-secret"
    with running_controller(topology, *options) as leader, running_controller(topology, *options) as follower:
        for controller in (leader, follower):
            tokens.write_text("tokens: [")
            status, said = pathfold(controller, "reload", "--here")
            assert status and "tokens.json" in said
            assert "tokens.json" in controller.call("GET", "/v1/status", None, bearer("ops"))[1]["reload_error"]
            write_tokens(tokens, blue=None, red=None)
            assert pathfold(controller, "reload", "--here") == (0, "")
            assert controller.call("GET", "/v1/status", None, bearer("red"))[0] == 401
            assert controller.call("GET", "/v1/status", None, bearer("ops"))[1]["reload_error"] is None
        assert leader.stop() == 0
        eventually(lambda: re.search(r"^\d{4}-\S+ INFO this controller leads", follower.log(), re.M))
