"""``pathfold generate``: a seeded trace for a topology."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import click
from click.core import ParameterSource
from rich.console import Console

from ryu_app.cli.study_options import POSITIVE, SPREAD, output_option, seed_option, workload_options, write_output
from ryu_app.model.errors import InputError, LimitError
from ryu_app.model.limits import MAX_FILE_BYTES
from ryu_app.model.network import Network
from ryu_app.model.topology import load_network
from ryu_app.simulation.adversary import ADVERSARIES, nested_trace
from ryu_app.simulation.workload import Line, Workload, full_load, random_trace

_RANDOM_ONLY = (
    "load",
    "active",
    "duration",
    "stays",
    "matrix",
    "functions",
    "shift",
    "protected",
    "max_delay",
    "split",
    "stateful",
)
_UNUSED = {"random": (), "rising": _RANDOM_ONLY, "patient": _RANDOM_ONLY, "nested": (*_RANDOM_ONLY, "spread")}


@click.command()
@click.argument("topology")
@output_option
@seed_option
@click.option(
    "--kind",
    type=click.Choice(list(_UNUSED), case_sensitive=False),
    default="random",
    show_default=True,
    help="Poisson arrivals, or an adversary: rising benefits, the same with more of each, or nested paths.",
)
@click.option("--load", type=POSITIVE, default=2, show_default=True, help="1 is about the most that fits.")
@click.option("--active", type=POSITIVE, help="The mean number of active requests, in place of --load.")
@click.option("--duration", type=POSITIVE, default=6, show_default=True, help="In mean stays.")
@click.option(
    "--stays",
    type=click.Choice(["exponential", "pareto"], case_sensitive=False),
    default="exponential",
    show_default=True,
    help="pareto is heavy-tailed.",
)
@click.option("--matrix", metavar="SOURCE", help="The SNDlib file or name to take traffic from. Default: uniform.")
@click.option(
    "--spread",
    type=SPREAD,
    help="The highest benefit per Mbit/s over the lowest. Default: the topology's density range.",
)
@workload_options
@click.option("--shift", is_flag=True, help="Half way, move most of the demand to a few hosts.")
def generate_command(topology: str, output: str, kind: str, **options: Any) -> None:
    """Write a trace for TOPOLOGY.

    \b
    Examples:
      pathfold generate net.yaml --load 3 --spread 100 -o trace.jsonl
      pathfold generate net.yaml --matrix sndlib/germany50 --stays pareto --shift -o trace.jsonl
      pathfold generate net.yaml --max-delay 1.2x-2x -o trace.jsonl
      pathfold generate net.yaml --kind rising -o trace.jsonl
    """
    source = click.get_current_context().get_parameter_source
    stated = {name for name in options if source(name) is not ParameterSource.DEFAULT}
    for name in stated.intersection(_UNUSED[kind]):
        raise InputError(f"--{name.replace('_', '-')}", f"does not apply to --kind {kind}")
    if stated >= {"load", "active"}:
        raise InputError("--active", "cannot go with --load")
    lines, size = [], 0
    for line in _trace(load_network(topology), kind, **options):
        lines.append(json.dumps(line) + "\n")
        if (size := size + len(lines[-1])) > MAX_FILE_BYTES:
            raise LimitError("trace", f"would be over {MAX_FILE_BYTES // 2**20} MiB; ask for fewer or larger requests")
    write_output(output, "".join(lines))
    if output != "-":
        click.echo(f"{output}: {len(lines)} events")


def _trace(
    network: Network, kind: str, seed: int, load: float, active: float | None, duration: float, **shape: Any
) -> Iterator[Line]:
    workload = Workload(**shape)
    if kind == "random":
        with Console(stderr=True).status("Working out how much fits; --active skips this"):
            active = active or load * full_load(network, workload)
        return random_trace(network, workload, active=active, duration=duration, seed=seed)
    low, high = workload.bandwidth or (None, None)
    if low != high:
        raise InputError("--bandwidth", f"must be one value for --kind {kind}")
    if kind != "nested":
        return ADVERSARIES[kind](network, bandwidth=low, spread=workload.spread, seed=seed)
    return nested_trace(network, bandwidth=low, seed=seed)
