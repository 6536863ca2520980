"""With ``unmatched: normal``, a broadcast reaches each host once whatever the loops, and never goes round."""

import random

import pytest

from tests.switches import test_chaos
from tests.switches.fake_switch import FLOW_MOD
from tests.switches.flooding import flood

HOSTS = {f"h{number}": f"s{number}" for number in range(1, 5)}
TRUNKS = {"a": "s1 s2", "b": "s1 s2", "c": "s2 s3", "d": "s3 s4", "e": "s4 s1", "f": "s2 s4"}


@pytest.fixture
def make_mesh(make_rig, tmp_path):
    def make(rng=None, **capacities):
        nodes = {name: {"kind": "host"} for name in HOSTS} | {name: {"kind": "switch"} for name in HOSTS.values()}
        links = [{"ends": list(ends), "capacity": 1000} for ends in HOSTS.items()]
        links += [{"id": id, "ends": ends.split(), "capacity": capacities.get(id, 1000)} for id, ends in TRUNKS.items()]
        settings = {"nodes": nodes, "links": links, "dataplane": {"unmatched": "normal"}}
        rig = make_rig(state=tmp_path / "state.db", rng=rng, **settings)
        rig.after_message = lambda kind: kind == FLOW_MOD and floods(rig)
        rig.connect().eventually(rig.switching.ready, 1)
        assert is_whole(rig)
        rig.run(1)
        return rig

    return make


def floods(rig):
    return {host: flood(rig, (switch, 1)) for host, switch in HOSTS.items()}


def is_whole(rig):
    return floods(rig) == {host: dict.fromkeys(HOSTS.keys() - {host}, 1) for host in HOSTS}


def tree(rig):
    links = rig.service.network.links
    return {id for id in TRUNKS if all(flood(rig, end) for end in links[id].switch_ports)}


def test_the_tree_goes_round_a_failed_link_and_stays_there(make_mesh):
    rig = make_mesh()
    for link in sorted(tree(rig)):
        rig.set_link(link, False)
        assert not is_whole(rig)
        rig.eventually(lambda: is_whole(rig), 0.5)
        repaired = tree(rig)
        rig.set_link(link, True)
        rig.run(40)
        assert tree(rig) == repaired and len(repaired) == 3


def test_a_faster_link_is_taken_back_once_it_has_stayed_up(make_mesh):
    rig = make_mesh(b=2000)
    assert "b" in tree(rig)
    for up in (False, True):
        rig.set_link("b", up)
        rig.run(20)
        assert "b" not in tree(rig) and is_whole(rig)
    rig.run(11)
    assert "b" in tree(rig) and is_whole(rig)


def test_the_tree_goes_round_a_silent_link_and_a_dead_switch(make_mesh):
    rig = make_mesh(a=2000, c=2000, f=2000)
    rig.run(2)
    for end in rig.service.network.links["a"].switch_ports:
        del rig.cables[end]
    rig.eventually(lambda: is_whole(rig), 5)
    rig.alive.remove("s2")
    rig.disconnect("s2")
    rig.switches["s2"].reboot()
    rig.eventually(lambda: floods(rig)["h1"] == {"h3": 1, "h4": 1}, 5)


def test_a_link_is_replaced_though_one_of_its_switches_has_lost_the_controller(make_mesh):
    rig = make_mesh(a=2000, c=2000, d=2000)
    rig.disconnect("s3")
    rig.set_link("d", False)
    rig.eventually(lambda: is_whole(rig), 0.5)


@pytest.mark.parametrize("order", ["s1 s2 s3 s4", "s3 s1 s4 s2"])
def test_a_new_controller_keeps_the_tree(make_mesh, order):
    rig = make_mesh(a=2000)
    for link in ("a", "c"):
        rig.set_link(link, False)
    rig.run(1)
    before = tree(rig)
    rig.after_message = lambda kind: is_whole(rig) or pytest.fail("an interruption")
    rig.restart()
    for name in order.split():
        rig.connect(name).run(1)
    assert tree(rig) == before


def test_a_change_of_tree_makes_every_switch_forget_what_it_has_learnt(make_mesh):
    def learning():
        return [flow.body for each in rig.switches.values() for key, flow in each.flows.items() if key[:2] == (201, 1)]

    rig = make_mesh()
    before = learning()
    rig.set_link(min(tree(rig)), False)
    rig.run(1)
    assert len(before) == 4 and not set(before) & set(learning())


@pytest.mark.parametrize("seed", test_chaos.SEEDS[::3])
def test_no_broadcast_loops_whatever_happens(make_mesh, seed):
    rng = random.Random(seed)
    rig = make_mesh(random.Random(seed), **{id: rng.choice((100, 1000)) for id in TRUNKS})
    for _ in range(40):
        switch = rng.choice(list(rig.switches.values()))
        what = rng.choice(["cut", "mend", "connect"] * 3 + ["hang up", "reboot", "restart", "slow", "freeze", "reload"])
        if what in ("cut", "mend"):
            rig.set_link(rng.choice(list(TRUNKS)), what == "mend")
        elif what == "restart":
            for each in rig.switches.values():
                each.line = None
            rig.restart()
        elif what == "reload":
            rng.choice(rig.topology["links"])["capacity"] = rng.choice((100, 1000, 2000))
            rig.service.reload()
        elif what == "connect":
            for name in [name for name, each in rig.switches.items() if not each.line and rng.random() < 0.8]:
                rig.plug_in(name)
        elif what == "slow" and switch.line:
            switch.line.delay = rng.choice((0.02, 0.2))
        elif what == "freeze" and switch.line:
            switch.line.frozen = not switch.line.frozen
        elif switch.line:
            switch.line.hang_up()
            if what == "reboot":
                switch.reboot()
        floods(rig)
        rig.run(rng.choice((0.003, 0.11, 0.25, 1.2)))
    for link in TRUNKS:
        rig.set_link(link, True)
    for name, switch in rig.switches.items():
        if switch.line:
            rig.disconnect(name)
        rig.plug_in(name)
    rig.run(5)
    assert is_whole(rig) and len(tree(rig)) == 3
