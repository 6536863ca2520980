"""Replies' rates, lost marks, drops while waiting and shared addresses, where unmatched traffic goes on. One lab."""

import socket
import time
from contextlib import ExitStack

import pytest

from mininet_tests.harness import SILENCE, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.test_policing import HEADERS, count
from mininet_tests.wire import assert_dropped, assert_follows, capture, taken
from ryu_app.rules.policing import rate_and_burst

SHARED = "192.0.2.80", "2001:db8::80"
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | dict.fromkeys(("left", "right"), HOST | {"routes": SHARED})
    | {
        "m1": server(nat={"snat": "198.51.100.1"}, router={"type": "pass", "mode": "routed"}),
        "m2": server(firewall={}),
    },
    ["s1 s2", "h1 s1", "h3 s1", "m1 s1", "m2 s1", "h2 s2", "left s2", "right s2"],
    duplex="full",
    dataplane={"unmatched": "normal"},
)
SECONDS, PAYLOAD = 2, 1400
MARKED = socket.IPPROTO_IP, socket.IP_TOS, 46 << 2


@pytest.fixture(scope="module")
def shared_lab():
    with start_lab(TOPOLOGY) as lab:
        lab.idle_tables = None
        while (tables := lab.tables()) != lab.idle_tables:  # the rules that answer for hosts wait for their MACs
            lab.idle_tables = tables
            time.sleep(SILENCE)
        yield lab


def download(lab, offered):
    """Have h2 answer each host at its rate, all at once. Return the Mbit/s of whole frames that each gets."""
    bits = 8 * (PAYLOAD + HEADERS)
    with ExitStack() as stack:
        source, clients, peers = stack.enter_context(lab.udp("h2", 5000)), {}, {}
        lab.settle()
        for host in offered:
            clients[host] = stack.enter_context(lab.udp(host))
            clients[host].sendto(b"get", source.getsockname())
            peers[host] = source.recvfrom(9)[1]
            source.sendto(b"resolve the address first", peers[host])
            clients[host].recv(1)
        sent, started = dict.fromkeys(offered, 0), time.monotonic()
        while (elapsed := time.monotonic() - started) < SECONDS:
            for host, rate in offered.items():
                while sent[host] < elapsed * rate * 1e6 / bits:
                    source.sendto(bytes(PAYLOAD), peers[host])
                    sent[host] += 1
            time.sleep(0.001)
        return {host: count(client) * bits / elapsed / 1e6 for host, client in clients.items()}


def held_to(rate):
    """Return what a meter lets through of too much: its rate, and its burst once."""
    return pytest.approx(rate + rate_and_burst(1000 * rate)[1] / 1000 / SECONDS, rel=0.15)


def test_a_download_gets_its_reply_bandwidth_and_no_more(lab):
    lab.accept(request("download", chain="firewall", bandwidth=1, reply_bandwidth=5))
    assert download(lab, {"h1": 10}) == {"h1": held_to(5)}


def test_sharers_of_a_nat_each_get_their_own_reply_bandwidth_at_once(lab):
    lab.accept(request("small", "h1", chain="nat", bandwidth=1, reply_bandwidth=4))
    lab.accept(request("large", "h3", chain="firewall nat", bandwidth=1, reply_bandwidth=8))
    assert download(lab, {"h1": 6, "h3": 5}) == {"h1": held_to(4), "h3": pytest.approx(5, rel=0.15)}
    eventually(lambda: lab.state("small")["counters"]["dropped_packets"])


def test_a_router_that_clears_the_mark_takes_no_packet_off_its_firewall(lab):
    lab.run("m1", "nft", "table ip edge { chain clear { type filter hook forward priority 0; ip dscp set cs0; }; }")
    voice = lab.accept(request("voice", chain="router firewall", match={"dscp": 46}))
    assert lab.submit(request("rest", chain="router"))["reason"]["code"] == "ambiguous"
    frames = assert_follows(lab, voice, options=[MARKED])
    marks = {sent.place: sent.frame[15] >> 2 for sent in frames if sent.ports[1] == 5000}
    assert (marks["m1/router"], marks["m2/firewall"]) == (46, 0)
    lab.run("m1", "nft", "delete table ip edge")


def test_a_request_that_drops_while_it_waits_keeps_its_packets_from_normal_forwarding(lab):
    for port, policy in ((5000, "drop"), (5001, "pass")):
        match = {"protocol": "udp", "dst_port": port}
        assert lab.submit(request(policy, bandwidth=9000, match=match, while_waiting=policy))["state"] == "standby"
    eventually(lambda: "".join(lab.flows("s1")).count("tp_dst=5000") >= 2)  # one for each IP version
    for version in (4, 6):
        with lab.udp("h1", 0, version) as client, lab.udp("h2", 5001, version) as listener:
            client.sendto(b"passes", listener.getsockname())
            assert listener.recv(9) == b"passes"
        assert_dropped(lab, "h1", "h2", 5000, version)


def test_another_apps_rule_in_table_0_gets_what_no_request_claims(lab):
    claimed = lab.accept(
        request("claimed", receiver="h3", chain="firewall", match={"protocol": "udp", "dst_port": 5000})
    )
    lab.ofctl("add-flow", "s1", f"cookie=7,priority=5,udp,actions=output:{lab.network.links['s1-s2'].ports[0]}")
    try:
        with capture(lab) as frames, lab.udp("h1") as client, lab.udp("h3", 5001) as listener:
            client.sendto(b"unclaimed", listener.getsockname())
            listener.settimeout(SILENCE)
            with pytest.raises(TimeoutError):
                listener.recv(9)
        assert taken(frames, 5001)[0][:1] == ["s1-s2 from s1"]
        assert_follows(lab, claimed)
    finally:
        lab.ofctl("del-flows", "s1", "cookie=7/-1")


def test_a_pair_that_shares_an_address_goes_on_by_the_survivor(lab):
    def serving():
        state = lab.state("service")
        return state["installed"] and state["realization"]["stops"][-1]["node"]

    lab.accept(request("service", receiver=["left", "right"], chain="firewall"))
    for lost, survivor in (("left", "right"), ("right", "left")):
        lab.cut(f"{lost}-s2")
        eventually(lambda survivor=survivor: serving() == survivor)
        lab.run("h1", "ip", "neighbour", "flush", "all")
        for address in SHARED:
            assert lab.exchange_between("h1", "", survivor, address).returned == b"hello"
        lab.mend(f"{lost}-s2")
    eventually(lambda: not lab.get("/v1/status")["down"])
