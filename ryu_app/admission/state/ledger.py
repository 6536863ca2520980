"""The load and unit price of every resource. Loads are whole numbers, so they return exactly to zero."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from ryu_app.admission.state.instances import ALL_UP, Instances
from ryu_app.admission.state.spare_room import SpareRoom
from ryu_app.model.network import Instance, Network
from ryu_app.model.realization import Realization, Tap

Price = Callable[[int, float], float]
_Uses = list[tuple[list[int], int]]  # resources, and the units that each is used for

UNITS = 10**9  # in one Mbit/s
UNLIMITED = 2**62


def to_units(rate: float) -> int:
    """Return Mbit/s in the ledger's whole units."""
    return round(rate * UNITS)


def _no_price(resource: int, load: float) -> float:
    return 0.0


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
    users: dict[Instance, int]


class Prices(NamedTuple):
    """A copy of a Ledger's prices, and of its counts of what may have let a waiting request in."""

    price: array[float]
    priced_at: array[int]
    fallen: float
    releases: int


class Ledger:
    """What the oracle reads: for each resource its unit price, its room (-1 when down) and the most one use takes.

    The room that is set aside for backups counts as load. Changing a load runs no code of a policy's: ``refresh`` asks
    ``price(resource, load)`` afterwards, for the resources whose load has changed.
    """

    def __init__(self, network: Network, price: Price = _no_price) -> None:
        self._network = network
        self.price_of = price
        self.fallen = 0.0  # at least the sum of every fall of a unit price so far
        self.releases = 0  # counts the times that the constraints may have lifted a veto
        self.capacity = [to_units(resource.capacity) for resource in network.resources]
        self.used = [0] * len(self.capacity)
        self.down: frozenset[int] = frozenset()
        self.spare = SpareRoom()
        self.without_failover: frozenset[str] = frozenset()  # the switches that cannot repair a cut
        self.instances = ALL_UP
        self.users = {at: 0 for at, each in network.on_demand.items() if each.start_cost}  # the walks through each
        self.room = array("q", self.capacity)
        self.unlimited = array("q", [UNLIMITED]) * len(self.capacity)
        self.usable = array("q", self.unlimited)  # room, if only being down counted
        self.price = array("d", bytes(8 * len(self.capacity)))
        self._priced_at = array("q", self.used)  # the load for which each price was asked
        self._unpriced: set[int] = set()
        self._last_uses: tuple[Realization | None, _Uses] = None, []
        self._held: dict[Realization, _Uses] = {}  # the walks of the last trial, which are often reserved next
        strict, headroom = network.admission.small_demands_only, network.admission.headroom
        self.ceiling = array("q", [min(int(c / headroom), c) if strict else UNLIMITED for c in self.capacity])
        self.reprice()

    def units(self, realization: Realization) -> dict[int, int]:
        """Return what a walk and its taps take of each resource."""
        taken: dict[int, int] = {}
        for resources, units in self._uses(realization):
            for resource in resources:
                taken[resource] = taken.get(resource, 0) + units
        return taken

    def growth(self, old: Realization | None, new: Realization) -> dict[int, int]:
        """Return how much more a new walk takes than an old one, for each resource of which it takes more."""
        had = self.units(old) if old else {}
        return {at: units - had.get(at, 0) for at, units in self.units(new).items() if units > had.get(at, 0)}

    def reserve(self, realization: Realization, sign: int) -> None:
        """Put a realization and its backup on the resources, or with ``sign`` -1 take them off."""
        for resources, units in self._uses(realization):
            self._add(resources, sign * units)
        if self.users:
            self._count_users(realization, sign)
        if realization.backup and realization.backup.detours:
            for resource, units in self.spare.add(self.spare_uses(realization, sign)).items():
                self._add([resource], units)
            # Other backups can share this room, so searches for them that failed may now succeed.
            self.fallen, self.releases = math.nextafter(self.fallen, math.inf), self.releases + 1

    def start_costs(self, own: Realization | None) -> dict[Instance, float]:
        """Return the cost of each instance that would have to be started: no reserved walk uses it, nor ``own``."""
        on_demand, had = self._network.on_demand, own.needed_instances if own else ()
        return {at: on_demand[at].start_cost for at, users in self.users.items() if not users and at not in had}

    @contextmanager
    def without_start_costs(self) -> Iterator[None]:
        """Let searches take every instance as running, for a while in which no reservation changes."""
        users, self.users = self.users, {}
        try:
            yield
        finally:
            self.users = users

    def _count_users(self, realization: Realization, sign: int) -> None:
        for instance in filter(self.users.__contains__, realization.needed_instances):
            self.users[instance] += sign

    def is_broken(self, walk: Realization) -> bool:
        """Return whether one walk, taps aside, uses a resource or an instance that is down."""
        bare = walk._replace(taps=())
        return bool(self.instances.failed_on(bare)) or not self.down.isdisjoint(self.units(bare))

    def without_broken_taps(self, walk: Realization) -> Realization:
        """Return a realization in which each tap is missing that is down, or whose branch is."""
        if walk.others:
            walks = tuple(map(self.without_broken_taps, walk.walks))
            return walk if walks == walk.walks else Realization.of(walks)

        def broken(tap: Tap) -> bool:
            uses = Realization(0, (), (), taps=(tap,)).uses(self._network)
            return (tap.node, tap.function) in self.instances.failed or any(at in self.down for at, _ in uses)

        if not any(map(broken, walk.taps)):
            return walk
        return walk._replace(taps=tuple(tap.missing() if broken(tap) else tap for tap in walk.taps))

    def spare_uses(self, realization: Realization, sign: int = 1) -> list[tuple[str, int, int]]:
        """Return each (cut, resource, units) of a realization's backup."""
        uses = realization.backup.uses(self._network, realization.segments) if realization.backup else ()
        return [(cut, resource, sign * to_units(demand)) for cut, resource, demand in uses]

    @contextmanager
    def without(self, realization: Realization | None) -> Iterator[None]:
        """Count a reservation as free for a while, in room and in price."""
        self.refresh()
        if not realization:
            yield
            return
        prices = self.save_prices()
        self.reserve(realization, -1)
        try:
            self.refresh()
            yield
        finally:
            self.reserve(realization, 1)
            self.reset_prices(prices)

    @contextmanager
    def exchanged(self, old: Realization | None, new: Realization) -> Iterator[None]:
        """Count one reservation in place of another for a while, in room alone."""
        for walk, sign in ((old, -1), (new, 1)):
            if walk:
                self.reserve(walk, sign)
        try:
            yield
        finally:
            for walk, sign in ((new, -1), (old, 1)):
                if walk:
                    self.reserve(walk, sign)

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Undo, at the end, all that ``hold`` has done to the loads, the prices and the instances' users."""
        self.refresh()
        self._held.clear()
        used, room, prices = self.used[:], self.room[:], self.save_prices()
        users, self.users = self.users, self.users.copy()
        try:
            yield
        finally:
            self.users = users
            self.used[:], memoryview(self.room)[:] = used, room
            self.reset_prices(prices)

    def hold(self, walk: Realization, sign: int = 1) -> None:
        """Within a ``trial``, put a walk on the resources and price them anew; or with ``sign`` -1 take it off."""
        self._held[walk] = uses = self._uses(walk)
        for resources, units in uses:
            self._add(resources, sign * units)
        if self.users:
            self._count_users(walk, sign)
        self.refresh()

    def overlook(self, load: Mapping[int, int]) -> None:
        """Within a ``trial``, price the resources as if they lacked some load. Their room stays as it is."""
        for resource, units in load.items():
            self.used[resource] -= units
        self._unpriced.update(load)
        self.refresh()

    @contextmanager
    def limited(self, resource: int, room: int) -> Iterator[None]:
        """Let searches find no more than so much room on a resource, for a while in which no load changes."""
        before, self.room[resource] = self.room[resource], min(room, self.room[resource])
        try:
            yield
        finally:
            self.room[resource] = before

    def set_down(self, down: frozenset[int]) -> None:
        """Set which resources cannot be used."""
        changed, self.down = down ^ self.down, down
        for resource in changed:
            self.usable[resource] = -1 if resource in down else UNLIMITED
            self.room[resource] = -1 if resource in down else self.capacity[resource] - self.used[resource]

    def copy(self) -> Loads:
        """Return the loads and prices as they are now."""
        rest = self.down, self.fallen, self.releases, self.instances, self.spare.copy(), self.without_failover
        return Loads(self.used[:], self.room[:], self.price[:], *rest, self.users.copy())

    def restore(self, loads: Loads) -> None:
        """Take over what ``copy`` returned on another ledger of the same network. No price is asked for."""
        self.set_down(loads.down)
        self.used[:], memoryview(self.room)[:] = loads.used, loads.room
        self.reset_prices(Prices(loads.price, array("q", loads.used), loads.fallen, loads.releases))
        self.instances, self.spare, self.without_failover = loads.instances, loads.spare.copy(), loads.without_failover
        self.users = loads.users.copy()

    def save_prices(self) -> Prices:
        """Return the prices, which must be fresh, for ``reset_prices``."""
        return Prices(self.price[:], self._priced_at[:], self.fallen, self.releases)

    def reset_prices(self, prices: Prices) -> None:
        """Go back to saved prices, once the loads are as they were then."""
        memoryview(self.price)[:], self._priced_at, self.fallen, self.releases = prices
        self._unpriced.clear()

    def reprice(self) -> None:
        """Ask for every price again. The prices must have been fresh when the policy changed."""
        self._unpriced.update(range(len(self.capacity)))
        self.refresh()

    def refresh(self) -> None:
        """Bring the prices up to date with the loads. Raises ValueError for a bad price."""
        if not self._unpriced:
            return
        capacity, used, prices, priced_at = self.capacity, self.used, self.price, self._priced_at
        price_of, fall = self.price_of, 0.0
        for resource in self._unpriced:
            taken = used[resource]
            price, before = price_of(resource, taken / capacity[resource]), prices[resource]
            if not 0.0 <= price < 1e200:
                raise self._bad_price(resource, price, "a price must be finite and at least 0")
            if price < before:
                if taken > priced_at[resource] and price < before * (1 - 1e-9):
                    raise self._bad_price(resource, price, f"a price must not fall from {before} as the load rises")
                fall += before - price
            prices[resource] = price + 0.0  # the search orders prices by their bits, so no -0.0
            priced_at[resource] = taken
        self._unpriced.clear()
        if fall:
            self.fallen = math.nextafter(self.fallen + fall, math.inf)

    def _uses(self, walk: Realization) -> _Uses:
        """As ``Realization.loads``, in units."""
        if walk.others:
            return [use for each in walk.walks for use in self._held.get(each) or self._uses(each)]
        last, uses = self._last_uses
        if not last or walk[1:] != last[1:]:  # a move asks several times, and a failure about many on the same walk
            uses = [(resources, to_units(demand)) for resources, demand in walk.loads(self._network)]
            self._last_uses = walk, uses
        return uses

    def _add(self, resources: list[int], units: int) -> None:
        used, room, down = self.used, self.room, self.down
        for resource in resources:
            used[resource] += units
            if resource not in down:
                room[resource] -= units
        self._unpriced.update(resources)

    def _bad_price(self, resource: int, price: float, rule: str) -> ValueError:
        where, load = self._network.resources[resource], self.used[resource] / self.capacity[resource]
        return ValueError(f"{rule}: the policy gave {price} for {where} at a load of {load:.6g}")
