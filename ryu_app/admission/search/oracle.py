"""The oracle as the library offers it: under any prices, and with no ledger."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Sequence

from ryu_app.admission.search.budget import MAX_STEPS, Budget
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.terms import OutOfWorkError, Terms
from ryu_app.admission.state.ledger import UNLIMITED
from ryu_app.model.errors import LimitError
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


def copy_prices(prices: Sequence[float], target: array[float]) -> None:
    """Put a program's unit prices where a search reads them. Raises ValueError for bad ones."""
    values = array("d", [price + 0.0 for price in prices])
    if len(values) != len(target) or not all(0 <= price < 1e200 for price in values):
        raise ValueError(f"prices must be {len(target)} finite numbers of at least 0")
    memoryview(target)[:] = values


class Oracle:
    """Finds the cheapest valid realization under given unit prices, whatever the loads and capacities.

    ``prices`` has one price for each of ``network.resources``, 0 by default. Resources whose
    index is in ``without`` are not used.
    """

    def __init__(self, network: Network, prices: Sequence[float] | None = None, without: Iterable[int] = ()) -> None:
        count = len(network.resources)
        self._price = array("d", bytes(8 * count))
        self._room = array("q", [UNLIMITED]) * count
        self._search = ProductSearch(network, self._price, self._room, array("q", self._room))
        self._without: Iterable[int] = ()
        self.exclude(without)
        if prices is not None:
            self.set_prices(prices)

    def set_prices(self, prices: Sequence[float]) -> None:
        """Replace the prices. Raises ValueError unless there is one, finite and at least 0, for each resource."""
        copy_prices(prices, self._price)

    def exclude(self, without: Iterable[int]) -> None:
        """Replace the resources that are not used."""
        for resource in self._without:
            self._room[resource] = UNLIMITED
        self._without = tuple(without)
        for resource in self._without:
            self._room[resource] = -1

    def lightest(self, request: Request, limit: float = math.inf) -> Realization | None:
        """Return the cheapest realization, with the fewest hops among equals; None if its price is above ``limit``.

        It keeps to the request's ``max_delay``. A tap is missing only if none of its servers can be used. Raises
        LimitError if one of those two makes the search too long.
        """
        return self._best(request, Terms(request.max_delay), limit) if limit >= 0 else None

    def fastest(self, request: Request) -> Realization | None:
        """Return the realization of least delay, whatever its price and the request's ``max_delay``."""
        return self._best(request, Terms(fastest=True), math.inf)

    def _best(self, request: Request, first: Terms, limit: float) -> Realization | None:
        search, graph = self._search, request.graph
        query = search.compile_graph(graph)
        try:
            for terms in first.in_turn(search, graph, query):
                if path := terms.lightest(search, graph, query, Budget(), limit):
                    return search.fold(graph, path)
        except OutOfWorkError:
            raise LimitError("request", f"its search needs more than {MAX_STEPS:,} steps") from None
        return None

    def _lower_bound(self, request: Request) -> float | None:
        """Return a price that no realization is below, whatever its delay and its taps; None if there is none."""
        path = self._search.lightest(self._search.compile_graph(self._search.relaxed(request).graph), math.inf)
        return path.weight if path else None
