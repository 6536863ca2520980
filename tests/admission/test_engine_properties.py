"""After every event of random traces, the engine has done exactly what the paper's algorithm may do."""

import random
from fractions import Fraction

import pytest

from ryu_app import Engine
from tests import reference
from tests.random_cases import random_network, random_request


def _named(realization):
    return {(stop.vertex, stop.node) for stop in realization.stops}


def _instances(realization):
    return {(stop.function or stop.vertex, stop.node) for stop in realization.stops}


def _repeats(realization):
    return len(realization.stops) - len(_instances(realization))


class Referee:
    """Follows the engine's changes with its own loads and prices, and judges each by brute force."""

    def __init__(self, network):
        self.network = network
        self.options = {}
        self.accepted = {}
        self.down = frozenset()
        self.may_lose = set()

    def add(self, request):
        every = reference.every_realization(self.network, request)
        self.options[request.id] = {each: reference.uses(self.network, each) for each in every}

    def loads(self):
        return reference.totals(use for id_, each in self.accepted.items() for use in self.options[id_][each])

    def fitting(self, request_id):
        """The weight of each realization that fits now."""
        network, loads, admission = self.network, self.loads(), self.network.admission
        prices = reference.paper_prices(network, loads) if admission.policy == "accstdby" else None
        room = [Fraction(r.capacity) - loads[i] for i, r in enumerate(network.resources)]
        factor = admission.headroom if admission.small_demands_only else 0
        weights = {}
        for each, uses in self.options[request_id].items():
            if any(r in self.down or d > room[r] + 1e-9 or d * factor > network.resources[r].capacity for r, d in uses):
                continue
            if all(total <= room[r] for r, total in reference.totals(uses).items()):
                weights[each] = sum(d * prices[r] for r, d in uses) if prices else 0
        return weights

    def __call__(self, change):
        if change.before and change.before.accepted:
            assert change.id in self.may_lose, "preempted"
            del self.accepted[change.id]
            assert not change.after or (change.after.former, change.after.cause.code) == (
                change.before.realization,
                "down",
            )
        if change.after and change.after.accepted:
            made, weights = change.after.realization, self.fitting(change.id)
            if former := change.before and change.before.former:
                kept = {each: len(_named(each) & _named(former)) for each in weights}
                same = {each: weights[each] for each in kept if each.stops == former.stops}
                assert same or len(_instances(made) & _instances(former)) >= max(kept.values()) - _repeats(former)
                weights = same or {each: weights[each] for each in kept if each.stops == made.stops}
            least = min(weights.values())
            assert weights[made._replace(weight=0)] == pytest.approx(least) == made.weight
            assert change.after.over_price == (made.weight > change.after.request.benefit)
            assert former or not change.after.over_price
            assert made.hops == min(each.hops for each, weight in weights.items() if weight <= least * (1 + 1e-12))
            self.accepted[change.id] = made._replace(weight=0)

    def check(self, engine):
        loads = self.loads()
        assert engine.loads == [float(loads[i]) for i in range(len(self.network.resources))]
        assert all(load <= r.capacity for load, r in zip(engine.loads, self.network.resources, strict=True))
        assert not self.down & {r for id_, each in self.accepted.items() for r, _ in self.options[id_][each]}
        assert engine.benefit == sum(engine.entries[id_].request.benefit for id_ in self.accepted)
        for entry in engine.standby:
            weights = self.fitting(entry.id).values()
            assert all(weight > entry.request.benefit for weight in weights), "a servable request waits"
            assert not (entry.displaced and weights), "a displaced request waits for its price"
            self.check_reason(engine, entry, weights)

    def check_reason(self, engine, entry, weights):
        expected = ["price"] if weights else ["capacity", "demand_too_large", "no_route"]
        assert engine.reason(entry).code in (expected if self.options[entry.id] else ["no_route"])


SETTINGS = [
    {"policy": "accstdby"},
    {"policy": "greedy"},
    {"small_demands_only": True, "max_stages": 1, "max_path": 1, "max_density": 1},
]


@pytest.mark.parametrize("settings", SETTINGS, ids=["accstdby", "greedy", "strict"])
@pytest.mark.parametrize("seed", range(15))
def test_invariants_hold_after_every_event(seed, settings):
    rng = random.Random(seed)
    network = random_network(rng, **settings)
    referee = Referee(network)
    engine = Engine(network, on_change=referee)
    for step in range(60):
        dice = rng.random()
        if dice < 0.55 or not engine.entries:
            request = random_request(rng, network, f"r{step}")
            referee.add(request)
            if len(referee.options[request.id]) > 300:
                continue
            assert engine.quote(request) == engine.arrive(request)
        elif dice < 0.9:
            leaving = rng.choice(list(engine.entries))
            referee.may_lose = {leaving}
            order = [entry.id for entry in engine.standby]
            displaced = {entry.id for entry in engine.standby if entry.displaced}
            promoted = [entry.id for entry in engine.depart(leaving)]
            fresh = [each for each in promoted if each not in displaced]
            assert promoted[len(promoted) - len(fresh) :] == sorted(fresh, key=order.index)
        else:
            names = rng.sample([*network.links, *network.nodes], rng.randint(0, 1))
            referee.down = network.resources_of(names, names)
            referee.may_lose = {
                id_
                for id_, each in referee.accepted.items()
                if any(r in referee.down for r, _ in referee.options[id_][each])
            }
            engine.set_down(names)
        referee.may_lose = set()
        referee.check(engine)
    referee.may_lose = set(engine.entries)
    for request_id in list(engine.entries):
        engine.depart(request_id)
    assert set(engine.loads) == set(engine.prices) == {0} and engine.benefit == 0
