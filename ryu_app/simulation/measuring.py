"""Replays a trace under one policy, and records all that the metrics are worked out from."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ryu_app.admission.engine import Engine
from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.simulation.optimum_over_time import Snapshot, batches, moments
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.trace import Event, Outage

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


@dataclass
class Run:
    """One policy on one trace. All but ``points``, ``held`` and ``seconds`` leave the warm-up out."""

    points: dict[float, Point] = field(default_factory=dict)
    held: dict[float, Snapshot] = field(default_factory=dict)  # at each sampled moment when an update stood refused
    seconds: float = 0
    arrivals: int = 0
    accepted_at_once: int = 0
    waits: list[float] = field(default_factory=list)  # this and the next two: of each request, when first accepted
    hops: list[float] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)  # empty if the network has no delays
    decisions: int = 0
    decision_seconds: float = 0
    failures: int = 0
    displaced: int = 0
    loans: int = 0
    recalls: int = 0
    time_on_loan: float = 0


def measure(
    replay: Replay,
    events: Sequence[Event | Outage],
    times: Sequence[float],
    warm_up: float | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Run:
    """Replay a trace, noting the state at ``times`` and along the way. ``advance`` is told of the events done."""
    started, engine, sampled = time.process_time(), replay.engine, set(times)
    recorder = _Recorder(replay, max(events[0].t, -math.inf if warm_up is None else warm_up))
    run, groups = recorder.run, _measured_resources(engine.network)
    for moment, batch in batches(events, sorted({*times, *moments(events, _CURVE_POINTS), events[-1].t})):
        for event in batch:
            recorder.step(event)
        advance(len(batch))
        if replay.behind and moment in sampled:
            run.held[moment] = Snapshot([entry.request for entry in engine.entries.values()], replay.down)
        run.points[moment] = _point(moment, engine, *groups)
    run.seconds = time.process_time() - started
    return run


class _Recorder:
    """Steps a replay, and counts what happens from the time ``start`` on."""

    def __init__(self, replay: Replay, start: float) -> None:
        self.run = Run()
        self._replay = replay
        self._counted_until = start
        self._arrived: dict[str, float] = {}  # when those arrived that are counted, and have yet to be accepted

    def step(self, event: Event | Outage) -> None:
        run, replay, loans = self.run, self._replay, self._replay.engine.loans
        borrowers = len(loans.borrowers) if loans else 0
        accepted = replay.step(event)
        if event.t < self._counted_until:
            return
        run.time_on_loan += borrowers * (event.t - self._counted_until)
        self._counted_until = event.t
        run.loans += len(replay.lent)
        run.recalls += len(replay.recalled)
        if replay.seconds is not None:
            run.decisions += 1
            run.decision_seconds += replay.seconds
        if isinstance(event, Outage):
            run.failures += event.fails
            run.displaced += len(replay.displaced)
        elif event.arrives:
            self._arrived[event.request.id] = event.t
            run.arrivals += 1
            run.accepted_at_once += any(entry.id == event.request.id for entry in accepted)
        for entry in accepted:
            if entry.id in self._arrived:
                run.waits.append(event.t - self._arrived.pop(entry.id))
                self._note_walk(entry)

    def _note_walk(self, entry: Entry) -> None:
        if walk := entry.route:  # a request that only drops has none
            self.run.hops.append(statistics.fmean(share.hops for share in walk.shares))
            if self._replay.engine.network.has_delays:
                self.run.delays.append(statistics.fmean(share.delay for share in walk.shares))


def _measured_resources(network: Network) -> tuple[list[int], list[int]]:
    """Return the indices of the links between switches (of all links, if there are none), and of the servers."""
    links, servers = (
        [index for index, each in enumerate(network.resources) if each.kind == kind] for kind in ("link", "server")
    )
    ends = {index: network.links[network.resources[index].name].ends for index in links}
    core = [index for index in links if all(network.nodes[end].kind == "switch" for end in ends[index])]
    return core or links, servers


def _point(moment: float, engine: Engine, links: list[int], servers: list[int]) -> Point:
    loads = [firm + lent for firm, lent in zip(engine.loads, engine.borrowed_loads, strict=True)]

    def utilisation(group: list[int]) -> float:
        return sum(loads[i] for i in group) / (sum(engine.network.resources[i].capacity for i in group) or 1)

    waiting, borrowed = len(engine.standby), engine.borrowed_benefit
    accepted, benefit = len(engine.entries) - waiting, engine.benefit + borrowed
    return Point(moment, benefit, accepted, waiting, utilisation(links), utilisation(servers), borrowed)
