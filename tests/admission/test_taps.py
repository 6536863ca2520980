"""Taps in the engine: the walk and its branches are chosen together, and a tap's death changes only its branch."""

import json
import random

import networkx as nx
import pytest

from ryu_app import Engine, InputError, fractional_optimum, parse_network, parse_request
from ryu_app.admission.optimum.bounds import _dual_bound
from ryu_app.admission.policies.place_first import PlaceFirst
from tests import reference
from tests.admission.test_delays import seeds, with_delays
from tests.admission.test_engine_properties import Referee
from tests.random_cases import random_network, random_request


def with_taps(network, names):
    document = network.to_dict()
    for node in document["nodes"].values():
        for name in names & node.get("functions", {}).keys():
            node["functions"][name]["mode"] = "tap"
    return parse_network(document)


def _hops(realization):
    return sum(len(path.links) for path in realization.paths)


class TapReferee(Referee):
    """Judges by brute force. ``failed`` are the instances that are down by themselves."""

    failed = frozenset()

    def fitting(self, request_id):
        return {
            each: weight
            for each, weight in super().fitting(request_id).items()
            if self.failed.isdisjoint((at.node, at.function) for at in (*each.stops, *each.taps))
        }

    def absent(self, request):
        """The tap vertices with no server that is up, and joined to a source."""
        network, graph = self.network, nx.Graph()
        graph.add_nodes_from(network.nodes)
        links = network.links.values()
        graph.add_edges_from(k.ends for k in links if network.link_resource[k.id, k.ends[0]] not in self.down)
        near = {node for source in request.sources for node in nx.node_connected_component(graph, source)}
        up = {name for name, resource in network.server_resource.items() if resource not in self.down} & near
        taps = [vertex for vertex in request.graph.vertices if vertex.tap]
        return {v.name for v in taps if all(n not in up or (n, v.function) in self.failed for n in v.at)}

    def offers(self, request, excused):
        """The weights within the benefit of what fits, with only these taps missing."""
        return {
            each: weight
            for each, weight in self.fitting(request.id).items()
            if weight <= request.benefit and all(tap.node or tap.vertex in excused for tap in each.taps)
        }

    def __call__(self, change):
        before, after = (entry and entry.realization for entry in change[1:])
        if before:
            del self.accepted[change.id]
            assert (after and after[:4] == before[:4]) or change.id in self.may_lose, "its walk was taken"
        if after:
            made, request = after._replace(weight=0), change.after.request
            assert made in self.options[change.id]
            if not (change.before and change.before.placed):
                weights = self.offers(request, ()) or self.offers(request, self.absent(request))
                least = min(weights.values())
                assert weights[made] == pytest.approx(least) == after.weight
                assert _hops(made) == min(_hops(each) for each, w in weights.items() if w <= least * (1 + 1e-12))
            self.accepted[change.id] = made

    def check(self, engine):
        loads, network = self.loads(), self.network
        assert engine.loads == [float(loads[i]) for i in range(len(network.resources))]
        assert all(load <= r.capacity for load, r in zip(engine.loads, network.resources, strict=True))
        for entry in engine.standby:
            every = {vertex.name for vertex in entry.request.graph.vertices}
            assert not self.offers(entry.request, every if entry.placed else self.absent(entry.request))
            assert engine.reason(entry).code in ("price", "capacity", "no_route", "delay")
        for request_id, made in list(self.accepted.items()):
            del self.accepted[request_id]
            fitting = self.fitting(request_id)
            self.accepted[request_id] = made
            assert made in fitting
            for index, tap in enumerate(made.taps):
                others = made.taps[:index], made.taps[index + 1 :]
                alike = [e for e in fitting if e[:3] == made[:3] and (e.taps[:index], e.taps[index + 1 :]) == others]
                mended = [e for e in alike if len(e.taps) == len(made.taps) and e.taps[index].vertex == tap.vertex]
                assert tap.node or not any(each.taps[index].node for each in mended), "a copy could be had"


def _request(rng, network, plain, name):
    while True:
        request = random_request(rng, network, name)
        taps = sum(bool(vertex.tap) for vertex in request.graph.vertices)
        if taps <= 2 and len(reference.every_realization(plain, request)) <= (40, 25, 4)[taps]:
            bound = {"max_delay": rng.choice([3, 8, 20])} if network.has_delays and rng.random() < 0.5 else {}
            return parse_request(json.loads(request.document) | bound, network)


@pytest.mark.parametrize("seed", seeds(0, 1, 2, 3, 4, 5))
def test_invariants_hold_after_every_event(seed):
    rng = random.Random(seed)
    plain = random_network(rng, policy=rng.choice(["accstdby", "accstdby", "greedy"]))
    network = with_taps(plain, rng.choice([{"f"}, {"g"}, {"f", "g"}]))
    network = with_delays(rng, network) if seed % 3 == 0 else network
    referee = TapReferee(network)
    engine = Engine(network, on_change=referee)
    for step in range(30):
        dice = rng.random()
        if dice < 0.5 or not engine.entries:
            referee.add(request := _request(rng, network, plain, f"r{step}"))
            engine.arrive(request)
        elif dice < 0.7:
            referee.may_lose = {leaving := rng.choice(list(engine.entries))}
            engine.depart(leaving)
        else:
            names = rng.sample([*network.links, *network.nodes, *network.instances], rng.randint(0, 2))
            referee.down = network.resources_of(names, names)
            referee.failed = {network.instances[name] for name in names if name in network.instances}
            referee.may_lose = {
                request_id
                for request_id, made in referee.accepted.items()
                if any(r in referee.down for r, _ in reference.uses(network, made._replace(taps=())))
                or any(stop[1:3] in referee.failed for stop in made.stops)
            }
            engine.set_down(names)
        referee.may_lose = set()
        referee.check(engine)
    requests = [entry.request for entry in engine.entries.values()]
    optimum = fractional_optimum(network, requests, without=referee.down)
    assert engine.benefit <= optimum.upper_bound * (1 + 1e-9)
    assert engine.benefit <= _dual_bound(network, requests, optimum.prices, referee.down) * (1 + 1e-9)


def square(**more):
    """Two ways from h1 to h2, by 'north' or 'south'. A sensor hangs on south, and a spare far off on 'east'."""
    nodes = {name: {"kind": "switch"} for name in ("s1", "north", "south", "s2", "east")}
    nodes |= {"h1": {"kind": "host"}, "h2": {"kind": "host"}}
    for name in ("m1", "m2"):
        nodes[name] = {"kind": "server", "capacity": 10, "functions": {"sensor": {"mode": "tap"}}}
    nodes["m3"] = {"kind": "server", "capacity": 99, "functions": ["ids"]}
    ends = ["h1 s1", "h2 s2", "s1 north", "north s2", "s1 south", "south s2", "s2 east", "m1 south", "m2 east", "m3 s1"]
    links = [{"ends": pair.split(), "capacity": 99} for pair in ends]
    return {"nodes": nodes, "links": links, "admission": {"policy": "greedy"}} | more


def ask(name, **more):
    return {"id": name, "benefit": 100, "from": "h1", "to": "h2", "bandwidth": 8, "chain": "sensor"} | more


def servers(entry):
    return [tap.node for tap in entry.realization.taps]


@pytest.mark.parametrize(
    ("duplex", "symmetric", "copy"), [("shared", True, 8), ("full", True, 8.8), ("full", False, 8)]
)
def test_the_walk_passes_near_the_tap_and_the_copy_is_reserved(duplex, symmetric, copy):
    engine = Engine(square(duplex=duplex))
    made = engine.arrive(ask("one", symmetric=symmetric)).realization
    assert made.segments[0].nodes == ("h1", "s1", "south", "s2", "h2")
    assert made.taps[0].branch == (copy, ("south", "m1"), ("m1-south",))
    assert engine.loads[engine.network.link_resource["m1-south", "south"]] == copy
    assert servers(engine.arrive(ask("two"))) == ["m2"]
    assert "server m" in engine.reason(engine.arrive(ask("three"))).message


@pytest.mark.parametrize("part", ["sensor@m1", "m1-south", "m1"])
def test_a_dead_tap_leaves_the_walk_and_the_copy_returns_when_it_can(part):
    engine = Engine(square())
    walk = engine.arrive(ask("one")).realization.segments
    engine.arrive(ask("two"))
    (entry,) = engine.set_down([part])
    assert (entry.realization.segments, engine.state(entry)["missing_taps"]) == (walk, ["sensor"])
    assert not engine.arrive(ask("rich", benefit=1e6)).accepted  # a tap is up, but full
    assert engine.depart("two") == []  # the copy comes first
    assert servers(engine.entries["one"]) == ["m2"]
    assert [entry.id for entry in engine.set_down([])] == ["rich"]
    assert engine.entries["one"].realization.segments == walk


def test_with_no_tap_up_a_new_request_is_served_without_but_prefers_an_alternative():
    engine = Engine(square())
    engine.set_down(["m1", "s2-east"])
    assert servers(engine.arrive(ask("blind"))) == [None]
    assert [stop.node for stop in engine.arrive(ask("either", chain="sensor | ids")).realization.stops][1] == "m3"
    engine.set_down([])
    assert servers(engine.entries["blind"]) != [None]


def test_a_reroute_goes_without_the_tap_rather_than_wait():
    engine = Engine(square())
    engine.arrive(ask("one"))
    engine.arrive(ask("two"))
    engine.set_down(["south"])
    assert all(entry.accepted for entry in engine.entries.values())
    assert sorted(str(*servers(entry)) for entry in engine.entries.values()) == ["None", "m2"]


def test_updates_keep_the_branch_and_never_shed_it():
    engine = Engine(square(admission={"policy": "accstdby"}))
    old = engine.arrive(ask("one")).realization
    engine.arrive(ask("other", benefit=1e9, bandwidth=80, chain=""))
    new = engine.update("one", {"bandwidth": 4}).entry.realization
    assert (new.paths[0].links, new.paths[1].links, new.paths[1].demand) == (old.paths[0].links, old.paths[1].links, 4)
    assert engine.update("one", {"bandwidth": 11, "benefit": 1e9}).reason.code == "capacity"
    engine.set_down(["m1", "m2"])
    assert servers(engine.update("one", {"bandwidth": 3}).entry) == [None]
    engine.set_down([])
    assert not engine.update("one", {"chain": ""}).entry.realization.taps
    assert all(servers(engine.update("one", {"chain": "sensor ids sensor", "benefit": 1e12}).entry))


def test_taps_with_protection_and_failing_open():
    engine = Engine(square())
    made = engine.arrive(ask("one", chain="ids sensor", protect=True, fail_open=["ids", "sensor"])).realization
    assert made.backup.detours and servers(engine.entries["one"]) == ["m1"]
    engine.set_down(["s1-south"])
    assert "north" in engine.entries["one"].realization.segments[1].nodes and all(servers(engine.entries["one"]))
    engine.set_down(["m1", "m2", "m3"])
    made = engine.entries["one"].realization
    assert (made.skipped, made.missing_taps) == (("ids",), ["sensor"])
    engine.set_down([])
    made = engine.entries["one"].realization
    assert (made.skipped, made.missing_taps, made.backup.unprotected) == ((), [], ())


def test_a_loan_outlives_its_tap():
    engine = Engine(square(admission={"lend": True}))
    engine.arrive(ask("rich", benefit=1e9, bandwidth=1, chain=""))
    walk = engine.arrive(ask("poor", benefit=1e-6)).borrowed.segments
    engine.set_down(["sensor@m1", "m2"])
    loan = engine.entries["poor"].borrowed
    assert (loan.segments, loan.missing_taps) == (walk, ["sensor"])
    engine.set_down([])
    assert engine.entries["poor"].borrowed.missing_taps == []


@pytest.mark.parametrize("policy", ["adaptive", PlaceFirst])
def test_other_policies_serve_taps(policy):
    engine = Engine(square(), policy)
    assert all(all(servers(engine.arrive(ask(f"r{n}", bandwidth=0.1)))) for n in range(40))


@pytest.mark.parametrize(
    ("spec", "fault"),
    [
        ({}, r"m2.functions.sensor.mode: is wire here and tap on m1"),
        ({"mode": "tap", "delay": 1}, "a tap has no 'delay'"),
        ({"mode": "tap", "snat": "192.0.2.1"}, "a tap has no 'snat'"),
        ({"mode": "tap", "type": "nat"}, "a nat cannot be a tap"),
    ],
)
def test_what_a_tap_cannot_be(spec, fault):
    document = square()
    document["nodes"]["m2"]["functions"]["sensor"] = spec
    with pytest.raises(InputError, match=fault):
        parse_network(document)
