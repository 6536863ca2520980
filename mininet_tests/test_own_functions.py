"""A user's own programs as functions. These test the lab, so they run on one framework."""

import pytest

from mininet_tests.commands import save_manual_files
from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.wire import assert_follows
from ryu_app.lab.system import LabError


def star(**servers):
    nodes = {"s1": SWITCH, "h1": HOST, "h2": HOST} | servers
    return topology(nodes, [f"{name} s1" for name in nodes if name != "s1"])


def test_the_manuals_program_works_and_its_death_is_a_dead_server(tmp_path):
    save_manual_files(tmp_path)
    with start_lab(tmp_path / "censor.yaml") as lab:
        lab.accept(request("mine", chain="censor", bandwidth=10))
        assert lab.carries("h1", "h2")
        with lab.udp("h1") as client, lab.udp("h2", 5000) as receiver:
            for message in (b"a forbidden word", b"a kind word"):
                client.sendto(message, receiver.getsockname())
            assert receiver.recv(100) == b"a kind word"
        assert lab.seen()["m1/censor"]["bytes"] > 20_000

        lab.cut("m1/censor")
        eventually(lambda: lab.state("mine")["state"] == "standby")
        lab.mend("m1/censor")
        assert_follows(lab, lab.installed("mine"))


def test_commands_that_leave_forwarding_to_the_kernel():
    bridge = "ip link add own type bridge; for i in $PATHFOLD_IN $PATHFOLD_OUT; do ip link set $i master own; done"
    rule = "oifname $PATHFOLD_OUT snat to $PATHFOLD_SNAT"
    nat = f'nft "table ip own {{ chain c {{ type nat hook postrouting priority 100; {rule}; }}; }}"'
    functions = {
        "script": {"command": f"{bridge}; ip link set own up; echo done", "options": {"ready": "done"}},
        "own_nat": {
            "command": f"{nat}; echo done",
            "mode": "routed",
            "snat": "100.99.0.1",
            "options": {"ready": "done"},
        },
        "watcher": {"command": ["sleep", "infinity"], "options": {"forwarding": "kernel"}},
    }
    with start_lab(star(m1=server(**functions))) as lab:
        lab.accept(request("all", chain="script own_nat watcher"))
        assert lab.exchange("h1", "h2") == (b"hello", b"hello", "100.99.0.1")


@pytest.mark.parametrize("status", [0, 3])
def test_a_command_that_ends_before_it_is_ready_stops_the_lab_with_its_last_words(status):
    broken = {"command": f"echo no licence; exit {status}", "options": {"ready": "started"}}
    complaint = f"m1/broken ended with status {status}\n  no licence"
    with pytest.raises(LabError, match=complaint), start_lab(star(m1=server(broken=broken))):
        pass
