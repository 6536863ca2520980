"""What a drain, a reload or a rebalance does to the service of each request."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization

Effect = Literal[
    "accepted",
    "moved",
    "unskipped",
    "protected",
    "tapped",
    "untapped",
    "unprotected",
    "skips",
    "disconnected",
    "recalled",
    "displaced",
]
_OF_OTHER_CALLS = (Cause.ARRIVED, Cause.UPDATED, Cause.DEPARTED, Cause.EXPIRED, Cause.LENT, Cause.MARKED)


class Affected(NamedTuple):
    """A request's entry before the first of some transitions, and after the last."""

    before: Entry
    after: Entry

    def effects(self, network: Network) -> Iterator[Effect]:
        """Yield what has changed in its service, the gravest last."""
        before, after = self
        old, new = (next((each.walk for each in entry.placements), None) for entry in self)
        if after.accepted and not before.accepted:
            yield "accepted"
            old = None
        if new:
            yield from _changes_of_walk(old, new)
            if old and new.breaks_connections_of(old, network):
                yield "disconnected"
        elif before.borrowed:
            yield "recalled"
        elif before.accepted:
            yield "displaced"


def affected(transitions: Iterable[Transition], network: Network) -> list[Affected]:
    """Return the requests whose service some transitions change, less the changes that other calls asked for."""
    found: dict[str, Affected] = {}
    for request_id, before, after, cause in transitions:
        if before and after and cause not in _OF_OTHER_CALLS:
            found[request_id] = Affected(found[request_id].before if request_id in found else before, after)
    return [each for each in found.values() if any(each.effects(network))]


def effects_view(requests: Iterable[Affected], network: Network) -> list[dict[str, str]]:
    """Return the ``effects`` of an answer, with the requests in order of arrival."""
    in_order = sorted(requests, key=lambda each: each.after.seq)
    return [{"id": each.after.id, "effect": effect} for each in in_order for effect in each.effects(network)]


def _changes_of_walk(old: Realization | None, new: Realization) -> Iterator[Effect]:
    had = old or Realization(0, (), ())
    lacked, lacks = (set(walk.backup.unprotected if walk.backup else ()) for walk in (had, new))
    other_copies = any(was.node and now.node and was != now for was, now in zip(had.taps, new.taps, strict=False))
    rerouted = bool(new.segments) and (had.stops, had.segments) != (new.stops, new.segments)
    if old and had.skipped == new.skipped and (rerouted or other_copies):
        yield "moved"
    if set(had.skipped) - set(new.skipped):
        yield "unskipped"
    if had.backup and new.backup:
        other_detours = had.backup.detours != new.backup.detours and not rerouted
        if (lacked > lacks) or (other_detours and not lacks):
            yield "protected"
    missed, misses = ({tap.vertex for tap in walk.taps if not tap.node} for walk in (had, new))
    if missed - misses:
        yield "tapped"
    if misses - missed:
        yield "untapped"
    if lacks - lacked:
        yield "unprotected"
    if set(new.skipped) - set(had.skipped):
        yield "skips"
