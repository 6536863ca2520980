"""OPT_f at chosen moments of a trace.

It is taken over the requests that the trace has active, whatever a policy did with them. So it is the same with a
queue and without, and the two can be compared.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ryu_app.admission.optimum.path_lp import PathLP
from ryu_app.admission.state.instances import ALL_UP
from ryu_app.admission.state.outages import KINDS, Outages
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.simulation.trace import Event, Outage

GAP = 2e-3  # OPT_f is taken from above, to within this share, so no ratio flatters a policy


class Snapshot(NamedTuple):
    """The requests that are active at one moment, and the names of what is down."""

    requests: Collection[Request]
    down: frozenset[str]


class OptimumSolver:
    """Solves one snapshot after another. Each starts from the last solution, unless other parts are down."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._lp = PathLP(network)

    def solve(self, snapshot: Snapshot) -> float:
        """Return OPT_f on what is up."""
        network = self._network
        outages = Outages(frozenset((kind, name) for name in snapshot.down for kind in KINDS))
        if (unavailable := outages.resources(network)) != self._lp.without:
            self._lp = PathLP(network, unavailable)
        instances = ALL_UP.after(network, unavailable, outages.instances(network))
        return self._lp.solve(map(instances.narrow, snapshot.requests), gap=GAP).upper_bound


def moments(events: Sequence[Event | Outage], count: int, start: float | None = None) -> list[float]:
    """Return the middles of ``count`` equal spans from ``start`` to the trace's end. Raises InputError."""
    if not events:
        raise InputError("trace", "has no events")
    first, last = events[0].t if start is None else max(start, events[0].t), events[-1].t
    if first > last:
        raise InputError("--warm-up", f"is after the trace's last event, at t = {last}")
    return sorted({first + (last - first) * (index + 0.5) / count for index in range(count)})


def optima(network: Network, events: Sequence[Event | Outage], times: Sequence[float]) -> Iterator[float]:
    """Return, one by one, OPT_f at each of ``times``."""
    return map(OptimumSolver(network).solve, snapshots(events, times))


def snapshots(events: Sequence[Event | Outage], times: Sequence[float]) -> Iterator[Snapshot]:
    """Yield the trace's state at each of ``times``, with the requests in the versions that it wishes for."""
    active: dict[str, Request] = {}
    down: frozenset[str] = frozenset()
    for _, batch in batches(events, times):
        for event in batch:
            if isinstance(event, Outage):
                down = event.down
            elif event.departs:
                del active[event.request.id]
            else:
                active[event.request.id] = event.request
        yield Snapshot(list(active.values()), down)


def batches(
    events: Sequence[Event | Outage], times: Sequence[float]
) -> Iterator[tuple[float, Sequence[Event | Outage]]]:
    """Yield each time, with the events up to and including it that have not been yielded yet."""
    done = 0
    for moment in times:
        start, done = done, bisect_right(events, moment, done, key=lambda event: event.t)
        yield moment, events[start:done]
