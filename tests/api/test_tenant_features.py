"""Tenants together with loans, backups, taps, failing open, delay bounds and followers."""

import copy
import json
from contextlib import ExitStack

from ryu_app.store.postgres import PostgresStore
from tests.api.harness import chain, next_event, path_of
from tests.api.tenancy import BLUE_ENDS, TOPOLOGY, tenants, write_tokens
from tests.running import eventually

LENDING = TOPOLOGY | {"admission": {"lend": True}}


def loans(client):
    return [name for name, state in client.states().items() if state.get("borrowed")]


def kinds(client, name):
    return [event["type"] for event in client.get(f"/v1/history/{name}")["events"]]


def test_loans_fit_in_the_quota_give_way_there_and_are_nobody_elses_business(tmp_path):
    with tenants(tmp_path, LENDING, red={"max_bandwidth": 30}) as api:
        api.blue.submit(chain("load", 1, 100) | BLUE_ENDS)  # so that the firewall has a price
        api.blue.submit(chain("cheap", 2, benefit=1e-3) | BLUE_ENDS)
        cheap = [chain(f"c{n}", n, benefit=n * 1e-4) for n in (4, 3, 2, 1)]
        api.red.call("POST", "/v1/batch", {"requests": cheap})
        eventually(lambda: len(loans(api.ops)) == 4)
        assert loans(api.red) == ["c4", "c3", "c2"]
        status = api.red.get("/v1/status")
        assert (status["borrowers"], round(status["borrowed_benefit"], 9)) == (3, 9e-4)
        assert api.red.get("/v1/token")["bandwidth"] == 30
        explained = api.red.get("/v1/explain?source=h1&destination=h2&dst_port=4")
        assert explained["summary"] == "it matches request c4, which is on standby, and has a loan"
        assert api.red.submit(chain("firm", 9, 20, benefit=10**6)).status == 201
        assert loans(api.red) == ["c4"]
        api.reload(red={"max_bandwidth": 25})
        assert loans(api.ops) == ["blue/cheap"]
        assert kinds(api.red, "c4") == ["standby", "lent", "recalled"]
        assert "borrowed" not in json.dumps([api.red.get("/v1/history"), api.red.get("/v1/network")])
        api.reload()
        eventually(lambda: len(loans(api.red)) == 4)
        api.reload(red=None)
        assert loans(api.ops) == ["blue/cheap"]


def test_a_tenant_sees_what_its_options_do_as_an_admin_does(tmp_path):
    topology = copy.deepcopy(TOPOLOGY)
    topology["nodes"]["m1"]["functions"] = {"firewall": {"delay": 2}, "ids": {}, "sensor": {"mode": "tap"}}
    with tenants(tmp_path, topology) as api:
        api.blue.submit(chain("theirs", protect=True) | BLUE_ENDS)
        api.red.submit(chain("safe", 1, protect=True, ttl=1000, max_delay=5))
        api.red.submit(chain("open", 2, chain="ids? sensor", fail_open=["ids"]))
        assert api.red.submit(chain("fast", 3, max_delay=1)).json["reason"]["message"].endswith("offer is 2 ms")

        def compare(name, *expected):
            own, whole = api.red.get(path_of(name)), api.ops.get(path_of(f"red/{name}"))
            assert all(own[key] for key in expected) and own.keys() == whole.keys()
            assert {key for key in own if own[key] != whole[key]} <= {"id", "unprotected"}

        compare("safe", "backup", "protected", "expires_at")
        assert api.red.get("/v1/traces/safe")["backup"]["forward"]
        assert "backup_load" not in json.dumps(api.red.get("/v1/network"))
        compare("open", "realization")
        api.ops.call("PUT", "/v1/drains/links/south")
        eventually(lambda: "unprotected" in kinds(api.red, "safe"))
        compare("safe", "unprotected")
        status = api.red.get("/v1/status")
        assert (status["unprotected"], [each["id"] for each in status["unprotected_requests"]]) == (1, ["safe"])
        api.blue.submit(chain("open", 2, chain="sensor") | BLUE_ENDS)
        api.ops.call("PUT", "/v1/drains/nodes/m1")
        assert api.ops.get("/v1/status")["missing_taps"] == 2
        status = api.red.get("/v1/status")
        assert (status["missing_taps"], status["missing_tap_requests"]) == (1, ["open"])
        events = api.red.get("/v1/history")["events"]
        assert [event["id"] for event in events] == list(range(1, status["last_event"] + 1))


def test_a_follower_keeps_tenants_apart_by_its_own_file_and_takes_over_their_quotas(tmp_path, database):
    def controller(name):
        (folder := tmp_path / name).mkdir()
        store = PostgresStore(database, timeout=30)
        store.address = f"http://{name}"
        return tenants(folder, store=store, red={"max_bandwidth": 10})

    with ExitStack() as first:
        leader = first.enter_context(controller("first"))
        with controller("second") as follower, follower.red.events() as stream:
            leader.blue.submit(chain("web") | BLUE_ENDS)
            leader.red.call("POST", "/v1/batch", {"requests": [chain("web"), chain("over", 1)]})
            assert [(e["id"], e["request"]) for e in (next_event(stream), next_event(stream))] == [
                (1, "web"),
                (2, "over"),
            ]
            assert follower.red.states() == leader.red.states()
            refused = follower.red.call("DELETE", path_of("web"))
            assert (refused.status, refused.json["leader"]) == (503, "http://first")
            assert follower.grafana.call("DELETE", path_of("red/web")).status == 403

            write_tokens(follower.path, blue={"hosts": ["h33"]}, red=None)
            follower.ops.call("POST", "/v1/reload").problem(422)
            write_tokens(follower.path, blue=None, red={"max_bandwidth": 10})
            follower.ops.call("POST", "/v1/reload").problem(503)
            assert [each.blue.call("GET", "/v1/token").status for each in (follower, leader)] == [401, 200]

            first.close()
            eventually(lambda: follower.red.get("/v1/status")["role"] == "leader")
            assert follower.red.submit(chain("more", 2)).json["reason"]["code"] == "quota"
            assert follower.red.call("DELETE", path_of("web")).json["accepted"] == ["over"]
            assert [next_event(stream)["id"] for _ in range(3)] == [3, 4, 5]
