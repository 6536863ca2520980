"""The controller's state as a transaction: change the engine, then commit or take it all back."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ryu_app.admission.constraints import Constraints
from ryu_app.admission.entry import Change, Entry, Reason
from ryu_app.model.errors import InputError, some_of
from ryu_app.model.network import Network
from ryu_app.model.topology import parse_network
from ryu_app.service.errors import ConflictError, UnavailableError
from ryu_app.service.events import EventLog
from ryu_app.service.live_engine import LiveEngine, Mark
from ryu_app.service.outages import Outages
from ryu_app.service.records import dumps, from_record, outages_from_record, outages_to_record, to_record
from ryu_app.service.reloading import carry_over
from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import Switching, Wait
from ryu_app.store.base import Batch, Store, StoreError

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
    ) -> None:
        self._store = store
        self._make_constraints = make_constraints
        self._switching = switching
        self._runtime = runtime
        contents = store.load()
        stored = contents.settings.get("network")
        try:
            network = parse_network(json.loads(stored)) if stored else None
        except InputError as error:
            raise StoreError(f"state file {store.name} is damaged (its network: {error})") from None
        self.restored = network is not None  # so the network is the store's, and the file may differ
        self.engine = self._new_engine(network or read_network(None))
        for record in contents.requests:
            self.engine.restore(from_record(record, self.engine.network))
        self.outages = outages_from_record(contents.settings.get("outages"))
        self.observed: Mapping[str, Any] = json.loads(contents.settings.get("observed", "{}"))
        self.engine.set_unavailable(self.outages.resources(self.engine.network))
        self.events = EventLog(contents.events)
        self.waits: dict[str, Wait] = {}
        self.growth = 0  # counts the changes that can raise the optimum other than by an arrival
        self._pending: list[dict[str, Any]] = []
        self._told = 0
        self._loaded: LiveEngine | None = None
        self._recorded_network = network
        self._recorded_outages = self.outages
        self._recorded_observed = self.observed

    def _new_engine(self, network: Network) -> LiveEngine:
        return LiveEngine(network, self._make_constraints(network), self._runtime.pause)

    def announce(self, kind: str, **facts: Any) -> None:
        """Add an event to the transaction."""
        self._pending.append({"type": kind, **facts})

    def announce_changes(self, cause: Callable[[Entry], Reason] | None = None) -> None:
        """Add an event for each change not yet announced. ``cause`` says why an entry lost its realization."""
        journal, benefit = self.engine.journal, self.engine.benefit
        for request_id, before, after in journal[self._told :]:
            if after is None:
                self.announce("departed", request=request_id, benefit=benefit)
            elif after.accepted:
                self.announce("accepted", request=request_id, benefit=benefit)
            elif before is None:
                self.announce("standby", request=request_id, benefit=benefit)
            elif before.accepted:
                why = after.held or (cause and cause(before))
                self.announce("displaced", request=request_id, benefit=benefit, reason=why and why._asdict())
        self._told = len(journal)

    def set_outages(self, outages: Outages) -> list[Entry]:
        """Change what is down or drained, and return the entries that this moved."""
        network, old = self.engine.network, self.outages
        self.outages = outages = outages.within(network)
        for on, off, now, before in zip(("down", "drained"), ("up", "undrained"), outages, old, strict=True):
            for kind, name in sorted(now ^ before):
                self.announce(on if (kind, name) in now else off, **{kind: name})
        unavailable = outages.resources(network)
        self.growth += not unavailable >= self.engine.unavailable

        def cause(entry: Entry) -> Reason:
            assert entry.realization
            segments = entry.realization.segments
            parts = [("node", name) for segment in segments for name in segment.nodes]
            parts += [("link", name) for segment in segments for name in segment.links]
            kind, name = lost = next(part for part in parts if part in outages.down or part in outages.drained)
            what = f"{network.nodes[name].kind if kind == 'node' else kind} {name}"
            return (
                Reason("down", f"{what} went down")
                if lost in outages.down
                else Reason("drained", f"{what} was drained")
            )

        moved = self.engine.set_unavailable(unavailable)
        self.announce_changes(cause)
        return moved

    def replace_network(self, network: Network, force: bool) -> dict[str, Any]:
        """Move to another network. Raises ConflictError if that strands accepted requests, unless forced."""
        old = self.engine
        if network.to_dict() == old.network.to_dict():
            return {"changed": False, "displaced": [], "accepted": []}
        engine = self._new_engine(network)
        stranded = carry_over(old.arrived_after(0), old.network, engine)
        ids = [entry.id for entry in stranded]
        if ids and not force:
            raise ConflictError(
                "topology", f"the change would strand accepted requests: {some_of(ids)}; end them, or force it", ids
            )
        self.announce("reloaded")
        engine.journal[:] = [*old.journal, *(Change(e.id, e, engine.entries[e.id]) for e in stranded)]
        self.engine, self.outages = engine, self.outages.within(network)
        self.growth += 1
        self.announce_changes(lambda _: Reason("reloaded", "the reloaded topology no longer carries it"))
        start = len(engine.journal)
        self.set_outages(self.outages)
        engine.retry()
        self.announce_changes()
        accepted = [change.id for change in engine.journal[start:] if change.after and change.after.accepted]
        return {"changed": True, "displaced": ids, "accepted": accepted}

    def mark(self) -> _Mark:
        return _Mark(self.engine, self.engine.mark(), self.outages, self.observed, len(self._pending))

    def roll_back(self, mark: _Mark) -> None:
        self.engine, self.outages, self.observed = mark.engine, mark.outages, mark.observed
        self.engine.roll_back(mark.point)
        self._told = len(self.engine.journal)
        del self._pending[mark.events :]

    def commit(self) -> None:
        """Record the transaction; only then tell the switches and the clients. Raises UnavailableError."""
        engine = self.engine
        changes = _net_changes(engine.journal)
        now = round(time.time(), 3)
        events = [
            (number, dumps(event | {"id": number, "time": now}))
            for number, event in enumerate(self._pending, self.events.last_id + 1)
        ]
        batch = Batch(
            self._changed_settings(),
            [to_record(after) for _, _, after in changes if after],
            [before.seq for _, before, after in changes if before and (not after or after.seq != before.seq)],
            events,
        )
        if any(batch):
            try:
                self._runtime.offload(lambda: self._store.commit(batch))
            except StoreError as error:
                raise UnavailableError(str(error)) from None
        self._recorded_network, self._recorded_outages = engine.network, self.outages
        self._recorded_observed = self.observed
        engine.journal.clear()
        self._pending.clear()
        self._told = 0
        waits, self.waits = self.waits, {}
        try:
            waits.update(self._tell_switches(changes))
        except Exception:  # the decision stands, since it is on record
            _LOG.exception("the switches were not told of a change")
        self.events.publish(events)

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
        if self.engine is not self._loaded:
            self._loaded = engine = self.engine
            self._switching.load(engine.network, [entry for entry in engine.arrived_after(0) if entry.accepted])
            return {}
        wired = [c for c in changes if (c.before and c.before.accepted) or (c.after and c.after.accepted)]
        return self._switching.apply(wired) if wired else {}


def _net_changes(journal: list[Change]) -> list[Change]:
    """Return one change for each id: from its first entry to its last."""
    net: dict[str, Change] = {}
    for change in journal:
        earlier = net.pop(change.id, None)
        net[change.id] = change._replace(before=earlier.before) if earlier else change
    return [change for change in net.values() if change.before is not change.after]
