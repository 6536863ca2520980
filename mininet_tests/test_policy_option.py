"""``pathfold lab up --policy``: the tutorial's algorithm decides as that page says, and real packets follow."""

import os
import re
import shlex
import subprocess
import sys

from mininet_tests.commands import pathfold, read_until, started
from mininet_tests.harness import PATIENCE, unique_name
from tests.running import ROOT
from tests.test_docs import blocks, commands

PAGE = ROOT / "docs/own-policy.md"


def test_the_tutorials_algorithm_runs_in_the_lab_as_written(tmp_path):
    name, (lab_up, terminal) = unique_name(), blocks(PAGE, "sh")
    environment = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"}

    def shell(line):
        line = line.replace("sudo pathfold lab exec", f"pathfold lab exec --name {name}")
        options = {"capture_output": True, "text": True, "timeout": 4 * PATIENCE}
        done = subprocess.run(["bash", "-c", line], cwd=tmp_path, env=environment, **options)
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout

    (tmp_path / "topologies").symlink_to(ROOT / "topologies")
    shell(next(commands(blocks(PAGE, "console")[0])))
    words = [*shlex.split(lab_up.removeprefix("sudo pathfold")), "--name", name, "--port", "0"]
    slip = pathfold(*(word.replace("alpha", "alpa") for word in words), cwd=tmp_path)
    assert slip.returncode == 2 and "did you mean 'alpha'?" in slip.stderr
    with started(*words, cwd=tmp_path) as process:
        environment["PATHFOLD_URL"] = re.search(r"http://[^/\s]+", read_until(process, "Ctrl-C"))[0]
        web, ping, cheap, status = map(shell, terminal.splitlines())
        assert "accepted" in web and "3 received" in ping
        assert "the policy does not choose it" in cheap and "power 2" in status
        counters = pathfold("lab", "counters", "--name", name).stdout
        assert int(re.search(r"firewall.*?\s(\d+)", counters)[1]) >= 3, counters
