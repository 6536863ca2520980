"""Names stay text, the token stays secret, and a lost controller is noticed."""

import contextlib
import json
import re

from playwright.sync_api import expect

from ryu_app.api import start_api
from tests.api.harness import TOPOLOGY, chain, serving
from tests.dashboard.driver import controller
from tests.running import ROOT

HOST = "<img src=x onerror=alert(1)>"
SERVER = "<marquee>m</marquee>"
LINK = '"><script>alert(2)</script>'
FUNCTION = "<u>&amp;"
REQUEST = "<img src=y onerror=alert(3)>/../?a=%2F#é"
TOKEN = "open-sesame-0123456789"


def test_html_in_names_stays_text(dashboard, tmp_path):
    text = json.dumps(TOPOLOGY)
    for old, new in {"h1": HOST, "m1": SERVER, "north": LINK, "firewall": FUNCTION, "s2": "__proto__"}.items():
        text = text.replace(json.dumps(old), json.dumps(new))

    def shows(selector, words):
        expect(dashboard[selector]).to_contain_text(words)
        assert dashboard["body :is(img:not(h1 img), script, marquee, u)"].count() == 0

    with controller(tmp_path, json.loads(text)) as api:
        dashboard.open(api)
        assert dashboard.marks()[SERVER]["label"] == SERVER
        dashboard.fill(id=REQUEST, bandwidth=300, benefit=1000)
        dashboard["#request-form [name=from]"].select_option(HOST)
        dashboard["#request-form [name=to]"].select_option("h2")
        dashboard.button(FUNCTION).click()
        dashboard.button("Submit").click()
        shows("#answer", f"{HOST} → {FUNCTION} on {SERVER} → h2")
        shows("#details-title", REQUEST)
        shows(".stages", LINK)
        shows("#walk-labels", f"{FUNCTION} on {SERVER}")
        dashboard.fill(chain="<marquee>")
        dashboard.button("Quote").click()
        shows("#answer", "unknown function '<marquee>'")

        api.submit(chain("<u>next</u>", 81, 300, chain=FUNCTION, **{"from": HOST}))
        dashboard.page.reload()
        shows("#details-title", REQUEST)
        shows("#standby", SERVER)
        for tab, panel in (("Accepted", "#accepted"), ("Events", "#activity")):
            dashboard.tab(tab)
            shows(panel, REQUEST)
        dashboard.find("part", HOST)
        shows("#details-title", HOST)
        dashboard.button("Close").click()
        shows("#details-text", f"server {SERVER}")
        dashboard.find("request", REQUEST)
        dashboard.act("End request", "End")
        shows("#notice", f"Ended {REQUEST}. Accepted from standby: <u>next</u>.")


def test_no_module_turns_text_into_markup():
    sinks = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write|DOMParser|eval\(")
    modules = sorted((ROOT / "ryu_app/dashboard").glob("*.js"))
    assert modules
    assert [module.name for module in modules if sinks.search(module.read_text())] == []


def test_the_token_is_asked_for_and_travels_only_in_a_header(dashboard):
    with serving(token=TOKEN) as api:
        api.headers = {"Authorization": f"Bearer {TOKEN}"}
        dashboard.open(api, live=False)
        box, refusal = dashboard["[name=token]"], dashboard["#token-dialog .error"]
        expect(box).to_be_focused()
        expect(refusal).to_be_hidden()
        box.fill("wrong")
        box.press("Enter")
        expect(refusal).to_be_visible()
        box.fill(f" {TOKEN} ")
        box.press("Enter")
        dashboard.expect_live()
        api.submit(chain("web"))
        dashboard.tab("Events")
        expect(dashboard.ids("activity")).to_have_text(["web"])

        dashboard.page.reload()
        dashboard.expect_live()
        dashboard.fill(id="mail")
        dashboard.button("Submit").click()
        expect(dashboard["#answer"]).to_contain_text("mail was accepted")
        assert not any(TOKEN in call.url for call in dashboard.calls)
        assert TOKEN not in dashboard.page.url

        dashboard.button("Forget token").click()
        expect(box).to_be_visible()
        expect(dashboard["#summary"]).to_be_empty()


def test_a_stream_that_breaks_before_its_first_event_misses_nothing(dashboard):
    with serving() as api:
        dashboard.open(api)
        dashboard.tab("Events")
        api.server.close()
        expect(dashboard["#connection"]).to_have_text("Reconnecting")
        api.service.submit(chain("first"))
        with contextlib.closing(start_api(api.service, host="127.0.0.1", port=api.port)):
            expect(dashboard.ids("activity")).to_have_text(["first"])


def test_a_restart_is_noticed_and_the_events_resume(dashboard, tmp_path):
    with controller(tmp_path, TOPOLOGY) as api:
        dashboard.open(api)
        dashboard.tab("Events")
        api.submit(chain("before"))
        expect(dashboard.ids("activity")).to_have_text(["before"])
        heard = api.get("/v1/status")["last_event"]
    expect(dashboard["#connection"]).to_have_text("Reconnecting")
    expect(dashboard["#trouble"]).to_contain_text("may be out of date")

    grown = TOPOLOGY | {"links": [*TOPOLOGY["links"], {"id": "third", "ends": ["s2", "s1"], "capacity": 10}]}
    with controller(tmp_path, grown, port=api.port) as api:
        api.submit(chain("after", 81))
        dashboard.expect_live()
        expect(dashboard.ids("activity")).to_have_text(["after", "topology", "before"])
        expect(dashboard["#trouble"]).to_be_hidden()
        marks = dashboard.until_labelled("third", "third")
        assert len({str(marks[link]["at"]) for link in ("north", "south", "third")}) == 3
        resumed = [call.headers["last-event-id"] for call in dashboard.calls if call.url.endswith("/v1/events")]
        assert resumed[-1] == str(heard)
