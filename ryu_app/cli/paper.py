"""``pathfold paper``: the paper's guarantee and its lower bound, measured and drawn."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

import click

from ryu_app.cli.study_options import POLICIES_HELP, print_note, progress_bars
from ryu_app.cli.text import say
from ryu_app.simulation.contenders import Contender
from ryu_app.simulation.files import make_folder
from ryu_app.simulation.paper import GUARANTEE_TRACES, MAX_DOUBLINGS, SIZES, Shares, guarantee, lower_bound
from ryu_app.simulation.theorem import describe

_Key = TypeVar("_Key")


@click.command()
@click.option(
    "--policy",
    "policies",
    metavar="P",
    multiple=True,
    default=["accstdby", "greedy"],
    help=f"{POLICIES_HELP} Repeat it for each. Default: accstdby, greedy.",
)
@click.option(
    "--network", metavar="SOURCE", default="abilene", show_default=True, help="For the guarantee; as for import."
)
@click.option(
    "--doublings",
    type=click.IntRange(1, MAX_DOUBLINGS),
    metavar="N",
    default=7,
    show_default=True,
    help="For the lower bound: n and bmax go up to 2 to this power.",
)
@click.option("-o", "--output", metavar="FOLDER", default="paper", show_default=True, help="For CSV and plots.")
def paper_command(policies: tuple[str, ...], network: str, doublings: int, output: str) -> None:
    """Measure and draw the paper's two results.

    The guarantee: benefit over OPT_f against 1/(3 Phi), on traces inside the theorem's conditions.
    The lower bound: how OPT_f over the benefit grows with log n and log bmax, against an adversary.

    \b
    Examples:
      pathfold paper
      pathfold paper --policy accstdby --policy mine.py:Mine -o mine
    """
    from ryu_app.simulation.paper_report import write_guarantee, write_lower_bound  # Matplotlib is slow to import

    contenders, folder = [Contender.of(policy) for policy in dict.fromkeys(policies)], make_folder(output)
    with progress_bars() as add_bar:
        inside = _gather(guarantee(network, contenders, print_note), add_bar("Guarantee", len(GUARANTEE_TRACES)))
        hardest = _gather(lower_bound(doublings, contenders), add_bar("Lower bound", len(SIZES) * doublings))
    say("Benefit over OPT_f, at the worst sampled event", "", *write_guarantee(folder, inside).splitlines(), "")
    say(*describe([found.coverage for found in inside.values()]), "")
    say("OPT_f over benefit, at the worst end of a phase", "", *write_lower_bound(folder, hardest).splitlines())
    say("", f"CSV files and plots are in {output}")


def _gather(results: Iterable[tuple[_Key, Shares]], advance: Callable[[int], None]) -> dict[_Key, Shares]:
    gathered = {}
    for key, shares in results:
        gathered[key] = shares
        advance(1)
    return gathered
