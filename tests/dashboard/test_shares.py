"""A split request, from the form to the map."""

from playwright.sync_api import expect

from ryu_app import parse_network
from tests.api.harness import serving
from tests.api.test_split_answers import SERVERS, three_firewalls


def test_every_share_is_drawn_and_a_lost_one_is_named(dashboard):
    with serving(lambda _: parse_network(three_firewalls())) as api:
        dashboard.open(api)
        dashboard.tab("New request")
        dashboard["#request-form summary"].click()
        dashboard.fill(id="big", bandwidth=90, benefit="", chain="firewall", split=3)
        dashboard["#request-form [name=stateful]"].check()
        dashboard.button("Submit").click()
        expect(dashboard[".terms"]).to_contain_text("all IP, stateful")
        expect(dashboard["#shares .stages"]).to_have_count(3)
        for server in SERVERS:
            expect(dashboard["#walk-labels"]).to_contain_text(f"firewall on {server}")

        assert api.call("PUT", "/v1/drains/nodes/m2").status == 200
        expect(dashboard["#details-tags"]).to_contain_text("1 of 3 shares lost")
        expect(dashboard["#walk-labels"]).not_to_contain_text("m2")
        dashboard.button("Close").click()
        expect(dashboard["#details-text"]).to_contain_text("share lost big")
