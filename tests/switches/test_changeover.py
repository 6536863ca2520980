"""Updates on the wire, checked after every message: nothing is lost, nothing goes astray, nothing is overloaded."""

import random
from collections import Counter

import pytest

from ryu_app.switches import rollout
from tests.rules.fake_table import Packet
from tests.switches.rig import TRIANGLE, grown, wish
from tests.switches.test_rollouts import fates, watch

FUNCTIONS = {"r": {"mode": "routed"}, "a": {}, "b": {}, "nat": {"mode": "routed"}}
ROUTER = grown({"m1": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS}})


def update(rig, name, **patch):
    rig.call(rig.service.update, name, patch)
    return rig.state(name)


def reply(port):
    return {"source": "h2", "sink": "h1", "src_port": port, "port": 9}


def rate(rig, meter):
    switch = next(each for each in rig.switches.values() if each.dpid == meter[0])
    return int.from_bytes(switch.meters[meter[1]][1][4:8]) / 1000


def watch_loads(rig, *ports):
    """Return a Counter that keeps the most that the meters ever let onto each link from some flows together."""
    most = Counter()

    def look(_):
        load = Counter()
        for port in ports:
            journey = rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2", dst_port=port))
            load.update(dict.fromkeys(journey.trail, min((rate(rig, each) for each in journey.meters), default=0)))
        most.update(load - most)

    rig.after_message = look
    return most


@pytest.mark.parametrize("bandwidth", [5, 50])
def test_another_bandwidth_changes_the_meters_and_nothing_else(rig, bandwidth):
    rig.submit("web", 80, chain="firewall nat", bandwidth=10)
    rig.changes()
    assert update(rig, "web", bandwidth=bandwidth)["installed"]
    assert [what for _, what, _ in rig.changes()] == ["change meter"] * 2
    assert rate(rig, rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2")).meters[0]) == bandwidth
    for patch in ({"benefit": 2e6}, {"ttl": 900}, {"ttl": 900}):
        assert update(rig, "web", **patch)["installed"]
    assert rig.eventually(rig.exact) and not rig.changes()


def test_a_shrink_is_on_the_wire_before_the_room_is_used(make_rig):
    topology = grown(["h4"], ["h4 s3"], without=["s1 s3"])
    rig = make_rig(**topology, admission={"policy": "greedy"}).connect()
    rig.submit("big", 80, bandwidth=900, to="h2")
    assert rig.submit("next", 81, bandwidth=400, **{"from": "h4"})["state"] == "standby"
    rig.switches["s1"].line.frozen = True  # it has the meter of the first, and nothing of the second
    rig.service.update("big", {"bandwidth": 600})
    rig.run(1)
    assert rig.state("next")["state"] == "accepted" and rig.send(81, "h4") is None
    rig.switches["s1"].line.frozen = False
    assert rig.eventually(rig.exact) and rig.send(81, "h4") == []


@pytest.mark.parametrize("seed", range(2))
def test_the_rate_of_one_walk_never_reaches_the_other(make_rig, seed):
    links = [link | {"capacity": 10} if link["ends"] == ["s1", "s2"] else link for link in TRIANGLE["links"]]
    rig = make_rig(links=links, admission={"policy": "greedy"}, rng=random.Random(seed)).connect()
    rig.submit("web", 80, bandwidth=10)
    most = watch_loads(rig, 80)
    for patch in ({"bandwidth": 500}, {"bandwidth": 8, "avoid": "s1-s3"}):
        assert update(rig, "web", **patch)["installed"]
        rig.eventually(rig.exact)
    assert (most["s1-s2"], most["s1-s3"]) == (10, 500)


@pytest.mark.parametrize("slow", ["s1", "s2", "s3"])
def test_a_meter_on_the_way_comes_before_the_move_and_goes_after_it(make_rig, slow):
    def graph(later, via):
        vertices = {"s": {"at": "h1"}, "a": {"function": "a"}, "b": {"function": "b"}, "t": {"at": "h2"}}
        edges = [("s", "a", 100, []), ("a", "b", later, []), ("b", "t", later, [via])]
        edges = [dict(zip(("from", "to", "demand", "avoid"), edge, strict=True)) for edge in edges]
        return {"vertices": vertices, "edges": edges}

    servers = {name: {"kind": "server", "capacity": 1000, "functions": [name]} for name in "ab"}
    rig = make_rig(**grown(servers, ["a s1", "b s3"]), admission={"policy": "greedy"}).connect()
    rig.call(rig.service.submit, {"id": "x", "benefit": 1, "graph": graph(100, "s2-s3")})
    rig.switches[slow].line.delay, most = 0.02, watch_loads(rig, 80)
    for version in (graph(5, "s1-s2"), graph(100, "s2-s3")):
        update(rig, "x", graph=version)
        rig.eventually(rig.exact)
    assert (most["s1-s2"], most["s2-s3"]) == (100, 5)


@pytest.mark.parametrize(
    ("old", "new"), [("", "a"), ("a", "a r"), ("r", "r a"), ("a r b", "r b"), ("a r", "a"), ("nat", "a nat")]
)
def test_another_chain_loses_nothing(make_rig, old, new):
    rig = make_rig(**ROUTER, rng=random.Random(1)).connect()
    rig.submit("wide", chain="b r b")
    rig.submit("web", 80, chain=old)
    seen = watch(rig, {}, {"version": 6}, {"port": 81}, {} if "nat" in new else reply(80))
    assert update(rig, "web", chain=new)["installed"] and rig.eventually(rig.exact)
    assert (fates(seen), fates(seen, 1), fates(seen, 2)) == ([old, new], [old, new], ["b r b"])
    assert None not in fates(seen, 3)


def test_a_chain_can_change_on_both_sides_of_a_router_in_two_steps(make_rig):
    rig = make_rig(**ROUTER).connect()
    rig.submit("web", 80, chain="a r")
    seen = watch(rig)
    for chain in ("a r a", "r a"):
        update(rig, "web", chain=chain)
    assert rig.took >= rollout.IN_FLIGHT and rig.eventually(rig.exact) and fates(seen) == ["a r", "a r a", "r a"]


def test_a_chain_that_changes_on_both_sides_of_a_router_breaks_first(make_rig):
    rig = make_rig(**ROUTER).connect()
    rig.submit("wide")
    rig.submit("web", 80, chain="a r")
    seen = watch(rig)
    update(rig, "web", chain="r a")
    assert rig.eventually(rig.exact) and fates(seen) == ["a r", None, "r a"]


WIDER, NARROWER, SAME_SIZE, APART = ("80", "80-81"), ("80-81", "80"), ("80,81", "80,82"), ("81", "82")
SHRINKING, GROWING = ("70-81", "80,82"), ("80-81", "80,82-99")


@pytest.mark.parametrize(
    ("old", "new", "chain", "then"),
    [
        *((*matches, "a r", "a r") for matches in (WIDER, NARROWER, SAME_SIZE, APART)),
        *((*matches, "a", "a b") for matches in (SHRINKING, GROWING)),
        (*SHRINKING, "a r", "a r a"),
        (*GROWING, "a r", "a"),
    ],
)
def test_another_match_loses_none_of_the_packets_that_stay(make_rig, old, new, chain, then):
    rig = make_rig(**ROUTER, rng=random.Random(2)).connect()
    rig.submit("wide", chain="r b")
    rig.submit("web", old, chain=chain)
    had = rig.service.entry("web")[1].request.match
    seen = watch(rig, {}, {"port": 81}, {"port": 82}, reply(80), {"version": 6})
    before = len(rig.log)
    assert update(rig, "web", match={"dst_port": new}, chain=then)["installed"] and rig.eventually(rig.exact)
    has, ours = rig.service.entry("web")[1].request.match, {chain, then}
    for index, port in ((0, 80), (1, 81), (2, 82), (4, 80)):
        was, now = (each.overlaps(each._replace(dst_port=(port, port))) for each in (had, has))
        story = fates(seen, index)
        if was and now:
            assert set(story) == ours
        elif now:  # it is dropped before it is ours, and never goes back
            assert story == ["r b", None, then]
        elif was:
            assert story[-1] == "r b" and set(story[:-1]) <= {*ours, None}
    assert (old, new) == APART or None not in fates(seen, 3)
    assert chain != then or not [what for _, what, _ in rig.log[before:] if "meter" in what]


@pytest.mark.parametrize("chain", ["a", "a r"])
def test_a_match_that_passes_a_rival_keeps_both_chains_whole(make_rig, chain):
    rig = make_rig(**ROUTER, rng=random.Random(3)).connect()
    rig.submit("wide", chain="b")
    rig.submit("rival", "81-99", chain="r b")
    rig.submit("web", "1-1000", chain=chain)
    seen = watch(rig, {}, {"port": 81})
    for ports in ("80-81", "1-1000"):
        update(rig, "web", match={"dst_port": ports})
        rig.eventually(rig.exact)
    assert set(fates(seen)) == ({chain, None} if "r" in chain else {chain})
    assert [fate for fate in fates(seen, 1) if fate] == ["r b", chain, "r b"]


def test_a_newcomer_does_not_get_the_packets_of_a_match_that_is_held_up(make_rig):
    rig = make_rig(**ROUTER).connect()
    rig.submit("web", "1-1000", chain="a")
    rig.switches["s3"].line.frozen, seen = True, watch(rig)
    rig.service.update("web", {"match": {"dst_port": 80}, "chain": "a b"})
    rig.run(0.1)
    rig.service.submit(wish("between", "70-90"))
    rig.run(rollout.MOVE_TIMEOUT + 1)
    assert rig.send(81) == []
    rig.switches["s3"].line.frozen = False
    assert rig.eventually(rig.exact) and "" not in fates(seen) and rig.send() == ["a", "b"]


def test_two_patches_that_lead_back_to_the_same_priority(make_rig):
    rig = make_rig(**ROUTER).connect()
    rig.submit("wide", chain="r b")
    rig.submit("web", "80,82", chain="a r")
    seen = watch(rig)
    rig.fake.ties_may_drop = True
    for ports in ("80-99", "80,84"):
        rig.service.update("web", {"match": {"dst_port": ports}})
    assert rig.eventually(rig.exact) and set(fates(seen)) <= {"a r", None} and rig.send() == ["a", "r"]


def test_other_hosts_and_no_replies(rig):
    rig.submit("web", 80, chain="firewall")
    seen = watch(rig, {}, reply(80))
    update(rig, "web", symmetric=False)
    assert rig.eventually(rig.exact) and seen == [("firewall", "firewall"), ("firewall", None)]
    assert update(rig, "web", symmetric=True, **{"from": "h3"})["installed"]
    assert (rig.send(), rig.send(source="h3")) == (None, ["firewall"]) and rig.eventually(rig.exact)
