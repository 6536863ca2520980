"""A key with no value counts as left out, and is warned of in every format."""

import json

import pytest
import yaml

from ryu_app import load_network, parse_network, parse_request
from ryu_app.examples import example_path
from ryu_app.model import topology_schema
from ryu_app.model.match_schema import MatchSchema
from ryu_app.model.request_schema import RequestSchema
from ryu_app.model.warnings import network_warnings, request_warnings
from ryu_app.service.access.token_file import load_tokens
from ryu_app.simulation.trace import read_timeline
from tests.api.harness import TOPOLOGY, chain

NETWORK = parse_network(TOPOLOGY)


def optional_keys(schema, *but):
    return [
        key for name, f in schema.model_fields.items() if not f.is_required() and (key := f.alias or name) not in but
    ]


def test_every_optional_key_of_a_request():
    plain = {"id": "r", "from": "h1", "to": "h2", "bandwidth": 1}
    for key in optional_keys(RequestSchema, *plain):
        [warning] = request_warnings(plain | {key.upper(): None})
        assert warning.startswith(f"{key}: is empty, so ")
        assert parse_request(plain | {key: None}, NETWORK) == parse_request(plain, NETWORK)
    for key in optional_keys(MatchSchema):
        assert request_warnings(plain | {"match": {key: None}})[0].startswith(f"match.{key}: is empty, so ")
    assert request_warnings(chain("r", protect=None)) == [
        "protect: is empty, so there is no backup; remove the key if that is meant"
    ]


@pytest.mark.parametrize(
    ("schema", "path"),
    [
        ("TopologySchema", ()),
        ("AdmissionSchema", ("admission",)),
        ("DataplaneSchema", ("dataplane",)),
        ("NodeSchema", ("nodes", "h1")),
        ("LinkSchema", ("links", 0)),
        ("FunctionSchema", ("nodes", "m1", "functions", "ids")),
    ],
)
def test_every_optional_key_of_a_topology(schema, path):
    for key in optional_keys(getattr(topology_schema, schema)):
        part = document = json.loads(json.dumps(TOPOLOGY)) | {"admission": {}, "dataplane": {}}
        document["nodes"]["m1"]["functions"] = {"firewall": None, "ids": {}}
        for step in path:
            part = part[step]
        part[key] = None
        field = ".".join(map(str, (*path, key))).replace(".0", "[0]")
        empty = [line for line in network_warnings(parse_network(document)) if "is empty" in line]
        assert [line.partition(":")[0] for line in empty] == [field]


def test_many_of_one_key_share_a_line():
    links = [link | {"delay": None} for link in TOPOLOGY["links"]]
    [warning] = network_warnings(parse_network(TOPOLOGY | {"links": links}))
    assert warning.startswith("links[0].delay and 4 more: is empty, so delay has its default")


def test_a_tenants_empty_quota(tmp_path):
    text = f"tokens:\n- name: red\n  role: tenant\n  sha256: {'a' * 64}\n  hosts: h1\n  max_bandwidth:\n"
    (file := tmp_path / "tokens.yaml").write_text(text)
    [warning] = (tokens := load_tokens(str(file))).warnings
    assert warning.startswith("tokens[0].max_bandwidth: is empty, so the tenant's bandwidth is unlimited")
    assert tokens["a" * 64].quota.max_bandwidth is None


def test_the_examples_and_their_resolved_forms_have_none():
    for path in example_path("topologies").rglob("*.yaml"):
        if "nodes" in yaml.safe_load(path.read_text()):
            network = load_network(path)
            assert network.empty_keys == parse_network(network.to_dict()).empty_keys == (), path


def test_a_trace_is_warned_of_but_not_its_patches():
    lines = [{"t": 0, "arrive": chain(name, protect=None)} for name in "ab"]
    notes = []
    read_timeline([*lines, {"t": 1, "update": {"id": "a", "chain": None}}], NETWORK, note=notes.append)
    assert [note.partition(": is empty")[0] for note in notes] == ["trace: line 1: arrive.protect and 1 more"]
