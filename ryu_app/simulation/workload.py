"""Seeded random traces. Time is counted in mean stays."""

from __future__ import annotations

import heapq
import math
import random
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal

from ryu_app.model.errors import InputError
from ryu_app.model.fields import tidy
from ryu_app.model.limits import MIN_RATE
from ryu_app.model.network import Network
from ryu_app.model.request import parse_request
from ryu_app.simulation.delay_bounds import DelayBounds, DelayRange
from ryu_app.simulation.formats.detection import read_public_network
from ryu_app.simulation.theorem import small_bandwidth

Line = dict[str, Any]
_Pairs = Callable[[random.Random], tuple[str, str]]

PARETO_SHAPE = 1.5  # a finite mean and an infinite variance
HOT_SHARE = 0.6  # after a shift, this share of the requests ends at one of a few hot hosts
_SAMPLE_SIZE = 600  # requests from which load 1 is worked out
_CARRIED_AT_FULL_LOAD = 0.99


@dataclass(frozen=True)
class Workload:
    """What the requests look like. ``bandwidth`` and ``spread`` default to values that suit the network."""

    stays: Literal["exponential", "pareto"] = "exponential"
    matrix: str | None = None  # an SNDlib file or topohub name; by default all pairs of hosts are as likely
    bandwidth: tuple[float, float] | None = None
    spread: float | None = None  # benefit per Mbit/s is log-uniform, from min_density to this many times that
    functions: int = 3  # in each chain
    shift: bool = False
    max_delay: DelayRange | None = None
    protected: float = 0  # the share of the requests that ask for a backup
    split: int = 1  # of each request that is not protected
    stateful: bool = False
    processing: float = 1  # each function's load, as a multiple of the bandwidth
    within_theorem: bool = False  # the defaults keep every demand small, and every density in the network's range


def random_trace(
    network: Network, workload: Workload, *, active: float, duration: float = 6, seed: int = 1
) -> Iterator[Line]:
    """Yield the lines of a trace with Poisson arrivals, which settles at ``active`` requests. Raises InputError."""
    rng, requests = random.Random(seed), _RequestGenerator(network, workload)
    bounds = workload.max_delay and DelayBounds(network, workload.max_delay, seed)
    leaving: list[tuple[float, str]] = []
    marks = random.Random(f"protect {seed}")  # apart, so that every share gives the same requests
    t, number = 0.0, 0
    while True:
        t += rng.expovariate(active)
        while leaving and leaving[0][0] <= min(t, duration):
            end, request_id = heapq.heappop(leaving)
            yield {"t": round(end, 6), "depart": request_id}
        if t > duration:
            return
        number += 1
        request = {"id": f"r{number}"} | requests.draw(rng, workload.shift and t > duration / 2)
        if marks.random() < workload.protected:
            request["protect"] = True
        elif workload.split > 1:
            request["split"] = workload.split
        if workload.stateful:
            request["stateful"] = True
        request = bounds.bounded(request) if bounds else request
        if workload.stays == "pareto":
            stay = rng.paretovariate(PARETO_SHAPE) * (PARETO_SHAPE - 1) / PARETO_SHAPE
        else:
            stay = rng.expovariate(1)
        heapq.heappush(leaving, (t + stay, request["id"]))
        yield {"t": round(t, 6), "arrive": request}


def full_load(network: Network, workload: Workload) -> float:
    """Return load 1: the number of active requests at which OPT_f can carry just 99% of their bandwidth."""
    from ryu_app.admission.optimum.path_lp import PathLP

    rng, requests = random.Random(0), _RequestGenerator(network, workload)
    drawn = [requests.draw(rng, False) for _ in range(_SAMPLE_SIZE)]
    sample = [parse_request(each | {"benefit": each["bandwidth"]}, network) for each in drawn]
    lp = PathLP(network)
    wanted = _CARRIED_AT_FULL_LOAD * lp.solve(sample, gap=1e-3, share=1e15).benefit
    if not wanted:
        raise InputError("--load", "no request can be served on this network; check its links")
    # OPT_f is concave in the capacities and its slope is their worth, so Newton's steps rise to the answer.
    share = min(resource.capacity for resource in network.resources) / wanted
    for _ in range(30):
        optimum = lp.solve(sample, gap=2e-3, share=share)
        slope = sum(price * each.capacity for price, each in zip(optimum.prices, network.resources, strict=True))
        if optimum.upper_bound >= wanted * (1 - 1e-3) or not slope:
            break
        share += (wanted - optimum.upper_bound) / slope
    return _SAMPLE_SIZE / share


class _RequestGenerator:
    def __init__(self, network: Network, workload: Workload) -> None:
        self._hosts = hosts = list(network.hosts)
        if len(hosts) < 2 or not network.links:
            raise InputError("topology", "needs at least two hosts, and links, to generate requests")
        self._pairs = _matrix(network, workload.matrix) if workload.matrix else self._any_pair
        self._hot = random.Random(0).sample(hosts, math.ceil(len(hosts) / 10))
        self._functions = list(network.providers)
        self._length = min(workload.functions, len(self._functions))
        admission = network.admission
        self._density = admission.min_density
        self._processing = processing = workload.processing if self._length else 1
        self._digits = 6
        core = [k for k in network.links.values() if all(network.nodes[end].kind == "switch" for end in k.ends)]
        usual = statistics.median_low(link.capacity for link in core or network.links.values())
        bandwidth, top_density = (usual / 200, usual / 25), admission.max_density
        if workload.within_theorem:  # the conditions hold for the functions' load as for the bandwidth
            small = small_bandwidth(network, processing)
            bandwidth, top_density = (small / 8, small), top_density * min(1, processing)
            self._density *= max(1, processing)
            self._digits = 15  # so that rounding crosses no bound
        self._spread = workload.spread or top_density / self._density
        self._bandwidth = workload.bandwidth or bandwidth

    def draw(self, rng: random.Random, shifted: bool) -> Line:
        source, sink = self._pairs(rng)
        if shifted and rng.random() < HOT_SHARE and (hot := rng.choice(self._hot)) != source:
            sink = hot
        bandwidth = _round_to_digits(rng.uniform(*self._bandwidth), 3)
        benefit = _round_to_digits(bandwidth * self._density * self._spread ** rng.random(), self._digits)
        chain = rng.sample(self._functions, self._length)
        request: Line = {"benefit": benefit, "from": source, "to": sink, "bandwidth": bandwidth}
        if chain:
            request["chain"] = chain
        if self._processing != 1:
            request["load"] = max(_round_to_digits(bandwidth * self._processing, self._digits), MIN_RATE)
        return request

    def _any_pair(self, rng: random.Random) -> tuple[str, str]:
        source, sink = rng.sample(self._hosts, 2)
        return source, sink


def _round_to_digits(value: float, count: int) -> float:
    return tidy(float(f"{value:.{count}g}"))


def _matrix(network: Network, source: str) -> _Pairs:
    """Return a draw of pairs of hosts, each as often as the traffic between their switches."""
    beside = defaultdict(list)
    for link in network.links.values():
        for end, far in (link.ends, link.ends[::-1]):
            if network.nodes[end].kind == "host":
                beside[far].append(end)
    demands = read_public_network(source).demands
    if not demands:
        raise InputError("--matrix", f"{source} has no traffic matrix; the SNDlib networks have one")
    pairs = {
        (tail, head): size / (len(beside[u]) * len(beside[v]))
        for u, v, size in demands
        for tail in beside[u]
        for head in beside[v]
        if size and tail != head
    }
    if not pairs:
        raise InputError(
            "--matrix", f"no pair of nodes in {source} has hosts in this topology; import the same network"
        )
    choices, weights = list(pairs), list(accumulate(pairs.values()))
    return lambda rng: rng.choices(choices, cum_weights=weights)[0]
