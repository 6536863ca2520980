"""Stateful requests, splits and drains with grace, on Open vSwitch's connection tracking. One lab."""

import os
import socket
import time
from collections import Counter
from contextlib import ExitStack
from ipaddress import ip_network

import pytest

from mininet_tests.commands import pathfold
from mininet_tests.harness import PATIENCE, SILENCE, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.test_policing import HEADERS, count
from ryu_app.lab.traffic import family_of
from ryu_app.switches.closing_walks import TCP_QUIET, TICK

SERVERS = ("m1", "m2", "m3")
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {name: server(firewall={}, nat={}) | {"capacity": 40} for name in SERVERS}
    | {"m4": server(monitor={}, router={"type": "pass", "mode": "routed"})},
    ["s1 s2", "h1 s1", "h3 s1", "h2 s2", "m1 s1", "m2 s1", "m3 s2", "m4 s2"],
    admission={"policy": "greedy"},
)


@pytest.fixture(scope="module")
def shared_lab():
    with start_lab(TOPOLOGY) as lab:
        lab.idle_tables = lab.tables()
        yield lab


@pytest.fixture
def sockets(lab):
    with ExitStack() as stack:
        yield Sockets(lab, stack)


class Sockets:
    """Opens sockets on hosts, and closes them after the test."""

    def __init__(self, lab, stack):
        self.lab, self.keep = lab, stack.enter_context

    def tcp(self, host, port=0, version=4):
        address = self.lab.address(host, version)
        opened = self.keep(self.lab.open_socket(host, family_of(address), socket.SOCK_STREAM))
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        opened.bind((address, port))
        opened.settimeout(PATIENCE)
        return opened

    def listen(self, host, port=0, version=4):
        (listener := self.tcp(host, port, version)).listen(512)
        return listener

    def connect(self, host, listener, port=0):
        """Return both ends of a new connection."""
        near = self.tcp(host, port, 4 if listener.family == socket.AF_INET else 6)
        near.connect(listener.getsockname())
        far = self.keep(listener.accept()[0])
        far.settimeout(PATIENCE)
        return near, far

    def cannot_connect(self, host, listener, port=0):
        with self.tcp(host, port) as near:  # left open, it would go on trying
            near.settimeout(SILENCE / 2)
            return near.connect_ex(listener.getsockname()) != 0

    def udp(self, host, port=0, version=4):
        return self.keep(self.lab.udp(host, port, version))


def talk(one, other, data=b"hello"):
    """Send data one way and then back."""
    for sender, receiver in ((one, other), (other, one)):
        sender.sendall(data)
        assert receiver.recv(len(data), socket.MSG_WAITALL) == data


def echo(client, server, data):
    """Send a datagram and have it sent back. Return the address that the server saw."""
    client.sendto(data, server.getsockname())
    got, peer = server.recvfrom(1 << 16)
    server.sendto(got, peer)
    assert client.recv(1 << 16) == data
    return peer[0]


def packets_in(lab, function):
    return {name: row["packets"] for name, row in lab.seen().items() if name.endswith(f"/{function}")}


@pytest.mark.parametrize(("sink", "chain"), [("h2", None), ("h3", "monitor"), ("h2", "router monitor"), ("h2", "nat")])
def test_only_replies_come_back(lab, sockets, sink, chain):
    lab.accept(request("staff", "h1", sink, chain, 10, stateful=True))
    lab.settle()
    for version in (4, 6):
        talk(*sockets.connect("h1", sockets.listen(sink, 80, version)))
        client, far = sockets.udp("h1", 0, version), sockets.udp(sink, 53, version)
        for size in (10, 4000):  # the second is in fragments
            echo(client, far, os.urandom(size))
        far.close()
        client.connect((lab.address(sink, version), 53))
        client.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            client.recv(1)
    assert sockets.cannot_connect(sink, sockets.listen("h1", 22), port=81)
    inside, outside = sockets.udp("h1", 161), sockets.udp(sink, 53)
    outside.sendto(b"unasked", inside.getsockname())
    inside.settimeout(SILENCE / 2)
    with pytest.raises(TimeoutError):
        inside.recv(10)


@pytest.mark.parametrize("chain", ["monitor", "router monitor"])
def test_the_flows_that_ftp_and_tftp_announce_follow_the_chain_and_no_others(lab, sockets, chain):
    lab.accept(request("ftp", chain=chain, stateful=True, match={"protocol": "tcp", "dst_port": 21}))
    lab.accept(request("tftp", chain=chain, stateful=True, match={"protocol": "udp", "dst_port": 69}))
    lab.settle()
    client, control = sockets.connect("h1", sockets.listen("h2", 21))
    talk(control, client, b"220 ready\r\n")  # the kernel's helper reads only what follows a line that it has seen

    def announce(sender, receiver, words, listener):
        address, port = listener.getsockname()
        line = words.format(f"{address.replace('.', ',')},{port >> 8},{port & 255}").encode() + b"\r\n"
        sender.sendall(line)
        assert receiver.recv(100) == line

    passive, active = sockets.listen("h2"), sockets.listen("h1")
    assert sockets.cannot_connect("h1", passive) and sockets.cannot_connect("h2", active)
    before = packets_in(lab, "monitor")["m4/monitor"]
    announce(control, client, "227 Entering Passive Mode ({}).", passive)
    transfers = [sockets.connect("h1", passive)]
    announce(client, control, "PORT {}", active)  # only now, since the kernel expects one flow at a time
    transfers.append(sockets.connect("h2", active, port=20))
    for ends in transfers:
        for _ in range(10):
            talk(*ends)
    assert packets_in(lab, "monitor")["m4/monitor"] >= before + 20

    reader, tftp, transfer = sockets.udp("h1"), sockets.udp("h2", 69), sockets.udp("h2")
    reader.sendto(b"\0\1boot\0octet\0", tftp.getsockname())
    transfer.sendto(b"\0\3\0\1data", tftp.recvfrom(100)[1])
    reader.sendto(b"\0\4\0\1", reader.recvfrom(100)[1])
    assert transfer.recv(100) == b"\0\4\0\1"


def test_an_audit_finds_the_tracking_rules_as_they_were_sent(lab):
    lab.accept(request("all", chain="nat", bandwidth=10, stateful=True))
    lab.accept(request("ftp", "h3", stateful=True, match={"protocol": "tcp", "dst_port": 21}))
    tables, log = lab.tables(), lab.log()
    lab.cut("controller")
    lab.mend("controller")
    lab.installed("all")
    assert lab.tables() == tables and "restoring" not in lab.log().removeprefix(log)


def open_many(sockets, count):
    listener = sockets.listen("h2", 80)
    return [sockets.connect("h1", listener) for _ in range(count)]


def source_of(connection):
    """Return the network that a connection seems to come from, which tells the NATs apart."""
    return ip_network(f"{connection[1].getpeername()[0]}/20", strict=False)


def test_three_instances_of_40_serve_a_demand_of_90(lab, sockets):
    state = lab.accept(request("big", chain="nat", bandwidth=90, split=3))
    assert sorted(share["realization"]["stops"][1]["node"] for share in state["shares"]) == list(SERVERS)
    lab.settle()
    connections = open_many(sockets, 150)
    counts = Counter(map(source_of, connections))
    assert len(counts) == 3 and min(counts.values()) >= 25, counts
    lab.run("h2", "sysctl", "-w", "net.ipv4.icmp_ratemask=0")  # or it sends one NAT only six errors at once
    far, seen = sockets.udp("h2", 53), set()
    for client in (sockets.udp("h1") for _ in range(12)):
        [source] = {echo(client, far, os.urandom(size)) for size in (10, 4000)}  # fragments keep to the share
        seen.add(source)
        client.connect((lab.address("h2"), 54))
        client.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            client.recv(1)
    assert len(seen) > 1
    counters = lab.state("big")["counters"]
    assert counters["packets"] >= 300 and counters["reply_packets"] >= 150

    lab.cut("m2")
    eventually(lambda: len((state := lab.state("big"))["shares"]) == 2 and state["installed"])
    lost = ip_network(lab.network.nodes["m2"].functions["nat"].snat)
    try:
        for connection in connections:
            if source_of(connection) != lost:
                talk(*connection)
        lab.settle()
        assert lost not in {source_of(sockets.connect("h1", sockets.listen("h2"))) for _ in range(20)}
    finally:
        lab.mend("m2")
    eventually(lambda: not lab.get("/v1/status")["down"])


def test_a_split_request_gets_the_rate_of_all_its_shares(lab, sockets):
    """At a tenth of the size, which a busy machine can send."""
    lab.accept(request("big", chain="firewall", bandwidth=9, split=3))
    far, clients = sockets.udp("h2", 5000), [sockets.udp("h1") for _ in range(60)]
    bits, seconds, sent = 8 * (1400 + HEADERS), 1.5, 0
    lab.settle()
    echo(clients[0], far, b"resolve the address first")
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < seconds:
        while sent < elapsed * 18e6 / bits:
            clients[sent % len(clients)].sendto(bytes(1400), far.getsockname())
            sent += 1
        time.sleep(0.001)
    assert 0.85 * 9 <= count(far) * bits / elapsed / 1e6 <= 1.25 * 9


def test_trace_and_explain_follow_each_share(lab, sockets):
    lab.accept(request("big", chain="firewall", bandwidth=9, split=3, stateful=True))
    lab.settle()
    open_many(sockets, 40)
    lab.settle()
    traced = lab.get("/v1/traces/big")
    walks = [walk["forward"] + walk["reverse"] for walk in (traced, *traced["others"])]
    assert len(walks) == 3 and all(hop["present"] and hop["packets"] for hops in walks for hop in hops), traced
    assert sum(hops[0]["packets"] for hops in walks) == lab.state("big")["counters"]["packets"]
    explained = lab.get("/v1/explain?source=h2&destination=h1&protocol=tcp&dst_port=22&seconds=0")
    assert "dropped unless it belongs to a connection" in explained["summary"]
    assert explained["stop"] is None, explained["hops"]
    assert "big, walk 3, replies:" in pathfold("trace", "big", "--url", lab.url).stdout


def drain(lab, instance, grace):
    status, answer = lab.call("PUT", f"/v1/drains/functions/{instance}?grace={grace}")
    assert status == 200, answer
    lab.settle()


def undrain(lab, instance):
    assert lab.call("DELETE", f"/v1/drains/functions/{instance}")[0] == 200


def instance_of(lab, name):
    stop = lab.installed(name)["realization"]["stops"][1]
    return f"{stop['function']}@{stop['node']}"


def test_200_connections_through_a_nat_survive_a_drain_with_grace_and_a_restart(lab, sockets):
    lab.accept(request("web", chain="nat", bandwidth=10))
    lab.settle()
    old, nat = open_many(sockets, 200), instance_of(lab, "web")
    drain(lab, nat, 600)
    try:
        new = [sockets.connect("h1", sockets.listen("h2")) for _ in range(10)]
        assert {*map(source_of, old)}.isdisjoint(map(source_of, new))
        for near, far in old[:100]:
            talk(far, near)
        lab.cut("controller")
        lab.mend("controller")
        lab.installed("web")
        for connection in old + new:  # half of the old ones have been idle since before the drain
            talk(*connection)
        drain(lab, nat, 0)
        for connection in new:
            talk(*connection)
    finally:
        undrain(lab, nat)


def test_a_rolling_restart_of_firewalls_breaks_no_connection(lab, sockets):
    """Each firewall is restarted once the switches have found it empty."""
    lab.accept(request("web", chain="firewall", bandwidth=10, stateful=True, avoid=["m3-s2"]))
    lab.settle()
    listener, restarted = sockets.listen("h2", 80), set()
    old = [sockets.connect("h1", listener) for _ in range(200)]
    for _ in range(2):
        drain(lab, firewall := instance_of(lab, "web"), 600)
        new = [sockets.connect("h1", listener) for _ in range(200)]
        assert lab.get("/v1/status")["closing"] == 1
        for connection in old:
            talk(*connection)
            for end in connection:
                end.close()
        eventually(lambda: not lab.get("/v1/status").get("closing"))
        lab.cut(firewall)
        lab.mend(firewall)
        undrain(lab, firewall)
        for connection in new:
            talk(*connection)
        eventually(lambda: not lab.get("/v1/status")["down"])
        old, restarted = new, restarted | {firewall}
    assert restarted == {"firewall@m1", "firewall@m2"}


def test_a_client_that_has_sent_its_fin_keeps_its_walk_until_it_is_answered(lab, sockets):
    lab.accept(request("web", chain="nat", bandwidth=10, stateful=True))
    lab.settle()
    client, far = sockets.connect("h1", sockets.listen("h2"))
    client.shutdown(socket.SHUT_WR)
    drain(lab, nat := instance_of(lab, "web"), 600)
    try:
        time.sleep(TCP_QUIET + 3 * TICK)
        assert lab.get("/v1/status").get("closing") == 1
        far.sendall(b"late")
        assert client.recv(4) == b"late"
    finally:
        undrain(lab, nat)
