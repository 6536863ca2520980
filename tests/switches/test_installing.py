"""The order in which rules go in and out, and what happens when a switch refuses or says nothing."""

import threading

import pytest

from ryu_app.switches import installer
from ryu_app.switches.hops import trace
from tests.running import eventually
from tests.switches.rig import wish


def steps(log):
    """Return (switch, what) for each message, where ``what`` tells ingress rules from the rest."""
    return [(name, f"{what} ingress" if what in ("add", "delete") and n & 0xFF else what) for name, what, n in log]


def assert_confirmed_before(log, earlier, later):
    """Every ``earlier`` message is followed by a barrier on its switch before the first ``later`` one anywhere."""
    done = steps(log)
    first = next(index for index, (_, what) in enumerate(done) if what == later)
    found = [(index, name) for index, (name, what) in enumerate(done) if what == earlier]
    assert found and all((name, "barrier") in done[index:first] for index, name in found)


def test_the_ingress_goes_in_last_and_out_first(rig):
    rig.log.clear()
    assert rig.submit("a", chain="firewall nat")["installed"]
    assert_confirmed_before(rig.log, "add", "add ingress")
    assert_confirmed_before(rig.log, "add meter", "add ingress")
    assert rig.exact()
    rig.log.clear()
    rig.service.depart("a")
    assert_confirmed_before(rig.log, "delete ingress", "delete")
    assert rig.exact()


def test_rules_are_gone_before_their_capacity_tag_and_meters_are_used_again(make_rig):
    rig = make_rig(dataplane={"max_tags": 1, "max_meters": 1}).connect()
    rig.submit("a", 80, bandwidth=900)
    assert rig.submit("b", 81, bandwidth=900)["state"] == "standby"
    rig.log.clear()
    assert rig.service.depart("a")["accepted"] == ["b"]
    for removal in ("delete ingress", "delete", "delete meter"):
        assert_confirmed_before(rig.log, removal, "add ingress")
    eventually(rig.exact)


def test_a_tag_is_not_used_again_beside_a_switch_that_may_still_have_it(make_rig):
    rig = make_rig(dataplane={"max_tags": 1}).connect()
    rig.submit("old", 80)
    rig.disconnect("s1")
    rig.service.depart("old")
    rig.changes()
    state = rig.submit("new", 81)
    assert (state["state"], state["installed"], rig.changes()) == ("accepted", False, [])
    rig.connect("s1")
    eventually(rig.exact)
    assert_confirmed_before(rig.log, "delete ingress", "add")


def test_a_batch_shares_its_barriers(rig):
    rig.log.clear()
    assert all(
        answer.state["installed"] for answer in rig.service.submit_many([wish(f"r{n}", n) for n in range(1, 51)])
    )
    assert steps(rig.log).count(("s1", "barrier")) <= 4


@pytest.mark.parametrize("room", [0, 1, 2])
def test_a_full_table_leaves_nothing_half_installed(rig, room):
    rig.switches["s1"].capacity = len(rig.switches["s1"].flows) + room
    assert not rig.submit("a")["installed"]
    state = eventually(lambda: (state := rig.service.request("a"))["state"] == "standby" and state)
    assert state["reason"]["code"] == "table_full" and "s1" in state["reason"]["message"]
    assert rig.exact()


def test_a_switch_out_of_meters_refuses_only_the_request_that_needs_one_more(rig):
    rig.switches["s2"].meter_capacity = 1
    rig.service.submit_many([wish("a", 80), wish("b", 81)])
    assert eventually(lambda: rig.service.request("b").get("reason"))["code"] == "no_meter"
    assert rig.exact() and rig.switching.installed("a")
    rig.service.depart("a")
    eventually(lambda: rig.switching.installed("b"))


def test_a_switch_without_meters_works_and_is_called_unpoliced(make_rig):
    rig = make_rig()
    rig.switches["s1"].meter_capacity = 0
    assert rig.connect().submit("a")["installed"]
    assert (rig.status("s1")["policed"], rig.status("s2")["policed"]) == (False, True)
    assert (len(rig.switches["s1"].meters), len(rig.switches["s2"].meters)) == (0, 1)


def test_a_meter_left_by_someone_else_is_taken_over(rig):
    rig.switches["s1"].meters[1000] = 1, bytes(16)
    rig.submit("a")
    eventually(rig.exact)
    assert int.from_bytes(rig.switches["s1"].meters[1000][1][4:8]) == 1000


def test_a_silent_switch_holds_up_only_its_own_requests(rig, monkeypatch):
    monkeypatch.setattr(installer, "PATIENCE", 0.3)
    awake = threading.Event()
    rig.switches["s2"].before = lambda *_: awake.wait()
    assert not rig.submit("through")["installed"]
    assert not rig.status("s2")["in_step"] and not rig.switching.ready()
    assert "add ingress" not in dict(map(reversed, steps(rig.log)))
    rig.submit("beside", to="h3")
    eventually(lambda: rig.switching.installed("beside"))
    assert not rig.switching.installed("through")
    awake.set()
    eventually(rig.exact)


@pytest.mark.parametrize("lost", [1, 2, 3])
def test_a_lost_barrier_is_made_up_for(rig, monkeypatch, lost):
    monkeypatch.setattr(installer, "PATIENCE", 0.1)
    count = iter(range(1, 10**6))
    rig.switches["s1"].before = lambda kind, _: kind != 20 or next(count) != lost
    rig.submit("a")
    eventually(rig.exact)


@pytest.mark.parametrize("survive", range(7))
def test_a_reconnect_in_mid_install_sends_only_the_rest(rig, survive):
    switch, count = rig.switches["s1"], iter(range(10**6))
    switch.before = lambda kind, _: kind not in (14, 20, 29) or next(count) != survive or switch.line.hang_up()
    rig.changes()
    assert not rig.submit("a")["installed"]
    eventually(lambda: not rig.status("s1")["connected"])
    rig.connect("s1")
    eventually(rig.exact)
    assert sorted(what for name, what, _ in rig.changes() if name == "s1") == ["add"] * 3 + ["add meter"]


def test_counters_and_trace_come_from_the_switches(rig):
    rig.submit("wide", chain="firewall")
    rig.submit("narrow", 80)
    rig.submit("back", **{"from": "h2", "to": "h1"})
    network, entry = rig.service.entry("wide")
    counts = {"packets": 6, "bytes": 600, "reply_packets": 6, "reply_bytes": 600}  # two rules at each end
    assert rig.switching.counters(entry) == counts | {"dropped_packets": 2, "dropped_bytes": 200}
    found = trace(network, entry, rig.switching.live_rules(entry))
    assert [(hop["switch"], hop["to"], hop["present"], hop["packets"]) for hop in found["forward"]] == [
        ("s1", "s3", True, 6),
        ("s3", "firewall on m1", True, 3),
        ("s3", "s2", True, 3),
        ("s2", "h2", True, 3),
    ]
    assert [hop["to"] for hop in found["reverse"]] == ["s3", "firewall on m1", "s1", "h1"]
    assert found["forward"][0]["match"] == "ipv4_src=10.0.0.1, ipv4_dst=10.0.0.2"
    assert found["forward"][0]["actions"].startswith("meter 1000 (1 Mbit/s), set eth_src=0e:00:00:01:00:01")
    shadows = {
        name: rig.switching.live_rules(rig.service.entry(name)[1]).shadowed_by for name in ("wide", "narrow", "back")
    }
    assert shadows == {"wide": ["narrow"], "narrow": [], "back": ["narrow", "wide"]}
    rig.disconnect("s1")
    assert rig.switching.counters(entry) is None
    assert [hop["present"] for hop in trace(network, entry, rig.switching.live_rules(entry))["forward"]] == [
        None,
        True,
        True,
        True,
    ]
    assert {hop["present"] for hop in trace(network, entry, None)["reverse"]} == {None}
