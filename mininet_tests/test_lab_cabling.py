"""The lab builds ports that are given by name or as LOCAL, a bonded host, and functions between two switches."""

import pytest

from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server
from mininet_tests.watching import arrives, passes
from mininet_tests.wire import assert_follows


def link(near, far, **ports):
    return {"ends": [near, far], "capacity": 1000, "ports": ports}


TOPOLOGY = {
    "nodes": {
        **dict.fromkeys(("s1", "s2"), SWITCH),
        **dict.fromkeys(("h1", "h2", "own"), HOST),
        "db": HOST | {"bond": True},
        "m1": server(firewall={"ports": ["fw-in", "fw-out"]}),
        "r": server(router={"mode": "routed", "ports": [{"s1": "to-router"}, {"s2": 9}]}),
        "w": server(guard={"type": "firewall", "ports": [{"s1": 20}, {"s2": 20}]}),
    },
    "links": [
        link("s1", "s2", s1="trunk.1", s2="trunk.2"),
        link("h1", "s1", s1="s2-eth9"),  # what the lab would call the router's other port
        link("h2", "s2"),
        link("own", "s2", s2="LOCAL"),
        link("db", "s1", s1="eth3"),
        link("db", "s2"),
        link("m1", "s1"),
        *(link(name, switch) for name in ("r", "w") for switch in ("s1", "s2")),
    ],
}


@pytest.fixture(scope="module")
def shared_lab():
    with start_lab(TOPOLOGY) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    shared_lab.leave_all()
    assert "Traceback" not in shared_lab.log()


def test_ports_have_their_stated_names_and_local_leads_to_a_host(lab):
    assert {"trunk.1", "s2-eth9", "eth3", "fw-in", "fw-out", "to-router"} < set(lab.vsctl("list-ports", "s1").split())
    state = lab.accept(request("in", "h1", "own", "firewall"))
    assert lab.carries("h1", "own") and lab.carries("h1", "own", version=6)
    assert_follows(lab, state)
    assert any("LOCAL" in rule for rule in lab.flows("s2"))
    lab.cut("own-s2")
    eventually(lambda: lab.state("in")["state"] == "standby")
    lab.mend("own-s2")
    lab.installed("in")
    assert lab.carries("h1", "own")


@pytest.mark.parametrize("function", ["router", "guard"])
def test_a_function_between_two_switches_is_entered_by_either_leg(lab, function):
    for sender, receiver in [("h1", "h2"), ("h2", "h1")]:
        state = lab.accept(request("across", sender, receiver, function, avoid=["s1-s2"]))
        assert_follows(lab, state)
        assert lab.carries(sender, receiver, version=6)
        lab.leave("across")


def test_a_bonded_host_moves_to_its_other_leg_and_back(lab):
    def await_leg(leg):
        with lab.udp("db") as source, lab.udp("h2", 5001) as sink:
            eventually(lambda: arrives(source, sink, b"which leg") and leg in passes(lab.state("out")))
        assert_follows(lab, lab.installed("out"))

    lab.submit(request("out", "db", "h2", "firewall"))
    await_leg("db-s1")
    lab.cut("db-s1")
    await_leg("db-s2")
    lab.mend("db-s1")
    await_leg("db-s1")
