"""/metrics, read with Prometheus's own parser."""

from prometheus_client.parser import text_string_to_metric_families

from ryu_app import parse_network
from ryu_app.service.bound.snapshot import Certificate
from ryu_app.service.switching import Switching
from tests.api.harness import TOPOLOGY, chain, serving


def scrape(api):
    families = text_string_to_metric_families(api.call("GET", "/metrics").body.decode())
    return {(s.name.removeprefix("pathfold_"), *s.labels.values()): s.value for f in families for s in f.samples}


def test_decisions_loads_and_the_bound(api):
    for request in (chain("a", 1, 300), chain("b", 2, 300), chain("c", 3, 300), chain("c", 3, 300), {}):
        api.submit(request)
    api.submit(chain("quote", 4), "?dry_run=true")
    api.call("DELETE", "/v1/requests/c")
    assert ("certificate_upper_bound",) not in scrape(api)
    api.service.certificate = certificate = Certificate(1250, api.service.snapshot().moment)
    expected = {
        ("decisions_total", "accepted"): 1,
        ("decisions_total", "standby"): 2,
        ("decisions_total", "departed"): 1,
        ("decision_seconds_count", "standby"): 2,
        ("call_seconds_count", "end_request"): 1,
        ("refusals_total", "422"): 1,
        ("accepted_requests",): 1,
        ("standby_requests",): 1,
        ("benefit",): 1000,
        ("upper_bound",): 1250,
        ("benefit_ratio",): 0.8,
        ("certificate_timestamp_seconds",): round(certificate.moment.time, 3),
        ("link_load_mbps", "m1-s2"): 600,
        ("server_load_mbps", "m1"): 300,
        ("server_capacity_mbps", "m1"): 400,
    }
    found = scrape(api)
    assert {key: found[key] for key in expected} == expected
    assert found["upper_bound_timestamp_seconds",] >= found["certificate_timestamp_seconds",]


def test_outages_and_the_displaced(api):
    api.submit(chain("web"))
    api.call("PUT", "/v1/drains/nodes/m1")
    found = scrape(api)
    assert [found[name,] for name in ("down_parts", "drained_parts", "displaced_requests")] == [0, 1, 1]


def test_switch_state_and_odd_names():
    class Half(Switching):
        def status(self):
            return {
                "switches": [{"name": "s1", "connected": True, "in_step": False, "policed": True, "requests": 3}],
                "cabling": [],
            }

    name = 'a"b\\{é}'
    topology = TOPOLOGY | {"links": [{"id": name, "ends": ["s1", "s2"], "capacity": 5}]}
    with serving(lambda _: parse_network(topology), switching=Half()) as api:
        found = scrape(api)
    assert [found[f"switch_{key}", "s1"] for key in ("connected", "in_step", "policed", "requests")] == [1, 0, 1, 3]
    assert found["link_capacity_mbps", name] == 5
