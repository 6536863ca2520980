"""Loans on fake switches: their packets follow the chain or are dropped, and they give way to accepted requests."""

import copy
import random
from contextlib import suppress

import pytest

from ryu_app.service.exceptions import ConflictError
from tests.exchanges import exchange_eagerly
from tests.rules.fake_table import Packet
from tests.switches import fake_switch
from tests.switches import test_chaos as chaos
from tests.switches.rig import Rig, grown, wish

CHEAP = {"benefit": 1e-6}  # it pays for no resource that is in use, so it waits


@pytest.fixture
def make_rig(tmp_path):
    rigs = []

    def make(**topology):
        rigs.append(Rig(tmp_path / f"{len(rigs)}.db", admission={"lend": True}, **topology).connect())
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.service.close()


def borrowed(rig, name):
    return rig.service.entry(name)[1].borrowed


def lend(rig, name, port, **more):
    rig.submit(name, port, **CHEAP | more)
    rig.eventually(lambda: borrowed(rig, name) and rig.switching.installed(name))


def test_a_recalled_loans_packets_never_fall_to_a_wider_request(make_rig):
    rig = make_rig()
    rig.submit("wide")
    lend(rig, "narrow", 80, chain="firewall", bandwidth=400)
    assert (rig.send(80), rig.send(81)) == (["firewall"], [])
    seen = []
    rig.after_message = lambda _: seen.append(rig.send(80))
    assert rig.submit("better", 443, bandwidth=900, benefit=1e9)["installed"]
    assert not borrowed(rig, "narrow") and (rig.send(80), rig.send(81), rig.send(443)) == (None, [], [])
    rig.restart()
    rig.connect()
    assert rig.send(80) is None and rig.exact(), rig.difference
    rig.depart("better")
    rig.eventually(lambda: rig.send(80) == ["firewall"])
    assert [] not in seen
    rig.depart("narrow")
    assert rig.send(80) == [] and rig.run(5, rig.at_rest) and rig.exact()


@pytest.mark.parametrize("wide_first", [True, False])
def test_the_narrower_match_wins_whichever_has_the_loan(make_rig, wide_first):
    rig = make_rig()
    rig.submit("first", 22, chain="nat")
    steps = [lambda: lend(rig, "wide", "1-1000", chain="nat"), lambda: rig.submit("narrow", 80, chain="firewall")]
    for step in steps if wide_first else steps[::-1]:
        step()
    assert (rig.send(80), rig.send(81)) == (["firewall"], ["nat"])


def test_a_loan_whose_priority_an_accepted_request_takes_keeps_its_rank(make_rig):
    rig = make_rig()
    rig.submit("first", 22)
    lend(rig, "earlier", "80-81", chain="firewall")
    seen = []
    rig.after_message = lambda _: seen.append(rig.send(81))
    assert rig.submit("later", "81-82")["installed"]
    assert rig.eventually(lambda: rig.send(81)) == ["firewall"] and rig.send(82) == []
    assert [] not in seen and rig.service.loan_events["recalled"] == 1


def test_a_loan_leaves_the_packets_of_an_accepted_request_with_the_same_match(make_rig):
    rig = make_rig()
    rig.submit("first", 22)
    lend(rig, "any", 80, chain="firewall", to=["h2", "h3"], avoid=["h3-s1"])
    assert rig.submit("same", 80)["installed"]
    rig.run(3)
    assert rig.send(80) == [] and not rig.service.entry("any")[1].loan


def test_loans_give_up_their_tags_and_meters(make_rig):
    rig = make_rig(dataplane={"max_tags": 3, "max_meters": 3})
    rig.submit("first", 22)
    lend(rig, "a", 80)
    lend(rig, "b", 81)
    assert [rig.submit(f"firm{port}", port)["installed"] for port in (90, 91)] == [True, True]
    assert not (borrowed(rig, "a") or borrowed(rig, "b")) and rig.send(90) == rig.send(91) == []
    assert rig.run(5, rig.at_rest) and rig.exact(), rig.difference


def test_a_loan_from_before_the_switches_connect_leaves_them_the_meters_of_their_ports(make_rig):
    rig = make_rig(dataplane={"max_meters": 100})
    rig.submit("first", 22)
    rig.restart()
    rig.submit("early", 80, **CHEAP)
    rig.eventually(lambda: borrowed(rig, "early"))
    rig.connect()
    assert rig.run(5, rig.at_rest) and rig.exact() and not rig.service.loan_events["recalled"]


def test_a_loan_gives_up_the_headers_behind_a_nat(make_rig):
    nat = {"kind": "server", "capacity": 1000, "functions": {"nat": {"snat": "192.0.2.0/31"}}}
    rig = make_rig(**grown({"m1": nat}))
    rig.submit("first", 22)
    lend(rig, "lent", 80, chain="nat")
    assert rig.submit("firm", 80, chain="nat", **{"from": "h3"})["installed"]
    rig.run(3)
    assert (rig.send(80), rig.send(80, "h3")) == (None, ["nat"]) and rig.state("lent")["recalled"]
    there = rig.fake.send("h3", Packet("10.0.0.3", "10.0.0.2", dst_port=80))
    assert rig.fake.send("h2", there.packet.reply()).host == "h3"


@pytest.mark.parametrize("short_of", ["capacity", "meter_capacity"])
def test_loans_leave_a_full_switch_and_no_accepted_request_is_refused_for_them(make_rig, short_of):
    rig = make_rig()
    rig.submit("first", 22)
    for port in range(80, 86):
        lend(rig, f"lent{port}", port)
    switch = rig.switches["s1"]
    setattr(switch, short_of, len(switch.rules() if short_of == "capacity" else switch.meters))
    for port in range(90, 96):
        assert rig.submit(f"firm{port}", port)["installed"]
    rig.run(30)
    assert "displaced" not in {event["type"] for event in rig.service.events.recent(1000)[0]}
    assert all(rig.send(port) == [] for port in range(90, 96))
    setattr(switch, short_of, 10**9)
    rig.eventually(lambda: all(rig.send(port) == [] for port in range(80, 86)), 70)


def test_the_rules_that_drop_give_way_last(make_rig):
    rig = make_rig()
    rig.submit("wide")
    lend(rig, "narrow", 80, chain="firewall", bandwidth=400)
    rig.submit("better", 443, bandwidth=900, benefit=1e9)
    rig.run(2)
    rig.switches["s1"].capacity = len(rig.switches["s1"].rules())
    rig.submit("one more", 444, benefit=1e12)
    rig.run(1)
    assert not rig.state("narrow")["recalled"] and rig.send(80) == []


def test_a_loan_that_a_switch_will_never_take_leaves_it_healthy(make_rig):
    rig = make_rig()
    rig.submit("wide")
    rig.switches["s1"].refuse = lambda rule: fake_switch.BAD_MATCH if ("tcp_dst", 80) in rule.match else None
    rig.submit("narrow", 80, chain="firewall", **CHEAP)
    rig.run(1.5)
    assert rig.service.loan_events["recalled"] and rig.switching.ready() and rig.state("wide")["installed"]


def test_a_request_that_a_drain_prices_out_is_moved_and_needs_no_loan(make_rig):
    rig = make_rig()
    rig.submit("cheap", 80, chain="firewall", bandwidth=300, benefit=1)
    rig.submit("wide", bandwidth=100)
    rig.drain("s2-s3")
    assert rig.state("cheap")["realization"]["weight"] > 1 and rig.send(80) == ["firewall"]
    rig.submit("better", 443, bandwidth=800, benefit=1e9)
    assert rig.state("cheap")["state"] == "accepted" and rig.send(80) == ["firewall"]


def test_a_loan_survives_a_restart_and_a_reload_untouched_and_ends_with_lending(make_rig):
    rig = make_rig()
    rig.submit("wide")
    lend(rig, "narrow", 80, chain="firewall")
    before = borrowed(rig, "narrow")
    rig.run(2)
    rig.changes()
    rig.restart()
    rig.connect()
    rig.topology["links"][0]["capacity"] = 900
    rig.call(rig.service.reload)
    rig.run(2)
    assert borrowed(rig, "narrow") == before and rig.changes() == [] and rig.send(80) == ["firewall"]
    rig.topology["admission"] = {}
    rig.call(rig.service.reload)
    rig.run(2)
    assert rig.send(80) == [] and rig.state("narrow")["borrowed"] is None and rig.exact()
    rig.restart()
    assert not rig.service.entry("narrow")[1].loan


def test_an_update_keeps_a_loan_or_redoes_it_and_no_packet_skips_the_chain(make_rig):
    rig = make_rig()
    rig.submit("wide")
    lend(rig, "narrow", 80, chain="firewall")
    seen, before = [], rig.service.entry("narrow")[1].loan
    rig.after_message = lambda _: seen.append(rig.send(80))
    rig.call(rig.service.update, "narrow", {"benefit": 2e-6, "ttl": 1000})
    assert rig.service.entry("narrow")[1].loan is before
    for patch in ({"bandwidth": 5}, {"match": {"dst_port": "80-81"}}, {"chain": "firewall nat"}):
        rig.call(rig.service.update, "narrow", patch)
        rig.eventually(lambda: rig.switching.installed("narrow"))
    assert borrowed(rig, "narrow").segments[0].demand == 5 and rig.send(81) == ["firewall", "nat"]
    assert [] not in seen
    rig.call(rig.service.update, "narrow", {"borrow": False})
    rig.run(3)
    assert rig.send(80) == [] and rig.exact()


def test_a_loan_that_is_accepted_on_the_same_walk_loses_no_packet(make_rig):
    rig = make_rig()
    rig.submit("first", 22, chain="firewall")
    lend(rig, "waiting", 80, chain="firewall")
    seen = []
    rig.after_message = lambda _: seen.append(rig.send(80))
    assert rig.depart("first")["accepted"] == ["waiting"]
    assert rig.run(5, rig.at_rest) and rig.exact() and seen and all(each == ["firewall"] for each in seen)
    assert not rig.service.loan_events["recalled"]


@pytest.mark.parametrize("seed", chaos.SEEDS[::5])
def test_between_any_two_messages_no_chain_is_skipped_and_no_link_overloads(seed, tmp_path, caplog, monkeypatch):
    rng, topology = random.Random(seed), copy.deepcopy(chaos.TOPOLOGY)
    rig = Rig(tmp_path / "state.db", rng.choice((1, 600)), rng, admission={"lend": True}, **topology)
    monkeypatch.setattr(chaos, "wish", lambda *args, **more: wish(*args, benefit=rng.choice((0.1, 0.1, 1e6)), **more))
    rig.tracks = seed % 10 == 5
    if seed % 10 == 0:
        exchange_eagerly(monkeypatch)
    try:
        oracle = chaos.Oracle(rig.connect(), rng)
        rig.after_message = oracle.check
        for number in range(60):
            oracle.look()
            with suppress(ConflictError):
                waiting = [entry.id for entry in rig.service.entries()[1] if entry.loan]
                if waiting and rng.random() < 0.15:
                    changes = {"bandwidth": rng.randint(3, 14)}, {"chain": rng.choice(chaos.CHAINS)}, {"benefit": 1e6}
                    rig.service.update(rng.choice(waiting), rng.choice(changes))
                    oracle.look()
                chaos.upset(rig, rng, oracle, number)
            oracle.look()
            rig.run(rng.choice((0, 0.0007, 0.0017, 0.003, 0.06, 0.06, 1.2)))
        chaos.heal(rig)
        rig.run(61)
        assert rig.run(200, rig.at_rest) and rig.exact(), rig.difference
        assert not [record.exc_text for record in caplog.records if record.exc_info]
        assert {"lent", "recalled"} <= {event["type"] for event in rig.service.events.recent(1000)[0]}
    finally:
        rig.service.close()
