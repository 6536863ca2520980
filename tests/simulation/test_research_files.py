"""What ``import`` makes of the capacities, and the links in both directions, that studies' files have."""

import json

import pytest

from ryu_app import InputError
from ryu_app.simulation.importer import import_topology


def as_json(nodes, links, **more):
    listed = [{"source": tail, "target": head} | data for tail, head, data in links]
    return json.dumps({"nodes": [{"id": name} | data for name, data in nodes.items()], "links": listed} | more)


def as_gml(nodes, links):
    def keys(data):
        return " ".join(f"{key} {json.dumps(value)}" for key, value in data.items())

    parts = [f'node [ id "{name}" label "{name}" {keys(data)} ]' for name, data in nodes.items()]
    parts += [f'edge [ source "{tail}" target "{head}" {keys(data)} ]' for tail, head, data in links]
    return f"graph [ directed 0 {' '.join(parts)} ]"


def as_graphml(nodes, links):
    def keys(data):
        return "".join(f'<data key="{key}">{value}</data>' for key, value in data.items())

    parts = [f'<node id="{name}">{keys(data)}</node>' for name, data in nodes.items()]
    parts += [f'<edge source="{tail}" target="{head}">{keys(data)}</edge>' for tail, head, data in links]
    return f'<graphml><graph edgedefault="undirected">{"".join(parts)}</graph></graphml>'


def as_csv(nodes, links):
    rows = [["source", "target", *links[0][2]], *([tail, head, *data.values()] for tail, head, data in links)]
    return "\n".join(",".join(map(str, row)) for row in rows)


GRAPH_FORMATS = [as_json, as_gml, as_graphml]
PLAIN = {name: {} for name in "xyz"}
PATH = [("x", "y", {"bw": 300}), ("y", "z", {"bw": 300})]


@pytest.fixture
def imported(tmp_path):
    def imported(text, **options):
        """Return the links between switches, each server's switch and capacity, and the notes."""
        (tmp_path / "file").write_text(text)
        notes = []
        document = import_topology(tmp_path / "file", hosts=0, note=notes.append, **options)
        nodes, links = document["nodes"], [(*link["ends"], link["capacity"]) for link in document["links"]]
        servers = [(site, nodes[name]["capacity"]) for name, site, _ in links if nodes[name]["kind"] == "server"]
        return links[: len(links) - len(servers)], servers, "\n".join(notes)

    return imported


@pytest.mark.parametrize("write", GRAPH_FORMATS)
@pytest.mark.parametrize("name", ["cpu", "NodeCap", "capacity", "CPU_cores", "max_cpu"])
def test_servers_go_where_the_nodes_can_compute(imported, write, name):
    _, servers, notes = imported(write({"x": {name: 0}, "y": {name: 70}, "z": {name: "2 Gbit/s"}}, PATH))
    assert servers == [("y", 70), ("z", 2000)] and f"whose {name!r} is above 0" in notes and "left out" not in notes


@pytest.mark.parametrize("write", GRAPH_FORMATS)
def test_what_is_not_used_is_named(imported, write):
    nodes = PLAIN | {"y": {"max_cpu": 99, "cpu": 70, "ram": "16 GB", "Country": "Chad", "x": 3, "Latitude": 1}}
    links = [(*ends, {"LinkLabel": "STM-16", "LinkFwdCap": 300, "LinkBwdCap": 200}) for ends in ("xy", "yz")]
    found, servers, notes = imported(write(nodes, links))
    assert (found, servers) == ([("x", "y", 300), ("y", "z", 300)], [("y", 70)])
    assert "left out: the nodes' 'max_cpu', 'ram';" in notes and "left out: the links' 'LinkBwdCap';" in notes


def test_the_options_overrule_the_file_and_say_so(imported):
    text = as_json(PLAIN | {"y": {"cpu": 70}, "z": {"slots": 4}}, PATH)
    assert imported(text, server_attribute="Slots")[1] == [("z", 4)]
    _, servers, notes = imported(text, server_capacity="1G")
    assert servers == [("y", 1000)] and "--server-capacity instead" in notes
    _, servers, notes = imported(text, servers=3)
    assert servers == [(name, 750) for name in "xyz"] and "left out: the nodes' 'cpu'" in notes
    with pytest.raises(InputError, match="--server-attribute: no node has 'gpu'; the nodes have 'id', 'cpu', 'slots'"):
        imported(text, server_attribute="gpu")


@pytest.mark.parametrize("value", ["4 cores", -1, 0, [1, 2]])
def test_capacities_that_cannot_be_used_do_not_stop_an_import(imported, value):
    text = as_json(PLAIN | {"y": {"cpu": value}}, PATH)
    _, servers, notes = imported(text)
    assert [capacity for _, capacity in servers] == [750, 750] and "capacities are left out" in notes and "cpu" in notes
    with pytest.raises(InputError, match="cpu"):
        imported(text, server_attribute="cpu")


@pytest.mark.parametrize("write", [*GRAPH_FORMATS, as_csv])
def test_links_that_are_listed_both_ways_are_merged(imported, write):
    back = [("y", "x", {"bw": 300}), ("z", "y", {"bw": 100})]
    links, _, notes = imported(write(PLAIN, PATH + back))
    assert links == [("x", "y", 300), ("y", "z", 100)] and "two opposite arcs are one link (2 of" in notes
    links, _, notes = imported(write(PLAIN, PATH + back[:1]))
    assert len(links) == 3 and "count as parallel: x and y" in notes
    links, _, notes = imported(write(PLAIN, PATH + PATH))
    assert len(links) == 4 and "parallel" not in notes


def test_a_simple_graph_has_no_parallel_links(imported):
    assert len(imported(as_json(PLAIN, [*PATH, ("y", "x", {"bw": 300})], multigraph=False))[0]) == 2


@pytest.mark.parametrize(
    ("name", "options"),
    [("Capacity (Gbit/s)", {}), ("cpu_gbps", {}), ("Firewall Gbps", {"server_attribute": "firewall_gbps"})],
)
def test_a_nodes_unit_may_be_in_the_attributes_name(imported, name, options):
    nodes = {"x": {name: 2.5}, "y": {name: "n/a"}, "z": {name: "400 Mbps"}}
    assert imported(as_json(nodes, PATH), **options)[1] == [("x", 2500), ("z", 400)]
