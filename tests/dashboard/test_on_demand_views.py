"""A function on demand that starts, and then one that has failed."""

from playwright.sync_api import expect

from ryu_app import parse_network
from tests.admission.test_start_costs import line
from tests.api.harness import serving


def test_starts_and_failures_are_shown(dashboard):
    with serving(lambda _: parse_network(line(5))) as api:
        dashboard.open(api)
        reports, row = api.service._failures, {"server": "m1", "function": "ids", "state": "starting", "reason": None}
        reports.report_observed("launches", [row])
        expect(dashboard["#details-text"]).to_contain_text("starting function ids on m1")
        reports.report_observed("launches", [row | {"state": "failed", "reason": "<b>no licence"}])
        reports.report_health({("function", "ids@m1"): False})
        expect(dashboard["#details-text"]).to_contain_text("ids on m1 · <b>no licence")
        dashboard.find("part", "m2")
        expect(dashboard["#function-health"]).to_contain_text("stopped ids · on demand")
