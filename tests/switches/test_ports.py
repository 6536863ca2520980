"""Ports are followed by name when their numbers change, and those given by number are distrusted when they do."""

import pytest

from ryu_app.switches.port_tracker import OFPP_LOCAL
from tests.switches.fake_switch import FLOW_MOD
from tests.switches.flooding import BROADCAST, outputs

NAMES = {1: "h1-e0", 2: "h2-e0", 3: "fw-in", 4: "fw-out", 5: "mon-in", 6: "mon-out"}


def office(by_name):
    port = NAMES.get if by_name else int
    servers = {"m1": {"firewall": {"ports": [port(3), port(4)]}}, "m2": {"monitor": {"ports": [port(5), port(6)]}}}
    return {
        "nodes": {"s1": {"kind": "switch"}, "h1": {"kind": "host"}, "h2": {"kind": "host"}}
        | {name: {"kind": "server", "capacity": 100, "functions": functions} for name, functions in servers.items()},
        "links": [{"ends": [f"h{n}", "s1"], "capacity": 100, "ports": {"s1": port(n)}} for n in (1, 2)]
        + [{"ends": [name, "s1"], "capacity": 100} for name in servers],
    }


@pytest.fixture
def serving(make_rig, tmp_path):
    """Makes a rig that carries a request through the firewall, and fails if a packet ever arrives without that."""

    def make(by_name):
        rig = make_rig(state=tmp_path / "state.db", **office(by_name))
        if not by_name:
            rig.switches["s1"].port_names = dict(NAMES)
        assert rig.connect().submit("web", chain="firewall")["installed"]

        def check(kind):
            assert kind != FLOW_MOD or rig.send() in (None, ["firewall"])

        rig.after_message = check
        return rig

    return make


def numbers_of(rig, *names):
    by_name = {rig.switches["s1"].port_name(number): number for number in rig.switches["s1"].ports}
    return [by_name[name] for name in names]


def rebuild(rig, numbers):
    rig.disconnect("s1")
    rig.switches["s1"].reboot()
    rig.renumber("s1", numbers)


def swap_functions(rig):
    before = numbers_of(rig, "fw-in", "fw-out", "mon-in", "mon-out")
    rebuild(rig, dict(zip(before, before[2:] + before[:2], strict=True)))


def cabling(rig):
    return [(each["problem"], each["message"]) for each in rig.service.status()["cabling"]]


@pytest.mark.parametrize("restarts", [False, True])
def test_named_ports_are_followed_over_a_rebuild(serving, restarts):
    rig = serving(by_name=True)
    swap_functions(rig)
    if restarts:
        rig.restart()
    rig.connect().eventually(rig.at_rest)
    assert rig.send() == ["firewall"] and rig.exact() and not cabling(rig)
    assert not [event for event in rig.service.history(50)["events"] if event["type"] == "displaced"]


def test_a_named_port_is_followed_when_it_is_plugged_in_again(serving):
    rig = serving(by_name=True)
    rig.renumber("s1", dict(zip(numbers_of(rig, "fw-in", "h2-e0"), (40, 41), strict=True)))
    rig.run(0.1)
    rig.eventually(lambda: rig.state("web")["installed"] and rig.at_rest())
    assert rig.send() == ["firewall"] and rig.exact() and not cabling(rig)


def test_a_restart_changes_no_rule_where_ports_have_other_numbers(serving):
    rig = serving(by_name=True)
    swap_functions(rig)
    rig.connect().run(2)
    rig.changes()
    rig.restart()
    rig.connect().run(2)
    assert rig.state("web")["installed"] and not rig.changes()


def test_a_missing_name_is_named(serving):
    rig = serving(by_name=True)
    [number] = numbers_of(rig, "fw-out")
    rig.switches["s1"].delete_port(number)
    rig.eventually(lambda: rig.state("web")["state"] == "standby")
    rig.switches["s1"].add_port(number, "stranger")
    rig.run(5)
    assert cabling(rig) == [("missing_port", "s1 has no port fw-out, for the out port of firewall on m1")]
    assert rig.state("web")["state"] == "standby"


def test_long_names_are_known_by_their_start_unless_two_share_it(make_rig):
    topology = office(by_name=True)
    topology["nodes"]["m1"]["functions"]["firewall"]["ports"] = ["a-very-long-name-in", "fw-out"]
    rig = make_rig(**topology)
    switch, [number] = rig.switches["s1"], numbers_of(rig, "a-very-long-name-in")
    switch.port_names[number] = "a-very-long-nam"
    assert rig.connect().submit("web", chain="firewall")["installed"]
    switch.add_port(50, "a-very-long-nam")
    rig.eventually(lambda: rig.state("web")["state"] == "standby")
    assert [problem for problem, _ in cabling(rig)] == ["ambiguous_port"]


@pytest.mark.parametrize("by_name", [False, True])
def test_nothing_is_flooded_into_a_function_whose_ports_cannot_be_used(make_rig, by_name):
    rig = make_rig(**office(by_name), dataplane={"unmatched": "normal"})
    switch = rig.switches["s1"]
    if not by_name:
        switch.port_names = dict(NAMES)
    rig.connect().run(1)
    if by_name:
        switch.add_port(40, "fw-in")  # as with two long names that start alike
    else:
        rig.renumber("s1", {3: 40, 4: 41})
    switch.add_port(50, "printer")
    rig.run(2)
    h1, h2 = numbers_of(rig, "h1-e0", "h2-e0")
    frame = {"in_port": h1, "eth_src": 2, "eth_dst": BROADCAST, "eth_type": 0x88B5, "vlan_vid": 0, "metadata": 1 << 63}
    assert cabling(rig) and sorted(outputs(switch, frame)) == sorted([h2, 50])


def test_local_is_the_switchs_own_port(make_rig):
    topology = office(by_name=True)
    topology["links"][1]["ports"] = {"s1": "LOCAL"}
    rig = make_rig(**topology)
    rig.renumber("s1", {rig.hosts["h2"].port: OFPP_LOCAL})
    rig.switches["s1"].port_names[OFPP_LOCAL] = "br0"
    assert rig.connect().submit("web", chain="firewall")["installed"]
    assert rig.send() == ["firewall"] and rig.exact() and not cabling(rig)


@pytest.mark.parametrize("restarts", [False, True])
def test_numbered_ports_that_were_swapped_are_not_used(serving, restarts):
    rig = serving(by_name=False)
    swap_functions(rig)
    if restarts:
        rig.restart()
    rig.connect().run(3)
    rig.call(rig.service.reload, force=True)  # that cannot make it right
    rig.run(3)
    assert rig.state("web")["state"] == "standby" and rig.send() is None
    assert {problem for problem, _ in cabling(rig)} == {"renamed_port"}
    assert "port 3, for the in port of firewall on m1, was 'fw-in' and is now 'mon-in'" in cabling(rig)[0][1]
    rig.after_message, rig.renumbered = lambda kind: None, {}
    for server, function, ports in (("m1", "firewall", [5, 6]), ("m2", "monitor", [3, 4])):
        rig.topology["nodes"][server]["functions"][function]["ports"] = ports
    rig.call(rig.service.reload, force=True)
    rig.eventually(lambda: rig.state("web")["installed"])
    assert rig.send() == ["firewall"] and not cabling(rig)


def test_a_functions_port_with_a_new_name_waits_for_the_operator(serving):
    rig = serving(by_name=False)
    switch = rig.switches["s1"]
    for number in (1, 3):
        switch.delete_port(number)
        switch.add_port(number, f"veth{number}a7f")
    rig.run(5)
    rig.call(rig.service.reload)
    assert [problem for problem, _ in cabling(rig)] == ["renamed_port"] and rig.state("web")["state"] == "standby"
    rig.call(rig.service.reload, force=True)
    rig.eventually(lambda: rig.state("web")["installed"])
    rig.restart()
    rig.connect().run(1)
    assert rig.send() == ["firewall"] and not cabling(rig)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_switch_whose_dpid_has_changed_is_named(serving, by_name):
    rig = serving(by_name)
    rig.disconnect("s1")
    rig.switches["s1"].dpid = 0xABC
    rig.plug_in("s1")
    rig.run(1)
    [mismatch] = rig.service.status()["cabling"]
    assert (mismatch["node"], mismatch["problem"]) == ("s1", "changed_dpid")
    assert "0000000000000abc" in mismatch["message"] and "datapath-id=0000000000000001" in mismatch["message"]
