"""A cold start and a full listing with 100,000 active, beside the last release, in alternating rounds."""

import compileall
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.release import RELEASE, build_release, probe
from benchmarks.scenarios import report
from tests.running import ROOT

ACTIVE, ROUNDS = 100_000, 3
# What each figure is, and the most that this tree may take of what the release takes, if there is a target.
FIGURES = {"start": ("cold start", 1.5), "listing": ("full listing", None)}


def compare(what, ours, theirs, most):
    (seconds, busy), (their_seconds, their_busy) = (map(median, zip(*each, strict=True)) for each in (ours, theirs))
    figures = f"{seconds:.2f} s, {RELEASE} {their_seconds:.2f} s"
    ratios = f"{seconds / their_seconds:.2f}x; {busy / their_busy:.2f}x in the controller's processor time"
    if most:
        report(what, figures, ratios, f"{most}x", seconds <= most * their_seconds)
    else:
        print(f"{what}: {figures}; {ratios}", flush=True)


def main(active):
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as folder:
        build_release(release)
        trees = {"ours": ROOT, "theirs": release}
        for name, tree in trees.items():
            compileall.compile_dir(Path(tree, "ryu_app"), quiet=1)  # as an install does
            probe(tree, "fill_and_kill", Path(folder, name), str(active))
        found = {name: [] for name in trees}
        for _ in range(ROUNDS):
            for name, tree in trees.items():
                found[name].append(probe(tree, "cold_start", Path(folder, name), str(active)))
    for key, (what, most) in FIGURES.items():
        compare(what, *([each[key] for each in found[name]] for name in trees), most)
    ours, theirs = (median(each["memory"] for each in found[name]) / 1e6 for name in trees)
    report("memory", f"{ours:.0f} MB, {RELEASE} {theirs:.0f} MB", f"{ours / theirs:.2f}x", "1x", ours <= theirs)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else ACTIVE)
