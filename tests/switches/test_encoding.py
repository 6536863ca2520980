"""Pathfold's own encoders, checked against os-ken's parsers."""

import random

import pytest
from os_ken.lib.packet import arp, ethernet, icmpv6, ipv6, lldp, packet
from os_ken.ofproto import ofproto_parser, ofproto_protocol

from ryu_app import parse_network
from ryu_app.rules.compiler import IN_PORT, Rule
from ryu_app.switches import frames, openflow
from tests.switches.rig import TRIANGLE

H1, H2, GATEWAY = "02:00:00:00:00:01", "02:00:00:00:00:02", "0e:00:00:00:00:01"
NEIGHBOURS = frames.Neighbours(parse_network(TRIANGLE))


def build(*layers):
    made = packet.Packet()
    for layer in layers:
        made.add_protocol(layer)
    made.serialize()
    return bytes(made.data)


def who_has(target, sender="10.0.0.1"):
    return build(ethernet.ethernet(src=H1, ethertype=0x0806), arp.arp_ip(1, H1, sender, "00:00:00:00:00:00", target))


def solicit(target, sender="fd00::1"):
    header = ethernet.ethernet(src=H1, ethertype=0x86DD), ipv6.ipv6(src=sender, dst="ff02::1:ff00:2", nxt=58)
    return build(*header, icmpv6.icmpv6(135, data=icmpv6.nd_neighbor(dst=target)))


def test_a_flow_mod_says_what_the_rule_does():
    match = (
        ("in_port", 3),
        ("eth_type", 0x86DD),
        ("ipv6_src", "fd00::1"),
        ("ip_proto", 132),
        ("sctp_dst", (80, 0xFFF0)),
    )
    data = openflow.add_rule(9, Rule("s1", 77, 40000, match, IN_PORT, (0x020000000001, 0x020000000002), 1000), True)
    parsed = ofproto_parser.msg(ofproto_protocol.ProtocolDesc(4), *ofproto_parser.header(data), data)
    assert (parsed.xid, parsed.cookie, parsed.priority, parsed.command, parsed.table_id) == (9, 77, 40000, 0, 0)
    assert parsed.match.items() == list(match)
    meter, (source, destination, output) = parsed.instructions[0], parsed.instructions[1].actions
    assert (meter.meter_id, source.key, source.value, destination.value, output.port) == (
        1000,
        "eth_src",
        H1,
        H2,
        IN_PORT,
    )


@pytest.mark.parametrize(("target", "mac"), [("10.0.0.2", H2), ("100.64.16.3", GATEWAY)])
def test_arp_is_answered(target, mac):
    expected = build(ethernet.ethernet(H1, mac, 0x0806), arp.arp_ip(2, mac, target, H1, "10.0.0.1"))
    assert NEIGHBOURS.answer(who_has(target)) == expected


@pytest.mark.parametrize(("target", "mac", "flags"), [("fd00::2", H2, 3), ("fe80::1", GATEWAY, 7)])
def test_a_solicitation_is_answered(target, mac, flags):
    advertisement = icmpv6.nd_neighbor(flags, target, icmpv6.nd_option_tla(hw_src=mac))
    header = ethernet.ethernet(H1, mac, 0x86DD), ipv6.ipv6(src=target, dst="fd00::1", nxt=58)
    assert NEIGHBOURS.answer(solicit(target)) == build(*header, icmpv6.icmpv6(136, data=advertisement))


def test_a_node_that_checks_its_own_address_gets_no_answer():
    checks = (
        who_has("10.0.0.9", "0.0.0.0"),
        who_has("10.0.0.1"),
        who_has("10.0.0.1", "10.0.0.5"),
        solicit("fe80::5", "::"),
    )
    assert [NEIGHBOURS.answer(frame) for frame in checks] == [None] * 4


def test_a_probe_is_lldp_and_needs_the_secret():
    frame = frames.probe(0xABC, 7, b"s" * 16, bounce=False)
    assert packet.Packet(frame).get_protocol(lldp.lldp).tlvs[0].chassis_id == b"0000000000000abc"
    assert (frames.read_probe(frame, b"s" * 16), frames.read_probe(frame, b"x" * 16)) == ((0xABC, 7), None)


def test_damaged_frames_raise_nothing():
    rng, answered = random.Random(0), 0
    for whole in (who_has("10.0.0.2"), solicit("fd00::2"), frames.probe(1, 2, b"s" * 16, bounce=False)) * 1000:
        frame = bytearray(whole[: rng.randint(1, 100)])
        frame[rng.randrange(len(frame))] = rng.randrange(256)
        answered += NEIGHBOURS.answer(bytes(frame)) is not None
        answered += frames.read_probe(bytes(frame), b"s" * 16) is not None
    assert answered > 100
