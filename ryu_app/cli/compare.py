"""``pathfold compare``: several policies on one trace, against the fractional optimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from ryu_app.cli.study_options import POLICIES_HELP, no_queue_option, print_note, progress_bars, retry_order_option
from ryu_app.cli.text import say
from ryu_app.simulation.comparison import DEFAULT_POLICIES, compare_policies
from ryu_app.simulation.files import make_folder


@click.command()
@click.argument("topology")
@click.argument("trace")
@click.option(
    "--policy",
    "policies",
    metavar="P",
    multiple=True,
    default=DEFAULT_POLICIES,
    help=f"{POLICIES_HELP} Repeat it for each. Default: {', '.join(DEFAULT_POLICIES)}.",
)
@retry_order_option
@no_queue_option
@click.option("--samples", metavar="N", default=20, show_default=True, help="The moments at which OPT_f is worked out.")
@click.option("--warm-up", metavar="T", help="Leave the time before this out of the table.")
@click.option("-o", "--output", metavar="FOLDER", default="comparison", show_default=True, help="For CSV and plots.")
def compare_command(
    topology: str, trace: str, policies: tuple[str, ...], no_queue: bool, output: str, **options: Any
) -> None:
    """Run policies on TRACE, and show how close each comes to the fractional optimum OPT_f.

    \b
    Examples:
      pathfold compare net.yaml trace.jsonl --warm-up 3
      pathfold compare net.yaml trace.jsonl --policy accstdby+lend --policy mine.py:Mine -o results
      pathfold compare net.yaml trace.jsonl --policy accstdby --policy accstdby+no-queue
    """
    with progress_bars() as add_bar:

        def stage(name: str, size: int) -> Callable[[int], None]:
            make_folder(output)  # the input is good; a bad folder too should show before the work
            return add_bar(name, size)

        comparison = compare_policies(
            topology, trace, policies, queue=not no_queue, note=print_note, progress=stage, **options
        )
    say(*comparison.table().splitlines())
    comparison.write(output)
    say("", f"CSV files and plots are in {output}")
