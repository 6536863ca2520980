"""Ports by name, bonds, functions on two switches, and MACs that need not differ."""

import pytest

from ryu_app import InputError, parse_network
from ryu_app.model.documents import parse_text

CABLED = """
nodes:
  s1: {kind: switch}
  s2: {kind: switch}
  box: {kind: host}
  db: {kind: host, bond: true}
  m: {kind: server, capacity: 9, functions: {firewall: {ports: [fw-in, fw-out]}}}
  r: {kind: server, capacity: 9, functions: {router: {mode: routed, ports: [{s1: 2}, {s2: wan}]}}}
links:
  - {ends: [box, s1], capacity: 9, ports: {s1: local}}
  - {id: left, ends: [db, s1], capacity: 9, ports: {s1: eth3}}
  - {id: right, ends: [db, s2], capacity: 9, ports: {s2: "7"}}
  - {ends: [m, s1], capacity: 9}
  - {ends: [r, s1], capacity: 9}
  - {ends: [r, s2], capacity: 9}
"""


def network_of(text=CABLED, previous=None):
    return parse_network(parse_text(text), previous=previous)


def test_ports_are_kept_as_they_were_given():
    network = network_of()

    def stated(ports):
        return [(switch, network.stated_port(switch, number)) for switch, number in ports]

    nodes = network.nodes
    assert stated(network.host_ports(nodes["box"])) == [("s1", "LOCAL")]
    assert stated(network.host_ports(nodes["db"])) == [("s1", "eth3"), ("s2", 7)]
    assert stated(network.function_ports(nodes["m"], nodes["m"].functions["firewall"])) == [
        ("s1", "fw-in"),
        ("s1", "fw-out"),
    ]
    assert stated(network.function_ports(nodes["r"], nodes["r"].functions["router"])) == [("s1", 2), ("s2", "wan")]
    assert not nodes["db"].dpid and not nodes["r"].dpid


def test_they_survive_both_round_trips_and_a_reload():
    network = network_of()
    for again in (network.to_dict(), network.to_networkx()):
        assert (parse_network(again).nodes, parse_network(again).port_names) == (network.nodes, network.port_names)
    grown = CABLED.replace("links:", "  h: {kind: host}\nlinks:\n  - {ends: [h, s1], capacity: 9, ports: {s1: a0}}")
    assert network_of(grown, network).port_names.items() > network.port_names.items()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("eth3", "fw-in", "fw-in is already used"),
        ("eth3", "'eth 3'", "must be a port's number, its name such as eth3, or LOCAL"),
        ("eth3", "65534", "write LOCAL"),
        ("eth3", "'0'", r"links\[1\].ports"),
        ("bond: true", "bond: true, dpid: 9", "runs no OpenFlow switch"),
        ("[db, s2]", "[db, box]", "nodes.db: runs no OpenFlow switch|is not one of"),
        ("{s2: wan}", "{s1: 3}", "both legs are on s1"),
        ("{s2: wan}", "3", "must name a switch for both legs"),
        ("{s2: wan}", "{s3: 3}", "needs one link to s1 and one to s3"),
        ("mode: routed", "mode: tap", "a tap is on one switch"),
        ("{router:", "{ids: {}, router:", "needs a server of its own"),
    ],
)
def test_cabling_that_cannot_be_is_refused(old, new, words):
    with pytest.raises(InputError, match=words):
        network_of(CABLED.replace(old, new))


@pytest.mark.parametrize(
    ("one", "other", "ports", "confusable"),
    [
        ({}, {}, (1, 2), True),
        ({}, {}, (1, 1), False),
        ({"vlan": 10}, {"vlan": 20}, (1, 2), False),
        ({"routes": ["0.0.0.0/0"]}, {"routes": ["192.0.2.0/24"]}, (1, 2), False),
    ],
)
def test_a_mac_is_unique_only_where_it_could_be_confused(one, other, ports, confusable):
    host = {"kind": "host", "mac": "00:00:5e:00:01:01"}
    document = {
        "nodes": {"s": {"kind": "switch"}, "a": host | one, "b": host | other},
        "links": [{"ends": [name, "s"], "capacity": 9, "ports": {"s": n}} for name, n in zip("ab", ports, strict=True)],
    }
    if confusable:
        with pytest.raises(InputError, match=r"nodes\.b\.mac: .* already used by nodes\.a\.mac"):
            parse_network(document)
    else:
        assert parse_network(document).nodes["b"].mac == host["mac"]
