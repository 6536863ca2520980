"""The requests that have an ``expires_at``, in that order."""

from __future__ import annotations

from bisect import bisect_left, insort
from itertools import takewhile

from ryu_app.admission.state.entry import Change


class Deadlines:
    """An index that follows an engine's changes. Any thread may call ``due``."""

    def __init__(self) -> None:
        self._sorted: list[tuple[float, str]] = []

    def record(self, change: Change) -> None:
        """Take account of a change to any request."""
        request_id, before, after = change
        old, new = before and before.request.expires_at, after and after.request.expires_at
        if old != new:
            if old is not None:
                del self._sorted[bisect_left(self._sorted, (old, request_id))]
            if new is not None:
                insort(self._sorted, (new, request_id))

    def due(self, now: float, most: int | None = None) -> list[str]:
        """Return the ids whose time is up, the earliest first."""
        return [request_id for _, request_id in takewhile(lambda each: each[0] <= now, self._sorted[:most])]
