"""Seeded networks with nested prefixes, VLANs and shared ports: no packet goes with a request that is not its own."""

import json
import os
import random
from collections import Counter
from ipaddress import ip_address, ip_network

from ryu_app import parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from tests.rules.fake_table import Packet, within
from tests.rules.test_walks import FUNCTIONS, covers, fake_network, service_port, walk_of

NETWORKS = int(os.environ.get("PREFIX_NETWORKS", "16"))
HOSTS = ("h1", "h2", "h3", "h4")
ROUTES = (
    *("0.0.0.0/0", "10.0.0.0/29", "10.1.0.0/16", "10.1.0.0/24", "10.1.0.128/25", "10.1.0.130/32", "10.2.0.0/30"),
    *("192.0.2.0/28", "fd00::/120", "2001:db8::/48", "2001:db8::/52", "2001:db8:0:800::/53", "fd99::/126"),
)
PARTS = (*ROUTES, "10.1.16.0/24", "10.1.0.5", "10.1.16.5", "10.1.0.0/26", "8.8.8.8", "8.0.0.0/8", "2001:db8::7")
EDGES = [
    str(net[0] + step)
    for net in map(ip_network, PARTS[1:])
    for step in (-1, 0, net.num_addresses - 1, net.num_addresses)
]
ADDRESSES = [
    *EDGES,
    "224.0.0.251",
    "100.64.16.5",
    *(f"{stem}{n}" for stem in ("10.0.0.", "fd00::") for n in range(1, 6)),
]


def random_network(rng):
    nodes = {name: {"kind": "switch"} for name in ("s1", "s2")}
    nodes |= {name: {"kind": "host", "routes": [], "vlan": rng.choice((None, None, 10, 4094))} for name in HOSTS}
    for route in rng.sample(ROUTES, 7):
        nodes[rng.choice(HOSTS)]["routes"].append(route)
    functions = {name: dict(FUNCTIONS[name]) for name in rng.sample(sorted(FUNCTIONS), 4)}
    for port, spec in enumerate(functions.values(), 100):
        spec |= {"ports": port} if spec.pop("one_armed", False) else {}
    nodes["m1"] = {"kind": "server", "capacity": 1000, "functions": functions}
    links = [{"ends": ends, "capacity": 1000} for ends in (["s1", "s2"], ["m1", "s2"])]
    for host in HOSTS:
        switch, port = rng.choice((("s1", 50), ("s1", 50), ("s1", None), ("s2", None)))
        links.append({"ends": rng.sample([host, switch], 2), "capacity": 1000, "ports": {switch: port}})
    return parse_network({"nodes": nodes, "links": links, "duplex": rng.choice(("shared", "full"))})


def owner(network, address):
    """The host with the longest prefix, worked out the slow way."""
    claims = [(prefix, name) for name in HOSTS for prefix in network.nodes[name].prefixes]
    pools = [pool for f in network.nodes["m1"].functions.values() for pool in (f.snat, f.snat6) if pool]
    claims += [(prefix, None) for prefix in (*pools, "224.0.0.0/4")]
    fitting = [(ip_network(prefix).prefixlen, name) for prefix, name in claims if within(address, prefix)]
    return max(fitting, key=lambda each: each[0], default=(0, None))[1]


def parts_of(network, owners, host, version):
    routes = list(map(ip_network, network.nodes[host].prefixes))
    parts = [net for net in map(ip_network, (*PARTS, *network.nodes[host].prefixes)) if net.version == version]
    parts = [net for net in parts if any(r.version == version and net.subnet_of(r) for r in routes)]
    return [str(net) for net in parts if any(o == host and within(a, str(net)) for a, o in owners.items())]


def listed(address, entry, key):
    """Whether an address is in a list of the match as it was written, or there is none."""
    stated = json.loads(entry.request.document)["match"].get(key, address)
    return any(within(address, prefix) for prefix in (stated if isinstance(stated, list) else [stated]))


def random_request(rng, network, owners, name):
    source, sink = rng.choice((("h1", "h2"), ("h1", "h2"), ("h1", "h2"), ("h2", "h1"), ("h3", "h2"), ("h3", "h4")))
    match = {"protocol": rng.choice(("udp", "udp", ["tcp", "udp"], None))}
    versions = rng.choice(((4,), (4,), (4,), (6,), (6,), (4, 6)))
    if match["protocol"]:
        match |= {"dst_port": rng.choice((None, 80, 81, "80-83")), "src_port": rng.choice((None, None, None, 999))}
    for key, host in (("src_ip", source), ("dst_ip", sink)):
        if rng.random() < 0.55:
            choices = (parts_of(network, owners, host, version) for version in versions)
            match[key] = [part for parts in choices for part in rng.choices(parts, k=rng.choice((1, 1, 2, 3)))]
    chain = rng.sample(sorted(network.providers), rng.randint(0, 2))
    match = {key: value for key, value in match.items() if value}
    return {"id": name, "benefit": 1e6, "from": source, "to": sink, "bandwidth": 1, "chain": chain, "match": match}


def takes(entry, owners, packet):
    match, stops = entry.request.match, entry.realization.stops
    ends = (packet.src, "src_ip", stops[0].node), (packet.dst, "dst_ip", stops[-1].node)
    return covers(match, packet) and all(owners[a] == host and listed(a, entry, key) for a, key, host in ends)


def winners(entries, owners, packet):
    """Return the (entry, as a reply) that may have a packet: the narrowest, then the earliest."""
    found = [
        (e, reply) for e in entries for reply in (False, True) if takes(e, owners, packet.reply() if reply else packet)
    ]

    def rank(entry):
        return entry.request.match.size * entry.request.address_share, entry.seq

    def beats(a, b):
        unranked = a[1] != b[1] and service_port(a[0].request.match) and service_port(b[0].request.match)
        return rank(a[0]) < rank(b[0]) and not unranked

    return [each for each in found if not any(beats(other, each) for other in found)]


def translates(network, entry, version):
    functions = (network.nodes[stop.node].functions[stop.function] for stop in entry.realization.stops[1:-1])
    return any(function.snat if version == 4 else function.snat6 for function in functions)


def follow(fake, entries, owners, host, packet, tally):
    network, rightful = fake.network, owners[packet.src]
    journey = fake.send(host, packet)
    sender, its = network.nodes[host], network.nodes.get(rightful)
    if not its or (sender.datapath, sender.port, packet.vlan) != (its.datapath, its.port, its.vlan):
        assert (journey.host, journey.tags) == (None, set()), (host, packet, journey)
        tally["wrong tag" if rightful == host else "spoofed"] += 1
        return
    if host != rightful:  # on the same port and VLAN, so that no switch can tell
        return
    if not owners[packet.dst]:
        assert not journey.host or journey.packet.dst != packet.dst, "only a NAT can make it a host's"
        return
    rivals = [e for e in entries if e.request.sources == (host,) or not translates(network, e, packet.version)]
    allowed = winners(rivals, owners, packet)
    if not allowed:
        assert (journey.host, journey.tags) == (None, set()), (host, packet, journey)
        tally["unmatched"] += 1
        return
    ((entry, reply),) = [each for each in allowed if each[0].allocation.tag in journey.tags]
    assert (journey.host, journey.trail) == (owners[packet.dst], walk_of(network, entry, reply)), packet
    tally["carried"] += 1
    tally["tagged"] += bool(packet.vlan or journey.packet.vlan)
    tally["shared port"] += host in network.shared_ports
    tally["narrowed"] += bool(entry.request.match.src_ip or entry.request.match.dst_ip)
    tally["listed"] += "," in f"{entry.request.match.src_ip}{entry.request.match.dst_ip}"
    later = fake.send(host, packet._replace(later=True))
    if later.host:
        assert (later.host, later.functions) == (journey.host, journey.functions), packet
        tally["fragments"] += 1
    if journey.packet.src != packet.src:
        back = fake.send(journey.host, journey.packet.reply())
        assert (back.host, back.packet.dst, back.trail) == (host, packet.src, walk_of(network, entry, True)), (
            packet,
            back,
        )
        tally["translated"] += 1


def test_no_leak_between_requests_and_no_spoofed_source():
    tally = Counter()
    for seed in range(NETWORKS):
        rng = random.Random(seed)
        network = random_network(rng)
        owners = {address: owner(network, address) for address in ADDRESSES}
        assert owners == {address: network.host_of(address) for address in ADDRESSES}
        engine = LiveEngine(network, WireConstraints(network))
        for index in range(14):
            entry = engine.arrive(random_request(rng, network, owners, f"r{index}"))
            tally[entry.accepted or engine.reason(entry).code] += 1
        engine.depart(rng.choice(sorted(engine.entries)))
        entries = [entry for entry in engine.entries.values() if entry.accepted]
        fake = fake_network(network, entries)
        for entry in entries * 8:
            match, ends = entry.request.match, [entry.realization.stops[end].node for end in (0, -1)]
            family = [a for a in ADDRESSES if ip_address(a).version == (match.ip_version or 4 + 2 * (seed % 4 < 2))]
            src, dst = (
                rng.choice(
                    family
                    if rng.random() < 0.12
                    else [a for a in family if owners[a] == host and (rng.random() < 0.2 or listed(a, entry, key))]
                )
                for host, key in zip(ends, ("src_ip", "dst_ip"), strict=True)
            )
            packet = Packet(src, dst, rng.choice(match.protocols or (6, 17)), 999, rng.choice((80, 80, 81, 7)))
            host, packet = (ends[1], packet.reply()) if rng.random() < 0.25 else (ends[0], packet)
            vlan = network.nodes[host].vlan if rng.random() < 0.9 else rng.choice((None, 10, 11))
            follow(fake, entries, owners, host, packet._replace(vlan=vlan), tally)
    kinds = (
        "carried",
        "tagged",
        "shared port",
        "narrowed",
        "listed",
        "fragments",
        "translated",
        "unmatched",
        "spoofed",
        "wrong tag",
    )
    assert min(tally[kind] for kind in kinds) > 20 and tally["ambiguous"] and tally["same_segment"], tally
