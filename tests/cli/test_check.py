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
    assert (result.exit_code, result.stderr.count("\n")) in ((0, 0), (2, 1))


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
