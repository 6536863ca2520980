"""Cabling problems, warnings, ports' names and bonds on the page."""

import copy

from playwright.sync_api import expect

from ryu_app import parse_network
from ryu_app.service.switching import Switching
from tests.api.harness import TOPOLOGY, serving

MARKUP = "<img src=x>"


class Miswired(Switching):
    def start(self, listener):
        self.listener = listener

    def status(self):
        warnings = [{"code": "no_meters", "message": "it has no meters"}]
        return super().status() | {
            "switches": [{"name": "s1", "connected": True, "in_step": True, "problem": None, "warnings": warnings}],
            "cabling": [{"link": "busy", "problem": "renamed_port", "message": f"it is now {MARKUP}"}],
            "standby_links": ["spare"],
        }


def test_problems_are_in_the_header_and_an_idle_leg_is_none(dashboard):
    topology, switching = copy.deepcopy(TOPOLOGY), Miswired()
    topology["nodes"]["db"] = {"kind": "host", "bond": True}
    for name, port in (("busy", "eth3"), ("spare", "eth4")):
        topology["links"].append({"id": name, "ends": ["db", "s1"], "capacity": 10, "ports": {"s1": port}})
    with serving(lambda _: parse_network(topology), switching=switching) as api:
        switching.listener.report_health({("link", "spare"): False})
        dashboard.open(api)
        for name in ("Cabling", "Warnings"):
            expect(dashboard.figure(name)).to_have_text("1")
            expect(dashboard.figure(name)).to_have_class("alarm")
        text = dashboard["#details-text"]
        for words in ("warning s1: it has no meters", f"it is now {MARKUP}", "Idle legs of bonds: spare"):
            expect(text).to_contain_text(words)
        dashboard.until_labelled("spare", "spare · idle")
        expect(text).not_to_contain_text("down link")
        text.get_by_role("button", name="s1", exact=True).first.click()
        expect(text).to_contain_text("Problemsit has no meters")
        text.get_by_role("button", name="busy", exact=True).first.click()
        expect(text).to_contain_text("Portss1 eth3")
        expect(text).to_contain_text(f"Problemsit is now {MARKUP}")
