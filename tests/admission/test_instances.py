"""Function instances that fail by themselves, and requests that skip them."""

import random

import pytest

from ryu_app import Engine, InputError


def network(**servers):
    nodes = {"s": {"kind": "switch"}} | {f"h{n}": {"kind": "host"} for n in range(1, 5)}
    nodes |= {name: {"kind": "server", "capacity": 100, "functions": functions} for name, functions in servers.items()}
    return {"nodes": nodes, "links": [{"ends": [name, "s"], "capacity": 1000} for name in nodes if name != "s"]}


def wish(name, chain, bandwidth=10, **more):
    return {"id": name, "benefit": 100, "from": "h1", "to": "h2", "bandwidth": bandwidth, "chain": chain} | more


def walk(engine, name):
    made = engine.entries[name].realization
    return made and [f"{stop.function}@{stop.node}" for stop in made.stops[1:-1]] + [f"-{f}" for f in made.skipped]


def test_a_dead_function_moves_only_its_own_requests():
    engine = Engine(network(m1=["ids", "firewall"], m2=["ids"]), "greedy")
    engine.arrive(wish("both", "firewall ids"))
    other = engine.arrive(wish("other", "firewall"))
    assert [entry.id for entry in engine.set_down(["ids@m1"])] == ["both"]
    assert walk(engine, "both") == ["firewall@m1", "ids@m2"]
    assert engine.entries["other"] is other
    engine.set_down(["ids@m1", "ids@m2"])
    reason = engine.reason(engine.entries["both"])
    assert reason.code == "no_route"
    assert "displaced because function ids@m2 went down" in reason.message
    assert not engine.arrive(wish("late", "ids")).accepted
    assert {entry.id for entry in engine.set_down(["ids@m2"])} == {"both", "late"}


def test_unknown_names_are_refused():
    engine = Engine(network(m1=["ids"]))
    with pytest.raises(InputError, match="ids@m1"):
        engine.set_down(["ids@m2"])
    with pytest.raises(InputError, match=r"fail_open.*no such function"):
        engine.arrive(wish("r", "ids", fail_open=["dpi"]))


@pytest.mark.parametrize("outage", ["ids@m1", "m1", "m1-s"])
def test_a_function_is_skipped_only_while_no_instance_is_up(outage):
    engine = Engine(network(m1=["ids"], m2=["ids"], m3=["firewall"]), "greedy")
    engine.arrive(wish("r", "firewall ids", fail_open="ids"))
    engine.set_down([outage])
    assert walk(engine, "r") == ["firewall@m3", "ids@m2"]
    engine.set_down([outage, "ids@m2"])
    assert walk(engine, "r") == ["firewall@m3", "-ids"]
    assert [entry.id for entry in engine.set_down(["ids@m2"])] == ["r"]
    assert walk(engine, "r") == ["firewall@m3", "ids@m1"]
    engine.set_down([outage, "ids@m2", "firewall@m3"])
    assert walk(engine, "r") is None


def test_a_full_instance_is_waited_for_and_a_dead_one_is_not():
    engine = Engine(network(m1=["ids"]), "greedy")
    engine.arrive(wish("first", "ids", 100))
    assert not engine.arrive(wish("r", "ids", fail_open=["ids"])).accepted
    engine.set_down(["ids@m1"])
    assert (walk(engine, "first"), walk(engine, "r")) == (None, ["-ids"])


def test_an_alternative_that_works_comes_before_skipping():
    engine = Engine(network(m1=["ids"], m2=["dpi"]), "greedy")
    engine.arrive(wish("r", "ids | dpi", fail_open=["ids"]))
    engine.set_down(["ids@m1"])
    assert walk(engine, "r") == ["dpi@m2"]
    engine.set_down(["ids@m1", "dpi@m2"])
    assert walk(engine, "r") == ["-ids"]
    engine.set_down(["ids@m1"])
    assert walk(engine, "r") == ["dpi@m2"]


def test_one_that_finds_no_room_on_return_keeps_its_service_and_is_first_in_line():
    engine = Engine(network(m1=["ids"]), "greedy")
    engine.set_down(["ids@m1"])
    for name in "ab":
        engine.arrive(wish(name, "ids", 60, fail_open=["ids"]))
    engine.arrive(wish("waits", "ids", 60, benefit=1000))
    engine.set_down([])
    assert [walk(engine, name) for name in ("a", "b", "waits")] == [["ids@m1"], ["-ids"], None]
    assert engine.depart("a") == []
    assert [walk(engine, name) for name in ("b", "waits")] == [["ids@m1"], None]


def test_the_way_past_a_function_takes_the_larger_demand_and_avoids_what_either_side_does():
    document = network(m1=["zip"])
    document["nodes"]["t"] = {"kind": "switch"}
    document["links"] = [link for link in document["links"] if link["ends"][0] != "h2"]
    document["links"] += [{"id": name, "ends": ["s", "t"], "capacity": 1000} for name in ("north", "south")]
    document["links"].append({"ends": ["h2", "t"], "capacity": 1000})
    engine = Engine(document, "greedy")
    engine.set_down(["zip@m1"])
    vertices = {"a": {"at": "h1"}, "z": {"function": "zip"}, "b": {"at": "h2"}}
    edges = [{"from": "a", "to": "z", "demand": 80, "avoid": "north"}, {"from": "z", "to": "b", "demand": 20}]
    made = engine.arrive({"benefit": 9, "graph": {"vertices": vertices, "edges": edges}, "fail_open": "zip"})
    [segment] = made.realization.segments
    assert (segment.demand, segment.links[1]) == (80, "south")


@pytest.mark.parametrize("seed", range(20))
def test_with_room_for_all_each_request_has_a_word_of_its_chain_with_the_fewest_skips(seed):
    rng = random.Random(seed)
    engine = Engine(network(m1=["a", "b"], m2=["b", "c"], m3=["a", "d"]), "greedy")
    words = {"a b": ["ab"], "a (b|c) d": ["abd", "acd"], "a? c": ["c", "ac"], "(a b)|(c d)": ["ab", "cd"]}
    words["(a|d)+"] = ["a", "d", "ad", "da"]
    instances, asked, down = engine.network.instances, {}, []
    for step in range(30):
        if rng.random() < 0.5:
            chain = rng.choice(list(words))
            asked[str(step)] = chain, [f for f in "abcd" if f in chain and rng.random() < 0.6]
            engine.arrive(wish(str(step), chain, 0.1, fail_open=asked[str(step)][1]))
        else:
            engine.set_down(down := [name for name in [*instances, "m1", "m2"] if rng.random() < 0.4])
        up = {name for name, (server, _) in instances.items() if name not in down and server not in down}
        alive = {name[0] for name in up}
        for name, (chain, skippable) in asked.items():
            options = [
                ([f for f in word if f in alive], [f for f in word if f not in alive])
                for word in words[chain]
                if set(word) <= alive | set(skippable)
            ]
            made = engine.entries[name].realization
            assert bool(made) == bool(options)
            if made:
                assert ([stop.function for stop in made.stops[1:-1]], list(made.skipped)) in options
                assert len(made.skipped) == min(len(skipped) for _, skipped in options)
                assert {f"{stop.function}@{stop.node}" for stop in made.stops[1:-1]} <= up


@pytest.mark.parametrize("order", [("poor", "rich"), ("rich", "poor")])
def test_a_function_that_returns_goes_first_to_whoever_is_retried_first(order):
    engine = Engine(network(m1=["ids"]), "greedy")
    engine.set_down(["ids@m1"])
    for name in order:
        engine.arrive(wish(name, "ids", 60, fail_open=["ids"], benefit={"poor": 100, "rich": 900}[name]))
    engine.set_down([])
    assert (walk(engine, "rich"), walk(engine, "poor")) == (["ids@m1"], ["-ids"])


def test_one_that_found_no_room_to_move_back_is_searched_again_only_once_there_is_some(monkeypatch):
    engine = Engine(network(m1=["ids", "nat"]), "greedy")
    engine.arrive(wish("in the way", "nat", 30))
    engine.arrive(wish("stays", "nat", 20))
    engine.set_down(["ids@m1"])
    engine.arrive(wish("skips", "nat ids", 40, fail_open=["ids"]))  # it will need the room that it has itself
    engine.set_down([])
    engine.arrive(wish("elsewhere", ""))
    with monkeypatch.context() as patch:
        patch.setattr(engine.finder.fitter, "fit", lambda *given: pytest.fail("it was searched in vain"))
        engine.depart("elsewhere")
    engine.depart("in the way")
    assert walk(engine, "skips") == ["nat@m1", "ids@m1"]
