"""Users' own Mininet networks: from discovery to TCP through a chain under ryu-manager, and the tutorial as written."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_tests.commands import descendants, pathfold, started
from mininet_tests.harness import eventually

ROOT = Path(__file__).parent.parent
PROMPT = "mininet> "


@pytest.mark.parametrize(
    ("network", "discovering"), [("linear", "ryu"), ("tree", "os-ken"), ("torus", "ryu"), ("custom", "os-ken")]
)
def test_from_discovery_to_tcp_through_a_chain(network, discovering, ryu, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PATHFOLD_FRAMEWORK": discovering}
    scenario = sys.executable, "-m", "mininet_tests.own_networks", network
    done = pathfold("isolate", *scenario, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("scenario", ["lived_in", "default_datapath"])
def test_discovery_on_networks_that_were_not_made_for_it(scenario, ryu, tmp_path):
    command = sys.executable, "-m", "mininet_tests.own_networks", scenario
    done = pathfold("isolate", *command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_isolated_command_cannot_reach_the_machine_and_leaves_nothing():
    script = "test ! -w /proc/sys/fs/file-max && ovs-vsctl show && ls /sys/class/net && (sleep 100 &) && exit 7"
    with started("isolate", "sh", "-c", script) as command:
        output = command.stdout.read()
        assert command.wait() == 7 and "lo" in output.split() and "eth0" not in output.split(), output
        assert not descendants(command)


def test_an_isolated_command_ends_with_its_launcher():
    with started("isolate", "sh", "-c", "echo up; sleep 100") as command:
        assert command.stdout.readline() == "up\n"
        command.terminate()
        eventually(lambda: not descendants(command))


def _until_prompt(process):
    output = ""
    while not output.endswith(PROMPT):
        character = process.stdout.read(1)
        assert character, output
        output += character
    return output.removesuffix(PROMPT)


@pytest.mark.timeout(120)
def test_the_tutorial_works_as_written(tmp_path):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL | re.MULTILINE)
    for _, text in blocks:
        if name := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / name[1]).write_text(text)
    assert len([line for line in (tmp_path / "network.py").read_text().splitlines()[1:] if line]) <= 20
    [start] = (shlex.split(text)[2:] for _, text in blocks if text.startswith("sudo pathfold isolate"))
    session = "".join(text for _, text in blocks if text.startswith(PROMPT))
    environment = {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1", "HOME": str(tmp_path)}
    with started(*start, cwd=tmp_path, environment=environment, stderr=subprocess.STDOUT) as mininet:

        def answer(command):
            print(command, file=mininet.stdin, flush=True)
            return _until_prompt(mininet)

        def agrees(shown, output):
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            return doctest.OutputChecker().check_output(shown, output, flags)

        _until_prompt(mininet)
        *steps, last = (step.split("\n", 1) for step in session.split(PROMPT)[1:])
        for command, shown in steps:
            if command == "sh pathfold status":  # which the reader is told to repeat
                eventually(lambda command=command, shown=shown: agrees(shown, answer(command)))
            else:
                assert agrees(shown, output := answer(command)), f"{command}\n{output}"
        mininet.communicate(f"{last[0]}\n")
        assert mininet.returncode == 0 and not descendants(mininet)
