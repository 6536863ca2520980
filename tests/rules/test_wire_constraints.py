"""What the wire constraints refuse, how they rank overlapping requests, and how they hand out ids."""

import copy
import random
from itertools import pairwise

import pytest

from ryu_app import parse_network, parse_request
from ryu_app.admission.tasks import Allowance
from ryu_app.rules import match_index, overlap
from ryu_app.rules.compiler import compile_entry, request_meters, rule_counts
from ryu_app.rules.id_pool import IdPool
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state.live_engine import LiveEngine
from tests.switches.rig import TRIANGLE, grown, wish

NAPT = {"nat": {"snat": "192.0.2.1", "snat6": "fd99::1"}}
BACK = {"from": "h2", "to": "h1"}


def make_engine(*servers, **topology):
    document = copy.deepcopy(TRIANGLE) | topology
    for number, functions in enumerate(servers, 1):
        document["nodes"][f"m{number}"] = {"kind": "server", "capacity": 1000, "functions": functions}
        document["links"] += [{"ends": [f"m{number}", "s3"], "capacity": 1000}] * (number > 1)
    network = parse_network(document)
    return LiveEngine(network, WireConstraints(network))


def verdict(engine, *args, **more):
    entry = engine.arrive(wish(*args, **more))
    return "accepted" if entry.accepted else engine.reason(entry).code


def priority(engine, *args, **more):
    return engine.arrive(wish(*args, **more)).allocation.priority


def test_hosts_share_a_nat_that_keeps_them_apart():
    engine = make_engine()
    assert {verdict(engine, host, chain="nat", **{"from": host}) for host in ("h1", "h3")} == {"accepted"}


def test_behind_one_address_requests_must_end_alike_or_differ_in_what_survives():
    engine = make_engine(NAPT | {"a": {}})
    assert verdict(engine, "first", 80, chain="nat") == "accepted"
    assert verdict(engine, "other port", 81, chain="nat a", **{"from": "h3"}) == "accepted"
    assert verdict(engine, "same ending", "79-80", chain="a nat", **{"from": "h3"}) == "accepted"
    engine.depart("same ending")
    assert verdict(engine, "same port", 80, chain="nat a", **{"from": "h3"}) == "ambiguous"
    message = engine.reason(engine.entries["same port"]).message
    assert "nat on m1" in message and "request 'first'" in message and "the same functions and links to h2" in message
    assert [entry.id for entry in engine.depart("first")] == ["same port"]
    ways = [
        {"match": {"protocol": "udp", "src_port": 1000 + n}, "chain": c}
        for n, c in enumerate(("nat", "a nat", "nat a"))
    ]
    assert [verdict(engine, str(way), **way) for way in ways] == ["accepted", "accepted", "ambiguous"]


def test_requests_that_share_an_address_take_the_same_links_beyond_it_and_move_together():
    engine = make_engine(NAPT)
    engine.arrive(wish("first", chain="nat", avoid="s2-s3"))
    engine.arrive(wish("second", chain="nat", **{"from": "h3"}))
    engine.update("first", {"avoid": None})

    def endings():
        return {entry.realization.segments[-1].links for entry in engine.entries.values()}

    assert endings() == {("m1-s3", "s1-s3", "s1-s2", "h2-s2")}
    engine.set_down(["s1-s2"])
    assert endings() == {("m1-s3", "s2-s3", "h2-s2")}


def test_a_displaced_request_keeps_the_replies_to_its_translated_address():
    engine = make_engine({"nat": {"snat": "192.0.2.0/31"}})
    engine.arrive(wish("first", 80, chain="nat"))
    assert [entry.accepted for entry in engine.set_down(["h1-s1"])] == [False]
    assert verdict(engine, "same port", 80, chain="nat", **{"from": "h3"}) == "ambiguous"
    assert verdict(engine, "other port", 81, chain="nat", **{"from": "h3"}) == "accepted"
    assert [entry.id for entry in engine.depart("first")] == ["same port"]


@pytest.mark.parametrize("first", ["voice", "rest"])
@pytest.mark.parametrize(
    ("router", "rest", "answer"),
    [({}, "r", "ambiguous"), ({}, "a r a", "accepted"), ({"keeps_dscp": True}, "r", "accepted")],
)
def test_a_mark_alone_does_not_keep_two_chains_apart_behind_a_router(first, router, rest, answer):
    engine = make_engine({"r": {"mode": "routed"} | router, "a": {}})
    ways = {"voice": {"chain": "r a", "match": {"dscp": 46}}, "rest": {"chain": rest}}
    assert verdict(engine, first, **ways.pop(first)) == "accepted"
    [(second, way)] = ways.items()
    assert verdict(engine, second, **way) == answer
    assert answer == "accepted" or "keeps_dscp" in engine.reason(engine.entries[second]).message


def test_another_instance_is_chosen_where_one_would_be_ambiguous():
    engine = make_engine(*[{"router": {"mode": "routed"}}] * 2)
    stops = engine.arrive(wish("twice", chain="router router")).realization.stops
    assert {stop.node for stop in stops[1:-1]} == {"m1", "m2"}
    assert verdict(engine, "thrice", 80, chain="router router router") == "ambiguous"


def test_candidate_hosts_avoid_a_pair_that_is_taken_or_the_same_host():
    engine = make_engine()
    engine.arrive(wish("taken"))
    assert engine.arrive(wish("either", **{"from": ["h1", "h2", "h3"]})).realization.stops[0].node == "h3"
    assert verdict(engine, "neither", **{"from": ["h1", "h3"]}) == "same_traffic"
    assert verdict(engine, "itself", to="h1") == "same_host"


@pytest.mark.parametrize(("limit", "code"), [("max_tags", "no_tag"), ("max_meters", "no_meter")])
def test_running_out_is_a_standby_reason(limit, code):
    engine = make_engine(dataplane={limit: 2})
    assert [verdict(engine, f"r{port}", port) for port in (1, 2, 3)] == ["accepted", "accepted", code]
    assert f"dataplane.{limit}" in engine.reason(engine.entries["r3"]).message
    assert [entry.id for entry in engine.depart("r1")] == ["r3"]


def test_the_narrower_wins_then_the_earlier():
    engine = make_engine()
    everything, back = priority(engine, "everything"), priority(engine, "back", **BACK)
    web, by_source = priority(engine, "web", 80), priority(engine, "source", match={"protocol": "tcp", "src_port": 9})
    assert web > by_source > priority(engine, "range", "70-90") > everything > back


def test_nested_ranges_find_their_place_in_any_order():
    engine, ends = make_engine(), random.Random(1).sample(range(2, 65536), 100)
    ranks = {end: priority(engine, f"r{end}", f"1-{end}") for end in ends}
    assert sorted(ends, key=ranks.get, reverse=True) == sorted(ends) and len(set(ranks.values())) == len(ends)


def test_services_in_both_directions_never_use_up_the_priorities():
    engine = make_engine()
    ranks = {priority(engine, f"r{port}", port, bandwidth=0.01, **BACK if port % 2 else {}) for port in range(1, 400)}
    assert len(ranks) == 2


def test_a_rollback_leaves_the_constraints_as_they_were():
    engine = make_engine(NAPT)
    mark, body = engine.book.mark(), {"benefit": 1e6, "from": "h1", "to": "h2", "bandwidth": 1, "chain": "nat"}
    bodies = [body | {"match": {"protocol": "tcp", "dst_port": port}} for port in range(1, 30)]
    engine.queue.arrive([parse_request(each, engine.network) for each in bodies], Allowance())
    assert len(engine.entries) == 29 and not engine.standby
    engine.queue.roll_back(mark)
    assert verdict(engine, "everything", chain="nat", **{"from": "h3"}) == "accepted"


def test_ids_rotate_and_stay_small():
    pool, taken = IdPool(1000, 10**6, spare=4), []
    for _ in range(9):
        pool.take(number := pool.peek())
        pool.give_back(number)
        taken.append(number - 1000)
    assert taken == [0, 1, 2, 3, 0, 1, 2, 3, 0]


def test_rules_do_not_depend_on_other_requests():
    engine = make_engine()
    entries = [engine.arrive(wish(f"r{port}", port, chain="firewall")) for port in range(1, 50)]
    assert {rule_counts(engine.network, entry.request, entry.realization).total() for entry in entries} == {2 * (4 + 2)}


@pytest.mark.parametrize(
    ("duplex", "rates"),
    [("shared", [("s1", 10000), ("s3", 4000), ("s2", 4000)]), ("full", [("s1", 10000), ("s3", 4000), ("s2", 400)])],
)
def test_meters_stand_at_each_ingress_and_where_the_demand_drops(duplex, rates):
    engine = make_engine(duplex=duplex)
    graph = {
        "vertices": {"s": {"at": "h1"}, "f": {"function": "firewall", "demand": 1}, "t": {"at": "h2"}},
        "edges": [{"from": "s", "to": "f", "demand": 10}, {"from": "f", "to": "t", "demand": 4}],
    }
    entry = engine.arrive({"benefit": 1e6, "graph": graph})
    assert [(f"s{meter.dpid}", meter.rate) for meter in request_meters(engine.network, entry)] == rates
    last_of_the_replies = [*compile_entry(engine.network, entry).rules.values()][-1]
    assert last_of_the_replies.meter == (entry.allocation.meters[0] if duplex == "shared" else None)


def test_without_policing_there_are_no_meters():
    engine = make_engine(dataplane={"policing": False})
    meters, rules, _ = compile_entry(engine.network, engine.arrive(wish("a")))
    assert not meters and {each.meter for each in rules.values()} == {None}


def test_a_displaced_request_keeps_its_place():
    engine = make_engine(NAPT)
    web = engine.arrive(wish("web", 80, chain="nat", avoid="s1-s3"))
    engine.set_down(["s1-s2"])
    assert engine.entries["web"].former is web.realization and engine.entries["web"].allocation == web.allocation
    assert verdict(engine, "twin", 80) == "same_traffic"
    assert priority(engine, "range", "70-90") < web.allocation.priority
    engine.set_down([])
    assert engine.entries["web"].accepted and engine.entries["web"].allocation.priority == web.allocation.priority
    engine.set_down(["s1-s2"])
    assert [entry.id for entry in engine.depart("web")] == ["twin"]


def _random_match(rng):
    def ports():
        low = rng.randint(1, 60)
        return rng.choice([low, f"{low}-{low + rng.randint(1, 30)}", f"{low},{low + 20}-{low + 25}"])

    sides = rng.choice([["dst_port"], ["dst_port"], ["src_port"], ["src_port", "dst_port"]])
    extra = rng.choice([{}, {}, {"dscp": rng.randint(1, 2)}, {"ip_version": rng.choice([4, 6])}])
    return {"protocol": rng.choice(["tcp", "udp"])} | {side: ports() for side in sides} | extra


@pytest.mark.parametrize("seed", range(4))
def test_the_index_decides_as_a_scan_does(seed, monkeypatch):
    monkeypatch.setattr(match_index, "_PAGE", 8)
    rng, servers = random.Random(seed), (NAPT | {"router": {"mode": "routed"}}, {"nat": None})
    indexed, scanning = make_engine(*servers), make_engine(*servers)
    for step in range(250):
        if indexed.entries and rng.random() < 0.25:
            call, argument = "depart", rng.choice(list(indexed.entries))
        elif rng.random() < 0.05:
            call, argument = "set_down", rng.choice([[], ["s1-s2"], ["m1"]])
        else:
            more = rng.choice([{}, {}, BACK, {"from": "h3"}]) | {"symmetric": rng.random() < 0.8, "bandwidth": 0.01}
            chain = rng.choice(["", "nat", "router", "router nat"])
            call, argument = "arrive", wish(f"r{step}", match=_random_match(rng), chain=chain, **more)
        with monkeypatch.context() as patch:
            patch.setattr(overlap, "_FEW", 10**6)
            scanning.queue.placer.failures.clear()
            expected = getattr(scanning, call)(argument)
        assert getattr(indexed, call)(argument) == expected


def test_overlapping_ranges_cost_near_linear_work():
    def steps(count):
        engine = make_engine()
        for n in range(count):
            assert verdict(engine, f"r{n}", f"{1000 + n}-{9000 + n}", chain="nat", bandwidth=0.01) == "accepted"
        return engine.constraints._inner.steps

    assert steps(400) < 5 * steps(100)


def test_rules_count_as_work():
    engine = make_engine(*[{"router": {"mode": "routed"}}] * 40)
    match = {"protocol": "tcp", "src_port": "1-65534", "dst_port": "1-65534"}
    graph = {
        "vertices": {"s": {"at": "h1"}, "t": {"at": "h2"}}
        | {f"v{n}": {"function": "router", "at": f"m{n}"} for n in range(1, 41)},
        "edges": [{"from": a, "to": b, "demand": 1} for a, b in pairwise(["s", *(f"v{n}" for n in range(1, 41)), "t"])],
    }
    reason = engine.reason(engine.arrive({"benefit": 1e9, "graph": graph, "match": match}))
    assert reason.code == "search_limit" and "rules" in reason.message
    assert engine.arrive({"benefit": 1e9, "graph": graph}).accepted


def test_hosts_that_collide_in_a_pool_share_no_claim_though_the_other_ip_version_has_one_address():
    nat = {"mode": "routed", "snat": "192.0.2.0/31", "snat6": "fd99::1"}
    network = parse_network(grown({"m1": {"kind": "server", "capacity": 100, "functions": {"nat": nat}}}))
    engine = LiveEngine(network, WireConstraints(network))
    ends = {"to": "h2", "bandwidth": 1, "chain": "nat"}
    assert engine.arrive(ends | {"from": "h1"}).accepted
    assert engine.reason(engine.arrive(ends | {"from": "h3"})).code == "ambiguous"
    assert engine.arrive(ends | {"from": "h3", "match": {"ip_version": 6}}).accepted
