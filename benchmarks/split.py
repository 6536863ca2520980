"""A decision on a request that is split into 4, beside the same one whole; and a plain one, beside an older tree's."""

import itertools
import tempfile
import time
from statistics import median

from benchmarks.release import alternate, build_release, probe
from benchmarks.scenarios import network_for, report, requests_for
from ryu_app import Engine, parse_request
from ryu_app.rules.wire_constraints import WireConstraints

SAMPLES, REPEATS, SHARES, ROUNDS = 30, 9, 4, 5
BEFORE_SPLIT = "26ba96a"


def decision_time(engine, request):
    started = time.process_time()
    entry = engine.arrive(request)
    seconds = time.process_time() - started
    assert entry.accepted
    engine.depart(request.id)
    return seconds


def measure(name, policy, wire):
    network = network_for(name, policy=policy)
    engine, bodies = Engine(network, _constraints=WireConstraints(network) if wire else None), requests_for(network)
    for body in itertools.islice(bodies, 100):
        if not engine.arrive(body).accepted:
            engine.depart(body["id"])
    samples = []
    for body in itertools.islice(bodies, SAMPLES):
        both = [parse_request(body | {"benefit": 1e9, "split": count}, network) for count in (1, SHARES)]
        rounds = [[decision_time(engine, request) for request in both] for _ in range(REPEATS)]
        samples.append([median(times) for times in zip(*rounds, strict=True)])
    plain, split = (1000 * median(times) for times in zip(*samples, strict=True))
    what = f"split into {SHARES} on {name}, {policy}, in the {'controller' if wire else 'library'}"
    report(what, f"{split:.3f} ms, whole {plain:.3f} ms", f"{split / plain:.1f}x", "at most 5x", split <= 5 * plain)


def departure_time(policy, count):
    """Return the mean ms of a departure after 2,000 arrivals of so many shares each, and how many then wait."""
    engine = Engine(network_for("sndlib/germany50", policy=policy))
    for body in itertools.islice(requests_for(engine.network), 2000):
        engine.arrive(body | {"split": count})
    leaving = [entry.id for entry in engine.entries.values() if entry.accepted][:40]
    started = time.process_time()
    for request_id in leaving:
        engine.depart(request_id)
    return 1000 * (time.process_time() - started) / len(leaving), len(engine.standby)


def main():
    for policy in ("accstdby", "greedy"):
        (split, waiting), (plain, _) = departure_time(policy, SHARES), departure_time(policy, 1)
        print(f"departure with {waiting:,} split requests waiting, {policy}: {split:.2f} ms, whole {plain:.2f} ms")
    for case in itertools.product(("sndlib/germany50", "gabriel/500/0"), ("accstdby", "greedy"), (False, True)):
        measure(*case)
    with tempfile.TemporaryDirectory() as older:
        build_release(older, BEFORE_SPLIT)
        found = alternate(older, lambda tree: probe(tree, "decision", "ryu"), ROUNDS)
    ours, theirs = (min(map(median, rounds)) for rounds in found)  # the least disturbed round of each
    figures = f"{ours:.4g} ms, {BEFORE_SPLIT} {theirs:.4g} ms"
    report("plain decision", figures, f"{ours / theirs:.3f}x", "1x, within 2% for noise", ours <= 1.02 * theirs)


if __name__ == "__main__":
    main()
