"""The service's view of real switches."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ryu_app.admission.entry import Change, Entry
from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import base_rules
from ryu_app.service.runtime import Runtime, spawn
from ryu_app.service.switching import Listener, Switching, Wait
from ryu_app.switches import probes, readings
from ryu_app.switches.channel import Channel, Transport
from ryu_app.switches.connection import Connection, Context
from ryu_app.switches.desired_state import Fleet, Record, Session, Switch
from ryu_app.switches.frames import Neighbours
from ryu_app.switches.health import Health
from ryu_app.switches.installer import PATIENCE, Installer

_LOG = logging.getLogger("pathfold")
AUDIT_INTERVAL = 10.0  # seconds


class OpenFlowSwitching(Switching):
    """Keeps OpenFlow 1.3 switches in step with the accepted requests. The controller hands each to ``connect``."""

    def __init__(self, runtime: Runtime, audit_interval: float = AUDIT_INTERVAL) -> None:
        self._pause = pause = runtime.pause
        self._fleet = fleet = Fleet()
        self._listener: Listener | None = None
        self._health = Health(
            lambda links, nodes: self._listener.report_health(links, nodes) if self._listener else None
        )
        self._cabling = probes.Cabling(fleet, self._health, pause)
        self._context = Context(fleet, self._health, self._cabling, pause, audit_interval)
        self._installer = Installer(
            fleet,
            self._health,
            lambda entry, reason: self._listener.report_refusal(entry, reason) if self._listener else None,
            pause,
        )
        self._installer_ended: threading.Event | None = None
        self._network: Network
        self._declared: dict[int, Switch] = {}
        self._current: dict[str, Record] = {}
        self._connections: dict[int, Connection] = {}
        self._connecting = threading.Lock()
        self._closed = threading.Event()

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._health.load(self._network)
        self._installer_ended = spawn("installer", self._installer.run)
        spawn("probes", self._probe)

    def load(self, network: Network, entries: Iterable[Entry]) -> None:
        self._load_switches(network)
        old, current, coming = dict(self._current), {}, []
        for entry in (each for each in entries if each.accepted):
            self._pause()
            record = old.get(entry.id)
            if record and record.entry.realization is entry.realization and record.entry.lease == entry.lease:
                del old[entry.id]
                record.network, record.entry = network, entry
            else:
                coming.append(record := Record(network, entry, sent=self._listener is None))
            current[entry.id] = record
        self._current = current
        if self._listener:
            self._installer.order(list(old.values()), coming)
        else:  # an earlier run may have installed them, and the first audits will tell
            for record in coming:
                self._fleet.add(record)

    def _load_switches(self, network: Network) -> None:
        self._network, declared = network, {}
        for name, rules in base_rules(network).items():
            dpid = network.nodes[name].dpid or 0
            declared[dpid] = switch = self._fleet.switches.setdefault(dpid, Switch())
            switch.name, switch.base = name, rules
        for dpid in self._declared.keys() - declared.keys():
            self._declared[dpid].base = []
        self._declared = declared
        first, count = network.dataplane.first_meter, network.dataplane.max_meters
        self._context.meter_ids, self._context.neighbours = range(first, first + count), Neighbours(network)
        self._health.load(network)
        self._cabling.load(network)
        with self._connecting:
            for connection in self._connections.values():
                connection.session.doubt(identifiers.BASE_TAG)
                self._adopt(connection)

    def apply(self, changes: Sequence[Change]) -> Mapping[str, Wait]:
        leaving, coming = [], []
        for request_id, _, after in changes:
            if record := self._current.pop(request_id, None):
                leaving.append(record)
            if after and after.accepted:
                self._current[request_id] = record = Record(self._network, after, sent=False)
                coming.append(record)
        return dict.fromkeys((change.id for change in changes), self._installer.order(leaving, coming).wait)

    def connect(self, dpid: int, transport: Transport) -> None:
        """Take a switch that has finished its handshake. It replaces any earlier connection with that dpid."""
        connection = Connection(self._context, Session(dpid, Channel(transport)))
        if earlier := self._connections.get(dpid):
            self._disconnect(earlier)
        with self._connecting:
            self._connections[dpid] = connection
        transport.attach(connection.receive, lambda: self._disconnect(connection))
        with self._connecting:
            if self._connections.get(dpid) is not connection:
                return
            self._adopt(connection)
        if not connection.running:
            _LOG.warning("a switch with dpid %#x has connected, but the topology has none; it is left alone", dpid)

    def _adopt(self, connection: Connection) -> None:
        switch = self._declared.get(connection.session.dpid)
        if switch and not connection.running:
            _LOG.info("switch %s is connected", switch.name)
            switch.session, connection.running = connection.session, True
            spawn(switch.name, connection.run)

    def _disconnect(self, connection: Connection) -> None:
        """Take the end of a connection. Nothing is reported as down, since the switch may still forward."""
        session = connection.session
        with self._connecting:
            if self._connections.get(session.dpid) is connection:
                del self._connections[session.dpid]
                if connection.running:
                    switch = self._fleet.switches[session.dpid]
                    switch.session = None
                    if not self._closed.is_set():
                        _LOG.warning("switch %s has lost its control connection", switch.name)
        session.channel.close()
        session.audit_due.set()

    def installed(self, request_id: str) -> bool:
        record = self._current.get(request_id)
        return record is not None and self._fleet.confirmed(record)

    def ready(self) -> bool:
        return all(_in_step(switch) for switch in self._declared.values())

    def status(self) -> dict[str, Any]:
        declared, policing = self._declared, self._network.dataplane.policing
        switches = [
            {
                "name": switch.name,
                "dpid": f"{dpid:016x}",
                "connected": (session := switch.session) is not None,
                "in_step": _in_step(switch),
                "policed": bool(policing and session and session.metered),
                "requests": switch.users,
                "problem": session.problem if session else None,
            }
            for dpid, switch in declared.items()
        ]
        strangers = [
            {"problem": "unknown_switch", "message": f"the topology has no switch with dpid {dpid:016x}"}
            for dpid in list(self._connections)
            if dpid not in declared
        ]
        return {"switches": switches, "cabling": self._cabling.mismatches() + strangers}

    def counters(self, entry: Entry) -> dict[str, Any] | None:
        record = self._record(entry)
        return readings.counters(self._fleet, record) if record else None

    def live_rules(self, entry: Entry) -> readings.Live:
        record = self._record(entry)
        return readings.live(self._fleet, record, self._pause) if record else readings.Live({}, [])

    def close(self) -> None:
        self._closed.set()
        self._installer.stop()
        if self._installer_ended:
            self._installer_ended.wait(PATIENCE)
        for connection in list(self._connections.values()):
            self._disconnect(connection)

    def _record(self, entry: Entry) -> Record | None:
        record = self._current.get(entry.id)
        return record if record and record.entry.realization is entry.realization else None

    def _probe(self) -> None:
        while not self._closed.wait(probes.TICK):
            self._cabling.tick()


def _in_step(switch: Switch) -> bool:
    session = switch.session
    return bool(session and session.vouches_for(identifiers.BASE_TAG) and not session.problem)
