"""Measures policies on one trace, against OPT_f at evenly spaced moments."""

from __future__ import annotations

import math
import statistics
import time
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from ryu_app.admission.optimum.path_lp import PathLP
from ryu_app.admission.state.retry_order import RetryOrder
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.plugins import find_policy, split_lending
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import Event

GAP = 2e-3  # OPT_f is taken from above, to within this share, so no ratio flatters a policy
_CURVE_POINTS = 400


class Point(NamedTuple):
    """A policy's state at one moment. Utilisations run from 0 to 1. They and ``benefit`` include loans."""

    t: float
    benefit: float
    accepted: int
    standby: int
    link_utilisation: float
    server_utilisation: float
    borrowed_benefit: float


class Run(NamedTuple):
    """One policy on one trace."""

    points: dict[float, Point]
    waits: list[float]  # for each request that arrived after the warm-up; infinite if it was never accepted
    seconds: float
    recalls: float  # for each event after the warm-up
    mean_loan: float  # the time on loan after the warm-up, over the loans given in that time
    held: dict[float, list[Request]]  # the active requests at each sampled moment when a refusal had left one behind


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
    accepted_of_optimum: float  # ``of_optimum`` without the loans
    recalls: float
    mean_loan: float


def replay_under(policy: str, network: Network, retry_order: RetryOrder) -> Replay:
    """Return a replay under the policy that ``--policy`` names, perhaps with "+lend". Raises InputError."""
    name, lend = split_lending(policy)
    return Replay(network, find_policy(name), retry_order, lend)


def moments(events: Sequence[Event], count: int, start: float | None = None) -> list[float]:
    """Return the middles of ``count`` equal spans from ``start`` to the trace's end. Raises InputError."""
    if not events:
        raise InputError("trace", "has no events")
    first, last = events[0].t if start is None else max(start, events[0].t), events[-1].t
    if first > last:
        raise InputError("--warm-up", f"is after the trace's last event, at t = {last}")
    return sorted({first + (last - first) * (index + 0.5) / count for index in range(count)})


def optima(network: Network, events: Sequence[Event], times: Sequence[float]) -> Iterator[float]:
    """Return, one by one, OPT_f of the requests that are active at each of ``times``."""
    lp = PathLP(network)
    return (lp.solve(active, gap=GAP).upper_bound for active in active_requests(events, times))


def active_requests(events: Sequence[Event], times: Sequence[float]) -> Iterator[Collection[Request]]:
    """Yield the requests that are active at each of ``times``, in the versions that the trace wishes for."""
    active: dict[str, Request] = {}
    for _, batch in _batches(events, times):
        for event in batch:
            if event.departs:
                del active[event.request.id]
            else:
                active[event.request.id] = event.request
        yield list(active.values())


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
    points, held, sampled = {}, {}, set(times)
    waits: list[float] = []
    since: dict[str, tuple[int, float]] = {}
    counted = recalls = loans = borrowers = 0
    on_loan, last = 0.0, max(events[0].t, -math.inf if warm_up is None else warm_up)
    for moment, batch in _batches(events, sorted({*times, *moments(events, _CURVE_POINTS), events[-1].t})):
        for event in batch:
            if event.arrives and (warm_up is None or event.t >= warm_up):
                since[event.request.id] = len(waits), event.t
                waits.append(math.inf)
            for entry in replay.step(event):
                if entry.id in since:
                    index, arrived = since.pop(entry.id)
                    waits[index] = event.t - arrived
            if engine.loans:
                if event.t >= last:
                    on_loan, last = on_loan + borrowers * (event.t - last), event.t
                    counted, recalls, loans = counted + 1, recalls + len(replay.recalled), loans + len(replay.lent)
                borrowers = len(engine.loans.borrowers)
        advance(len(batch))
        if replay.behind and moment in sampled:
            held[moment] = [entry.request for entry in engine.entries.values()]
        loads = [firm + lent for firm, lent in zip(engine.loads, engine.borrowed_loads, strict=True)]
        waiting, borrowed = len(engine.standby), engine.borrowed_benefit
        used = [sum(loads[i] for i in group) / (sum(resources[i].capacity for i in group) or 1) for group in groups]
        accepted = len(engine.entries) - waiting
        points[moment] = Point(moment, engine.benefit + borrowed, accepted, waiting, used[0], used[1], borrowed)
    return Run(points, waits, time.process_time() - started, recalls / (counted or 1), on_loan / (loans or 1), held)


def covering(network: Network, optimum: dict[float, float], runs: Iterable[Run]) -> dict[float, float]:
    """Return the greater, at each moment, of ``optimum`` and OPT_f of the versions that any run holds.

    A policy that refuses an update serves an older version, which may be worth more than the one wished for.
    """
    lp, highest = PathLP(network), dict(optimum)
    for run in runs:
        for moment, requests in run.held.items():
            highest[moment] = max(highest[moment], lp.solve(requests, gap=GAP).upper_bound)
    return highest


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
        (benefit - statistics.fmean(point.borrowed_benefit for point in points)) / best if best else 1,
        run.recalls,
        run.mean_loan,
    )


def _batches(events: Sequence[Event], times: Sequence[float]) -> Iterator[tuple[float, Sequence[Event]]]:
    """Yield each time, with the events up to and including it that have not been yielded yet."""
    done = 0
    for moment in times:
        start, done = done, bisect_right(events, moment, done, key=lambda event: event.t)
        yield moment, events[start:done]
