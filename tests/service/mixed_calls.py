"""Seeded calls that use every option at once, and the arithmetic that says whether their outcome is sound."""

from collections import Counter
from typing import NamedTuple

import pytest

from ryu_app.admission.state.quotas import Quota
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.access.token_file import Token, Tokens
from ryu_app.store.base import Contents, NoStore, StoreError

TRUNKS = ("s1-s2", "s2-s3", "s3-s4", "s4-s1", "s1-s3")
CAPACITY = 40
HOSTS = ("h1", "h2", "h3")
CHAINS = ("", "a", "b", "a b", "r", "a r", "copy", "a copy", "copy b", "a copy r", "a | b", "nat", "b nat")
PARTS = [
    *(("link", name) for name in TRUNKS * 2),
    *(("function", f"{name}@{server}") for name in ("a", "a", "b", "r", "copy") for server in ("m1", "m2")),
]
OPTIONS = {
    "protect": (0.3, [True]),
    "fail_open": (0.4, [["a"], ["a", "b", "r"]]),
    "max_delay": (0.25, [3, 5, 8]),
    "ttl": (0.2, [5, 15]),
    "borrow": (0.1, [False]),
    "symmetric": (0.1, [False]),
    "avoid": (0.1, [[name] for name in TRUNKS]),
    "reply_bandwidth": (0.3, [0, 1, 6, 14]),
    "while_waiting": (0.3, ["drop"]),
    "action": (0.08, ["drop"]),
    "split": (0.3, [2, 3, 4]),
    "stateful": (0.15, [True]),
}
CARRYING = ("bandwidth", "reply_bandwidth", "chain", "avoid", "protect", "max_delay", "fail_open", "split", "stateful")


def topology(rng, lend, legs=False, on_demand=False):
    """With ``legs``, h1 and h2 are bonded, and there is a router between two switches."""
    functions = {
        "a": {"delay": 1},
        "b": {"stateful": False},
        "r": {"mode": "routed"},
        "nat": {},
        "copy": {"mode": "tap"},
    }
    for name, start_cost in (("a", 3), ("nat", 0.01), ("copy", 1e4)) if on_demand else ():
        functions[name] |= {"on_demand": True, "idle_timeout": 0.2, "start_cost": start_cost}
    nodes = {f"s{n}": {"kind": "switch"} for n in (1, 2, 3, 4)} | {name: {"kind": "host"} for name in HOSTS}
    nodes |= {name: {"kind": "server", "capacity": 70, "functions": dict(functions)} for name in ("m1", "m2")}
    links = [{"ends": ends.split("-"), "capacity": CAPACITY, "delay": rng.choice((1, 1, 2))} for ends in TRUNKS]
    links += [{"ends": ends.split(), "capacity": 1000} for ends in ("h1 s1", "h2 s3", "h3 s2", "m1 s2", "m2 s4")]
    if legs:
        router = {"r": {"mode": "routed", "ports": [{"s1": "r-west"}, {"s3": "r-east"}]}}
        nodes |= {name: {"kind": "host", "bond": True} for name in ("h1", "h2")}
        nodes["m3"] = {"kind": "server", "capacity": 70, "functions": router}
        links += [{"ends": ends.split(), "capacity": 1000} for ends in ("h1 s4", "h2 s2", "m3 s1", "m3 s3")]
    for link in rng.sample(links[: len(TRUNKS)], rng.choice((0, 1, 2))):
        link["last_resort"] = True
    admission = {"policy": rng.choice(("greedy", "accstdby", "accstdby")), "lend": lend}
    return {"nodes": nodes, "links": links, "admission": admission, "duplex": rng.choice(("shared", "full"))}


def draw_body(rng, number):
    body = {"from": rng.choice(("h1", "h1", "h3")), "chain": rng.choice(CHAINS), "bandwidth": rng.randint(2, 12)}
    body |= {"benefit": rng.choice((0.1, 30, 1e6, None)), "match": {"protocol": "udp", "dst_port": 1000 + number}}
    if rng.random() < 0.08:
        body["match"] = {"protocol": "udp", "dst_port": rng.choice((None, "1000-1100"))}
    if number % 3 == 0:
        body["match"]["protocol"], body["description"] = ["tcp", "udp"], f"number {number}"
    body |= {key: rng.choice(values) if rng.random() < share else None for key, (share, values) in OPTIONS.items()}
    if body["symmetric"] is False:
        body["reply_bandwidth"] = body["split"] = body["stateful"] = None
    if body["protect"]:
        body["split"] = None
    body["fail_open"] = [name for name in body["fail_open"] or () if name in body["chain"].split()] or None
    return body


def draw_request(rng, number):
    body = draw_body(rng, number) | {"id": f"r{number}", "to": "h2", "tenant": rng.choice((None, None, "red"))}
    body["match"] = {key: value for key, value in body["match"].items() if value}
    body |= dict.fromkeys(CARRYING if body["action"] else ())
    return {key: value for key, value in body.items() if value is not None}


def full_id(body):
    return f"{body['tenant']}/{body['id']}" if "tenant" in body else body["id"]


def draw_version(rng, number, body):
    """Return a request's whole body with another bandwidth or chain, or with all but its owner drawn afresh."""
    fresh = {key: value for key, value in draw_request(rng, number).items() if key not in ("id", "tenant")}
    if "action" in body or "action" in fresh or rng.random() < 0.2:
        return {key: body[key] for key in ("id", "tenant") if key in body} | fresh
    key = rng.choice(("bandwidth", "bandwidth", "chain"))
    return {name: value for name, value in body.items() if (name, key) != ("fail_open", "chain")} | {key: fresh[key]}


def draw_list(rng, number, active):
    """Return the active requests' bodies as a user might edit them: with some changed, swapped, renamed or new."""
    bodies = [body for body in active if rng.random() < 0.9]
    rng.shuffle(bodies)
    for index, body in enumerate(bodies[: rng.randint(0, 2)]):
        bodies[index] = draw_version(rng, 800 + 200 * index + number, body)
    if len(bodies) > 1 and rng.random() < 0.7:
        key, (one, other) = rng.choice(("match", "match", "from")), bodies[-2:]
        bodies[-2:] = one | {key: other[key]}, other | {key: one[key]}
    if bodies and rng.random() < 0.3:
        bodies[0] = bodies[0] | {"id": f"renamed{number}"}
    return bodies + [draw_request(rng, 200 * part + number) for part in range(1, rng.randint(1, 3))]


class Call(NamedTuple):
    kind: str
    given: tuple = ()


def fallible_parts(network):
    return PARTS + [("link", link.id) for links in network.legs.values() for link in links]


def draw_call(rng, number, network, bodies, down, drained):
    """``bodies`` has what each active request asks for, by its id."""
    active = list(bodies)
    weights = {"submit": 10, "depart": len(active) / 4, "update": 7 * bool(active), "reload": 1.2, "restart": 0.6}
    weights |= {"fail": 2.5, "return": 1.3 * len(down), "drain": 2, "undrain": len(drained), "wait": 1, "quota": 0.6}
    weights |= {"groups": 0.7, "batch": 1.2, "rebalance": 1.5, "grace": 2.5, "apply": 3, "put": 1.5}
    [kind], body = rng.choices(list(weights), list(weights.values())), draw_body(rng, number)
    if kind == "submit":
        return Call(kind, (draw_request(rng, number),))
    if kind == "batch":
        return Call(kind, tuple(draw_request(rng, 200 * part + number) for part in (1, 2, 3)))
    if kind == "apply":
        return Call(kind, (draw_list(rng, number, bodies.values()), rng.random() < 0.7))
    if kind == "put":
        replaces = active and rng.random() < 0.7
        body = draw_version(rng, number, bodies[rng.choice(active)]) if replaces else draw_request(rng, number)
        return Call(kind, (full_id(body), body))
    if kind == "update" and body["action"]:
        return Call(kind, (rng.choice(active), {"action": "drop"} | dict.fromkeys(CARRYING)))
    if kind == "update":
        keys = {*rng.sample(sorted(body), rng.randint(1, 3)), *["bandwidth", "action"] * (rng.random() < 0.3)}
        return Call(
            kind,
            (rng.choice(active), {key: body[key] for key in sorted(keys | {"fail_open"} if "chain" in keys else keys)}),
        )
    among = {
        "depart": [(name,) for name in active],
        "fail": fallible_parts(network),
        "return": sorted(down),
        "drain": [("node", "m1"), ("node", "m2"), ("function", "a@m1"), *(("link", name) for name in TRUNKS)],
        "grace": [
            (kind, name, seconds)
            for kind, name in (
                ("node", "m1"),
                ("node", "m2"),
                ("function", "a@m1"),
                ("function", "nat@m2"),
                ("link", "s1-s2"),
            )
            for seconds in (3, 10)
        ],
        "rebalance": [(0,), (6,)],
        "undrain": sorted(drained),
        "groups": [(), (), ("s2",), ("s4",)],  # the switches that have none
        "quota": [(10,), (25,), (60,)],
        "reload": [
            *((link, "capacity", size) for link in range(5) for size in (CAPACITY // 2, CAPACITY)),
            *((link, "delay", delay) for link in range(5) for delay in (1, 3)),
            *((link, "last_resort", link % 2 == 0) for link in range(5)),
            *(("admission", "max_density", most) for most in (50, 100)),
            *((server, "capacity", size) for server in ("m1", "m2") for size in (25, 70)),
            *((server, "copy", there) for server in ("m1",) for there in (None, {"mode": "tap"})),
            *((server, "b", there) for server in ("m2",) for there in (None, {})),
        ],
    }
    return Call(kind, rng.choice(among.get(kind, [()])))


def change_topology(document, part, key, value):
    if isinstance(part, int):
        document["links"][part][key] = value
    elif part == "admission":
        document[part][key] = value
    elif key == "capacity":
        document["nodes"][part][key] = value
    else:
        functions = document["nodes"][part]["functions"] | {key: value}
        document["nodes"][part]["functions"] = {name: each for name, each in functions.items() if each is not None}


class Record(NoStore):
    """A store in memory, which outlives its controllers. ``batches`` are the commits that no follower has seen."""

    def __init__(self):
        self.settings, self.rows, self.events, self.batches, self.full = {}, {}, [], [], False
        self.refusals = 0

    def load(self):
        return Contents(dict(self.settings), sorted(self.rows.values()), self.events[-5:])

    def before_commit(self):
        pass

    def commit(self, batch):
        if self.full:
            self.refusals += 1
            raise StoreError("the disk is full")
        self.before_commit()
        self.settings |= batch.settings
        self.rows = {seq: row for seq, row in self.rows.items() if seq not in batch.departed}
        self.rows |= {row[0]: row for row in batch.requests}
        self.events += batch.events
        self.batches.append(batch)


class OneTenant(Keyring):
    """A token file with the tenant red, who may have ``most`` Mbit/s."""

    most = 25

    def __init__(self):
        super().__init__("tokens")

    def read(self):
        return Tokens(hash=Token("red", "tenant", Quota(frozenset(HOSTS), self.most), "hash"))


def crossings(network, demand, nodes, links, reply=0):
    ahead = [(network.link_resource[link, node], demand) for link, node in zip(links, nodes, strict=False)]
    return ahead + (crossings(network, reply, nodes[::-1], links[::-1]) if reply else [])


def load_of(network, made):
    """Return what a realization's walks and their copies put on each resource."""
    if made.others:
        return sum((load_of(network, walk) for walk in made.walks), Counter())
    uses = [use for segment in made.segments for use in crossings(network, *segment, made.reply)]
    uses += [use for tap in made.taps if tap.node for use in crossings(network, *tap.branch)]
    uses += [(network.server_resource[at.node], at.demand) for at in (*made.stops[1:-1], *made.taps) if at.node]
    load = Counter()
    for resource, demand in uses:
        load[resource] += demand
    return load


def under_cut(network, entry, cut):
    """Return what a cut adds to an accepted entry's load, and to its delay, as the switches turn its packets back."""
    load, delay, made = Counter(), 0, entry.realization
    for detour in made.backup.detours if made.backup else ():
        if cut in detour.protects:
            demand, nodes, links = made.segments[detour.segment]
            start, at, end = nodes.index(detour.nodes[0]), links.index(cut), nodes.index(detour.nodes[-1])
            uses = crossings(network, demand, detour.nodes, detour.links, made.reply)
            packets, replies = demand, made.reply
            if entry.request.symmetric and network.duplex == "shared":
                packets = replies = demand + made.reply
            uses += crossings(network, packets, nodes[start + 1 : at + 1], links[start:at])
            uses += crossings(network, replies, nodes[at + 1 : end], links[at + 1 : end])
            for resource, amount in uses:
                load[resource] += amount
            gained, saved = (*detour.links, *links[start:at] * 2), links[start:end]
            delay += sum(network.links[x].delay for x in gained) - sum(network.links[x].delay for x in saved)
    return load, delay


def parts_of(made):
    """Return the links, nodes and function instances of a walk, without its taps."""
    return {
        *(("link", link) for segment in made.segments for link in segment.links),
        *(("node", node) for segment in made.segments for node in segment.nodes),
        *(("function", f"{stop.function}@{stop.node}") for stop in made.stops[1:-1]),
    }


def check_walk(network, entry, made, out, body):
    """Check that a walk, accepted or on loan, is one that ``body`` asks for, and keeps off what is ``out``."""
    if body.get("action"):
        assert entry.accepted and made == entry.request.bare_walk and not entry.request.benefit, entry
        return
    assert entry.request.benefit == body.get("benefit", network.admission.max_density * body["bandwidth"]), entry
    shares, split = made.shares, body.get("split", 1)
    assert len(shares) + entry.missing_shares == split and (entry.accepted or split == 1), entry
    assert len({tuple(stop.function for stop in share.stops) for share in shares}) == 1, entry
    for share in shares:
        check_share(network, entry, share, out, body)


def check_share(network, entry, made, out, body):
    bandwidth, reply = (body.get(key, 0) / body.get("split", 1) for key in ("bandwidth", "reply_bandwidth"))
    passed = [stop.function for stop in made.stops[1:-1]]
    chains = [each.split() for each in body.get("chain", "").split("|")]
    assert any(
        passed == [name for name in chain if name != "copy" and name not in made.skipped]
        and len(made.taps) == chain.count("copy")
        for chain in chains
    ), entry
    assert {*made.skipped} <= {*body.get("fail_open", ())}, entry
    assert (made.stops[0].node, made.stops[-1].node) == (body["from"], body["to"]), entry
    for stop, before, after in zip(made.stops[1:-1], made.segments, made.segments[1:], strict=False):
        assert stop.node not in network.legs or before.links[-1] != after.links[0], entry
    assert all(segment.demand == pytest.approx(bandwidth) for segment in made.segments), entry
    assert made.reply == pytest.approx(reply), entry
    assert all(at.demand == pytest.approx(bandwidth + reply) for at in (*made.stops[1:-1], *made.taps)), entry
    detours = made.backup.detours if made.backup else ()
    links = {link for path in (*made.paths, *detours) for link in path.links}
    taps = {part for tap in made.taps if tap.node for part in (("node", tap.node), ("function", f"copy@{tap.node}"))}
    assert not out & (parts_of(made) | taps | {("link", link) for link in links}), entry
    assert links.isdisjoint(body.get("avoid", ())), entry
    delay = sum(network.links[link].delay for segment in made.segments for link in segment.links) + passed.count("a")
    assert made.delay == delay, entry
    if entry.accepted:
        delay += max(0, *(under_cut(network, entry, cut)[1] for cut in TRUNKS))
        assert bool(made.backup) == body.get("protect", False), entry
    assert delay <= body.get("max_delay", delay), entry
    for index, segment in enumerate(made.segments) if made.backup else ():
        covered = {cut for each in detours if each.segment == index for cut in each.protects}
        assert {*segment.links} & {*TRUNKS} <= {*covered, *made.backup.unprotected}, entry


def check_loads(engine, most_for_red):
    """Check the ledgers against the entries, and that nothing is overloaded under any one cut."""
    network, entries = engine.network, list(engine.entries.values())
    accepted, borrowers = [e for e in entries if e.accepted], [e for e in entries if e.borrowed]
    firm = sum((load_of(network, entry.realization) for entry in accepted), Counter())
    lent = sum((load_of(network, entry.borrowed) for entry in borrowers), Counter())
    cuts = [sum((under_cut(network, entry, cut)[0] for entry in accepted), Counter()) for cut in TRUNKS]
    for at, (resource, *booked) in enumerate(zip(network.resources, engine.loads, engine.borrowed_loads, strict=True)):
        assert booked == pytest.approx([firm[at] + max(cut[at] for cut in cuts), lent[at]]), resource
        assert sum(booked) <= resource.capacity + 1e-9, resource
    held, on_loan = (
        sum(max(e.request.demands, default=0) for e in some if e.request.tenant) for some in (accepted, borrowers)
    )
    assert not on_loan or held + on_loan <= most_for_red
    return held
