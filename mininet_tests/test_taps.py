"""Taps and delays on real switches."""

import socket
import struct
import subprocess
import sys
from contextlib import suppress

import pytest

from mininet_tests.harness import SILENCE, eventually, request, start_lab, unique_name
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.watching import arrives, lossless
from ryu_app.lab.cabling import can_delay

TAP = {"mode": "tap"}
# m1 has a tap first, and a firewall that must outlive it. m2 lies off the walk, and has a switch of its own.
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2", "s3"), SWITCH)
    | {"h1": HOST, "h2": HOST | {"vlan": 7}}
    | {
        "m1": server(sensor=TAP, firewall={}, nat={}),
        "m2": server(ids=TAP | {"ports": [30, 31], "options": {"action": "report"}}) | {"dpid": 99},
    },
    ["s1 s2", "s2 s3", "h1 s1", "h2 s2", "m1 s1", "m2 s3"],
)


@pytest.fixture(scope="module")
def framework(ryu):
    return ryu


def recorded(lab):
    """Return the frames in the sensor's file."""
    data, frames = (lab.folder / "functions/m1/sensor/capture.pcap").read_bytes()[24:], []
    while len(data) >= 16 and len(data) >= (end := 16 + struct.unpack_from("=I", data, 8)[0]):
        frames.append(data[16:end])
        data = data[end:]
    return frames


def mac(lab, host):
    return bytes.fromhex(lab.network.nodes[host].mac.replace(":", ""))


def test_taps_get_both_directions_once_with_the_hosts_addresses(lab):
    lab.accept(request("watched", chain="sensor firewall nat ids"))
    lab.settle()
    before = lab.seen()["m2/ids"]
    with lab.udp("h1") as client, lab.udp("h2", 5000) as service:
        client.sendto(b"GET /etc/passwd", service.getsockname())
        service.sendto(b"certainly not", service.recvfrom(99)[1])
        assert client.recv(99) == b"certainly not"
    there, back = eventually(lambda: (found := recorded(lab)[-2:]) and b"certainly" in found[-1] and found)
    h1, h2 = mac(lab, "h1"), mac(lab, "h2")
    assert (there[:14], back[:14]) == (h2 + h1 + b"\x08\x00", h1 + h2 + b"\x08\x00")
    assert there[26:30] == back[30:34] == socket.inet_aton(lab.address("h1"))
    after = eventually(lambda: (now := lab.seen()["m2/ids"])["reply_packets"] > before["reply_packets"] and now)
    assert [after[key] - before[key] for key in ("packets", "reply_packets")] == [1, 1]
    eventually(lambda: lab.seen()["m2/ids"]["details"]["matched passwd"] == 1)
    far = eventually(lambda: (tap := lab.get("/v1/traces/watched")["taps"][1])["reverse"][-1]["packets"] and tap)
    assert [(hop["switch"], hop["present"]) for hop in far["forward"]] == [("s3", True), ("m2", True)]
    assert lab.carries("h1", "h2") and lab.carries("h1", "h2", version=6)


def test_nothing_that_a_tap_sends_gets_anywhere(lab):
    state = lab.accept(request("watched", chain="sensor firewall"))
    assert state["realization"]["taps"][0]["node"] == "m1"
    with lab.udp("h1") as client, lab.udp("h2", 5000) as service:
        eventually(lambda: arrives(client, service, b"replay me"))
        frame = eventually(lambda: [each for each in recorded(lab) if b"replay me" in each])[0]
        with lab.open_socket("m1", socket.AF_PACKET, socket.SOCK_RAW) as port:
            port.bind(("sensor-in", 0))
            labels = [word.partition("dl_dst=")[2][:17] for word in lab.flows("s1") if "dl_dst=0e" in word]
            for target in (frame[:6], b"\xff" * 6, *(bytes.fromhex(label.replace(":", "")) for label in labels)):
                port.send(target + frame[6:].replace(b"replay me", b"me replay"))
        service.settimeout(SILENCE)
        with suppress(TimeoutError):
            while True:
                assert service.recv(99) == b"replay me"
    assert labels


@pytest.mark.parametrize(("part", "tap"), [("m1/sensor", "sensor"), ("s2-s3", "ids"), ("m2-s3", "ids"), ("m2", "ids")])
def test_a_taps_death_loses_no_packet_and_the_copy_returns(lab, part, tap):
    segments = lab.accept(request("watched", chain="sensor firewall ids"))["realization"]["segments"]
    start = lab.get("/v1/status")["last_event"]
    with lossless(lab, "h1", "h2", 5000):
        lab.cut(part)
        state = eventually(lambda: (now := lab.state("watched")).get("missing_taps") and now["installed"] and now)
        assert (state["state"], state["missing_taps"], state["realization"]["segments"]) == (
            "accepted",
            [tap],
            segments,
        )
        lab.mend(part)
        eventually(lambda: "missing_taps" not in (now := lab.state("watched")) and now["installed"])
        name = "m1/sensor" if tap == "sensor" else "m2/ids"
        count = lab.seen()[name]["packets"]
        eventually(lambda: lab.seen()[name]["packets"] > count)
    events = [each["type"] for each in lab.get("/v1/history/watched")["events"] if each["id"] > start]
    assert events == ["tap_missing", "tap_restored"]


def test_the_lab_applies_delays_or_says_that_it_cannot(tmp_path):
    (path := tmp_path / "slow.yaml").write_text(
        "nodes: {s1: {kind: switch}, h1: {kind: host}, h2: {kind: host},\n"
        "        m1: {kind: server, capacity: 99, functions: {monitor: {delay: 30}}}}\n"
        "links: [{ends: [h1, s1], capacity: 99, delay: 20}, {ends: [h2, s1], capacity: 99},\n"
        "        {ends: [m1, s1], capacity: 99}]\n"
    )
    if can_delay():
        with start_lab(path) as lab:
            assert lab.accept(request("slow", chain="monitor", bandwidth=1))["realization"]["delay"] == 50
            answer = lab.run("h1", "ping", "-qc3", "-i.2", lab.address("h2")).stdout
            assert float(answer.rpartition("= ")[2].partition("/")[0]) >= 100
        return
    words = [sys.executable, "-m", "ryu_app", "lab", "up", path, "--name", unique_name(), "--port", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            first, second = process.stdout.readline(), process.stdout.readline()
        finally:
            process.terminate()
    assert "no netem" in first and "is up" in second
