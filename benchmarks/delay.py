"""Decisions under a binding delay bound, or with a tap, beside plain ones; and those beside an earlier commit."""

import itertools
import math
import random
import tempfile
import time
from statistics import mean, median, quantiles

import topohub

from benchmarks.release import build_release, probe
from benchmarks.scenarios import network_for, report, requests_for
from ryu_app import Engine, Oracle, parse_network, parse_request
from tests.running import ROOT

NETWORK = "gabriel/500/0"
BEFORE = "a66e3cb"  # the last commit without delays
SAMPLES, REPEATS, ROUNDS = 200, 5, 5
NOISE = 1.03  # what two runs of one tree may differ by


def timed_network():
    """The usual network, with delays by its links' lengths and in its functions, and a tap on three servers."""
    rng, document = random.Random(1), network_for(NETWORK).to_dict()
    lengths = {frozenset((f"s{e['source']}", f"s{e['target']}")): e["dist"] for e in topohub.get(NETWORK)["edges"]}
    for link in document["links"]:
        link["delay"] = lengths.get(frozenset(link["ends"]), 0) / 200
    for name, node in document["nodes"].items():
        for function in node.get("functions", {}).values():
            function["delay"] = rng.uniform(0.1, 2)
        if name in ("m0", "m1", "m2"):
            node.setdefault("functions", {})["sensor"] = {"mode": "tap"}
    return parse_network(document)


def loaded(network):
    engine, bodies = Engine(network), requests_for(network)
    for body in itertools.islice(bodies, 300):
        if not engine.arrive(body).accepted:
            engine.depart(body["id"])
    return engine, bodies


def decide(engine, body):
    """Return the least processor time, in ms, of some decisions that accept a request."""
    request, least = parse_request(body, engine.network), math.inf
    for _ in range(REPEATS):
        started = time.process_time()
        entry = engine.arrive(request)
        least = min(least, time.process_time() - started)
        assert (entry.realization.delay or 0) <= body.get("max_delay", math.inf)
        engine.depart(request.id)
    return 1000 * least


def bounded():
    (engine, bodies), (bare, _), rng = loaded(timed_network()), loaded(network_for(NETWORK)), random.Random(2)
    oracle, times = Oracle(engine.network), {"bare": [], "plain": [], "bounded": [], "tap": []}
    while len(times["plain"]) < SAMPLES:
        body = next(bodies) | {"benefit": 1e9}  # so that no price cuts a search short
        least = oracle.fastest(parse_request(body, engine.network)).delay
        bound = rng.uniform(least, lightest := engine.quote(body).realization.delay)
        if bound < lightest and engine.quote(body | {"max_delay": bound}).accepted:
            times["bare"].append(decide(bare, body))
            times["plain"].append(decide(engine, body))
            times["bounded"].append(decide(engine, body | {"max_delay": bound}))
            times["tap"].append(decide(engine, body | {"chain": f"{body['chain']} sensor"}))
    for name, of in (("median", median), ("mean", mean)):
        ours, plain = of(times["bounded"]), of(times["bare"])
        figures = f"{ours:.3f} ms, plain with no delays {plain:.3f} ms"
        report(f"{name} decision under a binding bound", figures, f"{ours / plain:.1f}x", "10x", ours <= 10 * plain)
    ratios = [ours / plain for ours, plain in zip(times["bounded"], times["bare"], strict=True)]
    print(f"request by request: {quantiles(ratios, n=20)[-1]:.1f}x at the 95th percentile, {max(ratios):.1f}x at most")
    for name, what in (("plain", "with delays and no bound"), ("tap", "with a tap after the chain")):
        print(
            f"median decision {what}: {median(times[name]):.3f} ms; {median(times[name]) / median(times['bare']):.2f}x"
        )


def plain():
    with tempfile.TemporaryDirectory() as before:
        build_release(before, BEFORE)
        rounds = [[median(probe(tree, "decision", "")) for tree in (ROOT, before)] for _ in range(ROUNDS)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    figures = f"{ours:.3f} ms, {BEFORE} {theirs:.3f} ms (the best medians of {ROUNDS} alternating rounds)"
    report(
        "plain decision", figures, f"{ours / theirs:.2f}x", f"1x, give or take {NOISE - 1:.0%}", ours <= NOISE * theirs
    )


if __name__ == "__main__":
    bounded()
    plain()
