"""Audits: only the difference is sent, nobody is preempted, and ``installed`` tells the truth meanwhile."""

import json

import pytest

from ryu_app.rules import identifiers
from ryu_app.rules.flows import Rule
from ryu_app.switches import openflow
from tests.switches import fake_switch
from tests.switches.rig import grown, wish


def add(switch, rule):
    switch.handle(*next(fake_switch.split(openflow.add_rule(0, rule, True))))


def displaced(rig):
    return [body for _, body in rig.service.events.after(0, 0) if json.loads(body)["type"] == "displaced"]


def test_a_restart_rewrites_nothing(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db").connect()
    rig.submit_many([wish(f"r{n}", n, chain="firewall nat") for n in range(1, 30)])
    rig.submit("wide")
    rig.submit("displaced", 99, to="h3")
    rig.drain("h3")
    rig.drain("s2-s3")
    rig.eventually(rig.at_rest)
    rig.restart()
    rig.changes()
    assert not rig.switching.installed("r1")
    assert rig.connect().exact() and rig.changes() == []
    assert rig.submit("next", 98)["installed"] and rig.exact()


def test_a_wipe_is_known_at_once_and_mended(rig):
    rig.submit("a", chain="firewall")
    switch = rig.switches["s3"]
    switch.remove(switch.flows)
    rig.changes()
    rig.run(0.0006)
    assert not rig.switching.installed("a") and not rig.switching.ready()
    rig.eventually(rig.exact, 0.2)
    assert {change[:2] for change in rig.changes()} == {("s3", "add")}


@pytest.mark.parametrize("after", range(40))
def test_meters_deleted_during_a_repair_preempt_nobody(rig, after):
    rig.submit_many([wish("a", chain="firewall"), wish("b", 80)])
    switch, count = rig.switches["s1"], iter(range(10**6))
    rig.after_message = lambda _: next(count) == after and [switch.remove_meter(n) for n in list(switch.meters)]
    switch.remove(switch.flows)
    rig.run(2)
    assert rig.exact() and not displaced(rig) and not rig.status("s1")["notes"]


def test_a_deleted_meter_is_found_within_a_second_even_amid_changes(rig):
    rig.submit("a", 80)
    rig.switches["s1"].remove_meter(1000)
    for port in range(1, 11):
        rig.submit(f"r{port}", port)
        rig.run(0.1)
    assert rig.exact() and rig.send(80) == [] and not displaced(rig)


def test_a_rebooted_switch_gets_the_narrow_request_before_the_wide_one(rig):
    rig.submit_many([wish("wide"), wish("web", 80, chain="firewall")])
    rig.disconnect("s3")
    rig.disconnect("s1")
    rig.switches["s1"].reboot()
    seen = set()
    rig.after_message = lambda _: seen.add(str(rig.send(80)))
    rig.connect("s1").eventually(lambda: rig.switching.installed("wide"))
    assert seen == {"None", "['firewall']"}  # s3 has kept its rules, so the repair does not wait for it


def test_the_periodic_audit_finds_silent_damage_and_leaves_other_apps_alone(make_rig):
    rig = make_rig(audit_interval=0.1).connect()
    rig.submit("a")
    switch = rig.switches["s1"]
    add(switch, Rule(1, 0, 7, (), 0xABC))
    switch.meters[5], switch.groups[5] = (1, bytes(16)), (0, b"")
    before = dict(switch.flows), dict(switch.meters), dict(switch.groups)
    add(switch, next(rule for rule in switch.rules() if rule.cookie & 0xFF == 1)._replace(actions=()))
    add(switch, Rule(1, 0, 9, (), identifiers.cookie(77, 0)))
    del switch.flows[next(key for key, flow in switch.flows.items() if flow.rule.table)]
    switch.meters |= {1000: (1, bytes(16)), 1500: (1, bytes(16))}
    switch.groups |= {identifiers.GROUP_IDS[0]: (2, b""), identifiers.GROUP_IDS[9]: (2, b"")}
    switch.config = 0, 0
    rig.changes()
    rig.eventually(lambda: (switch.flows, switch.meters, switch.groups) == before)
    assert sorted(what for _, what, _ in rig.changes()) == [
        *("add", "add", "change group", "change meter", "delete", "delete", "delete group", "delete meter")
    ]
    assert switch.config[0] == 3


def test_an_audit_does_not_undo_what_changed_while_it_read(rig):
    rig.submit_many([wish("leaves", 80), *(wish(f"r{port}", port) for port in range(100, 200))])
    runner, switch = rig.switching.reconciler, rig.switching.reconciler.switches[1]
    line = rig.switches["s1"].line
    switch.request_audit()
    rig.run(0.1, lambda: line.up and line.up[-1][1][1] == openflow.OFPT_MULTIPART_REPLY)
    assert switch.reading
    rig.service.submit(wish("comes", 81))
    rig.service.depart("leaves")
    rig.changes()
    rig.eventually(rig.at_rest)
    assert rig.exact() and runner.deployments.keys() >= {"comes"} and "leaves" not in runner.deployments
    assert sorted(what for name, what, _ in rig.changes() if name == "s1" and "meter" in what) == [
        "add meter",
        "delete meter",
    ]


def test_a_meter_left_by_someone_else_is_taken_over(rig):
    rig.switches["s1"].meters[1000] = 1, bytes(16)
    assert rig.submit("a")["installed"] and rig.exact()
    assert int.from_bytes(rig.switches["s1"].meters[1000][1][4:8]) == 1000


def test_its_own_deletions_cause_no_audit(rig):
    dumps = rig.switches["s1"].dumps
    for step in range(20):
        rig.submit_many([wish("wide"), wish("web", 80, chain="firewall nat")])
        rig.drain("s2-s3", step % 4 == 0)
        rig.set_link("s1-s3", step % 4 != 2)
        rig.run(step % 3)
        rig.depart("wide")
        rig.depart("web")
    assert rig.switches["s1"].dumps == dumps and rig.exact()


def test_a_distant_switch_with_no_neighbour_connected_is_heard_out(make_rig):
    rig = make_rig()
    rig.plug_in("s1").delay = 0.02
    assert rig.submit("ok", 80, to="h3") and rig.eventually(lambda: rig.switching.installed("ok"), 1)
    switch = rig.switches["s1"]
    switch.capacity, switch.dumps = len(switch.rules()), 0
    rig.submit("full", 81, to="h3")
    assert not rig.run(5, lambda: not rig.switching.installed("ok"))
    assert rig.state("full")["reason"]["code"] == "table_full" and not switch.dumps


def test_no_room_for_the_base_rules_is_reported(make_rig):
    rig = make_rig()
    rig.switches["s1"].capacity = 3
    rig.plug_in("s1")
    assert "flow table of s1 is full" in rig.eventually(lambda: rig.status("s1")["problem"])
    assert not rig.status("s1")["in_step"]
    rig.switches["s1"].capacity = 999
    rig.eventually(lambda: rig.status("s1")["in_step"], 3)


def test_a_reload_touches_only_what_changed(rig):
    rig.submit("stays")
    rig.submit("stranded", 80, chain="firewall")
    rig.topology["nodes"] = {name: node for name, node in rig.topology["nodes"].items() if name not in ("s3", "m1")}
    rig.topology["links"] = [link for link in rig.topology["links"] if "s3" not in link["ends"]]
    rig.changes()
    assert rig.call(rig.service.reload, force=True)["displaced"] == ["stranded"]
    rig.eventually(rig.at_rest)
    assert rig.exact() and (rig.send(80), rig.send(81)) == (None, [])
    assert not (rig.switches["s3"].flows or rig.switches["s3"].meters or rig.switches["s3"].groups)
    assert 1 not in {identifiers.cookie_tag(rule.cookie) for _, what, rule in rig.changes() if what == "add"}


def test_a_reload_follows_a_host_to_another_port(make_rig):
    links = grown()["links"]
    links[0]["ports"] = {"s1": 7}
    rig = make_rig(links=links)
    rig.switches["s1"].ports[8] = True
    rig.connect().submit("a", chain="firewall")
    links[0]["ports"] = {"s1": 8}
    assert rig.call(rig.service.reload, force=True)["accepted"] == ["a"]
    rig.eventually(rig.at_rest)
    assert rig.exact() and rig.send() == ["firewall"]
    assert 7 not in {dict(rule.match).get("in_port") for rule in rig.switches["s1"].rules()}


def test_changes_before_any_switch_connects_are_left_to_the_first_audits(make_rig):
    rig = make_rig()
    rig.submit_many([wish("wide"), wish("web", 80, chain="firewall"), wish("leaves", 81), wish("lost", to="h3")])
    rig.depart("leaves")
    rig.drain("s2-s3")
    rig.drain("h3")
    assert not any(each.rollout for each in rig.switching.reconciler.deployments.values())
    assert [rig.status(name)["requests"] for name in ("s1", "s2", "s3")] == [3, 2, 1]
    rig.connect().eventually(rig.exact)
    assert (rig.send(80), rig.send(81)) == (["firewall"], [])


def test_a_request_that_left_before_its_switch_connected_is_never_installed(make_rig):
    rig = make_rig().connect("s1", "s3")
    rig.submit("a")
    rig.depart("a")
    rig.changes()
    rig.connect("s2").eventually(rig.at_rest)
    assert {rule.cookie for _, what, rule in rig.changes() if what == "add"} == {identifiers.BASE_COOKIE}
