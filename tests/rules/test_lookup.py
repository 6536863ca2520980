"""The request that a lookup names is the one whose rules take the packet, on seeded random networks."""

import random
from collections import Counter

from ryu_app.model.match import PORT_PROTOCOLS, Match
from ryu_app.rules.lookup import Packet, look_up
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from tests.rules.test_walks import (
    fake_network,
    random_network,
    random_packet,
    random_request,
    shares_an_ending,
    walk_of,
)


def compare(fake, entries, host, packet, tally):
    network, ported = fake.network, packet.protocol in PORT_PROTOCOLS
    ports = [(port, port) if ported else None for port in (packet.src_port, packet.dst_port)]
    header = Match(packet.protocol, *ports, packet.dscp, packet.version, packet.src, packet.dst)
    found = look_up(network, entries, Packet(host, network.host_of(packet.dst), header), lambda: None).matching
    journey = fake.send(host, packet)
    if not (found and shares_an_ending(network, found[0].entry)):
        assert journey.tags == {each.entry.allocation.tag for each in found[:1]}, (packet, found)
    elif not found[0].reply:
        assert journey.trail == walk_of(network, found[0].entry, False), (packet, found)
    tally[found[0].reply if found else "unmatched"] += 1
    tally["contested"] += len(found) > 1
    return journey


def test_a_lookup_agrees_with_the_rules():
    tally = Counter()
    for seed in range(100):
        rng = random.Random(seed)
        network = random_network(rng)
        engine = LiveEngine(network, WireConstraints(network))
        arrived = [engine.arrive(random_request(rng, network, f"r{index}")) for index in range(10)]
        entries = [entry for entry in arrived if entry.accepted]
        fake = fake_network(network, entries)
        for entry in entries * 3:
            there = compare(fake, entries, entry.realization.stops[0].node, random_packet(rng, network, entry), tally)
            if there.host:
                compare(fake, entries, there.host, there.packet.reply()._replace(dscp=rng.choice((0, 46))), tally)
    assert min(tally[kind] for kind in (False, True, "unmatched", "contested")) > 50, tally
