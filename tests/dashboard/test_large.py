"""500 switches and 10,000 requests."""

import itertools
import math
import random
import time
from concurrent.futures import ThreadPoolExecutor

import topohub
from playwright.sync_api import expect

from tests.dashboard.driver import controller

HOSTS, SERVERS, REQUESTS = 200, 40, 10_000


def large_topology():
    graph = topohub.get("gabriel/500/0")
    switches = [f"s{node['id']}" for node in graph["nodes"]]
    leaves = {f"h{n}": {"kind": "host"} for n in range(HOSTS)}
    leaves |= {f"m{n}": {"kind": "server", "capacity": 1000, "functions": ["firewall"]} for n in range(SERVERS)}
    ends = [(f"s{edge['source']}", f"s{edge['target']}") for edge in graph["edges"]]
    ends += zip(leaves, random.Random(1).choices(switches, k=len(leaves)), strict=True)
    return {
        "nodes": {name: {"kind": "switch"} for name in switches} | leaves,
        "links": [{"ends": pair, "capacity": 1000} for pair in ends],
    }


def flood(api):
    pairs = random.Random(2).sample(list(itertools.permutations(range(HOSTS), 2)), REQUESTS)
    requests = [
        {"id": f"r{n}", "from": f"h{a}", "to": f"h{b}", "bandwidth": 5, "benefit": 5 + n % 200, "chain": "firewall"}
        for n, (a, b) in enumerate(pairs)
    ]
    for start in range(0, REQUESTS, 250):
        assert api.call("POST", "/v1/batch", {"requests": requests[start : start + 250]}).status < 300


def test_a_large_network_stays_usable_through_a_storm(dashboard, tmp_path):
    topology = large_topology()
    with controller(tmp_path, topology) as api, ThreadPoolExecutor(1) as pool:
        dashboard.open(api)
        positions = "cy.nodes().map((node) => [node.position('x'), node.position('y')])"
        points = dashboard.drawn(positions)
        assert (len(points), dashboard.drawn("cy.edges().length")) == (len(topology["nodes"]), len(topology["links"]))
        assert min(itertools.starmap(math.dist, itertools.combinations(points, 2))) > 20  # a mark is 15 across

        dashboard.calls.clear()
        started = time.monotonic()
        storm = pool.submit(flood, api)
        dashboard.find("part", "s250")
        expect(dashboard["#details-title"]).to_have_text("s250")
        storm.result()
        status = api.get("/v1/status")
        assert min(status["accepted"], status["standby"]) > 1000
        expect(dashboard.figure("Standby")).to_have_text(f"{status['standby']:,}")
        expect(dashboard["#standby .range"]).to_have_text(f"first 25 of {status['standby']:,}")
        readings = sum(call.url.endswith("/v1/network") for call in dashboard.calls)
        assert 0 < readings <= 2 * (time.monotonic() - started) + 1
        assert dashboard.drawn(positions) == points

        dashboard["#standby-order"].select_option("arrival")
        for tab, state in (("Standby", "standby"), ("Accepted", "accepted")):
            ids = [one["id"] for one in api.get(f"/v1/requests?state={state}&limit=50")["requests"]]
            dashboard.tab(tab)
            expect(dashboard.ids(state)).to_have_text(ids[:25])
            dashboard.button("Next").click()
            expect(dashboard.ids(state)).to_have_text(ids[25:])
        dashboard.button("Previous").click()
        expect(dashboard.ids("accepted")).to_have_text(ids[:25])

        dashboard.find("request", "r9999")
        expect(dashboard["#details-title"]).to_have_text("r9999")
        dashboard.find("request", "r0")
        expect(dashboard["#walk-labels .stop"]).to_have_count(3)
        for label in dashboard["#walk-labels .stop"].all():
            expect(label).to_be_in_viewport(ratio=0.99)
        dashboard.find("request", "r10000")
        expect(dashboard["#notice"]).to_contain_text("unknown request 'r10000'")
        assert dashboard["body *:not(option)"].count() < 1500
