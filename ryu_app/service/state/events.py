"""Recent events, for clients that follow along, resume or look back."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from ryu_app.store.base import EVENT_HISTORY, dumps, loads

Event = tuple[int, str]  # its id, and its body: one line of JSON whose first key is "type"
_COUNT = "tenant_events/"  # with a tenant's name, the key of the setting that counts its events
_LANDMARKS, _MOST_LANDMARKS = "network_events", 100  # the key of the setting that keeps those about no request


class EventLog:
    """The last EVENT_HISTORY recorded events. Ids count up by one, across restarts too.

    The last events about no request, such as a drain, are kept longer, since those that follow from one can be many.

    Each tenant has a log of its own, whose ids are the events' ``tenant_event``. So its ids have no gaps that would
    count the events of others. ``settings`` are the store's, which keep those counts when the events have gone.
    """

    def __init__(self, history: Sequence[Event], settings: Mapping[str, str] | None = None) -> None:
        self._events = deque(history[-EVENT_HISTORY:])
        self._landmarks: list[Event] = []
        self._news = threading.Condition()
        self._tenants: dict[str, EventLog] = {}
        self.last_id = history[-1][0] if history else 0
        self.closed = False
        self._hand_out(history)
        self._take_landmarks(settings or {})
        for key, count in (settings or {}).items():
            if key.startswith(_COUNT):
                log = self.of(loads(key.removeprefix(_COUNT)))
                log.last_id = max(log.last_id, int(count))

    def of(self, tenant: str | None) -> EventLog:
        """Return a tenant's log; for None, this one."""
        if tenant is None:
            return self
        with self._news:
            if tenant not in self._tenants:
                self._tenants[tenant] = EventLog(())
                self._tenants[tenant].closed = self.closed
            return self._tenants[tenant]

    def number(self, pending: Iterable[dict[str, Any]], now: float) -> tuple[list[Event], dict[str, str]]:
        """Return the next events as they go on record, and the settings that go with them. Changes nothing."""
        events, landmarks, counts = [], [], dict[str, int]()
        for number, event in enumerate(pending, self.last_id + 1):
            if tenant := event.get("tenant"):
                counts[tenant] = (counts.get(tenant) or self.of(tenant).last_id) + 1
                event = event | {"tenant_event": counts[tenant]}
            events.append((number, dumps(event | {"id": number, "time": now})))
            if "request" not in event:
                landmarks.append(events[-1])
        settings = {_COUNT + dumps(tenant): str(count) for tenant, count in counts.items()}
        if landmarks:
            settings[_LANDMARKS] = dumps((self._landmarks + landmarks)[-_MOST_LANDMARKS:])
        return events, settings

    def publish(self, events: Sequence[Event], settings: Mapping[str, str]) -> None:
        """Add events that are now on record, with the settings that went with them."""
        if events:
            self._take_landmarks(settings)
            self._hand_out(events)
            self._append(events)

    def follow(self, events: Sequence[Event], settings: Mapping[str, str], whole: bool) -> None:
        """Take the events that another controller has recorded, with their settings; if ``whole``, all that is kept."""
        if not whole and (not events or events[0][0] == self.last_id + 1):
            self.publish(events, settings)
            return
        new = EventLog(events, settings)
        self._take_landmarks({_LANDMARKS: "[]", **settings} if whole else settings)
        for name in [None, *self._tenants, *new._tenants]:
            if whole or name is None or name in new._tenants:
                log, source = self.of(name), new.of(name)
                with log._news:
                    log._events, log.last_id = source._events, source.last_id
                    log._news.notify_all()

    def _take_landmarks(self, settings: Mapping[str, str]) -> None:
        if _LANDMARKS in settings:
            self._landmarks = [(number, body) for number, body in loads(settings[_LANDMARKS])]

    def _append(self, events: Sequence[Event]) -> None:
        """A commit with more events than the history stays whole, and goes little by little, for those who follow."""
        with self._news:
            self._events.extend(events)
            for _ in range(min(len(self._events) - max(EVENT_HISTORY, len(events)), 2 * len(events))):
                self._events.popleft()
            self.last_id = events[-1][0]
            self._news.notify_all()

    def _hand_out(self, events: Sequence[Event]) -> None:
        owned: dict[str, list[Event]] = defaultdict(list)
        for _, body in events:
            if '"tenant_event":' in body and "tenant_event" in (event := loads(body)):
                owned[event["tenant"]].append((event["tenant_event"], body))
        for tenant, own in owned.items():
            self.of(tenant)._append(own)

    def after(self, last_seen: int, timeout: float) -> list[Event]:
        """Return the events after ``last_seen``, waiting up to ``timeout`` seconds for one.

        Unless the first id is ``last_seen + 1``, or ``last_seen`` is the newest, the history no longer reaches back.
        """
        with self._news:
            self._news.wait_for(lambda: self.last_id > last_seen or self.closed, timeout)
            return list(islice(reversed(self._events), max(0, self.last_id - last_seen)))[::-1]

    def recent(self, limit: int, request_id: str | None = None, before: int | None = None) -> tuple[list[Any], bool]:
        """Return the newest events below the id ``before``, oldest first, and whether older ones are kept too."""
        with self._news:
            oldest = self._events[0][0] if self._events else 0
            kept = [*(event for event in self._landmarks if event[0] < oldest), *self._events]
        # Reading every body would take most of the time, so first the id is looked for as text.
        text = dumps(request_id) if request_id and request_id.isascii() else ""
        bodies = (body for number, body in reversed(kept) if (before is None or number < before) and text in body)
        wanted = (event for event in map(loads, bodies) if request_id in (None, event.get("request")))
        found = list(islice(wanted, limit + 1))
        return found[:limit][::-1], len(found) > limit

    def close(self) -> None:
        """Wake all who wait."""
        with self._news:
            self.closed = True
            self._news.notify_all()
            for log in self._tenants.values():
                log.close()
