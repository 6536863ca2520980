"""A part of pipeline.py: a lab of the last release gets this tree's controller, while datagrams flow and are echoed."""

import re
import socket
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import NamedTuple

from benchmarks.release import RELEASE, lab_of
from benchmarks.release_probes import replace_controller
from benchmarks.scenarios import report
from benchmarks.wired import way_out
from mininet_tests.harness import FRAMEWORKS, eventually, request
from mininet_tests.wire import capture
from ryu_app.lab.traffic import family_of
from tests.running import ROOT

PERIOD, LONGEST = 0.01, 30  # seconds
BLOCKED = 6000  # by the firewalls
PAYLOAD = re.compile(rb"(there|back) (\d+) (\d+)\.$")  # the direction, the flow's index and the datagram's number


class Flow(NamedTuple):
    """Datagrams from the office. ``chain`` is what they must pass; None if they must not arrive at all."""

    name: str
    source: str
    receiver: str
    address: str
    port: int
    chain: tuple[str, ...] | None


FLOWS = [
    Flow("default route", "10.10.3.4", "internet", "203.0.113.9", 5000, ("firewall", "nat")),
    Flow("default route on IPv6", "fd10::4", "internet", "2001:db8:5::9", 5000, ("firewall", "nat")),
    Flow("blocked on the default route", "10.10.3.4", "internet", "203.0.113.9", BLOCKED, None),
    Flow("wide", "10.10.3.4", "servers", "198.51.100.5", 5000, ()),
    Flow("narrow", "10.10.3.4", "servers", "198.51.100.5", BLOCKED + 1, ("firewall",)),
    Flow("blocked in the narrow", "10.10.3.4", "servers", "198.51.100.5", BLOCKED, None),
    Flow("routed", "10.10.3.4", "servers", "198.51.100.5", 7000, ("router",)),
    Flow("protected", "10.10.3.4", "servers", "198.51.100.5", 7001, ()),
    Flow("displaced", "10.10.3.4", "servers", "198.51.100.5", 7002, None),
]


def scenario():
    """Return a topology and its requests. All but ``browse`` lie within ``wide``, which has no chain."""

    def inside(id, ports, **more):
        return request(id, "office", "servers", match={"protocol": "udp", "dst_port": ports}, **more)

    topology, browse = way_out()
    nodes, firewall = topology["nodes"], {"options": {"block": [BLOCKED]}}
    nodes["m1"]["functions"]["firewall"] = firewall
    nodes["m2"]["functions"] = {"firewall": firewall, "router": {"mode": "routed"}}
    nodes["m3"] = {"kind": "server", "capacity": 2000, "functions": ["monitor"]}
    topology["links"].append({"ends": ["m3", "hall"], "capacity": 10_000})
    return topology, [
        browse,
        request("wide", "office", "servers"),
        inside("narrow", f"{BLOCKED}-{BLOCKED + 1}", chain="firewall"),
        inside("routed", 7000, chain="router"),
        inside("protected", 7001, protect=True),
        inside("displaced", 7002, chain="monitor"),
    ]


def standings(lab):
    keys = "state", "installed", "realization", "displaced", "protected"
    return {state["id"]: [state.get(key) for key in keys] for state in lab.get("/v1/requests")["requests"]}


def waiting(opened):
    """Yield the datagrams that a socket has, each with its sender."""
    with suppress(BlockingIOError):
        while True:
            yield opened.recvfrom(99, socket.MSG_DONTWAIT)


class Traffic:
    """The sockets of FLOWS. ``sent`` and ``arrived`` have payloads."""

    def __init__(self, lab, stack):
        def bound(host, address, port):
            opened = stack.enter_context(lab.open_socket(host, family_of(address), socket.SOCK_DGRAM))
            opened.bind((address, port))
            return opened

        self._ends = [(bound("office", f.source, 0), bound(f.receiver, f.address, f.port)) for f in FLOWS]
        self._number = 0
        self.sent, self.arrived = set(), set()

    def run(self, until):
        """Send a datagram of each flow every PERIOD, for LONGEST at most. Then wait for those on their way."""
        self.sent, self.arrived, deadline = set(), set(), time.monotonic() + LONGEST
        while not until() and time.monotonic() < deadline:
            self._number += 1
            for index, (source, sink) in enumerate(self._ends):
                self._send(source, b"there %d %d." % (index, self._number), sink.getsockname())
            self._echo()
        for _ in range(30):
            self._echo()

    def _send(self, opened, payload, target):
        self.sent.add(payload)
        opened.sendto(payload, target)

    def _echo(self):
        time.sleep(PERIOD)
        for source, sink in self._ends:
            for payload, sender in waiting(sink):
                self.arrived.add(payload)
                self._send(sink, payload.replace(b"there", b"back"), sender)
            self.arrived.update(payload for payload, _ in waiting(source))


def flow_of(payload):
    return FLOWS[int(PAYLOAD.match(payload)[2])]


def off_their_chains(arrived, frames):
    """Return the payloads that arrived, though the switches did not send them to just their functions, in order."""
    places = defaultdict(list)
    for place, frame in frames:
        if found := PAYLOAD.search(frame):
            places[found[0]].append(place)
    assert all(payload in places for payload in arrived), "the capture has lost frames"

    def passed(payload):
        functions = tuple(place.partition("/")[2] for place in places[payload] if "/" in place)
        return functions[::-1] if payload.startswith(b"back") else functions

    return [payload for payload in arrived if passed(payload) != flow_of(payload).chain]


def stale_and_missing(lab):
    """Return how many rules the switches have beyond those that the controller gives empty ones, and how many less."""

    def rules():
        return {(node, rule) for node in lab.bridges for rule in lab.flows(node)}

    upgraded = rules()
    lab.restart_ovs()
    eventually(lambda: lab.call("GET", "/healthz")[0] == 200 and all(map(lab.flows, lab.bridges)))
    time.sleep(1)
    fresh = rules()
    return len(upgraded - fresh), len(fresh - upgraded)


def upgrade(release, framework):
    topology, requests = scenario()
    with lab_of(release, topology, framework) as lab, ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        lab.redial_soon()
        for document in requests:
            eventually(lambda: lab.call("GET", "/healthz")[0] == 200)
            lab.accept(document)
        assert lab.call("PUT", "/v1/drains/nodes/m3")[0] == 200
        assert lab.state("displaced")["displaced"] and lab.state("protected")["protected"]
        before, traffic, carried = standings(lab), Traffic(lab, stack), {f for f in FLOWS if f.chain is not None}

        def all_echoed():
            return {flow_of(payload) for payload in traffic.arrived if payload.startswith(b"back")} >= carried

        traffic.run(until=all_echoed)
        assert all_echoed(), f"{RELEASE} does not carry every flow"
        with capture(lab) as frames:
            replaced = pool.submit(replace_controller, lab, framework, ROOT)
            traffic.run(until=replaced.done)
            replaced.result()
        sent, arrived = traffic.sent, traffic.arrived
        traffic.run(until=all_echoed)
        assert all_echoed(), "a flow is not carried after the upgrade"
        assert all(switch["pipeline"] for switch in lab.get("/v1/status")["switches"])
        after, (stale, missing) = standings(lab), stale_and_missing(lab)
    changed = [id for id in before if before[id] != after.get(id)]
    skipped, due = off_their_chains(arrived, frames), {each for each in sent if flow_of(each) in carried}
    lost = Counter(flow_of(payload).name for payload in due - arrived)
    figures = (
        f"{len(changed)} of {len(before)} requests lost or changed, {len(skipped)} of {len(sent):,} packets skipped "
        f"their chain or were let through, {stale} old rules left and {missing} missing"
    )
    by_flow = "".join(f", {name} {count}" for name, count in sorted(lost.items()))
    packets = f"{lost.total()} of {len(due):,} packets lost{by_flow}"
    met = not (changed or skipped or stale or missing)
    report(f"upgrade from {RELEASE} on {framework}", figures, packets, "nothing lost but packets, none skips", met)


def measure(release):
    for framework in FRAMEWORKS:
        upgrade(release, framework)
