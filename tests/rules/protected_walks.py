"""Seeded networks with protected requests, and a check that each single cut is survived with no overload."""

import random
from collections import Counter
from itertools import pairwise

from ryu_app import parse_network
from ryu_app.rules.detours import failover_group
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.records.entries import from_record, to_record
from ryu_app.service.state.live_engine import LiveEngine
from tests.rules.fake_table import FakeNetwork, Packet
from tests.switches.rig import compiled

FUNCTIONS = {"f": {}, "g": {}, "router": {"mode": "routed"}, "nat": {}, "stick": {}}


class CutNetwork(FakeNetwork):
    """Switches with fast-failover groups, which see only their own ports. Nothing crosses a link in ``cut``.

    ``group(dpid, id)`` gives the buckets as (watched port, actions). ``crossed`` has each link and the node it left.
    """

    def __init__(self, network, rules, group):
        super().__init__(network, rules)
        self._group, self.cut, self.crossed = group, set(), []

    def _look_up(self, place, packet):
        if not (rule := super()._look_up(place, packet)) or not rule.actions:
            return rule
        *actions, last = rule.actions
        copied = max((at + 1 for at, action in enumerate(actions) if action[0] == "output"), default=0)
        actions = [each for at, each in enumerate(actions) if at >= copied or each[0] in ("pop_vlan", "copy_bits")]
        if last[0] == "group":
            live = [steps for port, steps in self._group(rule.dpid, last[1]) if self._live(place[0], port)]
            if not live:
                return None
            *more, last = live[0]
            actions += more
        port = place[1] if last[1] > 0xFFFFFF00 else last[1]
        if not self._live(place[0], port):
            return None
        if cable := self._cables.get((place[0], port)):
            self.crossed.append((cable[0], place[0]))
        return rule._replace(actions=(*actions, last))

    def _live(self, switch, port):
        return self._cables.get((switch, port), (None,))[0] not in self.cut


def random_network(rng):
    """A ring with chords, parallel links and perhaps a bridge. Some hosts and servers have two links."""
    switches = [f"s{n}" for n in range(rng.randint(3, 8))]
    ends = [*pairwise(switches), *[(switches[-1], switches[0])] * (rng.random() < 0.8)]
    ends += [rng.sample(switches, 2) for _ in range(rng.randint(0, 5))]
    nodes = {name: {"kind": "switch"} for name in switches}
    nodes |= {"h1": {"kind": "host"}, "h2": {"kind": "host"}, "h3": {"kind": "host", "vlan": 7}}
    for name in ("m1", "m2"):
        functions = {function: FUNCTIONS[function] for function in rng.sample(sorted(FUNCTIONS), 3)}
        functions |= {"stick": {"ports": 90 + len(nodes)}} if "stick" in functions else {}  # it has one port
        nodes[name] = {"kind": "server", "capacity": 1000, "functions": functions}
    links = [{"ends": rng.sample(pair, 2), "capacity": rng.choice((8, 12, 20, 60))} for pair in ends]
    for index, link in enumerate(links):
        link["delay"] = rng.choice((1, 1, 2, 5))
        if rng.random() < 0.15:
            link["ports"] = [2000 + 2048 * index, 1024 + index]
    for name in ("h1", "h2", "h3", "m1", "m2"):
        links += [{"ends": [name, rng.choice(switches)], "capacity": 200} for _ in range(rng.choice((1, 1, 1, 2)))]
    admission = {"policy": rng.choice(("greedy", "accstdby"))}
    duplex = rng.choice(("shared", "full"))
    return parse_network({"nodes": nodes, "links": links, "duplex": duplex, "admission": admission})


def random_request(rng, network, number):
    source, sink = rng.sample(network.hosts, 2)
    vertices = {"s": {"at": [source]}}
    for index in range(rng.choice((0, 1, 2, 2, 3))):
        vertices[f"v{index}"] = {"function": rng.choice(sorted(network.providers)), "demand": 1}
    names = list(vertices := vertices | {"t": {"at": [sink]}})
    edges = [{"from": tail, "to": head, "demand": rng.choice((1, 2, 2, 3))} for tail, head in pairwise(names)]
    if rng.random() < 0.2:
        rng.choice(edges)["avoid"] = rng.sample(sorted(network.links), 1)
    return {
        "id": f"r{number}",
        "benefit": rng.choice((30, 1e3, 1e6)),
        "graph": {"vertices": vertices, "edges": edges},
        "match": {"protocol": "tcp", "dst_port": 1000 + number, "ip_version": 4},
        "symmetric": rng.random() < 0.85,
        "protect": rng.random() < 0.85,
    } | ({"max_delay": rng.choice((10, 20, 30))} if rng.random() < 0.2 else {})


def fake_network(network, entries):
    def buckets(dpid, number):
        return [(each.watch_port, each.actions) for each in failover_group(network, dpid, number).buckets]

    return CutNetwork(network, compiled(network, entries), buckets)


def round_trip(fake, entry):
    """Send a packet and its reply. Return for each its journey, and by segment the links that it crossed."""
    network, made, found = fake.network, entry.realization, []
    source, sink = (network.nodes[made.stops[end].node] for end in (0, -1))
    host, packet = source, Packet(source.ip, sink.ip, dst_port=entry.request.match.dst_port[0])
    for reply in (False, True)[: 1 + entry.request.symmetric]:
        crossings = []
        for journey in fake.walk(host.name, packet._replace(vlan=host.vlan)):  # noqa: B007
            crossings.append(fake.crossed)
            fake.crossed = []
        found.append((journey, crossings[::-1] if reply else crossings))
        if not journey.host:
            break
        host, packet = sink, journey.packet.reply()
    return found


def load_of(network, entry, trips):
    """Return the most that a request can put on each link between switches. In shared duplex either way may have it."""
    load = Counter()
    ways = [crossings for journey, crossings in trips if journey.host][: 1 + (network.duplex == "shared")]
    for segment, *crossed in zip(entry.realization.segments, *ways, strict=True):
        times = [Counter(network.link_resource[crossing] for crossing in each) for each in crossed]
        for resource in set().union(*times):
            load[resource] += segment.demand * max(each[resource] for each in times)
    return load


def check_cuts(engine, tally):
    """Cut each link between switches in turn, and send every accepted request's packets."""
    network = engine.network
    entries = [entry for entry in engine.entries.values() if entry.accepted]
    fake = fake_network(network, entries)
    calm = {entry.id: round_trip(fake, entry) for entry in entries}
    calm_loads = {entry.id: load_of(network, entry, calm[entry.id]) for entry in entries}
    down = {
        link.id for link in network.links.values() if network.link_resource[link.id, link.ends[0]] in engine.unavailable
    }
    for link in network.links.values():
        if link.id in down or {network.nodes[end].kind for end in link.ends} != {"switch"}:
            continue
        fake.cut, load = {link.id, *down}, Counter()
        for entry in entries:
            made = entry.realization
            times = sum(link.id in segment.links for segment in made.segments)
            if not times or not made.backup or link.id in made.backup.unprotected:
                load.update(calm_loads[entry.id])
                continue
            trips = round_trip(fake, entry)
            assert len(trips) == len(calm[entry.id])
            for reply, ((journey, crossed), (usual, _)) in enumerate(zip(trips, calm[entry.id], strict=True)):
                stops = made.stops[::-1] if reply else made.stops
                visits = [part[:2] for part in journey.trail if isinstance(part, tuple)]
                assert (visits, journey.host) == ([stop[1:3] for stop in stops[1:-1]], stops[-1].node), (entry, link)
                assert journey[1:] == usual[1:], "it has other rules, meters or headers"
                assert [x for x in journey.trail if isinstance(x, tuple)] == [
                    x for x in usual.trail if isinstance(x, tuple)
                ]
                for edge, crossings in zip(entry.request.graph.edges, crossed, strict=True):
                    assert {name for name, _ in crossings}.isdisjoint(edge.avoid)
                    tally["turned back"] += len({name for name, _ in crossings}) < len(crossings)
            if entry.request.max_delay:
                delay = sum(network.links[name].delay for name in trips[0][0].trail if isinstance(name, str))
                assert delay <= entry.request.max_delay
                tally["within a delay"] += 1
            load.update(load_of(network, entry, trips))
            tally["repairs"] += 1
            tally["crossed twice"] += times > 1
            tally["revisits"] += len({stop[1:3] for stop in made.stops}) < len(made.stops)
        for resource, rate in load.items():
            assert rate <= engine.loads[resource] <= network.resources[resource].capacity, (link, resource)
            tally["full links"] += rate == network.resources[resource].capacity
    for entry in entries:
        assert from_record(to_record(entry), network) == entry


def check_network(seed, tally):
    """Fill a network and check it; then really cut a link, and check what the engine has made of that."""
    rng = random.Random(seed)
    network = random_network(rng)
    engine = LiveEngine(network, WireConstraints(network))
    for number in range(7):
        entry = engine.arrive(random_request(rng, network, number))
        assert entry.to_dict().get("protected", False) == (entry.accepted and entry.request.protect)
        tally["protected walks"] += entry.accepted and entry.request.protect
        if rng.random() < 0.15:
            engine.depart(rng.choice(sorted(engine.entries)))
    check_cuts(engine, tally)
    before = [entry for entry in engine.entries.values() if entry.accepted and entry.request.protect]
    made = []
    if cuts := [cut for entry in before for each in entry.realization.backup.detours for cut in each.protects]:
        engine.book.listeners.append(lambda transition, undone: made.append(transition))
        engine.set_down([rng.choice(cuts)])
        for _, old, new, _ in made:
            if old.accepted and old.request.protect:
                assert new.accepted and new.realization.stops == old.realization.stops, (
                    "a repaired request was disturbed"
                )
        tally["left unprotected"] += len(engine.queue.protection.line.entries)
        check_cuts(engine, tally)
    tally["networks"] += 1
