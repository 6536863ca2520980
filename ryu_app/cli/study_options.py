"""The options that simulate, compare, sweep, generate and import share. ``simulation/options.py`` reads their text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from ryu_app.cli.text import safe, say

if TYPE_CHECKING:
    from ryu_app.simulation.comparison import Progress as Stages

POLICY_HELP = (
    "accstdby, adaptive, greedy, least-loaded, ilp, place-first, or your own as file.py:Name or module:Name. "
    "Arguments go in brackets: 'ilp(time_limit=2)'."
)
POLICIES_HELP = f"{POLICY_HELP} Add +lend or +no-lend to override the topology, or +no-queue."

retry_order_option = click.option(
    "--retry-order",
    metavar="ORDER",
    help="Who is retried first: densest, oldest, or your own sort key as file.py:name or module:name. "
    "Default: the policy's own, or else densest.",
)
no_queue_option = click.option("--no-queue", is_flag=True, help="A request that is not accepted on arrival leaves.")
seed_option = click.option("--seed", type=int, default=1, show_default=True, help="The same seed gives the same file.")
output_option = click.option("-o", "--output", metavar="FILE", default="-", help="Default: standard output.")

_WORKLOAD_OPTIONS = (
    click.option(
        "--bandwidth", metavar="LOW-HIGH", help="Mbit/s, one value or a range. Default: 0.5% to 4% of the median link."
    ),
    click.option(
        "--max-delay",
        metavar="LOW-HIGH",
        help="Bound each request's delay: ms as in 20-50, or multiples of its least delay as in 1.2x-2x.",
    ),
    click.option("--protected", metavar="SHARE", help="The share, 0 to 1, that asks for a backup."),
    click.option("--split", metavar="N", help="Split all but the protected, in up to 16 shares."),
    click.option("--stateful", is_flag=True, help="Make every request stateful, which changes no decision."),
    click.option("--within-theorem", is_flag=True, help="Keep to the theorem's conditions, with small demands."),
)


def workload_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that shape random requests. Each is named after its field of Workload."""
    for option in reversed(_WORKLOAD_OPTIONS):
        command = option(command)
    return command


def print_note(text: str) -> None:
    """Print a note on standard error."""
    say(f"Note: {text}", err=True)


@contextmanager
def progress_bars() -> Iterator[Stages]:
    """Yield what shows a bar for each stage of some work, if standard error is a terminal."""
    errors = Console(stderr=True)
    progress = Progress(console=errors, transient=True)
    with progress if errors.is_terminal else nullcontext():  # `disable` still prints an empty line in rich 13
        yield lambda name, size: partial(progress.advance, progress.add_task(escape(safe(name)), total=size))
