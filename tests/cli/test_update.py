"""``update``, against a real server."""

import json

import pytest

from tests.api.harness import chain, path_of


def test_options_settings_and_a_file_make_one_patch(api, pathfold):
    api.call("POST", "/v1/batch", {"requests": [chain("a", 1, 300, avoid="south"), chain("b", 2, 300)]})
    words = ["--bandwidth", "50 Mbit/s", "--ttl", "1h", "match.dst_port=80,443", "avoid=", "chain=[ids]", "-"]
    assert "would be accepted" in pathfold("update", "a", *words, "--dry-run", request={}).stdout
    text = pathfold("update", "a", *words, request={"match": {"dscp": 4}}).stdout
    assert "a: accepted" in text and "expires 2" in text and "accepted from standby: b" in text
    asked = api.get(path_of("a"))["request"]
    assert asked["match"] == {"protocol": 6, "dst_port": "80,443", "dscp": 4} and "avoid" not in asked
    assert (asked["bandwidth"], asked["chain"], asked["ttl"]) == (50, ["ids"], 3600)
    assert "changed: bandwidth, chain, avoid, match, ttl" in pathfold("history", "a").stdout
    assert "match.dst_port: 1 -> " in pathfold("history", "a").stdout
    assert "expires" not in pathfold("update", "a", "--ttl", "", "--chain", "").stdout


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "nothing to change"),
        (["--bandwidth", "5", "bandwidth=6"], 2, "bandwidth: is given twice"),
        (["match=", "match.dscp=1"], 2, "match: is given twice"),
        (["chain=[ids"], 2, "chain: "),
        (["bandwith=5"], 2, "did you mean 'bandwidth'"),
        (["missing.yaml"], 2, "missing.yaml"),
        (["-"], 2, "must be a mapping"),
        (["--benefit", "5", "--if-match", ""], 2, "--if-match"),
        (["--benefit", "5", "--if-match", "old"], 1, "has changed"),
        (["--bandwidth", "500"], 1, "nothing was changed: no realization fits"),
    ],
)
def test_a_refusal_changes_nothing(api, pathfold, words, status, message):
    tag = api.submit(chain("a")).headers["ETag"]
    assert message in pathfold("update", "a", *words, status=status).stderr
    assert json.loads(pathfold("show", "a", "--json").stdout)["etag"] == tag
