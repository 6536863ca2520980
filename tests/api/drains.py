"""Drains with each kind of effect, for the tests of the API, the command and the dashboard."""

import contextlib
import copy

from ryu_app import parse_network
from tests.api.harness import TOPOLOGY, chain, serving
from tests.running import eventually

NETWORK = copy.deepcopy(TOPOLOGY) | {"admission": {"lend": True}}
NETWORK["nodes"] |= {
    "m2": {"kind": "server", "capacity": 400, "functions": ["nat"]},
    "m3": {"kind": "server", "capacity": 400, "functions": {"sensor": {"mode": "tap"}}},
}
NETWORK["links"] += [{"ends": [server, "s2"], "capacity": 1000} for server in ("m2", "m3")]

# name: the requests, and the part to drain
CASES = {
    "loans": (
        [
            chain("firm", 1, 90, avoid=["north"]),
            *(chain(f"loan{n}", 1 + n, 40, benefit=0.001, avoid=["south"]) for n in (1, 2)),
        ],
        "links/north",
    ),
    "fail_open": ([chain("open", chain="firewall nat", fail_open=["nat"])], "nodes/m2"),
    "backup": ([chain("safe", protect=True, chain="")], "links/south"),
    "tap": ([chain("seen", chain="sensor")], "nodes/m3"),
    "room": (
        [chain("first", 1, 300, chain="firewall nat", borrow=False), chain("next", 2, 300, borrow=False)],
        "nodes/m2",
    ),
    "move": ([chain("web")], "links/north"),
}


@contextlib.contextmanager
def before_drain(case):
    """Yield a client of a controller that has a case's requests, and the part to drain. It rereads ``topology``."""
    requests, part = CASES[case]
    topology = copy.deepcopy(NETWORK)
    with serving(lambda previous: parse_network(topology, previous=previous)) as api:
        api.topology = topology
        for request in requests:
            assert api.submit(request).status in (201, 202)
        eventually(lambda: api.get("/v1/status")["borrowers"] == 2 * (case == "loans"))
        yield api, part
