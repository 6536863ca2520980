"""From a blow to the leader until the next acknowledged POST: in the lab, and with 100,000 active requests."""

import itertools
import json
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import median

from benchmarks import scale
from benchmarks.scenarios import network_for, report, requests_for
from mininet_tests.harness import FRAMEWORKS, start_lab
from mininet_tests.takeover_run import TOPOLOGY, Run
from ryu_app.lab.private_postgres import PrivatePostgres
from tests.running import eventually, serve

ACTIVE, ROUNDS = 100_000, 3
MOST = {"kill": 1, "SIGTERM": 1, "freeze": 3, "cut off": 3}  # seconds
SIGNALS = {"kill": signal.SIGKILL, "SIGTERM": signal.SIGTERM, "freeze": signal.SIGSTOP}


def tell(way, where, seconds):
    figures = f"median {median(seconds):.2f} s", f"worst {max(seconds):.2f} s of {len(seconds)}"
    report(f"{way}, {where}", *figures, f"{MOST[way]} s", median(seconds) < MOST[way])


def in_the_lab(framework):
    with start_lab(TOPOLOGY, framework, controllers=2) as lab:
        run = Run(lab).run(3 * ROUNDS)
    for way, seconds in run.seconds.items():
        tell(way, f"in the lab on {framework}", seconds)


def with_many(active):
    """Two controllers, with no switch connected. Each that is ended starts again, which times a cold start."""
    network, seconds, starts = network_for("sndlib/germany50", scale=1000), {way: [] for way in SIGNALS}, []
    bodies = itertools.chain.from_iterable(itertools.islice(requests_for(network, s), 50_000) for s in range(9))
    with tempfile.TemporaryDirectory() as folder, PrivatePostgres() as database, ExitStack() as stack:
        (topology := Path(folder, "germany50.json")).write_text(json.dumps(network.to_dict()))

        def start():
            controller = stack.enter_context(serve(topology, "--state", database.url))
            eventually(lambda: "REST on" in controller.log() or controller.process.poll() is not None, 900)
            return controller.wait_until_listening()

        def takes(controller, body):
            with suppress(OSError):
                return controller.call("POST", "/v1/requests", body)[0] in (200, 201)

        def status(controller):
            return controller.call("GET", "/v1/status")[1]

        leader = start()
        scale.fill(leader, bodies, active)
        follower = None
        for way in [*SIGNALS] * ROUNDS:
            if not follower:
                started, follower = time.perf_counter(), start()
                starts.append(time.perf_counter() - started)
            eventually(lambda: status(follower)["last_event"] == status(leader)["last_event"], 120)  # noqa: B023
            time.sleep(3)  # for what a controller does in the background after its start, or after it was deposed
            if status(follower)["role"] == "leader":  # a busy machine has stalled the other
                leader, follower = follower, leader
            body, started = next(bodies), time.perf_counter()
            leader.process.send_signal(SIGNALS[way])
            eventually(lambda: takes(follower, body), 120)  # noqa: B023
            seconds[way].append(time.perf_counter() - started)
            assert status(follower)["accepted"] == active + sum(map(len, seconds.values()))
            leader.process.send_signal(signal.SIGCONT)
            leader, follower = follower, leader if way == "freeze" else None
    for way, found in seconds.items():
        tell(way, f"with {active:,} active", found)
    print(f"a follower's cold start on PostgreSQL: median {median(starts):.1f} s of {len(starts)}")


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["lab", "many"]
    for each in FRAMEWORKS if "lab" in wanted else ():
        in_the_lab(each)
    if "many" in wanted:
        with_many(ACTIVE)
