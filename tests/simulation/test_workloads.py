"""Generated traces have the statistics that they claim."""

import statistics
from collections import Counter

import pytest

from ryu_app import InputError, parse_network
from ryu_app.simulation.adversary import nested_trace, rising_trace
from ryu_app.simulation.formats.detection import read_public_network
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.optimum_over_time import optima
from ryu_app.simulation.trace import parse_trace
from ryu_app.simulation.workload import Workload, full_load, random_trace
from tests.simulation.networks import line, one_link


@pytest.fixture(scope="module")
def abilene():
    return parse_network(import_topology("abilene"))


def arrivals(network, **shape):
    lines = random_trace(network, Workload(**shape), active=1000, duration=4)
    return [each["arrive"] | {"t": each["t"]} for each in lines if "arrive" in each]


def test_the_seed_decides_the_trace(abilene):
    first, again, other = (list(random_trace(abilene, Workload(), active=20, seed=seed)) for seed in (1, 1, 2))
    assert first == again != other
    assert len(parse_trace(first, abilene)) == len(first)


@pytest.mark.parametrize(("stays", "median", "beyond_ten"), [("exponential", 0.693, 0), ("pareto", 0.529, 0.006)])
def test_arrivals_are_poisson_and_stays_have_their_tail(abilene, stays, median, beyond_ten):
    lines = list(random_trace(abilene, Workload(stays=stays), active=40, duration=200))
    start = {each["arrive"]["id"]: each["t"] for each in lines if "arrive" in each}
    lengths = [each["t"] - start[each["depart"]] for each in lines if "depart" in each]
    counts = Counter(int(t) for t in start.values()).values()
    assert statistics.fmean(counts) == pytest.approx(40, rel=0.05)
    assert statistics.variance(counts) == pytest.approx(40, rel=0.3)
    assert statistics.median(lengths) == pytest.approx(median, rel=0.05)
    assert statistics.fmean(length > 10 for length in lengths) == pytest.approx(beyond_ten, abs=0.003)


@pytest.mark.parametrize(("spread", "expected"), [(1, (1, 1, 1)), (None, (1, 10, 100))])
def test_benefit_per_demand_is_log_uniform(abilene, spread, expected):
    densities = [each["benefit"] / each["bandwidth"] for each in arrivals(abilene, spread=spread)]
    assert (min(densities), statistics.median(densities), max(densities)) == pytest.approx(expected, rel=0.1)


def test_pairs_follow_the_traffic_matrix(abilene):
    switch = dict(link.ends for link in abilene.links.values() if link.ends[0] in abilene.hosts)
    pairs = Counter((switch[each["from"]], switch[each["to"]]) for each in arrivals(abilene, matrix="abilene"))
    demands = read_public_network("abilene").demands
    total = sum(size for _, _, size in demands)
    assert max(abs(pairs[u, v] / pairs.total() - size / total) for u, v, size in demands) < 0.02
    with pytest.raises(InputError, match="import the same network"):
        arrivals(abilene, matrix="polska")


def test_demand_shifts_half_way(abilene):
    requests = arrivals(abilene, shift=True)
    before, after = (Counter(each["to"] for each in requests if (each["t"] > 2) == late) for late in (False, True))
    assert max(before.values()) / before.total() < 0.12 < 0.28 < max(after.values()) / after.total()


def test_load_one_is_what_fits():
    assert full_load(one_link(1000), Workload(bandwidth=(10, 10))) == pytest.approx(100 / 0.99, rel=0.005)


@pytest.mark.parametrize("adversary", [rising_trace, nested_trace])
def test_each_phase_of_an_adversary_doubles_the_optimum(adversary):
    network = parse_network(line(9, max_density=8))
    events = parse_trace(adversary(network, bandwidth=5), network)
    assert list(optima(network, events, [0.5, 1.5, 2.5, 3.5, 4])) == pytest.approx([100, 200, 400, 800, 0], rel=3e-3)
