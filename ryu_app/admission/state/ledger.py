"""The load and unit price of every resource. Loads are whole numbers, so they return exactly to zero."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ryu_app.admission.state.instances import ALL_UP, Instances
from ryu_app.admission.state.spare_room import SpareRoom
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization

Price = Callable[[int, float], float]

UNITS = 10**9  # in one Mbit/s
UNLIMITED = 2**62


def to_units(rate: float) -> int:
    """Return Mbit/s in the ledger's whole units."""
    return round(rate * UNITS)


class Loads(NamedTuple):
    """A copy of all that changes in a Ledger."""

    used: list[int]
    room: array[int]
    price: array[float]
    down: frozenset[int]
    fallen: float
    releases: int
    instances: Instances
    spare: SpareRoom
    without_failover: frozenset[str]


class Ledger:
    """What the oracle reads: for each resource its unit price, its room (-1 when down) and the most one use takes.

    ``price(resource, load)`` is asked again only for the resources whose load changes. The room that is set aside for
    backups counts as load.
    """

    def __init__(self, network: Network, price: Price) -> None:
        self._network = network
        self._price_of = price
        self._resources = network.resources
        self.frozen = False  # ``add`` does nothing, since a ``restore`` will follow
        self.fallen = 0.0  # at least the sum of every fall of a unit price so far
        self.releases = 0  # counts the times that the constraints may have lifted a veto
        self.capacity = [to_units(resource.capacity) for resource in network.resources]
        self.used = [0] * len(self.capacity)
        self.down: frozenset[int] = frozenset()
        self.spare = SpareRoom()
        self.without_failover: frozenset[str] = frozenset()  # the switches that cannot repair a cut
        self.instances = ALL_UP
        self.changed_functions: set[str] | None = None  # set when ``instances`` changes: those that failed or returned
        self.room = array("q", self.capacity)
        self.unlimited = array("q", [UNLIMITED]) * len(self.capacity)
        self.usable = array("q", self.unlimited)  # room, if only being down counted
        self.price = array("d", bytes(8 * len(self.capacity)))
        strict, headroom = network.admission.small_demands_only, network.admission.headroom
        self.ceiling = array("q", [min(int(c / headroom), c) if strict else UNLIMITED for c in self.capacity])
        self.reprice()

    def add(self, uses: Iterable[tuple[int, float]], sign: int) -> None:
        """Put (resource, demand) uses on the resources, or with ``sign`` -1 take them off."""
        if self.frozen:
            return
        used, touched, last, units = self.used, set(), None, 0
        for resource, demand in uses:
            if demand is not last:  # a segment's uses share theirs
                last, units = demand, sign * to_units(demand)
            used[resource] += units
            touched.add(resource)
        self._refresh(touched, rising=sign > 0)

    def reserve(self, realization: Realization, sign: int) -> None:
        """As ``add``, for a realization and its backup."""
        self.add(realization.uses(self._network), sign)
        if realization.backup and realization.backup.detours and not self.frozen:
            grown = self.spare.add(self._spare_uses(realization, sign))
            for resource, units in grown.items():
                self.used[resource] += units
            self._refresh(grown, rising=sign > 0)
            # Other backups can share this room, so searches for them that failed may now succeed.
            self.fallen, self.releases = math.nextafter(self.fallen, math.inf), self.releases + 1

    def price_of_backup(self, realization: Realization) -> float | None:
        """Return what a realization's backup would add to its price; None if the two do not fit together."""
        grown, links = self.spare.growth(self._spare_uses(realization, 1)), self._network.links
        uses = [(resource, units / UNITS) for resource, units in grown.items()]
        detours = realization.backup.detours if realization.backup else ()
        if any(end in self.without_failover for each in detours for cut in each.protects for end in links[cut].ends):
            return None
        return None if self.price_of(uses + realization.uses(self._network)) is None else self.price_of(uses)

    def _spare_uses(self, realization: Realization, sign: int) -> list[tuple[str, int, int]]:
        uses = realization.backup.uses(self._network, realization.segments) if realization.backup else ()
        return [(cut, resource, sign * to_units(demand)) for cut, resource, demand in uses]

    def copy(self) -> Loads:
        """Return the loads and prices as they are now."""
        rest = self.down, self.fallen, self.releases, self.instances, self.spare.copy(), self.without_failover
        return Loads(self.used[:], self.room[:], self.price[:], *rest)

    def restore(self, loads: Loads) -> None:
        """Take over what ``copy`` returned, on this ledger or another of the same network. No price is asked for."""
        for resource in loads.down ^ self.down:
            self.usable[resource] = -1 if resource in loads.down else UNLIMITED
        self.used[:], memoryview(self.room)[:], memoryview(self.price)[:] = loads.used, loads.room, loads.price
        self.down, self.fallen, self.releases, self.frozen = loads.down, loads.fallen, loads.releases, False
        self.spare, self.without_failover = loads.spare.copy(), loads.without_failover
        self.set_instances(loads.instances)

    def price_of(self, uses: Iterable[tuple[int, float]]) -> float | None:
        """Return the price of these uses together; None if they do not fit."""
        needed: dict[int, int] = {}
        total = 0.0
        for resource, demand in uses:
            needed[resource] = needed.get(resource, 0) + to_units(demand)
            total += demand * self.price[resource]
        return total if all(units <= self.room[resource] for resource, units in needed.items()) else None

    def set_down(self, down: frozenset[int]) -> None:
        """Set which resources cannot be used."""
        changed, self.down = down ^ self.down, down
        for resource in changed:
            self.usable[resource] = -1 if resource in down else UNLIMITED
        self._refresh(changed)

    def set_instances(self, instances: Instances) -> None:
        """Set which function instances are not up."""
        if instances is not self.instances:
            changed = {function for _, function in instances.failed ^ self.instances.failed}
            self.instances, self.changed_functions = instances, changed.union(self.changed_functions or ())

    def reprice(self) -> None:
        """Ask for every price again."""
        self._refresh(range(len(self.capacity)))

    def _refresh(self, resources: Iterable[int], rising: bool = False) -> None:
        capacity, used, down, room, prices = self.capacity, self.used, self.down, self.room, self.price
        price_of, fall = self._price_of, 0.0
        for resource in resources:
            size, taken = capacity[resource], used[resource]
            room[resource] = -1 if resource in down else size - taken
            price, before = price_of(resource, taken / size), prices[resource]
            if not 0.0 <= price < 1e200:
                raise self._bad_price(resource, price, "a price must be finite and at least 0")
            if price < before:
                if rising and price < before * (1 - 1e-9):
                    raise self._bad_price(resource, price, f"a price must not fall from {before} as the load rises")
                fall += before - price
            prices[resource] = price + 0.0  # the search orders prices by their bits, so no -0.0
        if fall:
            self.fallen = math.nextafter(self.fallen + fall, math.inf)

    def _bad_price(self, resource: int, price: float, rule: str) -> ValueError:
        load = self.used[resource] / self.capacity[resource]
        return ValueError(f"{rule}: the policy gave {price} for {self._resources[resource]} at a load of {load:.6g}")
