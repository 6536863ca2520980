"""Requests' states, made in two steps so that the writer never searches for a reason."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ryu_app.admission.search.reasons import with_cause
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.service.background.searcher import Searcher
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.views import documents as views


class Listing:
    """The states of some entries. It is made on the writer, and ``with_reasons`` is called on the asker's thread.

    ``unsearched`` has the ids of those whose first search is still to come.
    """

    def __init__(self, engine: LiveEngine, entries: Sequence[Entry], pause: Callable[[], None]) -> None:
        self.entries = entries
        self.unsearched: list[str] = []
        self._states: list[dict[str, Any]] = []
        self._reasons: dict[int, Reason | None] = {}  # by place, for those that wait
        for entry in entries:
            pause()
            if not entry.realization:
                self._reasons[len(self._states)] = reason = engine.known_reason(entry)
                if reason and engine.backlog.unsearched(entry.id):
                    self.unsearched.append(entry.id)
            self._states.append(views.request_view(engine, entry))
        self._situation = None if all(self._reasons.values()) else engine.situation()
        self._outages = engine.impaired

    def with_reasons(self, searcher: Searcher) -> list[dict[str, Any]]:
        """Return the states, with a reason for each that waits."""
        if self._situation:
            unknown = [at for at, reason in self._reasons.items() if not reason]
            found = searcher.explain(self._situation, [self.entries[at] for at in unknown])
            self._reasons.update(zip(unknown, found, strict=True))
        for at, reason in self._reasons.items():
            assert reason
            self._states[at]["reason"] = with_cause(self.entries[at], reason, self._outages)._asdict()
        return self._states
