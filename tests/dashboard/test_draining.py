"""A drain's preview and its result in a real browser."""

import re
from typing import get_args

import pytest
from playwright.sync_api import expect

from ryu_app.service.views.effects import Effect
from tests.api.drains import before_drain
from tests.api.harness import chain, serving
from tests.api.test_rebalance import serve
from tests.running import ROOT, eventually


def shows(dashboard, title, lines):
    """Check the dialog's title, and each line as 'tone|text'."""
    expect(dashboard["#confirm-dialog[open] #confirm-title"]).to_have_text(re.compile(title))
    assert (
        dashboard["#confirm-text > *"].evaluate_all("all => all.map((e) => `${e.className}|${e.innerText}`)") == lines
    )


@pytest.mark.parametrize(
    ("case", "would", "did"),
    [
        (
            "loans",
            ["error|2 requests would lose a loan: loan1, loan2."],
            ["error|2 requests lost a loan: loan1, loan2."],
        ),
        (
            "fail_open",
            [
                "error|1 request would lose open connections, at a stateful function: open.",
                "wait|1 request would skip a function: open.",
            ],
            [
                "error|1 request lost open connections, at a stateful function: open.",
                "wait|1 request skipping a function: open.",
            ],
        ),
        (
            "backup",
            ["wait|1 request would be left without full protection: safe."],
            ["wait|1 request left without full protection: safe."],
        ),
        (
            "tap",
            ["wait|1 request would be left with a tap missing: seen."],
            ["wait|1 request left with a tap missing: seen."],
        ),
        (
            "room",
            ["error|1 request would lose service: first.", "|1 request would be accepted from standby: next."],
            ["error|1 request lost service: first.", "|1 request accepted from standby: next."],
        ),
        (
            "move",
            ["good|Nobody would lose anything.", "|1 request would be served on a new walk: web."],
            ["good|Nobody lost anything.", "|1 request served on a new walk: web."],
        ),
    ],
)
def test_the_preview_and_the_result_show_every_effect(dashboard, case, would, did):
    with before_drain(case) as (api, part):
        dashboard.open(api, "#" + part.replace("s/", "="))
        dashboard.button("Drain").click()
        shows(dashboard, r"^Drain .*\?$", would)
        dashboard["#confirm-yes"].click()
        shows(dashboard, "^Drained ", did)
        expect(dashboard["#confirm-dialog button:visible"]).to_have_text(["Close"])
        expect(dashboard["#notice"]).to_be_empty()
        dashboard.page.goto("about:blank")


def test_all_of_many_can_be_seen_as_text(dashboard):
    names = [f"<i>{n}</i>" for n in range(140)]
    with serving() as api:
        requests = [chain(name, port, 0.1, avoid=["south"]) for port, name in enumerate(names, 1)]
        api.call("POST", "/v1/batch", {"requests": [chain("web", 999), *requests]})
        dashboard.open(api, "#link=north")
        dashboard.act("Drain", "Drain")
        shows(dashboard, "^Drained ", ["error|140 requests lost service", "|1 request served on a new walk: web."])
        dashboard["#confirm-text summary"].click()
        assert ", ".join(names) in dashboard["#confirm-text"].inner_text()
        dashboard.page.goto("about:blank")


def test_giving_back_asks_first_if_that_ends_a_loan(dashboard):
    with before_drain("room") as (api, part):
        api.call("DELETE", "/v1/requests/next")
        api.call("PUT", f"/v1/drains/{part}")
        api.submit(chain("firm", 3, 90))
        api.submit(chain("lent", 4, 200, benefit=0.001))
        eventually(lambda: api.get("/v1/requests/lent")["borrowed"])
        api.call("PATCH", "/v1/requests/first", {"benefit": 10**6})
        dashboard.open(api, "#node=m2")
        dashboard.button("Stop draining").click()
        lines = ["error|1 request would lose a loan: lent.", "|1 request would be accepted from standby: first."]
        shows(dashboard, "^Stop draining server m2", lines)
        dashboard.page.goto("about:blank")


def test_one_instance_is_drained_and_a_rebalance_brings_its_request_back(dashboard):
    with serve() as api:
        api.submit(chain("web", chain="filter"))
        dashboard.open(api, "#node=m1")
        dashboard.act("Drain filter@m1", "Drain")
        shows(dashboard, "^Drained filter@m1", ["good|Nobody lost anything.", "|1 request served on a new walk: web."])
        dashboard["#confirm-no"].click()
        dashboard.button("Stop draining filter@m1").click()
        expect(dashboard["#notice"]).to_contain_text("no longer drained")
        dashboard["#details-close"].click()
        dashboard.act("Rebalance", "Rebalance")
        shows(dashboard, "^Rebalanced", ["good|Nobody lost anything.", "|1 request served on a new walk: web."])
        dashboard.page.goto("about:blank")


def test_a_grace_changes_the_preview_and_the_page_says_what_is_closing(dashboard):
    with serve() as api:
        api.submit(chain("web"))
        dashboard.open(api, "#node=m1")
        dashboard.button("Drain").click()
        expect(dashboard["#confirm-text"]).to_contain_text("would lose open connections")
        dashboard["#confirm-grace input"].fill("600")
        dashboard["#confirm-grace input"].press("Enter")
        expect(dashboard["#confirm-text"]).to_contain_text("would keep open connections")
        dashboard["#confirm-yes"].click()
        expect(dashboard["#confirm-text"]).to_contain_text("kept open connections")
        expect(dashboard["#confirm-grace"]).to_be_hidden()
        dashboard["#confirm-no"].click()
        expect(dashboard["#details-tags"]).to_contain_text("in use by 1 request, at most until")
        dashboard["#details-close"].click()
        dashboard["#details-text li:has-text('closing web until') button"].click()
        expect(dashboard["#grace"]).to_contain_text("Open connections keep h1 → firewall on m1 → h2 until")
        dashboard.page.goto("about:blank")


def test_the_page_has_words_for_every_effect():
    known = re.findall(r'^  \["(\w+)"', (ROOT / "ryu_app/dashboard/drain.js").read_text(), re.MULTILINE)
    assert sorted(known) == sorted(get_args(Effect))
