"""Path MTU discovery and other ICMP errors, with one request for one port and no controller."""

import socket
from contextlib import ExitStack

import pytest

from mininet_tests.harness import PATIENCE, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from ryu_app.lab.traffic import family_of

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {"m1": server(firewall={}, nat={}), "m2": server(tunnel={"type": "pass", "mode": "routed"})},
    ["s1 s2", "h1 s1", "h2 s2", "h3 s1", "m1 s1", "m2 s2"],
)


@pytest.fixture(scope="module")
def lab():
    with start_lab(TOPOLOGY) as lab:
        lab.accept(request("up", chain="firewall nat tunnel", match={"protocol": "tcp", "dst_port": 80}))
        lab.accept(request("down", "h2", "h3", chain="tunnel", match={"protocol": "tcp", "dst_port": 80}))
        lab.accept(request("lookups", "h3", "h2", chain="firewall nat", match={"protocol": "udp", "dst_port": 53}))
        lab.installed("up")
        lab.cut("controller")
        yield lab


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(("client", "peer", "side"), [("h1", "h2", "out"), ("h2", "h3", "in")], ids=["up", "down"])
def test_tcp_finds_the_mtu_of_a_routed_function(lab, client, peer, side, version):
    address, data = lab.address(peer, version), bytes(20_000)
    lab.run("m2", "ip", "link", "set", f"tunnel-{side}", "mtu", "1400")
    with ExitStack() as stack:
        stack.callback(lab.run, "m2", "ip", "link", "set", f"tunnel-{side}", "mtu", "1500")
        listener, near = (
            stack.enter_context(lab.open_socket(host, family_of(address), socket.SOCK_STREAM))
            for host in (peer, client)
        )
        listener.bind((address, 80))
        listener.listen()
        near.settimeout(PATIENCE)
        near.connect((address, 80))
        far = stack.enter_context(listener.accept()[0])
        far.settimeout(PATIENCE)
        sender, receiver = (near, far) if side == "out" else (far, near)
        sender.sendall(data)
        assert stack.enter_context(receiver.makefile("rb")).read(len(data)) == data
        assert sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) < 1400 - 20


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_a_closed_port_is_reported_through_a_nat(lab, family):
    version = 4 if family == socket.AF_INET else 6
    with lab.udp("h3", version=version) as client:
        client.connect((lab.address("h2", version), 53))
        client.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            client.recv(1)
