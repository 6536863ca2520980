"""What only the kernel's datapath does: it carries offloaded packets, hands ARP to ovs-vswitchd, and outlives that."""

import json
import re
import socket
import time
from contextlib import suppress

import pytest

from mininet_tests.harness import PATIENCE, SILENCE, eventually, request
from mininet_tests.networks import HOST, SWITCH, server, topology
from ryu_app.rules.base_rules import PUNT_BURST, PUNT_RATE
from ryu_app.rules.flows import Meter
from ryu_app.switches import openflow

pytestmark = pytest.mark.kernel

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH) | dict.fromkeys(("h1", "h2", "h3"), HOST) | {"m1": server(firewall={}, nat={})},
    ["s1 s2", "h1 s1", "h3 s1", "h2 s2", "m1 s1"],
)
UDP_SEGMENT = 103  # the socket option
SEGMENT, SEGMENTS = 1400, 46  # as many as one offloaded packet holds


@pytest.fixture(scope="module")
def offloading(shared_lab):
    """Has the hosts hand over 64 kB at a time, as real ones do. The lab's shapers have no room for that, and go."""
    for host in ("h1", "h2"):
        interface = f"{host}-eth0"
        shared_lab.run(host, "ethtool", "-K", interface, "tx", "on", "tso", "on", "gso", "on")
        shared_lab.run(host, "ip", "link", "set", interface, "gso_max_segs", 65535)
        shared_lab.run(host, "tc", "qdisc", "del", "dev", interface, "root")
    for ports in shared_lab.link_interfaces.values():
        for port in ports:
            shared_lab.run("s1", "tc", "qdisc", "del", "dev", port, "root")


def received(sink):
    """Return what arrives at a socket until it falls silent."""
    found = []
    sink.settimeout(SILENCE / 2)
    with suppress(TimeoutError):
        while True:
            found.append(sink.recv(2000))
    return found


@pytest.mark.usefixtures("offloading")
def test_the_largest_offloaded_packet_passes_a_slow_meter_and_is_charged_whole(lab):
    lab.accept(request("slow", bandwidth=0.01))
    with lab.udp("h1") as source, lab.udp("h2", 5000) as sink:
        source.sendto(b"resolve the address first", sink.getsockname())
        sink.recv(99)
        source.setsockopt(socket.SOL_UDP, UDP_SEGMENT, SEGMENT)
        for _ in range(3):
            source.sendto(bytes(SEGMENT * SEGMENTS), sink.getsockname())
        assert len(received(sink)) == SEGMENTS
    counters = eventually(lambda: (now := lab.state("slow")["counters"])["packets"] >= 4 and now)
    assert (counters["packets"], counters["dropped_packets"]) == (4, 2)


@pytest.mark.usefixtures("offloading")
@pytest.mark.parametrize(("chain", "bandwidth"), [(None, 1), (None, 3), (None, 10), ("firewall nat", 3)])
def test_offloaded_tcp_gets_most_of_its_reservation_and_no_more(lab, chain, bandwidth):
    lab.accept(request("bulk", chain=chain, bandwidth=bandwidth))
    assert lab.carries("h1", "h2")
    listener = lab.spawn("h2", ["iperf3", "-s1", "--forceflush"])
    assert any("listening" in line for line in listener.stdout)
    report = json.loads(lab.run("h1", "iperf3", "-Jt10", "-c", lab.address("h2"), "-C", "cubic").stdout)
    rate, counters = report["end"]["sum_received"]["bits_per_second"] / 1e6, lab.state("bulk")["counters"]
    print(f"{rate:.2f} of {bandwidth} Mbit/s, {counters}")
    assert counters["bytes"] / counters["packets"] > 1514, "no packet was offloaded"
    assert 0.6 * bandwidth < rate < 1.2 * bandwidth


def test_a_flood_of_arp_is_answered_and_the_controller_gets_only_its_ports_rate(lab):
    def copies():
        sent = lab.run("s1", "ovs-appctl", "coverage/read-counter", "dpif_execute_with_help").stdout
        rule = lab.ofctl("dump-flows", "s1", f"arp,in_port={asker.port},table=0")
        stats = lab.ofctl("meter-stats", "s1", "meter=" + re.search(r"meter:(\d+)", rule)[1])
        came, dropped = map(int, re.findall(r"packet(?:_in)?_count:(\d+)", stats))
        return int(sent), came - dropped, dropped

    lab.accept(request("beside", chain="firewall"))
    lab.run("h1", "ip", "neighbour", "flush", "all")
    asker, questions = lab.network.nodes["h3"], 3000
    mac = bytes.fromhex(asker.mac.replace(":", ""))
    arp = b"\0\1\x08\0\6\4\0\1" + mac + socket.inet_aton(asker.ip) + bytes(6) + socket.inet_aton(lab.address("h2"))
    frame, before, started = (b"\xff" * 6 + mac + b"\x08\x06" + arp).ljust(60, b"\0"), copies(), time.monotonic()
    with lab.open_socket("h3", socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0806)) as raw:
        raw.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
        raw.bind(("h3-eth0", 0x0806))
        for count in range(questions):
            raw.send(frame)
            time.sleep(0.001 * (count % 100 == 0))
        seconds = time.monotonic() - started
        answers = sum(each[20:22] == b"\0\2" for each in received(raw))
    in_vswitchd, passed, dropped = (now - then for now, then in zip(copies(), before, strict=True))
    print(f"{questions} questions in {seconds:.1f} s: {answers=} {in_vswitchd=} {passed=} {dropped=}")
    assert answers > passed, "the meter holds the copies alone"
    assert dropped and passed * len(frame) / 125 <= PUNT_BURST + PUNT_RATE * (time.monotonic() - started)
    assert lab.carries("h1", "h2") and not lab.get("/v1/status")["down"]


def add_meters(lab, bridge, count):
    """Add meters over a bridge's own OpenFlow socket, and return once it has them. ovs-ofctl takes one at a time."""
    setting = openflow.meter_setting(Meter(0, 0, 1, 0), openflow.OFPMF_KBPS)
    hello, barrier = openflow.message(0, 0), openflow.message(openflow.OFPT_BARRIER_REQUEST, 0)
    adds = (openflow.meter_mod(0, openflow.OFPMC_ADD, number, setting) for number in range(1, 1 + count))
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE)
        connection.connect(str(lab.folder / f"{bridge}.mgmt"))
        connection.sendall(b"".join([hello, *adds, barrier]))
        answers = b""
        while not answers.endswith(openflow.message(openflow.OFPT_BARRIER_REPLY, 0)):
            answers += connection.recv(1 << 16)


def test_after_a_restart_with_many_meters_the_status_says_if_they_are_lost_and_a_new_datapath_has_them(lab):
    def policed_after_a_restart(*meanwhile):
        connections = lab.log().count("switch s1 is connected")
        lab.cut("ovs-vswitchd")
        for command in meanwhile:
            lab.run("s1", *command.split())
        lab.mend("ovs-vswitchd")
        eventually(lambda: lab.log().count("switch s1 is connected") > connections and lab.get("/v1/status")["ready"])
        assert lab.installed("web") and lab.carries("h1", "h2")
        [switch] = (each for each in lab.get("/v1/status")["switches"] if each["name"] == "s1")
        assert switch["policed"] == ("rate=50000" in lab.ofctl("dump-meters", "s1"))
        return switch["policed"]

    lab.accept(request("web", chain="firewall"))
    lab.vsctl("add-br", "other", "--", "set", "bridge", "other", "protocols=OpenFlow13")
    add_meters(lab, "other", 1100)
    print("policed:", policed_after_a_restart())  # not before Open vSwitch 3.3.7, 3.4.5, 3.5.3 and 3.6.1
    assert policed_after_a_restart("ovs-dpctl del-dp ovs-system")
