"""The real service and data plane, on fake switches."""

import copy

from ryu_app import parse_network
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import base_rules, request_meters, request_rules
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.store.sqlite import open_store
from ryu_app.switches.openflow_switching import OpenFlowSwitching
from tests.running import eventually
from tests.switches.fake_switch import FakeSwitch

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


def fake_switches(network, log):
    return {
        name: FakeSwitch(name, network.nodes[name].dpid, {dict(r.match).get("in_port") for r in rules} - {None}, log)
        for name, rules in base_rules(network).items()
    }


class Rig:
    def __init__(self, state=":memory:", audit_interval=60, **topology):
        self.topology = copy.deepcopy(TRIANGLE) | topology
        self._state, self._audit_interval = state, audit_interval
        self.log = []
        self.switches = fake_switches(parse_network(self.topology), self.log)
        self.start()

    def start(self):
        self.switching = OpenFlowSwitching(Runtime(), self._audit_interval)
        store = open_store(self._state)
        self.service = Service(
            lambda old: parse_network(self.topology, previous=old), store, WireConstraints, self.switching
        )

    def connect(self, *names):
        """Connect some switches, or all, and wait until those are in step."""
        names = names or self.switches
        for name in names:
            self.switches[name].connect(self.switching)
        eventually(lambda: all(self.status(name)["in_step"] for name in names))
        return self

    def disconnect(self, name):
        self.switches[name].line.hang_up()
        eventually(lambda: not self.status(name)["connected"])

    def status(self, name):
        return next(row for row in self.switching.status()["switches"] if row["name"] == name)

    def submit(self, *args, **more):
        return self.service.submit(wish(*args, **more)).state

    def changes(self):
        """Return, and forget, the changes that the switches were sent."""
        found = [item for item in self.log if item[1] != "barrier"]
        self.log.clear()
        return found

    def exact(self):
        """Return whether the switches hold just the cookies and meters of the accepted requests."""
        network = self.service.network
        ids = [state["id"] for state in self.service.requests("accepted", 10**6)["requests"]]
        entries = [self.service.entry(name)[1] for name in ids]
        rules = [rule for entry in entries for rule in request_rules(network, entry)]
        rules += [rule for base in base_rules(network).values() for rule in base]
        meters = [meter[:2] for entry in entries for meter in request_meters(network, entry)]
        held = [(name, f.cookie) for name, switch in self.switches.items() for f in list(switch.flows.values())]
        ours = sorted(item for item in held if item[1] & identifiers.COOKIE_MASK == identifiers.COOKIE_PREFIX)
        return (
            ours == sorted(rule[:2] for rule in rules)
            and sorted(meters) == sorted((n, m) for n, s in self.switches.items() for m in list(s.meters) if m >= 1000)
            and all(map(self.switching.installed, ids))
        )
