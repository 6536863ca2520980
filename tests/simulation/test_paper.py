"""The paper's two results, and traces inside the theorem's conditions."""

import csv
import math
from pathlib import Path

import pytest
from scipy.optimize import linprog

from ryu_app import InputError, parse_network
from ryu_app.simulation.comparison import compare_policies
from ryu_app.simulation.contenders import Contender
from ryu_app.simulation.generation import generate_trace
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.paper import least_ratio, lower_bound
from tests.simulation.test_commands import run


@pytest.mark.parametrize("doublings", range(8))
def test_the_lower_bound_is_the_best_division_of_capacity_among_the_phases(doublings):
    phases = range(doublings + 1)
    # Give each phase a part of the capacity, so that the least share of OPT_f after any phase is greatest.
    shares = [[-(2.0 ** (given - end)) * (given <= end) for given in phases] + [1] for end in phases]
    best = linprog([0] * len(phases) + [-1], [*shares, [1] * len(phases) + [0]], [0] * len(phases) + [1])
    assert least_ratio(doublings) == pytest.approx(-1 / best.fun)


def test_the_adversaries_hold_the_algorithm_between_the_two_bounds():
    for (size, doubled), found in lower_bound(3, [Contender.of("accstdby"), Contender.of("greedy")]):
        nodes, bmax = (2 * (2**doubled + 1), 1) if size == "n" else (4, 2**doubled)
        assert found.coverage == (pytest.approx(math.log2(3 * nodes * bmax + 1)), {})
        assert found.by_policy["greedy"] == pytest.approx([2.0**-phase for phase in range(doubled + 1)], rel=3e-3)
        assert least_ratio(doubled) <= 1 / min(found.by_policy["accstdby"]) <= 3 * found.coverage.phi


def test_the_command_draws_both_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("line.csv").write_text("source,target\na,b\nb,c\n")
    printed = run("paper --network line.csv --doublings 2")
    assert "The theorem covers 4 of 4 traces" in printed and "| bmax = 4 | 2.0 " in printed
    with open("paper/guarantee.csv") as file:
        rows = [row for row in csv.DictReader(file) if float(row["of_optimum"]) < float(row["guarantee"])]
    below = {(row["trace"], row["policy"]) for row in rows}
    assert below == {("rising benefits", "greedy")}
    assert "1 / (3 Phi)" in Path("paper/guarantee.svg").read_text()
    assert "log2 bmax" in Path("paper/lower-bound.svg").read_text()


@pytest.fixture(scope="module")
def network():
    return parse_network(import_topology("abilene") | {"admission": {"min_density": 1 / 3, "max_density": 7.1}})


@pytest.mark.parametrize("options", [{}, {"spread": 1}, {"processing": 3}, {"processing": 0.3}, {"functions": 0}])
def test_a_generated_trace_can_stay_inside_the_conditions(network, options):
    def broken(**more):
        trace = generate_trace(network, active=100, duration=1, **options, **more)
        return compare_policies(network, trace, ["accstdby"], samples=1).broken_conditions

    assert broken(within_theorem=True) == [] and "small_demands" in broken()


@pytest.mark.parametrize(
    ("options", "condition"),
    [
        ({"bandwidth": 50}, "small_demands"),
        ({"spread": 1000}, "max_density"),
        ({"processing": 100}, "_density"),
        ({"protected": 0.5}, "protect"),
        ({"max_delay": "2x"}, "max_delay"),
        ({"split": 2}, "split"),
    ],
)
def test_an_option_that_leads_outside_is_refused(network, options, condition):
    with pytest.raises(InputError, match=f"--within-theorem: .*{condition}"):
        generate_trace(network, active=100, within_theorem=True, **options)
