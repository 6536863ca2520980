"""What port status, lost connections and probes do and do not report."""

import pytest

from ryu_app.rules import identifiers
from tests.switches.fake_switch import FakeSwitch
from tests.switches.rig import grown

BY_S3 = ["h1-s1", "s1-s3", "s2-s3", "h2-s2"]


def by_s3(rig):
    rig.drain("s1-s2")
    rig.submit("a")
    rig.drain("s1-s2", False)


def test_a_link_is_down_until_both_its_ports_are_up(rig):
    rig.submit("moves")
    rig.submit("stays", to="h3")
    ports = rig.service.network.links["s1-s2"].ports
    rig.changes()
    rig.set_link("s1-s2", False)
    rig.eventually(lambda: rig.links("moves") == BY_S3 and rig.exact())
    assert 2 not in {identifiers.cookie_tag(rule.cookie) for _, what, rule in rig.changes() if what == "add"}
    rig.switches["s1"].set_port(ports[0], True)
    rig.set_link("h3-s1", False)
    rig.eventually(lambda: rig.down() == {"s1-s2", "h3-s1"})
    rig.switches["s2"].set_port(ports[1], True)
    rig.eventually(lambda: rig.down() == {"h3-s1"})


@pytest.mark.parametrize("config", [1, 4, 32], ids=["port-down", "no-receive", "no-forward"])
def test_a_port_that_is_set_to_pass_nothing_is_down(rig, config):
    rig.switches["s1"].set_port(rig.service.network.links["s1-s2"].ports[0], True, config)
    rig.eventually(lambda: rig.down() == {"s1-s2"}, 0.01)


def test_a_switch_that_lost_power_does_not_delay_the_move_away_from_it(rig):
    by_s3(rig)
    rig.switches["s3"].line.frozen = True
    for name in ("s1-s3", "s2-s3"):
        rig.set_link(name, False)
    rig.eventually(lambda: "s1-s2" in rig.links("a") and rig.switching.installed("a"), 0.01)


def test_a_function_port_takes_down_that_function_and_the_last_one_its_server(rig):
    rig.submit("a", 80, chain="firewall")
    rig.submit("b", 81, chain="nat")
    firewall, nat = (function.ports for function in rig.service.network.nodes["m1"].functions.values())
    rig.switches["s3"].set_port(firewall[0], False)  # which is also the port of the server's link
    rig.eventually(lambda: not rig.links("a"))
    assert (rig.service.status()["down"], rig.switching.installed("b")) == (["firewall@m1"], True)
    rig.switches["s3"].set_port(nat[1], False)
    rig.eventually(lambda: "m1" in rig.down() and not rig.links("b"))
    for port in (firewall[0], nat[1]):
        rig.switches["s3"].set_port(port, True)
    rig.eventually(lambda: rig.switching.installed("a") and rig.switching.installed("b"))
    assert rig.service.status()["down"] == []


def test_a_missing_port_and_an_unknown_switch_are_reported(make_rig):
    rig = make_rig()
    del rig.switches["s2"].ports[rig.service.network.nodes["h2"].port]
    rig.connect().switches["x"] = stranger = FakeSwitch("x", 0x99, [1], [])
    rig.plug_in("x")
    rig.run(1)
    assert rig.down() == {"h2-s2"} and not [item for item in stranger.log if item[1] != "barrier"]
    assert rig.switching.status()["cabling"] == [
        {"link": "h2-s2", "problem": "missing_port", "message": "s2 port 1 does not exist"},
        {"problem": "unknown_switch", "message": "the topology has no switch with dpid 0000000000000099"},
    ]
    rig.topology["nodes"]["s9"] = {"kind": "switch", "dpid": 0x99}
    rig.service.reload()
    rig.eventually(lambda: stranger.flows and rig.switching.ready())


def test_swapped_and_dead_cables_are_reported(rig):
    def problems():
        return {found["link"]: found["problem"] for found in rig.switching.status()["cabling"]}

    declared = dict(rig.cables)
    to_s2, to_s3 = ("s1", 3), ("s1", 4)
    rig.cables |= {to_s2: declared[to_s3], declared[to_s3]: to_s2, to_s3: declared[to_s2], declared[to_s2]: to_s3}
    rig.eventually(lambda: problems() == {"s1-s2": "miswired", "s1-s3": "miswired"})
    rig.cables = {near: far for near, far in declared.items() if to_s2 not in (near, far)}
    rig.eventually(lambda: problems() == {"s1-s2": "silent"})
    rig.cables = declared
    rig.eventually(lambda: problems() == {})


@pytest.mark.parametrize("restart", [False, True])
def test_a_switch_without_control_is_down_only_once_it_stops_forwarding(make_rig, tmp_path, restart):
    rig = make_rig(state=tmp_path / "state.db").connect()
    by_s3(rig)
    rig.disconnect("s3")
    rig.run(20)
    assert (rig.down(), rig.links("a"), rig.switching.installed("a")) == (set(), BY_S3, False)
    rig.alive.remove("s3")
    if restart:
        rig.restart()
        rig.connect("s1", "s2")
    rig.eventually(lambda: "s3" in rig.down() and "s1-s2" in rig.links("a") and rig.switching.installed("a"), 3.6)
    if restart:
        rig.restart()
        rig.connect("s1", "s2")
    rig.alive.add("s3")
    rig.eventually(lambda: not rig.down(), 1)
    rig.connect("s3").eventually(rig.exact)


def test_a_dead_switch_that_is_back_for_a_moment_is_not_judged_by_its_old_silence(rig):
    rig.disconnect("s3")
    rig.alive.remove("s3")
    rig.eventually(lambda: "s3" in rig.down())
    rig.run(0.1)  # so that the probes in flight are lost too
    rig.alive.add("s3")
    rig.connect("s3").disconnect("s3")
    seen = rig.service.events.last_id
    rig.run(5)
    assert (rig.down(), rig.service.events.last_id) == (set(), seen)


def test_silence_is_no_evidence_where_probes_have_never_passed(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db")
    rig.cables = {}
    rig.connect()
    by_s3(rig)
    rig.disconnect("s3")
    rig.run(10)
    rig.restart()
    rig.connect("s1", "s2").run(10)
    assert (rig.down(), rig.links("a")) == (set(), BY_S3)


def test_a_failed_host_that_is_recabled_comes_back(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db", **grown(links=["h3 s2"])).connect()
    rig.switches["h3"].set_port(rig.service.network.nodes["h3"].port, False)
    rig.eventually(lambda: "h3" in rig.down())
    rig.disconnect("h3")
    rig.topology["links"].pop()
    rig.service.reload()
    rig.run(5)
    assert not rig.down() and rig.submit("a", to="h3")["installed"]
