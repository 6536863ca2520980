"""What ``import`` makes of the speeds, names and layouts that other tools write."""

import json
import random
from pathlib import Path

import networkx as nx
import pytest
from click.testing import CliRunner

from ryu_app import InputError, parse_network
from ryu_app.cli import main
from ryu_app.simulation.formats import public_network
from ryu_app.simulation.formats.detection import read_public_network
from ryu_app.simulation.formats.public_network import ReadOptions
from ryu_app.simulation.importer import import_topology


@pytest.fixture
def read(tmp_path):
    def read(content, name="network", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_public_network(str(tmp_path / name), ReadOptions(**options))

    return read


def gml(*edges, head=""):
    return f"graph [ {head} node [ id 0 ] node [ id 1 ] {' '.join(f'edge [ {edge} ]' for edge in edges)} ]"


def node_link(**attributes):
    return json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"} | attributes]})


def speeds(network):
    return [speed for _, _, speed in network.links]


LABELS = {
    **{"45 Mbps DS-3": 45, "DS-3": 44.736, "ds1": 1.544, "T1": 1.544, "T-3": 44.736, "E1": 2.048, "4xE1": 8.192},
    **{"E3": 34.368, "OC3": 155.52, "OC-192c": 9953.28, "OC-192 (Future)": 9953.28, "OC-768": 39813.12},
    **{"IPLC STM-1": 155.52, "STM16": 2488.32, "2 x STM-64": 19906.56, "STM-1/STM-4": 155.52, "OC-12 x 2": 1244.16},
    **{"GigE": 1000, "GE": 1000, "10GE": 10000, "10 GbE": 10000, "10 GigE": 10000, "1G Ethernet": 1000, "FE": 100},
    **{"Fast Ethernet": 100, "Gigabit Ethernet": 1000, "10 Gigabit Ethernet": 10000, "10-Gigabit Ethernet": 10000},
    **{"TenGigabitEthernet": 10000, "100BASE-TX": 100, "10GBASE-LR": 10000, "2x10GE": 20000, "n x 10G": 10000},
    **{"10-33Mbps": 10, "622Mbps-2.5Gbps": 622, "34/155 Mbit/s": 34, "1 to 10 Gbps": 1000, "< 2.5 Gbps": 2500},
    **{"64 Kbit/s": 0.064, "9600 bps": 0.0096, "2,5 Gb/s": 2500, "1,000 Mbps": 1000, "155M": 155, "10 Gig": 10000},
    **{"Fibre-10G": 10000, "STM-1 155Mbps": 155, "10G-40G": 10000, "1.45Gbps": 1450, "10 gbps, leased": 10000},
    **dict.fromkeys(["Ethernet", "DWDM", "e1", "E12", "120 km", "100m", "2.4 GHz", "10 MB/s", "AS1299", "Santa Fe"]),
}


@pytest.mark.parametrize("label", LABELS)
def test_the_speed_in_a_label(read, label):
    network = read(gml(f'source 0 target 1 LinkLabel "{label}"'))
    assert speeds(network) == [LABELS[label]]
    assert LABELS[label] or f"no speed was found in {label!r}" in network.speed_notes


@pytest.mark.parametrize(
    ("attributes", "speed"),
    [
        ({"bandwidth": 40}, 40),
        ({"BW": "40"}, 40),
        ({"Link Speed": "1 Gbit/s"}, 1000),
        ({"capacity": "STM-4"}, 622.08),
        ({"capacity": "10-20"}, 10),
        ({"capacity_gbps": 2.5}, 2500),
        ({"Speed (kbit/s)": 64}, 0.064),
        ({"ifSpeed": 2_000_000}, 2),
        ({"bandwidth": 10**9}, 1000),
        ({"speed": 10, "unit": "Gbps"}, 10000),
        ({"LinkSpeed": "155", "LinkSpeedUnits": "M"}, 155),
        ({"LinkType": "OC-3", "capacity": 7}, 7),
        ({"capacity": None, "LinkLabel": "leased", "LinkType": "OC-3"}, 155.52),
        ({"weight": 3, "distance": 5}, None),
        ({"speed": "fast"}, None),
    ],
    ids=str,
)
def test_the_speed_in_attributes(read, attributes, speed):
    assert speeds(read(node_link(**attributes))) == [speed]


def test_the_user_may_name_the_attribute_and_the_unit(read):
    assert "'weight' holds the speed" in read(node_link(weight=3)).speed_notes[0]
    assert speeds(read(node_link(weight=3, capacity=1), speed_attribute="weight", speed_unit="Gbit/s")) == [3000]
    with pytest.raises(InputError, match="no link has a speed in 'wieght'; the links have 'weight'"):
        read(node_link(weight=3), speed_attribute="wieght")


@pytest.mark.parametrize("number", ["1e+10", "1E10", "1.0e10", "10e9", "10000000000"])
def test_exponents_in_gml(read, number):
    network = read(gml(f"source 0 target 1 LinkSpeedRaw {number}", head='node [ id 2 label "1e5" ]'))
    assert (speeds(network), network.switches[0]) == ([10000], "1e5")


def sndlib(unit, *links):
    native = "".join(f" L{n} ( {u} {v} ) 0 0 0 0 ( {size} 1 )\n" for n, (u, v, size) in enumerate(links))
    xml = "".join(
        f"<link><source>{u}</source><target>{v}</target><additionalModules><addModule><capacity>{size}</capacity>"
        "</addModule></additionalModules></link>"
        for u, v, size in links
    )
    return (
        f"META (\n unit = {unit}\n)\nNODES (\n A\n B\n)\nLINKS (\n{native})\nDEMANDS (\n D ( A B ) 1 5e10 1\n)",
        f'<network><meta><unit>{unit}</unit></meta><node id="A"/><node id="B"/><links>{xml}</links></network>',
    )


@pytest.mark.parametrize(
    ("unit", "size", "speed"),
    [("BITSPERSEC", 1e10, 10000), ("BITSPERSEC", 64000, 0.064), ("KBITPERSEC", 2048, 2.048), ("GBITPERSEC", 4, 4000)],
)
def test_sndlib_units_and_opposite_arcs(read, unit, size, speed):
    for text in sndlib(unit, ("A", "B", size), ("B", "A", size)):
        assert read(text).links == [("A", "B", speed)]


def test_opposite_arcs_that_differ_give_the_lower_speed_and_a_note(read):
    arcs = [(0, 1, 1000), (0, 1, 40), (1, 0, 40), (1, 0, 10)]
    network = read(gml(*(f"source {u} target {v} capacity {c}" for u, v, c in arcs), head="directed 1"))
    assert speeds(network) == [10, 40]
    assert "s1 to s2 is 1000 Mbit/s and the way back 10" in network.speed_notes[-1]


def named(*labels):
    return json.dumps({"nodes": [{"id": n, "label": label} for n, label in enumerate(labels)], "links": []})


def test_names_are_transliterated_and_a_safe_one_is_kept(read):
    network = read(named("?", "Łódź", "Gießen", "Tromsø", "Москва", "s1", "a b", "a b", "a_b_2", "a_b"))
    assert network.switches == ["s1_2", "Lodz", "Giessen", "Tromso", "Moskva", "s1", "a_b_3", "a_b_4", "a_b_2", "a_b"]


def test_repeated_labels_take_linear_work(read, monkeypatch):
    tried, pattern = [], public_network._OURS

    class Counting:
        def fullmatch(self, name):
            tried.append(name)
            return pattern.fullmatch(name)

    monkeypatch.setattr(public_network, "_OURS", Counting())
    assert len(set(read(named(*["None"] * 2000)).switches)) == 2000 and len(tried) <= 3 * 2000


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
@pytest.mark.parametrize("key", ["links", "edges"])
def test_node_link_json(read, kind, key):
    graph = kind(nx.Graph([("a", (0, 1), {"capacity": 40}), ((0, 1), 7, {"capacity": 5})]))
    edges = [{"source": u, "target": v} | data for u, v, data in graph.edges(data=True)]
    document = {"directed": graph.is_directed(), "nodes": [{"id": node} for node in graph], key: edges}
    assert read(json.dumps(document)).links == [("a", "0_1", 40), ("0_1", "7", 5)]


def test_d3_refers_to_nodes_by_position(read):
    text = '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}'
    assert read(text).links == [("b", "a", None)]


SHEETS = {
    "plain": "source,target,capacity\nKöln,Bonn,2.5\nBonn,Ulm,1000\n",
    "no header": "Köln,Bonn,2.5\nBonn,Ulm,1000",
    "no header, decimal comma": "Köln;Bonn;2,5\nBonn;Ulm;1.000",
    "excel": '\ufeffsep=;\r\nOur links;;\r\n;;\r\nFrom;To;Speed;;\r\n"Köln";Bonn;2,5;;\r\n;;\r\nBonn;Ulm;1.000,00\r\n',
    "unicode text": "Node A\tNode B\tBandwidth\nKöln\tBonn\t2.5\nBonn\tUlm\t1 000\n".encode("utf-16"),
    "code page": "src,dst,bw\nKöln,Bonn,2.5\nBonn,Ulm,1G\n".encode("cp1252"),
    "a stray zero": b"# The links of our backbone, in Mbit/s\nsrc,dst,bw\nK\xf6ln,Bonn\0,2.5\nBonn,Ulm,1G\n",
    "thousands": 'source, target, capacity\nKöln, Bonn, 2.5\nBonn, Ulm, "1,000"\n',
    "other columns": ",id,km,Z-End,A-End,Capacity (Gbps)\n,1,30,Bonn,Köln,0.0025\n,2,400,Ulm,Bonn,1\n",
    "both ways": "u,v,Mbps\nKöln,Bonn,2.5\nBonn,Köln,2.5\nBonn,Ulm,1E+03\nUlm,Bonn,1000\n",
    "units and a total": "source,target,speed\n,,Gbit/s\nKöln,Bonn,0.0025\nBonn\0,Ulm,\uff11\nTotal,,1.0025\n",
    "two files joined": "# links\nfrom,to,rate\nKöln,Bonn,2.5\nfrom,to,rate\nBonn,Ulm,GigE\n",
}


@pytest.mark.parametrize("name", ["links.csv", "links.txt"])
@pytest.mark.parametrize("how", SHEETS)
def test_an_edge_list_reads_the_same_however_it_was_saved(read, how, name):
    assert read(SHEETS[how], name).links == [("Koln", "Bonn", 2.5), ("Bonn", "Ulm", 1000)]


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("/x,y\ny,z\n", [("x", "y", None), ("y", "z", None)]),
        ("```csv\nsource,target\nx,y\n```\n", [("x", "y", None)]),
        ("A,B\nB,C\n", [("A", "B", None), ("B", "C", None)]),
        ("a,b,10\nb,c,\n", [("a", "b", 10), ("b", "c", None)]),
        ("Links,2024\nsource,target\nA,B\n", [("A", "B", None)]),
        ("r1,r2\nnode1,node2\nr2,r3\n", [("r1", "r2", None), ("node1", "node2", None), ("r2", "r3", None)]),
        ("node1,node2\nnode2,node3\n", [("node1", "node2", None), ("node2", "node3", None)]),
        ("node1,node2\nr1,r2\n", [("r1", "r2", None)]),
        ("Von;Nach;km\nA;B;30\n", [("A", "B", None)]),
        ("source,target\n1,2\n1,2\n", [("1", "2", None)] * 2),
    ],
)
def test_a_header_is_told_from_a_link(read, text, links):
    assert read(text, "links.csv").links == links


def test_a_short_file_in_a_code_page_may_end_with_ctrl_z(read):
    assert read("source,target\r\nKöln,x\r\n\x1a".encode("cp1252"), "links.csv").switches == ["Koln", "x"]


def test_a_code_page_is_noted_or_named(read):
    data = "source,target\nМосква,Тверь\n".encode("cp1251")  # noqa: RUF001
    for unmarked in (SHEETS["code page"], data):
        assert "read as Windows-1252; if names come out wrong, state its --encoding" in read(unmarked).notes[0]
    assert read(data, encoding="cp1251").switches == ["Moskva", "Tver"]
    with pytest.raises(InputError, match="line 2: byte 0xcc is not UTF-8"):
        read(data, encoding="utf-8")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"]
)
@pytest.mark.parametrize(("label", "name"), [("Tromsø", "Tromso"), ("Århus", "Arhus"), ("Île", "Ile"), ("a+b-", "a_b")])
def test_a_single_letter_is_read_right_in_every_usual_encoding(read, encoding, label, name):
    for filler in ("", "# a long file\n" * 20_000):
        network = read(f"source,target\n{filler}{label},x\n".encode(encoding), "links.csv")
        assert network.switches == [name, "x"]
        assert bool(network.notes) == (encoding == "cp1252" and not label.isascii())


@pytest.mark.parametrize(
    ("declared", "saved", "label", "name"),
    [
        ("ISO-8859-2", "iso-8859-2", "Łódź", "Lodz"),
        ("windows-1251", "cp1251", "Москва", "Moskva"),
        ("Shift_JIS", "shift_jis", "とうきょう", "toukiyou"),
        ("ISO-8859-1", "utf-8", "Köln", "Koln"),
        ("no-such", "ascii", "Bonn", "Bonn"),
    ],
)
def test_xml_declares_its_encoding(read, declared, saved, label, name):
    text = f'<?xml version="1.0" encoding="{declared}"?><graphml><graph><node id="{label}"/></graph></graphml>'
    assert read(text.encode(saved)).switches == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("source;target;speed\na;b;1.544\n", "line 2: speed: '1.544' may have decimals or group thousands"),
        ("source,target,speed\na,b,1,000\n", "line 2: has 4 cells"),
        ("source,target,speed\na,b,1\nc,,1\n", "line 3: needs a node"),
        ("source,capacity\na,1\n", "line 1: the header needs both"),
        ("source,target,speed\na,b,10 MB/s\n", "line 2: speed: '10 MB/s' may mean bytes"),
        ("source,target,speed\na,b,-1\n", "line 2: speed: must be at least 0"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (b"", "the file is empty"),
        ('{"nodes": [1], "links": [{"source": 1}]}', r"links\[0\]: needs a 'source' and a 'target'"),
        (Path("topologies/small.yaml").read_text(), "needs no import"),
    ],
    ids=lambda value: value[-20:],
)
def test_an_unclear_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_command_says_how_many_speeds_were_guessed(tmp_path):
    (tmp_path / "links.csv").write_text("source,target,speed\na,b,10\nb,c,\nc,d,\n")
    result = CliRunner().invoke(main, ["import", str(tmp_path / "links.csv"), "--speed-unit", "Gbps"])
    assert "Note: guessed the speed of 2 of 3 links: 10000 Mbit/s, the median of the others\n" in result.output


def test_a_spoilt_file_is_read_or_refused(tmp_path):
    rng, path = random.Random(1), tmp_path / "links.csv"
    samples = [SHEETS["excel"], SHEETS["no header"], node_link(speed="2x10G"), *sndlib("BITSPERSEC", ("A", "B", 1e9))]
    samples.append(gml('source 0 target 1 LinkLabel "1,000-2,000 Mbps" capacity 1e3'))
    read = 0
    for _ in range(1200):
        text = rng.choice(samples)
        at = rng.randrange(len(text))
        odd = rng.choice([*'\0\n\t",;.-[]{}()#e09 \u017f\u0131', "", "9" * 400, "1e999", "null"])
        path.write_text(text[:at] + odd + text[at + rng.randrange(3) :])
        try:
            read += bool(parse_network(import_topology(str(path))))
        except InputError as error:
            assert str(error).startswith(str(path))
    assert 200 < read < 1100
