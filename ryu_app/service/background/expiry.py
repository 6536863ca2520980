"""``ttl``: when each request's time is up, and the thread that ends it then.

The time is the wall clock's, since it has to mean the same after a restart and on another controller.
Time in which no renewal could be taken does not count. The thread finds such a pause as a gap between two of its turns
at the writer, or since the last turn on record: so a stall, a full disk, a takeover and a restart are all one case.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace

from ryu_app.admission.state.causes import Cause
from ryu_app.model.request import Request
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer

# Seconds.
_TICK = 0.1
_PAUSE = 0.3  # a longer gap between two turns is a pause
_RECORD_EVERY = 1.0  # that the controller is alive, while any request has a ttl
_AT_ONCE = 32  # requests that are looked at in one turn


def renewed(request: Request, now: float, kept_from: Request | None = None) -> Request:
    """Return a request with its ``expires_at``: ``ttl`` from now, or the one ``kept_from`` an earlier version."""
    if request.ttl is None:
        return request
    return replace(request, expires_at=kept_from.expires_at if kept_from else round(now + request.ttl, 3))


class Expirer:
    """Ends requests at their ``expires_at``. ``on_expiry`` hears how many, once that is on record."""

    def __init__(self, state: State, writer: Writer, runtime: Runtime, on_expiry: Callable[[int], None]) -> None:
        self._state = state
        self._writer = writer
        self._now = runtime.now
        self._on_expiry = on_expiry
        # The time of its last turn that was committed. An older release's record says nothing of its last pause.
        self._alive = 0.0 if state.uptime.alive else runtime.now()
        self._stop = threading.Event()
        runtime.keep_repeating("expiry", self._step, _TICK, self._stop)

    def close(self) -> None:
        """Stop."""
        self._stop.set()

    def _step(self) -> None:
        more = bool(self._state.engine.directory.deadlines)
        if not more:
            self._alive = self._now()
        while more and not self._stop.is_set():
            self._alive, ended, more = self._writer.write(self._take_turn)
            self._on_expiry(ended)

    def _take_turn(self) -> tuple[float, int, bool]:
        """Return the time, how many requests it has ended, and whether more may be due."""
        state, engine, now = self._state, self._state.engine, self._now()
        gap = now - max(self._alive, state.uptime.alive)
        if gap > _PAUSE or state.failing:
            state.uptime = state.uptime.after_pause(now, max(gap, 0))
        elif abs(now - state.uptime.alive) >= _RECORD_EVERY:
            state.uptime = state.uptime._replace(alive=now)
        deadlines, ended, was_idle = engine.directory.deadlines, 0, engine.queue.idle
        for request_id in (due := deadlines.due(now, _AT_ONCE)):
            if (deadline := state.uptime.deadline(engine.entries[request_id].request)) > now:
                deadlines.set(request_id, deadline)
            else:
                engine.queue.algorithm.on_departure(request_id, Cause.EXPIRED)
                ended += 1
        if was_idle:
            state.take_turn()
        return now, ended, len(due) == _AT_ONCE
