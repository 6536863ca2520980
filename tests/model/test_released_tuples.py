"""The tuples that a66e3cb released unpack as they did there, whatever fields they have gained."""

import copy
import pickle

import pytest

from ryu_app import Engine

NETWORK = {
    "nodes": {
        **{name: {"kind": "host"} for name in ("h1", "h2")},
        **{name: {"kind": "switch"} for name in ("s1", "s2")},
        "m": {"kind": "server", "capacity": 99, "functions": {"f": {"delay": 2}, "eye": {"mode": "tap"}}},
    },
    "links": [{"ends": ends.split(), "capacity": 99} for ends in ("h1 s1", "m s1", "s1 s2", "s1 s2", "h2 s2")],
}
WISH = {"benefit": 50, "from": "h1", "to": "h2", "bandwidth": 1, "chain": "eye f", "protect": True}
RELEASED = {
    "Change": "id before after",
    "Entry": "request seq realization lease displaced held former cause",
    "Realization": "weight stops segments",
    "Stop": "vertex node function demand",
    "Segment": "demand nodes links",
    "PrGraph": "vertices edges unrolled",
    "PrVertex": "name at function demand",
    "PrEdge": "tail head demand via avoid",
    "Match": "protocol src_port dst_port dscp ip_version src_ip dst_ip",
    "Reason": "code message",
}


@pytest.fixture(scope="module")
def values():
    changes = []
    engine = Engine(NETWORK, on_change=changes.append)
    entry = engine.arrive(WISH)
    made, graph = entry.realization, entry.request.graph
    assert made.delay and made.taps and made.backup and graph.vertices[1].tap
    found = changes[0], entry, made, made.stops[1], made.segments[0], graph, graph.vertices[1], graph.edges[0]
    reason = engine.reason(engine.arrive(WISH | {"bandwidth": 500}))
    return {type(each).__name__: each for each in (*found, entry.request.match, reason)}


@pytest.mark.parametrize("name", RELEASED)
def test_it_unpacks_to_the_released_fields_and_is_made_from_them(values, name):
    value = values[name]
    released = [getattr(value, field) for field in RELEASED[name].split()]
    assert [*value] == released == [*type(value)(*released)] == [*type(value)._make(released)]


@pytest.mark.parametrize("name", RELEASED)
def test_no_copy_loses_a_newer_field(values, name):
    value = values[name]
    copies = value._replace(), type(value)(**value._asdict()), copy.deepcopy(value), pickle.loads(pickle.dumps(value))
    assert all(each == value and type(each) is type(value) for each in copies)
    with pytest.raises((TypeError, ValueError)):
        value._replace(novel=1)
