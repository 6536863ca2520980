"""A tenant stays between its hosts and within its quotas, also when those change."""

import random

import pytest

from tests.api.harness import chain, path_of
from tests.api.tenancy import BLUE_ENDS, tenants, write_tokens
from tests.running import eventually


def graph(source="h1", sink="h2", demands=(10, 10, 10), **more):
    """A request that may skip its firewall."""
    ends = [("s", "f"), ("f", "t"), ("s", "t")]
    edges = [{"from": tail, "to": head, "demand": demand} for (tail, head), demand in zip(ends, demands, strict=True)]
    vertices = {"s": {"at": source}, "f": {"function": "firewall"}, "t": {"at": sink}}
    return {"id": "web", "benefit": 10, "graph": {"vertices": vertices, "edges": edges}} | more


def waiting(client):
    return {name: state["reason"]["code"] for name, state in client.states().items() if state["state"] == "standby"}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with tenants(tmp_path_factory.mktemp("tokens"), red={"max_density": 100}) as api:
        yield api


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        (chain("web") | {"from": "h3"}, "from"),
        (chain("web") | {"to": "h4"}, "to"),
        (chain("web") | {"to": ["h2", "h4"]}, "to"),
        (chain("web") | {"to": "h2, h4"}, "to"),
        (chain("web") | {"from": ["h1", "h3"], "match": {"src_ip": "10.0.0.1"}}, "from"),
        (graph(source=["h1", "h3"]), "graph.vertices.s.at"),
        (graph(sink="h4"), "graph.vertices.t.at"),
        (chain("web", benefit=1000.01), "benefit"),
        (chain("web", bandwidth=0, benefit=1), "benefit"),
        (chain("web", bandwidth=1, chain="firewall?", load=300), "benefit"),
        (graph(demands=(900, 900, 1), benefit=1000), "benefit"),
        (chain("web", chain=["firewall"] * 16), "chain"),
        (chain("web") | {"match": {"protocol": "tcp", "src_port": "1-65534", "dst_port": "1-65534"}}, "match"),
    ],
)
def test_what_is_outside_a_token_is_refused_in_every_way_of_asking(shared, request_, field):
    for query in ("", "?dry_run=true"):
        assert shared.red.submit(request_, query).problem(403).startswith(f"{field}: ")
    batch = shared.red.call("POST", "/v1/batch", {"requests": [chain("fine", 1), request_]})
    assert batch.problem(403).startswith(f"requests[1]: {field}: ")
    assert shared.ops.states() == {}


@pytest.mark.parametrize("match", [{"src_ip": "10.0.0.3"}, {"dst_ip": "10.0.0.0/24"}, {"dst_ip": "0.0.0.0/0"}])
def test_addresses_cannot_reach_past_a_tenants_hosts(shared, match):
    shared.red.submit(chain("web") | {"match": match}).problem(422)


def test_a_tenant_asks_only_about_packets_between_its_hosts(shared):
    for query in ("source=h3&destination=h2", "source=h1&destination=10.0.0.4"):
        shared.red.call("GET", f"/v1/explain?{query}").problem(403)


def test_bandwidth_past_the_quota_waits_until_the_tenant_makes_room(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": "0.1 Gbit/s"}) as api:
        assert [api.red.submit(chain(name, n + 1, 50)).status for n, name in enumerate("abc")] == [201, 201, 202]
        assert api.red.get(path_of("c"))["reason"] == {
            "code": "quota",
            "message": "it would take the tenant past its max_bandwidth: 0 of 100 Mbit/s are free, and it needs 50",
        }
        assert api.red.submit(chain("d", 4, 1), "?dry_run=true").json["reason"]["code"] == "quota"
        assert api.blue.submit(chain("a", 1, 50) | BLUE_ENDS).status == 201
        assert api.blue.call("DELETE", path_of("a")).json["accepted"] == []
        [broken] = [each for each in api.ops.get("/v1/status")["broken_conditions"] if each["condition"] == "quota"]
        assert broken["requests"] == ["red/c"]
        assert api.red.call("DELETE", path_of("a")).json == {"departed": "a", "accepted": ["c"]}
        assert api.red.get("/v1/token")["bandwidth"] == 100
        api.red.call("DELETE", path_of("b"))
        assert api.red.submit(chain("heavy", 5, 1, load=60)).json["reason"]["code"] == "quota"


@pytest.mark.parametrize(
    ("patch", "status"),
    [
        ({"to": "h4"}, 403),
        ({"from": ["h1", "h3"]}, 403),
        ({"graph": graph(sink="h4")["graph"]}, 403),
        ({"benefit": 1001}, 403),
        ({"bandwidth": 9}, 403),
        ({"tenant": "blue"}, 422),
        ({"tenant": None, "id": "red/web"}, 422),
    ],
)
def test_a_patch_cannot_lead_outside_the_token_whoever_sends_it(shared, patch, status):
    before = shared.red.submit(chain("web")).headers["ETag"]
    for query in ("", "?dry_run=true"):
        shared.red.call("PATCH", path_of("web") + query, patch).problem(status)
        shared.ops.call("PATCH", path_of("red/web") + query, patch).problem(status)
    assert shared.red.call("DELETE", path_of("web"), headers={"If-Match": before}).status == 200


def test_a_patch_counts_its_own_bandwidth_as_free_and_can_always_lower_it(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 100}) as api:

        def patch(name, **keys):
            return api.red.call("PATCH", path_of(name), keys)

        api.red.call("POST", "/v1/batch", {"requests": [chain("a", 1, 60), chain("b", 2, 50)]})
        assert patch("a", bandwidth=100).json["state"] == "accepted"
        assert (
            patch("a", bandwidth=101).json["reason"]["code"] == patch("a", load=101).json["reason"]["code"] == "quota"
        )
        assert patch("a", bandwidth=50).json["accepted"] == ["b"]
        api.reload(red={"max_bandwidth": 10})
        assert [patch("a", bandwidth=rate).status for rate in (40, 41)] == [200, 409]
        api.red.call("PATCH", path_of("a"), {"benefit": 2000}, {"If-Match": '"old"'}).problem(412)


def test_quota_that_a_patch_frees_on_a_path_not_taken_is_given_out(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 100}) as api:
        assert [api.red.submit(each).status for each in (graph(demands=(100, 100, 1)), chain("next"))] == [201, 202]
        assert api.red.call("PATCH", path_of("web"), graph(demands=(1, 1, 1))).json["accepted"] == ["next"]
        assert api.red.call("PATCH", path_of("web"), graph(demands=(100, 100, 1))).status == 409


def test_expiry_frees_quota_and_is_in_the_tenants_history(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 10}) as api:
        states = api.red.call("POST", "/v1/batch", {"requests": [chain("a", 1, ttl=1), chain("b", 2)]}).json["requests"]
        assert states[0]["expires_at"]
        eventually(lambda: not waiting(api.red))
        told = [(e["type"], e.get("by"), e["benefit"]) for e in api.red.get("/v1/history/a")["events"]]
        assert told == [("accepted", "red", 1000), ("expired", None, 1000), ("departed", None, 1000)]


def test_a_long_search_keeps_to_the_quota_too(tmp_path):
    wide = " ".join(["(firewall | ids | dpi)"] * 5)
    with tenants(tmp_path, red={"max_bandwidth": 1}) as api:
        replies = [api.red.submit(chain(name, n + 1, 1, chain=wide)) for n, name in enumerate("ab")]
        assert [reply.status for reply in replies] == [201, 202] and waiting(api.red) == {"b": "quota"}


def test_max_requests_counts_those_that_wait_and_lets_a_repeat_through(tmp_path):
    with tenants(tmp_path, red={"max_requests": 2}) as api:
        three = [chain("a", 1), chain("b", 2, 5000), chain("c", 3)]
        assert "max_requests of 2" in api.red.call("POST", "/v1/batch", {"requests": three}).problem(403)
        assert [api.red.submit(each).status for each in (*three, three[0])] == [201, 202, 403, 200]


def test_a_lower_quota_takes_nothing_away_and_a_higher_one_lets_requests_in(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 20}) as api:
        api.red.call("POST", "/v1/batch", {"requests": [chain(name, n + 1) for n, name in enumerate("abc")]})
        assert api.reload(red={"max_bandwidth": 0})["accepted"] == []
        assert api.ops.call("PUT", "/v1/drains/links/north").json["standby"] == []
        assert waiting(api.red) == {"c": "quota"}
        assert api.reload(red={"max_bandwidth": 30})["accepted"] == ["red/c"]


@pytest.mark.parametrize("change", [None, {"hosts": ["h1", "h3"]}, {"max_density": 1}])
def test_what_a_tenant_may_no_longer_ask_for_is_named_and_kept_but_never_accepted(tmp_path, change):
    with tenants(tmp_path) as api:
        api.red.submit(chain("served", 1))
        api.ops.submit(chain("blocker", 2, 300, benefit=10**9))
        api.red.submit(chain("waits", 3, 300, benefit=10**9))
        assert sorted(api.reload(red=change)["not_allowed"]) == ["red/served", "red/waits"]
        assert api.ops.call("DELETE", path_of("blocker")).json["accepted"] == []
        assert waiting(api.ops) == {"red/waits": "not_allowed"}
        api.ops.call("PUT", "/v1/drains/nodes/m1")
        assert api.ops.call("DELETE", "/v1/drains/nodes/m1").json["accepted"] == ["red/served"]
        assert api.reload()["accepted"] == ["red/waits"]


@pytest.mark.parametrize("seed", range(3))
def test_no_accept_passes_a_quota_and_nobody_waits_within_one(tmp_path, seed):
    rng, limits = random.Random(seed), {"red": 30, "blue": 20}
    with tenants(tmp_path, **{name: {"max_bandwidth": most} for name, most in limits.items()}) as api:
        service, demands, before = api.service, {}, dict.fromkeys(limits, 0)
        for step in range(200):
            tenant, roll = rng.choice(list(limits)), rng.random()
            if roll < 0.1:
                limits[tenant] = rng.randrange(50)
                write_tokens(api.path, **{name: {"max_bandwidth": most} for name, most in limits.items()})
                service.reload()
            elif roll < 0.5 and demands:
                del demands[gone := rng.choice(list(demands))]
                service.depart(gone)
            else:
                demands[f"{tenant}/{step}"] = demand = rng.randint(1, 15)
                ends = BLUE_ENDS if tenant == "blue" else {}
                service.submit(chain(str(step), step + 1, demand, tenant=tenant, benefit=10**9) | ends)
            for name, most in limits.items():
                own = [entry for entry in service.entries()[1] if entry.request.tenant == name]
                used = sum(demands[entry.id] for entry in own if entry.accepted)
                assert used <= max(most, before[name])
                assert all(used + demands[entry.id] > most for entry in own if not entry.accepted)
                before[name] = used
