"""Ordinary calls beside each kind of long work on a real controller; and how that work's time grows with its size."""

import argparse
import math
import tempfile
from contextlib import ExitStack
from statistics import median

from benchmarks.long_work_rig import Rig
from benchmarks.long_work_scenarios import SIZES
from benchmarks.release import RELEASE, build_release
from benchmarks.scenarios import report
from tests.running import ROOT

SCENARIOS = {scenario.__name__: scenario for scenario in SIZES}
REPEAT, REPEAT_TENTH = 12, 2  # seconds for which short work is repeated
SLOWER, QUICK, GROWTH = 5, 50, 15  # times the calm p99; ms; times the time of a tenth


def run(scenario, size, tree, seconds):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        scenario(rig := Rig(stack, tree, folder, seconds), size)
    return rig


def p99(times):
    """In ms, by nearest rank: with under 100 samples it is the worst."""
    return 1000 * sorted(times)[math.ceil(0.99 * len(times)) - 1]


def summary(times):
    return f"p99 {p99(times):.1f} ms, worst {1000 * max(times):.1f} ms of {len(times)}"


def measure(scenario, size, tree):
    print(f"\n{scenario.__name__}: {scenario.__doc__.format(size=size)}", flush=True)
    rig = run(scenario, size, tree, REPEAT)
    for kind, calm in rig.calm.items():
        if times := rig.beside[kind]:
            ratio, figures = p99(times) / p99(calm), f"{summary(times)}; calm {summary(calm)}"
            met = ratio <= SLOWER or p99(times) < QUICK
            report(f"  {kind}", figures, f"{ratio:.1f}x", f"{SLOWER}x, or under {QUICK} ms", met)
        else:
            print(f"  {kind}: none overlapped the work; calm {summary(calm)}")
    faults = ", ".join(f"{kind} got {fault} ({count}x)" for (kind, fault), count in rig.faults.items())
    report("  calls refused or not accepted", rig.faults.total(), faults or "none", 0, not faults)
    for what, *rest in rig.checks:
        report(f"  {what}", *rest)
    works = rig.works, run(scenario, size // 10, tree, REPEAT_TENTH).works
    full, tenth = map(median, works)
    figures = f"{full:.3g} s, a tenth {tenth:.3g} s (medians of {len(works[0])} and {len(works[1])})"
    report("  the work", figures, f"{full / tenth:.1f}x the time", f"{GROWTH}x", full <= GROWTH * tenth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=f"any of {', '.join(SCENARIOS)}; all by default")
    parser.add_argument("--release", action="store_true", help=f"run the controller of {RELEASE}, not of this tree")
    parser.add_argument("--scale", type=float, default=1, help="a share of the sizes, 0.02 to 1, for a quick trial")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SCENARIOS):
        parser.error(f"unknown scenario {unknown.pop()!r}; choose from {', '.join(SCENARIOS)}")
    if not 0.02 <= options.scale <= 1:
        parser.error("--scale must be from 0.02 to 1")
    with tempfile.TemporaryDirectory() as release:
        if options.release:
            build_release(release)
        for name in options.names or SCENARIOS:
            scenario = SCENARIOS[name]
            measure(scenario, round(SIZES[scenario] * options.scale), release if options.release else ROOT)


if __name__ == "__main__":
    main()
