"""PUT of a list, and the export. Every call here is also made as a dry run, which must give the same answer."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import permutations

import pytest

from ryu_app import Policy, parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.calls import applying, arrivals
from ryu_app.service.calls.previews import Previews
from ryu_app.service.exceptions import NotServableError
from ryu_app.service.service import Service
from tests.api.harness import TOPOLOGY, chain, serving
from tests.api.tenancy import BLUE_ENDS, tenants
from tests.running import eventually
from tests.service.mixed_calls import Record
from tests.service.test_all_features import assert_same, indexes
from tests.service.told import Told

LISTS = ("created", "changed", "unchanged", "ended", "waiting")


def apply(api, *requests, query=""):
    before = api.states(), api.get("/v1/history")
    body, headers = {"requests": requests}, {"Prefer": "warnings"}
    quote = api.call("PUT", f"/v1/requests?dry_run=true&{query}", body, headers)
    assert (api.states(), api.get("/v1/history")) == before
    reply = api.call("PUT", f"/v1/requests?{query}", body, headers)
    assert (quote.status, quote.json) == (reply.status, reply.json)
    assert reply.status == 200 or (api.states(), api.get("/v1/history")) == before
    return reply


def lists(reply):
    assert reply.status == 200, reply.body
    return {key: reply.json[key] for key in LISTS if reply.json[key]}


def events_after(api, count):
    return [(event["type"], event["request"]) for event in api.get("/v1/history")["events"][count:]]


def free(name, port, bandwidth=10, **more):
    """A request that no price keeps out. The server has 400 Mbit/s."""
    return {key: value for key, value in chain(name, port, bandwidth, **more).items() if key != "benefit"}


@pytest.fixture
def recorded():
    store, switches = Record(), Told()
    with serving(store=store, switching=switches) as api:
        api.store, api.switches = store, switches
        yield api


def test_it_creates_changes_and_prunes_in_one_commit(recorded):
    api = recorded
    assert lists(apply(api, free("a", 1), free("b", 2), free("c", 3))) == {"created": ["a", "b", "c"]}
    assert lists(apply(api, free("a", 1))) == {"unchanged": ["a"]}
    api.store.batches.clear()
    reply = apply(api, free("d", 4, 5000), free("b", 2, 20), free("a", 1), query="prune=true")
    assert lists(reply) == {"created": ["d"], "changed": ["b"], "unchanged": ["a"], "ended": ["c"], "waiting": ["d"]}
    difference = {"id": "b", "changed": ["bandwidth"], "before": {"bandwidth": 10}, "after": {"bandwidth": 20}}
    assert reply.json["differences"] == [difference]
    assert reply.json["reasons"] == [{"id": "d", "reason": api.states()["d"]["reason"]}]
    assert len(api.store.batches) == 1 and list(api.states()) == ["a", "b", "d"]
    assert events_after(api, 3) == [("departed", "c"), ("updated", "b"), ("standby", "d")]
    assert lists(apply(api, query="prune=true")) == {"ended": ["a", "b", "d"]}
    assert not (api.store.rows or api.switches.entries)


def test_an_export_and_another_spelling_are_unchanged_and_write_nothing(recorded, monkeypatch):
    api = recorded
    api.call("POST", "/v1/batch", {"requests": [free(None, 1), free("a", 2), free("big", 3, 5000)]})
    api.store.batches.clear()
    monkeypatch.setattr(api.switches, "apply", pytest.fail)
    exported = api.get("/v1/export")["requests"]
    assert lists(apply(api, *exported, query="prune=true")) == {"unchanged": list(api.states()), "waiting": ["big"]}
    respelt = free("a", "2", "0.01 Gbit/s", chain=["firewall"], protect="no")
    assert lists(apply(api, respelt)) == {"unchanged": ["a"]}
    assert not api.store.batches


def test_only_another_ttl_starts_the_time_again(api):
    apply(api, free("a", 1, ttl=500))
    deadline = api.states()["a"]["expires_at"]
    assert lists(apply(api, free("a", 1, ttl=500))) == {"unchanged": ["a"]}
    assert apply(api, free("a", 1, 20, ttl=500)).json["differences"][0]["changed"] == ["bandwidth"]
    assert api.states()["a"]["expires_at"] == deadline
    assert lists(apply(api, free("a", 1, 20, ttl=900))) == {"changed": ["a"]}
    assert api.states()["a"]["expires_at"] >= deadline + 400


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_freed_room_goes_to_the_list_before_those_that_wait(api, order):
    apply(api, free("grows", 1, 100), free("shrinks", 2, 150), free("goes", 3, 150), free("waits", 4, 60))
    wanted = [free("grows", 1, 300), free("shrinks", 2, 30), free("new", 5, 70)]
    reply = apply(api, *(wanted[index] for index in order), free("waits", 4, 60), query="prune=true")
    assert (reply.json["waiting"], reply.json["ended"], reply.json["accepted"]) == (["waits"], ["goes"], [])


def test_room_that_is_left_goes_to_those_that_wait(api):
    apply(api, free("a", 1, 400), free("unlisted", 2, 100), free("listed", 3, 500))
    reply = apply(api, free("a", 1, 200), free("listed", 3, 100))
    assert (sorted(reply.json["accepted"]), reply.json["waiting"]) == (["listed", "unlisted"], [])


def test_a_renamed_request_keeps_its_room(api):
    apply(api, free("old", 1, 400), free("waits", 2, 400))
    assert "request 'old' already has" in apply(api, free("new", 1, 400)).problem(409)
    reply = apply(api, free("first", 3, 400), free("waits", 2, 400), free("new", 1, 400), query="prune=true")
    assert (reply.json["ended"], reply.json["waiting"]) == (["old"], ["first", "waits"])


@pytest.mark.parametrize("count", [2, 3, 9])
def test_requests_pass_their_matches_round_and_keep_their_walks_at_any_price(api, count):
    apply(api, *(chain(f"r{n}", n + 1, benefit=50) for n in range(count)), free("fills", 99, 400 - 10 * count))
    before = api.states()
    assert api.submit(chain("like them", 98, 0.001, benefit=0.005), "?dry_run=true").json["state"] == "standby"
    reply = apply(api, *(chain(f"r{n}", (n + 1) % count + 1, benefit=50) for n in range(count)))
    assert lists(reply) == {"changed": [f"r{n}" for n in range(count)]} and not reply.json["accepted"]
    after = api.states()
    assert all(after[name]["realization"]["segments"] == before[name]["realization"]["segments"] for name in before)
    assert events_after(api, count + 1) == [("updated", f"r{n}") for n in range(count)]
    assert api.get("/v1/history/r0")["events"][-1]["changed"] == ["match"]
    assert "request 'r0' already has" in api.submit(chain("twin", 2)).problem(409)


def test_two_requests_swap_links_that_each_fills(api):
    ends = {"chain": ""}
    apply(api, free("a", 1, 100, avoid="north", **ends), free("b", 2, 900, avoid="south", **ends))
    reply = apply(api, free("a", 1, 900, avoid="south", **ends), free("b", 2, 100, avoid="north", **ends))
    assert lists(reply) == {"changed": ["a", "b"]}
    assert "north" in api.states()["a"]["realization"]["segments"][0]["links"]


def test_two_requests_that_both_grow_swap_links():
    topology = copy.deepcopy(TOPOLOGY)
    topology["links"][3]["capacity"] = 100
    with serving(lambda _: parse_network(topology)) as api:
        apply(api, free("a", 1, 80, avoid="north"), free("b", 2, 80, avoid="south"))
        assert lists(apply(api, free("a", 1, 90, avoid="south"), free("b", 2, 90, avoid="north"))) == {
            "changed": ["a", "b"]
        }
        assert events_after(api, 2) == [("updated", "a"), ("updated", "b")]


def test_a_change_that_cannot_be_served_leaves_no_trace(recorded):
    api = recorded
    apply(api, free("a", 1), free("b", 2), free("c", 3), free("d", 4), free("e", 5))
    state, wired = indexes(api.service._state), dict(api.switches.entries)
    api.store.batches.clear()
    wanted = free("new", 6), free("a", 2), free("b", 1), free("c", 3, 500), free("d", 4, 600)
    reply = apply(api, *wanted, query="prune=true")
    assert reply.problem(409).startswith("requests[3]: request: could not be served that way")
    assert (reply.json["requests"], reply.json["reason"]["code"]) == (["c", "d"], "capacity")
    assert_same(state, indexes(api.service._state))
    assert (api.switches.entries, api.store.batches) == (wired, [])


def test_a_full_disk_undoes_a_swap(recorded):
    api = recorded
    apply(api, free("a", 1), free("b", 2), free("c", 3))
    state, api.store.full = indexes(api.service._state), True
    body = {"requests": [free("a", 2), free("b", 1), free("d", 3)]}
    assert "nothing was changed" in api.call("PUT", "/v1/requests?prune=true", body).problem(503)
    assert_same(state, indexes(api.service._state))


OPPOSITE = {"from": "h2", "to": "h1", "match": {"protocol": "tcp", "src_port": 1}}


@pytest.mark.parametrize(
    ("requests", "status", "detail"),
    [
        ([free("x", 7), free("x", 7)], 422, "requests[1]: id: 'x' is also requests[0]"),
        ([free("x", 7), free(None, 8)], 422, "requests[1]: id: is required"),
        ([free("x", 7, to="h22")], 422, "requests[0]: to: unknown host 'h22'"),
        ([free("x", 7, to="h1")], 422, "requests[0]: to: 'h1' is the source too"),
        ([free("x", 7), None], 422, "requests[1]: request: must be a mapping"),
        ([free("x", 7), free("y", 7)], 409, "requests[1]: match: request 'x' already has"),
        ([free("x", 1), free("a", 1, 20)], 409, "requests[0]: match: request 'a' already has"),
        ([free("b", 1)], 409, "requests[0]: match: request 'a' already has"),
        ([free("x", 0, stateful=True, **OPPOSITE)], 409, "requests[0]: match: request 'a' has the same packets"),
        ([free("x", 0, **OPPOSITE), free("a", 1, stateful=True)], 409, "requests[0]: match: request 'a' has the same"),
        (None, 422, "requests: is required"),
    ],
)
def test_refusals_name_the_request(api, requests, status, detail):
    apply(api, free("a", 1), free("b", 2))
    before = api.states()
    for query in ("", "?dry_run=true"):
        assert api.call("PUT", f"/v1/requests{query}", {"requests": requests}).problem(status).startswith(detail)
    assert api.states() == before


def test_tracking_cannot_begin_on_a_closing_walk():
    topology = copy.deepcopy(TOPOLOGY)
    topology["nodes"]["m2"] = topology["nodes"]["m1"]
    topology["links"].append({"ends": ["m2", "s2"], "capacity": 1000})
    with serving(lambda _: parse_network(topology)) as api:
        apply(api, free("a", 1))
        api.call("PUT", f"/v1/drains/nodes/{api.states()['a']['realization']['stops'][1]['node']}?grace=60")
        assert apply(api, free("a", 1, stateful=True)).problem(409).startswith("requests[0]: stateful: would break")
        assert lists(apply(api, free("a", 1, 20))) == {"changed": ["a"]} and api.states()["a"]["closing"]


def test_a_full_standby_refuses_only_a_list_that_leaves_it_overfull(api, monkeypatch):
    monkeypatch.setattr(arrivals, "MAX_STANDBY", 1)
    apply(api, free("a", 1, 5000))
    assert apply(api, free("fits", 2), free("b", 3, 5000)).problem(429).startswith("requests[1]: request: ")
    assert lists(apply(api, free("b", 3, 5000), query="prune=true"))["waiting"] == ["b"]


def test_a_list_may_be_longer_than_a_batch_up_to_its_own_limit(api):
    requests = [free(f"r{n}", n + 1, 0.01) for n in range(1500)]
    assert len(api.call("PUT", "/v1/requests", {"requests": requests}).json["created"]) == 1500
    too_many = {"requests": [{}] * (applying.MAX_APPLIED + 1)}
    assert "more than 20,000 entries" in api.call("PUT", "/v1/requests", too_many).problem(422)


def test_warnings_are_of_the_state_that_the_list_leaves(api):
    apply(api, free("all", 0, match={"protocol": "tcp"}))
    [warned] = apply(api, free("web", 80, chain="ids")).json["warnings"]
    assert warned["id"] == "web" and "request 'all'" in warned["warnings"][0]
    assert apply(api, free("web", 80, chain="dpi"), query="prune=true").json["warnings"] == []


def test_a_request_that_names_what_a_reload_removed_is_still_unchanged():
    topology = copy.deepcopy(TOPOLOGY)
    with serving(lambda previous: parse_network(topology, previous=previous)) as api:
        apply(api, free("a", 1, avoid="south"))
        del topology["links"][4]
        assert api.call("POST", "/v1/reload").json["changed"]
        assert lists(apply(api, *api.get("/v1/export")["requests"])) == {"unchanged": ["a"]}
        assert "unknown link 'south'" in apply(api, free("b", 2, avoid="south")).problem(422)


def test_a_tenant_sees_changes_and_prunes_only_its_own(tmp_path):
    with tenants(tmp_path, red={"max_requests": 2, "max_bandwidth": 30}) as api:
        api.ops.submit(free("a", 9))
        apply(api.blue, free("a", 1, 300, **BLUE_ENDS), free("b", 2, 30, **BLUE_ENDS))
        assert lists(apply(api.red, free("a", 1), free("b", 2), query="prune=true")) == {"created": ["a", "b"]}
        assert "max_requests" in apply(api.red, free("c", 3)).problem(403)
        assert "requests[2]: request: " in apply(api.red, *(free(n, n) for n in (3, 4, 5)), query="prune=true").problem(
            403
        )
        [theirs, _] = api.blue.get("/v1/export")["requests"]
        assert apply(api.red, theirs).problem(403).startswith("requests[0]: tenant: ")
        refused = apply(api.red, free("a", 1, 25))
        assert (refused.json["requests"], refused.json["reason"]["code"]) == (["a"], "quota")
        reply = apply(api.red, free("c", 3, 500), free("a", 1, 20), query="prune=true")
        assert lists(reply) == {"created": ["c"], "changed": ["a"], "ended": ["b"], "waiting": ["c"]}
        assert [each["id"] for each in api.red.get("/v1/export")["requests"]] == ["a", "c"]
        assert lists(apply(api.red, query="prune=true")) == {"ended": ["a", "c"]}
        assert list(api.ops.states()) == ["a", "blue/a", "blue/b"]


def test_an_admin_exports_and_prunes_the_tenants_requests_too_unless_it_keeps_them(tmp_path):
    with tenants(tmp_path) as api:
        api.red.submit(free("a", 1))
        api.ops.submit(free("a", 2))
        exported = api.grafana.get("/v1/export")["requests"]
        assert lists(apply(api.ops, *exported, query="prune=true")) == {"unchanged": ["red/a", "a"]}
        assert "tenant: cannot change" in apply(api.ops, free("red/a", 1)).problem(422)
        assert "hosts" in apply(api.ops, free("a", 1, tenant="red", **BLUE_ENDS)).problem(403)
        assert lists(apply(api.ops, query="prune=true&keep_tenants=true")) == {"ended": ["a"]}
        assert lists(apply(api.ops, query="prune=true")) == {"ended": ["red/a"]}


def after_each_rehearsal(monkeypatch, *calls):
    usual, left = Previews.run, list(calls)

    def run(*arguments, **options):
        engine = usual(*arguments, **options)
        if left:
            left.pop(0)()
        return engine

    monkeypatch.setattr(Previews, "run", run)


def test_room_that_is_taken_after_the_rehearsal_is_not_given_twice(api, monkeypatch):
    service = api.service
    service.apply([free("a", 1, 100), free("b", 2)])
    after_each_rehearsal(monkeypatch, lambda: service.submit(free("quick", 3, 200)))
    with pytest.raises(NotServableError, match="m1"):
        service.apply([free("a", 1, 300), free("b", 2, 5)])
    assert [each["bandwidth"] for each in api.get("/v1/export")["requests"]] == [100, 10, 200]
    after_each_rehearsal(monkeypatch, lambda: service.submit(free("quicker", 4, 80)))
    assert service.apply([free("new", 5, 80)])["waiting"] == ["new"]
    after_each_rehearsal(monkeypatch, lambda: service.depart("quick"))
    assert service.apply([free("newer", 6, 100)])["waiting"] == []


def test_calls_that_come_after_the_rehearsal_count(monkeypatch):
    topology = copy.deepcopy(TOPOLOGY)
    with serving(lambda previous: parse_network(topology, previous=previous)) as api:
        service = api.service
        service.apply([free("a", 1), free("b", 2)])
        topology["links"][0]["capacity"] = 500

        def others():
            service.depart("a")
            service.update("b", {"bandwidth": 7})
            service.submit(free("c", 3))

        after_each_rehearsal(monkeypatch, service.reload, others)
        answer = service.apply([free("a", 1, 20), free("b", 2)], prune=True)
        assert [answer[key] for key in LISTS] == [["a"], ["b"], [], ["c"], []]


def test_a_policy_observes_only_what_is_applied():
    observed = []

    class Watching(Policy):
        def price(self, resource, load):
            return 0

        def observe(self, request):
            observed.append(request.id)

    with closing(Service(lambda _: parse_network(TOPOLOGY), Record(), WireConstraints, policy=Watching)) as service:
        service.apply([free("a", 1)])
        service.apply([free("a", 1, 20), free("b", 2)], dry_run=True)
        service.submit_many([free("c", 3)], dry_run=True)
        with pytest.raises(NotServableError):
            service.apply([free("a", 1, 5000), free("d", 4)])
    assert observed == ["a"]


def test_long_rehearsals_hold_up_neither_another_tenant_nor_the_operator(tmp_path, monkeypatch):
    usual, begun, may_end = applying.BulkChange.arrive, [], threading.Event()

    def arrive(change, request):
        if "slow" in request.id and not may_end.is_set():
            begun.append(request.tenant)
            may_end.wait(60)
        usual(change, request)

    def put(client, *requests):
        return lists(client.call("PUT", "/v1/requests", {"requests": requests}))

    monkeypatch.setattr(applying.BulkChange, "arrive", arrive)
    with tenants(tmp_path) as api, ThreadPoolExecutor(4) as pool:
        try:
            slow = [pool.submit(put, api.red, free(f"slow{port}", port)) for port in (1, 2, 3)]
            eventually(lambda: begun)
            assert put(api.blue, free("quick", 4, **BLUE_ENDS)) == {"created": ["quick"]}
            slow.append(pool.submit(put, api.blue, free("slow5", 5, **BLUE_ENDS)))
            eventually(lambda: len(begun) == 2)
            assert put(api.ops, free("quick", 6)) == {"created": ["quick"]}
            assert api.ops.call("PUT", "/v1/drains/nodes/m1?dry_run=true").json["standby"] == ["blue/quick", "quick"]
            assert begun == ["red", "blue"]
        finally:
            may_end.set()
        assert [each.result() for each in slow] == [{"created": [f"slow{port}"]} for port in (1, 2, 3, 5)]


def test_a_tenant_is_told_the_true_cause_of_a_conflict_among_its_own(tmp_path):
    def refusal(*requests):
        return api.red.call("PUT", "/v1/requests", {"requests": requests}).problem(409)

    outward = {"id": "out", "from": "h1", "to": "h2", "bandwidth": 1, "stateful": True}
    with tenants(tmp_path) as api:
        assert "request 'out' already has these endpoints" in refusal(outward, outward | {"id": "twin"})
        inward = outward | {"id": "in", "from": "h2", "to": "h1"}
        assert "request 'out' has the same packets in the opposite direction" in refusal(outward, inward)
