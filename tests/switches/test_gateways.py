"""Routes, VLANs and shared ports through the service: ranking, capacity, reloads and upgrades."""

import copy

import pytest

from ryu_app import Engine, InputError, parse_network, parse_request
from ryu_app.service.exceptions import ConflictError
from ryu_app.service.records.settings import with_derived_macs
from ryu_app.switches.hops import trace
from tests.rules.fake_table import FakeNetwork, Packet
from tests.switches.rig import TRIANGLE, Rig, wish
from tests.switches.test_audits import add

OFFICE = {"h1": {"routes": ["10.1.0.0/16"]}, "h2": {"routes": ["0.0.0.0/0"]}, "h3": {"routes": ["10.1.2.0/24"]}}


def topology(hosts, shared=False):
    made = copy.deepcopy(TRIANGLE)
    for name, keys in hosts.items():
        made["nodes"][name] = {"kind": "host"} | keys
    for link in made["links"]:
        link |= {"ports": {"s1": 9}} if shared and link["ends"][0] in ("h1", "h3") else {}
    return made


@pytest.fixture
def start():
    rigs = []

    def connected(*arguments, **keywords):
        rigs.append(Rig(admission={"policy": "greedy"}, **topology(*arguments, **keywords)))
        return rigs[-1].connect()

    yield connected
    for rig in rigs:
        rig.service.close()


def passes(rig, src, dst, **fields):
    journey = rig.fake.send("h1", Packet(src, dst, **fields))
    return journey.functions if journey.host else None


@pytest.mark.parametrize(
    ("hosts", "complaint"),
    [
        ({"h1": {"routes": ["10.1.0.1/16"]}}, "has host bits set; write 10.1.0.1 or 10.1.0.0/16"),
        ({"h1": {"routes": ["100.64.16.0/24"]}}, "the addresses of nat on m1"),
        ({"h1": {"routes": ["224.0.0.0/8"]}}, "multicast"),
        ({"h1": {"routes": [7]}}, "must be an address or a prefix"),
        ({"h1": {"vlan": 4095}}, "nodes.h1.vlan: must be from 1 to 4094, since 802.1Q reserves 4095"),
        ({"h1": {"vlan": 5000}}, "4094"),
    ],
)
def test_a_bad_host_is_named_with_the_cause(hosts, complaint):
    with pytest.raises(InputError, match=complaint):
        parse_network(topology(hosts))


@pytest.mark.parametrize(
    ("match", "complaint"),
    [
        ({"src_ip": "10.0.0.0/8"}, r"match.src_ip: 10.0.0.0/8 is not within the addresses of h1"),
        ({"src_ip": "10.1.2.3"}, "10.1.2.3 belongs to h3, not to h1"),
        ({"dst_ip": "100.64.16.1"}, "belongs to other hosts or to a NAT"),
        ({"dst_ip": "2001:db8::/48"}, "not within the addresses of h2"),
        ({"dst_ip": "8.8.8.8", "ip_version": 6}, "dst_ip is IPv4, ip_version is IPv6"),
    ],
)
def test_a_match_outside_its_endpoint_is_refused(match, complaint):
    with pytest.raises(InputError, match=complaint):
        parse_request(wish("r", match=match), parse_network(topology(OFFICE)))


def test_the_new_keys_survive_a_round_trip_and_an_address_picks_its_host():
    network = parse_network(topology(OFFICE | {"h3": {"vlan": 7, "mac": "02:00:00:00:09:09"}}, shared=True))
    assert parse_network(network.to_dict()).nodes == network.nodes
    assert [network.nodes[name].mac_stated for name in ("h1", "h3")] == [False, True]
    assert parse_request(wish("r", to=["h3", "h2"], match={"dst_ip": "8.8.8.8"}), network).sinks == ("h2",)


def test_the_match_with_fewer_packets_wins_and_a_default_route_leaves_out_what_is_anothers(start):
    rig = start(OFFICE)
    rig.submit("web", match={"protocol": "tcp", "dst_port": 80, "src_ip": "10.1.0.0/16"}, chain="firewall")
    rig.submit("dns", match={"dst_ip": "8.8.8.8"}, chain="nat")
    rig.submit("half", match={"src_ip": "10.1.128.0/17"})
    assert rig.state("dns")["match"] == {"ip_version": 4, "dst_ip": "8.8.8.8"}
    assert passes(rig, "10.1.200.1", "8.8.8.8") == ["nat"]
    assert passes(rig, "10.1.200.1", "8.8.8.9") == ["firewall"]
    assert passes(rig, "10.1.200.1", "8.8.8.9", dst_port=22) == []
    for dst in ("10.0.0.3", "10.1.2.1", "10.1.0.1", "100.64.16.1", "255.255.255.255"):
        assert passes(rig, "10.1.200.1", dst) is None
    assert passes(rig, "10.1.2.1", "8.8.8.9") is None


@pytest.mark.parametrize(("duplex", "accepted"), [("shared", [1, 0, 0]), ("full", [1, 0, 1])])
def test_hosts_on_one_port_share_its_capacity(duplex, accepted):
    made = topology({}, shared=True) | {"duplex": duplex, "admission": {"policy": "greedy"}}
    ends = ("h1", "h2"), ("h3", "h2"), ("h2", "h3")
    made["links"][1]["capacity"] = 5000
    engine = Engine(parse_network(made))
    assert [engine.arrive(wish(a + b, bandwidth=600, to=b) | {"from": a}).accepted for a, b in ends] == accepted


def test_two_vlans_on_one_port_reach_each_other_and_one_vlan_gets_a_reason(start):
    rig = start({"h3": {"vlan": 30}}, shared=True)
    rig.submit("across", to="h3", bandwidth=400)
    assert rig.send(sink="h3") == [] and rig.send(source="h3", sink="h1", vlan=30) == []
    assert rig.send(source="h3", sink="h1") is None
    assert "push_vlan" in trace(*rig.service.entry("across"), None)["forward"][0]["actions"]
    assert rig.submit("more", 80, to="h3", bandwidth=150)["reason"]["code"] == "capacity"
    assert start({}, shared=True).submit("across", to="h3")["reason"]["code"] == "same_segment"


def test_draining_one_link_of_a_shared_port_displaces_all_on_it(start):
    rig = start({}, shared=True)
    rig.submit("r")
    rig.drain("h3-s1")
    assert rig.state("r")["cause"]["message"] == "link h3-s1, on the same port, was drained"


@pytest.mark.parametrize(
    ("change", "stranded"),
    [
        ({"h4": {}}, []),
        ({"h3": {"routes": ["10.1.2.0/24"], "vlan": 5}}, ["other"]),
        ({"h3": {"routes": ["10.1.2.0/24", "9.0.0.0/8"]}}, ["all", "other"]),
        ({"h2": {"routes": ["8.0.0.0/8"]}}, ["all", "other"]),
        ({"h4": {"ip": "8.8.8.8"}}, ["dns"]),
    ],
)
def test_a_reload_strands_only_those_whose_routes_or_vlans_change(start, change, stranded, monkeypatch):
    monkeypatch.setattr(FakeNetwork, "ties_may_drop", True)
    rig = start(OFFICE)
    rig.submit("all", match={"src_ip": "10.1.0.0/24"})
    rig.submit("dns", match={"src_ip": "10.1.0.0/24", "dst_ip": "8.8.8.8"}, chain="firewall")
    rig.submit("other", match={"dst_ip": "8.0.0.0/7"}, **{"from": "h3"})
    rig.topology["nodes"] |= {name: {"kind": "host"} | keys for name, keys in change.items()}
    if stranded:
        with pytest.raises(ConflictError):
            rig.service.reload(force=False)
    seen = []
    rig.after_message = lambda _: seen.append(passes(rig, "10.1.0.1", "8.8.8.8"))
    assert rig.call(rig.service.reload, force=True)["displaced"] == stranded
    assert rig.run(20, rig.at_rest) and rig.exact(), rig.difference
    assert seen and [] not in seen and (seen[-1] == ["firewall"]) != (stranded == ["dns"])


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_one_table_of_an_earlier_release_is_replaced_with_no_loss(make_rig, tmp_path, monkeypatch, release):
    monkeypatch.setattr(FakeNetwork, "ties_may_drop", True)
    rig, seen = make_rig(state=tmp_path / "state.db", **topology(OFFICE)), set()
    for switch in rig.switches.values():
        switch.tables = 1
    rig.connect().submit_many([wish("web", 80, chain="firewall nat"), wish("rest", chain="nat")])
    for switch in rig.switches.values():
        switch.tables = 254
        for key, (rule, _) in list(switch.flows.items()) if release == "0.1" else ():
            if "ipv4_src" in dict(rule.match):  # its rules took any VLAN
                del switch.flows[key]
                add(switch, rule._replace(match=tuple(each for each in rule.match if each[0] != "vlan_vid")))
    rig.restart()
    rig.after_message = lambda _: seen.add((str(rig.send(80)), str(rig.send(81))))
    for name in rig.switches:
        rig.connect(name)
    assert rig.run(20, rig.at_rest) and rig.exact(), rig.difference
    assert (
        seen == {("['firewall', 'nat']", "['nat']")} and rig.send(80, vlan=7) is None and rig.status("s1")["pipeline"]
    )


def test_fragments_go_with_the_request_of_their_addresses(start):
    rig, udp = start({"h1": {"routes": ["10.1.0.0/24"]}, "h2": {"routes": ["8.0.0.0/8"]}}), {"protocol": "udp"}
    rig.submit("low", match=udp | {"dst_port": 53, "src_ip": "10.1.0.0/25"}, chain="firewall")
    rig.submit("high", match=udp | {"dst_port": 53, "src_ip": "10.1.0.128/25"})
    rig.submit("one", match=udp | {"dst_port": 54, "dst_ip": "8.8.8.8"})
    ends = ("10.1.0.1", "8.1.1.1"), ("10.1.0.200", "8.1.1.1"), ("10.1.0.200", "8.8.8.8"), ("10.1.0.1", "8.8.8.8")
    assert [passes(rig, *each, protocol=17, later=True) for each in ends] == [["firewall"], [], [], None]


def test_a_network_stored_without_mac_stated_takes_it_from_the_file():
    stored = parse_network(TRIANGLE).to_dict()
    for node in stored["nodes"].values():
        node.pop("mac_stated", None)
    told = with_derived_macs(parse_network(stored), lambda old: parse_network(TRIANGLE, previous=old))
    assert told.to_dict() == parse_network(TRIANGLE).to_dict() != stored
