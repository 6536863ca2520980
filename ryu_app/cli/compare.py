"""``pathfold compare``: several policies on one trace, against the fractional optimum."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import click
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress
from rich.table import Column, Table

from ryu_app.cli.study_options import POLICIES_HELP, Parsed, retry_order_option, writing
from ryu_app.model import fields
from ryu_app.model.topology import load_network
from ryu_app.plugins import find_retry_order
from ryu_app.simulation.comparison import Run, covering, measure, moments, optima, replay_under, summarize
from ryu_app.simulation.trace import load_trace

_COLUMNS = {
    "benefit": ("benefit", ".6g"),
    "of_optimum": ("of OPT_f", ".3f"),
    "worst_of_optimum": ("worst", ".3f"),
    "link_utilisation": ("links", ".0%"),
    "server_utilisation": ("servers", ".0%"),
    "served": ("served", ".0%"),
    "mean_wait": ("mean wait", ".3g"),
    "p95_wait": ("p95 wait", ".3g"),
}
_LOAN_COLUMNS = {
    "accepted_of_optimum": ("accepted alone", ".3f"),
    "recalls": ("recalls", ".3f"),
    "mean_loan": ("mean loan", ".3g"),
}


@click.command()
@click.argument("topology")
@click.argument("trace")
@click.option(
    "--policy",
    "policies",
    metavar="P",
    multiple=True,
    default=["adaptive", "accstdby", "greedy", "place-first"],
    help=f"{POLICIES_HELP} Repeat it for each. Default: those four.",
)
@retry_order_option
@click.option(
    "--samples",
    type=click.IntRange(1, 100_000),
    metavar="N",
    default=20,
    show_default=True,
    help="The moments at which OPT_f is worked out.",
)
@click.option("--warm-up", type=Parsed("t", fields.number), help="Leave the time before this out of the table.")
@click.option("-o", "--output", metavar="FOLDER", default="comparison", show_default=True, help="For CSV and plots.")
def compare_command(
    topology: str,
    trace: str,
    policies: tuple[str, ...],
    retry_order: str,
    samples: int,
    warm_up: float | None,
    output: str,
) -> None:
    """Run policies on TRACE, and show how close each comes to the fractional optimum OPT_f.

    \b
    Examples:
      pathfold compare net.yaml trace.jsonl --warm-up 3
      pathfold compare net.yaml trace.jsonl --policy accstdby+lend --policy mine.py:Mine -o results
    """
    network, order = load_network(topology), find_retry_order(retry_order)
    replays = {name: replay_under(name, network, order) for name in policies}
    events = load_trace(trace, network)
    times = moments(events, samples, warm_up)
    with writing(output):
        Path(output).mkdir(parents=True, exist_ok=True)

    errors = Console(stderr=True)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
        bars = {name: progress.add_task(escape(name), total=len(events)) for name in replays}
        solved = progress.track(optima(network, events, times), len(times), description="OPT_f")
        optimum = dict(zip(times, solved, strict=True))
        runs = {
            name: measure(replay, events, times, warm_up, partial(progress.advance, bars[name]))
            for name, replay in replays.items()
        }
        optimum = covering(network, optimum, runs.values())
    lending = any(replay.engine.loans for replay in replays.values())
    Console(highlight=False, width=200).print(_table(runs, optimum, _COLUMNS | _LOAN_COLUMNS if lending else _COLUMNS))

    from ryu_app.simulation.report import write_report

    with writing(output):
        write_report(Path(output), runs, optimum)
    click.echo(f"\nCSV files and plots are in {output}")


def _table(runs: dict[str, Run], optimum: dict[float, float], columns: dict[str, tuple[str, str]]) -> Table:
    table = Table(
        "policy", *(Column(title, justify="right") for title, _ in columns.values()), box=None, pad_edge=False
    )
    for name, run in runs.items():
        summary = summarize(run, optimum)
        table.add_row(escape(name), *(format(getattr(summary, key), form) for key, (_, form) in columns.items()))
    return table
