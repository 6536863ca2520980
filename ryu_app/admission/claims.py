"""Claims with no placement, whose packets are dropped: ``action: drop`` and ``while_waiting: drop``.

Both hold a bare walk, which claims what the request matches between all its candidate hosts. It is the ``realization``
of a request that drops, and the ``former`` of one that waits and has never been served.
"""

from __future__ import annotations

from collections.abc import Iterator

from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.line import Line

_CLAIM_STEPS = 30


def lacks_claim(entry: Entry) -> bool:
    """Return whether an entry should drop its packets while it waits, and does not."""
    return entry.request.while_waiting == "drop" and not entry.placed


def with_claim(entry: Entry, constraints: Constraints, former: Entry | None = None) -> Entry:
    """Return an entry with the claim that it lacks, if the wire allows that. ``former`` is the entry that it replaces.

    A claim takes no bandwidth, so a full quota does not stop it.
    """
    if not (lacks_claim(entry) and (walk := entry.request.bare_walk)):
        return entry
    if (veto := constraints.veto(entry)) and veto.code != "quota":
        return entry
    answer = constraints.check(entry.request, entry.seq, walk, former if former and former.placed else None)
    return entry if isinstance(answer, Conflict) else entry._replace(former=walk, lease=answer)


class MissingClaims:
    """``line`` has the waiting entries that could not claim their packets, as when another request has them."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self.line = Line(book.rank)

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        if before and lacks_claim(before):
            self.line.remove(before)
        if after and lacks_claim(after):
            self.line.add(after)

    def retry(self) -> Iterator[int]:
        """Let each claim that now can. Yield the steps that it takes."""
        for entry in self.line.in_turn():
            if (claimed := with_claim(entry, self._book.constraints)) is not entry:
                self._book.replace(entry.id, claimed, Cause.CLAIMED)
            yield _CLAIM_STEPS
