"""Functions on demand under requests with several walks: shares, and walks that are closing."""

import time

import pytest

from tests.switches.test_connections import SERVERS, all_again, farm, open_all

IDLE, START = 3, 4
FEW, LATER = range(40000, 40012), range(41000, 41030)


@pytest.fixture
def rig(make_rig, tmp_path):
    """Three servers of 40, each with a firewall on demand."""
    topology = farm()
    for name in SERVERS:
        topology["nodes"][name]["functions"] = {"firewall": {"on_demand": True, "idle_timeout": IDLE, "start_cost": 5}}
    return make_rig(state=tmp_path / "state.db", **topology).connect()


def submit(rig, **more):
    """Submit a request and wait for its instances. Later starts are slow."""
    rig.submit("web", chain="firewall", **more)
    settle(rig)
    rig.launcher.seconds = START


def settle(rig):
    assert rig.eventually(lambda: rig.switching.installed("web"), 60)


def servers(connections):
    return {passed and passed[0] for passed in connections.values()}


def running(rig):
    return {name.removeprefix("firewall@") for name in rig.launcher.running}


def keep_checking(rig, connections):
    def check(_):
        assert all_again(rig, connections) == connections

    rig.after_message = check


def drain(rig, server, grace=0):
    return rig.call(rig.service.drain, "function", f"firewall@{server}", True, False, grace)


def restart(rig):
    rig.restart()
    rig.connect()


def test_each_share_starts_its_instance_and_a_new_request_waits_for_them_all(rig):
    rig.launcher.faults["start", "firewall@m3"] = "hangs"
    assert not rig.submit("web", chain="firewall", bandwidth=90, split=3)["installed"]
    assert running(rig) == {"m1", "m2"} and servers(open_all(rig, FEW)) == {None}
    settle(rig)
    assert servers(open_all(rig)) == {"m1", "m2"}
    rig.launcher.faults.clear()
    assert rig.eventually(lambda: len(running(rig)) == 3, 30)
    rig.run(2 * IDLE)
    assert servers(open_all(rig, LATER)) == running(rig) == set(SERVERS)
    rig.depart("web")
    rig.run(IDLE + 2)
    assert not running(rig)


@pytest.mark.parametrize("restarts", [False, True])
def test_the_other_shares_flow_while_one_that_has_failed_waits_for_a_start(rig, restarts):
    submit(rig, bandwidth=60, split=2)
    before = open_all(rig, FEW)
    dead, spared = sorted(servers(before))
    keep_checking(rig, {port: passed for port, passed in before.items() if passed == (spared,)})
    rig.launcher.set_running(f"firewall@{dead}", False)
    rig.run(1)
    if restarts:
        restart(rig)
    assert not rig.state("web")["installed"] and servers(all_again(rig, before)) == {spared}
    settle(rig)
    assert servers(open_all(rig, LATER)) == set(SERVERS) - {dead}
    assert rig.eventually(rig.at_rest) and rig.exact()


def test_the_other_shares_flow_while_a_lost_one_is_restored(rig):
    submit(rig, bandwidth=90, split=3)
    drain(rig, "m2")
    rig.run(IDLE + START + 2)
    before = open_all(rig, FEW)
    assert servers(before) == running(rig) == {"m1", "m3"}
    keep_checking(rig, before)
    rig.call(rig.service.drain, "function", "firewall@m2", False)
    settle(rig)
    assert servers(open_all(rig, LATER)) == set(SERVERS)


def test_a_drained_share_keeps_its_walk_until_the_next_has_started_and_its_instance_then_stops(rig):
    submit(rig, bandwidth=60, split=2)
    before = open_all(rig, FEW)
    old = min(servers(before))
    seen = set()
    rig.after_message = lambda _: seen.update(servers(all_again(rig, before)))
    drain(rig, old)
    settle(rig)
    rig.run(IDLE + START + 2)
    assert None not in seen and servers(open_all(rig, LATER)) == running(rig) == set(SERVERS) - {old}


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("more", [{}, {"stateful": True}, {"split": 2, "bandwidth": 60}], ids=str)
def test_a_drain_with_grace_onto_a_stopped_instance_loses_no_connection(rig, more, restarts):
    submit(rig, **more)
    rig.launcher.seconds, rig.switches["s1"].learnt = 8, 1
    before = open_all(rig, FEW)
    old = min(servers(before))
    keep_checking(rig, before)
    drain(rig, old, grace=600)
    if restarts:
        restart(rig)
    assert not rig.state("web")["installed"] and None not in servers(open_all(rig, range(42000, 42010)))
    settle(rig)
    for _ in range(2 * IDLE):
        rig.run(1)
        assert all_again(rig, before) == before and old in running(rig)
    assert servers(open_all(rig, LATER)) == running(rig) - {old}
    rig.after_message = lambda _: None
    rig.runtime.now = lambda: time.time() + 600
    rig.run(IDLE + 8 + 2)
    assert old not in running(rig) and rig.state("web")["installed"] and rig.exact()
