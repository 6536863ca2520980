"""Answers that are slow, repeated or out of date. The browser holds the real controller's answers back."""

import signal

from playwright.sync_api import expect

from tests.api.harness import Client, chain, path_of
from tests.running import ROOT, running_controller

DRY, REAL = r"/v1/requests.*dry_run", r"/v1/requests[^?]*$"


def test_a_preview_is_shown_only_for_what_is_typed_and_holds_up_no_change(dashboard, api):
    api.submit(chain("a"))
    dashboard.open(api, "#request=a")
    dashboard.button("Change").click()
    with dashboard.holding("PUT", DRY) as asked:
        dashboard.edit(bandwidth=12)
        dashboard.button("Preview").click()
        expect(dashboard["#change-answer"]).to_have_attribute("aria-busy", "true")
        asked()
        dashboard.edit(bandwidth=9000)
    expect(dashboard["#change-answer"]).to_be_empty()

    with dashboard.holding("PUT", DRY):
        dashboard.edit(bandwidth=20)
        dashboard.button("Preview").click()
        dashboard.button("Apply").click()
        expect(dashboard["#notice"]).to_have_text("Changed a.")
    assert api.get(path_of("a"))["request"]["bandwidth"] == 20

    with dashboard.holding("POST", DRY):
        dashboard.fill(id="b")
        dashboard.button("Quote").click()
        dashboard.button("Submit").click()
        expect(dashboard["#answer"]).to_contain_text("b was accepted")
    expect(dashboard["#answer"]).to_contain_text("b was accepted")
    expect(dashboard["#details-title"]).to_have_text("b")


def test_a_late_answer_is_a_notice_and_leaves_the_next_dialog_alone(dashboard, api):
    api.submit(chain("a", 1))
    api.submit(chain("b", 2))
    dashboard.open(api)
    for bandwidth, notice in ((20, "Changed a."), (9000, "The change of a: It could not")):
        with dashboard.holding("PUT", REAL):
            dashboard.find("request", "a")
            expect(dashboard["#details-title"]).to_have_text("a")
            dashboard.button("Change").click()
            dashboard.edit(bandwidth=bandwidth)
            dashboard.button("Apply").click()
            dashboard.button("Cancel").click()
            dashboard.find("request", "b")
            expect(dashboard["#details-title"]).to_have_text("b")
            dashboard.button("Change").click()
            dashboard.edit(bandwidth=33)
        expect(dashboard["#notice"]).to_contain_text(notice.split(" It")[0])
        expect(dashboard["#change-dialog[open] [name=bandwidth]"]).to_have_value("33")
        expect(dashboard["#change-answer"]).to_be_empty()
        dashboard.button("Cancel").click()


def test_changes_made_one_upon_another_all_hold(dashboard, api):
    api.submit(chain("a"))
    dashboard.open(api, "#request=a")
    dashboard.button("Change").click()
    with dashboard.holding("PUT", REAL):
        for bandwidth in (20, 30):
            dashboard.edit(bandwidth=bandwidth)
            dashboard.button("Apply").click()
    expect(dashboard["#change-dialog"]).to_be_hidden()
    assert api.get(path_of("a"))["request"]["bandwidth"] == 30

    with dashboard.holding("POST", REAL):
        for port in (1, 2):
            dashboard.fill(id=f"p{port}", protocol="udp", dst_port=port)
            dashboard.button("Submit").click()
        dashboard["#map"].click(position=dashboard.drawn("cy.nodes('[name=\"m1\"]').renderedPosition()"))
    expect(dashboard["#notice"]).to_contain_text("p1 was accepted")
    expect(dashboard["#answer"]).to_contain_text("p2 was accepted")
    expect(dashboard["#details-title"]).to_have_text("m1")  # the user has chosen it since


def test_submitting_twice_without_an_id_makes_one_request_and_no_refusal(dashboard, api):
    dashboard.open(api)
    dashboard.fill(chain="firewall")
    dashboard.button("Submit").dblclick(delay=150)
    expect(dashboard["#answer .good"]).to_contain_text("was accepted")
    dashboard.button("Submit").press("Enter")
    [name] = api.states()
    expect(dashboard["#answer"]).to_have_text(f"{name} is active already, with these same terms.")


def test_end_spares_a_request_that_has_taken_the_id_since(dashboard, api):
    api.submit(chain("web", 80))
    dashboard.open(api, "#request=web")
    dashboard.button("End request").click()
    api.call("DELETE", path_of("web"))
    api.submit(chain("web", 81))
    dashboard["#confirm-yes"].click()
    expect(dashboard["#notice .error"]).to_contain_text("web: Someone else has changed this request")
    assert api.states()["web"]["match"]["dst_port"] == 81


def test_a_slow_request_is_not_shown_with_the_buttons_of_the_last(dashboard, api):
    api.submit(chain("a", 1))
    api.submit(chain("b", 2))
    dashboard.open(api, "#request=a")
    dashboard.tab("Accepted")
    with dashboard.holding("GET", "/v1/requests/b"):
        dashboard["#accepted .row"].last.click()
        expect(dashboard["#details-title"]).to_have_text("b")
        dashboard.find("part", "north")
    expect(dashboard["#details-title"]).to_have_text("north")


def test_explanations_quotes_and_previews_follow_the_network(dashboard, api):
    api.submit(chain("web", avoid=["south"]))
    dashboard.open(api)
    dashboard.explain(source="h1", destination="h2", dst_port=80)
    expect(dashboard["#details-tags"]).to_have_text("carried")
    api.call("PUT", "/v1/drains/links/north")
    expect(dashboard["#details-tags"]).to_have_text("displaced")

    dashboard.fill(bandwidth=50)
    dashboard.button("Quote").click()
    expect(dashboard["#details-tags"]).to_contain_text("would be accepted")
    api.call("PUT", "/v1/drains/links/south")
    expect(dashboard["#details-tags"]).to_contain_text("would wait")
    expect(dashboard["#answer .wait"]).to_contain_text("It would be put on standby")
    expect(dashboard["#walk .hop"]).to_have_count(0)

    dashboard.find("part", "m1")
    dashboard.button("Drain").click()
    expect(dashboard["#confirm-text"]).to_have_text("Nobody would lose anything.")
    api.call("DELETE", "/v1/drains/links/north")
    expect(dashboard["#confirm-text .error"]).to_have_text("1 request would lose service: web.")
    expect(dashboard["#details-title"]).to_have_text("m1")  # the quote was asked again too


def test_a_drain_cannot_be_agreed_to_before_the_preview_of_its_grace(dashboard, api):
    dashboard.open(api, "#link=north")
    dashboard.button("Drain").click()
    with dashboard.holding("PUT", "grace=60"):
        dashboard["#confirm-grace input"].fill("60")
        expect(dashboard["#confirm-yes"]).to_be_disabled()
        dashboard["#confirm-grace input"].fill("soon")
    expect(dashboard["#confirm-text .error"]).to_contain_text("grace")
    expect(dashboard["#confirm-yes"]).to_be_disabled()
    dashboard["#confirm-grace input"].fill("")
    expect(dashboard["#confirm-yes"]).to_be_enabled()


def test_a_frozen_controller_is_not_live_and_the_button_is_busy(dashboard):
    dashboard.page.set_viewport_size({"width": 390, "height": 800})
    with running_controller(ROOT / "topologies/small.yaml", "--no-switches") as running:
        dashboard.open(Client(running.port), "#link=north")
        running.process.send_signal(signal.SIGSTOP)
        try:
            dashboard.button("Drain").click()
            expect(dashboard["#details-action"]).to_have_attribute("aria-busy", "true")
            dashboard["#details-action"].click()
            expect(dashboard["#connection"]).to_have_text("Not answering", timeout=10_000)
            dashboard["#requests"].scroll_into_view_if_needed()
            expect(dashboard["#trouble"]).to_be_in_viewport(ratio=1)
        finally:
            running.process.send_signal(signal.SIGCONT)
        dashboard.expect_live()
        dashboard.button("Cancel").click()
        expect(dashboard["#details-action"]).not_to_have_attribute("aria-busy", "true")
        expect(dashboard["#confirm-dialog"]).to_be_hidden()  # the second press made no second dialog
        dashboard.page.close()
