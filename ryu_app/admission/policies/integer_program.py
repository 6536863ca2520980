"""The baseline in the manner of Merlin (Soulé et al., CoNEXT 2014): an integer program over the product network.

A binary variable stands for each arc of the product of the network and the request's unrolled pr-graph: a link in one
layer, or the passing from a layer to the next at a node. One unit flows from source to sink, within the room and the
delay. Merlin solves for all requests at once; here each is solved as it comes, since none may be moved for another.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import highspy
import numpy as np

from ryu_app.admission.policies.policy import EngineView, Policy
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.network import Network, instance_name
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.replies import path_loads
from ryu_app.model.request import Request
from ryu_app.model.tap_graphs import without_taps

_OBJECTIVES = "min-max", "shortest"
_PEAK_IN_HOPS = 1000  # what a utilisation of 1 weighs under min-max, where hops only break ties
_START, _END = "start", "end"


class _Arc(NamedTuple):
    """An arc of the product network. It crosses a ``link``, or makes a ``stop``, or only begins a layer."""

    tail: Hashable
    head: Hashable
    loads: Mapping[int, float] = {}  # Mbit/s, by resource
    delay: float = 0
    link: str | None = None
    stop: str | None = None


class IntegerProgram(Policy):
    """Takes the walk that leaves the fullest resource least full (``min-max``), or that has the fewest hops.

    After ``time_limit`` seconds it takes the best walk found, and with none the request waits.
    """

    name = "ilp"

    def __init__(self, network: Network, time_limit: float = 1.0, objective: str = "min-max") -> None:
        super().__init__(network)
        if not (isinstance(time_limit, int | float) and time_limit > 0):
            raise InputError("time_limit", f"must be a number of seconds above 0, not {show(time_limit)}")
        if objective not in _OBJECTIVES:
            raise InputError("objective", unknown("objective", str(objective), _OBJECTIVES))
        self._time_limit = float(time_limit)
        self._min_max = objective == "min-max"

    def choose(self, request: Request, engine: EngineView) -> Realization | None:
        graph = without_taps(request.graph) if self.network.taps else request.graph
        free, down = engine.free, engine.unavailable
        arcs = [
            arc
            for arc in self._arcs(graph)
            if all(rate <= free[resource] and resource not in down for resource, rate in arc.loads.items())
        ]
        if not (taken := self._solve(arcs, engine, request.max_delay)):
            return None
        stops, paths = _fold(taken)
        # The program knows nothing of taps, backups, legs or the switches' limits. Other paths may suit them.
        return engine.build(request, stops, paths) or engine.build(request, stops)

    def _arcs(self, graph: PrGraph) -> Iterator[_Arc]:
        """Hosts and servers do not forward: in a layer, links only leave one that the layer starts at."""
        network, (vertices, edges, (states, layers, _)) = self.network, graph
        switches = {name for name, node in network.nodes.items() if node.kind == "switch"}
        for host in vertices[0].at:
            yield _Arc(_START, ("state", 0, host), stop=host)
        for host in vertices[states[-1]].at:
            yield _Arc(("state", len(states) - 1, host), _END)
        for layer, (tail, head, index) in enumerate(layers):
            edge, starts, vertex = edges[index], vertices[states[tail]].at, vertices[states[head]]
            for node in starts:
                yield _Arc(("state", tail, node), ("from", layer, node))
                if node in vertex.at:
                    yield _Arc(("from", layer, node), ("at", layer, node))
            for link in network.links.values():
                if link.id in edge.avoid or (edge.via is not None and link.id not in edge.via):
                    continue
                for near, far in (link.ends, link.ends[::-1]):
                    if (near in switches or near in starts) and (far in switches or far in vertex.at):
                        loads = path_loads(network, (near, far), (link.id,), edge.demand, edge.reply)
                        ends = ("at" if near in switches else "from", layer, near), ("at", layer, far)
                        yield _Arc(*ends, {resource: rate for [resource], rate in loads}, link.delay, link.id)
            for node in vertex.at:
                arc = _Arc(("at", layer, node), ("state", head, node), stop=node)
                if name := vertex.function:
                    work, delay = {network.server_resource[node]: vertex.demand}, network.function((node, name)).delay
                    arc = arc._replace(loads=work, delay=delay, stop=instance_name(node, name))
                yield arc

    def _solve(self, arcs: list[_Arc], engine: EngineView, max_delay: float | None) -> list[_Arc]:
        """Return the arcs of the best solution that is found in time. The last column is the highest utilisation."""
        highs, peak, infinity = highspy.Highs(), len(arcs), highspy.kHighsInf
        for option, value in {"output_flag": False, "time_limit": self._time_limit, "mip_rel_gap": 0.0}.items():
            highs.setOptionValue(option, value)
        columns, utilisation = np.arange(peak + 1, dtype=np.int32), engine.utilisation
        highs.addVars(peak + 1, np.array([0.0] * peak + [max(utilisation)]), np.ones(peak + 1))
        costs = [float(bool(arc.link)) for arc in arcs] + [_PEAK_IN_HOPS * self._min_max]
        highs.changeColsCost(peak + 1, columns, np.array(costs))
        highs.changeColsIntegrality(peak, columns[:peak], np.ones(peak, np.uint8))

        def require(low: float, terms: Mapping[int, float], high: float) -> None:
            highs.addRow(low, high, len(terms), np.array(list(terms), np.int32), np.array(list(terms.values()), float))

        balance: dict[Hashable, dict[int, float]] = defaultdict(dict, {_START: {}})
        shares: dict[int, dict[int, float]] = defaultdict(dict)
        for column, arc in enumerate(arcs):
            balance[arc.tail][column], balance[arc.head][column] = 1, -1
            for resource, rate in arc.loads.items():
                shares[resource][column] = rate / self.network.resources[resource].capacity
        for node, terms in balance.items():
            supply = (node == _START) - (node == _END)
            require(supply, terms, supply)
        for resource, terms in shares.items():  # since the peak is at most 1, this also keeps to the capacity
            require(-infinity, terms | {peak: -1}, -utilisation[resource])
        if max_delay is not None:
            require(-infinity, {column: arc.delay for column, arc in enumerate(arcs) if arc.delay}, max_delay)
        highs.run()
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return []
        return [arc for arc, value in zip(arcs, highs.getSolution().col_value, strict=False) if value > 0.5]


def _fold(taken: list[_Arc]) -> tuple[list[str], list[list[str]]]:
    """Return the stops and the links of the path through a solution. One that was cut short may also have cycles."""
    ways: dict[Hashable, list[_Arc]] = {_START: []}
    while _END not in ways:
        ways |= {arc.head: [*ways[arc.tail], arc] for arc in taken if arc.tail in ways and arc.head not in ways}
    stops: list[str] = []
    paths: list[list[str]] = []
    for arc in ways[_END]:
        if arc.stop:
            stops.append(arc.stop)
            paths.append([])
        elif arc.link:
            paths[-1].append(arc.link)
    return stops, paths[:-1]
