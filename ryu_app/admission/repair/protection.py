"""Protected requests after a failure: keep the way that the switches have changed to, then protect it again.

When a link is cut, its detours carry the traffic already. Each becomes part of its walk, on the room that was set aside
for it, whatever the price. Other backups that shared that room may lose it. No accepted request loses anything else.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.fitting import Fitter
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import Ledger, to_units
from ryu_app.model.backup import Backup, Detour, between_switches
from ryu_app.model.delays import timed, within_bound
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization

_Users = dict[tuple[int, str], list[tuple[str, Detour]]]  # by resource and cut: ids and detours, the most worthy first


class _Attempt(NamedTuple):
    """What a failed attempt to protect an entry depended on. ``short`` has the room that was too little."""

    down: frozenset[int]
    without_failover: frozenset[str]
    short: list[tuple[int, str | None, int]]  # a resource, a cut or None for the walk itself, and the units


class Protection:
    """Looks after the accepted entries that have a backup. ``replace`` records a change; ``rank`` orders them."""

    def __init__(
        self,
        network: Network,
        ledger: Ledger,
        entries: Mapping[str, Entry],
        constraints: Constraints,
        fitter: Fitter,
        replace: Callable[[str, Entry], None],
        rank: Callable[[Entry], Any],
        pause: Callable[[], None],
    ) -> None:
        self._network, self._ledger, self._entries = network, ledger, entries
        self._constraints, self._fitter = constraints, fitter
        self._replace, self._rank, self._pause = replace, rank, pause
        self.ids: dict[str, None] = {}  # of all that have a backup
        self.exposed: dict[str, _Attempt | None] = {}  # by id, those whose backup is not whole

    def track(self, request_id: str, entry: Entry | None) -> None:
        """Take account of a request's new entry."""
        self.ids.pop(request_id, None)
        self.exposed.pop(request_id, None)
        if entry and entry.realization and (backup := entry.realization.backup):
            self.ids[request_id] = None
            if backup.unprotected:
                self.exposed[request_id] = None

    # Following the switches

    def repair(self) -> list[Entry]:
        """Put walks that cross what is down onto their detours, and drop the detours that are of no more use.

        Return the entries that changed. A walk that its detours cannot save is left for the caller to displace.
        """
        if not (self.ids and (self._ledger.down or self._ledger.without_failover)):
            return []
        network, ledger = self._network, self._ledger
        down = {link for (link, _), resource in network.link_resource.items() if resource in ledger.down}
        bare = {x.id: end for x in network.links.values() for end in x.ends if end in ledger.without_failover}
        before = sorted(map(self._entries.__getitem__, self.ids), key=self._rank)
        repairs = {}
        for entry in before:
            self._pause()
            walk, backup = _parts(entry)
            cut = [link for segment in walk.segments for link in segment.links if link in down]
            if cut and (taken := self._detours_round(walk, down)):
                repairs[entry.id] = taken
            for detour in backup.detours:
                if cut and (
                    entry.request.max_delay is not None or not down.isdisjoint(walk.segments[detour.segment].links)
                ):
                    backup = backup.without([detour], f"link {cut[0]} is down or drained, and it has used its backup")
                elif lost := down.intersection(detour.links):
                    backup = backup.without([detour], f"link {min(lost)} of its backup is down or drained")
                elif lost := bare.keys() & detour.protects:
                    backup = backup.without([detour], f"{bare[min(lost)]} has no fast-failover groups")
            self._set_backup(entry, backup)
        users = cache(partial(self._index, before))
        for request_id, taken in repairs.items():
            self._pause()
            self._splice(request_id, taken, users)
        return [now for entry in before if (now := self._entries[entry.id]) is not entry]

    def _detours_round(self, walk: Realization, down: set[str]) -> list[Detour] | None:
        """Return a detour for each segment that crosses a link that is down; None if one has none that helps."""
        assert walk.backup
        found = []
        for index, segment in enumerate(walk.segments):
            if cuts := down.intersection(segment.links):
                own = [
                    each for each in walk.backup.detours if each.segment == index and cuts.intersection(each.protects)
                ]
                if not (clear := [each for each in own if down.isdisjoint(each.spliced(segment).links)]):
                    return None
                found.append(clear[0])
        return found

    def _splice(self, request_id: str, taken: list[Detour], users: Callable[[], _Users]) -> None:
        """Make detours part of an entry's walk, if that fits once other backups have given way."""
        network, ledger, entry = self._network, self._ledger, self._entries[request_id]
        old, _ = _parts(entry)
        segments = list(old.segments)
        for detour in taken:
            segments[detour.segment] = detour.spliced(segments[detour.segment])
        taps = [
            tap._replace(node=None, branch=None)
            if tap.branch and tap.branch.nodes[0] not in segments[tap.segment].nodes
            else tap
            for tap in old.taps
        ]
        new = timed(network, old._replace(segments=tuple(segments), taps=tuple(taps)))
        more: dict[int, int] = {}
        for sign, walk in ((1, new), (-1, old)):
            for resource, demand in walk.uses(network):
                more[resource] = more.get(resource, 0) + sign * to_units(demand)
        more = {resource: units for resource, units in more.items() if units > 0}
        if any(units > ledger.room[r] + ledger.spare.peak.get(r, 0) for r, units in more.items()):
            return
        answer, _ = self._constraints.judge(entry, new)
        if isinstance(answer, Conflict) or not within_bound(network, entry.request, new):
            return
        for resource, units in more.items():
            self._make_room(resource, units, users)
        _, backup = _parts(entry := self._entries[request_id])
        covered = {(detour.segment, cut) for detour in backup.detours for cut in detour.protects}
        bare = (x for at, segment in enumerate(segments) for x in segment.links if (at, x) not in covered)
        exposed = tuple(dict.fromkeys(link for link in bare if between_switches(network, link)))
        backup = backup._replace(unprotected=exposed, why=backup.why if exposed else "")
        self._replace(request_id, entry._replace(realization=new._replace(backup=backup), lease=answer))

    def _make_room(self, resource: int, units: int, users: Callable[[], _Users]) -> None:
        """Take detours off a resource, of the least worthy requests first, until it has this much room."""
        network = self._network
        why = f"the room of its backup on {network.resources[resource]} now carries traffic from a failed link"
        for cut in self._ledger.spare.by_cut.get(resource, ()) if units > self._ledger.room[resource] else ():
            while units > self._free(resource, cut) and (sharers := users()[resource, cut]):
                self._pause()
                request_id, detour = sharers.pop()
                _, backup = _parts(entry := self._entries[request_id])
                if detour in backup.detours:
                    self._set_backup(entry, backup.without([detour], why))

    def _index(self, ranked: list[Entry]) -> _Users:
        users: _Users = defaultdict(list)
        for entry in ranked:
            self._pause()
            walk, backup = _parts(self._entries[entry.id])
            for detour in backup.detours:
                for cut in detour.protects:
                    for resource in detour.resources(self._network, walk.segments[detour.segment], cut, backup.replies):
                        users[resource, cut].append((entry.id, detour))
        return users

    def _set_backup(self, entry: Entry, backup: Backup) -> None:
        walk, old = _parts(entry)
        if backup is not old:
            self._replace(entry.id, entry._replace(realization=walk._replace(backup=backup)))

    # Protecting again

    def due(self) -> list[Entry]:
        """Return the entries that lack part of a backup and might get more of one now, the most worthy first."""
        found = [self._entries[each] for each, last in self.exposed.items() if not (last and self._holds(last))]
        return sorted(found, key=self._rank)

    def restore(self, entry: Entry) -> bool:
        """Give an entry the detours that it lacks; or else a walk between the same stops that has them all.

        It was accepted already, so any price will do. If neither can be had, it gets what detours there are.
        Return whether it moved, and so may have left room for others.
        """
        self._pause()
        ledger, search, (walk, had) = self._ledger, self._fitter.protected, _parts(entry)
        search.planner.lacking.clear()
        plan, answer = search.back_up(entry, walk, whole=False)
        made: Realization | None = walk._replace(backup=plan.backup)
        if plan.obstacles:
            ledger.reserve(walk, -1)
            fit = self._fitter.fit(entry, entry.request, Budget(), math.inf, same_stops=True)
            ledger.reserve(walk, 1)
            if fit.realization:
                made, answer = fit.realization, fit.allocation
            elif plan.backup.detours == had.detours:
                answer = entry.lease
        if made != walk and not isinstance(answer, Conflict):
            self._replace(entry.id, entry := entry._replace(realization=made, lease=answer))
        if entry.id in self.exposed:
            most = 2 * to_units(max(entry.request.demands, default=0))
            places = [*search.planner.lacking, *((r, None) for r, room in enumerate(ledger.room) if 0 <= room < most)]
            short = [(resource, cut, self._free(resource, cut)) for resource, cut in places]
            self.exposed[entry.id] = _Attempt(ledger.down, ledger.without_failover, short)
        return bool(plan.obstacles) and entry.id not in self.exposed

    def forget_attempts(self) -> None:
        """Have every entry that lacks part of a backup tried again, as is due when a switch's limits have changed."""
        self.exposed.update(dict.fromkeys(self.exposed))

    def _holds(self, last: _Attempt) -> bool:
        ledger = self._ledger
        return (last.down, last.without_failover) == (ledger.down, ledger.without_failover) and not any(
            self._free(resource, cut) > units for resource, cut, units in last.short
        )

    def _free(self, resource: int, cut: str | None) -> int:
        return self._ledger.room[resource] + (0 if cut is None else self._ledger.spare.idle(resource, cut))


def _parts(entry: Entry) -> tuple[Realization, Backup]:
    assert entry.realization
    assert entry.realization.backup
    return entry.realization, entry.realization.backup
