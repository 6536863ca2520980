"""Protected requests after a failure: keep the way that the switches have changed to, then protect it again.

When a link is cut, its detours carry the traffic already. Each becomes part of its walk, on the room that was set aside
for it, whatever the price. Other backups that shared that room may lose it. No accepted request loses anything else.
"""

from __future__ import annotations

from bisect import bisect_left, insort

from ryu_app.admission.repair.needs import Need
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.verdicts import REFUSED, Fit, Judge, Refused, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.constraints import Conflict
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.line import Line, Rank
from ryu_app.admission.tasks import Task, Work
from ryu_app.model.backup import Backup, Detour, between_switches
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_SPLICE_STEPS = 300


class _Protect(Task):
    """The search for the detours that an entry lacks; or else for a walk between the same stops that has them all.

    If neither can be had, it finds what detours there are.
    """

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        entry, (walk, had) = self.entry, _parts(self.entry)
        self.cause = Cause.BACKUP
        plan, answer = finder.fitter.protected.back_up(entry, walk, budget, whole=False)
        if plan.obstacles:
            moved = finder.fitter.fit(entry, entry.request, budget, self.max_price, same_stops=True)
            if isinstance(moved, Fit):
                self.cause = Cause.BACKUP if moved.realization.segments == walk.segments else Cause.REROUTED
                return moved
            if plan.backup.detours == had.detours:
                answer = entry.allocation
        if plan.backup == had or isinstance(answer, Conflict):
            return REFUSED
        return Fit(walk._replace(backup=plan.backup), answer)


class Protection(Need):
    """Looks after the accepted entries that have a backup. Those whose backup is not whole have the need."""

    def __init__(self, book: Book, judge: Judge) -> None:
        super().__init__(book)
        self._judge = judge
        self._sharers: dict[tuple[int, str], list[tuple[Rank, str]]] = {}  # by resource and cut, the most worthy first

    def lacks(self, request: Request, walk: Realization) -> bool:
        return bool(walk.backup and walk.backup.unprotected)

    def tasks(self, entry: Entry) -> list[Task]:
        return [_Protect(entry)]

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        super().follow(before, after, altered)
        if before and after and not altered and before.request is after.request:
            return
        if before and before.realization and before.realization.backup:
            for place in self._spare_places(before.realization):
                sharers = self._sharers[place]
                del sharers[bisect_left(sharers, (self._book.rank(before), before.id))]
                if not sharers:
                    del self._sharers[place]
        if after and after.realization and after.realization.backup:
            sharer = self._book.rank(after), after.id
            for place in self._spare_places(after.realization):
                insort(self._sharers.setdefault(place, []), sharer)

    def inspect(self, entry: Entry, walk: Realization) -> None:
        """Drop an accepted entry's detours that are of no more use."""
        if walk.backup and (left := self._usable(entry, walk)) is not walk.backup:
            self._set_backup(entry, left)

    def switch_over(self, retiring: Line) -> Work:
        """Put walks that cross what is down onto their detours. One that they cannot save is left to be moved."""
        for entry in retiring.in_turn():
            if entry.realization and entry.realization.backup and (taken := self._detours_round(entry.realization)):
                self._splice(entry, taken)
                yield _SPLICE_STEPS
            else:
                yield 1

    def _spare_places(self, walk: Realization) -> set[tuple[int, str]]:
        return {(resource, cut) for cut, resource, _ in self._book.ledger.spare_uses(walk)}

    def _usable(self, entry: Entry, walk: Realization) -> Backup:
        """Return a walk's backup less the detours that are down or used up, or whose switch has no groups."""
        book, down, backup = self._book, self._book.down_links, walk.backup
        assert backup
        cuts = [link for segment in walk.segments for link in segment.links if link in down]
        for detour in backup.detours:
            ends = {end for link in detour.protects for end in book.network.links[link].ends}
            used_up = entry.request.max_delay is not None or not down.isdisjoint(walk.segments[detour.segment].links)
            if cuts and used_up:
                backup = backup.without([detour], f"link {cuts[0]} is down or drained, and it has used its backup")
            elif lost := down.intersection(detour.links):
                backup = backup.without([detour], f"link {min(lost)} of its backup is down or drained")
            elif bare := ends & book.ledger.without_failover:
                backup = backup.without([detour], f"{min(bare)} has no fast-failover groups")
        return backup

    def _detours_round(self, walk: Realization) -> list[Detour]:
        """Return a detour for each segment that crosses a link that is down; none if one has none that helps."""
        assert walk.backup
        found, down = [], self._book.down_links
        for index, segment in enumerate(walk.segments):
            if cuts := down.intersection(segment.links):
                own = (each for each in walk.backup.detours if each.segment == index and cuts & set(each.protects))
                if not (clear := [each for each in own if down.isdisjoint(each.spliced(segment).links)]):
                    return []
                found.append(clear[0])
        return found

    def _splice(self, entry: Entry, taken: list[Detour]) -> None:
        """Make detours part of an entry's walk, if that fits once other backups have given way."""
        book, ledger, (old, _) = self._book, self._book.ledger, _parts(entry)
        segments = list(old.segments)
        for detour in taken:
            segments[detour.segment] = detour.spliced(segments[detour.segment])
        taps = tuple(
            tap.missing() if tap.branch and tap.branch.nodes[0] not in segments[tap.segment].nodes else tap
            for tap in old.taps
        )
        backup = self._usable(entry, old)
        new = ledger.without_broken_taps(old._replace(segments=tuple(segments), taps=taps, backup=backup))
        more = ledger.growth(old, new)
        if book.is_broken(new) or any(more[at] > ledger.room[at] + ledger.spare.peak.get(at, 0) for at in more):
            return
        if isinstance(fit := self._judge.evaluate(entry, new, Budget(), has_room=True), Refused):
            return
        self._set_backup(entry, backup)
        for resource, units in more.items():
            self._make_room(resource, units)
        _, backup = _parts(entry := book.entries[entry.id])
        covered = {(detour.segment, cut) for detour in backup.detours for cut in detour.protects}
        bare = (x for at, segment in enumerate(segments) for x in segment.links if (at, x) not in covered)
        exposed = tuple(dict.fromkeys(link for link in bare if between_switches(book.network, link)))
        backup = backup._replace(unprotected=exposed, why=backup.why if exposed else "")
        walk = fit.realization._replace(backup=backup)
        spliced = entry._replace(realization=walk, lease=fit.allocation, retiring=None, stays_until=None)
        book.replace(entry.id, spliced, Cause.REROUTED)

    def _make_room(self, resource: int, units: int) -> None:
        """Take detours off a resource, of the least worthy requests first, until it has this much room."""
        network, ledger = self._book.network, self._book.ledger
        why = f"the room of its backup on {network.resources[resource]} now carries traffic from a failed link"
        for cut in ledger.spare.by_cut.get(resource, ()):
            while units > ledger.room[resource] + ledger.spare.idle(resource, cut):
                walk, backup = _parts(entry := self._book.entries[self._sharers[resource, cut][-1][1]])
                in_the_way = [
                    each
                    for each in backup.detours
                    if cut in each.protects
                    and resource
                    in dict(each.uses(network, walk.segments[each.segment], cut, backup.replies, walk.reply))
                ]
                self._set_backup(entry, backup.without(in_the_way[-1:], why))

    def _set_backup(self, entry: Entry, backup: Backup) -> None:
        walk, _ = _parts(entry)
        self._book.replace(entry.id, entry._replace(realization=walk._replace(backup=backup)), Cause.BACKUP)


def _parts(entry: Entry) -> tuple[Realization, Backup]:
    assert entry.realization
    assert entry.realization.backup
    return entry.realization, entry.realization.backup
