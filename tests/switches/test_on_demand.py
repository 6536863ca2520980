"""Functions on demand: an instance gets packets only while it runs, and runs only while it is needed."""

import os
import random
from collections import Counter

import pytest

from ryu_app.service.background.launching import DOWN_FOR, FIRST_PROBE, FIRST_RETRY, LONGEST_RETRY
from ryu_app.switches.rollout import LINGER, START_WAIT
from tests.rules.fake_table import Packet
from tests.switches import fake_switch
from tests.switches.rig import grown, wish

SEEDS = range(*map(int, os.environ.get("CHAOS_SEEDS", "0 2").split()))
IDLE = 3
ON_DEMAND = {"on_demand": True, "idle_timeout": IDLE, "start_cost": 5}
NAMED = ON_DEMAND | {"ports": ["ids-in", "ids-out"]}


def server(capacity=1000, **functions):
    return {"kind": "server", "capacity": capacity, "functions": functions}


@pytest.fixture
def make(make_rig, tmp_path):
    """m2 is on the shortest way from h1 to h2, and m1 is not."""

    def make(m1=None, m2=None, stopped="down", **more):
        servers = {"m1": m1 or server(firewall={}), "m2": m2 or server(ids=ON_DEMAND)}
        rig = make_rig(state=tmp_path / "state.db", **grown(servers, ["m2 s2"]) | more)
        for name in states(rig):
            rig.launcher.stopped_ports[name] = stopped
            rig.launcher.set_running(name, False)
        return rig.connect()

    return make


def states(rig):
    return {each["name"]: each["state"] for each in rig.service.status()["on_demand"]}


def reasons(rig):
    return {each["name"]: each["reason"] for each in rig.service.status()["on_demand"] if each["reason"]}


def served(rig, name="web"):
    """Return the servers of a request, once it is installed."""
    rig.eventually(lambda: rig.switching.installed(name), 60)
    return [server for server, _ in rig.switching.committed.entries[name].realization.needed_instances]


def watch(rig, *ports):
    """Return a set that gets what happens to a packet to each port, after every message."""
    seen = set()
    rig.after_message = lambda kind: seen.update((port, tuple(rig.send(port) or ["dropped"])) for port in ports)
    return seen


@pytest.mark.parametrize(
    ("stopped", "ids"),
    [("down", ON_DEMAND), ("up", ON_DEMAND), ("missing", ON_DEMAND), ("missing", NAMED | {"mode": "routed"})],
)
def test_an_instance_starts_for_its_first_request_and_stops_after_its_last(make, stopped, ids):
    rig = make(m2=server(ids=ids), stopped=stopped)
    rig.submit("rest")
    rig.launcher.seconds = 2
    for _ in range(3):  # a part that failed this often would be held down
        rig.run(5)
        status = rig.service.status()
        assert not (status["down"] or status["cabling"] or status["silent"] or status["unchecked"] or rig.down())
        assert states(rig) == {"ids@m2": "stopped"} and not rig.launcher.calls
        assert not rig.submit("web", 80, chain="ids")["installed"] and rig.took == pytest.approx(START_WAIT)
        assert states(rig) == {"ids@m2": "starting"} and rig.send(80) is None and rig.send(81) == []
        assert rig.run(1.3, lambda: rig.switching.installed("web")) and rig.launcher.running
        assert rig.send(80) == ["ids"] and rig.submit("mail", 25, chain="ids")["installed"] and rig.exact()
        rig.depart("web")
        rig.run(2 * IDLE)
        rig.depart("mail")
        rig.run(IDLE - 0.1)
        assert rig.launcher.calls == ["start ids@m2"]
        rig.run(0.3)
        assert rig.launcher.calls == ["start ids@m2", "stop ids@m2"]
        rig.launcher.calls.clear()


def test_a_request_that_comes_while_it_stops_waits_for_the_next_start(make):
    rig = make()
    assert rig.submit("web", chain="ids")["installed"]
    rig.depart("web")
    rig.launcher.seconds = 2
    rig.eventually(lambda: len(rig.launcher.calls) == 2)
    assert not rig.submit("web", chain="ids")["installed"] and rig.send() is None
    assert served(rig) == ["m2"] and rig.launcher.calls == ["start ids@m2", "stop ids@m2", "start ids@m2"]


def test_one_that_drops_probes_is_up_a_little_after_its_ports(make):
    rig = make()
    carry, [(_, in_port), _] = rig.switches["s2"].on_packet_out, rig.launcher.ports["ids@m2"]
    rig.switches["s2"].on_packet_out = lambda port, frame: port != in_port and carry(port, frame)
    rig.submit("web", chain="ids")
    assert served(rig) and FIRST_PROBE < rig.now < FIRST_PROBE + 1 and "ids@m2" in rig.service.status()["unchecked"]


@pytest.mark.parametrize(
    ("fault", "stopped", "reason"),
    [
        ("fails", "down", "the launcher's start ended with status 1: no licence"),
        ("hangs", "down", "the launcher's start did not end within 10 s"),
        ("lies", "missing", "its ports are down or missing 10 s after its start"),
        ("lies", "up", "it passes no probe 10 s after its start"),
    ],
)
def test_after_a_failed_start_the_request_goes_elsewhere_and_the_instance_is_tried_later(make, fault, stopped, reason):
    rig = make(m1=server(ids=ON_DEMAND), stopped=stopped)
    rig.submit("web", chain="ids")
    assert served(rig) == ["m2"]
    rig.depart("web")
    rig.run(2 * IDLE)
    rig.launcher.faults["start", "ids@m2"] = fault
    rig.submit("web", 80, chain="ids")
    assert rig.submit("other", 81)["installed"] and rig.took < 0.1
    assert served(rig) == ["m1"] and rig.send() == ["ids"]
    assert (rig.service.status()["down"], reasons(rig)) == (["ids@m2"], {"ids@m2": reason})
    rig.launcher.calls.clear()
    rig.run(FIRST_RETRY + 1)
    assert rig.launcher.calls[0] == "start ids@m2" and rig.service.status()["down"] == ["ids@m2"]
    rig.launcher.faults.clear()
    rig.run(rig.launcher.timeout + 2 * FIRST_RETRY + IDLE + 2)
    assert states(rig) == {"ids@m1": "running", "ids@m2": "stopped"} and not rig.service.status()["down"]


def test_retries_slow_down_pause_for_a_drain_and_bring_the_displaced_back(make):
    rig = make()
    rig.launcher.faults["start", "ids@m2"] = "fails"
    rig.submit("web", chain="ids")
    rig.run(8 * FIRST_RETRY)
    assert rig.launcher.calls == ["start ids@m2", "stop ids@m2"] * 4 and rig.state("web")["displaced"]
    rig.launcher.faults.clear()
    rig.drain("m2")
    rig.run(9 * FIRST_RETRY)
    assert len(rig.launcher.calls) == 8
    rig.drain("m2", False)
    assert served(rig) == ["m2"] and not reasons(rig)


def test_a_stop_that_fails_is_named_and_repeated(make):
    rig = make()
    rig.launcher.faults["stop", "ids@m2"] = "fails"
    rig.submit("web", chain="ids")
    rig.depart("web")
    assert "the launcher's stop ended with status 1" in rig.eventually(lambda: reasons(rig))["ids@m2"]
    rig.launcher.faults.clear()
    rig.run(FIRST_RETRY + IDLE + 2)
    assert states(rig) == {"ids@m2": "stopped"} and not rig.launcher.running and not rig.service.status()["down"]


@pytest.mark.parametrize("stopped", ["down", "up"])
def test_one_that_dies_is_started_again(make, stopped):
    rig = make(stopped=stopped)
    rig.submit("web", chain="ids")
    rig.launcher.set_running("ids@m2", False)
    rig.run(4)
    assert rig.service.status()["down"] == ["ids@m2"] and rig.state("web")["displaced"]
    assert rig.run(DOWN_FOR + FIRST_RETRY, lambda: rig.switching.installed("web"))
    assert rig.launcher.calls == ["start ids@m2", "stop ids@m2", "start ids@m2"] and rig.send() == ["ids"]


@pytest.mark.parametrize("stopped", ["down", "missing"])
def test_a_drain_onto_instances_that_have_yet_to_start_loses_no_packet(make, stopped):
    """Some of the requests go to a function that runs. Tags are so few that each gets the one that another had."""
    quick = NAMED | {"idle_timeout": 0}
    both = server(ids=quick, firewall={})
    rig = make(both, both, stopped, dataplane={"max_tags": 5}, admission={"policy": "greedy"})
    chains = dict(enumerate(("ids", "firewall") * 2, 80))
    rig.submit_many([wish(f"r{port}", port, chain=chain) for port, chain in chains.items()])
    assert [served(rig, f"r{port}") for port in chains] == [["m2"]] * 4
    rig.launcher.seconds, seen = 7, watch(rig, *chains)
    rig.drain("m2")
    assert not rig.state("r80")["installed"] and states(rig) == {"ids@m1": "starting", "ids@m2": "running"}
    assert [served(rig, f"r{port}") for port in chains] == [["m1"]] * 4 and "stop ids@m2" not in rig.launcher.calls
    rig.run(LINGER + 8)
    assert seen == {(port, (chain,)) for port, chain in chains.items()}
    assert rig.launcher.running == {"ids@m1"} and rig.exact()


def test_an_update_that_adds_the_function_does_not_go_on_without_it(make):
    rig = make()
    rig.submit("web", chain="firewall")
    rig.launcher.seconds = 3
    assert not rig.call(rig.service.update, "web", {"chain": "firewall ids"})["installed"]
    assert rig.send() is None and served(rig) == ["m1", "m2"] and rig.send() == ["firewall", "ids"]


def test_a_request_that_fails_open_skips_a_failed_instance_but_not_one_that_starts(make):
    rig = make()
    rig.launcher.seconds, rig.launcher.faults["start", "ids@m2"] = 2, "fails"
    rig.submit("web", chain="firewall ids", fail_open=["ids"])
    assert rig.send() is None and served(rig) == ["m1"]
    rig.launcher.faults.clear()
    seen = watch(rig, 80)
    rig.run(FIRST_RETRY + 4)
    assert seen == {(80, ("firewall",)), (80, ("firewall", "ids"))} and served(rig) == ["m1", "m2"]


def test_a_tap_and_a_loan_start_their_instances(make):
    functions = {"ids": ON_DEMAND, "copy": ON_DEMAND | {"mode": "tap"}}
    rig = make(m2=server(**functions), admission={"lend": True})
    rig.submit("tapped", 25, chain="copy", bandwidth=300)
    assert served(rig, "tapped") == ["m2"] and rig.launcher.running == {"copy@m2"}
    assert rig.submit("web", 80, chain="ids", benefit=1e-6)["state"] == "standby"
    assert served(rig) == ["m2"] and rig.state("web")["borrowed"] and rig.send() == ["ids"]


def test_a_router_between_two_switches(make_rig):
    router = server(r=ON_DEMAND | {"mode": "routed", "ports": [{"s1": "west"}, {"s2": "east"}]})
    rig = make_rig(**grown({"m2": router}, ["m2 s1", "m2 s2"])).connect()
    assert not rig.down() and rig.submit("web", chain="r")["installed"] and rig.send() == ["r"]


@pytest.mark.parametrize("fault", [None, "fails", "hangs"])
def test_a_restart_disturbs_no_running_instance_whatever_the_launcher_does(make, fault):
    rig = make(m2=server(ids=ON_DEMAND, dpi=ON_DEMAND, unused=ON_DEMAND))
    rig.submit_many([wish("web", 80, chain="ids"), wish("mail", 25, chain="dpi")])
    rig.depart("mail")
    rig.run(1.5)
    rig.changes()
    rig.launcher.calls.clear()
    rig.launcher.faults["start", "ids@m2"] = fault
    rig.restart()
    assert rig.connect().state("web")["installed"]
    rig.run(2 * rig.launcher.timeout)
    assert rig.launcher.calls == ["start ids@m2", "stop dpi@m2"] and not rig.changes() and not reasons(rig)


def test_a_restart_takes_up_a_start_and_waits_for_the_switches(make):
    rig = make()
    rig.launcher.seconds = 3
    rig.submit("web", chain="ids")
    rig.restart()
    assert not rig.connect().state("web")["installed"] and rig.send() is None
    rig.restart()
    rig.run(2 * rig.launcher.timeout)
    assert states(rig) == {"ids@m2": "starting"} and served(rig.connect()) == ["m2"] and rig.send() == ["ids"]


def test_with_no_launcher_it_is_down_and_the_status_says_why(make, caplog):
    rig = make()
    launcher, rig.launcher = rig.launcher, None
    rig.restart()
    rig.connect().run(1)
    assert "--launcher" in reasons(rig)["ids@m2"] and caplog.text.count("--launcher") == 1
    assert "function ids@m2" in rig.submit("web", chain="ids")["reason"]["message"]
    rig.launcher = launcher
    rig.restart()
    assert served(rig.connect()) == ["m2"] and not reasons(rig)


@pytest.mark.parametrize(("functions", "calls"), [({"other": {}}, ["stop ids@m2"]), ({"ids": {}}, [])])
def test_a_reload_stops_an_instance_that_it_removes_and_not_one_that_is_to_run_always(make, functions, calls):
    rig = make()
    rig.submit("web", chain="ids")
    rig.topology["nodes"]["m2"] = server(**functions)
    rig.call(rig.service.reload, True)
    rig.run(2 * IDLE)
    assert rig.launcher.calls == ["start ids@m2", *calls] and not states(rig)
    assert rig.state("web")["installed"] == (not calls)


@pytest.mark.parametrize("seed", SEEDS)
def test_packets_pass_only_instances_that_run_whatever_happens(make, seed):
    rng, tally, chains = random.Random(seed), Counter(), {}
    functions = {"ids": NAMED, "dpi": ON_DEMAND | {"idle_timeout": 0}, "firewall": {}}
    rig = make(server(**functions), server(**functions), rng.choice(("down", "missing")), rng=rng)
    launcher, names, guarded = rig.launcher, sorted(states(rig)), set()

    def check(kind):
        for port in sorted(chains) if kind in (fake_switch.FLOW_MOD, None) else ():
            installed = rig.switching.installed(f"r{port}")
            journey = rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2", dst_port=port))
            if installed:
                guarded.add(port)
                tally["installed"] += 1
                used = rig.switching.committed.entries[f"r{port}"].realization.needed_instances
                assert {f"{f}@{at}" for at, f in used if f != "firewall"} <= launcher.running
            if port in guarded and journey.host:
                assert journey.functions == chains[port].split()

    assert rig.submit("rest")["installed"]
    rig.after_message = check
    for port in range(1, 60):
        what = rng.choice(("submit",) * 4 + ("depart",) * 3 + ("drain", "mend", "mend", "fault", "restart"))
        if what == "submit":
            chains[port] = rng.choice(("ids", "dpi", "ids dpi", "firewall ids"))
            rig.service.submit(wish(f"r{port}", port, chain=chains[port]))
        elif what == "depart" and chains:
            del chains[leaving := rng.choice(sorted(chains))]
            rig.service.depart(f"r{leaving}")
        elif what == "drain":
            rig.service.drain("node", rng.choice(("m1", "m2")), True)
        elif what == "mend":
            launcher.faults.clear()
            rig.service.drain("node", rng.choice(("m1", "m2")), False)
        elif what == "fault":
            launcher.faults[rng.choice(("start", "stop")), rng.choice(names)] = rng.choice(("fails", "hangs", "lies"))
        elif what == "restart":
            rig.restart()
            for name in rig.switches:
                rig.plug_in(name)
        launcher.seconds = rng.choice((0, 0.1, 2.5))
        rig.run(rng.choice((0, 0.002, 0.06, 0.4, 3)))
        check(None)
    launcher.faults.clear()
    for name in ("m1", "m2"):
        rig.service.drain("node", name, False)
    assert rig.run(LONGEST_RETRY, lambda: not reasons(rig) and rig.at_rest() and rig.exact()), rig.difference
    assert rig.service.status()["accepted"] == len(chains) + 1 and tally["installed"]
    for port in list(chains):
        del chains[port]
        rig.service.depart(f"r{port}")
    rig.run(launcher.timeout * 2 + FIRST_RETRY * 2 + IDLE)
    assert set(states(rig).values()) == {"stopped"} and rig.exact()
