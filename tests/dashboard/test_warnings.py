"""The page warns as the command line does, and its messages are about what the page has."""

import re

from playwright.sync_api import expect

from ryu_app.model.warnings import request_warnings
from tests.api.harness import chain
from tests.api.tenancy import tenants
from tests.dashboard.test_page_roles import sign_in


def test_every_form_gives_the_warnings_of_check(dashboard, api):
    [slip] = request_warnings({"chain": "firewall ids | dpi"})
    dashboard.open(api)
    dashboard.fill(id="wide")
    for chip in ("firewall", "ids", "| or", "dpi"):
        dashboard.button(chip).click()
    for button, words in (("Quote", "It would be accepted"), ("Submit", "wide was accepted")):
        dashboard.button(button).click()
        expect(dashboard["#answer .wait"]).to_contain_text([words, f"Warning: {slip}"])

    dashboard.button("Change").click()
    dashboard.edit(chain="firewall", dst_port="49,152", protocol="tcp")
    dashboard.button("Preview").click()
    expect(dashboard["#change-answer"]).to_contain_text("is the two ports 49 and 152")
    dashboard.button("Apply").click()
    expect(dashboard["#notice > :not(.passing)"]).to_contain_text("is the two ports 49 and 152")

    dashboard.fill(id="narrow", chain="", protocol="tcp", dst_port=49)
    dashboard.button("Quote").click()
    expect(dashboard["#answer .wait"].last).to_contain_text(re.compile("Warning: .*(wide.*firewall|firewall.*wide)"))


def test_what_is_set_under_more_stays_in_view(dashboard, api):
    dashboard.open(api)
    dashboard.tab("New request")
    dashboard["#request-form summary"].click()
    dashboard.fill(ttl=60, max_delay=5)
    dashboard["#request-form [name=protect]"].check()
    dashboard["#request-form [name=symmetric]"].uncheck()
    dashboard["#request-form summary"].click()
    expect(dashboard["#more-keys .tag"]).to_have_text(["max_delay: 5", "ttl: 60", "symmetric: off", "protect: on"])
    expect(dashboard["#more-keys"]).to_be_in_viewport(ratio=1)


def test_a_refusal_marks_the_fields_that_it_is_about_and_speaks_of_the_page(dashboard, api):
    def marked(words, **fields):
        dashboard.fill(**fields)
        dashboard.button("Submit").click()
        expect(dashboard["#answer .error"]).to_contain_text(words)
        return dashboard["[aria-invalid]"].evaluate_all("all => all.map((input) => input.name)")

    api.submit(chain("web"))
    dashboard.open(api)
    dashboard.tab("New request")
    dashboard["#request-form summary"].click()
    assert marked("no packet is both", src_ip="10.0.0.1", dst_ip="fd00::2") == ["src_ip", "dst_ip"]
    for line in ("outline-color", "border-top-color"):
        expect(dashboard["[name=src_ip]:focus"]).to_have_css(line, "rgb(180, 35, 35)")
    assert marked("needs protocol", src_ip="", dst_ip="", dst_port=80) == ["protocol", "dst_port"]
    assert marked("already has these endpoints and this match", protocol="tcp") == []
    assert marked("open that request and press Change", id="web") == ["id"]
    dashboard["#answer"].get_by_role("button", name="web").click()
    expect(dashboard["#details-title"]).to_have_text("web")


def test_each_role_hears_only_of_what_it_has(dashboard, tmp_path):
    with tenants(tmp_path) as api:
        for host in ("h1", "h3"):
            api.ops.call("PUT", f"/v1/drains/nodes/{host}")
        dashboard.open(api.red, live=False)
        sign_in(dashboard, "red")
        expect(dashboard.figure("Drained")).to_have_text("h1")
        assert "h3" not in dashboard["body"].text_content()
        dashboard.button("Forget token").click()
        sign_in(dashboard, "grafana")
        dashboard.tab("Accepted")
        expect(dashboard["#accepted .empty"]).to_have_text("Nothing is being served.", use_inner_text=True)
        dashboard.page.close()
