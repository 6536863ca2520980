"""In the lab: POST to confirmed rules beside its floor, rules per request, and how reconciliation grows."""

import os
import pickle
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import closing, suppress
from statistics import median, quantiles

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered, rule_count
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab
from mininet_tests.punts import sent_up_by_a_flow
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import compile_entry
from ryu_app.rules.icmp_errors import ErrorPlace, error_key
from ryu_app.rules.places import Place
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.switches import openflow
from ryu_app.switches.session import SEPARATOR

WARM_UP, POSTS = 50, 1000
FEW, MANY = 1000, 10_000
BARE = "from ryu_app import framework; framework.run_manager(['benchmarks.bare_app'])"


def time_posts(lab):
    """Return the milliseconds of each POST. Each request is ended before the next."""
    times = []
    with closing(Client(lab)) as client:
        for number in range(WARM_UP + POSTS):
            started = time.perf_counter()
            _, state = client.call("POST", "/v1/requests", numbered(number))
            times.append(1000 * (time.perf_counter() - started))
            assert state["installed"], state
            client.call("DELETE", f"/v1/requests/r{number}")
    return times[WARM_UP:]


def same_messages(network):
    """Return, by method, the steps that Pathfold takes for one request: each has the bytes for every switch."""
    entry = LiveEngine(network, WireConstraints(network)).arrive(numbered(0))
    meters, labels, classifiers = compile_entry(network, entry)
    rules = [*labels.values(), *(rule for each in classifiers.values() for rule in each.rules())]
    for key, each in {each.place: each for each in classifiers.values()}.items():
        (place := Place()).replace(entry.id, None, each)
        rules += place.fragments.rules(key, True, None)
        (errors := ErrorPlace()).replace(entry.id, None, each)
        rules += errors.rules(error_key(each), network, True, None)
    core, ingress, removal = defaultdict(bytes), defaultdict(bytes), defaultdict(bytes)
    for meter in meters.values():
        setting = openflow.meter_setting(meter, openflow.OFPMF_KBPS | openflow.OFPMF_BURST | openflow.OFPMF_STATS)
        core[meter.dpid] += openflow.meter_mod(0, openflow.OFPMC_ADD, meter.id, setting) + SEPARATOR
        removal[meter.dpid] += openflow.meter_mod(0, openflow.OFPMC_DELETE, meter.id)
    for rule in rules:
        (ingress if rule.cookie & 0xFF else core)[rule.dpid] += openflow.add_rule(0, rule, True)
        removal[rule.dpid] += openflow.delete_rule(0, rule)
    return {"POST": [dict(core), dict(ingress)], "DELETE": [dict(removal)]}


def time_floor(lab, framework):
    def connected():
        with suppress(OSError), closing(Client(lab)) as client:
            return len(client.call("GET", "/switches")[1]) == len(lab.bridges)

    plan = lab.topology_file.with_name("plan.pickle")  # beside the state file, so on the same disk
    plan.write_bytes(pickle.dumps((lab.port, same_messages(lab.network))))
    lab.cut("controller")
    environment = os.environ | {"BARE_PLAN": str(plan), "PATHFOLD_FRAMEWORK": framework}
    lab.spawn(lab.beside_switches(), [sys.executable, "-c", BARE], env=environment, stderr=subprocess.DEVNULL)
    eventually(connected, 60)
    return time_posts(lab)


def measure_posts(framework):
    with start_lab(TOPOLOGY, framework) as lab:
        ours, floor = time_posts(lab), time_floor(lab, framework)
    ratio = median(ours) / median(floor)
    figures = ", floor ".join(f"median {median(t):.2f} ms, p99 {quantiles(t, n=100)[98]:.2f} ms" for t in (ours, floor))
    report(f"POST to confirmed rules on {framework}", figures, f"{ratio:.2f}x the floor", "3x", ratio <= 3)


def time_audit(lab, client):
    """Return the seconds from the loss of one rule until the whole table has been compared and mended."""
    port = lab.network.nodes["h1"].port
    started = time.perf_counter()
    lab.ofctl("del-flows", "s1", "--strict", f"priority={identifiers.DROP_PRIORITY},in_port={port}")
    for status in (503, 200):
        while client.call("GET", "/healthz")[0] != status:
            assert time.perf_counter() < started + 120
            time.sleep(0.005)
    return time.perf_counter() - started


def measure_tables():
    with start_lab(TOPOLOGY) as lab, closing(Client(lab)) as client:
        base, active, rules, audits = rule_count(lab), 0, {}, {}
        for count in (1, FEW, MANY):
            while active < count:
                batch = [numbered(number) for number in range(active, min(count, active + 1000))]
                assert client.call("POST", "/v1/batch", {"requests": batch})[0] == 200
                active += len(batch)
                lab.installed(f"r{active - 1}")
            rules[count] = (rule_count(lab) - base) / count
            audits[count] = median(time_audit(lab, client) for _ in range(3)) if count > 1 else None
        lab.accept(numbered(MANY, bandwidth=10))
        sent_up = sent_up_by_a_flow(lab, MANY + 1)
    figures = ", ".join(f"{each:.4g} with {count:,} active" for count, each in rules.items())
    report("rules per request", figures, f"{rules[MANY] / rules[1]:.2f}x", "at most 1x", rules[MANY] <= rules[1])
    report("packets at the controller", "100 sent along a chain", f"{sent_up} sent up", "0", sent_up == 0)
    growth = audits[MANY] / audits[FEW]
    figures = ", ".join(f"{audits[count]:.2f} s with {count:,} requests" for count in (FEW, MANY))
    report("reconciling one switch", figures, f"{growth:.1f}x for 10x", "linear, under 15x", growth < 15)


def main():
    for framework in FRAMEWORKS:
        measure_posts(framework)
    measure_tables()


if __name__ == "__main__":
    main()
