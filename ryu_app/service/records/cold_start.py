"""Fills an empty engine from the store's records."""

from __future__ import annotations

from collections.abc import Sequence

from ryu_app.service.records.entries import from_record
from ryu_app.service.runtime import many_objects
from ryu_app.service.state.live_engine import LiveEngine


def restore_records(engine: LiveEngine, records: Sequence[tuple[int, str, str]]) -> None:
    """Restore the entry of each record, deciding nothing. Raises StoreError."""
    with many_objects(len(records)):
        for record in records:
            engine.restore(from_record(record, engine.network))
