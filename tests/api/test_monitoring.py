"""The files for Prometheus and Grafana, judged by Prometheus's own tool."""

import json
import re
import shutil
import subprocess

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from ryu_app import parse_network
from ryu_app.examples import MONITORING
from tests.api.harness import TOPOLOGY, chain, serving, unavailable
from tests.api.measuring import Measuring
from tests.running import eventually

ALERTS = {
    rule["alert"].removeprefix("Pathfold"): rule
    for group in yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"]
    for rule in group["rules"]
}
PANELS = json.loads((MONITORING / "grafana.json").read_text())["panels"]
TARGETS = [target for panel in PANELS for target in panel["targets"]]
LINK, FUNCTION, SWITCH = {"link": "north"}, {"server": "m1", "function": "ids"}, {"switch": "s1"}
WEB = {"request": "web"}
# For each alert, the samples of the leader that differ from a healthy one's, and the labels that the alert gets.
FAULTS = {
    "ThreadDied": ({"dead_threads": 1}, {}),
    "CommitFailed": ({"commit_failed": 1}, {}),
    "DatabaseFailed": ({"database_failed": 1}, {}),
    "ReloadFailed": ({"reload_failed": 1}, {}),
    "TopologyDiffers": ({"topology_differs": 1}, {}),
    "RequestsDisplaced": ({"displaced_requests": 2}, {}),
    "FunctionSkipped": ({"skipping_requests": 1}, {}),
    "TapMissing": ({"missing_tap_requests": 1}, {}),
    "ShareMissing": ({"missing_share_requests": 1}, {}),
    "RequestsUnprotected": ({"unprotected_requests": 1}, {}),
    "RequestOverDemand": ({"request_dropped_bytes_total": 300}, WEB),
    "LinkDown": ({"link_up": 0}, LINK),
    "FunctionDown": ({"function_up": 0}, FUNCTION),
    "SwitchDisconnected": ({"switch_connected": 0, "switch_in_step": 0, "ready": 0, "usage_measured": 0}, SWITCH),
    "SwitchNotInStep": ({"switch_in_step": 0, "ready": 0}, SWITCH),
    "SwitchWarning": ({"switch_warnings": 1}, {}),
    "CablingMismatch": ({"cabling_mismatches": 1}, {}),
    "LinkNearlyFull": ({"link_used_mbps": 950}, LINK),
    "UsageNotMeasured": ({"usage_measured": 0}, {}),
}
HARMLESS = [
    {},
    {"link_up": 0, "link_drained": 1, "function_up": 0, "function_drained": 1},
    {"link_up": 0, "link_end_drained": 1, "switch_connected": 0, "switch_drained": 1},
    {"request_dropped_bytes_total": 1000, "request_reserved_mbps": 0},  # it is meant to drop
]


def promtool(*words, text=None):
    if not shutil.which("promtool"):
        unavailable("promtool is not installed: it is in Debian's package prometheus")
    done = subprocess.run(["promtool", *map(str, words)], input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def scraped():
    """The metrics of a healthy controller with a loan, a tap, and two functions in a row on one server."""
    server = TOPOLOGY["nodes"]["m1"] | {"functions": {"firewall": {}, "ids": {}, "capture": {"mode": "tap"}}}
    topology = TOPOLOGY | {"nodes": TOPOLOGY["nodes"] | {"m1": server}, "admission": {"lend": True}}
    with serving(lambda _: parse_network(topology), switching=Measuring()) as api:
        api.submit(chain("web", chain="firewall ids"))
        api.submit(chain("lent", 81, benefit=1e-6))
        eventually(lambda: api.get("/v1/status")["borrowers"])
        return api.call("GET", "/metrics").body.decode()


def samples_in(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_the_configuration_the_rules_and_a_scrape_are_valid(scraped):
    promtool("check", "config", MONITORING / "prometheus.yaml")
    promtool("check", "rules", MONITORING / "alerts.yaml")
    promtool("check", "metrics", text=scraped)


def test_a_drained_node_is_shown_on_its_links_and_as_a_switch():
    with serving(switching=Measuring()) as api:
        api.call("PUT", "/v1/drains/nodes/s1")
        samples = samples_in(api.call("GET", "/metrics").body.decode())
    drained = [(each.name, *each.labels.values()) for each in samples if each.name.endswith("_drained") and each.value]
    links = [("pathfold_link_end_drained", name) for name in ("h1-s1", "north", "south")]
    assert drained == [*links, ("pathfold_switch_drained", "s1")]


def test_every_metric_and_label_that_a_rule_or_a_panel_names_exists(scraped):
    labels = {sample.name: sample.labels.keys() for sample in samples_in(scraped)}
    texts = [(rule["expr"], str(rule["annotations"])) for rule in ALERTS.values()]
    for query, words in texts + [(target["expr"], target.get("legendFormat", "")) for target in TARGETS]:
        names = set(re.findall(r"pathfold_\w+", query))
        assert names <= labels.keys(), query
        known = {"job", "instance"}.union(*(labels[name] for name in names))
        assert set(re.findall(r"\{\{(?: \$labels\.)?(\w+)", words)) <= known, words


def series(scraped, instance, changes):
    """Return half an hour of a controller's metrics, with one link, function and request. Counters are per minute."""
    ours = (LINK | FUNCTION | SWITCH | WEB | {"direction": "forward", "source": "s1", "le": "+Inf"}).items()
    values = {"request_bytes_total": 1000, "request_dropped_bytes_total": 0} | changes
    found = [{"series": f'up{{job="pathfold",instance="{instance}"}}', "values": "1x30"}]
    for sample in samples_in(scraped):
        if sample.labels.items() <= ours or "operation" in sample.labels:
            value = values.get(sample.name.removeprefix("pathfold_"), sample.value)
            grows = sample.name.endswith(("_total", "_bucket"))
            found.append(
                {
                    "series": selector(sample.name, sample.labels | {"job": "pathfold", "instance": instance}),
                    "values": f"0+{value:f}x30" if grows else f"{value:f}x30",
                }
            )
    return found


def selector(name, labels):
    return name + "{" + ",".join(f'{key}="{value}"' for key, value in labels.items()) + "}"


def expect(tmp_path, cases):
    """Have promtool check, for some series each, that queries give samples of value 1 with just these labels."""
    tests = [
        {
            "interval": "1m",
            "input_series": given,
            "promql_expr_test": [
                {"expr": query, "eval_time": "20m", "exp_samples": [{"labels": each, "value": 1} for each in found]}
                for query, found in queries.items()
            ],
        }
        for given, queries in cases
    ]
    document = {"rule_files": [str(MONITORING / "alerts.yaml")], "evaluation_interval": "1m", "tests": tests}
    (tmp_path / "test.yaml").write_text(json.dumps(document))
    promtool("test", "rules", tmp_path / "test.yaml")


def test_each_fault_fires_its_alert_once_and_no_other(scraped, tmp_path):
    def firing(*alerts):
        query = 'count without (severity, alertstate, job, instance) (ALERTS{alertstate="firing"})'
        return {query: [selector("", {"alertname": f"Pathfold{name}"} | labels) for name, labels in alerts]}

    as_follower = {"leader": 0, "ready": 0, "switch_in_step": 0, "usage_measured": 0, "link_up": 0}
    follower = series(scraped, "b", as_follower | {"displaced_requests": 2})
    stopped = [{"series": 'up{job="pathfold",instance="a"}', "values": "0x30"}]
    cases = [(series(scraped, "a", changes) + follower, firing()) for changes in HARMLESS]
    for name, (changes, labels) in FAULTS.items():
        cases.append((series(scraped, "a", changes) + follower, firing((name, labels))))
    cases += [(given, firing(("NoLeader", {}), ("ControllerDown", {}))) for given in (stopped, stopped + follower)]
    assert ALERTS.keys() == {*FAULTS, "NoLeader", "ControllerDown"}
    expect(tmp_path, cases)


def test_each_panels_query_runs_and_finds_something(scraped, tmp_path):
    busy = {"link_up": 0, "function_up": 0, "link_borrowed_mbps": 1, "function_borrowed_mbps": 1}
    given = series(scraped, "a", busy | {"link_dropped_mbps": 1})
    queries = [target["expr"].replace("$job", "pathfold").replace("$__rate_interval", "5m") for target in TARGETS]
    expect(tmp_path, [(given, {f"group({query})": ["{}"] for query in queries})])
