"""What each tenant holds of the API itself: calls under way, open streams, and cursors."""

from __future__ import annotations

import secrets
import threading
from collections import Counter, defaultdict
from collections.abc import Callable

from ryu_app.api.client_limits import MAX_TENANT_CURSORS
from ryu_app.api.problems import Problem
from ryu_app.model.errors import InputError
from ryu_app.service.access.caller import calling_tenant


class Shares:
    """Keeps any one tenant from using up what all share. Each method is about the calling tenant."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._taken: Counter[tuple[str | None, str]] = Counter()
        self._cursors: dict[str | None, dict[int, int]] = defaultdict(dict)

    def take(self, what: str, most: int) -> Callable[[], None]:
        """Take one of the ``most`` places for something, and return what gives it back. Raises a Problem."""
        key = calling_tenant(), what

        def give_back() -> None:
            with self._lock:
                self._taken[key] -= 1

        with self._lock:
            if self._taken[key] >= most:
                raise Problem(429, "connections", f"a tenant may have {most} {what} at once; try again shortly")
            self._taken[key] += 1
        return give_back

    def cursor_for(self, place: int) -> int:
        """Return a random cursor for a place in the order of arrival, which itself would count others' requests."""
        cursor = 10**17 + secrets.randbelow(9 * 10**17)
        with self._lock:
            cursors = self._cursors[calling_tenant()]
            cursors[cursor] = place
            if len(cursors) > MAX_TENANT_CURSORS:
                del cursors[next(iter(cursors))]
        return cursor

    def place_of(self, cursor: int) -> int:
        """Undo ``cursor_for``. Raises InputError."""
        with self._lock:
            place = self._cursors[calling_tenant()].get(cursor)
        if place is None:
            raise InputError("cursor", "is not the 'next' of a recent page from this controller; list from the start")
        return place
