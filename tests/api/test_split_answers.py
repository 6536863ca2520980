"""Split and stateful requests in the controller: answers, events, drains, reloads, restarts and tenants."""

import copy

from ryu_app import parse_network
from ryu_app.api.responses.requests import RequestDetail
from ryu_app.store.sqlite import open_store
from tests.api import tenancy
from tests.api.harness import chain, path_of, serving

SERVERS = ("m1", "m2", "m3")
BIG = chain("big", bandwidth=90, split=3, stateful=True, benefit=1e9)


def three_firewalls():
    """Each has room for 40 Mbit/s."""
    topology = copy.deepcopy(tenancy.TOPOLOGY)
    topology["nodes"] |= {name: {"kind": "server", "capacity": 40, "functions": ["firewall"]} for name in SERVERS}
    topology["links"] += [{"ends": [name, "s2"], "capacity": 1000} for name in SERVERS[1:]]
    return topology


def servers_of(state):
    return sorted(share["realization"]["stops"][1]["node"] for share in state["shares"])


def test_a_drain_costs_one_share_and_everything_says_so():
    with serving(lambda _: parse_network(three_firewalls())) as api:
        quoted, state = api.submit(BIG, "?dry_run=true").json, api.submit(BIG).json
        assert quoted["shares"] == state["shares"] and servers_of(state) == list(SERVERS) and state["stateful"]
        lost = [{"id": "big", "effect": each} for each in ("disconnected", "share_lost")]
        for query in ("?dry_run=true", ""):
            assert api.call("PUT", f"/v1/drains/nodes/m2{query}").json["effects"] == lost
        state, status = api.get(path_of("big")), api.get("/v1/status")
        RequestDetail.model_validate(state, extra="forbid")
        assert (state["state"], state["missing_shares"], servers_of(state)) == ("accepted", 1, ["m1", "m3"])
        assert status["missing_share_requests"] == ["big"] and status["benefit"] <= status["upper_bound"]
        assert b"pathfold_missing_share_requests 1" in api.call("GET", "/metrics").body
        assert api.call("DELETE", "/v1/drains/nodes/m2").json["effects"] == [{"id": "big", "effect": "share_restored"}]
        events = api.get("/v1/history/big")["events"]
        assert [event["type"] for event in events] == ["accepted", "share_lost", "share_restored"]
        assert (events[1]["missing_shares"], events[1]["reason"]["message"]) == (1, "server m2 was drained")


def test_a_reload_that_costs_a_share_must_be_forced_and_a_restart_keeps_the_rest(tmp_path):
    topology = three_firewalls()
    with serving(lambda _: parse_network(topology), store=open_store(tmp_path / "state.db")) as api:
        shares = api.submit(BIG).json["shares"]
        topology["nodes"][shares[0]["realization"]["stops"][1]["node"]]["capacity"] = 20
        assert "big" in api.call("POST", "/v1/reload").problem(409)
        assert api.call("POST", "/v1/reload?force=true").json["effects"] == [
            {"id": "big", "effect": each} for each in ("disconnected", "share_lost")
        ]
    with serving(lambda _: parse_network(topology), store=open_store(tmp_path / "state.db")) as api:
        assert api.get(path_of("big"))["shares"] == shares[1:]


def test_a_tenant_sees_its_shares_and_is_charged_for_them_all(tmp_path):
    with tenancy.tenants(tmp_path, three_firewalls(), red={"max_bandwidth": 95}) as api:
        assert api.red.submit(BIG).json["shares"] == api.ops.get(path_of("red/big"))["shares"]
        assert api.red.submit(chain("more", 81, 10, split=2)).json["reason"]["code"] == "quota"
        api.ops.call("PUT", "/v1/drains/nodes/m1")
        assert api.red.get("/v1/status")["missing_share_requests"] == ["big"]
        assert "missing_shares" not in api.blue.get("/v1/status")
        assert api.red.get("/v1/history/big")["events"][-1]["missing_shares"] == 1
