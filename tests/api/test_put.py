"""PUT of one request, and the dry run of a batch."""

import pytest

from tests.api.harness import chain, path_of
from tests.api.tenancy import BLUE_ENDS, tenants

WARN = {"Prefer": "warnings"}


def put(api, body, name="web", query="", headers=None):
    return api.call("PUT", path_of(name) + query, body, headers)


def without(document, *keys):
    return {key: value for key, value in document.items() if key not in keys}


def test_it_creates_and_then_replaces_the_whole_body(api):
    created = put(api, without(chain("web", max_delay=50), "id"))
    assert (created.status, created.headers["Location"]) == (201, "/v1/requests/web")
    assert created.headers["ETag"] == created.json["etag"] == api.get("/v1/requests/web")["etag"]
    assert put(api, chain("big", 1, 5000), "big").status == 202
    replaced = put(api, chain("web", bandwidth=20))
    assert (replaced.status, replaced.json["state"], replaced.json["request"]["bandwidth"]) == (200, "accepted", 20)
    assert "max_delay" not in replaced.json["request"] and list(api.states()) == ["web", "big"]
    event = api.get("/v1/history/web")["events"][-1]
    assert event["before"] == {"bandwidth": 10, "max_delay": 50}
    assert event["after"] == {"bandwidth": 20, "max_delay": None}


def test_the_same_body_changes_nothing_and_only_another_ttl_starts_again(api):
    name = api.submit(without(chain("web", ttl=500), "id")).json["id"]
    first, last_event = api.get(path_of(name)), api.get("/v1/status")["last_event"]
    again = put(api, first["request"], name).json
    assert (again["etag"], again["expires_at"]) == (first["etag"], first["expires_at"])
    assert api.get("/v1/status")["last_event"] == last_event
    assert put(api, first["request"] | {"bandwidth": 5}, name).json["expires_at"] == first["expires_at"]
    assert put(api, first["request"] | {"ttl": 900}, name).json["expires_at"] >= first["expires_at"] + 400
    assert put(api, without(first["request"], "ttl"), name).json["expires_at"] is None


@pytest.mark.parametrize("active", [False, True])
def test_a_dry_run_answers_as_the_call_and_changes_nothing(api, active):
    if active:
        put(api, chain("web"))
    before = api.states()
    quote = put(api, chain("web", bandwidth=30), query="?dry_run=true")
    assert (quote.status, api.states(), bool(quote.json["etag"])) == (200, before, active)
    assert without(quote.json, "etag") == without(put(api, chain("web", bandwidth=30)).json, "etag", "accepted")


def test_if_match_needs_the_present_version(api):
    for tag in ("*", '"abc"'):
        assert "no active request" in put(api, chain("web"), headers={"If-Match": tag}).problem(412)
    tag = put(api, chain("web")).headers["ETag"]
    assert put(api, chain("web", bandwidth=11), headers={"If-Match": tag}).status == 200
    put(api, chain("web", bandwidth=12), headers={"If-Match": tag}).problem(412)
    assert put(api, chain("web", bandwidth=13), headers={"If-Match": "*"}).json["request"]["bandwidth"] == 13


@pytest.mark.parametrize("active", [False, True])
@pytest.mark.parametrize(
    ("body", "status", "detail"),
    [
        (chain("other"), 422, "id: the body is that of 'other', and the path names 'web'"),
        (chain("web", tenant="red"), 422, "id: the body is that of 'red/web'"),
        (chain("web", to="h1"), 422, "to: 'h1' is the source too"),
        (chain("web", 443), 409, "match: request 'tls' already has"),
        (
            chain("web", match={"protocol": "tcp", "src_port": 443}, stateful=True, to="h1", **{"from": "h2"}),
            409,
            "opp",
        ),
        ([], 422, "request: must be a mapping"),
    ],
)
def test_refusals(api, active, body, status, detail):
    api.call("POST", "/v1/batch", {"requests": [chain("tls", 443), *[chain("web")] * active]})
    before = api.states()
    for query in ("", "?dry_run=true"):
        assert detail in put(api, body, query=query).problem(status)
    assert api.states() == before


def test_a_version_that_cannot_be_served_leaves_the_old_one(api):
    before = put(api, chain("web")).json["etag"]
    assert put(api, chain("web", bandwidth=5000)).json["reason"]["code"] == "capacity"
    assert api.get("/v1/requests/web")["etag"] == before


def test_the_warnings_are_of_slips_and_of_bypasses(api):
    api.submit(chain("all", match={"protocol": "tcp"}))
    body = chain("web", chain=None)
    for query in ("?dry_run=true", "", "?dry_run=true", ""):
        slip, bypass = put(api, body, query=query, headers=WARN).json["warnings"]
        assert slip.startswith("chain: is empty") and "request 'all'" in bypass


def test_a_tenant_puts_its_own_and_an_admin_anybodys(tmp_path):
    with tenants(tmp_path, red={"max_requests": 1}) as api:
        assert put(api.blue, chain("web", **BLUE_ENDS)).status == 201
        created = put(api.red, without(chain("web"), "id"))
        assert (created.status, created.json["id"], created.headers["Location"]) == (201, "web", "/v1/requests/web")
        assert put(api.red, created.json["request"] | {"bandwidth": 3}).status == 200
        assert "max_requests" in put(api.red, chain("more", 1), "more").problem(403)
        assert "hosts" in put(api.red, chain("web", **BLUE_ENDS)).problem(403)
        for name in ("web", "new"):
            put(api.red, chain(name, tenant="blue", **BLUE_ENDS), name).problem(403)
        assert put(api.ops, without(chain("web", tenant="red"), "id"), "red/web").json["id"] == "red/web"
        assert "tenant: cannot change" in put(api.ops, without(chain("web"), "id"), "red/web").problem(422)
        assert api.blue.get("/v1/requests/web")["request"]["from"] == ["h3"]


def test_a_batch_is_quoted_as_a_whole(api):
    api.submit(chain("old", 9))
    body = {"requests": [chain("a", 1, 300), chain("old", 9), chain("b", 2, 300), chain("a", 1, 300)]}
    before = api.states(), api.get("/v1/history")
    quote = api.call("POST", "/v1/batch?dry_run=true", body, WARN).json
    assert [state["state"] for state in quote["requests"]] == ["accepted", "accepted", "standby", "accepted"]
    twins = {"requests": [chain("a", 1), chain("b", 1)]}
    assert api.call("POST", "/v1/batch?dry_run=true", twins).problem(409).startswith("requests[1]: match: ")
    assert (api.states(), api.get("/v1/history")) == before
    assert api.call("POST", "/v1/batch", body, WARN).json == quote


def test_a_tenants_batch_is_quoted_within_its_quota(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 15}) as api:
        api.blue.submit(chain("big", bandwidth=5000, benefit=1e9, **BLUE_ENDS))
        body = {"requests": [chain("a", 1), chain("b", 2)]}
        quote = api.red.call("POST", "/v1/batch?dry_run=true", body).json
        assert (quote["requests"][1]["reason"]["code"], quote["requests"][1]["position"]) == ("quota", 1)
        assert api.red.call("POST", "/v1/batch", body).json == quote
