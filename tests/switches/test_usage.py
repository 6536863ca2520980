"""Usage on fake switches whose counters the test drives, in simulated time."""

from collections import Counter, defaultdict

import pytest

from ryu_app.api.usage import usage_answer
from ryu_app.rules.identifiers import Role
from ryu_app.service.exceptions import NotLeaderError
from ryu_app.switches import usage
from ryu_app.switches.openflow import UNCOUNTED
from tests.switches import fake_switch
from tests.switches.rig import TRIANGLE, wish
from tests.switches.traffic import SteadyTraffic, rows_of

SETTLED = 7  # seconds after which the rates are those of the present
GIGABYTE = 10**9


class Counts:
    """Counters that stand still unless told. As in Open vSwitch, a rule that is overwritten keeps its count."""

    def __init__(self, rig):
        self.rig, self.rules, self.meters = rig, Counter(), defaultdict(lambda: (0, 0))
        for name, switch in rig.switches.items():
            switch.octets = lambda rule: self.rules[rule[:4]]
            switch.metered = lambda number, name=name: self.meters[name, number]

    def send(self, switch, role, octets, dropped=0):
        """Count some bytes at the one request's first rule in a role, and at that rule's meter."""
        rule = next(rule for rule in self.rig.switches[switch].rules() if rule.cookie & 0xFF == role)
        self.rules[rule[:4]] += octets
        given, lost = self.meters[switch, rule.meter]
        self.meters[switch, rule.meter] = given + octets, lost + dropped


@pytest.fixture
def measured(make_rig):
    def make(counts=SteadyTraffic, prepare=lambda switch: None, **settings):
        rig = make_rig(measures=True, **settings)
        for switch in rig.switches.values():
            prepare(switch)
        rig.counts = counts(rig)
        rig.after_message = getattr(rig.counts, "after_message", rig.after_message)
        rig.connect().run(3)
        return rig

    return make


def figures(rig, name, keys="reserved used dropped"):
    return pytest.approx(tuple(rows_of(rig)[1][name][key] for key in keys.split()), abs=0.01)


def settled(rig, name, keys="reserved used dropped"):
    rig.run(SETTLED)
    return figures(rig, name, keys)


def totals(rig, name="web"):
    rig.run(3)
    return rig.switching.traffic([name]).requests[name].totals


@pytest.mark.parametrize(
    ("network", "more", "expected"),
    [  # every meter passes 3 and drops 1, and every rule matches 4
        ({}, {}, (10, 3, 2, 0, 3)),  # the replies are among what the forward meter passes
        ({}, {"reply_bandwidth": 5}, (15, 6, 2, 5, 3)),
        ({}, {"symmetric": False}, (10, 3, 1, 0, 0)),
        ({}, {"split": 2}, (10, 6, 4, 0, 6)),
        ({}, {"protect": True}, (10, 3, 2, 0, 3)),
        ({"duplex": "full"}, {}, (10, 6, 2, 0, 3)),
        ({"dataplane": {"policing": False}}, {}, (10, 8, 0, 0, 4)),
        ({}, {"action": "drop", "bandwidth": None, "benefit": None, "match": {"ip_version": 4}}, (0, 0, 8, 0, 0)),
    ],
)
def test_each_packet_of_a_request_counts_once(measured, network, more, expected):
    rig = measured(**network)
    rig.submit("web", **{"bandwidth": 10} | more)
    assert settled(rig, "web", "reserved used dropped reply_reserved reply_used") == expected


def test_a_closing_walk_counts_until_it_is_closed(measured):
    rig = measured()
    rig.submit("web", bandwidth=10)
    rig.call(rig.service.drain, "link", "s1-s2", True, grace=600)
    assert settled(rig, "web") == (10, 3, 2)
    rig = measured(
        nodes=TRIANGLE["nodes"] | {"m2": TRIANGLE["nodes"]["m1"]},
        links=[*TRIANGLE["links"], {"ends": ["m2", "s2"], "capacity": 1000}],
    )
    server = rig.submit("web", bandwidth=10, chain="firewall")["realization"]["stops"][1]["node"]
    rig.call(rig.service.drain, "node", server, True, grace=600)
    assert settled(rig, "web") == (20, 6, 4) and rows_of(rig)[1][f"firewall@{server}"]["reserved"] == 10


def test_a_loan_is_told_apart_wherever_it_goes(measured):
    rig = measured(admission={"lend": True})
    rig.submit("firm", 22, bandwidth=10, chain="firewall")
    rig.submit("lent", 80, bandwidth=20, chain="firewall", benefit=1e-6)
    rig.submit("idle", 81, bandwidth=5000, description="never fits")
    assert settled(rig, "lent", "reserved borrowed used") == (0, 20, 3)
    rows = rows_of(rig)[1]
    assert rows["lent"]["state"] == "standby" and "idle" not in rows
    assert [(rows[name]["reserved"], rows[name]["borrowed"]) for name in ("h1-s1", "firewall@m1")] == [(10, 20)] * 2


def test_a_displaced_request_shows_what_it_loses(measured):
    rig = measured()
    rig.submit("web", chain="firewall", match={"ip_version": 4}, symmetric=False, description="The shop")
    rig.drain("m1")
    assert settled(rig, "web") == (0, 0, 4) and rows_of(rig)[1]["web"]["description"] == "The shop"


def test_what_a_bond_sends_into_an_idle_leg_is_dropped_and_not_used(measured):
    links = [link for link in TRIANGLE["links"] if link["ends"][0] != "h1"]
    links += [{"ends": ["h1", switch], "capacity": 10} for switch in ("s1", "s3")]
    rig = measured(nodes=TRIANGLE["nodes"] | {"h1": {"kind": "host", "bond": True}}, links=links)
    rig.submit("web", symmetric=False)
    assert settled(rig, "web") == (1, 3, 1 + 4)


def test_the_meter_that_requests_share_beyond_a_nat_is_in_nobodys_figures(measured):
    nat = {"kind": "server", "capacity": 1000, "functions": {"nat": {"snat": "100.99.0.1", "snat6": "fd99::1"}}}
    rig = measured(nodes=TRIANGLE["nodes"] | {"m1": nat})
    for name, source in (("one", "h1"), ("other", "h3")):
        rig.submit(name, chain="nat", **{"from": source})
    sink, steady = rig.switches["s2"], rig.switches["s2"].metered
    sink.metered = lambda number: steady(number) if any(rule.meter == number for rule in sink.rules()) else (0, 0)
    assert settled(rig, "one") == (1, 3, 2) == figures(rig, "other")


def test_links_and_functions_are_read_from_their_ports(measured):
    rig = measured(Counts, duplex="full")
    rig.submit("web", bandwidth=10, chain="firewall nat")
    network, switch = rig.service.network, rig.switches["s3"]
    (into, back), (nat_in, nat_out) = (network.function(("m1", name)).ports for name in ("firewall", "nat"))

    def passed(frames, size):
        return int(frames * rig.now), int(frames * rig.now) * size

    sent = {into: (800, 1250), nat_in: (600, 1250), network.links["s2-s3"].port_at("s3"): (600, 625)}
    received = {
        back: (600, 1250),
        nat_out: (600, 625),
    }  # the firewall drops a quarter, and the NAT makes frames shorter
    switch.sent = lambda port: (*passed(*sent.get(port, (0, 0))), int(100 * rig.now) * (port == nat_in))
    switch.received = lambda port: passed(*received.get(port, (0, 0)))
    assert settled(rig, "firewall@m1") == (10, 8, 2) and figures(rig, "nat@m1") == (10, 6, 0)
    assert figures(rig, "m1-s3", "reserved used between_functions") == (10, 14, 10)
    rows = rows_of(rig)[1]
    assert [(way["from"], way["reserved"], round(way["used"])) for way in rows["s2-s3"]["directions"]] == [
        ("s2", 0, 0),
        ("s3", 10, 3),
    ]
    assert rows["m1-s3"]["dropped"] == pytest.approx(1, abs=0.01)


def test_a_full_link_whose_ports_report_no_drops_is_not_said_to_drop_nothing(measured):
    rig = measured(links=[TRIANGLE["links"][0] | {"capacity": 2}, *TRIANGLE["links"][1:]])
    assert settled(rig, "h1-s1") == (0, 4, None) and figures(rig, "h2-s2") == (0, 4, 0)


def test_totals_begin_at_the_first_byte_and_last_through_a_move_a_reboot_and_a_reload(measured):
    rig = measured(Counts)
    rig.submit("web")
    rig.counts.send("s1", Role.INGRESS, 5000, dropped=1000)
    rig.counts.send("s2", Role.REPLY_INGRESS, 700)
    assert totals(rig) == (5000, 700, 1000)
    rig.drain("s1-s2")
    rig.topology["links"][0]["capacity"] = 900
    rig.call(rig.service.reload)
    rig.counts.send("s1", Role.INGRESS, 1000)
    assert totals(rig) == (6000, 700, 1000)
    rig.disconnect("s1")
    rig.switches["s1"].reboot()
    rig.counts.rules.clear()
    rig.counts.meters.clear()
    rig.connect("s1").run(1)
    rig.counts.send("s1", Role.INGRESS, 30, dropped=10)
    assert totals(rig) == (6030, 700, 1010)
    rig.depart("web")
    assert not rig.switching.traffic(["web"]).requests
    rig.submit("web")
    assert totals(rig)[0] == 0


def test_what_was_counted_before_this_controller_started_is_no_burst(measured, tmp_path):
    rig = measured(Counts, state=tmp_path / "state.db")
    rig.submit("web")
    rig.counts.send("s1", Role.INGRESS, GIGABYTE, dropped=1000)
    rig.restart()
    rig.connect()
    assert rows_of(rig)[1]["web"]["used"] is None
    assert totals(rig) == (0, 0, 0) and figures(rig, "web") == (1, 0, 0)


def test_the_old_count_of_a_rule_that_gets_another_job_is_no_burst(measured):
    rig = measured(Counts)
    rig.submit("web", chain="firewall")
    rig.counts.send("s1", Role.CLAIM, GIGABYTE)
    rig.run(5)
    rig.drain("m1")
    assert totals(rig) == (0, 0, 0)
    rig.counts.send("s1", Role.CLAIM, 400)
    assert totals(rig) == (0, 0, 400)


@pytest.mark.parametrize("fault", ["frozen", "away", "refuses", "uncounted"])
def test_what_depends_on_a_switch_that_tells_nothing_is_null_and_the_rest_is_measured(measured, fault):
    rig = measured()
    rig.submit("far", 80)
    rig.submit("near", 81, to="h3")
    rig.run(SETTLED)
    switch = rig.switches["s2"]
    describe = switch._describe
    if fault == "frozen":
        switch.line.frozen = True
    elif fault == "away":
        rig.disconnect("s2")
    elif fault == "refuses":
        error = b"\0\1\0\2"
        switch._describe = lambda xid, kind, body: (
            [fake_switch.message(fake_switch.ERROR, xid, error)] if kind == 9 else describe(xid, kind, body)
        )
    else:
        switch.octets = lambda rule: UNCOUNTED
    rig.run(5)
    answer, rows = rows_of(rig)
    assert answer["unanswered"] == ["s2"] and answer["unmeasured"]["message"] == "no fresh reading from s2"
    assert {name for name, row in rows.items() if row["used"] is None} == {"far", "h2-s2", "s1-s2", "s2-s3"}
    assert [row["id"] for row in answer["requests"]] == ["near", "far"] and rows["far"]["dropped"] is None


def test_a_switch_whose_meters_count_nothing_gives_no_figure_for_its_requests(measured):
    rig = measured(prepare=lambda switch: setattr(switch, "meter_flags", 7))
    rig.submit("web")
    assert settled(rig, "web") == (1, None, None) and figures(rig, "s1-s2") == (1, 4, 0)


def test_a_follower_says_that_it_measures_nothing(measured, monkeypatch):
    rig = measured()
    rig.submit("web")
    monkeypatch.setattr(rig.service.leadership, "refusal", lambda: NotLeaderError("it follows"))
    answer, rows = rows_of(rig)
    assert answer["unmeasured"]["code"] == "follower" and {row["used"] for row in rows.values()} == {None}


def test_the_busiest_come_first_and_the_limit_cuts_each_list(measured):
    rig = measured()
    rig.submit_many([wish("one", 1), wish("three", 3, split=3), wish("two", 2, split=2)])
    rig.run(SETTLED)
    answer = usage_answer(rig.service, 2)
    assert [row["id"] for row in answer["requests"]] == ["three", "two"] and len(answer["links"]) == 2
    assert answer["total"] == {"requests": 3, "links": 7, "functions": 2} and answer["seconds"] == 4


def questions_in(rig, seconds):
    """Return how often s1 is asked for all its ports' counters, and for anything at all, in some time."""
    switch, kinds = rig.switches["s1"], []
    describe = switch._describe
    switch._describe = lambda xid, kind, body: kinds.append((kind, body[:4])) or describe(xid, kind, body)
    rig.run(seconds)
    switch._describe = describe
    return kinds.count((4, b"\xff" * 4)), sum(kind == 1 for kind, _ in kinds)


def test_the_more_there_is_to_read_the_less_often_it_is_read(measured, monkeypatch):
    monkeypatch.setattr("ryu_app.switches.traffic_counters._FEW_CLAIMS", 5)
    monkeypatch.setattr(usage, "_REST_PER_COUNTER", 0.015)
    rig = measured()
    assert questions_in(rig, 20) == (10, 20)
    rig.submit_many([wish(f"r{port}", port) for port in range(1, 41)])
    denied = {"action": "drop", "bandwidth": None, "benefit": None, "symmetric": False}
    rig.submit_many([wish(f"d{port}", port, **denied) for port in range(100, 110)])
    rig.run(10)
    readings, lists_of_rules = questions_in(rig, 20)
    assert 3 <= readings <= 5 and lists_of_rules == 3 * readings
    assert figures(rig, "r1") == (1, 3, 2) and figures(rig, "d100") == (0, 0, 8)
    for port in range(1, 41):
        rig.depart(f"r{port}")
    assert not rig.run(15, lambda: rows_of(rig)[0]["unmeasured"]) and questions_in(rig, 20)[0] > readings
