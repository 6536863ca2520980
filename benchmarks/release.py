"""This tree beside the last release, in alternating rounds; then an upgrade of a running lab from the first."""

import json
import os
import subprocess
import sys
import tempfile
from itertools import chain
from pathlib import Path
from statistics import median

from benchmarks.scenarios import report
from mininet_tests.harness import FRAMEWORKS, start_lab
from tests.running import ROOT

RELEASE, FIRST_RELEASE = "60f2fad", "f7497b5"
ROUNDS = 3
UNITS = {"decision": "ms", "departure": "ms", "calls": "calls/s", "set_up": "ms", "gap": "ms", "memory": "KB"}


def build_release(folder, commit=RELEASE):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
    subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, check=True, capture_output=True)


def probe(tree, *arguments):
    """Run a function of release_probes.py with the product, the harness and the lab of one tree."""
    command = [sys.executable, "-P", Path(__file__).with_name("release_probes.py"), *arguments]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return json.loads(subprocess.run(command, cwd=tree, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def lab_of(tree, topology, framework=None):
    """As ``start_lab``, with the controller and the lab of one tree."""
    return start_lab(topology, framework, {"PYTHONPATH": str(tree)})


def alternate(release, measure, rounds=ROUNDS):
    """Return what ``measure(tree)`` gives in each round: for this tree, and for the release."""
    theirs, ours = zip(*((measure(release), measure(ROOT)) for _ in range(rounds)), strict=True)
    return ours, theirs


def compare(release, name, framework, at_most=1, rounds=ROUNDS):
    unit, found = UNITS[name], alternate(release, lambda tree: probe(tree, name, framework), rounds)
    ours, theirs = (list(chain(*each)) for each in found)
    ratio = median(ours) / median(theirs)
    figures = f"{median(ours):.4g} {unit}, {RELEASE} {median(theirs):.4g} {unit} (medians of {len(ours)})"
    target, met = ("at least 1x", ratio >= 1) if name == "calls" else (f"at most {at_most}x", ratio <= at_most)
    report(f"{name} on {framework}", figures, f"{ratio:.3f}x", target, met)


def compare_all(names):
    with tempfile.TemporaryDirectory() as release:
        build_release(release)
        for name in names:
            for framework in FRAMEWORKS if name in ("calls", "set_up", "gap") else FRAMEWORKS[:1]:
                compare(release, name, framework)


def upgrade():
    with tempfile.TemporaryDirectory() as release:
        build_release(release, FIRST_RELEASE)
        for framework in FRAMEWORKS:
            found = probe(release, "upgrade", framework, ROOT)
            figures = "{kept} of {requests} requests kept as they were".format(**found)
            packets = "{lost} of {sent} packets lost".format(**found)
            report(f"upgrade on {framework}", figures, packets, "no request lost", found["kept"] == found["requests"])


def main(names):
    if unknown := set(names) - {*UNITS, "upgrade"}:
        sys.exit(f"unknown probe {unknown.pop()!r}; choose from {', '.join(UNITS)}, upgrade")
    if compared := [name for name in names if name in UNITS]:
        compare_all(compared)
    if "upgrade" in names:
        upgrade()


if __name__ == "__main__":
    main(sys.argv[1:] or [*UNITS, "upgrade"])
