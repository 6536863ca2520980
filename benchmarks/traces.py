"""The seeded traces of same_decisions.py. No event depends on a decision, so both engines get the same ones."""

import itertools
import random

from benchmarks.scenarios import FUNCTIONS, network_for

# Seeds go through these in turn, so any 24 in a row have them all.
SETTINGS = list(itertools.product(("ring",) * 3 + ("germany50",), ("accstdby", "greedy", "adaptive"), (False, True)))
SIZES = {"ring": (250, 30), "germany50": (200, 60)}  # events, and about how many requests are active
CHAINS = ("", "firewall", "ids", "firewall ids", "ids | dpi", "dpi? cache", "copy", "firewall copy", "ids copy dpi")


def ring(rng):
    """Four switches in a ring with a chord, which a few requests fill."""
    functions = {name: {"delay": rng.randint(0, 1)} for name in FUNCTIONS} | {"copy": {"mode": "tap"}}
    nodes = {f"s{n}": {"kind": "switch"} for n in (1, 2, 3, 4)} | {f"h{n}": {"kind": "host"} for n in (1, 2, 3)}
    nodes |= {name: {"kind": "server", "capacity": 70, "functions": functions} for name in ("m1", "m2")}
    trunks, edges = ("s1 s2", "s2 s3", "s3 s4", "s4 s1", "s1 s3"), ("h1 s1", "h2 s3", "h3 s2", "m1 s2", "m2 s4")
    links = [{"ends": ends.split(), "capacity": 40, "delay": rng.choice((1, 1, 2))} for ends in trunks]
    return {"nodes": nodes, "links": links + [{"ends": ends.split(), "capacity": 1000} for ends in edges]}


def germany50(rng):
    """The shared network, with narrow links that have delays, and a tap on three servers."""
    document = network_for("sndlib/germany50", scale=0.04).to_dict()
    for link in document["links"]:
        link["delay"] = rng.choice((0.25, 0.5, 1))
    for server in ("m0", "m1", "m2"):
        document["nodes"][server]["functions"]["copy"] = {"mode": "tap"}
    return document


def draw_request(rng, hosts):
    """Return every key of a request, with None for those that it leaves out."""
    (source, sink), chain, bandwidth = rng.sample(hosts, 2), rng.choice(CHAINS), rng.randint(2, 12)
    body = {"from": source, "to": sink, "chain": chain, "bandwidth": bandwidth}
    body["benefit"] = rng.choice((0.1, 1e6, *[round(bandwidth * 100 ** rng.random(), 3)] * 3))
    options = {
        "protect": (0.25, True),
        "max_delay": (0.25, rng.choice((3, 5, 8))),
        "fail_open": (0.3, [name for name in chain.split() if name in FUNCTIONS][:1] or None),
        "borrow": (0.1, False),
        "symmetric": (0.1, False),
    }
    return body | {key: value if rng.random() < share else None for key, (share, value) in options.items()}


def draw_events(rng, hosts, count, crowd):
    active = []
    for number in range(count):
        weights = {"arrive": 5, "quote": 1, "depart": 5 * (len(active) / crowd) ** 3, "update": 3 * bool(active)}
        [kind], body = rng.choices(list(weights), list(weights.values())), draw_request(rng, hosts)
        if kind == "depart":
            yield kind, active.pop(rng.randrange(len(active)))
        elif kind == "update":
            keys = rng.sample(sorted(body), rng.randint(1, 2)) + ["bandwidth"] * (rng.random() < 0.3)
            for together in (["chain", "fail_open"], ["from", "to"]):
                keys += together if set(together) & set(keys) else []
            yield kind, rng.choice(active), {key: body[key] for key in keys}, rng.random() < 0.15  # a dry run
        else:
            active += [f"r{number}"] if kind == "arrive" else []
            yield kind, {"id": f"r{number}"} | {key: value for key, value in body.items() if value is not None}


def trace_for(seed):
    """Return a topology, and events that are each the name of a method of Engine and its arguments."""
    rng, (network, policy, lend) = random.Random(seed), SETTINGS[seed % len(SETTINGS)]
    topology = ring(rng) if network == "ring" else germany50(rng)
    topology |= {"admission": {"policy": policy, "lend": lend}, "duplex": rng.choice(("shared", "full"))}
    hosts = [name for name, node in topology["nodes"].items() if node["kind"] == "host"]
    name = f"seed {seed} ({network}, {policy}, lending {'on' if lend else 'off'})"
    return {"name": name, "topology": topology, "events": list(draw_events(rng, hosts, *SIZES[network]))}
