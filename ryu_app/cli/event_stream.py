"""Following a controller's events, across restarts and takeovers."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any

import click

from ryu_app.cli.api_client import ApiClient, Refused, Unreachable, url_segment
from ryu_app.cli.text import safe, say

_RETRY_INTERVAL = 0.2  # seconds between tries to connect again
_RECONNECT_TIMEOUT = 30.0  # seconds without a controller, after which following it ends
_INSTALL_TIMEOUT = 5.0  # seconds that an accepted request is given for its rules to be confirmed


class _Reconnector:
    """Paces the tries to reach a controller that is away, and gives up after a while."""

    def __init__(self) -> None:
        self._since: float | None = None

    def wait_or_raise(self, error: Unreachable | Refused, deadline: float = math.inf) -> None:
        """Pause before another try, or raise ``error`` if it is final."""
        if isinstance(error, Refused) and error.status != 503:
            raise error
        if self._since is None:
            self._since = time.monotonic()
            say("lost the controller; trying again", err=True)
        if time.monotonic() > min(deadline, self._since + _RECONNECT_TIMEOUT):
            raise error
        time.sleep(_RETRY_INTERVAL)

    def reset(self) -> None:
        """Note that the controller answers."""
        self._since = None


def follow(client: ApiClient, after: int | None) -> Iterator[dict[str, Any]]:
    """Yield each event after ``after`` (by default, now) once, for as long as there is a controller."""
    # Every try names an event to start after, so a stream that breaks before its first one loses nothing.
    newest = client.call("GET", "/v1/status")["last_event"]
    last_seen, reconnector = newest if after is None else after, _Reconnector()
    say(f"watching {client.url}; Ctrl-C stops", err=True)
    while True:
        try:
            with client.events(last_seen) as events:
                reconnector.reset()
                for event in events:
                    last_seen = event["id"]
                    yield event
            time.sleep(_RETRY_INTERVAL)
        except (Unreachable, Refused) as error:
            reconnector.wait_or_raise(error)


def await_accept(client: ApiClient, request_id: str, deadline: float) -> dict[str, Any]:
    """Return a request's state once it is accepted, or as it is when ``time.monotonic()`` reaches ``deadline``."""
    reconnector = _Reconnector()
    while True:
        try:
            # The state is read after the stream is open, so an accept shows in one or the other.
            with client.events(seconds=max(0, deadline - time.monotonic())) as events:
                reconnector.reset()
                state = _state(client, request_id)
                if state["state"] == "standby" and time.monotonic() < deadline:
                    next((e for e in events if e["type"] == "reset" or e.get("request") == request_id), None)
                    continue
            return _await_installed(client, state)
        except (Unreachable, Refused) as error:
            reconnector.wait_or_raise(error, deadline)


def _state(client: ApiClient, request_id: str) -> dict[str, Any]:
    try:
        detail = client.call("GET", f"/v1/requests/{url_segment(request_id)}")
    except Refused as refusal:
        if refusal.status == 404:
            raise click.ClickException(f"{safe(request_id)} was ended while it waited") from None
        raise
    return {key: value for key, value in detail.items() if key not in ("request", "graph", "counters", "etag")}


def _await_installed(client: ApiClient, state: dict[str, Any]) -> dict[str, Any]:
    """Return the state once the switches have confirmed its rules, since whoever waited wants to send."""
    deadline = time.monotonic() + _INSTALL_TIMEOUT
    if state["state"] == "accepted" and not state["installed"] and client.call("GET", "/v1/status")["switches"]:
        while not state["installed"] and time.monotonic() < deadline:
            time.sleep(0.02)
            state = _state(client, state["id"])
    return state
