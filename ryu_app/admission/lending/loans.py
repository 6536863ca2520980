"""The loans: who on standby rides idle capacity, and which of them must give it back. lender.py chooses who does.

Nothing here is read by Algorithm 1, so its decisions are the same with loans and without.
"""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import compress
from operator import gt

from ryu_app.admission.repair.taps import without_broken
from ryu_app.admission.state.constraints import LoanConstraints
from ryu_app.admission.state.entry import Entry, Loan
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.admission.state.quotas import Quotas, charge
from ryu_app.model.network import Network
from ryu_app.model.request import Request


class Loans:
    """An index of the entries' loans. ``firm`` is the ledger of the accepted load, and ``put`` replaces an entry."""

    def __init__(
        self, network: Network, firm: Ledger, constraints: LoanConstraints, put: Callable[[str, Entry], None]
    ) -> None:
        self.network = network
        self.firm = firm
        self.constraints = constraints
        self.quotas: Quotas | None = None
        self._put = put
        self.lent = array("q", [0]) * len(network.resources)  # in the ledger's units
        self.borrowers: dict[str, Entry] = {}  # those that have a loan
        self.applicants: dict[str, Entry] = {}  # those that may have one, and have none
        self.untried: dict[str, None] = {}  # the applicants that have come, or changed, since the lender last looked
        self.benefit = ExactSum()
        self.changes = 0  # counts those to any entry, other than a new loan
        self.events = self.recalls = 0  # count the arrivals and departures, and the loans taken back
        self._users: list[dict[str, int]] = [{} for _ in network.resources]  # the units that each loan takes
        self._charged: Counter[str] = Counter()  # by tenant: what its loans take of its quota
        self._unchecked: dict[str, None] = {}  # the borrowers that ``give_way`` has not seen under
        self._taps_under = firm.down, firm.instances  # as the loans' taps were last checked
        self._checked_under: object = None  # these function instances and quotas

    def replace(self, before: Entry | None, after: Entry | None) -> None:
        """Take account of a change to an entry."""
        if before and not before.realization:
            self.applicants.pop(before.id, None)
            self.untried.pop(before.id, None)
            self._count(before, -1)
        if after and not after.realization:
            self._count(after, 1)
            if after.request.borrow and not (after.borrowed or after.held):
                self.applicants[after.id] = after
                self.untried[after.id] = None
        self.events += not (before and after)
        self.recalls += bool(before and before.borrowed and after and not (after.realization or after.borrowed))
        self.changes += not (after and after.borrowed)

    def _count(self, entry: Entry, sign: int) -> None:
        if not entry.loan:
            return
        (self.constraints.reserve if sign > 0 else self.constraints.release)(entry)
        if not (made := entry.borrowed):
            return
        request_id = entry.id
        self.benefit.add(sign * entry.request.benefit)
        if tenant := entry.request.tenant:
            self._charged[tenant] += sign * charge(entry.request)
        if sign > 0:
            self.borrowers[request_id] = entry
            self._unchecked[request_id] = None
            for resource, demand in made.uses(self.network):
                users, units = self._users[resource], to_units(demand)
                users[request_id] = users.get(request_id, 0) + units
                self.lent[resource] += units
        else:
            del self.borrowers[request_id]
            self._unchecked.pop(request_id, None)
            for resource, _ in made.uses(self.network):
                self.lent[resource] -= self._users[resource].pop(request_id, 0)

    def set(self, entry: Entry, loan: Loan | None) -> None:
        """Give a waiting entry another loan, or none."""
        self._put(entry.id, entry._replace(loan=loan))

    def recall(self, request_ids: Iterable[str]) -> None:
        """Take back the loans of those of these requests that have one."""
        for request_id in request_ids:
            if (entry := self.borrowers.get(request_id)) and entry.loan:
                self.set(entry, entry.loan._replace(recalled=True))

    def clear_way(self, placed: Entry) -> None:
        """Recall the loans that have what an accepted entry takes on the wire, or whose packets look like its."""
        moved: set[str] = set()
        while in_the_way := self.constraints.in_the_way(placed):
            for request_id in in_the_way:
                entry = self.borrowers.get(request_id) or self.applicants[request_id]
                self.set(entry, None if request_id in moved else self.constraints.recalled(entry))
            moved.update(in_the_way)

    def after_update(self, old: Request, entry: Entry) -> Entry:
        """Return a waiting request's new version, with what it can keep of the loan that ``old`` had."""
        new, loan = entry.request, entry.loan
        if not loan or replace(new, benefit=old.benefit, ttl=old.ttl, protect=old.protect) == old:
            return entry
        source, *_, sink = loan.realization.stops
        stays = new.borrow and source.node in new.sources and sink.node in new.sinks
        return entry._replace(loan=self.constraints.recalled(entry) if stays else None)

    def within_quota(self, entry: Entry) -> bool:
        """Return whether an applicant's tenant, if it has one, may have one more loan."""
        if not ((tenant := entry.request.tenant) and self.quotas):
            return True
        fits = self._charged[tenant] + charge(entry.request) <= self.quotas.room(tenant)
        return fits and not self.quotas.veto(entry.request, placed=False)

    def give_way(self) -> None:
        """Recall the loans that can no longer be served, and as few others as will make room for the accepted load."""
        if not self.borrowers:
            return
        if self.network.taps:
            self._follow_taps()
        under = self.firm.instances, self.quotas and self.quotas.limits()
        due = self._unchecked if under == self._checked_under else self.borrowers
        self._checked_under, self._unchecked = under, {}
        self.recall([request_id for request_id in due if not self._may_stay(self.borrowers[request_id])])
        for tenant, charged in list(self._charged.items()):
            if charged and self.quotas and charged > (room := max(self.quotas.room(tenant), 0)):
                theirs = [entry for entry in self.borrowers.values() if entry.request.tenant == tenant]
                for entry in sorted(theirs, key=lambda each: (each.request.density, -each.seq)):
                    self.recall([entry.id] if self._charged[tenant] > room else ())
        for resource in self.firm.down:
            self.recall(list(self._users[resource]))
        while short := dict(self._shortfalls()):
            self.recall([self._cheapest_relief(short)])

    def _follow_taps(self) -> None:
        """Let loans go on without the taps that fail. One whose tap returns is recalled, to be lent again whole."""
        firm, (down, instances) = self.firm, self._taps_under
        if firm.down == down and firm.instances is instances:
            return
        self._taps_under = firm.down, firm.instances
        returned = {function for _, function in instances.lost - firm.instances.lost}
        for entry in list(self.borrowers.values()):
            if entry.loan and (made := entry.loan.realization).taps:
                if not returned.isdisjoint(made.missing_taps):
                    self.recall([entry.id])
                elif (left := without_broken(self.network, firm, made)) != made:
                    self.set(entry, entry.loan._replace(realization=left))

    def _may_stay(self, entry: Entry) -> bool:
        made, instances = entry.borrowed, self.firm.instances
        assert made
        if instances.failed_on(made) or (made.skipped and len(made.skipped) > instances.must_skip(entry.request)):
            return False
        return not (self.quotas and self.quotas.veto(entry.request, placed=False))

    def _shortfalls(self) -> Iterator[tuple[int, int]]:
        lent, room = self.lent, self.firm.room
        for resource in compress(range(len(lent)), map(gt, lent, room)):
            if lent[resource]:
                yield resource, lent[resource] - room[resource]

    def _cheapest_relief(self, short: dict[int, int]) -> str:
        """Return the loan with the least benefit for the share of the shortfalls that it ends; the newest of equals."""
        relief: dict[str, float] = {}
        for resource, missing in short.items():
            for request_id, units in self._users[resource].items():
                if units:
                    relief[request_id] = relief.get(request_id, 0) + min(units / missing, 1)
        borrowers = self.borrowers
        return min(relief, key=lambda each: (borrowers[each].request.benefit / relief[each], -borrowers[each].seq))
