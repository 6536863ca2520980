"""What the repairs of accepted requests share: who lacks something, and when to try for it again."""

from __future__ import annotations

import math

from ryu_app.admission.search.failed_searches import all_demands
from ryu_app.admission.search.verdicts import Refused
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.admission.state.line import Line
from ryu_app.admission.tasks import Task, Work
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_IN_A_STEP = 8  # resources
_NOT_OF_THE_WIRE = ("no_backup", "price")


class _Shortage:
    """The resources on which a repair may have lacked room. Until one of them changes, the repair would fail again."""

    def __init__(self, entry: Entry, ledger: Ledger) -> None:
        most, cuts = 2 * to_units(all_demands(entry.request)), ledger.spare.by_cut
        self.short = [(at, room, cuts.get(at)) for at, room in enumerate(ledger.room) if 0 <= room < most]
        self._releases = ledger.releases
        self.vetoed = False  # by the wire, so that any release may help

    def holds(self, ledger: Ledger) -> bool:
        if self.vetoed and ledger.releases > self._releases:
            return False
        return all(ledger.room[at] <= room and ledger.spare.by_cut.get(at) == cuts for at, room, cuts in self.short)


class Need:
    """Something that a served request can lack. ``line`` has the entries that lack it.

    They were accepted already, so a repair may cost any price.
    """

    def __init__(self, book: Book) -> None:
        self._book = book
        self.line = Line(book.rank)
        self._tried: dict[str, _Shortage] = {}

    def lacks(self, request: Request, walk: Realization) -> bool:
        """Return whether a request that is served on this walk has the need."""
        raise NotImplementedError

    def has_need(self, entry: Entry) -> bool:
        """Return whether an entry belongs in the line."""
        return bool(entry.realization and self.lacks(entry.request, entry.realization))

    def is_ready(self, entry: Entry) -> bool:
        """Return whether an entry's need can be seen to now. One that stays on what is drained must leave it first."""
        return not entry.stays_until

    def tasks(self, entry: Entry) -> list[Task]:
        """Return the tasks that may meet an entry's need, to be tried until one does. It has none if nothing is up."""
        raise NotImplementedError

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        if before and self.has_need(before):
            self.line.remove(before)
            if altered:
                self._tried.pop(before.id, None)
        if after and self.has_need(after):
            self.line.add(after)

    def forget_attempts(self) -> None:
        """Have every entry tried again, as is due when something other than the loads has changed."""
        self._tried.clear()

    def repairs(self) -> Work:
        """Try for each entry in turn."""
        ledger = self._book.ledger
        for entry in self.line.in_turn():
            if (last := self._tried.get(entry.id)) and last.holds(ledger):
                yield 2 + len(last.short) // _IN_A_STEP
            else:
                yield from self._repair(entry.id)

    def _repair(self, request_id: str) -> Work:
        """Go on with one request for as long as it gains something."""
        ledger, steps = self._book.ledger, 10
        while (entry := self._book.entries.get(request_id)) and self.has_need(entry):
            if not (self.is_ready(entry) and (tasks := self.tasks(entry))):
                break
            shortage = _Shortage(entry, ledger)
            steps += math.ceil(len(ledger.room) / _IN_A_STEP)
            for task in tasks:
                yield task
                if not isinstance(task.verdict, Refused):
                    break
                shortage.vetoed |= any(veto.code not in _NOT_OF_THE_WIRE for veto in task.verdict.vetoes)
            else:
                if not any(task.overtaken for task in tasks):
                    self._tried[request_id] = shortage
                break
        yield steps
