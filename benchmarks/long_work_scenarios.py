"""The scenarios of long_work.py. Each takes a Rig and a size, and uses only the REST API.

Work lasts until its outcome shows, which may be after its call is answered.
"""

import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor

import networkx as nx

from benchmarks.long_work_rig import LONGEST, wait_for
from benchmarks.scenarios import network_for, requests_for
from ryu_app.lab.private_postgres import PrivatePostgres

SPELL = 3  # seconds, for what is a condition and not a call
NEAR = {"from": "near"}  # a host that a scenario adds, with a link of its own choice


def wide(name="sndlib/germany50", scale=1000, **changes):
    """Return a topology with room for everything, and endless requests for it that have these changes."""
    network = network_for(name, scale)
    return network.to_dict(), (body | changes for body in requests_for(network))


def add_host(topology, name, switch, capacity):
    topology["nodes"][name] = {"kind": "host"}
    topology["links"].append({"ends": [name, switch], "capacity": capacity})


def double_bridges(topology):
    """Give every link between switches a way round it, so that any request can be protected."""
    graph = nx.Graph(link["ends"] for link in topology["links"])
    switches = graph.subgraph(name for name, node in topology["nodes"].items() if node["kind"] == "switch")
    topology["links"] += [{"ends": list(ends), "capacity": 10**6} for ends in nx.bridges(switches)]


def bulk(name, bandwidth, port):
    """A request from ``near`` that is accepted at any price."""
    match = {"protocol": "udp", "dst_port": port}
    return NEAR | {"id": name, "to": "h3", "bandwidth": bandwidth, "benefit": 1e15, "match": match}


def all_are(state, states):
    assert not (other := [each for each in states if each["state"] != state]), (len(other), other[0])


def batch(rig, size):
    """A tenant's batch of {size:,} protected requests on 500 switches"""
    topology, bodies = wide("gabriel/500/0", protect=True, benefit=1e6)
    double_bridges(topology)
    rig.ttl = 2
    rig.start(topology)
    requests = list(itertools.islice(bodies, size))
    with rig.work():
        rig.send("POST", "/v1/batch", {"requests": requests}, "red")
        wait_for(lambda: rig.status("red")["accepted"] == size)
    lapses = rig.faults["renewal", "404"] + rig.faults["end", "404"]
    rig.checks.append(("another tenant's ttl", f"{rig.ttl} s, renewed in each loop", f"{lapses} lapses", 0, not lapses))


def reload(rig, topology):
    """Widen one link and reload, in rounds. A leader that loses its lease refuses, which is a fault like any other."""
    for _ in rig.rounds():
        topology["links"][0]["capacity"] += 1
        rig.write("topology", topology)
        with rig.work(), rig.open("POST", "/v1/reload") as response:
            response.read()
        if response.status != 200:
            rig.faults["reload", str(response.status)] += 1
        wait_for(lambda: rig.status()["role"] == "leader")


def reload_active(rig, size):
    """A reload with {size:,} active"""
    topology, bodies = wide()
    rig.start(topology)
    all_are("accepted", rig.fill(bodies, size))
    reload(rig, topology)


def with_hosts(count):
    topology, _ = wide()
    kinds = [node["kind"] for node in topology["nodes"].values()]
    for number in range(kinds.count("host"), count):
        add_host(topology, f"h{number + 1}", f"s{number % kinds.count('switch')}", 1000)
    return topology


def reload_hosts(rig, size):
    """A reload with {size:,} hosts"""
    rig.start(topology := with_hosts(size))
    reload(rig, topology)


def reload_postgres(rig, size):
    """A reload with {size:,} hosts on PostgreSQL"""
    rig.start(topology := with_hosts(size), rig.stack.enter_context(PrivatePostgres()).url)
    before = rig.status()["epoch"]
    reload(rig, topology)
    time.sleep(SPELL)  # a lost lease shows only once it is taken again
    status = rig.status()
    kept = status["role"] == "leader" and status["epoch"] == before
    rig.checks.append(("epoch", f"{before} before", f"{status['epoch']} after, as {status['role']}", "the same", kept))


def quota(rig, size):
    """{size:,} waiting for quota; the work is their tenant's status"""

    def time_statuses(times, seconds):
        deadline = time.monotonic() + seconds
        while (started := time.monotonic()) < deadline:
            rig.send("GET", "/v1/status", who="red")
            times.append(time.monotonic() - started)
            time.sleep(0.05)

    topology, bodies = wide(bandwidth=10)
    rig.start(topology, max_bandwidth=100)
    all_are("accepted", rig.fill(bodies, 10, "red"))
    time_statuses(rig.calm["tenant's status"], 1)
    assert {state["reason"]["code"] for state in rig.fill(bodies, size, "red")} == {"quota"}
    for _ in rig.rounds():
        with rig.beside_client():
            time_statuses(rig.works, SPELL)
    rig.beside["tenant's status"] = rig.works


def expiry(rig, size):
    """{size:,} ttls due together"""
    topology, bodies = wide()
    rig.start(topology)
    for _ in rig.rounds():
        due = time.time() + 2 + size / 1000
        states = rig.fill((body | {"ttl": due - time.time()} for body in bodies), size)
        all_are("accepted", states)
        first = min(state["expires_at"] for state in states)
        assert time.time() < first - 0.2, "the machine is too busy to submit them in time"
        with rig.work(at=first):
            wait_for(lambda: rig.status()["accepted"] <= 2)  # the client's own


def page(rig, size):
    """A page of {size:,} waiting protected requests"""
    topology, bodies = wide(**NEAR, protect=True, benefit=0.001)
    add_host(topology, "near", "s0", 1000)
    rig.start(topology)
    all_are("accepted", rig.fill([bulk("base", 500, 1)], 1))  # it prices the rest out
    all_are("standby", rig.fill(bodies, size))
    for _ in rig.rounds():
        with rig.work():
            answer = rig.send("GET", f"/v1/requests?state=standby&limit={size}")
        assert len(json.loads(answer)["requests"]) == size


def recall(rig, size):
    """An accept that recalls {size:,} loans"""
    topology, bodies = wide(**NEAR, bandwidth=1, benefit=0.001)
    add_host(topology, "near", "s0", 2 * size)
    topology["admission"]["lend"] = True
    rig.start(topology)
    all_are("accepted", rig.fill([bulk("base", size, 1)], 1))  # it prices the rest out
    all_are("standby", rig.fill(bodies, size))
    for _ in rig.rounds():
        wait_for(lambda: rig.status()["borrowers"] == size)
        with rig.work():
            rig.send("POST", "/v1/requests", bulk("large", size, 2))
            wait_for(lambda: not rig.status()["borrowers"])
        rig.send("DELETE", "/v1/requests/large")


def restart(rig, size):
    """A restart with {size:,} active, some on loan"""

    def is_quiet():
        last = rig.status()["last_event"]
        time.sleep(SPELL)
        return rig.status()["last_event"] == last

    def start_again():
        rig.controller.stop()
        with rig.timed():
            rig.launch()
            rig.status()

    topology, bodies = wide(scale=size / 1000)  # about half of them fit
    topology["admission"]["lend"] = True
    rig.start(topology)
    rig.fill(bodies, size)
    wait_for(is_quiet)
    before = rig.status()
    start_again()  # with no client, whose calls could rightly cause recalls
    wait_for(is_quiet)
    recalls = sum(event["type"] == "recalled" for event in rig.history(before["last_event"]))
    loans = before["borrowers"]
    rig.checks.append(("loans", f"{loans:,} before", f"{recalls} recalls", "0", loans > 0 and not recalls))
    start_again()
    with rig.beside_client(since=time.monotonic()):
        time.sleep(SPELL)


def on_one_link(rig, size):
    """Put so many requests on ``north``, the twin of ``south``."""
    topology, bodies = wide(**NEAR)
    topology["nodes"]["edge"] = {"kind": "switch"}
    add_host(topology, "near", "edge", 10**7)
    topology["links"] += [{"id": name, "ends": ["edge", "s0"], "capacity": 10**7} for name in ("north", "south")]
    rig.start(topology)
    rig.send("PUT", "/v1/drains/links/south")
    all_are("accepted", rig.fill(bodies, size))
    rig.send("DELETE", "/v1/drains/links/south")


def is_reset(stream):
    """Read events as fast as they come, up to the next undrain. Return whether the stream was reset."""
    deadline = time.monotonic() + LONGEST
    for line in stream:
        if (kind := line.strip()) in (b"event: reset", b"event: undrained"):
            return kind == b"event: reset"
        assert time.monotonic() < deadline, "the undrain never came"
    raise AssertionError("the stream ended")


def drain(rig, size):
    """A drain that moves {size:,} requests"""

    def load(name):
        return next(link["load"] for link in rig.get("/v1/network")["links"] if link["id"] == name)

    on_one_link(rig, size)
    resets, missing = [], []
    for _, link in zip(rig.rounds(), itertools.cycle(("north", "south"))):
        last = rig.status()["last_event"]
        with rig.open("GET", f"/v1/events?after={last}") as stream, ThreadPoolExecutor(1) as pool:
            watcher = pool.submit(is_reset, stream)
            try:
                with rig.work():
                    rig.send("PUT", f"/v1/drains/links/{link}")
                    wait_for(lambda link=link: not load(link) and not rig.status()["standby"])
                missing.append(not any(event["type"] == "drained" for event in rig.history(last)))
            finally:
                rig.send("DELETE", f"/v1/drains/links/{link}")  # which ends the watcher
            resets.append(watcher.result())
    for what, failed in (("resets of a watcher", resets), ("drains missing from the history", missing)):
        rig.checks.append((what, sum(failed), f"in {len(failed)} drains", 0, not any(failed)))


def drain_dry_run(rig, size):
    """The dry run of a drain that moves {size:,} requests"""
    on_one_link(rig, size)
    for _ in rig.rounds():
        with rig.work():
            text = rig.send("PUT", "/v1/drains/links/north?dry_run=true")
        answer = json.loads(text)
        changed = {each["id"] for each in answer.get("effects", ())} or answer["accepted"]
        assert len(changed) == size and not answer["standby"], text[:1000]


SIZES = {
    batch: 1000,
    reload_active: 10_000,
    reload_hosts: 19_000,
    reload_postgres: 30_000,
    quota: 9000,
    expiry: 10_000,
    page: 1000,
    recall: 3000,
    restart: 3000,
    drain: 5100,
    drain_dry_run: 5100,
}
