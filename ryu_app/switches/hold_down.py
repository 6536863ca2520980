"""Hold-down: a part that flaps must stay up for longer each time before it is used again."""

from __future__ import annotations

from collections.abc import Callable

from ryu_app.admission.state.outages import Part

FIRST_HOLD, LONGEST_HOLD = 0.5, 64.0  # seconds: after the second failure, and at most
FORGIVEN_AFTER = 20.0  # seconds in use, for each failure
_MOST_FAILURES = 9  # which gives the longest hold


class HoldDown:
    """Delays the verdict that a part is up. The first failure costs nothing, and each further one doubles the wait."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._up: set[Part] = set()  # by the last evidence, held or not
        self._failures: dict[Part, int] = {}
        self._released: dict[Part, float] = {}  # for those that have failed and are up: from when they may be used
        self._held: set[Part] = set()

    def judge(self, part: Part, up: bool | None) -> bool | None:
        """Take what the evidence says of a part. Return the same, or False while it is held down."""
        if up is False and part in self._up:
            in_use = max(0.0, self._clock() - self._released.pop(part, self._clock()))
            remembered = max(0, self._failures.get(part, 0) - int(in_use / FORGIVEN_AFTER))
            self._failures[part] = min(remembered + 1, _MOST_FAILURES)
            self._up.discard(part)
            self._held.discard(part)
        elif up and part not in self._up:
            self._up.add(part)
            if failures := self._failures.get(part):
                hold = min(FIRST_HOLD * 2 ** (failures - 2), LONGEST_HOLD) if failures > 1 else 0
                self._released[part] = self._clock() + hold
                self._held.update([part] if hold else ())
        return False if part in self._held else up

    def release(self) -> list[Part]:
        """End the holds whose time is up, and return their parts."""
        due = [part for part in self._held if self._released[part] <= self._clock()]
        self._held.difference_update(due)
        return due

    def remaining(self) -> dict[Part, float]:
        """Return the seconds for which each part is still held down."""
        return {part: max(0.0, self._released[part] - self._clock()) for part in self._held}

    def forget(self, part: Part) -> None:
        """Drop what is known of a part that is gone, or is now wired otherwise."""
        self._up.discard(part)
        self._held.discard(part)
        self._failures.pop(part, None)
        self._released.pop(part, None)
