"""Requests between prefixes and between VLANs, through wire, routed and NAT functions, on IPv4 and IPv6."""

import socket

import pytest

from mininet_tests.harness import PATIENCE, SILENCE, request, start_lab
from mininet_tests.networks import HOST, SWITCH, topology

FUNCTIONS = {"firewall": {}, "router": {"mode": "routed"}, "nat": {}}
TOPOLOGY = topology(
    {
        "s1": SWITCH,
        "s2": SWITCH,
        "office": HOST | {"routes": ["10.1.0.0/16", "2001:db8:1::/48"], "vlan": 100},
        "guests": HOST | {"routes": ["10.1.2.0/24", "2001:db8:1:2::/64"]},
        "edge": HOST | {"routes": ["0.0.0.0/0", "::/0"], "vlan": 200},
        "m1": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS},
    },
    ["s1 s2", "edge s2", "m1 s2"],
)
TOPOLOGY["links"] += [{"ends": [host, "s1"], "capacity": 1000, "ports": {"s1": 9}} for host in ("office", "guests")]
DESK, GUEST, FAR = (
    {4: "10.1.7.7", 6: "2001:db8:1:7::7"},
    {4: "10.1.2.7", 6: "2001:db8:1:2::7"},
    {4: "203.0.113.9", 6: "2001:db8:9::9"},
)


@pytest.fixture(scope="module")
def shared_lab():
    with start_lab(TOPOLOGY) as lab:
        lab.idle_tables = lab.tables()
        yield lab


@pytest.mark.parametrize("chain", ["firewall", "router", "firewall nat"])
def test_the_office_reaches_the_internet(lab, chain):
    lab.accept(request("out", "office", "edge", chain))
    for version in (4, 6):
        received, returned, source = lab.exchange_between("office", DESK[version], "edge", FAR[version])
        assert received == returned == b"hello" and (source != DESK[version]) == ("nat" in chain)
    assert lab.state("out")["installed"] and "restoring" not in lab.log()


def test_an_address_in_a_match_and_two_vlans_on_one_port(lab):
    lab.accept(request("one", "guests", "edge", "router", match={"dst_ip": "203.0.113.0/28"}))
    lab.accept(request("across", "guests", "office"))
    assert lab.exchange_between("guests", GUEST[4], "edge", FAR[4]).returned == b"hello"
    assert lab.exchange_between("guests", GUEST[4], "edge", "203.0.113.16", timeout=SILENCE).source is None
    assert lab.exchange_between("guests", GUEST[6], "office", DESK[6]).returned == b"hello"


def test_a_host_cannot_send_from_the_prefix_of_another(lab):
    lab.accept(request("out", "office", "edge", match={"dst_ip": lab.address("edge")}))
    lab.settle()
    with lab.udp("edge", 5000) as server:
        for source in (GUEST[4], DESK[4]):
            with lab.open_socket("office", socket.AF_INET, socket.SOCK_DGRAM) as client:
                client.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
                client.bind((source, 0))
                client.sendto(source.encode(), server.getsockname())
        assert server.recv(100).decode() == DESK[4]


def test_a_match_with_lists_and_names(lab):
    sources = ["10.1.9.0/24", DESK[4], DESK[6]]
    match = {"protocol": ["tcp", "udp"], "dst_port": ["http", "https"], "src_ip": sources, "dst_ip": [*FAR.values()]}
    lab.accept(request("web", "office", "edge", "firewall nat", match=match))
    for source, address, port in (("10.1.9.1", FAR[4], 80), (DESK[4], FAR[4], 443), (DESK[6], FAR[6], 443)):
        assert lab.exchange_between("office", source, "edge", address, port).returned == b"hello"
    for source, address, port in (("10.1.7.8", FAR[4], 80), (DESK[4], "203.0.113.10", 80), (DESK[4], FAR[4], 81)):
        assert lab.exchange_between("office", source, "edge", address, port, timeout=SILENCE).source is None
    kind = socket.AF_INET, socket.SOCK_DGRAM
    with lab.open_socket("office", *kind) as client, lab.open_socket("edge", *kind) as server:
        for end, address in ((client, (DESK[4], 0)), (server, (FAR[4], 443))):
            end.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
            end.bind(address)
            end.settimeout(PATIENCE)
        client.sendto(in_fragments := bytes(4000), (FAR[4], 443))
        server.sendto(*server.recvfrom(5000))
        assert client.recv(5000) == in_fragments
