"""ICMP errors go back through a flow's own functions, and nowhere else."""

from dataclasses import replace

import pytest

from tests.rules.fake_table import FakeNetwork, Packet
from tests.switches.fake_switch import BAD_MATCH
from tests.switches.rig import grown

FUNCTIONS = {"firewall": {}, "ids": {}, "router": {"mode": "routed"}, "nat": {}}
NODES = {
    "m1": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS},
    "h4": {"kind": "host", "routes": ["198.51.100.0/24"]},
}


class Error(Packet):
    kind = None  # by default "fragmentation needed", or "packet too big"

    def fields(self, in_port):
        name, too_big, protocol = ("icmpv4_type", 3, 1) if self.version == 4 else ("icmpv6_type", 2, 58)
        return super().fields(in_port) | {name: self.kind or too_big, "ip_proto": protocol}


class Ping(Error):
    kind = 8


@pytest.fixture(params=["own table", "one table", "unmatched"])
def rig(request, make_rig, tmp_path):
    rig = make_rig(
        state=tmp_path / "state.db",
        **grown(NODES, ["h4 s2"]),
        dataplane={"unmatched": 7 if request.param == "unmatched" else "drop"},
    )
    for switch in rig.switches.values():
        switch.tables = 1 if request.param == "one table" else 254
    return rig.connect()


def way(rig, sender, src, dst, kind=Error):
    """Return the functions that an error passes, and then its host; None if it is dropped."""
    node = rig.service.network.nodes.get(sender)
    fake = FakeNetwork(rig.service.network, lambda dpid, table, _: rig.switches[f"s{dpid}"].rules(table))
    look_up = fake._look_up

    def through_the_tables(place, packet):
        if not (node or packet.eth_dst):  # it starts at a function's in port
            place = "s3", rig.service.network.nodes["m1"].functions[sender].ports[0]
        return look_up(place, packet)

    fake._look_up = through_the_tables
    if not node:
        fake.network = replace(
            fake.network,
            nodes=fake.network.nodes | {sender: replace(fake.network.nodes["h1"], datapath="s3", port=999)},
        )
    journey = fake.send(sender, kind(src, dst, protocol=1))
    return journey.host and [*journey.functions, journey.host]


@pytest.mark.parametrize("net", ["10.0.0.", "fd00::"])
def test_errors_follow_the_chain_in_both_directions_and_leave_with_it(rig, net):
    h1, h2, h3, unknown = (f"{net}{number}" for number in (1, 2, 3, 99))
    rig.submit("web", 80, chain="firewall router ids")
    rig.run(0.1)
    assert way(rig, "h2", h2, h1) == ["ids", "router", "firewall", "h1"]
    assert way(rig, "h1", h1, h2) == ["firewall", "router", "ids", "h2"]
    assert way(rig, "router", unknown, h1) == ["firewall", "h1"]
    strays = [("h2", h2, h1, Ping), ("h2", h2, h3), ("h2", h3, h1), ("h3", h3, h1), ("router", unknown, h3)]
    assert rig.exact() and [way(rig, *each) for each in strays] == [None] * 5
    rig.changes()
    rig.restart()
    assert rig.connect().eventually(rig.at_rest) and not rig.changes()
    rig.depart("web")
    assert rig.exact() and way(rig, "h2", h2, h1) is None


def test_an_error_that_several_chains_could_own_skips_none(rig):
    def now():
        assert rig.eventually(rig.at_rest) and rig.exact(), rig.difference
        return way(rig, "h2", "10.0.0.2", "10.0.0.1")

    rig.submit("plain", 80)
    rig.submit("too", 81)
    rig.depart("plain")
    assert now() == ["h1"]
    rig.submit("guarded", 22, chain="firewall")
    assert now() == ["firewall", "h1"]
    rig.drain("m1")
    assert now() is None
    rig.drain("m1", False)
    rig.submit("watched", 23, chain="ids")
    assert now() is None
    rig.submit("pings", chain="router", match={"protocol": "icmp"})
    assert now() == ["router", "h1"]


def test_an_error_may_come_from_any_router_behind_the_far_host(rig):
    for name, chain, address in (("a", "firewall", "198.51.100.1"), ("b", "firewall ids", "198.51.100.2")):
        rig.submit(name, to="h4", chain=chain, match={"protocol": "tcp", "dst_ip": address})
    rig.run(0.1)
    sources = "198.51.100.1", "198.51.100.200", "10.0.0.4", "203.0.113.1"
    longer = ["ids", "firewall", "h1"]
    assert [way(rig, "h4", src, "10.0.0.1") for src in sources] == [longer[1:], longer, longer, None]
    assert way(rig, "h1", "10.0.0.1", "198.51.100.200") is None


def test_a_switch_that_refuses_these_rules_still_carries_requests(make_rig):
    rig = make_rig()
    rig.switches["s1"].refuse = lambda rule: BAD_MATCH if {"icmpv4_type"} & dict(rule.match).keys() else None
    assert rig.connect().submit("a", 80)["installed"] and not rig.run(3, lambda: not rig.status("s1")["in_step"])
    assert any("ICMP errors" in note for note in rig.status("s1")["notes"])
