"""Fills an empty engine from the store's records."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ryu_app.admission.bulk import many_objects, split_plain
from ryu_app.service.records.entries import from_record
from ryu_app.service.state.live_engine import LiveEngine

ONE_BY_ONE = 500  # the newest entries are never taken in bulk, so that tags and meter ids go on from theirs


def restore_records(engine: LiveEngine, records: Sequence[tuple[int, str, str]], pause: Callable[[], None]) -> None:
    """Restore the entry of each record, deciding nothing. Raises StoreError."""
    with many_objects(len(records)):
        entries = []
        for record in records:
            pause()
            entries.append(from_record(record, engine.network))
        plain, others = split_plain(entries[:-ONE_BY_ONE])
        if plain:
            engine.restore_plain(plain)
        for entry in others + entries[-ONE_BY_ONE:]:
            engine.restore(entry)
        if plain and others:
            engine.sort_entries()
