"""Writes a comparison as CSV files and plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ryu_app.simulation.files import write_csv
from ryu_app.simulation.measuring import Point, Run
from ryu_app.simulation.metrics import METRICS, Optimum, Summary, measured
from ryu_app.simulation.plots import new_figure, plain, save_figure, styles

_WIDE, _HALF = (7.2, 3.3), (5, 3.3)
_BARS_IN_A_ROW = 3


def write_report(folder: Path, runs: Mapping[str, Run], summaries: Mapping[str, Summary], optimum: Optimum) -> None:
    """Write summary.csv, timeline.csv, and the plots benefit, utilisation, waiting and metrics. Raises InputError."""
    write_csv(
        folder / "summary.csv",
        ["policy", *(metric.name for metric in METRICS)],
        [(label, *summary.values()) for label, summary in summaries.items()],
    )
    cut = Point._fields.index("borrowed_benefit")  # scripts may count columns, so newer ones follow the optimum
    points = ((label, t, point) for label, run in runs.items() for t, point in run.points.items())
    write_csv(
        folder / "timeline.csv",
        ["policy", *Point._fields[:cut], "optimum", *Point._fields[cut:]],
        [(label, *point[:cut], optimum.get(t), *point[cut:]) for label, t, point in points],
    )
    save_figure(_plot_benefit(runs, optimum), folder / "benefit")
    save_figure(_plot_utilisation(runs), folder / "utilisation")
    save_figure(_plot_waiting(runs), folder / "waiting")
    save_figure(_plot_metrics(summaries), folder / "metrics")


def _plot_benefit(runs: Mapping[str, Run], optimum: Optimum) -> Figure:
    figure = new_figure(1, size=_WIDE)
    [axes] = figure.axes
    axes.plot(list(optimum), list(optimum.values()), "ko-", markersize=4, linewidth=1, label="OPT_f")
    _over_time(axes, runs, "benefit")
    axes.set(title="Benefit served", ylabel="benefit", ylim=(0, None))
    return figure


def _plot_utilisation(runs: Mapping[str, Run]) -> Figure:
    figure = new_figure(2, size=_HALF)
    panels = {"link_utilisation": "Links between switches", "server_utilisation": "Servers"}
    for axes, (field, title) in zip(figure.axes, panels.items(), strict=True):
        _over_time(axes, runs, field)
        axes.set(title=title, ylabel="share of capacity in use", ylim=(0, 1.02))
    return figure


def _over_time(axes: Axes, runs: Mapping[str, Run], field: str) -> None:
    for (label, run), style in zip(runs.items(), styles(markers=False), strict=False):
        values = [getattr(point, field) for point in run.points.values()]
        axes.plot(list(run.points), values, label=plain(label), **style)
    axes.set(xlabel="time")


def _plot_waiting(runs: Mapping[str, Run]) -> Figure:
    figure = new_figure(1, size=_WIDE)
    [axes] = figure.axes
    longest = max((wait for run in runs.values() for wait in run.waits), default=0) or 1
    for (label, run), style in zip(runs.items(), styles(markers=False), strict=False):
        shares = [count / (run.arrivals or 1) for count in range(len(run.waits) + 1)]
        waits = [0, *sorted(run.waits), longest]
        axes.step(waits, [*shares, shares[-1]], where="post", label=plain(label), **style)
    axes.set(title="Waiting time", xlabel="time from arrival", ylabel="share of requests accepted", ylim=(0, 1.02))
    return figure


def _plot_metrics(summaries: Mapping[str, Summary]) -> Figure:
    metrics = [metric for metric in measured(summaries.values()) if metric.title]
    rows, names = math.ceil(len(metrics) / _BARS_IN_A_ROW), [plain(label) for label in summaries]
    figure = new_figure(_BARS_IN_A_ROW, rows, size=(3.2, 0.5 + 0.22 * len(names)), sharey=True)
    for spare in figure.axes[len(metrics) :]:
        spare.remove()
    for axes, metric in zip(figure.axes, metrics, strict=True):
        for place, (summary, style) in enumerate(zip(summaries.values(), styles(), strict=False)):
            value = summary[metric.name]
            bar = axes.barh(-place, value or 0, color=style["color"])
            axes.bar_label(bar, ["-" if value is None else format(value, metric.form)], padding=2, fontsize="small")
        axes.set_yticks(range(0, -len(names), -1), names)
        axes.set(title=metric.title, xmargin=0.25)
        if metric.logarithmic:
            axes.set_xscale("log")
            axes.tick_params(which="minor", labelbottom=False)
        else:
            axes.set_xlim(left=0)
    return figure
