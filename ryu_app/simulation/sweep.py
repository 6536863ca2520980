"""A sweep: every policy on every combination of network, traffic, spread, load and seed."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

from ryu_app import __version__
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.topology import load_network, parse_network
from ryu_app.plugins import find_retry_order, source_digest, split_lending
from ryu_app.simulation.adversary import ADVERSARIES
from ryu_app.simulation.comparison import (
    Summary,
    active_requests,
    measure,
    moments,
    optima,
    replay_under,
    summarize,
)
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.job_pool import Job, JobPool
from ryu_app.simulation.trace import Event, parse_trace
from ryu_app.simulation.workload import Workload, full_load, random_trace

RANDOM_TRAFFIC: dict[str, dict[str, Any]] = {"poisson": {}, "pareto": {"stays": "pareto"}, "shift": {"shift": True}}

Advance = Callable[[bool], object]


class Cell(NamedTuple):
    """One combination, which is run once for each seed. An adversary has no spread or load."""

    network: str
    traffic: str
    spread: float | None = None
    load: float | None = None


class Result(NamedTuple):
    """One policy on one trace. ``active`` and ``offered`` (benefit) are means over the sampled moments, as is OPT_f."""

    cell: Cell
    policy: str
    seed: int
    summary: Summary
    active: float
    offered: float
    optimum: float


@dataclass(frozen=True)
class Sweep:
    """What to run. Each network is a topology file, or a source that is imported anew with each seed."""

    networks: Sequence[str]
    policies: Sequence[str]
    traffic: Sequence[str] = ("poisson",)
    spreads: Sequence[float] = (1, 100)
    loads: Sequence[float] = (0.5, 1.2, 2.5, 5)
    seeds: int = 3
    matrices: Sequence[str] = ()  # the networks whose traffic follows their own demands
    workload: Workload = field(default_factory=Workload)
    retry_order: str = "densest"
    duration: float = 5
    warm_up: float = 3
    samples: int = 4

    def cells(self) -> Iterator[Cell]:
        """Yield the combinations, in the order of the tables."""
        for traffic in self.traffic:
            for network in self.networks:
                if traffic in ADVERSARIES:
                    yield Cell(network, traffic)
                else:
                    yield from (Cell(network, traffic, spread, load) for spread in self.spreads for load in self.loads)


class _Trace(NamedTuple):
    """All that makes one trace and its sampled moments."""

    topology: str  # as JSON
    traffic: str
    workload: Workload
    active: float
    seed: int
    duration: float
    warm_up: float
    samples: int


def run_sweep(sweep: Sweep, pool: JobPool, stage: Callable[[str, int], Advance]) -> list[Result]:
    """Return every run's result. ``stage`` is told the name and size of each part. Raises InputError."""

    def results(name: str, jobs: list[Job]) -> list[Any]:
        return pool.results(jobs, stage(name, len(jobs)))

    seeds = range(1, sweep.seeds + 1)
    topologies = {(name, seed): _topology(name, seed) for name in sweep.networks for seed in seeds}
    workloads = {
        name: replace(sweep.workload, matrix=name if name in sweep.matrices else None) for name in sweep.networks
    }
    for name in sweep.policies:  # a slip should show now, not in an hour
        replay_under(name, _network(topologies[sweep.networks[0], 1]), find_retry_order(sweep.retry_order))

    needs_load = not ADVERSARIES.keys() >= set(sweep.traffic)
    loaded = list({(text, workloads[name]): name for (name, _), text in topologies.items() if needs_load}.items())
    found = results("Load 1", [_job(name, _full_load, *each) for each, name in loaded])
    load_one = {each: active for (each, _), active in zip(loaded, found, strict=True)}

    traces = {}
    for cell in sweep.cells():
        for seed in seeds:
            topology, workload = topologies[cell.network, seed], workloads[cell.network]
            if cell.load:
                active = cell.load * load_one[topology, workload]
                workload = replace(workload, spread=cell.spread, **RANDOM_TRAFFIC[cell.traffic])
                span = sweep.duration, sweep.warm_up, sweep.samples
                traces[cell, seed] = _Trace(topology, cell.traffic, workload, active, seed, *span)
            else:
                traces[cell, seed] = _Trace(topology, cell.traffic, Workload(), 0, seed, 0, 0, 0)

    order = sorted(traces, key=lambda each: -traces[each].active)  # the longest first, so that the cores end together
    found = results("OPT_f", [_job(_describe(*each), _optimum, traces[each]) for each in order])
    bounds = dict(zip(order, found, strict=True))

    runs = [(each, policy) for each in order for policy in sweep.policies]
    sources = {p: source_digest(split_lending(p)[0]) + source_digest(sweep.retry_order) for p in sweep.policies}
    jobs = [
        _job(
            f"{policy} on {_describe(*each)}",
            _run,
            *(traces[each], policy, sweep.retry_order, bounds[each]["optima"]),
            sources=sources[policy],
        )
        for each, policy in runs
    ]
    summaries = dict(zip(runs, results("Runs", jobs), strict=True))
    return [
        Result(cell, policy, seed, Summary(**summaries[(cell, seed), policy]), *bounds[cell, seed]["means"])
        for cell in sweep.cells()
        for policy in sweep.policies
        for seed in seeds
    ]


def _describe(cell: Cell, seed: int) -> str:
    shape = f", spread {cell.spread:g}, load {cell.load:g}" if cell.load else ""
    return f"{cell.network}, {cell.traffic}{shape}, seed {seed}"


def _job(place: str, work: Callable[..., Any], *arguments: Any, sources: str = "") -> Job:
    key = __version__, work.__name__, Summary._fields, hashlib.sha256(repr(arguments).encode()).hexdigest(), sources
    return Job(key, partial(_located, place, work, *arguments))


def _located(place: str, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except InputError as error:
        raise error.within(place) from None
    except Exception as error:  # most likely a user's policy
        raise InputError(place, f"{type(error).__name__}: {error}") from None


def _topology(source: str, seed: int) -> str:
    """Return the network of a topology file, or of anything that can be imported, as JSON."""
    suffix = os.path.splitext(source)[1].lower()
    if suffix not in (".yaml", ".yml", ".json"):
        return json.dumps(import_topology(source, seed=seed))
    try:
        return json.dumps(load_network(source).to_dict())
    except InputError as error:
        try:
            if suffix == ".json":
                return json.dumps(import_topology(source, seed=seed))
        except InputError:
            pass
        raise error from None


@lru_cache(maxsize=4)
def _network(topology: str) -> Network:
    return parse_network(json.loads(topology))


@lru_cache(maxsize=1)
def _events(trace: _Trace) -> tuple[list[Event], list[float]]:
    """Return a trace's events, and the moments to sample."""
    network = _network(trace.topology)
    if trace.traffic in ADVERSARIES:  # everyone leaves at the end, so only the end of each phase is of interest
        lines: Iterable[Any] = ADVERSARIES[trace.traffic](network, seed=trace.seed)
        events = parse_trace((line for line in lines if "arrive" in line), network)
        return events, [phase + 0.5 for phase in range(math.floor(events[-1].t) + 1)]
    lines = random_trace(network, trace.workload, active=trace.active, duration=trace.duration, seed=trace.seed)
    events = parse_trace(lines, network)
    return events, moments(events, trace.samples, trace.warm_up)


def _full_load(topology: str, workload: Workload) -> float:
    return full_load(_network(topology), workload)


def _optimum(trace: _Trace) -> dict[str, list[float]]:
    events, times = _events(trace)
    found = list(optima(_network(trace.topology), events, times))
    benefits = [request.benefit for active in active_requests(events, times) for request in active]
    totals = len(benefits), sum(benefits), sum(found)
    return {"optima": found, "means": [total / len(times) for total in totals]}


def _run(trace: _Trace, policy: str, retry_order: str, best: list[float]) -> dict[str, float]:
    events, times = _events(trace)
    replay = replay_under(policy, _network(trace.topology), find_retry_order(retry_order))
    return summarize(measure(replay, events, times, trace.warm_up), dict(zip(times, best, strict=True)))._asdict()
