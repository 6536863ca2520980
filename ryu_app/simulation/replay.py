"""Feeds a trace to the engine, and says what each event led to."""

from __future__ import annotations

from collections.abc import Callable

from ryu_app.admission.engine import Engine
from ryu_app.admission.entry import Change, Entry
from ryu_app.admission.policies import Policy, RetryOrder, densest_first
from ryu_app.model.network import Network
from ryu_app.simulation.trace import Event

PolicyChoice = str | Callable[[Network], Policy] | None


class Replay:
    """An engine that takes a trace's events one at a time.

    ``lent`` has the entries that got a loan at the last event, and ``recalled`` the ids whose loan it took back.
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
        self.engine = Engine(network, policy, retry_order, self._note, lend)

    def step(self, event: Event) -> list[Entry]:
        """Apply an event. Return the requests that it got accepted, in the order of acceptance."""
        self._accepted, self.lent, self.recalled = [], [], []
        if event.arrives:
            self.engine.arrive(event.request)
        else:
            self.engine.depart(event.request.id)
        return self._accepted

    def _note(self, change: Change) -> None:
        if change.after and change.after.accepted:
            self._accepted.append(change.after)
        if change.recalled:
            self.recalled.append(change.id)
        if change.after and change.lent:
            self.lent.append(change.after)
