"""Finds the links, functions and gateways that are silent: they passed probes, and now pass none, with ports up.

A probe that is merely late proves nothing, since the controller or a switch may be busy. So once one is missed, probes
go in rounds, and each round has a *witness* at either end: a frame that the switch runs through its own table, as if it
had come in by that port. It takes the rule, the meter and the queues that a probe would, and only the link or function
is left out. A round is lost only if its witnesses came back, and the port's counters show no traffic getting through.
"""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ryu_app.admission.state.outages import Part
from ryu_app.rules.ports import Port
from ryu_app.switches import openflow
from ryu_app.switches.health import Health
from ryu_app.switches.session import Answer, Session
from ryu_app.switches.switch import Switch

_LOG = logging.getLogger("pathfold")
TICK = 0.2  # seconds
_TICKS_PER_PROBE = 5
_MOST_PER_TICK = 200  # routine probes; a larger network is probed less often
_ROUNDS_TO_LOSE = 7
_TICKS_PER_ROUND = 10  # at most; one whose witnesses have not come by then is made again
_PROBES_TO_MISS = 6  # before a way that has never passed one is called quiet
_BUSY_PACKETS, _BUSY_SHARE = 20, 0.25  # received during the lost rounds, or this much of the capacity, excuse them


class Way(NamedTuple):
    """One direction of a link, the way through a function, or the way to a gateway and back."""

    part: Part
    start: Port
    end: Port
    probes: tuple[bytes, ...]  # those of a round; the first is also the routine one
    witness: bytes
    capacity: float  # Mbit/s
    delay: float  # ms

    @property
    def witnessed_at(self) -> tuple[Port, ...]:
        """The ports that have a rule for its witness."""
        return tuple({self.start, self.end}) if self.part[0] == "link" else (self.end,)


class _Round(NamedTuple):
    tick: int
    session: Session
    counters: Answer


@dataclass(slots=True)
class _Watch:
    way: Way
    passes: bool = False  # it has passed a probe in this run, and has not been silent since
    missed: int = 0  # routine probes since the last that passed
    lost: int = 0  # rounds
    round: _Round | None = None
    received: tuple[int, int] | None = None  # packets and bytes at its end, when the lost rounds began

    def start_over(self) -> None:
        if under_way := self.round:
            under_way.session.abandon(under_way.counters)
        self.missed, self.lost, self.round, self.received = 0, 0, None, None


class Liveness:
    """``proven`` are the parts that have passed probes, and ``silent`` those of them that have stopped.

    ``on_change`` is called when either changes, before ``health`` hears of it.
    """

    def __init__(self, health: Health, on_change: Callable[[], None], pause: Callable[[], None]) -> None:
        self._health = health
        self._on_change = on_change
        self._pause = pause
        self._lock = threading.Lock()
        self._ticks = 0
        self._watches: dict[tuple[Part, Port], _Watch] = {}  # by its part, and the port at which its probes arrive
        self._of_part: dict[Part, list[_Watch]] = {}
        self._witnessed: dict[Port, int] = {}  # the tick in which a witness last came from there
        self._resting: frozenset[Part] = frozenset()
        self.proven: set[Part] = set()
        self.silent: set[Part] = set()

    def load(self, ways: Iterable[Way], changed: Collection[Part]) -> None:
        """Watch other ways. What was known of the ``changed`` parts no longer holds."""
        with self._lock:
            old, self._watches, self._of_part = self._watches, {}, {}
            for way in ways:
                before = old.get((way.part, way.end)) if way.part not in changed else None
                self._watches[way.part, way.end] = watch = _Watch(way, bool(before and before.passes))
                self._of_part.setdefault(way.part, []).append(watch)
            self._witnessed = {end: 0 for _, end in self._watches}
            for watch in old.values():
                watch.start_over()
            self._know(self.proven - set(changed), self.silent - set(changed))

    def recall(self, proven: set[Part], silent: set[Part]) -> None:
        """Take what an earlier run knew. A part that was silent then stays so until it passes a probe."""
        with self._lock:
            self._know(proven, silent & proven)

    def passed(self, part: Part, end: Port) -> None:
        """Take a probe that has arrived where it should."""
        with self._lock:
            if watch := self._watches.get((part, end)):
                watch.start_over()
                watch.passes = True
                if (part in self.silent or part not in self.proven) and all(w.passes for w in self._of_part[part]):
                    self._know(self.proven | {part}, self.silent - {part})

    def set_resting(self, parts: frozenset[Part]) -> None:
        """Take the functions on demand that are not running. Only ``check`` probes those, and none is silent."""
        with self._lock:
            self._resting = parts
            for watch in (watch for part in parts for watch in self._of_part.get(part, ())):
                watch.start_over()
                watch.passes = False
            self._know(self.proven, self.silent - parts)

    def check(self, part: Part, switches: Mapping[int, Switch]) -> bool:
        """Return whether a resting function has passed a probe, or gets none. If not, probe it."""
        waiting = [watch.way for watch in self._of_part.get(part, ()) if not watch.passes]
        for way in waiting:
            if (switch := switches.get(way.start[0])) and switch.usable and (session := switch.session):
                session.send_frame(way.start[1], way.probes[0])
        return not waiting

    def witnessed(self, port: Port) -> None:
        """Take a witness."""
        if port in self._witnessed:
            self._witnessed[port] = self._ticks

    def quiet(self, part: Part, end: Port) -> bool:
        """Return whether no probe gets to a port, whether or not any ever did."""
        watch = self._watches.get((part, end))
        return bool(watch and (watch.missed > _PROBES_TO_MISS or (part in self.silent and not watch.passes)))

    def greet(self, dpid: int, switches: Mapping[int, Switch]) -> None:
        """Probe now what a switch has that is not known to work."""
        for way in [watch.way for watch in self._watches.values() if dpid in (watch.way.start[0], watch.way.end[0])]:
            if (way.part in self.silent or way.part not in self.proven) and (ends := self._sessions(way, switches)):
                ends[way.start[0]].send_frame(way.start[1], way.probes[0])

    def tick(self, switches: Mapping[int, Switch]) -> None:
        """Judge the rounds that have ended, and send what is due. Time between calls counts for nothing."""
        self._ticks += 1
        watches = list(self._watches.values())
        period = max(_TICKS_PER_PROBE, math.ceil(len(watches) / _MOST_PER_TICK))
        for turn, watch in enumerate(watches, self._ticks):
            way = watch.way
            suspect = watch.missed and way.part in self.proven and way.part not in self.silent
            if suspect or turn % period == 0:
                self._pause()
                if not (sessions := self._sessions(way, switches)):
                    with self._lock:
                        watch.start_over()
                elif suspect:
                    self._examine(watch, sessions)
                else:
                    with self._lock:
                        watch.passes &= not watch.missed
                        watch.missed += 1
                    sessions[way.start[0]].send_frame(way.start[1], way.probes[0])

    def _sessions(self, way: Way, switches: Mapping[int, Switch]) -> dict[int, Session] | None:
        """Return the connections to a way's switches, if its probes have all that they need to pass."""
        if way.part in self._resting:
            return None
        sessions = {}
        for port in (way.start, way.end):
            switch = switches.get(port[0])
            if not (switch and (session := switch.session) and switch.usable and self._health.state(port)):
                return None
            sessions[port[0]] = session
        return sessions

    def _examine(self, watch: _Watch, sessions: Mapping[int, Session]) -> None:
        way = watch.way
        with self._lock:
            if last := watch.round:
                seen = all(self._witnessed.get(port, 0) >= last.tick for port in way.witnessed_at)
                if seen and last.counters.complete:
                    self._count(watch, last.counters)
                elif self._ticks < last.tick + _TICKS_PER_ROUND:
                    return
                last.session.abandon(last.counters)
                watch.round = None
            if self._watches.get((way.part, way.end)) is watch and self._has_failed(watch):
                _LOG.warning("%s %s has stopped passing probes", *way.part)
                watch.start_over()
                watch.passes = False
                self._know(self.proven, self.silent | {way.part})
                return
        for probe in way.probes:
            sessions[way.start[0]].send_frame(way.start[1], probe)
        for dpid, port in way.witnessed_at:
            sessions[dpid].send_frame(openflow.OFPP_TABLE, way.witness, in_port=port)
        session = sessions[way.end[0]]
        counters = session.ask(openflow.port_counters_question(way.end[1]))
        with self._lock:
            if watch.missed:  # else a probe has passed meanwhile
                watch.round = _Round(self._ticks, session, counters)

    def _has_failed(self, watch: _Watch) -> bool:
        """Return whether a way has lost enough rounds. A bonded gateway must have lost them on each leg that is up."""
        way = watch.way
        legs = self._of_part[way.part] if way.part[0] == "node" else [watch]
        needed = _ROUNDS_TO_LOSE + way.delay / 1000 / TICK
        return all(leg.lost >= needed for leg in legs if leg is watch or self._health.state(leg.way.end) is not False)

    def _count(self, watch: _Watch, counters: Answer) -> None:
        """Count a round as lost, unless the way is so full that it may have had no room for probes."""
        now, before = openflow.port_received(b"".join(counters.parts)), watch.received
        watch.lost += 1
        if now and before:
            full = watch.way.capacity * 1e6 / 8 * TICK * watch.lost
            if now[0] - before[0] >= _BUSY_PACKETS or now[1] - before[1] >= _BUSY_SHARE * full:
                watch.lost, before = 0, None
        watch.received = before or now

    def _know(self, proven: set[Part], silent: set[Part]) -> None:
        proven, silent = proven & self._of_part.keys(), silent & self._of_part.keys()
        if (proven, silent) != (self.proven, self.silent):
            self.proven, self.silent = proven, silent
            self._on_change()
            self._health.set_silent(frozenset(silent))
