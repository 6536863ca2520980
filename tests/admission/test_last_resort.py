"""A link with ``last_resort`` carries only what cannot do without it."""

import random

import pytest

from ryu_app import Engine, parse_network
from ryu_app.admission.policies.place_first import PlaceFirst
from tests.admission.test_engine_properties import Referee
from tests.random_cases import random_network, random_request

OUT = {"benefit": 1e6, "from": "h", "to": ["isp1", "isp2"], "bandwidth": 4}


def network(links, last_resorts, **admission):
    """Names that start with s are switches, and those with m are servers."""
    kinds = {"s": {"kind": "switch"}, "m": {"kind": "server", "capacity": 99, "functions": {"eye": {"mode": "tap"}}}}
    ends = {name: name.split("-") for name in links.split()}
    return parse_network(
        {
            "nodes": {end: kinds.get(end[0], {"kind": "host"}) for pair in ends.values() for end in pair},
            "links": [
                {
                    "ends": pair,
                    "capacity": 10 if "h" not in pair else 99,
                    "delay": 1,
                    "last_resort": name in last_resorts,
                }
                for name, pair in ends.items()
            ],
            "admission": {"policy": "greedy"} | admission,
        }
    )


def uplinks(**admission):
    """The last resort is the nearer way out."""
    return network("h-s1 s1-s2 isp1-s2 isp2-s1", ["isp2-s1"], **admission)


def sink(walk):
    return walk.stops[-1].node


@pytest.mark.parametrize("policy", ["greedy", "accstdby", "adaptive", PlaceFirst])
def test_a_request_goes_on_by_the_last_resort_and_new_ones_return(policy):
    engine = Engine(uplinks(), policy)
    assert sink(engine.arrive(OUT | {"id": "first"}).realization) == "isp1"
    assert [sink(entry.realization) for entry in engine.set_down(["isp1"])] == ["isp2"]
    assert engine.set_down([]) == []
    assert sink(engine.arrive(OUT).realization) == "isp1"


@pytest.mark.parametrize("need", [{"bandwidth": 7}, {"max_delay": 2}, {"benefit": 1}], ids=["room", "delay", "price"])
def test_it_is_taken_for_whatever_keeps_a_request_out(need):
    engine = Engine(uplinks(policy="accstdby"))
    assert sink(engine.arrive(OUT).realization) == "isp1"
    assert sink(engine.arrive(OUT | need).realization) == "isp2"


def test_a_move_gives_up_its_stops_before_it_takes_a_last_resort():
    engine = Engine(network("h-s1 s1-s2 isp1-s2 s1-s3 s3-s2 s1-s4 s4-s5 isp2-s5", ["s1-s3"]))
    assert sink(engine.arrive(OUT).realization) == "isp1"
    assert [sink(entry.realization) for entry in engine.set_down(["s1-s2"])] == ["isp2"]
    assert [sink(entry.realization) for entry in engine.set_down(["s1-s2", "s4"])] == ["isp1"]


def test_needing_one_last_resort_does_not_open_the_others():
    engine = Engine(network("h-s1 s1-s2 s1-s3 s3-s2 isp2-s2", ["s1-s2", "isp2-s2"]))
    assert "s3" in engine.arrive(OUT | {"to": "isp2"}).realization.segments[0].nodes


def test_a_detour_takes_a_last_resort_only_if_it_must():
    links = "h-s1 s1-s2 isp1-s2 s1-s3 s3-s2 s1-s4 s4-s5 s5-s2"
    wish = OUT | {"to": "isp1", "protect": True}
    walk = Engine(network(links, ["s1-s3"])).arrive(wish).realization
    assert [detour.links for detour in walk.backup.detours] == [("s1-s4", "s4-s5", "s5-s2")]
    walk = Engine(network("h-s1 s1-s2 isp1-s2 s1-s3 s3-s2", ["s1-s2"])).arrive(wish).realization
    assert "s3" in walk.segments[0].nodes and [detour.links for detour in walk.backup.detours] == [("s1-s2",)]


def test_a_tap_takes_a_last_resort_only_if_it_must():
    engine = Engine(network("h-s1 isp1-s1 m1-s1 s1-s2 m2-s2 s2-s3 m3-s3", ["m1-s1"]))
    assert engine.arrive(OUT | {"id": "r", "to": "isp1", "chain": "eye"}).realization.taps[0].node == "m2"
    for down, server in ((["m2"], "m3"), (["m2", "m3"], "m1")):
        engine.set_down(down)
        assert engine.entries["r"].realization.taps[0].node == server


def test_a_loan_takes_a_last_resort_only_if_it_must():
    engine = Engine(uplinks(policy="accstdby", lend=True))
    engine.arrive(OUT)
    assert [sink(engine.arrive(OUT | {"benefit": 1e-6}).borrowed) for _ in range(2)] == ["isp1", "isp2"]


def test_hosts_on_one_port_are_told_apart():
    document = uplinks().to_dict()
    document["nodes"] = {name: {"kind": node["kind"]} for name, node in document["nodes"].items()}
    document["links"] = [
        {"ends": ["h", "s1"], "capacity": 9},
        {"ends": ["s1", "s2"], "capacity": 9},
        {"ends": ["isp1", "s2"], "capacity": 9, "ports": {"s2": 5}, "last_resort": True},
        {"ends": ["isp2", "s2"], "capacity": 9, "ports": {"s2": 5}},
    ]
    assert sink(Engine(document).arrive(OUT).realization) == "isp2"


@pytest.mark.parametrize("seed", range(6))
def test_no_acceptable_walk_needs_fewer_and_nobody_waits_in_vain(seed):
    rng = random.Random(seed)
    document = random_network(rng).to_dict()
    for link in rng.sample(document["links"], 3):
        link["last_resort"] = True
    referee = Referee(parse_network(document))

    def last_resorts(walk):
        return {link for segment in walk.segments for link in segment.links if referee.network.links[link].last_resort}

    def check(change):
        referee.accepted.pop(change.id, None)
        if change.after and (made := change.after.realization):
            weights, benefit = referee.fitting(change.id), change.after.request.benefit
            assert not any(last_resorts(each) < last_resorts(made) for each in weights if weights[each] <= benefit)
            referee.accepted[change.id] = made._replace(weight=0)

    engine = Engine(referee.network, on_change=check)
    for step in range(40):
        if engine.entries and rng.random() < 0.35:
            engine.depart(rng.choice(list(engine.entries)))
        else:
            referee.add(request := random_request(rng, engine.network, f"r{step}"))
            engine.arrive(request)
        referee.check(engine)
