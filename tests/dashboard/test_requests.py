"""Making, watching and ending requests in a real browser, against a real controller."""

import math
import re

import pytest
from playwright.sync_api import expect

from tests.api.harness import TOPOLOGY, chain, path_of
from tests.dashboard.driver import controller


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with controller(tmp_path_factory.mktemp("controller"), TOPOLOGY) as api:
        yield api


@pytest.fixture
def api(shared):
    yield shared
    for name in shared.states():
        shared.call("DELETE", path_of(name))


def test_the_form_takes_addresses_and_points_at_one_that_is_not_the_hosts(dashboard, api):
    dashboard.open(api)
    dashboard.tab("New request")
    dashboard["#request-form details summary"].click()
    dashboard.fill(id="one", benefit=1000, src_ip="10.0.0.1", dst_ip="10.9.0.0/16")
    dashboard.button("Submit").click()
    expect(dashboard["#request-form [name=dst_ip]"]).to_have_attribute("aria-invalid", "true")
    dashboard.fill(dst_ip="10.0.0.2")
    dashboard.button("Submit").click()
    expect(dashboard["#answer"]).to_contain_text("It matches IPv4 from 10.0.0.1 to 10.0.0.2.")


def test_a_submitted_request_waits_and_is_promoted_when_another_ends(dashboard, api):
    dashboard.open(api)
    expect(dashboard["#standby"]).to_contain_text("Nobody is waiting")
    dashboard.fill(id="first", bandwidth=300, benefit=1000, chain="firewall", protocol="tcp", dst_port=80)
    dashboard.button("Submit").click()
    expect(dashboard["#answer"]).to_contain_text("first was accepted")
    dashboard.fill(id="second", benefit=700, dst_port=443)
    dashboard.button("Submit").click()
    expect(dashboard["#answer"]).to_contain_text("second was put on standby")
    expect(dashboard["#details-tags"]).to_contain_text("number 1 in the queue")
    expect(dashboard["#answer"]).to_contain_text("It matches tcp to port 443.")
    expect(dashboard.button("Submit")).to_be_focused()
    dashboard.page.keyboard.press("Escape")
    expect(dashboard["#details-title"]).to_have_text("Overview")

    dashboard.tab("Standby")
    expect(dashboard.ids("standby")).to_have_text(["second"])
    expect(dashboard["#standby .row"]).to_contain_text("link m1-s2 has 400 of 1000 Mbit/s free")
    expect(dashboard.figure("Benefit")).to_have_text("1,000")

    dashboard.tab("Accepted")
    expect(dashboard["#accepted .row"]).to_contain_text("tcp to port 80")
    dashboard["#accepted .row"].click()
    expect(dashboard["#details-title"]).to_have_text("first")
    dashboard.act("End request", "Cancel")
    assert set(api.states()) == {"first", "second"}
    dashboard.act("End request", "End")
    expect(dashboard["#notice"]).to_have_text("Ended first. Accepted from standby: second.")
    expect(dashboard.ids("accepted")).to_have_text(["second"])
    expect(dashboard.figure("Standby")).to_have_text("0")
    expect(dashboard["#chart"]).to_have_accessible_name(re.compile("Now it is 700, .* bound 700"))
    assert {name: state["state"] for name, state in api.states().items()} == {"second": "accepted"}


def test_a_chosen_request_follows_what_other_clients_do(dashboard, api):
    api.submit(chain("first", 80, 300))
    api.submit(chain("second", 81, 300))
    dashboard.open(api, "#request=second")
    expect(dashboard["#details-text"]).to_contain_text("Why it waits")
    expect(dashboard["#walk .hop"]).to_have_count(0)
    api.call("DELETE", path_of("first"))
    expect(dashboard["#details-tags"]).to_have_text("acceptedno switches to install rules on")
    expect(dashboard["#walk .hop"]).to_have_count(2)
    api.call("DELETE", path_of("second"))
    expect(dashboard["#details-tags"]).to_have_text("not active")
    expect(dashboard["#walk .hop"]).to_have_count(0)
    api.submit(chain("second", 82))
    expect(dashboard["#details-text"]).to_contain_text("tcp to port 82")


@pytest.mark.parametrize(("used", "avoided"), [("north", "south"), ("south", "north")])
def test_the_walk_follows_its_own_parallel_link_and_numbers_its_stages(dashboard, api, used, avoided):
    api.submit(chain("web", chain="firewall dpi? ids", avoid=[avoided]))
    dashboard.open(api, "#request=web")
    stages = [
        f"1firewall on m1 · 10 Mbit/s via s1, {used}, s2",
        "2ids on m1 · same server",
        "3to h2 · 10 Mbit/s via s2",
    ]
    expect(dashboard[".stages li"]).to_have_text(stages)
    expect(dashboard["#walk-labels .stop"]).to_have_text(["from h1", "1firewall on m1 · 5%2ids", "3to h2"])
    assert set(dashboard.marks("pr-graph")) >= {"h1", "1 · firewall", "dpi", "2 · ids", "3 · h2"}
    assert dashboard.drawn("[cy.edges().length, cy.edges('.taken').length]", "pr-graph") == [5, 3]

    trace = "(path) => [...Array(200).keys()].map((n) => path.getPointAtLength(n * path.getTotalLength() / 200))"
    walk = dashboard["#walk .hop"].first.evaluate(f"{trace}.map(({{x, y}}) => [x, y])")
    middles = dict(dashboard.drawn("cy.edges().map((e) => [e.data('name'), e.renderedMidpoint()])"))
    away = {link: min(math.dist(p, (at["x"], at["y"])) for p in walk) for link, at in middles.items()}
    assert away[used] < 12 < 30 < away[avoided]


def test_a_cyclic_pr_graph_with_its_own_demands_is_drawn(dashboard, api):
    vertices = {"9": {"at": "h1"}, "a": {"function": "ids"}, "b": {"function": "dpi"}, "1": {"at": "h2"}}
    steps = [("9", "a", 8), ("a", "b", 4), ("b", "a", 3), ("b", "1", 2)]
    edges = [{"from": tail, "to": head, "demand": demand} for tail, head, demand in steps]
    api.submit({"id": "loop", "benefit": 50, "graph": {"vertices": vertices, "edges": edges}})
    dashboard.open(api, "#request=loop")
    marks = dashboard.marks("pr-graph")
    vertices = sorted(marks.keys() - {"8", "4", "3", "2"}, key=lambda label: marks[label]["at"]["x"])
    assert (len(marks), vertices) == (8, ["h1", "1 · ids", "2 · dpi", "3 · h2"])


def test_the_form_builds_a_chain_quotes_it_and_shows_a_refusal(dashboard, api):
    dashboard.open(api)
    dashboard.fill(benefit=50)
    for name in ("firewall", "Open a group", "ids", "| or", "dpi", "Close the group", "? optional"):
        dashboard.button(name).click()
    expect(dashboard["#request-form [name=chain]"]).to_have_value("firewall (ids | dpi)?")
    dashboard.button("Quote").click()
    expect(dashboard["#answer"]).to_contain_text("It would be accepted, at price 0 against benefit 50")
    expect(dashboard["#walk.quoted .hop"]).to_have_count(2)

    dashboard.fill(bandwidth="2 Gbit/s")
    expect(dashboard["#walk .hop"]).to_have_count(0)
    dashboard.page.keyboard.press("Enter")
    expect(dashboard["#details-tags"]).to_contain_text("would wait")

    dashboard.fill(chain="firewal")
    dashboard.button("Submit").click()
    expect(dashboard["#answer"]).to_have_text("chain: unknown function 'firewal'; did you mean 'firewall'?")
    expect(dashboard["[aria-invalid]"]).to_have_value("firewal")
    expect(dashboard["#request-form [name=chain]"]).to_be_focused()
    assert api.states() == {}


def test_load_and_draining_show_without_colour(dashboard, api):
    dashboard.open(api)
    idle = dashboard.marks()
    api.submit(chain("wide", bandwidth=95, avoid=["north"]))
    loaded = dashboard.until_labelled("south", "south · 95%")
    assert loaded["south"]["width"] > 2 * loaded["h1-s1"]["width"] > 2 * loaded["north"]["width"]
    assert len({loaded[link]["colour"] for link in ("south", "h1-s1", "north")}) == 3
    assert loaded["m1"]["label"] == "m1 · 23%"
    assert loaded["m1"]["colour"] != idle["m1"]["colour"]
    assert all(loaded[node]["at"] == idle[node]["at"] for node in TOPOLOGY["nodes"])

    dashboard.find("part", "SOU")
    expect(dashboard["#details-text"]).to_contain_text("95%: 95 Mbit/s of 100 Mbit/s")
    dashboard.button("Drain").click()
    expect(dashboard["#confirm-text"]).to_have_text("1 request would lose service: wide.")
    dashboard.page.keyboard.press("Escape")
    expect(dashboard["#details-title"]).to_have_text("south")
    assert api.get("/v1/status")["drained"] == []
    dashboard.act("Drain", "Drain")
    expect(dashboard["#confirm-title"]).to_have_text("Drained south")
    expect(dashboard["#confirm-text"]).to_have_text("1 request lost service: wide.")
    dashboard.page.keyboard.press("Escape")
    assert dashboard.until_labelled("south", "south · drained")["south"]["line"] == "dashed"
    expect(dashboard["#summary dt"]).to_contain_text(["Drained", "Displaced", "Benefit"])
    expect(dashboard.figure("Of the bound")).to_have_count(0)
    dashboard.button("Stop draining").click()
    assert dashboard.until_labelled("south", "south · 95%")["south"]["line"] == "solid"


def test_the_keyboard_reaches_a_request_and_keeps_its_place_through_updates(dashboard, api):
    api.submit(chain("one", 80))
    api.submit(chain("two", 81))
    dashboard.open(api)
    keyboard = dashboard.page.keyboard
    dashboard["#standby-tab"].press("ArrowRight")
    expect(dashboard.ids("accepted")).to_have_text(["one", "two"])
    for _ in ("search", "one", "two"):
        keyboard.press("Tab")
    api.call("DELETE", path_of("one"))
    api.submit(chain("three", 82))
    expect(dashboard.ids("accepted")).to_have_text(["two", "three"])
    keyboard.press("Enter")
    expect(dashboard["#details-title"]).to_have_text("two")
    expect(dashboard["[aria-current=true] b"]).to_have_text("two")
    keyboard.press("Escape")
    expect(dashboard["#details-title"]).to_have_text("Overview")
    zoom = dashboard.drawn("cy.zoom()")
    dashboard["#map"].press("-")
    assert dashboard.drawn("cy.zoom()") < zoom


def test_a_packet_is_explained(dashboard, api):
    api.submit(chain("<b>web"))
    dashboard.open(api)
    dashboard.explain(source="h1", destination="h9")
    expect(dashboard["#explain-answer"]).to_contain_text("destination: unknown host 'h9'")
    dashboard.explain(destination="10.0.0.2", dst_port="443")
    expect(dashboard["#details-text"]).to_contain_text("<b>web accepted: it takes destination port 80, not 443")
    dashboard.explain(dst_port="80")
    expect(dashboard["#details-tags"]).to_have_text("carried")
    expect(dashboard["#details-text"]).to_contain_text("s2 to firewall on m1")
    expect(dashboard["#walk .hop"]).to_have_count(2)


def test_the_form_needs_no_benefit_and_offers_a_drop(dashboard, api):
    dashboard.open(api)
    dashboard.fill(id="plain", chain="firewall")
    dashboard.button("Submit").click()
    expect(dashboard["#answer"]).to_contain_text("plain was accepted: h1")
    dashboard.fill(id="deny", protocol="tcp", dst_port=23)
    dashboard["#request-form [name=action]"].check()
    dashboard.button("Quote").click()
    expect(dashboard["#answer"]).to_contain_text("It would be accepted: drops what it matches")
    dashboard.button("Submit").click()
    expect(dashboard["#details-title"]).to_have_text("deny")
    expect(dashboard["#details-text"]).to_contain_text("It drops what it matches")
    dashboard.button("Close").click()
    dashboard.tab("Accepted")
    expect(dashboard.ids("accepted")).to_have_count(2)
    assert not re.search("benefit|bound|theorem", dashboard["body"].inner_text(), re.IGNORECASE)
    dashboard["#show-prices"].check()
    expect(dashboard.figure("Benefit")).to_have_text("1,000")
    expect(dashboard["#details-text"]).to_contain_text("theorem")
