"""Path MTU discovery and other ICMP errors, with one request for one port and no controller."""

import socket

import pytest

from mininet_tests.harness import request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {"m1": server(firewall={}, nat={}), "m2": server(tunnel={"type": "pass", "mode": "routed"})},
    ["s1 s2", "h1 s1", "h2 s2", "h3 s1", "m1 s1", "m2 s2"],
)


@pytest.fixture(scope="module")
def lab():
    with start_lab(TOPOLOGY, "os-ken") as lab:
        lab.accept(request("up", chain="firewall nat tunnel", match={"protocol": "tcp", "dst_port": 80}))
        lab.accept(request("down", "h2", "h3", chain="tunnel", match={"protocol": "tcp", "dst_port": 80}))
        lab.accept(request("lookups", "h3", "h2", chain="firewall nat", match={"protocol": "udp", "dst_port": 53}))
        lab.installed("up")
        lab.cut("controller")
        yield lab


@pytest.mark.parametrize("version", [4, 6])
def test_tcp_finds_the_mtu_of_a_routed_function(lab, version):
    for side, ends, narrow in (("out", ("h1", "h2"), "h1"), ("in", ("h2", "h3"), "h3")):  # for the data; for the echo
        lab.run("m2", "ip", "link", "set", f"tunnel-{side}", "mtu", "1400")
        try:
            assert lab.carries(*ends, version=version)
        finally:
            lab.run("m2", "ip", "link", "set", f"tunnel-{side}", "mtu", "1500")
        assert "mtu 1400" in lab.run(narrow, "ip", "route", "get", lab.address("h2", version)).stdout


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_a_closed_port_is_reported_through_a_nat(lab, family):
    version = 4 if family == socket.AF_INET else 6
    with lab.udp("h3", version=version) as client:
        client.connect((lab.address("h2", version), 53))
        client.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            client.recv(1)
