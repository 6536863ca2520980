"""PATCH, ETags and ttl, through HTTP."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.api.harness import chain, path_of
from tests.running import eventually


def patch(api, name, body, query="", **headers):
    return api.call("PATCH", path_of(name) + query, body, {key.replace("_", "-"): v for key, v in headers.items()})


def history(api):
    return [(event["type"], event["request"], *event.get("changed", ())) for event in api.get("/v1/history")["events"]]


def test_a_shrink_keeps_its_place_and_gives_the_rest_to_standby(api):
    walk = api.submit(chain("a", 1, 250)).json["realization"]["segments"]
    assert api.submit(chain("b", 2, 200, benefit=1e6)).status == 202
    reply = patch(api, "a", {"bandwidth": 200}, Content_Type="application/merge-patch+json; charset=utf-8")
    assert (reply.status, reply.json["state"], reply.json["accepted"]) == (200, "accepted", ["b"])
    assert reply.json["realization"]["segments"] == [segment | {"demand": 200} for segment in walk]
    assert reply.json["request"] == api.get(path_of("a"))["request"]
    assert history(api)[2:] == [("updated", "a", "bandwidth"), ("accepted", "b")]
    assert b'pathfold_decisions_total{outcome="updated"} 1.0' in api.call("GET", "/metrics").body


@pytest.mark.parametrize("query", ["", "?dry_run=true"])
def test_a_refusal_says_why_and_changes_nothing(api, query):
    api.submit(chain("a", 1, 250))
    api.submit(chain("b", 2, 1))
    before = api.get(path_of("a")), api.get("/v1/network"), history(api)
    reply = patch(api, "a", {"bandwidth": 400, "ttl": 5}, query)
    assert "m1 has 399 of 400 Mbit/s free" in reply.problem(409) and reply.json["reason"]["code"] == "capacity"
    twin = patch(api, "a", {"match": {"dst_port": 2}}, query)
    assert "already has these endpoints" in twin.problem(409) and twin.json["requests"] == ["b"]
    assert "source too" in patch(api, "a", {"to": "h1"}, query).problem(422)
    assert "cannot change" in patch(api, "a", {"id": "c"}, query).problem(422)
    assert "unknown request" in patch(api, "c", {}, query).problem(404)
    assert patch(api, "a", b"{}", query, Content_Type="application/json-patch+json").headers["Accept-Patch"]
    assert (api.get(path_of("a")), api.get("/v1/network"), history(api)) == before


@pytest.mark.parametrize("name", ["a", "big"])
@pytest.mark.parametrize("body", [{}, {"bandwidth": 5}, {"chain": "ids firewall"}, {"match": None}])
def test_a_dry_run_says_what_the_real_one_does(api, name, body):
    api.call("POST", "/v1/batch", {"requests": [chain("a", 1), chain("big", 2, 5000)]})
    before = api.get(path_of(name))
    quoted = patch(api, name, body, "?dry_run=true").json
    assert api.get(path_of(name)) == before and quoted["etag"] == before["etag"]
    done = patch(api, name, body).json
    assert done | {"etag": before["etag"]} == quoted | {"accepted": []}


def test_a_changed_match_frees_the_old_one_and_takes_the_new(api):
    api.submit(chain("a", 1))
    assert patch(api, "a", {"match": {"dst_port": 2}}).status == 200
    assert [api.submit(chain(name, port)).status for name, port in (("b", 2), ("c", 1))] == [409, 201]


def test_a_repeated_post_never_undoes_a_patch(api):
    api.submit(chain("a"))
    tag = patch(api, "a", {"bandwidth": 5}).headers["ETag"]
    assert "another body" in api.submit(chain("a")).problem(409)
    repeat = api.submit(chain("a", bandwidth=5))
    assert (repeat.status, repeat.headers["ETag"]) == (200, tag)


def test_if_match_lets_one_of_many_writers_through(api):
    tag = api.submit(chain("a")).headers["ETag"]
    assert tag == api.call("GET", path_of("a")).headers["ETag"] == api.get(path_of("a"))["etag"]
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda n: patch(api, "a", {"bandwidth": n}, If_Match=tag), range(1, 7)))
    assert sorted(reply.status for reply in replies) == [200, 412, 412, 412, 412, 412]
    assert "read it again" in api.call("DELETE", path_of("a"), headers={"If-Match": tag}).problem(412)
    assert patch(api, "a", {"bandwidth": 9}, If_Match="").status == 412  # as from a variable that was never set
    now = api.get(path_of("a"))["etag"]
    api.call("PUT", "/v1/drains/nodes/m1")  # its state changes, and what was asked does not
    for spelling in (now, f"{tag}, {now}", f"W/{now}", now.strip('"'), "*"):
        assert patch(api, "a", {}, If_Match=spelling).status == 200
    assert api.call("DELETE", path_of("a"), headers={"If-Match": now}).status == 200
    assert api.submit(chain("a")).headers["ETag"] != tag


def test_patches_at_once_to_different_keys_all_hold(api):
    api.submit(chain("a"))
    bodies = [{"bandwidth": 5}, {"benefit": 2000}, {"symmetric": False}, {"match": {"dscp": 4}}, {"ttl": 900}]
    with ThreadPoolExecutor(5) as pool:
        assert set(pool.map(lambda body: patch(api, "a", body).status, bodies)) == {200}
    asked = api.get(path_of("a"))["request"]
    assert [asked[key] for key in ("bandwidth", "benefit", "symmetric", "ttl")] == [5, 2000, False, 900]
    assert asked["match"]["dscp"] == 4


def test_only_setting_ttl_starts_the_time_again(api):
    started = time.time()
    first = api.submit(chain("a", ttl="1h"))
    assert started + 3599 < first.json["expires_at"] < time.time() + 3601
    time.sleep(0.005)
    for reply in (api.submit(chain("a", ttl=3600)), patch(api, "a", {"bandwidth": 5})):
        assert reply.json["expires_at"] == first.json["expires_at"]
    renewal = patch(api, "a", {"ttl": 3600})
    assert renewal.json["expires_at"] > first.json["expires_at"] and renewal.json["etag"] == reply.json["etag"]
    assert history(api)[-1] == ("updated", "a", "ttl")
    assert patch(api, "a", {"ttl": None}).json["expires_at"] is None


def test_expiry_is_an_event_and_makes_room(api):
    api.call("POST", "/v1/batch", {"requests": [chain("a", 1, 300, ttl=0.05), chain("b", 2, 300)]})
    eventually(lambda: b"pathfold_expired_total 1.0" in api.call("GET", "/metrics").body)
    assert history(api)[2:] == [("expired", "a"), ("departed", "a"), ("accepted", "b")]
    assert patch(api, "a", {"ttl": 5}).status == 404
