"""``submit`` with several requests, against a real server."""

import json

import pytest

from tests.api.harness import chain


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, document):
        (tmp_path / name).write_text(json.dumps(document))
        return name

    return write


def test_files_and_lists_are_decided_in_order(api, pathfold, save):
    files = [
        save("one.yaml", chain("a", 1, 300)),
        save("list.yaml", [chain("b", 2, 300), chain("c", 3)]),
        save("batch.json", {"requests": [chain("d", 4)]}),
    ]
    headings = [block.partition(" (")[0] for block in pathfold("submit", *files).stdout.split("\n\n")]
    assert headings == ["a: accepted, not installed", "b: standby", *(f"{n}: accepted, not installed" for n in "cd")]
    assert json.loads(pathfold("submit", *files, "--json").stdout) == {"requests": list(api.states().values())}
    assert json.loads(pathfold("submit", files[2], "--json").stdout) == {"requests": [api.states()["d"]]}


@pytest.mark.parametrize(
    ("second", "status", "message"),
    [
        ([chain("b", 2), chain("c", 3, chain="firewal")], 2, "two.yaml[1]: chain: unknown function 'firewal'"),
        (chain("b", 2, benefit=-1), 2, "two.yaml: benefit: "),
        ([chain("b", 1)], 1, "two.yaml[0]: match: request 'a' already has these endpoints"),
        ([chain("b", 2), "web"], 2, "two.yaml[1]: "),
        ([chain("b", 2), None], 2, "two.yaml[1]: holds no request"),
        ([], 2, "two.yaml: holds no request"),
        ({"requests": "web"}, 2, "two.yaml: requests: must be a list"),
        ([chain(f"r{n}", n + 2) for n in range(1000)], 2, "the 1,001 requests are too much for one batch"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_located_and_nothing_is_submitted(api, pathfold, save, second, status, message):
    result = pathfold("submit", save("one.yaml", chain("a", 1)), save("two.yaml", second), status=status)
    assert f"Error: {message}" in result.stderr
    assert (result.stdout, api.states()) == ("", {})


def test_warnings_go_to_standard_error_with_their_place(api, pathfold, save):
    result = pathfold("submit", save("two.yaml", [chain("a", 1), chain("b", [80, 443])]), "--json")
    assert result.stderr.startswith("Warning: two.yaml[1]: match.dst_port: [80, 443] is the range")
    assert json.loads(result.stdout)["requests"][1]["match"]["dst_port"] == "80-443"


def test_a_dry_run_of_several_quotes_them_as_a_whole(api, pathfold):
    result = pathfold("submit", "-", "--dry-run", request=[chain("a", 1, 300), chain("b", 2, 300)])
    assert result.stdout.count("would be accepted") == result.stdout.count("would go on standby") == 1
    assert api.states() == {}


def test_a_timeout_names_all_that_still_wait(api, pathfold):
    requests = [chain("a", 1), chain("b", 2, 5000), chain("c", 3, 5000)]
    result = pathfold("submit", "-", "--timeout", 0.1, request=requests, status=1)
    assert result.stderr.endswith("Error: b, c were not accepted in time, and stay on standby\n")
