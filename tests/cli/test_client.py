"""The client commands against a real server."""

import copy
import json
import re

import pytest

from ryu_app import parse_network
from ryu_app.api.responses.requests import Counters
from ryu_app.cli import client_commands, suggestions
from ryu_app.service.switching import Switching
from tests.api.harness import TOPOLOGY, chain, serving
from tests.running import eventually


def rows(result):
    return [re.split(r" {2,}", line.strip()) for line in result.stdout.splitlines()]


def test_the_story_as_a_person_reads_it(api, pathfold):
    assert pathfold("list").stdout == "no requests\n"
    assert pathfold("submit", "-", request=chain("web", 80, 300)).stdout == (
        "web: accepted, not installed (benefit 1,000, price 0)\n"
        "  match: tcp to port 80\n"
        "  FROM         TO           MBIT/S  NODES              LINKS\n"
        "  h1           firewall@m1     300  h1 > s1 > s2 > m1  h1-s1, north, m1-s2\n"
        "  firewall@m1  h2              300  m1 > s2 > h2       m1-s2, h2-s2\n"
    )
    waiting = pathfold("submit", "-", request=chain("mail", 25, 300)).stdout
    reason = api.get("/v1/requests/mail")["reason"]["message"]
    assert waiting == f"mail: standby (benefit 1,000, position 1)\n  match: tcp to port 25\n  {reason}\n"
    assert pathfold("show", "mail").stdout == waiting
    assert rows(pathfold("list"))[1:] == [
        ["web", "accepted", "1,000", "tcp to port 80", "no", "h1 > firewall@m1 > h2"],
        ["mail", "standby", "1,000", "tcp to port 25", "-", reason],
    ]
    status = pathfold("status")
    assert ["Requests", "1 accepted, 1 on standby"] in rows(status) and "not so for web, mail" in status.stdout
    assert ["m1-s2", "m1 - s2", "600", "1,000", "60"] in [row[:5] for row in rows(pathfold("network"))]
    assert pathfold("leave", "web", "mail").stdout == "web: left\n  accepted from standby: mail\nmail: left\n"


def test_json_is_what_the_api_says(api, pathfold):
    state = json.loads(pathfold("submit", "-", "--json", request=chain("a/b c")).stdout)
    assert state == api.states()["a/b c"]
    for arguments, path in (
        (["show", "a/b c"], "requests/a%2Fb%20c"),
        (["list"], "requests"),
        (["network"], "network"),
    ):
        assert json.loads(pathfold(*arguments, "--json").stdout) == api.get(f"/v1/{path}")
    refusal = pathfold("leave", "nobody", "--json", status=1)
    assert json.loads(refusal.stdout)["status"] == 404 and refusal.stderr.startswith("Error: id: unknown request")


def test_a_yaml_file_as_windows_saves_it(api, pathfold, tmp_path):
    path = tmp_path / "request.yml"
    path.write_text(
        "ID: no\r\nbenefit: '50'\r\n\r\nfrom: h1\r\nto: h2\r\nbandwidth: 500k\r\nsymmetric: No\r\n", "utf-16"
    )
    assert pathfold("submit", path, "--dry-run").stdout.startswith("no: would be accepted")
    assert api.states() == {}
    pathfold("submit", path)
    understood = api.get("/v1/requests/no")["request"]
    assert (understood["benefit"], understood["bandwidth"], understood["symmetric"]) == (50, 0.5, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# to do", "holds no request"),
        ("benefit: [1", "not valid YAML"),
        ("{benefit: 1, benefit: 2}", "duplicate key 'benefit'"),
        (json.dumps(chain("x", benefit=float("nan"))), "benefit: must be a finite number"),
        (json.dumps(chain("x", chain="firewal")), "chain: unknown function 'firewal'; did you mean 'firewall'?"),
        (json.dumps(chain("x" * 5_000_000)), "body: is larger than 4 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_one_line_and_status_2(api, pathfold, tmp_path, text, message):
    (path := tmp_path / "request").write_text(text)
    result = pathfold("submit", path, status=2)
    assert result.stderr.startswith(f"Error: {path}: ") and message in result.stderr
    assert (result.stdout, result.stderr.count("\n"), api.states()) == ("", 1, {})


def test_trace_follows_the_walk_both_ways(api, pathfold):
    api.submit(chain("web"))
    hops = [(row[0], row[3]) for row in rows(pathfold("trace", "web")) if row[-1].startswith("if ")]
    assert hops[:3] == [("s1", "s2"), ("s2", "firewall on m1"), ("s2", "h2")]
    assert hops[3:] == [("s2", "firewall on m1"), ("s2", "s1"), ("s1", "h1")]


def test_what_the_switches_report_is_shown(pathfold, monkeypatch):
    class Troubled(Switching):
        def status(self):
            fine = {"connected": True, "in_step": True, "policed": True, "problem": None, "notes": ["no meters"]}
            switches = [
                fine | {"name": "s1", "policed": False, "problem": "its table is full\x1b[2J"},
                fine | {"name": "s2", "connected": False, "in_step": False},
            ]
            return {"switches": switches, "cabling": [{"message": "north is miswired"}]}

        def counters(self, entry):
            return dict(zip(Counters.model_fields, [1234, 5, 6, 7, 8, 9], strict=True))

    with serving(switching=Troubled()) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        api.submit(chain("web"))
        assert rows(pathfold("show", "web"))[-3:-1] == [["forward", "1,234", "5"], ["replies", "6", "7"]]
        status = pathfold("status").stdout
    assert "1 of 2 ready" in status
    assert status.splitlines()[:3] == [
        "Not connected  s2",
        r"Switch s1      its table is full\x1b[2J",
        "Cabling        north is miswired",
    ]
    assert status.splitlines()[-2:] == ["Unpoliced: s1", "Note on s1, s2: no meters"]


def test_status_leads_with_the_outage_and_gives_no_ratio(pathfold, monkeypatch):
    class Failing(Switching):
        def start(self, listener):
            self.listener = listener

    with serving(switching=(switching := Failing())) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        assert "% of it" not in pathfold("status").stdout
        api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n, 1) for n in range(1, 23)]})
        assert "the benefit is 100.0% of it" in pathfold("status").stdout
        api.call("PUT", "/v1/drains/links/south")
        switching.listener.report_health({("node", "m1"): False})
        eventually(lambda: api.get("/v1/status")["down"])
        status, shown = pathfold("status"), pathfold("show", "r1").stdout
    assert rows(status)[:3] == [["Down", "m1"], ["Drained", "south"], ["Displaced", "22 requests lost service"]]
    assert rows(status)[3][0].endswith("r19, r20: server m1 went down") and "and 2 more" in status.stdout
    assert "% of it" not in status.stdout
    assert "displaced from: h1 > firewall@m1 > h2" in shown and "server m1 went down" in shown


def test_a_drain_can_be_previewed(api, pathfold):
    api.call("POST", "/v1/batch", {"requests": [chain("web"), chain("big", 1, 200, avoid=["south"])]})
    assert pathfold("drain", "north", "--dry-run").stdout.splitlines() == [
        "link north: would be drained; nothing has changed",
        "  would lose service: big",
        "  would be served on a new walk: web",
    ]
    assert "no request's service would change" in pathfold("drain", "south", "--dry-run").stdout
    pathfold("drain", "north")
    assert "would be accepted from standby: big" in pathfold("undrain", "north", "--dry-run").stdout
    assert api.get("/v1/status")["drained"] == ["north"]


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        *((word, "leave") for word in ("delete", "rm", "remove", "cancel", "end", "DELETE", "delte")),
        *{"ls": "list", "create": "submit", "stauts": "status", "logs": "watch", "help": "--help"}.items(),
    ],
)
def test_an_unknown_command_suggests_the_one_that_was_meant(pathfold, word, meant):
    assert f"unknown command '{word}'; did you mean '{meant}'?" in pathfold(word, "web", status=2).stderr


def test_every_suggestion_is_a_command_and_none_is_a_wild_guess(pathfold):
    for meant in suggestions._SYNONYMS:
        pathfold(*meant.partition(" -")[0].split(), "--help")
    assert "did you mean" not in pathfold("frobnicate", status=2).stderr


def test_a_clash_is_status_1(api, pathfold):
    api.submit(chain("web"))
    assert "'web' already has these endpoints" in pathfold("submit", "-", request=chain("twin"), status=1).stderr


def test_list_follows_cursors(api, pathfold, monkeypatch):
    monkeypatch.setattr(client_commands, "_PAGE", 2)
    api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n, 5000 if n == 4 else 1) for n in range(1, 6)]})
    for options, expected in (([], "r1 r2 r3 r4 r5"), (["--limit", 3], "r1 r2 r3"), (["--state", "STANDBY"], "r4")):
        assert [row[0] for row in rows(pathfold("list", *options))[1:]] == expected.split()


def test_names_stay_text_and_columns_line_up(api, pathfold):
    for port, name in enumerate(("[red]x[/]{0}%s", "東京"), 1):
        api.submit(chain(name, port))
    assert [line.partition("accepted")[0] for line in pathfold("list").stdout.splitlines()[1:]] == [
        "[red]x[/]{0}%s  ",
        "東京            ",
    ]
    assert "\x1b" not in pathfold("show", "\x1b[2J", status=1).output


def test_drain_undrain_and_reload(pathfold, monkeypatch):
    topology = copy.deepcopy(TOPOLOGY) | {"duplex": "full"}
    topology["links"][0]["id"] = "h1"
    with serving(lambda previous: parse_network(topology, previous=previous)) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        api.submit(chain("web"))
        assert pathfold("drain", "north").stdout == "link north: drained\n  served on a new walk: web\n"
        assert ["north", "s2 > s1", "0", "1,000", "0", "0", "drained"] in rows(pathfold("network"))
        assert pathfold("drain", "m1").stdout == "node m1: drained\n  lost service: web\n"
        assert pathfold("undrain", "m1").stdout == "node m1: no longer drained\n  accepted from standby: web\n"
        assert "did you mean 'north'?" in pathfold("drain", "nort", status=1).stderr
        assert "both a link and a node" in pathfold("undrain", "h1", status=2).stderr
        assert pathfold("undrain", "h1", "--kind", "node").stdout == "node h1: no longer drained\n"
        assert pathfold("reload").stdout == "the topology has not changed\n"
        topology["nodes"]["m1"]["capacity"] = 5
        assert "would strand accepted requests: web" in pathfold("reload", status=1).stderr
        assert pathfold("reload", "--force").stdout == "topology reloaded\n  lost service: web\n"
