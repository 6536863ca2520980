"""What protection costs in benefit on germany50: the same trace with no request protected, half of them, and all.

The benefit is the mean over the trace's second half. Load 1 is about the most that fits with no protection.
"""

import time
from statistics import mean

from benchmarks.scenarios import network_for
from ryu_app import Engine
from ryu_app.admission.ledger import UNITS
from ryu_app.model.backup import between_switches
from ryu_app.simulation.workload import Workload, full_load, random_trace

LOADS, SHARES, DURATION = (0.25, 0.5, 1), (0, 0.5, 1), 3
SHAPE = {"bandwidth": (20, 80), "spread": 100}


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
    return sum(engine._ledger.spare.peak.values()) / UNITS, alone, own


def run(network, active, share):
    engine, benefits, arrivals = Engine(network), [], []
    for line in random_trace(network, Workload(**SHAPE, protected=share), active=active, duration=DURATION):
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
    full = full_load(network_for("sndlib/germany50"), Workload(**SHAPE))
    print("policy, load, active: benefit with half protected, with all; spare over load, without sharing; ms to decide")
    for policy in ("accstdby", "greedy"):
        network = network_for("sndlib/germany50", policy=policy)
        for load in LOADS:
            (none, plain, _), (half, _, _), (every, seconds, room) = (run(network, load * full, each) for each in SHARES)
            spare, alone, own = room
            print(
                f"{policy}, {load}, {load * full:.0f}: {half / none:.3f}, {every / none:.3f}; "
                f"{spare / own:.2f}, {alone / own:.2f}; {1000 * seconds:.2f} against {1000 * plain:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
