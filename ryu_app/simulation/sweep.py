"""A sweep: every policy on every combination of network, traffic, seed, and the values of the ``AXES``."""

from __future__ import annotations

import gc
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

from ryu_app import __version__
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.topology import parse_network
from ryu_app.plugins import source_digest
from ryu_app.simulation.adversary import ADVERSARIES, phase_ends
from ryu_app.simulation.contenders import Contender, labels, note_idle_retry_order
from ryu_app.simulation.files import as_network
from ryu_app.simulation.formats.detection import importable_format
from ryu_app.simulation.generation import ADVERSARY_OPTIONS, not_taken_by, note_idle_options, trace_of
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.job_pool import Job, JobPool
from ryu_app.simulation.measuring import measure
from ryu_app.simulation.metrics import METRICS, Summary, summarize
from ryu_app.simulation.optimum_over_time import moments, optima, snapshots
from ryu_app.simulation.options import Note, no_notes
from ryu_app.simulation.theorem import Coverage
from ryu_app.simulation.trace import Event, parse_trace
from ryu_app.simulation.workload import Workload, full_load

RANDOM_TRAFFIC: dict[str, dict[str, Any]] = {"poisson": {}, "pareto": {"stays": "pareto"}, "shift": {"shift": True}}
DEFAULT_SPREADS = (1, 100)
# The fields of a Cell that a sweep varies, and what a plot calls each.
AXES = {
    "spread": "spread",
    "load": "load",
    "servers": "servers",
    "functions": "chain length",
    "processing": "processing load",
}

Advance = Callable[[bool], object]


class Cell(NamedTuple):
    """One combination, which is run once for each seed. None stands for an axis that does not apply, or its default."""

    network: str
    traffic: str
    spread: float | None = None
    load: float | None = None
    servers: int | None = None
    functions: int | None = None
    processing: float | None = None

    def __str__(self) -> str:
        values = (f"{name} {value:g}" for axis, name in AXES.items() if (value := getattr(self, axis)) is not None)
        return ", ".join([self.network, self.traffic, *values])


class Result(NamedTuple):
    """One policy on one trace. ``active`` and ``offered`` (benefit) are means over the sampled moments, as is OPT_f."""

    cell: Cell
    policy: str  # its label
    seed: int
    summary: Summary
    active: float
    offered: float
    optimum: float
    coverage: Coverage  # of the trace


@dataclass(frozen=True)
class Sweep:
    """What to run. Each network is a topology file, or a source that is imported anew with each seed."""

    networks: Sequence[str]
    policies: Sequence[str]
    traffic: Sequence[str] = ("poisson",)
    spreads: Sequence[float] = ()  # by default DEFAULT_SPREADS, and for an adversary the network's density range
    loads: Sequence[float] = (0.5, 1.2, 2.5, 5)
    seeds: int = 3
    matrices: Sequence[str] = ()  # the networks whose traffic follows their own demands
    workload: Workload = field(default_factory=Workload)
    retry_order: str | None = None
    duration: float = 5
    warm_up: float = 3
    samples: int = 4
    servers: Sequence[int | None] = (None,)
    functions: Sequence[int | None] = (None,)
    processing: Sequence[float | None] = (None,)
    queue: bool = True

    def cells(self) -> Iterator[Cell]:
        """Yield the combinations, in the order of the tables."""
        for traffic, network in product(self.traffic, self.networks):
            axes: list[Sequence[Any]] = []
            if traffic not in ADVERSARIES:
                axes = [self.spreads or DEFAULT_SPREADS, self.loads, self.servers, self.functions, self.processing]
            elif self.spreads and "spread" in ADVERSARY_OPTIONS[traffic]:
                axes = [self.spreads]
            yield from (Cell(network, traffic, *values) for values in product(*axes))

    def workload_of(self, cell: Cell) -> Workload:
        """Return what a cell's requests look like."""
        if cell.traffic in ADVERSARIES:
            bandwidth = self.workload.bandwidth
            usable = bandwidth and not not_taken_by(cell.traffic, {"bandwidth": bandwidth})
            return Workload(
                spread=cell.spread, bandwidth=bandwidth if usable else None, within_theorem=self.workload.within_theorem
            )
        varied = {axis: value for axis in ("functions", "processing") if (value := getattr(cell, axis)) is not None}
        matrix = cell.network if cell.network in self.matrices else None
        return replace(self.workload, spread=cell.spread, matrix=matrix, **varied, **RANDOM_TRAFFIC[cell.traffic])

    def baseline_of(self, cell: Cell) -> Cell:
        """Return the cell on which another's load 1 is worked out, so that traffic stays the same along each axis."""
        return Cell(cell.network, "poisson", None, None, self.servers[0], self.functions[0], self.processing[0])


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


def run_sweep(sweep: Sweep, pool: JobPool, stage: Callable[[str, int], Advance], note: Note = no_notes) -> list[Result]:
    """Return every run's result. ``stage`` is told the name and size of each part. Raises InputError."""

    def results(name: str, jobs: dict[Any, Job]) -> dict[Any, Any]:
        return dict(zip(jobs, pool.results(list(jobs.values()), stage(name, len(jobs))), strict=True))

    seeds = range(1, sweep.seeds + 1)
    places = list(product(sweep.cells(), seeds))
    topologies = _topologies(sweep, note)
    contenders = [Contender.of(policy, sweep.queue) for policy in sweep.policies]
    first = _network(next(iter(topologies.values())))  # a slip in a policy should show now, not in an hour
    names = labels(contenders, [contender.start(first, sweep.retry_order) for contender in contenders])
    note_idle_retry_order(sweep.retry_order, contenders, note)

    baselines = {}
    for cell, seed in places:
        if cell.load:
            base = sweep.baseline_of(cell)
            baselines[cell, seed] = topologies[base.network, base.servers, seed], sweep.workload_of(base)
    load_one = results("Load 1", {each: _job(cell.network, _full_load, *each) for (cell, _), each in baselines.items()})

    traces = {}
    for cell, seed in places:
        shape = topologies[cell.network, cell.servers, seed], cell.traffic, sweep.workload_of(cell)
        if cell.load:
            active = cell.load * load_one[baselines[cell, seed]]
            traces[cell, seed] = _Trace(*shape, active, seed, sweep.duration, sweep.warm_up, sweep.samples)
        else:
            traces[cell, seed] = _Trace(*shape, 0, seed, 0, 0, 0)

    places.sort(key=lambda place: -traces[place].active)  # the longest first, so that the cores end together
    bounds = results("OPT_f", {place: _job(_describe(*place), _optimum, traces[place]) for place in places})

    sources = [source_digest(str(each.policy)) + source_digest(sweep.retry_order or "") for each in contenders]
    jobs = {}
    for place, (name, contender, source) in product(places, list(zip(names, contenders, sources, strict=True))):
        arguments = traces[place], contender._replace(suffix=""), sweep.retry_order, bounds[place]["optima"]
        jobs[place, name] = _job(f"{name} on {_describe(*place)}", _run, *arguments, sources=source)
    runs = results("Runs", jobs)

    found = []
    for cell, name, seed in product(sweep.cells(), names, seeds):
        judged = max((runs[(cell, seed), each] for each in names), key=lambda run: run["closeness"])
        summary, means = runs[(cell, seed), name]["summary"], bounds[cell, seed]["means"]
        found.append(Result(cell, name, seed, summary, means[0], means[1], means[2], Coverage(*judged["coverage"])))
    return found


def _describe(cell: Cell, seed: int) -> str:
    return f"{cell}, seed {seed}"


def _job(place: str, work: Callable[..., Any], *arguments: Any, sources: str = "") -> Job:
    metrics, digest = [metric.name for metric in METRICS], hashlib.sha256(repr(arguments).encode()).hexdigest()
    return Job((__version__, work.__name__, metrics, digest, sources), partial(_located, place, work, *arguments))


def _located(place: str, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except InputError as error:
        raise error.within(place) from None


def _topologies(sweep: Sweep, note: Note) -> dict[tuple[str, int | None, int], str]:
    """Return each network as JSON, by its name, its number of servers and the seed. Each note is told once."""
    topologies, notes = {}, []
    for cell, seed in product(sweep.cells(), range(1, sweep.seeds + 1)):
        key, told = (cell.network, cell.servers, seed), list[str]()
        if key not in topologies:
            topologies[key] = _topology(*key, told.append)
        if cell.load and seed == 1:
            varied = [axis for axis in AXES if getattr(cell, axis) is not None]
            note_idle_options(_network(topologies[key]), sweep.workload_of(cell), varied, told.append)
        notes += [f"{cell.network}: {text}" for text in told]
    for text in dict.fromkeys(notes):
        note(text)
    return topologies


def _topology(source: str, servers: int | None, seed: int, note: Note = no_notes) -> str:
    """Return the network of a topology file, or of anything that can be imported, as JSON."""
    suffix = os.path.splitext(source)[1].lower()
    if suffix not in (".yaml", ".yml", ".json") or (suffix == ".json" and importable_format(source)):
        return json.dumps(import_topology(source, seed=seed, servers=servers, note=note))
    network = as_network(source, note)
    if servers is not None:
        raise InputError("--servers", f"{source} is a topology file, with its own servers; sweep its source instead")
    return json.dumps(network.to_dict())


@lru_cache(maxsize=4)
def _network(topology: str) -> Network:
    return parse_network(json.loads(topology))


@lru_cache(maxsize=1)
def _events(trace: _Trace) -> tuple[list[Event], list[float]]:
    """Return a trace's events, and the moments to sample."""
    network = _network(trace.topology)
    lines = trace_of(network, trace.traffic, trace.workload, trace.active, trace.duration, trace.seed)
    if trace.traffic in ADVERSARIES:
        events = parse_trace((line for line in lines if "arrive" in line), network)
        return events, phase_ends(events)
    events = parse_trace(lines, network)
    return events, moments(events, trace.samples, trace.warm_up)


def _full_load(topology: str, workload: Workload) -> float:
    return full_load(_network(topology), workload)


def _optimum(trace: _Trace) -> dict[str, list[float]]:
    events, times = _events(trace)
    found = list(optima(_network(trace.topology), events, times))
    benefits = [request.benefit for snapshot in snapshots(events, times) for request in snapshot.requests]
    totals = len(benefits), sum(benefits), sum(found)
    return {"optima": found, "means": [total / len(times) for total in totals]}


def _run(trace: _Trace, contender: Contender, retry_order: str | None, best: list[float]) -> dict[str, Any]:
    events, times = _events(trace)
    replay = contender.start(_network(trace.topology), retry_order, trace.seed)
    gc.collect()  # or the garbage of earlier runs would add to this one's time per decision
    summary = summarize(measure(replay, events, times, trace.warm_up), dict(zip(times, best, strict=True)))
    return {"summary": summary, "coverage": replay.coverage, "closeness": replay.closeness_to_paper}
