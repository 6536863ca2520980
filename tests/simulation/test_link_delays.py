"""Delays from other tools' files, and bounds in generated traces."""

import json

import pytest

from ryu_app import Engine, InputError, Oracle, parse_network, parse_request
from ryu_app.simulation.delay_bounds import parse_delay_range
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.workload import Workload, random_trace

DEGREE = pytest.approx(111.195 / 200, rel=1e-5)  # of a great circle, in ms
GML = """graph [ node [ id 0 Longitude 10 Latitude 0 ] node [ id 1 Longitude 10 Latitude 1 ] node [ id 2 ]
  edge [ source 0 target 1 ] edge [ source 1 target 2 %s ] ]"""
GRAPHML = """<graphml><key id="a" for="node" attr.name="lat"/><key id="o" for="node" attr.name="lng"/><graph>
  <node id="x"><data key="a">0</data><data key="o">179.5</data></node>
  <node id="y"><data key="a">0</data><data key="o">-179.5</data></node>
  <edge source="x" target="y"/></graph></graphml>"""
NATIVE = "NODES (\n A ( 5 %d )\n B ( 5 %d )\n)\nLINKS (\n L ( A B ) 10 0 0 0 ( )\n)\n"
XML = """<network><networkStructure><nodes coordinatesType="%s">
  <node id="A"><coordinates><x>5</x><y>1</y></coordinates></node>
  <node id="B"><coordinates><x>5</x><y>2</y></coordinates></node></nodes>
  <links><link id="L"><source>A</source><target>B</target></link></links></networkStructure></network>"""
DRAWN = {"nodes": [{"id": 1, "x": 0, "y": 0}, {"id": 2, "x": 9, "y": 9}], "links": [{"source": 1, "target": 2}]}


@pytest.fixture
def read(tmp_path):
    def delays(text, **options):
        (path := tmp_path / "network").write_text(text)
        notes = []
        document = import_topology(str(path), hosts=0, servers=0, note=notes.append, **options)
        return [link.delay for link in parse_network(document).links.values()], " ".join(notes)

    return delays


@pytest.mark.parametrize(
    ("text", "delays", "note"),
    [
        (GML % "", [DEGREE, DEGREE], "guessed the delay of 1 of 2"),
        (GML % 'delay "5ms" dist 1', [DEGREE, 5], "coordinates (1), 'delay' (1)"),
        (GML % 'delay "soon" dist 100', [DEGREE, 0.5], "'dist' (1)"),
        (GML % "delay -3", [DEGREE, DEGREE], "no delay was found in '-3'"),
        (GRAPHML, [DEGREE], "coordinates"),
        (NATIVE % (1, 2), [DEGREE], "coordinates"),
        (NATIVE % (100, 300), [0], "not degrees"),
        (XML % "geographical", [DEGREE], "coordinates"),
        (XML % "pixel", [0], ""),
        (json.dumps(DRAWN), [0], ""),
        ("from,to,Latency (\u00b5s)\na,b,250\nb,c,2 ms\nc,d,0\n", [0.25, 2, 0], "Latency"),
        ("from;to;speed;RTT\na;b;10;1,5\nb;c;10;3\n", [0.75, 1.5], "RTT"),
        ('from,to,Length [km]\na,b,"1,200"\nb,c,10 mi\n', [6, 0.080467], "Length"),
        ("from,to,delay (s)\n,,[s]\na,b,2\n", [2000], "delay (s)"),
        ("from,to,delay (ticks)\na,b,2\n", [0], "no delay was found in 'delay (ticks)'"),
        ("from,to,km\na,b,20\nb,a,40\n", [0.2], "opposite arcs"),
        ("from;to;distance\na;b;1.200\nb;c;7\n", [0, 0], "a column of delays is left out: line 2"),
    ],
)
def test_delays_are_read(read, text, delays, note):
    found, notes = read(text)
    assert found == delays
    assert note in notes


def test_the_user_names_the_attribute_or_wants_no_delays(read):
    assert read("from,to,delay,lag\na,b,1,2\n", delay_attribute="Lag")[0] == [2]
    assert read("a,b,7\nb,c,8\n", delay_attribute="column 3")[0] == [7, 8]
    assert read(GML % "delay 5", ignore_delays=True)[0] == [0, 0]
    with pytest.raises(InputError, match="--delay-attribute: no link has"):
        read(GML % "", delay_attribute="lag")


def test_topohub_has_distances_unless_the_network_is_only_drawn():
    assert parse_network(import_topology("germany50")).links["Aachen-Koeln"].delay == 0.30815  # 61.63 km
    assert not parse_network(import_topology("atlanta")).has_delays


def test_generated_bounds_can_be_met_and_change_nothing_else():
    network = parse_network(import_topology("polska"))
    plain, tight, fixed = (
        [line["arrive"] for line in random_trace(network, Workload(max_delay=among), active=8) if "arrive" in line]
        for among in (None, parse_delay_range("1x-1.2x"), parse_delay_range("2-3 ms"))
    )
    assert all(2 <= each.pop("max_delay") <= 3 for each in fixed) and fixed == plain
    for each in tight:
        least = Oracle(network).fastest(parse_request(each, network)).delay
        assert least <= Engine(network).arrive(each).realization.delay <= each["max_delay"] <= 1.2 * least + 0.001


@pytest.mark.parametrize(
    ("text", "found"), [("5", (5, 5, False)), ("1-2s", (1000, 2000, False)), ("1.5-2X", (1.5, 2, True))]
)
def test_ranges(text, found):
    assert parse_delay_range(text) == found


@pytest.mark.parametrize("text", ["3-2", "0x", "2x-5", "soon", "", "-1"])
def test_bad_ranges(text):
    with pytest.raises(ValueError, match=r"must|backwards"):
        parse_delay_range(text)
