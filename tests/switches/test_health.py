"""What port status, lost connections and LLDP probes do and do not report."""

import pytest

from ryu_app.rules import identifiers
from ryu_app.switches import installer, probes
from tests.running import eventually
from tests.switches.fake_switch import FakeSwitch


def links(rig, name):
    made = rig.service.request(name)["realization"]
    return made and [link for segment in made["segments"] for link in segment["links"]]


def down(rig):
    state = rig.service.network_state()
    return {part["id"] for part in state["links"] + state["nodes"] if not part["up"]}


@pytest.fixture
def wired(make_rig, monkeypatch):
    """A rig whose switches pass probes along ``cables``, and return them while in ``alive``."""
    monkeypatch.setattr(probes, "TICK", 0.02)
    rig = make_rig()
    rig.cables, rig.alive = {}, set(rig.switches)
    for link in rig.service.network.links.values():
        if all(link.ports):
            near, far = zip(link.ends, link.ports, strict=True)
            rig.cables |= {near: far, far: near}

    def carry(near, frame):
        far = rig.cables.get(near)
        if far and far[0] in rig.alive:
            name, port = near if int.from_bytes(frame[6:12]) == identifiers.BOUNCE_MAC else far
            rig.switches[name].packet_in(port, frame)

    for name, switch in rig.switches.items():
        switch.on_packet_out = lambda port, frame, name=name: carry((name, port), frame)
    return rig.connect()


def test_a_link_is_down_until_both_its_ports_are_up(rig):
    rig.submit("moves")
    rig.submit("stays", to="h3")
    ports = rig.service.network.links["s1-s2"].ports
    rig.changes()
    rig.switches["s1"].set_port(ports[0], False)
    rig.switches["s2"].set_port(ports[1], False)
    eventually(lambda: links(rig, "moves") == ["h1-s1", "s1-s3", "s2-s3", "h2-s2"] and rig.exact())
    assert 2 not in {identifiers.cookie_tag(cookie) for _, what, cookie in rig.changes() if what in ("add", "delete")}
    rig.switches["s1"].set_port(ports[0], True)
    rig.switches["s1"].set_port(rig.service.network.nodes["h3"].port, False)
    eventually(lambda: down(rig) == {"s1-s2", "h3-s1"})
    rig.switches["s2"].set_port(ports[1], True)
    eventually(lambda: down(rig) == {"h3-s1"})


def test_a_switch_that_lost_power_does_not_delay_the_move_away_from_it(rig, monkeypatch):
    monkeypatch.setattr(installer, "PATIENCE", 100)
    rig.service.drain("link", "s1-s2", True)
    rig.submit("a")
    rig.service.drain("link", "s1-s2", False)
    rig.switches["s3"].before = lambda *_: False
    for name, link in (("s1", "s1-s3"), ("s2", "s2-s3")):
        rig.switches[name].set_port(rig.service.network.links[link].port_at(name), False)
    eventually(lambda: "s1-s2" in links(rig, "a") and rig.switching.installed("a"), seconds=10)


def test_a_function_port_takes_its_server_down_and_back(rig):
    rig.submit("a", chain="firewall")
    port = rig.service.network.nodes["m1"].functions["nat"].ports[1]
    rig.switches["s3"].set_port(port, False)
    eventually(lambda: "m1" in down(rig) and not links(rig, "a"))
    rig.switches["s3"].set_port(port, True)
    eventually(lambda: rig.switching.installed("a"))


def test_a_missing_port_and_an_unknown_switch_are_reported(make_rig):
    rig = make_rig()
    del rig.switches["s2"].ports[rig.service.network.nodes["h2"].port]
    rig.connect()
    stranger = FakeSwitch("x", 0x99, [1], [])
    stranger.connect(rig.switching)
    eventually(lambda: down(rig) == {"h2-s2"})
    assert rig.switching.status()["cabling"] == [
        {"link": "h2-s2", "problem": "missing_port", "message": "s2 port 1 does not exist"},
        {"problem": "unknown_switch", "message": "the topology has no switch with dpid 0000000000000099"},
    ]
    assert stranger.log == []
    rig.topology["nodes"]["s9"] = {"kind": "switch", "dpid": 0x99}
    rig.service.reload()
    eventually(lambda: stranger.flows and rig.switching.ready())


def test_swapped_and_dead_cables_are_reported(wired):
    def problems():
        return {found["link"]: found["problem"] for found in wired.switching.status()["cabling"]}

    declared = dict(wired.cables)
    to_s2, to_s3 = ("s1", 3), ("s1", 4)
    wired.cables |= {to_s2: declared[to_s3], declared[to_s3]: to_s2, to_s3: declared[to_s2], declared[to_s2]: to_s3}
    eventually(lambda: problems() == {"s1-s2": "miswired", "s1-s3": "miswired"})
    wired.cables = {near: far for near, far in declared.items() if to_s2 not in (near, far)}
    eventually(lambda: problems() == {"s1-s2": "silent"})
    wired.cables = declared
    eventually(lambda: problems() == {})


def test_a_switch_without_control_is_down_only_once_it_stops_forwarding(wired, monkeypatch):
    monkeypatch.setattr(probes, "_BOUNCES_TO_MISS", 15)
    wired.submit("a", chain="firewall")
    before, sent, carry = links(wired, "a"), [], wired.switches["s1"].on_packet_out
    wired.disconnect("s3")
    wired.switches["s1"].on_packet_out = lambda port, frame: (sent.append(port), carry(port, frame))
    eventually(lambda: sent.count(4) > 30)
    assert (down(wired), links(wired, "a"), wired.switching.installed("a")) == (set(), before, False)
    wired.alive.remove("s3")
    eventually(lambda: "s3" in down(wired) and not links(wired, "a"))
    wired.alive.add("s3")
    wired.connect("s3")
    eventually(lambda: links(wired, "a") == before and wired.exact())
