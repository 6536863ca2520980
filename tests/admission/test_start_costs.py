"""Start costs count in the choice of a realization, and never in whether there is one."""

import random

import pytest

from ryu_app import Engine, InputError, parse_network, parse_request
from tests import reference
from tests.random_cases import random_network


def line(start_cost, mode="wire", **more):
    """m1 is on the way from h1 to h2, and m2 a hop aside. Both have ids on demand."""
    function = {"on_demand": True, "start_cost": start_cost, "mode": mode}
    nodes = {"s1": {"kind": "switch"}, "s2": {"kind": "switch"}, "h1": {"kind": "host"}, "h2": {"kind": "host"}}
    nodes |= {name: {"kind": "server", "capacity": 100, "functions": {"ids": function}} for name in ("m1", "m2")}
    ends = ("h1 s1", "h2 s1", "m1 s1", "m2 s2", "s1 s2")
    return {"nodes": nodes, "links": [{"ends": each.split(), "capacity": 1000} for each in ends]} | more


def wish(name, **more):
    return {"id": name, "benefit": 1000, "from": "h1", "to": "h2", "bandwidth": 10, "chain": "ids"} | more


def with_m2_running(topology):
    engine = Engine(topology)
    engine.set_down(["m1"])
    engine.arrive(wish("first", bandwidth=50))
    engine.set_down([])
    return engine


def server_of(entry):
    [(server, _)] = (entry.realization or entry.borrowed).needed_instances
    return server


@pytest.mark.parametrize("mode", ["wire", "tap"])
@pytest.mark.parametrize("more", [{}, {"max_delay": 5}, {"reply_bandwidth": 3}], ids=str)
def test_a_running_instance_is_preferred_by_just_that_much(mode, more):
    def chosen(start_cost):
        return with_m2_running(line(start_cost, mode, duplex="full")).arrive(wish("web", **more))

    cheapest, running = chosen(0), chosen(1e6)
    gap = running.realization.price - cheapest.realization.price
    assert gap > 0.1 and [server_of(chosen(gap * share)) for share in (0.95, 1.05)] == ["m1", "m2"]


def test_it_is_no_part_of_the_price_and_keeps_nobody_waiting():
    assert Engine(line(1e6)).arrive(wish("web", benefit=0.001)).realization.price == 0
    engine = with_m2_running(line(1e6))
    running = engine.quote(wish("web"))
    modest = engine.quote(wish("web", benefit=0.99 * running.realization.price))
    assert (server_of(running), server_of(modest)) == ("m2", "m1")
    engine.depart("first")
    assert server_of(engine.quote(wish("web"))) == "m1"


@pytest.mark.parametrize(("mode", "more"), [("wire", {}), ("tap", {}), ("wire", {"protect": True})])
def test_a_move_prefers_the_running_instance_too(mode, more):
    topology = line(1e6, mode)
    topology["nodes"]["m3"] = topology["nodes"]["m1"]
    topology["links"] += [{"ends": ends, "capacity": 1000} for ends in (["m3", "s1"], ["s1", "s2"])]
    engine = Engine(topology)
    assert server_of(engine.arrive(wish("web", avoid="m1-s1", **more))) == "m3"
    engine.update("web", {"avoid": None})
    assert server_of(engine.arrive(wish("other", avoid=["m1-s1", "m3-s1"]))) == "m2"
    assert [server_of(entry) for entry in engine.set_down(["m3"])] == ["m2"]


def servers_of(entry):
    return sorted(server for server, _ in entry.realization.needed_instances)


@pytest.mark.parametrize("policy", ["accstdby", "greedy"])
def test_shares_start_only_as_many_instances_as_they_need(policy):
    def placed(start_cost, bandwidth):
        engine = Engine(line(start_cost, admission={"policy": policy}))
        return servers_of(engine.arrive(wish("web", bandwidth=bandwidth, split=3, benefit=1e9)))

    assert set(placed(0, 30)) == {"m1", "m2"}
    assert placed(1e9, 30) == ["m1"] * 3 and placed(1e9, 120) == ["m1", "m1", "m2"]


def test_shares_prefer_a_running_instance_unless_they_would_then_have_to_wait():
    engine = with_m2_running(line(1e6))
    running = engine.quote(wish("web", split=2))
    modest = engine.quote(wish("web", split=2, benefit=0.99 * running.realization.price))
    assert servers_of(running) == ["m2", "m2"] and modest.accepted and "m1" in servers_of(modest)


@pytest.mark.parametrize("more", [{}, {"split": 2}], ids=str)
@pytest.mark.parametrize(("start_cost", "moves"), [(0, True), (1e-6, True), (1e6, False)])
def test_a_rebalance_starts_an_instance_only_for_a_larger_gain_and_then_rests(start_cost, moves, more):
    topology = line(start_cost)
    topology["nodes"]["m1"]["functions"]["ids"]["stateful"] = False
    engine = with_m2_running(topology)
    engine.set_down(["m1"])
    engine.arrive(wish("web", **more))
    engine.set_down([])
    assert bool(engine.rebalance()) == moves
    assert any("m1" in servers_of(entry) for entry in engine.entries.values()) == moves and not engine.rebalance()


@pytest.mark.parametrize("seed", range(25))
def test_the_choice_is_that_of_brute_force(seed):
    rng = random.Random(seed)
    document = random_network(rng).to_dict()
    for function in (each for node in document["nodes"].values() for each in node.get("functions", {}).values()):
        function |= {"on_demand": rng.random() < 0.8, "start_cost": rng.choice((0, 0.01, 0.5, 30))}
    engine = Engine(network := parse_network(document))
    for number in range(8):
        body = wish(f"r{number}", bandwidth=0.5, benefit=1e12, chain=rng.choice(("f", "f g", "f | k", "g k")))
        request = parse_request(body | rng.choice(({}, {"max_delay": 1})), network)
        running = {at for entry in engine.entries.values() if entry.accepted for at in entry.realization.instances}
        costs = {at: each.start_cost for at, each in network.on_demand.items() if at not in running}

        def price(walk, prices=tuple(engine.prices)):
            return sum(demand * prices[at] for at, demand in reference.uses(network, walk))

        def total(walk, costs=costs):
            return price(walk) + sum(costs.get(at, 0) for at in walk.instances)

        least = min(
            map(total, filter(engine.finder.judge.fits, reference.every_realization(network, request))), default=None
        )
        walk = engine.arrive(request).realization
        assert (walk and total(walk)) == pytest.approx(least) and (
            not walk or walk.weight == pytest.approx(price(walk))
        )
        if rng.random() < 0.3:
            engine.depart(rng.choice(sorted(engine.entries)))


def test_the_keys_are_stored_only_where_they_are_used():
    topology = line(5)
    topology["nodes"]["m1"]["functions"] = {"ids": {"on_demand": True, "idle_timeout": "2 min"}, "dpi": {}}
    network = parse_network(topology)
    assert network.on_demand == {("m1", "ids"): (120, 0), ("m2", "ids"): (60, 5)}
    assert parse_network(network.to_dict()).on_demand == network.on_demand
    assert "on_demand" not in network.to_dict()["nodes"]["m1"]["functions"]["dpi"]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"start_cost": 5}, "'start_cost' is for a function with 'on_demand: true'"),
        ({"on_demand": True, "start_cost": -1}, "start_cost: must be from 0"),
        ({"on_demand": True, "start_cost": float("nan")}, "start_cost: "),
        ({"on_demand": True, "idle_timeout": "3 weeks"}, "idle_timeout: must be seconds"),
        ({"on_demand": "/bin/true"}, "on_demand: "),
    ],
)
def test_bad_keys_are_named(keys, complaint):
    topology = line(5)
    topology["nodes"]["m1"]["functions"] = {"ids": keys}
    with pytest.raises(InputError, match=f"nodes.m1.functions.ids.*{complaint}"):
        parse_network(topology)
