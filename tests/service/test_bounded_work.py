"""No request, waiting or arriving, makes the writer work long; and what it leaves is still decided."""

import itertools
import json
import random
import threading

import pytest

from ryu_app import Engine, parse_network
from ryu_app.admission.search import budget
from ryu_app.admission.search.fitting import Fitter
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.service import Service
from ryu_app.service.state import live_engine
from ryu_app.service.state.state import State
from ryu_app.store.base import NoStore
from tests.random_cases import random_network, random_request
from tests.running import eventually
from tests.service.test_service import Switches, wish

END_OF_TURN = None, None, 0
A_TURN = live_engine.TURN_STEPS + live_engine.SEARCH_STEPS


def ring(servers=6, capacity=15, **more):
    nodes = {f"h{n}": {"kind": "host"} for n in (1, 2, 3)} | {f"s{n}": {"kind": "switch"} for n in range(1, 7)}
    pairs = [(f"s{n}", f"s{n % 6 + 1}") for n in range(1, 7)] + [("h1", "s1"), ("h2", "s2"), ("h3", "s1")]
    for n in range(1, servers + 1):
        nodes[f"m{n}"] = {"kind": "server", "capacity": capacity, "functions": ["f", "nat"]}
        pairs.append((f"m{n}", f"s{n}"))
    links = [{"ends": pair, "capacity": 1000} for pair in pairs]
    return parse_network({"nodes": nodes, "links": links, "admission": {"policy": "greedy"}} | more)


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(budget, "MAX_STEPS", 60_000)
    services = []

    def make(network, *constraints):
        services.append(Service(lambda _: network, NoStore(), *constraints, switching=Switches()))
        return services[-1]

    yield make
    for service in services:
        service.close()


@pytest.fixture
def searches(monkeypatch):
    """Each search that is made: its thread's name, its request, and its steps."""
    made, cheapest = [], Fitter.cheapest

    def noting(self, entry, graph, query, allowed, max_price):
        before = allowed.spent
        try:
            return cheapest(self, entry, graph, query, allowed, max_price)
        finally:
            made.append((threading.current_thread().name, entry.id, allowed.spent - before))

    monkeypatch.setattr(Fitter, "cheapest", noting)
    commit = State.commit
    monkeypatch.setattr(State, "commit", lambda self: made.append(END_OF_TURN) or commit(self))
    return made


def on_the_writer(searches):
    """Return the most steps that the writer spent between two commits."""
    own = [each for each in searches if each is END_OF_TURN or each[0] == "pathfold-writer"]
    turns = itertools.groupby(own, lambda each: each is END_OF_TURN)
    return max((sum(steps for _, _, steps in turn) for _, turn in turns), default=0)


def settled(service):
    engine = service._state.engine
    return service._writer.read(lambda: engine.queue.idle and not engine.queue.lanes)


def test_a_long_search_is_answered_as_the_library_would(start, searches):
    service, long = start(ring()), wish(1, 10, chain="f " * 6)
    expected = Engine(ring()).arrive(long).realization.to_dict()
    searches.clear()
    assert service.submit(long, dry_run=True).state["realization"] == expected and not on_the_writer(searches)
    answer = service.submit(long)
    assert (answer.outcome, answer.state["realization"]) == ("accepted", expected)
    assert on_the_writer(searches) < A_TURN < sum(steps for _, _, steps in searches)


def test_a_long_search_is_made_again_when_room_returns(start):
    service = start(ring())
    service.submit(wish(1, 10, chain="f"))
    assert service.submit(wish(2, 10, chain="f " * 6)).outcome == "standby"
    service.depart("r1")
    eventually(lambda: service.entry("r2")[1].accepted)


@pytest.mark.parametrize("chain", ["nat " * 4, "nat " * 254, "f? " * 40 + "nat " * 4], ids=["short", "long", "wide"])
def test_a_failed_search_is_not_repeated_by_strangers_or_readers(start, searches, chain):
    service = start(ring(3, 10_000), WireConstraints)
    answers = service.submit_many([wish(port, 0.01, chain=chain) for port in range(1, 9)])
    assert on_the_writer(searches) < A_TURN and {answer.outcome for answer in answers} == {"standby"}
    eventually(lambda: settled(service))
    searches.clear()
    service.submit(wish(99, 1))
    service.switching.listener.report_health({("link", "s1-s2"): False})
    eventually(lambda: service.snapshot().unavailable)
    service.depart("r99")
    listed = service.standby(100)["requests"]
    eventually(lambda: settled(service))
    assert {request_id for _, request_id, _ in searches if request_id} == {"r99"}
    assert {state["reason"]["code"] for state in listed} <= {"ambiguous", "search_limit"} and len(listed) == 8


def test_reads_search_off_the_writer(start, searches):
    service = start(ring())
    service.submit(wish(1, 5000))
    searches.clear()
    states = service.request("r1"), service.standby(1)["requests"][0], service.requests(None, 1)["requests"][0]
    assert [state["reason"]["code"] for state in states] == ["capacity"] * 3
    assert searches and not on_the_writer(searches)


def test_a_freed_tag_goes_to_the_first_of_many_for_little_work(start, searches):
    service = start(ring(dataplane={"max_tags": 1}), WireConstraints)
    service.submit_many([wish(port, 1) for port in range(1, 400)])
    for port in range(1, 6):
        searches.clear()
        assert service.depart(f"r{port}")["accepted"] == [f"r{port + 1}"]
        assert on_the_writer(searches) < A_TURN
        eventually(lambda: settled(service))
    assert {state["reason"]["code"] for state in service.standby(1000)["requests"]} == {"no_tag"}


def test_the_displaced_are_committed_before_others_are_retried(start):
    service, commits = start(ring()), []
    service.submit_many([wish(1, 900, avoid="s6-s1"), wish(2, 900, to="h3")])
    service.switching.apply = lambda changes: commits.append([change.id for change in changes]) or {}
    service.switching.listener.report_health({("link", "s1-s2"): False})
    eventually(lambda: commits == [["r1"], ["r2"]])
    assert "link s1-s2 went down" in service.request("r1")["reason"]["message"]


def test_a_drain_names_who_gets_in_as_its_preview_did(start):
    service = start(ring())
    service.submit_many([wish(1, 900, avoid="s6-s1"), wish(2, 900, to="h3")])
    preview = service.drain("link", "s1-s2", True, dry_run=True)
    assert preview == service.drain("link", "s1-s2", True) and (preview["accepted"], preview["standby"]) == (
        ["r2"],
        ["r1"],
    )


@pytest.mark.parametrize("seed", range(6))
def test_nobody_servable_waits_however_much_is_left_to_the_background(start, monkeypatch, seed):
    monkeypatch.setattr(live_engine, "TURN_STEPS", 1)
    monkeypatch.setattr(live_engine, "search_steps", lambda network: 0)
    monkeypatch.setattr("ryu_app.service.calls.checks.check_carriable", lambda request: None)
    rng = random.Random(seed)
    service = start(network := random_network(rng))
    monkeypatch.setattr(service._state.engine.directory.traffic, "twin", lambda request: None)
    for step in range(60):
        dice, active = rng.random(), service.snapshot().entries
        if dice < 0.55 or not active:
            service.submit(json.loads(random_request(rng, network, f"r{step}").document))
        elif dice < 0.85:
            service.depart(rng.choice(active).id)
        else:
            service.drain("link", rng.choice(list(network.links)[:3]), rng.random() < 0.5)
        eventually(lambda: settled(service))
        engine = service._state.engine
        assert all(load <= each.capacity for load, each in zip(engine.loads, network.resources, strict=True))
        assert not service._writer.read(lambda e=engine: [w.id for w in e.standby if e.quote(w.request).accepted])
