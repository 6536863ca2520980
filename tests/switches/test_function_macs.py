"""Routed functions' MACs are learnt from what they send."""

from socket import inet_aton

import pytest

from ryu_app.rules.identifiers import mac_number
from ryu_app.switches.host_tracker import ASK_INTERVAL
from tests.switches.rig import TRIANGLE, arp_frame

MACS = "52:54:00:00:00:31", "52:54:00:00:00:32"


@pytest.fixture
def routed(make_rig, tmp_path):
    def make(**more):
        server = TRIANGLE["nodes"]["m1"] | {"functions": {"router": {"mode": "routed", "ports": [7, 8]} | more}}
        rig = make_rig(state=tmp_path / "state.db", nodes=TRIANGLE["nodes"] | {"m1": server}).connect()
        assert rig.submit("web", chain="router")["installed"]
        return rig

    return make


def speak(rig, port, mac):
    rig.switches["s3"].packet_in(port, arp_frame(1, mac, "169.254.0.2", "169.254.0.1"))
    rig.run(2)


def addressed_to(rig):
    """Return the MACs with which the rules send to the function's in and out ports."""
    ways = [rule.actions for rule in rig.switches["s3"].rules() if rule.cookie & 0xFFFFFF00]
    return [
        {action[2] for way in ways if way[-1:] == (("output", port),) for action in way if action[1:2] == ("eth_dst",)}
        for port in (7, 8)
    ]


def test_each_ports_mac_is_learnt_followed_and_remembered(routed):
    rig = routed()
    for port, mac in ((7, "52:54:00:00:00:99"), *zip((7, 8), MACS, strict=True)):
        speak(rig, port, mac)
    assert addressed_to(rig) == [{mac_number(mac)} for mac in MACS]
    assert rig.send() == ["router"] and rig.exact()
    rig.changes()
    rig.restart()
    rig.connect().run(1)
    assert rig.state("web")["installed"] and not rig.changes()


@pytest.mark.parametrize(("port", "mac"), [(7, "01:00:5e:00:00:01"), (7, "00:00:00:00:00:00"), (1, MACS[0])])
def test_a_group_address_or_another_ports_frame_teaches_nothing(routed, port, mac):
    before = addressed_to(rig := routed())
    speak(rig, port, mac)
    assert addressed_to(rig) == before


def test_a_stated_mac_stands_and_a_difference_is_named(routed):
    rig = routed(mac=MACS[0])
    speak(rig, 7, MACS[1])
    assert addressed_to(rig)[0] == {mac_number(MACS[0])}
    [mismatch] = rig.service.status()["cabling"]
    assert (mismatch["node"], mismatch["problem"]) == ("m1", "wrong_mac") and MACS[1] in mismatch["message"]


def test_a_port_that_shows_no_mac_is_named_until_it_does(routed):
    rig = routed(health=False)
    assert not rig.service.status()["cabling"]
    speak(rig, 8, MACS[1])
    rig.run(8)
    [mismatch] = rig.service.status()["cabling"]
    assert (mismatch["node"], mismatch["problem"]) == ("m1", "unknown_mac") and "router@m1/in" in mismatch["message"]
    speak(rig, 7, MACS[0])
    assert not rig.service.status()["cabling"]


def test_a_function_is_pinged_until_it_has_shown_an_address_and_is_then_asked_for_that(routed):
    rig, sent = routed(), []
    rig.switches["s3"].on_packet_out = lambda port, frame: sent.append((port, frame))

    def prompts(seconds):
        sent.clear()
        rig.run(seconds)
        pinged = {port for port, frame in sent if frame.startswith(b"\x33\x33\0\0\0\1")}
        return pinged, {port for port, frame in sent if frame[38:42] == inet_aton("169.254.0.2")}

    assert prompts(3) == ({7, 8}, set())
    speak(rig, 7, MACS[0])
    assert prompts(ASK_INTERVAL + 1) == ({8}, {7})
