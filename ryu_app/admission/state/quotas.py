"""Tenants' quotas, and what each tenant holds.

A quota never takes a realization away. It only keeps a request from getting one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from ryu_app.admission.state.conditions import broken
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.ledger import UNITS, to_units
from ryu_app.admission.state.line import Line, Rank
from ryu_app.model.errors import show, some_of
from ryu_app.model.request import Request

DEFAULT_MAX_REQUESTS = 1000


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
        if self.max_density is None or request.action == "drop":
            return None
        if not request.priced:
            return (
                f"a request with no benefit pays any price, and the tenant has a max_density of {self.max_density:.10g}"
            )
        bandwidth = min(edge.demand + edge.reply for edge in request.graph.edges)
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
    """One tenant's active requests."""

    def __init__(self, rank: Callable[[Entry], Rank]) -> None:
        self.entries: dict[str, Entry] = {}
        self.standby = Line(rank)
        self.benefit = ExactSum()
        self.used = 0  # the charges of the accepted requests
        self._quota: Quota | None = None  # the one that ``_outside`` is for
        self._outside: set[str] = set()  # the ids of the waiting requests that could not arrive under it
        self._charges: Counter[int] = Counter()  # how many of the other waiting requests have each charge

    def arrived_after(self, seq: int) -> Iterator[Entry]:
        """Yield the entries after ``seq``, in order of arrival."""
        return iter(sorted([entry for entry in self.entries.values() if entry.seq > seq], key=attrgetter("seq")))

    def held_back(self, quota: Quota | None, room: float) -> int:
        """Return how many of the waiting requests a quota vetoes, which leaves this much room."""
        self._judge_by(quota)
        return len(self._outside) + sum(count for units, count in self._charges.items() if units > max(room, 0))

    def add(self, entry: Entry, quota: Quota | None) -> None:
        """Take account of an entry."""
        self._judge_by(quota)
        self.entries[entry.id] = entry
        if entry.accepted:
            self.used += charge(entry.request)
            self.benefit.add(entry.served_benefit)
        else:
            self.standby.add(entry)
            self._count_waiting(entry)

    def remove(self, entry: Entry) -> None:
        """Undo ``add``."""
        del self.entries[entry.id]
        units = charge(entry.request)
        if entry.accepted:
            self.used -= units
            self.benefit.add(-entry.served_benefit)
            return
        self.standby.remove(entry)
        if entry.id in self._outside:
            self._outside.remove(entry.id)
        else:
            self._charges[units] -= 1
            if not self._charges[units]:
                del self._charges[units]

    def _count_waiting(self, entry: Entry) -> None:
        if not entry.route and _outside(self._quota, entry.request):
            self._outside.add(entry.id)
        else:
            self._charges[charge(entry.request)] += 1

    def _judge_by(self, quota: Quota | None) -> None:
        if quota != self._quota:
            self._quota, self._outside, self._charges = quota, set(), Counter()
            for entry in self.standby.entries:
                self._count_waiting(entry)


def _no_limits() -> None:
    return None


class Quotas:
    """Every tenant's account, held to its quota. ``limits`` returns the quotas by tenant; None if none apply."""

    def __init__(self, rank: Callable[[Entry], Rank]) -> None:
        self.limits: Callable[[], Mapping[str, Quota] | None] = _no_limits
        self._rank = rank
        self._accounts: dict[str, Account] = {}

    def account(self, tenant: str) -> Account:
        """Return a tenant's account, which may be empty."""
        return self._accounts.get(tenant) or Account(self._rank)

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        if before and (tenant := before.request.tenant):
            self._accounts[tenant].remove(before)
            if not (after or self._accounts[tenant].entries):
                del self._accounts[tenant]
        if after and (tenant := after.request.tenant):
            self._accounts.setdefault(tenant, self.account(tenant)).add(after, (self.limits() or {}).get(tenant))

    def rooms(self) -> dict[str | None, float]:
        """Return the units that are left, for each tenant that has a ``max_bandwidth`` and a request that waits."""
        rooms = ((tenant, self.room(tenant)) for tenant, account in self._accounts.items() if account.standby.entries)
        return {tenant: max(room, 0) for tenant, room in rooms if room < math.inf}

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
        if (limits := self.limits()) is None:
            return []
        counts = {each: each.held_back(limits.get(name), self.room(name)) for name, each in self._accounts.items()}
        waiting = (entry for account, count in counts.items() if count for entry in account.standby.entries)
        held_back = (entry.id for entry in waiting if self.veto(entry.request, bool(entry.route)))
        total = sum(counts.values())
        return [broken("quota", "no request waits for its tenant's quota", total, held_back)] if total else []
