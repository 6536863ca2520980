"""Seeded random sets of realizations: every packet follows the walk of the request that should have it."""

import random
from collections import Counter
from itertools import pairwise

import pytest

from ryu_app import parse_network
from ryu_app.rules.compiler import request_meters
from ryu_app.rules.route import route_of
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from tests.rules.fake_table import FakeNetwork, Packet, nat_address
from tests.switches.rig import compiled

NETWORKS, SETS_EACH = 140, 15
PORTS = (80, 81, 83, 443)
FUNCTIONS = {
    "wire": {},
    "tap": {"one_armed": True},
    "router": {"mode": "routed"},
    "stick": {"mode": "routed", "one_armed": True},
    "nat": {},
    "napt": {"mode": "routed", "snat": "192.0.2.1"},
    "narrow": {"mode": "routed", "snat": "192.0.2.0/31", "snat6": "fd99::1"},
    "bump": {"snat": "198.51.100.0/24"},
}


def random_network(rng):
    switches = [f"s{n}" for n in range(1, rng.randint(2, 5))]
    nodes = {name: {"kind": "switch"} for name in switches}
    ends = [(name, rng.choice(switches[:index])) for index, name in enumerate(switches) if index]
    ends += [rng.sample(switches, 2) for _ in range(rng.randint(0, 3)) if len(switches) > 1]
    nodes |= {name: {"kind": "host"} for name in ("h1", "h2", "h3")}
    ports = iter(range(100, 200))
    for name in ("m1", "m2"):
        functions = {function: dict(FUNCTIONS[function]) for function in rng.sample(sorted(FUNCTIONS), 4)}
        for spec in functions.values():
            if spec.pop("one_armed", False):
                spec["ports"] = next(ports)
        nodes[name] = {"kind": "server", "capacity": 1000, "functions": functions}
    for name in ("h1", "h2", "h3", "m1", "m2"):
        ends += [(name, rng.choice(switches)) for _ in range(rng.choice((1, 1, 2)))]
    ends += [rng.choice((("h1", "m1"), ("m1", "m2"), ("h1", "h2")))] * (rng.random() < 0.3)
    links = [{"ends": rng.sample(pair, 2), "capacity": 1000} for pair in ends]
    return parse_network({"nodes": nodes, "links": links, "duplex": rng.choice(("shared", "full"))})


def random_request(rng, network, name):
    match = {}
    if rng.random() < 0.75:
        match["protocol"] = rng.choice(("tcp", "tcp", "tcp,udp", "udp", "icmp", "tcp", "udp,icmp", "tcp"))
    for key, chance in (("dst_port", 0.7), ("src_port", 0.25)):
        if match.get("protocol") in ("tcp", "udp", "tcp,udp") and rng.random() < chance:
            low, high = sorted(rng.choices(PORTS, k=2))
            match[key] = low if rng.random() < 0.6 else f"{low}-{high}"
    for key, values in (("dscp", (10, 46)), ("ip_version", (4, 6))):
        if rng.random() < 0.15:
            match[key] = rng.choice(values)
    source, sink = rng.choice((("h1", "h2"), ("h1", "h2"), ("h2", "h1"), ("h3", "h2"), ("h1", "h3")))
    vertices = {"s": {"at": [source]}}
    chain = rng.choices(sorted(network.providers), k=rng.randint(0, 3))
    if "napt" in network.providers and rng.random() < 0.3:  # or too few would share a NAT's address
        chain = ["napt"]
    vertices |= {f"v{index}": {"function": function, "demand": 1} for index, function in enumerate(chain)}
    names = list(vertices := vertices | {"t": {"at": [sink]}})
    edges = [
        {"from": tail, "to": head, "demand": rng.choice((1, 2, 2)), "avoid": rng.sample(sorted(network.links), 1)}
        for tail, head in pairwise(names)
    ]
    graph = {"vertices": vertices, "edges": edges}
    return {"id": name, "benefit": 1e6, "graph": graph, "match": match, "symmetric": rng.random() < 0.85}


def covers(match, packet, marked=True):
    ranges = (match.src_port, packet.src_port), (match.dst_port, packet.dst_port)
    return (
        (not match.protocols or packet.protocol in match.protocols)
        and match.ip_version in (None, packet.version)
        and (not marked or match.dscp in (None, packet.dscp))
        and all(ports is None or ports[0] <= port <= ports[1] for ports, port in ranges)
    )


def address(network, host, version):
    return network.nodes[host].ip if version == 4 else network.nodes[host].ip6


def function_at(network, stop):
    return network.nodes[stop.node].functions[stop.function]


def service_port(match):
    """Whether a match names one destination port, and no one source port."""
    return bool(match.dst_port) and len(set(match.dst_port)) == 1 and len(set(match.src_port or ())) != 1


def rightful_owners(network, entries, host, packet):
    """Return the (entry, as a reply) that may have a packet by the documented rule."""
    claims = []
    for entry in entries:
        stops, match = entry.realization.stops, entry.request.match
        source, sink = (address(network, stops[end].node, packet.version) for end in (0, -1))
        if stops[0].node == host and packet.dst == sink and covers(match, packet):
            claims.append((False, match.size, entry.seq, entry, False))
        seen = match
        for stop in stops[1:-1]:
            function = function_at(network, stop)
            source = nat_address(source, function)
            if (function.snat if packet.version == 4 else function.snat6) in ("192.0.2.1/32", "fd99::1/128"):
                seen = seen._replace(src_port=None)
        addressed = entry.request.symmetric and stops[-1].node == host and packet.dst == source
        if addressed and covers(seen, packet.reply(), marked=False):
            claims.append((not covers(seen, packet.reply()), match.size, entry.seq, entry, True))

    def beats(a, b):
        unranked = a[4] != b[4] and service_port(a[3].request.match) and service_port(b[3].request.match)
        return a[0] < b[0] or (a[:3] < b[:3] and not unranked)

    return [claim[3:] for claim in claims if not any(beats(other, claim) for other in claims)]


def walk_of(network, entry, reply):
    """Return the trail that a realization promises. Between two actions on a server, its lead carries the packet."""
    made, trail = entry.realization, []
    for segment, stop in zip(made.segments, made.stops[1:], strict=True):
        lead = [link.id for link in network.links.values() if stop.node in link.ends]
        trail += segment.links or (2 * lead if not network.nodes[stop.node].dpid else ())
        if stop.function:
            ports = function_at(network, stop).ports
            trail.append((stop.node, stop.function, None if ports[0] == ports[1] else int(reply)))
    return trail[::-1] if reply else trail


def shares_an_ending(network, entry):
    return route_of(network, entry.request, entry.realization).ending is not None


def follow(fake, entries, host, packet, tally, asked=None):
    """``asked`` is the sender and the packet that this one answers. Behind one address, only that tells its owner."""
    network = fake.network
    journey, owners = fake.send(host, packet), rightful_owners(network, entries, host, packet)
    if not owners:
        assert (journey.host, journey.tags) == (None, set())
        tally["dropped"] += 1
        return journey
    if asked and asked[1].src != packet.dst and any(shares_an_ending(network, entry) for entry, _ in owners):
        inside = [e for e in entries if e.request.sources == asked[:1] and covers(e.request.match, asked[1], False)]
        owners += [(entry, True) for entry in inside if entry.request.symmetric]
    shared = {entry.lease[0] for entry in entries if shares_an_ending(network, entry)}
    taken = [(entry, reply) for entry, reply in owners if journey.tags == {entry.lease[0]}]
    taken = taken or [each for each in owners if journey.tags <= shared and journey.trail == walk_of(network, *each)]
    if journey.packet is None and journey.tags <= shared:
        return journey
    assert taken, (packet, journey, owners)
    entry, reply = taken[0]
    promised = walk_of(network, entry, reply)
    tally["shared"] += len(journey.tags) > 1
    if journey.packet is None:  # a NAT drops the replies that nobody asked for
        assert reply and journey.trail == promised[: len(journey.trail)]
        return journey
    assert (journey.trail, journey.host) == (promised, entry.realization.stops[0 if reply else -1].node)
    assert journey.packet.dst == address(network, journey.host, packet.version)
    own_meters = {meter[:2] for meter in request_meters(network, entry)}
    assert own_meters.intersection(journey.meters) and (entry.lease[0] in shared or own_meters >= {*journey.meters})
    tally["replies" if reply else "forward"] += 1
    tally["translated replies"] += journey.packet.dst != packet.dst
    return journey


def fake_network(network, entries):
    return FakeNetwork(network, compiled(network, entries))


def random_packet(rng, network, entry):
    match, stops = entry.request.match, entry.realization.stops
    version = rng.choice((match.ip_version or 4, match.ip_version or 6))
    src_port, dst_port = (rng.choice(ports or (*PORTS, 40000)) for ports in (match.src_port, match.dst_port))
    protocol = rng.choice(match.protocols or (6, 6, 17, 1))
    ends = (address(network, stops[end].node, version) for end in (0, -1))
    forged = {"eth_dst": 0x0E0000010000, "eth_src": 0x0E0000010001}
    packet = Packet(*ends, protocol, src_port, dst_port, match.dscp or rng.choice((0, 0, 46)), **forged)
    return packet._replace(dst_port=rng.choice((79, 82, 444))) if rng.random() < 0.15 else packet


@pytest.mark.parametrize("batch", range(4))
def test_packets_follow_their_own_walk(batch):
    tally = Counter()
    for seed in range(batch, NETWORKS, 4):
        rng = random.Random(seed)
        network = random_network(rng)
        engine = LiveEngine(network, WireConstraints(network))
        for step in range(SETS_EACH):
            while len(engine.entries) > 7:
                engine.depart(rng.choice(sorted(engine.entries)))
            for index in range(2):
                entry = engine.arrive(random_request(rng, network, f"r{step}.{index}"))
                tally[entry.accepted or engine.reason(entry).code] += 1
            entries = [entry for entry in engine.entries.values() if entry.accepted]
            meters = [meter[:2] for entry in entries for meter in request_meters(network, entry)]
            assert len(set(meters)) == len(meters) and len({entry.lease[0] for entry in entries}) == len(entries)
            fake = fake_network(network, entries)
            for entry in entries * 2:
                packet = random_packet(rng, network, entry)
                there = follow(fake, entries, entry.realization.stops[0].node, packet, tally)
                one_way = {other.lease[0] for other in entries if not other.request.symmetric}
                if there.host and not (there.tags & one_way and there.packet.src != packet.src):
                    reply = there.packet.reply()._replace(dscp=rng.choice((0, there.packet.dscp)))
                    follow(fake, entries, there.host, reply, tally, (entry.realization.stops[0].node, packet))
    assert min(tally[kind] for kind in ("forward", "replies", "translated replies", "dropped")) > 200, tally
    assert tally[True] > 4 * tally["ambiguous"] > 100 and tally["shared"], tally
