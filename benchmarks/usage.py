"""The processor time that measuring usage takes, with 10,000 requests on real switches that all carry packets.

The controller's whole process is timed. At the end its readings are stopped, and what it then still takes for audits
and probes is subtracted.
"""

import itertools
import os
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab

ACTIVE, BATCH, PATIENCE = 10_000, 500, 900
SECONDS = 120  # of each measurement, which is longer than the rest between two audits
PACKETS_APART, POLL_PERIOD, SCRAPE_PERIOD = 8, 2, 15  # seconds
STOP_ON_SIGNAL = """
import signal, sys
signal.signal(signal.SIGUSR1, lambda *_: setattr(sys.modules["ryu_app.switches.usage"], "INTERVAL", 1e9))
"""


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
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        Path(scratch, "sitecustomize.py").write_text(STOP_ON_SIGNAL)
        lab = stack.enter_context(start_lab(topology, framework, {"PYTHONPATH": scratch}))
        client = Client(lab)
        for first in range(0, active, BATCH):
            batch = [numbered(number, "monitor") for number in range(first, first + BATCH)]
            _, answer = client.call("POST", "/v1/batch", {"requests": batch})
            assert all(state["state"] == "accepted" for state in answer["requests"])
            eventually(lambda last=batch[-1]["id"]: lab.state(last)["installed"], PATIENCE)
        send = sender(lab, stack, active)
        unread = share_of_a_core(lab, send)
        watched = share_of_a_core(lab, send, "/v1/usage?limit=50", POLL_PERIOD)
        usage = lab.get("/v1/usage?limit=100")
        assert not usage["unmeasured"] and usage["total"]["requests"] == active and usage["requests"][-1]["used"]
        scraped = share_of_a_core(lab, send, "/metrics", SCRAPE_PERIOD)
        lab.run(lab.beside_switches(), "sh", "-c", f"kill -USR1 {lab.program_folder('controller').name}")
        time.sleep(2 * usage["seconds"])  # one more reading may be under way, or due
        counted = lab.get("/v1/usage?limit=1")
        without = share_of_a_core(lab, send)
        assert lab.get("/v1/usage?limit=1") == counted, "it has gone on reading"
    print(f"{active:,} busy requests on {framework}: rates over {usage['seconds']} s; {without:.1%} without readings")
    for what, share in (("readings", unread), ("with a call each 2 s", watched), ("with a scrape each 15 s", scraped)):
        report(what, f"{share:.1%} in all", f"{share - without:.1%} of a core more", "under 10%", share - without < 0.1)


if __name__ == "__main__":
    for each in sys.argv[2:] or FRAMEWORKS:
        measure(each, int(sys.argv[1]) if sys.argv[1:] else ACTIVE)
