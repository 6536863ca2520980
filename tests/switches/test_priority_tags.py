"""A priority tag takes no packet from its request, and a frame keeps its priority."""

import pytest

from ryu_app.rules import compiler
from tests.rules.fake_table import Packet
from tests.switches.rig import grown, wish
from tests.switches.test_protected_requests import TRUNKS, square, wire

TAGGED = {
    "h2": {"kind": "host", "vlan": 20},
    "h3": {"kind": "host", "vlan": 30},
    "m1": {"kind": "server", "capacity": 1000, "functions": ["firewall", "nat", "ids"]},
}


def arrival(rig, source, sink, vlan, priority):
    """Return the functions that a frame passes, and the VLAN and priority with which it arrives; None if it is lost."""
    nodes = rig.service.network.nodes
    journey = rig.fake.send(source, Packet(nodes[source].ip, nodes[sink].ip, vlan=vlan, vlan_pcp=priority))
    return journey.host and (" ".join(journey.functions), journey.packet.vlan, journey.packet.vlan_pcp)


@pytest.mark.parametrize("tables", [254, 1])
@pytest.mark.parametrize("chain", ["", "firewall ids"])
def test_a_frame_follows_its_chain_and_keeps_its_priority(make_rig, chain, tables):
    rig = make_rig(**grown(TAGGED))
    for switch in rig.switches.values():
        switch.tables = tables
    rig.connect().submit_many([wish(name, chain=chain) | {"from": name} for name in ("h1", "h3")])
    for priority in range(8):
        assert arrival(rig, "h1", "h2", 0, priority) == arrival(rig, "h3", "h2", 30, priority) == (chain, 20, priority)
    back = " ".join(chain.split()[::-1])
    assert [arrival(rig, "h2", sink, 20, 5) for sink in ("h3", "h1")] == [(back, 30, 5), (back, None, 0)]
    assert arrival(rig, "h1", "h2", None, 0) == (chain, 20, 0)
    assert arrival(rig, "h3", "h2", 0, 5) is None and rig.exact()


def test_a_detour_keeps_the_priority(make_rig):
    topology = square()
    topology["nodes"]["h2"]["vlan"] = 20
    rig = make_rig(**topology).connect()
    rig.submit("voice", chain="copy a", protect=True)
    for link in TRUNKS:
        journey = wire(rig, [link]).send("h1", Packet("10.0.0.1", "10.0.0.2", vlan=0, vlan_pcp=5))
        assert (journey.host, journey.functions, journey.packet.vlan_pcp) == ("h2", ["a"], 5)


def test_a_router_ends_the_priority(make_rig):
    rig = make_rig(**grown(TAGGED)).connect()
    rig.submit("out", chain="firewall nat")
    assert arrival(rig, "h1", "h2", 0, 5) == ("firewall nat", 20, 0)


def test_an_unmatched_frame_goes_on_with_its_tag_and_a_dropped_one_does_not(make_rig):
    rig = make_rig(**grown(without=["s2 s3"]), dataplane={"unmatched": 7}).connect()
    rig.submit_many([{"id": "no", "from": "h1", "to": "h2", "action": "drop", "match": {"protocol": "tcp"}}])
    place, packet = ("s1", rig.service.network.nodes["h1"].port), Packet("10.0.0.1", "10.0.0.2", vlan=0, vlan_pcp=5)
    assert not rig.fake._look_up(place, packet).goto
    assert rig.fake._look_up(place, packet._replace(protocol=17)).goto == 7


@pytest.mark.parametrize(
    "lack",
    [
        {"fragment_modes": (0,), "resubmits": False, "copies_fields": False},
        {"resubmits": False},
        {"copies_fields": False},
    ],
)
def test_a_switch_without_the_extensions_serves_on_and_says_what_it_loses(make_rig, lack):
    rig = make_rig(**grown(TAGGED))
    vars(rig.switches["s1"]).update(lack)
    rig.connect().submit_many([wish(name, chain="firewall") | {"from": name} for name in ("h1", "h3")])
    assert arrival(rig, "h3", "h2", 30, 5) == ("firewall", 20, 0) and arrival(rig, "h1", "h2", 0, 5) is None
    assert "drops priority-tagged packets" in rig.status("s1")["notes"][-1] and rig.state("h3")["installed"]
    rig.disconnect("s1")
    rig.connect("s1")
    assert rig.state("h3")["installed"] and arrival(rig, "h3", "h2", 30, 5) == ("firewall", 20, 0)


@pytest.mark.parametrize("tables", [254, 1])
def test_rules_that_lose_the_priority_are_taken_over_without_loss(make_rig, tmp_path, monkeypatch, tables):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(compiler, "with_priority", lambda rule, labelled: rule)
        rig = make_rig(state=str(tmp_path / "state.db"), **grown(TAGGED))
        rig.switches["s1"].tables = tables
        rig.connect().submit("old", chain="firewall", **{"from": "h3"})
        assert arrival(rig, "h3", "h2", 30, 5) == ("firewall", 20, 0)
    rig.restart()
    fates = set()
    rig.after_message = lambda _: fates.add(arrival(rig, "h3", "h2", 30, 5))
    assert rig.connect().eventually(rig.exact) and fates == {("firewall", 20, 0), ("firewall", 20, 5)}
