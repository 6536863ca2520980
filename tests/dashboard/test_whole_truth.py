"""The page shows all that was asked and all that happened, as it is now."""

import re

from playwright.sync_api import expect

from tests.api.drains import before_drain
from tests.api.harness import chain, path_of
from tests.running import eventually


def test_a_result_that_differs_from_the_preview_says_so(dashboard, api):
    dashboard.open(api, "#link=north")
    dashboard.button("Drain").click()
    expect(dashboard["#confirm-text .good"]).to_have_text("Nobody would lose anything.")
    api.submit(chain("late", avoid=["south"]))
    dashboard["#confirm-yes"].click()
    expect(dashboard["#confirm-title"]).to_have_text("Drained north")
    lines = [re.compile("differs from the first preview for 1 request: late"), "1 request lost service: late."]
    expect(dashboard["#confirm-text > *"]).to_have_text(lines)


def test_loans_show_on_the_map_and_among_the_fullest(dashboard):
    with before_drain("loans") as (api, _):
        api.call("PATCH", path_of("loan1"), {"bandwidth": 810, "chain": None, "benefit": 1e-9})
        api.submit(chain("small", 9, 50, chain="", avoid=["south"]))
        north = eventually(
            lambda: [k for k in api.get("/v1/network")["links"] if k["id"] == "north" and k["borrowed"] == 850]
        )
        assert north[0]["load"] == 50
        dashboard.open(api)
        marks = dashboard.until_labelled("north", "north · 5+85%")
        assert marks["north"]["width"] == marks["south"]["width"]  # both are 90% full
        expect(dashboard["#fullest li:has-text('north')"]).to_contain_text("5% + 85% on loan")
        dashboard.page.close()


def test_the_price_of_a_protected_request_includes_its_backup(dashboard, api):
    api.submit(chain("load", 1, 60, chain="", avoid=["north"]))
    quoted = api.submit(
        {"from": "h1", "to": "h2", "bandwidth": 10, "benefit": 1000, "protect": True}, "?dry_run=true"
    ).json
    assert quoted["price"] > 2 * quoted["realization"]["weight"]
    dashboard.open(api)
    dashboard.fill(benefit=1000)
    dashboard["#request-form summary"].click()
    dashboard["#request-form [name=protect]"].check()
    dashboard.button("Quote").click()
    expect(dashboard["#answer"]).to_contain_text(f"at price {quoted['price']:.4g} against benefit 1,000")
    assert dashboard.facts()["Price"] == f"{quoted['price']:.4g}"


def test_the_chart_has_the_dip_that_came_while_the_page_was_away(dashboard, api):
    api.submit(chain("web"))
    dashboard.open(api)
    dashboard.page.goto("about:blank")
    for method in ("PUT", "DELETE"):
        api.call(method, "/v1/drains/nodes/m1")
    dashboard.page.go_back()
    expect(dashboard["#chart"]).to_have_accessible_name(re.compile(r"dipped to 0.* was 1,000. Now it is 1,000"))
    assert len(set(re.findall(r"V([\d.]+)", dashboard["#chart .benefit"].get_attribute("d")))) == 2


def test_those_who_remain_displaced_are_counted_with_their_present_reason(dashboard, api):
    api.submit(chain("first", 1, 300, avoid=["south"]))
    api.call("PUT", "/v1/drains/links/north")
    assert api.submit(chain("other", 2, 90, load=300)).status == 201
    dashboard.open(api, "#link=north")
    dashboard.button("Stop draining").click()
    expect(dashboard["#notice .wait"]).to_have_text("1 request remains displaced; Standby says why.")
    expect(dashboard["#notice .good"]).to_have_count(0)
    dashboard.button("Dismiss").click()
    dashboard.button("Close").click()
    row = dashboard["#details-text li:has(.tag:text('displaced'))"]
    expect(row).to_contain_text("first: no realization fits: server m1 has 100 of 400 Mbit/s free")
    expect(row).not_to_contain_text("drained")
    row.get_by_role("button").click()
    dashboard["#details-text p:has-text('Short of capacity')"].get_by_role("button", name="m1", exact=True).click()
    expect(dashboard["#details-title"]).to_have_text("m1")


def test_the_links_of_a_drained_switch_are_out_of_use(dashboard, api):
    api.call("PUT", "/v1/drains/nodes/s1")
    dashboard.open(api, "#link=north")
    expect(dashboard["#details-tags"]).to_have_text("linkout of usesince s1 is drained")
    lines = {name: mark["line"] for name, mark in dashboard.marks().items()}
    assert [lines[link] for link in ("north", "south", "h1-s1", "h2-s2")] == ["dashed", "dashed", "dashed", "solid"]


def test_all_that_was_asked_is_shown_even_while_it_waits(dashboard, api):
    more = {"avoid": ["south"], "load": {"firewall": 2.5}, "protect": True, "borrow": False, "while_waiting": "drop"}
    match = {"protocol": ["tcp", "udp"], "dst_port": "https", "dscp": "EF"}
    assert api.submit(chain("web", reply_bandwidth=1, max_delay=40, ttl=600, match=match, **more)).status == 202
    dashboard.open(api, "#request=web")
    facts = dashboard.facts()
    assert facts.pop("Expires")
    assert facts == {
        "Match": "tcp or udp to port 443 DSCP 46",
        "From": "h1",
        "To": "h2",
        "Bandwidth": "10 Mbit/s",
        "For replies": "1 Mbit/s",
        "Chain": "firewall",
        "Load": "firewall 2.5 Mbit/s",
        "Avoid": "south",
        "Protect": "yes",
        "Borrow": "no",
        "While waiting": "drop",
        "Time to live": "600 s",
        "Delay": "at most 40 ms",
        "Benefit": "1,000",
    }


def test_a_description_is_shown_and_searched_as_text(dashboard, api):
    text = "<b>Payroll</b> & co"
    api.submit(chain("other", 1, description="Backups for payroll\nat night"))
    dashboard.open(api)
    dashboard.fill(id="web", description=text)
    dashboard.button("Submit").click()
    expect(dashboard["#details-description"]).to_have_text(text)
    dashboard.tab("Accepted")
    expect(dashboard["#accepted .description"]).to_have_text(["Backups for payroll at night", text])
    dashboard.find("request", "PAYROLL")
    expect(dashboard["#details-text li"]).to_have_text(["other Backups for payroll at night", f"web {text}"])
    dashboard.find("request", "night")
    expect(dashboard["#details-title"]).to_have_text("other")
    assert dashboard["#details-description"].inner_text() == "Backups for payroll\nat night"


def test_all_who_get_in_by_an_end_can_be_seen_for_as_long_as_one_likes(dashboard, api):
    names = [f"w{n}" for n in range(30)]
    api.call(
        "POST", "/v1/batch", {"requests": [chain("big", 99, 400), *(chain(w, 100 + n, 1) for n, w in enumerate(names))]}
    )
    dashboard.open(api, "#request=big")
    dashboard.act("End request", "End")
    dashboard["#notice summary"].click()
    assert sorted(re.findall(r"w\d+", dashboard["#notice"].inner_text())) == sorted(names)
    expect(dashboard["#notice .passing"]).to_have_count(0)


def test_a_failed_reload_is_a_banner_until_one_works(dashboard):
    with before_drain("move") as (api, _):
        dashboard.open(api)
        api.topology["nodez"] = {}
        detail = api.call("POST", "/v1/reload").problem(422)
        expect(dashboard["#faults"]).to_have_text(f"The last reload failed; the topology was not reloaded: {detail}")
        del api.topology["nodez"]
        api.call("POST", "/v1/reload")
        expect(dashboard["#faults"]).to_be_hidden()
        dashboard.page.close()


def test_the_controllers_other_faults_are_banners(dashboard, api):
    def with_faults(route):
        faults = {"commit_error": "the disk is <full>", "dead_threads": ["writer"]}
        route.fulfill(json=route.fetch().json() | faults)

    dashboard.page.route("**/v1/status", with_faults)
    dashboard.open(api)
    expect(dashboard["#faults p"]).to_contain_text(["died: writer", "recorded: the disk is <full>"])
    dashboard.page.unroute_all(behavior="wait")
    expect(dashboard["#faults"]).to_be_hidden()
