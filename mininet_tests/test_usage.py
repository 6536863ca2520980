"""Real packets at known rates show in /v1/usage and in the metrics."""

import socket
import threading
import time
from contextlib import ExitStack, contextmanager

import pytest

from mininet_tests.harness import eventually, request
from mininet_tests.networks import HOST, SWITCH, server, topology
from tests.api.harness import Client
from tests.api.test_metrics import scrape

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3", "h4"), HOST)
    | {
        "m1": server(monitor={}),
        "m2": server(firewall={}, capture={"mode": "tap"}, nat={"snat": "100.99.0.1", "snat6": "fd99::1"}),
    },
    ["s1 s2 north", "s1 s2 south", "h1 s1", "h2 s2", "h3 s1", "h4 s2", "m1 s1", "m2 s2"],
)
FRAME = 1250  # bytes, so that 100 frames a second are 1 Mbit/s
PAYLOAD = bytes(FRAME - 42)


def udp(name, port, *args, **more):
    return request(name, *args, match={"protocol": "udp", "dst_port": port}, **more)


def connected(lab, stack, sender, receiver, port):
    client = stack.enter_context(lab.udp(sender))
    client.connect(stack.enter_context(lab.udp(receiver, port)).getsockname())
    return client


@contextmanager
def sending(rates):
    """Send on each socket at its rate in Mbit/s, while the block runs."""
    stop = threading.Event()

    def send():
        sent, started = dict.fromkeys(rates, 0), time.monotonic()
        while not stop.wait(0.005):
            for client, rate in rates.items():
                due = int((time.monotonic() - started) * rate * 100)
                for _ in range(min(due - sent[client], 20)):
                    client.send(PAYLOAD, socket.MSG_DONTWAIT)
                sent[client] = due

    (thread := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def await_figures(lab, expected):
    """Wait for one answer that has all of some (reserved, used, dropped) at once, and return its rows."""
    wanted = {name: pytest.approx(figures, rel=0.08, abs=0.1) for name, figures in expected.items()}
    deadline = time.monotonic() + 40
    while True:
        usage = lab.get("/v1/usage")
        rows = {row["id"]: row for kind in ("requests", "links", "functions") for row in usage[kind]}
        found = {name: (rows[name]["reserved"], rows[name]["used"], rows[name]["dropped"]) for name in expected}
        if found == wanted or time.monotonic() > deadline:
            assert found == wanted
            return rows
        time.sleep(0.3)


@pytest.mark.smoke
def test_known_rates_show_on_requests_links_and_functions(lab):
    lab.accept(udp("greedy", 5001, chain="monitor", bandwidth=3, avoid="south"))
    lab.accept(udp("blocked", 23, "h3", "h4", chain="capture firewall", bandwidth=4, avoid="north"))
    lab.accept(udp("download", 5003, "h3", "h4", bandwidth=1, reply_bandwidth=2, avoid="north", stateful=True))
    lab.accept(udp("shares", 5004, "h2", "h4", bandwidth=8, split=2))
    lab.accept(udp("denied", 5005, "h3", "h1", action="drop", bandwidth=None, benefit=None))
    for name, port in (("one", 5006), ("other", 5007)):
        lab.accept(udp(name, port, "h2", "h4", chain="nat", bandwidth=2))
    with ExitStack() as stack:
        asker, answerer = stack.enter_context(lab.udp("h3")), stack.enter_context(lab.udp("h4", 5003))
        asker.sendto(b"send it", answerer.getsockname())
        answerer.connect(answerer.recvfrom(10)[1])
        flows = ("h1", "h2", 5001, 5), ("h3", "h4", 23, 2), ("h2", "h4", 5004, 1.5), ("h3", "h1", 5005, 1)
        flows += ("h2", "h4", 5006, 0.5), ("h2", "h4", 5007, 3)
        rates = {connected(lab, stack, *ends): rate for *ends, rate in flows}
        stack.enter_context(sending(rates | {answerer: 3}))
        expected = {"greedy": (3, 3, 2), "blocked": (4, 2, 0), "download": (3, 2, 1), "shares": (8, 1.5, 0)}
        expected |= {"denied": (0, 0, 1), "one": (2, 0.5, 0), "other": (2, 2, 1)}
        expected |= {"h1-s1": (3, 5, 0), "m1-s1": (6, 6, 0), "north": (3, 3, 0), "south": (7, 4, 0)}
        expected |= {"monitor@m1": (3, 3, 0), "firewall@m2": (4, 2, 2), "capture@m2": (4, 2, 0), "nat@m2": (4, 2.5, 0)}
        rows = await_figures(lab, expected)
    assert (rows["download"]["reply_reserved"], rows["download"]["reply_used"]) == pytest.approx((2, 2), rel=0.1)
    assert next(iter(rows)) == "greedy" and rows["greedy"]["reply_used"] == 0


def test_totals_count_every_byte_through_a_move_and_a_reboot_and_end_with_the_request(lab):
    api = Client(lab.port)

    def send_and_count(total):
        lab.settle()
        for _ in range(20):
            client.send(PAYLOAD)
            sink.recv(1)
        eventually(lambda: scrape(api).get(("request_bytes_total", "forward", "web"), 0) >= total * FRAME)
        found = scrape(api)
        assert found["request_bytes_total", "forward", "web"] == total * FRAME
        return found

    eventually(lambda: not lab.get("/v1/usage")["unmeasured"])
    lab.redial_soon()
    [used] = {"north", "south"} & set(lab.accept(udp("web", 5001))["realization"]["segments"][0]["links"])
    with lab.udp("h1") as client, lab.udp("h2", 5001) as sink:
        client.connect(sink.getsockname())
        before = send_and_count(20)
        assert lab.call("PUT", f"/v1/drains/links/{used}")[0] == 200
        send_and_count(40)
        assert lab.call("DELETE", f"/v1/drains/links/{used}")[0] == 200
        lab.cut("ovs-vswitchd")
        usage = eventually(lambda: (usage := lab.get("/v1/usage"))["unanswered"] == ["s1", "s2"] and usage)
        assert {row["used"] for kind in ("requests", "links", "functions") for row in usage[kind]} == {None}
        lab.mend("ovs-vswitchd")
        lab.installed("web")
        eventually(lambda: not lab.get("/v1/usage")["unmeasured"])
        after = send_and_count(60)
    gained = after["link_bytes_total", "h1-s1", "h1"] - before["link_bytes_total", "h1-s1", "h1"]
    assert 40 * FRAME <= gained < 70 * FRAME and after["function_up", "firewall", "m2"] == 1
    lab.leave("web")
    assert not [key for key in scrape(api) if "web" in key]
