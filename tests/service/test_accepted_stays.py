"""Accepted stays accepted, and long work goes in turns. The threads are stepped by hand, so each turn can be seen."""

import json
from contextlib import closing

import pytest

from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.state import events
from tests.service.test_all_features import Controller, Hurried, no_real_time  # noqa: F401
from tests.service.test_service import wish

budgets = pytest.mark.parametrize("constraints", [WireConstraints, Hurried], ids=["usual budget", "smallest budget"])


def two_servers(capacity, **admission):
    nodes = {"s1": {"kind": "switch"}, "h1": {"kind": "host", "routes": ["10.10.0.0/22"]}, "h3": {"kind": "host"}}
    nodes["h2"] = {"kind": "host", "routes": ["0.0.0.0/0"]}
    nodes |= {name: {"kind": "server", "capacity": capacity, "functions": ["ids"]} for name in ("m1", "m2")}
    nodes["gate"] = {"kind": "server", "capacity": 1e5, "functions": {"firewall": {"mode": "routed"}, "nat": {}}}
    links = [{"ends": [name, "s1"], "capacity": 1e5} for name in nodes if name != "s1"]
    return {"nodes": nodes, "links": links, "admission": admission}


def ids_of(controller, name):
    made = controller.state.engine.entries[name].realization
    return made and next(stop.node for stop in made.stops if stop.function == "ids")


def on_m1(controller, *wishes):
    controller.service.drain("node", "m2", True)
    controller.service.submit_many(wishes)
    controller.settle()
    controller.service.drain("node", "m2", False)


def first_turn(controller):
    failures = controller.service._failures
    controller.service._writer.write(lambda: failures._catch_up([]))


def small(count, **more):
    return [wish(port, 1, chain="ids", **{"from": "h3", "to": "h1"} | more) for port in range(1, count + 1)]


@budgets
def test_a_drain_moves_a_request_with_many_rules_and_no_commit_drops_it(constraints):
    with closing(Controller(two_servers(40, policy="greedy"), constraints)) as controller:
        on_m1(controller, wish(1, 30, chain="firewall ids nat", match={"protocol": "udp", "dst_port": "80,443"}))
        served = []
        controller.record.before_commit = lambda: served.append(ids_of(controller, "r1"))
        answer = controller.service.drain("node", "m1", True)
        assert [each["effect"] for each in answer["effects"]] == ["moved", "disconnected"]
        assert None not in served and served[-1] == "m2"


@budgets
def test_a_drain_moves_at_any_price_and_the_status_says_so_after_a_restart_too(constraints):
    with closing(Controller(two_servers(40), constraints)) as controller:
        controller.service.submit_many([wish(1, 25, chain="ids", benefit=100), wish(2, 10, chain="ids", benefit=10)])
        controller.settle()
        assert controller.service.drain("node", ids_of(controller, "r2"), True)["accepted"] == ["r2"]
        controller.close()
        controller.start()
        broken = {each["condition"]: each["requests"] for each in controller.service.status()["broken_conditions"]}
        assert broken["price"] == ["r2"]


@budgets
def test_a_batch_keeps_its_order_when_its_first_is_costly(constraints):
    with closing(Controller(two_servers(40), constraints)) as controller:
        controller.service.drain("node", "m2", True)
        costly = wish(1, 30, chain="firewall ids nat", match={"protocol": "tcp", "dst_port": "80,443"})
        controller.service.submit_many([costly, wish(2, 30, chain="ids", benefit=1e6, to="h3")])
        controller.settle()
        assert (ids_of(controller, "r1"), ids_of(controller, "r2")) == ("m1", None)


@pytest.mark.parametrize(("capacity", "at_once", "in_the_end"), [(400, "standby", None), (2000, "accepted", "m2")])
def test_an_arrival_overtakes_the_moves_only_where_there_is_room_for_all(capacity, at_once, in_the_end):
    with closing(Controller(two_servers(capacity, policy="greedy"))) as controller:
        on_m1(controller, *small(400))
        controller.set_up(("node", "m1"), False)
        first_turn(controller)
        assert controller.state.engine.queue.repairing
        assert controller.service.submit(wish(999, 1, chain="ids", to="h3")).outcome == at_once
        controller.settle()
        assert {ids_of(controller, f"r{port}") for port in range(1, 401)} == {"m2"}
        assert ids_of(controller, "r999") == in_the_end


def test_a_restart_finishes_the_moves_that_were_under_way():
    with closing(Controller(two_servers(1000, policy="greedy"))) as controller:
        on_m1(controller, *small(400))
        controller.set_up(("node", "m1"), False)
        first_turn(controller)
        assert ids_of(controller, "r400") == "m1"
        controller.close()
        controller.start()
        assert {ids_of(controller, f"r{port}") for port in range(1, 401)} == {"m2"}


def test_a_long_drain_goes_in_small_commits_and_stays_in_the_history(monkeypatch):
    monkeypatch.setattr(events, "EVENT_HISTORY", 200)
    with closing(Controller(two_servers(1000, policy="greedy"))) as controller:
        on_m1(controller, *small(400))
        controller.record.batches.clear()
        assert len(controller.service.drain("node", "m1", True)["accepted"]) == 400
        assert max(len(batch.requests) for batch in controller.record.batches) < 50
        for _ in range(2):
            assert {"type": "drained", "node": "m1"}.items() <= controller.service.history(1000)["events"][2].items()
            controller.close()
            controller.start()


def test_many_loans_give_way_in_turns_and_a_restart_recalls_none():
    with closing(Controller(two_servers(400, lend=True))) as controller:
        service = controller.service
        service.drain("node", "m2", True)
        service.submit(wish(998, 1, chain="ids", benefit=1e6, to="h3"))
        service.submit_many(small(500, benefit=1e-9))
        controller.now += 90
        controller.settle()
        controller.now += 90
        controller.settle()
        borrowers = {*controller.state.engine.loans.borrowers}
        controller.close()
        controller.start()
        controller.settle()
        assert {*controller.state.engine.loans.borrowers} == borrowers and len(borrowers) == 399
        controller.record.batches.clear()
        controller.service.submit(wish(999, 300, chain="ids", benefit=1e6, to="h3"))
        controller.settle()
        assert ids_of(controller, "r999") == "m1" and max(len(each.requests) for each in controller.record.batches) < 90
        assert sum(json.loads(body)["type"] == "recalled" for _, body in controller.record.events) == 300


def test_a_patch_that_gets_a_protected_request_in_lets_another_share_its_backup():
    nodes = {f"s{n}": {"kind": "switch"} for n in range(1, 7)} | {f"h{n}": {"kind": "host"} for n in range(1, 5)}
    pairs = ["h1 s1", "h2 s2", "h3 s3", "h4 s4", "s1 s2", "s3 s4", "s1 s5", "s3 s5", "s5 s6", "s6 s2", "s6 s4"]
    topology = {
        "nodes": nodes,
        "links": [{"ends": pair.split(), "capacity": 10 if pair == "s5 s6" else 1000} for pair in pairs],
    }
    with closing(Controller(topology)) as controller:
        service = controller.service
        service.submit(wish(9, 4, benefit=1e6, avoid=["s1-s2", "s3-s4"]))
        service.submit(wish(1, 5, benefit=1e-9, protect=True, avoid="s3-s4"))
        service.submit(wish(2, 5, benefit=1e-9, protect=True, avoid="s1-s2", **{"from": "h3", "to": "h4"}))
        assert service.status()["standby"] == 2
        assert service.update("r1", {"benefit": 1e6})["accepted"] == ["r2"]
