"""In the lab: how long traffic is lost to a function that hangs, or a link that falls silent, at the default settings.

One request carries a datagram every 10 ms. Its gap is the longest time between the sending of two that arrived.
The failures come at evenly spread moments of the second between two probes.
"""

import struct
import time
from contextlib import suppress
from itertools import pairwise
from statistics import median

from benchmarks.scenarios import report
from mininet_tests.harness import FRAMEWORKS, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology

TRIALS, PERIOD, TARGET, LIMIT = 4, 0.01, 3.0, 15.0
TRUNKS = [f"trunk{n}" for n in range(TRIALS + 1)]
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2"), HOST)
    | {f"m{n}": server(ids={}, router={"mode": "routed"}) for n in (1, 2)},
    [*(f"s1 s2 {name}" for name in TRUNKS), "h1 s1", "h2 s2", "m1 s1", "m2 s1"],
)


def gap(source, sink, disturb, after):
    """Send until traffic has flowed again for a while since ``disturb``, and return the longest gap in seconds."""
    started, disturbed, arrived = time.monotonic(), None, []
    while time.monotonic() < started + LIMIT and not (disturbed and arrived and arrived[-1] > disturbed + 0.5):
        if not disturbed and time.monotonic() > started + after:
            disturb()
            disturbed = time.monotonic()
        source.sendto(struct.pack("d", time.monotonic()), sink.getsockname())
        time.sleep(PERIOD)
        with suppress(BlockingIOError):
            while True:
                arrived += struct.unpack("d", sink.recv(8))
    return max(b - a for a, b in pairwise([started, *sorted(arrived), time.monotonic()]))


def measure(framework):
    with start_lab(TOPOLOGY, framework) as lab, lab.udp("h1") as source, lab.udp("h2", 5000) as sink:
        sink.setblocking(False)
        eventually(lambda: not lab.get("/v1/status")["unchecked"])
        lab.accept(request("flow", chain="ids router"))
        calm = [gap(source, sink, lambda: None, 0.5) for _ in range(2)][-1]

        def function(name):
            return next(f"{name}@{stop['node']}" for stop in walk()["stops"] if stop.get("function") == name)

        def trunk():
            return next(link for link in walk()["segments"][-1]["links"] if link in TRUNKS)

        def walk():
            return lab.installed("flow")["realization"]

        for what, choose, disturb in (
            ("a hung function in the wire", lambda: function("ids"), lab.hang),
            ("a hung routed function", lambda: function("router"), lab.hang),
            ("a link that is silent one way", trunk, lambda link: lab.silence(link, "s1")),
        ):
            gaps = []
            for trial in range(TRIALS):
                part = choose()
                gaps.append(gap(source, sink, lambda part=part, do=disturb: do(part), 0.2 + trial / TRIALS))
                lab.mend(part)
                eventually(lambda: not lab.get("/v1/status")["down"])  # which a probe decides, and so marks the phase
            figures = f"median {median(gaps):.2f} s, worst {max(gaps):.2f} s of {TRIALS}"
            baseline = f"{1000 * calm:.0f} ms with no failure"
            report(f"leaving {what} on {framework}", figures, baseline, f"{TARGET:g} s", max(gaps) < TARGET)


def main():
    for framework in FRAMEWORKS:
        measure(framework)


if __name__ == "__main__":
    main()
