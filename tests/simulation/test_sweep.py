"""``pathfold sweep`` as a user runs it."""

import csv
import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

from ryu_app.simulation import sweep_plots
from ryu_app.simulation.intervals import estimate
from tests.running import eventually
from tests.simulation.networks import line
from tests.simulation.test_commands import refusal, run

SMALL = "--functions 0 --bandwidth 10-20 --duration 2 --spread 10 --jobs 2"
POLICY = """
import os, time
from ryu_app import Policy

class Toll(Policy):
    def price(self, resource, load):
        return {}

class Faulty(Policy):
    def observe(self, request):
        raise KeyError("lost")

class Slow(Policy):
    def observe(self, request):
        if os.path.exists("slow"):
            open(f"pid-{{os.getpid()}}", "w").close()
            time.sleep(100)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.json").write_text(json.dumps(line(policy="greedy")))
    Path("mine.py").write_text(POLICY.format(0))


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("count", [2, 3, 4, 5, 10, 31, 500])
def test_intervals_are_students(count):
    values = [random.Random(seed).random() for seed in range(count)]
    mean, margin = estimate(values)
    assert (mean - margin, mean + margin) == pytest.approx(stats.t.interval(0.95, count - 1, mean, stats.sem(values)))
    assert estimate(values[:1]).margin is None


def test_a_sweep_agrees_with_compare_and_runs_only_what_is_new():
    sweep = f"sweep net.json {SMALL} --policy accstdby,mine.py:Toll --load 0.5 --load 3 --seeds 2"
    printed = run(sweep)
    assert "8 runs. CSV" in printed and Path("sweep/tables.md").read_text() in printed
    runs = rows("sweep/runs.csv")
    assert [(row["load"], row["policy"], row["seed"]) for row in runs] == [
        (load, policy, seed) for load in ("0.5", "3") for policy in ("accstdby", "mine.py:Toll") for seed in "12"
    ]
    run("generate net.json --functions 0 --bandwidth 10-20 --duration 2 --spread 10 --load 3 --seed 2 -o trace.jsonl")
    run("compare net.json trace.jsonl --policy accstdby --warm-up 1.2 --samples 4")
    [alone] = rows("comparison/summary.csv")
    assert all(runs[5][key] == value for key, value in alone.items() if key not in ("seconds", "decision_ms"))

    wanted = {"load": "3", "policy": "accstdby", "measure": "of_optimum"}
    [cell] = [row for row in rows("sweep/summary.csv") if wanted.items() <= row.items()]
    mean, margin = estimate([float(row["of_optimum"]) for row in runs[4:6]])
    assert [float(cell[key]) for key in ("low", "mean", "high")] == pytest.approx([mean - margin, mean, mean + margin])
    assert f"{mean:.3f}" in printed
    for stem in ("sweep/poisson", "comparison/benefit", "comparison/utilisation", "comparison/waiting"):
        for suffix, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
            assert Path(f"{stem}.{suffix}").read_bytes().startswith(start)

    Path("mine.py").write_text(POLICY.format(1e9))  # its old results no longer count
    assert "12 runs, 4 of them from before" in run(sweep.replace("--seeds 2", "--seeds 3"))
    assert {row["benefit"] for row in rows("sweep/runs.csv") if row["policy"] == "mine.py:Toll"} == {"0"}


def test_adversaries_on_an_imported_network():
    Path("ring.csv").write_text("a,b\nb,c\nc,d\nd,e\n")
    printed = run("sweep ring.csv --traffic nested --policy greedy --seeds 1 --jobs 1")
    [result] = rows("sweep/runs.csv")
    assert (result["spread"], result["load"]) == ("", "")
    assert float(result["worst_of_optimum"]) == pytest.approx(1 / 4, abs=0.01)  # it keeps the first of three phases
    assert "worst end of a phase" in printed and Path("sweep/nested.svg").exists()
    lengths = [
        len(run(f"generate net.json --kind {kind} --bandwidth 10").splitlines()) for kind in ("rising", "patient")
    ]
    assert lengths[1] == 3 * lengths[0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_leaves_no_process_and_resumes(number):
    sweep = f"sweep net.json {SMALL} --jobs 1 --policy greedy,mine.py:Slow --load 2 --seeds 1"
    Path("slow").touch()
    with subprocess.Popen([sys.executable, "-m", "ryu_app", *sweep.split()], stderr=subprocess.PIPE) as process:
        try:
            [worker] = eventually(lambda: list(Path().glob("pid-*")), 90)
        finally:
            process.send_signal(number)
        errors = process.communicate(timeout=60)[1]  # ends once every process has let go of the pipe
    assert number == signal.SIGKILL or (b"the same command resumes" in errors and b"Traceback" not in errors)
    stat = Path(f"/proc/{worker.name[4:]}/stat")
    eventually(lambda: not stat.exists() or " Z " in stat.read_text())
    os.remove("slow")
    assert "2 runs, 1 of them from before" in run(sweep)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("net.json --load 1,0", "--load: must be above 0"),
        ("net.json --load ,", "--load: needs at least one value"),
        ("net.json --spread 0.5", "--spread: must be from 1"),
        ("net.json --traffic poison", "did you mean 'poisson'?"),
        ("net.json --policy gredy", "did you mean 'greedy'?"),
        ("net.json --matrix geant", "--matrix: unknown network of this sweep"),
        ("net.json --warm-up 5", "--warm-up: must be from 0 to below"),
        ("net.json -o net.json", "cannot be written"),
        ("absent.yaml", "No such file"),
    ],
)
def test_bad_options(options, message):
    assert message in refusal(f"sweep {options}")


def test_a_policy_that_raises_names_its_run():
    command = [sys.executable, "-m", "ryu_app", *f"sweep net.json {SMALL} --policy mine.py:Faulty --load 2".split()]
    done = subprocess.run([*command, "--seeds=1"], capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "Faulty on net.json, poisson, spread 10, load 2, chain length 0, seed 1: Faulty at t = " in done.stderr
    assert "KeyError: 'lost' (mine.py, line 11)" in done.stderr


def test_servers_chain_length_and_processing_load_vary_under_the_same_traffic(monkeypatch):
    figures = {}
    monkeypatch.setattr(sweep_plots, "save_figure", lambda figure, stem: figures.update({stem.name: figure}))
    Path("=ring.csv").write_text("source,target,capacity,delay\na,b,100,1\nb,c,100,1\nc,a,100,1\n")
    axes = "--servers 1,3 --functions 1,2 --processing 4,8"
    sweep = "sweep =ring.csv --policy greedy --load 2 --spread 1 --bandwidth 5 --duration 2 --jobs 1"
    assert "| Servers | Chain length | Processing load |" in run(f"{sweep} {axes} --seeds 2 --no-queue")
    runs = {(row["servers"], row["functions"], row["processing"]): row for row in rows("sweep/runs.csv")[::2]}
    base = runs["1", "1", "4"]
    assert len(runs) == 8 and (base["network"], base["mean_wait"]) == ("'=ring.csv", "0")
    assert base["broken_conditions"].split()[:2] == ["queue", "small_demands"]
    assert runs["3", "1", "8"]["active"] == base["active"]
    acceptance = {cell: float(row["acceptance"]) for cell, row in runs.items()}
    assert acceptance["3", "1", "4"] > acceptance["1", "1", "4"] > acceptance["1", "2", "4"] > acceptance["1", "2", "8"]
    assert len(figures) == 3 * 9  # each metric against each axis
    panel = figures["poisson-acceptance-by-processing"].axes[0]
    [(points, _, [bars])] = panel.containers
    assert list(points.get_xdata()) == [4, 8] and panel.figure.axes[-1].get_xlabel() == "processing load"
    wanted = {"servers": "1", "functions": "1", "processing": "4", "measure": "acceptance"}
    [cell] = [row for row in rows("sweep/summary.csv") if wanted.items() <= row.items()]
    assert list(bars.get_segments()[0][:, 1]) == pytest.approx([float(cell["low"]), float(cell["high"])])
