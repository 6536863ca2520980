"""Taps and delays in the running controller: failures, reloads and restarts, with a packet after every message."""

import random

import pytest

from ryu_app.service.exceptions import ConflictError
from tests.rules.fake_table import Packet
from tests.switches.rig import grown
from tests.switches.test_rollouts import watch

SENSOR = {"kind": "server", "capacity": 10, "functions": {"sensor": {"mode": "tap"}}}
# m2 plugs into s3. m3 has a switch of its own, beyond s4.
TAPS = {"m2": SENSOR, "m3": SENSOR | {"dpid": 77}, "s4": {"kind": "switch"}}, ["m2 s3", "s2 s4", "m3 s4"]


def copied(rig):
    """Return the servers that get a copy of a packet."""
    return [copy.server for copy in rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2")).copies]


def events(rig, start=0):
    return [event["type"] for event in rig.service._state.events.recent(99, "a")[0]][start:]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("chain", ["sensor", "firewall sensor nat"])
def test_no_packet_is_lost_while_the_copy_moves_goes_and_returns(make_rig, chain, seed):
    rig = make_rig(rng=random.Random(seed), **grown(*TAPS)).connect()
    rig.submit("a", chain=chain)
    assert copied(rig) == ["m2"]
    seen = watch(rig, {}, {"version": 6})
    rig.set_link("m2-s3", False)
    rig.eventually(lambda: copied(rig) == ["m3"] and rig.exact())

    rig.alive.remove("m3")  # the whole server dies, and its switch with it
    rig.disconnect("m3")
    rig.switches["s4"].set_port(rig.service.network.links["m3-s4"].port_at("s4"), False)
    rig.eventually(lambda: rig.state("a").get("missing_taps") and rig.state("a")["installed"])
    assert rig.service.status()["missing_tap_requests"] == ["a"]
    assert rig.submit("new", 81, chain="sensor")["installed"]

    rig.set_link("m2-s3", True)
    rig.eventually(lambda: copied(rig) == ["m2"] and rig.state("a")["installed"])
    assert len(seen) == 1 and None not in seen[0]
    assert events(rig) == ["accepted", *["tap_missing", "tap_restored"] * 2]


def test_a_cut_of_the_walk_takes_the_copy_along(make_rig):
    rig = make_rig(**grown(*TAPS)).connect()
    rig.submit("a", chain="sensor")
    rig.set_link("s1-s2", False)
    rig.eventually(lambda: "s1-s2" not in rig.links("a") and rig.exact())
    assert (rig.send(), copied(rig)) == ([], ["m2"])


def test_taps_outlive_a_restart_missing_or_not(make_rig, tmp_path):
    rig = make_rig(state=str(tmp_path / "state.db"), **grown(*TAPS)).connect()
    rig.submit("a", chain="sensor", bandwidth=8, max_delay=1)
    rig.submit("b", 81, chain="sensor", bandwidth=8)
    assert rig.drain("m2")["missing_taps"] == ["a"]
    rig.eventually(rig.exact)
    before, _ = [rig.state(name) for name in "ab"], rig.changes()
    rig.restart()
    rig.connect()
    assert [rig.state(name) for name in "ab"] == before and not rig.changes()
    rig.depart("b")
    rig.eventually(lambda: copied(rig) == ["m3"] and rig.exact())


def test_a_reload_may_take_a_tap_away_but_not_put_it_in_the_wire(make_rig):
    rig = make_rig(**grown(*TAPS)).connect()
    rig.submit("a", chain="sensor", bandwidth=8)
    seen = watch(rig)
    rig.topology["nodes"]["m2"] = SENSOR | {"capacity": 5}
    assert rig.call(rig.service.reload).items() > {"changed": True, "displaced": [], "accepted": []}.items()
    rig.eventually(lambda: copied(rig) == ["m3"] and rig.exact())
    assert seen == [("",)]
    rig.after_message = lambda kind: None
    for name in ("m2", "m3"):
        rig.topology["nodes"][name] = rig.topology["nodes"][name] | {"functions": ["sensor"]}
    with pytest.raises(ConflictError):
        rig.service.reload()
    rig.call(rig.service.reload, True)
    assert [stop.get("function") for stop in rig.state("a")["realization"]["stops"]] == [None, "sensor", None]


def test_a_reload_that_lengthens_delays(make_rig, tmp_path):
    rig = make_rig(state=str(tmp_path / "state.db"), admission={"policy": "greedy"}).connect()
    links = {" ".join(link["ends"]): link for link in rig.topology["links"]}
    rig.submit("a", max_delay=10)
    rig.submit("free", 81)

    links["s1 s2"]["delay"], links["s1 s3"]["delay"] = 10, 4
    assert rig.call(rig.service.reload).items() > {"changed": True, "displaced": [], "accepted": []}.items()
    rig.restart()
    rig.connect()
    assert [rig.state(name)["realization"]["delay"] for name in ("a", "free")] == [10, 10]
    assert events(rig) == ["accepted"]

    links["s1 s2"]["delay"] = 11
    with pytest.raises(ConflictError, match="strand"):
        rig.service.reload()
    seen = watch(rig)
    assert rig.call(rig.service.reload, True)["accepted"] == ["a"]
    rig.eventually(rig.exact)
    assert [rig.state(name)["realization"]["delay"] for name in ("a", "free")] == [4, 11] and seen == [("",)]

    links["s2 s3"]["delay"] = 8
    rig.call(rig.service.reload, True)
    assert (
        "delay of 12 ms, above max_delay, and now the least delay on offer is 11 ms"
        in rig.state("a")["reason"]["message"]
    )
