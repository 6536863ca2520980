"""OPT_f against an independent LP, and the theorem against OPT_f."""

import random

import pytest

from ryu_app import Oracle, parse_network, parse_request
from ryu_app.admission.optimum.bounds import upper_bound
from ryu_app.admission.optimum.path_lp import PathLP, fractional_optimum
from ryu_app.simulation.adversary import nested_trace, rising_trace
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import parse_trace
from ryu_app.simulation.workload import Workload, random_trace
from tests.random_cases import random_network, random_request
from tests.simulation.arc_flow import arc_flow_optimum
from tests.simulation.networks import line, one_link, wish


@pytest.mark.parametrize("seed", range(40))
def test_column_generation_agrees_with_the_arc_flow_lp(seed):
    rng = random.Random(seed)
    network = random_network(rng)
    pool = [random_request(rng, network, f"r{n}") for n in range(12)]
    without = rng.sample(range(len(network.resources)), seed % 2)
    lp = PathLP(network, without)
    for _ in range(2):  # the second starts from what the first left
        requests = rng.choices(pool, k=14)
        expected, found = arc_flow_optimum(network, requests, without), lp.solve(requests)
        assert found[:2] == pytest.approx((expected, expected), rel=2e-6, abs=1e-6)

        oracle = Oracle(network, found.prices, without)
        surplus = sum(r.benefit - made.weight for r in requests if (made := oracle.lightest(r, r.benefit)))
        rent = sum(price * r.capacity for price, r in zip(found.prices, network.resources, strict=True))
        assert rent + surplus == pytest.approx(found.upper_bound, abs=1e-6)

    for limit in ({"seconds": 0}, {"seconds": 0.002}, {"gap": 0.3}):
        early = fractional_optimum(network, requests, without=without, **limit)
        assert early.benefit - 1e-6 <= expected * (1 + 1e-9) <= early.upper_bound * (1 + 2e-9) + 1e-6


@pytest.mark.parametrize("capacity", [1e-3, 1, 1e8])
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_the_optimum_is_right_at_any_scale(capacity, unit):
    requests = [wish(1, 8 * unit, 0.8 * capacity), wish(2, 4 * unit, 0.8 * capacity), wish(3, unit, 0)]
    assert fractional_optimum(one_link(capacity), requests)[:2] == pytest.approx(
        (10 * unit, 10 * unit), rel=1e-6, abs=0
    )


def test_no_requests_and_no_route_are_worth_nothing():
    assert fractional_optimum(one_link(), [])[:2] == (0, 0)
    assert fractional_optimum(one_link(), [wish(1, 5, 5)], without=[0])[:2] == (0, 0)
    bare = parse_network({"nodes": {"h1": {"kind": "host"}, "h2": {"kind": "host"}}})
    assert fractional_optimum(bare, [parse_request(wish(1, 5, 5), bare)])[:2] == (0, 0)


def test_a_bound_from_a_sample_is_true_and_close(monkeypatch):
    monkeypatch.setattr("ryu_app.admission.optimum.bounds.SAMPLE", 300)
    network = parse_network(import_topology("polska"))
    events = parse_trace(random_trace(network, Workload(), active=900, duration=1), network)
    requests = [event.request for event in events if event.arrives]
    exact = fractional_optimum(network, requests, without=[0]).benefit
    bound, unfinished = upper_bound(PathLP(network, [0]), requests, 60)
    assert exact <= bound <= 1.05 * exact and not unfinished
    assert upper_bound(PathLP(network, [0]), requests, 0) == (pytest.approx(sum(r.benefit for r in requests)), True)


def steps_below_the_bound(network, lines, policy):
    """Return the number of events after which the benefit is under OPT_f / (3 Phi), and the most that ever waited.

    An arrival raises OPT_f by at most its benefit, so the LP is solved again only when that is not proof enough.
    """
    replay, lp, bound, below, waited = Replay(network, policy), PathLP(network), 0, 0, 0
    engine, factor = replay.engine, 3 * network.admission.phi
    for event in parse_trace(lines, network):
        replay.step(event)
        assert not engine.broken_conditions()
        bound += event.request.benefit * event.arrives
        if engine.benefit * factor < bound:
            bound = lp.solve(entry.request for entry in engine.entries.values()).upper_bound
            below += engine.benefit * factor < bound
        waited = max(waited, len(engine.standby))
    return below, waited


@pytest.mark.parametrize("seed", range(3))
def test_the_theorem_holds_on_random_traces(seed):
    topology = line(4, max_stages=2, max_path=12, max_density=20)
    for name, switch in (("m1", "s1"), ("m2", "s3")):
        topology["nodes"][name] = {"kind": "server", "capacity": 100, "functions": ["f"]}
        topology["links"].append({"ends": [name, switch], "capacity": 200})
    topology["links"].append({"ends": ["s1", "s4"], "capacity": 100})
    network = parse_network(topology)
    workload = Workload(bandwidth=(0.8, 1.7), stays=["exponential", "pareto"][seed % 2], shift=seed == 2)
    lines = random_trace(network, workload, active=500, duration=2, seed=seed)
    below, waited = steps_below_the_bound(network, lines, "accstdby")
    assert below == 0 and waited > 100


def test_the_theorem_holds_on_nested_paths():
    network = parse_network(line(9, max_stages=1, max_density=1))
    below, waited = steps_below_the_bound(network, nested_trace(network), "accstdby")
    assert below == 0 and waited > 100


def test_the_theorem_holds_on_rising_benefits_where_greedy_breaks_it():
    network = one_link(max_stages=1, max_density=256)
    assert steps_below_the_bound(network, rising_trace(network), "accstdby")[0] == 0
    assert steps_below_the_bound(network, rising_trace(network), "greedy")[0] > 0
