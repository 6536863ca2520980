"""Seeded small networks and requests that use every feature of the model."""

from ryu_app import InputError, parse_network, parse_request

FUNCTIONS = ["f", "g", "k"]
DEMANDS = [0, 0.1, 1, 2, 3, 5, 8]


def random_network(rng, **admission):
    switches = [f"s{i}" for i in range(1, rng.randint(2, 4))]
    nodes = {name: {"kind": "switch"} for name in switches}
    nodes |= {f"h{i}": {"kind": "host"} for i in (1, 2, 3)}
    for i in range(1, rng.randint(3, 4)):
        offered = FUNCTIONS if i == 1 else rng.sample(FUNCTIONS, rng.randint(1, 2))
        nodes[f"m{i}"] = {"kind": "server", "capacity": rng.choice([5, 10, 30]), "functions": offered}
    pairs = [(name, rng.choice(switches[:i])) for i, name in enumerate(switches) if i]
    pairs += [(name, rng.choice(switches)) for name in nodes if name not in switches]
    pairs += [rng.sample(switches, 2) for _ in range(rng.randint(0, 2)) if len(switches) > 1]
    pairs += [rng.sample(list(nodes), 2) for _ in range(rng.randint(0, 2))]
    links = [{"ends": list(ends), "capacity": rng.choice([6, 10, 15, 40])} for ends in pairs]
    duplex = rng.choice(["shared", "full"])
    return parse_network({"nodes": nodes, "links": links, "duplex": duplex, "admission": admission})


def _hosts(rng):
    return rng.sample(["h1", "h2", "h3"], rng.choice([1, 1, 2]))


def _graph(rng, network):
    actions = [f"a{i}" for i in range(rng.randint(1, 3))]
    vertices = {"s": {"at": _hosts(rng)}, "t": {"at": _hosts(rng)}}
    for name in actions:
        function = rng.choice(FUNCTIONS)
        vertices[name] = {"function": function, "demand": rng.choice(DEMANDS)}
        if rng.random() < 0.5:
            vertices[name]["at"] = [rng.choice(network.providers[function])]
    pairs = [(rng.choice(["s", *actions]), rng.choice([*actions, "t"])) for _ in range(rng.randint(2, 6))]
    edges = [{"from": tail, "to": head, "demand": rng.choice(DEMANDS)} for tail, head in pairs]
    for edge in edges:
        if rng.random() < 0.3:
            edge["avoid"] = rng.sample(list(network.links), 1)
        if rng.random() < 0.15:
            edge["via"] = rng.sample(list(network.links), len(network.links) - 1)
    return {"graph": {"vertices": vertices, "edges": edges}}


def random_request(rng, network, request_id):
    while True:
        if rng.random() < 0.5:
            body = _graph(rng, network)
        else:
            chain = rng.choice(["", "f", "f g", "f f", "(f | g) k?", "(f | g)+", "f* g"])
            body = {"from": _hosts(rng), "to": _hosts(rng), "bandwidth": rng.choice(DEMANDS), "chain": chain}
        try:
            return parse_request({"id": request_id, "benefit": rng.choice([1, 5, 40, 300, 1e5])} | body, network)
        except InputError:
            continue  # the random edges made no pr-graph
