"""Following a controller's events, across restarts of the controller."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any

import click

from ryu_app.cli.remote import Controller, Refused, Unreachable, segment
from ryu_app.cli.text import safe, say

_RETRY = 0.5  # seconds between tries to connect again
_OUTAGE = 30.0  # seconds without a controller, after which following it ends
_INSTALL = 5.0  # seconds that an accepted request is given for its rules to be confirmed


class _Outage:
    """Sits out a controller's absence, for a while."""

    def __init__(self) -> None:
        self._since: float | None = None

    def endure(self, error: Unreachable | Refused, deadline: float = math.inf) -> None:
        """Pause before another try, or raise ``error`` if it is final."""
        if isinstance(error, Refused) and error.status != 503:
            raise error
        if self._since is None:
            self._since = time.monotonic()
            say("lost the controller; trying again", err=True)
        if time.monotonic() > min(deadline, self._since + _OUTAGE):
            raise error
        time.sleep(_RETRY)

    def end(self) -> None:
        """Note that the controller answers."""
        self._since = None


def follow(controller: Controller, after: int | None) -> Iterator[dict[str, Any]]:
    """Yield each event after ``after`` (by default, now) once, for as long as there is a controller."""
    newest = controller.call("GET", "/v1/status")["last_event"]
    last_seen, outage = newest if after is None else after, _Outage()
    say(f"watching {controller.url}; Ctrl-C stops", err=True)
    while True:
        try:
            with controller.events(last_seen) as events:
                outage.end()
                for event in events:
                    last_seen = event["id"]
                    yield event
            time.sleep(_RETRY)
        except (Unreachable, Refused) as error:
            outage.endure(error)


def await_accept(controller: Controller, request_id: str, timeout: float | None) -> dict[str, Any]:
    """Return a request's state once it is accepted, or as it is after ``timeout`` seconds."""
    deadline, outage = time.monotonic() + (math.inf if timeout is None else timeout), _Outage()
    while True:
        try:
            # The state is read after the stream is open, so an accept shows in one or the other.
            with controller.events(seconds=max(0, deadline - time.monotonic())) as events:
                outage.end()
                state = _state(controller, request_id)
                if state["state"] == "standby" and time.monotonic() < deadline:
                    next((e for e in events if e["type"] == "reset" or e.get("request") == request_id), None)
                    continue
            return _installed(controller, state)
        except (Unreachable, Refused) as error:
            outage.endure(error, deadline)


def _state(controller: Controller, request_id: str) -> dict[str, Any]:
    try:
        detail = controller.call("GET", f"/v1/requests/{segment(request_id)}")
    except Refused as refusal:
        if refusal.status == 404:
            raise click.ClickException(f"{safe(request_id)} was ended while it waited") from None
        raise
    return {key: value for key, value in detail.items() if key not in ("request", "graph", "counters")}


def _installed(controller: Controller, state: dict[str, Any]) -> dict[str, Any]:
    """The event tells of the decision. Whoever waited wants to send, which needs the rules too."""
    deadline = time.monotonic() + _INSTALL
    if state["state"] == "accepted" and not state["installed"] and controller.call("GET", "/v1/status")["switches"]:
        while not state["installed"] and time.monotonic() < deadline:
            time.sleep(0.02)
            state = _state(controller, state["id"])
    return state
