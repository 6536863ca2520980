"""A policy's keyword arguments, generator, retry order and label."""

from functools import partial
from random import Random

import numpy as np
import pytest

from ryu_app import Engine, InputError, Policy, oldest_first
from ryu_app.plugins import find_policy, source_digest, split_lending, split_list

LINK = {"nodes": {"a": {"kind": "host"}, "b": {"kind": "host"}}, "links": [{"ends": ["a", "b"], "capacity": 10}]}
SOURCE = """
from ryu_app import Policy

class Power(Policy):
    def __init__(self, network, alpha=1, mode=None):
        super().__init__(network)
        self.alpha, self.mode, self.drawn = alpha, mode, self.random.random()

class Needy(Policy):
    def __init__(self, network, *, alpha, seed=7):
        self.seed = seed
"""


@pytest.fixture(params=["plain", "runs (2)", "it's: here"])
def mine(request, tmp_path):
    (folder := tmp_path / request.param).mkdir()
    (folder / "mine.py").write_text(SOURCE)
    return folder / "mine.py"


@pytest.mark.parametrize(
    ("arguments", "alpha", "mode"),
    [
        ("", 1, None),
        ("()", 1, None),
        (" ( alpha = -2.5, ) ", -2.5, None),
        ("(mode='x.py:Y(1), +lend', alpha=1e+3)", 1000, "x.py:Y(1), +lend"),
        ("(mode={'m1': [1, (2, True)]})", 1, {"m1": [1, (2, True)]}),
    ],
)
def test_arguments_reach_the_constructor(mine, arguments, alpha, mode):
    text = f"{mine}:Power{arguments}"
    policy = Engine(LINK, find_policy(text)).policy
    assert (policy.alpha, policy.mode) == (alpha, mode)
    assert split_lending(f"{text}+lend") == (text, True) and split_lending(text) == (text, None)
    assert split_list(f"greedy,{text},accstdby") == ["greedy", text.strip(), "accstdby"]
    assert source_digest(text) == source_digest(f"{mine}:Power") != ""


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Power(alpa=2)", "unknown argument 'alpa'; did you mean 'alpha'"),
        ("Power(2)", "must be keywords"),
        ("Power(alpha=fast)", "literal values"),
        ("Power(alpha=print(1))", "literal values"),
        ("Power(alpha=2", "literal values"),
        ("Power(alpha=2)(mode=1)", "literal values"),
        ("Power(alpha=2, alpha=3)", "each given once"),
        ("Power(**{'alpha': 2})", "each given once"),
        ("Power(seed='x')", "seed must be a whole number"),
        ("Needy", "missing a required.* argument: 'alpha'"),
    ],
)
def test_bad_arguments_are_named(mine, name, message):
    with pytest.raises(InputError, match=f"^--policy: .*{message}"):
        find_policy(f"{mine}:{name}")


def test_the_seed_is_the_runs_unless_the_policy_has_its_own(mine):
    def drawn(name, **seed):
        return Engine(LINK, find_policy(f"{mine}:{name}"), **seed).policy.drawn

    assert drawn("Power") == Random(1).random()
    assert drawn("Power(alpha=2)", seed=5) == drawn("Power(seed=5)", seed=6) == Random(5).random()
    assert Engine(LINK, find_policy(f"{mine}:Needy(alpha=1, seed=3)")).policy.seed == 3
    assert Engine(LINK, lambda network: Policy(network), seed=4).policy.random.random() == Random(4).random()
    assert Engine(LINK, "greedy(seed=4)").policy.random.random() == Random(4).random()


class ByBenefit(Policy):
    def __init__(self, network, sign=1):
        super().__init__(network)
        self.sign = sign

    def retry_order(self, request):
        return self.sign * request.benefit


@pytest.mark.parametrize(
    ("policy", "order", "first"),
    [(ByBenefit, None, "1"), (partial(ByBenefit, sign=-1), None, "3"), (ByBenefit, oldest_first, "2")],
)
def test_a_policy_has_its_own_retry_order_unless_one_is_given(policy, order, first):
    engine = Engine(LINK, policy, order)
    for benefit in (9, 2, 3, 1):
        engine.arrive({"id": str(benefit), "benefit": benefit, "from": "a", "to": "b", "bandwidth": 10})
    assert [entry.id for entry in engine.depart("9")] == [first]


@pytest.mark.parametrize("key", [None, "a", (1, float("nan"))])
def test_a_key_that_cannot_be_sorted_is_refused(key):
    engine = Engine(LINK, type("Mine", (Policy,), {"retry_order": lambda *_: key}))
    with pytest.raises(ValueError, match="retry_order must return a number or a tuple of numbers"):
        engine.arrive({"from": "a", "to": "b", "bandwidth": 10})
    assert not engine.entries


@pytest.mark.parametrize(("order", "first"), [("oldest", "old"), ("densest", "rich")])
def test_an_engine_takes_a_retry_order_by_name(order, first):
    engine = Engine(LINK, "greedy", retry_order=order)
    for name, benefit in (("holder", 10), ("old", 10), ("rich", 90)):
        engine.arrive({"id": name, "benefit": benefit, "from": "a", "to": "b", "bandwidth": 10})
    assert [entry.id for entry in engine.depart("holder")] == [first]
    with pytest.raises(InputError, match="did you mean"):
        Engine(LINK, retry_order=order[:-1])


def test_a_seed_may_be_numpys():
    assert Engine(LINK, seed=np.int64(3)).policy.random.random() == Random(3).random()


def test_an_instance_is_told_from_its_class():
    with pytest.raises(InputError, match="give the class Greedy"):
        Engine(LINK, Engine(LINK, "greedy").policy)
