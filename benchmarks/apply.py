"""Applying 10,000 unchanged requests beside listing them, and how long a large apply holds up another call."""

import http.client
import itertools
import json
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path
from statistics import median

from benchmarks.scenarios import network_for, report, requests_for
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.service import Service
from tests.api.harness import Client
from tests.running import FRAMEWORKS, running_controller
from tests.service.mixed_calls import Record
from tests.service.told import Told

ACTIVE, ROUNDS = 10_000, 7


class PatientClient(Client):
    def connect(self):
        return http.client.HTTPConnection(self.host, self.port, timeout=300)


def timed(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def put(api, documents):
    reply = api.call("PUT", "/v1/requests?prune=true", {"requests": documents}, {"Prefer": "warnings"})
    assert reply.status == 200, reply.body
    return reply.json


def beside_another_call(api, work):
    """Return how long some work took, and the longest wait of a client that lists the standby over and over."""
    done, waits = threading.Event(), []

    def read():
        with closing(api.connect()) as connection:
            while not done.wait(0.005):
                waits.append(timed(lambda: connection.request("GET", "/v1/standby") or connection.getresponse().read()))

    (reader := threading.Thread(target=read)).start()
    try:
        seconds = timed(work)
    finally:
        done.set()
        reader.join()
    return f"{seconds:.2f} s, and another call waited at most {1000 * max(waits):,.0f} ms"


def measure(framework, topology, documents):
    with running_controller(topology, "--no-switches", framework=framework) as controller:
        api = PatientClient(controller.port)
        print(f"{framework}: creating {ACTIVE:,}:", beside_another_call(api, lambda: put(api, documents)))
        assert api.get("/v1/status")["accepted"] == len(put(api, documents)["unchanged"]) == ACTIVE
        rounds = [(timed(lambda: put(api, documents)), timed(api.states)) for _ in range(ROUNDS)]
        applying, listing = map(median, zip(*rounds, strict=True))
        figures = f"{1000 * applying:,.0f} ms, listing them {1000 * listing:,.0f} ms"
        ratio = f"{applying / listing:.2f} listings"
        report(f"{ACTIVE:,} unchanged on {framework}", figures, ratio, "2", applying <= 2 * listing)
        for count in (0, 1, 100, ACTIVE):
            changed = [each | {"bandwidth": 4} for each in documents[:count]] + documents[count:]
            print(f"{framework}: changing {count:,}:", beside_another_call(api, lambda: put(api, changed)))  # noqa: B023


def count_writes(network, documents):
    store, switches, told = Record(), Told(), []
    with closing(Service(lambda _: network, store, WireConstraints, switches)) as service:
        service.apply(documents)
        store.batches.clear()
        switches.apply = switches.load = lambda *changes: told.append(changes) or {}
        assert len(service.apply(documents, prune=True)["unchanged"]) == ACTIVE
    figures = f"{len(store.batches)} commits"
    report(
        f"{ACTIVE:,} unchanged", figures, f"{len(told)} changes for the switches", "none", not (store.batches or told)
    )


def main():
    network = network_for("sndlib/germany50", scale=1000, policy="greedy")
    documents = list(itertools.islice(requests_for(network), ACTIVE))
    count_writes(network, documents)
    with tempfile.TemporaryDirectory() as folder:
        topology = Path(folder, "germany50.json")
        topology.write_text(json.dumps(network.to_dict()))
        for framework in FRAMEWORKS:
            measure(framework, topology, documents)


if __name__ == "__main__":
    main()
