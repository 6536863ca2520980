"""Recent events, for clients that follow along or resume."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Sequence
from itertools import islice

from ryu_app.store.base import EVENT_HISTORY

Event = tuple[int, str]  # its id, and its body: one line of JSON whose first key is "type"


class EventLog:
    """The last EVENT_HISTORY recorded events. Ids count up by one, across restarts too."""

    def __init__(self, history: Sequence[Event]) -> None:
        self._events = deque(history, EVENT_HISTORY)
        self._news = threading.Condition()
        self.last_id = history[-1][0] if history else 0
        self.closed = False

    def publish(self, events: Sequence[Event]) -> None:
        """Add events that are now on record."""
        if events:
            with self._news:
                self._events.extend(events)
                self.last_id = events[-1][0]
                self._news.notify_all()

    def after(self, last_seen: int, timeout: float) -> list[Event]:
        """Return the events after ``last_seen``, waiting up to ``timeout`` seconds for one.

        If the first id is not ``last_seen + 1``, the history no longer reaches back that far.
        """
        with self._news:
            self._news.wait_for(lambda: self.last_id > last_seen or self.closed, timeout)
            return list(islice(reversed(self._events), max(0, self.last_id - last_seen)))[::-1]

    def close(self) -> None:
        """Wake all who wait."""
        with self._news:
            self.closed = True
            self._news.notify_all()
