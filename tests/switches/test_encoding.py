"""Pathfold's own codec, checked against os-ken's; and the frames that the controller sends."""

import random

import pytest
from os_ken.lib.packet import arp, ethernet, icmpv6, ipv6, packet
from os_ken.ofproto import ofproto_parser, ofproto_protocol, ofproto_v1_3, ofproto_v1_3_parser

from ryu_app import parse_network
from ryu_app.rules.base_rules import PUNT_BURST, PUNT_RATE
from ryu_app.rules.flows import OFPP_IN_PORT, Bucket, Group, Rule, output, resubmit, set_field, to_group
from ryu_app.switches import openflow
from ryu_app.switches.neighbours import Neighbours
from tests.switches.rig import PACKETS, TRIANGLE

H1, H2, GATEWAY = "02:00:00:00:00:01", "02:00:00:00:00:02", "0e:00:00:00:00:01"
NEIGHBOURS = Neighbours(parse_network(TRIANGLE), PACKETS)


def answer(frame):
    """Return the controller's answer to a frame from h1's port."""
    said = NEIGHBOURS.read(frame)
    return said and NEIGHBOURS.answer((1, 1), said)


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
    actions = set_field("eth_src", 0x020000000001), output(OFPP_IN_PORT), to_group(7)
    data = openflow.add_rule(9, Rule(1, 4, 40000, match, 77, actions, 1000, 200), True)
    parsed = ofproto_parser.msg(ofproto_protocol.ProtocolDesc(4), *ofproto_parser.header(data), data)
    assert (parsed.xid, parsed.cookie, parsed.priority, parsed.command, parsed.table_id) == (9, 77, 40000, 0, 4)
    assert parsed.match.items() == list(match)
    meter, steps, goto = parsed.instructions
    source, out, group = steps.actions
    assert (meter.meter_id, goto.table_id, source.key, source.value) == (1000, 200, "eth_src", H1)
    assert (out.port, group.group_id) == (OFPP_IN_PORT, 7)


def test_the_pipelines_instructions_say_what_the_rule_does():
    rule = Rule(1, 212, 0, (("metadata", (5, 7)),), 77, (resubmit(0),), None, 214, (1 << 40, 255 << 40))
    data = openflow.add_rule(9, rule, True)
    parsed = ofproto_parser.msg(ofproto_protocol.ProtocolDesc(4), *ofproto_parser.header(data), data)
    steps, written, _ = parsed.instructions
    assert (parsed.match["metadata"], (written.metadata, written.metadata_mask)) == ((5, 7), rule.metadata)
    assert [(type(each).__name__, each.table_id) for each in steps.actions] == [("NXActionResubmitTable", 0)]


def test_a_group_mod_is_what_the_framework_would_send():
    group = Group(1, 7, "fast_failover", (Bucket((output(2),), 2), Bucket((output(3),), 3)))
    parser = ofproto_v1_3_parser
    buckets = [parser.OFPBucket(watch_port=port, actions=[parser.OFPActionOutput(port, 0)]) for port in (2, 3)]
    theirs = parser.OFPGroupMod(ofproto_protocol.ProtocolDesc(4), 1, ofproto_v1_3.OFPGT_FF, 7, buckets)
    theirs.set_xid(9)
    theirs.serialize()
    assert openflow.group_mod(9, openflow.OFPGC_MODIFY, 7, openflow.group_setting(group)) == theirs.buf


def test_the_constants_have_the_specifications_values():
    names = [name for name in vars(openflow) if name.startswith("OFP") and isinstance(getattr(openflow, name), int)]
    assert len(names) > 40 and all(getattr(openflow, name) == getattr(ofproto_v1_3, name) for name in names)
    for name, (number, _) in openflow.OXM_FIELDS.items():
        assert number == getattr(ofproto_v1_3, f"OFPXMT_OFB_{name.upper()}")


@pytest.mark.parametrize(("target", "mac"), [("10.0.0.2", H2), ("100.64.16.3", GATEWAY)])
def test_arp_is_answered(target, mac):
    expected = build(ethernet.ethernet(H1, mac, 0x0806), arp.arp_ip(2, mac, target, H1, "10.0.0.1"))
    assert answer(who_has(target)) == expected


@pytest.mark.parametrize(("target", "mac", "flags"), [("fd00::2", H2, 3), ("fd64::1:1", GATEWAY, 7)])
def test_a_solicitation_is_answered(target, mac, flags):
    advertisement = icmpv6.nd_neighbor(flags, target, icmpv6.nd_option_tla(hw_src=mac))
    header = ethernet.ethernet(H1, mac, 0x86DD), ipv6.ipv6(src=target, dst="fd00::1", nxt=58)
    assert answer(solicit(target)) == build(*header, icmpv6.icmpv6(136, data=advertisement))


def test_a_node_that_checks_its_own_address_gets_no_answer():
    checks = (
        who_has("10.0.0.9", "0.0.0.0"),
        who_has("10.0.0.1"),
        who_has("10.0.0.1", "10.0.0.5"),
        solicit("fe80::5", "::"),
    )
    assert [answer(frame) for frame in checks] == [None] * 4


def test_damaged_frames_raise_nothing():
    rng, answered = random.Random(0), 0
    for whole in (who_has("10.0.0.2"), solicit("fd00::2")) * 1000:
        frame = bytearray(whole[: rng.randint(1, 100)])
        frame[rng.randrange(len(frame))] = rng.randrange(256)
        answered += answer(bytes(frame)) is not None
    assert answered > 100


def test_a_probe_is_unicast_and_not_lldp_and_hosts_cannot_forge_it(rig):
    frames = []
    rig.switches["s1"].on_packet_out = lambda port, frame: frames.append(frame)
    frame = rig.eventually(lambda: frames)[0]
    assert packet.Packet(frame).get_protocol(ethernet.ethernet).ethertype == 0x88B6
    assert not frame[0] & 1 and frame[:6] != frame[6:12]
    forged = frame.rstrip(b"\0")[:-1] + b"?"
    assert [rig.switching._probes.hear((2, 9), each) for each in (forged, frame)] == [False, True]


def test_what_goes_to_the_controller_is_limited_for_each_port(rig):
    switch, answers = rig.switches["s1"], []
    punts = [rule for rule in switch.rules() if ("output", ofproto_v1_3.OFPP_CONTROLLER) in rule.actions]
    by_port = {(dict(rule.match).get("in_port"), rule.meter) for rule in punts}
    assert len(by_port) == len({meter for _, meter in by_port} - {None}) == 5
    assert {int.from_bytes(switch.meters[rule.meter][1][4:8]) for rule in punts} == {PUNT_RATE}
    switch.on_packet_out = lambda port, frame: answers.append(port)
    for port in [1] * 1000 + [2]:  # as from a switch without meters
        switch.packet_in(port, solicit("fd00::2"))
    rig.run(0.01)
    assert 100 < answers.count(1) <= PUNT_BURST * 125 / len(solicit("fd00::2")) and answers.count(2) == 1
