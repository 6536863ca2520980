"""What drain, undrain, reload and SIGHUP say of their effects."""

import json
import re
import signal
from typing import get_args

import pytest

from ryu_app.cli import effect_text
from ryu_app.service.views.effects import Effect
from tests.api.drains import CASES, NETWORK, before_drain
from tests.api.harness import Client, chain
from tests.api.test_rebalance import serve
from tests.running import eventually, running_controller

NOBODY = "nobody would lose anything"
CONNECTIONS = "open connections, at a stateful function"


def said(pathfold, api, *words):
    return [line.strip() for line in pathfold(*words, "--url", api.url).stdout.splitlines()]


@pytest.mark.parametrize(
    ("case", "would", "did", "undone"),
    [
        ("loans", ["would lose a loan: loan1, loan2"], ["lost a loan: loan1, loan2"], []),
        (
            "fail_open",
            [f"would lose {CONNECTIONS}: open", "would skip a function: open"],
            [f"lost {CONNECTIONS}: open", "skipping a function: open"],
            [f"lost {CONNECTIONS}: open", "got a skipped function back: open"],
        ),
        (
            "backup",
            ["would be left without full protection: safe"],
            ["left without full protection: safe"],
            ["got new detours: safe"],
        ),
        (
            "tap",
            ["would be left with a tap missing: seen"],
            ["left with a tap missing: seen"],
            ["got a missing tap back: seen"],
        ),
        (
            "room",
            ["would lose service: first", "would be accepted from standby: next"],
            ["lost service: first", "accepted from standby: next"],
            [],
        ),
        ("move", ["would be served on a new walk: web", NOBODY], ["served on a new walk: web"], []),
    ],
)
def test_a_drain_says_every_effect(pathfold, case, would, did, undone):
    with before_drain(case) as (api, part):
        name = part.partition("/")[2]
        assert said(pathfold, api, "drain", name, "--dry-run")[1:] == would
        assert said(pathfold, api, "drain", name)[1:] == did
        assert said(pathfold, api, "undrain", name)[1:] == undone


def test_every_loser_is_named_and_comes_before_older_requests_that_only_move(api, pathfold):
    losers = [f"r{n}" for n in range(30)]
    requests = [chain(f"m{n}", 100 + n, 1) for n in range(12)]
    requests += [chain(name, port, 1, avoid=["south"]) for port, name in enumerate(losers, 1)]
    pathfold("drain", "south")  # so that all take north
    api.call("POST", "/v1/batch", {"requests": requests})
    pathfold("undrain", "south")
    _, lost, moved = said(pathfold, api, "drain", "north", "--dry-run")
    assert lost == f"would lose service: {', '.join(losers)}" and moved.endswith("m9 and 2 more")


def test_one_instance_is_drained_by_name_and_a_rebalance_brings_requests_back(pathfold):
    with serve() as api:
        api.submit(chain("web", chain="filter"))
        assert said(pathfold, api, "drain", "filter@m1") == ["function filter@m1: drained", "served on a new walk: web"]
        assert "filter(drained)" in pathfold("network", "--url", api.url).stdout
        assert "filter@m1" in pathfold("drain", "filtre@m1", "--url", api.url, status=1).stderr
        assert said(pathfold, api, "rebalance") == ["no request would gain by another walk"]
        assert said(pathfold, api, "undrain", "filter@m1") == ["function filter@m1: no longer drained"]
        assert said(pathfold, api, "rebalance", "--dry-run")[0] == "1 request would move; nothing has changed"
        assert said(pathfold, api, "rebalance") == ["1 request moved", "served on a new walk: web"]


def test_a_grace_is_checked_and_what_is_closing_is_shown(pathfold):
    with serve() as api:
        api.submit(chain("web"))
        for bad in ("-1", "nan", "86401", "5m"):
            refusal = pathfold("drain", "m1", "--grace", bad, "--url", api.url, status=2).stderr
            assert "--grace" in refusal and "from 0 to 86400" in refusal
        assert said(pathfold, api, "drain", "m1", "--grace", "600")[1] == "open connections stay on the old walk: web"
        assert said(pathfold, api, "drain", "m2", "--grace", "600")[1].startswith("staying until the grace ends")
        assert said(pathfold, api, "rebalance", "--grace", "5") == ["no request would gain by another walk"]
        status = " ".join(" ".join(said(pathfold, api, "status")).split())
        assert "Grace m1 is in use by 1 request, at most until " in status
        assert "Closing web until " in status and "Staying web until " in status
        for command in (["show", "web"], ["list"], ["history", "web"]):
            assert re.search("closing .*until 2", "\n".join(said(pathfold, api, *command)))


def test_a_reload_can_be_previewed(pathfold):
    with before_drain("room") as (api, _):
        api.topology["nodes"]["m2"]["capacity"] = 5
        assert "would strand" in pathfold("reload", "--dry-run", "--url", api.url, status=1).stderr
        assert said(pathfold, api, "reload", "--force", "--dry-run") == [
            "topology would be reloaded; nothing has changed",
            "would lose service: first",
            "would be accepted from standby: next",
        ]
        done = ["topology reloaded", "lost service: first", "accepted from standby: next"]
        assert said(pathfold, api, "reload", "--force") == done


def test_an_older_controller_gets_no_promise_made_for_it(api, pathfold, monkeypatch):
    drained = {"link": "north", "drained": True, "accepted": ["a"], "standby": []}
    monkeypatch.setattr(api.service, "drain", lambda *_: drained)
    monkeypatch.setattr(api.service, "reload", lambda *_: {"changed": True, "displaced": ["b"], "accepted": []})
    older = "this controller is of an older version, which does not tell every effect"
    assert said(pathfold, api, "drain", "north", "--dry-run")[1:] == [older, "accepted: a"]
    assert said(pathfold, api, "reload")[1:] == [older, "displaced: b"]


def test_every_effect_has_words_and_an_unknown_one_counts_as_a_loss():
    groups = effect_text.grouped({"id": name, "effect": name} for name in ("later", *get_args(Effect)))
    assert [(words, loss) for words, ids, loss in groups if [words] == ids] == [("later", True)]


def test_sighup_logs_the_effects(tmp_path):
    (path := tmp_path / "topology.json").write_text(json.dumps(NETWORK))
    with running_controller(path, "--no-switches") as controller:
        api = Client(controller.port)
        api.call("POST", "/v1/batch", {"requests": CASES["loans"][0]})
        eventually(lambda: api.get("/v1/status")["borrowers"] == 2)
        path.write_text(json.dumps(NETWORK | {"admission": {"lend": False}}))
        controller.process.send_signal(signal.SIGHUP)
        eventually(lambda: "lost a loan: loan1, loan2" in controller.log())
