"""Ports that spanning tree blocks, learning switches inside links, and gateways that fall silent."""

from dataclasses import replace

import pytest

from ryu_app.rules import identifiers, tap_rules
from ryu_app.rules.compiler import compile_entry
from ryu_app.rules.flows import ETH_TYPE_LLDP
from ryu_app.rules.priority_tags import without_priority
from ryu_app.switches import openflow
from tests.switches.fake_switch import FLOW_MOD
from tests.switches.rig import arp_frame, grown

ASKER = identifiers.PROBE_MAC.to_bytes(6)
UPLINK = {"kind": "host", "routes": ["0.0.0.0/0"]}


def found(rig):
    status = rig.service.status()
    return status["down"], [(each.get("link") or each["node"], each["problem"]) for each in status["cabling"]]


def block(rig, link):
    """Block a link's last port, and return the set that says so."""
    switch, port = rig.service.network.links[link].switch_ports[-1]
    rig.switches[switch].blocked.add(port)
    return rig.switches[switch].blocked


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_request_leaves_a_blocked_link(make_rig, from_the_start):
    rig = make_rig()
    if from_the_start:
        block(rig, "s1-s2")
    rig.connect().submit("a")
    blocked = block(rig, "s1-s2")
    rig.eventually(lambda: "s1-s2" not in rig.links("a") and rig.switching.installed("a"), 3.5)
    assert not rig.run(10, lambda: found(rig) != (["s1-s2"], [("s1-s2", "blocked_port")]))
    blocked.clear()
    rig.eventually(lambda: found(rig) == ([], []), 2.5)


def test_a_blocked_port_of_a_host_or_function_is_down_also_after_a_restart(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db").connect()
    blocked = block(rig, "h2-s2")
    rig.switches["s3"].blocked.add(rig.service.network.nodes["m1"].functions["nat"].ports[1])
    expected = ["h2-s2", "nat@m1"], [("h2-s2", "blocked_port"), ("m1", "blocked_port")]
    rig.eventually(lambda: found(rig) == expected, 3.5)
    rig.restart()
    seen = rig.service.events.last_id
    rig.connect().run(4)
    assert (found(rig), rig.service.events.last_id) == (expected, seen)
    blocked.clear()
    rig.eventually(lambda: found(rig)[0] == ["nat@m1"], 2.5)


@pytest.mark.parametrize("delay", [0.3, 0.9])
def test_no_port_is_called_blocked_over_a_slow_connection(rig, delay):
    rig.switches["s1"].line.delay = delay
    assert not rig.run(20, lambda: any(found(rig)))


def test_a_switch_with_an_earlier_versions_rules_is_not_taken_for_dead(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db").connect()
    rig.restart()
    switch, bounce = rig.switches["s3"], ("eth_src", identifiers.BOUNCE_MAC)
    [(key, flow)] = (each for each in switch.flows.items() if bounce in each[1].rule.match)
    switch.flows[key] = flow._replace(rule=flow.rule._replace(match=(bounce, ("eth_type", ETH_TYPE_LLDP))))
    assert not rig.connect("s1", "s2").run(10, rig.down)


class LearningSwitch:
    """Sits inside the link from s1 to s2, and forgets nothing."""

    def __init__(self, rig):
        self.rig, self.sides, self.moved = rig, {}, set()
        self.ports = dict(rig.service.network.links["s1-s2"].switch_ports)
        for name in self.ports:
            switch = rig.switches[name]
            switch.on_packet_out = lambda *sent, name=name, carry=switch.on_packet_out: self._take(name, carry, *sent)

    def _take(self, name, carry, port, frame):
        if port != self.ports[name] or self.passes(name, int.from_bytes(frame[6:12]), int.from_bytes(frame[:6])):
            carry(port, frame)

    def passes(self, side, source, destination):
        if self.sides.setdefault(source, side) != side:
            self.moved.add(source)
        self.sides[source] = side
        return self.sides.get(destination) != side

    def crossings(self, side):
        """Send a frame for each of a switch's rules that labels packets for the link. Return whether each passes."""
        results = []
        for rule in self.rig.switches[side].rules():
            fields = {}
            for verb, *rest in rule.actions if rule.cookie != identifiers.BASE_COOKIE else ():
                if verb == "set_field":
                    fields[rest[0]] = rest[1]
                elif (verb, *rest) == ("output", self.ports[side]):
                    results.append(self.passes(side, fields["eth_src"], fields["eth_dst"]))
        return results


def test_a_label_that_is_used_again_the_other_way_passes_a_learning_switch(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db")
    inside = LearningSwitch(rig)
    rig.connect().submit("east")
    tag = rig.service.entry("east")[1].allocation.tag
    assert inside.crossings("s1") == inside.crossings("s2") == [True]
    rig.depart("east")
    rig.restart()
    rig.connect().submit("west", to="h1", **{"from": "h2"})
    assert rig.service.entry("west")[1].allocation.tag == tag
    assert inside.crossings("s2") == inside.crossings("s1") == [True]
    assert not rig.run(10, lambda: any(found(rig)))
    assert inside.moved == {identifiers.label(tag, 0), identifiers.label(tag, 0) + 1}  # and no probe's address


TAPPED = grown({"m2": {"kind": "server", "capacity": 10, "functions": {"sensor": {"mode": "tap"}}}}, ["m2 s2"])


def test_both_directions_copies_pass_a_learning_switch(make_rig):
    rig = make_rig(**TAPPED)
    inside = LearningSwitch(rig)
    rig.connect().submit("a", to="h3", chain="sensor")
    assert inside.crossings("s1") + inside.crossings("s1") == [True] * 4


def test_the_rules_that_an_earlier_version_wrote_for_a_tap_are_overwritten_in_place(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db", **TAPPED).connect()
    rig.submit("a", to="h3", chain="sensor")
    rig.restart()
    network, entry = rig.service.entry("a")
    placements = compile_entry(network, entry).placements().values()
    for rule in placements:
        earlier = tap_rules.earlier_form(without_priority(rule))
        assert earlier != without_priority(rule)
        assert not rig.switches["s1"].handle(FLOW_MOD, 0, openflow.add_rule(0, earlier, metered=True)[8:])
    rig.changes()
    rig.connect().eventually(rig.exact)
    assert [what for _, what, _ in rig.changes()] == ["add", "add"]


class Gateways:
    """Has the hosts in ``answering`` answer the controller's ARP as real ones do: to the asker's own MAC."""

    def __init__(self, rig, *answering):
        self.answering = set(answering)
        say = rig.say

        def answer(name, operation, target):
            if name in self.answering:
                host = rig.hosts[name]
                frame = arp_frame(operation, host.mac, host.ip, target, host.vlan)
                rig.switches[host.datapath].packet_in(host.port, ASKER + frame[6:])

        rig.say, self.ask = answer, lambda name: say(name, 1, "10.0.0.1")


@pytest.fixture
def uplinks(make_rig, tmp_path):
    return make_rig(state=tmp_path / "state.db", **grown({"isp1": UPLINK, "isp2": UPLINK}, ["isp1 s1", "isp2 s2"]))


@pytest.mark.parametrize("restart", [False, True])
def test_requests_leave_an_uplink_that_stops_answering(uplinks, restart):
    rig, gateways = uplinks, Gateways(uplinks, "isp1", "isp2", "h1")
    rig.connect().submit("out", to=["isp1", "isp2"])
    assert "isp1-s1" in rig.links("out")
    gateways.answering = {"isp2"}  # h1 has no routes, and may be as quiet as it likes
    if restart:
        rig.restart()
        rig.connect()
    rig.eventually(lambda: "isp2-s2" in rig.links("out") and rig.switching.installed("out"), 2.8)
    gateways.ask("isp1")  # it sends, but does not hear
    assert not rig.run(15, lambda: found(rig) != (["isp1-s1"], [("isp1", "silent")]))
    gateways.answering.add("isp1")
    rig.eventually(lambda: found(rig) == ([], []), 1.1)


def test_a_gateway_that_never_answered_or_is_busy_stays_in_use(uplinks):
    rig, gateways = uplinks, Gateways(uplinks, "isp2")
    rig.connect().switches["s2"].received = lambda port: (int(100 * rig.now), 0)
    gateways.ask("isp1")
    gateways.answering.clear()
    assert not rig.run(15, lambda: any(found(rig)))


def test_a_gateway_that_is_given_another_address_has_not_answered_yet(uplinks):
    Gateways(uplinks, "isp1")
    uplinks.connect().topology["nodes"]["isp1"] = UPLINK | {"ip": "10.0.0.99"}
    uplinks.service.reload()
    assert not uplinks.run(10, lambda: found(uplinks)[0])


def test_a_silent_gateway_on_a_shared_port_is_named_and_its_neighbour_keeps_the_cable(make_rig):
    topology = grown({"isp": UPLINK | {"vlan": 7}, "h4": {"kind": "host", "vlan": 8}})
    topology["links"] += [{"ends": [host, "s2"], "capacity": 10, "ports": {"s2": 9}} for host in ("isp", "h4")]
    gateways = Gateways(rig := make_rig(**topology), "isp", "h4")
    rig.connect().submit("a", to="h4")
    gateways.answering.remove("isp")
    rig.eventually(lambda: found(rig) == ([], [("isp", "silent")]), 3)
    assert rig.switching.installed("a")


def test_a_bonded_gateway_is_down_once_it_answers_on_no_leg(make_rig):
    rig = make_rig(**grown({"isp": UPLINK | {"bond": True}}, ["isp s1", "isp s2"]))
    gateways = Gateways(rig, "isp")
    assert not rig.connect().run(5, lambda: any(found(rig)))
    rig.disconnect("s1")  # its answers come by the leg there, and are now not heard
    assert not rig.run(5, lambda: any(found(rig)))
    [(switch, port)] = rig.service.network.links["isp-s2"].switch_ports
    rig.connect("s1").hosts["isp"] = replace(rig.hosts["isp"], datapath=switch, port=port)
    assert not rig.run(5, lambda: "isp" in rig.down())
    gateways.answering.clear()
    rig.eventually(lambda: "isp" in rig.down() and found(rig)[1] == [("isp", "silent")], 3)
