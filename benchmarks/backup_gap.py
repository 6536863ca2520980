"""In the lab, with the controller dead: the gap in traffic when a link with 100 protected requests on it is cut.

Each request carries a datagram every 5 ms, half of them in the replies' direction. Its gap is the longest time between
the sending of two that arrived, so with no loss it is 5 ms. The baseline is one flow on one fast-failover group that
ovs-ofctl installs, alone in the same lab.
"""

import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import pairwise
from statistics import median

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, numbered
from mininet_tests.harness import eventually, start_lab
from mininet_tests.watching import arrives

REQUESTS, CUTS, FIRST_PORT, BARE_PORT = 100, 9, 5000, 4000
PERIOD, BEFORE, AFTER = 0.005, 0.1, 0.3  # seconds: between datagrams, and of sending on each side of the cut
LINK = "s1-s2"


def gaps(ways, disturb):
    """Send from each source to its sink, call ``disturb`` a little way in, and return each one's gap in ms."""
    targets, started = [(source, sink.getsockname()) for source, sink in ways], time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        disturbance = pool.submit(lambda: (time.sleep(BEFORE), disturb(), time.sleep(AFTER)))
        while not disturbance.done():
            due = time.monotonic() + PERIOD
            for source, target in targets:
                source.sendto(struct.pack("d", time.monotonic()), target)
            ended = time.monotonic()
            time.sleep(max(0, due - ended))
        disturbance.result()
    time.sleep(0.3)
    found = []
    for _, sink in ways:
        sink.setblocking(False)
        arrived = []
        with suppress(BlockingIOError):
            while True:
                arrived += struct.unpack("d", sink.recv(8))
        found.append(1000 * max(b - a for a, b in pairwise([started, *sorted(arrived), ended])))
    return found


def over_cuts(lab, ways):
    """Return each way's gap for each cut, and the same with no cut. The controller is dead meanwhile."""
    calm, cut = [], []
    lab.cut("controller")
    for _ in range(CUTS):
        for source, sink in ways:
            eventually(lambda source=source, sink=sink: arrives(source, sink, struct.pack("d", time.monotonic())))
        calm.append(gaps(ways, lambda: None))
        cut.append(gaps(ways, lambda: lab.cut(LINK)))
        lab.mend(LINK)
        time.sleep(1)  # until the groups have changed back
    return cut, calm


def install_bare_group(lab):
    def port(link, node):
        return lab.network.links[link].port_at(node)

    buckets = ",".join(f"bucket=watch_port:{n},output:{n}" for n in (port(LINK, "s1"), port("s1-s3", "s1")))
    lab.ofctl("add-group", "s1", f"group_id=1,type=ff,{buckets}")
    for switch, action in (
        ("s1", "group:1"),
        ("s3", f"output:{port('s2-s3', 's3')}"),
        ("s2", f"output:{port('h2-s2', 's2')}"),
    ):
        lab.ofctl("add-flow", switch, f"priority=65050,udp,udp_dst={BARE_PORT},actions={action}")


def main():
    requests = [numbered(FIRST_PORT + n, chain=None, bandwidth=1) | {"protect": True} for n in range(REQUESTS)]
    with start_lab(TOPOLOGY | {"admission": {"policy": "greedy"}}) as lab, ExitStack() as stack:
        install_bare_group(lab)
        bare, _ = over_cuts(lab, [(stack.enter_context(lab.udp("h1")), stack.enter_context(lab.udp("h2", BARE_PORT)))])
        lab.mend("controller")
        lab.call("POST", "/v1/batch", {"requests": requests})
        ways = []
        for number, each in enumerate(requests):
            state = lab.installed(each["id"])
            assert state["protected"]
            assert LINK in state["realization"]["segments"][0]["links"]
            ends = [stack.enter_context(lab.udp("h1")), stack.enter_context(lab.udp("h2", each["match"]["dst_port"]))]
            ways.append(ends[::-1] if number % 2 else ends)
        cut, calm = over_cuts(lab, ways)
    ours, floor = median(map(median, cut)), median(map(median, bare))
    figures = f"median {ours:.1f} ms, {median(map(max, cut)):.1f} ms for a cut's worst request, over {CUTS} cuts"
    figures += f" ({median(map(median, calm)):.1f} ms with no cut)"
    ratio = f"{ours / floor:.2f}x the {floor:.1f} ms of one bare group"
    report(
        f"gap of {REQUESTS} protected requests", figures, ratio, "2x, or under 20 ms", ours <= 2 * floor or ours < 20
    )


if __name__ == "__main__":
    main()
