"""Real controllers that run a real launcher."""

import json
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from ryu_app.cli import render
from tests.controller.test_controller import refusal
from tests.running import FRAMEWORKS, eventually, running_controller, serve
from tests.switches.rig import grown, wish

ODD = "m2 $HOME; 'x'"
LAUNCHER = """
import json, os, sys, time
with open(sys.argv[0] + ".log", "a") as log:
    print(json.dumps([os.getppid(), os.getpid(), "PATHFOLD_TOKEN" in os.environ, *sys.argv[1:]]), file=log)
if sys.argv[1:] == ["start", "m1", "hangs"]:
    time.sleep(60)
if sys.argv[1:] == ["start", "m1", "fails"]:
    sys.exit("first line\\nno \\x1b[31mlicence")
"""


@pytest.fixture
def files(tmp_path):
    on_demand = {"on_demand": True, "idle_timeout": 0.1}
    first = {"kind": "server", "capacity": 100, "functions": dict.fromkeys(("hangs", "fails"), on_demand)}
    second = first | {"functions": dict.fromkeys(("hangs", "ids"), on_demand | {"start_cost": 1})}
    document = grown({"m1": first, ODD: second})
    document["links"].append({"ends": [ODD, "s2"], "capacity": 1000})
    (topology := tmp_path / "network.json").write_text(json.dumps(document))
    (launcher := tmp_path / "my launcher").write_text(f"#!{sys.executable} -S{LAUNCHER}")
    launcher.chmod(0o755)
    Path(f"{launcher}.log").touch()
    return topology, launcher


def runs(launcher):
    return [json.loads(line) for line in Path(f"{launcher}.log").read_text().splitlines()]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_launcher_that_hangs_or_fails_stalls_nothing(files, framework):
    topology, launcher = files
    options, token = ("--no-switches", "--launcher", launcher, "--launcher-timeout", 4), "a-token-for-this-test"
    with running_controller(topology, *options, framework=framework, environment={"PATHFOLD_TOKEN": token}) as running:

        def call(*words):
            return running.call(*words, headers={"Authorization": f"Bearer {token}"})[1]

        def rows():
            return {row["name"]: row for row in call("GET", "/v1/status")["on_demand"]}

        for port, chain in enumerate(("hangs", "fails", "ids"), 1):
            call("POST", "/v1/requests", wish(chain, port, chain=chain))
        assert eventually(lambda: (now := rows())[f"ids@{ODD}"]["state"] == "running" and now)["hangs@m1"] == {
            "name": "hangs@m1",
            "state": "starting",
            "requests": 1,
            "reason": None,
        }
        found = call("GET", "/v1/explain?source=h1&destination=h2&dst_port=1&seconds=0")
        assert found["verdict"] == "dropped" and "until hangs@m1 has started" in found["summary"]
        call("DELETE", "/v1/requests/ids")
        eventually(lambda: (now := rows())[f"hangs@{ODD}"]["state"] == "running" and not now[f"ids@{ODD}"]["requests"])
        text = "\n".join(render.status(status := call("GET", "/v1/status")))
        assert (
            status["down"] == ["fails@m1", "hangs@m1"]
            and "hangs@m1: the launcher's start did not end within 4 s" in text
        )
        assert "fails@m1: the launcher's start ended with status 1: no " in text and "\x1b" not in text
        assert [run[2:] for run in runs(launcher) if run[-1] == "ids"] == [
            [False, verb, ODD, "ids"] for verb in ("start", "stop")
        ]
        hung = next(run[1] for run in runs(launcher) if run[3:] == ["start", "m1", "hangs"])
        eventually(lambda: not Path(f"/proc/{hung}").exists())
        assert "Traceback" not in running.log()


def test_only_the_leader_launches_and_the_next_one_goes_on(files, database):
    topology, launcher = files
    with ExitStack() as stack:
        options = "--no-switches", "--launcher", launcher, "--state", database
        pair = [stack.enter_context(serve(topology, *options, framework=name)) for name in FRAMEWORKS]
        for each in pair:
            each.wait_until_listening()
        [old] = eventually(lambda: [each for each in pair if each.call("GET", "/healthz")[0] == 200])
        [new] = set(pair) - {old}
        old.call("POST", "/v1/requests", wish("web", chain="ids"))
        eventually(lambda: "running" in [row["state"] for row in new.call("GET", "/v1/status")[1]["on_demand"]])
        old.stop(signal.SIGKILL)
        eventually(lambda: len(runs(launcher)) == 2)
        new.call("DELETE", "/v1/requests/web")
        eventually(lambda: len(runs(launcher)) == 3)
        expected = [(old.process.pid, "start"), (new.process.pid, "start"), (new.process.pid, "stop")]
        assert [(run[0], run[3]) for run in runs(launcher)] == expected


def test_a_launcher_is_one_program(files):
    topology, launcher = files
    assert (
        "launcher: " in (line := refusal(serve(topology, "--launcher", f"{launcher} --now")))
        and "no executable" in line
    )
