from pathlib import Path

import networkx as nx
import pytest

from ryu_app import InputError, load_network, parse_network
from ryu_app.model.documents import parse_text, read_document
from ryu_app.model.fields import rate


@pytest.mark.parametrize("path", sorted(Path("topologies").iterdir()), ids=str)
def test_examples_survive_both_round_trips(path):
    network = load_network(path)
    assert parse_network(network.to_dict()).to_dict() == network.to_dict()
    again = parse_network(network.to_networkx())
    assert again.nodes == network.nodes
    assert {n: set(zip(k.ends, k.ports, strict=True)) for n, k in again.links.items()} == {
        n: set(zip(k.ends, k.ports, strict=True)) for n, k in network.links.items()
    }


def test_defaults():
    network = load_network("topologies/small.yaml")
    h2, s2 = network.nodes["h2"], network.nodes["s2"]
    assert (h2.ip, h2.ip6, h2.mac, h2.datapath, s2.dpid) == ("10.0.0.2", "fd00::2", "02:00:00:00:00:02", "s2", 2)
    assert network.admission.max_path == 8 * 7 and network.duplex == "shared"
    nat = network.nodes["m1"].functions["nat"]
    assert (nat.mode, nat.snat) == ("routed", "100.64.16.0/20")


def test_stated_values_win_and_derived_ones_keep_clear_of_them():
    network = parse_network(
        parse_text(
            """
            nodes:
              s1: {kind: switch}
              s2: {kind: switch, dpid: 1}
              h1: {kind: host}
              h2: {kind: host, ip: 10.0.0.1/24}
              m: {kind: server, capacity: 1, functions: {a: null, b: {ports: 9}}}
            links:
              - {ends: [h1, s1], capacity: 1}
              - {ends: [h2, s1], capacity: 1, ports: {s1: 1}}
              - {ends: [m, s1], capacity: 1, ports: [null, [5, 6]]}
              - {ends: [s1, s2], capacity: 1}
              - {ends: [s1, s2], capacity: 1}
            """
        )
    )
    nodes = network.nodes
    assert (nodes["s1"].dpid, nodes["h1"].ip, nodes["h1"].port, nodes["h2"].port) == (2, "10.0.0.2", 2, 1)
    assert [f.ports for f in nodes["m"].functions.values()] == [(5, 6), (9, 9)]
    assert list(network.links)[-2:] == ["s1-s2", "s1-s2-2"]


def test_a_node_with_a_choice_of_links_has_its_own_switch():
    document = read_document("topologies/small.yaml")
    document["links"] += [{"ends": ["m1", "s2"], "capacity": 1}, {"ends": ["h1", "s2"], "capacity": 1}]
    network = parse_network(document)
    assert [name for name, node in network.nodes.items() if node.dpid] == ["s1", "s2", "h1", "m1"]
    assert network.nodes["h1"].port == 3 and network.nodes["m1"].functions["firewall"].ports == (3, 4)
    assert parse_network(network.to_dict()).to_dict() == network.to_dict()


def test_editing_a_file_moves_no_cable():
    document = read_document("topologies/small.yaml")
    before = parse_network(document)
    document["links"] = [{"id": "new", "ends": ["s1", "s2"], "capacity": 1}, *document["links"][1:]]
    del document["nodes"]["h1"]
    after = parse_network(document, previous=before)
    assert all(after.nodes[name] == before.nodes[name] for name in after.nodes)
    assert after.links["north"] == before.links["north"] != parse_network(document).links["north"]


def test_networkx_in_and_out():
    graph = nx.MultiGraph(duplex="full")
    graph.add_node("a", kind="host", colour="red")
    graph.add_edges_from([("a", 1), (1, 2), (1, 2)], capacity=5)
    network = parse_network(graph)
    assert list(network.links) == ["a-1", "1-2", "1-2-2"] and len(network.resources) == 6
    assert network.to_networkx().number_of_edges("1", "2") == 2
    with pytest.raises(InputError, match="must be undirected"):
        parse_network(nx.DiGraph())


@pytest.mark.parametrize(
    ("text", "value"), [("1 Gbit/s", 1000), ("500k", 0.5), ("10Mbps", 10), ("2.5 g", 2500), ("100 bit/s", 1e-4)]
)
def test_rates(text, value):
    assert rate(text) == value


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kind: switch", "kind: swich", "nodes.s1.kind: unknown kind 'swich'; did you mean 'switch'?"),
        ("capacity: 400", "capcity: 400", "nodes.m1: unknown key 'capcity'; did you mean 'capacity'?"),
        ("capacity: 400, ", "", "nodes.m1: a server needs a 'capacity'"),
        ("kind: host", "kind: host, functions: [a]", "nodes.h1: a host has no 'functions'"),
        ("[h1, s1]", "[h1, S1]", "links[0].ends: unknown node 'S1'; did you mean 's1'?"),
        ("[h1, s1]", "[s1, s1]", "links[0].ends: joins 's1' to itself"),
        ("id: south", "id: north", "links[6].id: 'north' is the id of an earlier link"),
        ("capacity: 1000", "capacity: 0", "links[0].capacity: must be above 0"),
        ("capacity: 1000", "capacity: .nan", "links[0].capacity: must be Mbit/s"),
        ("capacity: 1000", "capacity: 10 MB/s", "may mean bytes or bits"),
        ("kind: host", "kind: host, ip: 10.0.0.256", "nodes.h1.ip: must be an IPv4 address"),
        ("kind: host", "kind: host, ip: 100.64.16.1", "functions.nat.snat: 100.64.16.0/20 includes 100.64.16.1"),
        ("kind: host", "kind: host, mac: '0e:00:00:00:00:01'", "kept for Pathfold's tags"),
        ("switch}\n  s2: {", "switch, dpid: 5}\n  s2: {dpid: 5, ", "s2.dpid: dpid 5 is already used by nodes.s1.dpid"),
        ("id: north,", "ports: [[1, 2], 3],", "links[5].ports: only a server"),
        ("links:", "admission: {min_density: 200}\nlinks:", "min_density (200) is above max_density (100)"),
    ],
)
def test_errors_name_the_field_and_the_cause(old, new, message):
    with pytest.raises(InputError) as caught:
        parse_network(parse_text(Path("topologies/small.yaml").read_text().replace(old, new, 1)))
    assert message in str(caught.value)


def test_the_file_decides_who_has_a_switch_of_its_own():
    document = read_document("topologies/small.yaml")
    before = parse_network(document | {"links": [*document["links"], {"ends": ["h1", "s2"], "capacity": 1}]})
    assert before.nodes["h1"].dpid and not parse_network(document, previous=before).nodes["h1"].dpid


def test_a_derived_id_is_never_too_long_to_read_back():
    text = Path("topologies/small.yaml").read_text().replace("h3", "h" * 199)
    with pytest.raises(InputError, match=r"links\[2\]\.id: is required"):
        parse_network(parse_text(text))
