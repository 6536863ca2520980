"""Finds policies and retry orders by name: ours, or a user's as ``module:Name`` or ``file.py:Name``."""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ryu_app.admission.policies.naming import BUILT_IN, PolicyFactory, built_in_policy, split_arguments, with_arguments
from ryu_app.admission.policies.policy import Policy
from ryu_app.admission.state.retry_order import BUILT_IN_ORDERS, RetryOrder
from ryu_app.model.errors import InputError, unknown

_LENDING = {"+lend": True, "+no-lend": False}
_TOKEN = re.compile(r"""(?<!\w)'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|.""", re.DOTALL)  # a quoted string, or one character


def find_policy(text: str, option: str = "--policy") -> PolicyFactory:
    """Return the policy that an option or setting names, with its keyword arguments. Raises InputError."""
    name, arguments = split_arguments(text, option)
    if name.lower() in BUILT_IN:
        return built_in_policy(text, option)
    found = _find(option, "policy", name, BUILT_IN)
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(option, f"{name} is not a subclass of ryu_app.Policy")
    return with_arguments(found, arguments, option)


def split_list(text: str) -> list[str]:
    """Return the words between commas. A comma inside a policy's arguments separates nothing.

    >>> split_list("greedy, mine.py:Power(alpha=2, marks=(1, ')'))+lend,ilp")
    ['greedy', "mine.py:Power(alpha=2, marks=(1, ')'))+lend", 'ilp']
    """
    words, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if token == "," and depth <= 0:
            words.append("")
        else:
            words[-1] += token
    return [word.strip() for word in words if word.strip()]


def split_lending(policy: str) -> tuple[str, bool | None]:
    """Return a policy's own name, and whether it is to lend; None leaves that to the topology."""
    name, plus, suffix = policy.rpartition("+")
    return (name, _LENDING[key]) if (key := plus + suffix.lower()) in _LENDING else (policy, None)


def find_retry_order(name: str) -> RetryOrder:
    """Return the sort key that ``--retry-order`` names. Raises InputError."""
    found: Callable[..., Any] = _find("--retry-order", "retry order", name, BUILT_IN_ORDERS)
    if not callable(found):
        raise InputError("--retry-order", f"{name} is not a function from a request to a sort key")
    return found


def source_digest(name: str) -> str:
    """Return a digest of the file that holds a user's policy or retry order; an empty one for ours."""
    home = split_arguments(name, "--policy")[0].rpartition(":")[0]
    path = home if home.endswith(".py") else home and inspect.getsourcefile(importlib.import_module(home))
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if path else ""


def _find(option: str, kind: str, name: str, ours: Mapping[str, Any]) -> Any:
    home, colon, attribute = name.rpartition(":")
    if not colon:
        if name.lower() not in ours:
            raise InputError(option, f"{unknown(kind, name, ours)} (or give your own as file.py:Name)")
        return ours[name.lower()]
    try:
        module = _run_file(os.path.abspath(home)) if home.endswith(".py") else importlib.import_module(home)
    except Exception as error:
        raise InputError(option, f"cannot load {home!r}: {type(error).__name__}: {error}") from None
    if not hasattr(module, attribute):
        names = [each for each in vars(module) if not each.startswith("_")]
        raise InputError(option, f"{home}: {unknown('name', attribute, names)}")
    return getattr(module, attribute)


@cache
def _run_file(path: str) -> ModuleType:
    name = f"_pathfold_plugin_{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}"  # the same in every process
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)  # dataclasses look their module up
    spec.loader.exec_module(module)
    return module
