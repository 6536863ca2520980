"""The networks and requests that the speed benchmarks share."""

import itertools
import random

import networkx as nx
import topohub

from ryu_app import parse_network

FUNCTIONS = ["firewall", "ids", "dpi", "monitor", "cache"]


def network_for(name, scale=1, policy="accstdby"):
    """A topohub network with links of 1000, 12 servers of 2500, each function on 6, and up to 100 hosts."""
    rng = random.Random(1)
    data = topohub.get(name)
    graph = nx.Graph(admission={"policy": policy})
    graph.add_edges_from(((f"s{e['source']}", f"s{e['target']}") for e in data["edges"]), capacity=1000 * scale)
    switches = sorted(graph)
    for index, switch in enumerate(rng.sample(switches, min(100, len(switches))), 1):
        graph.add_node(f"h{index}", kind="host")
        graph.add_edge(f"h{index}", switch, capacity=10_000 * scale)
    for index, switch in enumerate(rng.sample(switches, 12)):
        graph.add_node(f"m{index}", kind="server", capacity=2500 * scale, functions=[])
        graph.add_edge(f"m{index}", switch, capacity=10_000 * scale)
    for function in FUNCTIONS:
        for index in rng.sample(range(12), 6):
            graph.nodes[f"m{index}"]["functions"].append(function)
    return parse_network(graph)


def requests_for(network, seed=1, spread=100):
    """Endless three-function chains of 5 to 40 Mbit/s, with benefit per demand log-uniform in 1 to ``spread``."""
    rng = random.Random(seed)
    for number in itertools.count():
        source, sink = rng.sample(network.hosts, 2)
        bandwidth = rng.randint(5, 40)
        yield {
            "id": f"r{seed}-{number}",
            "benefit": round(bandwidth * spread ** rng.random(), 3),
            "from": source,
            "to": sink,
            "bandwidth": bandwidth,
            "chain": " ".join(rng.sample(FUNCTIONS, 3)),
            "match": {"protocol": "tcp", "src_port": 1 + seed, "dst_port": 1 + number % 65535},
        }


def report(what, figures, ratio, target, met):
    print(f"{what}: {figures}; {ratio} (target: {target}) {'met' if met else 'MISSED'}", flush=True)
