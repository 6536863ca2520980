"""``ttl``: when each request's time is up, and the thread that ends it then.

The time is the wall clock's, since it has to mean the same after a restart and on another controller.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace

from ryu_app.model.request import Request
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer

_TICK = 0.1  # seconds
_AT_ONCE = 256  # requests that expire in one commit, so that other calls get their turn


def renewed(request: Request, now: float, kept_from: Request | None = None) -> Request:
    """Return a request with its ``expires_at``: ``ttl`` from now, or the one ``kept_from`` an earlier version."""
    if request.ttl is None:
        return request
    return replace(request, expires_at=kept_from.expires_at if kept_from else round(now + request.ttl, 3))


def expire(state: State, now: float, most: int | None = None) -> int:
    """End the requests whose time is up, then retry those that wait. Return how many ended."""
    if due := state.engine.deadlines.due(now, most):
        state.engine.depart_all(due)
        totals = state.totals()
        for request_id in due:
            state.announce("expired", request=request_id, **totals)
        state.announce_changes()
    return len(due)


class Expirer:
    """Ends requests at their ``expires_at``. ``on_expiry`` hears how many, once that is on record."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime, on_expiry: Callable[[int], None]) -> None:
        self._state = state
        self._writer = writer
        self._now = runtime.now
        self._on_expiry = on_expiry
        self._stop = threading.Event()
        runtime.keep_repeating("expiry", self._step, _TICK, self._stop)

    def close(self) -> None:
        """Stop."""
        self._stop.set()

    def _step(self) -> None:
        while self._state.engine.deadlines.due(self._now(), 1) and not self._stop.is_set():
            self._on_expiry(self._writer.write(lambda: expire(self._state, self._now(), _AT_ONCE)))
