"""The delay of a walk, from source to sink. Sums are made in whole nanoseconds, so 0.1 + 0.2 ms is within 0.3 ms."""

from __future__ import annotations

from collections.abc import Iterable

from ryu_app.model.fields import tidy
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

NANOSECONDS = 10**6  # in one ms


def to_nanoseconds(delay: float) -> int:
    """Return ms in whole nanoseconds."""
    return round(delay * NANOSECONDS)


def _total(delays: Iterable[float]) -> float:
    return tidy(sum(map(to_nanoseconds, delays)) / NANOSECONDS)


def walk_delay(network: Network, realization: Realization) -> float:
    """Return the ms over a realization's links and functions. Taps get a copy, so they add nothing."""
    links, nodes = network.links, network.nodes
    delays = [links[name].delay for segment in realization.segments for name in segment.links]
    delays += [nodes[stop.node].functions[stop.function].delay for stop in realization.stops if stop.function]
    return _total(delays)


def within_bound(network: Network, request: Request, realization: Realization) -> bool:
    """Return whether a realization keeps to the request's ``max_delay``, if it has one."""
    bound = request.max_delay
    return bound is None or all(walk_delay(network, walk) <= bound for walk in realization.shares)


def timed(network: Network, realization: Realization) -> Realization:
    """Return a realization with the ``delay`` that it has on this network."""
    if realization.others:
        return Realization.of([timed(network, walk) for walk in realization.walks])
    delay = walk_delay(network, realization) if network.has_delays else 0
    return realization if delay == realization.delay else realization._replace(delay=delay)
