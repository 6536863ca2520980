"""Fifty random chains at once on a looped network."""

import random
from collections import Counter
from contextlib import ExitStack

from mininet_tests.harness import request
from mininet_tests.wire import capture, ends, planned, taken
from ryu_app.examples import example_path

TOPOLOGY = example_path("topologies/looped.yaml")
FIRST_PORT = 5000


def random_chain(chance):
    chain = chance.choices(["firewall", "ids", "dpi", "monitor", "(ids | dpi)"], k=chance.randint(1, 3))
    if chance.random() < 0.3:
        chain.insert(chance.randint(0, len(chain)), "nat")
    if chance.random() < 0.4:
        before, after = chance.choice([("encrypt", "decrypt"), ("compress", "decompress")])
        chain = [before, *chain, after]
    return " ".join(chain)


def test_each_of_fifty_chains_delivers_and_is_seen_by_exactly_its_own_servers(lab):
    chance, states = random.Random(50), {}
    for port in range(FIRST_PORT, FIRST_PORT + 50):
        hosts, match = chance.sample(lab.network.hosts, 2), {"protocol": "udp", "dst_port": port}
        states[port] = lab.accept(request(f"r{port}", *hosts, random_chain(chance), bandwidth=1, match=match))

    with ExitStack() as stack:
        frames = stack.enter_context(capture(lab))
        pairs = {
            port: [stack.enter_context(lab.udp(*end)) for end in zip(ends(state), (0, port), strict=True)]
            for port, state in states.items()
        }
        for port, (client, server) in pairs.items():
            client.sendto(b"%d " % port * 40, server.getsockname())
        for _, server in pairs.values():
            server.sendto(*server.recvfrom(1000))
        for port, (client, _) in pairs.items():
            assert client.recv(1000) == b"%d " % port * 40

    visits = Counter()
    for port, state in states.items():
        there = planned(lab.network, state)
        assert taken(frames, port) == (there, planned(lab.network, state, reply=True))
        visits.update(there)
    for function, row in lab.seen().items():
        assert row["packets"] == row["reply_packets"] == visits[function] > 0
