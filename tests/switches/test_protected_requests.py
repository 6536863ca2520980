"""Protected requests on fake switches: groups, cuts, restarts, reloads, and the other features beside them."""

import copy
import random

import pytest

from ryu_app.rules.detours import FAILOVER_IDS
from ryu_app.service.exceptions import NotServableError
from tests.rules.fake_table import Packet
from tests.rules.protected_walks import CutNetwork
from tests.switches.rig import wish

TRUNKS = ("s1-s2", "s2-s3", "s3-s4", "s4-s1", "s1-s3")
FUNCTIONS = {"a": {}, "r": {"mode": "routed"}, "copy": {"mode": "tap"}}


def square(trunks=TRUNKS, capacity=100, **admission):
    """h1 and h2 are at opposite corners, and each of the other two has a server."""
    nodes = {f"s{n}": {"kind": "switch"} for n in (1, 2, 3, 4)} | {f"h{n}": {"kind": "host"} for n in (1, 2)}
    nodes |= {f"m{n}": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS} for n in (1, 2)}
    links = [{"ends": ends.split("-"), "capacity": capacity} for ends in trunks]
    links += [{"ends": ends.split(), "capacity": 1000} for ends in ("h1 s1", "h2 s3", "m1 s2", "m2 s4")]
    return copy.deepcopy({"nodes": nodes, "links": links, "admission": {"policy": "greedy"} | admission})


def wire(rig, cut=()):
    """Return the network as the switches' rules, groups and ports make it, with some more links cut."""
    network, by_dpid = rig.switching.committed.network, {switch.dpid: switch for switch in rig.switches.values()}
    fake = CutNetwork(network, lambda dpid, *at: by_dpid[dpid].flows.at(*at), lambda d, n: by_dpid[d].buckets(n))
    trunks = (link for link in network.links.values() if all(link.ports))
    fake.cut = {link.id for link in trunks if not rig.switches[link.ends[0]].ports[link.ports[0]]} | set(cut)
    return fake


def delivers(rig, port, cut=()):
    """Return whether a packet gets to h2, and its reply back through the same functions."""
    fake = wire(rig, cut)
    there = fake.send("h1", Packet(*(fake.network.nodes[name].ip for name in ("h1", "h2")), dst_port=port))
    back = there.host and fake.send("h2", there.packet.reply())
    return bool(back and back.host == "h1" and back.functions == there.functions[::-1])


def survives_any_cut(rig, port):
    return all(delivers(rig, port, [link]) for link in rig.service.network.links if link in TRUNKS)


def groups(rig):
    return {(name, n) for name, switch in rig.switches.items() for n in switch.groups if n in FAILOVER_IDS}


def events(rig, name):
    return [event["type"] for event in rig.service.history(100, None, name)["events"]]


def insist_on(rig, *ports):
    def check(_):
        assert all(delivers(rig, port) for port in ports), "repaired traffic was disturbed"

    rig.after_message = check


def test_requests_share_groups_which_come_before_their_rules_and_go_after_them(make_rig):
    rig = make_rig(audit_interval=1, **square()).connect()
    rig.changes()
    rig.submit("first", 80, chain="a", protect=True)
    for name in rig.switches:
        sent = [(what, item) for switch, what, item in rig.log if switch == name]
        for at, (what, item) in enumerate(sent):
            if what == "add" and item.actions and item.actions[-1][0] == "group":
                assert ("barrier", None) in sent[sent.index(("add group", item.actions[-1][1])) : at]
    had = groups(rig)
    rig.submit("second", 81, chain="a", protect=True)
    assert groups(rig) == had != set() and rig.exact()
    rig.depart("first")
    rig.run(3)
    assert groups(rig) == had and survives_any_cut(rig, 81)
    rig.depart("second")
    rig.eventually(lambda: not groups(rig) and rig.exact())


@pytest.mark.parametrize("harm", ["delete", "alter", "reboot", "delete unseen"])
def test_an_audit_brings_a_group_back(make_rig, harm):
    rig = make_rig(audit_interval=1 if harm == "alter" else 600, **square()).connect()
    rig.submit("web", 80, protect=True)
    switch = rig.switches["s1"]
    [number] = [n for name, n in groups(rig) if name == "s1"]
    if harm == "alter":
        switch.groups[number] = switch.groups[number][0], switch.groups[number][1][:32]
    elif harm == "reboot":
        rig.disconnect("s1")
        switch.reboot()
        rig.connect("s1")
    elif harm == "delete":
        switch.handle(15, 0, b"\0\2\0\0" + number.to_bytes(4))
    else:  # with no rule on it, nobody is told
        rig.depart("web")
        del switch.groups[number]
        assert rig.submit("web", 80, protect=True)["installed"] and survives_any_cut(rig, 80)
    rig.eventually(lambda: rig.exact() and survives_any_cut(rig, 80))


def test_a_restart_rewrites_nothing(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db", **square()).connect()
    before = rig.submit("web", 80, chain="a r", protect=True)
    rig.restart()
    rig.changes()
    rig.connect()
    assert rig.changes() == [] and rig.state("web") == before and before["protected"]


@pytest.mark.parametrize("restart", [False, True])
def test_repaired_traffic_loses_nothing_while_it_is_protected_again(make_rig, tmp_path, restart):
    rig = make_rig(state=tmp_path / "state.db", rng=random.Random(1), **square()).connect()
    rig.submit("web", 80, chain="a", protect=True)
    rig.submit("routed", 81, chain="r a", protect=True)
    if restart:
        rig.restart()
    cut = next(link for link in rig.links("web") if link in TRUNKS)
    rig.set_link(cut, False)
    insist_on(rig, 80, 81)
    if restart:  # it hears of the cut before it has taken up any switch
        rig.service._failures.report_health({("link", cut): False})
        rig.run(0.2)
        rig.connect()
    rig.eventually(lambda: cut not in rig.links("web") and rig.at_rest())
    state = rig.state("web")  # its server is now at the end of a single link
    assert rig.exact() and not state["protected"] and cut in state["unprotected"]["reason"]["message"]
    assert {each["id"] for each in rig.service.status()["unprotected_requests"]} == {"web", "routed"}
    rig.set_link(cut, True)
    rig.eventually(lambda: rig.state("web")["protected"] and rig.at_rest())
    assert rig.exact() and survives_any_cut(rig, 80) and survives_any_cut(rig, 81)
    assert list(dict.fromkeys(events(rig, "web"))) == ["accepted", "rerouted", "unprotected", "protected"]


@pytest.mark.parametrize("how", ["says so", "refuses"])
def test_a_switch_without_groups_is_avoided_and_shown(make_rig, tmp_path, how):
    rig = make_rig(state=tmp_path / "state.db", **square())
    rig.switches["s2"].group_types = 0b0111 if how == "says so" else 0b1111
    rig.connect()
    rig.switches["s2"].group_capacity = 0
    rig.submit("through", 80, avoid=["s1-s3"], protect=True)
    rig.eventually(lambda: rig.at_rest() and rig.exact())
    assert rig.state("through")["protected"] and "s3-s4" in rig.links("through") and survives_any_cut(rig, 80)
    assert [rig.status(name)["fast_failover"] for name in ("s1", "s2")] == [True, False]
    assert "protected requests keep off" in rig.status("s2")["notes"][0]
    rig.restart()  # that is known before the switch connects
    rig.drain("m2")
    reason = rig.submit("at", 81, chain="a", protect=True)["reason"]
    assert reason["code"] == "no_backup" and "s2 has no fast-failover groups" in reason["message"]
    rig.switches["s2"].group_types, rig.switches["s2"].group_capacity = 0b1111, 99
    rig.connect()
    rig.eventually(lambda: rig.state("at")["installed"])


def test_a_detour_keeps_off_a_full_switch(make_rig):
    rig = make_rig(**square()).connect()
    full = rig.submit("probe", 79, protect=True)["backup"]["detours"][0]["nodes"][1]
    rig.depart("probe")
    rig.switches[full].capacity = len(rig.switches[full].rules())
    rig.submit("web", 80, protect=True)
    state = rig.eventually(lambda: (now := rig.state("web"))["installed"] and now)
    assert state["protected"] and full not in state["backup"]["detours"][0]["nodes"] and survives_any_cut(rig, 80)


@pytest.mark.parametrize("change", ["capacity", "cable", "delay", "nothing of its"])
def test_a_reload_that_spoils_a_detour_strands_nobody(make_rig, tmp_path, change):
    rig = make_rig(state=tmp_path / "state.db", **square()).connect()
    [detour] = rig.submit("web", 80, bandwidth=30, max_delay=5, protect=True)["backup"]["detours"]
    spare = next(link for link in rig.topology["links"] if "-".join(link["ends"]) == detour["links"][0])
    rig.submit("later", 81, bandwidth=30, avoid=[x for x in TRUNKS if x not in detour["links"]])
    if change == "cable":
        rig.depart("later")
        rig.topology["links"].remove(spare)
    else:
        spare |= {"capacity": {"capacity": 40}, "delay": {"delay": 6}, "nothing of its": {"capacity": 99}}[change]
    insist_on(rig, 80)
    assert rig.call(rig.service.reload).items() > {"changed": True, "displaced": [], "accepted": []}.items()
    rig.eventually(lambda: rig.at_rest() and rig.exact())
    state = rig.state("web")
    assert state["protected"] and (state["backup"]["detours"] == [detour]) == (change == "nothing of its")
    assert survives_any_cut(rig, 80)
    rig.restart()
    assert rig.state("web")["backup"] == state["backup"]


def test_updates_keep_add_and_remove_protection_without_loss(make_rig):
    rig = make_rig(**square()).connect()
    rig.submit("web", 80, bandwidth=10)
    insist_on(rig, 80)
    first = rig.call(rig.service.update, "web", {"protect": True})["backup"]["detours"][0]["links"][0]
    for patch in ({"bandwidth": 60}, {"bandwidth": 20}, {"avoid": [first]}, {"chain": "a", "avoid": None}):
        insist_on(rig, *([] if "chain" in patch else [80]))  # for a moment, replies keep to the old chain
        state = rig.call(rig.service.update, "web", patch)
        assert state["protected"] and survives_any_cut(rig, 80)
        assert not any(set(patch.get("avoid") or ()) & set(each["links"]) for each in state["backup"]["detours"])
    with pytest.raises(NotServableError, match="cannot be protected"):
        rig.service.update("web", {"chain": None, "avoid": ["s1-s2", "s4-s1"]})
    assert rig.call(rig.service.update, "web", {"protect": False})["backup"] is None
    assert not any("backup_load" in link for link in rig.service.network_state()["links"])
    rig.eventually(lambda: rig.at_rest() and rig.exact())


def test_a_request_that_has_lost_protection_can_still_be_updated(make_rig):
    rig = make_rig(**square(TRUNKS[:4])).connect()
    rig.submit("web", 80, protect=True)
    rig.drain("s1-s2")
    assert rig.call(rig.service.update, "web", {"bandwidth": 5})["unprotected"]["links"] == ["s4-s1", "s3-s4"]
    rig.drain("s1-s2", False)
    assert rig.state("web")["protected"]


def test_a_tap_comes_through_a_cut(make_rig):
    rig = make_rig(**square()).connect()
    assert rig.submit("web", 80, chain="a copy", protect=True)["protected"] and survives_any_cut(rig, 80)
    insist_on(rig, 80)
    for link in TRUNKS:
        rig.set_link(link, False)
        rig.run(2)
        assert rig.exact() and rig.state("web")["realization"]["taps"][0]["node"]
        rig.set_link(link, True)
        rig.run(2)
        assert rig.state("web")["protected"]


def test_loans_keep_off_the_room_of_backups(make_rig):
    rig = make_rig(**square(("s1-s3", "s1-s2", "s2-s3"), lend=True, policy="accstdby")).connect()
    rig.submit("web", 80, bandwidth=60, protect=True)
    for port in (81, 82, 83, 84):
        rig.submit(f"poor{port}", port, bandwidth=25, benefit=1e-3)
    rig.run(3)
    assert sum(bool(rig.state(f"poor{port}").get("borrowed")) for port in (81, 82, 83, 84)) == 2


@pytest.mark.parametrize("seed", range(6))
def test_whatever_happens_the_switches_end_with_the_backups_on_record(make_rig, tmp_path, seed):
    rng, order = random.Random(seed), random.Random(seed)  # so that what happens does not depend on the messages
    rig = make_rig(state=tmp_path / "state.db", audit_interval=rng.choice((1, 600)), rng=order, **square(capacity=60))
    rig.connect()
    for number in range(50):
        active, switch = sorted(rig.service._state.engine.entries), rng.choice(list(rig.switches.values()))
        what = rng.choice(["submit"] * 5 + ["depart", "cut", "mend"] * 2 + ["reboot", "tamper", "restart", "slow"])
        if what == "submit":
            more = {"chain": rng.choice(("", "a", "r", "a r", "copy a")), "protect": rng.random() < 0.8}
            rig.service.submit(wish(f"r{number}", 1000 + number, bandwidth=rng.randint(2, 12), **more))
        elif what == "depart" and active:
            rig.service.depart(rng.choice(active))
        elif what in ("cut", "mend"):
            for link in rng.sample(TRUNKS, 1 if what == "cut" else 4):
                rig.set_link(link, what == "mend")
        elif what == "reboot":
            switch.line.hang_up()
            switch.reboot()
            rig.plug_in(switch.name)
        elif what == "tamper" and switch.groups:
            switch.handle(15, 0, b"\0\2\0\0" + order.choice(sorted(switch.groups)).to_bytes(4))
        elif what == "restart":
            rig.restart()
            for name in rig.switches:
                rig.plug_in(name)
        elif what == "slow":
            switch.line.delay = rng.choice((0.004, 0.03))
        rig.run(rng.choice((0, 0.0007, 0.002, 0.06, 1.2)))
    for link in TRUNKS:
        rig.set_link(link, True)
    rig.run(1)
    rig.eventually(lambda: not rig.down(), 200)  # a link that has flapped is held down
    assert rig.run(200, rig.at_rest) and rig.exact(), rig.difference
    protected = [state for state in rig.service.requests("accepted", 100)["requests"] if state.get("protected")]
    assert protected and all(survives_any_cut(rig, state["match"]["dst_port"]) for state in protected)
