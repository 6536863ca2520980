"""What a drain, a reload or a rebalance does to the service of each request."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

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
    "closing",
    "stays",
    "disconnected",
    "recalled",
    "displaced",
    "share_restored",
    "share_lost",
]
_OF_OTHER_CALLS = (Cause.CLOSED, Cause.ARRIVED, Cause.UPDATED, Cause.DEPARTED, Cause.EXPIRED, Cause.LENT, Cause.MARKED)


class Affected(NamedTuple):
    """A request's entry before the first of some transitions, and after the last."""

    before: Entry
    after: Entry

    def effects(self, network: Network) -> Iterator[Effect]:
        """Yield what has changed in its service, the gravest last."""
        before, after = self
        old, new = (entry.realization or entry.borrowed for entry in self)
        if after.accepted and not before.accepted:
            yield "accepted"
            old = None
        if new:
            if after.missing_shares < before.missing_shares:
                yield "share_restored"
            yield from _changes_of_walk(old, new)
            if Counter(walk.instances for walk in after.closing) - Counter(walk.instances for walk in before.closing):
                yield "closing"
            if after.stays_until and after.stays_until != before.stays_until:
                yield "stays"
            if old and new.breaks_connections_of(old, network):
                yield "disconnected"
            if after.missing_shares > before.missing_shares:
                yield "share_lost"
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


def _routes(made: Realization) -> Counter[tuple[Any, ...]]:
    return Counter((None, walk.stops, walk.segments) for walk in made.shares)


def _copies(made: Realization) -> Counter[tuple[Any, ...]]:
    return Counter(tap for walk in made.shares for tap in walk.taps if tap.node)


def _replaced(old: Counter[tuple[Any, ...]], new: Counter[tuple[Any, ...]]) -> bool:
    """Return whether something has gone, and something else with the same first field has come."""
    return not {each[0] for each in old - new}.isdisjoint(each[0] for each in new - old)


def _changes_of_walk(old: Realization | None, new: Realization) -> Iterator[Effect]:
    had = old or Realization(0, (), ())
    lacked, lacks = (set(walk.backup.unprotected if walk.backup else ()) for walk in (had, new))
    other_copies = _replaced(_copies(had), _copies(new))
    rerouted = bool(new.segments) and _replaced(_routes(had), _routes(new))
    if old and had.skipped == new.skipped and (rerouted or other_copies):
        yield "moved"
    if set(had.skipped) - set(new.skipped):
        yield "unskipped"
    if had.backup and new.backup:
        other_detours = had.backup.detours != new.backup.detours and not rerouted
        if (lacked > lacks) or (other_detours and not lacks):
            yield "protected"
    missed, misses = had.untapped, new.untapped
    if missed - misses and len(new.shares) >= len(had.shares):
        yield "tapped"
    if misses - missed:
        yield "untapped"
    if lacks - lacked:
        yield "unprotected"
    if set(new.skipped) - set(had.skipped):
        yield "skips"
