"""``explain``, the unmatched counters and the doctor, on real switches with real faults."""

import json
import time
from contextlib import contextmanager
from urllib.parse import urlencode

import pytest

from mininet_tests.commands import PATHFOLD
from mininet_tests.harness import eventually, request
from mininet_tests.networks import HOST, SWITCH, server, topology

TOPOLOGY = topology(
    {"s1": SWITCH, "s2": SWITCH, "h1": HOST, "h2": HOST, "m1": server(firewall={})}
    | {name: server(ids={}) for name in ("m2", "m3")},
    ["h1 s1", "s1 s2", "m1 s2", "h2 s2", "m2 s1", "m3 s1"],
)


@pytest.fixture(scope="module")
def framework(ryu):
    """Only under Ryu, whose green threads make a call that waits the harder case."""
    return ryu


def explain(lab, **query):
    return lab.get(f"/v1/explain?{urlencode({'source': 'h1', 'destination': 'h2', 'seconds': 0.6} | query)}")


@contextmanager
def pinging(lab):
    process = lab.spawn("h1", ["ping", "-q", "-i", "0.05", "-c", "400", lab.address("h2")])
    yield
    process.terminate()


def send(lab, port, count):
    with lab.udp("h1") as client:
        for _ in range(count):
            client.sendto(b"hello", (lab.address("h2"), port))


def test_a_function_that_starts_to_drop_is_found_though_its_totals_are_high(lab):
    lab.accept(request("all", chain="firewall"))
    assert explain(lab, seconds=0)["stop"]["code"] == "nothing_sent"
    with pinging(lab):
        eventually(lambda: explain(lab, seconds=0)["hops"][-1]["packets"])
        assert explain(lab)["stop"] is None
        lab.run("m1", "ip", "link", "set", "firewall-br", "down")
        lab.settle()
        answer = explain(lab)
        lab.run("m1", "ip", "link", "set", "firewall-br", "up")
    stop = answer["stop"]
    assert (stop["code"], answer["hops"][stop["hop"] - 1]["to"]) == ("function", "firewall on m1")


def test_totals_are_compared_only_while_all_rules_have_counted_for_equally_long(lab):
    def totals():
        return explain(lab, protocol="udp", dst_port=9, seconds=0)

    def send_to_a_silent_host(name):
        state = lab.accept(request(name, match={"protocol": "udp"}, chain="ids"))
        lab.settle()  # or the switch's cache would give these packets the last request's labels
        with lab.udp("h2", 9):
            send(lab, 9, 10)
            eventually(lambda: (totals()["stop"] or {}).get("code") == "no_reply")
        return state["realization"]["stops"][1]["node"]

    lab.call("PUT", f"/v1/drains/nodes/{send_to_a_silent_host('moves')}")
    lab.installed("moves")
    answer = totals()
    assert answer["hops"][0]["packets"] and not answer["hops"][1]["packets"]
    assert answer["stop"] is None and "began at different times" in answer["notes"][0]
    lab.leave("moves")

    send_to_a_silent_host("wiped")
    time.sleep(3)
    lab.ofctl("del-flows", "s2")
    eventually(lambda: all(hop["present"] for hop in totals()["hops"]))
    assert totals()["stop"] is None


def test_unmatched_frames_are_counted_at_their_port(lab):
    def counted(rows):
        return sum(row["packets"] for row in rows if row["attached"] == ["h1"] and row["dropped"])

    before = counted(lab.get("/v1/unmatched")["ports"])
    send(lab, 9, 50)
    eventually(lambda: counted(lab.get("/v1/unmatched")["ports"]) >= before + 50)
    assert before + 50 <= counted(lab.get("/v1/status")["unmatched"]) < before + 60
    answer = explain(lab, protocol="udp", dst_port=9)
    assert answer["verdict"] == "unmatched" and "frames that matched no request" in answer["notes"][0]


def test_the_doctor_finds_the_offload_that_breaks_tcp(lab):
    def faults():  # in the lab's own process namespace, where it sees no other network
        done = lab.run("s1", *PATHFOLD, "doctor", "--json", check=False)
        found = [check for check in json.loads(done.stdout)["checks"] if not check["met"]]
        assert done.returncode == bool(found)
        return found

    lab.accept(request("all"))
    lab.run("h1", "ethtool", "-K", "h1-eth0", "tx", "on")
    if lab.datapath == "kernel":  # where it does no harm
        assert lab.carries("h1", "h2") and faults() == []
        return
    assert lab.drops("h1", "h2")
    eventually(lambda: explain(lab, dst_port=80, seconds=0)["stop"]["code"] == "no_reply")
    [fault] = faults()
    assert "h1-eth0" in fault["needs"]
    lab.run("s1", "sh", "-c", fault["remedy"])
    assert lab.carries("h1", "h2") and faults() == []
