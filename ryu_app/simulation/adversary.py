"""The constructions behind the paper's lower bound.

They come in phases, one for each unit of time. A phase asks for all of a path's capacity, and is worth twice
the one before it. Nobody leaves until the end, so whatever a policy gives to one phase is lost to the next.
The default bandwidth is the largest that the theorem allows.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from ryu_app.model.errors import InputError, LimitError
from ryu_app.model.fields import tidy
from ryu_app.model.network import Link, Network
from ryu_app.simulation.theorem import small_bandwidth
from ryu_app.simulation.trace import Event
from ryu_app.simulation.workload import Line

MAX_REQUESTS = 150_000


class _Demand(NamedTuple):
    route: list[str]  # from host to host
    density: float


def rising_trace(
    network: Network, *, bandwidth: float | None = None, spread: float | None = None, seed: int = 1, times: int = 1
) -> Iterator[Line]:
    """Yield a trace on one path, whose benefit per Mbit/s doubles in each phase. Raises InputError."""
    graph, rng, admission = _graph(network), random.Random(seed), network.admission
    route = rng.choice(list(_routes(graph, network, rng).values()))
    spread = spread or admission.max_density / admission.min_density
    steps = [min(2.0**phase, spread) for phase in range(math.ceil(math.log2(spread)) + 1)]
    phases = [[_Demand(route, admission.min_density * step)] * times for step in steps]
    return _trace(network, graph, phases, bandwidth, rng)


def nested_trace(
    network: Network, *, bandwidth: float | None = None, seed: int = 1, max_pieces: int = 16
) -> Iterator[Line]:
    """Yield a trace that asks for a long path, then for its halves, its quarters and so on. Raises InputError."""
    graph, rng = _graph(network), random.Random(seed)
    far_end = max(_routes(graph, network, rng).values(), key=len)[-1]
    path = max(_routes(graph, network, rng, far_end).values(), key=len)[1:-1]
    host = {switch: name for switch in path for name in graph[switch] if network.nodes[name].kind == "host"}
    stations = [index for index, switch in enumerate(path) if switch in host]
    if len(stations) < 3:
        raise InputError("topology", "the nested trace needs a path with hosts on three or more of its switches")
    phases = []
    for phase in range(min(len(stations) - 1, max_pieces).bit_length()):
        cuts = [stations[piece * (len(stations) - 1) >> phase] for piece in range(2**phase + 1)]
        routes = [[host[path[start]], *path[start : end + 1], host[path[end]]] for start, end in pairwise(cuts)]
        phases.append([_Demand(route, network.admission.min_density) for route in routes])
    return _trace(network, graph, phases, bandwidth, rng)


def patient_trace(
    network: Network, *, bandwidth: float | None = None, spread: float | None = None, seed: int = 1
) -> Iterator[Line]:
    """Yield ``rising_trace`` with each phase asking for three times the capacity, to outlast a policy that learns."""
    return rising_trace(network, bandwidth=bandwidth, spread=spread, seed=seed, times=3)


ADVERSARIES: dict[str, Callable[..., Iterator[Line]]] = {
    "rising": rising_trace,
    "nested": nested_trace,
    "patient": patient_trace,
}


def phase_ends(events: Sequence[Event]) -> list[float]:
    """Return a moment after the arrivals of each phase. All leave together, so no other moment is of interest."""
    last_arrival = max(event.t for event in events if event.arrives)
    return [phase + 0.5 for phase in range(math.floor(last_arrival) + 1)]


def _graph(network: Network) -> nx.Graph:
    """Return the hosts and switches, with the widest link between each pair."""
    graph = nx.Graph()
    for link in sorted(network.links.values(), key=lambda link: link.capacity):
        if all(network.nodes[end].kind != "server" for end in link.ends):
            graph.add_edge(*link.ends, link=link)
    return graph


def _routes(graph: nx.Graph, network: Network, rng: random.Random, source: str | None = None) -> dict[str, list[str]]:
    """Return the shortest routes from a host to the others. With no ``source``, one that has some is drawn."""
    hosts = [host for host in network.hosts if host in graph]
    for start in [source] if source else rng.sample(hosts, len(hosts)):

        def forwards(tail: str, head: str, data: object, start: str = start) -> int | None:
            return 1 if tail == start or network.nodes[tail].kind == "switch" else None

        paths = nx.single_source_dijkstra_path(graph, start, weight=forwards)
        if routes := {host: paths[host] for host in hosts if host != start and host in paths}:
            return routes
    raise InputError("topology", "needs two hosts with a route between them")


def _trace(
    network: Network, graph: nx.Graph, phases: list[list[_Demand]], bandwidth: float | None, rng: random.Random
) -> Iterator[Line]:
    bandwidth = bandwidth or small_bandwidth(network)

    def links(demand: _Demand) -> list[Link]:
        return [graph.edges[hop]["link"] for hop in pairwise(demand.route)]

    def count(demand: _Demand) -> int:
        return max(1, int(min(link.capacity for link in links(demand)) / bandwidth))

    if (total := sum(count(demand) for phase in phases for demand in phase)) > MAX_REQUESTS:
        raise LimitError("--bandwidth", f"{bandwidth:g} Mbit/s would take {total:,} requests; give a larger one")
    ids = []
    for number, phase in enumerate(phases):
        demands = [demand for demand in phase for _ in range(count(demand))]
        rng.shuffle(demands)
        for index, demand in enumerate(demands):
            ids.append(f"p{number}-{index + 1}")
            pr_graph = {
                "vertices": {"s": {"at": demand.route[0]}, "t": {"at": demand.route[-1]}},
                "edges": [{"from": "s", "to": "t", "demand": bandwidth, "via": [link.id for link in links(demand)]}],
            }
            request = {"id": ids[-1], "benefit": tidy(demand.density * bandwidth), "graph": pr_graph}
            yield {"t": round(number + index / len(demands) / 4, 6), "arrive": request}
    # The waiting go first, or every departure would promote one of them for no time at all.
    yield from ({"t": len(phases), "depart": request_id} for request_id in reversed(ids))
