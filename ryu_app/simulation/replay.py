"""Feeds a trace to the engine, and says what each event led to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ryu_app.admission.engine import Engine
from ryu_app.admission.policies.policy import Policy
from ryu_app.admission.state.entry import Change, Entry, Reason, differs
from ryu_app.admission.state.retry_order import RetryOrder, densest_first
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.simulation.trace import Event, Outage

PolicyChoice = str | Callable[[Network], Policy] | None


class Replay:
    """An engine that takes a trace's events one at a time.

    ``lent`` has the entries that got a loan at the last event, and ``recalled`` the ids whose loan it took back.
    ``refusal`` says why that event, an update, was refused. ``behind`` has the ids of the requests that a refusal has
    left in another version than the trace wishes for.
    """

    def __init__(
        self,
        network: Network,
        policy: PolicyChoice = None,
        retry_order: RetryOrder = densest_first,
        lend: bool | None = None,
    ) -> None:
        self._accepted: list[Entry] = []
        self.lent: list[Entry] = []
        self.recalled: list[str] = []
        self.refusal: Reason | None = None
        self.displaced: list[Entry] = []  # those that the last outage left waiting
        self.behind: set[str] = set()
        self.engine = Engine(network, policy, retry_order, self._note, lend)

    def step(self, event: Event | Outage) -> list[Entry]:
        """Apply an event. Return the requests that it got accepted, in the order of acceptance."""
        self._accepted, self.lent, self.recalled, self.refusal = [], [], [], None
        if isinstance(event, Outage):
            self.displaced = [entry for entry in self.engine.set_down(event.down) if not entry.accepted]
        elif event.arrives:
            self.engine.arrive(event.request)
        elif event.patch is not None:
            self._update(event.request, event.patch)
        else:
            self.engine.depart(event.request.id)
            self.behind.discard(event.request.id)
        return self._accepted

    def _update(self, wished: Request, patch: dict[str, Any]) -> None:
        try:
            self.refusal = self.engine.update(wished.id, patch if wished.id in self.behind else wished).reason
        except InputError as error:  # it builds on a patch that was refused
            self.refusal = Reason("invalid", str(error))
        if differs(self.engine.entries[wished.id].request, wished):
            self.behind.add(wished.id)
        else:
            self.behind.discard(wished.id)

    def _note(self, change: Change) -> None:
        before, after = change.before, change.after
        renewed = before and after and before.request is not after.request and before.realization is after.realization
        if change.after and change.after.accepted and not renewed:
            self._accepted.append(change.after)
        if change.recalled:
            self.recalled.append(change.id)
        if change.after and change.lent:
            self.lent.append(change.after)
