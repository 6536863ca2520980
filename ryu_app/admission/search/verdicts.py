"""The one function that judges a walk, and its answers: Fit, Refused, or the exception budget.Undecided."""

from __future__ import annotations

import math
from typing import NamedTuple

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.paths import Ban
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Allocation, Entry
from ryu_app.admission.state.ledger import UNITS, Ledger, to_units
from ryu_app.model.delays import timed, within_bound
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization


class Fit(NamedTuple):
    """A realization that can be accepted now, and what it would take on the switches."""

    realization: Realization
    allocation: Allocation | None = None

    @property
    def price(self) -> float:
        """The price of the walk, its backup and its further shares."""
        return self.realization.price


class Refused(NamedTuple):
    """The final answer that there is no such realization, with what stood in the way."""

    vetoes: tuple[Conflict, ...] = ()  # the first is of the cheapest realization that the constraints refused
    gave_up: bool = False  # the bound of work was reached
    overloaded: tuple[Ban, ...] = ()  # a use of each resource on which uses fitted singly, but not together
    priced_out: float = math.inf  # the least price that was seen above the limit
    at_least: float = 0  # no realization that fits has a lower price
    placed: tuple[Realization, ...] = ()  # of a split request: the shares that had a place


Verdict = Fit | Refused
REFUSED = Refused()


class Judge:
    """Judges walks by a ledger, from which the entry's own reservation has been taken, and by the constraints."""

    def __init__(self, network: Network, ledger: Ledger, constraints: Constraints) -> None:
        self.network = network
        self.ledger = ledger
        self.constraints = constraints

    def evaluate(
        self, entry: Entry, walk: Realization, budget: Budget, max_price: float = math.inf, has_room: bool = False
    ) -> Verdict:
        """Return whether an entry may have a walk: by what is up, room, price, delay, quota and the wire.

        With a ``max_price`` the walk is bought as by an arrival, and the Fit has today's prices. ``has_room`` says
        that the request holds the room already. Raises Undecided.
        """
        budget.before(walk.hops)
        if not (has_room or (self._is_up(entry, walk) and self.fits(walk))):
            return REFUSED
        if not within_bound(self.network, entry.request, walk):
            return REFUSED
        if max_price < math.inf:
            walk, ceiling = self.priced(walk), self.ledger.ceiling
            too_large = any(to_units(demand) > ceiling[each] for each, demand in walk.uses(self.network))
            if too_large or Fit(walk).price > max_price:
                return REFUSED
        return self.allocate(entry, timed(self.network, walk), budget)

    def allocate(self, entry: Entry, walk: Realization, budget: Budget) -> Verdict:
        """The last step of ``evaluate``, and all that is left of it for a walk that the oracle has just found."""
        answer, steps = self.constraints.judge(entry, walk)
        budget.spent += steps
        return Refused(vetoes=(answer,)) if isinstance(answer, Conflict) else Fit(walk, answer)

    def fits(self, walk: Realization) -> bool:
        """Return whether there is room for a walk, its taps, its backup and its others, all together.

        Only closing walks may be on what is drained.
        """
        ledger = self.ledger
        needed = ledger.units(walk)
        if walk.others and walk.closing:
            open_to_new = ledger.units(Realization.of(walk.shares))
            needed = {at: units for at, units in needed.items() if at in open_to_new or at not in ledger.down}
        for resource, units in ledger.spare.growth(ledger.spare_uses(walk)).items():
            needed[resource] = needed.get(resource, 0) + units
        return all(units <= ledger.room[resource] for resource, units in needed.items())

    def price(self, walk: Realization) -> float:
        """Return today's price of a walk, without its backup."""
        return sum(demand * self.ledger.price[resource] for resource, demand in walk.uses(self.network))

    def priced(self, walk: Realization) -> Realization:
        """Return a realization with today's prices. Each share pays those that the earlier ones leave."""
        ledger, backup = self.ledger, walk.backup
        if walk.others:
            shares = []
            with ledger.trial():
                for share in walk.shares:
                    shares.append(self.priced(share))
                    ledger.hold(share)
            return Realization.of([*shares, *walk.closing])
        if backup:
            grown = ledger.spare.growth(ledger.spare_uses(walk))
            backup = backup._replace(weight=sum((units / UNITS * ledger.price[r] for r, units in grown.items()), 0.0))
        return walk._replace(weight=self.price(walk), backup=backup)

    def _is_up(self, entry: Entry, walk: Realization) -> bool:
        """Return whether a walk's function instances and failover groups work, and it skips no more than it may."""
        ledger, links, had = self.ledger, self.network.links, entry.realization
        detours = walk.backup.detours if walk.backup else ()
        switches = {end for detour in detours for cut in detour.protects for end in links[cut].ends}
        if ledger.instances.failed_on(walk) or not switches.isdisjoint(ledger.without_failover):
            return False
        return bool(had and had.skipped == walk.skipped) or not ledger.instances.skips_too_many(entry.request, walk)
