"""Writes a sweep's results as tidy CSV files, tables and plots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ryu_app.model.errors import printable
from ryu_app.model.output import write_file
from ryu_app.simulation.files import markdown_table, write_csv
from ryu_app.simulation.intervals import estimate
from ryu_app.simulation.metrics import METRICS, Metric, Summary, measured
from ryu_app.simulation.options import Note
from ryu_app.simulation.sweep import AXES, Cell, Result
from ryu_app.simulation.sweep_plots import Estimates, write_plots
from ryu_app.simulation.theorem import describe

_OF_TRACE = ("active", "offered", "optimum")
_MEASURES = (*_OF_TRACE, *(metric.name for metric in METRICS))
_OF_LOANS = {"recalls": "Recalls", "mean_loan": "Mean loan"}
_FIRST = Cell._fields.index("servers")  # scripts may count columns, so a cell's later fields go at the end of a row


def write_sweep_report(folder: Path, results: Sequence[Result], note: Note) -> str:
    """Write runs.csv, summary.csv, tables.md and the plots. Return the tables. Raises InputError."""
    write_csv(
        folder / "runs.csv",
        [*Cell._fields[:_FIRST], "policy", "seed", *_MEASURES, *Cell._fields[_FIRST:], "phi", "broken_conditions"],
        map(_run_row, results),
    )
    values: dict[tuple[Cell, str, str], list[float]] = defaultdict(list)
    for result in results:
        for measure, value in _measures(result).items():
            if value is not None:
                values[result.cell, result.policy, measure].append(value)
    estimates = {key: estimate(each) for key, each in values.items()}
    write_csv(
        folder / "summary.csv",
        [*Cell._fields[:_FIRST], "policy", "measure", "seeds", "mean", "low", "high", *Cell._fields[_FIRST:]],
        [
            (*cell[:_FIRST], policy, measure, len(values[cell, policy, measure]), each.mean, *each.ends, *cell[_FIRST:])
            for (cell, policy, measure), each in estimates.items()
        ],
    )
    metrics = [metric for metric in measured([result.summary for result in results]) if metric.title]
    tables = "\n".join([*_Tables(estimates).all(metrics), *_verdicts(results)])
    write_file(folder / "tables.md", tables)
    write_plots(folder, estimates, metrics, max(result.seed for result in results), note)
    return tables


def _measures(result: Result) -> Summary:
    return {name: getattr(result, name) for name in _OF_TRACE} | result.summary


def _run_row(result: Result) -> list[object]:
    cell, (phi, broken) = result.cell, result.coverage
    measures = _measures(result).values()
    return [*cell[:_FIRST], result.policy, result.seed, *measures, *cell[_FIRST:], phi, " ".join(broken)]


def _verdicts(results: Sequence[Result]) -> Iterator[str]:
    """Yield, for each network, Phi and how many of its traces the theorem covers."""
    traces = {(result.cell, result.seed): result.coverage for result in results}
    for network in dict.fromkeys(cell.network for cell, _ in traces):
        lines = describe([coverage for (cell, _), coverage in traces.items() if cell.network == network])
        yield f"{printable(network)}: " + "\n".join(lines) + "\n"


class _Tables:
    """Markdown tables with a row for each cell, and a column for each policy."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates
        self._cells = list(dict.fromkeys(cell for cell, _, _ in estimates))
        self._policies = list(dict.fromkeys(policy for _, policy, _ in estimates))

    def all(self, metrics: Sequence[Metric]) -> Iterator[str]:
        """Yield the titles and the tables: first the benefit, and then each other metric with its interval."""
        lenders = [p for p in self._policies if any(self._mean(cell, p, "mean_loan") for cell in self._cells)]
        loans = {
            f"{policy}: {title}" if len(lenders) > 1 else title: self._means(policy, measure)
            for policy in lenders
            for measure, title in _OF_LOANS.items()
        }
        if random := [cell for cell in self._cells if cell.load]:
            trace = {"Active": self._means(self._policies[0], "active", ".0f"), "OPT_f / offered": self._carried}
            scores = {policy: self._means(policy, "of_optimum") for policy in self._policies}
            yield "Benefit over OPT_f\n"
            yield _table(random, "Traffic", [*trace.items(), *scores.items(), *loans.items()])
        if adversarial := [cell for cell in self._cells if not cell.load]:
            scores = {policy: self._means(policy, "worst_of_optimum") for policy in self._policies}
            yield "Benefit over OPT_f at the worst end of a phase\n"
            yield _table(adversarial, "Adversary", [*scores.items(), *loans.items()])
        for metric in metrics:
            if metric.name != "of_optimum":
                yield f"{metric.title}\n"
                yield _table(self._cells, "Traffic", [(p, self._intervals(p, metric)) for p in self._policies])

    def _mean(self, cell: Cell, policy: str, measure: str) -> float:
        return self._estimates[cell, policy, measure].mean

    def _carried(self, cell: Cell) -> str:
        offered, optimum = (self._mean(cell, self._policies[0], measure) for measure in ("offered", "optimum"))
        return f"{optimum / (offered or 1):.3f}"

    def _means(self, policy: str, measure: str, form: str = ".3f") -> Callable[[Cell], str]:
        return lambda cell: format(self._mean(cell, policy, measure), form)

    def _intervals(self, policy: str, metric: Metric) -> Callable[[Cell], str]:
        def text(cell: Cell) -> str:
            found = self._estimates.get((cell, policy, metric.name), ())
            return " +/- ".join(format(value, metric.form) for value in found if value is not None) or "-"

        return text


def _table(cells: Sequence[Cell], traffic: str, columns: Sequence[tuple[str, Callable[[Cell], str]]]) -> str:
    axes = [axis for axis in AXES if any(getattr(cell, axis) is not None for cell in cells)]
    rows = []
    for cell in cells:
        values = ("" if (value := getattr(cell, axis)) is None else f"{value:g}" for axis in axes)
        rows.append([cell.network, cell.traffic, *values, *(text(cell) for _, text in columns)])
    header = ["Network", traffic, *(AXES[axis].capitalize() for axis in axes), *(title for title, _ in columns)]
    return markdown_table(header, rows)
