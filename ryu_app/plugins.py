"""Finds policies and retry orders by name: ours, or a user's as ``module:Name`` or ``file.py:Name``."""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ryu_app.admission.policies.place_first import PlaceFirst
from ryu_app.admission.policies.policy import BUILT_IN, Policy, built_in_policy
from ryu_app.admission.state.retry_order import RetryOrder, densest_first, oldest_first
from ryu_app.model.errors import InputError, unknown

_ORDERS = {"densest": densest_first, "oldest": oldest_first}
_LENDING = {"+lend": True, "+no-lend": False}


def find_policy(name: str, option: str = "--policy") -> type[Policy]:
    """Return the policy that an option or setting names. Raises InputError."""
    if name.lower() in BUILT_IN:
        return built_in_policy(name)
    found = _find(option, "policy", name, dict.fromkeys(BUILT_IN) | {PlaceFirst.name: PlaceFirst})
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(option, f"{name} is not a subclass of ryu_app.Policy")
    return found


def split_lending(policy: str) -> tuple[str, bool | None]:
    """Return a policy's own name, and whether it is to lend; None leaves that to the topology."""
    name, plus, suffix = policy.rpartition("+")
    return (name, _LENDING[key]) if (key := plus + suffix.lower()) in _LENDING else (policy, None)


def find_retry_order(name: str) -> RetryOrder:
    """Return the sort key that ``--retry-order`` names. Raises InputError."""
    found: Callable[..., Any] = _find("--retry-order", "retry order", name, _ORDERS)
    if not callable(found):
        raise InputError("--retry-order", f"{name} is not a function from a request to a sort key")
    return found


def source_digest(name: str) -> str:
    """Return a digest of the file that holds a user's policy or retry order; an empty one for ours."""
    home = name.rpartition(":")[0]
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
    spec = importlib.util.spec_from_file_location(f"_pathfold_plugin_{_run_file.cache_info().misses}", path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)  # dataclasses look their module up
    spec.loader.exec_module(module)
    return module
