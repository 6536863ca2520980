"""A request's history says who asked, and outlives the request and the controller."""

import pytest

from ryu_app.store.sqlite import open_store
from tests.api.harness import chain, path_of, serving
from tests.api.tenancy import BLUE_ENDS, tenants


def story(client, request_id):
    return [(e["type"], e.get("by")) for e in client.get(path_of(request_id).replace("requests", "history"))["events"]]


def test_events_name_who_asked_and_nobody_for_what_only_follows(tmp_path):
    with tenants(tmp_path, store=open_store(tmp_path / "state.db")) as api:
        api.blue.submit(chain("web", 1, 300) | BLUE_ENDS)
        api.red.submit(chain("web", 1, 300))
        api.blue.call("DELETE", path_of("web"))
        api.root.call("PUT", "/v1/drains/nodes/m1")
        api.ops.call("DELETE", path_of("red/web"))
    with tenants(tmp_path, store=open_store(tmp_path / "state.db")) as api:
        told = [("standby", "red"), ("accepted", None), ("displaced", None), ("departed", "ops")]
        assert story(api.red, "web") == story(api.grafana, "red/web") == told
        assert story(api.blue, "web") == [("accepted", "blue"), ("departed", "blue")]
        assert [e["by"] for e in api.ops.get("/v1/history")["events"] if e["type"] == "drained"] == ["admin"]
        assert [event["benefit"] for event in api.red.get("/v1/history")["events"]] == [0, 1000, 0, 0]
        api.ops.call("GET", "/v1/history/web").problem(404)


@pytest.mark.parametrize("name", ["web", 'a"b\\c', "caf\u00e9 \U0001f600", "accepted", "a/b", "1"])
def test_a_history_has_only_its_own_id(name):
    with serving() as api:
        for port, each in enumerate((name, f"{name}2", f"x{name}"), 1):
            api.submit(chain(each, port))
        api.call("DELETE", path_of(name))
        assert story(api, name) == [("accepted", None), ("departed", None)]


def test_pages_lead_back_to_the_first_event(api):
    api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n + 1, 1) for n in range(5)]})
    pages = [api.get("/v1/history?limit=2")]
    while pages[-1]["next"]:
        pages.append(api.get(f"/v1/history?limit=2&before={pages[-1]['next']}"))
    assert [[event["id"] for event in page["events"]] for page in pages] == [[4, 5], [2, 3], [1]]


def test_an_active_request_whose_events_have_gone_has_an_empty_history(monkeypatch):
    monkeypatch.setattr("ryu_app.service.state.events.EVENT_HISTORY", 1)
    with serving() as api:
        api.submit(chain("old", 1))
        api.submit(chain("new", 2))
        assert story(api, "old") == []
