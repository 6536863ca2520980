"""Links and functions that stop passing probes, and all that must not be mistaken for that."""

import json

import pytest

from ryu_app.cli import render
from ryu_app.rules import identifiers
from ryu_app.switches.hold_down import FORGIVEN_AFTER
from tests.switches.rig import grown

SPARE = grown({"m2": {"kind": "server", "capacity": 1000, "functions": ["firewall", "nat"]}}, ["m2 s3"])


def down(rig):
    return rig.service.status()["down"]


def entrance(rig, name):
    """Return the key in ``rig.cables`` of a function, or of a link's first direction."""
    network = rig.service.network
    if name in network.links:
        return network.links[name].ends[0], network.links[name].ports[0]
    server, function = network.instances[name]
    return network.nodes[server].datapath, network.nodes[server].functions[function].ports[0]


def stop(rig, name):
    """Have a part pass nothing. Return how to undo that."""
    near = entrance(rig, name)
    far = rig.cables.pop(near)
    return lambda: rig.cables.update({near: far})


def stops(rig, name):
    made = rig.state(name)["realization"]
    return made and [f"{stop['function']}@{stop['node']}" for stop in made["stops"][1:-1]]


@pytest.mark.parametrize("function", ["firewall", "nat"])
@pytest.mark.parametrize("phase", [0, 0.45, 0.9])
def test_requests_leave_a_hung_function_and_no_other(make_rig, function, phase):
    rig = make_rig(**SPARE).connect()
    rig.submit("a", chain="firewall nat")
    before = stops(rig, "a")
    [hung] = [name for name in before if name.startswith(function)]
    rig.run(1 + phase)
    resume = stop(rig, hung)
    rig.eventually(lambda: hung not in stops(rig, "a") and rig.switching.installed("a"), 2.5)
    assert len(set(before) & set(stops(rig, "a"))) == 1
    assert down(rig) == rig.service.status()["silent"] == [hung]
    resume()
    rig.eventually(lambda: not down(rig), 1.1)


@pytest.mark.parametrize("backwards", [False, True])
def test_a_link_that_is_silent_in_one_direction_is_down(rig, backwards):
    rig.submit("a")
    near = entrance(rig, "s1-s2")
    near = rig.cables[near] if backwards else near
    far = rig.cables.pop(near)
    rig.eventually(lambda: "s1-s2" not in rig.links("a") and rig.switching.installed("a"), 2.5)
    assert not rig.run(10, lambda: down(rig) != ["s1-s2"])
    assert [each["problem"] for each in rig.service.status()["cabling"]] == ["silent"]
    rig.cables[near] = far
    rig.eventually(lambda: not down(rig), 1.1)


def test_a_function_that_never_passed_a_probe_is_unchecked_and_stays_in_use(make_rig):
    rig = make_rig()
    resume = stop(rig, "firewall@m1")
    rig.connect().submit("a", chain="firewall")
    assert not rig.run(10, lambda: down(rig))
    assert rig.service.status()["unchecked"] == ["firewall@m1"]
    resume()
    rig.eventually(lambda: not rig.service.status()["unchecked"], 1.1)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("change", [{"health": False}, {"options": {"allow": 443}}])
def test_a_function_that_is_changed_is_unchecked_again(make_rig, tmp_path, restart, change):
    rig = make_rig(state=tmp_path / "state.db").connect()
    stop(rig, "firewall@m1")
    rig.eventually(lambda: down(rig))
    rig.topology["nodes"]["m1"]["functions"] = {"firewall": change, "nat": {}}
    if restart:
        rig.restart()
        rig.connect()
    else:
        rig.service.reload()
        rig.run(0.1)
    assert not rig.run(5, lambda: down(rig))
    assert rig.service.status()["unchecked"] == ["firewall@m1"]
    probed = [rule for rule in rig.switches["s3"].rules() if ("eth_dst", identifiers.FUNCTION_TARGET_MAC) in rule.match]
    assert len(probed) == change.get("health", True)


@pytest.mark.parametrize("name", ["firewall@m1", "s1-s2"])
def test_what_probes_have_shown_outlives_a_restart(make_rig, tmp_path, name):
    rig = make_rig(state=tmp_path / "state.db").connect()
    rig.restart()
    resume = stop(rig, name)
    rig.connect().eventually(lambda: down(rig) == [name], 2.5)
    rig.restart()
    seen = rig.service.events.last_id
    rig.connect().run(3)
    assert (down(rig), rig.service.events.last_id) == ([name], seen)
    resume()
    rig.eventually(lambda: not down(rig), 1.1)


@pytest.mark.parametrize("frozen", ["s1", "s3", "s1 s2 s3"])
def test_a_switch_or_controller_that_stands_still_raises_no_alarm(rig, frozen):
    for pause in (1.7, 3, 8):
        for on in (True, False):
            for name in frozen.split():
                rig.switches[name].line.frozen = on
            assert not rig.run(pause, lambda: down(rig))


def test_probes_that_a_switch_does_not_send_up_raise_no_alarm(rig):
    rig.switches["s3"].packet_in = lambda *message: None
    assert not rig.run(10, lambda: down(rig))


@pytest.mark.parametrize("name", ["nat@m1", "s1-s2"])
def test_lost_probes_are_excused_while_traffic_gets_through(rig, name):
    switch = rig.switches[rig.cables[entrance(rig, name)][0]]
    switch.received = lambda port: (int(100 * rig.now), 0)
    stop(rig, name)
    assert not rig.run(10, lambda: down(rig))
    switch.received = lambda port: (int(2 * rig.now), int(200 * rig.now))  # a bridge on the way still chatters
    rig.eventually(lambda: down(rig) == [name], 2.5)


def test_a_port_that_loses_its_live_mark_is_down(make_rig):
    rig = make_rig()
    switch = rig.switches["s1"]
    switch.live = set(switch.ports)
    rig.connect()
    assert not down(rig)
    switch.live.remove(port := entrance(rig, "s1-s2")[1])
    switch.set_port(port, True)
    rig.eventually(lambda: down(rig) == ["s1-s2"], 0.01)
    switch.live.add(port)
    switch.set_port(port, True)
    rig.eventually(lambda: not down(rig), 0.01)


def test_a_part_that_flaps_is_held_down_for_longer_each_time_and_then_forgiven(rig):
    def flap():
        rig.set_link("s1-s2", False)
        rig.eventually(lambda: down(rig))
        rig.set_link("s1-s2", True)
        rig.run(0.01)
        held, since = rig.service.status()["held_down"], rig.now
        rig.eventually(lambda: not down(rig))
        assert rig.now - since == pytest.approx(sum(part["seconds"] for part in held), abs=0.25)
        return [part["seconds"] for part in held]

    assert [flap() for _ in range(4)] == [[], [0.5], [1], [2]]
    rig.run(2 * FORGIVEN_AFTER)
    assert flap() == [1]


def test_a_protected_request_leaves_a_silent_link_and_a_hung_function_with_its_backup(make_rig):
    rig = make_rig(**SPARE).connect()
    rig.submit("a", chain="firewall", protect=True, fail_open="firewall")
    for name in ("firewall@m1", "firewall@m2"):
        resume = stop(rig, name)
    rig.eventually(lambda: stops(rig, "a") == [] and rig.switching.installed("a"), 3)
    assert rig.state("a")["backup"]
    stop(rig, "s1-s2")
    rig.eventually(lambda: "s1-s2" not in rig.links("a") and rig.switching.installed("a"), 3)
    resume()
    rig.eventually(lambda: stops(rig, "a") == ["firewall@m2"] and rig.switching.installed("a"), 3)


def test_the_command_line_says_what_probes_have_found(make_rig):
    rig = make_rig()
    stop(rig, "nat@m1")
    rig.connect().submit("a", chain="firewall", fail_open="firewall")
    stop(rig, "firewall@m1")
    rig.eventually(lambda: down(rig))
    status = " ".join(" ".join(render.status(rig.service.status())).split())
    assert "Silent firewall@m1 has stopped passing probes Failing open a skips firewall" in status
    assert "Unchecked functions: nat@m1" in status
    assert "  fails open: it skips firewall" in render.state(rig.state("a"))
    assert any("firewall(down) nat " in line for line in render.network(rig.service.network_state()))


def test_a_request_that_fails_open_skips_across_a_restart_and_loses_no_packet_on_its_way_back(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db").connect()
    rig.submit("open", 80, chain="firewall nat", fail_open="firewall")
    rig.submit("closed", 81, chain="firewall")
    resume = stop(rig, "firewall@m1")
    rig.eventually(lambda: stops(rig, "open") == ["nat@m1"] and rig.exact(), 4)
    last = [json.loads(body) for _, body in rig.service.events.after(0, 0)][-1]
    assert (last["type"], last["request"], last["skipped"]) == ("accepted", "open", ["firewall"])
    rig.depart("open")
    rig.submit("open", 80, chain="firewall", fail_open="firewall")
    rig.restart()
    rig.connect().eventually(rig.exact)
    assert rig.service.status()["skipping_requests"] == [{"id": "open", "skipped": ["firewall"]}]
    assert (rig.send(80), rig.send(81)) == ([], None)
    journeys = []
    rig.after_message = lambda kind: journeys.append(rig.send(80))
    resume()
    rig.eventually(lambda: stops(rig, "open") == stops(rig, "closed") == ["firewall@m1"] and rig.exact())
    assert None not in journeys
    assert journeys[0] == []
    assert len(journeys[-1]) == 1
    assert rig.service.status()["skipping"] == 0
