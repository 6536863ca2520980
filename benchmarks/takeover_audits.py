"""A takeover with many requests' rules on real switches: the next POST is quick, and its rules wait for the audits."""

import http.client
import itertools
import json
import sys
import time
from contextlib import closing, suppress
from statistics import median

from benchmarks.scenarios import report
from mininet_tests.harness import FRAMEWORKS, eventually, request, start_lab

ACTIVE, ROUNDS, BATCH, PATIENCE = 10_000, 3, 500, 600
HOSTS, SWITCHES = [f"h{n}" for n in range(8)], ["s0", "s1", "s2"]
TOPOLOGY = {
    "nodes": {name: {"kind": "switch"} for name in SWITCHES} | {name: {"kind": "host"} for name in HOSTS},
    "links": [
        {"ends": list(ends), "capacity": 1e5}
        for ends in (*zip(HOSTS, itertools.cycle(SWITCHES)), *itertools.combinations(SWITCHES, 2))
    ],
    "admission": {"policy": "greedy"},
    "dataplane": {"policing": False},
}


def bodies():
    for port in itertools.count(1):
        for ends in itertools.combinations(HOSTS, 2):
            match = {"protocol": "udp", "dst_port": port, "ip_version": 4}
            yield request(f"{'-'.join(ends)}-{port}", *ends, bandwidth=0.01, match=match)


def call(url, method, path, body=None):
    """Return the answer to a call; nothing if there is none, or a refusal."""
    with suppress(OSError), closing(http.client.HTTPConnection(url.removeprefix("http://"), timeout=PATIENCE)) as line:
        line.request(method, path, body and json.dumps(body), {"Content-Type": "application/json"})
        answer = line.getresponse()
        return json.load(answer) if answer.status < 300 else {}
    return {}


def is_settled(urls):
    statuses = [call(url, "GET", "/v1/status") for url in urls]
    connected = all(statuses) and all(switch["connected"] for each in statuses for switch in each["switches"])
    return connected and any(each["ready"] for each in statuses) and len({each["last_event"] for each in statuses}) == 1


def take_over(lab, body):
    """Kill the leader. Return the seconds until a POST is acknowledged, and until its rules are confirmed."""
    eventually(lambda: is_settled(lab.urls), PATIENCE)
    time.sleep(3)
    old = lab.resolve("leader")
    new = next(url for name, url in zip(lab.controllers, lab.urls, strict=True) if name != old)
    started = time.perf_counter()
    lab.cut(old)
    eventually(lambda: call(new, "POST", "/v1/requests", body), PATIENCE)
    acknowledged = time.perf_counter() - started
    while not call(new, "GET", f"/v1/requests/{body['id']}").get("installed"):
        assert time.perf_counter() < started + PATIENCE
        time.sleep(0.1)
    installed = time.perf_counter() - started
    lab.mend(old)
    return acknowledged, installed


def measure(framework, active):
    stream = bodies()
    with start_lab(TOPOLOGY, framework, controllers=2) as lab:
        for _ in range(active // BATCH):
            batch = {"requests": list(itertools.islice(stream, BATCH))}
            eventually(lambda: any(call(url, "POST", "/v1/batch", batch) for url in lab.urls), PATIENCE)  # noqa: B023
        acknowledged, installed = map(median, zip(*(take_over(lab, next(stream)) for _ in range(ROUNDS)), strict=True))
    figures = f"acknowledged in {acknowledged:.2f} s", f"installed in {installed:.1f} s"
    report(f"kill, with {active:,} on the switches, on {framework}", *figures, "1 s", acknowledged < 1)


if __name__ == "__main__":
    for each in sys.argv[2:] or FRAMEWORKS:
        measure(each, int(sys.argv[1]) if sys.argv[1:] else ACTIVE)
