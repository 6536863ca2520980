"""Each call's answers, against a real service."""

import copy
import json
import unicodedata

import pytest

from ryu_app import parse_network
from ryu_app.api import parameters
from ryu_app.service.calls import arrivals
from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import Switching
from tests.api.harness import TOPOLOGY, chain, path_of, serving


def test_accept_standby_and_promotion(api):
    first = api.submit(chain("web", 80, 300))
    assert (first.status, first.headers["Location"]) == (201, "/v1/requests/web")
    assert [stop["node"] for stop in first.json["realization"]["stops"]] == ["h1", "m1", "h2"]
    second = api.submit(chain("mail", 25, 300))
    assert (second.status, second.json["realization"], second.json["reason"]["code"]) == (202, None, "capacity")
    assert api.get("/v1/standby")["total"] == 1
    assert api.call("DELETE", "/v1/requests/web").json == {"departed": "web", "accepted": ["mail"]}
    assert api.get("/v1/requests/mail")["state"] == "accepted"
    status = api.get("/v1/status")
    assert (status["benefit"], status["accepted"], status["standby"]) == (1000, 1, 0)
    assert {node["id"]: node.get("load") for node in api.get("/v1/network")["nodes"]}["m1"] == 300


def test_a_repeat_is_200_and_a_clash_409(api):
    first = api.submit(chain("web"))
    repeat = api.submit(chain("web"))
    assert (repeat.status, repeat.json) == (200, first.json)
    for clash, field in ((chain("web", bandwidth=11), "id"), (chain("other"), "match")):
        reply = api.submit(clash)
        assert reply.problem(409).startswith(f"{field}: ")
        assert reply.json["requests"] == ["web"]


def test_a_dry_run_changes_nothing(api):
    for bandwidth, state in ((10, "accepted"), (5000, "standby")):
        reply = api.submit(chain("web", bandwidth=bandwidth), "?dry_run=true")
        assert (reply.status, reply.json["state"], reply.headers["Location"]) == (200, state, None)
    assert (api.states(), api.get("/v1/status")["last_event"]) == ({}, 0)


@pytest.mark.parametrize("name", ["a/b", "/a//b/", "a/../b", "50% ?#&+;", "%2F", "<b>é𝄞</b>", "'; DROP TABLE x;--"])
def test_any_printable_id_has_a_url(api, name):
    location = api.submit(chain(name)).headers["Location"]
    assert api.get(location)["id"] == name
    assert api.call("DELETE", path_of(unicodedata.normalize("NFD", name))).json["departed"] == name


def test_pages_cover_each_request_once_while_others_leave(api):
    names = [f"r{n}" for n in range(7)]
    api.call("POST", "/v1/batch", {"requests": [chain(name, n + 1, 10 + n % 2 * 5000) for n, name in enumerate(names)]})
    first = api.get("/v1/requests?limit=3")
    api.call("DELETE", "/v1/requests/r2")
    rest = api.get(f"/v1/requests?cursor={first['next']}")
    assert ([state["id"] for state in first["requests"] + rest["requests"]], rest["next"]) == (names, None)
    assert [state["id"] for state in api.get("/v1/requests?state=Standby")["requests"]] == ["r1", "r3", "r5"]


def test_a_large_limit_gives_a_full_page_and_a_cursor(api, monkeypatch):
    monkeypatch.setattr(parameters, "MAX_PAGE", 2)
    api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n) for n in (1, 2, 3)]})
    page = api.get("/v1/requests?limit=100000")
    assert len(page["requests"]) == 2 and page["next"]


def test_a_batch_is_all_or_nothing(api):
    def batch(*requests):
        return api.call("POST", "/v1/batch", {"requests": requests})

    assert batch(chain("a", 1), chain("b", 2, to="h9")).problem(422).startswith("requests[1]: to: unknown host")
    assert batch(chain("a", 1), chain("b", 1)).problem(409).startswith("requests[1]: match:")
    assert batch(*[chain("a")] * 1001).problem(422) == "requests: has more than 1000 entries"
    assert api.states() == {}
    states = batch(chain("a", 1, 300), chain("b", 2, 300)).json["requests"]
    assert [(state["id"], state["state"]) for state in states] == [("a", "accepted"), ("b", "standby")]


def test_full_standby_is_429(api, monkeypatch):
    monkeypatch.setattr(arrivals, "MAX_STANDBY", 1)
    assert api.submit(chain("a", 1, 5000)).status == 202
    reply = api.submit(chain("b", 2, 5000))
    assert "standby is full" in reply.problem(429) and reply.headers["Retry-After"]
    assert api.submit(chain("c", 3)).status == 201


def graph(vertices, *edges):
    links = [{"from": tail, "to": head, "demand": 1} for tail, head in edges]
    return {"benefit": 5, "graph": {"vertices": vertices, "edges": links}}


ENDS = {"s": {"at": ["h1"]}, "t": {"at": ["h2"]}}
ACTIONS = {name: {"function": "ids"} for name in "abcd"}
BAD_BODIES = [
    (b'{"id": "web",', 400, "body: column 14: not valid JSON"),
    (b"", 400, "body: is empty"),
    (b'{"id": "caf\xe9"}', 400, "body: line 1: byte 0xe9 is not UTF-8"),
    (b'{"benefit": 1, "benefit": 2}', 400, "body: duplicate key 'benefit'"),
    (b"[" * 100_000, 400, "body: nested more than 32 levels"),
    (b"[]", 422, "request: must be a mapping"),
    (chain("x", benefit=float("nan")), 422, "benefit: must be a finite number"),
    (chain("x", benefit=0), 422, "benefit: must be above 0"),
    (chain("x", bandwidth=-1), 422, "bandwidth: must be at least 0"),
    (chain("x", bandwith=1), 422, "request: unknown key 'bandwith'; did you mean 'bandwidth'?"),
    (chain("x", chain="firewal"), 422, "chain: unknown function 'firewal'; did you mean 'firewall'?"),
    (chain("x", chain="(ids"), 422, "chain: "),
    (chain("x", chain="ids " * 5000), 422, "chain: "),
    (chain("x", avoid=["nort"]), 422, "avoid: unknown link 'nort'; did you mean 'north'?"),
    (chain("x", to="h1"), 422, "to: 'h1' is the source too"),
    (chain("x\r\nSet-Cookie: a"), 422, "id: "),
    (graph(ENDS | {"u": {"at": ["h1"]}}, "st", "ut"), 422, "graph: needs one source"),
    (graph(ENDS | ACTIONS, "sa", "ab", "ba", "cd", "dc", "dt"), 422, "graph.edges: the sink 't' is unreachable"),
]


def test_bad_bodies_name_the_field_and_change_nothing(api):
    api.submit(chain("kept", 1))
    before = api.get("/v1/network"), api.states(), api.get("/v1/status")["last_event"]
    for body, status, start in BAD_BODIES:
        assert api.submit(body).problem(status).startswith(start)
    assert (api.get("/v1/network"), api.states(), api.get("/v1/status")["last_event"]) == before


@pytest.mark.parametrize(
    ("call", "status", "detail"),
    [
        ("GET /v1/reqests", 404, "path: unknown path '/v1/reqests'; did you mean '/v1/requests'?"),
        ("GET /v1/requests/wbe", 404, "id: unknown request 'wbe'; did you mean 'web'?"),
        ("DELETE /v1/requests/a%0Ab", 404, r"id: 'a\nb' holds a control or invisible character"),
        ("PUT /v1/drains/links/nrth", 404, "link: unknown link 'nrth'; did you mean 'north'?"),
        ("GET /static/../app.py", 404, "path: the dashboard has no file '/static/../app.py'"),
        ("PATCH /v1/requests", 405, "method: '/v1/requests' takes GET, HEAD, POST, PUT, not 'PATCH'"),
        ("POST /v1/requests?dryrun=true", 422, "query: unknown parameter 'dryrun'; did you mean 'dry_run'?"),
        ("POST /v1/requests?dry_run=maybe", 422, "dry_run: must be true or false, not 'maybe'"),
        ("DELETE /v1/requests/web?dry_run=true", 422, "query: unknown parameter 'dry_run'; this call has none"),
        ("GET /v1/requests?limit=0", 422, "limit: must be a whole number from 1, not '0'"),
        ("GET /v1/requests?limit=1&limit=2", 422, "limit: is given twice"),
        ("GET /v1/requests?cursor=-1", 422, "cursor: must be the 'next' of an earlier page, not '-1'"),
        ("GET /v1/requests?state=standy", 422, "state: unknown state 'standy'; did you mean 'standby'?"),
    ],
)
def test_bad_calls_name_the_field(api, call, status, detail):
    api.submit(chain("web"))
    assert api.call(*call.split()).problem(status) == detail
    assert list(api.states()) == ["web"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_bodies_as_editors_save_them(api, encoding):
    text = json.dumps(chain("Zürich", bandwidth="10 Mbit/s"), indent=2, ensure_ascii=False).replace("\n", "\r\n")
    assert api.submit(text.encode(encoding)).status == 201
    assert api.submit(chain("Zürich")).status == 200


def test_drains_move_requests_and_end(api):
    api.submit(chain("web"))
    moved = api.call("PUT", "/v1/drains/links/north").json
    assert moved.pop("effects") == [{"id": "web", "effect": "moved"}]
    assert moved == {"link": "north", "drained": True, "accepted": ["web"], "standby": []}
    assert "south" in api.get("/v1/requests/web")["realization"]["segments"][0]["links"]
    assert api.call("PUT", "/v1/drains/nodes/m1").json["standby"] == ["web"]
    assert api.call("DELETE", "/v1/drains/nodes/m1").json["accepted"] == ["web"]
    api.call("DELETE", "/v1/drains/links/north")
    assert not any(link["drained"] for link in api.get("/v1/network")["links"])


@pytest.mark.parametrize("part", ["links/north", "nodes/m1", "nodes/s1"])
def test_a_dry_run_foretells_a_drain_and_its_end_and_changes_nothing(api, part):
    api.call("POST", "/v1/batch", {"requests": [chain("web"), chain("big", 1, 200, avoid=["south"])]})
    for method in ("PUT", "DELETE"):
        before = api.states(), api.get("/v1/network"), api.get("/v1/status")["last_event"]
        foretold = api.call(method, f"/v1/drains/{part}?dry_run=true").json
        assert (api.states(), api.get("/v1/network"), api.get("/v1/status")["last_event"]) == before
        assert foretold == api.call(method, f"/v1/drains/{part}").json
        assert "big" in foretold["standby" if method == "PUT" else "accepted"]


@pytest.mark.parametrize("displaced", [0, 1, 8, 30])
def test_status_counts_the_displaced_apart_from_others_that_wait(api, displaced):
    requests = [chain(f"r{n}", n + 1, 1 if n < displaced else 5000) for n in range(displaced + 9)]
    api.call("POST", "/v1/batch", {"requests": requests})
    api.call("PUT", "/v1/drains/nodes/m1")
    api.call("PUT", "/v1/drains/links/south")
    status, cause = api.get("/v1/status"), {"code": "drained", "message": "server m1 was drained"}
    assert (status["down"], status["drained"], status["displaced"]) == ([], ["m1", "south"], displaced)
    assert status["displaced_requests"] == [{"id": f"r{n}", "cause": cause} for n in range(min(displaced, 20))]


@pytest.mark.parametrize(
    ("stated", "shown"),
    [
        (None, {}),
        ({"protocol": 6, "dst_port": "80"}, {"protocol": "tcp", "dst_port": 80}),
        ({"protocol": "UDP", "src_port": [80, 443]}, {"protocol": "udp", "src_port": "80-443"}),
        ({"protocol": "tcp", "dst_port": "8000-8099, 443,80"}, {"protocol": "tcp", "dst_port": "80,443,8000-8099"}),
        ({"protocol": 89, "dscp": 0, "ip_version": "6"}, {"protocol": 89, "dscp": 0, "ip_version": 6}),
    ],
)
def test_a_state_shows_its_match_in_a_form_that_can_be_submitted_again(api, stated, shown):
    assert api.submit(chain("web", match=stated)).json["match"] == shown == api.states()["web"]["match"]
    assert api.submit(chain("web", match=shown)).status == 200  # a repeat


def test_reload_refuses_to_strand_unless_forced():
    topology = copy.deepcopy(TOPOLOGY)
    with serving(lambda previous: parse_network(topology, previous=previous)) as api:
        api.submit(chain("web", bandwidth=300))
        assert api.call("POST", "/v1/reload").json["changed"] is False
        topology["nodes"]["m1"]["capacity"] = "lots"
        assert api.call("POST", "/v1/reload").problem(422).startswith("nodes.m1.capacity: ")
        topology["nodes"]["m1"]["capacity"] = 100
        refused = api.call("POST", "/v1/reload")
        assert "strand" in refused.problem(409) and refused.json["requests"] == ["web"]
        assert "options go in the URL" in api.call("POST", "/v1/reload", {"force": True}).problem(422)
        forced = api.call("POST", "/v1/reload?force=true").json
        assert forced.pop("effects") == [{"id": "web", "effect": "displaced"}]
        assert forced == {"changed": True, "displaced": ["web"], "accepted": []}


def test_health_names_the_missing_switches_and_needs_no_writer():
    class OneMissing(Switching):
        connected = False

        def ready(self):
            return self.connected

        def status(self):
            return {"switches": [{"name": "s1", "in_step": True}, {"name": "s2", "in_step": False}], "cabling": []}

    with serving(switching=(switching := OneMissing())) as api:
        assert api.call("GET", "/healthz").problem(503) == "switches: waiting for s2"
        switching.connected = True
        api.service.close()
        assert api.get("/healthz") == {"ready": True}
        assert api.call("GET", "/v1/status").problem(503) == "the controller is shutting down"


def test_health_names_dead_threads_and_is_no_refusal():
    class Stricken(Runtime):
        def dead_threads(self):
            return ["writer", "probes"]

    with serving(runtime=Stricken()) as api:
        reply = api.call("GET", "/healthz")
        assert reply.problem(503).startswith("threads: writer, probes died")
        assert (reply.json["field"], reply.json["threads"]) == ("threads", ["writer", "probes"])
        assert b"pathfold_refusals_total{" not in api.call("GET", "/metrics").body


def test_a_bug_is_a_500_that_tells_nothing(api, monkeypatch, caplog):
    monkeypatch.setattr(api.service, "status", lambda: {}["secret"])
    assert "secret" not in api.call("GET", "/v1/status").problem(500)
    assert "KeyError: 'secret'" in caplog.text


def test_trace_of_a_waiting_request_gives_the_reason(api):
    reason = api.submit(chain("big", bandwidth=5000)).json["reason"]["message"]
    assert api.call("GET", "/v1/traces/big").problem(409).endswith(reason)
