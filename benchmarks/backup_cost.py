"""What protection costs in benefit on germany50: the same trace with no request protected, half of them, and all.

The benefit is the mean over the trace's second half. Load 1 is about the most that fits with no protection.
"""

import time
from dataclasses import replace
from statistics import mean

from benchmarks.scenarios import network_for
from ryu_app import Engine
from ryu_app.admission.state.ledger import UNITS
from ryu_app.model.backup import between_switches
from ryu_app.simulation.workload import Workload, full_load, random_trace

LOADS, SHARES, DURATION = (0.5, 1), (0, 0.5, 1), 3
BANDWIDTH = (20, 80)  # Mbit/s, on links of 1000
# Functions in a chain, the spread of benefit per Mbit/s, and the policy. With three the servers fill first.
CASES = ((3, 100, "accstdby"), (1, 100, "accstdby"), (1, 1, "accstdby"), (1, 1, "greedy"))


def set_aside(engine):
    """Return the Mbit/s set aside for backups, what they would take with no sharing, and the walks' own load."""
    network, alone, own = engine.network, 0, 0
    for made in (entry.realization for entry in engine.entries.values() if entry.accepted):
        own += sum(each.demand for each in made.segments for link in each.links if between_switches(network, link))
        peaks, by_cut = {}, {}
        for cut, resource, demand in made.backup.uses(network, made.segments) if made.backup else ():
            by_cut[cut, resource] = by_cut.get((cut, resource), 0) + demand
            peaks[resource] = max(peaks.get(resource, 0), by_cut[cut, resource])
        alone += sum(peaks.values())
    return sum(engine.book.ledger.spare.peak.values()) / UNITS, alone, own


def run(network, workload, active):
    engine, benefits, arrivals = Engine(network), [], []
    for line in random_trace(network, workload, active=active, duration=DURATION):
        if "arrive" in line:
            started = time.process_time()
            engine.quote(line["arrive"])
            arrivals.append(time.process_time() - started)
            engine.arrive(line["arrive"])
        else:
            engine.depart(line["depart"])
        if line["t"] > DURATION / 2:
            benefits.append(engine.benefit)
    return mean(benefits), mean(arrivals), set_aside(engine)


def main():
    print("functions, spread, policy, load, active: benefit with half protected, with all; ", end="")
    print("room set aside over the walks' load, the same with no sharing; ms to decide, with and without")
    for functions, spread, policy in CASES:
        network = network_for("sndlib/germany50", policy=policy)
        workload = Workload(bandwidth=BANDWIDTH, spread=spread, functions=functions)
        full = full_load(network, workload)
        for load in LOADS:
            runs = [run(network, replace(workload, protected=share), load * full) for share in SHARES]
            (none, plain, _), (half, _, _), (every, seconds, (spare, alone, own)) = runs
            print(
                f"{functions}, {spread}, {policy}, {load}, {load * full:.0f}: {half / none:.2f}, {every / none:.2f}; "
                f"{spare / own:.2f}, {alone / own:.2f}; {1000 * seconds:.1f}, {1000 * plain:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
