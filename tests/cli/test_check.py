"""``pathfold check`` and ``pathfold schema``."""

import json

import jsonschema_rs
import pytest
import yaml
from hypothesis import given

from ryu_app import load_network
from tests.api.harness import TOPOLOGY, chain
from tests.api.mutations import TOPOLOGIES, mutated, seeded, spliced
from tests.running import ROOT

SMALL = ROOT / "topologies" / "small.yaml"
TOPOLOGY_FILES = sorted((ROOT / "topologies").glob("*.yaml"))
REQUEST_FILES = sorted((ROOT / "request_specs").glob("*.yaml"))


def write(folder, name, document):
    (folder / name).write_text(json.dumps(document))
    return folder / name


def test_the_examples_pass(pathfold):
    first, *rest = pathfold("check", SMALL, *REQUEST_FILES).stdout.splitlines()
    assert first.startswith(f"{SMALL}: ok (2 switches, 3 hosts, 2 servers, 7 links, ")
    assert rest == [f"{path}: ok" for path in REQUEST_FILES]


def test_every_bad_request_gets_its_line(pathfold, tmp_path):
    files = [write(tmp_path, "a", chain("a", to="h22")), write(tmp_path, "b", chain("b", to="h1")), tmp_path / "c"]
    files.append(write(tmp_path, "d", chain("d", bandwidth=5000)))
    result = pathfold("check", SMALL, *files, status=2)
    assert result.stderr.splitlines() == [
        f"Error: {files[0]}: to: unknown host 'h22'; did you mean 'h2'?",
        f"Error: {files[1]}: to: 'h1' is the source too; a host's own traffic never reaches a switch",
        f"Error: {files[2]}: No such file or directory",
    ]
    assert f"{files[3]}: ok, but it would wait even on an empty network: " in result.stdout
    report = json.loads(pathfold("check", SMALL, *files, "--json", status=2).stdout)
    assert (report["valid"], [file["valid"] for file in report["files"]]) == (False, [True, False, False, False, True])


def test_a_likely_slip_gets_a_warning_and_still_passes(pathfold, tmp_path):
    slip = chain("a", match={"protocol": "tcp", "dst_port": [80, 443]})
    files = [write(tmp_path, "a", slip), write(tmp_path, "list", [chain("b"), slip | {"match": None}])]
    result = pathfold("check", SMALL, *files)
    first, second = result.stderr.splitlines()
    assert first.startswith(f"Warning: {files[0]}: match.dst_port: [80, 443] is the range of all 364 ports")
    assert second.startswith(f"Warning: {files[1]}[1]: match: is empty")
    assert result.stdout.splitlines()[1:] == [f"{files[0]}: ok", f"{files[1]}[0]: ok", f"{files[1]}[1]: ok"]
    report = json.loads(pathfold("check", SMALL, *files, "--json").stdout)
    assert [len(file["warnings"]) for file in report["files"]] == [0, 1, 0, 1]


@pytest.mark.parametrize("path", TOPOLOGY_FILES, ids=lambda path: path.name)
def test_the_example_topologies_get_no_warning(pathfold, path):
    assert pathfold("check", path).stderr == ""


@pytest.mark.parametrize(
    ("server", "warning"),
    [
        ({"functions": ["firewal"]}, "nodes.m1.functions.firewal: the lab runs 'firewal' as a pass-through"),
        ({"functions": "firewall ids"}, "nodes.m1.functions: 'firewall ids' is one function"),
        ({"functions": ["firewall, ids"]}, "nodes.m1.functions: 'firewall, ids' is one function"),
        ({"functions": None}, "nodes.m1.functions: is empty"),
        ({"capacity": 10**9}, "nodes.m1.capacity: 1,000,000,000 is read as Mbit/s"),
    ],
)
def test_a_likely_slip_in_a_topology(pathfold, tmp_path, server, warning):
    nodes = TOPOLOGY["nodes"] | {"m1": TOPOLOGY["nodes"]["m1"] | server}
    path = write(tmp_path, "net.json", TOPOLOGY | {"nodes": nodes})
    assert f"Warning: {path}: {warning}" in pathfold("check", path).stderr


@pytest.mark.parametrize(
    ("name", "text", "importable"),
    [
        ("a.gml", "graph [\n node [ id 0 ]\n]", True),
        ("a.xml", '<?xml version="1.0"?>\n<graphml/>', True),
        ("a.txt", "?SNDlib native format; type: network\nNODES (\n A\n)", True),
        ("a.json", '{"nodes": [{"id": "a"}], "links": []}', True),
        ("a b.csv", "source;target\na;b", True),
        ("a.yaml", "nodes:\n  s1: {kind: swich}\nlinks:\n- ends: [a, b]\n", False),
        ("a.json", '{"nodes": [{"id": "a", "kind": "host"}], "links": [{"ends": ["a", "b"]}]}', False),
    ],
)
def test_only_a_file_that_import_reads_is_sent_there(pathfold, tmp_path, name, text, importable):
    (tmp_path / name).write_text(text)
    assert ("pathfold import" in pathfold("check", tmp_path / name, status=2).stderr) == importable


def test_a_file_named_like_the_field_is_still_named(pathfold, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "t", chain("b", to="h1"))
    assert pathfold("check", SMALL, "t", status=2).stderr.startswith("Error: t: to: ")


def test_a_lab_functions_options_are_checked(pathfold, tmp_path):
    server = {"kind": "server", "capacity": 1, "functions": {"firewall": {"options": {"colour": "red"}}}}
    path = write(tmp_path, "net.json", TOPOLOGY | {"nodes": TOPOLOGY["nodes"] | {"m1": server}})
    error = pathfold("check", path, status=2).stderr
    assert error.startswith(f"Error: {path}: nodes.m1.functions.firewall.options") and "colour" in error


@pytest.mark.parametrize("path", TOPOLOGY_FILES, ids=lambda path: path.name)
def test_resolved_wiring_reads_back_as_the_same_network(pathfold, tmp_path, path):
    (copy := tmp_path / "resolved.yaml").write_text(pathfold("check", path, "--resolved").stdout)
    as_json = json.loads(pathfold("check", path, "--resolved", "--json").stdout)
    assert load_network(copy).to_dict() == as_json == load_network(path).to_dict()


@seeded
@given(mutated(TOPOLOGIES).map(lambda document: json.dumps(document).encode()) | spliced([SMALL.read_bytes()]))
def test_any_topology_file_passes_or_gets_one_line(pathfold, tmp_path, data):
    (path := tmp_path / "topology").write_bytes(data)
    result = pathfold("check", path, "--resolved", status=None)
    errors = [line for line in result.stderr.split("\n")[:-1] if not line.startswith("Warning: ")]
    assert (result.exit_code, len(errors)) in ((0, 0), (2, 1))


def test_schemas_take_the_examples_and_catch_a_typo(pathfold):
    requests = [yaml.safe_load(path.read_text()) for path in REQUEST_FILES]
    topologies = [yaml.safe_load(path.read_text()) for path in TOPOLOGY_FILES]
    topologies += [TOPOLOGIES[-1], load_network(SMALL).to_dict()]
    lines = [{"t": 1, "arrive": requests[0]}, {"t": 2.5, "depart": "web"}]
    for kind, good, bad in (
        ("topology", topologies, {"nodes": {"s1": {"kind": "swich"}}}),
        ("request", requests, chain("x", bandwith=1)),
        ("trace", lines, {"t": 1, "arrive": chain("x", benefit=-1)}),
    ):
        schema = json.loads(pathfold("schema", kind).stdout)
        jsonschema_rs.meta.validate(schema)
        for document in good:
            jsonschema_rs.validate(schema, document)
        assert not jsonschema_rs.is_valid(schema, bad)
