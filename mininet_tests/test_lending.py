"""A request on standby is carried on a loan, until a better one needs the room."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mininet_tests.harness import PATIENCE, eventually, request
from mininet_tests.networks import HOST, SWITCH, topology
from mininet_tests.test_policing import stream

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {"m1": {"kind": "server", "capacity": 1000, "functions": ["monitor"]}},
    ["s1 s2 trunk 25", "h1 s1", "h3 s1", "h2 s2", "m1 s1"],
) | {"admission": {"lend": True}}
PORT = 5000


def keep_sending(sender, address):
    """Send about 15 Mbit/s for 2 s."""
    for _ in range(200):
        for _ in range(13):
            sender.sendto(bytes(1400), address)
        time.sleep(0.01)


def test_a_loan_carries_traffic_until_a_better_request_needs_the_room_and_gets_its_full_rate(lab):
    lab.accept(request("wide", bandwidth=4))
    cheap = request("cheap", chain="monitor", bandwidth=15, benefit=0.01, match={"protocol": "udp", "dst_port": PORT})
    assert lab.submit(cheap)["state"] == "standby"
    state = lab.installed("cheap")
    assert (state["state"], state["realization"]) == ("standby", None) and state["borrowed"]
    lab.settle()
    rates = stream(lab, {"h1": 30}, seconds=1)["h1"]
    assert 0.8 * min(15, rates.sent) <= rates.delivered <= 15 * 1.35  # its own meter, with 0.2 s of burst
    eventually(lambda: lab.seen()["m1/monitor"]["bytes"] >= 0.9 * rates.delivered * 1e6 / 8)

    lab.cut("controller")
    lab.mend("controller")
    assert lab.installed("cheap")["borrowed"] == state["borrowed"]

    with lab.udp("h1") as sender, lab.udp("h2", PORT) as receiver:
        lab.accept(request("better", "h3", bandwidth=20, benefit=1e9, match={"protocol": "udp"}))
        assert lab.state("cheap")["recalled"]
        lab.settle()
        receiver.setblocking(False)
        with ThreadPoolExecutor() as pool:
            sending = pool.submit(keep_sending, sender, receiver.getsockname())
            rates = stream(lab, {"h3": 20}, seconds=2, first_port=PORT + 1)["h3"]
            sending.result()
        assert rates.delivered >= 0.97 * rates.sent
        assert lab.carries("h1", "h2", 80)
        with pytest.raises(BlockingIOError):  # so none fell to the wider request either
            receiver.recv(1)

        lab.leave("better")
        lab.installed("cheap")
        lab.settle()
        receiver.settimeout(PATIENCE)
        sender.sendto(b"again", receiver.getsockname())
        assert receiver.recv(9) == b"again"
