"""``Policy.choose``: the policy's walk is taken if the request may have it, and never otherwise."""

import random
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from ryu_app import AccStdby, Engine, InputError, Policy, load_network, parse_request
from ryu_app.model.realization import Segment, Tap
from tests import reference
from tests.admission.every_feature import AnyCandidate, draw_call, make
from tests.admission.test_delays import seeds, with_bound, with_delays
from tests.admission.test_taps import with_taps
from tests.random_cases import random_network, random_request
from tests.running import ROOT
from tests.service import mixed_calls as mixed

SQUARE = {
    "nodes": {name: {"kind": "switch"} for name in ("s1", "s2", "s3", "s4")}
    | {name: {"kind": "host"} for name in ("h1", "h2")}
    | {
        name: {"kind": "server", "capacity": 50, "functions": {"fw": {}, "ids": {}, "copy": {"mode": "tap"}}}
        for name in ("m1", "m2")
    },
    "links": [
        {"ends": ends.split("-"), "capacity": 100, "delay": 3 if "s4" in ends else 1}
        for ends in ("s1-s2", "s2-s3", "s1-s4", "s4-s3", "h1-s1", "h2-s3", "m1-s2", "m2-s4")
    ],
}
WISH = {"id": "web", "from": "h1", "to": "h2", "bandwidth": 10, "chain": "fw"}
BY_M2 = ["h1", "m2", "h2"], [["h1", "s1", "s4", "m2"], ["m2", "s4", "s3", "h2"]]


def choosing(choose, network=SQUARE, base=Policy):
    return Engine(network, type("Mine", (base,), {"choose": staticmethod(choose)}))


def last_candidate(request, engine):
    return (engine.candidates(request, 4) or [None])[-1]


def by_m2(request, engine):
    return engine.build(request, BY_M2[0])


def servers(entry):
    return [stop.node for share in entry.realization.shares for stop in share.stops[1:-1]]


def test_the_choice_is_taken_and_quoted():
    engine = choosing(lambda request, engine: engine.build(request, *BY_M2))
    quoted, entry = engine.quote(WISH), engine.arrive(WISH)
    assert quoted == entry and [list(each.nodes) for each in entry.realization.segments] == BY_M2[1]
    assert entry.realization.delay == 14
    m2 = engine.network.server_resource["m2"]
    assert (engine.loads[m2], engine.free[m2], engine.utilisation[m2]) == (10, 40, 0.2)


def test_none_waits_and_is_asked_again_when_room_is_freed():
    engine = choosing(lambda request, engine: None if any(engine.loads) else engine.cheapest(request))
    engine.arrive(WISH)
    assert engine.reason(engine.arrive(WISH | {"id": "next"})).code == "policy"
    assert [entry.id for entry in engine.depart("web")] == ["next"]


def test_a_policys_own_price_still_counts():
    engine = choosing(by_m2, base=AccStdby)
    assert engine.arrive(WISH).realization.price == 0
    assert not engine.arrive(WISH | {"id": "cheap", "benefit": 1e-6}).accepted
    assert engine.arrive(WISH | {"id": "dear"}).realization.price > 0


def segment(*nodes):
    links = {frozenset(link["ends"]): "-".join(link["ends"]) for link in SQUARE["links"]}
    return Segment(10, nodes, tuple(links.get(frozenset(pair), "s1-s2") for pair in pairwise(nodes)))


def first_segment(*nodes):
    return lambda walk: walk._replace(segments=(segment(*nodes), walk.segments[1]))


def middle_stop(**changes):
    return lambda walk: walk._replace(stops=(walk.stops[0], walk.stops[1]._replace(**changes), walk.stops[2]))


def without_the_firewall(walk):
    return walk._replace(stops=walk.stops[::2], segments=(segment("h1", "s1", "s2", "s3", "h2"),))


def firewall_as_a_tap(walk):
    return without_the_firewall(walk)._replace(taps=(Tap("fw", "fw", 10, 0, "m1", segment("s2", "m1")),))


@pytest.mark.parametrize(
    ("spoil", "more", "message"),
    [
        (lambda walk: "m2", {}, "must be a Realization or None, not str"),
        (lambda walk: [walk], {}, "not list"),
        (lambda walk: walk._replace(stops=("h1", "m2", "h2")), {}, "its parts are not stops"),
        (lambda walk: walk._replace(segments=()), {}, "3 stops and 0 segments"),
        (lambda walk: walk._replace(others=(walk,)), {}, "a single walk"),
        (first_segment("h1", "s1", "s4"), {}, "does not lead from h1 to m2"),
        (first_segment("h1", "s4", "m2"), {}, "no link 's1-s2' joins h1 and s4"),
        (first_segment("h1", "s1", "s2", "s1", "s4", "m2"), {}, "has a loop"),
        (middle_stop(node="m3"), {}, "unknown node 'm3'"),
        (middle_stop(function="ids"), {}, "do not allow h1, ids@m2, h2"),
        (middle_stop(function="copy"), {"chain": "copy"}, "belongs among the taps"),
        (without_the_firewall, {}, "do not allow h1, h2"),
        (firewall_as_a_tap, {}, "'fw' is not a tap"),
        (lambda walk: walk, {"chain": "fw copy"}, "do not allow h1, fw@m2, h2"),
        (lambda walk: walk, {"from": "h2", "to": "h1"}, "do not allow"),
        (lambda walk: walk, {"avoid": ["s1-s4"]}, "may not use there: s1-s4"),
        (lambda walk: walk, {"max_delay": 13}, "takes 14 ms, and max_delay is 13"),
        (lambda walk: walk, {"load": 41}, "needs 41 Mbit/s on server m2, which has 40 free"),
        (lambda walk: 1 / 0, {}, "division by zero"),
    ],
)
def test_a_bad_choice_is_named_and_changes_nothing(spoil, more, message):
    engine = choosing(lambda request, engine: by_m2(request, engine) if request.id == "web" else spoil(walk))
    walk = engine.arrive(WISH).realization
    before = dict(engine.entries), engine.loads
    for call in (engine.quote, engine.arrive):
        with pytest.raises((ValueError, ZeroDivisionError), match=message):
            call(WISH | {"id": "bad"} | more)
        assert (engine.entries, engine.loads) == before


@pytest.mark.parametrize(("down", "message"), [("s1-s4", "link s1-s4.* is down"), ("fw@m2", "instances that are up")])
def test_a_choice_of_what_is_down_takes_the_call_back(down, message):
    walk = Engine(SQUARE).build(WISH, *BY_M2)
    engine = choosing(lambda request, engine: walk)
    entry = engine.arrive(WISH)
    with pytest.raises(ValueError, match=f"bad realization for request 'web': .*{message}"):
        engine.set_down([down])
    assert engine.entries["web"] == entry and not engine.impaired


def test_the_request_has_the_say_on_demands_and_the_network_on_names():
    walk = Engine(SQUARE).build(WISH | {"bandwidth": 1}, *BY_M2)
    loose = [Segment(0, list(np.array(each.nodes)), list(np.array(each.links))) for each in walk.segments]
    made = choosing(lambda *_: walk._replace(segments=loose, weight=-5, delay=0)).arrive(WISH).realization
    assert made == Engine(SQUARE).build(WISH, *BY_M2)
    assert {type(name) for each in made.segments for name in (*each.nodes, *each.links)} == {str}


@pytest.mark.parametrize("call", ["arrive", "quote"])
def test_a_policy_cannot_have_its_own_engine_decide(call):
    with pytest.raises(ValueError, match=r"not change it|use engine\.cheapest, or a copy"):
        choosing(lambda request, engine: getattr(engine, call)(WISH | {"id": "other"})).arrive(WISH)


@pytest.mark.parametrize(
    ("stops", "paths", "message"),
    [
        (["h1", "m9", "h2"], None, "unknown node 'm9'"),
        (["m2"], None, "has 3 stops, its two hosts included"),
        ([], None, "has 3 stops"),
        (BY_M2[0], BY_M2[1][:1], "3 stops need 2 paths, not 1"),
        (BY_M2[0], [["h1", "m2"], BY_M2[1][1]], "no link joins 'h1' and 'm2'"),
        (BY_M2[0], [["s1", "s4"], BY_M2[1][1]], "lists its nodes from h1 on, or its links"),
    ],
)
def test_build_names_a_slip(stops, paths, message):
    with pytest.raises(ValueError, match=message):
        Engine(SQUARE).build(WISH, stops, paths)


@pytest.mark.parametrize("more", [{"bandwidth": 51}, {"max_delay": 5}, {"avoid": ["m2-s4"]}, {"from": "h2"}])
def test_build_gives_none_for_what_the_request_cannot_have(more):
    engine = Engine(SQUARE)
    assert engine.build(WISH | more, *BY_M2) is engine.build(WISH | more, BY_M2[0]) is None
    assert not engine.fits(WISH | more, walk := engine.build(WISH, *BY_M2)) and engine.fits(WISH, walk)


def test_only_switches_forward_and_a_router_is_left_by_its_other_leg():
    engine, wish = Engine(mixed.topology(random.Random(0), lend=False, legs=True)), WISH | {"chain": "r"}
    stops, inward = ["h1", "m3", "h2"], ["h1", "s1", "m3"]
    assert engine.build(wish, stops, [inward, ["m3", "s3", "h2"]])
    assert not engine.build(wish, stops, [inward, ["m3", "s1", "s3", "h2"]])
    assert not engine.build(wish | {"chain": ""}, ["h1", "h2"], [[*inward, "s3", "h2"]])


def test_a_move_keeps_its_stops_and_is_never_left_to_a_policy_that_declines():
    offered = []

    def choose(request, engine):
        offered.append(request.graph.vertices[1].at)
        return None if engine.impaired else by_m2(request, engine)

    engine = choosing(choose)
    engine.arrive(WISH)
    assert servers(*engine.set_down(["s1-s4"])) == ["m2"] and offered == [("m1", "m2"), ("m2",)]
    assert servers(*engine.set_down(["m2"])) == ["m1"]


def test_a_move_goes_where_the_policy_says():
    def round_about(request, engine):
        paths = [["h1", "s1", "s4", "s3", "s2", "m1"], ["m1", "s2", "s3", "h2"]]
        return by_m2(request, engine) or engine.build(request, ["h1", "m1", "h2"], paths)

    engine = choosing(round_about)
    engine.arrive(WISH)
    assert engine.set_down(["m2"])[0].realization.hops == 8
    assert engine.rebalance() == []


def test_an_update_is_the_policys_to_refuse():
    engine = choosing(lambda request, engine: by_m2(request, engine) if max(request.demands) <= 20 else None)
    engine.arrive(WISH)
    assert engine.update("web", {"bandwidth": 30}).reason.code == "policy"
    assert engine.update("web", {"bandwidth": 20}, dry_run=True) == engine.update("web", {"bandwidth": 20})
    assert max(engine.loads) >= 20 and servers(engine.entries["web"]) == ["m2"]


def test_the_engine_adds_taps_and_a_backup_and_asks_for_each_share():
    engine = choosing(lambda request, engine: engine.build(request, *BY_M2))
    made = engine.arrive(WISH | {"chain": "copy fw", "protect": True}).realization
    assert made.taps[0].node and made.backup.detours and not made.backup.unprotected
    engine.set_down(["copy@m1", "copy@m2"])
    assert engine.arrive(WISH | {"id": "untapped", "chain": "copy fw"}).realization.missing_taps == ["copy"]
    engine = Engine(SQUARE, "least-loaded")
    assert Counter(servers(engine.arrive(WISH | {"bandwidth": 80, "split": 4}))) == {"m1": 2, "m2": 2}


def test_a_last_resort_is_offered_last():
    links = [link | {"last_resort": link["ends"] == ["m2", "s4"]} for link in SQUARE["links"]]
    engine = choosing(
        lambda request, engine: by_m2(request, engine) or engine.cheapest(request), SQUARE | {"links": links}
    )
    assert [servers(engine.arrive(WISH | {"id": name, "bandwidth": 30})) for name in "ab"] == [["m1"], ["m2"]]


def test_arrive_takes_a_realization_and_a_quote_draws_what_the_arrival_will():
    engine = Engine(SQUARE)
    assert servers(engine.arrive(WISH, engine.build(WISH, *BY_M2))) == ["m2"]
    with pytest.raises(ValueError, match="do not allow"):
        engine.arrive(WISH | {"id": "other", "chain": "ids"}, engine.entries["web"].realization)
    engine = Engine(SQUARE, AnyCandidate)
    for number in range(10):
        wish = WISH | {"id": f"r{number}", "bandwidth": 1}
        assert engine.quote(wish) == engine.arrive(wish)


def _bare(walk):
    return walk._replace(weight=0)


def _fitting(engine, request):
    free = [round(each, 9) for each in engine.free]
    every = reference.every_realization(engine.network, request)
    loads = (reference.totals(reference.uses(engine.network, walk)) for walk in every)
    return [walk for walk, load in zip(every, loads, strict=True) if all(float(load[r]) <= free[r] for r in load)]


def _cases(seed, policy):
    """Yield an engine that fills up, and a request with every realization of it that fits."""
    rng = random.Random(seed)
    engine = Engine(network := with_delays(rng, random_network(rng)), policy)
    for number in range(12):
        request = with_bound(rng, network, random_request(rng, network, f"r{number}"))
        yield rng, engine, request, _fitting(engine, request)
        engine.arrive(request)


@pytest.mark.parametrize("seed", seeds(0, 1, 2, 3))
def test_what_is_offered_and_what_is_let_through_agree_with_brute_force(seed):
    for rng, engine, request, fitting in _cases(seed, "greedy"):
        prices = [rng.random() for _ in engine.loads]
        found = engine.candidates(request, 5, prices)
        assert {*map(_bare, found)} <= {*fitting} and len({*map(_bare, found)}) == len(found) >= bool(fitting)
        weights = [sum(prices[at] * rate for at, rate in walk.uses(engine.network)) for walk in fitting]
        assert [walk.weight for walk in found[:1]] == pytest.approx(sorted(weights)[:1])
        trails = {(tuple(walk.places), tuple(each.links for each in walk.segments)) for walk in fitting}
        other = random_request(rng, engine.network, "other")
        every = [*reference.every_realization(engine.network, request, bounded=False)[:60]]
        for walk in every + reference.every_realization(engine.network, other)[:30]:
            if engine.fits(request, walk):
                assert (tuple(walk.places), tuple(each.links for each in walk.segments)) in trails
        assert all(engine.fits(request, walk) for walk in found)


@pytest.mark.parametrize("seed", seeds(0, 1, 2))
def test_every_branch_that_the_search_could_give_is_let_through(seed):
    rng = random.Random(seed)
    engine = Engine(with_taps(random_network(rng), ["g"]), "greedy")
    wish = {"from": "h1", "to": "h2", "bandwidth": 0.1, "chain": "g f g"}
    request = parse_request(wish, engine.network)
    whole = [walk for walk in _fitting(engine, request) if not walk.missing_taps]
    assert whole and all(engine.fits(request, walk) for walk in rng.sample(whole, min(len(whole), 100)))


@pytest.mark.parametrize("objective", ["min-max", "shortest"])
@pytest.mark.parametrize("seed", seeds(0, 1, 2))
def test_the_integer_program_finds_the_optimum_of_brute_force(seed, objective):
    for _, engine, request, fitting in _cases(seed, f"ilp(objective='{objective}', time_limit=60)"):
        resources, loads = engine.network.resources, engine.loads

        def cost(walk, resources=resources, loads=loads, network=engine.network):
            added = reference.totals(reference.uses(network, walk))
            peak = max((loads[at] + added[at]) / each.capacity for at, each in enumerate(resources))
            return walk.hops + 1000 * peak * (objective == "min-max")

        made = engine.quote(request).realization
        assert ([cost(made)] if made else []) == pytest.approx(sorted(map(cost, fitting))[:1]), request.document


def test_the_integer_program_keeps_to_its_time_limit_and_names_bad_arguments():
    network = load_network(ROOT / "topologies/small.yaml")
    wish = WISH | {"chain": "firewall (ids | dpi) firewall"}
    assert Engine(network, "ilp").arrive(wish).accepted
    assert not Engine(network, "ilp(time_limit=1e-9)").arrive(wish).accepted
    for arguments, message in [("time_limit=0", "time_limit: must be"), ("objective='minmax'", "did you mean")]:
        with pytest.raises(InputError, match=message):
            Engine(network, f"ilp({arguments})")


def test_least_loaded_takes_turns_however_far_the_server_is():
    engine = Engine(SQUARE, "least-loaded")
    used = [servers(engine.arrive(WISH | {"id": f"r{number}", "benefit": 1e-6}))[0] for number in range(10)]
    assert all(sorted(used[at : at + 2]) == ["m1", "m2"] for at in range(0, 10, 2))


@pytest.mark.parametrize(("policy", "count"), [(AnyCandidate, 150), ("least-loaded", 150), ("ilp", 40)])
@pytest.mark.parametrize("seed", seeds(0, 1))
def test_every_feature_holds_beside_a_policy_that_chooses(seed, policy, count):
    rng = random.Random(seed)
    engine = Engine(mixed.topology(rng, lend=True, legs=seed % 2, on_demand=True), policy)
    out, accepted, bodies = set(), 0, {}
    for number in range(count):
        answer = make(engine, *(call := draw_call(rng, number, engine)))
        if call[0] == "arrive" and answer:
            bodies[answer.id] = call[1]
        if call[0] == "update" and answer and not answer.reason:
            bodies[call[1]] = {key: value for key, value in (bodies[call[1]] | call[2]).items() if value is not None}
        if call[0] == "set_down":
            out = {(kind, name) for name in call[1] for kind in ("link", "node", "function")}
        for entry in engine.entries.values():
            if entry.accepted:
                accepted += 1
                mixed.check_walk(engine.network, entry, entry.realization, out, bodies[entry.id])
            elif not (entry.request.protect or entry.request.split > 1 or policy == "ilp"):
                assert engine.reason(entry).code != "policy"
        mixed.check_loads(engine, float("inf"))
    assert accepted > 3 * count
