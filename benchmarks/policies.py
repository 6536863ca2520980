"""How close each policy comes to the fractional optimum on real networks, and whether adaptive meets its targets.

Run ``python -m benchmarks.policies``. None of these networks was used to tune adaptive.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from statistics import fmean
from typing import NamedTuple

from matplotlib.figure import Figure

from ryu_app import Network, parse_network
from ryu_app.plugins import find_policy
from ryu_app.simulation.adversary import nested_trace, rising_trace
from ryu_app.simulation.comparison import measure, moments, optima, summarize
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.report import STYLES
from ryu_app.simulation.trace import Event, parse_trace
from ryu_app.simulation.workload import Workload, full_load, random_trace

MATRICES = {"abilene": "abilene", "geant": "geant", "germany50": None, "TataNld": None}  # None is uniform
LOADS, SPREADS = (0.5, 1.2, 2.5, 5), (1, 100)
POLICIES = ("adaptive", "accstdby", "greedy", "place-first")
DURATION, WARM_UP, SAMPLES = 5, 3, 4


class Cell(NamedTuple):
    network: str
    traffic: str  # poisson, pareto, shift, rising, nested or patient
    spread: int
    load: float


Scores = dict[str, float]


@cache
def network_of(name: str, seed: int) -> Network:
    return parse_network(import_topology(name, seed=seed))


@cache
def load_one(name: str, seed: int) -> float:
    return full_load(network_of(name, seed), Workload(matrix=MATRICES[name]))


def random_run(cell: Cell, seed: int) -> Scores:
    """Return each policy's benefit over OPT_f, and under "fits" OPT_f over the benefit on offer."""
    network = network_of(cell.network, seed)
    workload = Workload(
        stays="pareto" if cell.traffic == "pareto" else "exponential",
        matrix=MATRICES[cell.network],
        spread=cell.spread,
        shift=cell.traffic == "shift",
    )
    active = cell.load * load_one(cell.network, seed)
    events = parse_trace(random_trace(network, workload, active=active, duration=DURATION, seed=seed), network)
    times = moments(events, SAMPLES, WARM_UP)
    optimum = dict(zip(times, optima(network, events, times), strict=True))
    offered = sum(e.request.benefit * (1 if e.arrives else -1) for t in times for e in events if e.t <= t)
    # The baseline retries slowly, so it is left out where many wait.
    policies = POLICIES if cell.load < (3 if MATRICES[cell.network] else 2) else POLICIES[:3]
    runs = {name: measure(Replay(network, find_policy(name)), events, times) for name in policies}
    scores = {name: summarize(run, optimum).of_optimum for name, run in runs.items()}
    return scores | {"fits": sum(optimum.values()) / offered, "active": active}


def adversarial_run(cell: Cell, seed: int) -> Scores:
    """Return each policy's benefit over OPT_f at its worst end of a phase, and adaptive's worst share of accstdby's."""
    network = network_of(cell.network, seed)
    lines = (nested_trace if cell.traffic == "nested" else rising_trace)(network, seed=seed)
    arrivals = [line for line in lines if "arrive" in line]
    if cell.traffic == "patient":  # every phase asks three times over
        arrivals = [
            line | {"arrive": line["arrive"] | {"id": f"{line['arrive']['id']}-{copy}"}}
            for line in arrivals
            for copy in range(3)
        ]
    events = parse_trace(arrivals, network)
    ends = [phase + 0.5 for phase in range(int(events[-1].t) + 1)]
    optimum = list(optima(network, events, ends))
    curves = {name: benefit_after_each(network, name, events) for name in POLICIES[:3]}
    last = [sum(event.t <= end for event in events) - 1 for end in ends]
    scores = {
        name: min(curve[i] / best for i, best in zip(last, optimum, strict=True)) for name, curve in curves.items()
    }
    return scores | {"share": min(a / b for a, b in zip(curves["adaptive"], curves["accstdby"], strict=True))}


def benefit_after_each(network: Network, policy: str, events: Sequence[Event]) -> list[float]:
    replay, benefits = Replay(network, policy), []
    for event in events:
        replay.step(event)
        benefits.append(replay.engine.benefit)
    return benefits


def run(job: tuple[Cell, int]) -> Scores:
    return (random_run if job[0].load else adversarial_run)(*job)


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|---" * len(titles) + "|")


def print_targets(means: dict[Cell, Scores], shares: Iterable[float]) -> None:
    grid = [scores for cell, scores in means.items() if cell.traffic == "poisson"]
    fitting = [scores["adaptive"] for cell, scores in means.items() if cell.traffic == "poisson" and cell.load < 1]
    overloaded = [scores["adaptive"] for cell, scores in means.items() if cell.traffic == "poisson" and cell.load > 1]
    lead = min(scores["adaptive"] - max(scores["greedy"], scores["accstdby"]) for scores in grid)
    print_header("Target for adaptive", "At least", "Measured", "")
    for text, target, value in (
        ("Lead over the better of greedy and accstdby, in the worst cell", -0.01, lead),
        ("Share of OPT_f, averaged over the overloaded cells", 0.9, fmean(overloaded)),
        ("Share of OPT_f where everything fits, in the worst cell", 0.99, min(fitting)),
        ("Share of accstdby's benefit on rising and nested, at the worst event", 0.5, min(shares)),
    ):
        print_row(text, f"{target:.2f}", value, "met" if value >= target else "MISSED")


def plot(means: dict[Cell, Scores], networks: Sequence[str], path: str) -> None:
    figure = Figure(figsize=(1 + 2.7 * len(networks), 6), layout="constrained")
    grid = figure.subplots(len(SPREADS), len(networks), sharex=True, sharey=True, squeeze=False)
    for row, spread in zip(grid, SPREADS, strict=True):
        for axes, network in zip(row, networks, strict=True):
            for policy, (colour, dash), marker in zip(POLICIES, STYLES, "os^x", strict=False):
                scores = [means[Cell(network, "poisson", spread, load)].get(policy) for load in LOADS]
                axes.plot(LOADS, scores, dash, color=colour, marker=marker, markersize=4, label=policy)
            axes.set(title=f"{network}, spread {spread}", ylim=(0.3, 1.02), xlabel="load", ylabel="benefit / OPT_f")
            axes.grid(alpha=0.3)
            axes.label_outer()
    figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=MATRICES, default=list(MATRICES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--plot", metavar="PNG", help="also draw the table")
    options = parser.parse_args(arguments)
    networks, seeds = options.networks, range(1, options.seeds + 1)

    cells = [Cell(name, "poisson", spread, load) for name in networks for spread in SPREADS for load in LOADS]
    cells += [Cell("geant", kind, spread, 2.5) for kind in ("pareto", "shift") for spread in SPREADS]
    attacks = [Cell(name, kind, 0, 0) for name in networks for kind in ("rising", "nested")]
    attacks.append(Cell("geant", "patient", 0, 0))
    means, shares = {}, []
    with ProcessPoolExecutor(options.jobs) as pool:
        results = pool.map(run, [(cell, seed) for cell in cells + attacks for seed in seeds])
        print_header("Network", "Traffic", "Spread", "Load", "Active", "OPT_f / offered", *POLICIES)
        for cell in cells:
            runs = [next(results) for _ in seeds]
            means[cell] = mean = {key: fmean(scores[key] for scores in runs) for key in runs[0]}
            scores = [mean.get(policy, "") for policy in POLICIES]
            print_row(*cell[:3], f"{cell.load:g}", round(mean["active"]), mean["fits"], *scores)
        print_header("Network", "Adversary", *POLICIES[:3], "adaptive / accstdby")
        for cell in attacks:
            runs = [next(results) for _ in seeds]
            worst = [min(scores[key] for scores in runs) for key in (*POLICIES[:3], "share")]
            shares += worst[-1:] if cell.traffic != "patient" else []
            print_row(*cell[:2], *worst)
    print_targets(means, shares)
    if options.plot:
        plot(means, networks, options.plot)


if __name__ == "__main__":
    main(sys.argv[1:])
