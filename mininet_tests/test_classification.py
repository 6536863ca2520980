"""Which packets a request takes: every key of ``match``, overlaps, fragments and ICMP errors."""

import socket

import pytest

from mininet_tests.harness import request
from mininet_tests.networks import TRIANGLE
from mininet_tests.wire import assert_dropped, assert_follows, capture, planned

TOPOLOGY = TRIANGLE
both_versions = pytest.mark.parametrize("version", [4, 6])


def udp(**match):
    return {"protocol": "udp"} | match


def test_protocol(lab):
    lab.accept(request("tcp", match={"protocol": "tcp"}))
    lab.accept(request("icmp", "h3", match={"protocol": "icmp"}))
    for version in (4, 6):
        assert lab.carries("h1", "h2", version=version)
        assert_dropped(lab, "h1", "h2", version=version)
        lab.run("h3", "ping", "-c1", "-W20", lab.address("h2", version))
    assert lab.drops("h3", "h2")


@both_versions
def test_ip_version(lab, version):
    assert_follows(lab, lab.accept(request("one", match={"ip_version": version})), version=version)
    assert_dropped(lab, "h1", "h2", version=10 - version)


@both_versions
def test_a_port_range_ends_where_it_says(lab, version):
    state = lab.accept(request("range", chain="router", match=udp(dst_port="5001-5100")))
    for port in (5001, 5056, 5100):
        assert_follows(lab, state, port, version)
    for port in (5000, 5101):
        assert_dropped(lab, "h1", "h2", port, version)


def test_source_port(lab):
    lab.accept(request("from", match=udp(src_port=[700, 701])))
    with lab.udp("h1", 701) as client, lab.udp("h2", 5000) as server:
        client.sendto(b"there", server.getsockname())
        server.sendto(*server.recvfrom(100))
        assert client.recv(100) == b"there"
    assert_dropped(lab, "h1", "h2", source_port=702)


@both_versions
def test_dscp_selects_and_replies_need_no_mark(lab, version):
    state = lab.accept(request("voice", chain="ids", match={"dscp": 46}))
    field = (socket.IPPROTO_IP, socket.IP_TOS) if version == 4 else (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)
    assert_follows(lab, state, version=version, options=[(*field, 46 << 2)])
    assert_dropped(lab, "h1", "h2", version=version)


def test_the_narrower_match_wins_then_the_earlier(lab):
    everything = lab.accept(request("everything"))
    earlier = lab.accept(request("earlier", chain="ids", match=udp(dst_port="5000-5009")))
    later = lab.accept(request("later", chain="monitor", match=udp(dst_port="5005-5014")))
    narrow = lab.accept(request("narrow", chain="router", match=udp(dst_port=5006)))
    for state, port in ((everything, 4999), (earlier, 5000), (earlier, 5005), (narrow, 5006), (later, 5010)):
        assert_follows(lab, state, port)
    lab.leave("narrow")
    assert_follows(lab, earlier, 5006)
    lab.leave("earlier")
    assert_follows(lab, later, 5006)
    assert_follows(lab, everything, 5000)


@both_versions
def test_fragments_follow_their_owner_and_are_dropped_where_that_cannot_be_told(lab, version):
    data = bytes(range(250)) * 16
    state = lab.accept(request("ports", chain="firewall ids router", match=udp(dst_port=5000)))
    with capture(lab) as frames, lab.udp("h1", 0, version) as client, lab.udp("h2", 5000, version) as server:
        client.sendto(data, server.getsockname())
        assert server.recv(9000) == data
    places = [sent.place for sent in frames if data[:16] in sent.frame]
    assert sorted(places) == sorted(3 * planned(lab.network, state))
    lab.accept(request("blocked", chain="firewall", match=udp(dst_port=23)))
    lab.accept(request("rest"))
    with capture(lab) as frames, lab.udp("h1", 0, version) as client:
        client.sendto(data, (lab.address("h2", version), 23))
        assert_follows(lab, state, version=version)  # gives the fragments time
    assert [sent.place for sent in frames if data[:16] in sent.frame] == ["m1/firewall"]  # the first, and no further


@both_versions
def test_an_icmp_error_about_a_flow_comes_back_through_its_chain(lab, version):
    state = lab.accept(request("udp", chain="firewall", match=udp()))
    with capture(lab) as frames, lab.udp("h1", 0, version) as client, pytest.raises(ConnectionRefusedError):
        client.connect((lab.address("h2", version), 5000))
        client.send(b"anyone?")
        client.recv(100)
    there_and_back = planned(lab.network, state) + planned(lab.network, state, reply=True)
    assert [sent.place for sent in frames if b"anyone?" in sent.frame] == there_and_back


def test_a_host_cannot_join_a_request_by_forging_its_addresses(lab):
    frames = assert_follows(lab, lab.accept(request("victim", chain="ids")))
    copies = {sent.frame for sent in frames if b"there" in sent.frame}  # tagged for each segment, and plain
    with capture(lab) as frames, lab.open_socket("h3", socket.AF_PACKET, socket.SOCK_RAW) as forger:
        forger.bind(("h3-eth0", 0))
        for frame in copies:
            forger.send(frame)
        assert_dropped(lab, "h3", "h2")
    assert [sent.place for sent in frames if b"there" in sent.frame] == []
