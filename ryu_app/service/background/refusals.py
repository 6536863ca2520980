"""What admission learns from the switches' refusals, and how it finds out that a switch has room again.

A refusal shows how much room a switch has left. Admission keeps within that, routes round the switch, and counts what
departures free. Since others may free room too, it offers a little more after a while, then more and more.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Entry
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.switching import Refusal

FIRST_DELAY, LONGEST_DELAY = 2.0, 60.0  # seconds from a refusal to the first offer; it doubles with each that fails
_BETWEEN_OFFERS = 0.25  # seconds in which a switch would have refused the last one


@dataclass
class _Backoff:
    delay: float
    due: float
    offer: int  # how much more room to try next
    offered: int = 0  # the room that the last offer left


class Refusals:
    """The limits in force on one engine. Only the writer may call ``learn`` and ``relax``."""

    def __init__(self, engine: LiveEngine) -> None:
        self.engine = engine
        self._backoffs: dict[Limit, _Backoff] = {}
        self._lifted: dict[Limit, _Backoff] = {}  # for a while, so that the next refusal goes on doubling

    def due(self, now: float) -> bool:
        """Return whether ``relax`` has something to do."""
        return any(backoff.due <= now for backoff in list(self._backoffs.values()))

    def learn(self, refusals: Sequence[Refusal], now: float) -> None:
        """Set the limits that refusals show, and reroute their requests. One that has moved since is left alone."""
        current: dict[str, tuple[Entry, Refusal]] = {}
        for refusal in refusals:
            entry = self.engine.entries.get(refusal.entry.id)
            if entry and entry.realization is refusal.entry.realization:
                current[entry.id] = entry, refusal
        freed: dict[Limit, int] = defaultdict(int)  # moving them will count as free what they never took
        for _, (_, reason, limit, room, need) in current.values():
            freed[limit] += need * (limit.kind in ("rules", "meters"))
            self.engine.constraints.set_limit(limit, room - freed[limit], reason)
            if limit.kind not in ("meter_ids", "tracking"):
                self._back_off(limit, need, now)
        for entry, refusal in current.values():
            if entry.closing:  # the request may well be carried without them
                self.engine.queue.closing.end(entry, lambda *_: True, Cause.GRACE)
            else:
                self.engine.queue.rerouting.retire(entry, refusal.reason)

    def relax(self, now: float) -> None:
        """Offer more room where that is due, and drop the limits that nobody is held back by."""
        constraints = self.engine.constraints
        self._lifted = {limit: old for limit, old in self._lifted.items() if now < old.due + LONGEST_DELAY}
        for limit, backoff in [each for each in self._backoffs.items() if each[1].due <= now]:
            room = constraints.room(limit)
            if room is None or 0 < backoff.offered <= room:
                constraints.set_limit(limit, None)
                self._lifted[limit] = self._backoffs.pop(limit)
            else:
                backoff.offered = max(room, 0) + backoff.offer
                backoff.offer, backoff.due = 2 * backoff.offer, now + _BETWEEN_OFFERS
                constraints.set_limit(limit, backoff.offered)

    def _back_off(self, limit: Limit, need: int, now: float) -> None:
        old = self._backoffs.get(limit)
        if old and not old.offered:
            old.offer = max(old.offer, need)
            return
        old = old or self._lifted.pop(limit, None)
        delay = min(2 * old.delay, LONGEST_DELAY) if old else FIRST_DELAY
        self._backoffs[limit] = _Backoff(delay, now + delay, need)
