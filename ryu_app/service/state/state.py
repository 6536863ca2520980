"""The controller's state as a transaction: change the engine, then commit or take it all back."""

from __future__ import annotations

import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ryu_app.admission.policies.policy import Policy
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Change, Entry
from ryu_app.admission.state.outages import Outages
from ryu_app.model.errors import InputError, some_of
from ryu_app.model.network import Network
from ryu_app.model.patch import changed_keys
from ryu_app.model.topology import parse_network
from ryu_app.service.access.caller import signature
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.exceptions import ConflictError, UnavailableError, UncertainError
from ryu_app.service.records.cold_start import restore_records
from ryu_app.service.records.entries import outages_from_record, outages_to_record, to_record
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.events import EventLog
from ryu_app.service.state.live_engine import LiveEngine, Mark
from ryu_app.service.state.protection_events import changes_backup, protection_events
from ryu_app.service.state.reloading import carry_over, observed_after, outages_after, with_derived_macs
from ryu_app.service.state.tap_events import same_walk, tap_events
from ryu_app.service.switching import WITHOUT_FAILOVER, Switching, Wait
from ryu_app.store.base import Batch, Store, StoreError, UnknownOutcomeError, dumps
from ryu_app.store.postgres import PostgresStore

_LOG = logging.getLogger("pathfold")


class _Mark(NamedTuple):
    engine: LiveEngine
    point: Mark
    outages: Outages
    observed: Mapping[str, Any]
    events: int


class State:
    """Only the writer may call this. ``waits`` tells, for the group being committed, how to await the switches.

    ``observed`` is what the switches have shown of the network and must outlive a restart. Replace it to change it.
    """

    def __init__(
        self,
        read_network: Callable[[Network | None], Network],
        store: Store,
        make_constraints: Callable[[Network], Constraints],
        switching: Switching,
        runtime: Runtime,
        policy: type[Policy] | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        self._keyring = keyring or Keyring()
        self._policy = policy
        self._store = store
        self._make_constraints = make_constraints
        self._switching = switching
        self._runtime = runtime
        contents = store.load()
        stored = contents.settings.get("network")
        try:
            network = parse_network(json.loads(stored)) if stored else None
        except InputError as error:
            raise StoreError(
                f"state file {store.name} was written by a newer Pathfold (its network: {error}); upgrade Pathfold"
            ) from None
        self.restored = network is not None  # so the network is the store's, and the file may differ
        self.engine = self._new_engine(with_derived_macs(network, read_network) if network else read_network(None))
        try:
            restore_records(self.engine, contents.requests)
            self.outages = outages_from_record(contents.settings.get("outages"))
        except StoreError as error:
            raise StoreError(f"state file {store.name}: {error}") from None
        self.observed: Mapping[str, Any] = json.loads(contents.settings.get("observed", "{}"))
        self.engine.set_without_failover(self.observed.get(WITHOUT_FAILOVER, ()))
        self.engine.set_outages(self.outages)
        self.events = EventLog(contents.events, contents.settings)
        self.waits: dict[str, Wait] = {}
        self.growth = 0  # counts the changes that can raise the optimum other than by an arrival
        self.search_due = threading.Event()  # set when the engine may have left work for the searcher
        self.loans_due = threading.Event()  # and for service/background/lending.py
        self.last_waits: Mapping[str, Wait] = {}  # with lending, the ``waits`` of the last commit that changed entries
        self.loan_events: Counter[str] = Counter()  # how many loans it has made, and recalled
        self.used_at = 0.0  # when the writer last began or ended a change, by time.monotonic
        self._pending: list[dict[str, Any]] = []
        self._told = 0
        self._loaded: LiveEngine | None = None
        self._told_observed: Mapping[str, Any] | None = None
        self._recorded_network = network
        self._recorded_outages = self.outages
        self._recorded_observed = self.observed

    def _new_engine(self, network: Network) -> LiveEngine:
        engine = LiveEngine(network, self._make_constraints(network), self._runtime.pause, True, self._policy)
        engine.quotas.limits = self._keyring.quotas
        return engine

    @property
    def switches_told(self) -> bool:
        """False if telling the switches of a commit failed. The next one tells them everything."""
        return self._loaded is not None

    def number_arrivals(self) -> None:
        """Let arrivals take their ``seq`` from the ids of their events, so that none is used twice, by any run."""
        self.engine.number_from(self.events.last_id + len(self._pending) + 1)

    def announce(self, kind: str, **facts: Any) -> None:
        """Add an event to the transaction, which the caller asked for. It names the owner of its ``request``."""
        if request_id := facts.get("request"):
            gone = (change.before for change in reversed(self.engine.journal) if change.id == request_id)
            facts |= self._owner(self.engine.entries.get(request_id) or next(gone, None))
        self._pending.append({"type": kind, **facts, **signature()})

    def _owner(self, entry: Entry | None) -> dict[str, Any]:
        """Return the keys that an event has if it is about a tenant's request."""
        tenant = entry and entry.request.tenant
        return {"tenant": tenant, "tenant_benefit": self.engine.quotas.account(tenant).benefit} if tenant else {}

    def totals(self) -> dict[str, Any]:
        """Return the benefits that events state. The loans that the transaction needs back are recalled first."""
        engine = self.engine
        if not engine.loans:
            return {"benefit": engine.benefit}
        engine.recall_loans(engine.journal[self._told :])
        return {"benefit": engine.benefit, "borrowed_benefit": engine.borrowed_benefit}

    def announce_changes(self) -> None:
        """Add an event for each change not yet announced. Those that lost their realization come first."""
        totals, journal, benefit = self.totals(), self.engine.journal, self.engine.benefit
        displaced, others, taps = [], [], []
        for change in journal[self._told :]:
            request_id, before, after = change
            facts = {"request": request_id, **totals} | self._owner(after or before)
            if before and (before.loan or (after and after.loan)):
                displaced += [{"type": "recalled", "borrowed_benefit": 0, **facts}] * change.recalled
                others += [{"type": "lent", **facts}] * change.lent
            taps += [event | facts for event in tap_events(before, after)]
            if same_walk(before, after):
                continue
            if before and after and (changed := changed_keys(before.request, after.request)):
                others.append({"type": "updated", **facts, "changed": changed, **signature()})
                if before.accepted:
                    continue
            elif changes_backup(before, after):
                continue
            elif not (before and after):
                facts |= signature()  # it was asked for, and does not just follow from the call
            if after is None or after.accepted or before is None:
                kind = "departed" if after is None else "accepted" if after.accepted else "standby"
                others.append({"type": kind, **facts})
                if after and after.realization and after.realization.skipped:
                    others[-1]["skipped"] = after.realization.skipped
            elif before.accepted:
                reason = after.cause and after.cause._asdict()
                displaced.append({"type": "displaced", **facts, "reason": reason})
        for entry, event in protection_events(journal[self._told :]) if self.engine.protects else ():
            others.append(event | {"request": entry.id, "benefit": benefit} | self._owner(entry))
        self._pending += displaced + others + taps
        self._told = len(journal)

    def set_outages(self, outages: Outages) -> list[Entry]:
        """Change what is down or drained, and return the entries that this moved."""
        network, old = self.engine.network, self.outages
        self.outages = outages = outages.within(network)
        for on, off, now, before in zip(("down", "drained"), ("up", "undrained"), outages, old, strict=True):
            for kind, name in sorted(now ^ before):
                self.announce(on if (kind, name) in now else off, **{kind: name})
        unavailable, instances = self.engine.unavailable, self.engine.instances
        moved = self.engine.set_outages(outages)
        self.growth += not self.engine.unavailable >= unavailable or self.engine.instances is not instances
        self.announce_changes()
        return moved

    def replace_network(self, network: Network, force: bool) -> dict[str, Any]:
        """Move to another network. Raises ConflictError if that strands accepted requests, unless forced."""
        old = self.engine
        if network.to_dict() == old.network.to_dict():
            return {"changed": False, "displaced": [], "accepted": []}
        engine = self._new_engine(network)
        outages = outages_after(self.outages, old.network, network)
        engine.set_without_failover(self.observed.get(WITHOUT_FAILOVER, ()))
        engine.set_outages(outages)
        stranded = carry_over(old.arrived_after(0), old.network, engine)
        ids = [entry.id for entry in stranded]
        if ids and not force:
            raise ConflictError(
                "topology", f"the change would strand accepted requests: {some_of(ids)}; end them, or force it", ids
            )
        self.announce("reloaded")
        engine.journal[:] = [*old.journal, *(Change(e.id, e, engine.entries[e.id]) for e in stranded), *engine.journal]
        for entry in old.entries.values() if network.has_delays or old.network.has_delays or network.taps else ():
            if same_walk(entry, kept := engine.entries[entry.id]):
                engine.journal.append(Change(entry.id, entry, kept))
        for before in old.entries.values() if old.loans else ():
            if before.loan and (after := engine.entries[before.id]).loan != before.loan:
                engine.journal.append(Change(before.id, before, after))
        for kind, name in sorted(self.outages.within(network).down - outages.down):
            self.announce("up", **{kind: name})
        self.engine, self.outages = engine, outages
        self.observed = observed_after(self.observed, old.network, network)
        self.growth += 1
        self.announce_changes()
        start = len(engine.journal)
        engine.retry()
        self.announce_changes()
        later = [each for each in engine.journal[start:] if not changes_backup(each.before, each.after)]
        accepted = [name for name, before, after in later if after and after.accepted and not same_walk(before, after)]
        return {"changed": True, "displaced": ids, "accepted": accepted}

    def mark(self) -> _Mark:
        self.used_at = time.monotonic()
        return _Mark(self.engine, self.engine.mark(), self.outages, self.observed, len(self._pending))

    def roll_back(self, mark: _Mark) -> None:
        self.engine, self.outages, self.observed = mark.engine, mark.outages, mark.observed
        self.engine.roll_back(mark.point)
        self._told = len(self.engine.journal)
        del self._pending[mark.events :]
        self._wake_searcher()

    def _wake_searcher(self) -> None:
        self.used_at = time.monotonic()
        if self.engine.retry_owed or self.engine.backlog.deferred:
            self.search_due.set()

    def commit(self) -> None:
        """Record the transaction; only then tell the switches and the clients. Raises UnavailableError."""
        engine = self.engine
        if engine.loans:
            self.announce_changes()  # so that no loan is ever on record in an accepted request's way
        changes = _net_changes(engine.journal)
        events, counts = self.events.number(self._pending, round(time.time(), 3))
        batch = Batch(
            self._changed_settings() | counts,
            [to_record(after) for _, _, after in changes if after],
            [before.seq for _, before, after in changes if before and (not after or after.seq != before.seq)],
            events,
        )
        if any(batch):
            try:
                if isinstance(self._store, PostgresStore):  # it waits on a socket, which holds up no thread
                    self._store.commit(batch)
                else:
                    self._runtime.offload(lambda: self._store.commit(batch))
            except UnknownOutcomeError as error:
                raise UncertainError(str(error)) from None
            except StoreError as error:
                raise UnavailableError(str(error)) from None
        self._recorded_network, self._recorded_outages = engine.network, self.outages
        self._recorded_observed = self.observed
        if engine.loans:
            self.loan_events.update(event["type"] for event in self._pending if event["type"] in ("lent", "recalled"))
        engine.journal.clear()
        self._pending.clear()
        self._told = 0
        waits, self.waits = self.waits, {}
        try:
            waits.update(self._tell_switches(changes))
        except Exception:  # the decision stands, since it is on record
            self._loaded = None  # so the next commit tells them everything
            _LOG.exception("the switches were not told of a change")
        self.events.publish(events)
        self._wake_searcher()
        if engine.loans and changes:
            self.last_waits = waits
            self.loans_due.set()

    def follow(self, entries: list[Entry], departed: Iterable[int], outages: Outages, observed: Any) -> None:
        """Take what the leader has recorded, and decide nothing."""
        engine = self.engine
        engine.follow(entries, departed)
        kept = len(engine.journal)
        if observed is not self.observed:
            engine.set_without_failover(observed.get(WITHOUT_FAILOVER, ()))
        if outages != self.outages:
            engine.set_outages(outages)
            self.growth += 1
        engine.forget_decisions(kept)
        self.outages = self._recorded_outages = outages
        self.observed = self._recorded_observed = observed
        changes = _net_changes(engine.journal)
        engine.journal.clear()
        self._tell_switches(changes)

    def replace_by(self, loaded: State) -> None:
        """Take all that was loaded from the record but the events, and decide nothing."""
        loaded.engine.forget_decisions(0)
        self.engine, self.restored, self._recorded_network = loaded.engine, loaded.restored, loaded._recorded_network
        self.outages = self._recorded_outages = loaded.outages
        self.observed = self._recorded_observed = loaded.observed
        self.growth += 1
        self.tell_switches_all()

    def tell_switches_all(self) -> None:
        """Give the switching the network and every entry."""
        self._loaded = None
        self._tell_switches([])

    def owe_retry(self) -> None:
        """Have the searcher retry all who wait."""
        self.engine.retry_owed = True
        self.search_due.set()

    def _changed_settings(self) -> dict[str, str]:
        settings = {}
        if self.engine.network is not self._recorded_network:
            settings["network"] = dumps(self.engine.network.to_dict())
        if self.outages != self._recorded_outages:
            settings["outages"] = outages_to_record(self.outages)
        if self.observed is not self._recorded_observed:
            settings["observed"] = dumps(self.observed)
        return settings

    def _tell_switches(self, changes: list[Change]) -> Mapping[str, Wait]:
        if self.observed is not self._told_observed:
            self._switching.observe(self.observed)
            self._told_observed = self.observed
        if self.engine is not self._loaded:
            self._loaded = engine = self.engine
            placed = [e if e.realization else e.on_wire for e in engine.arrived_after(0) if e.placed or e.loan]
            return self._switching.load(engine.network, filter(None, placed))
        seen = (Change(name, before and before.on_wire, after and after.on_wire) for name, before, after in changes)
        wired = [change for change in seen if change.before or change.after]
        return self._switching.apply(wired) if wired else {}


def _net_changes(journal: list[Change]) -> list[Change]:
    """Return one change for each id: from its first entry to its last."""
    net: dict[str, Change] = {}
    for change in journal:
        earlier = net.pop(change.id, None)
        net[change.id] = change._replace(before=earlier.before) if earlier else change
    return [change for change in net.values() if change.before is not change.after]
