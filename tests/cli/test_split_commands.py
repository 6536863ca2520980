"""``split`` and ``stateful`` on the command line."""

import json

from ryu_app import parse_network
from tests.api.harness import chain, serving
from tests.api.test_split_answers import BIG, three_firewalls


def test_a_split_request_is_submitted_shown_drained_and_changed(pathfold, monkeypatch):
    with serving(lambda _: parse_network(three_firewalls())) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        text = pathfold("submit", "-", "--split", 3, "--stateful", request=chain("big", 80, 90, benefit=1e9)).stdout
        assert "tcp to port 80, stateful, split in 3" in text and "share 3:" in text
        assert "would lose a share: big" in pathfold("drain", "m1", "--dry-run").stdout
        pathfold("drain", "m1", status=None)
        listed = pathfold("list").stdout
        assert "firewall@m2" in listed and "firewall@m3" in listed and "1 of 3 shares lost" in listed
        assert "Lost shares" in pathfold("status").stdout and "1 of 3 shares lost" in pathfold("history", "big").stdout
        text = pathfold("update", "big", "--split", 2, "--bandwidth", 60, "--no-stateful").stdout
        assert "tcp to port 80, split in 2" in text and "lost" not in text
        assert "cannot go with 'protect'" in pathfold("update", "big", "protect=true", status=2).stderr


def test_check_and_the_simulator_know_shares(pathfold, tmp_path):
    (topology := tmp_path / "net.json").write_text(json.dumps(three_firewalls()))
    assert "-: ok\n" in pathfold("check", topology, "-", request=BIG).stdout
    assert "for 3 of its 4 shares" in pathfold("check", topology, "-", request=BIG | {"split": 4}).stdout
    lines = [{"t": 0, "arrive": BIG}, {"t": 1, "down": ["m1"]}]
    (trace := tmp_path / "trace.jsonl").write_text("\n".join(map(json.dumps, lines)))
    text = pathfold("simulate", topology, trace).stdout
    assert text.count(" + ") == 3 and "1 of 3 shares lost" in text
    pathfold("generate", topology, "--active", 5, "--split", 2, "--stateful", "-o", trace)
    first = json.loads(pathfold("simulate", topology, trace, "--jsonl").stdout.splitlines()[0])["accepted"][0]
    assert len(first["shares"]) == 2 and first["stateful"]
