"""Grace: a request that moves to other function instances keeps its old walk for a time, for its open connections.

The old walk is then *closing*. A request that has no room for both walks is *staying*: it remains on what is drained,
until there is room or the time is up. The engine has no clock, so the controller says when that is.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import Fit, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.line import Line
from ryu_app.admission.state.outages import Part, parts_on
from ryu_app.model.realization import Realization


def to_close(
    finder: Finder, entry: Entry, new: Realization, deadlines: Sequence[float | None]
) -> tuple[Realization, ...]:
    """Return, as closing walks, the shares of an accepted entry whose instances a new realization leaves.

    ``deadlines`` has the end of each share's grace, if it has one. Without replies, connections cannot be followed.
    """
    assert entry.realization
    if not entry.request.symmetric:
        return ()
    remaining, closing = Counter(walk.instances for walk in new.shares), []
    for walk, until in sorted(zip(entry.realization.shares, deadlines, strict=True), key=lambda each: bool(each[1])):
        remaining[walk.instances] -= 1
        if until and remaining[walk.instances] < 0:
            closing.append(finder.ledger.without_broken_taps(walk)._replace(backup=None, until=until))
    return tuple(closing)


def beside(finder: Finder, entry: Entry, found: Fit, closing: Sequence[Realization], budget: Budget) -> Verdict:
    """Return the verdict on what a search found, together with more closing walks."""
    if not closing:
        return found
    return finder.judge.evaluate(entry, Realization.of([*found.realization.walks, *closing]), budget)


def _first_deadline(entry: Entry) -> tuple[float, int]:
    return min(walk.until or 0 for walk in entry.closing), entry.seq


class Closing:
    """Looks after the closing walks. ``line`` has their entries, by the time at which the first one ends.

    ``load`` has what those walks take of each resource. ``users`` counts, for each part, the requests that have a
    closing walk on it or are staying on it.
    """

    def __init__(self, book: Book) -> None:
        self._book = book
        self.line = Line(_first_deadline)
        self.load: Counter[int] = Counter()
        self.users: Counter[Part] = Counter()

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        if before and before.realization and (before.realization.others or before.stays_until):
            self._count(before, before.realization, -1)
        if after and after.realization and (after.realization.others or after.stays_until):
            self._count(after, after.realization, 1)

    def inspect(self, entry: Entry, made: Realization) -> None:
        """End the closing walks on what is down, or drained without grace. Those on a part in grace last as long."""
        if not (made.others and made.closing):
            return
        network, outages = self._book.network, self._book.outages
        walks = []
        for placement in entry.placements:
            walk = placement.walk
            if walk.until and outages.on_the_way(network, walk):
                if not (until := outages.grace_of(network, walk)):
                    continue
                walk = walk._replace(until=until)
            walks.append(placement._replace(walk=walk))
        if (changed := entry.placed_on(walks)).realization != made:
            self._book.replace(entry.id, changed, Cause.GRACE)

    def end(self, entry: Entry, is_over: Callable[[float, int | None], bool], cause: Cause = Cause.CLOSED) -> None:
        """End those of an entry's closing walks that are over, by their deadline and their tag."""
        left = [
            each
            for each in entry.placements
            if not (each.walk.until and is_over(each.walk.until, each.allocation and each.allocation.tag))
        ]
        if len(left) < len(entry.placements):
            self._book.replace(entry.id, entry.placed_on(left), cause)

    def _count(self, entry: Entry, made: Realization, sign: int) -> None:
        if made.closing:
            (self.line.add if sign > 0 else self.line.remove)(entry)
            count = self.load.update if sign > 0 else self.load.subtract
            count(self._book.ledger.units(Realization.of(made.closing)))
        walks = made.walks if entry.stays_until else made.closing
        for part in {part for walk in walks for part in parts_on(self._book.network, walk)}:
            self.users[part] += sign
