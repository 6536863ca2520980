"""A part of pipeline.py: the rules that a request to a default route takes, and those that all requests share."""

import json
import random
import time
from contextlib import closing
from ipaddress import IPv4Address
from typing import NamedTuple

from benchmarks.release import RELEASE, alternate, lab_of
from benchmarks.scenarios import report
from benchmarks.wired import rule_count, way_out
from mininet_tests.harness import eventually
from mininet_tests.openflow_tap import OpenFlowTap
from ryu_app.switches.rollout import LINGER

HOSTS, ROUTES, MOST_RULES = 300, 100, 40
PLAIN = 0, 0
CASES = {PLAIN: "way_out.yaml", (HOSTS, 0): f"{HOSTS} scattered hosts", (0, ROUTES): f"{ROUTES} routes at the office"}
GROWTH = {"route": ((0, ROUTES // 10), (0, ROUTES)), "host": ((HOSTS // 10, 0), (HOSTS, 0))}
DRAIN = "/v1/drains/links/campus-border"
MOST_TO_DRAIN = 10_000  # rules. The release takes too long to move more
PATIENCE = 120  # seconds


class Cost(NamedTuple):
    """What a request takes, or why it is not served."""

    rules: int | None = None
    drain: int | None = None  # the changes to rules, meters and groups that move it
    refusal: str | None = None

    def __str__(self):
        if self.refusal:
            return f"refuses it ({self.refusal})"
        return f"{self.rules:,} rules" + (f", and {self.drain:,} changes for a drain" if self.drain else "")


def enlarged(hosts, routes):
    """Return way_out.yaml with further hosts in the hall, and further routes at the office. No two are neighbours."""
    topology, rng = way_out()[0], random.Random(1)
    subnets = rng.sample(range(int(IPv4Address("172.16.0.0")), int(IPv4Address("172.32.0.0")), 512), hosts + routes)
    for number, subnet in enumerate(subnets[:hosts]):
        topology["nodes"][f"h{number}"] = {"kind": "host", "ip": str(IPv4Address(subnet + rng.randrange(1, 255)))}
        topology["links"].append({"ends": [f"h{number}", "hall"], "capacity": 1000})
    topology["nodes"]["office"]["routes"] += [f"{IPv4Address(subnet)}/24" for subnet in subnets[hosts:]]
    return topology


def await_rest(lab, tap):
    """Wait until the switches are in step, and no change has come for longer than an old walk stays."""

    def at_rest():
        before = len(tap.changes)
        time.sleep(LINGER + 0.3)
        return len(tap.changes) == before and lab.call("GET", "/healthz")[0] == 200

    eventually(at_rest, PATIENCE)


def changes_of_a_drain(lab, tap, id):
    """Return how many changes move a request off a link, and take its old walk away."""
    before, sent = lab.state(id), len(tap.changes)
    assert lab.call("PUT", DRAIN)[0] == 200
    await_rest(lab, tap)
    after, changes = lab.state(id), len(tap.changes) - sent
    assert after["installed"] and after["realization"]["segments"] != before["realization"]["segments"]
    lab.call("DELETE", DRAIN)
    return changes


def cost_of(lab, tap, request):
    before, state = rule_count(lab), lab.submit(request)
    if state["state"] == "accepted":
        eventually(lambda: lab.state(request["id"])["installed"], PATIENCE)
        rules = rule_count(lab) - before
        cost = Cost(rules, changes_of_a_drain(lab, tap, request["id"]) if rules <= MOST_TO_DRAIN else None)
    else:
        cost = Cost(refusal=state["reason"]["message"].partition(";")[0])
    lab.leave(request["id"])
    return cost


def count(tree):
    """Return, by the further hosts and routes, the rules with no request; and what ``browse`` costs."""
    topology, browse = way_out()
    shared, costs = {}, {}
    with lab_of(tree, topology) as lab, closing(OpenFlowTap(lab)) as tap:
        for size in (PLAIN, *GROWTH["route"], *GROWTH["host"]):
            lab.topology_file.write_text(json.dumps(enlarged(*size)))
            status, answer = lab.call("POST", "/v1/reload")
            assert status == 200, answer
            await_rest(lab, tap)
            shared[size] = rule_count(lab)
            if size in CASES:
                costs[size] = cost_of(lab, tap, browse)
    return shared, costs


def measure(release):
    [(shared, costs)], [(their_shared, their_costs)] = alternate(release, count, rounds=1)
    for size, name in CASES.items():
        ours, theirs = costs[size], their_costs[size]
        ratio = f"{theirs.rules / ours.rules:,.0f}x fewer rules" if theirs.rules else "no ratio"
        report(f"browse, {name}", f"{ours}; {RELEASE} {theirs}", ratio, f"{MOST_RULES} rules", ours.rules <= MOST_RULES)
    for what, (few, many) in GROWTH.items():
        ours, theirs = (" / ".join(f"{each[size]:,}" for size in (PLAIN, few, many)) for each in (shared, their_shared))
        first, later = ((shared[size] - shared[PLAIN]) / sum(size) for size in (few, many))
        title = f"shared rules with 0, {sum(few)} and {sum(many)} further {what}s"
        ratios = f"{first:.1f} and {later:.1f} for each"
        report(title, f"{ours}; {RELEASE} {theirs}", ratios, "linear", later <= 1.1 * first)
