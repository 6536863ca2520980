"""A sweep's plots: each metric against each axis that was varied, with confidence intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ryu_app.simulation.adversary import ADVERSARIES
from ryu_app.simulation.intervals import CONFIDENCE, Estimate
from ryu_app.simulation.metrics import Metric
from ryu_app.simulation.options import Note
from ryu_app.simulation.plots import new_figure, plain, save_figure, styles
from ryu_app.simulation.sweep import AXES, Cell

Estimates = Mapping[tuple[Cell, str, str], Estimate]  # by cell, policy and measure

_MAX_ROWS = 64
_APART = 0.008  # of an axis


def write_plots(folder: Path, estimates: Estimates, metrics: Sequence[Metric], seeds: int, note: Note) -> None:
    """Write the plots TRAFFIC[-METRIC][-by-AXIS]. The first axis and the benefit are not named. Raises InputError."""
    basis = f"means of {seeds} seeds, with {CONFIDENCE:.0%} confidence intervals" if seeds > 1 else "one seed"
    for traffic in dict.fromkeys(cell.traffic for cell, _, _ in estimates):
        plots = _Plots({key: each for key, each in estimates.items() if key[0].traffic == traffic})
        if traffic in ADVERSARIES:
            figure = plots.bars("worst_of_optimum", "Benefit over OPT_f, at worst")
            figure.suptitle(f"The {traffic} adversary: {basis}", fontsize="medium")
            save_figure(figure, folder / traffic)
            continue
        axes = [axis for axis in plots.varied if axis != "spread"] or ["load"]
        for axis in axes:
            if len(plots.rows(axis)) > _MAX_ROWS:
                note(f"no plots against {AXES[axis]}, since each would have over {_MAX_ROWS} rows; see summary.csv")
                continue
            for metric in metrics:
                figure = plots.lines(axis, metric)
                figure.suptitle(f"{traffic.capitalize()} traffic: {basis}", fontsize="medium")
                name = traffic if metric.name == "of_optimum" else f"{traffic}-{metric.name}"
                save_figure(figure, folder / (name if axis == axes[0] else f"{name}-by-{axis}"))


class _Plots:
    """Draws one kind of traffic, with a column for each network and a row for each combination of the other axes."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates
        self._cells = list(dict.fromkeys(cell for cell, _, _ in estimates))
        self._policies = list(dict.fromkeys(policy for _, policy, _ in estimates))
        self._networks = list(dict.fromkeys(cell.network for cell in self._cells))
        self.varied = [axis for axis in AXES if len(self._values(axis)) > 1]

    def rows(self, across: str | None) -> list[Cell]:
        """Return a cell of the first network for each row of a plot against the axis ``across``."""
        first = self._cells[0]
        fixed = ["network", across] if across else ["network"]
        return [cell for cell in self._cells if all(getattr(cell, name) == getattr(first, name) for name in fixed)]

    def lines(self, across: str, metric: Metric) -> Figure:
        """Return a metric against an axis. The policies stand a little apart, so that no interval hides another."""
        figure, panels = self._panels(across, metric.title or "")
        values = sorted(self._values(across))
        for axes, cell in panels:
            for place, (policy, style) in enumerate(zip(self._policies, styles(), strict=False)):
                shift = (place - (len(self._policies) - 1) / 2) * _APART * (values[-1] - values[0])
                keys = {value: (cell._replace(**{across: value}), policy, metric.name) for value in values}  # type: ignore[arg-type]
                found = {value: self._estimates[key] for value, key in keys.items() if key in self._estimates}
                means, margins = [each.mean for each in found.values()], [each.margin or 0 for each in found.values()]
                axes.errorbar([x + shift for x in found], means, margins, capsize=2, label=plain(policy), **style)
            axes.set_xlabel(AXES[across])
            axes.locator_params("x", integer=across in ("servers", "functions"))
            axes.label_outer()
        if metric.logarithmic:
            figure.axes[0].set_yscale("log")
        else:  # an interval may reach past what is possible
            low, high = figure.axes[0].get_ylim()
            is_share = all(each.mean <= 1 for key, each in self._estimates.items() if key[2] == metric.name)
            figure.axes[0].set_ylim(max(low, -0.02 * high), min(high, 1.05) if is_share else high)
        return figure

    def bars(self, measure: str, title: str) -> Figure:
        """Return a share as a bar for each policy."""
        figure, panels = self._panels(None, title)
        for axes, cell in panels:
            for place, (policy, style) in enumerate(zip(self._policies, styles(), strict=False)):
                mean, margin = self._estimates[cell, policy, measure]
                axes.bar(place, mean, yerr=margin or 0, color=style["color"], capsize=3, label=plain(policy))
            axes.set(xticks=[], ylim=(0, 1.05))
            axes.label_outer()
        return figure

    def _values(self, axis: str) -> set[float]:
        return {getattr(cell, axis) for cell in self._cells}

    def _panels(self, across: str | None, title: str) -> tuple[Figure, list[tuple[Axes, Cell]]]:
        rows = self.rows(across)
        figure = new_figure(len(self._networks), len(rows), sharex=True, sharey=True)
        cells = [cell._replace(network=network) for cell, network in product(rows, self._networks)]
        for axes, cell in zip(figure.axes, cells, strict=True):
            values = {name: getattr(cell, axis) for axis, name in AXES.items() if axis != across}
            parts = [plain(cell.network), *(f"{name} {value:g}" for name, value in values.items() if value is not None)]
            lines = (", ".join(parts[at : at + 2]) for at in range(0, len(parts), 2))
            axes.set_title("\n".join(lines), fontsize="medium")
            axes.set_ylabel(title)
        return figure, list(zip(figure.axes, cells, strict=True))
