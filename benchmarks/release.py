"""This tree beside the first release, in alternating rounds; then an upgrade of a running lab from that release."""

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

RELEASE = "f7497b5"
ROUNDS = 3
# Each probe's unit, and the most that this tree may take of what the release takes.
PROBES = {"gap": ("ms", 0.5), "set_up": ("ms", 1.2), "decision": ("ms", 1.2), "memory": ("KB", 1.2)}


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
    (unit, most), ours, theirs = PROBES[name], [], []
    for _ in range(1 if name == "memory" else ROUNDS):
        theirs += probe(release, name, framework)
        ours += probe(ROOT, name, framework)
    ratio = median(ours) / median(theirs)
    figures = f"{median(ours):.3g} {unit}, {RELEASE} {median(theirs):.3g} {unit} (medians of {len(ours)})"
    report(f"{name} on {framework}", figures, f"{ratio:.2f}x", f"{most}x", ratio <= most)


def main(names):
    with tempfile.TemporaryDirectory() as release:
        build_release(release)
        for name in [name for name in PROBES if name in names]:
            for framework in FRAMEWORKS if name in ("gap", "set_up") else FRAMEWORKS[:1]:
                compare(release, name, framework)
        for framework in FRAMEWORKS if "upgrade" in names else ():
            found = probe(release, "upgrade", framework, ROOT)
            figures = "{kept} of {requests} requests kept as they were".format(**found)
            packets = "{lost} of {sent} packets lost".format(**found)
            report(f"upgrade on {framework}", figures, packets, "no request lost", found["kept"] == found["requests"])


if __name__ == "__main__":
    main(sys.argv[1:] or [*PROBES, "upgrade"])
