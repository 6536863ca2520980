"""``reply_bandwidth`` is reserved wherever load is counted."""

import json
import random
from contextlib import closing
from dataclasses import replace

import pytest

from ryu_app import Engine, Realization, fractional_optimum, parse_network, parse_request
from ryu_app.admission.state.quotas import Quota, charge
from ryu_app.service.records.entries import from_record, to_record
from tests import reference
from tests.admission import test_taps
from tests.admission.test_engine_properties import Referee
from tests.random_cases import random_network, random_request
from tests.service.mixed_calls import topology
from tests.service.test_all_features import Controller

DOWNLOAD = {"id": "web", "benefit": 1e6, "from": "a", "to": "b", "bandwidth": 2, "reply_bandwidth": 20}
UPLOAD = {"id": "up", "benefit": 1e6, "from": "b", "to": "a", "symmetric": False}


def triangle(duplex="full", **admission):
    """From s1 to s2 there is a direct link, and a way round by s3."""
    nodes = {name: {"kind": "switch"} for name in ("s1", "s2", "s3")} | {name: {"kind": "host"} for name in "ab"}
    nodes["m"] = {"kind": "server", "capacity": 100, "functions": {"f": {}, "eye": {"mode": "tap"}}}
    links = [{"ends": ends.split("-"), "capacity": 30} for ends in ("s1-s2", "s1-s3", "s3-s2")]
    links += [{"ends": ends.split("-"), "capacity": 100} for ends in ("a-s1", "b-s2", "m-s1")]
    admission = {"policy": "greedy"} | admission
    return parse_network({"nodes": nodes, "links": links, "duplex": duplex, "admission": admission})


def loads(engine, figures=None):
    pairs = zip(engine.network.resources, figures or engine.loads, strict=True)
    return {f"{each.name} {each.leaving or ''}".strip(): load for each, load in pairs if load}


def test_replies_load_the_opposite_directions_and_the_functions():
    engine = Engine(triangle())
    engine.arrive(DOWNLOAD | {"chain": "f"})
    ahead, back = ("a-s1 a", "s1-s2 s1", "b-s2 s2"), ("a-s1 s1", "s1-s2 s2", "b-s2 b")
    both = ("m-s1 m", "m-s1 s1", "m")
    assert loads(engine) == dict.fromkeys(ahead, 2) | dict.fromkeys(back, 20) | dict.fromkeys(both, 22)
    engine.depart("web")
    assert not loads(engine)


def test_in_shared_duplex_they_add_up_and_a_stated_load_stands():
    engine = Engine(triangle("shared"))
    engine.arrive(DOWNLOAD | {"chain": "f", "load": 5})
    assert loads(engine) == {"a-s1": 22, "s1-s2": 22, "b-s2": 22, "m-s1": 44, "m": 5}


@pytest.mark.parametrize("chain", ["", "eye"])
def test_the_walk_goes_where_the_replies_fit(chain):
    engine = Engine(triangle())
    engine.arrive(UPLOAD | {"bandwidth": 15})
    assert "s3" in engine.arrive(DOWNLOAD | {"chain": chain}).realization.segments[0].nodes
    second = engine.arrive(DOWNLOAD | {"id": "second", "chain": chain})
    assert engine.reason(second).code == "capacity"
    assert "(from s2) has 15 of 30 Mbit/s free, and the request needs 20" in engine.reason(second).message
    assert [entry.id for entry in engine.depart("up")] == ["second"]


@pytest.mark.parametrize(("reply", "copy"), [(20, 22), (0, 2), (None, 2.2)])
def test_a_tap_gets_a_copy_of_both_directions_one_way(reply, copy):
    engine = Engine(triangle())
    engine.arrive(DOWNLOAD | {"chain": "eye", "reply_bandwidth": reply})
    assert loads(engine)["m-s1 s1"] == copy and "m-s1 m" not in loads(engine)


def test_a_backup_has_room_for_the_replies():
    engine = Engine(triangle())
    engine.arrive(UPLOAD | {"bandwidth": 15, "avoid": ["s1-s2"]})
    waiting = engine.arrive(DOWNLOAD | {"protect": True})
    assert "lacks room for 20 Mbit/s" in engine.reason(waiting).message
    engine.depart("up")
    assert loads(engine).items() >= {"s1-s3 s1": 2, "s1-s3 s3": 20, "s3-s2 s3": 2, "s3-s2 s2": 20}.items()


def test_a_change_of_the_replies_alone_is_checked_for_room():
    engine = Engine(triangle())
    first = engine.arrive(DOWNLOAD).realization
    assert engine.update("web", {"reply_bandwidth": 31}).reason.code == "capacity"
    for reply in (30, 5, None):
        made = engine.update("web", {"reply_bandwidth": reply}).entry.realization
        assert made is not first and made.segments == first.segments
        assert loads(engine).get("s1-s2 s2") == reply


def test_a_loan_takes_room_for_its_replies():
    engine = Engine(triangle(policy="accstdby", lend=True))
    engine.arrive(UPLOAD | {"bandwidth": 5})
    assert engine.arrive(DOWNLOAD | {"benefit": 0.001}).borrowed
    assert loads(engine, engine.borrowed_loads)["b-s2 b"] == 20


def test_density_and_quotas_count_both_directions():
    request = parse_request(DOWNLOAD | {"benefit": 44, "tenant": "red"}, triangle())
    assert (request.density, charge(request)) == (2, 22 * 10**9)
    assert not Quota(frozenset("ab"), max_density=2).too_dense(request)


@pytest.mark.parametrize(("duplex", "served"), [("full", 60 / 20), ("shared", 60 / 22)])
def test_the_optimum_counts_the_replies(duplex, served):
    optimum = fractional_optimum(triangle(duplex), [DOWNLOAD | {"id": f"r{n}", "benefit": 1} for n in range(9)])
    assert (optimum.benefit, optimum.upper_bound) == pytest.approx((served, served), rel=1e-5)


def test_the_record_and_the_answer_keep_the_replies():
    engine = Engine(triangle())
    entry = engine.arrive(DOWNLOAD | {"chain": "eye f", "protect": True})
    assert from_record(to_record(entry), engine.network) == entry
    assert Realization.from_dict(entry.realization.to_dict()) == entry.realization._replace(backup=None)
    assert "reply" not in to_record(engine.arrive(UPLOAD | {"bandwidth": 1}))[2]


def test_uneven_edges_are_outside_the_theorem_in_full_duplex():
    vertices = {"s": {"at": "a"}, "f": {"function": "f"}, "t": {"at": "b"}}
    edges = [{"from": "s", "to": "f", "demand": 1}, {"from": "f", "to": "t", "demand": 2}]
    for duplex in ("full", "shared"):
        engine = Engine(triangle(duplex))
        entry = engine.arrive({"benefit": 9, "reply_bandwidth": 3, "graph": {"vertices": vertices, "edges": edges}})
        assert entry.realization.stops[1].demand == 4
        assert ("reply_bandwidth" in [each["condition"] for each in engine.broken_conditions()]) == (duplex == "full")


def test_a_reload_that_leaves_the_replies_no_room_displaces_the_request():
    document = topology(random.Random(1), False) | {"duplex": "full"}
    with closing(Controller(document)) as controller:
        controller.service.submit(DOWNLOAD | {"from": "h1", "to": "h2"})
        for capacity, accepted in ((20, True), (19, False)):
            document["links"][5]["capacity"] = capacity
            controller.service.reload(True)
            assert controller.state.engine.entries["web"].accepted == accepted


def with_replies(rng, network, request_id):
    """Return a random request. Where the search may miss the cheapest walk, prices play no part."""
    while True:
        document = json.loads(random_request(rng, network, request_id).document)
        if "graph" not in document or network.duplex == "shared" or network.admission.policy == "greedy":
            return parse_request(document | {"reply_bandwidth": rng.choice([None, 0.5, 2, 4, 7])}, network)


@pytest.mark.parametrize("policy", ["accstdby", "greedy"])
@pytest.mark.parametrize("seed", range(6))
def test_every_decision_is_that_of_brute_force(seed, policy):
    rng = random.Random(seed)
    network = replace(random_network(rng, policy=policy), duplex="full" if seed % 4 else "shared")
    referee = Referee(network)
    engine = Engine(network, on_change=referee)
    for step in range(40):
        if engine.entries and rng.random() < 0.35:
            referee.may_lose = {leaving := rng.choice(list(engine.entries))}
            engine.depart(leaving)
        else:
            referee.add(request := with_replies(rng, network, f"r{step}"))
            if made := engine.arrive(request).realization:
                assert reference.totals(made.uses(network)) == reference.totals(reference.uses(network, made))
        referee.check(engine)
    requests = [entry.request for entry in engine.entries.values()]
    assert fractional_optimum(network, requests).upper_bound >= engine.benefit * (1 - 1e-9)


@pytest.mark.parametrize("seed", [1, 3])
def test_with_taps_and_failures_no_walk_that_fits_is_missed(seed, monkeypatch):
    def full_duplex(rng, policy):
        return replace(random_network(rng, policy="greedy"), duplex="full")

    monkeypatch.setattr(test_taps, "random_network", full_duplex)
    monkeypatch.setattr(test_taps, "random_request", with_replies)
    test_taps.test_invariants_hold_after_every_event(seed)
