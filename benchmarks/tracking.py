"""In the lab: what connection tracking costs in forwarding, and what a full table of connections does."""

import socket
import time
from contextlib import ExitStack
from statistics import median

from benchmarks.pipeline import WIDE, round_trip, stream
from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.watching import arrives

KINDS = {"plain": {}, "stateful": {"stateful": True}, "split in 2": {"split": 2}}
UNITS = {"a TCP stream": "Mbit/s", "a round trip": "µs", "opening a connection": "µs"}
ROUNDS, ECHOES, CONNECTIONS, TABLE_SIZE = 5, 500, 100, 20
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("office", "internet"), HOST)
    | {name: server(monitor={}) | {"capacity": WIDE} for name in ("m1", "m2")},
    [f"{ends} {ends.replace(' ', '-')} {WIDE}" for ends in ("s1 s2", "office s1", "internet s2", "m1 s1", "m2 s1")],
    admission={"policy": "greedy"},
)


def opening(lab, listener):
    """Return the microseconds that a TCP handshake takes."""
    with lab.open_socket("office", socket.AF_INET, socket.SOCK_STREAM) as client:
        started = time.perf_counter()
        client.connect(listener.getsockname())
        taken = time.perf_counter() - started
        listener.accept()[0].close()
    return 1e6 * taken


def forward(lab, keys):
    """Return the median of each figure in UNITS, and the request's rules."""
    idle = sum(len(lab.flows(switch)) for switch in lab.bridges)
    lab.accept(request("one", "office", "internet", "monitor", WIDE / 5, **keys))
    rules = sum(len(lab.flows(switch)) for switch in lab.bridges) - idle
    listener = lab.open_socket("internet", socket.AF_INET, socket.SOCK_STREAM)
    with listener, lab.udp("office") as source, lab.udp("internet", 5000) as sink:
        listener.bind((lab.address("internet"), 0))
        listener.listen()
        eventually(lambda: arrives(source, sink, b"first"))
        echoes = [round_trip(source, sink) for _ in range(ECHOES)]
        figures = stream(lab), median(echoes), median(opening(lab, listener) for _ in range(CONNECTIONS))
    lab.leave("one")
    return *figures, rules


def full_table(lab):
    lab.accept(request("one", "office", "internet", stateful=True))
    lab.run("s1", "ovs-appctl", "dpctl/flush-conntrack")
    lab.run("s1", "ovs-appctl", "dpctl/ct-set-maxconns", TABLE_SIZE)
    with ExitStack() as stack:
        sink = stack.enter_context(lab.udp("internet", 5000))
        sources = [stack.enter_context(lab.udp("office")) for _ in range(TABLE_SIZE + 10)]
        opened = [source for source in sources if arrives(source, sink, b"first")]
        going = sum(arrives(source, sink, b"again") for source in opened)
    print(f"a table of {TABLE_SIZE}: {len(opened)} of {len(sources)} new flows passed, and {going} of those went on")


def main():
    with start_lab(TOPOLOGY) as lab:
        rounds = [{kind: forward(lab, keys) for kind, keys in KINDS.items()} for _ in range(ROUNDS)]
        for index, (what, unit) in enumerate((UNITS | {"the request": "rules"}).items()):
            plain, *tracked = (median(found[kind][index] for found in rounds) for kind in KINDS)
            for kind, figure in zip(list(KINDS)[1:], tracked, strict=True):
                print(f"{what}, {kind}: {figure:,.0f} {unit}, plain {plain:,.0f} {unit}; {figure / plain:.2f}x")
        full_table(lab)


if __name__ == "__main__":
    main()
