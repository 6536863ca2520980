"""A follower's page names the leader, until it leads itself."""

from playwright.sync_api import expect

from tests.api.harness import Client, chain
from tests.running import ROOT, serve


def test_a_followers_page_names_the_leader_and_goes_on_after_a_takeover(dashboard, database):
    options = ROOT / "topologies/small.yaml", "--state", database, "--leader-timeout=30"
    with serve(*options) as one, serve(*options) as other:
        controllers = [each.wait_until_listening() for each in (one, other)]
        follower, leader = sorted(controllers, key=lambda each: each.call("GET", "/v1/status")[1]["role"])
        dashboard.open(Client(follower.port))
        expect(dashboard["#leader a"]).to_have_attribute("href", f"{leader.url}/")
        Client(leader.port).submit(chain("before", 1))
        dashboard.tab("Events")
        expect(dashboard["main"]).to_contain_text("before")
        expect(dashboard["#summary"]).to_contain_text("follower")
        expect(dashboard["#summary"]).to_contain_text("Switches connected")
        leader.stop()
        expect(dashboard["#leader"]).to_be_hidden()
        expect(dashboard["#summary"]).to_contain_text("leader")
        assert Client(follower.port).submit(chain("after", 2)).status == 201
        expect(dashboard["main"]).to_contain_text("after")
