"""Meters hold each request to its demand, and the lab holds each link to its capacity."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from mininet_tests.harness import SILENCE, eventually, request
from mininet_tests.networks import HOST, SWITCH, topology
from mininet_tests.wire import assert_follows
from ryu_app.rules.policing import MIN_BURST

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH) | dict.fromkeys(("h1", "h2", "h3"), HOST),
    ["s1 s2 trunk 25", "h1 s1", "h3 s1", "h2 s2"],
)
HEADERS = 42  # bytes of Ethernet, IPv4 and UDP
SECONDS = 3


class Rates(NamedTuple):
    """Mbit/s of whole frames."""

    sent: float
    delivered: float


def count(server):
    """Count the datagrams that have arrived, and those that follow without a pause."""
    total = 0
    server.settimeout(SILENCE / 2)
    with suppress(TimeoutError):
        while server.recv(1):
            total += 1
    return total


def stream(lab, offered, payload=1400, seconds=SECONDS, receiver="h2", first_port=5000):
    """Send from each host at its rate, all at once. Return each one's Rates."""
    bits, data = 8 * (payload + HEADERS), bytes(payload)
    with ExitStack() as stack:
        flows = {
            host: (stack.enter_context(lab.udp(host)), stack.enter_context(lab.udp(receiver, port)))
            for port, host in enumerate(offered, first_port)
        }
        for client, server in flows.values():
            client.connect(server.getsockname())
            client.send(b"resolve the address first")
            server.recv(1)
        sent, started = dict.fromkeys(offered, 0), time.monotonic()
        while (elapsed := time.monotonic() - started) < seconds:
            for host, (client, _) in flows.items():
                due = int(elapsed * offered[host] * 1e6 / bits) - sent[host]
                for _ in range(min(due, int(offered[host] * 4000 / bits) + 1)):  # after a stall, catch up gently
                    client.send(data, socket.MSG_DONTWAIT)
                    sent[host] += 1
            time.sleep(0.001)
        scale = bits / elapsed / 1e6
        return {host: Rates(sent[host] * scale, count(server) * scale) for host, (_, server) in flows.items()}


def test_a_request_that_sends_ten_times_its_demand_is_held_to_it_and_its_neighbour_keeps_its_rate(lab):
    lab.accept(request("greedy", "h1", bandwidth=10))
    lab.accept(request("neighbour", "h3", bandwidth=10))
    rates = stream(lab, {"h1": 100, "h3": 10})
    print(rates)
    assert rates["h1"].sent > 80
    assert rates["h1"].delivered == pytest.approx(10, rel=0.15)
    assert rates["h3"].delivered == pytest.approx(10, rel=0.1)
    eventually(lambda: lab.state("greedy")["counters"]["dropped_bytes"] > 10e6 / 8 * SECONDS)


def test_tcp_gets_most_of_its_reservation(lab):
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    lab.accept(request("bulk", bandwidth=10))
    for port, algorithm in enumerate(sorted({"bbr", "cubic"} & set(available)) or ["reno"], 5201):
        with lab.spawn("h2", ["iperf3", "-s1", "--forceflush", "-p", port]) as server:
            try:
                assert any("listening" in line for line in server.stdout)
                client = lab.run("h1", "iperf3", "-Jt2", "-c", lab.address("h2"), "-p", port, "-C", algorithm)
            finally:
                server.kill()
        assert 6e6 < json.loads(client.stdout)["end"]["sum_received"]["bits_per_second"] < 12e6, algorithm


def test_meters_count_whole_frames_and_not_payload(lab):
    lab.accept(request("small", bandwidth=1))
    rates = stream(lab, {"h1": 3}, payload=HEADERS)["h1"]
    print(rates)
    assert rates.delivered == pytest.approx(1 + MIN_BURST / 1000 / SECONDS, rel=0.15)  # half of it is payload


def test_replies_are_policed_too(lab):
    lab.accept(request("download", bandwidth=5))
    assert stream(lab, {"h2": 20}, receiver="h1")["h2"].delivered == pytest.approx(5, rel=0.15)


def test_a_link_carries_no_more_than_its_capacity(lab):
    nodes, trunk = lab.network.nodes, lab.network.links["trunk"].ports
    for switch, ports in (("s1", (nodes["h1"].port, trunk[0])), ("s2", (trunk[1], nodes["h2"].port))):
        lab.ofctl("add-flow", switch, "cookie=7,priority=100,udp,in_port={},actions=output:{}".format(*ports))
    try:
        rates = stream(lab, {"h1": 60}, seconds=2)["h1"]
    finally:
        for switch in lab.bridges:
            lab.ofctl("del-flows", switch, "cookie=7/-1")
    print(rates)
    assert rates.sent > 45
    assert 20 < rates.delivered < 27


def test_meters_that_outlive_the_controller_do_not_stop_the_next_one(lab):
    def meters():
        return lab.ofctl("dump-meters", "s1")

    lab.accept(request("old", bandwidth=3))
    lab.cut("controller")
    for path in lab.topology_file.parent.glob("state.db*"):
        path.unlink()
    assert "rate=3000" in meters()
    lab.mend("controller")
    assert_follows(lab, lab.accept(request("new", bandwidth=7)))
    assert "rate=7000" in meters()
    assert "rate=3000" not in meters()


def test_a_reconnect_in_mid_install_deletes_no_rule_of_an_accepted_request(lab):
    def submit(port):
        return lab.submit(request(f"r{port}", bandwidth=0.1, match={"protocol": "udp", "dst_port": port}))

    ports = range(5000, 5040)
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(submit, ports)
        lab.run("s1", "ovs-appctl", "bridge/reconnect")
        assert {state["state"] for state in answers} == {"accepted"}
    for port in ports:
        assert_follows(lab, lab.installed(f"r{port}"), port)
