"""The lab's gateways, tagged hosts and shared ports, on switches that just bridge. No request is involved."""

import pytest

from mininet_tests.harness import SILENCE, start_lab
from mininet_tests.networks import HOST, SWITCH, topology
from mininet_tests.wire import capture

TOPOLOGY = topology(
    {
        "s1": SWITCH,
        "h1": HOST,
        "edge": HOST | {"routes": ["0.0.0.0/0", "::/0"]},
        "site": HOST | {"routes": ["198.51.100.0/24", "2001:db8::/48"]},
        "red": HOST | {"vlan": 100},
        "red2": HOST | {"vlan": 100},
        "plain": HOST,
        "plain2": HOST,
    },
    ["h1 s1", "edge s1", "site s1", "red2 s1"],
)
TOPOLOGY["links"] += [
    {"ends": [host, "s1"], "capacity": 100, "ports": {"s1": 9}} for host in ("red", "plain", "plain2")
]


@pytest.fixture(scope="module")
def bridged():
    with start_lab(TOPOLOGY) as lab:
        lab.ofctl("add-flow", "s1", "priority=65535,actions=normal")
        yield lab


@pytest.mark.parametrize(
    ("sender", "source", "receiver", "address"),
    [
        ("h1", "10.0.0.1", "edge", "203.0.113.9"),
        ("h1", "fd00::1", "edge", "2001:db8:1::9"),
        ("edge", "203.0.113.9", "site", "198.51.100.7"),
        ("edge", "2001:db8:1::9", "site", "2001:db8::7"),
    ],
)
def test_the_host_with_the_longest_prefix_answers(bridged, sender, source, receiver, address):
    assert bridged.exchange_between(sender, source, receiver, address) == (b"hello", b"hello", source)


@pytest.mark.parametrize("version", [4, 6])
def test_a_tagged_hosts_frames_have_the_tag_on_the_wire(bridged, version):
    with capture(bridged) as frames:
        assert bridged.carries("red", "red2", version=version)
    tags = {sent.frame[12:16] for sent in frames if sent.place in ("red", "red2") and len(sent.frame) > 1000}
    assert tags == {bytes.fromhex("81000064")}
    assert bridged.drops("h1", "red2", version=version)


def test_hosts_on_one_port_reach_the_switch_but_not_each_other_and_are_cut_together(bridged):
    assert bridged.carries("plain", "h1") and bridged.carries("h1", "plain2")
    assert bridged.exchange("plain", "plain2", timeout=SILENCE).source is None
    bridged.cut("plain2-s1")
    assert bridged.drops("plain", "h1")
