"""Tenants' quotas, and what each tenant holds.

A quota never takes a realization away. It only keeps a request from getting one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

from ryu_app.admission.policies.policy import RetryOrder
from ryu_app.admission.state.entry import Change, Entry, Reason
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.ledger import UNITS, to_units
from ryu_app.admission.state.standby import StandbyQueue
from ryu_app.model.errors import show, some_of
from ryu_app.model.network import Network
from ryu_app.model.request import Request

DEFAULT_MAX_REQUESTS = 1000
_SHOWN = 20  # ids listed of those that a quota holds back


class Quota(NamedTuple):
    """What one tenant may ask for. None is no limit."""

    hosts: frozenset[str]
    max_bandwidth: float | None = None
    max_density: float | None = None
    max_requests: int = DEFAULT_MAX_REQUESTS

    def foreign_host(self, hosts: tuple[str, ...]) -> str | None:
        """Return a sentence on the first of these hosts that is not the tenant's, if any."""
        if self.hosts.issuperset(hosts):
            return None
        first = next(host for host in hosts if host not in self.hosts)
        return f"{show(first)} is not among the tenant's hosts ({some_of(sorted(self.hosts))})"

    def too_dense(self, request: Request) -> str | None:
        """Return a sentence on a benefit past ``max_density``, if it is.

        The least bandwidth counts, since a larger demand could stand on a path that is never taken.
        """
        if self.max_density is None:
            return None
        bandwidth = min(edge.demand for edge in request.graph.edges)
        if request.benefit <= (most := self.max_density * bandwidth) * (1 + 1e-12):
            return None
        allowed = f"max_density {self.max_density:.10g} allows {most:.10g} for {bandwidth:.10g} Mbit/s"
        return f"the benefit is {request.benefit:.10g}, and the tenant's {allowed}"


def charge(request: Request) -> int:
    """Return what serving a request takes of its tenant's bandwidth: its largest demand, in the ledger's units."""
    return to_units(max(request.demands, default=0)) if request.tenant else 0


def _outside(quota: Quota | None, request: Request) -> str | None:
    """Return why an active request could not arrive now that its tenant's quota has changed or gone, if so."""
    if not quota:
        return f"the token file has no tenant {show(request.tenant)}; add it again, or end the request"
    fault = quota.foreign_host(request.sources + request.sinks) or quota.too_dense(request)
    return fault and f"{fault}; change the request, or the token"


class Account:
    """One tenant's active requests. It is read as an engine is that has no others."""

    def __init__(self, order: RetryOrder) -> None:
        self.entries: dict[str, Entry] = {}
        self.used = 0  # the charges of the accepted ones
        self._benefit = ExactSum()
        self._standby = StandbyQueue(order)

    @property
    def benefit(self) -> float:
        """The benefit being served."""
        return self._benefit.value

    @property
    def waiting(self) -> int:
        """How many are on standby."""
        return len(self._standby.entries)

    def position(self, entry: Entry) -> int:
        """Return a waiting entry's place among these in the order of retry, from 1."""
        return self._standby.position(entry) + 1

    def first_waiting(self, count: int) -> list[Entry]:
        """Return the entries that are retried first."""
        return self._standby.entries[:count]

    def arrived_after(self, seq: int) -> Iterator[Entry]:
        """Yield the entries after ``seq``, in order of arrival."""
        return iter(sorted([entry for entry in self.entries.values() if entry.seq > seq], key=attrgetter("seq")))

    def loads(self, network: Network) -> list[float]:
        """Return the Mbit/s that these requests' realizations have of each of the network's resources."""
        used = [0] * len(network.resources)
        for entry in self.entries.values():
            for resource, demand in entry.realization.uses(network) if entry.realization else ():
                used[resource] += to_units(demand)
        return [units / UNITS for units in used]

    def add(self, entry: Entry) -> None:
        """Take account of an entry."""
        self.entries[entry.id] = entry
        if entry.accepted:
            self.used += charge(entry.request)
            self._benefit.add(entry.request.benefit)
        else:
            self._standby.add(entry, None)

    def remove(self, request_id: str) -> None:
        """Undo ``add``."""
        entry = self.entries.pop(request_id)
        if entry.accepted:
            self.used -= charge(entry.request)
            self._benefit.add(-entry.request.benefit)
        else:
            self._standby.remove(entry)


class Quotas:
    """Every tenant's account, held to its quota. ``limits`` returns the quotas by tenant; None if none apply."""

    def __init__(self, order: RetryOrder) -> None:
        self.limits: Callable[[], Mapping[str, Quota] | None] = lambda: None
        self._order = order
        self._accounts: dict[str, Account] = {}

    def account(self, tenant: str) -> Account:
        """Return a tenant's account, which may be empty."""
        return self._accounts.get(tenant) or Account(self._order)

    def record(self, change: Change) -> None:
        """Take account of a change to any request."""
        request_id, before, after = change
        if before and (tenant := before.request.tenant):
            self._accounts[tenant].remove(request_id)
            if not (after or self._accounts[tenant].entries):
                del self._accounts[tenant]
        if after and (tenant := after.request.tenant):
            self._accounts.setdefault(tenant, self.account(tenant)).add(after)

    def room(self, tenant: str) -> float:
        """Return the units that a tenant's accepted requests leave. It is below 0 once a quota is lowered past them."""
        quota = (self.limits() or {}).get(tenant)
        if not quota or quota.max_bandwidth is None:
            return math.inf
        return to_units(quota.max_bandwidth) - self.account(tenant).used

    def veto(self, request: Request, placed: bool) -> Reason | None:
        """Return why a request may not have a realization now. What it holds already counts as free.

        One that is ``placed`` was allowed when it was accepted, so only bandwidth can keep it from a new walk.
        """
        if not (tenant := request.tenant) or (limits := self.limits()) is None:
            return None
        quota = limits.get(tenant)
        if not placed and (fault := _outside(quota, request)):
            return Reason("not_allowed", fault)
        if not quota or quota.max_bandwidth is None:
            return None
        account, need = self.account(tenant), charge(request)
        active = account.entries.get(request.id)
        own, most = charge(active.request) if active and active.accepted else 0, to_units(quota.max_bandwidth)
        if need <= own or account.used - own + need <= most:
            return None
        cure = "a larger quota or a smaller demand" if need > most else "others of the tenant's to leave"
        return Reason(
            "quota",
            f"the tenant has {max(0, most - account.used + own) / UNITS:.10g} of its max_bandwidth of "
            f"{quota.max_bandwidth:.10g} Mbit/s free, and the request needs {need / UNITS:.10g}. It waits for {cure}",
        )

    def not_allowed(self) -> list[str]:
        """Return the ids of the active requests whose tenant has gone, or no longer has their hosts or density."""
        limits = self.limits()
        return [
            entry.id
            for tenant, account in self._accounts.items()
            for entry in account.entries.values()
            if limits is not None and _outside(limits.get(tenant), entry.request)
        ]

    def broken_conditions(self) -> list[dict[str, Any]]:
        """Return the theorem's condition that no quota holds a request back, if it is broken."""
        held_back = [
            entry.id
            for account in self._accounts.values()
            for entry in account.first_waiting(account.waiting)
            if self.veto(entry.request, entry.placed)
        ]
        requires, named = "no request waits for its tenant's quota", list(islice(held_back, _SHOWN))
        return [{"condition": "quota", "requires": requires, "count": len(held_back), "requests": named}] * bool(named)
