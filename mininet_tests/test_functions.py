"""Each lab function does its job on real traffic."""

import os
from ipaddress import ip_address, ip_network

import pytest

from mininet_tests.harness import SILENCE, request
from mininet_tests.networks import WORKSHOP
from mininet_tests.wire import assert_dropped, assert_follows, capture

TOPOLOGY = WORKSHOP
TEXT = b"The quarterly figures are confidential. " * 2500
both_versions = pytest.mark.parametrize("version", [4, 6])


def detail(lab, function, name):
    return lab.seen()[function]["details"].get(name, 0)


def translated(lab, host, version, server, nat):
    function = lab.network.nodes[server].functions[nat]
    pool = ip_network(function.snat if version == 4 else function.snat6)
    return str(pool[int(ip_address(lab.address(host, version))) % pool.num_addresses])


@both_versions
@pytest.mark.parametrize(("firewall", "open_port", "closed_port"), [("firewall", 80, 6005), ("gate", 443, 80)])
def test_a_firewall_passes_tcp_and_blocks_ports_and_strangers(lab, version, firewall, open_port, closed_port):
    lab.accept(request("guarded", chain=firewall))
    before = lab.seen()[f"m1/{firewall}"]["details"]
    assert lab.carries("h1", "h2", open_port, version)
    assert lab.drops("h1", "h2", closed_port, version)
    assert lab.drops("h2", "h1", open_port, version)
    after = lab.seen()[f"m1/{firewall}"]["details"]
    assert after["blocked"] > before["blocked"]
    assert after["unsolicited"] > before["unsolicited"]


@both_versions
def test_a_firewall_passes_a_fragmented_datagram_and_its_reply(lab, version):
    lab.accept(request("large", chain="firewall monitor"))
    data = os.urandom(4000)
    with lab.udp("h1", version=version) as client, lab.udp("h2", 5000, version) as server:
        client.sendto(data, server.getsockname())
        server.sendto(*server.recvfrom(5000))
        assert client.recv(5000) == data


def test_one_firewalls_connection_opens_no_other_on_its_server(lab):
    with lab.udp("h1", 700) as client, lab.udp("h2", 443) as server:
        lab.accept(request("first", chain="firewall"))
        client.sendto(b"open", server.getsockname())
        server.sendto(*server.recvfrom(100))
        assert client.recv(100) == b"open"
        lab.leave("first")
        lab.accept(request("second", chain="gate"))
        lab.settle()
        server.sendto(b"still open?", client.getsockname())
        client.settimeout(SILENCE)
        with pytest.raises(TimeoutError):
            client.recv(100)


@both_versions
def test_the_receiver_sees_the_nats_address_for_each_of_several_requests(lab, version):
    web = {"protocol": "tcp", "dst_port": 80}
    states = [
        lab.accept(request("a", "h1", chain="firewall nat ids")),
        lab.accept(request("b", "h3", chain="nat monitor")),
    ]
    lab.accept(request("c", "h1", chain="ids nat border", match=web))
    for host in ("h1", "h3"):
        assert lab.exchange(host, "h2", 80, TEXT, version) == (TEXT, TEXT, translated(lab, host, version, "m1", "nat"))
    for state in states:
        assert_follows(lab, state, version=version)


@both_versions
def test_requests_behind_one_address_are_told_apart_or_refused(lab, version):
    def behind(id, host, port, chain):
        return request(id, host, chain=chain, match={"protocol": "udp", "dst_port": port})

    first, second = lab.accept(behind("a", "h1", 5001, "single ids")), lab.accept(behind("b", "h3", 5002, "single"))
    for state, port in ((first, 5001), (second, 5002)):
        delivered = next(sent for sent in assert_follows(lab, state, port, version) if sent.place == "h2")
        assert ip_address("100.99.0.1" if version == 4 else "fd99::1").packed in delivered.frame
    assert lab.submit(behind("c", "h3", 5001, "single monitor"))["reason"]["code"] == "ambiguous"
    assert_dropped(lab, "h3", "h2", 5001, version)


def test_two_nats_in_one_chain(lab):
    lab.accept(request("double", chain="nat outer"))
    assert lab.exchange("h1", "h2", data=TEXT) == (TEXT, TEXT, translated(lab, "h1", 4, "m2", "outer"))


@both_versions
def test_functions_with_one_port(lab, version):
    lab.accept(request("lone", chain="encrypt lone_firewall lone_nat lone_decrypt"))
    source = translated(lab, "h1", version, "m2", "lone_nat")
    assert lab.exchange("h1", "h2", 80, TEXT, version) == (TEXT, TEXT, source)
    assert lab.drops("h1", "h2", 23, version)


def test_an_icmp_error_comes_back_through_nat_and_encryption(lab):
    lab.accept(request("all", chain="encrypt nat firewall decrypt"))
    with lab.udp("h1") as client, pytest.raises(ConnectionRefusedError):
        client.connect((lab.address("h2"), 5000))
        client.send(b"anyone?")
        client.recv(100)


def on_trunk(lab, chain, data, version=4):
    """Return the frames that cross between the two servers while ``data`` goes there and back."""
    lab.accept(request("across", chain=chain))
    with capture(lab) as frames:
        assert lab.exchange("h1", "h2", 80, data, version)[:2] == (data, data)
    lab.leave("across")
    return [sent.frame for sent in frames if sent.place.startswith("trunk") and 80 in sent.ports]


@both_versions
def test_no_plain_text_crosses_between_encrypt_and_decrypt(lab, version):
    assert any(b"confidential" in frame for frame in on_trunk(lab, "ids", TEXT, version))
    frames = on_trunk(lab, "encrypt decrypt", TEXT, version)
    assert sum(map(len, frames)) > 2 * len(TEXT)
    assert max(map(len, frames)) == 1514 + 28
    assert not any(b"confidential" in frame for frame in frames)


def test_fewer_bytes_cross_after_compress(lab):
    plain, packed = (sum(map(len, on_trunk(lab, chain, TEXT))) for chain in ("ids", "compress decompress"))
    assert plain > 2 * len(TEXT)
    assert packed < plain / 4


@both_versions
def test_stateful_functions_work_between_the_payload_functions(lab, version):
    state = lab.accept(request("all", chain="compress encrypt firewall nat border decrypt decompress"))
    data = TEXT + os.urandom(50_000)
    assert lab.exchange("h1", "h2", 80, data, version)[:2] == (data, data)
    assert_follows(lab, state, version=version)
    lab.run("h1", "ping", "-c1", "-W20", "-Mdo", "-s1452", lab.address("h2", version))


def test_ids_reports_and_dpi_drops(lab):
    lab.accept(request("inspected", chain="ids dpi"))
    reported, dropped = detail(lab, "m2/ids", "matched passwd"), detail(lab, "m2/dpi", "dropped")
    with lab.udp("h1") as client, lab.udp("h2", 5000) as server:
        for message in (b"GET /etc/passwd", b"this is top secret", b"hello"):
            client.sendto(message, server.getsockname())
        assert [server.recv(100), server.recv(100)] == [b"GET /etc/passwd", b"hello"]
    assert detail(lab, "m2/ids", "matched passwd") == reported + 1
    assert detail(lab, "m2/dpi", "dropped") == dropped + 1
    assert "10.0.0.1 > 10.0.0.2 matched passwd" in (lab.folder / "functions/m2/ids/output.log").read_text()


def test_monitor_counts_each_flow(lab):
    state = lab.accept(request("watched", chain="monitor"))
    before = detail(lab, "m2/monitor", "udp_packets")
    for version in (4, 4, 6):
        assert_follows(lab, state, 5555, version)
    details = lab.seen()["m2/monitor"]["details"]
    assert (details["10.0.0.1 > 10.0.0.2 udp 5555"], details["fd00::1 > fd00::2 udp 5555"]) == (2, 1)
    assert details["udp_packets"] == before + 6
