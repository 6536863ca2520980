"""``pathfold sweep``: policies over networks, loads, spreads and seeds."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, TypeVar

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ryu_app.cli.study_options import (
    POLICIES_HELP,
    POSITIVE,
    SPREAD,
    Parsed,
    retry_order_option,
    workload_options,
    writing,
)
from ryu_app.model import fields
from ryu_app.model.errors import InputError, unknown
from ryu_app.simulation.adversary import ADVERSARIES
from ryu_app.simulation.job_pool import job_pool
from ryu_app.simulation.sweep import RANDOM_TRAFFIC, Advance, Sweep, run_sweep
from ryu_app.simulation.workload import Workload

_T = TypeVar("_T")
_TRAFFIC = [*RANDOM_TRAFFIC, *ADVERSARIES]
_MAX_RUNS = 1_000_000


def _list_option(flag: str, name: str, kind: click.ParamType, default: str, text: str) -> Callable[[_T], _T]:  # type: ignore[type-arg]
    """Return an option that takes several values, with commas between or by repeating it."""

    def split(context: click.Context, option: click.Parameter, given: Iterable[str]) -> list[Any]:
        words = [word.strip() for each in given for word in each.split(",") if word.strip()]
        if default and not words:
            raise InputError(flag, "needs at least one value")
        return list(dict.fromkeys(kind.convert(word, option, context) for word in words))

    values, shown = [default] if default else [], default or False
    option: Any = click.option(
        flag,
        name,
        metavar="LIST",
        multiple=True,
        default=values,
        show_default=False,
        callback=split,
        help=f"{text}  [default: {shown}]" if shown else text,
    )
    return option  # type: ignore[no-any-return]


def _traffic(word: str) -> str:
    if word.lower() not in _TRAFFIC:
        raise ValueError(unknown("traffic", word, _TRAFFIC))
    return word.lower()


@click.command()
@click.argument("networks", metavar="NETWORK...", nargs=-1, required=True)
@_list_option("--policy", "policies", click.STRING, "accstdby+lend,accstdby,adaptive,greedy", POLICIES_HELP)
@_list_option("--load", "loads", POSITIVE, "0.5,1.2,2.5,5", "1 is about the most that fits.")
@_list_option("--spread", "spreads", SPREAD, "1,100", "The highest benefit per Mbit/s over the lowest.")
@_list_option("--traffic", "traffic", Parsed("kind", _traffic), "poisson", f"Of {', '.join(_TRAFFIC)}.")
@_list_option("--matrix", "matrices", click.STRING, "", "The SNDlib networks whose traffic follows their own demands.")
@click.option("--seeds", type=click.IntRange(1, 10_000), metavar="N", default=3, show_default=True, help="1 to N.")
@workload_options
@retry_order_option
@click.option("--duration", type=POSITIVE, default=5, show_default=True, help="Of a trace, in mean stays.")
@click.option("--warm-up", type=Parsed("t", fields.number), help="Not measured.  [default: 3/5 of the duration]")
@click.option("--samples", type=click.IntRange(1, 100_000), metavar="N", default=4, show_default=True, help="Of OPT_f.")
@click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: one for each core]")
@click.option("-o", "--output", metavar="FOLDER", default="sweep", show_default=True, help="For CSV and plots.")
def sweep_command(networks: tuple[str, ...], jobs: int | None, output: str, **options: Any) -> None:
    """Run policies on each NETWORK over loads, spreads and seeds, against the fractional optimum OPT_f.

    A NETWORK is a topology file, or anything that "pathfold import" takes. A LIST has commas between its values.
    Finished runs are kept in the folder, so the same command resumes, and a larger one runs only what is new.

    \b
    Examples:
      pathfold sweep abilene geant --seeds 5
      pathfold sweep net.yaml --policy accstdby,mine.py:Mine --load 1,2,4 --spread 100 -o results
    """
    sweep = _checked(list(dict.fromkeys(networks)), options)
    errors, counts = Console(stderr=True), Counter[bool]()
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    try:
        with (
            writing(output),
            job_pool(Path(output, "finished"), jobs or len(os.sched_getaffinity(0))) as pool,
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

            results = run_sweep(sweep, pool, stage)
    except KeyboardInterrupt:
        raise click.ClickException("interrupted; the same command resumes") from None
    except BrokenExecutor:
        raise click.ClickException("a process died, perhaps for lack of memory; resume with fewer --jobs") from None

    from ryu_app.simulation.sweep_report import write_sweep_report

    with writing(output):
        click.echo(write_sweep_report(Path(output), sweep, results))
    kept = f", {counts[True]:,} of them from before" if counts[True] else ""
    click.echo(f"{len(results):,} runs{kept}. CSV files and plots are in {output}")


def _checked(networks: list[str], options: dict[str, Any]) -> Sweep:
    shape = {key: options.pop(key) for key in list(options) if key in Workload.__dataclass_fields__}
    if options["warm_up"] is None:
        options["warm_up"] = options["duration"] * 3 / 5
    sweep = Sweep(networks, workload=Workload(**shape), **options)
    for name in sweep.matrices:
        if name not in networks:
            raise InputError("--matrix", unknown("network of this sweep", name, networks))
        if name.lower().endswith((".yaml", ".yml")):
            raise InputError("--matrix", f"{name} is a topology file, which has no demands; sweep the SNDlib network")
    if not 0 <= sweep.warm_up < sweep.duration:
        raise InputError("--warm-up", f"must be from 0 to below the duration, {sweep.duration:g}")
    sizes = len(networks) * len(sweep.traffic) * len(sweep.spreads) * len(sweep.loads) * len(sweep.policies)
    if sizes * sweep.seeds > _MAX_RUNS:
        raise InputError("--seeds", f"would make over {_MAX_RUNS:,} runs")
    return sweep
