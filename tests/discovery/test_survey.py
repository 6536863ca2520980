"""The survey in simulated time, on switches that misbehave."""

import itertools
import random
from types import SimpleNamespace

from os_ken.ofproto import ofproto_v1_3, ofproto_v1_3_parser

from ryu_app.discovery.frames import Frames, parse_prefixes
from ryu_app.discovery.survey import ANSWER_TIMEOUT, TICK, Survey
from ryu_app.discovery.switch_link import RULE_LIFETIME


class Datapath:
    ofproto, ofproto_parser = ofproto_v1_3, ofproto_v1_3_parser

    def __init__(self, dpid):
        self.id, self.answers, self.messages, self.sent_bytes = dpid, True, [], 0
        self.address = "192.0.2.1", 40000 + dpid
        self._xids = itertools.count(1)

    def send_msg(self, message):
        message.xid = next(self._xids)
        self.messages.append(message)

    def send(self, data):
        self.sent_bytes += len(data)

    def flow_mods(self, command):
        return [each for each in self.messages if getattr(each, "command", None) == command]


def port(number, name, down=False, mac="02:00:00:00:00:01"):
    return SimpleNamespace(port_no=number, name=name.encode(), hw_addr=mac, state=down, config=down, curr_speed=10**6)


class Rig:
    def __init__(self):
        self.now, self.datapaths = 0, []
        self.survey = Survey(parse_prefixes(["10.0.0.0/22"]), [], lambda: self.now)

    def connect(self, dpid, bridge="br0"):
        self.datapaths.append(datapath := Datapath(dpid))
        self.survey.on_connect(datapath)
        self.survey.on_ports(datapath, [port(1, f"{bridge}-p"), port(ofproto_v1_3.OFPP_LOCAL, bridge, down=True)])
        return datapath

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            for datapath in self.datapaths:
                if datapath.answers:
                    self.survey.on_barrier(datapath, datapath.messages[-1].xid)
            self.survey.tick()


def test_a_switch_that_stops_answering_gets_no_more_and_does_not_hold_up_the_end():
    rig = Rig()
    good, hung = rig.connect(1), rig.connect(2)
    rig.run(1)
    assert not rig.survey.settled()
    hung.answers, before = False, hung.sent_bytes
    rig.run(ANSWER_TIMEOUT + 1)
    assert rig.survey.settled() and hung.sent_bytes == before < good.sent_bytes
    assert list(rig.survey.seen.troubles) == [2] and "stopped answering" in rig.survey.seen.troubles[2]


def test_rules_expire_unless_renewed_and_only_they_are_deleted():
    rig = Rig()
    datapath = rig.connect(1)
    first = len(datapath.flow_mods(ofproto_v1_3.OFPFC_ADD))
    rig.run(RULE_LIFETIME / 2)
    rig.survey.withdraw()
    assert not rig.survey.withdrawn()
    rig.run(TICK)
    added, last = datapath.flow_mods(ofproto_v1_3.OFPFC_ADD), datapath.flow_mods(ofproto_v1_3.OFPFC_DELETE)[-1]
    assert rig.survey.withdrawn() and len(added) == 2 * first and last.cookie_mask.bit_count() == 63
    assert all(rule.hard_timeout and rule.cookie & last.cookie_mask == last.cookie for rule in added)
    assert not rig.connect(2).messages


def test_two_switches_with_one_dpid_are_noted_and_a_reconnection_is_not():
    rig = Rig()
    rig.survey.on_disconnect(rig.connect(1))
    for dpid in (1, 2, 2):
        rig.connect(dpid)
    twin = rig.connect(2, "other")
    rig.run(1)
    seen = rig.survey.seen
    assert seen.twins == {2: {"other at 192.0.2.1"}} and seen.switches[2] == "br0" and not seen.troubles
    assert not twin.sent_bytes and not twin.flow_mods(ofproto_v1_3.OFPFC_ADD)


def test_a_switch_that_calls_twice_is_surveyed_on_the_connection_that_lasts():
    rig = Rig()
    stale, fresh = rig.connect(1), rig.connect(1)
    rig.run(1)
    assert not fresh.sent_bytes
    rig.survey.on_disconnect(stale)
    rig.run(TICK)
    assert fresh.flow_mods(ofproto_v1_3.OFPFC_ADD) and not rig.survey.seen.troubles and not rig.survey.seen.twins


def test_an_internal_port_in_a_container_counts_as_up():
    rig = Rig()
    rig.survey.on_ports(rig.connect(1), [port(2, "c2", True, "00:00:00:00:00:00"), port(3, "unplugged", True)])
    assert [rig.survey.seen.ports[1, number].up for number in (2, 3)] == [True, False]


def test_no_damaged_frame_raises_and_another_runs_probe_is_ignored():
    frames, rng = Frames(), random.Random(1)
    samples = [*frames.probes((1, 2)), *frames.questions(parse_prefixes(["10.0.0.1", "fd00::/64"]), [5])]
    assert frames.read(samples[0]) == ((1, 2), True) and frames.read(samples[1]) == ((1, 2), False)
    assert not any(map(Frames().read, samples)) and not any(map(frames.read, samples[2:]))
    for sample in samples * 300:
        damaged = bytearray(sample)
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        frames.read(bytes(damaged[: rng.randrange(len(damaged) + 1)]))
