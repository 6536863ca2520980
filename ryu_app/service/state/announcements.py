"""The events that tell of transitions. Each follows from a cause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ryu_app.admission.engine import Engine
from ryu_app.admission.state.causes import Cause, Transition, without_set_asides
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.outages import Outages, Part
from ryu_app.model.backup import Backup
from ryu_app.model.patch import difference
from ryu_app.service.access.caller import signature

Facts = dict[str, Any]
_LOSSES = ("recalled", "displaced")


def events_for(transitions: Sequence[Transition], engine: Engine) -> list[Facts]:
    """Return the events of one call or turn, with the totals after it. Those that tell of a loss come first."""
    transitions = without_set_asides(transitions)
    totals = {"benefit": engine.benefit}
    if engine.loans:
        totals["borrowed_benefit"] = engine.borrowed_benefit

    def about(entry: Entry, event: Facts) -> Facts:
        facts = {"type": event["type"], "request": entry.id, **totals}
        if tenant := entry.request.tenant:
            facts |= {"tenant": tenant, "tenant_benefit": engine.book.quotas.account(tenant).benefit.value}
        if entry.request.description:
            facts["description"] = entry.request.description
        return facts | event

    losses: list[Facts] = []
    others: list[Facts] = []
    taps: list[Facts] = []
    for transition in transitions:
        if transition.cause is not Cause.MARKED and (entry := transition.after or transition.before):
            for event in _events_of(transition):
                (losses if event["type"] in _LOSSES else others).append(about(entry, event))
            taps += [about(entry, event) for event in _tap_events(transition)]
    return losses + others + [about(*each) for each in _protection_events(transitions)] + taps


def outage_events(old: Outages, new: Outages) -> Iterator[tuple[str, Part, Facts]]:
    """Yield the type, the part and the further keys of each event that tells of a change to the outages."""
    for part in sorted(old.down ^ new.down):
        yield "down" if part in new.down else "up", part, {}
    graces = dict(new.graces)
    for part in sorted((old.drained ^ new.drained) | {part for part, _ in old.graces ^ new.graces}):
        if part in graces:
            yield "drained", part, {"until": graces[part]}
        elif part in new.drained:
            yield "grace_ended" if part in old.drained else "drained", part, {}
        else:
            yield "undrained", part, {}


def _events_of(transition: Transition) -> Iterator[Facts]:
    _, before, after, cause = transition
    if cause is not Cause.TAP and transition.change.recalled and not (after and after.borrowed):
        yield {"type": "recalled", "borrowed_benefit": 0} if cause is Cause.RELOADED else {"type": "recalled"}
    match cause, before, after:
        case Cause.ARRIVED, _, Entry() as entry:
            yield (_accepted(entry) if entry.accepted else {"type": "standby"}) | signature()
        case Cause.ACCEPTED, _, Entry() as entry:
            yield _accepted(entry)
        case Cause.MOVED, _, Entry() as entry:
            yield {"type": "displaced", "reason": transition.why_moved._asdict()}
            yield _accepted(entry)
        case Cause.REBALANCED, _, _:
            yield {"type": "rebalanced"} | signature()
        case Cause.DISPLACED, _, Entry() as entry:
            yield {"type": "displaced", "reason": entry.cause and entry.cause._asdict()}
        case Cause.UPDATED, Entry() as old, Entry() as entry:
            yield {"type": "updated"} | difference(old.request, entry.request) | signature()
            if entry.accepted and not old.accepted:
                yield _accepted(entry)
        case Cause.DEPARTED, _, _:
            yield {"type": "departed"} | signature()
        case Cause.EXPIRED, _, _:
            yield {"type": "expired"}
            yield {"type": "departed"}
        case Cause.LENT, _, _:
            yield {"type": "lent"}
    if after and (lost := transition.lost_shares):
        why = {"reason": before.retiring._asdict()} if lost > 0 and before and before.retiring else {}
        counts = {"missing_shares": after.missing_shares, "split": after.request.split}
        yield {"type": "share_lost" if lost > 0 else "share_restored"} | counts | why
    if before and after and (before.closing or after.closing or after.stays_until):
        yield from _grace_events(before, after)


def _grace_events(before: Entry, after: Entry) -> Iterator[Facts]:
    had, has = (Counter(walk.instances for walk in entry.closing) for entry in (before, after))
    if had - has:
        yield {"type": "closed"}
    if has - had:
        yield {"type": "closing", "until": after.closing[-1].until}
    if after.stays_until and not before.stays_until:
        yield {"type": "stays", "until": after.stays_until}


def _accepted(entry: Entry) -> Facts:
    skipped = entry.realization.skipped if entry.realization else ()
    return {"type": "accepted", "skipped": skipped} if skipped else {"type": "accepted"}


def _tap_events(transition: Transition) -> Iterator[Facts]:
    """Yield ``tap_missing`` and ``tap_restored``. A tap that is missing from the start counts too."""
    _, before, after, cause = transition
    walk = after and (after.realization or (after.borrowed if cause is Cause.TAP else None))
    if not (walk and walk.taps):
        return
    old = before and (before.realization or (before.borrowed if cause is Cause.TAP else before.former))
    was_missing, missing = old.untapped if old else Counter(), walk.untapped
    for tap in {tap.vertex: tap for share in walk.shares for tap in share.taps}.values():
        if was_missing[tap.vertex] and not missing[tap.vertex]:
            yield {"type": "tap_restored", "function": tap.function, "node": tap.node}
        elif missing[tap.vertex] > was_missing[tap.vertex]:
            yield {"type": "tap_missing", "function": tap.function}


def _backup(entry: Entry | None) -> Backup | None:
    return entry.realization.backup if entry and entry.realization else None


def _protection_events(transitions: Sequence[Transition]) -> Iterator[tuple[Entry, Facts]]:
    """Yield each event of a protected request, with its entry. Only the net result is told."""
    ends: dict[str, tuple[Entry | None, Entry | None, bool]] = {}
    for request_id, before, after, cause in transitions:
        if request_id in ends or _backup(before) or _backup(after):
            first, _, rerouted = ends.get(request_id, (before, None, False))
            ends[request_id] = first, after, rerouted or cause is Cause.REROUTED
    for first, last, rerouted in ends.values():
        old, new = _backup(first), _backup(last)
        if not (last and new):
            continue
        if rerouted:
            yield last, {"type": "rerouted"}
        if new.unprotected and (not old or (old.unprotected, old.why) != (new.unprotected, new.why)):
            yield last, {"type": "unprotected", **new.shortfall()}
        elif old and not new.unprotected and (old.unprotected or (old.detours != new.detours and not rerouted)):
            yield last, {"type": "protected"}
