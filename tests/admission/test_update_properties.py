"""Random traces with updates: each does what brute force allows, and the standby invariant holds after every event."""

import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from ryu_app import Engine, InputError
from ryu_app.model.patch import apply_patch
from tests import reference
from tests.admission.test_engine_properties import SETTINGS, Referee
from tests.random_cases import DEMANDS, random_network, random_request


class UpdateReferee(Referee):
    """``expect`` is called before an update. The changes that follow from one are judged as any others."""

    def expect(self, old, request, every):
        self.before, had = self.options[old.id], self.accepted.pop(old.id, None)
        self.options[old.id] = {each: reference.uses(self.network, each) for each in every}
        prices = self.fitting(old.id)
        self.choices = had and reference.update_choices(had, old.request.benefit, request.benefit, every, prices)
        self.had, self.affordable = had, any(price <= request.benefit for price in prices.values())

    def take_back(self, old):
        self.options[old.id] = self.before
        self.accepted |= {old.id: self.had} if self.had else {}

    def __call__(self, change):
        before, after = change.before, change.after
        if not (before and after and before.request is not after.request and after.accepted):
            super().__call__(change)
            return
        made = self.accepted[change.id] = after.realization._replace(weight=0)
        assert made in (self.choices or self.options[change.id])


def random_change(rng, network, request):
    document, dice = json.loads(request.document), rng.random()
    if dice < 0.2:
        return random_request(rng, network, request.id)
    if dice < 0.4:
        patch = {"benefit": rng.choice([1, 5, 40, 300, 1e5])}
    elif "graph" in document:
        factor = rng.choice([0.5, 1, 2])
        edges = [edge | {"demand": edge["demand"] * rng.choice([1, factor])} for edge in document["graph"]["edges"]]
        patch = {"graph": {"edges": edges}}
    else:
        others = [{"chain": rng.choice(["", "f", "g f", "f g k?"])}, {"avoid": rng.choice(list(network.links))}]
        patch = rng.choice([{"bandwidth": rng.choice(DEMANDS)}] * 2 + others)
    return apply_patch(request, patch, network)


def update(rng, engine, referee, tally):
    old = engine.entries[rng.choice(list(engine.entries))]
    try:
        request = random_change(rng, engine.network, old.request)
    except InputError:  # a demand has become too small
        return
    if len(every := reference.every_realization(engine.network, request)) > 300 or request == old.request:
        return
    quoted = engine.update(old.id, request, dry_run=True)
    referee.expect(old, request, every)
    entry, reason, _ = engine.update(old.id, replace(request))
    assert (entry.realization, reason) == (quoted.entry.realization, quoted.reason)
    if reason:
        assert entry is old and old.placed and not (referee.choices or referee.affordable)
        referee.take_back(old)
    else:
        assert (entry.request, entry.seq) == (request, old.seq) and entry.accepted >= old.accepted
    tally["refused" if reason else "accepted" if old.accepted else "waiting"] += 1


@pytest.mark.parametrize("settings", SETTINGS, ids=["accstdby", "greedy", "strict"])
def test_updates_do_what_brute_force_allows(settings):
    tally = Counter()
    for seed in range(8):
        rng = random.Random(seed)
        network = random_network(rng, **settings)
        referee = UpdateReferee(network)
        engine = Engine(network, on_change=referee)
        for step in range(50):
            dice, referee.may_lose = rng.random(), set()
            if dice < 0.3 or not engine.entries:
                referee.add(request := random_request(rng, network, f"r{step}"))
                if len(referee.options[request.id]) <= 300:
                    engine.arrive(request)
            elif dice < 0.8:
                update(rng, engine, referee, tally)
            elif dice < 0.93:
                referee.may_lose = {leaving := rng.choice(list(engine.entries))}
                engine.depart(leaving)
            else:
                names = rng.sample([*network.links, *network.nodes], rng.randint(0, 1))
                referee.down, referee.may_lose = network.resources_of(names, names), set(engine.entries)
                engine.set_down(names)
            referee.check(engine)
    assert min(tally[outcome] for outcome in ("refused", "accepted", "waiting")) > 0, tally
