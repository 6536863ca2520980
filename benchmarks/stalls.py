"""Ordinary calls on a calm service, beside the same with the worst legal requests waiting and arriving."""

import itertools
import random
import sys
import tempfile
import threading
import time
from pathlib import Path
from statistics import median

from benchmarks.scenarios import FUNCTIONS, network_for, report, requests_for
from ryu_app import parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.background.housekeeping import shorten_garbage_collection
from ryu_app.service.service import Service
from ryu_app.service.switching import Switching
from ryu_app.store.sqlite import SqliteStore

ROUNDS, SAMPLES = 5, 200  # the two services take turns, so that both meet the machine's slow spells
EACH_KIND = 40  # waiting from the start
GAP = 0.05  # seconds between hostile arrivals, each from a client of its own; every tenth is a batch of 20


class Switches(Switching):
    """Stands for the switches: it reports failures, and sees the changes that they cause."""

    def start(self, listener):
        self.listener, self.awaited, self.moved = listener, None, threading.Event()

    def apply(self, changes):
        if any(change.id == self.awaited for change in changes):
            self.moved.set()
        return {}


def network():
    """The shared germany50, with a NAT on three servers."""
    document = network_for("sndlib/germany50").to_dict()
    for server in ("m0", "m1", "m2"):
        document["nodes"][server]["functions"]["nat"] = {}
    return parse_network(document)


def hostile(hosts, seed):
    """Endless requests that are as costly as we can make them. They vary, so that no cache makes them cheap to read."""
    rng = random.Random(seed)

    def some(most):
        return " ".join(rng.choices([*FUNCTIONS, *(f"{name}?" for name in FUNCTIONS)], k=rng.randint(1, most)))

    any_of_seven = "(firewall | ids | dpi | monitor | cache | nat | nat)+"
    kinds = [
        lambda: {"chain": "nat " * rng.randint(200, 254)},  # the longest chains; every realization is ambiguous
        lambda: {"chain": "nat " * 7 + some(3)},  # ambiguous too, with a search that branches widely
        lambda: {"chain": "firewall ids " * 12, "bandwidth": 600},  # each use fits, but never all together
        lambda: {"chain": f"{any_of_seven} nat nat nat nat {some(12)}"},  # a cycle that unrolls to over 1,000 layers
        lambda: {"chain": "firewall? " * 58 + f"nat nat nat nat {some(12)}"},  # 1,800 layers of alternatives
        lambda: {"chain": "nat " * 7, "benefit": 1e-9},  # priced out at once, with a reason that is hard to find
    ]
    for number, kind in enumerate(itertools.cycle(kinds)):
        source, sink = rng.sample(hosts, 2)
        match = {"protocol": "udp", "dst_port": 1 + number % 65535}
        body = {"id": f"x{number}", "benefit": 1e9, "from": source, "to": sink, "match": match}
        yield body | {"bandwidth": 1 + number / 1e6} | kind()


class Subject:
    """A service with 100 ordinary requests accepted, and 240 that wait."""

    def __init__(self, path, attacked, seed):
        self.switches, made = Switches(), network()
        self.service = Service(lambda _: made, SqliteStore(path), WireConstraints, self.switches)
        self.bodies = ({**body, "bandwidth": 1, "benefit": 1e4} for body in requests_for(made))
        self.service.submit_many(list(itertools.islice(self.bodies, 100)))
        self.hostile = hostile(made.hosts, seed) if attacked else None
        plain = (body | {"bandwidth": 5000} for body in requests_for(made, seed=3))
        self.service.submit_many(list(itertools.islice(self.hostile or plain, 6 * EACH_KIND)))
        self.times = {name: [] for name in ("POST", "DELETE", "listing", "failover")}

    def timed(self, name, call, *args):
        time.sleep(0.001)
        started = time.perf_counter()
        result = call(*args)
        self.times[name].append(time.perf_counter() - started)
        return result

    def cut(self, link):
        self.switches.listener.report_health({("link", link): False})
        assert self.switches.moved.wait(60)

    def sample(self):
        service, body = self.service, next(self.bodies)
        state = self.timed("POST", service.submit, body).state
        crossed = [link for segment in state["realization"]["segments"] for link in segment["links"][1:-1]]
        if crossed:
            self.switches.awaited = body["id"]
            self.switches.moved.clear()
            self.timed("failover", self.cut, crossed[0])
            self.switches.listener.report_health({("link", crossed[0]): True})
            while service.snapshot().unavailable:
                time.sleep(0.001)
        self.timed("DELETE", service.depart, body["id"])
        self.timed("listing", service.standby, 100)

    def attack(self, stop, threads):
        while not stop.wait(GAP):
            batch = list(itertools.islice(self.hostile, 1 if len(threads) % 10 else 20))
            threads.append(threading.Thread(target=self.service.submit_many, args=(batch,)))
            threads[-1].start()

    def run(self, count):
        stop, threads = threading.Event(), []
        if self.hostile:
            threads.append(threading.Thread(target=self.attack, args=(stop, threads)))
            threads[0].start()
        for _ in range(count):
            self.sample()
        stop.set()
        for thread in threads:
            thread.join()
        self.service.close()
        return self.times


def percentile(times, share):
    return sorted(times)[int(share * len(times))] * 1000


def main(rounds=ROUNDS):
    shorten_garbage_collection()
    times = {False: {}, True: {}}
    with tempfile.TemporaryDirectory() as folder:
        for turn, attacked in itertools.product(range(rounds), (False, True)):
            for name, seconds in Subject(Path(folder, f"{turn}-{attacked}.db"), attacked, turn).run(SAMPLES).items():
                times[attacked].setdefault(name, []).extend(seconds)
    for name, calm in times[False].items():
        stormy = times[True][name]
        before, after = percentile(calm, 0.99), percentile(stormy, 0.99)
        medians = f"medians {median(calm) * 1000:.2f} and {median(stormy) * 1000:.2f}"
        figures = f"p99 {before:.2f} ms calm, {after:.2f} ms beside the worst ({medians})"
        report(f"ordinary {name}", figures, f"{after / before:.1f}x the time", "within 5x", after <= 5 * before)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
