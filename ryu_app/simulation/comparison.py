"""``compare_policies``: several policies on one trace, against OPT_f at evenly spaced moments."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ryu_app.admission.policies.naming import PolicyFactory
from ryu_app.admission.state.retry_order import RetryOrder
from ryu_app.model.errors import InputError, printable
from ryu_app.simulation.contenders import Contender, labels, note_idle_retry_order
from ryu_app.simulation.files import as_network, make_folder
from ryu_app.simulation.measuring import Run, measure
from ryu_app.simulation.metrics import Summary, measured, summarize
from ryu_app.simulation.optimum_over_time import OptimumSolver, moments, optima
from ryu_app.simulation.options import Note, checked, no_notes
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.theorem import describe
from ryu_app.simulation.trace import read_timeline

DEFAULT_POLICIES = ("adaptive", "accstdby", "greedy", "place-first")

Progress = Callable[[str, int], Callable[[int], None]]  # takes a stage's name and size; returns what counts its steps


class Comparison:
    """What ``compare_policies`` found.

    ``summaries`` has each policy's metrics, by label and then by name. ``optimum`` has OPT_f at each sampled moment.
    ``phi`` is the network's, and ``broken_conditions`` names the theorem's conditions that the trace breaks.
    """

    def __init__(self, replays: Sequence[Replay], runs: dict[str, Run], optimum: dict[float, float]) -> None:
        self._runs = runs
        self._lending = any(replay.engine.loans for replay in replays)
        self._coverage = max(replays, key=lambda replay: replay.closeness_to_paper).coverage
        self.optimum = optimum
        self.summaries: dict[str, Summary] = {label: summarize(run, optimum) for label, run in runs.items()}
        self.phi = self._coverage.phi
        self.broken_conditions = list(self._coverage.broken)

    def table(self) -> str:
        """Return the table that ``pathfold compare`` prints, with the theorem's verdict below it."""
        metrics = [metric for metric in measured(self.summaries.values(), self._lending) if metric.heading]
        columns = (Column(metric.heading or "", justify="right") for metric in metrics)
        table = Table("policy", *columns, box=None, pad_edge=False)
        for label, summary in self.summaries.items():
            cells = ("-" if (value := summary[each.name]) is None else format(value, each.form) for each in metrics)
            table.add_row(Text(printable(label)), *cells)
        text = io.StringIO()
        Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
        return "\n".join([text.getvalue(), *describe([self._coverage])])

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the CSV files and plots of ``pathfold compare`` into a folder. Raises InputError."""
        from ryu_app.simulation.report import write_report  # Matplotlib is slow to import

        write_report(make_folder(folder), self._runs, self.summaries, self.optimum)


def no_progress(name: str, size: int) -> Callable[[int], None]:
    """Show nothing."""
    return lambda steps: None


def compare_policies(
    network: Any,
    trace: str | os.PathLike[str] | Iterable[Any],
    policies: Sequence[str | PolicyFactory] | Mapping[str, str | PolicyFactory] = DEFAULT_POLICIES,
    *,
    samples: int = 20,
    warm_up: float | None = None,
    retry_order: str | RetryOrder | None = None,
    queue: bool = True,
    seed: int = 1,
    note: Note = no_notes,
    progress: Progress = no_progress,
) -> Comparison:
    """Run policies on one trace, as ``pathfold compare`` does, and measure each against OPT_f. Raises InputError.

    ``network`` is a Network, a topology document or a file's path, and ``trace`` is a path or lines. A policy is a name
    as for ``--policy``, or a Policy class or a ``partial`` of one; a mapping gives them labels. ``seed`` seeds their
    generators. ``queue=False`` is ``--no-queue``. ``note`` is told of an option that has no effect.

    >>> link = {"nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}},
    ...         "links": [{"ends": ["a", "b"], "capacity": 10}]}
    >>> wish = {"benefit": 80, "from": "a", "to": "b", "bandwidth": 10}
    >>> trace = [{"t": 0, "arrive": {"id": "first", **wish}}, {"t": 0, "arrive": {"id": "second", **wish}},
    ...          {"t": 1, "depart": "first"}, {"t": 2, "depart": "second"}]
    >>> found = compare_policies(link, trace, ["greedy", "greedy+no-queue"])
    >>> {label: round(summary["of_optimum"], 2) for label, summary in found.summaries.items()}
    {'greedy': 1.0, 'greedy+no-queue': 0.5}
    """
    samples, warm_up = checked("samples", samples), None if warm_up is None else checked("warm_up", warm_up)
    network = as_network(network, note)
    if isinstance(policies, str) or callable(policies) or not policies:
        raise InputError("policies", "must be a list of at least one policy")
    chosen = policies.values() if isinstance(policies, Mapping) else dict.fromkeys(policies)
    contenders = [Contender.of(policy, queue) for policy in chosen]
    replays = [contender.start(network, retry_order, seed) for contender in contenders]
    names = list(policies) if isinstance(policies, Mapping) else labels(contenders, replays)
    events = read_timeline(trace, network, note=note)
    times = moments(events, samples, warm_up)
    note_idle_retry_order(retry_order, contenders, note)

    optimum, advance = {}, progress("OPT_f", len(times))
    for moment, value in zip(times, optima(network, events, times), strict=True):
        optimum[moment] = value
        advance(1)
    runs = {}
    for label, replay in zip(names, replays, strict=True):
        runs[label] = measure(replay, events, times, warm_up, progress(label, len(events)))
    # A policy that refuses an update serves an older version, which may be worth more than the one wished for.
    solver = OptimumSolver(network)
    for run in runs.values():
        for moment, snapshot in run.held.items():
            optimum[moment] = max(optimum[moment], solver.solve(snapshot))
    return Comparison(replays, runs, optimum)
