"""A copy of an engine, deep or pickled, decides exactly as the original, and leaves that alone."""

import copy
import pickle
import random
import subprocess
import sys

import pytest

from ryu_app import Engine, Policy, load_network, oldest_first
from tests.admission.every_feature import AnyCandidate, LookAhead, draw_call, make, pickled
from tests.admission.test_delays import seeds
from tests.running import ROOT
from tests.service import mixed_calls as mixed

PLAIN = {"from": "h1", "to": "h2", "bandwidth": 1}
WISH = {"benefit": 50, "from": "h1", "to": "h2", "bandwidth": 10, "chain": "firewall"}


def seen(engine):
    states = [engine.state(entry) for entry in engine.entries.values()]
    return states, engine.standby, engine.loads, engine.prices, engine.borrowed_loads, engine.benefit


@pytest.mark.parametrize("policy", ["accstdby", "adaptive", "place-first", AnyCandidate])
@pytest.mark.parametrize("seed", seeds(0, 1))
def test_a_copy_of_a_copy_decides_as_the_original(seed, policy):
    rng = random.Random(seed)
    network = mixed.topology(rng, lend=True, legs=seed % 2, on_demand=True)
    original, twin = (Engine(network, policy, oldest_first if seed % 4 == 2 else None) for _ in range(2))
    lent = False
    for number in range(120):
        if number % 30 == 0:  # reasons and candidates leave scratch space behind
            assert seen(twin) == seen(original) and twin.candidates(PLAIN) == original.candidates(PLAIN)
        if number % 3 == 0:
            twin = rng.choice([copy.deepcopy, pickled])(twin)
        call = draw_call(rng, number, original)
        if number % 10 == 0:  # what a copy does must leave no trace
            make(copy.deepcopy(twin), *draw_call(rng, 999, twin))
        assert make(twin, *call) == make(original, *call), (number, call)
        assert twin.entries == original.entries
        lent |= original.borrowed_benefit > 0
    assert seen(twin) == seen(original) and (lent or policy != "accstdby")


class NoLook(Policy):
    def choose(self, request, engine):
        return engine.cheapest(request)


@pytest.mark.parametrize("seed", seeds(1))
def test_a_policy_looks_ahead_in_every_kind_of_call(seed):
    rng = random.Random(seed)
    network = mixed.topology(rng, lend=True, legs=seed % 2)
    looking, blind = Engine(network, LookAhead), Engine(network, NoLook)
    for number in range(70):
        call = draw_call(rng, number, blind)
        assert make(looking, *call) == make(blind, *call)
    assert seen(looking) == seen(blind) and looking.policy.tried > 30


@pytest.mark.parametrize("make_copy", [copy.copy, copy.deepcopy, pickled])
def test_a_copy_tells_nobody(make_copy):
    heard = []
    engine = Engine(load_network(ROOT / "topologies/small.yaml"), on_change=lambda change: heard.append(change.id))
    make_copy(engine).arrive(WISH | {"id": "copy"})
    engine.arrive(WISH | {"id": "own"})
    assert heard == ["own"] == list(engine.entries)


def test_another_process_goes_on_from_a_pickle():
    engine = Engine(load_network(ROOT / "topologies/small.yaml"), "adaptive", lend=True)
    for number in range(40):
        engine.arrive(WISH | {"id": f"r{number}"})
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).depart('r0'))"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(engine), capture_output=True, check=True)
    assert done.stdout.decode().strip() == str(engine.depart("r0")) != "[]"
