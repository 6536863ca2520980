"""A user's policy, wrapped so that its faults cannot stop the controller."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from copy import copy
from functools import partial
from random import Random
from typing import Any

from ryu_app.admission.policies.checks import checked_key, checked_narrowing, checked_work
from ryu_app.admission.policies.naming import PolicyFactory, built_in_policy, parts_of_factory, start_policy
from ryu_app.admission.policies.policy import EngineView, Policy
from ryu_app.model.errors import InputError, printable
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_LOG = logging.getLogger("pathfold")
_MAX_PRICE = 1e200
_TRUSTED = "accstdby", "adaptive", "greedy"


def guarded(factory: PolicyFactory) -> PolicyFactory:
    """Return a policy as the controller runs it: under a guard, unless a topology file could name it."""
    kind, _ = parts_of_factory(factory)
    name = getattr(kind, "name", None)
    return factory if name in _TRUSTED and kind is built_in_policy(name) else partial(GuardedPolicy, factory)


class GuardedPolicy(Policy):
    """Runs a policy, and never raises: departures, reroutes and restarts must not depend on it.

    Where it fails, a resource keeps its last price and a request is left waiting. ``faults`` counts the failures, and
    ``fault`` describes the last. Raises InputError if the policy cannot start on this network.
    """

    def __init__(self, factory: PolicyFactory, network: Network) -> None:
        super().__init__(network)
        kind, arguments = parts_of_factory(factory)
        listed = ", ".join(f"{key}={value!r}" for key, value in arguments.items())
        self.name = printable(f"{vars(kind).get('name', kind.__name__)}{listed and f'({listed})'}")
        self.faults = 0
        self.fault: str | None = None
        self._last = [(math.inf, 0.0)] * len(network.resources)  # (load, price)
        self._logged: set[str] = set()
        try:
            self.inner = start_policy(factory, network)
            self.name = printable(str(self.inner.label or self.name))
            for resource in range(len(network.resources)):
                self._checked_price(resource, 0.0)
        except Exception as error:
            raise InputError("policy", f"{self.name} cannot start: {type(error).__name__}: {error}") from None

    def __copy__(self) -> GuardedPolicy:
        """Return another guard round the same policy, whose prices and faults leave no trace on this one.

        A policy that chooses is copied too, though not deeply, and gets a generator in the same state.
        """
        other = object.__new__(GuardedPolicy)
        vars(other).update(vars(self), _last=list(self._last), _logged=set(self._logged))
        if self._overrides("choose"):
            other.inner = copy(self.inner)
            other.inner.random = copy(self.inner.random) if isinstance(self.random, Random) else self.random
        return other

    @property
    def random(self) -> Random:
        return self.inner.random

    def choose(self, request: Request, engine: EngineView) -> Realization | None:
        """The one method that may raise. The engine guards it, together with the check of its answer."""
        return self.inner.choose(request, engine)

    def price(self, resource: int, load: float) -> float:
        price: float = self.call("price", self._checked_price, resource, load, default=self._last[resource][1])
        self._last[resource] = load, price
        return price

    def narrow(self, request: Request, engine: EngineView) -> Request | None:
        narrowed: Request | None = self.call(
            "narrow", lambda: checked_narrowing(request, self.inner.narrow(request, engine))
        )
        return narrowed

    def retry_order(self, request: Request) -> tuple[float, ...]:
        key: tuple[float, ...] = self.call(
            "retry_order", lambda: checked_key(self.inner.retry_order(request)), default=(math.inf,)
        )
        return key

    def observe(self, request: Request) -> None:
        self.call("observe", self.inner.observe, request)

    def study(self, engine: EngineView) -> Callable[[], Any] | None:
        work = self.call("study", lambda: checked_work(self.inner.study(engine)))
        return partial(self._work, work) if work else None

    def adopt(self, result: Any) -> None:
        if isinstance(result, _Failure):
            self._note("study", result.error)
        else:
            self.call("adopt", self.inner.adopt, result)
        self._last = [(math.inf, price) for _, price in self._last]  # prices may now fall

    def _overrides(self, method: str) -> bool:
        return self.inner._overrides(method)

    def _checked_price(self, resource: int, load: float) -> float:
        price, (last_load, last_price) = float(self.inner.price(resource, load)), self._last[resource]
        if not 0 <= price < _MAX_PRICE:
            rule = "a price must be finite and at least 0"
        elif load >= last_load and price < last_price * (1 - 1e-9):
            rule = f"a price must not fall from {last_price} as the load rises"
        else:
            return price
        raise ValueError(f"{rule}: it gave {price} for {self.network.resources[resource]} at a load of {load:.6g}")

    @staticmethod
    def _work(work: Callable[[], Any]) -> Any:
        """Run on another thread, so a failure is only noted in ``adopt``."""
        try:
            return work()
        except (Exception, SystemExit) as error:
            return _Failure(error)

    def call(self, method: str, function: Callable[..., Any], *arguments: Any, default: Any = None) -> Any:
        """Return what a function returns; or if it raises, note that as a fault in one of the policy's methods."""
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            self._note(method, error)
            return default

    def _note(self, method: str, error: BaseException) -> None:
        self.faults += 1
        self.fault = printable(f"policy {self.name} failed in {method}: {type(error).__name__}: {error}"[:300])
        if (kind := f"{method} {type(error).__name__}") not in self._logged:
            self._logged.add(kind)
            _LOG.error("%s", self.fault, exc_info=error)


class _Failure:
    def __init__(self, error: BaseException) -> None:
        self.error = error
