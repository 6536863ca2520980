"""What happens when a switch is full, has few meters, or cannot do what it is asked."""

import json

import pytest

from ryu_app.rules.pipeline import NEIGHBOUR_TABLE
from ryu_app.rules.policing import MIN_BURST
from ryu_app.service.background import refusals
from tests.switches import fake_switch
from tests.switches.rig import grown, wish

TWO_WAYS = grown(["s4"], ["s1 s4", "s4 s2"], without=["s1 s2"])


def fill(switch, room=0):
    switch.capacity = len(switch.rules()) + room


def events(rig, after=0):
    return [json.loads(body)["type"] for _, body in rig.service.events.after(after, 0)]


def accepted(rig):
    return rig.service.status()["accepted"]


@pytest.mark.parametrize("room", range(5))
def test_a_full_table_leaves_nothing_half_installed(rig, room):
    fill(rig.switches["s1"], room)
    before = dict(rig.switches["s1"].flows)
    assert not rig.submit("a", 80)["installed"]
    rig.run(0.5)
    reason = rig.state("a")["reason"]
    assert reason["code"] == "table_full" and "s1" in reason["message"]
    assert rig.exact() and rig.switches["s1"].flows == before and events(rig) == ["accepted", "displaced"]


def test_a_batch_gets_what_room_there_is(rig):
    fill(rig.switches["s1"], 4 + 10 * 4)  # four rules for fragments and errors, and four for each request
    rig.submit_many([wish(f"r{port}", port) for port in range(1, 31)])
    rig.run(1)
    assert accepted(rig) == 10 and rig.exact()


def test_each_departure_lets_one_of_many_in(rig):
    rig.submit_many([wish(f"old{port}", port) for port in range(1, 11)])
    fill(rig.switches["s1"])
    for port in range(100, 130):
        rig.submit(f"new{port}", port)
        rig.run(0.01)
    assert events(rig).count("displaced") == 1  # the rest are not even tried
    for port in range(1, 11):
        assert len(rig.depart(f"old{port}")["accepted"]) == 1 and rig.exact()
    rig.run(20)
    assert accepted(rig) == 10 and rig.exact()


def test_room_that_someone_else_frees_is_found_and_the_tries_thin_out(rig):
    fill(rig.switches["s1"])
    rig.submit_many([wish(f"r{port}", port) for port in range(1, 21)])
    rig.run(1)
    seen = rig.service.events.last_id
    rig.run(100)
    assert 3 <= events(rig, seen).count("displaced") <= 6
    rig.switches["s1"].capacity = 10**9
    rig.eventually(lambda: accepted(rig) == 20, refusals.LONGEST_DELAY + 3)
    rig.eventually(rig.at_rest)
    assert rig.exact()


@pytest.mark.parametrize("error", [None, fake_switch.BAD_MATCH])
def test_a_refusal_is_routed_round(make_rig, error):
    rig = make_rig(**TWO_WAYS).connect()
    middle = rig.service.submit(wish("a"), dry_run=True).state["realization"]["segments"][0]["nodes"][2]
    rig.switches[middle].refuse = lambda rule: error or fake_switch.TABLE_FULL
    rig.submit("a")
    rig.eventually(rig.exact, 0.5)
    assert middle not in rig.state("a")["realization"]["segments"][0]["nodes"] and rig.send() == []


def test_a_move_that_is_refused_keeps_its_old_walk_until_there_is_another(make_rig):
    rig = make_rig(**grown(["s4"], ["s1 s4", "s4 s2"]), admission={"policy": "greedy"}).connect()
    rig.submit("a")
    fill(rig.switches["s3"])
    lost = []
    rig.after_message = lambda _: lost.extend([1] * (rig.send() is None))
    rig.drain("s1-s2")
    rig.run(2)
    assert "s1-s4" in rig.links("a") and rig.exact() and not lost and events(rig).count("displaced") == 2


def test_a_move_through_a_full_switch_reuses_its_own_room(rig):
    rig.submit("a")
    fill(rig.switches["s2"])
    rig.set_link("s1-s2", False)
    rig.eventually(lambda: "s1-s3" in rig.links("a") and rig.exact(), 0.5)


def test_a_refused_request_is_still_kept_from_a_wider_one(rig):
    rig.submit("wide")
    fill(rig.switches["s3"])
    rig.submit("web", 80, chain="firewall")
    rig.run(0.5)
    assert rig.state("web")["state"] == "standby" and (rig.send(80), rig.send(81)) == (None, []) and rig.exact()


def test_no_room_to_keep_it_from_a_wider_one_is_a_problem_of_the_switch(rig):
    rig.submit("wide")
    fill(rig.switches["s1"])
    rig.submit("web", 80, chain="firewall")
    rig.run(0.5)
    assert "flow table of s1 is full" in rig.status("s1")["problem"] and not rig.switching.ready()
    rig.depart("web")
    assert rig.exact()


def test_a_stale_refusal_does_not_displace_a_request_that_has_moved(make_rig):
    rig = make_rig(**TWO_WAYS).connect()
    reports = []
    rig.switching._listener.report_refusal, report = reports.append, rig.switching._listener.report_refusal
    fill(rig.switches["s3"])
    rig.drain("s4")
    rig.submit("a")
    rig.drain("s4", False)
    rig.drain("s3")
    seen = rig.service.events.last_id
    report(*reports)
    rig.run(0.5)
    assert events(rig, seen) == [] and rig.exact()


def test_a_switch_out_of_meters_refuses_only_the_request_that_needs_one_more(rig):
    rig.switches["s2"].meter_capacity = len(rig.switches["s2"].meters) + 1
    rig.submit_many([wish("a", 80), wish("b", 81)])
    rig.run(0.5)
    assert rig.state("b")["reason"]["code"] == "no_meter" and rig.exact() and rig.switching.installed("a")
    assert rig.depart("a")["accepted"] == ["b"] and rig.switching.installed("b")


@pytest.mark.parametrize(("max_meter", "note"), [(0, "no meters to spare"), (64, "lower dataplane.first_meter")])
def test_a_switch_without_usable_meters_works_and_is_called_unpoliced(make_rig, max_meter, note):
    rig = make_rig()
    rig.switches["s1"].max_meter = max_meter
    assert rig.connect().submit("a")["installed"] and rig.send() == []
    assert (rig.status("s1")["policed"], rig.status("s2")["policed"]) == (False, True)
    assert not rig.switches["s1"].meters and note in rig.status("s1")["notes"][0] and not rig.status("s2")["notes"]


def test_meter_ids_stay_within_what_the_switch_reports(make_rig):
    rig = make_rig()
    rig.switches["s1"].max_meter, rig.switches["s1"].meter_flags = 1002, 1  # kbit/s, with no burst or statistics
    rig.submit_many([wish(f"r{port}", port) for port in range(1, 6)])  # before the switch could say
    rig.depart("r1")
    rig.connect().run(1)
    for port in range(380, 400):
        rig.service.depart(rig.service.requests("accepted", 1)["requests"][0]["id"])
        rig.submit(f"r{port}", port)
    rig.run(0.1)
    assert accepted(rig) == 3 and rig.state("r399")["reason"]["code"] == "no_meter" and rig.exact()
    assert max(number for name, what, number in rig.log if (name, what) == ("s1", "add meter")) == 1002


def test_an_offloaded_packet_fits_the_smallest_burst():
    assert MIN_BURST * 1000 > 8 * (65536 + 66 * 46)  # with the headers of all its segments


def test_raising_a_limit_strands_nobody(make_rig):
    rig = make_rig(dataplane={"max_meters": 3, "max_tags": 5}).connect()
    rig.submit_many([wish(f"r{port}", port) for port in range(1, 5)])
    lost = []
    rig.after_message = lambda _: lost.extend([1] * (rig.send(1) is None))
    rig.topology["dataplane"] = {"max_meters": 1000, "max_tags": 50}
    assert rig.call(rig.service.reload).items() > {"changed": True, "displaced": [], "accepted": ["r4"]}.items()
    rig.eventually(rig.exact)
    assert not lost


@pytest.mark.parametrize("lack", [{"tables": 1}, {"copies_fields": False}])
def test_a_switch_that_cannot_answer_neighbours_leaves_them_to_the_controller(make_rig, lack):
    rig = make_rig()
    vars(rig.switches["s1"]).update(lack)
    assert rig.connect().submit("a")["installed"] and rig.exact()
    assert [rig.status(name)["answers_neighbours"] for name in ("s1", "s2")] == [False, True]
    assert not rig.switches["s1"].rules(NEIGHBOUR_TABLE) and "ARP" in rig.status("s1")["notes"][0]
