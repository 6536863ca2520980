"""``pathfold lab`` and ``doctor`` as a user runs them. These test the lab, so they run on one framework."""

import json
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from mininet_tests.commands import descendants, pathfold, read_until, started
from mininet_tests.harness import PATIENCE, eventually, request, start_lab, unique_name
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.wire import assert_follows
from ryu_app.lab.running import lab_folder

TOPOLOGY = topology(
    {"s1": SWITCH, "h1": HOST, "h2": HOST, "m1": server(firewall={}, ids={})}, ["h1 s1", "h2 s1", "m1 s1"]
)


@pytest.fixture(scope="module")
def framework():
    return None


def machine():
    """What a careless lab would change."""
    settings = ("kernel/pty/max", "net/core/wmem_max", "net/ipv4/ip_forward", "net/ipv6/conf/default/disable_ipv6")
    mounts = Path("/proc/self/mounts").read_text()
    return socket.if_nameindex(), mounts, [Path("/proc/sys", name).read_text() for name in settings]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_lab_leaves_nothing_behind_and_other_labs_alone(lab, number):
    state, before, name = lab.accept(request("bystander", chain="ids")), machine(), unique_name()
    with started("lab", "up", lab.topology_file, "--name", name, "--port", 0) as process:
        port = int(read_until(process, "Ctrl-C").partition("127.0.0.1:")[2].partition("/")[0])
        assert pathfold("lab", "exec", "--name", name, "h1", "--", "sh", "-c", "sleep 200 >&- 2>&- &").returncode == 0
        assert any("ovs-vswitchd" in line for line in descendants(process))
        assert machine() == before
        process.send_signal(number)
        assert process.wait(PATIENCE) == (-number if number == signal.SIGKILL else 0)
        eventually(lambda: not descendants(process), PATIENCE if number == signal.SIGKILL else 0)
    assert not lab_folder(name).exists()
    socket.create_server(("127.0.0.1", port)).close()
    assert_follows(lab, state)


def test_nothing_is_left_after_an_error_or_an_early_interrupt(lab, tmp_path):
    name = unique_name()
    words = ["lab", "up", lab.topology_file, "--name", name, "--port", 0]
    (tmp_path / "state.db").write_text("not a database" * 100)
    with started(*words, "--state", tmp_path / "state.db") as failed:
        output = failed.communicate(timeout=2 * PATIENCE)[0]
    assert failed.returncode == 1
    assert "controller ended with status" in output
    assert "state.db" in output
    with started(*words) as interrupted:
        eventually((lab_folder(name) / "conf.db").exists)
        interrupted.send_signal(signal.SIGINT)
        assert interrupted.communicate(timeout=PATIENCE)[0] == ""
    assert descendants(failed) == descendants(interrupted) == []
    assert not lab_folder(name).exists()


def test_a_name_or_port_in_use_is_refused(lab):
    same_name = pathfold("lab", "up", lab.topology_file, "--name", lab.name, "--port", 0)
    same_port = pathfold("lab", "up", lab.topology_file, "--name", unique_name(), "--port", lab.port)
    assert (same_name.returncode, same_port.returncode) == (1, 1)
    assert "choose another with --name" in same_name.stderr
    assert "choose another with --port" in same_port.stderr
    assert lab.run("h1", "true").returncode == 0


def test_exec_passes_on_input_folder_status_and_signals(lab, tmp_path):
    on = ["lab", "exec", "--name", lab.name]
    script = "cat; pwd; ls /sys/class/net; exit 7"
    done = pathfold(*on, "h1", "--", "sh", "-c", script, input="typed\n", cwd=tmp_path)
    assert (done.returncode, done.stdout.split()) == (7, ["typed", str(tmp_path), "h1-eth0", "lo"])
    assert pathfold(*on, "h1", "--", "no-such-program").returncode == 127
    assert pathfold(*on, "s1", "--", "ovs-vsctl", "list-br").stdout == "s1\n"
    assert "did you mean 'h1'" in pathfold(*on, "H1", "--", "true").stderr
    with started(*on, "h1", "--", "sh", "-c", "echo waiting; exec sleep 200") as process:
        read_until(process, "waiting")
        process.terminate()
        assert process.wait(PATIENCE) == 128 + signal.SIGTERM
        assert descendants(process) == []


@pytest.mark.parametrize("node", ["h1", "m1", "s1"])
def test_no_node_has_a_route_out(lab, node):
    for family in ("-4", "-6"):
        routes = json.loads(lab.run(node, "ip", "-json", family, "route").stdout)
        assert all(route["dst"].startswith(("10.0.0.", "fd00::", "fe80::")) for route in routes)


def test_no_connection_in_the_lab_can_take_the_controllers_port(lab):
    assert lab.run("s1", "cat", "/proc/sys/net/ipv4/ip_local_reserved_ports").stdout == f"{lab.port}\n"


def test_counters_cut_and_mend(lab):
    name = ["--name", lab.name]
    lab.accept(request("web", chain="firewall"))
    assert lab.drops("h1", "h2", 23)
    assert "blocked=" in pathfold("lab", "counters", *name).stdout
    rows = json.loads(pathfold("lab", "counters", "m1", "--json", *name).stdout)["functions"]
    assert [row["function"] for row in rows] == ["firewall", "ids"]
    assert pathfold("lab", "cut", "h2-s1", *name).returncode == 0
    eventually(lambda: lab.state("web")["state"] == "standby")
    assert pathfold("lab", "mend", "h2-s1", *name).returncode == 0
    assert_follows(lab, lab.installed("web"))
    assert "did you mean 'controller'" in pathfold("lab", "cut", "controler", *name).stderr


def test_mininets_prompt(lab, tmp_path):
    words = ["lab", "up", lab.topology_file, "--name", unique_name(), "--port", 0, "--cli"]
    (tmp_path / "typed").write_text("net\ndpctl dump-flows\npy h1.cmd('echo', h2.IP(), '; ip -br link')\nexit\n")
    with (tmp_path / "typed").open() as typed, started(*words, stdin=typed, environment={"HOME": str(tmp_path)}) as up:
        output = up.communicate(timeout=2 * PATIENCE)[0]
    assert up.returncode == 0
    for expected in ("mininet> ", "h1 h1-eth0:s1-eth1", "cookie=", "10.0.0.2", "02:00:00:00:00:01"):
        assert expected in output
    assert descendants(up) == []


def test_awkward_names_stay_text(tmp_path):
    trap = f"$(touch {tmp_path}/ran)"[:120]
    switch, left, right, box, function = "Zürich Hauptbahnhof", "lo", "h;1 'x'", trap, "fire;wall`id`"
    nodes = {switch: SWITCH, left: HOST, right: HOST, box: server(**{function: {"type": "firewall"}})}
    links = [{"id": str(id), "ends": [end, switch], "capacity": 500} for id, end in enumerate((left, right, box))]
    with start_lab({"nodes": nodes, "links": links}) as lab:
        assert_follows(lab, lab.accept(request("odd", left, right, [function])))
        assert lab.seen()[f"{box}/{function}"]["packets"] == 1
        assert lab.address(right) in lab.run(right, "ip", "address").stdout
    assert not (tmp_path / "ran").exists()


def test_an_imported_network_runs_unchanged(tmp_path):
    path = tmp_path / "network.yaml"
    imported = pathfold("import", "sndlib/germany50", "--output", path)
    assert imported.returncode == 0, imported.stderr
    with start_lab(path) as lab:
        assert len(lab.bridges) >= 50
        sender, *_, receiver = lab.network.hosts
        assert_follows(lab, lab.accept(request("far", sender, receiver, "firewall ids", bandwidth=1)))


def test_doctor_finds_nothing_missing():
    told = pathfold("doctor", stdin=subprocess.DEVNULL)
    assert told.returncode == 0, told.stdout
    assert "ok       link shaping" in told.stdout


def test_wait_prints_the_url_of_a_lab_that_is_ready_or_says_why_not(lab, tmp_path):
    name = unique_name()
    early = pathfold("lab", "wait", "--name", name, "--timeout", 0)
    assert (early.returncode, early.stdout) == (1, "") and f"no lab named {name!r} is up" in early.stderr
    up = "lab", "up", lab.topology_file, "--name", name, "--port", 0
    (broken := tmp_path / "state.db").write_text("not a database" * 100)
    with started(*up, "--state", broken):
        assert "ended before it was ready" in pathfold("lab", "wait", "--name", name).stderr
    with started(*up):
        url = pathfold("lab", "wait", "--name", name).stdout.removesuffix("\n")
        assert json.loads(pathfold("status", "--url", url, "--json").stdout)["ready"]
        pathfold("lab", "hang", "--name", name, "controller")
        late = pathfold("lab", "wait", "--name", name, "--timeout", 0.2)
        assert (late.returncode, late.stdout) == (1, "") and "after 0.2 s" in late.stderr
