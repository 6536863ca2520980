"""Drains and rebalances with grace: closing walks, requests that stay, and all that ends them."""

import contextlib
import copy

import pytest

from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Reason
from ryu_app.api.responses.maintenance import Drain, Rebalance, Reload
from ryu_app.api.responses.requests import RequestDetail
from ryu_app.api.responses.status import Status
from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import Refusal
from tests.api.harness import chain
from tests.api.tenancy import tenants
from tests.api.test_effects import foretold
from tests.api.test_rebalance import TRIANGLE, drained, serve, servers, triangle
from tests.api.test_shared_addresses import CAMPUS, REQUESTS
from tests.running import eventually
from tests.service.mixed_calls import Record
from tests.service.told import Told

START = 1_000_000


class Clock:
    now = START


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(Runtime, "now", lambda _: clock.now)
    return clock


def drain(api, part, grace=60):
    return foretold(api, "PUT", f"/v1/drains/{part}?grace={grace}", Drain)


def closing(api, name="web"):
    """Return the server of each closing walk's first function, and its seconds from the start."""
    state = api.get(f"/v1/requests/{name}")
    RequestDetail.model_validate(state, strict=False)
    return [(each["realization"]["stops"][1]["node"], each["until"] - START) for each in state.get("closing", ())]


def loads(api):
    return [node["load"] for node in api.get("/v1/network")["nodes"] if node["kind"] == "server"]


def in_use(api):
    return {each["name"]: each["requests"] for each in api.get("/v1/status")["graces"]}


def last_events(api, count, name="web"):
    return [event["type"] for event in api.get(f"/v1/history/{name}")["events"][-count:]]


@contextlib.contextmanager
def closing_on_m1(topology=TRIANGLE, **options):
    with serve(topology, **options) as api:
        api.submit(chain("web"))
        assert drain(api, "nodes/m1") == ["web moved", "web closing"]
        yield api


@pytest.mark.parametrize("part", ["nodes/m1", "functions/firewall@m1", "links/m1-s2"])
def test_both_walks_are_reserved_until_the_time_is_up(part, clock):
    with serve() as api:
        api.submit(chain("web"))
        assert drain(api, part) == ["web moved", "web closing"]
        assert (servers(api, "web"), closing(api), loads(api)) == (["m2"], [("m1", 60)], [10, 10])
        status = api.get("/v1/status")
        Status.model_validate(status, strict=False)
        assert status["closing_requests"] == [{"id": "web", "until": START + 60}] and [*in_use(api).values()] == [1]
        assert "closing" in [each["condition"] for each in status["broken_conditions"]]
        clock.now += 60
        eventually(lambda: not closing(api))
        assert (loads(api), in_use(api), last_events(api, 2)) == ([0, 10], {}, ["closing", "closed"])
        assert "grace_ended" in [event["type"] for event in api.get("/v1/history")["events"]]
        assert api.get("/v1/status")["drained"] == [part.partition("/")[2]]


def test_those_who_wait_get_the_room_of_a_walk_that_has_closed(clock):
    with serve() as api:
        api.submit(chain("web", bandwidth=60))
        drain(api, "functions/firewall@m1")
        assert api.submit(chain("waits", 81, 60, chain="nat")).status == 202
        clock.now += 60
        eventually(lambda: api.get("/v1/requests/waits")["state"] == "accepted")


@pytest.mark.parametrize(
    ("asked", "part", "effects"),
    [
        ({}, "links/s1-s2", ["web moved"]),
        ({"symmetric": False}, "nodes/m1", ["web moved", "web disconnected"]),
        ({"protect": True, "chain": "nat"}, "nodes/m1", ["web moved", "web closing"]),
        ({"split": 2, "bandwidth": 60}, "functions/firewall@m1", ["web moved", "web closing"]),
    ],
)
def test_only_a_symmetric_request_that_changes_instances_gets_a_closing_walk(asked, part, effects):
    with serve() as api:
        assert api.submit(chain("web") | asked).status == 201
        assert drain(api, part) == effects
        assert closing(api) == [("m1", 60)] * ("web closing" in effects)


@pytest.mark.parametrize("ending", ["room", "time", "undrain", "failure"])
def test_a_request_with_no_room_for_both_stays(ending, clock):
    with serve(switching=(switching := Told())) as api:
        api.submit(chain("web", bandwidth=60))
        api.submit(chain("other", 81, 60))
        assert drain(api, "nodes/m1") == ["web stays"]
        assert (api.get("/v1/requests/web")["stays_until"], in_use(api)) == (START + 60, {"m1": 1})
        assert api.call("PATCH", "/v1/requests/web", {"bandwidth": 50}).json["stays_until"] == START + 60
        if ending == "room":
            api.call("DELETE", "/v1/requests/other")
        elif ending == "time":
            clock.now += 60
        elif ending == "undrain":
            api.call("DELETE", "/v1/drains/nodes/m1")
        else:
            switching.listener.report_health({("node", "m1"): False})
        eventually(lambda: "staying" not in api.get("/v1/status"))
        assert closing(api) == [("m1", 60)] * (ending == "room")
        wanted = "accepted" if ending in ("room", "undrain") else "standby"
        eventually(lambda: api.get("/v1/requests/web")["state"] == wanted)


def test_a_request_that_fits_only_once_moves_when_the_time_is_up(clock):
    topology = triangle()
    topology["links"][3]["capacity"] = 15  # that of h1
    with serve(topology) as api:
        api.submit(chain("web"))
        assert drain(api, "nodes/m1") == ["web stays"]
        clock.now += 60
        eventually(lambda: servers(api, "web") == ["m2"])
        assert not closing(api)


def test_a_rolling_restart_need_not_wait_for_the_first_grace_to_end(clock):
    with closing_on_m1() as api:
        assert api.call("DELETE", "/v1/drains/nodes/m1").json["effects"] == []
        clock.now += 30
        assert drain(api, "nodes/m2") == ["web moved", "web closing"]
        assert (servers(api, "web"), closing(api)) == (["m1"], [("m1", 60), ("m2", 90)])
        clock.now += 30
        eventually(lambda: closing(api) == [("m2", 90)])
        clock.now += 30
        eventually(lambda: loads(api) == [10, 0])


def test_a_repeated_drain_sets_a_new_end_and_one_without_grace_ends_it_now():
    with closing_on_m1() as api:
        assert drain(api, "nodes/m1", 600) == [] and closing(api) == [("m1", 600)]
        assert drain(api, "functions/firewall@m1", 5) == [] and closing(api) == [("m1", 5)]
        assert drain(api, "nodes/m2") == ["web stays"] and closing(api) == [("m1", 5)]
        assert drain(api, "nodes/m1", 0) == ["web disconnected"] and not closing(api)


def test_a_grace_survives_a_reload_and_a_restart_and_runs_meanwhile(clock):
    record, topology = Record(), copy.deepcopy(TRIANGLE)
    with closing_on_m1(topology, store=record) as api:
        api.submit(chain("full", 81, 85))
        assert drain(api, "links/s3-s2") == ["web moved", "full moved"]
        assert drain(api, "functions/firewall@m2", 100) == ["web stays", "full stays"]
        topology["links"][0]["capacity"] = 900
        assert foretold(api, "POST", "/v1/reload", Reload) == []
        before = api.states(), api.get("/v1/status")["graces"]
    with serve(topology, store=record) as api:
        assert (api.states(), api.get("/v1/status")["graces"]) == before and closing(api) == [("m1", 60)]
    clock.now += 60
    with serve(topology, store=record) as api:
        eventually(lambda: not closing(api) and in_use(api) == {"firewall@m2": 2})


@pytest.mark.parametrize("report", ["empty", "failure", "refusal"])
def test_the_switches_can_end_a_closing_walk_and_the_request_goes_on(report):
    with closing_on_m1(switching=(switching := Told())) as api:
        listener, entry = switching.listener, switching.entries["web"]
        listener.report_empty("web", entry.allocation.tag)  # not that of a closing walk
        listener.report_empty("gone", 1)
        if report == "empty":
            listener.report_empty("web", entry.allocation.others[0].tag)
        elif report == "failure":
            listener.report_health({("function", "firewall@m1"): False})
        else:
            listener.report_refusal(Refusal(entry, Reason("no_tracking", "s1 cannot"), Limit("s1", "tracking"), 0, 1))
        eventually(lambda: not closing(api))
        assert (servers(api, "web"), in_use(api), last_events(api, 1)) == (["m2"], {"m1": 0}, ["closed"])


def test_an_update_keeps_a_closing_walk_if_it_can_and_a_departure_frees_both():
    with closing_on_m1() as api:
        assert api.call("PATCH", "/v1/requests/web", {"bandwidth": 50}).status == 200 and loads(api) == [10, 50]
        assert api.call("PATCH", "/v1/requests/web", {"chain": "nat"}).status == 200
        assert (loads(api), last_events(api, 2)) == ([0, 50], ["updated", "closed"])
    with closing_on_m1() as api:
        api.call("DELETE", "/v1/requests/web")
        assert (loads(api), in_use(api)) == ([0, 0], {"m1": 0})


@pytest.mark.parametrize(("key", "value"), [("stateful", True), ("split", 2)])
def test_a_plain_request_cannot_begin_to_be_tracked_beside_a_closing_walk(key, value):
    with closing_on_m1() as api:
        answer = api.call("PATCH", "/v1/requests/web", {key: value})
        assert (answer.status, answer.json["field"], closing(api)) == (409, key, [("m1", 60)])
        api.call("PUT", "/v1/drains/nodes/m1")
        assert api.call("PATCH", "/v1/requests/web", {key: value}).status == 200


def test_a_closing_walk_takes_nothing_of_a_quota_and_its_tenant_sees_it(tmp_path):
    with tenants(tmp_path, TRIANGLE, red={"max_bandwidth": 10}, blue=None) as api:
        api.red.submit(chain("web"))
        assert drain(api.ops, "nodes/m1") == ["red/web moved", "red/web closing"]
        assert api.red.get("/v1/requests/web")["closing"][0]["until"] == START + 60
        status = api.red.get("/v1/status")
        assert status["closing_requests"] == [{"id": "web", "until": START + 60}] and "graces" not in status
        assert last_events(api.red, 1) == ["closing"]


def test_those_who_share_a_nat_keep_their_connections_through_a_firewall():
    with serve(CAMPUS) as api:
        for name in ("staff-out", "students-out", "guests-out"):
            api.submit(REQUESTS[name])
        assert drain(api, "nodes/fw1") == ["staff-out moved", "staff-out closing"]
        assert drain(api, "nodes/gateway") == ["staff-out stays", "students-out stays", "guests-out stays"]


def test_a_request_cannot_stay_on_an_ending_that_those_with_its_address_have_left():
    with serve(CAMPUS) as api:
        api.submit(REQUESTS["staff-out"])
        api.submit(REQUESTS["guests-out"] | {"avoid": ["radio"]})
        assert drain(api, "links/fibre") == ["staff-out moved", "guests-out displaced"]


def test_a_rebalance_with_grace_changes_instances_and_does_not_swing_back(clock):
    def rebalance(query=""):
        return foretold(api, "POST", f"/v1/rebalance{query}", Rebalance)

    with serve(triangle("accstdby")) as api:
        with drained(api, "nodes/m1"):
            for port in range(1, 9):
                assert api.submit(chain(f"r{port}", port, chain="nat")).status == 201
        assert not any("closing" in effect for effect in rebalance())
        assert sum("closing" in effect for effect in rebalance("?grace=60")) == 4 and loads(api) == [40, 80]
        assert rebalance("?grace=60") == []
        clock.now += 60
        eventually(lambda: loads(api) == [40, 40])
        assert rebalance("?grace=60") == []


@pytest.mark.parametrize("grace", ["-1", "86401", "nan", "inf", "soon", "", "1e999"])
def test_a_bad_grace_is_refused_by_name(api, grace):
    for method, path in (("PUT", "drains/nodes/m1"), ("POST", "rebalance")):
        problem = api.call(method, f"/v1/{path}?grace={grace}").problem(422)
        assert problem.startswith("grace: must be a number of seconds from 0 to 86400")
    assert api.get("/v1/status")["drained"] == []
