"""In the lab: POST to confirmed rules beside its floor, rules per request, and how reconciliation grows."""

import os
import pickle
import subprocess
import sys
import time
from contextlib import closing, suppress
from statistics import median, quantiles
from types import SimpleNamespace

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered, rule_count
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab
from mininet_tests.punts import sent_up_by_a_flow
from ryu_app.rules.compiler import compile_entry
from ryu_app.rules.pipeline import DROP_PRIORITY
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.switches import openflow
from ryu_app.switches.outbox import Outbox
from ryu_app.switches.session import Features
from ryu_app.switches.tables import Form, Tables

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
    """Return, by method, the rounds that Pathfold takes for one request: each has the bytes for every switch."""
    program = compile_entry(network, LiveEngine(network, WireConstraints(network)).arrive(numbered(0)))
    tables = {dpid: Tables(network, Form(flat=False, first_fragment_has_ports=True)) for dpid in program.dpids()}
    flags = openflow.OFPMF_KBPS | openflow.OFPMF_BURST | openflow.OFPMF_STATS
    features = Features(max_meter=2**16, meter_flags=flags)
    session = SimpleNamespace(features=features, change_xid=lambda: 0, expect_removals=lambda _: None)

    def one_round(meters, rules, claims, adding):
        def change(each):
            return (None, each) if adding else (each, None)

        outboxes = {dpid: Outbox() for dpid in tables}
        for meter in meters:
            outboxes[meter.dpid].put_meter(meter.id, not adding, meter if adding else None, None)
        for rule in rules:
            outboxes[rule.dpid].put_rule(*change(rule), None, None)
        for dpid, table in tables.items():
            changes = [
                c for each in claims if each.place.dpid == dpid for c in table.replace_claim(None, *change(each))
            ]
            changes += [c for where in list(table.index.changed) for c in table.replace_shared_rules(where, network)]
            for each in changes:
                outboxes[dpid].put_rule(*each)
        return {dpid: outbox.encode(session, metered=True) for dpid, outbox in outboxes.items() if outbox}

    meters, rules, claims = (part.values() for part in program)
    placements = program.placements().values()
    labels = [rule for rule in rules if rule not in placements]
    return {
        "POST": [one_round(meters, labels, claims, adding=True), one_round((), placements, (), adding=True)],
        "DELETE": [one_round(meters, rules, claims, adding=False)],
    }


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
    report(f"POST to confirmed rules on {framework}", figures, f"{ratio:.2f}x the floor", "2x", ratio <= 2)


def time_audit(lab, client):
    """Return the seconds from the loss of one rule until the whole table has been compared and mended."""
    port = lab.network.nodes["h1"].port
    started = time.perf_counter()
    lab.ofctl("del-flows", "s1", "--strict", f"priority={DROP_PRIORITY},in_port={port}")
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
