"""Requests' states, made in two steps: the writer only notes them, and the asker's thread finds the reasons."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ryu_app.admission.claims import with_claim
from ryu_app.admission.search.reasons import LEFT_BY_POLICY, with_cause
from ryu_app.admission.search.verdicts import Fit
from ryu_app.admission.state.entry import Entry, Reason
from ryu_app.admission.state.quotas import Account
from ryu_app.service.access.caller import calling_tenant
from ryu_app.service.background.searcher import Searcher
from ryu_app.service.runtime import pacer
from ryu_app.service.state.directory import Directory
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.views.documents import request_view

PENDING = Reason("search_limit", "its search could not be made at once; it goes on in the background")


def seen_in(engine: LiveEngine) -> Directory | Account:
    """As ``State.seen``, for the state's engine or a copy of it."""
    tenant = calling_tenant()
    return engine.quotas.account(tenant) if tenant else engine.directory


class Listing:
    """Some entries, as the writer saw them, or as they are in a dry run's ``engine``.

    ``undecided`` has the ids of those whose first search is still to come. With ``awaits``, the caller will wait for
    them through the Driver.
    """

    def __init__(
        self, state: State, entries: Sequence[Entry], awaits: bool = False, engine: LiveEngine | None = None
    ) -> None:
        self.entries = entries
        self._engine = engine = engine or state.engine
        queue, waiting = engine.queue, [entry for entry in entries if not entry.realization]
        standby, failures = seen_in(engine).standby, queue.placer.failures
        self._positions = {entry.id: standby.position(entry) + 1 for entry in waiting}
        self._failures = {entry.id: failures.get(entry.id) for entry in waiting}
        self._vetoes = {entry.id: engine.constraints.veto(entry) for entry in waiting}
        self.undecided = [each for each in self._failures if each in queue.standby.undecided and each not in failures]
        self._situation = engine.situation() if waiting else None
        self._impaired = engine.impaired
        if awaits:
            state.awaited.update(dict.fromkeys(self.undecided))

    def states(self, searcher: Searcher, installed: Callable[[str], bool]) -> list[dict[str, Any]]:
        """Return the states, with a reason for each that waits."""
        states, pause, undecided = [], pacer(), set(self.undecided)
        for entry in self.entries:
            pause()
            states.append(state := self.view(entry))
            if entry.realization or entry.borrowed:
                state["installed"] = installed(entry.id)
            if not entry.realization:
                reason = self._reason(entry, searcher, entry.id in undecided, pause)
                state["reason"] = with_cause(entry, reason, self._impaired)._asdict()
        return states

    def view(self, entry: Entry) -> dict[str, Any]:
        """Return an entry's state, with no reason."""
        return request_view(entry, bool(self._engine.loans), self._positions.get(entry.id))

    def quoted(self, entry: Entry, found: Fit | Reason) -> dict[str, Any]:
        """Return the state that a waiting entry would have after a search."""
        if isinstance(found, Reason):
            entry = with_claim(entry, self._engine.constraints)
            return self.view(entry) | {"reason": with_cause(entry, found, self._impaired)._asdict()}
        return self.view(Entry(entry.request, entry.seq, found.realization))

    def _reason(self, entry: Entry, searcher: Searcher, undecided: bool, pause: Callable[[], None]) -> Reason:
        failure = self._failures[entry.id]
        if veto := self._vetoes[entry.id]:
            return Reason(veto.code, veto.message)
        if undecided:
            return PENDING
        if failure and failure.reason:
            return failure.reason
        assert self._situation
        reason = searcher.explain(self._situation, entry, failure, self._engine.entries, pause)
        # Under a built-in policy, one that fits has a retry on its way.
        return PENDING if reason == LEFT_BY_POLICY and not self._engine.own_policy else reason
