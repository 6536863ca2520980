"""Real hosts with MACs of their own, and traffic that no request names."""

import socket

import pytest

from mininet_tests.harness import PATIENCE, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.wire import assert_dropped, assert_follows, capture

LINE = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2"), HOST)
    | {"h3": HOST | {"mac": "52:54:00:00:00:03"}, "m1": server(firewall={"options": {"block": [22]}}, nat={})},
    ["s1 s2", "h1 s1", "h2 s2", "h3 s2", "m1 s1"],
)


def set_mac(lab, host, mac):
    lab.run(host, "ip", "link", "set", f"{host}-eth0", "address", mac)


def forget_neighbours(lab):
    for host in lab.network.hosts:
        lab.run(host, "ip", "neigh", "flush", "all")


def test_a_changed_mac_is_learnt_and_a_stated_one_is_checked(ryu):
    with start_lab(LINE, ryu) as lab:
        state = lab.accept(request("web", chain="firewall"))
        set_mac(lab, "h2", "0e:aa:bb:cc:dd:02")
        set_mac(lab, "h3", "52:54:00:00:00:33")
        lab.run("h2", "ping", "-c1", "-W0.1", "fd00::1", check=False)  # it is learnt from the solicitation
        lab.run("h3", "ping", "-c1", "-W0.1", "10.0.0.1", check=False)
        eventually(lambda: "0e:aa:bb:cc:dd:02" in "".join(lab.flows("s1")))
        assert lab.installed("web")["realization"] == state["realization"]
        assert [(each["node"], each["problem"]) for each in lab.get("/v1/status")["cabling"]] == [("h3", "wrong_mac")]
        assert all(hop["present"] for hop in lab.get("/v1/traces/web")["forward"])
        lab.cut("controller")
        forget_neighbours(lab)
        assert lab.carries("h1", "h2") and lab.carries("h1", "h2", version=6)
        assert "0e:aa:bb:cc:dd:02" in lab.run("h1", "ip", "neigh", "show", "10.0.0.2").stdout

        lab.run("h2", "ip", "-4", "address", "flush", "h2-eth0")  # so that only a solicitation finds it
        set_mac(lab, "h2", "52:54:00:00:00:22")
        lab.mend("controller")
        eventually(lambda: "52:54:00:00:00:22" in "".join(lab.flows("s1")))
        assert lab.installed("web") and lab.carries("h1", "h2", version=6) and "Traceback" not in lab.log()


@pytest.mark.parametrize("unmatched", ["normal", 7, 212])  # the last is one of the pipeline's, which is then flattened
def test_unmatched_traffic_goes_on_beside_a_chain(unmatched):
    with start_lab(LINE | {"dataplane": {"unmatched": unmatched}}) as lab:
        for switch in lab.bridges if unmatched != "normal" else ():
            lab.ofctl("add-flow", switch, f"table={unmatched},actions=normal")
        state = lab.accept(request("steered", chain="firewall", match={"protocol": "udp", "dst_port": "22-5000"}))
        lab.accept(request("out", receiver="h3", chain="nat", match={"protocol": "tcp", "dst_port": 443}))
        lab.run("h2", "ip", "address", "add", "10.0.0.99/32", "dev", "h2-eth0")  # which the topology does not name
        lab.run("h1", "ip", "route", "add", "10.0.0.99", "dev", "h1-eth0")
        assert_follows(lab, state)
        lab.cut("controller")
        forget_neighbours(lab)
        with (
            capture(lab) as frames,
            lab.udp("h1") as client,
            lab.open_socket("h3", socket.AF_INET, socket.SOCK_DGRAM) as dhcp,
        ):
            dhcp.bind(("", 67))
            dhcp.settimeout(PATIENCE)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            client.sendto(b"discover", ("255.255.255.255", 67))
            assert dhcp.recv(99) == b"discover"
            assert lab.carries("h1", "h2") and lab.carries("h2", "h3", version=6)
            lab.run("h1", "ping", "-c1", "10.0.0.99")
        assert unmatched != "normal" or not [sent for sent in frames if sent.place.startswith("m1/")]
        assert not [sent for sent in frames if sent.frame.startswith(b"\x0e")]
        assert lab.exchange("h1", "h3", 443).source.startswith("100.64.")
        lab.mend("controller")
        lab.cut("m1")
        eventually(lambda: lab.state("steered")["state"] == "standby")
        eventually(lambda: any("udp,in_port" in rule and "drop" in rule for rule in lab.flows("s1")))
        assert_dropped(lab, "h1", "h2")
        assert lab.carries("h1", "h2") and "Traceback" not in lab.log()
