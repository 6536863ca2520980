"""The Gymnasium environment: its own checker, what the rewards add up to, and that there is something to learn."""

import copy
import json
import random
import subprocess
import sys
import warnings
from itertools import pairwise

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

from ryu_app import Engine, InputError, Policy, generate_trace, import_topology
from ryu_app.gym import observe
from ryu_app.simulation.trace import read_timeline
from tests.running import ROOT
from tests.service import mixed_calls as mixed

SMALL = str(ROOT / "topologies/small.yaml")
LINK = {"nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}}, "links": [{"ends": ["a", "b"], "capacity": 10}]}


def make(topology, trace, **options):
    return gymnasium.make("ryu_app.gym:Pathfold-v0", topology=topology, trace=trace, **options)


def play(env, agent, seed=0):
    observation, _ = env.reset(seed=seed)
    rewards, over = [], False
    while not over:
        assert observation in env.observation_space
        assert list(observation["action_mask"]) == list(env.unwrapped.action_masks())
        observation, reward, over, _, _ = env.step(agent(observation))
        rewards.append(reward)
    return rewards


def arrival(t, name, benefit):
    return {"t": t, "arrive": {"id": name, "benefit": benefit, "from": "a", "to": "b", "bandwidth": 10}}


@pytest.mark.parametrize("queue", [False, True])
@pytest.mark.parametrize("given_as", ["file", "lines", "function"])
def test_gymnasiums_checker_has_nothing_to_say(tmp_path, given_as, queue):
    def lines(seed):
        return generate_trace(SMALL, active=20, duration=1, seed=seed)

    (file := tmp_path / "trace.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines(1)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = make(SMALL, {"file": file, "lines": lines(1), "function": lines}[given_as], queue=queue)
        check_env(env.unwrapped)
        rewards = [play(env, lambda _: 1, seed) for seed in (1, 1, 2)]
    assert rewards[0] == rewards[1] and (rewards[0] != rewards[2]) == (given_as == "function")


def test_an_accept_is_paid_at_once_for_its_stay_and_a_failure_takes_its_part_back():
    trace = [arrival(0, "x", 10), arrival(1, "y", 20), {"t": 2, "depart": "x"}, {"t": 4, "depart": "y"}]
    unit = (10 * 2 + 20 * 3) / 2
    assert play(make(LINK, trace), lambda _: 1) == [20 / unit]
    assert play(make(LINK, trace, queue=True), lambda _: 1) == [20 / unit, 40 / unit]
    assert play(make(LINK, trace), lambda seen: int(seen["request"][0] > 0.2)) == [0, 60 / unit]
    assert play(make(LINK, trace), lambda _: 3) == [0, 0]
    outage = [trace[0], {"t": 0.5, "down": "a-b"}, {"t": 1.5, "up": "a-b"}, trace[2]]
    assert play(make(LINK, outage), lambda _: 1) == [0.5]


@pytest.mark.parametrize("queue", [False, True])
def test_any_agent_gets_through_every_feature_and_a_copy_goes_on_alike(queue):
    rng = random.Random(1)
    network, trace = mixed.topology(rng, lend=True, legs=True), []
    engine = Engine(network)
    for number in range(60):
        body = {key: value for key, value in mixed.draw_request(rng, number).items() if key not in ("tenant", "ttl")}
        try:
            engine.quote(body)
        except InputError:
            continue
        trace += [{"t": number, "arrive": body}, {"t": number + rng.randint(5, 30), "depart": body["id"]}]
        trace += [{"t": number + 2, "update": {"id": body["id"], "benefit": 7}}] * ("action" not in body)
    trace += [{"t": 20.5, "down": "m1"}, {"t": 40.5, "up": "m1"}]
    env = make(network, sorted(trace, key=lambda line: line["t"]), queue=queue)
    env.reset(seed=0)
    twin, over, accepted = env, False, 0
    while not over:
        twin, action = copy.deepcopy(env) if rng.random() < 0.1 or twin is env else twin, rng.randrange(5)
        (_, *result, info), (_, *twins, _) = env.step(action), twin.step(action)
        assert result == twins
        mixed.check_loads(env.unwrapped.engine, float("inf"))
        over, accepted = result[1], accepted + info["accepted"]
    assert accepted > 10
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


def choosy(observation):
    """Declines a request of low density once its walk would be nearly full."""
    return int(observation["request"][0] > 0.5 or observation["candidates"][0, 1:3].max() < 0.7)


def test_an_agent_can_gain_by_what_it_sees_and_earns_the_same_as_a_policy():
    network = import_topology("abilene")
    trace = generate_trace(network, active=300, duration=1.5)
    env = make(network, trace, candidates=1)
    earned = sum(play(env, choosy))
    assert earned > 1.1 * sum(play(env, lambda _: 1))

    class Agent(Policy):
        def choose(self, request, engine):
            observation, walks = observe(engine, request, 1)
            return walks[0] if walks and choosy(observation) else None

    engine, served = Engine(network, Agent), 0
    for event, following in pairwise(read_timeline(trace, engine.network)):
        if event.arrives:
            engine.arrive(event.request)
        if event.request.id in engine.entries and (event.departs or not engine.entries[event.request.id].accepted):
            engine.depart(event.request.id)
        served += engine.benefit * (following.t - event.t)
    assert earned * env.unwrapped._unit == pytest.approx(served)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="candidates: must be"):
        make(LINK, [], candidates=0)
    with pytest.raises(InputError, match="no request that fits"):
        make(LINK, []).reset()
    (env := make(LINK, [arrival(0, "x", 1)])).reset()
    with pytest.raises(ValueError, match="from 0 to 4, not 5"):
        env.step(5)


def test_all_else_works_without_gymnasium():
    script = """
import sys; sys.modules["gymnasium"] = None
from ryu_app import *
import ryu_app.cli
print("imported", flush=True)
import ryu_app.gym
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "imported\n" and "pip install 'pathfold[gym]'" in done.stderr.splitlines()[-1]


def test_it_takes_the_render_mode_that_training_scripts_pass():
    assert make(LINK, [arrival(0, "x", 10)], render_mode=None).render_mode is None
