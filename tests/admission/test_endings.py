"""A conflict that names an ending leads the search to the walk that ends the same way."""

import pytest

from ryu_app import Engine, Realization
from ryu_app.admission.state.constraints import Conflict, Constraints

NETWORK = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3", "s4")},
        **{name: {"kind": "host"} for name in ("a", "b", "out")},
        "n": {"kind": "server", "capacity": 99, "functions": ["nat", "f"]},
        "near": {"kind": "server", "capacity": 99, "functions": ["g"]},
        "far": {"kind": "server", "capacity": 99, "functions": ["g"]},
        "m": {"kind": "server", "capacity": 99, "functions": {"eye": {"mode": "tap"}}},
    },
    "links": [
        *(
            {"ends": ends.split("-"), "capacity": 99}
            for ends in ["a-s1", "b-s1", "n-s1", "near-s1", "far-s3", "m-s4", "out-s2", "s3-s2"]
        ),
        *({"ends": ends.split("-"), "capacity": 10} for ends in ["s1-s2", "s1-s3", "s1-s4", "s4-s2"]),
    ],
    "admission": {"policy": "greedy"},
}
FIRST = {"id": "first", "benefit": 1e6, "from": "a", "to": "out", "bandwidth": 2, "chain": "nat g"}
ROUND_ABOUT = FIRST | {"avoid": ["s1-s2", "s1-s3", "near-s1"]}
SECOND = FIRST | {"id": "second", "from": "b"}


def ending(walk):
    at = [stop.function for stop in walk.stops].index("nat")
    return Realization(0, walk.stops[at:], walk.segments[at:])


def trail(walk):
    return ending(walk).places, [segment.links for segment in ending(walk).segments]


class OneAddress(Constraints):
    """All must go the same way from the NAT on, but for those that are retiring."""

    def __init__(self):
        self.entries = {}

    def reserve(self, entry):
        self.entries[entry.id] = entry

    def release(self, entry):
        assert self.entries.pop(entry.id).retiring == entry.retiring

    def check(self, request, seq, realization, former):
        for other in self.entries.values():
            if other.accepted and not other.retiring and trail(other.realization) != trail(realization):
                stops = tuple(range(len(realization.stops)))
                return Conflict("ambiguous", "", stops, True, blockers=(other,), ending=ending(other.realization))
        return None


def engine_with(first, policy=None, **network):
    engine = Engine(NETWORK | network, policy, _constraints=OneAddress())
    return engine, engine.arrive(first).realization


@pytest.mark.parametrize("duplex", ["shared", "full"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chain": "f nat g"},
        {"chain": "f? nat (f | g)?"},
        {"chain": "nat eye g eye"},
        {"max_delay": 5},
        {"protect": True},
        {"reply_bandwidth": 3},
    ],
    ids=str,
)
def test_the_second_ends_as_the_first_does(options, duplex):
    engine, first = engine_with(ROUND_ABOUT, duplex=duplex)
    second = engine.arrive(SECOND | options).realization
    assert trail(second) == trail(first) and ("far", "g") in second.places and not second.missing_taps


def test_a_tap_that_is_down_is_left_out_of_the_ending():
    engine, first = engine_with(ROUND_ABOUT)
    engine.set_down(["m"])
    second = engine.arrive(SECOND | {"chain": "f? nat eye g"}).realization
    assert trail(second) == trail(first) and second.missing_taps == ["eye"]


@pytest.mark.parametrize("options", [{"chain": "nat"}, {"chain": "nat g f"}, {"avoid": ["s3-s2"]}], ids=str)
def test_a_graph_that_does_not_allow_the_ending_waits(options):
    engine, _ = engine_with(ROUND_ABOUT)
    assert engine.reason(engine.arrive(SECOND | options)).code == "ambiguous"
    assert [entry.id for entry in engine.depart("first")] == ["second"]


@pytest.mark.parametrize(("policy", "options"), [("greedy", {"bandwidth": 5}), ("accstdby", {"benefit": 5})])
def test_it_is_tried_again_when_the_ending_has_room_or_is_cheaper(policy, options):
    engine, first = engine_with(ROUND_ABOUT | {"bandwidth": 0.1}, policy)
    assert engine.arrive(ROUND_ABOUT | {"id": "third", "bandwidth": 6}).accepted
    assert not engine.arrive(SECOND | options).accepted
    assert [trail(entry.realization) for entry in engine.depart("third")] == [trail(first)]


def test_after_a_cut_they_move_together():
    engine, first = engine_with(FIRST, "accstdby")
    engine.arrive(SECOND)
    one, other = (entry.realization for entry in engine.set_down(["s1-s2"]))
    assert trail(one) == trail(other) != trail(first)
