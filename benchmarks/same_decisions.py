"""Seeded traces through the Engine of this tree and of the last release, which must make the same firm decisions.

No trace has a failure or a drain. Loans, and the reasons given for waiting, may differ between releases.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from benchmarks.release import RELEASE, build_release
from benchmarks.scenarios import report
from benchmarks.traces import trace_for
from tests.running import ROOT

SEEDS = range(24)


@contextmanager
def replay(tree, traces):
    """Yield the lines that replay.py prints with the engine of one tree."""
    command = [sys.executable, "-P", Path(__file__).with_name("replay.py"), traces]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert Path(process.stdout.readline().strip()).samefile(tree), f"the engine is not that of {tree}"
            yield process.stdout
        finally:
            process.kill()


def difference(ours, theirs, path):
    """Say where two unequal JSON values first differ."""
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        ours, theirs = dict(enumerate(ours)), dict(enumerate(theirs))
    if isinstance(ours, dict) and isinstance(theirs, dict):
        for key in ours | theirs:
            if ours.get(key) != theirs.get(key):
                return difference(ours.get(key), theirs.get(key), f"{path}.{key}")
    return f"{path}\n    this tree: {json.dumps(ours):.600}\n    {RELEASE}:   {json.dumps(theirs):.600}"


def compare(trace, our_lines, their_lines, seen):
    """Return the first difference in one trace, if any, and count in ``seen`` what the trace exercised."""
    found = None
    for number, event in enumerate(trace["events"]):
        lines = our_lines.readline(), their_lines.readline()
        if not all(lines):
            sys.exit(f"an engine stopped in {trace['name']}, at event {number}: {json.dumps(event)}")
        ours, theirs = map(json.loads, lines)
        seen.update(theirs["seen"])
        if not found and ours["firm"] != theirs["firm"]:
            where = difference(ours["firm"], theirs["firm"], "firm")
            found = f"{trace['name']}, event {number}: {json.dumps(event)}\n  {where}"
    return found


def main(seeds):
    traces, seen = {seed: trace_for(seed) for seed in seeds}, Counter()
    with tempfile.TemporaryDirectory() as release:
        build_release(release)
        (path := Path(release, "traces.json")).write_text(json.dumps(list(traces.values())))
        with replay(ROOT, path) as ours, replay(release, path) as theirs:
            found = {seed: compare(trace, ours, theirs, seen) for seed, trace in traces.items()}
    print(f"{RELEASE} saw", ", ".join(f"{count:,} {what}" for what, count in sorted(seen.items())))
    events = sum(len(trace["events"]) for trace in traces.values())
    unequal = [seed for seed in seeds if found[seed]]
    outcome = f"{len(unequal)} differ, seeds {unequal}" if unequal else "all equal"
    report("firm decisions", f"{len(traces)} traces, {events:,} events", outcome, f"equal to {RELEASE}", not unequal)
    if unequal:
        print(f"  the first is in {found[unequal[0]]}")


def seed_range(text):
    first, _, last = text.partition("-")
    if not (seeds := range(int(first), int(last or first) + 1)):
        raise ValueError(text)
    return seeds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=seed_range, default=SEEDS, help="one seed, or a range such as 100-299")
    main(parser.parse_args().seeds)
