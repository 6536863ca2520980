"""The real service and reconciler on fake switches, in simulated time. No thread but the writer runs by itself."""

import copy
import importlib
import struct
import threading
from collections import defaultdict
from dataclasses import replace
from functools import cache
from socket import inet_aton
from types import SimpleNamespace

from ryu_app import parse_network
from ryu_app.rules import identifiers, pipeline
from ryu_app.rules.flows import OFPP_CONTROLLER
from ryu_app.rules.ports import Plug, plugs
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.store.sqlite import open_store
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.learnt_macs import with_macs
from ryu_app.switches.openflow_switching import OpenFlowSwitching
from ryu_app.switches.port_tracker import with_ports
from ryu_app.switches.tables import Form, Tables
from tests.rules.fake_table import FakeNetwork, Packet
from tests.switches.fake_launcher import FakeLauncher
from tests.switches.fake_line import Line
from tests.switches.fake_switch import FakeSwitch

_LIBRARY = ("packet", "ethernet", "arp", "ipv6", "icmpv6", "in_proto")
PACKETS = SimpleNamespace(**{name: importlib.import_module(f"os_ken.lib.packet.{name}") for name in _LIBRARY})
TRIANGLE = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3")},
        **{name: {"kind": "host"} for name in ("h1", "h2", "h3")},
        "m1": {"kind": "server", "capacity": 1000, "functions": ["firewall", "nat"]},
    },
    "links": [
        {"ends": ends.split(), "capacity": 1000}
        for ends in ("h1 s1", "h2 s2", "h3 s1", "m1 s3", "s1 s2", "s1 s3", "s2 s3")
    ],
}


def wish(name, port=None, **more):
    document = {"id": name, "benefit": 1e6, "from": "h1", "to": "h2", "bandwidth": 1}
    return document | ({"match": {"protocol": "tcp", "dst_port": port}} if port else {}) | more


def grown(nodes=(), links=(), without=()):
    """Return TRIANGLE's nodes and links with some more, as keys of a topology."""
    kinds = {"s": "switch", "h": "host"}
    more = nodes if isinstance(nodes, dict) else {name: {"kind": kinds[name[0]]} for name in nodes}
    kept = [link for link in TRIANGLE["links"] if " ".join(link["ends"]) not in without]
    added = [{"ends": ends.split(), "capacity": 1000} for ends in links]
    return copy.deepcopy({"nodes": TRIANGLE["nodes"] | more, "links": kept + added})


def arp_frame(operation, mac, sender, target, vlan=None):
    source, tag = bytes.fromhex(mac.replace(":", "")), struct.pack("!HH", 0x8100, vlan) if vlan else b""
    body = struct.pack("!HHHBBH6s4s6x4s", 0x0806, 1, 0x0800, 6, 4, operation, source, *map(inet_aton, (sender, target)))
    return b"\xff" * 6 + source + tag + body


def fake_switches(network, log):
    ports = plugs(network)
    switches = {
        name: FakeSwitch(name, node.dpid, ports[node.dpid], log) for name, node in network.nodes.items() if node.dpid
    }
    for (switch, number), name in network.port_names.items():
        switches[switch].port_names[number] = name
    return switches


class SimulatedRuntime(Runtime):
    """Keeps the steps that would repeat on threads, for the rig to call."""

    def __init__(self, rig, measures=False):
        super().__init__()
        self.clock, self.repeating = lambda: rig.now, []
        self._left_out = {"housekeeping"} if measures else {"housekeeping", "usage"}

    def keep_running(self, name, work):
        if name == "reconciler":
            (ended := threading.Event()).set()
            return ended
        return super().keep_running(name, work)

    def keep_repeating(self, name, step, period, stop, news=None, on_followers=False):
        if name not in self._left_out:
            self.repeating.append(SimpleNamespace(step=step, period=period, news=news, due=self.clock() + period))


class WatchedSwitching(OpenFlowSwitching):
    """Lets the service's calls return at once, and keeps what they would have waited for."""

    waiters = ()

    def _announce(self, request_ids):
        self.waiters = [*self.waiters, *(wait.args[0] for wait in super()._announce(request_ids).values())]
        return {}


class Rig:
    """``after_message`` is called when a switch has handled one. Probes pass along ``cables`` to those ``alive``."""

    tracks = False  # whether the chaos test gives it stateful and split requests, and drains with grace
    lists = False  # whether it gives it matches with lists

    def __init__(self, state=":memory:", audit_interval=600, rng=None, measures=False, policy=None, **topology):
        self.policy = policy
        self.measures = measures  # whether it reads the switches' counters for usage
        self.topology = copy.deepcopy(TRIANGLE) | topology
        self._state, self._audit_interval, self.rng = state, audit_interval, rng
        self.now, self.log, self.after_message = 0.0, [], lambda kind: None
        network = parse_network(self.topology)
        self.switches = fake_switches(network, self.log)
        self.alive, self.cables = set(self.switches), {}
        for link in network.links.values():
            if all(link.ports):
                near, far = zip(link.ends, link.ports, strict=True)
                self.cables |= {near: far, far: near}
        for server, function in network.instances.values():
            if ports := network.function_ports(network.nodes[server], network.nodes[server].functions[function]):
                self.cables[ports[0]] = ports[1]
        for name, switch in self.switches.items():
            switch.on_packet_out = lambda port, frame, name=name: self._carry((name, port), frame)
        self.hosts = {name: network.nodes[name] for name in network.hosts}  # as they really are; they answer ARP
        self.tracked = {}  # the switches' tables of connections
        self.renumbered = {}  # for each of the topology's ports that has moved, its number now
        self._fake = self._fake_of = self.difference = None
        self.launcher = FakeLauncher(self, network) if network.on_demand else None
        self.start()

    def start(self, force=False):
        self.runtime = SimulatedRuntime(self, self.measures)
        self.switching = WatchedSwitching(self.runtime, PACKETS, self._audit_interval)
        self.service = Service(
            lambda old: parse_network(self.topology, previous=old),
            open_store(self._state),
            WireConstraints,
            self.switching,
            self.runtime,
            force,
            self.policy,
            launcher=self.launcher,
        )

    def restart(self):
        """Stop the controller where it is, and start another. No switch is connected to that yet."""
        self.service.close()
        self.start()

    def _carry(self, near, frame):
        far = self.cables.get(near)
        for name, host in self.hosts.items():
            asked = arp_frame(1, identifiers.mac_text(identifiers.PROBE_MAC), "169.254.255.254", host.ip, host.vlan)
            if (host.datapath, host.port) == near and frame.rstrip(b"\0") == asked.rstrip(b"\0"):
                self.say(name, 2, "0.0.0.0")
        for _ in range(2):  # there, and perhaps back
            if not (far and far[0] in self.alive and near[0] in self.alive):
                return
            actions = self.switches[far[0]].take(far[1], frame)
            if not actions or actions == (("output", OFPP_CONTROLLER),):
                return
            near, far, frame = far, near, frame[:6] + actions[0][2].to_bytes(6) + frame[12:]

    def say(self, name, operation, target, **lies):
        """Have a host send an ARP request (1) or reply (2), of which its switch sends up a copy."""
        host = replace(self.hosts[name], **lies)
        self.switches[host.datapath].packet_in(host.port, arp_frame(operation, host.mac, host.ip, target, host.vlan))

    # Time

    def run(self, seconds=0.0, until=None):
        """Let time pass, or as much of it as it takes for ``until`` to hold. Return whether it does."""
        end, reconciler = self.now + seconds, self.switching.reconciler
        while True:
            while reconciler.step():
                pass
            due = [job for job in self.runtime.repeating if job.due <= self.now or (job.news and job.news.is_set())]
            for job in due:
                job.due = self.now + job.period
                if job.news:
                    job.news.clear()
                job.step()
            if due:
                continue
            if until and until():
                return True
            lines = {
                s.line: time for s in self.switches.values() if s.line and (time := s.line.next_time()) is not None
            }
            if ready := [line for line, time in lines.items() if time <= self.now]:
                if kind := (self.rng.choice(ready) if self.rng else ready[0]).step(self.rng):
                    self.after_message(kind)
                continue
            if self.now >= end:
                return False
            alarm = reconciler._scheduler.idle_for()
            times = [end, *lines.values(), *(job.due for job in self.runtime.repeating)]
            self.now = min(times if alarm is None else [*times, self.now + max(alarm, 1e-9)])

    def eventually(self, check, seconds=30):
        assert self.run(seconds, check), f"not within {seconds} s"
        return check()

    def call(self, operation, *arguments, **keywords):
        """Call the service, and wait for the switches as it would. ``took`` is how long that was."""
        self.switching.waiters, started = [], self.now
        answer, waiters = operation(*arguments, **keywords), self.switching.waiters
        self.run(5, lambda: not any(waiter.locked() for waiter in waiters))
        self.took = self.now - started
        return answer

    # Connections

    def plug_in(self, name):
        return Line(self.switches[name], self.switching, self.runtime.clock)

    def connect(self, *names):
        """Connect some switches, or all, and wait until those are in step."""
        names = names or self.switches
        for name in names:
            self.plug_in(name)
        self.eventually(lambda: all(self.status(name)["in_step"] for name in names))
        self.run(0.1)
        return self

    def disconnect(self, name):
        self.switches[name].line.hang_up()

    def set_link(self, link_id, up):
        for name, port in self.service.network.links[link_id].switch_ports:
            self.switches[name].set_port(self.renumbered.get((name, port), port), up)

    def renumber(self, name, numbers):
        """Give some of a switch's ports other numbers, by their present ones. They keep their names and cables."""
        switch = self.switches[name]

        def moved(port):
            return (name, numbers.get(port[1], port[1])) if port[0] == name else port

        stated = {real: number for (owner, number), real in self.renumbered.items() if owner == name}
        self.renumbered = self.renumbered | {(name, stated.get(old, old)): new for old, new in numbers.items()}
        self.cables = {moved(near): moved(far) for near, far in self.cables.items()}
        self.hosts = {key: replace(h, port=moved((h.datapath, h.port))[1]) for key, h in self.hosts.items()}
        self._fake = None
        names = {new: switch.port_name(old) for old, new in numbers.items()}
        for old in numbers:
            switch.delete_port(old)
        for new, port_name in names.items():
            switch.add_port(new, port_name)

    def use_leg(self, host, link_id):
        """Have a bonded host fail over to one of its legs, and announce itself there."""
        [(name, port)] = self.service.network.links[link_id].switch_ports
        self.hosts[host] = replace(self.hosts[host], datapath=name, port=self.renumbered.get((name, port), port))
        self.say(host, 1, self.hosts[host].ip)

    # Asking

    def submit(self, *args, **more):
        return self.state(self.call(self.service.submit, wish(*args, **more)).state["id"])

    def submit_many(self, documents):
        return [self.state(each.state["id"]) for each in self.call(self.service.submit_many, documents)]

    def depart(self, name):
        return self.call(self.service.depart, name)

    def drain(self, name, drained=True):
        return self.call(self.service.drain, "link" if name in self.service.network.links else "node", name, drained)

    def state(self, name):
        return self.service.request(name)

    def status(self, name):
        return next(row for row in self.switching.status()["switches"] if row["name"] == name)

    def links(self, name):
        made = self.service.entry(name)[1].realization
        return made and [link for segment in made.segments for link in segment.links]

    def down(self):
        state = self.service.network_state()
        return {part["id"] for part in state["links"] + state["nodes"] if not part["up"]}

    def changes(self):
        """Return, and forget, the changes that the switches were sent."""
        found = [item for item in self.log if item[1] != "barrier"]
        self.log.clear()
        return found

    @property
    def fake(self):
        """The network, as the switches' tables make it."""
        network = self.switching.committed.network
        if not self._fake or self._fake_of is not network:
            self._fake_of = network
            if self.renumbered:  # the cables are where they are, whatever the controller believes
                network = with_ports(with_macs(self.switching._stated, *self.switching._macs), self.renumbered)
            by_dpid = {switch.dpid: switch for switch in self.switches.values()}
            self._fake = FakeNetwork(network, lambda dpid, *at: by_dpid[dpid].flows.at(*at), self.tracked)
        return self._fake

    def send(self, port=80, source="h1", sink="h2", version=4, leg=0, **fields):
        """Return the functions that a packet passes on its way to the sink; None if it does not get there."""
        nodes = self.switching.committed.network.nodes
        ends = (nodes[name].ip if version == 4 else nodes[name].ip6 for name in (source, sink))
        journey = self.fake.send(source, Packet(*ends, dst_port=port)._replace(**fields), leg)
        return journey.functions if journey.host == sink else None

    def at_rest(self):
        """Return whether the controller has nothing left to do."""
        reconciler, failures = self.switching.reconciler, self.service._failures
        busy = [each for each in reconciler.deployments.values() if each.rollout] or failures._refusals._backoffs
        return (
            not busy
            and all(
                each.usable and not (each.awaited or each.audit_due or each.kept_strays)
                for each in reconciler.switches.values()
                if each.session
            )
            and self.switching.ready()
        )

    def exact(self):
        """Return whether every accepted request is installed, and the switches have no rule or meter but theirs."""
        network, entries = self.switching.committed
        if not all(self.switching.installed(name) for name, entry in entries.items() if entry.accepted):
            return False
        flat = {
            s.dpid for name, s in self.switches.items() if name in network.nodes and not self.status(name)["pipeline"]
        }
        rules, meters = expected(network, entries.values(), flat)
        ours = [
            r
            for s in self.switches.values()
            for r, _ in s.flows.values()
            if r.cookie >> 32 == identifiers.COOKIE_PREFIX >> 32
        ]
        found = {_blurred(rule) for rule in ours if rule.cookie != identifiers.BASE_COOKIE}
        numbers = {
            (s.dpid, n)
            for s in self.switches.values()
            for n in s.meters
            if 0 <= n - 1000 < network.dataplane.max_meters
        }
        numbers -= {(rule.dpid, rule.meter) for rule in ours if rule.cookie == identifiers.BASE_COOKIE}
        self.difference = found ^ set(map(_blurred, rules)), numbers ^ meters
        return self.switching.ready() and not any(self.difference)


def expected(network, entries, flat=()):
    """Return the rules and the meters' keys that some entries come to, worked out afresh."""
    tables = {dpid: Tables(network, Form(dpid in flat, True)) for dpid in plugs(network)}
    changes, meters = [], set()
    for entry in entries:
        program = (owner := Deployment(None, entry.id, network, entry)).program()
        meters.update(program.meters)
        for rule in program.rules.values():
            changes += tables[rule.dpid].replace_rule(owner, None, rule, None)
        for claim in program.claims.values():
            changes += tables[claim.place.dpid].replace_claim(owner, None, claim)
    for each in tables.values():
        changes += [change for where in each.index.places() for change in each.replace_shared_rules(where, network)]
    rules = {}
    for had, wanted, _, _ in changes:
        assert had or wanted[:4] not in rules, f"{wanted} overwrites {rules[wanted[:4]]}"
        rules[(wanted or had)[:4]] = wanted
    return list(filter(None, rules.values())), meters


def compiled(network, entries):
    """Return the tables that some entries come to, as a FakeNetwork reads them. A third of the switches are flat."""
    flat = {dpid for dpid in plugs(network) if (dpid + len(entries)) % 3 == 0}
    rules, tables = expected(network, entries, flat)[0], defaultdict(list)
    for dpid, ports in plugs(network).items():
        askers = [port for port, plug in ports.items() if plug is Plug.ASKER]
        rules += pipeline.pipeline_rules(network, dpid, askers) if dpid not in flat else ()
    for rule in rules:
        tables[rule.dpid, rule.table, dict(rule.match[:1]).get("in_port")].append(rule)
    return cache(lambda dpid, table, port: tables[dpid, table, port] + tables[dpid, table, None])


def _blurred(rule):
    """Any of the requests that pass the same functions may carry fragments, errors and what leaves a NAT."""
    derived = pipeline.is_claim(rule.table, rule.priority) and rule.priority not in pipeline.CLAIM_PRIORITIES
    return (*rule[:4], bool(rule.actions or rule.goto)) if derived or rule.cookie == identifiers.SHARED_COOKIE else rule
