"""Traffic that no request names goes on, and nothing else does."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from ryu_app import InputError, parse_network
from ryu_app.rules import identifiers
from ryu_app.rules.pipeline import BRIDGE_TABLE, ERROR_PRIORITIES
from ryu_app.service.exceptions import ConflictError
from tests.rules.fake_table import Packet
from tests.switches import fake_switch, test_chaos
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
        assert goes_on(rig, plain, *place) == (place not in of_functions)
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


@pytest.mark.parametrize(
    ("topology", "words"),
    [(grown(), r"loop s1 - s2 - s3 - s1 \(links s1-s2, s2-s3, s1-s3\)"), (grown((), ["s1 s3"], ["s1 s2"]), "s1-s3-2")],
)
def test_a_flooding_loop_is_refused(topology, words):
    with pytest.raises(InputError, match=f"dataplane.unmatched: .*{words}"):
        parse_network(topology | {"dataplane": {"unmatched": "normal"}})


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
