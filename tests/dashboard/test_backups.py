"""A protected request in a real browser: its backup on the map, and the alarm when it has none."""

from playwright.sync_api import expect

from tests.dashboard.driver import controller

RING = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3", "s4", "s5")},
        **{name: {"kind": "host"} for name in ("h1", "h2")},
    },
    "links": [
        {"ends": ends.split(), "capacity": 1000}
        for ends in ("h1 s1", "h2 s3", "s1 s2", "s2 s3", "s3 s4", "s4 s5", "s5 s1")
    ],
}


def test_a_backup_is_drawn_and_its_loss_is_shown(dashboard, tmp_path):
    with controller(tmp_path, RING) as api:
        dashboard.open(api)
        dashboard.fill(id="safe", bandwidth=100, benefit=1000)
        dashboard["#request-form details summary"].click()
        dashboard["#request-form [name=protect]"].check()
        dashboard.button("Submit").click()
        expect(dashboard["#details-tags .tag"].last).to_have_text("protected")
        expect(dashboard["#walk .detour"]).to_have_count(3)
        expect(dashboard["#backup li"]).to_have_text(["1s1 › s5 › s4 › s3 · round s1-s2, s2-s3"])  # noqa: RUF001

        api.call("PUT", "/v1/drains/links/s1-s2")
        expect(dashboard["#details-tags .tag"].last).to_have_text("not protected")
        expect(dashboard["#walk .detour"]).to_have_count(0)
        expect(dashboard["#backup"]).to_contain_text("down or drained, such as link s1-s2")
        dashboard.button("Close").click()
        expect(dashboard["#details-text"]).to_contain_text("not protected safe")

        api.call("DELETE", "/v1/drains/links/s1-s2")
        dashboard.tab("Accepted")
        expect(dashboard["#accepted .tag"]).to_have_text("protected")
        dashboard.page.goto("about:blank")
