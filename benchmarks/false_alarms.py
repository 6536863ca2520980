"""In the lab: ten minutes with full links and every core busy, in which nothing may be called down.

Policing is off. One link between switches is offered about four times its capacity in both directions, and so is the
link to a server with a function in the wire and a routed one. A second link and a second server stay idle. Each minute
the controller gets a batch of requests, and is stopped for 3 s. At the end the full link is silenced, to show that a
true alarm still comes.
"""

import argparse
import os
import random
import re
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

from benchmarks.scenarios import report
from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology

CAPACITY, OFFERED = 2, 8  # Mbit/s
SIZES = (18, 18, 600, 1400, 1400)  # small ones too, which leave no corner of a queue free for a probe
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {name: server(ids={}, router={"mode": "routed"}) for name in ("m1", "m2")},
    [f"s1 s2 full {CAPACITY}", "s1 s2 idle", "h1 s1", "h2 s2", "h3 s1", f"m1 s1 fed {CAPACITY}", "m2 s2"],
    dataplane={"policing": False},
    admission={"policy": "greedy"},
)
SPIN = "import sys, time\nend = time.monotonic() + float(sys.argv[1])\nwhile time.monotonic() < end: pass"


def flood(flows, until, stop):
    rng, started, sent = random.Random(0), time.monotonic(), 0
    while not stop.wait(0.005) and (now := time.monotonic()) < until:
        while sent < (now - started) * OFFERED * 1e6 / 8:
            size = rng.choice(SIZES)
            for source, sink in flows:
                source.sendto(bytes(size), sink.getsockname())
            sent += size + 42


def dropped(lab, link):
    """Return the share of its packets that a link's first queue has dropped."""
    text = lab.run("s1", "tc", "-s", "qdisc", "show", "dev", lab.link_interfaces[link][0]).stdout
    sent, lost = map(int, re.search(r"(\d+) pkt \(dropped (\d+)", text).groups())
    return lost / (sent + lost)


def disturb(lab):
    batch = [request(f"b{n}", "h3", "h2", bandwidth=1, match={"protocol": "tcp", "dst_port": n}) for n in range(1, 201)]
    assert lab.call("POST", "/v1/batch", {"requests": batch})[0] == 200
    lab.hang("controller")
    time.sleep(3)
    lab.mend("controller")
    for each in batch:
        lab.leave(each["id"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--nice", default="0", help="for the loops that keep the cores busy")
    options = parser.parse_args()
    with start_lab(TOPOLOGY) as lab, ExitStack() as stack:
        eventually(lambda: not lab.get("/v1/status")["unchecked"])
        lab.accept(request("across", bandwidth=0.5, avoid="idle"))
        lab.accept(request("through", "h1", "h3", "ids router", 0.5, avoid=["full", "idle"]))
        h1, h2, h3 = (stack.enter_context(lab.udp(host, 5000)) for host in ("h1", "h2", "h3"))
        for _ in range(os.cpu_count()):
            words = ["nice", "-n", options.nice, sys.executable, "-c", SPIN, str(options.seconds + 120)]
            stack.callback(stack.enter_context(subprocess.Popen(words)).kill)
        started, stop = time.monotonic(), threading.Event()
        flows = [(h1, h2), (h2, h1), (h1, h3)]
        sender = threading.Thread(target=flood, args=[flows, started + options.seconds + 120, stop])
        sender.start()
        stack.callback(sender.join)
        stack.callback(stop.set)
        while (left := started + options.seconds - time.monotonic()) > 0:
            disturb(lab)
            time.sleep(max(0, min(50, left - 10)))
        alarms, seconds = lab.log().count("has stopped passing probes"), time.monotonic() - started
        alarms += len(lab.get("/v1/status")["down"]) * (not alarms)
        loss, load = {link: dropped(lab, link) for link in ("full", "fed")}, os.getloadavg()[1]
        lab.silence("full")
        silenced = time.monotonic()
        eventually(lambda: "full" in lab.get("/v1/status")["silent"])
        true_alarm = time.monotonic() - silenced
    figures = f"{alarms} in {seconds:.0f} s, at a load average of {load:.1f}"
    figures += f"; the full links dropped {loss['full']:.0%} and {loss['fed']:.0%} of their packets"
    report("false alarms", figures, f"a true alarm took {true_alarm:.1f} s", "none", not alarms)


if __name__ == "__main__":
    main()
