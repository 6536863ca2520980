"""The way out on fake switches: what a request costs, drops, shared addresses, and tables that are not all ours."""

import random

import pytest

from ryu_app.rules import flatten, identifiers, pipeline
from ryu_app.rules.flows import Rule, output
from ryu_app.switches.hops import trace
from tests.rules.fake_table import FakeNetwork, Packet
from tests.switches.rig import grown, wish
from tests.switches.test_audits import add
from tests.switches.test_changeover import rate
from tests.switches.test_unmatched import goes_on

EVERYWHERE = ["0.0.0.0/0", "::/0"]
FUNCTIONS = {"a": {}, "b": {}, "r": {"mode": "routed"}, "nat": {"snat": "192.0.2.1"}}
CAMPUS = {
    "h1": {"kind": "host", "routes": ["10.1.0.0/16", "fd01::/48"]},
    "h3": {"kind": "host", "routes": ["10.3.0.0/16", "fd03::/48"]},
    "h2": {"kind": "host", "routes": EVERYWHERE},
    "m1": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS},
}
SECOND_UPLINK = {"h4": {"kind": "host", "routes": EVERYWHERE}}
STAFF, GUEST = Packet("10.1.0.7", "8.8.8.8"), Packet("10.3.0.7", "8.8.8.8")


def campus(make_rig, nodes=None, links=(), without=(), **more):
    return make_rig(**grown(CAMPUS | (nodes or {}), links, without), admission={"policy": "greedy"}, **more)


def there_and_back(rig, host, packet):
    """Return the functions that a packet passes, where it ends, and the functions that its reply passes."""
    there = rig.fake.send(host, packet)
    back = there.host and rig.fake.send(there.host, there.packet.reply())
    return " ".join(there.functions), there.host, back and back.host == host and " ".join(back.functions)


def rule_count(rig):
    return sum(len(switch.flows) for switch in rig.switches.values())


@pytest.mark.parametrize("hosts", [0, 100])
def test_a_default_route_costs_the_same_however_the_hosts_are_numbered(make_rig, hosts):
    rng = random.Random(1)
    scattered = {
        f"x{n}": {"kind": "host", "ip": f"10.{rng.randint(1, 9)}.{n}.{rng.randint(1, 250)}"} for n in range(hosts)
    }
    rig = campus(make_rig, scattered).connect()
    assert len(rig.switches["s1"].rules(pipeline.SOURCE_TABLE)) == 17 + 2 * hosts
    before = rule_count(rig)
    rig.submit("browse", chain="a nat")
    assert rule_count(rig) - before == 8 + 4 + 6 + 4  # claims, placements, label rules, and rules for ICMP errors
    assert there_and_back(rig, "h1", STAFF) == ("a nat", "h2", "nat a")
    assert trace(*rig.service.entry("browse"), None)["forward"][0]["matches"] == [f"IPv{n} from h1 to h2" for n in "46"]


def test_a_move_repoints_one_rule_each_way(make_rig):
    rig = campus(make_rig, {"m2": CAMPUS["m1"]}, ["m2 s2"]).connect()
    server = rig.submit("browse", "1-1000", chain="a")["realization"]["stops"][1]["node"]
    rig.changes()
    rig.drain(server)
    rig.eventually(rig.exact)
    assert [rule.table for _, what, rule in rig.changes() if what == "add" and rule.table] == [
        pipeline.PLACEMENT_TABLE
    ] * 2


@pytest.mark.parametrize("tables", [254, 1])
def test_subnets_share_an_address_and_its_meter_holds_the_sum_of_their_replies(make_rig, tables):
    rig = campus(make_rig, duplex="full")
    rig.switches["s2"].tables = tables
    rig.connect().submit("staff", 80, chain="a nat", reply_bandwidth=20)
    rig.submit("guests", 80, chain="b nat", reply_bandwidth=5, **{"from": "h3"})

    def reply_rates(host, packet):
        reply = rig.fake.send(host, packet).packet.reply()
        return [rate(rig, meter) for meter in rig.fake.send("h2", reply).meters]

    assert there_and_back(rig, "h1", STAFF) == ("a nat", "h2", "nat a") and reply_rates("h1", STAFF) == [25, 20]
    assert there_and_back(rig, "h3", GUEST) == ("b nat", "h2", "nat b") and reply_rates("h3", GUEST) == [25, 5]
    rig.call(rig.service.update, "guests", {"reply_bandwidth": 7})
    assert rig.eventually(rig.exact) and reply_rates("h3", GUEST) == [27, 7]
    rig.drain("h1")
    assert rig.eventually(rig.exact) and reply_rates("h3", GUEST) == [7, 7]


def test_replies_of_a_displaced_sharer_are_not_taken_by_a_wider_request(make_rig):
    rig = campus(make_rig, {"m2": {"kind": "server", "capacity": 99, "functions": ["c"]}}, ["m2 s1"]).connect()
    rig.submit_many([wish("wide", chain="nat"), wish("web", 80, chain="c nat")])
    reply = rig.fake.send("h1", STAFF).packet.reply()
    rig.drain("m2")
    assert rig.eventually(rig.exact) and not rig.fake.send("h2", reply).host
    assert there_and_back(rig, "h1", STAFF._replace(dst_port=81)) == ("nat", "h2", "nat")


def test_sharers_go_on_by_the_other_uplink_together(make_rig):
    rig = campus(make_rig, SECOND_UPLINK, ["h4 s3"]).connect()
    rig.submit_many([wish(host, to=["h2", "h4"], chain="nat") | {"from": host} for host in ("h1", "h3")])
    first = there_and_back(rig, "h1", STAFF)[1]
    rig.set_link({"h2": "h2-s2", "h4": "h4-s3"}[first], False)
    rig.run(1)
    survivor = ("nat", {"h2": "h4", "h4": "h2"}[first], "nat")
    assert (
        rig.eventually(rig.exact) and there_and_back(rig, "h1", STAFF) == there_and_back(rig, "h3", GUEST) == survivor
    )


def test_requests_to_hosts_that_share_a_prefix_are_ranked_against_each_other(make_rig):
    rig = campus(make_rig, SECOND_UPLINK, ["h4 s3"]).connect()
    rig.submit_many([wish("web", 80, to="h4", chain="a"), wish("rest")])
    assert [there_and_back(rig, "h1", STAFF._replace(dst_port=port))[:2] for port in (80, 81)] == [
        ("a", "h4"),
        ("", "h2"),
    ]
    assert rig.submit("again", to="h4")["reason"]["code"] == "same_traffic"


@pytest.mark.parametrize("seed", range(3))
def test_a_reload_that_makes_both_ends_share_their_prefixes_lets_nothing_go_on(make_rig, seed, monkeypatch):
    monkeypatch.setattr(FakeNetwork, "ties_may_drop", True)
    rig = campus(make_rig, without=["s1 s2"], dataplane={"unmatched": "normal"}, rng=random.Random(seed)).connect()
    rig.submit("staff", chain="a")
    port, leaks = rig.service.network.nodes["h1"].port, []
    rig.after_message = lambda _: leaks.append(goes_on(rig, STAFF, "s1", port))
    rig.topology["nodes"] |= SECOND_UPLINK | {"h5": CAMPUS["h1"]}
    assert rig.call(rig.service.reload)["displaced"] == []
    assert rig.run(20, rig.at_rest) and rig.exact() and leaks and not any(leaks)
    assert there_and_back(rig, "h1", STAFF) == ("a", "h2", "a")


def test_a_request_whose_host_takes_up_anothers_prefix_is_ranked_again(make_rig):
    rig = campus(make_rig, {"h4": {"kind": "host"}}, ["h4 s3"]).connect()
    rig.submit_many([wish("old", to="h4"), wish("narrow", 22, to="h4", chain="b"), wish("out", chain="a")])
    rig.drain("h4")
    rig.topology["nodes"] |= SECOND_UPLINK
    rig.call(rig.service.reload, force=True)
    assert rig.run(20, rig.at_rest) and rig.exact(), rig.difference
    assert [there_and_back(rig, "h1", STAFF._replace(dst_port=port))[1] for port in (80, 22)] == ["h2", None]


@pytest.mark.parametrize("tables", [254, 1])
def test_a_drop_covers_all_its_hosts_and_spares_the_fragments_and_errors_of_others(make_rig, tables):
    rig = campus(make_rig, {"h2": {"kind": "host", "routes": ["8.0.0.0/8", "2001:db8::/32"]}})
    rig.switches["s1"].tables = rig.switches["s2"].tables = tables
    rig.connect().submit_many(
        [wish(host, match={"protocol": "tcp"}, chain="a") | {"from": host} for host in ("h1", "h3")]
    )
    deny = {
        "id": "deny",
        "action": "drop",
        "from": ["h1", "h3"],
        "to": "h2",
        "match": {"protocol": "tcp", "dst_port": 80},
    }
    assert rig.submit_many([deny])[0]["installed"] and rig.exact()
    for host, packet in (("h1", STAFF), ("h3", GUEST), ("h1", Packet("fd01::7", "2001:db8::1"))):
        allowed = packet._replace(dst_port=81)
        assert [rig.fake.send(host, each).host for each in (packet, allowed)] == [None, "h2"]
        assert rig.fake.send(host, allowed._replace(later=True)).functions == ["a"]
        assert rig.fake.send("h2", packet.reply()._replace(protocol=1, icmp_type=3)).host == host
    rig.depart("deny")
    assert rig.exact() and rig.fake.send("h1", STAFF).host == "h2"


def test_a_drop_cannot_be_passed_in_fragments_where_a_switch_hides_their_ports(make_rig):
    rig = make_rig()
    rig.switches["s1"].fragment_modes = (0,)
    rig.connect().submit("all")
    rig.submit_many(
        [{"id": "deny", "action": "drop", "from": "h1", "to": "h2", "match": {"protocol": "udp", "dst_port": 69}}]
    )
    assert rig.send(protocol=17, later=True) is None and rig.send(70, protocol=17) == []


def test_a_request_that_drops_while_it_waits_is_never_carried_by_a_wider_one(rig):
    rig.submit("wide")
    rig.drain("m1")
    assert rig.submit("web", 80, chain="firewall", while_waiting="drop")["state"] == "standby"
    seen = {str(rig.send())}
    rig.after_message = lambda _: seen.add(str(rig.send()))
    rig.drain("m1", False)
    assert rig.eventually(rig.exact) and seen == {"None", "['firewall']"}


def test_a_packet_keeps_its_request_when_a_router_changes_its_mark(make_rig, monkeypatch):
    process = FakeNetwork._process
    monkeypatch.setattr(FakeNetwork, "_process", lambda *args: process(*args[:-1], args[-1]._replace(dscp=0)))
    rig = campus(make_rig).connect()
    rig.submit_many([wish("voice", chain="r a", match={"dscp": 46}), wish("rest")])
    assert [there_and_back(rig, "h1", STAFF._replace(dscp=mark))[0] for mark in (46, 0)] == ["r a", ""]


@pytest.mark.parametrize("table", [1, 209, 212, 253])
def test_what_nobody_claims_meets_other_apps_rules_and_then_any_table(make_rig, table):
    rig = make_rig(dataplane={"unmatched": table}).connect()
    add(rig.switches["s1"], theirs := Rule(1, 0, 32768, (("eth_type", 0x800), ("ip_proto", 17)), 7, (output(9),)))
    rig.submit("dns", match={"protocol": "udp", "dst_port": 53}, chain="firewall")
    assert rig.send(53, protocol=17) == ["firewall"] and rig.status("s1")["pipeline"] == (table != 212)
    packet = Packet("10.0.0.1", "10.0.0.2")
    assert rig.fake._look_up(("s1", 1), packet._replace(protocol=17)) == theirs
    handed = rig.fake._look_up(("s1", 1), packet)
    assert (handed.goto, handed.metadata) == (table, (0, pipeline.UNCLAIMED) if table != 212 else None)
    assert not [rule for rule in rig.switches["s1"].rules(table) if rule.cookie >> 32 == identifiers.BASE_COOKIE >> 32]


def test_a_flat_switch_refuses_by_name_what_would_take_too_many_rules(make_rig, monkeypatch):
    monkeypatch.setattr(flatten, "MOST_FLAT_RULES", 20)
    rig = campus(make_rig)
    rig.switches["s1"].resubmits = False
    rig.connect().submit_many([wish("all"), wish("one", match={"dst_ip": "8.8.8.8"})])
    rig.run(0.5)
    assert "s1 cannot run the pipeline" in rig.state("all")["reason"]["message"] and rig.state("one")["installed"]
    assert any("cannot run the pipeline" in note for note in rig.status("s1")["notes"])


def test_a_newcomer_never_takes_the_ending_that_a_slow_update_is_leaving(make_rig):
    rig = campus(
        make_rig,
        {"m2": {"kind": "server", "capacity": 99, "functions": ["c"]}, "s4": {"kind": "switch"}},
        ["s4 s1", "m2 s4"],
    ).connect()
    rig.submit("staff", 80, chain="c nat")
    rig.switches["s4"].line.frozen, seen = True, set()
    rig.service.update("staff", {"chain": "c nat a"})
    rig.service.submit(wish("guests", chain="nat a") | {"from": "h3"})
    rig.after_message = lambda _: seen.add(there_and_back(rig, "h3", GUEST)[:2])
    rig.run(1)
    rig.switches["s4"].line.frozen = False
    assert rig.eventually(rig.exact) and {functions for functions, host in seen if host} == {"nat a"}


@pytest.mark.parametrize("slow", ["s1", "s3"])
def test_two_endings_that_arrive_together_never_get_each_others_packets(make_rig, slow):
    rig, seen = campus(make_rig).connect(), set()
    rig.switches[slow].line.delay = 0.01
    rig.after_message = lambda _: seen.add(there_and_back(rig, "h1", STAFF)[:2])
    rig.service.submit(wish("wide", chain="b nat"))
    rig.run(0.001)
    rig.service.submit(wish("web", 80, chain="nat a"))
    assert rig.eventually(rig.exact) and {functions for functions, host in seen if host} <= {"nat a", "b nat"}
