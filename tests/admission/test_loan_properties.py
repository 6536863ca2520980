"""Lending changes no firm decision and overloads nothing, whatever happens; and it fills what is idle."""

import json
import random
from collections import Counter
from dataclasses import replace

import pytest
from click.testing import CliRunner

from ryu_app import Engine, Policy, parse_network, parse_request
from ryu_app.admission.policies.place_first import PlaceFirst
from ryu_app.admission.state.ledger import to_units
from ryu_app.cli.simulate import simulate_command
from ryu_app.model.delays import within_bound
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import parse_trace
from ryu_app.simulation.workload import Workload, random_trace
from tests.exchanges import exchange_eagerly
from tests.random_cases import FUNCTIONS, random_network, random_request

LINE = {
    "nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}},
    "links": [{"ends": ["a", "b"], "capacity": 100}],
    "admission": {"lend": True},
}


class Steep(Policy):
    def price(self, resource, load):
        return 50 * load


def wish(name, benefit, bandwidth, **more):
    return {"id": name, "benefit": benefit, "from": "a", "to": "b", "bandwidth": bandwidth} | more


def some_request(rng, network, name):
    request = random_request(rng, network, name)
    document = json.loads(request.document)
    used = [vertex.function for vertex in request.graph.vertices if vertex.function in FUNCTIONS]
    options = [{}, {}, {}, {"borrow": False}, {"protect": True}, {"fail_open": used[:1]}, {"max_delay": 3}]
    return parse_request(document | rng.choice(options), network)


def check_loans(engine, down):
    network, lent = engine.network, Counter()
    borrowers = [entry for entry in engine.entries.values() if entry.borrowed]
    for entry in borrowers:
        made, request = entry.borrowed, entry.request
        assert not entry.accepted and request.borrow and not made.backup and within_bound(network, request, made)
        assert not down & {f"{stop.function}@{stop.node}" for stop in made.stops}
        names = [vertex.name for vertex in request.graph.vertices]
        demands = {(names[edge.tail], names[edge.head], edge.demand) for edge in request.graph.edges}
        steps = zip(made.stops, made.stops[1:], made.segments, strict=False)
        assert made.skipped or demands >= {(a.vertex, b.vertex, segment.demand) for a, b, segment in steps}
        assert all(stop.node in request.graph.vertices[names.index(stop.vertex)].at for stop in made.stops)
        for resource, demand in made.uses(network):
            assert resource not in engine.unavailable
            lent[resource] += to_units(demand)
    for index, (resource, load) in enumerate(zip(network.resources, engine.loads, strict=True)):
        assert to_units(load) + lent[index] <= to_units(resource.capacity)  # the load has the backups' room
    assert [to_units(load) for load in engine.borrowed_loads] == [lent[i] for i in range(len(network.resources))]
    assert engine.borrowed_benefit == sum(entry.request.benefit for entry in borrowers)


@pytest.mark.parametrize(
    ("policy", "eager"),
    [
        ("accstdby", False),
        ("accstdby", True),
        ("greedy", False),
        ("adaptive", True),
        (PlaceFirst, False),
        (Steep, True),
    ],
)
def test_firm_decisions_are_the_same_with_lending_and_without(policy, eager, monkeypatch):
    tally, exchanged = Counter(), exchange_eagerly(monkeypatch) if eager else None
    for seed in range(20 if policy == "greedy" else 12):
        rng = random.Random(seed)
        document = random_network(rng).to_dict()
        document["links"] = [link | {"delay": rng.choice([0, 0, 1])} for link in document["links"]]
        network, down, plain_changes, changes = parse_network(document), set(), [], []
        plain = Engine(network, policy, on_change=plain_changes.append)
        lending = Engine(network, policy, on_change=changes.append, lend=True)
        for number in range(70):
            draw, name = rng.random(), rng.choice([*plain.entries] or [None])
            if draw < 0.55 or not name:
                call = "arrive", some_request(rng, network, f"r{number}")
            elif draw < 0.72:
                call = "depart", name
            elif draw < 0.88:
                same = replace(plain.entries[name].request, benefit=rng.choice([1, 300]))
                call = "update", name, rng.choice([same, some_request(rng, network, name)])
            else:
                down = set(rng.sample([*network.links, *network.instances, "m1"], rng.randint(0, 2)))
                call = "set_down", down
            for engine in (plain, lending):
                getattr(engine, call[0])(*call[1:])
            assert {name: entry._replace(loan=None) for name, entry in lending.entries.items()} == plain.entries
            assert (lending.prices, lending.benefit) == (plain.prices, plain.benefit)
            assert [entry.id for entry in lending.standby] == [entry.id for entry in plain.standby]
            check_loans(lending, down)
        accepts = [[c.after for c in each if c.after and c.after.accepted] for each in (plain_changes, changes)]
        assert accepts[0] == accepts[1]
        tally.update(lent=sum(c.lent for c in changes), recalled=sum(c.recalled for c in changes))
    assert min(tally.values()) >= 5, tally
    assert exchanged or not eager


def test_the_least_benefit_that_makes_room_is_recalled_and_comes_back():
    engine = Engine(LINE)
    for request in (wish("firm", 100, 40), wish("low", 2, 25), wish("high", 3, 25), wish("no", 0.9, 5, borrow=False)):
        engine.arrive(request)
    assert (engine.benefit, engine.borrowed_benefit) == (100, 5)
    assert engine.arrive(wish("better", 1e6, 20)).accepted
    assert [entry.id for entry in engine.standby if entry.borrowed] == ["high"]
    engine.depart("better")
    assert engine.borrowed_benefit == 5


def test_a_loan_that_moves_keeps_its_function_instance():
    nodes = {name: {"kind": "switch"} for name in ("s1", "s2", "s3")} | LINE["nodes"]
    nodes |= {name: {"kind": "server", "capacity": 100, "functions": ["f"]} for name in ("near", "far")}
    ends = ("a s1", "b s1", "near s1", "far s2", "s1 s2", "s1 s3", "s3 s2")
    engine = Engine(LINE | {"nodes": nodes, "links": [{"ends": each.split(), "capacity": 100} for each in ends]})
    engine.arrive(wish("firm", 100, 40))
    engine.set_down(["near"])
    assert engine.arrive(wish("lent", 1, 10, chain="f")).borrowed.stops[1].node == "far"
    engine.set_down(["s1-s2"])
    made = engine.entries["lent"].borrowed
    assert made.stops[1].node == "far" and "s3" in made.segments[0].nodes


def test_loans_fill_an_overloaded_link_with_the_best_and_always_the_same():
    network = parse_network(LINE | {"links": [{"ends": ["a", "b"], "capacity": 1000}]})
    events = parse_trace(random_trace(network, Workload(spread=4), active=130, duration=3), network)
    runs = []
    for replay in (Replay(network), Replay(network)):
        runs.append([(replay.step(event), replay.lent, replay.recalled) for event in events])
    assert runs[0] == runs[1] and sum(len(recalled) for _, _, recalled in runs[0]) <= 0.2 * len(events)
    engine, room, best = replay.engine, 1000, 0
    for request in sorted((entry.request for entry in engine.entries.values()), key=lambda each: -each.density):
        taken = min(room, request.demands[0])
        room, best = room - taken, best + taken * request.density
    assert engine.benefit < 0.7 * best < 0.9 * best < engine.benefit + engine.borrowed_benefit


def test_simulate_lists_loans_and_recalls(tmp_path):
    arrivals = [wish("firm", 100, 40), wish("lent", 2, 50), wish("better", 1e6, 20)]
    lines = [{"arrive": each} for each in arrivals] + [{"depart": "better"}, {"depart": "firm"}]
    (tmp_path / "net.json").write_text(json.dumps(LINE))
    (tmp_path / "trace").write_text("".join(json.dumps({"t": t} | line) + "\n" for t, line in enumerate(lines)))

    def simulate(*flags):
        return (
            CliRunner().invoke(simulate_command, [str(tmp_path / "net.json"), str(tmp_path / "trace"), *flags]).stdout
        )

    rows = [json.loads(line) for line in simulate("--jsonl").splitlines()]
    assert [([state["id"] for state in row["lent"]], row["recalled"], row["borrowed_benefit"]) for row in rows] == [
        ([], [], 0),
        (["lent"], [], 2),
        ([], ["lent"], 0),
        (["lent"], [], 2),
        ([], [], 0),
    ]
    state = rows[1]["lent"][0]
    assert (state["state"], state["realization"], state["borrowed"]["segments"][0]["demand"]) == ("standby", None, 50)
    assert "recalled lent" in simulate() and "borrowed" not in simulate("--jsonl", "--no-lend")
