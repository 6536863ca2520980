"""A departure with many waiting, beside calling the oracle for each of them."""

import random
import time
from statistics import fmean

from benchmarks.scenarios import network_for, report, requests_for
from ryu_app import Engine, parse_request
from tests.plain_engine import PlainEngine

DEPARTURES = 200


def departures(kind, policy, spread, waiting):
    """Return the mean seconds of an accepted request's departure, and what each got accepted."""
    network = network_for("sndlib/germany50", policy=policy)
    engine, bodies, rng = kind(network), requests_for(network, spread=spread), random.Random(1)
    served, times, outcomes = [], [], []
    for _ in range(DEPARTURES):
        while len(engine.entries) - len(served) < waiting:
            if (entry := engine.arrive(parse_request(next(bodies), network))).accepted:
                served.append(entry.id)
        leaving = served.pop(rng.randrange(len(served)))
        started = time.perf_counter()
        accepted = engine.depart(leaving)
        times.append(time.perf_counter() - started)
        served += [entry.id for entry in accepted]
        outcomes.append(accepted)
    return fmean(times) * 1000, outcomes


def main():
    for policy, spread in (("accstdby", 100), ("accstdby", 1), ("greedy", 100)):
        few, _ = departures(Engine, policy, spread, 1000)
        many, outcomes = departures(Engine, policy, spread, 10_000)
        plain, expected = departures(PlainEngine, policy, spread, 10_000)
        assert outcomes == expected
        what = f"departure, {policy}, spread {spread}"
        figures = f"{many:.3f} ms with 10,000 waiting"
        report(
            what,
            f"{figures}, oracle for each {plain:.1f} ms",
            f"{plain / many:.0f}x faster",
            "100x",
            plain >= 100 * many,
        )
        report(what, f"{figures}, {few:.3f} ms with 1,000", f"{many / few:.2f}x the time", "under 3x", many < 3 * few)


if __name__ == "__main__":
    main()
