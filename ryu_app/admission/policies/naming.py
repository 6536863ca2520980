"""How a policy is named and started: ``greedy``, ``ilp(time_limit=2)``, or a class with its keyword arguments."""

from __future__ import annotations

import ast
import importlib
import inspect
import operator
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from ryu_app.admission.policies.policy import Policy
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.network import Network

PolicyFactory = Callable[[Network], Policy]

# By module and class, so that a policy that needs an LP solver costs nothing until it is chosen.
BUILT_IN = {
    "accstdby": ("policy", "AccStdby"),
    "adaptive": ("adaptive", "Adaptive"),
    "greedy": ("policy", "Greedy"),
    "ilp": ("integer_program", "IntegerProgram"),
    "least-loaded": ("least_loaded", "LeastLoaded"),
    "place-first": ("place_first", "PlaceFirst"),
}
_CALL = re.compile(r"(?P<name>(?:.*?:)??[\w-]+)\s*(?P<arguments>\(.*)", re.DOTALL)
_FILE = re.compile(r".*\.py:\w+")  # its folder's name may have brackets


def split_arguments(text: str, option: str) -> tuple[str, dict[str, Any]]:
    """Return a policy's name, and the keyword arguments that follow it. No code is run. Raises InputError.

    >>> split_arguments("mine.py:Power(alpha=2, mode='a:b')", "--policy")
    ('mine.py:Power', {'alpha': 2, 'mode': 'a:b'})
    """
    text = text.strip()
    if _FILE.fullmatch(text) or not (found := _CALL.fullmatch(text)):
        return text, {}
    rule = f"the arguments in {show(text)} must be keywords with literal values, as in Name(alpha=2, mode='fast')"
    try:
        call = ast.parse(f"policy{found['arguments']}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
            raise ValueError
        arguments = {each.arg: ast.literal_eval(each.value) for each in call.keywords if each.arg}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(option, rule) from None
    if len(arguments) < len(call.keywords):
        raise InputError(option, f"{rule}, each given once")
    return found["name"], arguments


def with_arguments(kind: type[Policy], arguments: dict[str, Any], option: str) -> PolicyFactory:
    """Return a policy class with its keyword arguments. Raises InputError for one that it lacks or needs."""
    signature, passed = inspect.signature(kind), _for_constructor(kind, arguments)
    try:
        signature.bind(None, **passed)
    except TypeError as error:
        known = list(signature.parameters)[1:]
        stray = [name for name in passed if name not in known]
        cause = unknown("argument", stray[0], [*known, "seed"]) if stray else error
        raise InputError(option, f"{kind.__name__}: {cause}") from None
    if not isinstance(arguments.get("seed", 1), int):
        raise InputError(option, f"{kind.__name__}: seed must be a whole number, not {show(arguments['seed'])}")
    return partial(kind, **arguments) if arguments else kind


def built_in_policy(text: str, option: str = "policy") -> PolicyFactory:
    """Return one of our policies by its name, which may have arguments. Raises InputError."""
    name, arguments = split_arguments(text, option)
    if name.lower() not in BUILT_IN:
        raise InputError(option, unknown("policy", name, BUILT_IN))
    module, attribute = BUILT_IN[name.lower()]
    return with_arguments(getattr(importlib.import_module(f"{__package__}.{module}"), attribute), arguments, option)


def parts_of_factory(factory: PolicyFactory) -> tuple[Any, dict[str, Any]]:
    """Return what a factory calls, and the keyword arguments that it adds."""
    return (factory.func, factory.keywords) if isinstance(factory, partial) and not factory.args else (factory, {})


def start_policy(factory: PolicyFactory, network: Network, seed: int = 1) -> Policy:
    """Return a new policy whose generator has ``seed``, unless the factory has an argument of that name."""
    if isinstance(factory, Policy):
        raise InputError("policy", f"give the class {type(factory).__name__} or a partial of it, and not an instance")
    kind, arguments = parts_of_factory(factory)
    seed = operator.index(arguments.get("seed", seed))  # NumPy's whole numbers too
    if isinstance(kind, type) and issubclass(kind, Policy):
        policy = kind.__new__(kind)
        vars(policy)["_random_seed"] = seed  # first, since a constructor may draw numbers
        kind.__init__(policy, network, **_for_constructor(kind, arguments))
    else:
        policy = factory(network)
        vars(policy).setdefault("_random_seed", seed)
    return policy


def _for_constructor(kind: type[Policy], arguments: dict[str, Any]) -> dict[str, Any]:
    """Every policy takes ``seed``, but only a constructor that names it is given it."""
    wanted = "seed" in inspect.signature(kind).parameters
    return {name: value for name, value in arguments.items() if wanted or name != "seed"}
