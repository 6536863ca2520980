"""Policies, which set prices, and may choose realizations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from random import Random
from typing import Any, Protocol

from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.retry_order import densest_first
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class EngineView(Protocol):
    """The most used of what a policy may read of its Engine. It may change nothing there."""

    @property
    def entries(self) -> Mapping[str, Entry]: ...
    @property
    def standby(self) -> Sequence[Entry]: ...
    @property
    def loads(self) -> list[float]: ...
    @property
    def prices(self) -> list[float]: ...
    @property
    def unavailable(self) -> frozenset[int]: ...
    @property
    def free(self) -> list[float]: ...
    @property
    def utilisation(self) -> list[float]: ...
    def cheapest(self, request: Request, prices: Sequence[float] | None = None) -> Realization | None: ...
    def build(
        self, request: Request, stops: Sequence[str], paths: Sequence[Sequence[str]] | None = None
    ) -> Realization | None: ...


class Policy:
    """Prices resources, or places requests. Subclass it, and override ``price`` or ``choose``.

    The engine accepts a request on the chosen realization, by default the cheapest, if that fits and its price is at
    most the benefit; so no policy can overload or preempt.

    A subclass's constructor may take keyword arguments after the network. ``label`` names it in tables and plots.
    """

    name = "custom"
    label: str | None = None
    _random_seed = 1

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def random(self) -> Random:
        """A generator of its own, seeded by the run."""
        return Random(self._random_seed)

    def price(self, resource: int, load: float) -> float:
        """Return the unit price, for 1 Mbit/s, of ``network.resources[resource]`` when ``load`` (0 to 1) full.

        It must be finite and at least 0, must not fall as the load rises, and may otherwise change only in ``adopt``.
        """
        return 0.0

    def choose(self, request: Request, engine: EngineView) -> Realization | None:
        """Return the walk for a request, or None to leave it waiting. The engine checks it, and raises ValueError.

        ``request`` has the choices that are open now. For a split request it is one share, and each is asked for.
        """
        return engine.cheapest(request)

    def narrow(self, request: Request, engine: EngineView) -> Request | None:
        """Return the request with fewer choices, to be searched in its place; None leaves it waiting.

        It may have fewer paths, nodes and links, and a lower benefit. Any other change is refused with ValueError.
        """
        return request

    def retry_order(self, request: Request) -> float | tuple[float, ...]:
        """Return a waiting request's sort key, lowest first. It is asked once for each version of a request."""
        return densest_first(request)

    def observe(self, request: Request) -> None:
        """Take note of an arrival."""

    def study(self, engine: EngineView) -> Callable[[], Any] | None:
        """Return slow work that is due, or None. Asked after every event.

        The work may run on another thread while the engine goes on, so it must not touch the engine.
        """
        return None

    def adopt(self, result: Any) -> None:
        """Take up what the work from ``study`` returned. Every price is then asked for again."""

    def _overrides(self, method: str) -> bool:
        return getattr(getattr(self, method), "__func__", None) is not getattr(Policy, method)


class Greedy(Policy):
    """Everything is free, so a request takes the fewest hops that fit."""

    name = "greedy"


class AccStdby(Policy):
    """The paper's exponential prices: x(z) = rho (2^(Phi load(z)) - 1) / pmax."""

    name = "accstdby"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._phi = network.admission.phi
        self._scale = network.admission.min_density / network.admission.max_path

    def price(self, resource: int, load: float) -> float:
        price: float = self._scale * (2.0 ** (self._phi * load) - 1)
        return price
