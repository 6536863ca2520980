"""The requests that have a ``ttl``, in the order in which it runs out."""

from __future__ import annotations

from bisect import bisect_left, insort

from ryu_app.admission.state.entry import Entry


class Deadlines:
    """An index of the earliest time at which each ttl may run out. Any thread may ask for its length."""

    def __init__(self) -> None:
        self._sorted: list[tuple[float, str]] = []
        self._times: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._sorted)

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        """Take account of a change to any request."""
        old, new = before.request.expires_at if before else None, after.request.expires_at if after else None
        if old != new and (entry := after or before):
            self.set(entry.id, new)

    def set(self, request_id: str, time: float | None) -> None:
        """Give a request another time, or none."""
        if (old := self._times.pop(request_id, None)) is not None:
            del self._sorted[bisect_left(self._sorted, (old, request_id))]
        if time is not None:
            self._times[request_id] = time
            insort(self._sorted, (time, request_id))

    def due(self, now: float, most: int) -> list[str]:
        """Return at most so many ids whose time has come, the earliest first."""
        return [request_id for time, request_id in self._sorted[:most] if time <= now]
