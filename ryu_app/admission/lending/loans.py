"""The loans: who on standby rides idle capacity, and which of them must give it back. lender.py chooses who does.

Nothing here is read by Algorithm 1, so its decisions are the same with loans and without.
"""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import replace
from itertools import accumulate, compress, islice
from operator import gt

from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.entry import Entry, Loan, differs
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.admission.state.ledger import UNITS
from ryu_app.admission.state.quotas import charge
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_FEW = 16  # loans. Up to this many are chosen one by one, and recalled in the turn of the accept
_SAMPLE = 128  # loans of one resource that are considered for an exchange
_RESALE = 0.9  # the share of its price that the room of a recalled loan is reckoned to fetch


class Loans:
    """An index of the entries' loans. ``firm`` is the ledger of the accepted load.

    A displaced request gets none: wherever a loan would fit, it is accepted.
    """

    def __init__(self, book: Book) -> None:
        self._book = book
        self.network = network = book.network
        self.firm = book.ledger
        self.constraints = book.constraints.for_loans()
        self.lent = array("q", [0]) * len(network.resources)  # in the ledger's units
        self.borrowers: dict[str, Entry] = {}  # those that have a loan
        self.applicants: dict[str, Entry] = {}  # those that may have one, and have none
        self.untried: dict[str, None] = {}  # the applicants that have come, or changed, since the lender last looked
        self.benefit = ExactSum()
        self.changes = 0  # counts those to any entry, other than a new loan
        self.events = self.recalls = 0  # count the arrivals and departures, and the loans taken back
        self._users: list[dict[str, int]] = [{} for _ in network.resources]  # the units that each loan takes
        self._units: dict[str, dict[int, int]] = {}  # the same by loan, and then by resource
        self._prices: Sequence[float] = [0.0] * len(network.resources)
        self._recall_cost = 0.0
        self._losses: dict[str, float] = {}  # what recalling each loan would lose, as far as it has been asked
        self._charged: Counter[str] = Counter()  # by tenant: what its loans take of its quota
        self._placed: dict[str, None] = {}  # the ids of those placed since ``give_way`` last ran
        self._chosen: list[str] = []  # the loans that are next to be recalled for room, the first last
        book.indexes.append(self._follow)
        book.listeners.append(self._hear)

    def _follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        if before and not before.realization:
            self.applicants.pop(before.id, None)
            self.untried.pop(before.id, None)
            self._count(before, -1)
        if after and not after.realization:
            self._count(after, 1)
            if after.request.borrow and not (after.borrowed or after.held or after.displaced):
                self.applicants[after.id] = after
                self.untried[after.id] = None
        self.changes += not (after and after.borrowed)

    def _hear(self, transition: Transition, undone: bool) -> None:
        request_id, before, after, cause = transition
        if cause in (Cause.RESTORED, Cause.MARKED):
            return
        sign = -1 if undone else 1
        self.events += sign * (not (before and after))
        self.recalls += sign * bool(before and before.borrowed and after and not after.placements)
        if after and after.placed and (after.accepted or cause in (Cause.ARRIVED, Cause.UPDATED, Cause.CLAIMED)):
            self._placed[request_id] = None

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
            self._units[request_id] = self.units_of(made)
            for resource, units in self._units[request_id].items():
                self._users[resource][request_id] = units
                self.lent[resource] += units
        else:
            del self.borrowers[request_id]
            self._losses.pop(request_id, None)
            for resource in self._units.pop(request_id):
                self.lent[resource] -= self._users[resource].pop(request_id)

    def units_of(self, walk: Realization) -> dict[int, int]:
        """Return what a walk takes of each resource, if anything."""
        return {resource: units for resource, units in self.firm.units(walk).items() if units}

    def set_prices(self, prices: Sequence[float], recall_cost: float) -> None:
        """Say what 1 Mbit/s of each resource would fetch from another loan, and what any recall costs."""
        self._prices, self._recall_cost = prices, recall_cost
        self._losses.clear()

    def set(self, entry: Entry, loan: Loan | None) -> None:
        """Give a waiting entry another loan, or none."""
        cause = Cause.LENT if loan and not loan.recalled else Cause.RECALLED if entry.borrowed else Cause.MARKED
        self._book.replace(entry.id, entry._replace(loan=loan), cause)

    def recall(self, request_ids: Iterable[str]) -> None:
        """Take back the loans of those of these requests that have one."""
        for request_id in request_ids:
            if (entry := self.borrowers.get(request_id)) and entry.loan:
                self.set(entry, entry.loan._replace(recalled=True))

    def after_update(self, old: Request, entry: Entry) -> Entry:
        """Return a waiting request's new version, with what it can keep of the loan that ``old`` had."""
        new, loan = entry.request, entry.loan
        if not loan or not differs(old, replace(new, benefit=old.benefit, priced=old.priced, protect=old.protect)):
            return entry
        source, *_, sink = loan.realization.stops
        stays = new.borrow and source.node in new.sources and sink.node in new.sinks
        return entry._replace(loan=self.constraints.recalled(entry) if stays else None)

    def within_quota(self, entry: Entry) -> bool:
        """Return whether an applicant's tenant, if it has one, may have one more loan."""
        if not (tenant := entry.request.tenant):
            return True
        fits = self._charged[tenant] + charge(entry.request) <= self._book.quotas.room(tenant)
        return fits and not self._book.quotas.veto(entry.request, placed=False)

    def inspect(self, entry: Entry, walk: Realization, returned: AbstractSet[str]) -> None:
        """Recall a loan that can no longer be served. It goes on without a tap that fails.

        One that lacks a tap of a function that has ``returned`` is recalled too, to be lent again whole.
        """
        book = self._book
        assert entry.loan
        if (
            book.is_broken(walk)
            or self.firm.instances.skips_too_many(entry.request, walk)
            or book.quotas.veto(entry.request, placed=False)
            or not returned.isdisjoint(walk.missing_taps)
        ):
            self.recall([entry.id])
        elif (left := self.firm.without_broken_taps(walk)) is not walk:
            book.replace(entry.id, entry._replace(loan=entry.loan._replace(realization=left)), Cause.TAP)

    def give_way(self) -> None:
        """Recall as few loans as will leave the accepted requests their place on the wire, their quotas and room."""
        placed, self._placed = self._placed, {}
        for request_id in placed:
            if (entry := self._book.entries.get(request_id)) and entry.placed:
                self._clear_wire(entry)
        if not self.borrowers:
            return
        for tenant, charged in list(self._charged.items()):
            if charged > (room := max(self._book.quotas.room(tenant), 0)):
                theirs = [entry for entry in self.borrowers.values() if entry.request.tenant == tenant]
                for entry in sorted(theirs, key=lambda each: (each.request.density, -each.seq)):
                    if self._charged[tenant] > room:
                        self.recall([entry.id])
        self._recall_for_room(math.inf)

    def make_room(self, entry: Entry, walk: Realization, most: float) -> bool:
        """Recall at most so many of the loans whose room an entry's next walk needs. Return whether that was enough."""
        if len(self.borrowers) <= _FEW:
            return True
        with self.firm.exchanged(entry.realization, walk):
            return self._recall_for_room(max(most, _FEW), besides=entry.id)

    def in_exchange_for(self, walk: Realization, most: int) -> tuple[list[Entry], dict[int, int]] | None:
        """Return the loans whose recall would make room for another, and how each resource's idle units would change.

        Return None if that takes more than ``most``. Nothing is changed.
        """
        change = {resource: -units for resource, units in self.units_of(walk).items()}
        idle = {resource: self.firm.room[resource] - self.lent[resource] for resource in change}
        chosen: list[str] = []
        while short := {at: -units - change[at] for at, units in idle.items() if units + change[at] < 0}:
            if len(chosen) >= most or not (reliefs := self._reliefs(short, chosen, _SAMPLE)):
                return None
            chosen.append(self._least_loss_first(reliefs)[0])
            for resource, units in self._units[chosen[-1]].items():
                change[resource] = change.get(resource, 0) + units
        return [self.borrowers[each] for each in chosen], change

    def _clear_wire(self, placed: Entry) -> None:
        """Recall the loans that have what an accepted entry takes on the wire, or whose packets look like its."""
        moved: set[str] = set()
        while in_the_way := self.constraints.in_the_way(placed):
            for request_id in in_the_way:
                entry = self._book.entries[request_id]
                self.set(entry, None if request_id in moved else self.constraints.recalled(entry))
            moved.update(in_the_way)

    def _recall_for_room(self, most: float, besides: str = "") -> bool:
        lent, room, users = self.lent, self.firm.room, self._users
        short = {at: 0 for at in compress(range(len(lent)), map(gt, lent, room)) if at not in self.firm.down}
        while short := {at: units for at in short if (units := lent[at] - users[at].get(besides, 0) - room[at]) > 0}:
            if most < 1:
                return False
            self._chosen = self._chosen or self._choose(short, besides)
            request_id = self._chosen.pop()
            if request_id != besides and any(users[at].get(request_id) for at in short):
                self.recall([request_id])
                most -= 1
        return True

    def _choose(self, short: Mapping[int, int], besides: str) -> list[str]:
        """Return the loan to recall next, since each recall changes the shortfalls.

        But where many must go, half of them are chosen at once, the first last.
        """
        reliefs = self._reliefs(short, [besides], len(self.borrowers))
        order = self._least_loss_first(reliefs)
        needed = bisect_left(list(accumulate(map(reliefs.__getitem__, order))), 1)
        return order[: needed // 2 if needed > _FEW else 1][::-1]

    def _reliefs(self, short: Mapping[int, int], besides: Collection[str], sample: int) -> dict[str, float]:
        """Return the share of the shortfalls that each loan's recall would end, for ``sample`` loans a resource."""
        reliefs: dict[str, float] = {}
        for resource, missing in short.items():
            users = self._users[resource]
            stride = 1 + len(users) // (sample + 1)
            for request_id, units in islice(users.items(), self.events % stride, None, stride):
                if request_id not in besides:
                    reliefs[request_id] = reliefs.get(request_id, 0) + min(units / missing, 1)
        return reliefs

    def _least_loss_first(self, reliefs: Mapping[str, float]) -> list[str]:
        """Return loans by the loss for the relief that their recall gives, and the newest first among equals."""
        losses, borrowers, ranked = self._losses, self.borrowers, []
        for request_id, relief in reliefs.items():
            if (loss := losses.get(request_id)) is None:
                loss = losses[request_id] = self._loss(request_id)
            ranked.append((loss / relief if loss > 0 else loss * relief, -borrowers[request_id].seq, request_id))
        return [request_id for _, _, request_id in sorted(ranked)]

    def _loss(self, request_id: str) -> float:
        """Return a loan's benefit and the cost of its recall, less what its room would fetch."""
        price = sum([self._prices[resource] * units for resource, units in self._units[request_id].items()]) / UNITS
        return self.borrowers[request_id].request.benefit + self._recall_cost - _RESALE * price
