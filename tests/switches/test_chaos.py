"""Seeded mayhem on fake switches. After every message, no packet skips its chain, none loops, and no link overloads."""

import json
import logging
import os
import random
from collections import Counter, defaultdict

import pytest

from ryu_app.rules.match_index import size_of
from ryu_app.service.exceptions import ConflictError, NotServableError
from ryu_app.switches.host_tracker import ANSWER_TIMEOUT
from ryu_app.switches.rollout import IN_FLIGHT
from tests.admission.every_feature import AnyCandidate
from tests.rules.fake_table import FakeNetwork, Packet, within
from tests.service.logged import check_log
from tests.switches import fake_switch
from tests.switches.rig import Rig, wish
from tests.switches.traffic import SteadyTraffic

SEEDS = range(*map(int, os.environ.get("CHAOS_SEEDS", "0 12").split()))
FOUND_FAULTS = 263, 273, 296, 367  # seeds
CAPACITY = 40
FUNCTIONS = {"a": {}, "b": {}, "r": {"mode": "routed"}, "q": {"mode": "routed"}, "nat": {}}
CHAINS = ("", "a", "b", "a b", "r", "a r", "r b", "r q", "q a r", "a r | r b", "r q | q r", "nat", "a nat", "a | b")
MATCHES = [{}, {"protocol": "udp"}, *({"protocol": "udp", "dst_port": port} for port in (53, 54, 80, "53-54"))]
PARTS = ({}, {}, {"src_ip": "10.1.0.0/25"}, {"dst_ip": "198.51.100.0/25"}, {"dst_ip": "198.51.100.7"})
TRUNKS = ("s1-s2", "s2-s3", "s3-s4", "s4-s1", "s1-s3")
TOPOLOGY = {
    "nodes": {
        **{f"s{n}": {"kind": "switch"} for n in (1, 2, 3, 4)},
        **{f"h{n}": {"kind": "host"} for n in (1, 2, 3)},
        **{f"m{n}": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS} for n in (1, 2)},
    },
    "links": [
        *({"ends": ends.split("-"), "capacity": CAPACITY} for ends in TRUNKS),
        *({"ends": ends.split(), "capacity": 1000} for ends in ("h1 s1", "h2 s3", "h3 s2", "m1 s2", "m2 s4")),
    ],
}

# The same with prefixes behind all three hosts, and with h3 on h1's port, in a VLAN and within h1's prefix.
GATEWAYS = {
    "nodes": TOPOLOGY["nodes"]
    | {
        "h1": {"kind": "host", "routes": ["10.1.0.0/24"]},
        "h2": {"kind": "host", "routes": ["198.51.100.0/24"], "vlan": 20},
        "h3": {"kind": "host", "routes": ["10.1.0.128/25"], "vlan": 30},
    },
    "links": [link for link in TOPOLOGY["links"] if link["ends"][0] not in ("h1", "h3")]
    + [{"ends": [host, "s1"], "capacity": 1000, "ports": {"s1": 9}} for host in ("h1", "h3")],
}

# Two subnets, two uplinks with the same default route, and NATs with one address. Few prefixes make up each class, so
# that the flattened form stays small.
ONE_ADDRESS = {"nat": {"snat": "240.0.0.9"}}
WAY_OUT = {
    "nodes": TOPOLOGY["nodes"]
    | {name: {"kind": "server", "capacity": 1000, "functions": FUNCTIONS | ONE_ADDRESS} for name in ("m1", "m2")}
    | {
        "h1": {"kind": "host", "routes": ["0.0.0.0/2"]},
        "h3": {"kind": "host", "ip": "64.0.0.1", "routes": ["64.0.0.0/2"]},
        "h2": {"kind": "host", "ip": "240.0.0.2", "routes": ["0.0.0.0/0"]},
        "h5": {"kind": "host", "ip": "240.0.0.5", "routes": ["0.0.0.0/0"]},
    },
    "links": [*TOPOLOGY["links"], {"ends": ["h5", "s4"], "capacity": 1000}],
}
WAYS_OUT = ("nat", "nat", "a nat", "b nat", "a b nat", "r nat", "nat a", "a", "r b", "")
SINKS = ("h2", "h5")

# Bonds on one switch and on two, a router between two switches, and ports by name, of which m2's are by number.
NAMED = {name: more | {"ports": [f"{name}-in", f"{name}-out"]} for name, more in FUNCTIONS.items()}
LEGS = {"h1-a": "h1 s1", "h1-b": "h1 s1", "h1-c": "h1 s4", "h2-a": "h2 s3", "h2-b": "h2 s2"}
CABLED = {
    "nodes": TOPOLOGY["nodes"]
    | {name: {"kind": "host", "bond": True} for name in ("h1", "h2")}
    | {
        "m1": {"kind": "server", "capacity": 1000, "functions": NAMED},
        "m3": {
            "kind": "server",
            "capacity": 1000,
            "functions": {"r": {"mode": "routed", "ports": [{"s1": "r-west"}, {"s3": "r-east"}]}},
        },
    },
    "links": [
        *(
            {"ends": ends.split("-"), "capacity": CAPACITY, "ports": dict.fromkeys(ends.split("-"), ends)}
            for ends in TRUNKS
        ),
        *({"id": leg, "ends": e.split(), "capacity": 1000, "ports": {e.split()[1]: leg}} for leg, e in LEGS.items()),
        {"ends": ["h3", "s2"], "capacity": 1000, "ports": {"s2": "h3"}},
        *({"ends": ends.split(), "capacity": 1000} for ends in ("m1 s2", "m2 s4", "m3 s1", "m3 s3")),
    ],
}


def way_out(rng, name):
    """Return a request from a subnet to the uplinks. Some drop their packets, for good or while they wait."""
    match = rng.choice(MATCHES) | rng.choice(({}, {}, {"ip_version": 4}, {"dst_ip": "198.51.100.0/25"}))
    ends = {"from": rng.choice(("h1", "h3")), "to": rng.choice((list(SINKS), list(SINKS), "h2")), "match": match}
    if rng.random() < 0.2:
        return {"id": name, "action": "drop"} | ends
    more = rng.choice(({}, {}, {"while_waiting": "drop"}, {"reply_bandwidth": 2}))
    return {"id": name, "bandwidth": rng.randint(3, 14), "chain": rng.choice(WAYS_OUT)} | ends | more


def on_demand(topology, rng):
    """Return a topology in which about half of the functions are on demand."""
    nodes = dict(topology["nodes"])
    for name, node in topology["nodes"].items():
        functions = {
            key: each | {"on_demand": rng.random() < 0.5, "idle_timeout": rng.choice((0, 2)), "start_cost": 1}
            for key, each in node.get("functions", {}).items()
        }
        nodes[name] = node | {"functions": functions} if functions else node
    return topology | {"nodes": nodes}


def tracking(rig, rng):
    """Return the keys that make a request stateful or split, in the runs that have those."""
    return rng.choice(({}, {"stateful": True}, {"split": 2}, {"split": 3, "stateful": True})) if rig.tracks else {}


def listed(rig, rng, match):
    """Return a match that may have lists, in the runs that have those."""
    if rig.lists and "protocol" in match and rng.random() < 0.6:
        match = match | {"protocol": ["tcp", "udp"]}
    if rig.lists and rig.service.network.has_routes and rng.random() < 0.5:
        match = match | {"dst_ip": [f"198.51.100.{each}" for each in rng.sample(("7", "8/29", "0/26", "99"), 2)]}
    return match


def flatten_some(rig, rng):
    """Leave some switches with one table, and some without the extension that the pipeline needs."""
    for switch in rig.switches.values():
        switch.tables, switch.resubmits = rng.choice(((254, True), (254, True), (1, True), (254, False)))


class Oracle:
    """Knows which functions each packet may have passed, from the requests' history alone."""

    def __init__(self, rig, rng):
        self.rig, self.rng, self.tally = rig, rng, Counter()
        self.seen = {}  # by seq, hosts and match: the last entry. One that has left or changed stays.
        self.versions = defaultdict(set)  # by seq: the keys in ``seen`` that it has had since it was last installed
        self.chains = defaultdict(set)  # by seq: the functions of each realization that it has had
        self.walks = set()  # the trunks of each realization
        self.protected = set()  # the seqs that have been installed, so no wider request may have their packets
        self.carried = set()  # those of them that had a walk. No later fragment is of use without its first.
        self.in_flight, self.doubtful = [], None
        nodes = rig.service.network.nodes
        flows = [
            (source, getattr(nodes[source], ip), getattr(nodes["h2"], ip))
            for source, ip in (("h1", "ip"), ("h1", "ip6"), ("h3", "ip"))
        ]
        self.spoofed = []
        if "h5" in nodes:
            flows = [
                ("h1", "10.1.0.5", "198.51.100.7"),
                ("h1", "fd00::1", "fd00::2"),
                ("h3", "64.0.0.7", "198.51.100.200"),
            ]
            flows += [("h3", "64.0.0.7", "198.51.100.7")]
            self.spoofed = [Packet("64.0.0.7", "198.51.100.7", 17, 999, 53)]
        elif rig.service.network.has_routes:
            flows = [
                ("h1", "10.1.0.5", "198.51.100.7"),
                ("h1", "10.1.0.5", "198.51.100.200"),
                ("h1", "10.0.0.1", "198.51.100.9"),
                ("h3", "10.1.0.200", "198.51.100.7"),
            ]
            forged = ("10.1.0.200", None), ("10.1.0.5", 30), ("10.1.0.5", 20)
            self.spoofed = [Packet(src, "198.51.100.7", 17, 999, 53, vlan=vlan) for src, vlan in forged]
        self.packets = [
            (source, Packet(src, dst, 17, 999, port, later=later, vlan=nodes[source].vlan))
            for source, src, dst in flows
            for port, later in ((53, False), (54, False), (80, False), (7, False), (53, True), (80, True))
        ]

    def look(self):
        switching = self.rig.switching
        entries = {entry.seq: entry for entry in switching.committed.entries.values()}
        self.protected &= entries.keys()
        self.carried &= self.protected
        if self.doubtful:
            fake, dumps = self.doubtful
            switch = switching.reconciler.switches.get(fake.dpid)
            if fake.dumps > dumps and switch and switch.usable and switch.touched is None and not switch.awaited:
                self.doubtful = None
        for seq, entry in entries.items():
            self.seen[version := (seq, entry.request.sources, entry.request.match)] = entry
            self.versions[seq].add(version)
            made = entry.realization or entry.former
            for walk in made.walks:
                self.walks.add(tuple(link for segment in walk.segments for link in segment.links if link in TRUNKS))
            if made.segments:
                self.chains[seq].add(tuple(stop.function for stop in made.stops[1:-1]))
            unsure = seq not in self.carried or len(self.versions[seq]) > 1
            if unsure and not self.doubtful and (switching.installed(entry.id) or self._drops_while_waiting(entry)):
                self.protected.add(seq)
                self.carried |= {seq} if made.segments else set()
                self.versions[seq] = {version}

    def _drops_while_waiting(self, entry):
        switching = self.rig.switching
        deployment = switching.reconciler.deployments.get(entry.id)
        at_rest = deployment and deployment.entry is entry and not deployment.rollout and switching.ready()
        return at_rest and not (entry.accepted or entry.former.segments)

    def tampered(self, switch):
        """Nobody can answer for rules that someone else has deleted, until they are known to be back."""
        self.protected, self.in_flight, self.doubtful = set(), [], (switch, switch.dumps)

    def rightful(self, source, packet):
        """Return the requests that may carry a packet: the strongest protected one, and any above it.

        While a request changes, it protects the packets that all its versions match, as strongly as the widest.
        """
        found = {}
        for version, entry in self.seen.items():
            match = entry.request.match
            ports, prefixes = match.dst_port, ((packet.src, match.src_ip), (packet.dst, match.dst_ip))
            if not all(any(within(address, one) for one in some.split(",")) for address, some in prefixes if some):
                continue
            if match.ip_version not in (None, packet.version):
                continue
            if packet.version == 6 and entry.request.sinks != ("h2",):
                found[version] = None  # h2 has this address alone, so they have it only while they go by h2
            elif entry.request.sources == (source,) and (not ports or ports[0] <= packet.dst_port <= ports[1]):
                found[version] = size_of(entry.request)
        sure = {version for version, size in found.items() if size is not None}
        protected = self.carried if packet.later else self.protected
        whole = [versions for seq in protected if sure >= (versions := self.versions[seq])]
        least = min((max(map(found.get, versions)) for versions in whole), default=None)
        near = 1.4  # a reload changes the share of a host's addresses that a match has, and nobody's rank
        return None if least is None else {seq for (seq, _, _), size in found.items() if (size or 0) <= near * least}

    def judge(self, packet, rightful, journey, replies=True):
        self.tally["walks"] += 1
        self.tally["denied"] += bool(rightful) and not any(self.chains[seq] for seq in rightful)
        if not (journey.host and rightful):
            return
        self.tally["delivered"] += 1
        allowed = {chain for seq in rightful for chain in self.chains[seq]}
        assert journey.host in SINKS and tuple(journey.functions) in allowed, (packet, journey, allowed)
        if replies and journey.packet.src in (packet.src, ONE_ADDRESS["nat"]["snat"]):
            back = self.rig.fake.send(journey.host, journey.packet.reply(), self._leg())
            self.tally["shared"] += bool(back.host) and len(back.tags) > 1
            assert not back.host or back.packet.dst == packet.src, (packet, back)
            assert not back.host or tuple(reversed(back.functions)) in allowed, (packet, back, allowed)

    def _leg(self):
        """Return the leg on which a bond sends a packet. That is up to the host."""
        return self.rng.randrange(6) if self.rig.service.network.legs else 0

    def check(self, kind):
        if kind not in (fake_switch.FLOW_MOD, fake_switch.METER_MOD):
            return
        self.look()
        rig, loads, legs = self.rig, {}, {}
        for source, packet in self.rng.sample(self.packets, 8) if self.spoofed else self.packets:
            journey = rig.fake.send(source, packet, self._leg())
            self.judge(packet, self.rightful(source, packet), journey)
            if journey.host and len(journey.tags) == 1 and journey.meters:
                leg = legs.setdefault((source, *journey.tags), journey.meters[0][0])
                if leg == journey.meters[0][0]:  # during a fail-over two switches let it in, but its bond sends to one
                    loads[journey.meters[0]] = journey
        assert not any(rig.fake.send("h1", packet).tags for packet in self.spoofed)
        self._check_loads(loads)
        self._fly()

    def _check_loads(self, journeys):
        load, by_dpid = Counter(), {switch.dpid: switch for switch in self.rig.switches.values()}
        for (dpid, meter), journey in journeys.items():
            links = [part for part in journey.trail if part in TRUNKS]
            # While its segments change over, a request may cross a link on both its old walk and its new.
            for link in links if tuple(links) in self.walks else set(links):
                load[link] += int.from_bytes(by_dpid[dpid].meters[meter][1][4:8]) / 1000
        assert all(load[link] <= CAPACITY + 0.01 for link in TRUNKS), load  # a meter has whole kbit/s

    def _fly(self):
        """Keep a few packets inside functions while the tables change, for as long as the controller allows for."""
        source, packet = self.rng.choice(self.packets)
        self.in_flight.append(
            (self.rig.now, source, packet, self.rightful(source, packet), self.rig.fake.walk(source, packet))
        )
        flying, self.in_flight = self.in_flight[-12:], []
        for index, (since, source, packet, rightful, walk) in enumerate(flying, 1):
            if self.rig.now - since >= IN_FLIGHT:
                continue
            if not (journey := next(walk) if index == len(flying) or self.rng.random() < 0.3 else None):
                self.in_flight.append((since, source, packet, rightful, walk))
            elif rightful and (now := self.rightful(source, packet)) and self.protected & rightful:
                self.tally["delayed"] += since < self.rig.now
                self.judge(packet, rightful | now, journey, replies=False)


def upset(rig, rng, oracle, number):
    """Do one thing to the controller or to a switch, and return its name."""
    service, switch = rig.service, rng.choice(list(rig.switches.values()))
    active = sorted(each["id"] for each in service.requests(None, 100)["requests"])
    weights = {"submit": 9, "depart": len(active) / 2, "drain": 4, "cut": 2, "mend": 5, "slow": 1.5, "full": 1}
    weights |= {"picky": 0.7, "drop": 1, "reboot": 1, "tamper": 0.5, "restart": 0.7, "reload": 0.6, "crash": 0.3}
    weights["reload"] *= 3 if service.network.has_routes else 1
    weights |= {"rebuild": 1.5, "replug": 2, "fail over": 3} if service.network.legs else {}
    weights |= {"launcher": 2} if rig.launcher else {}
    weights |= {"rebalance": 1.5} if rig.tracks else {}
    (what,) = rng.choices(list(weights), list(weights.values()))
    if what == "submit" and "h5" in service.network.nodes:
        document = way_out(rng, f"r{number}")
        document["match"] = listed(rig, rng, document["match"])
        service.submit(document if "action" in document else document | tracking(rig, rng))
    elif what == "submit":
        more = {"chain": rng.choice(CHAINS), "match": rng.choice(MATCHES), "from": rng.choice(("h1", "h1", "h3"))}
        if service.network.has_routes and more["from"] == "h1":
            more["match"] = more["match"] | {"ip_version": 4} | rng.choice(PARTS)
        more["match"] = listed(rig, rng, more["match"])
        service.submit(wish(f"r{number}", bandwidth=rng.randint(3, 14), **more, **tracking(rig, rng)))
    elif what == "depart":
        service.depart(rng.choice(active))
    elif what == "drain":
        nodes = [name for name in ("m1", "m2", "h5") if name in service.network.nodes]
        part = rng.choice([*(("node", name) for name in nodes), *(("link", name) for name in TRUNKS)])
        service.drain(*part, True, grace=rng.choice((0, 600, 600)) if rig.tracks else 0)
    elif what == "rebalance":
        service.rebalance(grace=rng.choice((0, 600)))
    elif what == "cut":
        rig.set_link(rng.choice(TRUNKS), False)
    elif what == "mend":
        heal(rig, lambda: rng.random() < 0.6)
    elif what == "slow" and switch.line:
        switch.line.delay, switch.line.frozen = rng.choice((0.004, 0.03, 0.4)), rng.random() < 0.2
    elif what == "full":
        switch.capacity, switch.meter_capacity = len(switch.rules()) + rng.randint(0, 8), len(switch.meters) + 1
    elif what == "picky":
        switch.refuse = lambda rule: fake_switch.BAD_MATCH if rule.actions and rng.random() < 0.1 else None
    elif what in ("drop", "reboot") and switch.line:
        switch.line.hang_up()
        if what == "reboot":
            switch.reboot()
    elif what == "rebuild" and switch.line:
        switch.line.hang_up()
        switch.reboot()
        named = [port for port in switch.ports if "-eth" not in switch.port_name(port)]
        rig.renumber(switch.name, dict(zip(named, rng.sample(named, len(named)), strict=True)))
        oracle.in_flight = []
    elif what == "replug":
        port = rng.choice([port for port in switch.ports if "-eth" not in switch.port_name(port)])
        rig.renumber(switch.name, {port: 100 + number})
        oracle.in_flight = []
    elif what == "fail over":
        leg = rng.choice(list(LEGS))
        rig.set_link(rng.choice(list(LEGS)), False)
        rig.set_link(leg, True)
        rig.use_leg(leg[:2], leg)
    elif what == "launcher":
        launcher, name = rig.launcher, rng.choice(sorted(rig.launcher.ports))
        launcher.seconds, launcher.stopped_ports[name] = rng.choice((0, 0.05, 2)), rng.choice(("down", "up"))
        launcher.faults[rng.choice(("start", "stop")), name] = rng.choice(("fails", "hangs", None))
    elif what == "tamper" and switch.line and switch.meters and not oracle.doubtful:
        oracle.tampered(switch)
        switch.remove(rng.sample(list(switch.flows), rng.choice((1, len(switch.flows)))) if switch.flows else ())
        switch.remove_meter(rng.choice(sorted(switch.meters)))
    elif what == "restart":
        rig.restart()
        for name in rng.sample(sorted(rig.switches), rng.randint(2, 4)):
            rig.plug_in(name)
    elif what == "crash":
        rig.switching.reconciler.start_over()
    elif what == "reload":
        rig.topology["dataplane"] = {"max_meters": rng.choice((5, 400, 9000)), "max_tags": rng.choice((6, 9000))}
        rng.choice(rig.topology["links"][: len(TRUNKS)])["capacity"] = rng.choice((CAPACITY // 2, CAPACITY))
        if service.network.has_routes:  # h4 comes or goes, so it takes a part of h2's prefix, or shares it
            nodes = rig.topology["nodes"] = dict(rig.topology["nodes"])
            if not nodes.pop("h4", None):
                route = rng.choice(("0.0.0.0/0", "128.0.0.0/3")) if "h5" in nodes else "198.51.100.128/26"
                nodes["h4"] = {"kind": "host", "ip": "240.0.0.4", "routes": [route]}
        service.reload(force=True)
    return what


def update(rig, rng):
    """Change some keys of an active request, if there is one."""
    patch, service = {}, rig.service
    active = sorted((e for e in service.entries()[1] if e.request.action != "drop"), key=lambda entry: entry.seq)
    if rng.random() < 0.5:
        patch["bandwidth"] = rng.randint(3, 25)
    if rng.random() < 0.4:
        patch["chain"] = rng.choice(WAYS_OUT if "h5" in service.network.nodes else CHAINS)
    if rng.random() < 0.4:
        patch["match"] = {"protocol": None, "dst_port": None} | listed(rig, rng, rng.choice(MATCHES))
    if rng.random() < 0.15:
        patch |= {"avoid": rng.choice(TRUNKS)} if service.network.has_routes else {"from": rng.choice(("h1", "h3"))}
    if rig.tracks and rng.random() < 0.3:
        patch |= {"stateful": None, "split": None} | tracking(rig, rng)
    if active:
        service.update(rng.choice(active).id, patch)
    return "update"


def apply(rig, rng, number):
    """Apply the export with one request pruned, one resized, one renamed, and two that swap their matches."""
    documents = [json.loads(text) for text in rig.service.export()]
    rng.shuffle(documents)
    if len(documents) < 4:
        return "nothing"
    _, resized, one, other, *rest = documents
    resized |= {} if "action" in resized else {"bandwidth": rng.randint(3, 20)}
    if (one["from"], one["to"]) == (other["from"], other["to"]):
        one["match"], other["match"] = other["match"], one["match"]
    if rest:
        rest[0]["id"] = f"r{number}"
    rig.service.apply([resized, one, other, *rest], prune=True)
    return "apply"


def heal(rig, chance=lambda: True):
    state = rig.service.network_state()
    if rig.launcher and chance():
        rig.launcher.faults.clear()
    for kind in ("link", "node"):
        for name in [part["id"] for part in state[f"{kind}s"] if part["drained"]]:
            rig.service.drain(kind, name, not chance())
    for name, switch in rig.switches.items():
        if chance():
            switch.capacity, switch.meter_capacity, switch.refuse = 10**9, 10**9, lambda rule: None
            line = switch.line or rig.plug_in(name)
            line.delay, line.frozen = 0.0005, False
            for port in [port for port, up in switch.ports.items() if not up]:
                switch.set_port(port, True)


@pytest.mark.parametrize("seed", dict.fromkeys((*SEEDS, *FOUND_FAULTS, 1011, 1015, 2001, 2004)))
def test_no_packet_skips_its_chain_whatever_happens(seed, tmp_path, caplog, monkeypatch):
    """The odd seeds also change requests in place, and a third have switches that cannot run the pipeline.

    A quarter have functions on demand. Usage is measured, except where that would change a seed that found a fault.
    From seed 1000 on, matches have lists, and from 2000 on, lists of requests are applied.
    """
    caplog.set_level(logging.INFO, "pathfold.events")
    rng, done = random.Random(seed), Counter()
    topology = {1: CABLED, 2: CABLED, 3: GATEWAYS}.get(seed % 12, WAY_OUT if seed % 12 > 5 else TOPOLOGY)
    monkeypatch.setattr(FakeNetwork, "ties_may_drop", topology is not TOPOLOGY)
    built = on_demand(topology, rng) if seed % 12 in (2, 5, 8) else topology
    policy = AnyCandidate if seed in SEEDS and seed % 5 == 2 else None  # it chooses walks at random
    built = built | {"admission": {"policy": "greedy"}}
    rig = Rig(tmp_path / "state.db", rng.choice((1, 600)), rng, seed in SEEDS, policy, **built)
    rig.tracks, rig.lists = seed % 12 in (2, 4, 5, 7, 8), seed >= 1000
    try:
        rig.topology["links"] = [dict(link) for link in rig.topology["links"]]
        if seed % 3 == 1:
            flatten_some(rig, rng)
        traffic, oracle = SteadyTraffic(rig), Oracle(rig.connect(), rng)
        rig.after_message = lambda kind: (traffic.after_message(kind), oracle.check(kind))
        for number in range(120 if topology is TOPOLOGY else 70):
            oracle.look()
            try:
                if seed >= 2000 and rng.random() < 0.15:
                    done[apply(rig, rng, f"{number}a")] += 1
                    oracle.look()
                done[update(rig, rng) if seed % 2 and rng.random() < 0.35 else upset(rig, rng, oracle, number)] += 1
            except (ConflictError, NotServableError):
                done["refused"] += 1
            oracle.look()
            rig.run(rng.choice((0, 0.0007, 0.0017, 0.003, 0.06, 0.06, 1.2)))
            for name in (name for name, switch in rig.switches.items() if not (switch.line or switch.flows)):
                traffic.restart(name)
            traffic.check()
        heal(rig)
        assert rig.run(200, rig.at_rest)
        for switch in rig.switching.reconciler.switches.values():
            if "icmp_errors" in switch.refuses:  # those are left to the next audit
                switch.request_audit()
        rig.run(2 * ANSWER_TIMEOUT)  # a host whose port has come up is asked for its MAC
        assert rig.run(200, rig.at_rest) and rig.exact(), rig.difference
        if rig.measures:
            traffic.check_at_rest()
        assert not [record.exc_text for record in caplog.records if record.exc_info]
        assert oracle.tally["delivered"] > 50, (oracle.tally, done)
        status, events = rig.service.status(), rig.service.history(10_000)["events"]
        assert not (status["commit_error"] or status["dead_threads"]), status
    finally:
        rig.service.close()
    check_log(caplog, events)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_planned_move_loses_no_packet(make_rig, seed):
    """Links, servers and uplinks are drained, and requests leave. The others lose nothing at any message."""
    rng, links = random.Random(seed), [link | {"capacity": 1000} for link in WAY_OUT["links"]]
    nodes = WAY_OUT["nodes"] | {
        "m1": TOPOLOGY["nodes"]["m1"] | {"functions": ["a", "b"]}
    }  # a NAT cannot move its state
    rig = make_rig(rng=rng, nodes=nodes, links=links, admission={"policy": "greedy"})
    flatten_some(rig, rng)
    chains = ("nat", "a nat", "b nat", "a b nat", "r nat")
    rig.connect().submit_many(
        [
            wish(
                f"r{port}{host}", to=list(SINKS), chain=rng.choice(chains), match={"protocol": "udp", "dst_port": port}
            )
            | {"from": host}
            for port in (53, 54)
            for host in ("h1", "h3")
        ]
    )
    sources = {"h1": "10.1.0.5", "h3": "64.0.0.7"}
    flows = [(host, Packet(src, "198.51.100.7", 17, 999, port)) for port in (53, 54) for host, src in sources.items()]
    lost = set()

    def look(kind):
        for host, packet in flows if kind == fake_switch.FLOW_MOD else ():
            there = rig.fake.send(host, packet)
            if not (there.host and rig.fake.send(there.host, there.packet.reply()).host == host):
                lost.add((host, packet))

    rig.after_message = look
    for name in rng.sample(("m1", *SINKS, *TRUNKS), 5):
        rig.drain(name)
        assert rig.run(20, rig.at_rest) and rig.exact(), rig.difference
        assert rig.service.status()["accepted"] == len(flows) and not lost, name
        rig.drain(name, False)
        if len(flows) > 2:
            host, packet = flows.pop(rng.randrange(len(flows)))
            rig.depart(f"r{packet.dst_port}{host}")
