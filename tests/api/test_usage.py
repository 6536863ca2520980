"""GET /v1/usage and its metrics, as each kind of caller gets them."""

import pytest

from tests.api.harness import chain, serving
from tests.api.measuring import Measuring
from tests.api.tenancy import BLUE_ENDS, tenants
from tests.api.test_metrics import scrape


def test_without_switches_the_reservations_are_shown_and_nothing_is_called_zero(api):
    api.submit(chain("web"))
    usage = api.get("/v1/usage")
    assert (usage["unmeasured"]["code"], usage["seconds"]) == ("no_switches", None)
    rows = {row["id"]: row for kind in ("requests", "links", "functions") for row in usage[kind]}
    assert [rows[name]["reserved"] for name in ("web", "m1-s2", "firewall@m1", "ids@m1")] == [10, 20, 10, 0]
    assert {(row["used"], row["dropped"]) for row in rows.values()} == {(None, None)}
    found = scrape(api)
    assert found["usage_measured",] == 0 and not [key for key in found if "bytes" in key[0] and "process" not in key[0]]


@pytest.mark.parametrize("limit", ["0", "-1", "1.5", "many", ""])
def test_a_bad_limit_is_named(api, limit):
    assert api.call("GET", f"/v1/usage?limit={limit}").problem(422).startswith("limit")


def test_a_functions_reservation_is_its_traffic_and_not_its_load(api):
    api.submit(chain("web", load=100, reply_bandwidth=5))
    assert api.get("/v1/usage?limit=1")["functions"][0]["reserved"] == 15


def test_the_metrics_follow_the_requests_and_have_no_series_for_what_is_not_measured():
    with serving(switching=(switching := Measuring())) as api:
        api.submit(chain('a"b\\c'))
        api.call("PUT", "/v1/drains/functions/ids@m1")
        expected = {
            ("request_bytes_total", "forward", 'a"b\\c'): 9000,
            ("request_bytes_total", "reply", 'a"b\\c'): 800,
            ("request_dropped_bytes_total", 'a"b\\c'): 70,
            ("request_reserved_mbps", 'a"b\\c'): 10,
            ("link_bytes_total", "north", "s2"): 5000,
            ("link_used_mbps", "north"): 5,
            ("function_bytes_total", "firewall", "m1"): 5000,
            ("function_reserved_mbps", "firewall", "m1"): 10,
            ("function_up", "ids", "m1"): 1,
            ("function_drained", "ids", "m1"): 1,
            ("usage_measured",): 1,
        }
        assert scrape(api).items() >= expected.items()
        switching.unanswered = ["s1"]
        found = scrape(api)
        assert found["usage_measured",] == 0 and ("link_used_mbps", "h2-s2") in found
        assert not [key for key in found if key[0].startswith("request_") or key == ("link_used_mbps", "north")]


def test_a_tenant_sees_its_own_requests_and_nothing_that_others_change(tmp_path):
    with tenants(tmp_path, switching=(switching := Measuring())) as api:
        api.red.submit(chain("web", description="Ours"))
        alone = api.red.get("/v1/usage")
        row = {"id": "web", "state": "accepted", "description": "Ours", "reserved": 10, "borrowed": 0, "used": 4}
        row |= {"dropped": 1, "reply_reserved": 0, "reply_used": 0.5}
        assert alone == {"unmeasured": None, "total": {"requests": 1}, "requests": [row], "links": [], "functions": []}
        api.blue.submit(chain("web", bandwidth=50) | BLUE_ENDS)
        assert api.red.get("/v1/usage?limit=1") == alone
        assert [row["id"] for row in api.grafana.get("/v1/usage")["requests"]] == ["red/web", "blue/web"]
        assert api.red.get("/v1/usage?request=web") == alone
        assert api.red.get("/v1/usage?request=blue%2Fweb")["requests"] == []
        assert [row["reserved"] for row in api.grafana.get("/v1/usage?request=blue%2Fweb&limit=1")["requests"]] == [50]
        switching.unanswered = ["s1"]
        assert api.red.get("/v1/usage")["unmeasured"]["message"] == "no fresh reading from a switch"
