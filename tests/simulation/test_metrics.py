"""The metrics, ``--no-queue``, failures and the theorem's verdict, on traces small enough to work out by hand."""

import csv
import json
import time
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner

from ryu_app import InputError, Policy
from ryu_app.cli import main
from ryu_app.simulation.comparison import compare_policies
from ryu_app.simulation.files import write_csv
from ryu_app.simulation.metrics import METRICS
from tests.running import ROOT
from tests.simulation.networks import line, wish
from tests.simulation.test_commands import refusal, run

# r1 fills the first link until t = 2. r2 waits for it, r3 takes the other link, and r4 never gets in.
NETWORK = line(3, policy="greedy")
NETWORK["links"][0]["delay"], NETWORK["links"][1]["delay"] = 2, 6
TRACE = [
    {"t": 0, "arrive": wish(1, 100, 100)},
    {"t": 0.5, "arrive": wish(2, 300, 50) | {"to": "h3"}},
    {"t": 0.5, "arrive": wish(3, 50, 50) | {"from": "h3"}},
    {"t": 0.5, "arrive": wish(4, 10, 100)},
    {"t": 1.5, "update": {"id": "r4", "benefit": 20}},
    {"t": 2, "depart": "r1"},
    {"t": 3.5, "depart": "r4"},
    {"t": 4, "depart": "r2"},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.json").write_text(json.dumps(NETWORK))
    save(TRACE)


def save(lines):
    Path("trace.jsonl").write_text("\n".join(map(json.dumps, lines)))


def check(summary, **expected):
    assert {name: summary[name] for name in expected} == pytest.approx(expected, rel=3e-3)


def test_each_metric_with_a_queue_and_without():
    found = compare_policies(NETWORK, TRACE, ["greedy", "greedy+no-queue"], samples=2)
    assert found.optimum == pytest.approx({1: 400, 3: 360}, rel=3e-3)
    waiting, leaving = found.summaries.values()
    check(waiting, benefit=250, of_optimum=500 / 760, worst_of_optimum=150 / 400, link_utilisation=0.75)
    check(waiting, acceptance=2 / 4, served=3 / 4, mean_wait=0.5, p95_wait=1.5, hops=10 / 3, delay_ms=16 / 3)
    check(leaving, benefit=100, of_optimum=200 / 760, acceptance=0.5, served=0.5, mean_wait=0, hops=3, delay_ms=4)
    alone = compare_policies(NETWORK, TRACE, ["greedy"], samples=2, queue=False)
    assert alone.optimum == found.optimum and alone.summaries["greedy"]["benefit"] == 100


def test_the_warm_up_is_left_out_and_nothing_is_made_up():
    [late] = compare_policies(NETWORK, TRACE, ["greedy"], warm_up=0.5).summaries.values()
    check(late, acceptance=1 / 3, served=2 / 3, mean_wait=0.75, hops=3.5, delay_ms=7)
    found = compare_policies(line(3), TRACE, ["greedy"], warm_up=1)
    assert [found.summaries["greedy"][name] for name in ("acceptance", "hops", "delay_ms", "displaced")] == [None] * 4
    assert "hops" not in found.table() and "recalls" not in found.table()


def test_time_per_decision_is_the_engines_processor_time_for_each_event(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "process_time", lambda: clock[0])

    class Slow(Policy):
        def observe(self, request):
            clock[0] += 0.004

    found = compare_policies(NETWORK, TRACE, {"slow": Slow}, warm_up=0.5).summaries["slow"]
    check(found, decision_ms=4 * 4 / 7)  # three arrivals and an update, in seven events
    found = compare_policies(NETWORK, TRACE, {"slow": Slow}, queue=False).summaries["slow"]
    check(found, decision_ms=4 * 4 / 5)  # the three later events of r2 and r4 need no decision


def test_simulate_without_a_queue():
    save([*TRACE, {"t": 5, "arrive": wish(4, 10, 100)}])
    steps = [json.loads(each) for each in run("simulate net.json trace.jsonl --no-queue --jsonl").splitlines()]
    assert [step["benefit"] for step in steps] == [100, 100, 150, 150, 150, 50, 50, 50, 60]
    assert [step["rejected"] for step in steps if "rejected" in step] == ["r2", "r4"]
    assert steps[4]["refused"]["code"] == "rejected"
    story = run("simulate net.json trace.jsonl --no-queue")
    assert "r2 arrives; rejected: no realization fits" in story and "queue fails" in story
    assert "It waits" not in story
    assert "cannot go with lending" in refusal("simulate net.json trace.jsonl --no-queue --lend")
    assert "cannot go with lending" in refusal("compare net.json trace.jsonl --no-queue --policy greedy+lend")
    Path("net.json").write_text(json.dumps(NETWORK | {"admission": {"policy": "greedy", "lend": True}}))
    assert run("simulate net.json trace.jsonl --no-queue") == story


@pytest.mark.parametrize(("part", "optimum"), [("ids@m", 30), ("m", 30), ("m-s1", 30), ("s1-s2", 0)])
def test_the_optimum_is_taken_on_what_is_up(part, optimum):
    network = line()
    network["nodes"]["m"] = {"kind": "server", "capacity": 100, "functions": ["ids"]}
    network["links"].append({"ends": ["m", "s1"], "capacity": 100})
    trace = [
        {"t": 0, "arrive": wish(1, 70, 10) | {"chain": "ids"}},
        {"t": 0, "arrive": wish(2, 30, 10) | {"chain": "ids", "fail_open": "ids"}},
        {"t": 2, "down": part},
        {"t": 4, "up": part},
        {"t": 6, "depart": "r1"},
    ]
    found = compare_policies(network, trace, ["greedy", "greedy+no-queue"], samples=3)
    assert list(found.optimum.values()) == pytest.approx([100, optimum, 100], rel=3e-3)
    for summary in found.summaries.values():
        check(summary, of_optimum=1, acceptance=1, served=1, displaced=1 if optimum else 2)


def test_the_verdict_names_what_any_event_broke():
    small = [{"t": 0, "arrive": wish(1, 1, 0.1)}, {"t": 9, "depart": "r1"}]
    save(small)
    for printed in (run("simulate net.json trace.jsonl"), compare_policies(NETWORK, small, samples=1).table()):
        assert "Phi = 13.81, so accstdby's guarantee is 1/(3 Phi) = 0.0241 of OPT_f. The theorem covers" in printed
    save([small[0], {"t": 1, "arrive": wish(2, 1, 5)}, {"t": 1, "depart": "r2"}, small[1]])
    assert compare_policies("net.json", "trace.jsonl").broken_conditions == ["small_demands", "min_density"]
    result = CliRunner().invoke(main, ["simulate", "net.json", "trace.jsonl", "--jsonl"])
    assert "Phi" not in result.output
    assert "does not cover this trace.\n  small_demands fails" in run("simulate net.json trace.jsonl")


class Toll(Policy):
    def __init__(self, network, toll=0, label=None):
        super().__init__(network)
        self._toll, self.label = toll, label

    def price(self, resource, load):
        return self._toll


def test_every_policy_gets_a_label_of_its_own():
    policies = [partial(Toll, toll=1), partial(Toll, toll=2), partial(Toll, label="mine"), "greedy+lend", "greedy"]
    found = compare_policies(NETWORK, TRACE, policies, samples=1)
    assert list(found.summaries) == ["Toll #1", "Toll #2", "mine", "greedy+lend", "greedy"]
    with pytest.raises(InputError, match="policies: must be a list"):
        compare_policies(NETWORK, TRACE, "greedy")


def test_a_label_stays_text_in_tables_files_and_plots():
    labels = ["=1+1", "[/red] $x^$", "_東京"]
    found = compare_policies(NETWORK, TRACE, dict.fromkeys(labels, "greedy"), samples=1)
    found.write("out")
    assert all(label in found.table() for label in labels)
    for name in ("summary", "timeline"):
        with open(f"out/{name}.csv", encoding="utf-8") as file:
            assert {row["policy"] for row in csv.DictReader(file)} == {"'=1+1", *labels[1:]}
    drawn = Path("out/metrics.svg").read_text()
    assert all(metric.title in drawn for metric in METRICS if metric.title and metric.name != "displaced")


def test_no_cell_is_a_formula_and_numbers_stay_numbers():
    write_csv(Path("t.csv"), ["@a"], [["+1", "-x", "\t=A1", "a=b", -1.5, -2, None]])
    assert Path("t.csv").read_text().splitlines() == ["'@a", "'+1,'-x,'\t=A1,a=b,-1.5,-2,"]


def test_the_manual_defines_every_metric():
    manual = (ROOT / "docs/simulation.md").read_text()
    assert [metric.name for metric in METRICS if f"`{metric.name}`" not in manual] == []
