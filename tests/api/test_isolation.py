"""Nothing tells a tenant of another's requests."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
import schemathesis

from ryu_app.admission.state.entry import Reason
from ryu_app.api.routes import OPERATIONS
from ryu_app.service.exceptions import ConflictError, NotFoundError, UnavailableError
from ryu_app.service.state import announcements
from ryu_app.service.switching import Switching
from ryu_app.service.views import listing
from ryu_app.store.sqlite import open_store
from ryu_app.switches.readings import Live
from tests.api.harness import chain, next_event, path_of, serving
from tests.api.tenancy import BLUE_ENDS, TOPOLOGY, tenants

MARK = "zqzq"  # in every id that red must not learn


def all_that_red_reads(api, ids):
    """Yield the answer to every GET, for each of these ids, and then red's events so far."""
    for operation in OPERATIONS:
        if operation.method == "GET" and operation.path not in ("/v1/events", "/openapi.json"):
            for path in {operation.path.format(id=each): None for each in ids}:
                queries = {
                    "/v1/explain": [f"?source=h1&destination=h2&seconds=0&dst_port={port}" for port in (1, 80, 81, 9)],
                    "/v1/requests": ["?limit=1", "", "?state=standby"],
                }
                for query in queries.get(path, [""]):
                    yield shown(api.red.call("GET", path + query))
    newest = api.red.get("/v1/status")["last_event"]
    with api.red.events("?after=0") as stream:
        yield from (json.dumps(next_event(stream)) for _ in range(newest))


def shown(reply):
    headers = sorted(each for each in reply.headers.items() if each[0] not in ("Date", "Content-Length"))
    return f"{reply.status} {headers} {reply.body.decode()}"


class Shadowed(Switching):
    def live_rules(self, entry):
        return Live({}, [f"{MARK}-shadow", f"blue/{MARK}", "red/narrow"])


def test_planted_ids_are_in_no_answer(tmp_path):
    """Blue and the admin use red's very hosts and fill its server, so that each of red's calls meets theirs."""
    topology = json.loads(json.dumps(TOPOLOGY))
    topology["nodes"]["m1"]["functions"] = {"firewall": {}, "nat": {"mode": "routed", "snat": "192.0.2.1/32"}}
    with tenants(tmp_path, topology, switching=Shadowed(), blue={"hosts": ["h1", "h2", "h3", "h4"]}) as api:
        planted = [
            (api.blue, chain(f"web{MARK}", 80)),
            (api.ops, chain(f"{MARK}-same", 81)),
            (api.blue, chain(f"{MARK}-nat", 82, chain="nat firewall") | {"from": "h3"}),
            (api.blue, chain(f"{MARK}-big", 83, 200, benefit=10**9)),
        ]
        assert [client.submit(request).status for client, request in planted] == [201] * 4
        asked = [
            chain("web", 80),
            chain("same", 81),
            chain("nat", 82, chain="nat"),
            chain("mine", 1, 150, benefit=10**12),
            chain("full", 2, 300),
            chain("cheap", 3, benefit=1e-6),
        ]
        said = [shown(api.red.submit(request, query)) for request in asked for query in ("?dry_run=true", "")]
        causes = [state.get("reason", {}).get("message", "") for state in api.ops.states().values()]
        assert sum(MARK in cause for cause in causes) == 3  # so an admin does hear of them
        assert api.blue.submit(chain(f"{MARK}-next", 84, 100, benefit=10**15)).status == 202
        for request in (chain("web", 7), chain("twin", 80), chain(f"web{MARK[:-1]}", 83), chain("x", 9, tenant="blue")):
            said += [shown(api.red.submit(request)), shown(api.red.call("POST", "/v1/batch", {"requests": [request]}))]
        for patch in ({"bandwidth": 390}, {"match": {"dst_port": 83}}, {"match": {"dst_port": 2}}, {"id": "x"}):
            replies = [api.red.call("PATCH", path_of("mine") + query, patch) for query in ("?dry_run=true", "")]
            assert all(reply.status in (409, 422) for reply in replies)
            said += map(shown, replies)
        ids = ["web", "mine", "nat", "webzqz", "zqz-same", "blue%2Fwebzqz", "..%2Fblue%2Fweb"]
        said += all_that_red_reads(api, ids)
        said += [shown(api.red.call("DELETE", f"/v1/requests/{each}")) for each in ("mine", "zqz-big")]
        assert api.blue.get(path_of(f"{MARK}-next"))["state"] == "accepted"
        api.blue.call("DELETE", path_of(f"web{MARK}"))
        assert api.red.get(path_of("web"))["state"] == "accepted"
        api.ops.call("PUT", "/v1/drains/nodes/m1")
        said += all_that_red_reads(api, ids)
        assert len(said) > 100
        for text in said:
            assert MARK not in text and "red/" not in text and not text.startswith("5"), text
            assert "blue" not in text or text.startswith("404"), text  # which repeats the id that was asked for


def test_a_tenant_hears_the_same_with_and_without_others(tmp_path):
    """Ids, positions, totals, loads and counts of events would all give the others away. Only prices may differ."""
    one_route = TOPOLOGY | {"links": [link for link in TOPOLOGY["links"] if link.get("id") != "south"]}

    def transcript(busy):
        with tenants(tmp_path, one_route, red={"max_bandwidth": 25}) as api:
            said = []
            for step, name in enumerate(["web", "mail", "over", "huge", "web", "gone"]):
                if busy:
                    api.blue.submit(chain(name, step + 1, 1) | BLUE_ENDS)
                    api.ops.submit(chain(name, 100 + step, 5000, benefit=10**9))
                    api.blue.call("DELETE", path_of("mail"))
                said.append(shown(api.red.submit(chain(name, step + 1, 5000 if name == "huge" else 10))))
            said += [shown(api.red.call("PATCH", path_of("web"), {"bandwidth": rate})) for rate in (20, 5)]
            said += [shown(api.red.call("DELETE", path_of(name))) for name in ("gone", "mail", "mail")]
            said += all_that_red_reads(api, ["web", "over", "huge", "gone", "none"])
            return [re.sub(r'"(time|weight|price|next)": ?"?[0-9][-+.e0-9]*"?', r"\1", text) for text in said]

    assert transcript(busy=True) == transcript(busy=False)


def test_two_tenants_and_the_admin_may_each_have_a_web(tmp_path):
    with tenants(tmp_path) as api:
        reply = api.red.submit(chain("web"))
        assert (reply.json["id"], reply.json["tenant"], reply.headers["Location"]) == ("web", "red", "/v1/requests/web")
        assert (api.blue.submit(chain("web") | BLUE_ENDS).status, api.ops.submit(chain("web", 1)).status) == (201, 201)
        owners = {name: state.get("tenant") for name, state in api.grafana.states().items()}
        assert owners == {"red/web": "red", "blue/web": "blue", "web": None}
        for guess in ("blue/web", "../blue/web", "/web", "red/web"):
            for method, body in (("GET", None), ("DELETE", None), ("PATCH", {"benefit": 1})):
                api.red.call(method, path_of(guess), body).problem(404)
        for body in (chain("web", tenant="blue") | BLUE_ENDS, chain("web", Tenant="blue"), chain("x", tenant="none")):
            assert api.red.submit(body).problem(403).startswith("tenant: this token may only ask for 'red'")
        assert api.red.submit(chain("blue/web", 2, tenant=None)).json["id"] == "blue/web"
        assert api.ops.call("DELETE", "/v1/requests/blue/web").json == {"departed": "blue/web", "accepted": []}
        assert (list(api.blue.states()), list(api.red.states())) == ([], ["web", "blue/web"])


def test_an_admin_can_ask_on_a_tenants_behalf_but_not_take_its_ids(tmp_path):
    with tenants(tmp_path) as api:
        assert "give 'tenant' as 'red' and 'id' as 'web'" in api.ops.submit(chain("red/web")).problem(422)
        assert "did you mean 'red'" in api.ops.submit(chain("web", tenant="rde")).problem(422)
        api.ops.submit(chain("web", tenant="red") | BLUE_ENDS).problem(403)
        longest = "w" * 200
        assert api.ops.submit(chain(longest, tenant="red")).json["id"] == f"red/{longest}"
        assert api.red.submit(api.ops.get(path_of(f"red/{longest}"))["request"]).status == 200
        assert api.ops.submit(chain("green/web", 1)).status == 201
        api.path.write_text(api.path.read_text().replace('"blue"', '"green"'))
        assert "'green/web' has no tenant" in api.ops.call("POST", "/v1/reload").problem(422)


def test_a_tenants_pages_go_on_after_departures_and_its_cursors_are_its_own(tmp_path):
    with tenants(tmp_path) as api:
        api.red.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n + 1, 1) for n in range(5)]})
        first = api.red.get("/v1/requests?limit=2")
        api.red.call("DELETE", path_of("r1"))
        rest = api.red.get(f"/v1/requests?cursor={first['next']}")
        assert [state["id"] for state in first["requests"] + rest["requests"]] == [f"r{n}" for n in range(5)]
        api.blue.call("GET", f"/v1/requests?cursor={first['next']}").problem(422)
        api.red.call("GET", "/v1/requests?cursor=2").problem(422)


def test_callers_at_the_same_moment_are_not_mistaken_for_each_other(tmp_path):
    with tenants(tmp_path) as api, ThreadPoolExecutor(8) as pool:

        def ask(number):
            name, ends = ("red", {}) if number % 2 else ("blue", BLUE_ENDS)
            getattr(api, name).submit(chain(f"{name}{number}", number + 1, 1) | ends)
            return all(each.startswith(name) for each in getattr(api, name).states())

        assert all(pool.map(ask, range(40)))
        events = api.ops.get("/v1/history")["events"]
        assert len(events) == 40 and all(e["request"].startswith(f"{e['by']}/{e['by']}") for e in events)


def test_new_keys_events_reasons_and_errors_are_closed_until_they_are_opened(tmp_path, monkeypatch):
    usual = listing.request_view
    monkeypatch.setattr(listing, "request_view", lambda *arguments: usual(*arguments) | {"rival": MARK})
    monkeypatch.setattr(
        announcements, "_events_of", lambda _: [{"type": t, "rival": MARK} for t in ("novel", "accepted")]
    )
    with tenants(tmp_path) as api:
        api.red.submit(chain("web", 80, 5000))
        assert api.ops.get(path_of("red/web"))["rival"] == MARK
        assert [event["rival"] for event in api.ops.get("/v1/history")["events"]] == [MARK, MARK]
        for code in ("novel", "capacity", "price"):
            monkeypatch.setattr(listing.Listing, "_reason", lambda *_, code=code: Reason(code, MARK))
            assert api.ops.get(path_of("red/web"))["reason"]["message"] == MARK
            said = [shown(api.red.call("GET", path)) for path in (path_of("web"), "/v1/standby", "/v1/history")]
            assert not any(MARK in text or "novel" in text for text in said), said

        class NovelError(ConflictError):
            pass

        errors = [
            NotFoundError("id", MARK),
            ConflictError("id", MARK, [MARK]),
            NovelError("x", MARK),
            UnavailableError(MARK),
        ]
        for error in errors:
            monkeypatch.setattr(api.service, "depart", Mock(side_effect=error))
            assert MARK in shown(api.ops.call("DELETE", path_of("web")))
            assert MARK not in shown(api.red.call("DELETE", path_of("web")))


@pytest.mark.parametrize("path", ["/v1/status", "/v1/network", "/v1/requests", "/v1/history", "/v1/token"])
def test_a_tenants_answers_are_as_the_openapi_document_says(tmp_path, path):
    with tenants(tmp_path, TOPOLOGY | {"duplex": "full"}) as api:
        api.red.call("POST", "/v1/batch", {"requests": [chain("web"), chain("big", 1, 5000)]})
        case = schemathesis.openapi.from_dict(api.red.get("/openapi.json"))[path]["GET"].Case()
        response = case.call(base_url=api.red.url, headers=api.red.headers)
        assert response.status_code == 200
        case.operation.validate_response(response)


def test_owners_quotas_and_counts_of_events_outlive_a_restart(tmp_path, monkeypatch):
    def started(**changes):
        return tenants(tmp_path, store=open_store(tmp_path / "state.db"), red={"max_bandwidth": 10}, **changes)

    with started() as api:
        api.red.call("POST", "/v1/batch", {"requests": [chain("web"), chain("over", 1)]})
        api.blue.submit(chain("web") | BLUE_ENDS)
    with started() as api:
        assert {name: state["state"] for name, state in api.red.states().items()} == {
            "web": "accepted",
            "over": "standby",
        }
        assert [event["id"] for event in api.red.get("/v1/history")["events"]] == [1, 2]
    monkeypatch.setattr("ryu_app.store.sqlite.EVENT_HISTORY", 1)
    monkeypatch.setattr("ryu_app.store.sqlite._TRIM_EVERY", 1)
    with started() as api:
        api.blue.call("DELETE", path_of("web"))
    with started() as api, api.red.events("?after=1") as stream:  # by now its events have gone from the store
        assert (reset := next_event(stream))["type"] == "reset" and reset["id"] == 2
        api.red.call("DELETE", path_of("web"))
        assert [(event["id"], event["type"]) for event in (next_event(stream), next_event(stream))] == [
            (3, "departed"),
            (4, "accepted"),
        ]


def test_without_a_token_file_a_tenant_is_only_a_name():
    with serving() as api:
        assert api.submit(chain("web", tenant="red")).json["id"] == "red/web"
        assert api.get("/v1/token") == {"name": None, "role": "admin"}
