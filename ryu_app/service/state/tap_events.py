"""The events of taps that lose their copy, or get it back."""

from __future__ import annotations

from typing import Any

from ryu_app.admission.state.entry import Entry


def same_walk(before: Entry | None, after: Entry | None) -> bool:
    """Return whether a change leaves an accepted request as it was, but for its taps or its delay."""
    if not (before and after and (old := before.realization) and (new := after.realization)):
        return False
    return (
        (old.taps != new.taps or old.delay != new.delay)
        and old._replace(taps=new.taps, delay=new.delay) == new
        and before.request.document == after.request.document
    )


def tap_events(before: Entry | None, after: Entry | None) -> list[dict[str, Any]]:
    """Return ``tap_missing`` and ``tap_restored`` for a change. A tap that is missing from the start counts too."""
    if not (after and after.realization and after.realization.taps):
        return []
    old = before and (before.realization or before.former)
    was_missing = {tap.vertex for tap in old.taps if not tap.node} if old else set()
    return [
        {"type": "tap_restored", "function": tap.function, "node": tap.node}
        if tap.node
        else {"type": "tap_missing", "function": tap.function}
        for tap in after.realization.taps
        if bool(tap.node) == (tap.vertex in was_missing)
    ]
