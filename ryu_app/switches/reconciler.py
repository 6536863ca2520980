"""The one thread that changes switches. It works from the committed state, and never waits for any one switch.

Each changed request is a rollout, and each switch has an audit: coroutines that wait only for the switches that they
need. All else is derived, so after an exception the reconciler starts over, as after a restart.
"""

from __future__ import annotations

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Instance, Link, Network
from ryu_app.model.realization import Realization
from ryu_app.rules.address_classes import reclassed
from ryu_app.rules.ambiguity import forgets
from ryu_app.rules.base_rules import BaseProgram
from ryu_app.rules.compiler import has_walk
from ryu_app.rules.flows import RuleKey
from ryu_app.rules.identifiers import BASE_TAG
from ryu_app.rules.loops import Cable
from ryu_app.rules.ports import plugs
from ryu_app.service.runtime import Runtime, many_objects
from ryu_app.service.switching import Refusal
from ryu_app.switches import spanning_tree
from ryu_app.switches.audit import Audit, UnreadableError
from ryu_app.switches.deployment import Deployment, Fabric
from ryu_app.switches.fast_reroute import FastReroute
from ryu_app.switches.handover import Handover
from ryu_app.switches.learnt_macs import stop_macs
from ryu_app.switches.next_hops import NextHops
from ryu_app.switches.openflow import Flow, FlowKey
from ryu_app.switches.port_tracker import renumbered_dpids, renumbered_ports
from ryu_app.switches.rollout import IN_FLIGHT, Rollout, rollout_of
from ryu_app.switches.session import Session
from ryu_app.switches.switch import Switch
from ryu_app.switches.tasks import Scheduler, Steps, Task

_LOG = logging.getLogger("pathfold")
# Seconds.
KEEPALIVE = 2.0  # between barriers to an idle switch, and without an answer before it counts as silent
HANG_UP_AFTER = 10.0  # more without an answer
RETRY_AFTER_FAULT = 0.5  # after an exception
_COUNT_INTERVAL = 0.5  # between two counts of a switch's rules, at least
_AUDIT_GAP = 0.05  # between two audits of a switch, at least
_REST_PER_RULE = 0.001  # between periodic audits, for each rule on any switch: about 20 times their cost
_TASKS_PER_FLUSH = 25  # so that the switches work on the first of many changes while the rest are prepared


class Committed(NamedTuple):
    """The network, and the entries that need rules. Only the writer changes ``entries``."""

    network: Network
    entries: dict[str, Entry]


class Observer(Protocol):
    """What the reconciler reports to, and asks."""

    committed: Committed
    next_hops: NextHops

    def on_refusal(self, refused: Refusal) -> None:
        """A switch will not carry an entry."""

    def on_audited(self, switch: Switch) -> None:
        """A switch has been brought in step."""

    def cut_off(self, dpid: int) -> bool:
        """Return whether a switch is known to pass no packets."""

    def is_down(self, link: str) -> bool:
        """Return whether a link is known to have failed."""

    def is_intact(self, made: Realization) -> bool:
        """Return whether its instances run, and no link or function of a realization's shares is known to be down."""

    def awaits_start(self, made: Realization | None) -> bool:
        """Return whether a realization needs an instance on demand that is not running."""


class Reconciler:
    """``changed``, ``connected`` and ``disconnected`` come from any thread. Others may read, but change nothing."""

    def __init__(self, observer: Observer, audit_interval: float, runtime: Runtime) -> None:
        self._observer = observer
        self._audit_interval = audit_interval
        self._pause = runtime.pause
        self._clock = runtime.clock
        self._inbox: queue.Queue[Callable[[], None]] = queue.Queue()
        self._sessions: dict[int, Session] = {}  # the greeted ones, also of switches that the topology does not name
        self._waiters: dict[str, list[threading.Lock]] = {}
        self._stopping = False
        self._forget()

    def _forget(self) -> None:
        self.network: Network | None = None  # the one that it has taken up
        self.switches: dict[int, Switch] = {}
        self.deployments: dict[str, Deployment] = {}  # after the switches, for ``OpenFlowSwitching.installed``
        self._scheduler = Scheduler(self._clock)
        self.tree, self._tree_keeper = spanning_tree.SpanningTree(self._clock), Task()
        self._unflushed: dict[Switch, None] = {}
        self._sizes: dict[int, int] = {}
        self._keeps_stale_rules = True
        self._never_connected: set[int] = set()
        observer = self._observer
        self._fabric = Fabric(
            self._scheduler,
            Handover(),
            self.switches,
            observer.cut_off,
            observer.on_refusal,
            self._gone,
            observer.awaits_start,
            observer.is_intact,
        )

    def changed(self, waiters: dict[str, threading.Lock]) -> None:
        """Say that the committed state has changed, for these ids or as a whole. Each lock is released in time."""
        self._inbox.put(partial(self._take_up, waiters))

    def connected(self, session: Session) -> None:
        """Take a session that has been greeted."""
        self._inbox.put(partial(self._set_session, session, session))

    def disconnected(self, session: Session) -> None:
        """Take the end of a session."""
        self._inbox.put(partial(self._set_session, session, None))

    def base_changed(self, dpid: int) -> None:
        """Say that a switch has gained or lost a port, or something else that its base rules may name."""
        if (switch := self.switches.get(dpid)) and (session := self._sessions.get(dpid)):
            self._post(switch, session, switch.request_audit)

    def instances_changed(self) -> None:
        """Say that an instance on demand may have come up."""
        self._inbox.put(self._follow_instances)

    def sends_to(self, instance: Instance) -> bool:
        """Return whether a walk through an instance may be on the switches. For any thread."""
        return any(deployment.sends_to(instance) for deployment in list(self.deployments.values()))

    def stop(self) -> None:
        """End ``run`` once the changes in hand have been confirmed, or cannot be."""
        self._inbox.put(partial(setattr, self, "_stopping", True))

    def retire(self) -> None:
        """End ``run`` now, and let go of all requests: they hang in cycles, which the collector may never see."""

        def let_go() -> None:
            for deployment in self.deployments.values():
                if deployment.rollout:
                    deployment.rollout.release_waiters()
            for switch in self.switches.values():
                switch.forget_users()
            self.deployments.clear()
            self._forget()
            self._observer.committed = self._observer.committed._replace(entries={})
            self._stopping = True

        self._inbox.put(let_go)

    def run(self) -> None:
        """The body of the thread."""
        while not (self._stopping and self._at_rest()):
            try:
                self.step(wait=True)
            except Exception:
                _LOG.exception("the reconciler failed, and starts over from the committed state")
                self.start_over()
                time.sleep(RETRY_AFTER_FAULT * (not self._stopping))
            self._pause()

    def start_over(self) -> None:
        """Forget all but the committed state and the sessions."""
        for deployment in self.deployments.values():
            if deployment.rollout:
                deployment.rollout.release_waiters()
        self._forget()
        self.changed({})

    def step(self, wait: bool = False) -> bool:
        """Take the news, run some tasks and send what they changed. Return whether there is more to do at once."""
        if wait and (idle := self._scheduler.idle_for()) != 0:
            try:
                news = self._inbox.get(timeout=idle)
            except queue.Empty:
                pass
            else:
                news()
        for _ in range(self._inbox.qsize()):
            self._inbox.get_nowait()()
        self._scheduler.run(_TASKS_PER_FLUSH)
        more = self._scheduler.idle_for() == 0
        self._flush(more)
        return more or not self._inbox.empty()

    def _flush(self, more_to_do: bool) -> None:
        woken, self._fabric.handover.woken = self._fabric.handover.woken, []
        for rollout in woken:
            rollout.take_freed_slots()
        unflushed, self._unflushed = self._unflushed, {}
        for switch in unflushed:
            if switch.audited and not switch.damaged:
                switch.flush(self._on_barrier)
        if unflushed and more_to_do:
            time.sleep(0)  # lets the threads that send have their turn

    def _at_rest(self) -> bool:
        return not any(switch.awaited and switch.usable for switch in self.switches.values()) and not self.step()

    # The committed state

    def _follow_instances(self) -> None:
        self._scheduler.fire(self._fabric.started)
        if partly_served := self._fabric.partly_served:
            self._fabric.partly_served = set()
            self._take_up({}, sorted(partly_served))

    def _take_up(self, waiters: dict[str, threading.Lock], others: Iterable[str] = ()) -> None:
        network, entries = self._observer.committed
        ids: Iterable[str] = [*waiters, *others]
        try:
            if self.network and network is not self.network and self._changes_all_rules(self.network, network):
                self.start_over()  # every request's rules may be other ones, which only an audit can sort out
            if not self.network:
                self._assume(network, entries.copy())
            elif network is not self.network:
                self._set_network(network)
                ids = dict.fromkeys([*waiters, *self.deployments, *entries.copy()])
            aims = {request_id: entries.get(request_id) for request_id in ids}
            sent = self._reroute_at_once(network, aims)
            rollouts = {request_id: self._aim(request_id, entry) for request_id, entry in aims.items()}
            # Departures go last, so that a request which takes over their packets has reserved those first.
            for request_id in sorted(rollouts, key=lambda each: aims[each] is None):
                if rollout := rollouts[request_id]:
                    rollout.start(sent.get(request_id))
            for request_id in list(waiters):
                if (deployment := self.deployments.get(request_id)) and deployment.rollout:
                    deployment.rollout.tell(waiters.pop(request_id))
        finally:
            for waiter in waiters.values():
                waiter.release()

    def _changes_all_rules(self, old: Network, new: Network) -> bool:
        renumbered = (self.switches[dpid] for dpid in renumbered_dpids(old, new) & self.switches.keys())
        if any(switch.users for switch in renumbered) and not self._only_moves_unused_instances(old, new):
            return True
        return old.dataplane.unmatched != new.dataplane.unmatched or reclassed(old, new)

    def _only_moves_unused_instances(self, old: Network, new: Network) -> bool:
        """Return whether all the ports with new numbers are of instances on demand that no rule leads to as yet."""
        moved = {(switch, new.renumbered.get((switch, port), port)) for switch, port in renumbered_ports(old, new)}
        for server, function in new.on_demand:
            ports = new.function_ports(new.nodes[server], new.nodes[server].functions[function])
            if not (moved.isdisjoint(ports) or self.sends_to((server, function))):
                moved.difference_update(ports)
        return not moved

    def _reroute_at_once(self, network: Network, aims: dict[str, Entry | None]) -> dict[str, list[RuleKey]]:
        """Send the rules of the requests that a fast reroute can move, and return their keys."""
        fast, sent = None, {}
        for request_id, entry in aims.items():
            deployment = self.deployments.get(request_id)
            if entry and deployment and not self._observer.awaits_start(entry.realization):
                fast = fast or FastReroute(self._fabric, network, self._observer.is_down)
                if keys := fast.send(deployment, entry):
                    sent[request_id] = keys
                    if len(sent) % _TASKS_PER_FLUSH == 0:
                        self._flush(more_to_do=True)
        if sent:
            self._flush(more_to_do=True)
        return sent

    def _assume(self, network: Network, entries: dict[str, Entry]) -> None:
        """Take it that an earlier run installed all it could. The first audits will show what it did not."""
        self._declare(network)
        with many_objects(len(entries)):
            for entry in entries.values():
                self._pause()
                self._record(self._assumed(entry.id, network, entry), 1)
        self._set_network(network)

    def _assumed(self, request_id: str, network: Network, entry: Entry | None) -> Deployment:
        """Return the deployment that an earlier run would have left for an entry."""
        return Deployment(self._fabric, request_id, network, entry and (self._fabric.ready_part(entry) or entry))

    def _record(self, deployment: Deployment, sign: int) -> None:
        """Count a deployment as being on the switches, or with ``sign`` -1 no longer, and send nothing."""
        handover = self._fabric.handover
        load = handover.load_of(deployment.network, deployment.entry)
        if sign > 0:
            self.deployments[deployment.id] = deployment
            handover.charge({}, load)
            for dpid in deployment.dpids():
                self.switches[dpid].add_user(deployment)
        else:
            handover.charge(load, {})
            for dpid in deployment.dpids():
                self.switches[dpid].users -= 1
            self.deployments.pop(deployment.id).entry = None

    def _unseen(self, deployment: Deployment | None) -> bool:
        """Return whether none of a deployment's switches has connected yet, so that their first audits will do."""
        return not deployment or (not deployment.rollout and self._never_connected.issuperset(deployment.dpids()))

    def _aim(self, request_id: str, entry: Entry | None) -> Rollout | None:
        """Give a request's rollout its aim, and return it; None if nothing is to be done."""
        self._pause()
        network, deployment = self.network, self.deployments.get(request_id)
        assert network
        if self._never_connected:
            successor = self._assumed(request_id, network, entry)
            had = entry and deployment and deployment.entry and deployment.entry.realization
            # A protected request may be on its detours, and audits would take those away before the new walk is in.
            if self._unseen(deployment) and self._unseen(successor) and not (had and had.backup):
                for each, sign in ((deployment, -1), (successor if entry else None, 1)):
                    if each:
                        self._record(each, sign)
                return None
        if not deployment:
            if not entry:
                return None
            self.deployments[request_id] = deployment = Deployment(self._fabric, request_id, network, None)
        old = deployment.entry
        if entry is old and network is deployment.network:
            return None
        same_walk = entry and old and has_walk(entry) and entry.realization is old.realization
        same_walk = same_walk and entry and stop_macs(network, entry) == stop_macs(deployment.network, entry)
        if entry and old and same_walk and entry.allocation == old.allocation and not deployment.rollout:
            deployment.network, deployment.entry = network, entry  # a reload that it came through whole
            return None
        rollout = rollout_of(deployment)
        if old and old.request.protect:
            rollout.count_detours(self._fabric.handover.detour_load(deployment.network, old, self._observer.is_down))
        rollout.aim(network, entry)
        return rollout

    def _gone(self, deployment: Deployment) -> None:
        del self.deployments[deployment.id]

    def _declare(self, network: Network) -> None:
        self._fabric.handover.set_network(network)
        ports, names = plugs(network), {node.dpid: name for name, node in network.nodes.items()}
        first = network.dataplane.first_meter
        for dpid in ports.keys() - self.switches.keys():
            self._never_connected.add(dpid)
            self.switches[dpid] = Switch(dpid, self._scheduler, self._unflushed_add, self._pause)
        for dpid, switch in self.switches.items():
            switch.network, switch.ports = network if dpid in ports else None, ports.get(dpid, {})
            switch.name = names.get(dpid, switch.name)
            switch.meter_ranges.add(range(first, first + network.dataplane.max_meters))

    def _unflushed_add(self, switch: Switch) -> None:
        self._unflushed[switch] = None

    def _set_network(self, network: Network) -> None:
        self._declare(network)
        self.tree.load(network)
        self._scheduler.start(self._tree_keeper, self._keep_tree())
        for dpid, switch in self.switches.items():
            if switch.session:
                switch.suspect_tags.add(BASE_TAG)
                switch.request_audit()
            elif switch.network and (session := self._sessions.get(dpid)):
                self._attach(switch, session)
        self.network = network

    def _base_program(self, switch: Switch, flows: dict[FlowKey, Flow]) -> BaseProgram:
        switch.blocked = self.tree.audit(switch.dpid, flows)
        switch.next_hops = self._observer.next_hops.of_switch(switch.dpid)
        return switch.base_program()

    def _keep_tree(self) -> Steps[None]:
        """Have the spanning tree follow the links, and audits take each of its steps to the switches."""

        def is_down(cable: Cable, link: Link) -> bool:
            return self._observer.is_down(link.id) or any(dpid in dead for dpid, _ in cable)

        while self.tree.cables:
            reachable = {dpid for dpid, switch in self.switches.items() if switch.reachable}
            dead = set(filter(self._observer.cut_off, self.switches.keys() - reachable))
            for dpid in reachable.intersection(self.tree.update(reachable, is_down)):
                self.switches[dpid].request_audit()
            yield from self._scheduler.sleep(spanning_tree.TICK)

    # Sessions

    def _set_session(self, session: Session, to: Session | None) -> None:
        dpid, switch = session.dpid, self.switches.get(session.dpid)
        if to and not to.closed:
            self._sessions[dpid] = to
            if switch and (switch.network or switch.users):
                self._attach(switch, to)
        elif self._sessions.get(dpid) is session:
            del self._sessions[dpid]
            if switch:
                switch.set_session(None)
                self._scheduler.start(switch.auditor, None)
                self._scheduler.start(switch.keeper, None)

    def _attach(self, switch: Switch, session: Session) -> None:
        switch.set_session(session)
        self._never_connected.discard(switch.dpid)
        session.on_error = lambda xid, error: self._post(switch, session, switch.refused, xid, error)
        session.on_loss = lambda: self._post(switch, session, switch.request_audit, True)
        self._scheduler.start(switch.auditor, self._keep_in_step(switch, session))
        self._scheduler.start(switch.keeper, self._keep_alive(switch, session))

    def _post(self, switch: Switch, session: Session, call: Callable[..., None], *arguments: Any) -> None:
        """Have the thread take some news of a session, unless that is over by then."""

        def take() -> None:
            if switch.session is session and self.switches.get(switch.dpid) is switch:
                if switch.silent:
                    switch.silent = False
                    switch.request_audit(damaged=True)
                call(*arguments)

        self._inbox.put(take)

    def _on_barrier(self, switch: Switch, session: Session, batch: int) -> None:
        self._post(switch, session, switch.confirm, batch)

    def _keep_alive(self, switch: Switch, session: Session) -> Steps[None]:
        """Ask an idle switch for a sign of life. If it owes an answer and stays silent, hang up, so it calls again."""
        while True:
            now, due = self._clock(), max(session.heard, switch.asked_at) + KEEPALIVE
            if now >= due + HANG_UP_AFTER:
                _LOG.warning("switch %s does not answer; hanging up", switch.name)
                session.close()
                return
            if now >= due:
                if switch.awaited and not switch.silent:
                    switch.silent = True
                    switch.wake_all()
                switch.ping(self._on_barrier)
            yield None, due if now < due else now + KEEPALIVE

    def _keep_in_step(self, switch: Switch, session: Session) -> Steps[None]:
        """Audit a switch when it connects, when something says that it is not as it should be, and now and then."""
        answered = lambda _: self._post(switch, session, self._scheduler.wake, switch.auditor)  # noqa: E731
        while True:
            switch.audit_due, switch.problem_found = False, None
            switch.suspect_tags |= session.lost_tags
            switch.suspect_tags |= session.take_lost_tags()
            suspects, network = set(switch.suspect_tags), switch.network
            if switch.audited and not switch.damaged:
                switch.flush(self._on_barrier)
            audit = Audit(switch, session, answered, self._must_keep_stale_rules(), self._clock())
            try:
                yield from audit.run(partial(self._base_program, switch))
            except UnreadableError as error:
                _LOG.warning("switch %s %s; hanging up", switch.name, error)
                session.close()
                return
            batch = switch.batch
            held = switch.damaged or not switch.audited
            switch.flush(self._on_barrier)
            while switch.confirmed < batch:
                yield switch.signal(batch), None
            switch.base_problem = switch.problem_found
            if not (switch.audit_due and switch.damaged):
                switch.known = switch.audited = True
                switch.damaged = False
                switch.suspect_tags -= suspects if network is switch.network else suspects - {BASE_TAG}
                if held:
                    switch.mark()
                    switch.wake_all()
                if not switch.base_problem:
                    self.tree.confirm(switch.dpid)
                self._observer.on_audited(switch)
            session.forget_removals()
            self._sizes[switch.dpid] = audit.size + audit.learnt
            yield from self._rest(switch, audit)

    def _rest(self, switch: Switch, audit: Audit) -> Steps[None]:
        """Wait until the next audit is due. Meanwhile count the switch's rules, which is far cheaper."""
        started, rules = self._clock(), sum(self._sizes.values())
        periodic = started + max(self._audit_interval, _REST_PER_RULE * rules)
        between_counts = max(_COUNT_INTERVAL, _REST_PER_RULE * rules / 30)
        count_at = started + between_counts
        yield from self._scheduler.sleep(_AUDIT_GAP)
        while not switch.audit_due and (now := self._clock()) < periodic:
            if switch.kept_strays and not self._must_keep_stale_rules():
                yield from self._scheduler.sleep(IN_FLIGHT)
                return
            if switch.problem and now >= started + KEEPALIVE:
                return
            if now < count_at:
                yield None, min(periodic, count_at)
            elif (yield from audit.recount()):
                return
            else:
                count_at = self._clock() + between_counts

    def _must_keep_stale_rules(self) -> bool:
        """Return whether a switch that has not been seen yet could send packets to a function that drops labels."""
        if self._keeps_stale_rules and self.network:
            unseen = (s for s in self.switches.values() if s.users and not (s.known or self._observer.cut_off(s.dpid)))
            functions = (each for node in self.network.nodes.values() for each in node.functions.values())
            self._keeps_stale_rules = any(unseen) and any(map(forgets, functions))
        return self._keeps_stale_rules
