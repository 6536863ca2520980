"""The events that tell what a failure, or the work after it, did to protected requests."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from ryu_app.admission.state.entry import Change, Entry
from ryu_app.model.backup import Backup


def _backup(entry: Entry | None) -> Backup | None:
    return entry.realization.backup if entry and entry.realization else None


def changes_backup(before: Entry | None, after: Entry | None) -> bool:
    """Return whether a request was served with a backup before and after a change, and that is not the same one."""
    old, new = _backup(before), _backup(after)
    return bool(old and new and old is not new)


def protection_events(changes: Iterable[Change]) -> Iterator[tuple[Entry, dict[str, Any]]]:
    """Yield each event that some changes come to, with the entry that it is about. Only the net result is told."""
    ends: dict[str, tuple[Entry | None, Entry | None, bool]] = {}
    for request_id, before, after in changes:
        if request_id in ends or _backup(before) or _backup(after):
            first, _, moved = ends.get(request_id, (before, None, False))
            if before and after and before.realization and after.realization and before.request is after.request:
                moved |= before.realization.segments != after.realization.segments
            ends[request_id] = first, after, moved
    for first, last, moved in ends.values():
        old, new = _backup(first), _backup(last)
        if not (last and new):
            continue
        if moved:
            yield last, {"type": "rerouted"}
        if new.unprotected and (not old or (old.unprotected, old.why) != (new.unprotected, new.why)):
            yield last, {"type": "unprotected", **new.shortfall()}
        elif old and not new.unprotected and (old.unprotected or (old.detours != new.detours and not moved)):
            yield last, {"type": "protected"}
