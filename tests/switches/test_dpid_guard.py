"""A second connection with one dpid: another switch, the same after a restart, or the same twice."""

import pytest

from ryu_app.switches.dpid_guard import ANSWER_TIMEOUT, RETURN_TIMEOUT, DpidGuard
from tests.switches.fake_line import Line
from tests.switches.fake_switch import FakeSwitch


class Guarded:
    def __init__(self, rig):
        self.rig, self.guard = rig, DpidGuard(rig.switching, rig.runtime)
        rig.switching.start = lambda listener: None  # the service has done that
        self.guard.start(None)
        rig.plug_in = lambda name: Line(rig.switches[name], self.guard, rig.runtime.clock)
        assert rig.connect().submit("web", chain="firewall")["installed"]
        self.first = rig.switches["s1"]

    def connect_another(self, name):
        """Connect a switch with s1's dpid. Under the name s1 it has the same ports too."""
        self.rig.switches["second"] = second = FakeSwitch(name, self.first.dpid, self.first.ports, [])
        self.rig.plug_in("second")
        return second

    def cabling(self):
        return [(each["node"], each["problem"]) for each in self.guard.status()["cabling"]]


@pytest.fixture
def guarded(make_rig):
    return Guarded(make_rig())


def test_another_switch_is_named_and_left_alone(guarded):
    rig, line = guarded.rig, guarded.first.line
    second = guarded.connect_another("t1")
    assert not rig.run(30, lambda: not rig.state("web")["installed"])
    assert guarded.cabling() == [("s1", "duplicate_dpid")] and guarded.first.line is line and not second.log
    second.line.hang_up()
    assert not guarded.cabling()


def test_a_switch_that_reconnects_has_its_place_back(guarded):
    rig, second = guarded.rig, guarded.connect_another("t1")
    rig.run(1)
    rig.disconnect("s1")
    rig.run(RETURN_TIMEOUT - 1)
    rig.connect("s1").run(RETURN_TIMEOUT)
    assert rig.state("web")["installed"] and guarded.cabling() == [("s1", "duplicate_dpid")] and not second.log


def test_a_switch_that_stays_away_is_replaced(guarded):
    rig, second = guarded.rig, guarded.connect_another("t1")
    rig.run(1)
    rig.disconnect("s1")
    rig.run(RETURN_TIMEOUT + 1)
    assert second.rules() and ("s1", "duplicate_dpid") not in guarded.cabling()


def test_a_dead_connection_gives_way(guarded):
    guarded.first.line.frozen = True
    second = guarded.connect_another("s1")
    guarded.rig.run(ANSWER_TIMEOUT + 0.5)
    assert not guarded.first.line and second.rules() and not guarded.cabling()


def test_a_duplicate_that_has_died_is_forgotten(guarded):
    second = guarded.connect_another("t1")
    guarded.rig.run(1)
    second.line.frozen = True
    guarded.rig.run(15)
    assert not second.line and not guarded.cabling()


def test_one_switch_may_connect_twice(guarded):
    second = guarded.connect_another("s1")
    guarded.rig.run(5)
    assert not guarded.cabling() and not second.log
    guarded.rig.disconnect("s1")
    guarded.rig.run(0.1)
    assert second.rules()
