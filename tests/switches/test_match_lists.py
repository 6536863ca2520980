"""A match with lists, on the switches: in both forms of the tables, and while it changes."""

import random

import pytest

from ryu_app.rules.compiler import compile_entry, rule_counts
from ryu_app.service.exceptions import ConflictError
from tests.rules.fake_table import Packet
from tests.switches.rig import grown

FUNCTIONS = {"r": {"mode": "routed"}, "a": {}, "b": {}, "nat": {}, "napt": {"mode": "routed", "snat": "192.0.2.1"}}
TOPOLOGY = grown(
    {
        "m1": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS},
        "h1": {"kind": "host", "routes": ["10.1.0.0/24"]},
        "h2": {"kind": "host", "routes": ["10.2.0.0/24"]},
    }
)
MATCH = {"protocol": ["tcp", "udp"], "dst_port": "domain", "src_ip": ["10.1.0.1", "10.1.0.8/30", "fd00::1"]}


def fate(rig, src="10.1.0.1", dst="10.2.0.1", protocol=17, port=53, **more):
    journey = rig.fake.send("h1", Packet(src, dst, protocol, 999, port, **more))
    return " ".join(journey.functions) if journey.host else None


@pytest.mark.parametrize("tables", [254, 1])
@pytest.mark.parametrize("chain", ["a", "a r", "nat r", "a napt"])
def test_each_combination_is_carried_there_and_back_and_no_other(make_rig, chain, tables):
    rig = make_rig(**TOPOLOGY)
    for switch in rig.switches.values():
        switch.tables = tables
    state = rig.connect().submit("dns", chain=chain, match=MATCH)
    assert state["installed"] and state["match"] == MATCH | {"dst_port": 53}
    for src, dst in (("10.1.0.1", "10.2.0.1"), ("10.1.0.11", "10.0.0.2"), ("fd00::1", "fd00::2")):
        for protocol in (6, 17):
            there = rig.fake.send("h1", Packet(src, dst, protocol, 999, 53))
            back = rig.fake.send("h2", there.packet.reply())
            assert (there.functions, back.functions[::-1], back.packet.dst) == (chain.split(), chain.split(), src)
            assert fate(rig, src, dst, protocol, later=True) == chain
    assert {fate(rig, "10.1.0.2"), fate(rig, "10.1.0.12"), fate(rig, protocol=132), fate(rig, port=54)} == {None}
    network, entry = rig.service.entry("dns")
    program = compile_entry(network, entry)
    rules = len(program.rules) + sum(len(claim.rules()) for claim in program.claims.values())
    assert rule_counts(network, entry.request, entry.realization).total() == rules
    rig.depart("dns")
    assert rig.eventually(rig.exact) and fate(rig) is None


def test_an_item_alone_is_narrower_and_the_same_list_is_a_twin(make_rig, tmp_path):
    rig = make_rig(**TOPOLOGY, state=tmp_path / "state.db").connect()
    rig.submit("list", chain="a", match=MATCH, stateful=True)
    rig.submit("udp", chain="b", match=MATCH | {"protocol": "udp"})
    rig.submit("one", chain="a b", match=MATCH | {"src_ip": "10.1.0.9"})
    reordered = {"protocol": "udp,tcp", "dst_port": 53, "src_ip": "fd00::1,10.1.0.10/31,10.1.0.8/31,10.1.0.1"}
    with pytest.raises(ConflictError, match="'list' already has"):
        rig.submit("twin", match=reordered)
    opposite = {"protocol": "udp,tcp", "src_port": 53, "dst_ip": MATCH["src_ip"]}
    with pytest.raises(ConflictError, match="opposite direction"):
        rig.submit("back", match=opposite, to="h1", **{"from": "h2"})
    rig.restart()
    assert rig.connect().eventually(rig.exact)
    assert [fate(rig, protocol=6), fate(rig), fate(rig, "10.1.0.9")] == ["a", "b", "a b"]


@pytest.mark.parametrize("chain", ["a", "a r"])
@pytest.mark.parametrize(
    ("old", "new"),
    [("1", "1,3"), ("1,3", "1"), ("1,3", "1,5"), ("1,3", "0/30"), ("0/30", "1,5"), ("0,1", "1,3,5")],
)
def test_another_list_loses_none_of_the_packets_that_stay(make_rig, old, new, chain):
    rig = make_rig(**TOPOLOGY, rng=random.Random(2)).connect()
    old, new = ({"protocol": "tcp,udp", "dst_ip": [f"10.2.0.{n}" for n in each.split(",")]} for each in (old, new))
    rig.submit("wide", chain="r b")
    rig.submit("web", chain=chain, match=old)
    seen = set()
    rig.after_message = lambda _: seen.add((fate(rig), fate(rig, protocol=6), fate(rig, dst="10.2.0.7")))
    rig.call(rig.service.update, "web", {"match": new})
    assert rig.eventually(rig.exact) and seen == {(chain, chain, "r b")}
    assert fate(rig, dst="10.2.0.5") == (chain if "10.2.0.5" in new["dst_ip"] else "r b")


def test_lists_that_a_nat_makes_alike_are_ambiguous_unless_their_protocols_differ(make_rig):
    rig = make_rig(**TOPOLOGY).connect()
    rig.submit("first", chain="napt a", match={"protocol": "tcp,udp", "src_ip": "10.1.0.1,10.1.0.3"})
    other = {"chain": "napt b", "match": {"protocol": "udp,icmp", "src_ip": "10.1.0.5,10.1.0.7"}}
    assert rig.submit("second", **other)["reason"]["code"] == "ambiguous"
    rig.call(rig.service.update, "second", {"match": {"protocol": "sctp,icmp"}})
    assert (fate(rig), fate(rig, "10.1.0.7", protocol=132)) == ("napt a", "napt b")
