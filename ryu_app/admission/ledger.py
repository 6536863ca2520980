"""The load and price of every resource. Loads are whole numbers, so they return exactly to zero."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable

from ryu_app.model.network import Network

Price = Callable[[int, float], float]

UNITS = 10**9  # in one Mbit/s
UNLIMITED = 2**62


def to_units(rate: float) -> int:
    """Return Mbit/s in the ledger's whole units."""
    return round(rate * UNITS)


class Ledger:
    """What the oracle reads: for each resource its price, its room (-1 when down) and the most one use may take.

    ``price(resource, load)`` is asked again only for the resources whose load changes.
    """

    def __init__(self, network: Network, price: Price) -> None:
        self._price_of = price
        self.capacity = [to_units(resource.capacity) for resource in network.resources]
        self.used = [0] * len(self.capacity)
        self.down: frozenset[int] = frozenset()
        self.room = array("q", self.capacity)
        self.unlimited = array("q", [UNLIMITED]) * len(self.capacity)
        self.usable = array("q", self.unlimited)  # room, if only being down counted
        self.price = array("d", bytes(8 * len(self.capacity)))
        strict, headroom = network.admission.small_demands_only, network.admission.headroom
        self.ceiling = array("q", [min(int(c / headroom), c) if strict else UNLIMITED for c in self.capacity])
        self.reprice()

    def add(self, uses: Iterable[tuple[int, float]], sign: int) -> None:
        """Put (resource, demand) uses on the resources, or with ``sign`` -1 take them off."""
        used, touched = self.used, []
        for resource, demand in uses:
            used[resource] += sign * to_units(demand)
            touched.append(resource)
        self._refresh(set(touched))

    def set_down(self, down: frozenset[int]) -> None:
        """Set which resources cannot be used."""
        changed, self.down = down ^ self.down, down
        for resource in changed:
            self.usable[resource] = -1 if resource in down else UNLIMITED
        self._refresh(changed)

    def reprice(self) -> None:
        """Ask for every price again."""
        self._refresh(range(len(self.capacity)))

    def _refresh(self, resources: Iterable[int]) -> None:
        capacity, used, down, room, prices = self.capacity, self.used, self.down, self.room, self.price
        for resource in resources:
            room[resource] = -1 if resource in down else capacity[resource] - used[resource]
            price = self._price_of(resource, used[resource] / capacity[resource])
            if not 0.0 <= price < 1e200:
                raise ValueError(f"a price must be finite and at least 0, not {price}")
            prices[resource] = price + 0.0  # the search orders weights by their bits, so no -0.0
