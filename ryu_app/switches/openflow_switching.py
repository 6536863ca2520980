"""Real switches, as the service and the Ryu app see them."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakSet

from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Change, Entry
from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Instance, Network, instance_name
from ryu_app.model.realization import Realization
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import has_walk, serving_dpids
from ryu_app.rules.identifiers import EVERY_TAG
from ryu_app.rules.ports import Port, function_ports, plugs
from ryu_app.service.records.launches import Launch, not_running, recorded_launches
from ryu_app.service.records.probes import FINDINGS, changed_records, recorded_parts
from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import WITHOUT_FAILOVER, Listener, Readiness, Refusal, Switching, Traffic, Wait
from ryu_app.switches import closing_walks, liveness, port_counters, probes, readings, usage
from ryu_app.switches.address_resolution import MAC_RECORDS, AddressResolution
from ryu_app.switches.blocked_ports import BlockedPorts
from ryu_app.switches.foreign_rules import ForeignRule
from ryu_app.switches.health import Health
from ryu_app.switches.learnt_macs import stop_macs, with_macs
from ryu_app.switches.port_tracker import PortTracker, renumbered_dpids, with_ports
from ryu_app.switches.reconciler import KEEPALIVE, Committed, Reconciler
from ryu_app.switches.session import ListedPort, Session
from ryu_app.switches.session_table import SessionTable
from ryu_app.switches.status_rows import stranger, switch_row
from ryu_app.switches.switch import NO_TRACKING, Switch, refusal

_LOG = logging.getLogger("pathfold")
AUDIT_INTERVAL = 10.0  # seconds
_POLL = 0.005  # seconds
_PORTS, _BLOCKED_PORTS = "ports", "blocked_ports"  # keys of what is kept as observed


def _names(listed: Mapping[int, ListedPort]) -> dict[int, str]:
    return {number: port.name for number, port in listed.items()}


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
        self._clock = runtime.clock
        self._listener = Listener()
        self._health = Health(self._report_health, self._clock)
        self._liveness = liveness.Liveness(self._health, self._report_findings, runtime.pause)
        self._probes = probes.Probes(self._health, self._liveness, packets, runtime.pause)
        self._blocked = BlockedPorts(self._health, partial(self._keep, _BLOCKED_PORTS))
        self._ports = PortTracker()
        self._closing = closing_walks.ClosingWalks(self._clock, lambda *walk: self._listener.report_empty(*walk))
        self._usage = usage.Usage(self._clock, runtime.pause)
        self._wiring = threading.RLock()  # over the ports, and all that follows from them
        self._macs: list[Mapping[str, str]] = [{}, {}]  # the learnt ones that are on record: hosts' and functions'
        self._launches: Mapping[Instance, Launch] = {}  # as on record
        self._resting: Mapping[Instance, Launch] = {}  # the instances on demand that are not running
        self._stated: Network  # the committed network, as the topology has it
        self._greeted: WeakSet[Session] = WeakSet()  # whose hosts have been asked
        self.cut_off, self.is_down = self._health.cut_off, self._health.is_down
        self.reconciler = Reconciler(self, audit_interval, runtime)
        self._session_table = SessionTable(self._clock)
        self._sessions = self._session_table.by_dpid
        self._addresses = AddressResolution(
            self._clock, packets, self._health, self.reconciler, self._sessions, self._keep
        )
        self._hosts, self._functions = self._addresses.hosts, self._addresses.functions
        self.next_hops = self._addresses.next_hops
        self.committed: Committed
        self._declared: dict[int, str] = {}
        self._reconciler_ended: threading.Event | None = None
        self._closed = threading.Event()
        self._leads: Callable[[], bool] = lambda: True

    # For the service

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._liveness.recall(*(recorded_parts(finding, listener.observed) for finding in FINDINGS))
        self._blocked.recall(listener.observed(_BLOCKED_PORTS) or ())
        self._health.load(self.committed.network)
        self.stand_by()
        self._runtime.keep_repeating("probes", self._probe, probes.TICK, self._closed)
        self._runtime.keep_repeating("liveness", self._watch, liveness.TICK, self._closed)
        self._runtime.keep_repeating("closing", self._count_connections, closing_walks.TICK, self._closed)
        self._runtime.keep_repeating("usage", self._measure, usage.TICK, self._closed)

    def observe(self, observed: Mapping[str, Any]) -> None:
        with self._wiring:
            before, self._macs = self._macs, [observed.get(key) or {} for key in MAC_RECORDS]
            self._ports.recall(observed.get(_PORTS) or {})
            self._launches = recorded_launches(observed)
            if hasattr(self, "committed"):
                self._follow_launches()
                self._follow_wiring(macs_changed=self._macs != before)

    def on_the_wire(self, network: Network) -> Network:
        return self.committed.network if network is self._stated else with_macs(network, *self._macs)

    def load(self, network: Network, entries: Iterable[Entry]) -> Mapping[str, Wait]:
        old = self.committed.entries if hasattr(self, "committed") else None
        new = {entry.id: entry for entry in entries}
        with self._wiring:
            self._stated = network
            self._declared = {node.dpid: name for name, node in network.nodes.items() if node.dpid}
            self._ports.load(network)
            self._follow_launches()
            self._commit(new)
            self._publish_ports()
        for request_id in new.keys() | (old or {}).keys():
            self._closing.follow(self.committed.network, request_id, new.get(request_id))
        if old is None:
            return self._announce(())
        return self._announce(
            name for name, entry in new.items() if name not in old or old[name].realization is not entry.realization
        )

    def trust_ports(self) -> None:
        with self._wiring:
            self._ports.trust()
            self._follow_wiring()
            self._publish_ports()

    def _follow_launches(self) -> None:
        """Keep probes, verdicts and packets away from the instances on demand that are not running."""
        if (resting := not_running(self._stated, self._launches)) != self._resting:
            self._resting = resting
            parts = frozenset(("function", instance_name(*instance)) for instance in resting)
            self._health.set_resting(parts)  # first, or one that ceases to be silent would be called up
            self._liveness.set_resting(parts)
            self.reconciler.instances_changed()

    def _follow_wiring(
        self, macs_changed: bool = False, listed: Mapping[int, Mapping[int, bool]] | None = None
    ) -> None:
        """Have the rules follow the ports' numbers and the learnt MACs, if any of those have changed."""
        network, renumbering = self.committed.network, self._ports.renumbering()
        if renumbering != network.renumbered or (macs_changed and self._on_the_wire().nodes != network.nodes):
            self._commit(self.committed.entries, listed)
            self.reconciler.changed({})

    def _on_the_wire(self) -> Network:
        return with_macs(with_ports(self._stated, self._ports.renumbering()), *self._macs)

    def _commit(self, entries: dict[str, Entry], listed: Mapping[int, Mapping[int, bool]] | None = None) -> None:
        """Give all parts the network as it is on the wire."""
        network = self._on_the_wire()
        self._load_trackers()
        self._addresses.load(network)
        self.committed = Committed(network, entries)
        self._probes.load(network)
        self._blocked.load(network)
        self._health.load(network, listed)

    def _load_trackers(self) -> None:
        self._addresses.load_trackers(with_ports(self._stated, self._ports.renumbering()), self._macs)

    def _publish_ports(self) -> None:
        """Put the ports on record, and tell each session which of its ports may be used."""
        if (record := self._ports.record()) != (self._listener.observed(_PORTS) or {}):
            self._keep(_PORTS, record)
        for session in list(self._sessions.values()):
            usable, before = frozenset(session.listed.keys() - self._ports.distrusted(session.dpid)), session.ports
            session.ports = usable
            if usable != before and self._stated.dataplane.unmatched == "normal":
                self.reconciler.base_changed(session.dpid)

    def apply(self, changes: Sequence[Change]) -> Mapping[str, Wait]:
        entries = self.committed.entries
        for request_id, _, after in changes:
            if after and after.placed:
                entries[request_id] = after
            else:
                entries.pop(request_id, None)
            self._closing.follow(self.committed.network, request_id, after)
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
        if not (entry and entry.realization and served) or self.awaits_start(entry.realization):
            return False
        served_network, served_entry = served
        if entry.realization is not served_entry.realization or entry.allocation != served_entry.allocation:
            return False
        if not all(self._hosts.settled(network.nodes[host]) for host in _ends(entry)):
            return False
        dpids = serving_dpids(network, entry)
        if served_network is not network and (
            stop_macs(served_network, entry) != stop_macs(network, entry)
            or not renumbered_dpids(served_network, network).isdisjoint(dpids)
        ):
            return False
        switches = [self.reconciler.switches.get(dpid) for dpid in dpids]
        if not has_walk(entry) and any(switch and switch.problem for switch in switches):
            return False  # a rule that drops may be what it has refused
        tags = [each.tag or EVERY_TAG for each in entry.allocation.each]
        return all(switch and switch.vouches_for(tag) for switch in switches for tag in tags)

    def check_instance(self, instance: Instance) -> Readiness:
        network, part = self.committed.network, ("function", instance_name(*instance))
        if instance not in network.on_demand:
            return "unknown"
        server = network.nodes[instance[0]]
        ports = function_ports(network, server, server.functions[instance[1]])
        if not all(dpid in self._sessions and self._is_usable(dpid) for dpid, _ in ports):
            return "unknown"
        if not all(map(self._health.state, ports)):
            return "no_ports"
        if self._liveness.check(part, self.reconciler.switches):
            return "up"
        return "no_probes" if part in self._liveness.proven else "unchecked"

    def _is_usable(self, dpid: int) -> bool:
        switch = self.reconciler.switches.get(dpid)
        return bool(switch and switch.usable)

    def sends_to(self, instance: Instance) -> bool:
        return self.reconciler.sends_to(instance)

    def ready(self) -> bool:
        return all(map(self._in_step, self._declared)) and self.reconciler.tree.ready

    def _in_step(self, dpid: int) -> bool:
        switch = self.reconciler.switches.get(dpid)
        current = self.reconciler.network is self.committed.network
        return bool(current and switch and switch.in_step and switch.session is self._sessions.get(dpid))

    def status(self) -> dict[str, Any]:
        declared = self._declared
        switches = [self._switch_view(dpid, name) for dpid, name in declared.items()]
        with self._wiring:
            cabling = self._ports.mismatches()
            absent = {dpid: name for dpid, name in declared.items() if dpid not in self._sessions}
            strangers = [stranger(dpid, absent, self._ports) for dpid in list(self._sessions) if dpid not in declared]
        cabling += self._blocked.mismatches(self.reconciler.switches)
        cabling += self._probes.mismatches() + self._hosts.mismatches()
        resting, proven = {instance_name(*at) for at in self._resting}, self._liveness.proven
        cabling += self._functions.mismatches(lambda name: name in resting or ("function", name) in proven) + strangers
        health = {"held_down": self._health.held_down(), "standby_links": self._health.standby_links()}
        return {"switches": switches, "cabling": cabling} | health

    def _switch_view(self, dpid: int, name: str) -> dict[str, Any]:
        row = {
            "name": name,
            "dpid": f"{dpid:016x}",
            "connected": dpid in self._sessions,
            "in_step": self._in_step(dpid),
        }
        return row | switch_row(self.reconciler.switches.get(dpid), self.committed.network.dataplane.policing)

    def counters(self, entry: Entry) -> dict[str, Any] | None:
        network = self._network_of(entry)
        return readings.counters(self.reconciler.switches, network, entry) if network else None

    def traffic(self, request_ids: Iterable[str]) -> Traffic:
        return self._usage.traffic(self.reconciler.switches, self.committed, request_ids)

    def unmatched(self, ask: Iterable[str] = ()) -> dict[str, Any]:
        network, switches = self.committed.network, self.reconciler.switches
        asked = {dpid: name for name in ask if name in network.nodes and (dpid := network.nodes[name].dpid)}
        silent = port_counters.read_unmatched(switches, asked)
        return {"ports": port_counters.unmatched_view(switches, network), "unanswered": [asked[n] for n in silent]}

    def foreign_rules(self) -> Mapping[str, Sequence[ForeignRule]]:
        return {switch.name: switch.outranked_by for switch in list(self.reconciler.switches.values())}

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
        self._leads = leads
        self._hosts.learnt, self._functions.learnt = {}, {}
        self._load_trackers()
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
        session = Session(datapath, self._clock, self._leads)
        session.on_frame = partial(self._hear_probe, session)
        if name := self._declared.get(session.dpid):
            _LOG.info("switch %s is connected", name)
        else:
            _LOG.warning(
                "a switch with dpid %#x has connected, but the topology has none; it is left alone", session.dpid
            )

        def take_ports(listed: dict[int, ListedPort]) -> None:
            self._probes.heard_from(session.dpid)
            self._list_ports(session, listed)

        self._session_table.add(session, take_ports, self.reconciler.connected)

    def on_disconnect(self, datapath: Any) -> None:
        """Take the end of a connection. Nothing is reported as down, since the switch may still forward."""
        if session := self._session_table.of(datapath):
            self._session_table.remove(session)
            self.reconciler.disconnected(session)
            with self._wiring:
                self._ports.forget_switch(session.dpid)
            if session.dpid in self._declared and not self._closed.is_set():
                _LOG.warning("switch %s has lost its control connection", self._declared[session.dpid])

    def on_reply(self, message: Any) -> None:
        """Take a reply or an error."""
        if session := self._session_table.of(message.datapath):
            session.take_reply(message)

    def on_port_status(self, message: Any) -> None:
        """Take news of a port."""
        session = self._session_table.of(message.datapath)
        if not (session and session.has_listed):
            return
        port = session.dpid, message.desc.port_no
        was_up = self._health.state(port)
        self._list_ports(session, self._session_table.ports_after(session, message))
        if self._health.state(port) and not was_up:
            self._hosts.expect_address_check(port)
            self._addresses.greet(port)

    def _list_ports(self, session: Session, listed: dict[int, ListedPort]) -> None:
        """Take all of a switch's ports. Health must not judge their states by the numbers that they had before."""
        renamed = not session.has_listed or _names(listed) != _names(session.listed)
        states = {number: port.up for number, port in listed.items()}
        with self._wiring:
            session.listed, session.has_listed = listed, True
            if renamed:
                self._ports.describe(session.dpid, _names(listed))
                self._follow_wiring(listed={session.dpid: states})
                self._publish_ports()
            self._health.describe(session.dpid, states)

    def _hear_probe(self, session: Session, cookie: int, port: int, frame: bytes) -> bool:
        """Return whether a frame is a probe or an echo. Other apps do not get those, since they might flood them."""
        at = session.dpid, port
        if session.closed:
            return False
        return self._blocked.hear(at, frame) or (cookie == identifiers.BASE_COOKIE and self._probes.hear(at, frame))

    def on_packet_in(self, message: Any) -> None:
        """Take a frame that a switch sent up, in which a node asks or says something about addresses."""
        session = self._session_table.of(message.datapath)
        if session and message.cookie == identifiers.BASE_COOKIE:
            self._addresses.hear(session, message.match["in_port"], bytes(message.data))

    # For the reconciler, the probes and the ports' health

    def awaits_start(self, made: Realization | None) -> bool:
        resting = self._resting
        return bool(resting and made and not resting.keys().isdisjoint(made.needed_instances))

    def is_intact(self, made: Realization) -> bool:
        if any(instance in self._resting for walk in made.walks for instance in walk.instances):
            return False
        parts = [("link", link) for share in made.shares for segment in share.segments for link in segment.links]
        parts += [("function", instance_name(*instance)) for share in made.shares for instance in share.instances]
        return not any(map(self._health.has_failed, parts))

    def on_refusal(self, refused: Refusal) -> None:
        self._listener.report_refusal(refused)

    def on_audited(self, switch: Switch) -> None:
        if switch.network:
            self._health.set_forwarding(switch.dpid, True)
            self._listener.report_limit(Limit(switch.name, "meter_ids"), switch.highest_request_meter)
            tracking = Limit(switch.name, "tracking")
            self._listener.report_limit(
                tracking, None if switch.tracks_connections else 0, refusal(switch.name, NO_TRACKING)
            )
            lacking = set(self._listener.observed(WITHOUT_FAILOVER) or ())
            if (switch.name in lacking) == switch.fast_failover:
                self._listener.report_observed(WITHOUT_FAILOVER, sorted(lacking ^ {switch.name}))
            self._liveness.greet(switch.dpid, self.reconciler.switches)
            if switch.session and switch.session not in self._greeted:
                self._greeted.add(switch.session)
                for port in switch.ports:
                    self._addresses.greet((switch.dpid, port))

    def _unnamed_ports(self) -> dict[Port, str]:
        named = plugs(self.committed.network)
        return {
            (dpid, number): f"{self._declared.get(dpid)} port {port.name!r}"
            for dpid, session in list(self._sessions.items())
            for number, port in session.listed.items()
            if dpid in named and number in session.ports and number not in named[dpid]
        }

    def _keep(self, key: str, value: Any) -> None:
        self._listener.report_observed(key, value)

    def _report_health(self, verdicts: Mapping[Part, bool | None]) -> None:
        self._listener.report_health(verdicts)

    def _report_findings(self) -> None:
        for finding, parts in zip(FINDINGS, (self._liveness.proven, self._liveness.silent), strict=True):
            for key, names in changed_records(finding, parts, self._listener.observed).items():
                self._listener.report_observed(key, names)

    def _watch(self) -> None:
        self._liveness.tick(self.reconciler.switches)
        self._blocked.tick(self.reconciler.switches)
        self._health.tick()
        self.next_hops.tick()
        self._hosts.ask_awaited()

    def _count_connections(self) -> None:
        self._closing.tick(self.reconciler.switches, self.installed)

    def _measure(self) -> None:
        self._usage.tick(self.reconciler.switches, self.committed)

    def _probe(self) -> None:
        self._probes.tick(self.reconciler.switches)
        self._hosts.tick()
        if self.committed.network.dataplane.unmatched != "drop":
            self._hosts.search(self._unnamed_ports)
        starting = {instance_name(*at) for at, launch in self._resting.items() if launch.state == "starting"}
        self._functions.tick(lambda name: name in starting or ("function", name) in self._liveness.silent)
        self._session_table.end_stalled_greetings()
