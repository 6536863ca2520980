"""Measures policies on one trace, against OPT_f at evenly spaced moments."""

from __future__ import annotations

import math
import statistics
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ryu_app.admission.optimum import PathLP
from ryu_app.admission.policies import RetryOrder
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.plugins import find_policy
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import Event

GAP = 2e-3  # OPT_f is taken from above, to within this share, so no ratio flatters a policy
_CURVE_POINTS = 400


class Point(NamedTuple):
    """A policy's state at one moment. Utilisations run from 0 to 1."""

    t: float
    benefit: float
    accepted: int
    standby: int
    link_utilisation: float
    server_utilisation: float


class Run(NamedTuple):
    """One policy on one trace."""

    points: dict[float, Point]
    waits: list[float]  # for each request that arrived after the warm-up; infinite if it was never accepted
    seconds: float


class Summary(NamedTuple):
    """A run in one row. The first five are taken over the sampled moments."""

    benefit: float
    of_optimum: float
    worst_of_optimum: float
    link_utilisation: float
    server_utilisation: float
    served: float
    mean_wait: float
    p95_wait: float
    seconds: float


def replay_under(policy: str, network: Network, retry_order: RetryOrder) -> Replay:
    """Return a replay under the policy that ``--policy`` names. Raises InputError."""
    return Replay(network, find_policy(policy), retry_order)


def moments(events: Sequence[Event], count: int, start: float | None = None) -> list[float]:
    """Return the middles of ``count`` equal spans from ``start`` to the trace's end. Raises InputError."""
    if not events:
        raise InputError("trace", "has no events")
    first, last = events[0].t if start is None else max(start, events[0].t), events[-1].t
    if first > last:
        raise InputError("--warm-up", f"is after the trace's last event, at t = {last}")
    return sorted({first + (last - first) * (index + 0.5) / count for index in range(count)})


def optima(network: Network, events: Sequence[Event], times: Sequence[float]) -> Iterator[float]:
    """Yield OPT_f of the requests that are active at each of ``times``."""
    lp = PathLP(network)
    active: dict[str, Request] = {}
    for _, batch in _batches(events, times):
        for _, request, arrives in batch:
            if arrives:
                active[request.id] = request
            else:
                del active[request.id]
        yield lp.solve(active.values(), gap=GAP).upper_bound


def measure(
    replay: Replay,
    events: Sequence[Event],
    times: Sequence[float],
    warm_up: float | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Run:
    """Replay a trace, noting the state at ``times`` and along the way. ``advance`` is told of the events done."""
    started, engine = time.process_time(), replay.engine
    resources = engine.network.resources
    groups = [[i for i, each in enumerate(resources) if each.kind == kind] for kind in ("link", "server")]
    nodes, links = engine.network.nodes, engine.network.links
    core = [i for i in groups[0] if all(nodes[end].kind == "switch" for end in links[resources[i].name].ends)]
    groups[0] = core or groups[0]
    points = {}
    waits: list[float] = []
    since: dict[str, tuple[int, float]] = {}
    for moment, batch in _batches(events, sorted({*times, *moments(events, _CURVE_POINTS), events[-1].t})):
        for event in batch:
            if event.arrives and (warm_up is None or event.t >= warm_up):
                since[event.request.id] = len(waits), event.t
                waits.append(math.inf)
            for entry in replay.step(event):
                if entry.id in since:
                    index, arrived = since.pop(entry.id)
                    waits[index] = event.t - arrived
        advance(len(batch))
        loads, waiting = engine.loads, len(engine.standby)
        used = [sum(loads[i] for i in group) / (sum(resources[i].capacity for i in group) or 1) for group in groups]
        points[moment] = Point(moment, engine.benefit, len(engine.entries) - waiting, waiting, *used)
    return Run(points, waits, time.process_time() - started)


def summarize(run: Run, optimum: dict[float, float]) -> Summary:
    """Return a run's figures, given OPT_f at the sampled moments. Waits are of the requests that were accepted."""
    points = [run.points[t] for t in optimum]
    benefit, best = statistics.fmean(point.benefit for point in points), statistics.fmean(optimum.values())
    waits = sorted(wait for wait in run.waits if wait < math.inf)
    return Summary(
        benefit,
        benefit / best if best else 1,
        min((point.benefit / optimum[point.t] for point in points if optimum[point.t]), default=1),
        statistics.fmean(point.link_utilisation for point in points),
        statistics.fmean(point.server_utilisation for point in points),
        len(waits) / len(run.waits) if run.waits else 1,
        statistics.fmean(waits or [0]),
        waits[math.ceil(0.95 * len(waits)) - 1] if waits else 0,
        run.seconds,
    )


def _batches(events: Sequence[Event], times: Sequence[float]) -> Iterator[tuple[float, Sequence[Event]]]:
    """Yield each time, with the events up to and including it that have not been yielded yet."""
    done = 0
    for moment in times:
        start, done = done, bisect_right(events, moment, done, key=lambda event: event.t)
        yield moment, events[start:done]
