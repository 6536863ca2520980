"""Finds the links and servers that are short for a request.

The request's own search runs on a ledger in which all that is up has room without limit. What it finds is a whole
realization, with every share, tap and detour, that the wire can carry. So the resources which that one overloads are
all that is in its way. The searches for shares and for backups can miss a realization, so for them that is tested.
"""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.shares import ShareFitter
from ryu_app.admission.search.verdicts import Fit, Judge, Refused, Verdict
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.ledger import UNITS, Ledger, to_units
from ryu_app.model.errors import some_of
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_MISSED = Reason("search_limit", "its search has missed a realization that fits; a simpler request may get one")
_FREE, _TIGHT, _FULL, _TOO_SMALL = 0.0, 1.0, 30.0, 1000.0  # unit prices that keep a search off what it can avoid
_AMPLE = 10**9 * UNITS

_Price = Callable[[int, int], float]  # of a resource, with so many units in use


class Shortages:
    """Works on a ledger as it is at each call, and changes nothing in it."""

    def __init__(self, network: Network, ledger: Ledger, constraints: Constraints) -> None:
        self._network, self._ledger = network, ledger
        self._largest = list(map(min, ledger.ceiling, ledger.capacity))  # use that each could ever take
        self._imagined = imagined = Ledger(network)
        imagined.ceiling = imagined.unlimited
        self.prices = imagined.price  # those of the last search
        self.product = ProductSearch.under(network, imagined)
        self._fitter = ShareFitter(self.product, Judge(network, imagined, constraints))

    def find(self, entry: Entry, share: Request, count: int, budget: Budget) -> Reason | Refused:
        """Return what is short for so many shares of an entry; or the refusal that it gets whatever the capacity."""
        ledger, search = self._ledger, partial(self._search, entry, share, count, budget)
        need = to_units(max(share.demands, default=0))
        verdict = search(ledger.usable, partial(self._tightness, need))
        if isinstance(verdict, Refused):
            return verdict
        realization, short = verdict.realization, list(self._short(verdict.realization))
        while entry.request.protect or count > 1:
            ample = self._both_ways(short)
            price = partial(self._price, ample)
            room = array("q", (_AMPLE if each in ample else free for each, free in enumerate(ledger.room)))
            if isinstance(search(room, price), Fit):
                break
            # It cannot miss the realization that it prefers at those prices, once that fits.
            if isinstance(preferred := search(ledger.usable, price), Refused):
                return preferred
            if not (new := [each for each in self._short(preferred.realization) if each not in ample]):
                break
            if not short:
                realization = preferred.realization
            short += new
        return self.reason(realization, short)

    def reason(self, realization: Realization, more: Collection[int] = ()) -> Reason:
        """Return why a realization does not fit. It also names ``more`` resources."""
        ledger, resources = self._ledger, self._network.resources
        uses = realization.uses(self._network)
        for resource, demand in uses:
            if to_units(demand) > ledger.ceiling[resource]:
                return Reason(
                    "demand_too_large",
                    f"small_demands_only allows {ledger.ceiling[resource] / UNITS:.4g} Mbit/s on "
                    f"{resources[resource]}, and the request needs {demand:.10g}; ask for less, or turn that off",
                )
        if not (short := self._short(realization)):
            return _MISSED
        worst, needed = next(iter(short.items()))
        demands = [to_units(demand) for resource, demand in uses if resource == worst]
        hopeless = max(demands, default=needed) > ledger.capacity[worst] or not any(ledger.used)
        cure = "more capacity or a smaller demand" if hopeless else "others to leave"
        cure += "" if hopeless or needed <= ledger.capacity[worst] else ", or for more capacity"
        parts = f" over {len(demands)} uses" if len(demands) > 1 else ""
        parts += ", its backup included" if needed > sum(demands) else ""
        names = list(dict.fromkeys(name for each in (*short, *more) for name in self._names(each)))
        return Reason(
            "capacity",
            f"no realization fits: {resources[worst]} has {ledger.room[worst] / UNITS:.10g} of "
            f"{resources[worst].capacity:.10g} Mbit/s free, and the request needs {needed / UNITS:.10g} there{parts}. "
            f"It waits for {cure}" + (f"; also short: {some_of(names[1:])}" if names[1:] else ""),
            names,
        )

    def _search(
        self, entry: Entry, share: Request, count: int, budget: Budget, room: array[int], price: _Price
    ) -> Verdict:
        """Return what the entry would get with this room and these prices. Each search may take the whole budget."""
        imagined, loads = self._imagined, self._ledger.copy()
        prices = array("d", map(price, range(len(room)), loads.used))
        imagined.restore(loads._replace(room=room, price=prices, users={}))
        imagined.price_of = lambda resource, _: price(resource, imagined.used[resource])
        budget = Budget(budget.limit, pause=budget.pause)
        if entry.request.split > 1:
            return self._fitter.place(entry, entry.request, budget, math.inf, counts=(count, count), closing=())
        return self._fitter.cheapest(entry, share.graph, self.product.compile(share), budget, math.inf)

    def _short(self, realization: Realization) -> dict[int, int]:
        """Return the units that a realization needs of each resource that lacks them, the worst first."""
        ledger, spare = self._ledger, self._ledger.spare_uses(realization)
        needed = Counter(ledger.units(realization))
        needed.update(ledger.spare.growth(spare))
        too_large = {resource for _, resource, units in spare if units > ledger.ceiling[resource]}
        short = [each for each in needed if needed[each] > ledger.room[each] or each in too_large]
        short.sort(key=lambda each: (needed[each] <= ledger.capacity[each], ledger.room[each] - needed[each]))
        return {each: needed[each] for each in short}

    def _names(self, resource: int) -> list[str]:
        """Return a resource's name. The links on a shared port are one cable, with the least of their capacities."""
        kind, name, *_ = self._network.resources[resource]
        cable = self._network.shared_links.get(name) if kind == "link" else None
        return [link.id for link in cable] if cable else [name]

    def _both_ways(self, some: Collection[int]) -> set[int]:
        """Return some resources, and the other direction of each that is a link's: it has the same capacity."""
        resources = self._network.resources
        parts = {resources[each][:2] for each in some}
        return {index for index, resource in enumerate(resources) if resource[:2] in parts}

    def _tightness(self, need: int, resource: int, used: int) -> float:
        room = self._ledger.capacity[resource] - used
        if self._largest[resource] < need:
            return _TOO_SMALL
        return _FREE if room >= 2 * need else _TIGHT if room >= need else _FULL

    def _price(self, ample: Collection[int], resource: int, used: int) -> float:
        """Return the policy's unit price, as it would be if some resources had ample capacity."""
        ledger = self._ledger
        capacity = _AMPLE if resource in ample else ledger.capacity[resource]
        return ledger.price_of(resource, min(used / capacity, 1.0))
