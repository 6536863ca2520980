"""Requests change while their traffic runs through a NAT."""

import random
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest

from mininet_tests.harness import PATIENCE, SILENCE, eventually, request
from mininet_tests.networks import HOST, SWITCH, server, topology

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2"), HOST)
    | {"m1": server(nat={}, monitor={}), "m2": server(nat={}, ids={})},
    ["s1 s2 north", "s1 s2 south", "h1 s1", "h2 s2", "m1 s1", "m2 s2"],
)
BLOCK, MOST_BLOCKS = 1 << 14, 1 << 13


@pytest.fixture(scope="module")
def framework(ryu):
    return ryu


def update(lab, **patch):
    status, state = lab.call("PATCH", "/v1/requests/flow", patch)
    assert status == 200, state
    return lab.installed("flow")


def nat_of(state):
    return next(stop["node"] for stop in state["realization"]["stops"] if stop.get("function") == "nat")


@contextmanager
def transfer(lab):
    """Send known bytes over one TCP connection, as fast as it goes. Yields a count of those that have arrived."""
    progress, stop = SimpleNamespace(received=0, source=None), threading.Event()

    def send(client):
        blocks, count = random.Random(1), 0
        while not stop.is_set() and count < MOST_BLOCKS:
            client.sendall(blocks.randbytes(BLOCK))
            count += 1
        client.shutdown(socket.SHUT_WR)
        return count * BLOCK

    def receive(connection):
        blocks = random.Random(1)
        with connection.makefile("rb") as stream:
            while block := stream.read(BLOCK):
                assert block == blocks.randbytes(BLOCK)
                progress.received += BLOCK

    with (
        lab.open_socket("h2", socket.AF_INET, socket.SOCK_STREAM) as listener,
        lab.open_socket("h1", socket.AF_INET, socket.SOCK_STREAM) as client,
    ):
        listener.bind((lab.address("h2"), 5001))
        listener.listen()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
        client.settimeout(PATIENCE)
        client.connect(listener.getsockname())
        connection, (progress.source, _) = listener.accept()
        connection.settimeout(PATIENCE)
        with connection, ThreadPoolExecutor(2) as pool:
            sent, checked = pool.submit(send, client), pool.submit(receive, connection)
            try:
                yield progress
            finally:
                stop.set()
            checked.result()
            assert progress.received == sent.result()


def test_a_transfer_goes_on_while_its_request_grows_shrinks_and_gains_functions(lab):
    def follows(mbits):
        """The meter has the rate, and in some second the transfer comes near it. It is never well above."""
        [(number, rate)] = re.findall(rf"meter=(\d+)[^=]*bands=\s*type=drop rate=({mbits}000)\b", meters())
        rates = []
        while not rates or rates[-1] < 0.6 * mbits:
            assert len(rates) < PATIENCE, rates
            started, before = time.monotonic(), progress.received
            time.sleep(1)
            rates.append((progress.received - before) * 8e-6 / (time.monotonic() - started))
        print(f"meter {number} at {rate} kbit/s: {rates[-1]:.1f} Mbit/s")
        assert rates[-1] < 1.3 * mbits + 1.5  # the burst, and what waited in the buffers
        return number

    def meters():
        return lab.ofctl("dump-meters", "s1")

    nat = nat_of(lab.accept(request("flow", chain="nat", bandwidth=4, match={"protocol": "tcp"})))
    with transfer(lab) as progress:
        assert progress.source != lab.address("h1")
        numbers = {follows(4)}
        for patch in ({"bandwidth": 16}, {"bandwidth": 3}, {"chain": "nat ids"}, {"chain": "monitor nat ids"}):
            state = update(lab, **patch)
            numbers.add(follows(state["request"]["bandwidth"]))
            assert nat_of(state) == nat
    assert len(numbers) == 1
    eventually(lambda: all(lab.seen()[name]["packets"] > 100 for name in ("m1/monitor", "m2/ids")))


def test_no_datagram_is_lost_to_any_kind_of_change(lab):
    lab.accept(request("wide", chain="nat"))
    lab.accept(request("flow", chain="nat", match={"protocol": "udp", "dst_port": "5000-5009"}, avoid="south"))
    patches = [{"bandwidth": 80, "avoid": "north"}, {"chain": "monitor nat"}, {"match": {"dst_port": 5000}}]
    patches += [{"chain": "monitor nat ids", "bandwidth": 20}, {"match": {"dst_port": "4000-5000"}}]
    with lab.udp("h1") as client, lab.udp("h2", 5000) as sink, ThreadPoolExecutor(1) as pool:
        client.connect(sink.getsockname())
        client.send(b"resolve the addresses first")
        sink.recv(99)
        changes, sent = pool.submit(lambda: [update(lab, **patch) and time.sleep(0.2) for patch in patches]), 0
        while not changes.done() and sent < 5000:
            client.send(sent.to_bytes(4))
            sent += 1
            time.sleep(0.002)
        changes.result()
        sink.settimeout(2 * SILENCE)
        arrived = []
        with suppress(TimeoutError):
            while len(arrived) < sent:
                arrived.append(int.from_bytes(sink.recv(4)))
    print(f"{len(arrived)} of {sent}")
    assert sorted(arrived) == list(range(sent))
