"""Writes a sweep's results as tidy CSV files, tables and plots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ryu_app.simulation.adversary import ADVERSARIES
from ryu_app.simulation.comparison import Summary
from ryu_app.simulation.intervals import CONFIDENCE, Estimate, estimate
from ryu_app.simulation.report import STYLES, plain, save_figure, write_csv
from ryu_app.simulation.sweep import Cell, Result, Sweep

_MEASURES = ("active", "offered", "optimum", *Summary._fields)
_OF_LOANS = {"recalls": "Recalls", "mean_loan": "Mean loan"}
_BANDS = f"means of {{}} seeds, with {CONFIDENCE:.0%} confidence intervals"

Estimates = Mapping[tuple[Cell, str], Mapping[str, Estimate]]  # by cell and policy, then by measure


def write_sweep_report(folder: Path, sweep: Sweep, results: Sequence[Result]) -> str:
    """Write runs.csv, summary.csv, tables.md and a plot for each kind of traffic. Return the tables. Raises OSError."""
    rows = [(result, (result.active, result.offered, result.optimum, *result.summary)) for result in results]
    write_csv(
        folder / "runs.csv",
        [*Cell._fields, "policy", "seed", *_MEASURES],
        [(*result.cell, result.policy, result.seed, *values) for result, values in rows],
    )
    runs = defaultdict(list)
    for result, values in rows:
        runs[result.cell, result.policy].append(values)
    estimates = {
        key: dict(zip(_MEASURES, map(estimate, zip(*values, strict=True)), strict=True)) for key, values in runs.items()
    }
    write_csv(
        folder / "summary.csv",
        [*Cell._fields, "policy", "measure", "seeds", "mean", "low", "high"],
        [
            (
                *cell,
                policy,
                measure,
                sweep.seeds,
                mean,
                *((None, None) if margin is None else (mean - margin, mean + margin)),
            )
            for (cell, policy), measures in estimates.items()
            for measure, (mean, margin) in measures.items()
        ],
    )
    for traffic in sweep.traffic:
        figure = (_plot_adversary if traffic in ADVERSARIES else _plot_loads)(sweep, traffic, estimates)
        save_figure(figure, folder / traffic)
    tables = "\n".join(_tables(sweep, estimates))
    (folder / "tables.md").write_text(tables, encoding="utf-8")
    return tables


def _tables(sweep: Sweep, estimates: Estimates) -> Iterator[str]:
    def scores(cell: Cell, measure: str) -> list[str]:
        return [f"{estimates[cell, policy][measure].mean:.3f}" for policy in sweep.policies]

    lenders = [p for p in sweep.policies if any(estimates[cell, p]["mean_loan"].mean for cell in sweep.cells())]
    titles = [f"{policy}: {title}" if len(lenders) > 1 else title for policy in lenders for title in _OF_LOANS.values()]

    def loans(cell: Cell) -> list[str]:
        return [f"{estimates[cell, policy][measure].mean:.3f}" for policy in lenders for measure in _OF_LOANS]

    random, adversarial = [], []
    for cell in sweep.cells():
        if cell.load:
            active, offered, optimum = (estimates[cell, sweep.policies[0]][key].mean for key in _MEASURES[:3])
            shape = [f"{cell.spread:g}", f"{cell.load:g}", f"{active:.0f}", f"{optimum / (offered or 1):.3f}"]
            random.append([cell.network, cell.traffic, *shape, *scores(cell, "of_optimum"), *loans(cell)])
        else:
            adversarial.append([cell.network, cell.traffic, *scores(cell, "worst_of_optimum"), *loans(cell)])
    if random:
        yield "Benefit over OPT_f\n"
        header = ["Network", "Traffic", "Spread", "Load", "Active", "OPT_f / offered"]
        yield _table([*header, *sweep.policies, *titles], random)
    if adversarial:
        yield "Benefit over OPT_f at the worst end of a phase\n"
        yield _table(["Network", "Adversary", *sweep.policies, *titles], adversarial)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return Markdown that is also readable as it stands."""
    cells = [[cell.replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in cells)


def _plot_loads(sweep: Sweep, traffic: str, estimates: Estimates) -> Figure:
    figure = _figure(sweep, f"{traffic} traffic", len(sweep.networks), len(sweep.spreads))
    grid = figure.subplots(len(sweep.spreads), len(sweep.networks), sharex=True, sharey=True, squeeze=False)
    loads = sorted(sweep.loads)
    for row, spread in zip(grid, sweep.spreads, strict=True):
        for axes, network in zip(row, sweep.networks, strict=True):
            for policy, (colour, dash), marker in zip(sweep.policies, cycle(STYLES), cycle("os^xDv+")):
                found = [estimates[Cell(network, traffic, spread, load), policy]["of_optimum"] for load in loads]
                means = [each.mean for each in found]
                axes.errorbar(
                    *(loads, means, [each.margin or 0 for each in found]),
                    **{"color": colour, "linestyle": dash, "marker": marker, "markersize": 4, "capsize": 2},
                    label=plain(policy),
                )
            _finish(axes, f"{network}, spread {spread:g}", "load", "benefit / OPT_f")
    low, high = grid[0][0].get_ylim()
    grid[0][0].set_ylim(max(low, 0), min(high, 1.05))
    return figure


def _plot_adversary(sweep: Sweep, traffic: str, estimates: Estimates) -> Figure:
    figure = _figure(sweep, f"the {traffic} adversary", len(sweep.networks), 1)
    row = figure.subplots(1, len(sweep.networks), sharey=True, squeeze=False)[0]
    for axes, network in zip(row, sweep.networks, strict=True):
        for place, (policy, (colour, _)) in enumerate(zip(sweep.policies, cycle(STYLES))):
            mean, margin = estimates[Cell(network, traffic), policy]["worst_of_optimum"]
            axes.bar(place, mean, yerr=margin or 0, color=colour, capsize=3, label=plain(policy))
        axes.set(xticks=[], ylim=(0, 1.05))
        _finish(axes, network, "", "benefit / OPT_f, at worst")
    return figure


def _figure(sweep: Sweep, subject: str, columns: int, rows: int) -> Figure:
    figure = Figure(figsize=(max(7, 1 + 2.7 * columns), 1.2 + 2.5 * rows), layout="constrained")
    figure.suptitle(f"{subject}: {_BANDS.format(sweep.seeds) if sweep.seeds > 1 else 'one seed'}", fontsize="medium")
    return figure


def _finish(axes: Axes, title: str, across: str, up: str) -> None:
    axes.set(title=plain(title), xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    axes.label_outer()
