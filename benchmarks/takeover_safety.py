"""In the lab: 200 takeovers under load, half on each framework, and the check of all that was seen meanwhile."""

import json
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.scenarios import report
from mininet_tests.harness import FRAMEWORKS, start_lab
from mininet_tests.takeover_history import ACKNOWLEDGED, violations
from mininet_tests.takeover_run import TOPOLOGY, Run

TAKEOVERS = 200
CONTROLLERS = 3  # so that a follower is warm while a killed one starts again
LEADER_TIMEOUT = 1


def measure(framework, count):
    """Return whether every promise was kept."""
    started = time.monotonic()
    with start_lab(TOPOLOGY, framework, {"PATHFOLD_LEADER_TIMEOUT": str(LEADER_TIMEOUT)}, CONTROLLERS) as lab:
        run = Run(lab).run(count, lambda: print(".", end="", flush=True))
        logs = {name: lab.log(name) for name in lab.controllers}
    history, calls = run.history, run.history.calls
    print(f"\n{count} takeovers on {framework} in {time.monotonic() - started:.0f} s")
    for way, seconds in run.seconds.items():
        print(
            f"  {len(seconds)} by {way}: next POST in a median of {median(seconds):.2f} s, worst {max(seconds):.2f} s"
        )
    print(
        f"  {sum(call.status in ACKNOWLEDGED for call in calls):,} changes acknowledged,",
        f"{sum(call.status is None for call in calls):,} answers lost,",
        f"{sum(call.to_deposed for call in calls)} calls to deposed leaders;",
        f"{len(history.commits):,} commits in {len({commit.epoch for commit in history.commits})} epochs",
    )
    print(
        f"  {len(history.switch_changes):,} changes to switches,",
        f"{sum(not change.from_master for change in history.switch_changes)} of them from old leaders;",
        f"{sum(sent for sent, _ in history.packets.values()):,} packets in {len(history.packets):,} flows",
    )
    found = violations(history) | {"logs with a traceback": [name for name in logs if "Traceback" in logs[name]]}
    for what, cases in found.items():
        report(f"{what} on {framework}", len(cases), cases[:3] or "none", "none", not cases)
    if any(found.values()):
        folder = Path(tempfile.mkdtemp(prefix="pathfold-takeovers-"))
        (folder / "history.json").write_text(json.dumps(vars(history), default=repr))
        for name, text in logs.items():
            (folder / f"{name}.log").write_text(text)
        print(f"The history and the logs are in {folder}")
    return not any(found.values())


if __name__ == "__main__":
    each = (int(sys.argv[1]) if sys.argv[1:] else TAKEOVERS) // len(FRAMEWORKS)
    sys.exit(sum(not measure(framework, each) for framework in FRAMEWORKS))
