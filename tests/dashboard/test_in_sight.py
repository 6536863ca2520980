"""Answers appear where the user can see them, at every size, and there is a way back."""

from playwright.sync_api import expect

from ryu_app import parse_network
from tests.api.harness import chain, path_of, serving
from tests.dashboard.test_backups import RING

# The words of the details panel that are broken across lines. A hyphen is a fair place for a break.
BROKEN_WORDS = """() => {
    const broken = [], walker = document.createTreeWalker(document.querySelector("#details"), NodeFilter.SHOW_TEXT);
    while (walker.nextNode()) for (const { 0: word, index } of walker.currentNode.data.matchAll(/\\w+/g)) {
        const range = new Range();
        range.setStart(walker.currentNode, index);
        range.setEnd(walker.currentNode, index + word.length);
        if (range.getClientRects().length > 1) broken.push(word);
    }
    return broken;
}"""


def test_answers_are_in_sight_and_words_stay_whole_at_every_size(dashboard, api):
    api.submit(chain("web"))
    for width, height in ((390, 800), (600, 800), (1024, 768), (1280, 800)):
        dashboard.page.set_viewport_size({"width": width, "height": height})
        dashboard.open(api)
        dashboard.tab("Accepted")
        with dashboard.holding("GET", "/v1/requests/web"):  # the panel is short while it waits
            dashboard["#accepted .row"].press("Enter")
            expect(dashboard["#details-title:text('web')"]).to_be_in_viewport()
        expect(dashboard[".stages li"].first).to_be_in_viewport()
        dashboard.button("Close").press("Enter")
        expect(dashboard["#accepted .row"]).to_be_focused()
        expect(dashboard["#accepted .row"]).to_be_in_viewport()

        dashboard.explain(source="h1", destination="h2", dst_port=80)
        expect(dashboard["#details-tags .tag:text('carried')"]).to_be_in_viewport(ratio=1)
        dashboard.fill(bandwidth=5000)
        dashboard.button("Quote").click()
        expect(dashboard["#answer .wait"]).to_be_in_viewport(ratio=0.99)
        expect(dashboard.button("Submit")).to_be_in_viewport(ratio=0.99)

        dashboard.find("part", "m1")
        expect(dashboard["#details-title:text('m1')"]).to_be_in_viewport(ratio=1)
        assert dashboard.page.evaluate(BROKEN_WORDS) == []
        assert dashboard.page.evaluate("document.documentElement.scrollWidth") == width


def test_a_link_to_a_request_opens_with_it_in_sight(dashboard, api):
    api.submit(chain("web"))
    dashboard.page.set_viewport_size({"width": 390, "height": 600})
    dashboard.open(api, "#request=web")
    expect(dashboard[".stages li"].first).to_be_in_viewport()


def test_the_panel_names_what_is_below_its_edge(dashboard):
    dashboard.page.set_viewport_size({"width": 1280, "height": 800})
    with serving(lambda _: parse_network(RING)) as api:
        api.submit(chain("safe", chain="", protect=True))
        dashboard.open(api, "#request=safe")
        expect(dashboard["#backup li"]).to_be_in_viewport(ratio=1)
        expect(dashboard["#details-more"]).to_be_hidden()
        for bandwidth in range(11, 23):
            api.call("PATCH", path_of("safe"), {"bandwidth": bandwidth})
        expect(dashboard["#history li"]).to_have_count(13)
        expect(dashboard["#details-more"]).to_contain_text("History")
        while dashboard["#details-more"].is_visible():
            dashboard["#details-more"].dispatch_event("click")
        expect(dashboard["#history li"].last).to_be_in_viewport(ratio=0.9)
        dashboard.page.close()


def test_back_returns_from_a_near_miss_to_its_explanation(dashboard, api):
    api.submit(chain("web"))
    dashboard.open(api)
    dashboard.explain(source="h1", destination="h2", dst_port=443)
    dashboard["#details-text"].get_by_role("button", name="web").click()
    expect(dashboard["#details-title"]).to_have_text("web")
    dashboard.page.go_back()
    expect(dashboard["#details-text"]).to_contain_text("destination port 80, not 443")
    dashboard.page.reload()
    expect(dashboard["#details-text"]).to_contain_text("destination port 80, not 443")
    dashboard.page.go_back()
    expect(dashboard["#details-title"]).to_have_text("Overview")


def test_pages_hold_each_row_once_after_earlier_rows_leave(dashboard, api):
    names = [f"r{n}" for n in range(110)]
    api.call("POST", "/v1/batch", {"requests": [chain(name, 1 + n, 0.1) for n, name in enumerate(names)]})
    dashboard.open(api)
    dashboard.tab("Accepted")
    for start in (25, 50, 75):
        dashboard.button("Next").click()
        expect(dashboard.ids("accepted").first).to_have_text(names[start])
    for name in names[:40]:
        api.call("DELETE", path_of(name))
    for page, start in ((3, 90), (2, 65), (1, 40)):
        expect(dashboard["#accepted .range"]).to_have_text(f"page {page} of 3")
        expect(dashboard.ids("accepted")).to_have_text(names[start : start + 25])
        if page > 1:
            dashboard.button("Previous").click()
