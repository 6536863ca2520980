"""What the commands say of drops, of bypassed chains, and to a user who names no benefit."""

import json
import re

from tests.api.harness import TOPOLOGY, chain
from tests.api.test_drops import DENY

ECONOMICS = re.compile("benefit|price|bound|theorem|phi", re.IGNORECASE)


def test_prices_show_only_when_asked_for_or_named(api, pathfold):
    requests = [chain("a", 1, 300), chain("b", 2, 300, while_waiting="drop"), DENY]
    requests = [{key: value for key, value in request.items() if key != "benefit"} for request in requests]
    for command in (["submit", "-"], ["status"], ["list"], ["show", "a"]):
        assert not ECONOMICS.search(pathfold(*command, request=requests).output)
        assert ECONOMICS.search(pathfold(*command, "--prices", request=requests).output)
    listed = pathfold("list").stdout
    assert "dropping; no realization fits" in listed and "drops what it matches" in listed
    assert "are dropped while it waits" in pathfold("show", "b").stdout
    assert "request deny, which has 'action: drop'" in pathfold("explain", "h1", "h2", "--dst-port", 23).stdout
    assert "which has 'action: drop'" in pathfold("explain", "h2", "h1", "--src-port", 23).stdout
    assert pathfold("trace", "deny").stdout.startswith("deny drops what it matches")
    api.submit(chain("named", 3))
    assert "Theorem" in pathfold("status").stdout


def test_submit_and_check_warn_of_a_bypass(api, pathfold, tmp_path):
    wide, narrow = chain("wide", match={}), chain("narrow", chain="ids", bandwidth=0)
    assert "action: drop" in pathfold("submit", "-", request=narrow).stderr
    for options in (["--dry-run"], []):
        assert "request 'narrow' wins" in pathfold("submit", "-", *options, request=wide).stderr
    assert "than that of request 'wide'" in pathfold("submit", "-", request=[narrow]).stderr
    for name, document in (("net", TOPOLOGY), ("all", [wide, narrow, DENY])):
        (tmp_path / name).write_text(json.dumps(document))
    files = json.loads(pathfold("check", tmp_path / "net", tmp_path / "all", "--json").stdout)["files"]
    assert [len(each["warnings"]) for each in files] == [0, 0, 2, 0]
    assert "all[0]" in files[2]["warnings"][1]


def test_the_simulator_takes_them(pathfold, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    requests = [DENY, chain("a", 1, 300, benefit=None), chain("b", 2, 300, benefit=None, while_waiting="drop")]
    (tmp_path / "net.json").write_text(json.dumps(TOPOLOGY))
    lines = [{"t": t, "arrive": each} for t, each in enumerate(requests)] + [{"t": 5, "depart": "a"}]
    (tmp_path / "trace.jsonl").write_text("\n".join(map(json.dumps, lines)))
    files = tmp_path / "net.json", tmp_path / "trace.jsonl"
    story = pathfold("simulate", *files).stdout
    assert "accepted deny: drops what it matches" in story and "accepted b" in story
    assert "adaptive" in pathfold("compare", *files).stdout
