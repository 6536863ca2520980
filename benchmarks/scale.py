"""A real controller with 100,000 accepted requests, beside the same one with 10,000."""

import itertools
import json
import re
import tempfile
import time
import urllib.request
from pathlib import Path

from benchmarks.scenarios import network_for, report, requests_for
from tests.running import running_controller

FEW, MANY, DECISIONS = 10_000, 100_000, 3000
LINEAR = 1.5  # how much dearer each request may get, before the work counts as more than linear


def resident_bytes(controller):
    status = Path(f"/proc/{controller.process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) * 1024


def fill(controller, bodies, count):
    for _ in range(count // 1000):
        status, answer = controller.call("POST", "/v1/batch", {"requests": list(itertools.islice(bodies, 1000))})
        assert status == 200 and all(state["state"] == "accepted" for state in answer["requests"])


def deciding_seconds(controller):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{controller.url}/metrics") as answer:
        return float(re.search(r'_seconds_sum\{outcome="accepted"\} (\S+)', answer.read().decode())[1])


def decision(controller, bodies):
    """The mean that the controller's own metrics report."""
    before = deciding_seconds(controller)
    for body in itertools.islice(bodies, DECISIONS):
        assert controller.call("POST", "/v1/requests", body)[0] == 201
        controller.call("DELETE", f"/v1/requests/{body['id']}")
    return (deciding_seconds(controller) - before) / DECISIONS


def listing(controller, count):
    started, cursor, seen = time.perf_counter(), "", 0
    while cursor is not None:
        _, page = controller.call("GET", f"/v1/requests?limit=1000{cursor and f'&cursor={cursor}'}")
        cursor, seen = page["next"], seen + len(page["requests"])
    assert seen == count
    return time.perf_counter() - started


def main():
    network = network_for("sndlib/germany50", scale=1000)
    bodies = itertools.chain.from_iterable(itertools.islice(requests_for(network, s), 50_000) for s in range(9))
    decisions, listings, restarts, memory = [], [], [], []
    with tempfile.TemporaryDirectory() as folder:
        topology = Path(folder, "germany50.json")
        topology.write_text(json.dumps(network.to_dict()))
        for present, count in itertools.pairwise([0, FEW, MANY, None]):
            started = time.perf_counter()
            with running_controller(topology, "--state", Path(folder, "state.db")) as controller:
                restarts.append(time.perf_counter() - started)
                memory.append(resident_bytes(controller))
                assert controller.call("GET", "/v1/status")[1]["accepted"] == present
                if count:
                    fill(controller, bodies, count - present)
                    decisions.append(decision(controller, bodies))
                    listings.append(listing(controller, count))
                    filled = resident_bytes(controller)
    for when, size in (("running", filled), ("after a restart", memory[-1])):
        each = (size - memory[0]) / MANY
        report(f"memory, {when}", f"{size / 1e6:.0f} MB", f"{each / 1000:.2f} KB a request", "5 KB", each < 5000)
    few, many = (seconds * 1000 for seconds in decisions)
    figures = f"{many:.3f} ms with 100,000, {few:.3f} ms with 10,000"
    report("decision", figures, f"{many / few:.2f}x the time", "1.5x", many <= 1.5 * few)
    for what, (few, many) in (("listing", listings), ("restart", [s - restarts[0] for s in restarts[1:]])):
        figures = f"{many:.2f} s for 100,000, {few:.2f} s for 10,000"
        report(what, figures, f"{many / few:.1f}x the time", "linear", many <= LINEAR * few * MANY / FEW)


if __name__ == "__main__":
    main()
