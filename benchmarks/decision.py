"""A whole decision on a loaded network, beside a NetworkX product graph and a bare SciPy search."""

import itertools
import math
import time
from statistics import median

import networkx as nx
from scipy.sparse import csgraph

from benchmarks.scenarios import network_for, report, requests_for
from ryu_app import Engine, Oracle, parse_request
from tests.reference import networkx_oracle, product_network

SAMPLES, REPEATS = 30, 9


def timed(work, *args, **keywords):
    started = time.perf_counter()
    result = work(*args, **keywords)
    return time.perf_counter() - started, result


def measure(name):
    network = network_for(name)
    engine, bodies = Engine(network), requests_for(network)
    for body in itertools.islice(bodies, 300):
        if not engine.arrive(body).accepted:
            engine.depart(body["id"])
    prices = engine.prices
    ours, built, bare = [], [], []
    for body in itertools.islice(bodies, SAMPLES):
        # A benefit this high never cuts the search short, so every decision is a whole one that accepts.
        request = parse_request(body | {"benefit": 1e9}, network)
        seconds, (weight, _) = timed(networkx_oracle, network, request, prices)
        built.append(seconds)
        product = product_network(network, request, prices)
        nodes, matrix = list(product), nx.to_scipy_sparse_array(product, format="csr", dtype=float)
        source = nodes.index("source")
        runs = [timed(csgraph.dijkstra, matrix, indices=source, return_predecessors=True) for _ in range(REPEATS)]
        bare.append(median(seconds for seconds, _ in runs))
        assert math.isclose(runs[0][1][0][nodes.index("sink")], weight)
        assert math.isclose(Oracle(network, prices).lightest(request).weight, weight)
        decisions = []
        for _ in range(REPEATS):
            seconds, entry = timed(engine.arrive, request)
            assert entry.accepted
            engine.depart(request.id)
            decisions.append(seconds)
        ours.append(median(decisions))
    ours, built, bare = (median(times) * 1000 for times in (ours, built, bare))
    what = f"decision on {name} ({len(engine.entries)} accepted)"
    report(what, f"{ours:.3f} ms, NetworkX {built:.1f} ms", f"{built / ours:.0f}x faster", "50x", built >= 50 * ours)
    report(what, f"{ours:.3f} ms, SciPy {bare:.3f} ms", f"{bare / ours:.2f}x faster", "1x", bare >= ours)


def main():
    for name in ("gabriel/500/0", "backbone/world"):
        measure(name)


if __name__ == "__main__":
    main()
