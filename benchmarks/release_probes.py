"""The measurements of release.py. They run on either tree, so they use only what the first release had too."""

import itertools
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from benchmarks import failover, install, scale, throughput
from benchmarks.scenarios import network_for, requests_for
from benchmarks.wired import TOPOLOGY, numbered
from mininet_tests.harness import eventually, start_lab
from ryu_app import Engine, parse_request
from tests.running import running_controller, serve

CUTS, POSTS, REQUESTS_IN_MEMORY = 4, 200, 50_000
WAITING, DEPARTURES = 10_000, 300


def gap(framework):
    """The milliseconds without traffic after each of some cuts, as failover.py has them."""
    found, measure = [], failover.worst_gap
    failover.CUTS, failover.report = CUTS, lambda *_: None
    failover.worst_gap = lambda *arguments: found.append(measure(*arguments)) or found[-1]
    failover.measure(framework)
    return found[2::3]  # each cut follows two calm spells


def set_up(framework):
    """The milliseconds from each POST to its confirmed rules, as install.py has them."""
    install.POSTS = POSTS
    with start_lab(TOPOLOGY, framework) as lab:
        return install.time_posts(lab)


def set_up_and_floor(framework):
    """As ``set_up``, and then the same for the floor under that tree's messages."""
    install.POSTS = POSTS
    with start_lab(TOPOLOGY, framework) as lab:
        lab.redial_soon()
        eventually(lambda: lab.call("GET", "/healthz")[0] == 200)
        return {"posts": install.time_posts(lab), "floor": install.time_floor(lab, framework)}


def decision(_):
    """The milliseconds of the engine's decisions on 500 loaded switches."""
    network = network_for("gabriel/500/0")
    engine, bodies, times = Engine(network), requests_for(network), []
    for body in itertools.islice(bodies, 300):
        if not engine.arrive(body).accepted:
            engine.depart(body["id"])
    for request in [parse_request(body | {"benefit": 1e9}, network) for body in itertools.islice(bodies, 2000)]:
        started = time.process_time()
        engine.arrive(request)
        times.append(1000 * (time.process_time() - started))
        engine.depart(request.id)
    return times


def departure(_):
    """The mean milliseconds of an accepted request's departure with many waiting, as departure.py has it."""
    network = network_for("sndlib/germany50")
    engine, bodies, rng = Engine(network), requests_for(network), random.Random(1)
    served, seconds = [], 0
    for _ in range(DEPARTURES):
        while len(engine.entries) - len(served) < WAITING:
            if (entry := engine.arrive(next(bodies))).accepted:
                served.append(entry.id)
        leaving = served.pop(rng.randrange(len(served)))
        started = time.process_time()
        accepted = engine.depart(leaving)
        seconds += time.process_time() - started
        served += [entry.id for entry in accepted]
    return [1000 * seconds / DEPARTURES]


def calls(framework):
    """The durable calls answered each second in some spells, as throughput.py has them."""
    network = network_for("sndlib/germany50")
    clients = [throughput.calls(network, seed) for seed in range(throughput.CLIENTS)]
    with tempfile.TemporaryDirectory() as folder:
        (topology := Path(folder, "germany50.json")).write_text(json.dumps(network.to_dict()))
        with running_controller(topology, "--no-switches", framework=framework) as controller:
            return [throughput.drive(controller.port, clients) for _ in range(3)][1:]  # the first warms it up


def memory(framework):
    """The KB that a controller takes for each accepted request, as scale.py has it."""
    network = network_for("sndlib/germany50", scale=1000)
    with tempfile.TemporaryDirectory() as folder:
        (topology := Path(folder, "germany50.json")).write_text(json.dumps(network.to_dict()))
        with running_controller(topology, framework=framework) as controller:
            empty = scale.resident_bytes(controller)
            scale.fill(controller, requests_for(network), REQUESTS_IN_MEMORY)
            return [(scale.resident_bytes(controller) - empty) / REQUESTS_IN_MEMORY / 1000]


def fill_and_kill(stem, count):
    """Leave a topology and the state of a controller that was killed with many accepted requests."""
    network = network_for("sndlib/germany50", scale=1000)
    Path(f"{stem}.json").write_text(json.dumps(network.to_dict()))
    bodies = itertools.chain.from_iterable(itertools.islice(requests_for(network, s), 50_000) for s in range(9))
    with running_controller(f"{stem}.json", "--state", f"{stem}.db") as controller:
        scale.fill(controller, bodies, int(count))
        controller.stop(signal.SIGKILL)


def cold_start(stem, count):
    """The seconds, and those of the processor, from a launch to an acknowledged POST, and then for a full listing."""

    def busy():
        user, system = Path(f"/proc/{controller.process.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    body = next(requests_for(network_for("sndlib/germany50", scale=1000), seed=10))
    started = time.perf_counter()
    with serve(f"{stem}.json", "--state", f"{stem}.db") as controller:
        eventually(lambda: "REST on" in controller.log() or controller.process.poll() is not None, 900)
        controller.wait_until_listening()
        assert controller.call("POST", "/v1/requests", body)[0] == 201
        start = time.perf_counter() - started, busy()
        controller.call("DELETE", f"/v1/requests/{body['id']}")
        time.sleep(3)  # for what either does in the background
        before = busy()
        listing = scale.listing(controller, int(count)), busy() - before
        memory = scale.resident_bytes(controller)
        controller.stop(signal.SIGKILL)
    return {"start": start, "listing": listing, "memory": memory}


def replace_controller(lab, framework, tree):
    """Kill the lab's controller, and start that of a tree on its state file. Return a while after it is ready."""

    def ready():
        with suppress(OSError):
            return lab.call("GET", "/healthz")[0] == 200

    lab.cut("controller")
    state = lab.topology_file.with_name("state.db")
    command = [sys.executable, "-P", "-m", "ryu_app", "serve", lab.topology_file, "--state", state]
    environment = os.environ | {"PYTHONPATH": str(tree), "PATHFOLD_FRAMEWORK": framework}
    lab.spawn(lab.beside_switches(), [*command, "--port", lab.port], env=environment, stderr=subprocess.DEVNULL)
    eventually(ready, 60)
    time.sleep(2)


def upgrade(framework, new_tree):
    """Replace the lab's controller under traffic by that of another tree."""
    chains = itertools.cycle(("", "firewall", "firewall monitor nat"))
    requests = [numbered(5000 + n, chain=next(chains), bandwidth=1) for n in range(30)]
    waiting = numbered(6000, bandwidth=10**6)
    with start_lab(TOPOLOGY, framework) as lab, ExitStack() as stack, ThreadPoolExecutor(1) as pool:

        def states():
            found = lab.get("/v1/requests")["requests"]  # the older release gives no delay
            return {s["id"]: (s["state"], s["installed"], {"delay": 0} | (s["realization"] or {})) for s in found}

        lab.call("POST", "/v1/batch", {"requests": [*requests, waiting]})
        before, source = states(), stack.enter_context(lab.udp("h1"))
        sinks = [stack.enter_context(lab.udp("h2", each["match"]["dst_port"])) for each in requests]
        for sink in sinks:
            source.sendto(b"first", sink.getsockname())
            sink.recv(9)
            sink.setblocking(False)
        sent = arrived = 0
        replaced, deadline = pool.submit(replace_controller, lab, framework, new_tree), time.monotonic() + 90
        while not replaced.done() and time.monotonic() < deadline:
            sent += sum(source.sendto(b"x", sink.getsockname()) for sink in sinks)
            time.sleep(0.01)
        replaced.result()
        time.sleep(0.5)
        for sink in sinks:
            with suppress(BlockingIOError):
                while True:
                    arrived += len(sink.recv(1))
        kept = sum(before.get(name) == state for name, state in states().items())
    return {"requests": len(before), "kept": kept, "sent": sent, "lost": sent - arrived}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
