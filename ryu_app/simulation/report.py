"""Writes a comparison as CSV files and plots."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ryu_app.simulation.comparison import Point, Run, Summary, summarize

# Told apart by dash as well as by colour.
STYLES = (("#0072b2", "-"), ("#d55e00", "--"), ("#009e73", "-."), ("#cc79a7", ":"), ("#e69f00", "-"), ("#555", "--"))
_FORMATS: dict[str, dict[str, None]] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def write_report(folder: Path, runs: Mapping[str, Run], optimum: dict[float, float]) -> None:
    """Write summary.csv, timeline.csv, and the plots benefit, utilisation and waiting. Raises OSError."""
    write_csv(
        folder / "summary.csv",
        ["policy", *Summary._fields],
        [(name, *summarize(run, optimum)) for name, run in runs.items()],
    )
    cut = Point._fields.index("borrowed_benefit")  # scripts may count columns, so newer ones follow the optimum
    points = ((name, t, point) for name, run in runs.items() for t, point in run.points.items())
    write_csv(
        folder / "timeline.csv",
        ["policy", *Point._fields[:cut], "optimum", *Point._fields[cut:]],
        [(name, *point[:cut], optimum.get(t, ""), *point[cut:]) for name, t, point in points],
    )

    figure, [axes] = _figure("Benefit served")
    axes.plot(list(optimum), list(optimum.values()), "ko-", markersize=4, linewidth=1, label="OPT_f")
    _over_time(axes, runs, "benefit", "benefit")
    save_figure(figure, folder / "benefit")

    figure, (links, servers) = _figure("Links between switches", "Servers")
    for axes, field in ((links, "link_utilisation"), (servers, "server_utilisation")):
        _over_time(axes, runs, field, "share of capacity in use")
        axes.set_ylim(0, 1.02)
    save_figure(figure, folder / "utilisation")

    figure, [axes] = _figure("Waiting time")
    longest = max((wait for run in runs.values() for wait in run.waits if wait < math.inf), default=0) or 1
    for (name, run), (colour, dash) in zip(runs.items(), cycle(STYLES)):
        waits = sorted(wait for wait in run.waits if wait < math.inf)
        shares = [count / (len(run.waits) or 1) for count in range(len(waits) + 1)]
        axes.step([0, *waits, longest], [*shares, shares[-1]], dash, where="post", color=colour, label=plain(name))
    axes.set(xlabel="time from arrival", ylabel="share of requests accepted by then", ylim=(0, 1.02))
    save_figure(figure, folder / "waiting")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. None is an empty cell."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in rows)


def _figure(*titles: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5 + 3 * len(titles), 4.5), layout="constrained")
    for position, title in enumerate(titles, 1):
        figure.add_subplot(1, len(titles), position, title=title).grid(alpha=0.3)
    return figure, figure.axes


def _over_time(axes: Axes, runs: Mapping[str, Run], field: str, label: str) -> None:
    for (name, run), (colour, dash) in zip(runs.items(), cycle(STYLES)):
        values = [getattr(point, field) for point in run.points.values()]
        axes.plot(list(run.points), values, dash, color=colour, label=plain(name))
    axes.set(xlabel="time", ylabel=label, ylim=(0, None))


def plain(name: str) -> str:
    """Return a name as a label. Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return " " + name.replace("$", r"\$")


def save_figure(figure: Figure, stem: Path) -> None:
    """Add the legend, and write a plot in each format. The same plot gives the same bytes."""
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "pathfold"}):  # publishers refuse the default, Type 3 fonts
        for suffix, metadata in _FORMATS.items():
            figure.savefig(stem.with_suffix(suffix), dpi=120, metadata=metadata)
