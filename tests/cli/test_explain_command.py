"""``pathfold explain`` and ``pathfold unmatched``."""

import re

from ryu_app import parse_network
from ryu_app.service.switching import Switching
from tests.api.harness import chain, serving
from tests.api.test_shared_addresses import CAMPUS, Answering, count_hops, submit


def test_a_match_shows_the_walk_and_a_miss_the_nearest(pathfold, api):
    api.submit(chain("web"))
    found = pathfold("explain", "h1", "10.0.0.2", "--dst-port", 80).stdout
    assert "tcp from h1 (10.0.0.1) port 49152 to h2 (10.0.0.2) port 80" in found
    assert "it matches request web, which is accepted" in found and "h1 > firewall@m1 > h2" in found
    assert "h2 > firewall@m1 > h1" in pathfold("explain", "h2", "h1", "--src-port", 80).stdout
    missed = pathfold("explain", "h1", "h2", "--protocol", "udp").stdout
    assert "so it is dropped" in missed and "web (accepted): it takes protocol tcp, not udp" in missed
    assert "dst_port: must be a whole number" in pathfold("explain", "h1", "h2", "--dst-port", 0, status=2).stderr


def test_only_the_unmatched_command_asks_the_switches(pathfold, monkeypatch):
    asked = []

    class Counting(Switching):
        def unmatched(self, ask=()):
            asked.extend(ask)
            row = {"switch": "s1", "port": 1, "attached": ["h1"], "packets": 7, "bytes": 700, "dropped": False}
            return {"ports": [row], "unanswered": ["s2"] if ask else []}

    with serving(switching=Counting()) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        assert "Unmatched frames: 7 from h1 (handed over)" in pathfold("status").stdout
        assert b'pathfold_unmatched_packets_total{port="1",switch="s1"} 7' in api.call("GET", "/metrics").body
        assert asked == []
        table = pathfold("unmatched").stdout
    assert re.search(r"s1 +1 +h1 +7 +700 +handed over\nNo answer from s2", table) and "s1" in asked


def test_a_shared_hop_is_marked_and_may_have_no_count(pathfold, monkeypatch):
    count_hops(monkeypatch, lambda _, hop: None if "shared" in hop else 5)
    with serving(lambda _: parse_network(CAMPUS), Answering()) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        submit(api, "guests-out")
        for command in (["trace", "guests-out"], ["explain", "guests", "isp1"]):
            shown = pathfold(*command).stdout
            assert re.search(r"border \* +\d+ +\d+ +isp1 +- ", shown) and "\n* Shared by all" in shown
