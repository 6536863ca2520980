"""No flag is silently ignored: each one changes what its command makes, or is named in a note or an error."""

import csv
import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from ryu_app.cli import main
from ryu_app.simulation import generation, report, sweep, sweep_report
from ryu_app.simulation.importer import import_topology
from tests.simulation.networks import wish

OF_TRACES = {
    **{"--bandwidth": "25", "--max-delay": "1x-1.1x", "--protected": "0.5", "--split": "2", "--stateful": ""},
    **{"--within-theorem": "", "--load": "3", "--spread": "2", "--functions": "1", "--processing": "3"},
    **{"--duration": "0.5", "--matrix": "ring.json"},
}
OF_RUNS = {"--policy": "accstdby", "--retry-order": "oldest", "--no-queue": ""}
# For every flag of every command, a value that no case below has already.
FLAGS = {
    "simulate": OF_RUNS | {"--lend": "", "--jsonl": ""},
    "compare": OF_RUNS | {"--samples": "3", "--warm-up": "1", "--output": "other"},
    "sweep": OF_TRACES
    | OF_RUNS
    | {"--servers": "3", "--traffic": "pareto", "--seeds": "2", "--warm-up": "0.1", "--samples": "9"}
    | {"--jobs": "77", "--output": "other"},
    "generate": OF_TRACES
    | {"--output": "other", "--seed": "2", "--kind": "patient", "--active": "9", "--stays": "pareto", "--shift": ""},
    "import": {"--output": "other", "--seed": "2", "--hosts": "1", "--servers": "1", "--functions": "f"}
    | {"--link-capacity": "7", "--server-capacity": "7", "--server-attribute": "gpu", "--ignore-speeds": ""}
    | {"--speed-attribute": "spare", "--speed-unit": "Gbit/s", "--ignore-delays": "", "--delay-attribute": "spare"}
    | {"--encoding": "cp1251"},
}
SWEEP = "sweep ring.json --policy greedy --seeds 1"
# Commands to add each flag to, with the flags that are obeyed there although the outcome is the same.
CASES = {
    "simulate net.json trace.jsonl": "",
    "simulate net.json trace.jsonl --policy greedy+no-lend": "",
    "simulate net.json trace.jsonl --no-queue": "",
    "compare net.json trace.jsonl --policy greedy": "",
    "compare net.json trace.jsonl --policy greedy --no-queue": "",
    f"{SWEEP} --load 4 --spread 100 --duration 2 --bandwidth 20-40": "",
    f"{SWEEP} --traffic rising --bandwidth 50": "--retry-order --no-queue",  # no room is freed for those who wait
    f"{SWEEP} --traffic nested --bandwidth 50": "--retry-order --no-queue",
    "generate net.json --active 20 --bandwidth 20-40": "",
    "generate net.json --load 1 --bandwidth 20-40 --functions 0 --protected 1": "",
    "generate net.json --kind rising --bandwidth 50": "",
    "generate net.json --kind nested --bandwidth 50": "",
    "import ring.json": "",
    "import ring.json --ignore-speeds --ignore-delays": "",
    "import ring.json --servers 0": "--seed",  # nothing is left to chance
    "import abilene": "--ignore-speeds",  # it has none
}
RING = {
    "nodes": [{"id": n, "label": f"é{n}", "cpu": 90 + n, "gpu": 1} for n in range(6)],
    "links": [{"source": n, "target": (n + 1) % 6, "capacity": 100, "delay": 1, "spare": 50} for n in range(6)],
    "graph": {"demands": {"0": {"1": 1, "3": 5}}},
}
TRACE = [{"t": n, "arrive": wish(n, 60 + 10 * n, 60)} for n in range(6)] + [
    {"t": 6 + n, "depart": f"r{n}"} for n in range(6)
]


@pytest.fixture
def outcome(tmp_path, monkeypatch):
    """Run a command, and return all that it made, and its notes. A sweep's jobs run here, and nothing is drawn."""
    monkeypatch.chdir(tmp_path)
    Path("ring.json").write_text(json.dumps(RING, ensure_ascii=False), encoding="utf-8")
    Path("net.json").write_text(json.dumps(import_topology("ring.json") | {"admission": {"policy": "greedy"}}))
    Path("trace.jsonl").write_text("\n".join(map(json.dumps, TRACE)))
    inputs, seen, parse_trace = set(os.listdir()), [], sweep.parse_trace

    @contextmanager
    def job_pool(folder, processes):
        seen.append(processes)
        yield SimpleNamespace(results=lambda jobs, advance: [job.work() for job in jobs])

    def read_trace(lines, network):
        seen.append(lines := list(lines))
        return parse_trace(lines, network)

    monkeypatch.setattr("ryu_app.cli.sweep.job_pool", job_pool)
    for module in (sweep, generation):
        monkeypatch.setattr(module, "full_load", lambda *_: 5)  # its LP is most of the time
    monkeypatch.setattr(sweep, "parse_trace", read_trace)
    monkeypatch.setattr(sweep_report, "write_plots", lambda *_: None)
    for name in ("save_figure", "_plot_benefit", "_plot_utilisation", "_plot_waiting", "_plot_metrics"):
        monkeypatch.setattr(report, name, lambda *_: None)

    def outcome(words):
        seen.clear()
        sweep._events.cache_clear()
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        made = [*seen, sorted(os.listdir())]
        if words[0] in ("compare", "sweep"):  # their tables have times, which differ from run to run
            for table in (*Path().glob("comparison/summary.csv"), *Path().glob("sweep/runs.csv")):
                rows = csv.DictReader(table.read_text().splitlines())
                made += [[row[name] for name in ("policy", "benefit", "served", "mean_wait")] for row in rows]
        else:
            made.append([each for each in result.stdout.splitlines() if not each.startswith("#")])
        for name in set(os.listdir()) - inputs:
            (shutil.rmtree if os.path.isdir(name) else os.remove)(name)
        return result.exit_code, made, result.stderr.splitlines()

    return outcome


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_tried(command):
    options = [each for each in main.get_command(None, command).params if each.param_type_name == "option"]
    assert {option.opts[-1] for option in options} == set(FLAGS[command])


@pytest.mark.parametrize("case", CASES)
def test_a_flag_has_an_effect_or_is_named(outcome, case):
    words = case.split()
    status, plain, usual_notes = outcome(words)
    assert status == 0 and outcome(words)[1] == plain
    ignored = []
    for flag, value in FLAGS[words[0]].items():
        if value or flag not in words:
            status, made, notes = outcome([*words, flag, *value.split()])
            named = any(flag in note for note in notes if note not in usual_notes)
            assert status == 0 or (status == 2 and (named or "lending" in notes[-1] or "--kind" in notes[-1])), notes
            if status == 0 and made == plain and not named:
                ignored.append(flag)
    assert ignored == CASES[case].split()


@pytest.mark.parametrize(
    ("command", "note"),
    [
        ("generate net.json --active 5 --functions 7", "--functions 7 gives chains of 5"),
        (f"{SWEEP} --load 1 --duration 2 --functions 1,7", "ring.json: --functions 7 gives chains of 5"),
        (f"{SWEEP} --load 1 --duration 2 --servers 0,2", "ring.json: --functions 3 gives chains of 0"),
        (f"{SWEEP} --traffic nested --bandwidth 10-20", "--bandwidth as a range does not apply to --traffic nested"),
        ("simulate net.json trace.jsonl --policy greedy+lend --no-lend", "--no-lend overrides the +lend of --policy"),
    ],
)
def test_a_flag_that_is_followed_only_in_part_is_named(outcome, command, note):
    status, _, notes = outcome(command.split())
    assert status == 0 and sum(note in each for each in notes) == 1
