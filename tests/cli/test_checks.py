"""``status --check`` and ``explain --check``, as scripts use them."""

import itertools
import json

from ryu_app import parse_network
from ryu_app.switches.readings import Live, Table
from tests.api.harness import chain, serving
from tests.api.test_shared_addresses import CAMPUS, Answering, count_hops, submit


def test_the_status_fails_for_lost_service_and_not_for_a_drain_or_standby(pathfold, api):
    api.submit(chain("web"))
    api.submit(chain("huge", 81, 5000))
    pathfold("drain", "south")
    assert pathfold("status", "--check").stdout == pathfold("status").stdout
    pathfold("drain", "m1")
    failed = pathfold("status", "--check", "--json", status=1)
    assert failed.stderr == "Error: Displaced: 1 request lost service\n" and json.loads(failed.stdout)["displaced"] == 1
    pathfold("status")
    pathfold("undrain", "m1")
    pathfold("status", "--check")


def test_explain_fails_for_each_packet_that_is_not_carried(pathfold, api):
    api.submit(chain("web"))
    api.submit(chain("huge", 81, 5000))
    api.submit({"id": "no", "from": "h1", "to": "h2", "action": "drop", "match": {"protocol": "tcp", "dst_port": 23}})
    assert not pathfold("explain", "h1", "h2", "--dst-port", 80, "--check").stderr
    pathfold("drain", "m1")
    for port, words in ((80, "lost its walk"), (81, "on standby"), (23, "action: drop"), (9, "no request from h1")):
        assert words in pathfold("explain", "h1", "h2", "--dst-port", port, "--check", status=1).stderr
        pathfold("explain", "h1", "h2", "--dst-port", port)


def test_a_skipped_function_is_mentioned_and_fails_the_status(pathfold, api):
    api.submit(chain("web", chain="firewall ids", fail_open=["ids"]))
    pathfold("drain", "ids@m1")
    shown = pathfold("explain", "h1", "h2", "--dst-port", 80, "--check").stdout
    assert "h1 > firewall@m1 > h2, skips ids" in shown and "it skips ids, as 'fail_open' allows" in shown
    assert "Failing open: web skips ids" in pathfold("status", "--check", status=1).stderr


def test_explain_fails_where_the_counters_stop_and_not_when_nothing_is_sent(pathfold, monkeypatch):
    with serving(lambda _: parse_network(CAMPUS), Answering()) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        submit(api, "guests-out")
        command = "explain", "guests", "isp1", "--seconds", 0, "--check"
        count_hops(monkeypatch, lambda _, hop: 0)
        assert "no such packet has come" in pathfold(*command).stdout
        count_hops(monkeypatch, lambda _, hop: 5 * (hop["segment"] == 0))
        assert "The function drops them" in pathfold(*command).stdout  # but only the totals say so
        monkeypatch.setattr(api.service.switching, "live_rules", lambda entry: Live({1: Table({}, True, True)}, []))
        sent = itertools.count(5)
        count_hops(monkeypatch, lambda _, hop: next(sent) * (hop["segment"] == 0))
        assert "The function drops them" in pathfold(*command, "--seconds", 0.01, status=1).stderr
