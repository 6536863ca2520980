"""How much of OPT_f whole requests can earn, and how much any lender can, at one moment of each overloaded sweep cell.

An integer optimum is only bracketed. From below it is an allocation that HiGHS found among some walks, which is checked
here. From above it is the fractional optimum. HiGHS's own bound holds only for those walks, and so is not used.
"""

import sys
from array import array
from collections import Counter
from itertools import product
from statistics import fmean

import highspy
import numpy as np

from ryu_app import Engine, parse_network
from ryu_app.admission.optimum.path_lp import PathLP
from ryu_app.admission.search.columns import column_of
from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.state.ledger import UNLIMITED, to_units
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.optimum_over_time import GAP
from ryu_app.simulation.trace import parse_trace
from ryu_app.simulation.workload import Workload, full_load, random_trace

NETWORKS, WITH_MATRIX = ("abilene", "geant", "germany50", "TataNld"), ("abilene", "geant")
SPREADS, LOADS, MOMENT = (1, 100), (1.2, 2.5, 5), 4.25
MORE_WALKS, NOISE = 6, 0.15  # searches for each request, under the LP's prices with so much noise
CORE = 300  # the requests nearest the margin get those further walks
HOPELESS = 1.2  # a request whose price is over this many times its benefit is left out of the integer program
SECONDS = 5  # for HiGHS to improve on the solution from rounding
COLUMNS = "whole: found", "accepted", "with whole loans: found", "with any loans: bound"


class WholeRequests(PathLP):
    """The path LP, and an integer program over its walks and some others like them."""

    def bracket(self, requests, room):
        """Return the benefit of an allocation of whole requests in ``room``, and a bound on that of any allocation."""
        optimum = self.solve(requests, gap=GAP, share=np.maximum(room, 1e-6) / self._capacity)
        prices, commodities = np.array(optimum.prices), list(self._commodities.values())
        if not commodities:
            return 0, 0

        def distance_from_margin(each):
            return 0 if len(each.columns) > 1 else abs(1 - least_price(each, prices) / each.request.benefit)

        commodities.sort(key=distance_from_margin)
        self._add_walks(commodities[:CORE], prices)
        hopeful = [each for each in commodities if least_price(each, prices) <= HOPELESS * each.request.benefit]
        chosen = best_choice(hopeful, room)
        chosen += self._fill(commodities, chosen, room - self._load(chosen), prices)
        assert all(self._load(chosen) <= room + 1e-6)
        assert all(count <= each.count for each, count in Counter(each for each, _ in chosen).items())
        return sum(each.request.benefit for each, _ in chosen), optimum.upper_bound

    def _load(self, chosen):
        load = np.zeros(len(self._capacity))
        for _, (resources, amounts) in chosen:
            load[list(resources)] += amounts
        return load

    def _fill(self, commodities, chosen, idle, prices):
        """Return more choices: those left out take any walk that still fits, in the order of ``commodities``."""
        room, served, more = array("q", map(to_units, idle)), Counter(each for each, _ in chosen), []
        search = ProductSearch(self.network, array("d", prices), room, array("q", [UNLIMITED]) * len(room))
        for each in commodities:
            if served[each] < each.count and (path := search.lightest(each.query, np.inf)) and not path.overload:
                more.append((each, column := column_of(search, each.request, path)))
                for resource, amount in zip(*column, strict=True):
                    room[resource] -= to_units(amount)
        return more

    def _add_walks(self, commodities, prices):
        rng, floor = np.random.default_rng(0), 1e-3 * prices.max()
        for each, _ in product(commodities, range(MORE_WALKS)):
            self._price[:] = (prices + floor) * rng.lognormal(0, NOISE, len(prices))
            if path := self._search.lightest(each.query, np.inf):
                each.columns = list(dict.fromkeys([*each.columns, column_of(self._search, each.request, path)]))


def least_price(commodity, prices):
    return min((prices[list(resources)] @ amounts for resources, amounts in commodity.columns), default=np.inf)


def best_choice(commodities, room):
    """Return a (commodity, column) for each request that is served in the best solution that HiGHS finds in time."""
    highs, rows = highspy.Highs(), len(room) + len(commodities)
    for option, value in {"output_flag": False, "mip_rel_gap": GAP}.items():
        highs.setOptionValue(option, value)
    limits = np.array([*room, *(each.count for each in commodities)], float)
    highs.addRows(rows, np.full(rows, -np.inf), limits, 0, np.zeros(rows, np.int32), [], [])
    choices = []
    for row, each in enumerate(commodities, len(room)):
        for resources, amounts in each.columns:
            highs.addCol(-each.request.benefit, 0, each.count, len(resources) + 1, [*resources, row], [*amounts, 1])
            choices.append((each, (resources, amounts)))
    start = dive(highs, choices, room)
    for index, (each, _) in enumerate(choices):
        highs.changeColBounds(index, 0, each.count)
        highs.changeColIntegrality(index, highspy.HighsVarType.kInteger)
    highs.setSolution(start)
    highs.setOptionValue("time_limit", highs.getRunTime() + SECONDS)
    highs.run()
    assert highs.getSolution().value_valid
    counts = highs.getSolution().col_value
    return [choice for choice, count in zip(choices, counts, strict=True) for _ in range(round(count))]


def dive(highs, choices, room):
    """Return a whole solution: round the LP's largest fraction up if there is room, or else down, and solve again."""
    promised, left = np.zeros(len(choices)), room.copy()
    while True:
        highs.run()
        solution = highs.getSolution()
        values = np.array(solution.col_value)
        fractions = np.where(np.abs(values - values.round()) > 1e-6, values % 1, 0)
        if not fractions[index := int(fractions.argmax())]:
            return solution
        each, (resources, amounts) = choices[index]
        needed = (np.ceil(values[index]) - promised[index]) * np.array(amounts)
        if all(needed <= left[list(resources)]):
            left[list(resources)] -= needed
            promised[index] = np.ceil(values[index])
            highs.changeColBounds(index, promised[index], each.count)
        else:
            highs.changeColBounds(index, promised[index], np.floor(values[index]))


def study(network, workload, active):
    """Return the COLUMNS, as shares of OPT_f."""
    engine = Engine(network)
    for event in parse_trace(random_trace(network, workload, active=active, duration=MOMENT), network):
        if event.arrives:
            engine.arrive(event.request)
        else:
            engine.depart(event.request.id)
    capacity = np.array([resource.capacity for resource in network.resources], float)
    whole, optimum = WholeRequests(network).bracket([each.request for each in engine.entries.values()], capacity)
    lent, bound = WholeRequests(network).bracket([each.request for each in engine.standby], capacity - engine.loads)
    firm = engine.benefit
    return whole / optimum, firm / optimum, (firm + lent) / optimum, min((firm + bound) / optimum, 1)


def show(label, figures):
    print(f"{label:<32}", *(f"{x:>{len(name)}.3f} " for name, x in zip(COLUMNS, figures, strict=True)), flush=True)


def main(names):
    print(f"{'Benefit over OPT_f':<32}", *(f"{name} " for name in COLUMNS))
    rows = []
    for name in names:
        network, matrix = parse_network(import_topology(name, seed=1)), name if name in WITH_MATRIX else None
        load_one = full_load(network, Workload(matrix=matrix))
        for spread, load in product(SPREADS, LOADS):
            rows.append(study(network, Workload(matrix=matrix, spread=spread), load * load_one))
            show(f"{name}, spread {spread}, load {load}", rows[-1])
    show("mean", map(fmean, zip(*rows, strict=True)))
    show("least", map(min, zip(*rows, strict=True)))


if __name__ == "__main__":
    main(sys.argv[1:] or NETWORKS)
