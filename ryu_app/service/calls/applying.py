"""PUT of a list: the active requests become those that are listed, in one transaction."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ryu_app.admission.bulk_change import BulkChange, Findings
from ryu_app.admission.state.causes import Transition, without_set_asides
from ryu_app.admission.state.entry import Entry, differs
from ryu_app.model.documents import stated
from ryu_app.model.errors import InputError, LimitError, show
from ryu_app.model.patch import difference
from ryu_app.model.request import Request
from ryu_app.service.background.driver import Driver, Outcome
from ryu_app.service.background.expiry import renewed
from ryu_app.service.calls.arrivals import check_standby
from ryu_app.service.calls.checks import check_beside_others, read_requests, warnings_of
from ryu_app.service.calls.previews import Previews
from ryu_app.service.calls.updates import OVERTAKEN, SEARCHES, with_deadline_of
from ryu_app.service.exceptions import NotServableError, UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.directory import TrafficIndex, same_traffic
from ryu_app.service.state.live_engine import LiveEngine, search_steps
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.views.listing import Listing, seen_in

MAX_APPLIED = 20_000  # requests in one list


class _OvertakenError(UnavailableError):
    """What the rehearsal found no longer holds."""


class Plan(NamedTuple):
    """How a list differs from the active requests. ``changed`` has each old version with its new one."""

    created: list[Request]
    changed: list[tuple[Request, Request]]
    unchanged: list[str]
    ended: list[Request]

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to do."""
        return not (self.created or self.changed or self.ended)


class Applying:
    """One call. It is rehearsed on a copy of the engine, which is all that a dry run does, and where a refusal ends it.

    With ``prune`` it ends the caller's requests that are not listed, but with ``keep_tenants`` none of a tenant's.
    """

    def __init__(
        self,
        state: State,
        writer: Writer,
        driver: Driver,
        previews: Previews,
        runtime: Runtime,
        documents: Sequence[Any],
        prune: bool,
        keep_tenants: bool,
    ) -> None:
        if len(documents) > MAX_APPLIED:
            raise LimitError("requests", f"has more than {MAX_APPLIED:,} entries")
        self._state = state
        self._writer = writer
        self._driver = driver
        self._previews = previews
        self._runtime = runtime
        self._documents = documents
        self._prune = prune
        self._keep_tenants = keep_tenants
        self.plan = Plan([], [], [], [])
        self._read()

    def apply(self, dry_run: bool) -> tuple[LiveEngine | None, Outcome]:
        """Make the change, or with ``dry_run`` return a copy of the engine that has it. Raises InputError."""
        for _ in range(SEARCHES):
            self.plan = self._writer.read(lambda: self._compare(self._state.engine))
            if self.plan.is_empty and self._network is self._state.engine.network:
                return None, Outcome([], {})
            with suppress(_OvertakenError):
                return self._attempt(dry_run)
            if self._network is not self._state.engine.network:
                self._read()
        raise NotServableError(OVERTAKEN, "requests")

    def waiting(self, engine: LiveEngine) -> Listing:
        """Return the listed requests that are on standby."""
        entries = (engine.entries.get(request_id) for request_id in self._positions)
        return Listing(self._state, [entry for entry in entries if entry and not entry.accepted], engine=engine)

    def answer(self, waiting: Sequence[Mapping[str, Any]], transitions: Sequence[Transition]) -> dict[str, Any]:
        """Return what the call did, given the states of those that wait."""
        plan = self.plan
        created = dict.fromkeys(request.id for request in plan.created)
        accepted = (
            request_id
            for request_id, before, after, _ in without_set_asides(transitions)
            if before and after and after.accepted and not before.accepted
        )
        return {
            "created": list(created),
            "changed": [new.id for _, new in plan.changed],
            "unchanged": plan.unchanged,
            "ended": [request.id for request in plan.ended],
            "waiting": [state["id"] for state in waiting],
            "accepted": [request_id for request_id in accepted if request_id not in created],
            "differences": [{"id": new.id} | self._difference(old, new) for old, new in plan.changed],
            "reasons": [{"id": state["id"], "reason": state["reason"]} for state in waiting],
        }

    def outcomes(self, waiting: Container[str]) -> list[str]:
        """Return the outcome of each decision, as the metrics name them."""
        arrivals = ["standby" if request.id in waiting else "accepted" for request in self.plan.created]
        return arrivals + ["updated"] * len(self.plan.changed) + ["departed"] * len(self.plan.ended)

    def warnings(self, active: Sequence[Entry]) -> list[dict[str, Any]]:
        """Return the warnings of the requests that are created or changed, beside the ``active`` ones that stay."""
        requests = [*self.plan.created, *(new for _, new in self.plan.changed)]
        if not requests:
            return []
        ended = {request.id for request in self.plan.ended}
        documents = [self._documents[self._positions[request.id]] for request in requests]
        found = warnings_of(documents, requests, [entry for entry in active if entry.id not in ended])
        return [{"id": request.id, "warnings": lines} for request, lines in zip(requests, found, strict=True) if lines]

    def _difference(self, old: Request, new: Request) -> dict[str, Any]:
        self._runtime.pause()
        return difference(old, with_deadline_of(old, new, self._runtime.now()))

    def _read(self) -> None:
        """Parse the documents, on the caller's thread."""
        self._network, active = self._state.engine.network, self._state.seen.entries
        places = [_place(position) for position in range(len(self._documents))]
        with self._runtime.sharing():
            self._requests = read_requests(self._documents, places, self._network, active)
        self._positions: dict[str, int] = {}
        for position, (document, request) in enumerate(zip(self._documents, self._requests, strict=True)):
            if stated(document, "id") is None:
                raise InputError(f"{places[position]}: id", "is required, since that is how a request is found again")
            if (first := self._positions.setdefault(request.id, position)) != position:
                raise InputError(f"{places[position]}: id", f"{show(stated(document, 'id'))} is also {places[first]}")

    def _compare(self, engine: LiveEngine) -> Plan:
        plan, seen = Plan([], [], [], []), seen_in(engine)
        for request in self._requests:
            if not (old := seen.entries.get(request.id)):
                plan.created.append(request)
            elif old.request.document == request.document or old.request == request:
                plan.unchanged.append(request.id)
            else:
                plan.changed.append((old.request, request))
        if self._prune and len(seen.entries) > len(plan.unchanged) + len(plan.changed):
            unlisted = (entry.request for entry in seen.arrived_after(0) if entry.id not in self._positions)
            plan.ended.extend(request for request in unlisted if not (self._keep_tenants and request.tenant))
        return plan

    def _attempt(self, dry_run: bool) -> tuple[LiveEngine | None, Outcome]:
        findings: Findings = {}
        if not dry_run:
            self._driver.finish_repairs()
        copy = self._previews.run(partial(self._rehearse, findings), works_queue=dry_run)
        if dry_run:
            return copy, Outcome(copy.book.journal, {})
        return None, self._driver.carry_out(lambda: self._commit(findings), to_the_end=True)[1]

    def _rehearse(self, findings: Findings, copy: LiveEngine) -> None:
        with copy.policy_checked():
            self._change(copy, findings)

    def _commit(self, findings: Findings) -> None:
        """On the writer, make the change that was rehearsed."""
        engine = self._state.engine
        if engine.queue.repairing:  # the requests that must move have the first right to room
            raise _OvertakenError
        self._state.number_arrivals()
        with engine.policy_checked():
            self._change(engine, {} if engine.finder.choose else findings)  # a policy that chooses is asked again
            for request in (*(new for old, new in self.plan.changed if differs(old, new)), *self.plan.created):
                engine.policy.observe(request)

    def _change(self, engine: LiveEngine, findings: Findings) -> None:
        """Change the engine, or a copy. Raises InputError, after which the engine must be rolled back."""
        if engine.network is not self._network:
            raise _OvertakenError
        self.plan = plan = self._compare(engine)
        self._check(engine, plan)
        now, rehearsal = self._runtime.now(), engine is not self._state.engine
        steps = math.inf if rehearsal or engine.finder.choose else search_steps(self._network)
        change = BulkChange(engine, self._runtime.pause, findings, steps)
        old_entries = {new.id: engine.entries[new.id] for _, new in plan.changed}
        # One that takes over the packets of an accepted request, as under a new id, goes before the other arrivals.
        created = sorted(plan.created, key=lambda request: not _takes_over(engine, request))
        if any(engine.entries[request.id].accepted for request in plan.ended):
            engine.lift_holds()
        change.end([request.id for request in plan.ended])
        if refused := change.update([with_deadline_of(old, new, now) for old, new in plan.changed]):
            if not rehearsal:
                raise _OvertakenError
            ids = [task.entry.id for task in refused]
            reason = change.reason(refused[0], old_entries[ids[0]])
            raise NotServableError(reason, f"{_place(self._positions[ids[0]])}: request", ids)
        for request in created:
            change.arrive(renewed(request, now))
            if not engine.entries[request.id].accepted:
                check_standby(len(engine.directory.standby.entries), f"{_place(self._positions[request.id])}: ")

    def _check(self, engine: LiveEngine, plan: Plan) -> None:
        """Raise InputError unless each new version may stand beside the others, as they will be in the end."""
        leaving = {request.id for request in plan.ended} | {new.id for _, new in plan.changed}
        others = TrafficIndex(engine.directory.traffic, without=leaving)
        for old, new in plan.changed:
            if same_traffic(old, new):
                others.add(new)
        more: Counter[str | None] = Counter()
        more.subtract(request.tenant for request in plan.ended)
        asked = [*plan.created, *(new for _, new in plan.changed)]
        for request in sorted(asked, key=lambda each: self._positions[each.id]):
            self._runtime.pause()
            prefix = f"{_place(self._positions[request.id])}: "
            check_beside_others(engine.book, others, request, prefix, more[request.tenant])
            others.add(request)
            more[request.tenant] += request.id not in engine.entries


def _place(position: int) -> str:
    return f"requests[{position}]"


def _takes_over(engine: LiveEngine, request: Request) -> bool:
    twin = engine.directory.traffic.twin(request)
    return bool(twin and engine.entries[twin.id].accepted)
