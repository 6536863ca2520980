"""The order in which rules go in and out: nothing is let in early, a move loses nothing, and no chain is skipped."""

import random

import pytest

from ryu_app.rules import identifiers, pipeline
from ryu_app.switches import reconciler, rollout
from ryu_app.switches.hops import trace
from tests.rules.fake_table import Packet
from tests.switches.rig import grown, wish

ROUTERS = grown(
    {f"m{n}": {"kind": "server", "capacity": 1000, "functions": {"r": {"mode": "routed"}, "a": {}}} for n in (1, 2)},
    ["m2 s1"],
)


def watch(rig, *packets):
    """Return a list that gets what happens to some packets, whenever a message changes that."""
    seen = []

    def look(_=None):
        now = tuple(None if (found := rig.send(**packet)) is None else " ".join(found) for packet in packets or [{}])
        seen.extend([now] * (seen[-1:] != [now]))

    rig.after_message = look
    look()
    return seen


def fates(seen, index=0):
    return [fate[index] for at, fate in enumerate(seen) if not at or seen[at - 1][index] != fate[index]]


def test_the_ingress_opens_only_after_the_rest_is_confirmed(rig):
    rig.log.clear()
    assert rig.submit("a", chain="firewall nat")["installed"]
    roles = [(name, item.cookie & 0xFF if what == "add" else what) for name, what, item in rig.log]
    placements = [item for _, what, item in rig.log if what == "add" and item.table == pipeline.PLACEMENT_TABLE]
    first = next(index for index, (_, role) in enumerate(roles) if role in (1, 2))
    early = [
        (index, name)
        for index, (name, role) in enumerate(roles)
        if role in (0, 4, "add meter") and rig.log[index][2] not in placements
    ]
    assert early and all((name, "barrier") in roles[index:first] for index, name in early)
    assert rig.exact() and rig.send() == ["firewall", "nat"]
    rig.depart("a")
    assert rig.exact() and rig.send() is None


@pytest.mark.parametrize("chain", ["firewall", "firewall nat"])
@pytest.mark.parametrize("link", ["s2-s3", "s1-s3"])
def test_a_planned_move_loses_nothing_and_never_falls_to_a_wider_request(rig, link, chain):
    rig.submit("wide")
    rig.submit("web", 80, chain=chain)
    seen = watch(
        rig, {}, {"version": 6}, {"source": "h2", "sink": "h1", "src_port": 80, "port": 9} if "nat" not in chain else {}
    )
    assert rig.drain(link)["accepted"] == ["web"] and rig.switching.installed("web")
    rig.eventually(rig.exact)
    assert seen == [(chain, chain, chain)] and link not in rig.links("web")


def test_a_move_sends_only_the_segments_that_change_and_keeps_the_meters(rig):
    rig.submit("a", 80, chain="firewall")
    before, _ = rig.service.entry("a")[1].allocation, rig.changes()
    rig.drain("s2-s3")
    assert rig.service.entry("a")[1].allocation == before._replace(generations=(0, 1))
    assert {what for _, what, _ in rig.changes()} == {"add"}
    rig.run(rollout.LINGER + 0.1)
    assert [what for _, what, _ in rig.changes()] == ["delete"] * 2 and rig.exact()


@pytest.mark.parametrize("chain", ["firewall", "firewall nat"])
def test_a_walk_that_is_broken_anyway_is_replaced_in_one_round(rig, chain):
    rig.submit_many([wish("wide"), *(wish(f"r{port}", port, chain=chain) for port in range(60, 100))])
    seen = watch(rig)
    rig.changes()
    rig.set_link("s2-s3", False)
    rig.run(0.00105)  # the news goes up, and the rules come down
    assert "s2-s3" not in rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2", dst_port=99)).trail
    rig.eventually(rig.exact)
    added = [rule for _, what, rule in rig.changes() if what == "add"]
    assert len(added) == len(set(added)) and set(seen) <= {(chain,), (None,)} and rig.send() == chain.split()


def test_a_move_to_other_instances_loses_nothing(make_rig):
    rig = make_rig(**ROUTERS).connect()
    rig.submit("wide", chain="r")
    server = rig.submit("web", 80, chain="a r")["realization"]["stops"][1]["node"]
    seen = watch(rig, {}, {"port": 81})
    rig.drain(server)
    rig.eventually(rig.exact)
    assert seen == [("a r", "r")]


def test_a_move_that_reorders_a_shared_router_breaks_first(make_rig):
    nodes = {"m1": {"kind": "server", "capacity": 99, "functions": {"r": {"mode": "routed"}}}}
    nodes |= {name: {"kind": "server", "capacity": 99, "functions": [name]} for name in "ab"}
    rig = make_rig(**grown(nodes, ["a s1", "b s2"])).connect()
    rig.drain("b")
    rig.submit("x", chain="a r | r b")
    rig.drain("b", False)
    seen = watch(rig)
    rig.drain("a")
    rig.eventually(rig.exact)
    assert fates(seen) == ["a r", None, "r b"]


@pytest.mark.parametrize(("wide", "narrow"), [("r a", "a r"), ("a r", "r a")])
def test_a_packet_inside_a_shared_router_never_changes_owner(make_rig, wide, narrow):
    rig = make_rig(**ROUTERS).connect()
    rig.drain("m2")
    rig.submit("wide", chain=wide)
    inside, arrived = [], []

    def send_and_release(_):
        """Leave a packet in each of its two functions, and let out some of those that went in lately."""
        for depth in (1, 2):
            walk = rig.fake.walk("h1", Packet("10.0.0.1", "10.0.0.2"))
            if all(next(walk, 1) is None for _ in range(depth)):
                inside.append((rig.now, walk))
        inside[:] = [(since, walk) for since, walk in inside if rig.now - since < rollout.IN_FLIGHT]
        for _, walk in [each for each in inside if rig.rng.random() < 0.05]:
            arrived.extend(" ".join(end.functions) for end in walk if end and end.host)

    rig.rng, rig.after_message = random.Random(1), send_and_release
    for _ in range(3):
        rig.submit("web", 80, chain=narrow)
        rig.submit("busy", to="h3")
        rig.depart("busy")
        rig.depart("web")
        rig.submit("other", to="h3")
        rig.depart("other")
    assert set(arrived) == {wide, narrow}


def test_a_displaced_request_is_dropped_and_not_carried_by_a_wider_one(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db").connect()
    rig.submit("web", 80, chain="firewall")
    seen = watch(rig, {}, {"source": "h2", "sink": "h1", "src_port": 80, "port": 9}, {"port": 81})
    assert rig.drain("m1")["standby"] == ["web"]
    rig.submit("wide")
    rig.restart()
    for switch in rig.switches.values():
        switch.reboot()
    rig.connect().eventually(rig.exact)
    assert seen[-1] == (None, None, "")
    rig.drain("m1", False)
    rig.depart("web")
    assert fates(seen)[:3] == fates(seen, 1)[:3] == ["firewall", None, "firewall"] and seen[-1] == ("", "", "")


def test_an_accepted_request_that_waits_for_a_switch_is_kept_from_a_wider_one(rig):
    rig.submit("wide")
    rig.disconnect("s3")
    assert not rig.submit("web", 80, chain="firewall")["installed"] and rig.took < 0.1
    rig.run(0.1)
    assert (rig.send(80), rig.send(81)) == (None, [])
    rig.connect("s3").eventually(rig.exact)
    assert rig.send(80) == ["firewall"]


def test_capacity_tags_and_meters_are_free_on_the_wire_before_they_are_used_again(make_rig):
    rig = make_rig(dataplane={"max_tags": 1, "max_meters": 1}).connect()
    rig.submit("a", 80, bandwidth=900)
    assert rig.submit("b", 81, bandwidth=900)["state"] == "standby"
    seen = watch(rig, {"port": 80}, {"port": 81})
    assert rig.depart("a")["accepted"] == ["b"]
    assert seen == [("", None), (None, None), (None, "")] and rig.exact()


def test_a_newcomer_waits_for_the_move_that_makes_its_room(make_rig):
    rig = make_rig(**grown(["s4", "h4"], ["s1 s4", "s4 s2", "h4 s3"]), admission={"policy": "greedy"}).connect()
    rig.submit("mover", 80, bandwidth=900, avoid=["s1-s2"])
    assert "s1-s3" in rig.links("mover")
    rig.switches["s4"].line.delay = 0.2
    seen = watch(rig, {}, {"source": "h3", "sink": "h4"})
    rig.service.drain("link", "s2-s3", True)
    assert rig.submit("next", bandwidth=900, **{"from": "h3", "to": "h4"})["installed"] and rig.took > 0.4
    assert seen == [("", None), ("", "")] and "s1-s3" in rig.links("next")


def test_a_tag_is_not_used_again_while_a_switch_may_still_send_it(make_rig):
    rig = make_rig(dataplane={"max_tags": 1}).connect()
    rig.submit("old", 80)
    rig.disconnect("s1")
    rig.depart("old")
    rig.changes()
    state = rig.submit("new", 81)
    assert (state["state"], state["installed"], rig.changes()) == ("accepted", False, [])
    seen = watch(rig, {"port": 80})
    rig.connect("s1").eventually(rig.exact)
    assert fates(seen) == [None]


def test_a_batch_shares_its_barriers(rig):
    rig.log.clear()
    assert all(state["installed"] for state in rig.submit_many([wish(f"r{n}", n) for n in range(1, 101)]))
    assert rig.log.count(("s1", "barrier", None)) <= 20 and rig.took < 0.003


@pytest.mark.parametrize("delay", [0.75, 100])
def test_a_slow_switch_delays_only_the_requests_that_cross_it(make_rig, delay):
    rig = make_rig(**grown(["s4", "h4", "h5"], ["s4 s3", "h4 s4", "h5 s4"])).connect()
    rig.submit("a")
    rig.switches["s4"].line.delay = delay
    rig.service.submit(wish("far", **{"from": "h4", "to": "h5"}))
    rig.run(0.1)
    rig.set_link("s1-s2", False)
    assert rig.run(0.005, lambda: "s1-s3" in rig.links("a") and rig.switching.installed("a"))
    assert rig.submit("b", 80)["installed"] and rig.took < 0.005 and not rig.switching.installed("far")


def test_a_silent_switch_is_doubted_then_cut_off_and_nothing_moves(rig):
    rig.submit("a")
    rig.switches["s2"].line.frozen = True
    assert not rig.submit("through", 80)["installed"] and rig.took <= 2 * reconciler.KEEPALIVE
    assert not (rig.switching.installed("a") or rig.status("s2")["in_step"] or rig.switching.ready())
    rig.switches["s2"].line.frozen = False
    rig.eventually(rig.exact)
    rig.switches["s2"].line.frozen = True
    rig.eventually(lambda: not rig.status("s2")["connected"], 3 * reconciler.KEEPALIVE + reconciler.HANG_UP_AFTER)
    assert rig.links("a") == ["h1-s1", "s1-s2", "h2-s2"]


@pytest.mark.parametrize("survive", range(7))
def test_a_reconnect_in_mid_install_sends_only_the_rest(rig, survive):
    line, count = rig.switches["s1"].line, iter(range(10**6))
    rig.after_message = lambda _: rig.log[-1][0] == "s1" and next(count) == survive and line.hang_up()
    rig.changes()
    rig.submit("a")
    rig.run(0.1)
    assert not line.open
    rig.connect("s1").eventually(rig.exact)
    sent = [what for name, what, _ in rig.changes() if name == "s1" and what != "delete"]
    assert sorted(sent) == ["add"] * 4 + ["add meter"]  # two claims, a placement and a label rule


def test_an_exception_loses_no_work(rig, monkeypatch, caplog):
    rig.submit("old", 80, bandwidth=1000, to="h3")
    rig.submit("next", 81, bandwidth=1000, to="h3")
    runner = rig.switching.reconciler
    monkeypatch.setattr(reconciler, "RETRY_AFTER_FAULT", 0)
    with monkeypatch.context() as patch:
        patch.setattr(rollout.Rollout, "_withdraw", lambda *_: (runner.stop(), 1 / 0))
        assert rig.service.depart("old")["accepted"] == ["next"]
        runner.run()
    assert "starts over" in caplog.text and not rig.switching.ready()
    caplog.clear()
    rig.eventually(rig.exact)
    assert (rig.send(80, sink="h3"), rig.send(81, sink="h3")) == (None, [])


def test_counters_and_trace_come_from_the_switches(rig, monkeypatch):
    monkeypatch.setattr("ryu_app.switches.session.Answer.wait", lambda answer, _: rig.run(1, lambda: answer.complete))
    rig.submit("wide", chain="firewall")
    rig.submit("narrow", 80)
    rig.submit("back", **{"from": "h2", "to": "h1"})
    network, entry = rig.service.entry("wide")
    counts = {"packets": 3, "bytes": 300, "reply_packets": 3, "reply_bytes": 300}
    assert rig.switching.counters(entry) == counts | {"dropped_packets": 2, "dropped_bytes": 200}
    found = trace(network, entry, rig.switching.live_rules(entry))
    assert [(hop["switch"], hop["to"], hop["present"], hop["packets"]) for hop in found["forward"]] == [
        ("s1", "s3", True, 3),
        ("s3", "firewall on m1", True, 3),
        ("s3", "s2", True, 3),
        ("s2", "h2", True, 3),
    ]
    assert [hop["to"] for hop in found["reverse"]] == ["s3", "firewall on m1", "s1", "h1"]
    assert found["forward"][0]["match"] == "ipv4_src=10.0.0.1, ipv4_dst=10.0.0.2"
    assert found["forward"][0]["actions"].startswith("meter 1000 (1 Mbit/s), set eth_src=0e:00:00:01:00:01")
    assert found["forward"][0]["cookie"] == hex(identifiers.cookie(1, identifiers.Role.INGRESS))
    shadows = {n: rig.switching.live_rules(rig.service.entry(n)[1]).shadowed_by for n in ("wide", "narrow", "back")}
    assert shadows == {"wide": ["narrow"], "narrow": [], "back": ["narrow", "wide"]}
    rig.disconnect("s1")
    rig.run()
    assert rig.switching.counters(entry) is None
    present = [hop["present"] for hop in trace(network, entry, rig.switching.live_rules(entry))["forward"]]
    assert present == [None, True, True, True]
    assert {hop["present"] for hop in trace(network, entry, None)["reverse"]} == {None}


def test_an_id_used_again_does_not_wait_for_the_switches_of_its_last_request(make_rig):
    rig = make_rig(**grown(["h4"], ["h4 s3"])).connect()
    rig.submit("x")
    rig.disconnect("s1")
    rig.run(0.1)
    rig.service.depart("x")
    rig.service.submit(wish("x", **{"from": "h4"}))
    rig.run(5)
    assert rig.state("x")["installed"] and rig.send(source="h4") == []


def test_an_id_used_again_never_inherits_the_walk_of_its_last_request(rig):
    rig.submit("x", 80)
    rig.disconnect("s3")
    rig.run(0.1)
    rig.service.submit_many([wish(f"backlog-{n}", 1000 + n) for n in range(60)])
    rig.service.depart("x")
    rig.switching.reconciler.step()  # takes the departure up, but does not get to it
    rig.service.submit(wish("x", 80, chain="firewall"))
    rig.run(5)
    assert rig.state("x")["state"] == "accepted" and rig.send(80) is None


def test_a_move_that_waits_for_a_disconnected_switch_keeps_nobody_from_a_turn(make_rig):
    router = {"kind": "server", "capacity": 1000, "functions": {"r": {"mode": "routed"}}}
    rig = make_rig(**grown({"m1": router, "m2": router}, ["m2 s2"])).connect()
    rig.drain("m2")
    rig.submit("narrow", 80, chain="r")
    rig.submit("wide", chain="r")
    rig.drain("m2", False)
    rig.disconnect("s3")
    rig.run(0.1)
    rig.drain("s3")
    rig.run(3)
    egress = rig.switches["s2"]
    egress.capacity = len(egress.rules())
    rig.submit("queued", 81, **{"from": "h3"})
    egress.capacity = 10**9
    rig.submit("behind", 82, **{"from": "h3"})
    rig.run(60)
    assert rig.state("queued")["installed"] and rig.state("behind")["installed"]


def test_a_displaced_request_has_no_claim_on_a_nats_new_address(rig):
    rig.submit("first", 80, chain="nat")
    rig.submit("second", 80, chain="nat", **{"from": "h3"})
    rig.topology["nodes"]["m1"]["functions"] = {"firewall": {}, "nat": {"snat": "192.0.2.0/31"}}
    rig.call(rig.service.reload, force=True)
    rig.run(5)
    assert rig.state("first")["installed"] and rig.state("second")["reason"]["code"] == "ambiguous" and rig.exact()
