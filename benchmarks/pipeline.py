"""In the lab: the pipeline of tables beside the last release, which has one table. Parts can be named."""

import json
import sys
import tempfile
import time
from statistics import median

from benchmarks import pipeline_rules, pipeline_upgrade
from benchmarks.release import RELEASE, alternate, build_release, compare, lab_of, probe
from benchmarks.scenarios import report
from benchmarks.wired import way_out
from mininet_tests.harness import FRAMEWORKS, eventually
from mininet_tests.watching import arrives

ROUNDS = 2  # of the parts that take long
STREAMS, STREAM_SECONDS, ECHOES, FIRST_ECHOES = 3, 1, 2000, 30
WIDE = 100_000  # Mbit/s, so that neither a link nor a meter is what limits a stream
FORWARDING = {"a TCP stream": "Mbit/s", "a round trip": "µs", "a round trip with empty caches": "µs"}


def pooled(rounds, key):
    """Return the median of one kind of figure over all rounds."""
    return median(figure for found in rounds for figure in found[key])


def set_up(release):
    for framework in FRAMEWORKS:
        found = alternate(release, lambda tree, on=framework: probe(tree, "set_up_and_floor", on), ROUNDS)
        (ours, floor), (theirs, their_floor) = ((pooled(each, "posts"), pooled(each, "floor")) for each in found)
        figures = f"{ours:.2f} ms, floor {floor:.2f} ms; {RELEASE} {theirs:.2f} ms, floor {their_floor:.2f} ms"
        ratios = f"{ours / floor:.2f}x the floor, {RELEASE} {theirs / their_floor:.2f}x its own"
        report(f"POST to confirmed rules on {framework}", figures, ratios, "2x", ours <= 2 * floor)


def gap(release):
    compare(release, "gap", FRAMEWORKS[0], at_most=0.5, rounds=ROUNDS)


def stream(lab):
    """Return the Mbit/s of one TCP stream from the office to the Internet."""
    server = lab.spawn("internet", ["iperf3", "--server", "--one-off", "--forceflush"])
    next(line for line in server.stdout if "listening" in line)
    done = lab.run("office", "iperf3", "--client", lab.address("internet"), "--time", STREAM_SECONDS, "--json")
    server.wait(10)
    return json.loads(done.stdout)["end"]["sum_received"]["bits_per_second"] / 1e6


def round_trip(source, sink, before=lambda: None):
    """Return the microseconds that a datagram takes there and back."""
    before()
    started = time.perf_counter()
    source.sendto(b"x", sink.getsockname())
    sink.sendto(*sink.recvfrom(9))
    source.recv(9)
    return 1e6 * (time.perf_counter() - started)


def forward(tree):
    """Return the figures of each kind in FORWARDING."""
    topology, browse = way_out()
    for part in (*topology["links"], topology["nodes"]["m1"], topology["nodes"]["m2"]):
        part["capacity"] = WIDE
    with lab_of(tree, topology) as lab, lab.udp("office") as source, lab.udp("internet", 5000) as sink:
        lab.accept(browse | {"bandwidth": WIDE / 5, "benefit": 1e9})
        eventually(lambda: arrives(source, sink, b"first"))
        stream(lab)  # ARP, and the switches' caches
        streams = [stream(lab) for _ in range(STREAMS)]
        echoes = [round_trip(source, sink) for _ in range(ECHOES)]
        first_echoes = [round_trip(source, sink, lab.settle) for _ in range(FIRST_ECHOES)]
    return dict(zip(FORWARDING, (streams, echoes, first_echoes), strict=True))


def forwarding(release):
    found = alternate(release, forward)
    for what, unit in FORWARDING.items():
        ours, theirs = (pooled(rounds, what) for rounds in found)
        spread = [[median(each[what]) for each in rounds] for rounds in found]
        ranges = " and ".join(f"{min(each):,.0f} to {max(each):,.0f}" for each in spread)
        figures = f"{ours:,.0f} {unit}, {RELEASE} {theirs:,.0f} {unit} (rounds of {ranges})"
        target, met = ("at least 1x", ours >= theirs) if unit == "Mbit/s" else ("at most 1x", ours <= theirs)
        report(what, figures, f"{ours / theirs:.2f}x", target, met)


PARTS = {
    "rules": pipeline_rules.measure,
    "set_up": set_up,
    "gap": gap,
    "forwarding": forwarding,
    "upgrade": pipeline_upgrade.measure,
}


def main(names):
    if unknown := set(names) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as release:
        build_release(release)
        for name in names or PARTS:
            started = time.monotonic()
            PARTS[name](release)
            print(f"({name} took {time.monotonic() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
