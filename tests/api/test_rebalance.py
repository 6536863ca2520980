"""Drains of one function instance, their warning of broken connections, and rebalancing."""

import contextlib
import copy

import pytest

from ryu_app import Engine, InputError, parse_network
from ryu_app.admission.tasks import Allowance
from ryu_app.api.responses.maintenance import Drain, Rebalance
from ryu_app.service.state.live_engine import LiveEngine
from tests.api.harness import chain, serving
from tests.api.test_effects import foretold
from tests.api.test_shared_addresses import CAMPUS, REQUESTS
from tests.service.mixed_calls import Record

FUNCTIONS = {"firewall": {}, "nat": {}, "filter": {"stateful": False}}
# The direct way from s1 to s2, and a detour by s3. The server m2 lies on the detour.
TRIANGLE = {
    "nodes": {name: {"kind": "switch"} for name in ("s1", "s2", "s3")}
    | {name: {"kind": "host"} for name in ("h1", "h2", "h3")}
    | {name: {"kind": "server", "capacity": 100, "functions": FUNCTIONS} for name in ("m1", "m2")},
    "links": [
        {"ends": ends.split("-"), "capacity": 1000}
        for ends in ("s1-s2", "s1-s3", "s3-s2", "h1-s1", "h2-s2", "h3-s3", "m1-s2", "m2-s3")
    ],
    "admission": {"policy": "greedy"},
}


def triangle(policy="greedy", last_resorts=()):
    topology = copy.deepcopy(TRIANGLE) | {"admission": {"policy": policy}}
    for link in topology["links"]:
        link["last_resort"] = "-".join(link["ends"]) in last_resorts
    return topology


def serve(topology=TRIANGLE, **options):
    return serving(lambda previous: parse_network(topology, previous=previous), **options)


@contextlib.contextmanager
def drained(api, part):
    assert api.call("PUT", f"/v1/drains/{part}").status == 200
    yield
    assert api.call("DELETE", f"/v1/drains/{part}").status == 200


def servers(api, name):
    return [stop["node"] for stop in api.get(f"/v1/requests/{name}")["realization"]["stops"][1:-1]]


def rebalanced(api):
    effects = foretold(api, "POST", "/v1/rebalance", Rebalance)
    assert api.call("POST", "/v1/rebalance").json == {"moved": [], "effects": []}
    return effects


def test_a_drained_instance_loses_only_its_own_requests_also_after_a_restart():
    record = Record()
    with serve(store=record) as api:
        api.submit(chain("web"))
        api.submit(chain("other", 81, chain="filter"))
        assert foretold(api, "PUT", "/v1/drains/functions/firewall@m1", Drain) == [
            "web moved",
            "web disconnected",
        ]
    with serve(store=record) as api:
        api.submit(chain("new", 82))
        assert [servers(api, name) for name in ("web", "other", "new")] == [["m2"], ["m1"], ["m2"]]
        assert api.get("/v1/status")["drained"] == ["firewall@m1"]
        [m1] = (node for node in api.get("/v1/network")["nodes"] if node["id"] == "m1")
        assert [each["drained"] for each in m1["instances"]] == [True, False, False] and not m1["drained"]
        assert api.call("PUT", "/v1/drains/functions/firewall%40m2").json["standby"] == ["web", "new"]
        assert "drained" in api.get("/v1/requests/web")["reason"]["message"]
        answer = api.call("DELETE", "/v1/drains/functions/firewall@m1").json
        assert (answer["function"], answer["accepted"]) == ("firewall@m1", ["web", "new"])
        assert "firewall@m1" in api.call("PUT", "/v1/drains/functions/firewal@m1").problem(404)


@pytest.mark.parametrize(
    ("asked", "parts", "effects"),
    [
        ({"chain": "nat"}, ["nodes/m1"], ["web moved", "web disconnected"]),
        ({"chain": "filter"}, ["nodes/m1"], ["web moved"]),
        ({"chain": "firewall"}, ["links/s1-s2"], ["web moved"]),
        ({"chain": "firewall", "fail_open": ["firewall"]}, ["nodes/m2", "nodes/m1"], ["web skips"]),
    ],
)
def test_a_drain_warns_only_when_a_stateful_instance_changes(asked, parts, effects):
    with serve() as api:
        api.submit(chain("web", **asked))
        assert [foretold(api, "PUT", f"/v1/drains/{part}", Drain) for part in parts][-1] == effects


def test_a_nat_cannot_be_called_stateless():
    topology = triangle()
    topology["nodes"]["m1"]["functions"]["nat"] = {"stateful": False}
    with pytest.raises(InputError, match=r"nodes.m1.functions.nat.stateful: cannot be false for a NAT"):
        parse_network(topology)
    assert parse_network(parse_network(TRIANGLE).to_dict()).stateless == {("m1", "filter"), ("m2", "filter")}


@pytest.mark.parametrize("hurried", [False, True])
def test_requests_come_back_from_a_detour_and_keep_their_stateful_instances(hurried, monkeypatch):
    with serve() as api:
        for port, name in enumerate(("", "firewall", "nat", "filter"), 1):
            api.submit(chain(name or "plain", port, chain=name))
        with drained(api, "nodes/m1"), drained(api, "links/s1-s2"):
            pass
        if hurried:  # so every search is made beside the writer
            monkeypatch.setattr(LiveEngine, "allowance", lambda _: Allowance(1, 0, True))
        assert rebalanced(api) == ["plain moved", "filter moved"]
        assert [servers(api, name) for name in ("firewall", "nat", "filter")] == [["m2"], ["m2"], ["m1"]]
        assert api.get("/v1/history/plain")["events"][-1]["type"] == "rebalanced"


@pytest.mark.parametrize("asked", [{}, {"split": 2}])
def test_a_request_leaves_a_stateless_instance_for_a_stateful_one_only_with_grace(asked):
    topology = triangle()
    topology["nodes"]["m1"] = topology["nodes"]["m1"] | {"functions": ["filter"]}
    with serve(topology) as api:
        with drained(api, "nodes/m1"):
            api.submit(chain("web", chain="filter", **asked))
        assert (rebalanced(api), servers(api, "web")) == ([], ["m2"])
        assert foretold(api, "POST", "/v1/rebalance?grace=60", Rebalance) == ["web moved", "web closing"]


def test_a_request_leaves_a_last_resort_even_for_another_sink():
    with serve(triangle(last_resorts=["h3-s3"])) as api:
        with drained(api, "nodes/h2"):
            api.submit(chain("out", chain="", to=["h2", "h3"]))
        assert rebalanced(api) == ["out moved"]
        assert api.get("/v1/requests/out")["realization"]["stops"][-1]["node"] == "h2"


@pytest.mark.parametrize("one_cannot_follow", [False, True])
def test_those_who_share_a_nats_address_leave_a_last_resort_together_or_not_at_all(one_cannot_follow):
    sharers = ["staff-out", "students-out", "guests-out"]
    with serve(CAMPUS) as api:
        with drained(api, "links/fibre"):
            for name in sharers:
                bound = {"avoid": ["fibre"]} if one_cannot_follow and name == "guests-out" else {}
                assert api.submit(REQUESTS[name] | bound).status == 201
        before = api.states()
        assert rebalanced(api) == ([] if one_cannot_follow else [f"{name} moved" for name in sharers])
        assert (api.states() == before) == one_cannot_follow


def test_a_rebalance_takes_only_free_room_and_those_who_wait_get_what_it_frees():
    with serve() as api:
        with drained(api, "nodes/m1"):
            for port in (1, 2):
                api.submit(chain(f"r{port}", port, 50, chain="filter"))
        api.submit(chain("stays", 3, 50))
        assert api.submit(chain("waits", 4, 50, avoid=["m1-s2"])).status == 202
        assert rebalanced(api) == ["r1 moved", "waits accepted"]


def test_a_rebalance_that_cannot_be_recorded_changes_nothing():
    record = Record()
    with serve(store=record) as api:
        with drained(api, "links/s1-s2"):
            api.submit(chain("web", chain=""))
        before, record.full = api.states(), True
        assert "outcome" not in api.call("POST", "/v1/rebalance").problem(503)
        record.full = False
        assert api.states() == before


def test_the_library_spreads_the_load_within_the_benefits_and_then_rests():
    engine = Engine(triangle("accstdby"))
    engine.set_down(["s1-s2"])
    for port in range(1, 41):
        assert engine.arrive(chain(f"r{port}", port, chain="")).accepted
    engine.set_down([])
    moved = engine.rebalance()
    assert 20 <= len(moved) < 40 and {entry.realization.hops for entry in moved} == {3}
    assert engine.rebalance() == []
    assert not any(entry.over_price for entry in engine.entries.values())


def test_a_protected_request_comes_back_only_with_a_whole_backup():
    engine = Engine(TRIANGLE)
    engine.arrive(chain("safe", chain="", protect=True))
    engine.set_down(["s1-s2"])
    engine.set_down([])
    [entry] = engine.rebalance()
    assert entry.realization.hops == 3 and not entry.realization.backup.unprotected
