"""Engine.update, case by case. test_engine_properties.py checks it against brute force."""

import pytest

from ryu_app import Engine, Greedy, InputError, oldest_first, parse_network

NETWORK = {
    "nodes": {
        "h1": {"kind": "host"},
        "h2": {"kind": "host"},
        "m1": {"kind": "server", "capacity": 1000, "functions": ["fw", "ids"]},
        "m2": {"kind": "server", "capacity": 1000, "functions": ["fw", "ids"]},
        "s1": {"kind": "switch"},
        "s2": {"kind": "switch"},
    },
    "links": [
        {"ends": ["h1", "s1"], "capacity": 2000},
        {"ends": ["h2", "s2"], "capacity": 2000},
        {"ends": ["m1", "s1"], "capacity": 2000},
        {"ends": ["m2", "s1"], "capacity": 2000},
        {"id": "narrow", "ends": ["s1", "s2"], "capacity": 300},
        {"id": "wide", "ends": ["s1", "s2"], "capacity": 400},
    ],
}


def wish(request_id, bandwidth, benefit=1e6, **more):
    return {"id": request_id, "benefit": benefit, "from": "h1", "to": "h2", "bandwidth": bandwidth, **more}


def links(entry):
    return [link for segment in entry.realization.segments for link in segment.links]


def test_a_shrink_keeps_the_walk_and_lets_a_waiting_request_in():
    engine = Engine(NETWORK)
    before = engine.arrive(wish("a", 250, avoid="wide"))
    assert not engine.arrive(wish("b", 100, avoid="wide")).accepted
    entry, reason, accepted = engine.update("a", {"bandwidth": 200})
    assert (reason, [each.id for each in accepted]) == (None, ["b"])
    assert (links(entry), entry.seq, entry.realization.segments[0].demand) == (links(before), before.seq, 200)


def test_growth_counts_its_own_room_then_moves_then_is_refused():
    engine = Engine(NETWORK, "greedy")
    server = engine.arrive(wish("a", 250, chain="fw", avoid="wide")).realization.stops[1].node
    assert "narrow" in links(engine.update("a", {"bandwidth": 300, "avoid": None}).entry)
    moved = engine.update("a", {"bandwidth": 400, "chain": "ids fw"}).entry
    assert "wide" in links(moved) and moved.realization.places[2] == (server, "fw")
    loads = engine.loads
    entry, reason, _ = engine.update("a", {"bandwidth": 401})
    assert entry is moved is engine.entries["a"] and engine.loads == loads
    assert reason.code == "capacity" and "needs 401" in reason.message


def test_a_lower_benefit_faces_the_price_and_lower_demands_do_not():
    engine = Engine(NETWORK)
    engine.arrive(wish("a", 10, benefit=10))
    for name in "bc":
        assert engine.arrive(wish(name, 280, benefit=1e9)).accepted
    assert engine.update("a", {"benefit": 9}).reason.code == "price"
    assert engine.update("a", {"bandwidth": 11}).reason.code == "price"
    assert engine.update("a", {"bandwidth": 9, "benefit": 9}).reason.code == "price"
    for patch in ({"bandwidth": 9}, {"benefit": 11}, {"match": {"protocol": "tcp"}}):
        assert engine.update("a", patch).reason is None
    assert engine.entries["a"].realization.weight > 11


def test_a_shrink_succeeds_when_the_policy_has_turned_against_the_request():
    class Closing(Greedy):
        closed = False

        def narrow(self, request, engine):
            return None if self.closed else request

    engine = Engine(NETWORK, Closing)
    engine.arrive(wish("a", 100, chain="fw"))
    engine.policy.closed = True
    assert engine.update("a", {"bandwidth": 50}).reason is None
    assert engine.update("a", {"bandwidth": 51}).reason.code == "policy"


def test_a_shrink_succeeds_while_a_function_is_skipped_for_lack_of_room():
    engine = Engine(NETWORK, "greedy")
    engine.arrive(wish("a", 100, chain="fw ids", load={"fw": 1, "ids": 900}, fail_open=["ids"]))
    engine.set_down(["ids@m1", "ids@m2"])
    for name in "bc":
        assert engine.arrive(wish(name, 1, chain="fw", load=900)).accepted
    engine.set_down([])
    entry, reason, _ = engine.update("a", {"bandwidth": 50})
    assert (reason, entry.realization.skipped) == (None, ("ids",))
    assert engine.update("a", {"fail_open": None}).reason.code == "capacity"


def test_a_waiting_request_takes_any_change_and_keeps_its_age():
    engine = Engine(NETWORK, retry_order=oldest_first)
    for name in "ab":
        engine.arrive(wish(name, 500))
    assert engine.update("a", {"bandwidth": 600}).reason is None
    assert [entry.id for entry in engine.standby] == ["a", "b"]
    assert engine.update("b", {"bandwidth": 5}, dry_run=True).entry.accepted and not engine.entries["b"].accepted
    assert engine.update("b", {"bandwidth": 5}).entry.accepted


def test_a_displaced_request_changes_its_packets_only_by_being_accepted():
    engine = Engine(NETWORK)
    engine.arrive(wish("a", 350))
    engine.set_down(["wide"])
    assert engine.update("a", {"bandwidth": 340}).entry.displaced
    assert "displaced" in engine.update("a", {"match": {"protocol": "tcp"}}).reason.message
    assert engine.update("a", {"match": {"protocol": "tcp"}, "bandwidth": 300}).entry.accepted


def test_a_policy_that_raises_takes_the_update_back():
    class Fragile(Greedy):
        def price(self, resource, load):
            return 0.0 if load < 0.9 else -1.0

    engine = Engine(NETWORK, Fragile)
    before, loads = engine.arrive(wish("a", 100, avoid="wide")), engine.loads
    with pytest.raises(ValueError, match="finite and at least 0"):
        engine.update("a", {"bandwidth": 290})
    assert (engine.entries["a"], engine.loads) == (before, loads)


GRAPH = {
    "vertices": {"s": {"at": "h1"}, "F": {"function": "fw"}, "t": {"at": "h2"}},
    "edges": [{"from": "s", "to": "F", "demand": 5}, {"from": "F", "to": "t", "demand": 5}],
}
WEB = {"protocol": "tcp", "dst_port": 80}


@pytest.mark.parametrize(
    ("first", "patch", "result"),
    [
        (wish("a", 5), {" Bandwidth": "1 Mbit/s", "id": "a"}, wish("a", 1)),
        (wish("a", 5, match=WEB), {"MATCH": {"Dst_Port": 443}}, wish("a", 5, match=WEB | {"dst_port": 443})),
        (wish("a", 5, match=WEB), {"match": {"dst_port": None}}, wish("a", 5, match={"protocol": "tcp"})),
        (wish("a", 5, match=WEB, ttl=5), {"match": None, "ttl": None}, wish("a", 5)),
        (wish("a", 5, chain=["fw", "ids"]), {"chain": ["ids"], "ttl": "2m"}, wish("a", 5, chain="ids", ttl=120)),
        (
            wish("a", 5, chain="fw ids", load={"fw": 1, "ids": 2}),
            {"load": {"fw": None}},
            wish("a", 5, chain="fw ids", load={"ids": 2}),
        ),
        (wish("a", 5, chain="fw ids"), {"fail_open": "fw,ids"}, wish("a", 5, chain="fw ids", fail_open="fw,ids")),
        (wish("a", 5, chain="ids"), {"graph": GRAPH}, {"id": "a", "benefit": 1e6, "graph": GRAPH}),
        ({"id": "a", "benefit": 1e6, "graph": GRAPH}, {"from": "h1", "to": "h2", "bandwidth": 2}, wish("a", 2)),
        (
            {"id": "a", "benefit": 1, "graph": GRAPH},
            {"graph": {"vertices": {"F": {"Function": "ids"}}}},
            {"id": "a", "benefit": 1, "graph": GRAPH | {"vertices": GRAPH["vertices"] | {"F": {"function": "ids"}}}},
        ),
    ],
)
def test_patches_merge(first, patch, result):
    network = parse_network(NETWORK)
    engine = Engine(network)
    engine.arrive(first)
    assert engine.update("a", patch).entry.request == Engine(network).arrive(result).request


@pytest.mark.parametrize(
    ("patch", "field", "cause"),
    [
        ([], "patch", "mapping"),
        ({"id": "b"}, "id", "cannot change"),
        ({"id": None}, "id", "cannot change"),
        ({"tenant": "red"}, "tenant", "cannot change"),
        ({"tll": None}, "request", "did you mean 'ttl'"),
        ({"match": {"port": None}}, "match", "unknown key"),
        ({"ttl": 1, "TTL": 2}, "patch", "duplicate"),
        ({"ttl": 0}, "ttl", "from 0.001"),
        ({"ttl": "5 ms"}, "ttl", "units"),
        ({"ttl": True}, "ttl", "number"),
        ({"bandwidth": 3}, "bandwidth", "written as a graph"),
        ({"graph": None}, "from", "required"),
        ({"graph": {"vertices": {"F": None}}}, "graph.edges[0].to", "unknown vertex"),
        ({"graph": {"vertices": {"F": {"at": "m9"}}}}, "graph.vertices.F.at", "unknown server"),
    ],
)
def test_a_bad_patch_names_its_field(patch, field, cause):
    engine = Engine(NETWORK)
    before = engine.arrive({"id": "a", "benefit": 1, "graph": GRAPH})
    with pytest.raises(InputError, match=cause) as caught:
        engine.update("a", patch)
    assert caught.value.field == field and engine.entries["a"] is before
