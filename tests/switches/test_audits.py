"""Reconciliation: only the difference is sent, and ``installed`` tells the truth meanwhile."""

import random
import threading

import pytest

from ryu_app.rules import identifiers
from ryu_app.switches import audit, connection
from tests.running import eventually
from tests.switches.fake_switch import Flow
from tests.switches.rig import wish

EVERY_PACKET = b"\0\1\0\4\0\0\0\0"


def test_a_restart_rewrites_nothing(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db").connect()
    rig.service.submit_many([wish(f"r{n}", n, chain="firewall nat") for n in range(1, 30)])
    rig.service.close()
    rig.changes()
    rig.start()
    assert not rig.switching.installed("r1")
    assert rig.connect().exact() and rig.changes() == []
    assert rig.submit("next", 99)["installed"] and rig.exact()


def test_a_wipe_is_known_at_once_and_mended(rig):
    rig.submit("a", chain="firewall")
    switch, go_on = rig.switches["s3"], threading.Event()
    switch.before = lambda *_: go_on.wait()
    switch.remove(switch.flows)
    assert not rig.switching.installed("a") and not rig.switching.ready()
    rig.changes()
    go_on.set()
    eventually(rig.exact)
    assert {change[:2] for change in rig.changes()} == {("s3", "add")}


def test_the_periodic_audit_finds_silent_damage_and_leaves_other_apps_alone(make_rig):
    rig = make_rig(audit_interval=0.1).connect()
    rig.submit("a")
    switch = rig.switches["s1"]
    switch.flows[7, EVERY_PACKET], switch.meters[5] = Flow(0xABC, b""), (1, bytes(16))
    flows, meters = dict(switch.flows), dict(switch.meters)
    lost, altered = [
        key for key, flow in flows.items() if flow.cookie == identifiers.cookie(1, identifiers.Role.INGRESS)
    ]
    rig.changes()
    switch.flows = flows | {
        altered: Flow(flows[altered].cookie, b""),
        (9, EVERY_PACKET): Flow(identifiers.cookie(77, 0), b""),
    }
    del switch.flows[lost]
    switch.meters = meters | {1000: (1, bytes(16)), 1500: (1, bytes(16))}
    eventually(lambda: (switch.flows, switch.meters) == (flows, meters))
    assert sorted(what for _, what, _ in rig.changes()) == ["add", "add", "change meter", "delete", "delete meter"]


def test_an_audit_does_not_undo_what_changed_while_it_read(rig, monkeypatch):
    rig.submit("leaves", 80)
    reading, go_on, compare = threading.Event(), threading.Event(), audit.Audit._compare

    def slowly(*arguments):
        reading.set()
        go_on.wait()
        return compare(*arguments)

    monkeypatch.setattr(audit.Audit, "_compare", slowly)
    switch = rig.switches["s1"]
    switch.remove([next(iter(switch.flows))])
    assert reading.wait(30)
    assert rig.submit("comes", 81)["installed"]
    rig.service.depart("leaves")
    rig.changes()
    go_on.set()
    eventually(rig.switching.ready)
    assert rig.exact() and rig.changes() == [("s1", "add", identifiers.cookie(0, 0))]


def test_a_switch_that_stays_silent_is_doubted_then_cut_off(make_rig, monkeypatch):
    monkeypatch.setattr(connection, "KEEPALIVE", 0.1)
    rig = make_rig().connect()
    rig.submit("a")
    monkeypatch.setattr(audit, "PATIENCE", 0.5)
    rig.switches["s1"].before = lambda *_: False
    eventually(lambda: not rig.switching.installed("a"))
    eventually(lambda: not rig.status("s1")["connected"])
    assert rig.service.request("a")["state"] == "accepted"


def test_no_room_for_the_base_rules_is_reported(make_rig):
    rig = make_rig()
    rig.switches["s1"].capacity = 3
    rig.switches["s1"].connect(rig.switching)
    assert "flow table of s1 is full" in eventually(lambda: rig.status("s1")["problem"])
    assert not rig.status("s1")["in_step"]


def test_a_reload_touches_only_what_changed(rig):
    rig.submit("stays")
    rig.submit("stranded", 80, chain="firewall")
    rig.topology["nodes"] = {name: node for name, node in rig.topology["nodes"].items() if name not in ("s3", "m1")}
    rig.topology["links"] = [link for link in rig.topology["links"] if "s3" not in link["ends"]]
    rig.changes()
    assert rig.service.reload(force=True)["displaced"] == ["stranded"]
    eventually(rig.exact)
    assert not rig.switches["s3"].flows
    assert {what for _, what, _ in rig.changes()} == {"delete", "delete meter"}


@pytest.mark.parametrize("seed", range(4))
def test_random_faults_amid_changes_end_in_step(make_rig, monkeypatch, seed):
    monkeypatch.setattr(connection, "_SETTLE", 0)
    rng, rig, active = random.Random(seed), make_rig(dataplane={"max_tags": 6, "max_meters": 6}).connect(), []
    for step in range(1, 300):
        switch, roll = rng.choice(list(rig.switches.values())), rng.random()
        if roll < 0.08:
            switch.line.hang_up()
            switch.line.ended.wait()
            if rng.random() < 0.5:
                switch.flows, switch.meters = {}, {}
            switch.connect(rig.switching)
        elif roll < 0.55 and len(active) < 8:
            rig.submit(
                f"r{step}", step, chain=rng.choice(("firewall", "nat", "firewall?")), bandwidth=rng.randint(1, 9)
            )
            active.append(f"r{step}")
        elif active:
            rig.service.depart(active.pop(rng.randrange(len(active))))
    eventually(rig.exact)
