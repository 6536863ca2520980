import math
import random
import re
import subprocess
import sys

import pytest

from ryu_app import AccStdby, Engine, InputError, Policy, load_network, oldest_first
from ryu_app.admission.search import budget, fitting
from tests.plain_engine import PlainEngine
from tests.random_cases import random_network, random_request


def one_link(capacity, duplex="shared", **admission):
    nodes = {"a": {"kind": "host"}, "b": {"kind": "host"}}
    links = [{"ends": ["a", "b"], "capacity": capacity}]
    return {"nodes": nodes, "links": links, "duplex": duplex, "admission": admission}


def wish(request_id, benefit, bandwidth, **more):
    return {"id": request_id, "benefit": benefit, "from": "a", "to": "b", "bandwidth": bandwidth} | more


def test_prices_follow_the_formula():
    engine = Engine(one_link(100, max_path=5, min_density=2, max_density=50))
    engine.arrive(wish("x", 100, 25))
    phi = math.log2(3 * 5 * 50 / 2 + 1)
    price = 2 * (2 ** (phi / 4) - 1) / 5
    assert engine.prices == [pytest.approx(price)]
    assert engine.quote(wish("y", 100, 10)).realization.weight == pytest.approx(10 * price)


def test_weight_counts_demand_so_large_requests_cannot_lock_small_ones_out():
    engine = Engine(one_link(10**6, max_path=2, max_density=1))
    assert [engine.arrive(wish(f"big{i}", 1, 10**5)).accepted for i in range(6)] == [True] + [False] * 5
    assert all(engine.arrive(wish(f"small{i}", 1, 1)).accepted for i in range(1000))


def test_loads_are_exact():
    engine = Engine(one_link(0.3), "greedy")
    assert engine.arrive(wish("x", 0.1, 0.1)).accepted and engine.arrive(wish("y", 0.2, 0.2)).accepted
    assert not engine.arrive(wish("z", 1, 1e-6)).accepted
    assert engine.arrive(wish("free", 1, 0)).accepted


@pytest.mark.parametrize(("duplex", "both"), [("shared", False), ("full", True)])
def test_duplex(duplex, both):
    engine = Engine(one_link(10, duplex), "greedy")
    engine.arrive(wish("there", 1, 10))
    assert engine.arrive(wish("back", 1, 10) | {"from": "b", "to": "a"}).accepted == both


@pytest.mark.parametrize(("options", "order"), [({}, "cdb"), ({"retry_order": oldest_first}, "bcd")])
def test_retry_order(options, order):
    engine = Engine(one_link(10), "greedy", **options)
    for request in (wish("a", 1, 10), wish("b", 4, 4), wish("c", 6, 2), wish("d", 9, 3)):
        engine.arrive(request)
    assert "".join(entry.id for entry in engine.depart("a")) == order


def test_a_position_does_not_ask_the_retry_order_again_and_follows_an_update():
    asked = []
    engine = Engine(one_link(1), retry_order=lambda request: asked.append(request.id) or -request.benefit)
    low, high = (engine.arrive(wish(name, benefit, 5)) for name, benefit in (("low", 1), ("high", 2)))
    line = engine.queue.standby.line
    assert (line.position(low), line.position(high), asked) == (1, 0, ["low", "high"])
    raised = engine.update("low", {"benefit": 3}).entry
    assert engine.standby == (raised, high)


def test_the_benefit_that_a_price_reason_names_is_enough():
    engine = Engine(one_link(100))
    engine.arrive(wish("x", 1000, 70))
    reason = engine.reason(engine.arrive(wish("y", 10, 10)))
    assert reason.code == "price" and "link a-b, 70% full" in reason.message
    needed = float(re.search(r"a benefit of ([\d.]+)", reason.message)[1])
    assert engine.quote(wish("z", needed, 10)).accepted
    assert not engine.quote(wish("z", needed * 0.998, 10)).accepted


def test_reasons_name_the_obstacle():
    engine = Engine(load_network("topologies/small.yaml"), "greedy")
    body = {"benefit": 1, "from": "h1", "to": "h2", "bandwidth": 300, "chain": "firewall", "load": 1}
    engine.arrive(body)

    def reason(**changes):
        return engine.reason(engine.quote(body | changes))

    assert "link m1-s1 has 400 of 1000 Mbit/s free, and the request needs 600 there over 2 uses" in reason().message
    assert "server m1 has 399 of 400" in reason(bandwidth=1, load=500).message
    assert "more capacity or a smaller demand" in reason(bandwidth=1, load=500).message
    assert reason(avoid=["north", "south"]).code == "no_route"
    engine.set_down(["m1"])
    assert "down or drained, such as server m1" in reason(bandwidth=1).message


def test_a_displaced_request_waits_at_the_front():
    engine = Engine(one_link(10), "greedy")
    engine.arrive(wish("poor", 1, 10))
    engine.arrive(wish("rich", 99, 10))
    assert [(entry.id, entry.accepted) for entry in engine.set_down(["a-b"])] == [("poor", False)]
    assert [entry.id for entry in engine.set_down([])] == ["poor"]


def test_the_bound_of_work_gives_its_own_reason(monkeypatch):
    monkeypatch.setattr(budget, "MAX_STEPS", 200)
    engine = Engine(servers_in_a_line(5))
    entry = engine.arrive(wish("x", 1, 10, chain=["f"] * 5))
    assert engine.reason(entry).code == "search_limit"


def test_broken_conditions_name_their_requests():
    engine = Engine(one_link(10_000))
    for request in (wish("fine", 10, 1), wish("big", 500, 100), wish("cheap", 0.5, 1), wish("dear", 200, 1)):
        engine.arrive(request)
    broken = {each["condition"]: each["requests"] for each in engine.broken_conditions()}
    assert broken == {"small_demands": ["big"], "min_density": ["cheap"], "max_density": ["dear"]}
    for request_id in ("big", "cheap", "dear"):
        engine.depart(request_id)
    assert engine.broken_conditions() == []


def test_mistakes_change_nothing():
    engine = Engine(one_link(10))
    engine.arrive(wish("web", 1, 1))
    with pytest.raises(InputError, match="already active"):
        engine.arrive(wish("web", 1, 1))
    with pytest.raises(InputError, match="did you mean 'web'"):
        engine.depart("wbe")
    with pytest.raises(InputError, match="did you mean 'greedy'"):
        Engine(one_link(10), "gredy")
    assert engine.loads == [1]


def test_a_policy_of_ones_own():
    class Toll(Policy):
        def price(self, resource, load):
            return 2

    engine = Engine(one_link(10), Toll)
    assert [engine.arrive(wish(str(benefit), benefit, 1)).accepted for benefit in (1.9, 2)] == [False, True]


@pytest.mark.parametrize("policy", ["accstdby", "greedy"])
@pytest.mark.parametrize("seed", range(10))
def test_the_prefilter_changes_no_decision(seed, policy):
    rng = random.Random(seed)
    network = random_network(rng)
    quick, plain = Engine(network, policy), PlainEngine(network, policy)
    for step in range(300):
        served = [entry.id for entry in quick.entries.values() if entry.accepted]
        if served and rng.random() < 0.3:
            leaving = rng.choice(served)
            assert quick.depart(leaving) == plain.depart(leaving)
        else:
            request = random_request(rng, network, f"r{step}")
            assert quick.arrive(request) == plain.arrive(request)


def test_the_library_needs_no_framework():
    code = (
        "import sys, ryu_app; ryu_app.Engine(ryu_app.load_network('topologies/small.yaml'));"
        "print([m for m in ('ryu', 'os_ken', 'eventlet', 'flask', 'sqlite3', 'numpy') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def servers_in_a_line(count):
    """Each server has room for one stage of 10."""
    nodes = {"a": {"kind": "host"}, "b": {"kind": "host"}}
    pairs = [("a", "s0"), ("b", f"s{count - 1}")]
    for i in range(count):
        nodes |= {f"s{i}": {"kind": "switch"}, f"m{i}": {"kind": "server", "capacity": 15, "functions": "f"}}
        pairs += [(f"m{i}", f"s{i}"), *([(f"s{i - 1}", f"s{i}")] if i else [])]
    return {"nodes": nodes, "links": [{"ends": ends, "capacity": 1000} for ends in pairs]}


@pytest.mark.parametrize(("servers", "stages"), [(5, 5), (12, 5), (12, 7), (12, 10)])
def test_a_long_chain_spreads_over_small_servers(servers, stages):
    entry = Engine(servers_in_a_line(servers)).arrive(wish("x", 1, 10, chain=["f"] * stages))
    assert len({stop.node for stop in entry.realization.stops}) == stages + 2


def test_a_hopeless_search_is_not_repeated_until_room_returns(monkeypatch):
    engine = Engine(servers_in_a_line(6), "greedy")
    engine.arrive(wish("blocker", 1, 10, chain="f"))
    engine.arrive(wish("unrelated", 1, 1))
    assert not engine.arrive(wish("long", 1, 10, chain=["f"] * 6)).accepted
    with monkeypatch.context() as patch:
        patch.setattr(fitting.Fitter, "_branch", None)
        assert engine.depart("unrelated") == [] and engine.reason(engine.entries["long"])
    assert [entry.id for entry in engine.depart("blocker")] == ["long"]


def whole_state(engine):
    return list(engine.entries.items()), engine.standby, engine.loads, engine.prices, engine.benefit, engine.unavailable


@pytest.mark.parametrize("hook", ["price", "narrow", "study", "order"])
@pytest.mark.parametrize("seed", range(3))
def test_an_exception_from_a_policy_leaves_the_engine_as_it_was(seed, hook):
    rng, mirror, failing = random.Random(seed), {}, []

    def maybe(name):
        if name == hook and failing and rng.random() < (0.05 if name == "price" else 0.2):
            raise ZeroDivisionError

    class Flaky(AccStdby):
        def price(self, resource, load):
            return maybe("price") or super().price(resource, load)

        def narrow(self, request, engine):
            return maybe("narrow") or request

        def study(self, engine):
            return maybe("study")

    def order(request):
        return maybe("order") or 0

    network = random_network(rng)
    engine = Engine(network, Flaky, order, lambda change: mirror.update({change.id: change.after}))
    steady, raised = Engine(network, "accstdby", oldest_first), 0
    failing.append(True)
    for step in range(150):
        dice, before = rng.random(), whole_state(engine)
        call, argument = "arrive", random_request(rng, network, f"r{step}")
        if dice < 0.15:
            call, argument = "set_down", rng.sample(list(network.links), rng.randint(0, 1))
        elif dice < 0.45 and engine.entries:
            call, argument = "depart", rng.choice(list(engine.entries))
        try:
            result = getattr(engine, call)(argument)
        except ZeroDivisionError:
            raised += 1
            assert whole_state(engine) == before
        else:
            assert result == getattr(steady, call)(argument)
        assert {key: entry for key, entry in mirror.items() if entry} == engine.entries
    assert raised


@pytest.mark.parametrize(
    ("price", "rule"), [(-1, "at least 0"), (math.inf, "finite"), (math.nan, "finite"), (0.5, "must not fall from 1")]
)
def test_a_bad_price_is_reported(price, rule):
    class Odd(Policy):
        def price(self, resource, load):
            return price if load else 1

    engine = Engine(one_link(10), Odd)
    with pytest.raises(ValueError, match=f"{rule}.* for link a-b at a load of 0.1"):
        engine.arrive(wish("x", 5, 1))
    assert (engine.loads, engine.prices, dict(engine.entries)) == ([0], [1], {})
