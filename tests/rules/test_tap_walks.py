"""Seeded networks with taps: each gets one copy of every packet by its reserved branch, and the walk is unchanged."""

import random
from collections import Counter

import pytest

from ryu_app import parse_network
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import compile_entry, rule_counts
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from tests.rules import protected_walks
from tests.rules.test_walks import fake_network, follow, nat_address, random_network, random_packet, random_request


def with_taps(rng, network):
    document = network.to_dict()
    for name, ports in (("m1", 300), ("m2", 310)):
        functions = document["nodes"][name]["functions"]
        functions |= {"eye": {"mode": "tap", "ports": ports}, "pair": {"mode": "tap", "ports": [ports + 1, ports + 2]}}
    for host in network.hosts:
        document["nodes"][host]["vlan"] = rng.choice([None, None, 5])
    return parse_network(document)


def tapped_request(rng, network, name):
    document = random_request(rng, network, name)
    for vertex in document["graph"]["vertices"].values():
        if "function" in vertex and rng.random() < 0.4:
            vertex["function"] = rng.choice(sorted(network.taps))
    return document


def check_copies(network, entry, journey, reply, source, tally):
    """``source`` is the sender's address, before any NAT."""
    made, nodes = entry.realization, network.nodes
    macs = [identifiers.mac_number(nodes[made.stops[end].node].mac) for end in (0, -1)]
    wanted = []
    for tap in (tap for tap in made.taps if tap.node):
        port = nodes[tap.node].functions[tap.function].ports[reply]
        links = [link for link in tap.branch.links if all(network.links[link].ports)]
        passed = len(made.segments) - 1 - tap.segment if reply else tap.segment
        address = source
        for stop in made.stops[1 : tap.segment + 1]:
            address = nat_address(address, nodes[stop.node].functions[stop.function])
        wanted.append((tap.node, tap.function, port, links, passed, address))
        tally["far" if links else "near"] += 1
    got = [(*copy[:5], copy.packet.dst if reply else copy.packet.src) for copy in journey.copies]
    assert sorted(got) == sorted(wanted)
    for *_, packet in journey.copies:
        assert (packet.eth_src, packet.eth_dst, packet.vlan) == (macs[reply], macs[not reply], None)


def round_trip(rng, fake, entries, entry, tally):
    network, owners = fake.network, {each.allocation.tag: each for each in entries}
    host = entry.realization.stops[0].node
    packet = random_packet(rng, network, entry)._replace(vlan=network.nodes[host].vlan)
    there = follow(fake, entries, host, packet, tally)
    if there.host and there.tags == {entry.allocation.tag} and there.host == entry.realization.stops[-1].node:
        check_copies(network, entry, there, False, packet.src, tally)
        if entry.request.symmetric:
            back = follow(fake, entries, there.host, there.packet.reply(), tally)
            if back.host and owners[min(back.tags)] is entry:
                check_copies(network, entry, back, True, packet.src, tally)


@pytest.mark.parametrize("batch", range(2))
def test_taps_get_one_copy_of_each_direction(batch):
    tally = Counter()
    for seed in range(batch, 60, 2):
        rng = random.Random(seed)
        network = with_taps(rng, random_network(rng))
        engine = LiveEngine(network, WireConstraints(network))
        for step in range(3):
            for index in range(2):
                engine.arrive(tapped_request(rng, network, f"r{step}.{index}"))
            engine.set_down(rng.sample([f"{tap}@{server}" for tap in ("eye", "pair") for server in ("m1", "m2")], step))
            entries = [entry for entry in engine.entries.values() if entry.accepted]
            fake = fake_network(network, entries)
            for entry in entries:
                round_trip(rng, fake, entries, entry, tally)
                program = compile_entry(network, entry)
                rules = [*program.rules.values(), *(r for each in program.claims.values() for r in each.rules())]
                assert Counter(rule.dpid for rule in rules) == rule_counts(network, entry.request, entry.realization)
                ports = {
                    (network.nodes[network.nodes[m].datapath].dpid, port)
                    for m in ("m1", "m2")
                    for port in range(300, 320)
                }
                assert ports.isdisjoint((rule.dpid, rule.match[0][1]) for rule in rules), "a rule leads on from a tap"
    assert min(tally["near"], tally["far"]) > 50, tally


def test_a_protected_walk_with_taps_survives_every_cut():
    repairs = 0
    for seed in range(40):
        rng = random.Random(seed)
        network = with_taps(rng, protected_walks.random_network(rng))
        engine = LiveEngine(network, WireConstraints(network))
        for number in range(4):
            engine.arrive(protected_walks.random_request(rng, network, number))
        for _ in range(2):
            entries = [entry for entry in engine.entries.values() if entry.accepted and entry.realization.backup]
            fake, cuts = protected_walks.fake_network(network, entries), []
            for entry in (entry for entry in entries if entry.realization.taps):
                fake.cut = set()
                usual = [journey[1:] for journey, _ in protected_walks.round_trip(fake, entry)]
                for cut in {cut for detour in entry.realization.backup.detours for cut in detour.protects}:
                    fake.cut = {cut}
                    assert [journey[1:] for journey, _ in protected_walks.round_trip(fake, entry)] == usual
                    cuts.append(cut)
            repairs += len(cuts)
            engine.set_down(sorted(cuts)[:1])
            assert all(engine.entries[entry.id].accepted for entry in entries)
    assert repairs > 100
