"""The controller's state as a transaction: change the engine, then commit or take it all back."""

from __future__ import annotations

import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from ryu_app.admission.policies.naming import PolicyFactory
from ryu_app.admission.state.book import Mark
from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Change, Entry
from ryu_app.admission.state.outages import Outages
from ryu_app.admission.state.quotas import Account
from ryu_app.model.errors import InputError, unknown
from ryu_app.model.network import Network
from ryu_app.model.topology import parse_network
from ryu_app.service.access.caller import calling_tenant, signature
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.exceptions import NotFoundError
from ryu_app.service.records.entries import from_record, to_record
from ryu_app.service.records.settings import Settings, Uptime, with_derived_macs
from ryu_app.service.runtime import Runtime, many_objects
from ryu_app.service.state.announcements import events_for, outage_events
from ryu_app.service.state.directory import Directory
from ryu_app.service.state.event_logger import EventLogger
from ryu_app.service.state.events import EventLog
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.own_policy import guarded
from ryu_app.service.state.recorder import Recorder
from ryu_app.service.switching import WITHOUT_FAILOVER, Switching, Wait
from ryu_app.store.base import Batch, Store, StoreError, dumps

_LOG = logging.getLogger("pathfold")


class Watch:
    """The transitions since a call began, over any number of commits, and how to await the switches for them."""

    def __init__(self) -> None:
        self.transitions: list[Transition] = []
        self.waits: list[Mapping[str, Wait]] = []


class _Mark(NamedTuple):
    engine: LiveEngine
    point: Mark
    settings: Settings
    events: int
    watches: dict[Watch, int]
    awaited: frozenset[str]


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
        policy: PolicyFactory | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        self._keyring = keyring or Keyring()
        self._policy = guarded(policy) if policy else None
        self.recorder = Recorder(store, runtime)
        self.logger = EventLogger()
        self.make_constraints = make_constraints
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
        in_force = with_derived_macs(network, read_network) if network else read_network(None)
        self.engine = engine = self.new_engine(in_force)
        try:
            self._recorded = Settings().updated(contents.settings)
            self._take(self._recorded)
            with many_objects(len(contents.requests)):
                for record in contents.requests:
                    runtime.pause()
                    engine.restore(from_record(record, engine.network))
        except StoreError as error:
            raise StoreError(f"state file {store.name}: {error}") from None
        engine.book.ledger.refresh()
        self.events = EventLog(contents.events, contents.settings)
        self.waits: dict[str, Wait] = {}
        self.awaited: dict[str, Wait | None] = {}  # for the ids put here, the last of ``waits``
        self.watches: list[Watch] = []
        self.growth = 0  # counts the changes that can raise the optimum other than by an arrival
        self.discarded = 0  # counts the engines that are no longer needed
        self.failing = False  # the last commit failed
        self.turn_due, self.search_due, self.loans_due = threading.Event(), threading.Event(), threading.Event()
        self.launch_due = threading.Event()
        self.last_waits: Mapping[str, Wait] = {}  # with lending, the ``waits`` of the last commit that changed entries
        self.loan_events: Counter[str] = Counter()  # how many loans it has made, and recalled
        self.used_at = 0.0  # when the writer last began or ended a change of requests, by time.monotonic
        self._pending: list[dict[str, Any]] = []
        self._told = 0  # how much of the journal has its events
        self._loaded: LiveEngine | None = None
        self._told_observed: Mapping[str, Any] | None = None
        self._recorded_network = network
        self._network_text: dict[Network, str] = {}  # a reload's, made beforehand

    def new_engine(self, network: Network) -> LiveEngine:
        """Return an empty engine like this state's. Any thread may ask."""
        engine = LiveEngine(network, self.make_constraints(network), self._policy)
        engine.quotas.limits = self._keyring.quotas
        return engine

    @property
    def outages(self) -> Outages:
        """What is down or drained."""
        return self.engine.book.outages

    @property
    def seen(self) -> Directory | Account:
        """The requests that the caller may know of: a tenant's own, and otherwise all."""
        tenant = calling_tenant()
        return self.engine.quotas.account(tenant) if tenant else self.engine.directory

    def entry(self, request_id: str) -> Entry:
        """Return the entry of an active request that the caller may know of. Raises NotFoundError."""
        entries = self.seen.entries
        if request_id not in entries:
            raise NotFoundError("id", unknown("request", request_id, islice(entries, 1000)))
        return entries[request_id]

    @property
    def switches_told(self) -> bool:
        """False if telling the switches of a commit failed. The next one tells them everything."""
        return self._loaded is not None

    # Changing it

    def number_arrivals(self) -> None:
        """Let arrivals take their ``seq`` from the ids of their events, so that none is used twice, by any run."""
        self.engine.book.next_seq = 1 + max(self.events.last_id + len(self._pending), self.engine.directory.last_seq)

    def announce(self, kind: str, **facts: Any) -> None:
        """Add an event to the transaction that is about no request, and that the caller asked for."""
        self.finish()
        self._pending.append({"type": kind, **facts, **signature()})

    def set_outages(self, outages: Outages) -> None:
        """Change what is down or drained. The queue then moves the requests."""
        engine, old = self.engine, self.outages
        if (outages := outages.within(engine.network)) == old:
            return
        for event, (kind, name), facts in outage_events(old, outages):
            self.announce(event, **{kind: name}, **facts)
        unavailable, instances = engine.unavailable, engine.book.ledger.instances
        engine.queue.set_outages(outages)
        self.growth += not engine.unavailable >= unavailable or engine.book.ledger.instances is not instances

    def reconsider(self) -> None:
        """Have the queue look at every request again, as is due when something off the record has changed."""
        self.engine.queue.reconsider(survey=True)
        self.wake_workers()

    def take_turn(self, length: int = 1) -> None:
        """Work the queue's stages for one turn, which is so many times as long as usual."""
        allowance = self.engine.allowance()
        allowance.left *= length
        self.engine.queue.work(allowance)

    def replace_engine(self, engine: LiveEngine, transitions: Sequence[Transition], network_text: str) -> None:
        """Go on with an engine on another network, to which these transitions have carried the requests."""
        self.announce("reloaded")
        for kind, name in sorted(self.outages.within(engine.network).down - engine.book.outages.down):
            self.announce("up", **{kind: name})
        engine.book.journal[:] = [*self.engine.book.journal, *transitions]
        self.engine, self._network_text = engine, {engine.network: network_text}
        self.growth += 1

    # The transaction

    def mark(self) -> _Mark:
        watches = {watch: len(watch.transitions) for watch in self.watches}
        return _Mark(
            self.engine, self.engine.book.mark(), self._settings(), len(self._pending), watches, frozenset(self.awaited)
        )

    def roll_back(self, mark: _Mark) -> None:
        self.engine, self.observed, self.uptime = mark.engine, mark.settings.observed, mark.settings.uptime
        self.engine.queue.roll_back(mark.point)
        self.engine.book.ledger.refresh()
        self._told = len(self.engine.book.journal)
        del self._pending[mark.events :]
        self.awaited = {each: wait for each, wait in self.awaited.items() if each in mark.awaited}
        self.watches = list(mark.watches)
        for watch, length in mark.watches.items():
            del watch.transitions[length:]
        self.wake_workers()

    def finish(self) -> None:
        """End one job: recall the loans that are in the way, and add the events of its transitions."""
        engine = self.engine
        if len(engine.book.journal) == self._told:
            return
        self.used_at = time.monotonic()
        if engine.directory.deadlines and not self.uptime.alive:  # no ttl is on record without it
            self.uptime = Uptime(self._runtime.now())
        if engine.loans:
            engine.loans.give_way()
        engine.book.ledger.refresh()
        transitions, self._told = engine.book.journal[self._told :], len(engine.book.journal)
        self._pending += events_for(transitions, engine)
        for watch in self.watches:
            watch.transitions += transitions
            watch.waits.append(self.waits)

    def commit(self) -> None:
        """Record the transaction; only then tell the switches and the clients. Raises UnavailableError."""
        engine, settings = self.engine, self._settings()
        changes = _net_changes(engine.book.journal)
        events, texts = self.events.number(self._pending, round(time.time(), 3))
        texts |= settings.texts_since(self._recorded)
        if (network := engine.network) is not self._recorded_network:
            texts["network"] = self._network_text.pop(network, "") or dumps(network.to_dict())
        rows = [to_record(after) for _, _, after in changes if after]
        departed = [before.seq for _, before, after in changes if before and (not after or after.seq != before.seq)]
        if any(batch := Batch(texts, rows, departed, events)):
            self.failing = True
            self.recorder.commit(batch)
            self.failing = False
        self.logger.add(self._pending, self.events.last_id + 1, changes)
        self._recorded_network, self._recorded = network, settings
        if engine.loans:
            self.loan_events.update(event["type"] for event in self._pending if event["type"] in ("lent", "recalled"))
        engine.book.commit()
        self._pending.clear()
        self._told = 0
        waits, self.waits = self.waits, {}
        try:
            waits.update(self._tell_switches(changes))
        except Exception:  # the decision stands, since it is on record
            self._loaded = None  # so the next commit tells them everything
            _LOG.exception("the switches were not told of a change")
        self.awaited.update((each, wait) for each, wait in waits.items() if each in self.awaited)
        self.events.publish(events, texts)
        self.wake_workers()
        if changes:
            self.used_at = time.monotonic()
        if engine.network.on_demand and changes:
            self.launch_due.set()
        if engine.loans and changes:
            self.last_waits = waits
            self.loans_due.set()

    def wake_workers(self) -> None:
        """Wake the threads for which the queue has work."""
        queue = self.engine.queue
        if queue.lanes or not queue.idle:
            self.search_due.set()
            if queue.can_go_on:
                self.turn_due.set()

    def _settings(self) -> Settings:
        return Settings(self.outages, self.observed, self.uptime)

    # Following a leader

    def follow(self, entries: list[Entry], departed: Iterable[int], texts: Mapping[str, str]) -> None:
        """Take what the leader has recorded. The queue notes what there is to do, for the day that this one leads."""
        self._recorded = settings = self._recorded.updated(texts)
        self.growth += settings.outages != self.outages
        self._take(settings)
        self.engine.follow(entries, departed, self._runtime.pause)
        self.engine.book.ledger.refresh()
        self._tell_switches(_net_changes(self.engine.book.commit()))

    def replace_by(self, loaded: State) -> None:
        """Take all that was loaded from the record but the events."""
        self.discarded += loaded is not self
        self.engine, self.restored, self._recorded_network = loaded.engine, loaded.restored, loaded._recorded_network
        self.observed, self.uptime, self._recorded = loaded.observed, loaded.uptime, loaded._recorded
        self.growth += 1
        self.tell_switches_all()

    def _take(self, settings: Settings) -> None:
        self.observed, self.uptime = settings.observed, settings.uptime
        self.engine.queue.set_without_failover(settings.observed.get(WITHOUT_FAILOVER, ()))
        if settings.outages != self.outages:
            self.engine.queue.set_outages(settings.outages)

    # The switches

    def tell_switches_all(self) -> None:
        """Give the switching the network and every entry."""
        self._loaded = None
        self._tell_switches([])

    def _tell_switches(self, changes: list[Change]) -> Mapping[str, Wait]:
        if self.observed is not self._told_observed:
            self._switching.observe(self.observed)
            self._told_observed = self.observed
        if self.engine is not self._loaded:
            self._loaded = engine = self.engine
            claims = [e if e.realization else e.on_wire for e in engine.directory.arrived_after(0)]
            return self._switching.load(engine.network, filter(None, claims))
        seen = (Change(name, before and before.on_wire, after and after.on_wire) for name, before, after in changes)
        wired = [change for change in seen if change.before or change.after]
        return self._switching.apply(wired) if wired else {}


def _net_changes(journal: list[Transition]) -> list[Change]:
    """Return one change for each id: from its first entry to its last. That one is retiring is not recorded."""
    net: dict[str, Change] = {}
    for request_id, before, after, cause in journal:
        if not (cause is Cause.MARKED and before and before.accepted):
            earlier = net.pop(request_id, None)
            net[request_id] = Change(request_id, earlier.before if earlier else before, after)
    return [change for change in net.values() if change.before is not change.after]
