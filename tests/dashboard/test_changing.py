"""Changing and renewing a request in a real browser."""

import json
import re

from playwright.sync_api import expect

from tests.api.harness import TOPOLOGY, chain, path_of, serving
from tests.api.tenancy import tenants
from tests.dashboard.driver import controller
from tests.dashboard.test_page_roles import sign_in

GRAPH = {  # JavaScript puts names that are numbers in another order
    "vertices": {"9": {"at": "h1"}, "f": {"function": "ids", "demand": 3}, "1": {"at": "h2"}},
    "edges": [{"from": "9", "to": "f", "demand": 8, "avoid": ["north"]}, {"from": "f", "to": "1", "demand": 8}],
}


def box(dashboard):
    return json.loads(dashboard["#change-dialog textarea"].input_value())


def test_a_request_is_changed_renewed_and_not_overwritten(dashboard, tmp_path):
    def press(button, **fields):
        dashboard.edit(**fields)
        dashboard.button(button).click()
        return dashboard["#change-answer"]

    with controller(tmp_path, TOPOLOGY) as api:
        api.call("POST", "/v1/batch", {"requests": [chain("a", 1, 300, avoid="south"), chain("b", 2, 300)]})
        dashboard.open(api, "#request=a")
        dashboard.button("Change").click()
        expect(press("Apply", bandwidth=500)).to_contain_text("nothing was changed: no realization fits")
        document = box(dashboard)
        assert document["bandwidth"] == 500
        expect(press("Apply", document="{")).to_contain_text("must be a JSON object")
        del document["avoid"]
        dashboard.edit(document=json.dumps(document | {"bandwidth": 50}))
        expect(dashboard["#change-dialog [name=bandwidth]"]).to_have_value("50")
        press("Apply", ttl="soon")
        expect(dashboard["#change-dialog [name=ttl]"]).to_have_attribute("aria-invalid", "true")
        expect(press("Preview", ttl="1h", chain="firewall ids", dst_port="80,443")).to_contain_text("ids on m1")
        assert api.get(path_of("a"))["request"]["bandwidth"] == 300
        press("Apply", bandwidth=10)
        expect(dashboard["#notice"]).to_contain_text("Changed a. Accepted from standby: b.")
        changes = [
            "bandwidth: 300 Mbit/s → 10 Mbit/s",
            "chain: firewall → firewall ids",
            "avoid: south → none",
            "match: tcp to port 1 → tcp to port 80,443",
            "ttl: none → 3,600 s",
        ]
        expect(dashboard["#history"]).to_contain_text(" · ".join(changes))
        state = api.get(path_of("a"))
        assert state["match"] == {"protocol": "tcp", "dst_port": "80,443"}

        dashboard.button("Renew").click()
        expect(dashboard["#notice"]).to_contain_text("Renewed a until")
        expect(dashboard["#details-text"]).to_contain_text("Expires")
        assert api.get(path_of("a"))["expires_at"] > state["expires_at"]

        dashboard.button("Change").click()
        api.call("PATCH", path_of("a"), {"benefit": 2000})
        expect(press("Apply", benefit=3000)).to_contain_text("Someone else has changed this request")
        dashboard.page.close()


def test_the_box_is_the_document(dashboard):
    match = {"protocol": "tcp,udp", "dst_port": "domain,8000-8099", "dscp": "EF"}
    with serving() as api:
        api.submit({"id": "g", "benefit": 50, "graph": GRAPH, "match": match, "ttl": 500, "description": "two\nlines"})
        before = api.get(path_of("g"))
        dashboard.open(api, "#request=g")
        assert dashboard.facts().items() >= {"Load": "f: 3 Mbit/s", "Avoid": "9 → f: north"}.items()
        dashboard.button("Change").click()
        dashboard.button("Apply").click()
        expect(dashboard["#change-answer"]).to_have_text("Nothing has changed: g is like this already.")
        assert api.get(path_of("g")) == before

        document = box(dashboard)
        del document["graph"]["vertices"]["f"]["demand"], document["graph"]["edges"][0]["avoid"], document["ttl"]
        dashboard.edit(document=json.dumps(document | {"protet": True}))
        dashboard.button("Apply").click()
        expect(dashboard["#change-dialog textarea"]).to_have_attribute("aria-invalid", "true")
        dashboard.edit(document=json.dumps(document))
        dashboard.button("Apply").click()
        expect(dashboard["#notice"]).to_have_text("Changed g.")
        after = api.get(path_of("g"))
        assert (after["expires_at"], after["match"], after["description"]) == (None, before["match"], "two\nlines")
        assert after["graph"]["vertices"]["f"]["demand"] == 8
        assert "avoid" not in after["graph"]["edges"][0]
        expect(dashboard["#history"]).to_contain_text(
            "graph.vertices.f.demand: 3 → none · graph.edges[0].avoid: north → none"
        )

        dashboard.button("Change").click()
        api.call("DELETE", path_of("g"))
        dashboard.edit(benefit=60)
        dashboard.button("Apply").click()
        expect(dashboard["#change-answer .error"]).to_contain_text("Someone else has changed")
        assert api.states() == {}
        dashboard.page.close()


def test_a_tenants_request_is_changed_by_the_tenant_and_by_an_admin(dashboard, tmp_path):
    with tenants(tmp_path) as api:
        api.red.submit(chain("web"))
        dashboard.open(api.red, live=False)
        for token, name, bandwidth in (("red", "web", 20), ("ops", "red/web", 30)):
            sign_in(dashboard, token)
            dashboard.find("request", name)
            dashboard.button("Change").click()
            dashboard.edit(bandwidth=bandwidth)
            dashboard.button("Apply").click()
            expect(dashboard["#history"]).to_contain_text(f"→ {bandwidth} Mbit/s · by {token}")
            dashboard.button("Forget token").click()
        assert list(api.ops.states()) == ["red/web"]
        dashboard.page.close()


def test_renewals_are_folded_and_push_nothing_out(dashboard):
    with serving() as api:
        api.submit(chain("web", ttl=500))
        api.call("PATCH", path_of("web"), {"bandwidth": 12.5})
        for _ in range(30):
            api.call("PATCH", path_of("web"), {"ttl": 500})
        dashboard.open(api, "#request=web")
        api.call("PATCH", path_of("web"), {"ttl": 500})
        api.call("PATCH", path_of("web"), {"ttl": 600})
        lines = ["updated ttl: 500 s → 600 s", "renewed 31 times", "bandwidth: 10 Mbit/s → 12.5 Mbit/s", "accepted"]
        expect(dashboard["#history li"]).to_have_text([re.compile(f"{line} ?$") for line in lines])
        dashboard.tab("Events")
        expect(dashboard["#activity .tag"]).to_have_text(["updated", "renewed", "updated", "accepted"])
        dashboard.page.close()
