"""``pathfold discover`` where there is nothing to discover, and ``topology_from_mininet`` given no network."""

import importlib.util
import os
import socket
import subprocess
import sys

import pytest

from ryu_app import InputError, topology_from_mininet
from ryu_app.discovery.frames import parse_prefixes
from tests.api.harness import unavailable

DISCOVER = [sys.executable, "-m", "ryu_app", "discover", "--openflow-port", "0"]
OPENFLOW_1_0_HELLO = bytes.fromhex("0100000800000001")


@pytest.mark.parametrize(
    ("framework", "greeting", "cause"),
    [("ryu", None, "as its controller"), ("os-ken", OPENFLOW_1_0_HELLO, "did not speak OpenFlow 1.3")],
)
def test_when_no_switch_connects_it_says_why_and_keeps_the_old_file(framework, greeting, cause, tmp_path):
    if not importlib.util.find_spec(framework.replace("-", "_")):
        unavailable(f"{framework} is not installed")
    (output := tmp_path / "network.yaml").write_text("mine")
    command, environment = [*DISCOVER, "-o", output, "--seconds", "1"], os.environ | {"PATHFOLD_FRAMEWORK": framework}
    environment["OVS_RUNDIR"] = str(tmp_path)  # so that it finds none of this machine's bridges
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        address = process.stderr.readline().split()[-1]
        if greeting:
            with socket.create_connection(address.split(":"), 30) as switch:
                switch.sendall(greeting)
                switch.recv(8)
        try:
            message = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert process.returncode == 1 and output.read_text() == "mine"
    assert f"no switch connected to {address} in 1 s" in message and cause in message and "Traceback" not in message


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--seconds", "nan"], "--seconds: must be above 0"),
        (["--vlan", "4095", "--hosts", "10.0.0.0/24"], "1<=x<=4094"),
        (["-o", "/no/such/network.yaml"], "no such folder"),
        (["--openflow-port", "{busy}"], "stop the controller that is there"),
    ],
)
def test_bad_options_are_refused_before_the_wait(words, cause):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        words = [word.format(busy=busy.getsockname()[1]) for word in words]
        done = subprocess.run([*DISCOVER, *words], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and cause in done.stderr and "Listening" not in done.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10.0.0.0/8", "16,777,216 addresses.*10.0.0.0/24"),
        ("10.0.0.0/20,10.1.0.0/30", "4,100 addresses"),
        ("0.0.0.0/0", "at most 4,096"),
        ("10.0.0/24", "must be a prefix"),
        ("10.0.0.0/33", "must be a prefix"),
        ("", "must be a prefix"),
        ("224.0.0.0/24", "not a prefix of hosts"),
        ("::/0", "not a prefix of hosts"),
    ],
)
def test_a_bad_prefix_is_named(text, cause):
    with pytest.raises(InputError, match=f"--hosts: .*{cause}"):
        parse_prefixes([text])


def test_prefixes_may_be_listed_repeated_or_given_by_a_host():
    found = parse_prefixes(["10.0.0.7/24, fd00::/64", "10.0.0.0/24"])
    assert list(map(str, found)) == ["10.0.0.0/24", "fd00::/64"]


def test_topology_from_mininet_wants_a_built_network():
    with pytest.raises(InputError, match=r"net\.start\(\)"):
        topology_from_mininet(object())
