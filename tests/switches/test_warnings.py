"""Rules of others that outrank Pathfold's, switches without meters, and how the status and explain show the wiring."""

import json
import random

import pytest

from ryu_app.api import explanation
from ryu_app.api.parameters import ExplainQuery
from ryu_app.api.responses.network import NetworkState
from ryu_app.api.responses.status import Status
from ryu_app.api.responses.traces import Explanation
from ryu_app.cli import explain as explain_text
from ryu_app.cli import render
from ryu_app.rules import identifiers, pipeline
from ryu_app.rules.flows import OFPP_CONTROLLER, Rule, output
from ryu_app.switches import foreign_rules, openflow
from ryu_app.switches.port_tracker import OFPP_LOCAL
from tests.switches.fake_switch import FLOW_MOD
from tests.switches.rig import TRIANGLE, arp_frame, grown

IP, TCP = (("eth_type", 0x0800),), (("eth_type", 0x0800), ("ip_proto", 6))
FROM_H1 = (("in_port", 1),)
LLDP = ("eth_dst", 0x0180C200000E), ("eth_type", 0x88CC)


def plant(rig, table, priority, match, name="s1"):
    """Add someone else's rule, and return what deletes it."""
    switch = rig.switches[name]
    rule = Rule(switch.dpid, table, priority, match, 0xBEEF, (output(OFPP_CONTROLLER),))
    assert not switch.handle(FLOW_MOD, 0, openflow.add_rule(0, rule, metered=False)[8:])
    return lambda: switch.remove([(table, priority, frozenset(match))])


def warnings(rig, name="s1"):
    return [each["message"] for each in rig.status(name)["warnings"]]


def words(lines):
    return " ".join(" ".join(lines).split())


@pytest.fixture
def explain(monkeypatch):
    def ask(rig, source="h1", destination="h2", **more):
        monkeypatch.setattr("ryu_app.switches.session.Answer.wait", lambda it, _: rig.run(1, lambda: it.complete))
        query = ExplainQuery(source=source, destination=destination, seconds="0", **more)
        answer = explanation.explain(rig.service, query, lambda: None)
        Explanation.model_validate_json(json.dumps(answer), extra="forbid")
        return answer

    return ask


@pytest.mark.parametrize(
    ("table", "priority", "match", "named"),
    [
        (0, 65535, FROM_H1 + IP, True),
        (0, 65535, (), True),
        (0, pipeline.ENTRY_PRIORITY, TCP, True),
        (0, 65535, (("eth_type", 0x0806),), True),
        (pipeline.SOURCE_TABLE, 9, IP, True),
        (pipeline.CLAIM_TABLE, 65000, TCP, True),
        (pipeline.PLACEMENT_TABLE, 65000, FROM_H1, True),
        (0, pipeline.ENTRY_PRIORITY - 1, FROM_H1 + IP, False),
        (0, 32768, (), False),
        (0, 65535, LLDP, False),
        (0, 65535, (("in_port", 77),), False),
        (0, 65535, (("metadata", (pipeline.UNCLAIMED, pipeline.UNCLAIMED)),), False),
        (7, 65535, (), False),
    ],
)
def test_a_rule_that_outranks_ours_is_named_and_left_in_place(rig, caplog, table, priority, match, named):
    rig.submit("a", 80, chain="firewall")
    delete = plant(rig, table, priority, match)
    rig.run(1.1)
    assert [f"table {table}, priority {priority}, cookie 0xbeef" in each for each in warnings(rig)] == [True] * named
    assert caplog.text.count("outranks") == named and rig.switching.ready()
    status = words(render.status(rig.service.status()))
    assert ("Warning s1: someone else's rule" in status and "3 of 3 ready, with 1 warning" in status) == named
    dumps = rig.switches["s1"].dumps
    rig.run(5)
    assert rig.switches["s1"].dumps == dumps
    delete()
    rig.eventually(lambda: not warnings(rig), 1.1)


def test_on_a_switch_with_one_table_only_a_rule_above_a_claim_is_named(make_rig):
    rig = make_rig()
    rig.switches["s1"].resubmits = False
    rig.connect().submit("a", 80)
    priority = rig.service.entry("a")[1].allocation.priority
    for above, port in ((-1, 80), (0, 81), (0, 80)):
        plant(rig, 0, priority + above, (*TCP, ("tcp_dst", port)))
    [message] = rig.eventually(lambda: warnings(rig), 1.1)
    assert message.endswith(f"priority {priority}, cookie 0xbeef, for eth_type=0x0800, ip_proto=6, tcp_dst=80")


@pytest.mark.parametrize("seed", range(5))
def test_the_index_finds_what_comparing_every_pair_does(seed):
    rng = random.Random(seed)

    def some_rule():
        mask = rng.choice((0xFFFF, 0xFFFC, 0xFFF8))
        fields = ("in_port", rng.randint(1, 3)), ("tcp_dst", (rng.randrange(64) & mask, mask))
        match = fields[0], *TCP, *rng.choice(((fields[1],),) * 9 + ((("ipv4_dst", "10.0.0.0/24"),),))
        return Rule(1, 212, rng.randrange(40), match[rng.random() < 0.2 :], 0)

    def meet(one, other):
        ports = [dict(rule.match).get("tcp_dst", (0, 0)) for rule in (one, other)]
        places = {dict(rule.match).get("in_port") for rule in (one, other)} - {None}
        return len(places) < 2 and any(all(n & mask == value for value, mask in ports) for n in range(64))

    ours, theirs = ([some_rule() for _ in range(count)] for count in (8, 60))
    flows = [openflow.Flow(openflow.flow_key(rule), 0, frozenset(), b"", 0, 0) for rule in theirs]
    steps = foreign_rules.outranking(flows, list(map(openflow.flow_key, ours)), {1, 2, 3})
    with pytest.raises(StopIteration) as end:
        while True:
            next(steps)
    expected = {openflow.flow_key(r) for r in theirs if any(r.priority >= o.priority and meet(r, o) for o in ours)}
    assert {flow.key for flow in end.value.value} == expected and 0 < len(expected) < 55


def test_explain_names_the_rule_only_for_the_packets_that_it_takes(rig, explain):
    rig.submit("a", chain="firewall")
    plant(rig, 0, 65535, (*FROM_H1, *TCP, ("tcp_dst", 23)))
    rig.eventually(lambda: warnings(rig))
    assert explain(rig, dst_port="80")["stop"] is explain(rig, dst_port="23", ip_version="6")["stop"] is None
    answer = explain(rig, dst_port="23")
    assert (answer["stop"]["code"], answer["stop"]["hop"]) == ("foreign_rule", 0)
    assert "Outranked someone else's rule on s1" in words(explain_text._explanation(answer))
    assert "priority 65535" in answer["stop"]["message"]
    rig.submit("deny", 23, action="drop", bandwidth=None, benefit=None, to="h3")
    denied = explain(rig, destination="h3", dst_port="23")
    assert denied["verdict"] == "dropped" and "priority 65535" in denied["notes"][0]


def test_explain_finds_a_rule_further_along_and_one_that_takes_the_replies(rig, explain):
    rig.submit("a")
    for match, hop in (((*TCP, ("tcp_src", 80)), 2), ((("eth_dst", identifiers.label(1, 0)),), 1)):
        plant(rig, 0, pipeline.LABEL_PRIORITY, match, "s2")
        rig.run(1.1)
        assert explain(rig, dst_port="80")["stop"]["hop"] == hop


@pytest.mark.parametrize("policing", [True, False])
def test_a_switch_that_comes_back_without_meters_is_a_warning_and_carries_on(make_rig, caplog, policing):
    rig = make_rig(dataplane={"policing": policing}).connect()
    rig.submit("a", chain="firewall")
    assert not warnings(rig)
    rig.disconnect("s1")
    rig.switches["s1"].reboot()
    rig.switches["s1"].max_meter = 0
    rig.connect("s1").eventually(lambda: rig.switching.installed("a"))
    assert rig.send() == ["firewall"]
    assert [each["code"] for each in rig.status("s1")["warnings"]] == ["no_meters"] * policing
    assert caplog.text.count("switch s1: it has no meters") == policing
    Status.model_validate_json(json.dumps(rig.service.status()), extra="forbid")


def test_a_switch_that_lists_meters_and_refuses_them_all_is_a_warning(rig):
    rig.disconnect("s1")
    rig.switches["s1"].reboot()
    rig.switches["s1"].meter_capacity = 0
    assert "refuses meters" in warnings(rig.connect("s1"))[0]


@pytest.fixture
def wired(make_rig):
    """h1 is a bond with two legs on s1 and one on s3, h2 is on s2's own port, and a box stands between s1 and s2."""
    box = {"mode": "wire", "ports": [{"s1": "box-in"}, {"s2": 8}]}
    nodes = {"h1": {"kind": "host", "bond": True}, "r": {"kind": "server", "capacity": 99, "functions": {"box": box}}}
    topology = grown(nodes, ["r s1", "r s2"], without=["h1 s1", "h2 s2"])
    for leg, switch in {"a": "s1", "b": "s1", "c": "s3"}.items():
        topology["links"].append({"id": leg, "ends": ["h1", switch], "capacity": 99, "ports": {switch: f"eth-{leg}"}})
    topology["links"].append({"ends": ["h2", "s2"], "capacity": 99, "ports": {"s2": "LOCAL"}})
    rig = make_rig(**topology)
    rig.renumber("s2", {rig.hosts["h2"].port: OFPP_LOCAL})
    rig.switches["s2"].port_names[OFPP_LOCAL] = "br0"
    assert rig.connect().submit("web", chain="box")["installed"]
    return rig


def test_the_network_has_names_beside_numbers_and_an_idle_leg_is_no_fault(wired):
    network = wired.service.network_state()
    NetworkState.model_validate_json(json.dumps(network), extra="forbid")
    links = {link["id"]: link for link in network["links"]}
    assert (links["h2-s2"]["ports"], links["h2-s2"]["port_names"]) == ([None, 0xFFFFFFFE], [None, "LOCAL"])
    assert [(links[leg]["up"], "standby" in links[leg]) for leg in "abc"] == [(True, False), (True, True), (True, True)]
    text = words(render.network(network))
    for expected in ("h2 - s2:LOCAL", "h1 - s3:eth-c", "idle leg", "box@r s1:box-in s2:8", "MAC BOND"):
        assert expected in text
    status = words(render.status(wired.service.status()))
    assert "Idle legs of bonds: b, c" in status and "Down" not in status


def test_explain_follows_a_bond_and_legs_and_names_ports(wired, explain):
    answer = explain(wired)
    rows = [render.hop_cells(hop)[:4] for hop in answer["hops"]]
    assert rows[:2] == [["s1", "eth-a", "box-in", "box on r"], ["s2", "8", "LOCAL", "h2"]]
    assert all(hop["present"] for hop in answer["hops"])
    first = answer["hops"][0]  # the fake switches count 3 packets on every rule
    assert (first["packets"], first["dropped_at_other_legs"], answer["stop"]["code"]) == (6, 3, "other_leg")
    assert "s3 port eth-c has counted 3 frames that matched no request" in answer["notes"]


def test_a_cabling_problem_on_the_walk_is_a_note_and_the_status_is_not_clean(wired, explain):
    wired.switches["s1"].blocked.update(port for _, port in wired.service.network.host_ports(wired.hosts["h1"]))
    wired.eventually(lambda: len(wired.service.status()["cabling"]) == 2)
    assert "3 of 3 ready, with 2 cabling problems" in words(render.status(wired.service.status()))
    assert any(note.startswith("s1 port eth-a is up but takes in no frames") for note in explain(wired)["notes"])


def test_a_wrong_mac_is_a_note_though_every_hop_counts(make_rig, explain):
    rig = make_rig(nodes=TRIANGLE["nodes"] | {"h1": {"kind": "host", "mac": "52:54:00:00:00:01"}}).connect()
    rig.submit("web")
    rig.switches["s1"].packet_in(1, arp_frame(1, "52:54:00:00:00:02", "10.0.0.1", "10.0.0.2"))
    answer = explain(rig)
    assert not answer["stop"] and any(note.startswith("h1 should have the MAC") for note in answer["notes"])
