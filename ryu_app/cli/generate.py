"""``pathfold generate``: a seeded trace for a topology."""

from __future__ import annotations

import json
from typing import Any

import click
from rich.console import Console

from ryu_app.cli.study_options import output_option, print_note, seed_option, workload_options
from ryu_app.cli.text import say
from ryu_app.model.output import write_file
from ryu_app.simulation.generation import DEFAULT_DURATION, DEFAULT_LOAD, generate_trace


@click.command()
@click.argument("topology")
@output_option
@seed_option
@click.option(
    "--kind",
    metavar="KIND",
    default="random",
    help="random (the default) has Poisson arrivals. The adversaries are rising (benefits), patient (the same, with "
    "more of each) and nested (paths).",
)
@click.option("--load", metavar="X", help=f"1 is about the most that fits. Default: {DEFAULT_LOAD}.")
@click.option("--active", metavar="N", help="The mean number of active requests, in place of --load.")
@click.option("--duration", metavar="T", help=f"In mean stays. Default: {DEFAULT_DURATION}.")
@click.option("--stays", metavar="KIND", help="exponential (the default), or pareto, which is heavy-tailed.")
@click.option("--matrix", metavar="SOURCE", help="The SNDlib file or name to take traffic from. Default: uniform.")
@click.option(
    "--spread",
    metavar="X",
    help="The highest benefit per Mbit/s over the lowest. Default: the topology's density range.",
)
@click.option("--functions", metavar="N", help="In a chain. Default: 3.")
@click.option("--processing", metavar="X", help="Each function's load, as a multiple of the bandwidth. Default: 1.")
@workload_options
@click.option("--shift", is_flag=True, help="Half way, move most of the demand to a few hosts.")
def generate_command(topology: str, output: str, **options: Any) -> None:
    """Write a trace for TOPOLOGY.

    \b
    Examples:
      pathfold generate net.yaml --load 3 --spread 100 -o trace.jsonl
      pathfold generate net.yaml --matrix sndlib/germany50 --stays pareto --shift -o trace.jsonl
      pathfold generate net.yaml --max-delay 1.2x-2x -o trace.jsonl
      pathfold generate net.yaml --within-theorem -o trace.jsonl
      pathfold generate net.yaml --kind rising -o trace.jsonl
    """
    notes: list[str] = []
    with Console(stderr=True).status("Working out how much fits; --active skips this"):
        lines = generate_trace(topology, note=notes.append, **options)
    write_file(output, "".join(json.dumps(line) + "\n" for line in lines))
    for text in notes:
        print_note(text)
    if output != "-":
        say(f"{output}: {len(lines)} events")
