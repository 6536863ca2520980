"""simulate, import, generate and compare, as a user runs them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from ryu_app import InputError, generate_trace, import_topology, load_network, parse_network
from ryu_app.admission.policies.place_first import PlaceFirst
from ryu_app.cli import main
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import parse_trace
from tests.model.test_output import pathfold_with_room_for
from tests.simulation.networks import line, wish

LINES = [
    {"t": 1, "arrive": wish(1, 80, 80) | {"id": "größe"}},
    {"t": 2, "arrive": wish(2, 50, 50)},
    {"t": 2, "arrive": wish(3, 90, 45)},
    {"t": 3.5, "depart": "größe"},
    {"t": 5, "depart": "r2"},
]
TRACE = "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in LINES)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.json").write_text(json.dumps(line(policy="greedy")))
    Path("trace.jsonl").write_text(TRACE, encoding="utf-8")


def run(command):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def refusal(command):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1), result.stderr
    return result.stderr


def accepted(options=""):
    printed = map(json.loads, run(f"simulate net.json trace.jsonl --jsonl {options}").splitlines())
    return [(each["t"], [state["id"] for state in each["accepted"]], each["benefit"]) for each in printed]


EXPECTED = [(1, ["größe"], 80), (2, [], 80), (2, [], 80), (3.5, ["r3", "r2"], 140), (5, [], 90)]


def test_simulate_prints_a_line_for_each_event():
    assert accepted() == EXPECTED
    first = json.loads(run("simulate net.json trace.jsonl --jsonl").splitlines()[0])
    assert list(first) == ["t", "accepted", "benefit"]
    assert first["accepted"][0]["realization"]["segments"][0]["links"] == ["h1-s1", "s1-s2", "h2-s2"]
    assert "r2 arrives; standby: no realization fits" in run("simulate net.json trace.jsonl")


@pytest.mark.parametrize(
    "data",
    [
        TRACE.encode("utf-8-sig"),
        TRACE.replace("\n", "\r\n\r\n").encode("utf-16"),
        TRACE.replace("\n", "\n\ufeff").encode(),
        TRACE.replace('"t": 3.5', '"T": "3.5"').replace("arrive", "Arrive").replace('"id"', '"ID"').strip().encode(),
        TRACE.replace('"dst_port": 4', '"dst_port": 3').encode(),  # no packets, so equal matches do not clash
    ],
    ids=["bom", "utf16", "joined", "typed", "same-match"],
)
def test_a_trace_as_people_save_it(data):
    Path("trace.jsonl").write_bytes(data)
    assert accepted() == EXPECTED


def test_a_request_with_no_id_is_named_after_its_event():
    Path("trace.jsonl").write_text("\n" + json.dumps({"t": 0, "arrive": wish(1, 1, 1) | {"id": None}}))
    assert accepted() == [(0, ["event-1"], 1)]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ('{"t": 6, "depart": "r2"}', "depart: unknown active request 'r2'"),
        ('{"t": 4, "depart": "r3"}', "t: 4 is before"),
        ('{"t": NaN, "depart": "r3"}', "t: must be a finite number"),
        ('{"depart": "r3"}', "t: is required"),
        ('{"t": 6, "t": 7, "depart": "r3"}', "duplicate key 't'"),
        ('{"t": 6, "departs": "r3"}', "unknown key 'departs'; did you mean 'depart'?"),
        ('{"t": 6}', "needs exactly one of"),
        ("[", "a trace has one whole JSON object on each line"),
        ('{"t": 6, "depart"', "column 18: not valid JSON"),
        (json.dumps({"t": 6, "arrive": wish(3, 1, 1)}), "arrive.id: 'r3' is already active"),
        (json.dumps({"t": 6, "arrive": wish(4, 1, -1)}), "arrive.bandwidth: must be at least 0"),
    ],
)
def test_a_bad_trace_prints_only_its_line_and_field(last, message):
    Path("trace.jsonl").write_text(TRACE + last, encoding="utf-8")
    assert f"trace.jsonl: line 6: {message}" in refusal("simulate net.json trace.jsonl --jsonl")


PLUGIN = """
from ryu_app import Policy

class Toll(Policy):
    def price(self, resource, load):
        return 0.5

def largest_first(request):
    return -max(request.demands)
"""


def test_plug_ins(monkeypatch, tmp_path):
    Path("my_plugin.py").write_text(PLUGIN)
    assert [ids for _, ids, _ in accepted("--policy my_plugin.py:Toll")] == [[], [], ["r3"], [], []]
    lending = "simulate net.json trace.jsonl --jsonl --policy my_plugin.py:Toll"
    assert run(f"{lending}+lend") == run(f"{lending} --lend") != run(lending)
    monkeypatch.syspath_prepend(tmp_path)
    assert accepted("--retry-order my_plugin:largest_first")[3] == (3.5, ["r2", "r3"], 140)
    assert "did you mean 'Toll'?" in refusal("simulate net.json trace.jsonl --policy my_plugin.py:Tol")
    assert "not a subclass" in refusal("simulate net.json trace.jsonl --policy my_plugin.py:largest_first")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate net.json trace.jsonl --policy gredy", "did you mean 'greedy'?"),
        ("simulate net.json trace.jsonl --policy absent.py:P", "cannot load 'absent.py'"),
        ("simulate net.json absent.jsonl", "absent.jsonl: No such file"),
        ("compare net.json trace.jsonl --warm-up 9", "--warm-up: is after"),
        ("compare net.json trace.jsonl -o net.json", "net.json: cannot be written"),
        ("generate net.json --load nan", "--load: must be a number"),
        ("generate net.json --load 1 --active 5", "cannot go with --load"),
        ("generate net.json --bandwidth 9-3", "runs backwards"),
        ("generate net.json --kind rising --shift", "--shift: does not apply"),
        ("generate net.json --kind nested", "three or more"),
        ("generate net.json --kind rising --bandwidth 1k", "give a larger one"),
        ("import abilene --link-capacity 0", "--link-capacity: must be above 0"),
        ("import abilene -o absent/net.yaml", "cannot be written"),
        ("import absent.gml", "No such file"),
    ],
)
def test_bad_options(command, message):
    assert message in refusal(command)


def test_compare_reports_the_right_figures():
    table = run("compare net.json trace.jsonl --policy greedy --samples 2 -o out")
    assert table.splitlines()[1].split()[:4] == ["greedy", "110", "0.772", "0.552"]
    with open("out/summary.csv") as file:
        [row] = csv.DictReader(file)
    # At t = 2 and t = 4 greedy has 80 and 140, against optima of 145 and 140. The waits are 0, 1.5 and 1.5.
    expected = {"of_optimum": 220 / 285, "link_utilisation": 0.875, "served": 1, "mean_wait": 1, "p95_wait": 1.5}
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
    with open("out/timeline.csv") as file:
        assert next(file).startswith("policy,t,benefit,accepted,standby,link_utilisation,server_utilisation,optimum,")
    with open("out/timeline.csv") as file:
        assert [(row["t"], row["optimum"]) for row in csv.DictReader(file) if row["optimum"]] == [
            ("2", "145"),
            ("4", "140"),
        ]
    for plot in ("benefit", "utilisation", "waiting"):
        assert Path(f"out/{plot}.png").read_bytes().startswith(b"\x89PNG")


def test_import_then_generate_then_compare():
    run("import polska -o net.yaml")
    run("import polska -o net.json")
    assert load_network("net.yaml").to_dict() == load_network("net.json").to_dict()
    options = "--active 60 --duration 2 --matrix polska --stays pareto --shift --bandwidth 50M-0.1G"
    run(f"generate net.yaml {options} -o trace.jsonl")
    assert Path("trace.jsonl").read_text() == run(f"generate net.yaml {options}")
    rows = [row.split() for row in run("compare net.yaml trace.jsonl --samples 3").splitlines()[1:5]]
    assert [row[0] for row in rows] == ["adaptive", "accstdby", "greedy", "place-first"]
    assert all(0.3 < float(row[2]) <= 1 for row in rows)


def test_placing_first_misses_a_route_that_choosing_together_finds():
    topology = line(3)
    for name, switch, capacity in (("near", "s1", 10), ("far", "s3", 100)):
        topology["nodes"][name] = {"kind": "server", "capacity": 100, "functions": ["f"]}
        topology["links"].append({"ends": [name, switch], "capacity": capacity})
    network = parse_network(topology)
    events = parse_trace([{"t": n, "arrive": wish(n, 1, 5) | {"chain": "f"}} for n in range(2)], network)

    def servers(policy):
        replay = Replay(network, policy)
        return [entry.realization.stops[1].node for event in events for entry in replay.step(event)]

    assert (servers(PlaceFirst), servers("greedy")) == (["near"], ["near", "far"])


def test_compare_counts_loans_apart():
    Path("mine.py").write_text(PLUGIN.replace("0.5", "1e6"))  # nobody is accepted, so all service is on loan
    lines = [{"t": 0, "arrive": wish(1, 10, 80)}, {"t": 1, "arrive": wish(2, 30, 10)}, {"t": 4, "depart": "r1"}]
    Path("trace.jsonl").write_text("\n".join(map(json.dumps, lines)))
    table = run("compare net.json trace.jsonl --policy mine.py:Toll+lend --policy mine.py:Toll --samples 1")
    assert "mean loan" in table
    with open("comparison/summary.csv") as file:
        lending, plain = csv.DictReader(file)
    expected = {"benefit": 40, "of_optimum": 1, "accepted_of_optimum": 0, "recalls": 0, "mean_loan": (4 + 3) / 2}
    assert {key: float(lending[key]) for key in expected} == pytest.approx(expected)
    assert (float(lending["link_utilisation"]), float(plain["benefit"])) == (0.9, 0)


@pytest.mark.parametrize(
    ("command", "file", "room"),
    [
        ("import abilene -o out/net.yaml", "net.yaml", 100),
        ("generate net.json --active 9 -o out/trace", "trace", 100),
        ("compare net.json trace.jsonl --policy greedy -o out", "summary.csv", 100),
        ("compare net.json trace.jsonl --policy greedy -o out", "benefit.png", 20_000),
        (
            "sweep net.json --policy greedy --load 1 --spread 1 --duration 1 --seeds 1 --jobs 1 -o out",
            "tables.md",
            1500,
        ),
    ],
)
def test_a_file_that_cannot_be_written_whole_stays_as_it_was(command, file, room):
    Path("out").mkdir()
    Path("out", file).write_text("old")
    done = pathfold_with_room_for(room, *command.split())
    assert done.returncode == 2 and f"out/{file}: cannot be written: File too large" in done.stderr, done.stderr
    assert Path("out", file).read_text() == "old" and not list(Path("out").rglob(".*"))


@pytest.mark.parametrize(("price", "place"), [("-1", "mine.py:Toll: "), ("-load", "Toll at t = 1: ")])
def test_a_bad_price_is_one_line(price, place):
    Path("mine.py").write_text(PLUGIN.replace("0.5", price))
    assert f"{place}a price must be" in refusal("compare net.json trace.jsonl --policy mine.py:Toll")


FAULTY = """from ryu_app import Policy
class Mine(Policy):
    def {method}:
        self.slip()
    def slip(self):
        {slip}
"""


@pytest.mark.parametrize(
    "command",
    [
        "simulate net.json trace.jsonl --jsonl",
        "compare net.json trace.jsonl",
        "sweep net.json --traffic rising --bandwidth 50 --seeds 1 --jobs 1",
    ],
)
@pytest.mark.parametrize(
    ("method", "slip", "cause"),
    [
        ("choose(self, request, engine)", "{}['x']", "KeyError: 'x'"),
        ("choose(self, request, engine)", "raise SystemExit(0)", "SystemExit: 0"),
        ("__init__(self, network)", "self.random.choice([])", "IndexError: "),
    ],
)
def test_an_exception_in_a_policy_is_one_line_that_names_its_place(command, method, slip, cause):
    Path("mine.py").write_text(FAULTY.format(method=method, slip=slip))
    result = CliRunner().invoke(main, [*command.split(), "--policy", "mine.py:Mine"], catch_exceptions=False)
    last = result.stderr.splitlines()[-1]
    assert result.exit_code == 2 and cause in last and last.endswith("(mine.py, line 6)")


@pytest.mark.parametrize(
    ("command", "option"),
    [
        ("generate net.json --active 2", "--matrix="),
        ("import abilene", "--speed-attribute="),
        ("import abilene", "--delay-attribute="),
    ],
)
def test_an_empty_name_is_the_default(command, option):
    assert run(f"{command} {option}") == run(command)


def test_a_seed_may_be_numpys():
    network = import_topology("abilene", seed=np.int64(3))
    assert network == import_topology("abilene", seed=3)
    assert generate_trace(network, active=2, seed=np.int64(3)) == generate_trace(network, active=2, seed=3)
    with pytest.raises(InputError, match="--seed"):
        generate_trace(network, active=2, seed=None)
