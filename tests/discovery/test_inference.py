"""What is concluded from sightings, and the file that says so."""

import random
from ipaddress import ip_address

import pytest
import yaml

from ryu_app import parse_network
from ryu_app.discovery.inference import infer_topology
from ryu_app.discovery.sightings import PortDescription, Sightings, Station, SwitchPort
from ryu_app.model.documents import parse_text
from ryu_app.switches.port_tracker import OFPP_LOCAL, PortTracker, with_ports

A1, A2, A3, B1, B2, C1 = (SwitchPort(*each) for each in [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1)])
MAC, OTHER_MAC = "0e:5b:00:00:00:01", "02:00:00:00:00:10"


def sightings(ports, crossings=(), stations=(), names=None, speed=100):
    return Sightings(
        {port.dpid: (names or {}).get(port.dpid, "") for port in ports},
        {port: PortDescription(f"p{port.number}", speed, True) for port in ports},
        dict(crossings),
        {Station(*station): set(map(ip_address, addresses.split())) for station, addresses in dict(stations).items()},
    )


def both_ways(near, far, direct=True):
    return {(near, far): direct, (far, near): direct}


def written(seen):
    """Return the network in the file that is written, and the notes."""
    draft = infer_topology(seen)
    assert yaml.safe_load(draft.text()) == draft.document()
    network = parse_network(parse_text(draft.text()))
    return numbered(network, seen), " ".join(draft.notes)


def numbered(network, seen):
    """Return a network with the numbers that the controller finds for its ports."""
    tracker = PortTracker()
    tracker.load(network)
    for dpid in seen.switches:
        tracker.describe(dpid, {at.number: port.name for at, port in seen.ports.items() if at.dpid == dpid})
    assert not tracker.mismatches()
    return with_ports(network, tracker.renumbering())


def test_parallel_links_keep_their_ports_and_the_slower_end_decides():
    seen = sightings([A1, A2, B1, B2], both_ways(A1, B2) | both_ways(A2, B1))
    seen.ports[B2] = PortDescription("slow", 2.5, True)
    network, notes = written(seen)
    assert [(link.ports, link.capacity) for link in network.links.values()] == [((1, 2), 2.5), ((2, 1), 100)]
    assert not notes


@pytest.mark.parametrize(
    ("crossings", "ports"),
    [
        (both_ways(A1, A2, direct=False), (1, 2)),
        (both_ways(A1, A2), (1, 2)),
        ({(A2, A1): False}, (2, 1)),
        ({(A2, A2): False}, (2, 2)),
    ],
)
def test_what_returns_probes_to_their_switch_is_a_middlebox(crossings, ports):
    network, notes = written(sightings([A1, A2], crossings))
    assert network.nodes["m1"].functions["function1"].ports == ports
    assert "taken for a middlebox" in notes


@pytest.mark.parametrize(
    ("crossings", "links", "note"),
    [
        (both_ways(A1, B1, direct=False), 1, "s1 port 1 and s2 port 1: a bridge is in the way"),
        ({(A1, B1): True}, 0, "one way only"),
        (both_ways(A1, B1, False) | both_ways(A1, C1, False), 0, "all hear each other"),
    ],
)
def test_what_is_no_plain_cable_is_noted(crossings, links, note):
    network, notes = written(sightings([A1, B1, C1], crossings))
    assert len(network.links) == links and note in notes and "groups with no link" in notes


def test_hosts_share_a_port_and_keep_their_tags_and_further_addresses():
    stations = {(A1, MAC): "10.0.0.9 10.0.0.10 fd00:1::9", (A1, MAC, 7): "10.7.0.4", (A1, OTHER_MAC): "10.0.0.3"}
    network, _ = written(sightings([A1], stations=stations))
    h3, h4, h9 = (network.nodes[name] for name in ("h3", "h4", "h9"))
    assert (h9.ip, h9.ip6, h9.routes, h9.mac) == ("10.0.0.9", "fd00:1::9", ("10.0.0.10/32",), MAC)
    assert (h3.port, h3.mac, h4.port, h4.vlan) == (1, OTHER_MAC, 1, 7)


def test_a_host_that_is_heard_across_a_link_is_placed_at_its_own_port():
    seen = sightings([A1, B1, B2], both_ways(A1, B1), {(A1, MAC): "10.0.0.1", (B2, MAC): "10.0.0.1"})
    network, notes = written(seen)
    assert (network.nodes["h1"].datapath, network.nodes["h1"].port) == ("s2", 2) and "twice" not in notes


def test_an_address_on_two_ports_is_kept_once():
    seen = sightings([A1, A2], stations={(A1, MAC): "10.0.0.1", (A2, OTHER_MAC): "10.0.0.1"})
    network, notes = written(seen)
    assert "{ports: [p1, p2]}}}  # in place of the host on port 1" in infer_topology(seen).text()
    assert list(network.hosts) == ["h1"] and "10.0.0.1 at s1 port 1 and s1 port 2: the same address" in notes


def test_silent_ports_become_servers_when_uncommented():
    seen = sightings([A1, A2, A3], stations={(A1, MAC): "10.0.0.1"})
    text = infer_topology(seen).text()
    assert not parse_network(parse_text(text)).server_resource
    nodes = numbered(parse_network(parse_text(text.replace("\n  # ", "\n  "))), seen).nodes
    assert [function.ports for node in nodes.values() for function in node.functions.values()] == [(2, 2), (3, 3)]


@pytest.mark.parametrize("name", ["", "no", "null", "h1", "m1", "a.b", "a: b\n#", "1e3", "LOCAL", "\x1b[2J"])
def test_whatever_switches_call_themselves_the_file_is_valid(name):
    seen = sightings([A1, A2, B1, B2], {(A2, A2): False}, {(A1, MAC): "10.0.0.1"}, {1: name, 2: name}, speed=0)
    seen.ports[B1] = PortDescription(name, 0, True)
    network, notes = written(seen)
    assert len(network.nodes) == 4 and "1000 Mbit/s is a guess" in notes


def test_numbers_that_a_topology_cannot_have_are_left_out_and_large_dpids_are_not():
    ports = [SwitchPort(0, 1), SwitchPort(2**64 - 1, 0xFF00), SwitchPort(10**15 + 1, 1)]
    network, notes = written(sightings(ports, both_ways(ports[0], ports[2])))
    assert sorted(node.dpid for node in network.nodes.values()) == [10**15 + 1, 2**64 - 1]
    assert "dpid 0" in notes and "port 65280" in notes


@pytest.mark.parametrize(
    ("name", "stated"),
    [
        *((name, name) for name in ("eth0.100", "1/0/3", "no", "fifteen-letters", "2020-01-01", "1:30")),
        *((name, 1) for name in ("2", "0x1f", "1e3", "local", "p2", "br0", "a b", "\x1b[2J", "")),
    ],
)
def test_a_port_is_given_by_name_if_that_finds_it_again(name, stated):
    seen = sightings([A1, A2], stations={(A1, MAC): "10.0.0.1"})
    seen.ports |= {A1: PortDescription(name, 100, True), SwitchPort(1, OFPP_LOCAL): PortDescription("br0", 0, True)}
    network, notes = written(seen)
    assert infer_topology(seen).document()["links"][0]["ports"] == {"s1": stated} and network.nodes["h1"].port == 1
    assert (": given by number" in notes) == (stated == 1 and name != "")


def test_local_is_written_only_for_a_host_that_is_nowhere_else():
    locals_ = [SwitchPort(dpid, OFPP_LOCAL) for dpid in (1, 2, 3)]
    stations = {(locals_[0], MAC): "10.0.0.1", (B1, OTHER_MAC): "10.0.0.1", (locals_[2], MAC): "10.0.0.9"}
    draft = infer_topology(sightings([B1, *locals_], stations=stations))
    assert [link["ports"] for link in draft.document()["links"]] == [{"s2": "p1"}, {"s3": "LOCAL"}]
    assert not draft.suggested.nodes and "10.0.0.1 at s2 port 1 and s1 port LOCAL" in " ".join(draft.notes)


def test_a_mac_that_may_change_at_a_restart_is_left_to_be_learnt():
    local = SwitchPort(1, OFPP_LOCAL)
    stations = {(A1, "00:1b:21:00:00:01"): "10.0.0.1", (A2, MAC): "10.0.0.2", (local, "00:1b:21:00:00:03"): "10.0.0.3"}
    network, _ = written(sightings([A1, A2, local], stations=stations))
    assert [network.nodes[host].mac_stated for host in ("h1", "h2", "h3")] == [True, False, False]


def test_a_dpid_that_is_shared_or_may_change_is_named():
    seen = sightings([A1, SwitchPort(0x020000000010, 1)], names={1: "core1", 0x020000000010: "br0"})
    seen.ports[SwitchPort(0x020000000010, OFPP_LOCAL)] = PortDescription("br0", 0, False, OTHER_MAC)
    seen.twins[1] = {"edge1 at 127.0.0.1"}
    _, notes = written(seen)
    assert "core1 and edge1 at 127.0.0.1 (dpid 0x1): two switches have one dpid" in notes
    assert "br0 (0000020000000010): the dpid comes from a MAC address" in notes


def test_the_order_of_sightings_does_not_matter():
    stations = {(A1, MAC): "10.0.0.1", (A1, OTHER_MAC): "10.0.1.1"}
    seen = sightings([A1, A2, A3, B1, B2, C1], both_ways(A2, B1) | both_ways(B2, C1), stations)
    rng = random.Random(1)
    shuffled = Sightings(*(dict(rng.sample(list(each.items()), len(each))) for each in vars(seen).values()))
    assert infer_topology(shuffled).text() == infer_topology(seen).text()
