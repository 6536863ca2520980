"""The service's events as server-sent events."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator

from flask import Response

from ryu_app.api import client_limits
from ryu_app.api.problems import Problem, encode
from ryu_app.service.events import EventLog

EVENT_STREAM = "text/event-stream"
_LOOK = 1.0  # seconds between looks at whether a quiet stream's client is still there
_AT_ONCE = 500  # events in one write


def _frame(number: int, body: str) -> str:
    kind = body.split('"', 4)[3]
    return f"id: {number}\nevent: {kind}\ndata: {body}\n\n"


class Streams:
    """The open streams of one event log."""

    def __init__(self, log: EventLog) -> None:
        self._log = log
        self._places = threading.BoundedSemaphore(client_limits.MAX_STREAMS)

    def open(self, last_seen: int | None) -> Response:
        """Return the stream of the events after ``last_seen``, or after now."""
        if not self._places.acquire(blocking=False):
            raise Problem(
                503, "connections", f"all {client_limits.MAX_STREAMS} event streams are in use; try again shortly"
            )
        greeting = ": connected\n"
        if last_seen is None:  # an id without data is no event, but a client that reconnects resumes from it
            last_seen = self._log.last_id
            greeting += f"id: {last_seen}\n"
        frames = self._frames(greeting, last_seen)
        response = Response(frames, content_type=EVENT_STREAM, headers={"X-Accel-Buffering": "no"})
        response.call_on_close(self._places.release)
        return response

    def _frames(self, greeting: str, last_seen: int) -> Iterator[bytes]:
        log = self._log
        yield f"{greeting}\n".encode()
        spoke = time.monotonic()
        while True:
            ahead = last_seen > log.last_id
            events = [] if ahead else log.after(last_seen, min(_LOOK, client_limits.HEARTBEAT))
            if ahead or (events and events[0][0] != last_seen + 1):
                reset = {"type": "reset", "id": (newest := log.last_id), "time": round(time.time(), 3)}
                events = [(newest, encode(reset).decode().rstrip())]
            if events:
                for start in range(0, len(events), _AT_ONCE):
                    yield "".join([_frame(*event) for event in events[start : start + _AT_ONCE]]).encode()
                last_seen, spoke = events[-1][0], time.monotonic()
            elif log.closed:
                return
            elif time.monotonic() - spoke >= client_limits.HEARTBEAT:
                yield b": heartbeat\n\n"
                spoke = time.monotonic()
            else:
                yield b""
