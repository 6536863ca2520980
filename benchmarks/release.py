"""This tree beside the last release, in alternating rounds; then an upgrade of a running lab from the first."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.scenarios import report
from mininet_tests.harness import FRAMEWORKS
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


def compare(release, name, framework):
    unit, ours, theirs = UNITS[name], [], []
    for _ in range(ROUNDS):
        theirs += probe(release, name, framework)
        ours += probe(ROOT, name, framework)
    ratio = median(ours) / median(theirs)
    figures = f"{median(ours):.4g} {unit}, {RELEASE} {median(theirs):.4g} {unit} (medians of {len(ours)})"
    target, met = ("at least 1x", ratio >= 1) if name == "calls" else ("at most 1x", ratio <= 1)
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
