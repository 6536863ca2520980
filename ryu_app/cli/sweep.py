"""``pathfold sweep``: policies over networks, loads, other axes and seeds."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from itertools import islice
from typing import Any

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ryu_app.cli.study_options import POLICIES_HELP, no_queue_option, print_note, retry_order_option, workload_options
from ryu_app.cli.text import say
from ryu_app.model.errors import InputError, unknown
from ryu_app.plugins import split_list
from ryu_app.simulation.adversary import ADVERSARIES
from ryu_app.simulation.files import make_folder
from ryu_app.simulation.generation import not_taken_by
from ryu_app.simulation.job_pool import job_pool
from ryu_app.simulation.options import checked, flag, stated
from ryu_app.simulation.sweep import RANDOM_TRAFFIC, Advance, Sweep, run_sweep
from ryu_app.simulation.workload import Workload

_MAX_RUNS = 1_000_000
_POLICIES = ("accstdby+lend", "accstdby", "adaptive", "greedy")
_FIELDS = {"load": "loads", "spread": "spreads", "matrix": "matrices"}  # of Sweep, where not named as the option


def _list_option(name: str, text: str) -> Callable[..., Any]:
    """Return an option that takes several values, with commas between or by repeating it."""

    def split(context: click.Context, option: click.Parameter, given: Iterable[str]) -> list[Any]:
        words = [word for each in given for word in split_list(each)]
        if given and not words and name != "matrix":
            raise InputError(flag(name), "needs at least one value")
        return list(dict.fromkeys(checked(name, word) for word in words))

    return click.option(flag(name), metavar="LIST", multiple=True, callback=split, help=text)


@click.command()
@click.argument("networks", metavar="NETWORK...", nargs=-1, required=True)
@_list_option("policy", f"{POLICIES_HELP} Default: {','.join(_POLICIES)}.")
@_list_option("load", "1 is about the most that fits. Default: 0.5,1.2,2.5,5.")
@_list_option("spread", "The highest benefit per Mbit/s over the lowest. Default: 1,100.")
@_list_option("servers", "How many an imported network gets. Default: as for import.")
@_list_option("functions", "In a chain. Default: 3.")
@_list_option("processing", "Each function's load, as a multiple of the bandwidth. Default: 1.")
@_list_option("traffic", f"Of {', '.join([*RANDOM_TRAFFIC, *ADVERSARIES])}. Default: poisson.")
@_list_option("matrix", "The SNDlib networks whose traffic follows their own demands.")
@click.option("--seeds", type=click.IntRange(1, 10_000), metavar="N", default=3, show_default=True, help="1 to N.")
@workload_options
@retry_order_option
@no_queue_option
@click.option("--duration", metavar="T", help="Of a trace, in mean stays. Default: 5.")
@click.option("--warm-up", metavar="T", help="Not measured. Default: 3/5 of the duration.")
@click.option("--samples", metavar="N", help="Of OPT_f. Default: 4.")
@click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes. Default: one for each core.")
@click.option("-o", "--output", metavar="FOLDER", default="sweep", show_default=True, help="For CSV and plots.")
def sweep_command(networks: tuple[str, ...], jobs: int | None, output: str, **options: Any) -> None:
    """Run policies on each NETWORK over loads, other axes and seeds, against the fractional optimum OPT_f.

    A NETWORK is a topology file, or anything that "pathfold import" takes. A LIST has commas between its values.
    Finished runs are kept in the folder, so the same command resumes, and a larger one runs only what is new.

    \b
    Examples:
      pathfold sweep abilene geant --seeds 5
      pathfold sweep abilene --servers 2,4,8 --load 2 --spread 100
      pathfold sweep net.yaml --policy accstdby,mine.py:Mine --load 1,2,4 --spread 100 -o results
    """
    sweep = _sweep(list(dict.fromkeys(networks)), **options)
    folder, errors, counts = make_folder(output), Console(stderr=True), Counter[bool]()
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    try:
        with (
            job_pool(folder / "finished", jobs or len(os.sched_getaffinity(0))) as pool,
            Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress,
        ):

            def stage(name: str, size: int) -> Advance:
                bar = progress.add_task(name, total=size)
                counts.clear()

                def advance(kept: bool) -> None:
                    counts[kept] += 1
                    progress.advance(bar)
                    done = counts.total()
                    if not (errors.is_terminal or kept) and done * 10 // size > (done - 1) * 10 // size:
                        click.echo(f"{name}: {done} of {size}", err=True)

                return advance

            results = run_sweep(sweep, pool, stage, print_note)
    except KeyboardInterrupt:
        raise click.ClickException("interrupted; the same command resumes") from None
    except BrokenExecutor:
        raise click.ClickException("a process died, perhaps for lack of memory; resume with fewer --jobs") from None

    from ryu_app.simulation.sweep_report import write_sweep_report  # Matplotlib is slow to import

    kept = f", {counts[True]:,} of them from before" if counts[True] else ""
    say(*write_sweep_report(folder, results, print_note).splitlines())
    say("", f"{len(results):,} runs{kept}. CSV files and plots are in {output}")


def _sweep(
    networks: list[str],
    policy: list[str],
    traffic: list[str],
    seeds: int,
    retry_order: str | None,
    no_queue: bool,
    **of_traces: Any,
) -> Sweep:
    """Return the sweep that the options ask for. Raises InputError."""
    lists: dict[str, Any] = {name: values for name, values in of_traces.items() if isinstance(values, list) and values}
    single = stated(**{name: value for name, value in of_traces.items() if not isinstance(value, list)})
    shape = {name: value for name, value in single.items() if name in Workload.__dataclass_fields__}
    timing = {name: value for name, value in single.items() if name not in shape}
    timing.setdefault("warm_up", timing.get("duration", Sweep.duration) * 3 / 5)
    sweep = Sweep(
        networks,
        policy or [name for name in _POLICIES if not (no_queue and name.endswith("+lend"))],
        traffic or Sweep.traffic,
        seeds=seeds,
        workload=Workload(**shape),
        retry_order=retry_order,
        queue=not no_queue,
        **timing,
        **{_FIELDS.get(name, name): values for name, values in lists.items()},
    )
    for name in sweep.matrices:
        if name not in networks:
            raise InputError("--matrix", unknown("network of this sweep", name, networks))
        if name.lower().endswith((".yaml", ".yml")):
            raise InputError("--matrix", f"{name} is a topology file, which has no demands; sweep the SNDlib network")
    if not 0 <= sweep.warm_up < sweep.duration:
        raise InputError("--warm-up", f"must be from 0 to below the duration, {sweep.duration:g}")
    if next(islice(sweep.cells(), _MAX_RUNS // (seeds * len(sweep.policies)), None), None):
        raise InputError("--seeds", f"would make over {_MAX_RUNS:,} runs")
    for adversary in filter(ADVERSARIES.__contains__, sweep.traffic):
        for name in not_taken_by(adversary, lists | single):
            print_note(f"{flag(name)} {'as a range ' * (name == 'bandwidth')}does not apply to --traffic {adversary}")
    return sweep
