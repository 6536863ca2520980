"""Runs every benchmark, or those named, each in a process of its own. The lab's need root."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

ALL = (
    "decision",
    "split",
    "delay",
    "departure",
    "throughput",
    "scale",
    "cold_start",
    "install",
    "lending",
    "loan_ceiling",
    "failover",
    "detection",
    "false_alarms",
    "takeover_time",
    "takeover_audits",
    "takeover_safety",
    "stores",
    "backup_gap",
    "backup_walks",
    "backup_cost",
    "churn",
    "stalls",
    "long_work",
    "discovery",
    "same_decisions",
    "release",
    "pipeline",
    "tracking",
    "usage",
    "apply",
)


def main(names):
    if unknown := set(names) - set(ALL):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(ALL)}")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for name in names or ALL:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"did not finish: {', '.join(failed)}")


main(sys.argv[1:])
