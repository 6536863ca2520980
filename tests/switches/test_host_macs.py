"""Hosts are asked for their MACs, and what they send is compared with the topology."""

from dataclasses import replace

import pytest

from ryu_app.rules.identifiers import mac_number, mac_text
from ryu_app.rules.pipeline import NEIGHBOUR_TABLE
from ryu_app.switches.hops import trace
from ryu_app.switches.host_tracker import ANSWER_TIMEOUT, ASK_INTERVAL
from tests.switches.fake_switch import FLOW_MOD
from tests.switches.rig import grown

REAL, OTHER = "0e:12:34:56:78:9a", "52:54:00:00:00:09"  # a random MAC may begin as Pathfold's labels do


def give(rig, name, **facts):
    rig.hosts[name] = replace(rig.hosts[name], **facts)


def delivered_to(rig, host="h2"):
    """Return the MACs that the rules deliver to at a host's port, and those that s1 answers with for it."""
    node = rig.hosts[host]
    last = [
        rule.actions for rule in rig.switches[node.datapath].rules() if rule.actions[-1:] == (("output", node.port),)
    ]
    answers = [rule for rule in rig.switches["s1"].rules(NEIGHBOUR_TABLE) if ("arp_tpa", node.ip) in rule.match]
    macs = [action[2] for actions in last for action in actions if action[1] == "eth_dst"]
    return {mac_text(mac) for mac in macs + [rule.actions[1][2] for rule in answers if rule.actions]}


def cabling(rig):
    return {(each["node"], each["problem"]) for each in rig.switching.status()["cabling"]}


def test_a_mac_is_asked_for_and_remembered(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db")
    give(rig, "h2", mac=REAL)
    rig.connect().submit("a", chain="firewall")
    assert rig.eventually(rig.at_rest) and rig.exact() and delivered_to(rig) == {REAL}
    assert [node["mac"] for node in rig.service.network_state()["nodes"] if node["id"] == "h2"] == [REAL]
    network, entry = rig.service.entry("a")
    hops = trace(rig.switching.on_the_wire(network), entry, None)["forward"]
    assert f"eth_dst={REAL}" in hops[-1]["actions"]
    rig.hosts, _ = {}, rig.changes()  # nobody answers any more
    rig.restart()
    rig.connect().run(1)
    assert rig.state("a")["installed"] and not rig.changes() and not cabling(rig)


def test_a_request_is_not_installed_until_its_hosts_have_had_time_to_answer(make_rig):
    rig = make_rig()
    h2 = replace(rig.hosts.pop("h2"), mac=REAL)
    assert not rig.connect().submit("a")["installed"]
    rig.run(ANSWER_TIMEOUT)
    assert rig.state("a")["installed"] and rig.send() == []  # with the derived MAC
    rig.hosts["h2"] = h2
    rig.eventually(lambda: rig.switching._hosts.learnt.get("h2"), 5)
    rig.eventually(lambda: rig.switching.installed("a"))
    assert mac_number(REAL) in [action[-1] for rule in rig.switches["s2"].rules() for action in rule.actions]


@pytest.mark.parametrize("chain", ["", "firewall nat"])
def test_a_changed_mac_only_overwrites_the_rules_that_name_it(rig, chain):
    before = [rig.submit("a", 80, chain=chain)["realization"], rig.submit("other", to="h3")["realization"]]
    rig.changes()
    give(rig, "h2", mac=OTHER)
    rig.run(ASK_INTERVAL + 1)
    assert rig.exact() and delivered_to(rig) == {OTHER}
    assert [rig.state(name)["realization"] for name in ("a", "other")] == before
    changes = rig.changes()
    assert all(what == "add" and any(mac_number(OTHER) in act for act in rule.actions) for _, what, rule in changes)


def test_a_host_that_keeps_changing_its_mac_changes_the_rules_once_a_second(rig):
    rig.submit("a")
    rounds = set()
    rig.after_message = lambda kind: rounds.add(round(rig.now, 1)) if kind == FLOW_MOD else None
    for number in range(100):
        rig.say("h2", 1, "10.0.0.1", mac=f"52:54:00:00:00:{number:02x}")
        rig.run(0.03)
    assert 3 <= len(rounds) <= 8


def test_a_mac_or_address_cannot_be_taken_over_from_another_port(rig):
    rig.submit("a")
    rig.submit("b", to="h3")
    rig.changes()
    rig.say("h3", 2, "10.0.0.1", ip="10.0.0.2", mac=OTHER)
    rig.say("h3", 2, "10.0.0.1", mac=rig.hosts["h2"].mac)
    for mac in ("ff:ff:ff:ff:ff:ff", "00:00:00:00:00:00", "0e:00:00:00:00:01"):
        rig.say("h2", 2, "10.0.0.1", mac=mac)
    rig.run(2)
    assert not rig.changes() and cabling(rig) == {("h3", "wrong_address"), ("h3", "duplicate_mac")}


def test_two_hosts_can_swap_their_macs(rig):
    rig.submit("a")
    one, two = rig.hosts["h1"].mac, rig.hosts["h2"].mac
    give(rig, "h1", mac=two)
    give(rig, "h2", mac=one)
    rig.run(ASK_INTERVAL + 2)
    assert delivered_to(rig) == {one} and not cabling(rig)


@pytest.mark.parametrize(
    ("stated", "real", "problem"),
    [
        ({"mac": OTHER}, {"mac": REAL}, "wrong_mac"),
        ({}, {"ip": "10.0.0.77"}, "wrong_address"),
        ({"vlan": 100}, {"vlan": 200}, "wrong_vlan"),
        ({"vlan": 100}, {"vlan": None}, "wrong_vlan"),
    ],
)
def test_what_contradicts_the_topology_shows_in_cabling(make_rig, stated, real, problem):
    rig = make_rig(**grown({"h2": {"kind": "host", **stated}}))
    right = rig.hosts["h2"]
    give(rig, "h2", **real)
    rig.connect().submit("a")
    rig.say("h2", 1, "10.0.0.1")
    rig.run(2)
    assert cabling(rig) == {("h2", problem)} and delivered_to(rig) == {right.mac}
    rig.hosts["h2"] = right
    rig.eventually(lambda: not cabling(rig), 130)


def test_a_second_address_is_no_contradiction(rig):
    rig.say("h2", 1, "10.0.0.1", ip="192.0.2.1")
    assert not rig.run(3, lambda: cabling(rig))


@pytest.mark.parametrize(("port", "named"), [(40, {"h1"}), (None, {"h1", "h4"})])
def test_a_quiet_host_on_another_port_is_found_where_it_would_pass_its_chain_by(make_rig, port, named):
    rig = make_rig(**grown({"h4": {"kind": "host"}}, ["h4 s1"]), dataplane={"unmatched": "normal"})
    rig.switches["s1"].add_port(40, "spare")
    rig.connect().run(1)
    assert not cabling(rig)
    was = rig.hosts["h1"].port
    give(rig, "h1", port=port or rig.hosts["h4"].port)
    if not port:
        give(rig, "h4", port=was)
    rig.run(ASK_INTERVAL + 5)
    assert cabling(rig) == {(host, "wrong_address") for host in named}


def test_a_host_whose_first_answer_is_lost_is_asked_again_before_its_request_counts_as_installed(make_rig):
    rig = make_rig()
    give(rig, "h2", mac=REAL)
    hosts, rig.hosts = rig.hosts, {}
    for name in rig.switches:
        rig.plug_in(name)
    rig.run(0.04)
    rig.hosts = hosts
    rig.submit("a")
    rig.eventually(lambda: rig.state("a")["installed"])
    assert REAL in delivered_to(rig)
