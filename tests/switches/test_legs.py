"""Nodes with several legs and no switch of their own: bonded hosts, and functions between two switches."""

import pytest

from ryu_app.switches.bonds import STALE_AFTER
from tests.switches.fake_switch import FLOW_MOD
from tests.switches.rig import TRIANGLE, wish

LEGS = {"a": "s1", "b": "s1", "c": "s3"}


@pytest.fixture
def bonded(make_rig):
    """h1 has two legs on s1 and one on s3. No packet from any of them may ever skip the firewall."""
    links = [link for link in TRIANGLE["links"] if link["ends"][0] != "h1"]
    links += [{"id": leg, "ends": ["h1", switch], "capacity": 10} for leg, switch in LEGS.items()]
    nodes = TRIANGLE["nodes"] | {"h1": {"kind": "host", "bond": True}}
    rig = make_rig(nodes=nodes, links=links, admission={"policy": "greedy"}, audit_interval=10).connect()
    assert rig.submit("web", 80, chain="firewall", bandwidth=6)["installed"] and rig.submit("rest")["installed"]

    def check(kind):
        assert kind != FLOW_MOD or all(rig.send(leg=leg) in (None, ["firewall"]) for leg in range(3))

    rig.after_message = check
    return rig


def carried(rig):
    rig.eventually(lambda: rig.at_rest() and rig.state("web")["installed"])
    assert rig.exact(), rig.difference
    return rig.links("web")[0], [bool(rig.send(leg=leg)) for leg in range(3)]


def test_the_leg_on_which_the_host_is_heard_is_used_and_the_others_are_no_fault(bonded):
    assert carried(bonded) == ("a", [True, True, False])
    status = bonded.service.status()
    assert (status["down"], status["standby_links"], status["cabling"]) == ([], ["b", "c"], [])


def test_one_legs_capacity_is_all_that_is_promised(bonded):
    assert bonded.submit("more", 81, bandwidth=6)["state"] == "standby"


@pytest.mark.parametrize(("leg", "passing"), [("b", [True, True, False]), ("c", [False, False, True])])
def test_a_request_follows_the_bond_when_a_cable_is_pulled(bonded, leg, passing):
    bonded.set_link("a", False)
    bonded.use_leg("h1", leg)
    bonded.run(0.2)
    assert carried(bonded) == (leg, passing) and bonded.service.status()["down"] == ["a"]
    bonded.set_link("a", True)
    bonded.run(10)
    assert carried(bonded) == (leg, passing) and bonded.service.status()["down"] == []


def test_a_request_follows_a_bond_that_changes_legs_with_all_cables_in(bonded):
    bonded.use_leg("h1", "c")
    bonded.run(STALE_AFTER + 1.5)
    assert carried(bonded) == ("c", [False, False, True])


def test_a_request_follows_the_bond_when_its_switch_dies(bonded):
    bonded.disconnect("s1")
    bonded.alive.remove("s1")
    for link in ("s1-s2", "s1-s3"):
        bonded.set_link(link, False)
    bonded.use_leg("h1", "c")
    bonded.eventually(lambda: "c" in (bonded.links("web") or ()) and bonded.state("web")["installed"], 5)
    assert bonded.send(leg=2) == ["firewall"]


@pytest.mark.parametrize("dies", [False, True])
def test_no_packet_changes_chains_at_a_router_while_a_bonds_old_switch_is_away(make_rig, dies):
    links = [link for link in TRIANGLE["links"] if link["ends"][0] != "h1"]
    links += [{"id": leg, "ends": ["h1", switch], "capacity": 10} for leg, switch in LEGS.items()]
    server = {"kind": "server", "capacity": 100, "functions": {"r": {"mode": "routed"}, "a": {}, "b": {}}}
    rig = make_rig(nodes=TRIANGLE["nodes"] | {"h1": {"kind": "host", "bond": True}, "m1": server}, links=links)
    assert rig.connect().submit("rest", chain="r a")["installed"]
    rig.disconnect("s1")
    rig.use_leg("h1", "c")
    rig.eventually(lambda: "c" in (rig.links("rest") or ()), 30)
    rig.service.submit(wish("web", 80, chain="b r", avoid="s1-s3"))
    assert not rig.run(2, lambda: rig.send(leg=0) not in (None, ["r", "a"]) or rig.send(leg=2) == ["r"])
    if dies:
        rig.alive.remove("s1")
        for link in ("s1-s2", "s1-s3"):
            rig.set_link(link, False)
    else:
        rig.connect("s1")
    rig.eventually(lambda: rig.state("web")["installed"], 10)
    assert rig.send(leg=2) == ["b", "r"]


def test_a_bond_that_spreads_over_two_switches_is_a_warning(bonded):
    def warnings():
        return [each["code"] for each in bonded.status("s3")["warnings"]]

    assert not bonded.run(35, warnings)
    bonded.switches["s3"].packets = lambda rule: int(bonded.now)
    assert bonded.eventually(warnings, 35) == ["other_leg"]
    bonded.switches["s3"].packets = lambda rule: 3
    bonded.eventually(lambda: not warnings(), 15)


def test_a_bond_is_never_a_way_between_its_switches(bonded):
    for link in ("s1-s2", "s1-s3"):
        bonded.set_link(link, False)
    bonded.run(1)
    assert bonded.submit("through", **{"from": "h3"})["state"] == "standby"


def between(function, joined=False):
    """h1 - s1 - r - s2 - h2, and perhaps a link from s1 to s2."""
    router = {"kind": "server", "capacity": 100, "functions": {"box": function | {"ports": [{"s1": 7}, {"s2": 8}]}}}
    nodes = {name: TRIANGLE["nodes"][name] for name in ("s1", "s2", "h1", "h2", "h3")} | {"r": router}
    ends = ["h1 s1", "h3 s1", "h2 s2", "r s1", "r s2", *["s1 s2"] * joined]
    return {"nodes": nodes, "links": [{"ends": each.split(), "capacity": 100} for each in ends]}


@pytest.mark.parametrize("mode", ["routed", "wire"])
def test_a_function_between_two_switches_carries_its_chains_both_ways_and_nothing_else(make_rig, mode):
    rig = make_rig(**between({"mode": mode})).connect()
    assert rig.submit("east", 80, chain="box")["installed"]
    assert rig.submit("west", 81, chain="box", to="h1", **{"from": "h2"})["installed"]
    assert rig.submit("plain", 82)["state"] == "standby"
    assert rig.send(80) == rig.send(81, "h2", "h1") == rig.send(9, "h2", "h1", src_port=80) == ["box"]
    assert rig.send(82) is None and rig.eventually(rig.at_rest) and rig.exact()
    rig.set_link("r-s2", False)
    rig.eventually(lambda: rig.state("east")["state"] == "standby")


def test_a_walk_leaves_such_a_function_by_its_other_leg(make_rig):
    rig = make_rig(**between({"mode": "routed"}, joined=True)).connect()
    assert rig.submit("back", chain="box", to="h3")["installed"] and rig.send(sink="h3") == ["box"]
    assert sorted(rig.links("back")) == ["h1-s1", "h3-s1", "r-s1", "r-s2", "s1-s2"]


def test_a_nat_between_two_switches_is_entered_only_from_inside(make_rig):
    rig = make_rig(**between({"mode": "routed", "snat": "192.0.2.9"})).connect()
    assert rig.submit("out", chain="box")["installed"] and rig.send() == ["box"]
    assert rig.submit("in", 81, chain="box", to="h1", **{"from": "h2"})["state"] == "standby"
