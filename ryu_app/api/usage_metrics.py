"""The Prometheus metrics of measured traffic. What is not measured has no series, so that it cannot be read as zero."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ryu_app.api.usage import UsageReport
from ryu_app.service.switching import Way

_LINK_RATES = {
    "used": "Mbit/s that a link has carried over the last seconds. In full duplex, in its busier direction.",
    "dropped": "Mbit/s that a link's switch ports have dropped over the last seconds.",
    "between_functions": "Mbit/s booked from one function to the next on a link's server, beside the link's load.",
}
_FUNCTION_RATES = {
    "reserved": "Mbit/s of traffic reserved into a function instance.",
    "borrowed": "Mbit/s of traffic on loan into a function instance.",
    "dropped": "Mbit/s that went into a function instance over the last seconds, and did not come back.",
}


def usage_families(report: UsageReport, network: Mapping[str, Any]) -> Iterator[Metric]:
    """Yield the metrics of requests, links and functions. ``network`` is the answer to GET /v1/network."""
    text = "1 if every switch has a fresh reading of its counters."
    yield GaugeMetricFamily("pathfold_usage_measured", text, float(not report.unmeasured))
    yield from _request_families(report)
    yield from _link_families(report, network)
    yield from _function_families(report, network)


def _request_families(report: UsageReport) -> list[Metric]:
    text = "The bytes that came in for a request, before its meters."
    entered = CounterMetricFamily("pathfold_request_bytes", text, labels=["request", "direction"])
    text = "The bytes of a request that its meters or its rules dropped."
    dropped = CounterMetricFamily("pathfold_request_dropped_bytes", text, labels=["request"])
    reserved = GaugeMetricFamily("pathfold_request_reserved_mbps", "Mbit/s reserved, by request.", labels=["request"])
    borrowed = GaugeMetricFamily("pathfold_request_borrowed_mbps", "Mbit/s on loan, by request.", labels=["request"])
    for entry in report.entries:
        if not (counted := report.traffic.requests.get(name := entry.id)):
            continue
        row = report.request_row(entry)
        entered.add_metric([name, "forward"], counted.totals[0])
        entered.add_metric([name, "reply"], counted.totals[1])
        dropped.add_metric([name], counted.totals[2])
        reserved.add_metric([name], row["reserved"])
        if row["borrowed"]:
            borrowed.add_metric([name], row["borrowed"])
    return [entered, dropped, reserved, borrowed]


def _link_families(report: UsageReport, network: Mapping[str, Any]) -> list[Metric]:
    text = "The bytes that a link has carried from one of its ends."
    carried = CounterMetricFamily("pathfold_link_bytes", text, labels=["link", "source"])
    for way, counted in report.traffic.ways.items():
        if way.kind == "link":
            carried.add_metric([way.name, way.side], counted.total)
    gauges = _gauges("link", _LINK_RATES, ["link"])
    for row in report.links(network["links"]) if report.traffic.ways else []:
        for key, family in gauges.items():
            if row.get(key) is not None:
                family.add_metric([row["id"]], row[key])
    return [carried, *gauges.values()]


def _function_families(report: UsageReport, network: Mapping[str, Any]) -> list[Metric]:
    labels = ["server", "function"]
    text = "0 if a function instance is down, and else 1. One on demand has no series while it is not running."
    up = GaugeMetricFamily("pathfold_function_up", text, labels=labels)
    text = "1 if a function instance or its server is drained."
    drained = GaugeMetricFamily("pathfold_function_drained", text, labels=labels)
    for node in network["nodes"]:
        for each in node.get("instances", ()):
            drained.add_metric([node["id"], each["function"]], node["drained"] or each["drained"])
            if each["health"] not in ("stopped", "starting"):
                up.add_metric([node["id"], each["function"]], each["health"] != "down")
    given = CounterMetricFamily("pathfold_function_bytes", "The bytes sent into a function instance.", labels=labels)
    gauges = _gauges("function", _FUNCTION_RATES, labels)
    for row in report.functions() if report.traffic.ways else []:
        if counted := report.traffic.ways.get(Way("function", row["id"], "in")):
            instance = report.network.instances[row["id"]]
            given.add_metric(instance, counted.total)
            for key, family in gauges.items():
                family.add_metric(instance, row[key])
    return [up, drained, given, *gauges.values()]


def _gauges(kind: str, texts: Mapping[str, str], labels: list[str]) -> dict[str, GaugeMetricFamily]:
    return {key: GaugeMetricFamily(f"pathfold_{kind}_{key}_mbps", text, labels=labels) for key, text in texts.items()}
