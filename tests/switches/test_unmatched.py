"""Traffic that no request names goes on, and nothing else does."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from ryu_app.rules import identifiers
from ryu_app.rules.pipeline import BRIDGE_TABLE, ERROR_PRIORITIES
from ryu_app.service.exceptions import ConflictError
from ryu_app.switches.port_tracker import OFPP_LOCAL
from tests.rules.fake_table import Packet
from tests.switches import fake_switch, test_chaos
from tests.switches.flooding import flood
from tests.switches.rig import grown

TREE = grown(without=["s1 s2"])


def goes_on(rig, packet, switch="s1", port=1):
    """Return whether a frame is handed on as unmatched."""
    rule = rig.fake._look_up((switch, port), packet)
    return bool(rule and not rule.table and rule.priority < ERROR_PRIORITIES.start and (rule.actions or rule.goto))


@pytest.fixture(params=["normal", 7])
def rig(request, make_rig):
    return make_rig(**TREE, dataplane={"unmatched": request.param}).connect()


@pytest.mark.parametrize("ends", [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")])
def test_a_displaced_request_drops_its_packets_and_fragments(rig, ends):
    named = [Packet(*ends), Packet(*ends, later=True)]
    rig.submit("a", 80, chain="firewall")
    assert goes_on(rig, Packet(*ends, dst_port=81))
    rig.after_message = lambda kind: any(goes_on(rig, packet) for packet in named) and pytest.fail("a leak")
    rig.drain("m1")
    rig.drain("m1", False)
    rig.disconnect("s1")
    rig.switches["s1"].reboot()
    rig.connect("s1").eventually(rig.exact)
    rig.after_message = lambda kind: None
    rig.depart("a")
    assert rig.exact() and all(goes_on(rig, packet) for packet in named)


def test_labels_and_what_functions_send_never_go_on(rig):
    nodes, plain = rig.service.network.nodes, Packet("10.0.0.1", "10.0.0.2", eth_src=2, eth_dst=0x0E1234567890)
    labels = [identifiers.label(tag, 1) for tag in (1, identifiers.MAX_TAG)]
    ours = [plain._replace(eth_dst=label, eth_src=label ^ 1) for label in labels]
    ours += [plain._replace(eth_dst=mac) for mac in (identifiers.GATEWAY_MAC, identifiers.PROBE_TARGET_MAC)]
    of_functions = {("s3", port) for function in nodes["m1"].functions.values() for port in function.ports}
    for place in [(name, port) for name, switch in rig.switches.items() for port in (*switch.ports, 99)]:
        waits_for_its_rule = place == ("s3", 99) and rig.service.network.dataplane.unmatched == "normal"
        assert goes_on(rig, plain, *place) == (place not in of_functions and not waits_for_its_rule)
        assert not any(goes_on(rig, frame, *place) for frame in ours)


def test_two_hosts_whose_random_macs_start_as_labels_do_reach_each_other(rig):
    macs = 0x0E1111111111, 0x0E2222222222
    for name, mac in zip(("h1", "h2"), macs, strict=True):
        rig.hosts[name] = replace(rig.hosts[name], mac=identifiers.mac_text(mac))
        rig.say(name, 1, "10.0.0.3")
    rig.run(2)
    assert goes_on(rig, Packet("10.0.0.1", "10.0.0.2", eth_src=macs[0], eth_dst=macs[1]))


def test_a_switch_with_functions_floods_to_all_its_other_ports(make_rig):
    rig = make_rig(**TREE, dataplane={"unmatched": "normal"}).connect()
    switch = rig.switches["s3"]
    trunks = {link.port_at("s3") for link in rig.service.network.links.values() if link.id in ("s1-s3", "s2-s3")}
    switch.set_port(77, True)
    rig.run(1)
    outputs = {rule.match: {port for _, port in rule.actions} for rule in switch.rules(BRIDGE_TABLE)}
    assert outputs.pop(()) == {*trunks, 77} and set().union(*outputs.values()) == trunks and len(outputs) == 3
    assert flood(rig, ("s3", 77)) == {"h1": 1, "h2": 1, "h3": 1}


def test_link_local_control_frames_do_not_cross(make_rig):
    rig = make_rig(**TREE, dataplane={"unmatched": "normal"}).connect()
    for place in (("s1", 1), ("s3", rig.service.network.links["s1-s3"].port_at("s3"))):
        crossing = [last for last in range(0x11) if flood(rig, place, eth_dst=0x0180C2000000 + last)]
        assert crossing == [0x10]


def test_a_switch_that_cannot_learn_says_so_and_still_bridges(make_rig):
    rig = make_rig(**TREE, dataplane={"unmatched": "normal"})
    rig.switches["s3"].refuse = lambda rule: (
        fake_switch.BAD_EXPERIMENTER if rule.table == 201 and rule.actions else None
    )
    status = rig.connect().status("s3")
    assert status["answers_neighbours"] and ["cannot learn" in note for note in status["notes"]] == [True]
    assert flood(rig, ("s1", 1)) == {"h2": 1, "h3": 1}


@pytest.mark.parametrize("switches", [("s1", "s1"), ("s1", "s2")])
def test_a_bonded_host_does_not_get_its_own_frames_back(make_rig, switches):
    topology = grown({"db": {"kind": "host", "bond": True}}, [f"db {switch}" for switch in switches])
    rig = make_rig(**topology, dataplane={"unmatched": "normal"}).connect()
    rig.run(1)
    db = rig.service.network.nodes["db"]
    for leg in rig.service.network.host_ports(db):
        assert flood(rig, leg, eth_src=identifiers.mac_number(db.mac)) == {"h1": 1, "h2": 1, "h3": 1}
    assert flood(rig, ("s1", 1)) == {"h2": 1, "h3": 1, "db": 2}  # either leg may be the one that listens


def test_a_bond_that_changes_legs_is_announced_at_once_and_the_flow_cache_follows(make_rig):
    topology = grown({"db": {"kind": "host", "bond": True}}, ["db s1", "db s2"])
    rig = make_rig(**topology, dataplane={"unmatched": "normal"}).connect()
    rig.run(11)
    switch, port = rig.service.network.host_ports(rig.hosts["db"])[1]
    rig.changes()
    rig.say("db", 2, "0.0.0.0", datapath=switch, port=port)
    rig.run(0.01)
    assert [(name, what, rule.table) for name, what, rule in rig.changes()] == [("s2", "delete", BRIDGE_TABLE)]


def test_a_function_on_two_switches_is_no_way_for_unmatched_frames(make_rig):
    box = {"kind": "server", "capacity": 9, "functions": {"box": {"ports": [{"s1": 8}, {"s2": 8}]}}}
    rig = make_rig(**grown({"m2": box}, ["m2 s1", "m2 s2"], ["s1 s2"]), dataplane={"unmatched": "normal"}).connect()
    assert flood(rig, ("s1", 1)) == {"h2": 1, "h3": 1} and not flood(rig, ("s1", 8)) and not flood(rig, ("s2", 8))


def test_each_port_is_counted_under_what_is_on_it(make_rig):
    box = {"kind": "server", "capacity": 9, "functions": {"box": {"ports": [{"s1": 8}, {"s2": 8}]}}}
    topology = grown({"m2": box, "db": {"kind": "host", "bond": True}}, ["m2 s1", "m2 s2", "db s1", "db s2"])
    topology["links"][0]["ports"] = {"s1": "LOCAL"}
    rig = make_rig(**topology, dataplane={"unmatched": "normal"})
    s1 = rig.switches["s1"]
    stand_in = rig.service.network.nodes["h1"].port
    s1.ports[OFPP_LOCAL], s1.port_names[OFPP_LOCAL] = s1.ports.pop(stand_in), "s1"
    rig.connect().run(1)
    for switch in rig.switching.reconciler.switches.values():
        switch.request_audit()
    rig.run(1)
    rows = {(row["switch"], *row["attached"]): row for row in rig.switching.unmatched()["ports"]}
    assert (rows["s1", "h1"]["port"], rows["s1", "h1"]["port_name"]) == (OFPP_LOCAL, "LOCAL")
    dropped = {key for key, row in rows.items() if row["dropped"] and "m1" not in key[1]}
    assert {("s1", "db"), ("s2", "db")} <= rows.keys() - dropped and len(dropped) == 4  # with the blocked link's ends
    assert {("s1", "box on m2"), ("s2", "box on m2")} < dropped
    assert flood(rig, ("s2", rig.service.network.nodes["h2"].port))["h1"] == 1


def test_a_host_that_only_answers_the_controller_is_announced_once_a_minute(make_rig):
    rig, announced = make_rig(**TREE, dataplane={"unmatched": "normal"}), []
    switch, take = rig.switches["s2"], rig.switches["s2"].take

    def note(port, frame):
        if frame[12:14] == b"\x80\x35":
            announced.append((port, frame[:12].hex(":")))
        return take(port, frame)

    switch.take = note
    rig.connect().run(100)
    assert announced == [(rig.hosts["h2"].port, f"ff:ff:ff:ff:ff:ff:{rig.hosts['h2'].mac}")] * 2


@pytest.mark.parametrize("seed", test_chaos.SEEDS[::6])
def test_no_packet_of_an_accepted_request_goes_on_whatever_happens(make_rig, seed, tmp_path):
    rng = random.Random(seed)
    settings = {"admission": {"policy": "greedy"}, "dataplane": {"unmatched": 7}, **test_chaos.TOPOLOGY}
    rig = make_rig(state=tmp_path / "state.db", rng=rng, **settings)
    rig.topology["links"] = [dict(link) for link in rig.topology["links"]]
    oracle, nodes, guarded = test_chaos.Oracle(rig.connect(), rng), rig.service.network.nodes, []

    def check(kind):
        oracle.look()
        for source, packet in oracle.packets if kind == fake_switch.FLOW_MOD else ():
            if oracle.rightful(source, packet):
                guarded.append(packet)
                assert not goes_on(rig, packet, nodes[source].datapath, nodes[source].port), packet

    rig.after_message = check
    for number in range(100):
        oracle.look()
        with suppress(ConflictError):
            test_chaos.upset(rig, rng, oracle, number)
        oracle.look()
        rig.run(rng.choice((0, 0.0007, 0.003, 0.06, 1.2)))
        if "unmatched" not in rig.topology["dataplane"] and rng.random() < 0.3:  # a reload took it away
            rig.topology["dataplane"]["unmatched"] = 7
            rig.service.reload(force=True)
    test_chaos.heal(rig)
    assert rig.run(200, rig.at_rest) and rig.exact() and guarded, rig.difference
