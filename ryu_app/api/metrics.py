"""Prometheus metrics: counts kept as things happen, and the state as it is at each scrape."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ryu_app.api.usage import UsageReport
from ryu_app.api.usage_metrics import usage_families
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)
_OUTCOMES = ("accepted", "standby", "updated", "departed")
_USAGE = {"load": ("load_mbps", "Mbit/s reserved"), "capacity": ("capacity_mbps", "Mbit/s in all")}
_USAGE |= {"price": ("price", "The unit price, for each Mbit/s")}
_HEALTH = {"up": ("up", "1 if up"), "drained": ("drained", "1 if drained")}
_SWITCH = {
    "connected": ("connected", "1 if connected"),
    "drained": _HEALTH["drained"],
    "in_step": ("in_step", "1 if it holds the rules that it should"),
    "requests": ("requests", "Requests with rules on it"),
    "policed": ("policed", "1 if meters hold requests to their demand"),
}


class _Scrape(NamedTuple):
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


class Metrics:
    """The metrics of one service, in a registry of their own. It takes over ``service.on_decision``."""

    def __init__(self, service: Service, runtime: Runtime) -> None:
        self._service = service
        self._runtime = runtime
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        decisions = Counter("pathfold_decisions", "Arrivals, updates and departures.", ["outcome"], registry=registry)
        latency = self._histogram("decision", "The engine's time for a decision, without disk or switches.", "outcome")
        by_outcome = {o: (decisions.labels(o), latency.labels(o)) for o in _OUTCOMES}
        self._calls = self._histogram("call", "The time to answer a call, with disk and switches.", "operation")
        self._refusals = Counter("pathfold_refusals", "Calls that were refused.", ["status"], registry=registry)

        def on_decision(outcome: str, seconds: float) -> None:
            count, histogram = by_outcome[outcome]
            count.inc()
            histogram.observe(seconds)

        service.on_decision = on_decision

    def _histogram(self, name: str, text: str, label: str) -> Histogram:
        return Histogram(f"pathfold_{name}_seconds", text, [label], buckets=_SECONDS, registry=self._registry)

    def timer(self, operation: str) -> Callable[[float], None]:
        """Return what records the duration of an operation's calls. Its series appear with the first call."""
        return lambda seconds: self._calls.labels(operation).observe(seconds)

    def count_refusal(self, status: int) -> None:
        """Count a call that was refused."""
        self._refusals.labels(str(status)).inc()

    def render(self) -> bytes:
        """Return everything in Prometheus's text format."""
        counted = list(self._registry.collect())
        for family in counted:  # OpenMetrics' creation times would only add series
            family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
        counted.append(CounterMetricFamily("pathfold_expired", "Requests whose ttl ran out.", self._service.expired))
        for name, text, kind in (("loans", "Loans made.", "lent"), ("recalls", "Loans taken back.", "recalled")):
            counted.append(CounterMetricFamily(f"pathfold_{name}", text, self._service.loan_events.get(kind, 0)))
        status, network = self._service.status(), self._service.network_state()
        counted += usage_families(UsageReport(self._service), network)
        return self._runtime.offload(
            lambda: generate_latest(_Scrape([*counted, *_totals(status), *_parts(status, network)]))
        )


def _totals(status: Mapping[str, Any]) -> Iterator[Metric]:
    certificate = status["certificate"] or {}
    warnings = sum(len(switch.get("warnings", ())) for switch in status["switches"])
    for name, text, value in (
        ("down_parts", "Links and nodes that have failed.", len(status["down"])),
        ("drained_parts", "Links, nodes and function instances that are drained.", len(status["drained"])),
        ("displaced_requests", "Requests that wait because they lost their realization.", status["displaced"]),
        ("skipping_requests", "Requests that skip a function, under fail_open.", status["skipping"]),
        ("unchecked_functions", "Function instances that have passed no probe.", len(status["unchecked"])),
        ("silent_parts", "Links and functions that have stopped passing probes.", len(status["silent"])),
        ("missing_tap_requests", "Requests with a tap that gets no copy.", status.get("missing_taps")),
        ("missing_share_requests", "Split requests that have lost a share.", status.get("missing_shares", 0)),
        ("closing_requests", "Requests with a closing walk.", status.get("closing", 0)),
        ("staying_requests", "Requests that stay on what is drained with grace.", status.get("staying", 0)),
        ("unprotected_requests", "Requests that lack protection that they asked for.", status.get("unprotected", 0)),
        ("accepted_requests", "Requests being served.", status["accepted"]),
        ("standby_requests", "Requests waiting.", status["standby"]),
        ("benefit", "The total benefit being served.", status["benefit"]),
        ("borrowing_requests", "Requests that wait, and have a loan.", status["borrowers"]),
        ("borrowed_benefit", "The total benefit on loan. It is no part of the benefit.", status["borrowed_benefit"]),
        ("benefit_ratio_with_loans", "Both benefits together, over the upper bound.", status["ratio_with_loans"]),
        ("upper_bound", "An upper bound on the fractional optimum.", status["upper_bound"]),
        ("benefit_ratio", "The benefit over the upper bound. An outage lowers both.", status["ratio"]),
        ("upper_bound_timestamp_seconds", "The moment that the bound and the ratio refer to.", status["time"]),
        ("certificate_upper_bound", "The last bound that was worked out in full.", certificate.get("upper_bound")),
        ("certificate_timestamp_seconds", "The moment that this bound refers to.", certificate.get("time")),
        ("conditions_hold", "1 if the theorem's conditions hold.", status["conditions_hold"]),
        ("leader", "1 if this controller leads.", status["role"] == "leader"),
        ("epoch", "The latest leader's epoch, which rises at each takeover.", status["epoch"]),
        ("topology_differs", "1 if the topology file is not the network in force.", status["topology_differs"]),
        (
            "reload_failed",
            "1 if the last reload failed, so older files are in force.",
            bool(status.get("reload_error")),
        ),
        ("commit_failed", "1 while changes cannot be recorded, as on a full disk.", bool(status.get("commit_error"))),
        ("database_failed", "1 while the shared database cannot be used.", bool(status["database_error"])),
        ("dead_threads", "Threads that the controller needs and that have died.", len(status.get("dead_threads", ()))),
        ("ready", "1 if every switch is connected and in step.", status["ready"]),
        ("cabling_mismatches", "Places where the network contradicts the topology file.", len(status["cabling"])),
        ("switch_warnings", "Foreign rules that outrank Pathfold's, and switches without meters.", warnings),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"pathfold_{name}", text, float(value))


def _parts(status: Mapping[str, Any], network: Mapping[str, Any]) -> Iterator[Metric]:
    wanted = _USAGE | _HEALTH | ({"borrowed": ("borrowed_mbps", "Mbit/s on loan")} if status["lend"] else {})
    drained = {node["id"] for node in network["nodes"] if node["drained"]}
    links = [link | {"end_drained": not drained.isdisjoint(link["ends"])} for link in network["links"]]
    yield from _gauges("link", links, wanted | {"end_drained": ("end_drained", "1 if a node at its end is drained")})
    yield from _gauges("server", [node for node in network["nodes"] if node["kind"] == "server"], wanted)
    switches = [switch | {"id": switch["name"], "drained": switch["name"] in drained} for switch in status["switches"]]
    yield from _gauges("switch", switches, _SWITCH)
    text = "1 for the state that it is in, by function instance on demand."
    states = GaugeMetricFamily("pathfold_on_demand_state", text, labels=["function", "state"])
    for row in status["on_demand"]:
        states.add_metric([row["name"], row["state"]], 1)
    yield states
    for unit in ("packets", "bytes"):
        text = f"The {unit} that came in by a port and matched no request."
        family = CounterMetricFamily(f"pathfold_unmatched_{unit}", text, labels=["switch", "port"])
        for row in status["unmatched"]:
            family.add_metric([row["switch"], str(row["port"])], row[unit])
        yield family


def _gauges(kind: str, parts: Sequence[Mapping[str, Any]], wanted: Mapping[str, tuple[str, str]]) -> Iterator[Metric]:
    for key, (suffix, text) in wanted.items():
        family = GaugeMetricFamily(f"pathfold_{kind}_{suffix}", f"{text}, by {kind}.", labels=[kind])
        for part in parts:
            family.add_metric([part["id"]], float(part[key]))
        yield family
