"""The paper's two results, measured: its guarantee, and the lower bound. ``paper_report`` draws them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ryu_app.model.network import Network
from ryu_app.model.topology import parse_network
from ryu_app.simulation.adversary import nested_trace, phase_ends, rising_trace
from ryu_app.simulation.contenders import Contender, labels
from ryu_app.simulation.generation import generate_trace
from ryu_app.simulation.importer import import_topology
from ryu_app.simulation.measuring import measure
from ryu_app.simulation.optimum_over_time import optima
from ryu_app.simulation.options import Note
from ryu_app.simulation.theorem import Coverage
from ryu_app.simulation.trace import Event, parse_trace
from ryu_app.simulation.workload import Line

MAX_DOUBLINGS = 10
_CAPACITY = 64  # of a line's links. It is above 3 k Phi for all those doublings, so a demand of 1 is small
_STAGES = 4  # k, for chains of three functions
_SAMPLES = 24
_OVERLOAD: dict[str, Any] = {"load": 3, "duration": 2}
GUARANTEE_TRACES: dict[str, dict[str, Any]] = {
    "random, equal benefits": _OVERLOAD | {"spread": 1},
    "random, benefits 1 to 100": _OVERLOAD | {"spread": 100},
    "rising benefits": {"kind": "rising"},
    "nested paths": {"kind": "nested"},
}
SIZES = ("n", "bmax")  # what the lower bound grows with


class Shares(NamedTuple):
    """Each policy's benefit over OPT_f, after some of one trace's events."""

    events: list[int]  # how many had happened
    by_policy: dict[str, list[float]]
    coverage: Coverage


def guarantee(source: str, contenders: Sequence[Contender], note: Note) -> Iterator[tuple[str, Shares]]:
    """Yield each of ``GUARANTEE_TRACES`` with its shares, on an imported network. Raises InputError."""
    network = parse_network(import_topology(source, note=note) | {"admission": {"max_stages": _STAGES}})
    for name, options in GUARANTEE_TRACES.items():
        lines = generate_trace(network, within_theorem=True, **options)
        if "kind" in options:
            events = _arrivals(lines, network)
            times = phase_ends(events)
        else:
            events, times = parse_trace(lines, network), []
        times += [events[(len(events) - 1) * step // _SAMPLES].t for step in range(_SAMPLES + 1)]
        yield name, _shares(network, events, times, contenders)


def lower_bound(doublings: int, contenders: Sequence[Contender]) -> Iterator[tuple[tuple[str, int], Shares]]:
    """Yield the shares at the end of each phase, as n and then bmax doubles, by that name and its logarithm.

    These are the paper's terms: k is 1, demands are 1 and benefits are whole numbers, so prices are its formulas.
    """
    for size in SIZES:
        for doubled in range(1, doublings + 1):
            if size == "n":
                network = _line(links=2**doubled, bmax=1)
                lines = nested_trace(network, bandwidth=1, max_pieces=2**doubled)
            else:
                network = _line(links=1, bmax=2**doubled)
                lines = rising_trace(network, bandwidth=1)
            events = _arrivals(lines, network)
            yield (size, doubled), _shares(network, events, phase_ends(events), contenders)


def least_ratio(doublings: int) -> float:
    """Return the lowest competitive ratio that any online algorithm has against ``doublings`` + 1 phases.

    To hold a share c of OPT_f after each phase, it must give c of the capacity to the first and c / 2 to each other.
    """
    return 1 + doublings / 2


def _line(links: int, bmax: int) -> Network:
    """Return switches in a row. Each has a host, on a link so wide that it costs next to nothing."""
    numbers = range(links + 1)
    return parse_network(
        {
            "nodes": {f"s{n}": {"kind": "switch"} for n in numbers} | {f"h{n}": {"kind": "host"} for n in numbers},
            "links": [{"ends": [f"s{n}", f"s{n + 1}"], "capacity": _CAPACITY} for n in range(links)]
            + [{"ends": [f"h{n}", f"s{n}"], "capacity": 10**9} for n in numbers],
            "admission": {"max_stages": 1, "min_density": 1, "max_density": bmax},
        }
    )


def _arrivals(lines: Iterable[Line], network: Network) -> list[Event]:
    return parse_trace((line for line in lines if "arrive" in line), network)


def _shares(network: Network, events: list[Event], times: list[float], contenders: Sequence[Contender]) -> Shares:
    replays = [contender.start(network) for contender in contenders]
    times = sorted(set(times))
    optimum = dict(zip(times, optima(network, events, times), strict=True))
    by_policy = {}
    for label, replay in zip(labels(contenders, replays), replays, strict=True):
        points = measure(replay, events, times).points
        by_policy[label] = [points[t].benefit / best if best else 1 for t, best in optimum.items()]
    counts = [sum(event.t <= t for event in events) for t in times]
    return Shares(counts, by_policy, max(replays, key=lambda replay: replay.closeness_to_paper).coverage)
