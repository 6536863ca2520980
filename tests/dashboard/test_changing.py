"""Changing and renewing a request in a real browser."""

from playwright.sync_api import expect

from tests.api.harness import TOPOLOGY, chain, path_of
from tests.dashboard.driver import controller


def test_a_request_is_changed_renewed_and_not_overwritten(dashboard, tmp_path):
    def edit(button, **fields):
        for name, value in fields.items():
            dashboard[f"#change-dialog [name={name}]"].fill(str(value))
        dashboard.button(button).click()
        return dashboard["#change-answer"]

    with controller(tmp_path, TOPOLOGY) as api:
        api.call("POST", "/v1/batch", {"requests": [chain("a", 1, 300, avoid="south"), chain("b", 2, 300)]})
        dashboard.open(api, "#request=a")
        dashboard.button("Change").click()
        expect(edit("Apply", bandwidth=500)).to_contain_text("nothing was changed: no realization fits")
        expect(edit("Apply", bandwidth=50, patch="{")).to_contain_text("must be a JSON object")
        edit("Apply", patch='{"avoid": null}', ttl="soon")
        expect(dashboard["#change-dialog [name=ttl]"]).to_have_attribute("aria-invalid", "true")
        expect(edit("Preview", ttl="1h", chain="firewall ids", dst_port="80,443")).to_contain_text("ids on m1")
        assert api.get(path_of("a"))["request"]["bandwidth"] == 300
        edit("Apply", bandwidth=10)
        expect(dashboard["#notice"]).to_contain_text("Changed a. Accepted from standby: b.")
        expect(dashboard["#history"]).to_contain_text("bandwidth, chain, avoid, match, ttl")
        state = api.get(path_of("a"))
        assert state["match"] == {"protocol": "tcp", "dst_port": "80,443"}

        dashboard.button("Renew").click()
        expect(dashboard["#notice"]).to_contain_text("Renewed a until")
        expect(dashboard["#details-text"]).to_contain_text("Expires")
        assert api.get(path_of("a"))["expires_at"] > state["expires_at"]

        dashboard.button("Change").click()
        api.call("PATCH", path_of("a"), {"benefit": 2000})
        expect(edit("Apply", benefit=3000)).to_contain_text("Someone else has changed this request")
        dashboard.page.close()
