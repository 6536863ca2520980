"""Packets follow exactly the accepted walk, replies the reverse, and all else is dropped."""

import json

import pytest

from mininet_tests.commands import pathfold
from mininet_tests.harness import eventually, request
from mininet_tests.networks import NORTH_ONLY, TRIANGLE
from mininet_tests.wire import assert_dropped, assert_follows, capture, planned

TOPOLOGY = TRIANGLE


@pytest.mark.smoke
def test_accept_standby_departure_promotion(lab):
    assert_dropped(lab, "h1", "h2")
    first = lab.accept(request("first", "h1", "h2", "firewall ids", 700, avoid=NORTH_ONLY))
    before = lab.seen()
    assert lab.carries("h1", "h2")
    grown = {name for name, row in lab.seen().items() if row["bytes"] - before[name]["bytes"] > 20_000}
    assert grown == {"m1/firewall", "m2/ids"}

    second = lab.submit(request("second", "h3", "h2", "ids", 700, avoid=NORTH_ONLY))
    assert (second["state"], second["reason"]["code"]) == ("standby", "capacity")
    assert_dropped(lab, "h3", "h2")
    assert_follows(lab, first)

    assert lab.leave("first") == {"departed": "first", "accepted": ["second"]}
    assert_follows(lab, lab.installed("second"))
    assert lab.carries("h3", "h2")
    assert_dropped(lab, "h1", "h2")


@pytest.mark.parametrize(
    ("receiver", "chain", "repeated"),
    [
        pytest.param("h2", None, None, id="plain routing"),
        pytest.param("h3", None, None, id="one switch"),
        pytest.param("h2", "ids monitor", "north from s1", id="a link twice the same way"),
        pytest.param("h3", "ids", None, id="back over the link it came by"),
        pytest.param("h2", "firewall monitor", None, id="two actions in a row on a server"),
        pytest.param("h3", "firewall ids monitor", None, id="back to a server"),
        pytest.param("h2", "firewall ids firewall", "m1/firewall", id="back to a stateful function"),
        pytest.param("h2", "lone lone", "m1/lone", id="out by the port it came in on"),
        pytest.param("h2", "router", None, id="routed by the kernel"),
        pytest.param("h2", "hop", None, id="routed on one port"),
        pytest.param("h2", "dpi ids router firewall", "north from s1", id="routed and wire mixed"),
    ],
)
def test_each_kind_of_walk(lab, receiver, chain, repeated):
    state = lab.accept(request("walk", "h1", receiver, chain, avoid=NORTH_ONLY))
    if repeated:
        assert planned(lab.network, state).count(repeated) == 2
    for version in (4, 6):
        assert_follows(lab, state, version=version)
        assert lab.carries("h1", receiver, version=version)


def test_a_rule_that_sends_a_packet_back_names_the_in_port(lab):
    state = lab.accept(request("hairpin", chain="lone lone"))
    assert any("in_port=40" in rule and rule.endswith("IN_PORT") for rule in lab.flows("s1"))
    assert_follows(lab, state)


@pytest.mark.parametrize("used", ["north", "south"])
def test_parallel_links_are_told_apart(lab, used):
    state = lab.accept(request("one", avoid=list({"north", *NORTH_ONLY} - {used})))
    assert planned(lab.network, state) == [f"{used} from s1", "h2"]
    assert_follows(lab, state)


@pytest.mark.parametrize(("host_link", "server_link"), [("h4-s2", "m3-s1"), ("h4-s3", "m3-s3")])
def test_hosts_and_servers_with_several_links_use_the_chosen_one(lab, host_link, server_link):
    avoid = list({"h4-s2", "h4-s3", "m3-s1", "m3-s3"} - {host_link, server_link})
    for port, (sender, receiver) in enumerate([("h4", "h1"), ("h1", "h4")], 5000):
        match = {"protocol": "udp", "dst_port": port}
        state = lab.accept(request(sender, sender, receiver, "cache", avoid=avoid, match=match))
        assert {host_link, server_link} <= {place.split()[0] for place in planned(lab.network, state)}
        assert_follows(lab, state, port)


def test_a_server_may_be_entered_by_one_link_and_left_by_another(lab):
    state = lab.accept(request("across", "h1", "h4", "cache", avoid=["north", "south", "s3-s1"]))
    assert planned(lab.network, state) == ["m3-s1 from s1", "m3/cache", "m3-s3 from m3", "h4-s3 from s3", "h4"]
    assert_follows(lab, state)


def test_requests_that_share_functions_keep_to_their_own_walks(lab):
    chains = {("h1", "h2"): "ids router", ("h3", "h2"): "router ids", ("h2", "h4"): "ids firewall router"}
    states = [lab.accept(request(pair[0], *pair, chain)) for pair, chain in chains.items()]
    for state in states:
        assert_follows(lab, state)


def test_a_second_visit_to_a_routed_function_is_refused_and_not_misrouted(lab):
    state = lab.submit(request("twice", chain="router ids router"))
    assert (state["state"], state["reason"]["code"]) == ("standby", "ambiguous")
    assert_dropped(lab, "h1", "h2")


def test_without_symmetric_replies_are_dropped(lab):
    lab.accept(request("one-way", chain="ids", symmetric=False))
    with lab.udp("h1") as client, lab.udp("h2", 5000) as server:
        client.sendto(b"there", server.getsockname())
        assert server.recv(100) == b"there"
    assert_dropped(lab, "h2", "h1")


@pytest.mark.parametrize(("version", "size"), [(4, 1472), (6, 1452)])
def test_full_size_packets_that_may_not_be_fragmented_arrive_untagged(lab, version, size):
    assert "mtu 1500" in lab.run("s1", "ip", "link", "show", lab.link_interfaces["north"][0]).stdout
    state = lab.accept(request("full", chain="ids firewall router", avoid=NORTH_ONLY))
    with capture(lab) as frames:
        lab.run("h1", "ping", "-c1", "-W20", "-Mdo", f"-s{size}", lab.address("h2", version))
    full = [sent for sent in frames if len(sent.frame) > 1000]
    assert [sent.place for sent in full] == planned(lab.network, state) + planned(lab.network, state, reply=True)
    # No VLAN tag or MPLS label, so no id 0 or reserved label to trip over either.
    assert {(len(sent.frame), sent.frame[12:14].hex()) for sent in full} == {(1514, "0800" if version == 4 else "86dd")}


@pytest.mark.parametrize("version", [4, 6])
def test_the_controller_answers_for_neighbours_and_nothing_floods_the_loops(lab, version):
    state = lab.accept(request("any"))
    for host in ("h1", "h2"):
        lab.run(host, "ip", "neighbour", "flush", "all")
    frames = assert_follows(lab, state, version=version)
    assert lab.network.nodes["h2"].mac in lab.run("h1", "ip", "neighbour", "show", lab.address("h2", version)).stdout
    assert [sent for sent in frames if sent.frame[0] & 1] == []


def test_counters_and_trace_come_from_the_switches(lab):
    state = lab.accept(request("seen", chain="ids monitor", avoid=NORTH_ONLY))
    for _ in range(3):
        assert_follows(lab, state)
    expected = {"packets": 3, "bytes": 3 * (42 + len("there")), "reply_packets": 3, "reply_bytes": 3 * (42 + 8)}
    eventually(lambda: expected.items() <= (lab.state("seen")["counters"] or {}).items())

    trace = json.loads(pathfold("trace", "seen", "--url", lab.url, "--json").stdout)
    assert [hop["to"] for hop in trace["forward"]] == ["s2", "ids on m2", "s1", "monitor on m1", "s2", "h2"]
    assert [hop["to"] for hop in trace["reverse"]] == ["s1", "monitor on m1", "s2", "ids on m2", "s1", "h1"]
    for hop in trace["forward"] + trace["reverse"]:
        assert (hop["present"], hop["packets"]) == (True, 3)
        rules = lab.ofctl("dump-flows", hop["switch"], f"cookie={hop['cookie']}/-1,in_port={hop['in_port']}")
        assert f"priority={hop['priority']}," in rules
        assert f"output:{hop['out_port']}" in rules
