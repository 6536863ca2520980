"""The service's events as server-sent events."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from typing import Any

from flask import Response

from ryu_app.api import client_limits
from ryu_app.api.problems import Problem, encode
from ryu_app.api.tenant_answers import TenantEvent, events_for_tenant
from ryu_app.service.access.caller import CALLER, called_by, calling_tenant
from ryu_app.service.access.token_file import Token
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.service import Service
from ryu_app.service.state.events import Event, EventLog
from ryu_app.store.base import loads

EVENT_STREAM = "text/event-stream"
_LOOK = 1.0  # seconds between looks at whether a quiet stream's client is still there
_CATCH_UP = 5.0  # seconds after which a follower takes it that the record has gone back
_AT_ONCE = 500  # events in one write


def _frame(number: int, body: str) -> str:
    kind = body.split('"', 4)[3]
    return f"id: {number}\nevent: {kind}\ndata: {body}\n\n"


def _frames_of(documents: list[dict[str, Any]]) -> bytes:
    return "".join([_frame(each["id"], encode(each).decode().rstrip()) for each in documents]).encode()


def _told(token: Token | None, events: list[Event]) -> bytes:
    """Return the frames of some events, as the holder of a token may see them."""
    if not (token and token.tenant):
        return "".join([_frame(*event) for event in events]).encode()
    with called_by(token):
        return _frames_of([TenantEvent.copy_of(each) for each in events_for_tenant([loads(b) for _, b in events])])


class Streams:
    """The open streams of one service. A tenant's has only its own events, and each ends once its token is revoked."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._places = threading.BoundedSemaphore(client_limits.MAX_STREAMS)

    def open(self, last_seen: int | None) -> Response:
        """Return the stream of the caller's events after ``last_seen``, or after now."""
        if not self._places.acquire(blocking=False):
            raise Problem(
                503, "connections", f"all {client_limits.MAX_STREAMS} event streams are in use; try again shortly"
            )
        greeting, token, log = ": connected\n", CALLER.get(), self._service.events.of(calling_tenant())
        if last_seen is None:  # an id without data is no event, but a client that reconnects resumes from it
            last_seen = log.last_id
            greeting += f"id: {last_seen}\n"
        frames = self._frames(log, token, greeting, last_seen)
        response = Response(frames, content_type=EVENT_STREAM, headers={"X-Accel-Buffering": "no"})
        response.call_on_close(self._places.release)
        return response

    def _catch_up(self, log: EventLog, last_seen: int) -> bool:
        """Wait for events that a client has had from another controller. Return False if it must ask elsewhere.

        Even the leader may lack them for a moment: a follower can read a commit before its writer has the answer.
        """
        deadline = time.monotonic() + _CATCH_UP
        while log.last_id < last_seen:
            try:
                status = self._service.status()  # it waits for the commit in hand
            except UnavailableError:
                return False
            if status["role"] == "leader" or time.monotonic() > deadline:
                return not status["database_error"]
            log.after(log.last_id, _LOOK / 10)
        return True

    def _frames(self, log: EventLog, token: Token | None, greeting: str, last_seen: int) -> Iterator[bytes]:
        yield f"{greeting}\n".encode()
        if self._service.leadership.shared and not self._catch_up(log, last_seen):
            return
        spoke = time.monotonic()
        while True:
            newest = log.last_id
            events = [] if last_seen > newest else log.after(last_seen, min(_LOOK, client_limits.HEARTBEAT))
            if not self._service.keyring.honours(token):
                return
            if events[0][0] != last_seen + 1 if events else last_seen != newest:
                last_seen, spoke = log.last_id, time.monotonic()
                yield _frames_of([{"type": "reset", "id": last_seen, "time": round(time.time(), 3)}])
            elif events:
                for start in range(0, len(events), _AT_ONCE):
                    yield _told(token, events[start : start + _AT_ONCE])
                last_seen, spoke = events[-1][0], time.monotonic()
            elif log.closed:
                return
            elif time.monotonic() - spoke >= client_limits.HEARTBEAT:
                yield b": heartbeat\n\n"
                spoke = time.monotonic()
            else:
                yield b""
