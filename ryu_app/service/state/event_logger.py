"""Writes a log line for each recorded event that tells of a failure, a recovery or an operator's change."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from ryu_app.admission.state.entry import Change
from ryu_app.model.errors import printable, some_of
from ryu_app.service.runtime import Runtime, pacer

_LOG = logging.getLogger("pathfold.events")
_LOG.addHandler(logging.NullHandler())  # a program that has set up no logging gets no lines
_IDLE = 60.0  # seconds
# By type of event: the level, and the words after the name of the part or the request.
_LINES = {
    "down": (logging.WARNING, "is down"),
    "up": (logging.INFO, "is up"),
    "drained": (logging.INFO, "is drained"),
    "grace_ended": (logging.INFO, "is drained, and its grace has ended"),
    "undrained": (logging.INFO, "is no longer drained"),
    "reloaded": (logging.INFO, "the topology was reloaded"),
    "tokens_reloaded": (logging.INFO, "the tokens were reloaded"),
    "displaced": (logging.WARNING, "is displaced"),
    "accepted": (logging.INFO, "is served again"),
    "rerouted": (logging.WARNING, "has changed to its backup"),
    "unprotected": (logging.WARNING, "lacks protection"),
    "protected": (logging.INFO, "has new detours"),
    "tap_missing": (logging.WARNING, "lacks its tap"),
    "tap_restored": (logging.INFO, "has its tap again"),
    "share_lost": (logging.WARNING, "has lost a share"),
    "share_restored": (logging.INFO, "has a share again"),
    "stays": (logging.WARNING, "stays on what is drained, until the grace ends"),
}


class EventLogger:
    """The writer hands it each commit's events, and a thread of its own logs them, so that no number holds it up."""

    def __init__(self) -> None:
        self._backlog: deque[tuple[int, Mapping[str, Any]]] = deque()
        self._news, self._stop = threading.Event(), threading.Event()
        self._writing = threading.Lock()

    def start(self, runtime: Runtime) -> None:
        """Begin to write lines."""
        runtime.keep_repeating("log", self._write_backlog, _IDLE, self._stop, self._news, on_followers=True)

    def add(self, events: Sequence[Mapping[str, Any]], first_id: int, changes: Sequence[Change]) -> None:
        """Take the events of a commit. An ``accepted`` gets a line only if it ends a displacement or skips."""
        displaced = {request_id for request_id, before, _ in changes if before and before.displaced}
        for number, event in enumerate(events, first_id):
            if event["type"] == "displaced":
                displaced.add(event["request"])
            is_ordinary = event["type"] == "accepted" and event["request"] not in displaced and "skipped" not in event
            if event["type"] in _LINES and not is_ordinary:
                self._backlog.append((number, event))
        if self._backlog:
            self._news.set()

    def close(self) -> None:
        """Write the last lines, and stop."""
        self._stop.set()
        self._news.set()
        self._write_backlog()

    def _write_backlog(self) -> None:
        pause = pacer()
        with self._writing:
            while self._backlog:
                pause()
                number, event = self._backlog.popleft()
                level, text = _line(event)
                _LOG.log(level, "%s (event %d)", printable(text), number)


def _line(event: Mapping[str, Any]) -> tuple[int, str]:
    """Return the level and the text of an event's line.

    >>> _line({"type": "drained", "link": "north", "by": "ann"})[1]
    'link north is drained, by ann'
    """
    level, text = _LINES[event["type"]]
    if "skipped" in event:
        level, text = logging.WARNING, f"is served, but skips {some_of(event['skipped'])}"
    if "request" in event:
        text = f"request {event['request']!r} {text}"
        text += f" ({event['function']})" if "function" in event else ""
    elif kind := next((kind for kind in ("link", "node", "function") if kind in event), None):
        text = f"{kind} {event[kind]} {text}" + ", with grace" * ("until" in event)
    if "by" in event:
        text += f", by {event['by']}"
    if event.get("reason"):
        text += f": {event['reason']['message']}"
    return level, text
