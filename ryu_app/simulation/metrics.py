"""The metrics of a run. ``METRICS`` drives every table, CSV file and plot; docs/simulation.md defines each."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from ryu_app.simulation.measuring import Run

Optimum = Mapping[float, float]  # OPT_f at each sampled moment
Summary = dict[str, float | None]  # by metric; None where there is nothing to measure


class Metric(NamedTuple):
    """One figure of a run."""

    name: str  # in CSV files, in the names of plots and in Python
    heading: str | None  # in the table of ``compare``, if it is shown there
    form: str
    title: str | None  # of its plot and its table in a sweep, if it has them
    measure: Callable[[Run, Optimum], float | None]
    of_loans: bool = False  # shown only where a policy lends
    logarithmic: bool = False  # in plots, since policies differ by orders of magnitude


def _mean_of(field: str) -> Callable[[Run, Optimum], float]:
    """Return the measure of a field of the points: its mean over the sampled moments."""
    return lambda run, optimum: statistics.fmean(getattr(run.points[t], field) for t in optimum)


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None


def _ratio(part: float, whole: float, otherwise: float | None) -> float | None:
    return part / whole if whole else otherwise


def _of_optimum(run: Run, optimum: Optimum) -> float | None:
    return _ratio(sum(run.points[t].benefit for t in optimum), sum(optimum.values()), 1)


def _accepted_of_optimum(run: Run, optimum: Optimum) -> float | None:
    firm = sum(run.points[t].benefit - run.points[t].borrowed_benefit for t in optimum)
    return _ratio(firm, sum(optimum.values()), 1)


def _worst_of_optimum(run: Run, optimum: Optimum) -> float:
    return min((run.points[t].benefit / best for t, best in optimum.items() if best), default=1)


def _p95_wait(run: Run, _: Optimum) -> float:
    return sorted(run.waits)[math.ceil(0.95 * len(run.waits)) - 1] if run.waits else 0


# Scripts may count columns, so a new metric goes at the end.
# fmt: off
METRICS = (
    Metric("benefit", "benefit", ".6g", None, _mean_of("benefit")),
    Metric("of_optimum", "of OPT_f", ".3f", "Benefit over OPT_f", _of_optimum),
    Metric("worst_of_optimum", "worst", ".3f", None, _worst_of_optimum),
    Metric("link_utilisation", "links", ".0%", "Link utilisation", _mean_of("link_utilisation")),
    Metric("server_utilisation", "servers", ".0%", "Server utilisation", _mean_of("server_utilisation")),
    Metric("served", "served", ".0%", "Share ever accepted", lambda run, _: _ratio(len(run.waits), run.arrivals, 1)),
    Metric("mean_wait", "mean wait", ".3g", "Mean waiting time", lambda run, _: _mean(run.waits) or 0),
    Metric("p95_wait", "p95 wait", ".3g", None, _p95_wait),
    Metric("seconds", None, ".3g", None, lambda run, _: run.seconds),
    Metric("accepted_of_optimum", "accepted alone", ".3f", None, _accepted_of_optimum, of_loans=True),
    Metric("recalls", "recalls", ".3f", None, lambda run, _: run.recalls / (run.decisions or 1), of_loans=True),
    Metric("mean_loan", "mean loan", ".3g", None, lambda run, _: run.time_on_loan / (run.loans or 1), of_loans=True),
    Metric("acceptance", "acceptance", ".0%", "Acceptance ratio on arrival",
           lambda run, _: _ratio(run.accepted_at_once, run.arrivals, None)),
    Metric("hops", "hops", ".2f", "Mean hops", lambda run, _: _mean(run.hops)),
    Metric("delay_ms", "delay (ms)", ".4g", "Mean delay (ms)", lambda run, _: _mean(run.delays)),
    Metric("decision_ms", "decision (ms)", ".3f", "Time per decision (ms)",
           lambda run, _: _ratio(1000 * run.decision_seconds, run.decisions, None), logarithmic=True),
    Metric("displaced", "displaced", ".0f", "Requests displaced",
           lambda run, _: run.displaced if run.failures else None),
)
# fmt: on


def summarize(run: Run, optimum: Optimum) -> Summary:
    """Return every metric of a run."""
    return {metric.name: metric.measure(run, optimum) for metric in METRICS}


def measured(summaries: Collection[Summary], lending: bool = False) -> list[Metric]:
    """Return the metrics that have a value in any of the runs."""
    return [
        metric
        for metric in METRICS
        if (lending or not metric.of_loans) and any(summary[metric.name] is not None for summary in summaries)
    ]
