"""The neighbours come to no harm: no address conflict, no flood, no loop. One lab for each setting of ``unmatched``."""

import json
import socket
import struct
import time
from collections import Counter
from contextlib import suppress

from mininet_tests.harness import SILENCE, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.wire import capture
from ryu_app.rules.identifiers import GATEWAY_MAC, mac_text

OFFICE = topology(
    {"s1": SWITCH, "edge": HOST | {"routes": ["0.0.0.0/0", "::/0", "172.16.0.0/12"]}}
    | dict.fromkeys(("h1", "h2", "h3"), HOST),
    ["h2 s1", "edge s1"],
)
OFFICE["links"] += [{"ends": [host, "s1"], "capacity": 1000, "ports": {"s1": 9}} for host in ("h1", "h3")]
# A ring with one side doubled, and a spur whose switch is on no loop, and so forwards normally.
RING = topology(
    dict.fromkeys(("s1", "s2", "s3", "s4"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3", "h4", "h5", "h6"), HOST)
    | {"m1": server(firewall={})},
    [
        *("s1 s2 north 9000", "s1 s2 south 1000", "s2 s3 east 5000", "s3 s1 west 2000", "s3 s4"),
        *("h1 s1", "h2 s2", "h3 s3", "h4 s4", "h5 s4", "h6 s4", "m1 s2"),
    ],
    dataplane={"unmatched": "normal"},
)
BROADCAST, EXPERIMENTAL, PRIORITY_TAG = b"\xff" * 6, b"\x88\xb5", b"\x81\x00\xa0\x00"


def raw_socket(lab, host):
    wire = lab.open_socket(host, socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
    wire.bind((f"{host}-eth0", 3))
    wire.settimeout(SILENCE)
    return wire


def arp_heard(wire, sender, target, tag=b"", seconds=SILENCE):
    """Send an ARP request. Return the sender's MAC and address, and the target, of each ARP frame that then comes."""
    mac, heard = wire.getsockname()[4], []
    body = struct.pack("!HHHBBH6s4s6x4s", 0x0806, 1, 0x0800, 6, 4, 1, mac, *map(socket.inet_aton, (sender, target)))
    wire.send(BROADCAST + mac + tag + body)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        with suppress(TimeoutError):
            frame = wire.recv(99)
            if frame[12:14] == b"\x08\x06" and frame[22:28] != mac:
                heard.append((frame[22:28].hex(":"), socket.inet_ntoa(frame[28:32]), socket.inet_ntoa(frame[38:42])))
    return heard


def test_only_what_is_reached_through_the_switch_is_answered_for():
    with start_lab(OFFICE, environment={"PATHFOLD_AUDIT_INTERVAL": "1"}) as lab:
        lab.accept(request("out", receiver="edge"))
        for address, hop in (("10.0.0.50", "10.0.0.254"), ("fd00::50", "fe80::1")):  # a printer, and nobody's address
            lab.run("h3", "ip", "address", "add", address, "dev", "h3-eth0", *["nodad"] * (":" in address))
            lab.run("h1", "ip", "route", "add", address, "dev", "h1-eth0")
            far = "2001:db8::9" if ":" in address else "203.0.113.9"
            lab.run("h1", "ip", "route", "add", far, "via", hop, "dev", "h1-eth0", "onlink")
            lab.run("h1", "ping", "-c1", "-W1", address, check=False)  # the lab's hub keeps the two apart
            assert lab.exchange_between("h1", "", "edge", far).returned == b"hello"
        neighbours = lab.run("h1", "ip", "neighbour").stdout.splitlines()
        assert {line.split()[0] for line in neighbours if mac_text(GATEWAY_MAC) in line} == {"10.0.0.254", "fe80::1"}

        lab.run("h2", "ip", "-4", "address", "flush", "h2-eth0")
        lab.cut("h2-s1")
        eventually(lambda: lab.get("/v1/status")["down"])
        lab.mend("h2-s1")
        with raw_socket(lab, "h2") as wire:
            for address in ("10.0.0.2", "10.0.0.77", "172.16.0.7"):
                heard = arp_heard(wire, "0.0.0.0", address) + arp_heard(wire, address, address)
                assert not [each for each in heard if each[1] == address or each[1:] == ("0.0.0.0", address)]

        eventually(lambda: all(hop in "".join(lab.flows("s1")) for hop in ("10.0.0.254", "fe80::1")))
        assert "Traceback" not in lab.log()
        lab.cut("controller")
        lab.run("h1", "ip", "neighbour", "flush", "all")
        for far in ("203.0.113.9", "2001:db8::9"):
            assert lab.exchange_between("h1", "", "edge", far).returned == b"hello"
        with raw_socket(lab, "h1") as wire:
            answer = lab.network.nodes["h2"].mac, "10.0.0.2", "10.0.0.1"
            assert answer in arp_heard(wire, "10.0.0.1", "10.0.0.2", PRIORITY_TAG)


def copies(lab, destination=BROADCAST):
    """Send a frame from h1. Return how often it is sent to each host and function."""
    with capture(lab) as frames, raw_socket(lab, "h1") as wire:
        wire.send(destination + wire.getsockname()[4] + EXPERIMENTAL + bytes(46))
        time.sleep(SILENCE)
    return Counter(sent.place for sent in frames if sent.frame[12:14] == EXPERIMENTAL and " from " not in sent.place)


def bystanders(lab, sender, receiver, address):
    """Send datagrams one way. Return the other hosts that get any but the first."""
    with lab.udp(sender) as client, lab.open_socket(receiver, socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind((address, 514))
        listener.settimeout(10)
        client.sendto(b"first", (address, 514))
        listener.recv(9)
        time.sleep(SILENCE / 2)
        with capture(lab) as frames:
            client.sendto(b"line", (address, 514))
            assert listener.recv(9) == b"line"
    return {sent.place for sent in frames if sent.ports[1] == 514 and " from " not in sent.place} - {receiver}


def test_a_ring_carries_unmatched_traffic_as_plain_switches_would():
    with start_lab(RING) as lab:
        everyone = dict.fromkeys(("h2", "h3", "h4", "h5", "h6"), 1)
        assert copies(lab) == everyone
        assert not copies(lab, bytes.fromhex("0180c2000000")) and not copies(lab, bytes.fromhex("0180c200000e"))

        lab.run("h2", "ip", "link", "add", "guest", "link", "h2-eth0", "up", "type", "macvlan")  # with its own MAC
        lab.run("h2", "ip", "address", "add", "10.0.0.99/32", "dev", "guest")
        lab.run("h2", "sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore")
        lab.run("h1", "ip", "route", "add", "10.0.0.99", "dev", "h1-eth0")
        assert not bystanders(lab, "h1", "h2", "10.0.0.99")

        lab.cut("north")
        eventually(lambda: copies(lab) == everyone)
        lab.run("h1", "ping", "-c1", "-W10", "10.0.0.99")  # s1 had learnt it on the link that is cut
        assert "outranks" not in lab.log() + json.dumps(lab.get("/v1/status"))  # the learnt rules are no one else's
        assert not any(switch["notes"] for switch in lab.get("/v1/status")["switches"])
        assert "Traceback" not in lab.log()

        lab.cut("controller")
        lab.run(lab.beside_switches(), "ovs-appctl", "fdb/flush")
        assert not bystanders(lab, "h1", "h4", "10.0.0.4") and not bystanders(lab, "h6", "h5", "10.0.0.5")
