"""Accepted means served: through moves, displacement, refusals and an outage of the controller."""

import re
import socket
import threading
import time
from contextlib import contextmanager

import pytest

from mininet_tests.harness import PATIENCE, SILENCE, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.watching import lossless, passes
from ryu_app.rules.base_rules import PUNT_BURST, PUNT_RATE

BLOCKED = {"protocol": "udp", "dst_port": 23}  # by the lab's firewall
# m1 is on the short way from h1 to h2. If that is cut, the way round passes m2 first.
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2", "s3", "s4", "s5"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {name: server(firewall={}, nat={}) for name in ("m1", "m2")},
    ["h1 s1", "h2 s2", "h3 s1", "m1 s3", "m2 s4", "s1 s3", "s3 s2", "s1 s5", "s5 s4", "s4 s2", "s4 s3"],
    admission={"policy": "greedy"},
)


@pytest.fixture(scope="module")
def shared_lab(framework):
    with start_lab(TOPOLOGY, framework) as lab:
        lab.idle_tables = lab.tables()
        yield lab


def drain(lab, kind, name, drained=True):
    status, answer = lab.call("PUT" if drained else "DELETE", f"/v1/drains/{kind}s/{name}")
    assert status == 200, answer
    return answer


@contextmanager
def never_arrives(lab, port):
    """Send datagrams as fast as is polite while the block runs, for a minute at most, and insist that none arrives."""
    with lab.udp("h1") as source, lab.udp("h2", port) as sink:
        stop, sent = threading.Event(), []

        def send():
            while len(sent) < 100_000 and not stop.wait(0.0005):
                sent.append(source.sendto(b"round the firewall", sink.getsockname()))

        (thread := threading.Thread(target=send)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
        sink.settimeout(SILENCE)
        with pytest.raises(TimeoutError):
            sink.recv(99)
        assert len(sent) > 100


def test_nothing_gets_round_a_firewall_while_it_moves_is_displaced_or_restarts(lab):
    lab.accept(request("guard", chain="firewall", match=BLOCKED))
    lab.accept(request("wide"))
    lab.settle()
    with never_arrives(lab, 23):
        for kind, name in [("link", "s1-s3"), ("link", "s1-s5"), ("node", "m1"), ("node", "m2")] * 2:
            drain(lab, kind, name)
            drain(lab, kind, name, False)
        assert [drain(lab, "node", name)["standby"] for name in ("m2", "m1")] == [[], ["guard"]]
        lab.cut("controller")
        lab.mend("controller")
        lab.ofctl("del-meters", "s3")
        assert lab.carries("h1", "h2", 80)
        assert [drain(lab, "node", name, False)["accepted"] for name in ("m1", "m2")] == [["guard"], []]


def test_a_planned_move_loses_no_packet(lab):
    lab.accept(request("a", chain="firewall nat"))
    with lossless(lab, "h1", "h2", 5000):
        for kind, name in [("link", "s1-s3"), ("link", "s1-s5"), ("node", "m1"), ("node", "m2")]:
            assert drain(lab, kind, name)["accepted"] == ["a"] and name not in passes(lab.state("a"))
            drain(lab, kind, name, False)
            time.sleep(0.05)


def test_a_connection_through_a_nat_survives_a_cut(lab):
    assert "m1" in passes(lab.accept(request("out", chain="nat")))
    with (
        lab.open_socket("h2", socket.AF_INET, socket.SOCK_STREAM) as listener,
        lab.open_socket("h1", socket.AF_INET, socket.SOCK_STREAM) as client,
    ):
        listener.bind((lab.address("h2"), 0))
        listener.listen()
        client.settimeout(PATIENCE)
        client.connect(listener.getsockname())
        with listener.accept()[0] as peer:
            lab.cut("s1-s3")
            assert "m1" in eventually(lambda: "s5" in (now := passes(lab.state("out"))) and now)
            peer.sendall(b"still here")
            assert client.recv(99) == b"still here"
    lab.mend("s1-s3")
    eventually(lambda: not lab.get("/v1/status")["down"])


def test_traffic_outlives_the_controller_with_empty_neighbour_caches(lab):
    lab.accept(request("web", chain="firewall"))
    lab.accept(request("out", "h3", chain="nat"))
    assert all(switch["answers_neighbours"] and not switch["notes"] for switch in lab.get("/v1/status")["switches"])
    lab.cut("controller")
    try:
        for version in (4, 6):
            for node in ("h1", "h2", "h3", "m1"):
                lab.run(node, "ip", "neighbour", "flush", "all")
            assert lab.carries("h1", "h2", version=version) and lab.carries("h3", "h2", version=version)
            assert lab.network.nodes["h2"].mac in lab.run("h1", "ip", "neighbour", "show").stdout
    finally:
        lab.mend("controller")


def test_a_flood_of_arp_is_held_to_its_ports_rate_and_spares_the_next_port(lab):
    def metered():
        rule = lab.ofctl("dump-flows", "s1", f"arp,in_port={lab.network.nodes['h1'].port},table=0")
        stats = lab.ofctl("meter-stats", "s1", "meter=" + re.search(r"meter:(\d+)", rule)[1])
        came, dropped = map(int, re.findall(r"packet(?:_in)?_count:(\d+)", stats))
        return came - dropped, dropped

    lab.accept(request("a", "h3"))
    lab.run("h3", "ip", "neighbour", "flush", "all")
    mac = bytes.fromhex(lab.network.nodes["h1"].mac.replace(":", ""))
    arp = b"\0\1\x08\0\6\4\0\1" + mac + socket.inet_aton("10.0.0.1") + bytes(6) + socket.inet_aton("10.0.0.2")
    frame, before, started = (b"\xff" * 6 + mac + b"\x08\x06" + arp).ljust(60, b"\0"), metered(), time.monotonic()
    with lab.open_socket("h1", socket.AF_PACKET, socket.SOCK_RAW) as raw:
        for count in range(3000):
            raw.sendto(frame, ("h1-eth0", 0))
            time.sleep(0.001 * (count % 10 == 0))
    assert lab.carries("h3", "h2")
    passed, dropped = (now - then for now, then in zip(metered(), before, strict=True))
    assert dropped > 500 and passed * 60 / 125 <= PUNT_BURST + PUNT_RATE * (time.monotonic() - started)


def test_a_full_switch_is_routed_round(lab):
    limit = f"flow_limit={sum('table=' not in rule for rule in lab.flows('s3'))}", "overflow_policy=refuse"
    lab.vsctl("--id=@t", "create", "Flow_Table", *limit, "--", "set", "bridge", lab.bridges["s3"], "flow_tables=0=@t")
    assert "s3" in lab.submit(request("a"))["realization"]["segments"][0]["nodes"]
    assert "s3" not in passes(lab.installed("a")) and lab.carries("h1", "h2")
    lab.vsctl("clear", "bridge", lab.bridges["s3"], "flow_tables")
    eventually(lambda: "s1-s3" in str(lab.call("POST", "/v1/requests?dry_run=true", request("b", "h3"))))
