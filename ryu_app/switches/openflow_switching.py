"""Real switches, as the service and the Ryu app see them."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakSet

from ryu_app.admission.state.entry import Change, Entry
from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Network, Node
from ryu_app.rules import identifiers
from ryu_app.rules.base_rules import PUNT_BURST, PUNT_RATE
from ryu_app.rules.compiler import dpids_of, has_walk
from ryu_app.rules.identifiers import EVERY_TAG
from ryu_app.rules.ports import Port
from ryu_app.service.records.probes import FINDINGS, changed_records, recorded_parts
from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import WITHOUT_FAILOVER, Listener, Refusal, Switching, Wait
from ryu_app.switches import liveness, port_counters, probes, readings
from ryu_app.switches.health import Health, port_is_up
from ryu_app.switches.host_tracker import HostTracker, end_macs, with_macs
from ryu_app.switches.neighbours import Neighbours
from ryu_app.switches.reconciler import HANG_UP_AFTER, KEEPALIVE, Committed, Reconciler
from ryu_app.switches.session import Session
from ryu_app.switches.switch import Switch

_LOG = logging.getLogger("pathfold")
AUDIT_INTERVAL = 10.0  # seconds
_POLL = 0.005  # seconds
_MACS = "host_macs"  # a key among what the service keeps as observed


def unknown_switch(dpid: int) -> dict[str, str]:
    """Return the mismatch for a switch that has connected, and that the topology does not name."""
    return {"problem": "unknown_switch", "message": f"the topology has no switch with dpid {dpid:016x}"}


def _ends(entry: Entry | None) -> list[str]:
    """Return the two hosts whose MAC addresses an entry's rules deliver with, if it has a walk."""
    made = entry.realization if entry else None
    return [made.stops[0].node, made.stops[-1].node] if made and made.segments else []


class OpenFlowSwitching(Switching):
    """Keeps OpenFlow 1.3 switches in step with the committed requests. The app calls ``on_*`` with its events.

    ``packets`` is the framework's packet library.
    """

    def __init__(
        self,
        runtime: Runtime,
        packets: Any,
        audit_interval: float = AUDIT_INTERVAL,
    ) -> None:
        self._runtime = runtime
        self._packets = packets
        self._clock = runtime.clock
        self._listener = Listener()
        self._health = Health(self._report_health, self._clock)
        self._liveness = liveness.Liveness(self._health, self._report_findings, runtime.pause)
        self._probes = probes.Probes(self._health, self._liveness, packets, runtime.pause)
        self._marks_live: set[int] = set()  # the switches that have shown a port as live
        self._hosts = HostTracker(self._clock, self._ask_host, self._report_macs)
        self._macs: Mapping[str, str] = {}  # the learnt ones that are on record
        self._stated: Network | None = None  # the committed network, without those
        self._greeted: WeakSet[Session] = WeakSet()  # whose hosts have been asked
        self.cut_off, self.is_down = self._health.cut_off, self._health.is_down
        self.reconciler = Reconciler(self, audit_interval, runtime)
        self.committed: Committed
        self._neighbours: Neighbours
        self._declared: dict[int, str] = {}
        self._sessions: dict[int, Session] = {}
        self._greeting: dict[Session, float] = {}  # since when
        self._allowance: dict[Port, tuple[float, float]] = {}  # kbit that a port may still have answered, and when
        self._reconciler_ended: threading.Event | None = None
        self._closed = threading.Event()
        self._leads: Callable[[], bool] = lambda: True

    # For the service

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._liveness.recall(*(recorded_parts(finding, listener.observed) for finding in FINDINGS))
        self._health.load(self.committed.network)
        self.stand_by()
        self._runtime.keep_repeating("probes", self._probe, probes.TICK, self._closed)
        self._runtime.keep_repeating("liveness", self._watch, liveness.TICK, self._closed)

    def observe(self, observed: Mapping[str, Any]) -> None:
        before, self._macs = self._macs, observed.get(_MACS) or {}
        if self._stated and self._macs != before:
            network = with_macs(self._stated, self._macs)
            if network.nodes != self.committed.network.nodes:
                self._neighbours = Neighbours(network, self._packets)
                self.committed = self.committed._replace(network=network)
                self.reconciler.changed({})

    def on_the_wire(self, network: Network) -> Network:
        return self.committed.network if network is self._stated else with_macs(network, self._macs)

    def load(self, network: Network, entries: Iterable[Entry]) -> Mapping[str, Wait]:
        old = self.committed.entries if hasattr(self, "committed") else None
        new = {entry.id: entry for entry in entries}
        self._hosts.load(network, self._macs)
        self._stated, network = network, with_macs(network, self._macs)
        self.committed = Committed(network, new)
        self._declared = {node.dpid: name for name, node in network.nodes.items() if node.dpid}
        self._neighbours = Neighbours(network, self._packets)
        self._probes.load(network)
        self._health.load(network)
        if old is None:
            return self._announce(())
        return self._announce(
            name for name, entry in new.items() if name not in old or old[name].realization is not entry.realization
        )

    def apply(self, changes: Sequence[Change]) -> Mapping[str, Wait]:
        entries = self.committed.entries
        for request_id, _, after in changes:
            if after and after.placed:
                entries[request_id] = after
            else:
                entries.pop(request_id, None)
        return self._announce(c.id for c in sorted(changes, key=lambda c: bool(c.after and c.after.accepted)))

    def _announce(self, request_ids: Iterable[str]) -> Mapping[str, Wait]:
        waiters = {request_id: threading.Lock() for request_id in request_ids}
        for waiter in waiters.values():
            waiter.acquire()
        waits = {request_id: partial(self._wait, waiter, request_id) for request_id, waiter in waiters.items()}
        self.reconciler.changed(waiters)
        return waits

    def _wait(self, waiter: threading.Lock, request_id: str, seconds: float) -> None:
        """Wait for the switches, and then for a host's MAC that is just being learnt."""
        deadline = time.monotonic() + seconds
        if waiter.acquire(timeout=seconds):
            waiter.release()
        entry = self.committed.entries.get(request_id)
        while any(map(self._hosts.recently_changed, _ends(entry))) and time.monotonic() < deadline:
            if self.installed(request_id):
                return
            time.sleep(_POLL)

    def installed(self, request_id: str) -> bool:
        """Return whether the switches have confirmed a request's committed rules. For any thread, with no lock.

        That is safe because each step reads one reference or looks up one key, nothing shared is iterated over, and
        entries and networks never change. An entry is only looked up in a network that has its hosts: the committed
        pair is read at once, and ``Deployment.served`` gives a pair that fits. A reconciler that starts over replaces
        its switches before its deployments, which are read here in the other order, so a deployment that is only
        assumed never meets a switch that was audited before. The answer may be out of date once it is returned.
        """
        if not self._sessions and self._declared:
            return False
        network, entries = self.committed
        entry, deployment = entries.get(request_id), self.reconciler.deployments.get(request_id)
        served = deployment.served() if deployment else None
        if not (entry and entry.realization and served):
            return False
        served_network, served_entry = served
        if entry.realization is not served_entry.realization or entry.allocation != served_entry.allocation:
            return False
        if not all(self._hosts.settled(network.nodes[host]) for host in _ends(entry)):
            return False
        if served_network is not network and end_macs(served_network, entry) != end_macs(network, entry):
            return False
        switches = [self.reconciler.switches.get(dpid) for dpid in dpids_of(network, entry)]
        if not has_walk(entry) and any(switch and switch.problem for switch in switches):
            return False  # a rule that drops may be what it has refused
        return all(switch and switch.vouches_for(entry.allocation.tag or EVERY_TAG) for switch in switches)

    def ready(self) -> bool:
        return all(map(self._in_step, self._declared))

    def _in_step(self, dpid: int) -> bool:
        switch = self.reconciler.switches.get(dpid)
        current = self.reconciler.network is self.committed.network
        return bool(current and switch and switch.in_step and switch.session is self._sessions.get(dpid))

    def status(self) -> dict[str, Any]:
        declared = self._declared
        strangers = [unknown_switch(dpid) for dpid in list(self._sessions) if dpid not in declared]
        switches = [self._switch_view(dpid, name) for dpid, name in declared.items()]
        cabling = self._probes.mismatches() + self._hosts.mismatches() + strangers
        return {"switches": switches, "cabling": cabling, "held_down": self._health.held_down()}

    def _switch_view(self, dpid: int, name: str) -> dict[str, Any]:
        switch = self.reconciler.switches.get(dpid)
        return {
            "name": name,
            "dpid": f"{dpid:016x}",
            "connected": dpid in self._sessions,
            "in_step": self._in_step(dpid),
            "policed": bool(self.committed.network.dataplane.policing and switch and switch.metered),
            "fast_failover": switch.fast_failover if switch and switch.session else None,
            "pipeline": switch.pipelined if switch and switch.session else None,
            "answers_neighbours": bool(switch and switch.answers_neighbours),
            "requests": switch.users if switch else 0,
            "problem": switch.problem if switch else None,
            "notes": switch.notes() if switch else [],
        }

    def counters(self, entry: Entry) -> dict[str, Any] | None:
        network = self._network_of(entry)
        return readings.counters(self.reconciler.switches, network, entry) if network else None

    def unmatched(self, ask: Iterable[str] = ()) -> dict[str, Any]:
        network, switches = self.committed.network, self.reconciler.switches
        asked = {dpid: name for name in ask if name in network.nodes and (dpid := network.nodes[name].dpid)}
        silent = port_counters.read_unmatched(switches, asked)
        return {"ports": port_counters.unmatched_view(switches, network), "unanswered": [asked[n] for n in silent]}

    def live_rules(self, entry: Entry) -> readings.Live:
        if not (network := self._network_of(entry)):
            return readings.Live({}, [])
        others = list(self.committed.entries.values())
        tables = readings.tables(self.reconciler.switches, network, entry)
        return readings.Live(tables, readings.shadows(network, entry, others, self._runtime.pause))

    def _network_of(self, entry: Entry) -> Network | None:
        """Return the network, unless the entry has moved or left since it was read."""
        network, entries = self.committed
        return network if (now := entries.get(entry.id)) and now.realization is entry.realization else None

    def close(self) -> None:
        self._closed.set()
        self.reconciler.stop()
        if self._reconciler_ended:
            self._reconciler_ended.wait(KEEPALIVE)
        for session in list(self._sessions.values()):
            session.close()

    # For mastership.py

    def name_of(self, dpid: int) -> str | None:
        """Return the topology's name for a switch."""
        return self._declared.get(dpid)

    def stand_by(self) -> None:
        """Have the reconciler follow the committed state. Until a switch connects, that sends nothing."""
        if not self._reconciler_ended:
            self._reconciler_ended = self._runtime.keep_running("reconciler", self.reconciler.run)

    def take_over(self, listener: Listener, leads: Callable[[], bool]) -> None:
        """As ``start``, after standing by. Nothing is sent once ``leads`` returns False."""
        assert self._stated
        self._leads = leads
        self._hosts.learnt = {}
        self._hosts.load(self._stated, self._macs)
        self.start(listener)

    def step_down(self) -> None:
        """Stop for good, without waiting, once ``leads`` returns False."""
        self._listener = Listener()
        self._closed.set()
        for session in list(self._sessions.values()):
            self.on_disconnect(session.datapath)
        self.reconciler.retire()

    # For the app

    def on_connect(self, datapath: Any) -> None:
        """Take a switch that has finished its handshake. It replaces any earlier connection with that dpid."""
        if earlier := self._sessions.get(datapath.id):
            self.on_disconnect(earlier.datapath)
        self._sessions[datapath.id] = session = Session(datapath, self._clock, self._leads)
        self._greeting[session] = self._clock()
        if name := self._declared.get(session.dpid):
            _LOG.info("switch %s is connected", name)
        else:
            _LOG.warning(
                "a switch with dpid %#x has connected, but the topology has none; it is left alone", session.dpid
            )

        def describe(ports: list[Any]) -> None:
            session.ports = frozenset(port.port_no for port in ports)
            self._probes.heard_from(session.dpid)
            self._marks_live.discard(session.dpid)
            self._health.describe(session.dpid, self._port_states(session, ports).items())

        def greeted() -> None:
            self._greeting.pop(session, None)
            self.reconciler.connected(session)

        session.greet(describe, greeted)

    def on_disconnect(self, datapath: Any) -> None:
        """Take the end of a connection. Nothing is reported as down, since the switch may still forward."""
        if session := self._session_of(datapath):
            del self._sessions[session.dpid]
            self._greeting.pop(session, None)
            session.close()
            self.reconciler.disconnected(session)
            if session.dpid in self._declared and not self._closed.is_set():
                _LOG.warning("switch %s has lost its control connection", self._declared[session.dpid])

    def on_reply(self, message: Any) -> None:
        """Take a reply or an error."""
        if session := self._session_of(message.datapath):
            session.take_reply(message)

    def on_port_status(self, message: Any) -> None:
        """Take news of a port."""
        if session := self._session_of(message.datapath):
            ofp = session.datapath.ofproto
            up = None if message.reason == ofp.OFPPR_DELETE else self._port_states(session, [message.desc]).popitem()[1]
            port, ports = (session.dpid, message.desc.port_no), session.ports
            was_up = self._health.state(port)
            self._health.set_port(*port, up)
            session.ports = ports - {port[1]} if up is None else ports | {port[1]}
            if session.ports != ports and self.committed.network.dataplane.unmatched == "normal":
                self.reconciler.ports_changed(session)
            if up and not was_up:
                self._hosts.greet(port)

    def on_packet_in(self, message: Any) -> None:
        """Take a frame that a switch sent up: a probe, or what a node asks or says about addresses."""
        session = self._session_of(message.datapath)
        if not session or message.cookie != identifiers.BASE_COOKIE:
            return
        at, frame = (session.dpid, message.match["in_port"]), bytes(message.data)
        if self._probes.hear(at, frame) or not self._within_allowance(at, len(frame)):
            return
        if not (said := self._neighbours.read(frame)):
            return
        self._hosts.hear(at, said)
        switch = self.reconciler.switches.get(session.dpid)
        answered = said.version == 4 and switch and switch.answers_neighbours and switch.in_step
        if not answered and (reply := self._neighbours.answer(at, said)):
            session.send_frame(at[1], reply)

    def _port_states(self, session: Session, ports: list[Any]) -> dict[int, bool]:
        """Return whether each port is up. Not all switches use the mark for live ports, so it counts once seen."""
        ofp = session.datapath.ofproto
        if any(port.state & ofp.OFPPS_LIVE for port in ports):
            self._marks_live.add(session.dpid)
        return {port.port_no: port_is_up(port, ofp, session.dpid in self._marks_live) for port in ports}

    def _session_of(self, datapath: Any) -> Session | None:
        session = self._sessions.get(datapath.id)
        return session if session and session.datapath is datapath else None

    def _within_allowance(self, port: Port, size: int) -> bool:
        """Hold a port to the rate of its meter here too, for a switch that has none."""
        now = self._clock()
        left, then = self._allowance.get(port, (PUNT_BURST, now))
        left, kbits = min(PUNT_BURST, left + (now - then) * PUNT_RATE), size / 125
        self._allowance[port] = left - kbits * (left >= kbits), now
        return left >= kbits

    # For the reconciler, the probes and the ports' health

    def on_refusal(self, refusal: Refusal) -> None:
        self._listener.report_refusal(refusal)

    def on_audited(self, switch: Switch) -> None:
        if switch.network:
            self._health.set_forwarding(switch.dpid, True)
            self._listener.report_meter_ids(switch.name, switch.highest_request_meter)
            lacking = set(self._listener.observed(WITHOUT_FAILOVER) or ())
            if (switch.name in lacking) == switch.fast_failover:
                self._listener.report_observed(WITHOUT_FAILOVER, sorted(lacking ^ {switch.name}))
            self._liveness.greet(switch.dpid, self.reconciler.switches)
            if switch.session and switch.session not in self._greeted:
                self._greeted.add(switch.session)
                for port in switch.ports:
                    self._hosts.greet((switch.dpid, port))

    def _ask_host(self, at: Port, host: Node, version: int) -> bool:
        switch = self.reconciler.switches.get(at[0])
        session = switch.session if switch and switch.audited and self._health.state(at) else None
        if session:
            session.send_frame(at[1], self._neighbours.question(host, version))
        return session is not None

    def _report_macs(self, macs: dict[str, str]) -> None:
        self._listener.report_observed(_MACS, macs)

    def _report_health(self, verdicts: Mapping[Part, bool | None]) -> None:
        self._listener.report_health(verdicts)

    def _report_findings(self) -> None:
        for finding, parts in zip(FINDINGS, (self._liveness.proven, self._liveness.silent), strict=True):
            for key, names in changed_records(finding, parts, self._listener.observed).items():
                self._listener.report_observed(key, names)

    def _watch(self) -> None:
        self._liveness.tick(self.reconciler.switches)
        self._health.tick()

    def _probe(self) -> None:
        self._probes.tick(self.reconciler.switches)
        self._hosts.tick()
        for session, since in list(self._greeting.items()):
            if self._clock() > since + HANG_UP_AFTER and not session.closed:
                _LOG.warning("the switch with dpid %#x does not answer; hanging up", session.dpid)
                session.close()
