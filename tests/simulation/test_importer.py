"""Published networks in each format, to topologies."""

import pytest

from ryu_app import Engine, InputError, parse_network
from ryu_app.simulation.formats.detection import read_public_network
from ryu_app.simulation.importer import FUNCTIONS, import_topology

GML = """graph [
  label "Tiny"
  node [ id 0 label "Zürich" ]
  node [ id 1 label "New York" ]
  node [ id 2 label "New York" ]
  node [ id 3 label "h1" ]
  edge [ source 0 target 1 LinkSpeedRaw 2500000000.0 LinkLabel "OC-48" ]
  edge [ source 0 target 1 LinkSpeed "155" LinkSpeedUnits "M" ]
  edge [ source 1 target 2 LinkLabel "10 Gbps" ]
  edge [ source 2 target 3 LinkLabel "Dark fibre" ]
  edge [ source 3 target 3 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="label" attr.type="string" for="node" id="d0"/>
  <key attr.name="LinkSpeedRaw" attr.type="double" for="edge" id="d1"/>
  <key attr.name="capacity" attr.type="string" for="edge" id="d2"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">Zürich</data></node>
    <node id="1"><data key="d0">New York</data></node>
    <node id="2"><data key="d0">New York</data></node>
    <node id="3"><data key="d0">h1</data></node>
    <edge source="0" target="1"><data key="d1">2.5e9</data></edge>
    <edge source="0" target="1"><data key="d2">155</data></edge>
    <edge source="1" target="2"><data key="d2">10 Gbit/s</data></edge>
    <edge source="2" target="3"/>
  </graph>
</graphml>
"""
NATIVE = """?SNDlib native format; type: network; version: 1.0
# A comment ( with a bracket
META (
  unit = MBITPERSEC
)
NODES (
  Köln ( 6.9 50.9 )
  b.x ( 1 2 )
  C
)
LINKS (
  L1 ( Köln b.x ) 9920.00 0.00 0.00 0.00 ( 40000.00 5.00 )
  L2 ( Köln b.x ) 0.00 0.00 0.00 0.00 ( 155.00 900.00 622.00 2000.00 )
  L3 ( b.x C ) 0.00 0.00 0.00 0.00 ( )
)
DEMANDS (
  D1 ( Köln C ) 1 12.50 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L3 )
  )
)
"""
SNDLIB_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0"><networkStructure>
 <nodes><node id="Köln"/><node id="b.x"/><node id="C"/></nodes>
 <links>
  <link id="L1"><source>Köln</source><target>b.x</target>
   <preInstalledModule><capacity>9920.0</capacity><cost>0</cost></preInstalledModule></link>
  <link id="L2"><source>Köln</source><target>b.x</target><additionalModules>
   <addModule><capacity>155</capacity></addModule><addModule><capacity>622</capacity></addModule>
  </additionalModules></link>
  <link id="L3"><source>b.x</source><target>C</target></link>
 </links></networkStructure>
 <demands><demand id="D1"><source>Köln</source><target>C</target><demandValue> 12.5 </demandValue></demand></demands>
</network>
"""
ZOO = (
    ["Zurich", "New_York", "New_York_2", "h1_2"],
    [
        ("Zurich", "New_York", 2500),
        ("Zurich", "New_York", 155),
        ("New_York", "New_York_2", 10000),
        ("New_York_2", "h1_2", None),
    ],
    [],
)
SNDLIB = (
    ["Koln", "b_x", "C"],
    [("Koln", "b_x", 9920), ("Koln", "b_x", 622), ("b_x", "C", None)],
    [("Koln", "C", 12.5)],
)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "network.txt").write_bytes(text.encode(encoding))
        return str(tmp_path / "network.txt")

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [(GML, ZOO), (GRAPHML, ZOO), (NATIVE, SNDLIB), (SNDLIB_XML, SNDLIB)],
    ids=["gml", "graphml", "native", "xml"],
)
def test_speeds_and_parallel_links_are_kept(saved, text, expected, encoding):
    assert read_public_network(saved("\n" + text.replace("\n", "\r\n"), encoding))[:3] == expected


def test_xml_may_declare_a_code_page(saved):
    assert read_public_network(saved(SNDLIB_XML, "latin-1"))[:3] == SNDLIB


def test_two_spellings_of_an_accent_are_one_node(saved):
    assert read_public_network(saved(SNDLIB_XML.replace("ö", "o\u0308", 1)))[:3] == SNDLIB


def test_opposite_arcs_of_a_directed_file_are_one_link(saved):
    text = "graph [ directed 1 node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] edge [ source 1 target 0 ] ]"
    assert read_public_network(saved(text)).links == [("s1", "s2", None)]


@pytest.mark.parametrize(
    ("options", "speeds"),
    [
        ({}, [2500, 155, 10000, 2500]),
        ({"link_capacity": 7}, [2500, 155, 10000, 7]),
        ({"ignore_speeds": True}, [1000] * 4),
    ],
)
def test_links_with_no_speed_get_one(saved, options, speeds):
    network = parse_network(import_topology(saved(GML), **options))
    assert [link.capacity for link in network.links.values()][:4] == speeds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hello", "is not GraphML, GML, an SNDlib network"),
        ("<html/>", "root element is 'html'"),
        (GRAPHML[:300], "not valid XML"),
        (GML[:90], "not valid GML"),
        (GML.replace("2500000000.0", "-4"), "LinkSpeedRaw: must be at least 0"),
        (GRAPHML.replace('target="3"', 'target="9"'), "unknown node '9'"),
        (NATIVE.replace("9920.00", "fast"), "line 12: must be Mbit/s"),
        (NATIVE[: NATIVE.index("  L3")], "LINKS section has no closing"),
        (NATIVE.replace("  C\n", "  b.x\n"), "'b.x' appears twice"),
        ("graph [ node [ id 0 ] ]", "has no links"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_is_refused_by_name(saved, text, message):
    with pytest.raises(InputError, match=f"network.txt: .*{message}"):
        import_topology(saved(text))


def test_topohub_names():
    document = import_topology("sndlib/germany50")
    assert document == import_topology("Germany50") != import_topology("germany50", seed=2)
    network = parse_network(document)
    assert (len(network.nodes), len(network.hosts), len(network.links)) == (50 + 50 + 12, 50, 88 + 50 + 12)
    assert {name: len(servers) for name, servers in network.providers.items()} == dict.fromkeys(FUNCTIONS, 6)
    with pytest.raises(InputError, match="did you mean 'sndlib/germany50'"):
        import_topology("sndlib/germny50")


def test_hosts_and_servers_go_where_they_reach_each_other(saved):
    island = GML.replace('label "Tiny"', "node [ id 8 ] node [ id 9 ] node [ id 7 ] edge [ source 8 target 9 ]")
    engine = Engine(import_topology(saved(island), hosts=9, servers=3), "greedy")
    for host in engine.network.hosts[1:]:
        assert engine.quote({"benefit": 1, "from": "h1", "to": host, "bandwidth": 1, "chain": FUNCTIONS}).accepted
