"""Feeds a trace to the engine, and says what each event led to."""

from __future__ import annotations

import os
import sys
import time
import traceback
from typing import Any

from ryu_app.admission.engine import Engine
from ryu_app.admission.policies.naming import PolicyFactory
from ryu_app.admission.policies.policy import AccStdby
from ryu_app.admission.state.entry import Change, Entry, Reason, differs
from ryu_app.admission.state.retry_order import RetryOrder
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.simulation.theorem import Coverage
from ryu_app.simulation.trace import Event, Outage

_NOT_A_USERS = {"ryu_app", *sys.stdlib_module_names}


def policy_fault(place: str, error: BaseException) -> InputError:
    """Return what a policy has raised as one line, with the last line that ran of the user's own file."""
    lines = [
        (frame.f_code.co_filename, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_A_USERS
    ]
    if not lines:
        return InputError(place, str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}")
    file = lines[0][0]  # any later one is a library that the user's code has called
    return InputError(place, f"{type(error).__name__}: {error} ({os.path.basename(file)}, line {dict(lines)[file]})")


class Replay:
    """An engine that takes a trace's events one at a time.

    With no ``queue``, a request that is not accepted on arrival is *rejected*: it leaves at once, so it gets no loan,
    and its later events change nothing.
    """

    def __init__(
        self,
        network: Network,
        policy: str | PolicyFactory | None = None,
        retry_order: RetryOrder | None = None,
        lend: bool | None = None,
        *,
        queue: bool = True,
        seed: int = 1,
    ) -> None:
        self.engine = Engine(network, policy, retry_order, self._note, lend if queue else False, seed=seed)
        self.queue = queue
        self.coverage = Coverage(network.admission.phi, {} if queue else {"queue": "requests may wait on standby"})
        self.down: frozenset[str] = frozenset()
        self.behind: set[str] = set()  # the ids that a refusal has left in another version than the trace wishes for
        self.rejected: dict[str, Entry] = {}  # until the trace has them depart

        # What the last event led to
        self._accepted: list[Entry] = []
        self.lent: list[Entry] = []
        self.recalled: list[str] = []
        self.displaced: list[Entry] = []  # those that an outage left waiting
        self.refusal: Reason | None = None  # why an update was refused
        self.seconds: float | None = None  # of processor time; None if there was nothing to decide

    @property
    def closeness_to_paper(self) -> int:
        """2 for the paper's algorithm, 1 for another with a queue, and otherwise 0.

        Some conditions depend on the decisions. So of several runs on one trace, the closest one's ``coverage`` counts.
        """
        return 1 + (type(self.engine.policy) is AccStdby) if self.queue else 0

    def step(self, event: Event | Outage) -> list[Entry]:
        """Apply an event. Return the requests that it got accepted, in the order of acceptance.

        Raises InputError if the policy fails, or returns what it may not.
        """
        self._accepted, self.lent, self.recalled, self.displaced = [], [], [], []
        self.refusal = self.seconds = None
        if isinstance(event, Event) and event.request.id in self.rejected:
            if event.departs:
                del self.rejected[event.request.id]
            else:
                self.refusal = Reason("rejected", "it was rejected on arrival")
            return []
        started = time.process_time()
        try:
            self._decide(event)
        except (Exception, SystemExit) as error:
            raise policy_fault(f"{type(self.engine.policy).__name__} at t = {event.t}", error) from error
        self.seconds = time.process_time() - started
        self.coverage.broken.update((each["condition"], each["requires"]) for each in self.engine.broken_conditions())
        return self._accepted

    def _decide(self, event: Event | Outage) -> None:
        if isinstance(event, Outage):
            self.down = event.down
            self.displaced = [entry for entry in self.engine.set_down(event.down) if not entry.accepted]
        elif event.arrives:
            entry = self.engine.arrive(event.request)
            if not (entry.accepted or self.queue):
                self.rejected[entry.id] = entry
                self.engine.depart(entry.id)
        elif event.patch is not None:
            self._update(event.request, event.patch)
        else:
            self.engine.depart(event.request.id)
            self.behind.discard(event.request.id)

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
