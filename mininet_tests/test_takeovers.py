"""Two controllers on PostgreSQL take over from each other under load. The benchmark does it 200 times."""

import json
import os
import re

from mininet_tests.commands import pathfold, read_until, started
from mininet_tests.harness import eventually, request, start_lab, unique_name
from mininet_tests.takeover_history import violations
from mininet_tests.takeover_run import TOPOLOGY, WAYS, Run


def test_takeovers_lose_nothing_and_let_no_old_leader_in(framework):
    count = 2 * len(WAYS)
    with start_lab(TOPOLOGY, framework, {"PATHFOLD_LEADER_TIMEOUT": "1"}, controllers=2) as lab:
        history = Run(lab).run(count).history
        assert not [name for name in lab.controllers if "Traceback" in lab.log(name)]
    assert not {promise: found for promise, found in violations(history).items() if found}
    assert len({commit.epoch for commit in history.commits}) > count
    assert history.switch_changes and history.steady_tags and len(history.packets) > len(history.steady_tags)


def test_the_lab_commands_break_and_mend_the_leader_and_the_database():
    name, topology = unique_name(), "topologies/small.yaml"
    assert "--state: is for one" in pathfold("lab", "up", topology, "--controllers", 2, "--state", "x.db").stderr
    with started("lab", "up", topology, "--name", name, "--port", 0, "--controllers", 2) as process:
        environment = os.environ | {"PATHFOLD_URL": re.search(r"PATHFOLD_URL=(\S+)", read_until(process, "Ctrl-C"))[1]}

        def run(*words, **options):
            done = pathfold(*words, env=environment, **options)
            assert done.returncode == 0, done.stderr
            return done.stdout

        hung = run("lab", "hang", "leader", "--name", name).split()[-1]
        assert "web: accepted" in run("submit", "-", input=json.dumps(request("web")))
        run("lab", "mend", hung, "--name", name)
        assert run("lab", "cut", "leader", "--name", name).split()[-1] in {"controller", "controller-2"} - {hung}
        for command in ("cut", "mend"):
            run("lab", command, "database", "--name", name)
        assert eventually(lambda: pathfold("leave", "web", env=environment).returncode == 0)
