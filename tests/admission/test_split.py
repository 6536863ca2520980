"""``split: N``: equal shares that are accepted together, and that move, are lost and come back one by one."""

import random
import re
from collections import Counter
from dataclasses import replace

import pytest

from ryu_app import Engine, InputError, parse_network, parse_request
from ryu_app.admission.policies.place_first import PlaceFirst
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Reason
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.tasks import Allowance
from ryu_app.model.realization import Realization
from ryu_app.model.shares import course_of
from ryu_app.rules.wire_constraints import WireConstraints
from tests.random_cases import random_network, random_request

BIG = {"id": "big", "from": "a", "to": "b", "bandwidth": 90, "chain": "fw", "split": 3}


def star(servers=None, policy="greedy", links=(), **admission):
    """Hosts a, b and c and the servers, all on s1. A server is (capacity, functions)."""
    servers = servers or {name: (40, ["fw"]) for name in ("m1", "m2", "m3")}
    nodes = {"s1": {"kind": "switch"}} | {host: {"kind": "host"} for host in "abc"}
    nodes |= {name: {"kind": "server", "capacity": size, "functions": run} for name, (size, run) in servers.items()}
    cables = [{"id": f"to-{name}", "ends": [name, "s1"], "capacity": 1000} for name in nodes if name != "s1"]
    for cable in cables:
        cable |= dict(links).get(cable["ends"][0], {})
    return parse_network({"nodes": nodes, "links": cables, "admission": {"policy": policy} | admission})


def servers_of(entry):
    return [" ".join(stop.node for stop in walk.stops[1:-1]) for walk in entry.realization.shares]


@pytest.mark.parametrize("policy", ["greedy", "accstdby", "adaptive", PlaceFirst])
def test_three_instances_of_40_serve_90(policy):
    engine = Engine(star(), policy)
    assert not engine.quote(BIG | {"split": 1}).accepted
    entry = engine.arrive(BIG)
    assert sorted(servers_of(entry)) == ["m1", "m2", "m3"]
    assert [placement.walk.segments[0].demand for placement in entry.placements] == [30, 30, 30]
    state = engine.state(entry)
    assert [share["bandwidth"] for share in state["shares"]] == [30, 30, 30]
    assert state["realization"] == state["shares"][0]["realization"]
    engine.depart("big")
    assert not any(engine.loads)


def test_every_demand_is_divided_and_the_parts_fit_where_the_whole_does():
    engine = Engine(star({"m1": (20, ["fw"])}, links={"a": {"capacity": 200}}))
    entry = engine.arrive(BIG | {"bandwidth": 150, "reply_bandwidth": 50, "load": 20})
    assert {(walk.stops[1].demand, walk.reply) for walk in entry.realization.shares} == {(6.666666666, 16.666666666)}


def test_all_shares_are_accepted_or_none():
    engine = Engine(star())
    engine.arrive(BIG | {"id": "small", "bandwidth": 20, "split": 1})
    entry = engine.arrive(BIG)
    assert not entry.accepted and sum(engine.loads) == 20 * 5
    code, message = engine.reason(entry)
    assert code == "capacity" and "a place was found for 2 of its 3 shares" in message
    assert [each["condition"] for each in engine.broken_conditions()][-1] == "split"
    assert [each.id for each in engine.depart("small")] == ["big"]


def test_each_share_pays_the_prices_that_the_earlier_ones_leave():
    network = star({"m1": (100, ["fw"])}, "accstdby")
    apart = Engine(network)
    prices = [apart.arrive(BIG | {"id": f"r{n}", "bandwidth": 30, "split": 1}).realization.price for n in range(3)]
    engine = Engine(network)
    assert [walk.weight for walk in engine.quote(BIG).realization.shares] == pytest.approx(prices)
    entry = engine.arrive(BIG | {"benefit": sum(prices) * 0.99})
    code, message = engine.reason(entry)
    assert code == "price" and message.startswith("its 3 shares have a price of")
    needed = float(re.search(r"needs a benefit of ([^,]+),", message)[1])
    assert engine.state(engine.update("big", {"benefit": needed}).entry)["price"] == pytest.approx(sum(prices))


@pytest.mark.parametrize("slow", [{}, {"m3": {"capacity": 1}}], ids=["all", "one out of reach"])
def test_equal_prices_spread_the_shares(slow):
    engine = Engine(star({name: (999, ["fw", "ids"]) for name in ("m1", "m2", "m3")}, links=slow))
    walks = engine.arrive(BIG | {"chain": "fw ids", "split": 6}).realization.shares
    counts = Counter(place for walk in walks for place in walk.places[1:-1])
    assert set(counts.values()) == {3 if slow else 2}


def test_an_earlier_share_makes_way_for_a_later_one():
    engine = Engine(star({"m1": (90, ["fw", "ids"]), "m2": (90, ["fw"])}))
    assert servers_of(engine.arrive(BIG | {"chain": "fw ids"})) == ["m2 m1"] * 3


def test_the_shortest_route_is_given_up_where_it_blocks_both_others():
    names = ["s1-s2", "s2-s3", "s3-s4", "s1-s5", "s5-s6", "s6-s3", "s2-s7", "s7-s8", "s8-s4"]
    nodes = {f"s{n}": {"kind": "switch"} for n in range(1, 9)} | {host: {"kind": "host"} for host in "ab"}
    links = [{"ends": name.split("-"), "capacity": 10} for name in names]
    links += [{"ends": ends, "capacity": 20} for ends in (["a", "s1"], ["b", "s4"])]
    engine = Engine({"nodes": nodes, "links": links}, "greedy")
    assert engine.arrive({"from": "a", "to": "b", "bandwidth": 20, "split": 2}).accepted


def test_the_shares_take_another_course_together():
    engine = Engine(star({"m1": (60, ["fw"]), "m2": (90, ["ids"])}, links={"b": {"capacity": 60}}))
    entry = engine.arrive(BIG | {"chain": "fw | ids", "to": ["b", "c"]})
    assert {course_of(walk) for walk in entry.realization.shares} == {("a", "c", ("ids",))}


def test_only_the_share_that_must_takes_a_last_resort():
    engine = Engine(star({"m1": (999, ["fw"]), "m2": (60, ["fw"])}, links={"m1": {"last_resort": True}}))
    assert sorted(servers_of(engine.arrive(BIG))) == ["m1", "m2", "m2"]


def test_a_failure_moves_only_the_share_that_it_touches():
    engine = Engine(star({f"m{n}": (999, ["fw"]) for n in range(1, 5)}))
    before = engine.arrive(BIG).realization.shares
    [entry] = engine.set_down([f"fw@{before[1].stops[1].node}"])
    after = entry.realization.shares
    assert (after[0], after[2]) == (before[0], before[2])
    assert after[1].stops[1].node not in {walk.stops[1].node for walk in before}


def test_a_switch_that_refuses_costs_only_the_share_through_it():
    pairs = "a-s1 b-s1 s1-s2 m1-s2 m2-s1 m3-s1"
    nodes = {name: {"kind": "server", "capacity": 40, "functions": ["fw"]} for name in ("m1", "m2", "m3")}
    nodes |= {"a": {"kind": "host"}, "b": {"kind": "host"}, "s1": {"kind": "switch"}, "s2": {"kind": "switch"}}
    links = [{"ends": pair.split("-"), "capacity": 1000} for pair in pairs.split()]
    network = parse_network({"nodes": nodes, "links": links})
    engine, refused = (
        Engine(network, _constraints=WireConstraints(network)),
        Reason("rule_refused", "it refused a rule"),
    )
    entry = engine.arrive(BIG)
    rest = [each for each in entry.placements if each.walk.stops[1].node != "m1"]
    engine.book.constraints.set_limit(Limit("s2", "request", "big"), 0, refused)
    engine.queue.rerouting.retire(entry, refused)
    engine.queue.work(Allowance())
    assert list(engine.entries["big"].placements) == rest


def test_a_share_with_no_place_is_lost_and_comes_back_before_those_who_wait():
    changes = []
    engine = Engine(star(), on_change=changes.append)
    before = engine.arrive(BIG | {"benefit": 90}).realization.shares
    engine.arrive(BIG | {"id": "rich", "bandwidth": 30, "split": 1, "benefit": 1e6})
    [entry] = engine.set_down([before[0].stops[1].node])
    assert entry.realization.shares == before[1:] and engine.state(entry)["missing_shares"] == 1
    assert all(change.after.accepted for change in changes if change.id == "big") and engine.benefit == 60
    [entry] = engine.set_down([])
    assert entry.realization.shares[:2] == before[1:] and not entry.missing_shares and engine.benefit == 90


def test_with_no_share_left_it_is_displaced_and_returns_on_what_there_is():
    engine = Engine(star())
    engine.arrive(BIG)
    [entry] = engine.set_down(["m1", "m2", "m3"])
    assert entry.displaced and engine.reason(entry).code == "no_route" and not any(engine.loads)
    assert servers_of(engine.set_down(["m1", "m3"])[0]) == ["m2"]
    assert len(servers_of(engine.set_down([])[0])) == 3


def test_the_shares_skip_a_function_together():
    engine = Engine(star())
    engine.arrive(BIG | {"fail_open": ["fw"]})
    assert servers_of(engine.set_down(["m1", "m2", "m3"])[0]) == [""] * 3
    assert engine.set_down(["m1"]) == []
    assert sorted(servers_of(engine.set_down([])[0])) == ["m1", "m2", "m3"]


def test_each_share_has_its_own_tap():
    engine = Engine(star({name: (90, {"eye": {"mode": "tap"}}) for name in ("m1", "m2")}, "accstdby"))
    engine.arrive(BIG | {"chain": "eye", "split": 2})
    assert {walk.taps[0].node for walk in engine.entries["big"].realization.shares} == {"m1", "m2"}
    for down, nodes in (["m2"], {"m1"}), (["m1", "m2"], {None}), (["m1"], {"m2"}):
        engine.set_down(down)
        assert {walk.taps[0].node for walk in engine.entries["big"].realization.shares} == nodes


def test_every_share_keeps_to_max_delay():
    engine = Engine(star(links={"m2": {"delay": 1}, "m3": {"delay": 4}}))
    entry = engine.arrive(BIG | {"max_delay": 1})
    assert engine.reason(entry).code == "delay" and "It needs a max_delay of 8" in engine.reason(entry).message
    assert engine.update("big", {"max_delay": 8}).entry.accepted


def test_updates_keep_the_walks_that_can_be_kept():
    engine = Engine(star({f"m{n}": (40, ["fw"]) for n in range(1, 5)}))
    [first] = servers_of(engine.arrive(BIG | {"bandwidth": 30, "split": 1}))
    three = servers_of(engine.update("big", {"bandwidth": 90, "split": 3}).entry)
    assert three[0] == first and len(set(three)) == 3
    for change in {"stateful": True}, {"bandwidth": 120}, {"bandwidth": 60}:
        assert servers_of(engine.update("big", change).entry) == three
    assert engine.update("big", {"bandwidth": 150}).reason.code == "capacity"
    assert servers_of(engine.update("big", {"split": 2}).entry) == three[:2]
    assert servers_of(engine.update("big", {"bandwidth": 40, "split": None}).entry) == [first]


def test_a_split_request_takes_no_loan():
    engine = Engine(star({"m1": (100, ["fw"])}, "accstdby", lend=True))
    engine.arrive(BIG | {"id": "first", "bandwidth": 50, "split": 1})
    assert engine.arrive(BIG | {"bandwidth": 30, "benefit": 1e-3, "split": 1}).borrowed
    assert not engine.update("big", {"split": 2}).entry.borrowed


def test_the_conditions_judge_one_share():
    engine = Engine(star({"m1": (1000, ["fw"])}, "accstdby"))
    small = 1000 / engine.network.admission.headroom
    engine.arrive(BIG | {"bandwidth": 3 * small, "split": 4})
    assert engine.broken_conditions() == []
    engine.update("big", {"split": 2})
    assert [each["condition"] for each in engine.broken_conditions()] == ["small_demands"]


@pytest.mark.parametrize(
    ("extra", "field", "cause"),
    [
        ({"split": 2, "protect": True}, "split", "protect"),
        ({"split": 2, "symmetric": False}, "split", "symmetric: false"),
        ({"stateful": True, "symmetric": False}, "stateful", "symmetric: false"),
        ({"split": 2, "action": "drop"}, "split", "action: drop"),
        ({"stateful": True, "action": "drop"}, "stateful", "action: drop"),
        ({"split": 17}, "split", "16"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(extra, field, cause):
    body = {"from": "a", "to": "b"} | ({} if "action" in extra else {"bandwidth": 1}) | extra
    with pytest.raises(InputError, match=f"^{field}: .*{cause}"):
        parse_request(body, star())


def test_a_closing_walk_stays_reserved_on_what_is_drained_and_ends_where_that_fails():
    engine = Engine(star())
    old = engine.arrive(BIG | {"bandwidth": 30, "split": 1})
    closing, new = old.realization._replace(until=1e10), engine.quote(BIG | {"bandwidth": 30, "split": 1}).realization
    engine.book.replace("big", old._replace(realization=Realization.of([new, closing])), Cause.MOVED)
    drained = frozenset({("node", closing.stops[1].node), ("node", new.stops[1].node)})
    graces = frozenset({(("node", closing.stops[1].node), closing.until)})
    engine.queue.set_outages(Outages(drained=drained, graces=graces))
    engine.queue.work(Allowance())
    entry = engine.update("big", {"bandwidth": 20}).entry
    assert [each.role for each in entry.placements] == ["firm", "closing"] and entry.placements[1].walk == closing
    assert sum(engine.loads) == 5 * (20 + 30) and ("node", entry.realization.stops[1].node) not in drained
    engine.queue.set_outages(Outages(down=drained))
    engine.queue.work(Allowance())
    assert engine.entries["big"].realization == entry.placements[0].walk


@pytest.mark.parametrize("seed", range(40))
def test_random_histories_keep_every_promise(seed):
    rng = random.Random(seed)
    network = random_network(rng, policy=rng.choice(["greedy", "accstdby"]))
    engine, down = Engine(network), []
    for step in range(40):
        before, roll = dict(engine.entries), rng.random()
        if roll < 0.5 or not before:
            request = replace(random_request(rng, network, f"r{step}"), split=rng.randint(1, 4))
            assert not engine.arrive(request).missing_shares
        elif roll < 0.7:
            engine.depart(rng.choice(list(before)))
        elif roll < 0.8:
            request = before.pop(rng.choice(list(before))).request
            engine.update(request.id, replace(request, split=rng.randint(1, 4)))
        else:
            engine.set_down(down := rng.sample([*network.links, *network.instances], rng.randint(0, 2)))
        loads = [0.0] * len(network.resources)
        for entry in engine.entries.values():
            if not entry.accepted:
                assert engine.reason(entry).code != "policy", (entry.id, down)
                continue
            shares = entry.realization.shares
            assert len(shares) <= entry.request.split and len(set(map(course_of, shares))) == 1
            assert not engine.book.is_broken(entry.realization)
            had = before[entry.id].placements if entry.id in before else ()
            assert all(each.walk in shares for each in had if not engine.book.is_broken(each.walk))
            for resource, demand in entry.realization.uses(network):
                loads[resource] += demand
        assert engine.loads == pytest.approx(loads)
        assert all(load <= each.capacity for load, each in zip(engine.loads, network.resources, strict=True))
