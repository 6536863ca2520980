"""In the lab: the gap in traffic after a link with 100 requests on it is cut.

Each request carries a datagram every 10 ms. Its gap is the longest time between the sending of two that
arrived, so with no loss at all it is 10 ms; that is the baseline. A cut's gap is that of its worst request.
"""

import struct
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import pairwise
from statistics import median

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, numbered
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab

REQUESTS, CUTS, FIRST_PORT = 100, 7, 5000
PERIOD, SECONDS = 0.01, 1.5
LINK = "s1-s2"


def worst_gap(source, sinks, disturb):
    """Send to every sink for a while, call ``disturb`` a little way in, and return the worst gap in milliseconds."""
    targets, started = [sink.getsockname() for sink in sinks], time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        for tick in range(round(SECONDS / PERIOD)):
            time.sleep(max(0, started + tick * PERIOD - time.monotonic()))
            if tick == 20:
                disturbance = pool.submit(disturb)
            for target in targets:
                source.sendto(struct.pack("d", time.monotonic()), target)
        ended = time.monotonic()
        disturbance.result()
    time.sleep(0.3)
    arrived = defaultdict(list)
    for sink in sinks:
        with suppress(BlockingIOError):
            while True:
                arrived[sink] += struct.unpack("d", sink.recv(8))
    return 1000 * max(b - a for sink in sinks for a, b in pairwise([started, *sorted(arrived[sink]), ended]))


def measure(framework):
    requests = [numbered(FIRST_PORT + n, chain="firewall", bandwidth=1) for n in range(REQUESTS)]
    topology = TOPOLOGY | {"admission": {"policy": "greedy"}}  # prices would spread the requests over both ways
    calm, cut = [], []
    with start_lab(topology, framework) as lab, ExitStack() as stack:
        source = stack.enter_context(lab.udp("h1"))
        sinks = [stack.enter_context(lab.udp("h2", r["match"]["dst_port"])) for r in requests]
        for sink in sinks:
            sink.setblocking(False)
        for _ in range(CUTS):
            states = lab.call("POST", "/v1/batch", {"requests": requests})[1]["requests"]
            assert all(s["installed"] and LINK in s["realization"]["segments"][1]["links"] for s in states)
            worst_gap(source, sinks, lambda: None)  # ARP, and the switches' caches
            calm.append(worst_gap(source, sinks, lambda: None))
            cut.append(worst_gap(source, sinks, lambda: lab.cut(LINK)))
            lab.mend(LINK)
            lab.leave_all()
            eventually(lambda: all(link["up"] for link in lab.get("/v1/network")["links"]))
    figures = f"median {median(cut):.0f} ms, worst {max(cut):.0f} ms of {CUTS} cuts"
    baseline = f"{median(calm):.0f} ms with no cut"
    report(f"failover of {REQUESTS} requests on {framework}", figures, baseline, "100 ms", median(cut) < 100)


def main():
    for framework in FRAMEWORKS:
        measure(framework)


if __name__ == "__main__":
    main()
