import math
import random

import networkx as nx
import pytest

from ryu_app import LimitError, Oracle, load_network, parse_network, parse_request
from tests import reference
from tests.random_cases import random_network, random_request


@pytest.mark.parametrize("seed", range(20))
def test_oracle_agrees_with_brute_force(seed):
    rng = random.Random(seed)
    for _ in range(40):
        network = random_network(rng)
        request = random_request(rng, network, "r")
        prices = [rng.choice([0, 0, 0.1, 0.2, 0.3, rng.random()]) for _ in network.resources]
        weights = {
            each: sum(demand * prices[r] for r, demand in reference.uses(network, each))
            for each in reference.every_realization(network, request)
        }
        found = Oracle(network, prices).lightest(request)
        if not weights:
            assert found is None
            continue
        least = min(weights.values())
        assert weights[found._replace(weight=0)] == pytest.approx(least) == found.weight
        assert found.hops == min(each.hops for each, weight in weights.items() if weight <= least + 1e-12)
        if nx.is_directed_acyclic_graph(request.to_networkx()):
            assert reference.networkx_oracle(network, request, prices)[0] == pytest.approx(least)


def test_a_cycle_is_not_used_to_get_round_a_link_restriction():
    # Only s -> a -> b -> a -> t could reach h2, by moving a from m1 to m2; it repeats the pr-vertex a.
    network = parse_network(
        {
            "nodes": {
                "h1": {"kind": "host"},
                "h2": {"kind": "host"},
                "m1": {"kind": "server", "capacity": 9, "functions": ["f"]},
                "m2": {"kind": "server", "capacity": 9, "functions": ["f"]},
            },
            "links": [{"ends": ends, "capacity": 9} for ends in (["h1", "m1"], ["m1", "m2"], ["m2", "h2"])],
        }
    )
    vertices = {"s": {"at": "h1"}, "a": {"function": "f"}, "b": {"function": "f"}, "t": {"at": "h2"}}
    edges = [{"from": tail, "to": head, "demand": 1} for tail, head in ("sa", "ab", "ba", "at")]
    body = {"benefit": 1, "graph": {"vertices": vertices, "edges": edges}}
    assert Oracle(network).lightest(parse_request(body, network)) is None
    edges.append({"from": "b", "to": "t", "demand": 1})
    assert [stop.node for stop in Oracle(network).lightest(parse_request(body, network)).stops] == [
        *("h1", "m1", "m2", "h2")
    ]


@pytest.fixture
def small():
    return load_network("topologies/small.yaml")


def test_cycles_are_exact_up_to_the_stated_size_and_refused_past_it(small):
    names = list(small.providers)
    body = {"benefit": 1, "from": "h1", "to": "h2", "bandwidth": 1}
    request = parse_request(body | {"chain": f"({'|'.join(names[:7])})+"}, small)
    assert len(Oracle(small).lightest(request).stops) == 3
    with pytest.raises(LimitError, match="chain: its cycles unroll to more than 2048 edges"):
        parse_request(body | {"chain": f"({'|'.join(names[:8])})+"}, small)


def test_limit_exclusion_and_bad_prices(small):
    request = parse_request({"benefit": 1, "from": "h1", "to": "h2", "bandwidth": 2}, small)
    oracle = Oracle(small, [1] * len(small.resources), without=[small.link_resource["north", "s1"]])
    assert oracle.lightest(request, 6).segments[0].links == ("h1-s1", "south", "h2-s2")
    assert oracle.lightest(request, math.nextafter(6, 0)) is None
    for prices in ([1], [math.nan] * len(small.resources), [-1] * len(small.resources)):
        with pytest.raises(ValueError, match="prices must be 9 finite numbers"):
            oracle.set_prices(prices)
