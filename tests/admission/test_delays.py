"""max_delay: the engine against brute force, and what a request that waits for it is told."""

import json
import os
import random
import re
from fractions import Fraction

import pytest

from ryu_app import Engine, InputError, LimitError, Oracle, Policy, fractional_optimum, parse_network, parse_request
from tests import reference
from tests.admission.test_engine_properties import Referee
from tests.random_cases import random_network, random_request


def seeds(*usual):
    """More are tried with, say, PATH_SEEDS="0 300"."""
    return range(*map(int, os.environ["PATH_SEEDS"].split())) if "PATH_SEEDS" in os.environ else usual


def with_delays(rng, network):
    document = network.to_dict()
    for link in document["links"]:
        link["delay"] = rng.choice([0, 0.1, 0.2, 1, 3, 7])
    for node in document["nodes"].values():
        for function in node.get("functions", {}).values():
            function["delay"] = rng.choice([0, 0, 0.3, 5]) * (function["mode"] != "tap")
    return parse_network(document)


def with_bound(rng, network, request):
    """Return the request with a bound that one of its realizations just meets, or that all just miss."""
    delays = sorted({each.delay for each in reference.every_realization(network, request)}) or [1]
    bound = rng.choice([*delays[:5], delays[0], max(0, delays[0] - 1e-6)])
    return parse_request(json.loads(request.document) | {"max_delay": bound}, network)


class DelayReferee(Referee):
    """Its options are only those within the bound, so the engine must find the lightest of them."""

    told = 0

    def check_reason(self, engine, entry, weights):
        request, reason = entry.request, engine.reason(entry)
        within = self.options[entry.id]
        every = reference.every_realization(self.network, request, bounded=False)
        self.options[entry.id] = {each: reference.uses(self.network, each) for each in every}
        offered = [] if weights else self.fitting(entry.id) or ([] if within else every)
        self.options[entry.id] = within
        if not offered:
            return super().check_reason(engine, entry, weights)
        least = re.search(r"the least delay on offer is (\S+) ms", reason.message)
        assert (reason.code, Fraction(least[1])) == ("delay", min(reference.delay(self.network, e) for e in offered))
        self.told += 1


@pytest.mark.parametrize("seed", seeds(0, 1, 2, 3, 6, 7, 8, 9))
def test_invariants_hold_after_every_event(seed):
    rng, policy = random.Random(seed), ("accstdby", "greedy")[seed % 2]
    network = with_delays(rng, plain := random_network(rng, policy=policy))
    referee = DelayReferee(network)
    engine = Engine(network, on_change=referee)
    for step in range(45):
        dice, referee.may_lose = rng.random(), set(engine.entries)
        if dice < 0.55 or not engine.entries:
            request = random_request(rng, network, f"r{step}")
            if len(reference.every_realization(plain, request)) > 100:
                continue
            referee.may_lose = set()
            referee.add(request := with_bound(rng, network, request))
            assert engine.quote(request) == engine.arrive(request)
        elif dice < 0.85:
            referee.may_lose = {leaving := rng.choice(list(engine.entries))}
            engine.depart(leaving)
        else:
            names = rng.sample([*network.links, *network.nodes], rng.randint(0, 1))
            referee.down = network.resources_of(names, names)
            engine.set_down(names)
        referee.check(engine)
    assert referee.told or seed > 9


def mesh(rng):
    """Many simple paths, on which price and delay pull apart."""
    switches = [f"s{n}" for n in range(6)]
    nodes = {name: {"kind": "switch"} for name in switches} | {"a": {"kind": "host"}, "b": {"kind": "host"}}
    for name in ("m1", "m2"):
        nodes[name] = {"kind": "server", "capacity": 9, "functions": {"f": {"delay": rng.randint(0, 6)}}}
    ends = [(name, rng.choice(switches[:at])) for at, name in enumerate(switches) if at]
    ends += [rng.sample(switches, 2) for _ in range(4)] + [(end, rng.choice(switches)) for end in list(nodes)[6:]]
    links = [{"ends": list(pair), "capacity": 9, "delay": rng.randint(0, 90) / 10} for pair in ends]
    return parse_network({"nodes": nodes, "links": links, "duplex": rng.choice(["shared", "full"])})


def test_the_oracle_finds_every_point_of_the_trade_off():
    binding = 0
    for seed in range(40):
        rng = random.Random(seed)
        network, body = mesh(rng), {"benefit": 1, "from": "a", "to": "b", "bandwidth": 2, "chain": "f"}
        prices = [rng.choice([0, 1, 2, 5, 11]) for _ in network.resources]
        every = reference.every_realization(network, parse_request(body, network))
        points = [(e.delay, sum(d * prices[r] for r, d in reference.uses(network, e)), e.hops) for e in every]
        oracle = Oracle(network, prices)
        for bound in sorted({delay for delay, _, _ in points})[:25]:
            made = oracle.lightest(parse_request(body | {"max_delay": bound}, network))
            assert made._replace(weight=0) in every and made.delay <= bound
            assert (made.weight, made.hops) == min(point[1:] for point in points if point[0] <= bound)
            binding += made.weight > min(point[1] for point in points)
        assert not oracle.lightest(parse_request(body | {"max_delay": min(points)[0] - 1e-6}, network))
    assert binding > 100


def three_ways(**more):
    """From a to b: directly in 30 ms, by 'mid' in 10 ms, or by 'near' and 'next' in 3 ms."""
    nodes = {name: {"kind": "switch"} for name in ("s1", "s2", "mid", "near", "next")}
    ways = {"a s1": 0, "b s2": 0, "s1 s2": 30, "s1 mid": 5, "mid s2": 5, "s1 near": 1, "near next": 1, "next s2": 1}
    links = [{"ends": ends.split(), "capacity": 10 if delay else 99, "delay": delay} for ends, delay in ways.items()]
    nodes |= {"a": {"kind": "host"}, "b": {"kind": "host"}}
    return {"nodes": nodes, "links": links, "admission": {"policy": "greedy"} | more}


def ask(name, **more):
    return {"id": name, "benefit": 100, "from": "a", "to": "b", "bandwidth": 8} | more


def test_reroutes_keep_to_the_bound_and_the_reason_says_what_would_help():
    engine = Engine(three_ways())
    assert engine.arrive(ask("one", max_delay="10 ms")).realization.delay == 10
    assert [entry.realization.delay for entry in engine.set_down(["mid"])] == [3]
    (lost,) = engine.set_down(["mid", "near"])
    assert "least delay on offer is 30 ms" in engine.reason(lost).message
    assert "return of what is down or drained, which would offer 3 ms" in engine.reason(lost).message
    engine.set_down(["mid"])
    assert "a route of 3 ms lacks room" in engine.reason(engine.arrive(ask("two", max_delay=5))).message
    assert "or faster links" in engine.reason(engine.arrive(ask("never", max_delay=0))).message
    assert [entry.id for entry in engine.depart("one")] == ["two"]


def test_an_update_keeps_to_its_new_bound_or_is_refused():
    engine = Engine(three_ways())
    assert engine.arrive(ask("one")).realization.delay == 30
    assert engine.update("one", {"max_delay": 12}).entry.realization.delay == 10
    refused = engine.update("one", {"max_delay": 2})
    assert (refused.reason.code, refused.entry.realization.delay) == ("delay", 10)
    assert engine.update("one", {"max_delay": None}).entry.realization.delay == 10


def test_a_backup_keeps_to_the_bound():
    engine = Engine(three_ways())
    # After a cut of mid-s2, packets go to mid and back, and then by near: 5 + 5 + 3 ms.
    assert not engine.quote(ask("tight", protect=True, bandwidth=1, max_delay=12.9)).accepted
    made = engine.arrive(ask("one", protect=True, bandwidth=1, max_delay=13)).realization
    assert made.backup.detours and all("s1-s2" not in detour.links for detour in made.backup.detours)
    assert engine.set_down([made.segments[0].links[1]])[0].realization.delay <= 10


def test_a_loan_keeps_to_the_bound():
    engine = Engine(three_ways(policy="accstdby", lend=True))
    for name in ("one", "two", "three"):
        engine.arrive(ask(name, benefit=1e9, bandwidth=1, max_delay=10))
    engine.arrive(ask("poor", benefit=1e-6, max_delay=3))
    engine.arrive(ask("hasty", benefit=1e-6, bandwidth=1, max_delay=2))
    poor, hasty = engine.entries["poor"], engine.entries["hasty"]
    assert (poor.accepted, poor.borrowed.delay, hasty.borrowed) == (False, 3, None)


def test_the_optimum_stays_a_bound_and_the_theorem_names_the_request():
    engine = Engine(three_ways())
    requests = [engine.arrive(ask(f"r{n}", max_delay=10)).request for n in range(3)]
    assert 200 == engine.benefit <= fractional_optimum(engine.network, requests).upper_bound
    assert "max_delay" in [each["condition"] for each in engine.broken_conditions()]


def test_a_search_past_the_bound_of_work_gives_up():
    """Each of 30 stages is either slow or dear, by a power of two, so no partial walk dominates another."""
    nodes = {f"s{n}": {"kind": "switch"} for n in range(31)} | {"a": {"kind": "host"}, "b": {"kind": "host"}}
    links = [{"ends": ["a", "s0"], "capacity": 9}, {"ends": ["b", "s30"], "capacity": 9}]
    prices = [0, 0]
    for n in range(30):
        links += [{"ends": [f"s{n}", f"s{n + 1}"], "capacity": 9, "delay": d} for d in (0, 2**n / 1e6)]
        prices += [2**n, 0]
    network = parse_network({"nodes": nodes, "links": links})
    request = parse_request(ask("hard", benefit=1e12, bandwidth=1, max_delay=2**30 / 3e6), network)
    with pytest.raises(LimitError, match="250,000 steps"):
        Oracle(network, prices).lightest(request)

    class Fixed(Policy):
        def price(self, resource, load):
            return prices[resource]

    engine = Engine(network, Fixed)
    assert engine.reason(engine.arrive(request)).code == "search_limit"


@pytest.mark.parametrize(
    ("text", "ms"),
    [
        ("5", 5),
        ("5ms", 5),
        (" 250 US ", 0.25),
        ("250\u00b5s", 0.25),
        ("1.5 s", 1500),
        ("2 milliseconds", 2),
        ("1e3ns", 0.001),
    ],
)
def test_delays_take_units(text, ms):
    document = three_ways()
    document["links"][0]["delay"] = text
    network = parse_network(document)
    assert network.links["a-s1"].delay == parse_request(ask("r", max_delay=text), network).max_delay == ms
    assert parse_network(network.to_dict()).links == network.links
    assert parse_network(network.to_networkx()).links["a-s1"].delay == ms


@pytest.mark.parametrize("bad", [-1, "-1ms", "5 m", "5 Mbit/s", "fast", True, [1], float("nan"), "2 hours", 1e12, ""])
def test_a_bad_delay_names_its_field(bad):
    document = three_ways()
    with pytest.raises(InputError, match=r"^max_delay: "):
        parse_request(ask("r", max_delay=bad), parse_network(document))
    document["links"][1]["delay"] = bad
    with pytest.raises(InputError, match=r"^links\[1\]\.delay: "):
        parse_network(document)
