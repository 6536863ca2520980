"""Updates and ttl in traces: simulate, and the optimum of compare."""

import csv
import json

import pytest
from click.testing import CliRunner

from ryu_app import InputError, parse_network
from ryu_app.cli import main
from ryu_app.simulation.trace import parse_trace

LINK = {"nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}}, "links": [{"ends": ["a", "b"], "capacity": 10}]}


def arrive(t, name, bandwidth, benefit=1000, **more):
    return {"t": t, "arrive": {"id": name, "from": "a", "to": "b", "bandwidth": bandwidth, "benefit": benefit, **more}}


def update(t, name, **patch):
    return {"t": t, "update": {"id": name, **patch}}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def invoke(command, lines, *options):
        (tmp_path / "net.json").write_text(json.dumps(LINK))
        (tmp_path / "trace.jsonl").write_text("\n".join(map(json.dumps, lines)))
        result = CliRunner().invoke(main, [command, "net.json", "trace.jsonl", *options])
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    return invoke


def test_simulate_shrinks_refuses_renews_and_expires(run):
    lines = [arrive(0, "x", 8, ttl=5), arrive(1, "y", 4), update(2, "x", bandwidth=6), update(3, "x", bandwidth=7)]
    lines += [update(4, "x", ttl=5), update(5, "x", benefit=2000), arrive(6, "z", 5)]
    found = [json.loads(line) for line in run("simulate", lines, "--jsonl", "--policy", "greedy").splitlines()]
    accepted = [[state["id"] for state in line["accepted"]] for line in found]
    assert accepted == [["x"], [], ["x", "y"], [], [], ["x"], [], ["z"]]
    assert [line["refused"] and line["refused"]["code"] for line in found[2:6]] == [None, "capacity", None, None]
    assert (found[-1]["t"], found[-1]["expired"], found[5]["benefit"]) == (9, "x", 3000)
    story = run("simulate", lines, "--policy", "greedy")
    assert "x stays as it is: no realization fits" in story and "x expires; accepted z" in story


@pytest.mark.parametrize(
    ("patch", "optimum"),
    [({"bandwidth": 5, "benefit": 3000}, 3000), ({"bandwidth": 40}, 1000), ({"bandwidth": 20, "benefit": 4000}, 2000)],
    ids=["accepted", "refused and worth less", "refused and worth more"],
)
def test_the_optimum_covers_the_wish_and_what_is_held(run, tmp_path, patch, optimum):
    lines = [arrive(0, "x", 10, ttl=1e6), update(0, "x", **patch), arrive(9, "y", 1)]
    run("compare", lines, "--policy", "greedy", "--samples", "2")
    with (tmp_path / "comparison/timeline.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["optimum"]]
    assert [float(row["optimum"]) for row in rows] == pytest.approx([optimum] * 2, rel=3e-3)
    assert all(float(row["benefit"]) <= float(row["optimum"]) and float(row["t"]) < 9 for row in rows)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"t": 1, "update": {"bandwidth": 1}}, "update.id: is required"),
        ({"t": 1, "update": "x"}, "update: must be a mapping"),
        (update(1, ["x"]), "update.id: must be a name"),
        (update(1, "y"), "update.id: unknown active request 'y'"),
        (update(1, "x", bandwidth=-1), "update.bandwidth: must be at least 0"),
        (update(1, "x", bandwith=1), "update: unknown key 'bandwith'"),
        (update(1, "x") | {"depart": "x"}, "exactly one of"),
        (update(2, "x", ttl=2), "update.id: 'x' expired at t = 2"),
        ({"t": 3, "depart": "x"}, "depart: 'x' expired at t = 2"),
    ],
)
def test_a_bad_update_names_its_line_and_field(line, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        parse_trace([arrive(0, "x", 1, ttl=2), line], parse_network(LINK))


def test_a_ttl_belongs_to_one_stay():
    lines = [arrive(0, "x", 1, ttl=5), {"t": 1, "depart": "x"}, arrive(2, "x", 1), arrive(2, "y", 1, ttl=1)]
    events = parse_trace([*lines, update(2.5, "y", ttl=None)], parse_network(LINK), run_out=True)
    assert not any(event.expires for event in events)
