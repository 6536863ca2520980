"""``pathfold apply`` and ``export``, and ``check`` on sets of requests."""

import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ryu_app import load_network
from tests.api.harness import TOPOLOGY, chain, serving
from tests.api.mutations import seeded
from tests.api.tenancy import TOPOLOGY as SHARED
from tests.api.tenancy import tenants, write_tokens
from tests.running import ROOT


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.json").write_text(json.dumps(TOPOLOGY))


@pytest.fixture
def write(tmp_path):
    def write(name, document):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(json.dumps(document))

    return write


def test_a_folder_is_applied_and_shown_as_a_diff(api, pathfold, write):
    write("policy/a.yaml", [chain("web"), chain("old", 1), chain("same", 2)])
    write("policy/.git/config.json", "not a request")
    write("policy/README.md", "nor this")
    assert pathfold("apply", "policy").stdout.endswith("3 created, 0 changed, 0 ended, 0 unchanged, 0 waiting\n")
    write("policy/a.yaml", [chain("web", 443, 20, description="The shop"), chain("same", 2)])
    write("policy/more/b.JSON", {"ID": "big", "from": "h1", "to": "h2", "bandwidth": 5000, "chain": "firewall ids"})
    quote = pathfold("apply", "policy", "policy/a.yaml", "--prune", "--dry-run").stdout.splitlines()
    assert quote[-1] == "would be: 1 created, 1 changed, 1 ended, 1 unchanged, 1 waiting; nothing has changed"
    assert "old" in api.states()
    *lines, waits, _ = pathfold("apply", "policy", "--prune").stdout.splitlines()
    assert lines == quote[:-2]
    assert lines == [
        "- old",
        "~ web",
        '    description: (not set) -> "The shop"',
        "    bandwidth: 10 -> 20",
        "    match.dst_port: 80 -> 443",
        '+ big  {from: h1, to: h2, bandwidth: 5000, chain: "firewall ids"}',
    ]
    assert waits == f"! big waits: {api.states()['big']['reason']['message']}"
    assert json.loads(pathfold("apply", "policy", "--json").stdout)["unchanged"] == ["web", "same", "big"]


@pytest.mark.parametrize(
    ("second", "status", "error"),
    [
        (chain("b", 2, to="h22"), 2, "request 'b': to: unknown host 'h22'"),
        (chain("a", 2), 2, "request 'a': id: 'a' is also the id of one.yaml"),
        (chain(None, 2), 2, "id: is required"),
        (chain("b", 1), 1, "request 'b': match: request 'a' already has"),
        (chain("web", 80, 5000), 1, "request 'web': could not be served that way, so nothing was changed: "),
    ],
)
def test_a_refusal_names_the_file_and_the_request(api, pathfold, write, second, status, error):
    api.submit(chain("web"))
    write("one.yaml", chain("a", 1))
    write("two.yaml", {"requests": [second]})
    result = pathfold("apply", "one.yaml", "two.yaml", status=status)
    assert result.stderr.splitlines()[-1].startswith(f"Error: two.yaml[0]: {error}")
    assert list(api.states()) == ["web"]


def test_only_a_list_that_is_written_as_empty_prunes_everything(api, pathfold, tmp_path):
    api.submit(chain("web"))
    (tmp_path / "policy").mkdir()
    assert "holds no file" in pathfold("apply", "policy", "--prune", status=2).stderr
    for text in ("", "# all gone\n", "requests:\n"):
        (tmp_path / "policy/a.yaml").write_text(text)
        assert "policy/a.yaml: " in pathfold("apply", "policy", "--prune", status=2).stderr
    (tmp_path / "policy/a.yaml").write_text("requests: []\n")
    assert pathfold("apply", "policy", "--prune").stdout.startswith("- web\n")
    assert pathfold("export").stdout == "requests: []\n"


def test_each_warning_is_given_once(api, pathfold, write):
    write("a.yaml", [chain("all", match={"protocol": "tcp"}), chain("web", chain=None)])
    slip, bypass = pathfold("apply", "a.yaml").stderr.splitlines()
    assert slip.startswith("Warning: a.yaml[1]: request 'web': chain: is empty")
    assert bypass.startswith("Warning: a.yaml[1]: request 'web': match: is narrower than that of request 'all'")


def test_an_export_is_tidy(api, pathfold):
    api.submit(chain("web", "80-90", description="The shop"))
    assert pathfold("export").stdout.splitlines() == [
        "requests:",
        "- id: web",
        "  description: The shop",
        "  benefit: 1000",
        "  from: h1",
        "  to: h2",
        "  bandwidth: 10",
        "  chain: firewall",
        "  match: {protocol: tcp, dst_port: 80-90}",
    ]


@pytest.mark.parametrize("file", ["all.yaml", "all.json"])
def test_the_examples_come_back_unchanged_and_fill_an_empty_controller_alike(pathfold, file):
    def small(_):
        return load_network(ROOT / "topologies/small.yaml")

    with serving(small) as first, serving(small) as second:
        for path in sorted((ROOT / "request_specs").glob("*.yaml")):
            pathfold("submit", path, "--url", first.url, status=None)
        pathfold("export", "-o", file, "--url", first.url)
        result = pathfold("apply", file, "--prune", "--json", "--url", first.url)
        assert json.loads(result.stdout)["unchanged"] == list(first.states()) != [] and not result.stderr
        pathfold("apply", file, "--url", second.url)
        assert second.get("/v1/export") == first.get("/v1/export")


AWKWARD = st.sampled_from(
    ["null", "~", "no", "007", "1e3", "a,b", "- x", "a: b", "#c", "!t", "*a", "<<", "é", "'", "{"]
)


@seeded
@given(AWKWARD, AWKWARD | st.text(max_size=200))
def test_any_text_comes_back_unchanged(api, pathfold, name, description):
    reply = api.call("PUT", "/v1/requests?prune=true", {"requests": [chain(name, description=description)]})
    if reply.status == 200:
        pathfold("export", "-o", "all.yaml")
        assert json.loads(pathfold("apply", "all.yaml", "--json").stdout)["unchanged"] == [name]


def test_an_operator_can_leave_the_tenants_alone(pathfold, tmp_path, monkeypatch):
    with tenants(tmp_path) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.ops.url)
        monkeypatch.setenv("PATHFOLD_TOKEN", "red-secret")
        assert pathfold("apply", "-", request=chain("web", tenant="red")).stdout.startswith("+ web ")
        monkeypatch.setenv("PATHFOLD_TOKEN", "ops-secret")
        assert pathfold("apply", "-", request=chain("db", 1, tenant="red")).stdout.startswith("+ red/db ")
        api.ops.submit(chain("own", 2))
        pathfold("export", "--no-tenants", "-o", "own.yaml")
        assert [each["id"] for each in yaml.safe_load((tmp_path / "own.yaml").read_text())["requests"]] == ["own"]
        assert " 0 ended" in pathfold("apply", "own.yaml", "--prune", "--keep-tenants").stdout
        assert pathfold("apply", "own.yaml", "--prune").stdout.startswith("- red/web\n- red/db\n")


def test_check_fails_on_each_request_that_submit_would_refuse(pathfold, write):
    reply = {"from": "h2", "to": "h1", "match": {"protocol": "tcp", "src_port": 1}, "stateful": True}
    write("a.yaml", [chain("a", 1), chain("a", 2), chain("b", 1), chain("c", **reply), chain("d", 4)])
    result = pathfold("check", "net.json", "a.yaml", status=2)
    same_id, twin, opposite = result.stderr.splitlines()
    assert same_id == "Error: a.yaml[1]: id: 'a' is also the id of a.yaml[0], which has another body"
    assert twin.startswith("Error: a.yaml[2]: match: request 'a' already has")
    assert opposite.startswith("Error: a.yaml[3]: match: request 'a' has the same packets")
    assert result.stdout.splitlines()[1:] == ["a.yaml[0]: ok", "a.yaml[4]: ok"]


def test_check_decides_each_file_alone_or_all_together(api, pathfold, write):
    write("policy/a.yaml", chain("a", 1, 300))
    write("policy/b.yaml", chain("b", 2, 300))
    assert "wait" not in pathfold("check", "net.json", "policy").stdout
    *_, line, total = pathfold("check", "--together", "net.json", "policy").stdout.splitlines()
    report = json.loads(pathfold("check", "--together", "net.json", "policy", "--json").stdout)
    pathfold("apply", "policy")
    reason = api.states()["b"]["reason"]
    assert (line, total) == (f"policy/b.yaml: ok, but it would wait: {reason['message']}", "1 request would wait: b")
    assert (report["waiting"], report["files"][-1]["reason"]) == (["b"], reason)
    write("policy/c.yaml", chain("a", 3))
    pathfold("check", "net.json", "policy")
    assert "is also the id of policy/a.yaml" in pathfold("check", "--together", "net.json", "policy", status=2).stderr


def test_check_knows_the_limits_of_the_wire(pathfold, write):
    write("net.json", TOPOLOGY | {"dataplane": {"max_tags": 1}})
    write("a.yaml", [chain("a", 1), chain("b", 2)])
    assert "a.yaml[1]: ok, but it would wait: all 1 tags are in use" in pathfold("check", "net.json", "a.yaml").stdout


def test_check_warns_of_what_only_apply_refuses(pathfold, write):
    write("a.yaml", [chain("a", 1), chain("a", 1), {"from": "h1", "to": "h2", "bandwidth": 1}])
    repeat, no_id = pathfold("check", "--together", "net.json", "a.yaml").stderr.splitlines()
    assert repeat.startswith("Warning: a.yaml[1]: id: repeats") and no_id.startswith(
        "Warning: a.yaml[2]: id: is missing"
    )


def test_check_reads_a_token_file_and_holds_requests_to_it(pathfold, write, tmp_path):
    write("net.json", SHARED)
    write_tokens(tmp_path / "tokens.json", red={"max_bandwidth": 5})
    write("a.yaml", [chain("a", tenant="red"), chain("b", tenant="blue")])
    assert pathfold("check", "tokens.json").stdout == "tokens.json: ok (4 tokens)\n"
    for arguments in (["a.yaml", "tokens.json"], ["--tokens", "tokens.json", "a.yaml"], ["."]):
        result = pathfold("check", "net.json", *arguments, status=2)
        assert result.stderr.count("\n") == 1 and "a.yaml[1]: from: 'h1' is not among the tenant's" in result.stderr
        assert "a.yaml[0]: ok, but it would wait" in result.stdout and "max_bandwidth" in result.stdout
    write_tokens(tmp_path / "tokens.json", red={"max_bandwidth": None})
    assert "tokens.json: tokens[2].max_bandwidth: is empty" in pathfold("check", "net.json", "tokens.json").stderr
    write_tokens(tmp_path / "tokens.json", red={"hosts": ["h22"]})
    error = pathfold("check", "net.json", "tokens.json", status=2).stderr
    assert error.startswith("Error: tokens.json: tokens[2]: hosts: unknown host 'h22'")


def test_check_passes_no_files_that_it_has_not_read(pathfold, write, tmp_path):
    write_tokens(tmp_path / "tokens.json")
    write("bad.yaml", chain("a", chain="firewal"))
    for more in (["net.json", "bad.yaml"], ["--resolved"]):
        said = pathfold("check", "tokens.json", *more, status=2).stderr
        assert said == "Error: tokens.json: is a token file; name the topology first\n"
    (tmp_path / "empty").mkdir()
    answer = json.loads(pathfold("check", "net.json", "empty", "--json", status=2).stdout)
    assert [(each["file"], each["valid"]) for each in answer["files"]] == [("net.json", True), ("empty", False)]


def test_check_quotes_no_id_that_it_has_made_up(pathfold, write):
    write("a.yaml", {"Requests": [{"from": "h1", "to": "h2", "bandwidth": 1}] * 2})
    said = pathfold("check", "net.json", "a.yaml", status=2).stderr
    assert said.startswith("Error: a.yaml[1]: match: an earlier request with no id already has these endpoints")
