"""A better applicant takes the place of worse loans, when that gains enough and while recalls are few."""

import numpy as np
import pytest

from ryu_app import Engine, fractional_optimum, parse_network
from ryu_app.admission.lending.prices import LoanPrices, Usual
from ryu_app.admission.state.ledger import UNITS
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import parse_trace
from ryu_app.simulation.workload import Workload, random_trace
from tests.admission.test_loan_properties import LINE, Steep, check_loans, wish


class Lent:
    """One link, on which the policy accepts only the first request, and whose other 60 Mbit/s are on loan."""

    def __init__(self, loans=6):
        self.recalled = []
        self.engine = Engine(LINE, Steep, on_change=lambda change: change.recalled and self.recalled.append(change.id))
        self.engine.arrive(wish("firm", 1e6, 40))
        for number in range(loans):
            self.engine.arrive(wish(f"loan{number}", 60 / loans + number / 64, 60 / loans))
        for number in range(12):
            self.engine.arrive(wish(f"poor{number}", 5, 10))
        assert self.borrowers() == {f"loan{number}" for number in range(loans)}

    def pass_events(self, count):
        for _ in range(count // 2):
            self.engine.arrive(wish("passing", 1, 10, borrow=False))
            self.engine.depart("passing")
        check_loans(self.engine, set())

    def borrowers(self):
        return {entry.id for entry in self.engine.standby if entry.borrowed}


def test_a_better_applicant_takes_the_place_of_the_worst_loans():
    link = Lent()
    link.pass_events(100)
    assert not link.recalled
    assert link.engine.arrive(wish("better", 100, 20)).borrowed
    assert link.recalled == ["loan0", "loan1"]
    link.pass_events(100)
    assert link.borrowers() == {"better", "loan2", "loan3", "loan4", "loan5"} and len(link.recalled) == 2


def test_a_gain_below_the_cost_of_a_recall_is_left():
    link = Lent()
    link.engine.arrive(wish("hardly", 10.125, 10))
    link.pass_events(200)
    assert not link.recalled


def test_an_applicant_may_not_have_many_loans_recalled():
    link = Lent(loans=30)
    link.pass_events(200)
    assert not link.engine.arrive(wish("huge", 500, 30)).borrowed and not link.recalled


def test_ever_better_applicants_cause_no_more_recalls_than_the_credit_allows():
    link = Lent()
    for number in range(200):
        assert not link.engine.arrive(wish(f"rising{number}", 15 * 1.012**number, 10)).accepted
        assert len(link.recalled) <= 0.2 * (20 + number)
    assert len(link.recalled) > 20 and link.engine.borrowed_benefit > 5 * 60


def test_an_accept_recalls_the_loan_whose_room_others_would_pay_most_for():
    hosts = {name: {"kind": "host"} for name in "abc"} | {"s": {"kind": "switch"}}
    links = [{"ends": [host, "s"], "capacity": capacity} for host, capacity in (("a", 100), ("b", 1000), ("c", 40))]
    engine = Engine(LINE | {"nodes": hosts, "links": links}, Steep)
    engine.arrive(wish("firm", 1e6, 60))
    engine.arrive(wish("firm at c", 1e6, 20, to="c") | {"from": "b"})
    engine.arrive(wish("cheap", 20, 20))
    engine.arrive(wish("in the way", 24, 20, to="c"))
    for number in range(12):
        engine.arrive(wish(f"waits{number}", 20, 20, to="c") | {"from": "b"})
    assert [entry.id for entry in engine.standby if entry.borrowed] == ["in the way", "cheap"]
    assert engine.arrive(wish("accepted", 1e6, 20)).accepted
    assert engine.entries["cheap"].borrowed and engine.borrowed_benefit == 40


def test_the_gain_is_the_integral_of_the_prices():
    prices = LoanPrices([100 * UNITS, 40 * UNITS])
    prices.learn([2, 7], 0, Usual(10, 5))
    idle, then = np.array([10, 30]) * UNITS, np.array([50, 5]) * UNITS
    middles = [idle + (then - idle) * (step + 0.5) / 1000 for step in range(1000)]
    summed = sum(prices.at(each) @ (then - idle) / UNITS / 1000 for each in middles)
    assert prices.gain(idle, then) == pytest.approx(summed, rel=1e-4)


@pytest.mark.parametrize(("spread", "active", "least"), [(100, 102, 0.98), (100, 424, 0.95)])
def test_loans_come_near_the_optimum_with_few_recalls(spread, active, least):
    network = parse_network(import_topology("polska", seed=1))
    events = parse_trace(random_trace(network, Workload(spread=spread), active=active, duration=4), network)
    replay, recalls, ratios = Replay(network, lend=True), 0, []
    for number, event in enumerate(events):
        replay.step(event)
        recalls += len(replay.recalled)
        if event.t > 2 and number % (active // 2) == 0:
            engine = replay.engine
            optimum = fractional_optimum(network, [entry.request for entry in engine.entries.values()], gap=1e-3)
            ratios.append((engine.benefit + engine.borrowed_benefit) / optimum.upper_bound)
    assert recalls <= 0.2 * len(events) and np.mean(ratios) > least
