"""Priority tags and extension headers take no packet from its request, and a frame keeps its priority."""

import socket
import struct

import pytest

from mininet_tests.harness import request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.wire import capture, planned
from ryu_app.lab.layout import Layout

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2", "s3"), SWITCH)
    | {"h1": HOST, "h2": HOST | {"vlan": 20}, "h3": HOST | {"vlan": 30}, "m1": server(firewall={}, monitor={})},
    ["s1 s2", "s1 s3", "s3 s2", "h1 s1", "h3 s1", "h2 s2", "m1 s1"],
)
UDP, AH = 17, 51
DNS = {"protocol": "udp", "dst_port": 53}
# After the byte that names the next header.
HEADERS = {0: bytes(7), 43: bytes(7), 44: bytes(7), AH: b"\x04" + bytes(22), 60: bytes(7), 140: bytes(7)}


@pytest.fixture(scope="module", params=["drop", 212], ids=["pipeline", "one table, and unmatched traffic goes on"])
def shared_lab(request):
    with start_lab(TOPOLOGY | {"dataplane": {"unmatched": request.param}}) as lab:
        lab.idle_tables = lab.tables()
        yield lab


def frame(lab, sender, mark, tag=None, version=4, headers=()):
    """Return a datagram to port 53 of h2. ``tag`` is a VLAN and a priority."""
    payload, protocol = struct.pack("!4H", 4000, 53, 8 + len(mark), 0) + mark, UDP
    for header in reversed(headers):
        payload, protocol = bytes([protocol]) + HEADERS[header] + payload, header
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    ends = b"".join(socket.inet_pton(family, lab.address(host, version)) for host in (sender, "h2"))
    if version == 4:
        words = [0x4500, 20 + len(payload), 1, 0, 64 << 8 | protocol]
        checksum = 0xFFFF - sum([*words, *struct.unpack("!4H", ends)]) % 0xFFFF
        head = struct.pack("!7H", 0x0800, *words, checksum)
    else:
        head = struct.pack("!HIHBB", 0x86DD, 6 << 28, len(payload), protocol, 64)
    macs = "".join(lab.network.nodes[host].mac for host in ("h2", sender)).replace(":", "")
    tagged = struct.pack("!HH", 0x8100, tag[1] << 13 | tag[0]) if tag else b""
    return bytes.fromhex(macs) + tagged + head + ends + payload


def send(lab, sender, **form):
    """Send a frame, and return each place that it was sent to, with the VLAN and priority that it had there."""
    mark, end = b"the frame under test", b"the frame that follows"
    usual_tag = (vlan, 0) if (vlan := lab.network.nodes[sender].vlan) else None
    with (
        capture(lab) as frames,
        lab.open_socket(sender, socket.AF_PACKET, socket.SOCK_RAW) as wire,
        lab.udp("h2", 53) as sink,
    ):
        wire.bind((Layout(lab.network).wire_interface(sender), 0))
        size = wire.send(frame(lab, sender, mark, **form))
        wire.send(frame(lab, sender, end, usual_tag))
        while sink.recv(100) != end:
            pass
    copies = (sent for sent in frames if mark in sent.frame[: size + 4])  # an ICMP error quotes it further in
    return [(sent.place, _tag(sent.frame)) for sent in copies]


def _tag(data):
    kind, control = struct.unpack_from("!HH", data, 12)
    return (control & 0xFFF, control >> 13) if kind == 0x8100 else None


def walk(lab, state, priority=0):
    *between, last = planned(lab.network, state)
    return [*((place, None) for place in between), (last, (20, priority))]


def test_a_frame_keeps_its_request_and_its_priority_and_no_function_sees_a_tag(lab):
    for sender, vlan in (("h1", 0), ("h3", 30)):
        state = lab.accept(request(sender, sender, chain="firewall monitor", match=DNS, protect=True))
        for version, priority in ((4, 5), (6, 7), (4, 0)):
            assert send(lab, sender, tag=(vlan, priority), version=version) == walk(lab, state, priority)
    assert all(hop["present"] for hop in lab.get("/v1/traces/h3")["forward"])
    assert "restoring" not in lab.log()


def test_a_packet_behind_other_headers_follows_its_chain_or_is_dropped(lab):
    dns = lab.accept(request("dns", chain="firewall", match=DNS))
    lab.accept(request("rest"))
    for headers in ([0], [43], [44], [AH], [60], [0, 60, 43, 44, AH, 60]):
        assert send(lab, "h1", version=6, headers=headers) == walk(lab, dns), headers
    assert send(lab, "h1", version=6, headers=[140]) == send(lab, "h1", headers=[AH]) == []
    explained = lab.get("/v1/explain?source=h1&destination=h2&protocol=ah&seconds=0")
    assert explained["verdict"] == "dropped" and "(rest, dns) have different chains" in explained["summary"]
    ipsec = lab.accept(request("ipsec", chain="monitor", match={"protocol": "ah", "ip_version": 4}))
    assert send(lab, "h1", headers=[AH]) == walk(lab, ipsec)
