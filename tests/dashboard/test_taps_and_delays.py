"""A request with a tap and a bound on its delay, from the form to the map."""

from playwright.sync_api import expect

from ryu_app import parse_network
from tests.admission.test_taps import square
from tests.api.harness import serving


def test_a_bounded_request_with_a_tap_that_goes_missing(dashboard):
    topology = square()
    for link in topology["links"]:
        link["delay"] = 1.5
    with serving(lambda _: parse_network(topology)) as api:
        dashboard.open(api)
        dashboard.tab("New request")
        dashboard["#request-form summary"].click()
        dashboard.fill(id="watch", bandwidth=8, chain="ids sensor", max_delay="5 ms")
        dashboard.button("Quote").click()
        expect(dashboard["#answer"]).to_contain_text("The least delay on offer is 9 ms")
        dashboard.fill(max_delay=10)
        dashboard.button("Submit").click()
        expect(dashboard[".terms"]).to_contain_text("Delay9 ms, of at most 10 ms")
        expect(dashboard["#taps"]).to_contain_text("sensor on m1 · a copy of 8 Mbit/s by south \u203a m1")
        expect(dashboard["#walk .copy"]).to_have_count(1)
        expect(dashboard["#walk-labels"]).to_contain_text("copy to sensor on m1")
        assert dashboard.drawn("cy.elements().not('.taken').length", "pr-graph") == 0

        for server in ("m1", "m2"):
            assert api.call("PUT", f"/v1/drains/nodes/{server}")[0] == 200
        expect(dashboard["#details-tags"]).to_contain_text("acceptedno switches to install rules ontap missing")
        expect(dashboard["#taps"]).to_contain_text("sensor is missing")
        expect(dashboard["#walk .copy"]).to_have_count(0)
        dashboard.button("Close").click()
        expect(dashboard["#details-text"]).to_contain_text("tap missing watch")
        dashboard.find("part", "s1-south")
        expect(dashboard["#details-text"]).to_contain_text("Delay1.5 ms")
