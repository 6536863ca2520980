"""The page follows the token's role, and shows history."""

import re

from playwright.sync_api import expect

from tests.api.harness import chain, path_of
from tests.api.tenancy import BLUE_ENDS, tenants


def sign_in(dashboard, name):
    dashboard["[name=token]"].fill(f"{name}-secret")
    dashboard.page.keyboard.press("Enter")
    expect(dashboard["#caller"]).to_contain_text(name)
    dashboard.expect_live()


def test_a_tenant_sees_its_own_and_after_its_revocation_a_viewer_changes_nothing(dashboard, tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 15}) as api:
        api.blue.submit(chain("theirs", benefit=77) | BLUE_ENDS)
        api.red.submit(chain("gone", benefit=300))
        api.ops.call("DELETE", path_of("red/gone"))
        api.red.submit(chain("web"))
        dashboard.open(api.red, live=False)
        sign_in(dashboard, "red")
        expect(dashboard["#details-text"]).to_contain_text("10 Mbit/s of 15 Mbit/s")
        expect(dashboard["#chart"]).to_have_accessible_name(re.compile(r"was 300\. Now it is 1,000\.$"))
        expect(dashboard["#request-form [name=from] option"]).to_have_text(["h1", "h2"])
        dashboard.fill(id="over", benefit=50, protocol="udp")
        dashboard.button("Submit").click()
        expect(dashboard["#details-text"]).to_contain_text("past its max_bandwidth")
        dashboard.tab("Accepted")
        dashboard.find("request", "gone")
        expect(dashboard["#history li"]).to_have_text([re.compile("departed by ops"), re.compile("accepted by red")])
        dashboard.find("part", "north")
        expect(dashboard["#details-text"]).to_contain_text("Your use")
        expect(dashboard["#details-action"]).to_be_hidden()
        dashboard.find("request", "web")
        dashboard.act("End request", "End")
        expect(dashboard["#notice"]).to_have_text("Ended web. Accepted from standby: over.")
        assert "theirs" not in dashboard.page.content()

        api.reload(red=None)
        sign_in(dashboard, "grafana")
        expect(dashboard["#chart"]).to_have_accessible_name(re.compile(r"was 77\. Now it is 127, and the upper bound"))
        expect(dashboard["#compose-tab"]).to_be_hidden()
        dashboard.tab("Accepted")
        expect(dashboard.ids("accepted")).to_have_text(["blue/theirs", "red/over"])
        dashboard.ids("accepted").last.click(force=True)
        expect(dashboard["#history li"]).to_have_count(2)
        expect(dashboard["#details-action"]).to_be_hidden()
        dashboard.page.goto("about:blank")
