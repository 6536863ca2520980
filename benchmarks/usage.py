"""The processor time that measuring usage takes, with 10,000 requests on real switches that all carry packets.

The controller's whole process is timed, so the figures include its audits and its probes.
"""

import itertools
import os
import sys
import time
import urllib.request
from contextlib import ExitStack

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab

ACTIVE, BATCH, PATIENCE = 10_000, 500, 900
SECONDS = 120  # of each measurement, which is longer than the rest between two audits
PACKETS_APART, TOP_PERIOD, SCRAPE_PERIOD = 8, 2, 15  # seconds


def processor_seconds(lab):
    user, system = (lab.program_folder("controller") / "stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def share_of_a_core(lab, send, path=None, period=SECONDS):
    """Return the controller's share of a core while each request carries packets, and a path is read regularly."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    before, started, calls = processor_seconds(lab), time.monotonic(), 0
    while (elapsed := time.monotonic() - started) < SECONDS:
        send()
        if path and elapsed >= calls * period:
            calls += 1
            with opener.open(lab.url + path) as answer:
                answer.read()
        time.sleep(0.05)
    return (processor_seconds(lab) - before) / elapsed


def sender(lab, stack, active):
    """Return a function that sends what is due of one packet for each request in PACKETS_APART."""
    client, address = stack.enter_context(lab.udp("h1")), lab.address("h2")
    ports, last = itertools.cycle(range(1, active + 1)), time.monotonic()

    def send():
        nonlocal last
        due, last = min(time.monotonic() - last, 1) * active / PACKETS_APART, time.monotonic()
        for port in itertools.islice(ports, round(due)):
            client.sendto(bytes(100), (address, port))

    return send


def measure(framework, active):
    topology = TOPOLOGY | {"admission": {"policy": "greedy"}, "dataplane": {"max_meters": 2 * active + 100}}
    with start_lab(topology, framework) as lab, ExitStack() as stack:
        client = Client(lab)
        for first in range(0, active, BATCH):
            batch = [numbered(number, "monitor") for number in range(first, first + BATCH)]
            _, answer = client.call("POST", "/v1/batch", {"requests": batch})
            assert all(state["state"] == "accepted" for state in answer["requests"])
            eventually(lambda last=batch[-1]["id"]: lab.state(last)["installed"], PATIENCE)
        send = sender(lab, stack, active)
        unread = share_of_a_core(lab, send)
        watched = share_of_a_core(lab, send, "/v1/usage?limit=50", TOP_PERIOD)
        usage = lab.get("/v1/usage?limit=1000")
        assert not usage["unmeasured"] and usage["total"]["requests"] == active and usage["requests"][-1]["used"]
        scraped = share_of_a_core(lab, send, "/metrics", SCRAPE_PERIOD)
    what, span = f"{active:,} busy requests on {framework}", f"rates over {usage['seconds']} s"
    for reader, share in (("nobody asks", unread), ("top is open", watched), ("Prometheus scrapes", scraped)):
        report(f"{what}, {reader}", span, f"{share:.1%} of a core", "under 10%", share < 0.1)


if __name__ == "__main__":
    for each in sys.argv[2:] or FRAMEWORKS:
        measure(each, int(sys.argv[1]) if sys.argv[1:] else ACTIVE)
