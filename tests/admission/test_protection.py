"""Admission of protected requests: what is reserved and priced, why one waits, and what a cut does."""

import random
from collections import Counter

import pytest

from ryu_app import Engine, InputError
from ryu_app.model.backup import between_switches
from tests.plain_engine import PlainEngine
from tests.rules.protected_walks import random_network, random_request


def network(trunks, hosts=("s1", "s2"), policy="greedy", **more):
    """``trunks`` gives each link's capacity by its ends. Host hN is on the Nth switch of ``hosts``."""
    nodes = {name: {"kind": "switch"} for ends in trunks for name in ends.split("-")}
    nodes |= {f"h{n}": {"kind": "host"} for n in range(1, len(hosts) + 1)}
    links = [{"ends": ends.split("-"), "capacity": capacity} for ends, capacity in trunks.items()]
    links += [{"ends": [f"h{n}", switch], "capacity": 1e4} for n, switch in enumerate(hosts, 1)]
    return {"nodes": nodes, "links": links, "admission": {"policy": policy}} | more


def wish(name, source="h1", sink="h2", bandwidth=10, **more):
    return {"id": name, "benefit": 1e9, "from": source, "to": sink, "bandwidth": bandwidth, "protect": True} | more


def loads(engine):
    found = zip(engine.network.resources, engine.loads, strict=True)
    return {
        r.name + (f" from {r.leaving}" if r.leaving else ""): load for r, load in found if load and r.name[0] == "s"
    }


TRIANGLE = {"s1-s2": 100, "s1-s3": 100, "s3-s2": 100}
RING = {"s1-s2": 100, "s2-s3": 100, "s3-s4": 100, "s4-s5": 100, "s5-s1": 100}
# Two pairs of switches, whose only ways round both cross s5-s6.
SHARED = dict.fromkeys(("s1-s2", "s3-s4", "s1-s5", "s3-s5", "s6-s2", "s6-s4"), 100) | {"s5-s6": 10}
FOUR = ("s1", "s2", "s3", "s4")


@pytest.mark.parametrize(
    ("more", "symmetric", "expected"),
    [
        ({}, True, {"s1-s2": 20, "s2-s3": 20, "s3-s4": 10, "s4-s5": 10, "s5-s1": 10}),
        ({}, False, {"s1-s2": 20, "s2-s3": 10, "s3-s4": 10, "s4-s5": 10, "s5-s1": 10}),
        (
            {"duplex": "full"},
            True,
            dict.fromkeys(
                ("s1-s2 from s1", "s1-s2 from s2", "s2-s3 from s2", "s3-s4 from s4", "s4-s5 from s5", "s5-s1 from s1"),
                10,
            ),
        ),
    ],
)
def test_the_way_back_to_a_detours_start_is_reserved_too(more, symmetric, expected):
    engine = Engine(network(RING, ("s1", "s3"), **more))
    engine.arrive(wish("a", symmetric=symmetric))
    assert loads(engine) == expected
    engine.depart("a")
    assert not any(engine.loads)


def test_backups_share_room_unless_one_cut_would_use_both():
    engine = Engine(network(SHARED, FOUR))
    only = {"avoid": ["s3-s4"]}, {"avoid": ["s1-s2"]}
    assert engine.arrive(wish("a", **only[0])).accepted and engine.arrive(wish("b", "h3", "h4", **only[1])).accepted
    assert loads(engine)["s5-s6"] == 10
    reason = engine.reason(engine.arrive(wish("c", **only[0])))
    assert (
        reason.code == "no_backup"
        and "link s1-s2 has no detour" in reason.message
        and "on link s5-s6" in reason.message
    )
    assert engine.depart("b") == [] and [entry.id for entry in engine.depart("a")] == ["c"]


def test_a_backup_is_priced_and_the_benefit_that_the_reason_names_is_enough():
    engine = Engine(network(TRIANGLE, policy="accstdby"))
    engine.arrive(wish("first", bandwidth=30))
    alone = engine.quote(wish("x", protect=False)).realization.weight
    reason = engine.reason(engine.quote(wish("x", benefit=alone * 1.01)))
    assert reason.code == "price" and "is for its backup" in reason.message
    needed = float(reason.message.split("a benefit of ")[1].split(",")[0])
    made = engine.arrive(wish("x", benefit=needed)).realization
    assert made.backup.weight > 0 and made.weight + made.backup.weight == pytest.approx(needed, rel=1e-3)


def test_one_that_waits_for_its_backups_price_gets_in_when_it_can_share():
    engine = Engine(network(SHARED | {"s5-s6": 100}, (*FOUR, "s5", "s6"), "accstdby"))
    engine.arrive(wish("load", "h5", "h6", 50, protect=False))
    price = engine.quote(wish("poor", avoid=["s3-s4"])).realization.backup.weight
    assert not engine.arrive(wish("poor", avoid=["s3-s4"], benefit=price / 2)).accepted
    engine.arrive(wish("rich", "h3", "h4", avoid=["s1-s2"]))
    assert engine.entries["poor"].accepted


def test_a_bridge_is_named_and_a_walk_within_one_switch_needs_no_backup():
    engine = Engine(network(TRIANGLE | {"s2-s4": 100}, ("s1", "s4", "s1")))
    reason = engine.reason(engine.arrive(wish("far")))
    assert reason.code == "no_backup" and "link s2-s4 has no detour: there is no other way" in reason.message
    state = engine.arrive(wish("near", sink="h3")).to_dict()
    assert state["protected"] and state["backup"]["detours"] == []
    assert {"condition": "protect", "requests": ["far", "near"]}.items() <= engine.broken_conditions()[-1].items()


def test_a_way_round_that_is_too_small_is_told_from_one_that_is_full():
    engine = Engine(network(TRIANGLE | {"s1-s3": 5}))
    message = engine.reason(engine.arrive(wish("a"))).message
    assert "too small for 10 Mbit/s, such as link s1-s3" in message and "others to leave" not in message


def test_a_walk_with_no_disjoint_twin_is_protected_piece_by_piece():
    trap = dict.fromkeys(("s1-s2", "s2-s3", "s3-s4", "s1-s5", "s5-s6", "s6-s3", "s2-s7", "s7-s8", "s8-s4"), 100)
    made = Engine(network(trap, ("s1", "s4"))).arrive(wish("a")).realization
    assert made.segments[0].nodes[1:-1] == ("s1", "s2", "s3", "s4") and len(made.backup.detours) == 2


def test_a_detour_that_would_be_too_slow_keeps_it_waiting():
    topology = network(TRIANGLE)
    for link in topology["links"][:3]:
        link["delay"] = 2
    engine = Engine(topology)
    reason = engine.reason(engine.arrive(wish("tight", max_delay=3.9)))
    assert reason.code == "no_backup" and "max_delay" in reason.message
    assert engine.arrive(wish("enough", max_delay=4)).accepted


def test_a_cut_takes_the_shared_room_and_the_other_backup_returns_when_there_is_more():
    engine = Engine(network(SHARED | {"s5-s6": 20}, (*FOUR, "s5", "s6")))
    engine.arrive(wish("plain", "h5", "h6", protect=False))
    engine.arrive(wish("a", avoid=["s3-s4"]))
    engine.arrive(wish("b", "h3", "h4", avoid=["s1-s2"]))
    assert {entry.id for entry in engine.set_down(["s1-s2"])} == {"a", "b"}
    assert all(entry.accepted for entry in engine.entries.values()) and loads(engine)["s5-s6"] == 20
    assert "on link s5-s6" in engine.entries["b"].to_dict()["unprotected"]["reason"]["message"]
    engine.arrive(wish("newcomer", "h5", "h6", protect=False, avoid=["s3-s4"]))
    assert engine.depart("plain") == [], "protection comes before a request that was never served"
    assert engine.entries["b"].to_dict()["protected"] and not engine.entries["a"].to_dict()["protected"]


def test_one_whose_switch_dies_is_served_without_protection_rather_than_dropped():
    engine = Engine(network(RING, ("s1", "s3")))
    engine.arrive(wish("a"))
    engine.set_down(["s2", "s4-s5"])
    assert engine.entries["a"].displaced
    [entry] = engine.set_down(["s2"])
    assert entry.to_dict()["unprotected"]["links"] == ["s5-s1", "s4-s5", "s3-s4"]


def test_a_skipped_function_is_taken_back_even_at_the_cost_of_protection():
    topology = network(TRIANGLE)
    topology["nodes"]["m1"] = {"kind": "server", "capacity": 100, "functions": ["ids"]}
    topology["links"].append({"ends": ["m1", "s3"], "capacity": 100})
    engine = Engine(topology)
    engine.arrive(wish("a", chain="ids", fail_open=["ids"]))
    [entry] = engine.set_down(["ids@m1"])
    assert entry.realization.skipped and entry.to_dict()["protected"]
    [entry] = engine.set_down(["s3-s2"])
    assert not entry.realization.skipped and not entry.to_dict()["protected"]


@pytest.mark.parametrize("value", ["maybe", 2, []])
def test_protect_must_be_a_flag(value):
    with pytest.raises(InputError, match=r"^protect"):
        Engine(network(TRIANGLE)).arrive(wish("a", protect=value))


def worked_out_afresh(engine):
    """Return each resource's load: the walks' own, and the most that any one cut adds."""
    own, by_cut = Counter(), {link: Counter() for link in engine.network.links}
    for made in filter(None, (entry.realization for entry in engine.entries.values())):
        for resource, demand in made.uses(engine.network):
            own[resource] += demand
        for cut, resource, demand in made.backup.uses(engine.network, made.segments) if made.backup else ():
            by_cut[cut][resource] += demand
    return [own[r] + max(each[r] for each in by_cut.values()) for r in range(len(engine.loads))]


@pytest.mark.parametrize("batch", range(2))
def test_the_speed_ups_change_no_decision_and_nobody_waits_in_vain(batch):
    tally = Counter()
    for seed in range(batch, 20, 2):
        rng = random.Random(seed)
        net = random_network(rng)
        quick, plain = engines = Engine(net), PlainEngine(net)
        trunks = [link for link in net.links if between_switches(net, link)]
        for number in range(40):
            draw = rng.random()
            if draw < 0.6 or not quick.entries:
                call, argument = Engine.arrive, random_request(rng, net, number)
            elif draw < 0.85:
                call, argument = Engine.depart, rng.choice(sorted(quick.entries))
            else:
                call, argument = Engine.set_down, rng.sample(trunks, rng.choice((0, 1, 1, 2)))
            for engine in engines:
                call(engine, argument)
            assert quick.entries == plain.entries, (seed, number)
            assert quick.loads == worked_out_afresh(quick)
            assert all(load <= each.capacity for load, each in zip(quick.loads, net.resources, strict=True))
            for entry in quick.standby:
                assert not quick.quote(entry.request).accepted, (seed, number, entry.id)
                tally[quick.reason(entry).code] += 1
    assert tally["no_backup"] > 100 and tally["price"] > 3, tally
