"""The adaptive policy: the service model, what it learns, and when it lets go."""

import random

import pytest

from ryu_app import Engine, parse_network
from ryu_app.service.service import Service
from ryu_app.simulation.adversary import nested_trace, rising_trace
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.measuring import measure
from ryu_app.simulation.metrics import summarize
from ryu_app.simulation.optimum_over_time import moments, optima
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import parse_trace
from ryu_app.simulation.workload import Workload, random_trace
from ryu_app.store.base import NoStore
from tests.random_cases import random_network, random_request
from tests.running import eventually
from tests.simulation.networks import line, one_link, wish


def history(network, events, policy="adaptive"):
    replay = Replay(network, policy)
    return [([(e.id, e.realization) for e in replay.step(event)], replay.engine.benefit) for event in events]


@pytest.mark.parametrize("seed", range(15))
def test_it_keeps_the_service_model(seed):
    rng, changes = random.Random(seed), []
    network = random_network(rng)
    engine = Engine(network, "adaptive", on_change=changes.append)
    for number in range(120):
        if engine.entries and rng.random() < 0.35:
            engine.depart(rng.choice(list(engine.entries)))
        else:
            engine.arrive(random_request(rng, network, f"r{number}"))
        assert all(load <= r.capacity for load, r in zip(engine.loads, network.resources, strict=True))
    assert not [change for change in changes if change.before and change.before.accepted and change.after]

    # Whatever it has learnt, an idle network turns away nobody whom greedy would take.
    while accepted := [entry.id for entry in engine.entries.values() if entry.accepted]:
        engine.depart(accepted[0])
    assert not [entry.id for entry in engine.standby if Engine(network, "greedy").quote(entry.request).accepted]


def test_a_far_cheaper_request_is_served_on_an_idle_network():
    engine = Engine(one_link(), "adaptive")
    for number in range(30):
        engine.arrive(wish(number, 1e9, 10))
    for number in range(30):
        engine.depart(f"r{number}")
    assert engine.arrive(wish(1, 1e-9, 10)).accepted


def test_it_is_deterministic_and_blind_to_the_future():
    network = parse_network(import_topology("polska"))
    lines = list(random_trace(network, Workload(), active=250, duration=2))
    whole = history(network, parse_trace(lines, network))
    slower = [each | {"t": number**2} for number, each in enumerate(lines[:500])]
    assert history(network, parse_trace(slower, network)) == whole[:500]


@pytest.mark.parametrize(("active", "spread", "least"), [(30, 100, 0.99), (300, 1, 0.9), (300, 100, 0.88)])
def test_it_keeps_up_with_the_better_of_greedy_and_the_paper(active, spread, least):
    network = parse_network(import_topology("atlanta"))
    events = parse_trace(random_trace(network, Workload(spread=spread), active=active, duration=5), network)
    times = moments(events, 6, 2.5)
    optimum = dict(zip(times, optima(network, events, times), strict=True))
    adaptive, *others = (
        summarize(measure(Replay(network, policy), events, times), optimum)["of_optimum"]
        for policy in ("adaptive", "greedy", "accstdby")
    )
    assert adaptive >= max(least, max(others) - 0.01)


@pytest.mark.parametrize("adversary", [rising_trace, nested_trace])
def test_an_adversary_leaves_it_half_of_the_papers_benefit_at_every_event(adversary):
    network = parse_network(line(9, max_stages=2))
    events = [event for event in parse_trace(adversary(network), network) if event.arrives]
    pairs = zip(history(network, events), history(network, events, "accstdby"), strict=True)
    assert min(ours / papers for (_, ours), (_, papers) in pairs) >= 0.5


def test_it_fills_a_link_when_nobody_better_comes_and_saves_it_when_somebody_does():
    def last_loads(densities):
        engine = Engine(one_link(), "adaptive")
        for number in range(1500):
            engine.arrive(wish(number, densities[number % len(densities)], 1))
            if number >= 300:
                engine.depart(f"r{number - 300}")
        return engine.loads[0], engine.benefit

    assert last_loads([1]) == (100, 100)
    assert last_loads([1, 1, 1, 50])[1] >= 75 * 50  # every one of the better quarter is being served


def test_it_keeps_learning_with_more_requests_than_the_estimator_holds():
    network = one_link(3000)
    engine = Engine(network, "adaptive")
    for number in range(9000):
        engine.arrive(wish(number, [1, 10, 100][number % 3], 2))
    full = engine.policy.price(0, 1)
    assert 10 / 2 < full <= 100 / 2  # the best third alone asks for twice the link


def test_the_controller_gives_its_reserve_away_when_events_stop(monkeypatch):
    monkeypatch.setattr("ryu_app.service.background.failures._TICK", 0.01)
    service = Service(lambda _: one_link(policy="adaptive"), NoStore())
    try:
        for number in range(100):
            service.submit(wish(number, 1, 1))
        eventually(lambda: service.status()["accepted"] == 100)
    finally:
        service.close()


def test_an_idle_period_is_long_against_the_usual_gap_between_events():
    def asks_until_the_reserve_goes(gap):
        engine = Engine(one_link(), "adaptive")
        for number in range(90):
            engine.arrive(wish(number, 1, 1))
            for _ in range(gap):
                engine._call(lambda: None)
        assert engine.standby
        return next(ask for ask in range(1, 10_000) if engine._call(lambda: None))

    assert asks_until_the_reserve_goes(0) == 8
    assert 300 < asks_until_the_reserve_goes(20) < 420
