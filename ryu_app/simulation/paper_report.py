"""Writes the paper's two results as CSV files, plots and tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

from ryu_app.simulation.files import markdown_table, write_csv
from ryu_app.simulation.paper import SIZES, Shares, least_ratio
from ryu_app.simulation.plots import new_figure, plain, save_figure, styles

_SCENARIOS = {"n": "Nested paths on a line of n links", "bmax": "Benefits from 1 to bmax on one link"}


def write_guarantee(folder: Path, traces: Mapping[str, Shares]) -> str:
    """Write guarantee.csv and its plot. Return the table of the worst shares. Raises InputError."""
    write_csv(
        folder / "guarantee.csv",
        ["trace", "policy", "events", "of_optimum", "guarantee"],
        [
            (name, policy, count, share, found.coverage.guarantee)
            for name, found in traces.items()
            for policy, shares in found.by_policy.items()
            for count, share in zip(found.events, shares, strict=True)
        ],
    )
    figure = new_figure(2, len(traces) // 2, size=(3.5, 2.1), sharey=True)
    for axes, (name, found) in zip(figure.axes, traces.items(), strict=True):
        for (policy, shares), style in zip(found.by_policy.items(), styles(), strict=False):
            axes.plot(found.events, shares, label=plain(policy), **style)
        axes.axhline(found.coverage.guarantee, color="black", label="the guarantee, 1 / (3 Phi)")
        axes.set(title=name.capitalize(), xlabel="events", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
    for axes in figure.axes[::2]:
        axes.set_ylabel("benefit / OPT_f")
    save_figure(figure, folder / "guarantee")

    rows = []
    for name, found in traces.items():
        shares = [found.coverage.guarantee, *map(min, found.by_policy.values())]
        rows.append([name, f"{found.events[-1]:,}", *(f"{share:.3f}" for share in shares)])
    return markdown_table(["Trace", "Events", "1 / (3 Phi)", *found.by_policy], rows)


def write_lower_bound(folder: Path, traces: Mapping[tuple[str, int], Shares]) -> str:
    """Write lower-bound.csv and its plot. Return the same as a table. Raises InputError."""
    policies = list(next(iter(traces.values())).by_policy)
    # Each row: the least that any algorithm can have, each policy's ratio, and the most that accstdby can have.
    ratios = {
        (size, doubled): [least_ratio(doubled), *map(_ratio, found.by_policy.values()), 1 / found.coverage.guarantee]
        for (size, doubled), found in traces.items()
    }
    write_csv(
        folder / "lower-bound.csv",
        ["size", "value", "policy", "ratio", "lower_bound", "three_phi"],
        [
            (size, 2**doubled, policy, ratio, least, most)
            for (size, doubled), (least, *measured, most) in ratios.items()
            for policy, ratio in zip(policies, measured, strict=True)
        ],
    )
    figure = new_figure(2, size=(3.5, 2.7), sharey=True)
    for axes, size in zip(figure.axes, SIZES, strict=True):
        logarithms = [doubled for name, doubled in ratios if name == size]
        least, *curves, most = zip(*(ratios[size, doubled] for doubled in logarithms), strict=True)
        for policy, curve, style in zip(policies, curves, styles(), strict=False):
            axes.plot(logarithms, curve, label=plain(policy), **style)
        axes.plot(logarithms, most, color="black", label="the guarantee, 3 Phi")
        axes.fill_between(logarithms, least, color="0.8", label="no online algorithm")
        axes.set(title=_SCENARIOS[size], xlabel=f"log2 {size}", xticks=logarithms)
    figure.axes[0].set(ylabel="OPT_f / benefit, at worst", ylim=(0, 1.15 * max(row[-1] for row in ratios.values())))
    save_figure(figure, folder / "lower-bound")

    rows = [[f"{size} = {2**doubled}", *(f"{each:.1f}" for each in row)] for (size, doubled), row in ratios.items()]
    return markdown_table(["Size", "Lower bound", *policies, "3 Phi"], rows)


def _ratio(shares: list[float]) -> float:
    """Return OPT_f over the benefit where that is highest. The adversary stops there."""
    return 1 / min(shares) if min(shares) else math.inf
