"""A reroute keeps the hosts and the function instances that a request had."""

import pytest

from ryu_app import Engine
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Reason
from ryu_app.admission.tasks import Allowance


def ring(servers, capacity=100):
    """Four switches in a ring, with a on s1, b on s2, and c on s4. ``servers`` maps a name to (switch, functions)."""
    nodes = {name: {"kind": "host"} for name in "abc"} | {f"s{i}": {"kind": "switch"} for i in range(1, 5)}
    pairs = ["a s1", "b s2", "c s4", "s1 s2", "s2 s3", "s3 s4", "s1 s4"]
    for name, (switch, functions) in servers.items():
        nodes[name] = {"kind": "server", "capacity": capacity, "functions": functions.split()}
        pairs.append(f"{name} {switch}")
    return {"nodes": nodes, "links": [{"ends": pair.split(), "capacity": 1000} for pair in pairs]}


def wish(request_id, chain, **more):
    return {"id": request_id, "benefit": 1000, "from": "a", "to": "b", "bandwidth": 10, "chain": chain} | more


def places(engine, request_id):
    return [stop.node for stop in engine.entries[request_id].realization.stops]


def placed_with(engine, down, *wishes):
    """Let requests arrive while some parts are down, so that they do not get the nearest instances."""
    engine.set_down(down)
    for each in wishes:
        engine.arrive(each)
    engine.set_down([])


def test_a_cut_changes_neither_the_instance_nor_the_sink():
    changes = []
    engine = Engine(ring({"far": ("s3", "nat"), "near": ("s1", "nat")}), "greedy", on_change=changes.append)
    placed_with(engine, ["near", "c"], wish("x", "nat", to=["b", "c"]))
    lost = engine.entries["x"].realization
    [entry] = engine.set_down(["s2-s3"])
    assert places(engine, "x") == ["a", "far", "b"] and (entry.former, entry.cause) == (None, None)
    displaced, accepted = changes[-2:]
    assert (displaced.after.former, displaced.after.cause) == (lost, Reason("down", "link s2-s3 went down"))
    assert (accepted.before, accepted.after) == (displaced.after, entry)


@pytest.mark.parametrize("chain", ["fw (ids | dpi)", "(fw ids) | (fw dpi)", "fw (ids | dpi)+"])
def test_the_firewall_is_kept_when_the_ids_dies(chain):
    engine = Engine(ring({"fw1": ("s3", "fw"), "ids1": ("s3", "ids"), "near": ("s1", "fw dpi")}), "greedy")
    placed_with(engine, ["near"], wish("x", chain))
    engine.set_down(["ids1"])
    assert places(engine, "x") == ["a", "fw1", "near", "b"]


def test_an_instance_is_kept_at_any_price_and_the_conditions_say_so():
    engine = Engine(ring({"m1": ("s3", "f"), "m2": ("s3", "g"), "near": ("s1", "f g")}))
    placed_with(engine, ["near"], wish("x", "f g", benefit=50))
    engine.set_down(["m1", "m2", "near"])
    engine.set_down(["m1", "near", "b"])
    assert engine.arrive(wish("hog", "g", to="c", bandwidth=1, load=89, benefit=1e6)).accepted
    engine.set_down([])
    assert places(engine, "x") == ["a", "m1", "m2", "b"]
    assert {each["condition"]: each["requests"] for each in engine.broken_conditions()}["price"] == ["x"]
    engine.depart("x")
    assert "price" not in [each["condition"] for each in engine.broken_conditions()]


def test_nobody_takes_the_instance_of_another_who_is_displaced_with_it():
    engine = Engine(ring({"m1": ("s3", "f"), "m2": ("s3", "f"), "m3": ("s4", "f")}, capacity=10), "greedy")
    placed_with(engine, ["m2", "m3"], wish("rich", "f", benefit=9000))
    placed_with(engine, ["m3"], wish("poor", "f"))
    engine.set_down(["s3", "m3"])
    assert not any(entry.accepted for entry in engine.entries.values())
    engine.set_down(["m1"])
    assert (places(engine, "poor")[1], places(engine, "rich")[1]) == ("m2", "m3")


def test_the_reason_names_the_cut():
    engine = Engine(ring({}), "greedy")
    engine.arrive(wish("x", "", bandwidth=600))
    engine.set_down(["s1-s2", "s3-s4"])
    reason = engine.reason(engine.entries["x"])
    assert reason.code == "no_route" and "because link s1-s2 went down" in reason.message


def test_a_refusing_switch_is_routed_round():
    class Refusing(Constraints):
        switch = None

        def check(self, request, seq, realization, former):
            crossed = {node for segment in realization.segments for node in segment.nodes}
            return Conflict("table_full", "it is full", switch=self.switch) if self.switch in crossed else None

    def after(change, *arguments):
        change(*arguments)
        engine.queue.work(Allowance())
        return engine.entries["x"]

    engine = Engine(ring({}), _constraints=(wire := Refusing()))
    first = engine.arrive(wish("x", "", **{"from": "c"}))
    wire.switch = full = first.realization.segments[0].nodes[2]
    moved = after(engine.queue.rerouting.retire, first, Reason("table_full", f"{full} is full"))
    assert moved.accepted and full not in moved.realization.segments[0].nodes
    wire.switch = "s2"
    stuck = after(engine.queue.rerouting.retire, moved, Reason("table_full", "s2 is full"))
    assert stuck.former is moved.realization and engine.reason(stuck).code == "table_full"
    wire.switch = None
    assert after(engine.queue.reconsider).accepted
