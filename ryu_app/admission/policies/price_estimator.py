"""The adaptive policy's price estimator: it learns what resources are worth by routing the active requests on a model.

In the model nothing is promised: a request is moved or dropped whenever prices say so, and a resource may be
overloaded, at a steep price. A resource's worth rises while it is too full there and falls otherwise. This is
the exponential method of multipliers on the LP of OPT_f, so the worths follow its duals, for a few searches an event.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

from ryu_app.admission.search.columns import column_of
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.two_way import Query
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import Ledger
from ryu_app.model.network import Network
from ryu_app.model.request import Request

STEPS = 12  # updates of the worths in one pass over the requests
_MOST_MEMBERS = 4000  # beyond this many requests the model holds a sample, on a like share of each capacity
_PRODUCT_NODES = 50_000  # for each layer, searched in one update: some tens of milliseconds


class Tuning(NamedTuple):
    """How an estimator learns."""

    target: float  # the load that the model aims at
    stiffness: float  # how steeply the model's prices rise with load
    rate: float  # the share of that rise that one pass makes lasting
    reach: float  # a request whose price is over this many times its benefit has no merit


_FOR_ACCEPTS = Tuning(0.9, 15.0, 1.5, 1.0)  # requests that cannot be moved pack less well than the model's


class Estimate(NamedTuple):
    """What the estimator has learnt. Prices are for 1 Mbit/s, one for each resource."""

    worth: Sequence[float]  # about what the least deserving user of a full resource would pay
    paid: Sequence[float]  # what its users would pay on average
    floor: float  # so low that it keeps none of these requests out
    benefit: float  # an estimate of OPT_f, from below
    behind: bool = False  # there is more to do


class _Member(NamedTuple):
    request: Request
    query: Query
    floor: float
    uses: Sequence[tuple[int, float, float]] | None = None  # resource, Mbit/s, and its share of the benefit
    merit: float = 0.0  # its benefit over the worth of its cheapest way


def harmless_price(request: Request, network: Network) -> float:
    """Return a unit price at which every realization of the request costs less than its benefit, most far less."""
    return request.density / max(request.graph.unrolled.longest * len(network.nodes), 500)


class PriceEstimator:
    """A model of the network's load, and the worths that it shows. One caller at a time may use it, on any thread."""

    def __init__(self, network: Network, tuning: Tuning = _FOR_ACCEPTS) -> None:
        self._network = network
        self._tuning = tuning
        self._aims = [tuning.target] * len(network.resources)  # the load that the members may put on each resource
        self._ledger = Ledger(network)  # it stays empty, and so bars only what never fits
        self._search = ProductSearch.under(network, self._ledger)
        self._budget = max(16, _PRODUCT_NODES // len(network.nodes))
        self._members: dict[int, _Member] = {}  # by seq, the least recently routed first
        self._capacity = [resource.capacity for resource in network.resources]
        self._used = [0.0] * len(self._capacity)
        self._paid = [0.0] * len(self._capacity)
        self._worth = [0.0] * len(self._capacity)
        self._floor = 0.0
        self._owed = 0

    def __getstate__(self) -> dict[str, Any]:
        """What is compiled cannot be copied, so a copy compiles it again."""
        members = [(seq, each.request, each.floor, each.uses, each.merit) for seq, each in self._members.items()]
        return vars(self) | {"_members": members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._members = {seq: _Member(each, self._compile(each), *rest) for seq, each, *rest in state["_members"]}

    def _compile(self, request: Request) -> Query:
        return self._search.compile(self._search.relaxed(request))

    def update(
        self, entries: Sequence[Entry], unavailable: frozenset[int], visits: int, taken: Sequence[float] = ()
    ) -> Estimate:
        """Catch up with the active requests, and route ``visits`` of them again. Work past a bound is left owing.

        ``taken`` is the share of each resource that others hold.
        """
        self._aims = [self._tuning.target - share for share in taken] or self._aims
        members, stride = self._members, 1 << (len(entries) // _MOST_MEMBERS).bit_length()
        # Hashing the seq keeps a periodic trace from skewing the sample.
        wanted = {e.seq: e.request for e in entries if (e.seq * 0x9E3779B1 & 0xFFFFFFFF) * stride >> 32 == 0}
        for seq in [seq for seq, member in members.items() if wanted.get(seq) is not member.request]:
            self._load(members.pop(seq), -1)
        newcomers = {
            seq: _Member(request, self._compile(request), harmless_price(request, self._network) / 2)
            for seq, request in islice(((s, r) for s, r in wanted.items() if s not in members), self._budget // 2 + 1)
        }
        members |= newcomers
        if (floor := min((member.floor for member in members.values()), default=math.inf)) == math.inf:
            self._worth = [0.0] * len(self._worth)
            return Estimate(self._worth, self._worth, 0.0, 0.0)
        share = len(members) / len(entries)
        self._capacity = [resource.capacity * share for resource in self._network.resources]
        self._floor = floor
        self._ledger.set_down(unavailable)
        self._revalue(0)
        for seq in newcomers:
            self._route(seq)

        self._owed = min(self._owed + visits, 8 * len(members))
        batch, left = min(-(-len(members) // STEPS), self._budget), self._budget
        while count := min(batch, self._owed, left):
            for seq in list(islice(members, count)):
                self._route(seq)
            self._revalue(self._tuning.rate * count / len(members))
            self._owed, left = self._owed - count, left - count

        paid = [
            max(paid, 0) / used if used > 1e-9 * capacity else worth
            for paid, used, capacity, worth in zip(self._paid, self._used, self._capacity, self._worth, strict=True)
        ]
        benefit = self._feasible_benefit() / share
        return Estimate(self._worth, paid, floor, benefit, self._owed > 0 or len(members) < len(wanted))

    def merits(self) -> dict[int, float]:
        """Return, by seq, the merit of each request that the model holds."""
        return {seq: member.merit for seq, member in self._members.items()}

    def _feasible_benefit(self) -> float:
        """Return the model's benefit, with each request cut down by the worst overload on its way."""
        load = [used / capacity for used, capacity in zip(self._used, self._capacity, strict=True)]
        return sum(
            request.benefit / max([1.0] + [load[use[0]] for use in uses])
            for request, _, _, uses, _ in self._members.values()
            if uses is not None
        )

    def _route(self, seq: int) -> None:
        """Give a request its cheapest realization under the model's prices, or none."""
        member = self._members.pop(seq)
        self._load(member, -1)
        request, query, floor, _, _ = member
        uses, merit = None, 0.0
        if path := self._search.lightest(query, self._tuning.reach * request.benefit):
            taken = column_of(self._search, self._search.relaxed(request), path)
            column, worth = list(zip(*taken, strict=True)), self._worth
            merit = request.benefit / (sum([worth[resource] * amount for resource, amount in column]) or 1)
            if path.weight <= request.benefit:
                uses = [(resource, amount, worth[resource] * amount * merit) for resource, amount in column]
        self._members[seq] = member = _Member(request, query, floor, uses, merit)
        self._load(member, 1)

    def _load(self, member: _Member, sign: int) -> None:
        used, paid, price = self._used, self._paid, self._ledger.price
        for resource, amount, payment in member.uses or ():
            used[resource] += sign * amount
            paid[resource] += sign * payment
            price[resource] = self._price(resource)

    def _price(self, resource: int) -> float:
        excess = self._tuning.stiffness * (self._used[resource] / self._capacity[resource] - self._aims[resource])
        return self._floor + self._worth[resource] * math.exp(excess if excess < 30 else 30)

    def _revalue(self, step: float) -> None:
        loads = zip(self._used, self._capacity, self._aims, strict=True)
        excesses = [self._tuning.stiffness * (used / capacity - aim) for used, capacity, aim in loads]
        self._worth = [
            min(max(worth * math.exp(step * min(max(excess, -3), 10)), self._floor), 1e30)
            for worth, excess in zip(self._worth, excesses, strict=True)
        ]
        for resource in range(len(excesses)):
            self._ledger.price[resource] = self._price(resource)
