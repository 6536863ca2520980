"""Loans in a real browser."""

from playwright.sync_api import expect

from ryu_app.examples import example_path
from ryu_app.model.documents import read_document
from tests.dashboard.driver import controller


def test_a_loan_shows_apart_from_accepted_service_until_it_is_recalled(dashboard, tmp_path):
    def submit(name, benefit, bandwidth, port):
        body = {"id": name, "benefit": benefit, "from": "h1", "to": "h2", "bandwidth": bandwidth, "avoid": ["north"]}
        api.call("POST", "/v1/requests", body | {"chain": "firewall", "match": {"protocol": "tcp", "dst_port": port}})

    with controller(tmp_path, read_document(example_path("topologies/lending.yaml"))) as api:
        submit("web", 60, 60, 80)
        submit("sync", 30, 30, 873)
        dashboard.open(api, "#request=sync")
        for name, value in {"Benefit": "60", "On loan": "30", "With loans": "100%", "Accepted": "1"}.items():
            expect(dashboard.figure(name)).to_have_text(value)
        expect(dashboard["#details-tags"]).to_contain_text("on loan")
        expect(dashboard["#details-text"]).to_contain_text("firewall on m1")
        expect(dashboard["#standby"]).to_contain_text("h1 → firewall on m1 → h2")
        submit("video", 3000, 30, 443)
        expect(dashboard["#details-text"]).to_contain_text("Its loan was recalled")
        expect(dashboard.figure("On loan")).to_have_text("0")
        expect(dashboard["#history"]).to_contain_text("lent")
