"""The tree of links that carries unmatched traffic where switches form loops.

A link passes unmatched frames only while both its ends are open. The invariant is that the links which may pass them
form no loop: a link is opened only if every other way between its switches has an end that is confirmed to be blocked.
An end that has not been read, or whose switch has not confirmed, counts as open.

Nothing is stored. The switches' rules say which ends are open, so a new controller carries on with the same tree.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping

from ryu_app.model.network import Link, Network
from ryu_app.rules.flows import OFPP_NORMAL, Rule, output
from ryu_app.rules.loops import Cable, looped_cables
from ryu_app.rules.pipeline import DROP_PRIORITY, ENTRY_TABLE, LEARNING_TABLE
from ryu_app.rules.ports import Port
from ryu_app.switches import openflow

_LOG = logging.getLogger("pathfold")
# Seconds.
TICK = 0.1  # between two looks at the links
_CACHE_LAG = 0.05  # after a switch has confirmed that a port is blocked, for its flow cache to follow
_PROBATION = 30.0  # after a failure, in which a link replaces none that works


class SpanningTree:
    """Says which ports are blocked. Audits take that to the switches, and report back. For the reconciler's thread."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._network: Network
        self.cables: Mapping[Cable, Link] = {}
        self._ends: dict[int, set[Port]] = {}  # of the cables, by dpid
        self._read: set[Port] = set()
        self._open: set[Port] = set()  # those that are open, or are to be
        self._sent: dict[int, frozenset[Port]] = {}  # by dpid: the ends that its last audit had blocked
        self._confirmed: dict[Port, float] = {}  # the ends that are known to be blocked, and since when
        self._failed: dict[Cable, float] = {}  # when each was last seen to be down
        self._chosen: list[Cable] = []
        self._formed = False
        self._news = False
        self._facts: object = None  # those that the last choice was made from

    @property
    def ready(self) -> bool:
        """Whether the switches have been sent a whole tree since the start, or need none. For any thread."""
        return self._formed or not self.cables

    def load(self, network: Network) -> None:
        """Take another network. What is known of a port holds while it is an end of the same cable."""
        cables = looped_cables(network)
        kept = {end for cable in cables.keys() & self.cables.keys() for end in cable}
        self._network, self.cables, self._ends, self._news = network, cables, {}, True
        for cable in cables:
            for end in cable:
                self._ends.setdefault(end[0], set()).add(end)
        self._read &= kept
        self._open &= kept
        self._confirmed = {end: since for end, since in self._confirmed.items() if end in kept}

    def audit(self, dpid: int, flows: Mapping[openflow.FlowKey, openflow.Flow]) -> frozenset[Port]:
        """Take the rules that a switch has, and return the blocked ports that its audit is to go by.

        Those are all the blocked ports, or none for a switch that is on no loop, to which they make no difference.
        """
        unread = self._ends.get(dpid, set()) - self._read
        self._open |= {end for end in unread if _is_open(end, flows)}
        self._read |= unread
        self._news |= bool(unread)
        self._sent[dpid] = self._blocked() if dpid in self._ends else frozenset()
        return self._sent[dpid]

    def confirm(self, dpid: int) -> None:
        """Take it that a switch has all the rules that its last audit sent."""
        for end in (self._ends.get(dpid, set()) & self._read & self._sent.get(dpid, set())) - self._open:
            self._confirmed.setdefault(end, self._clock())

    def update(self, reachable: Collection[int], is_down: Callable[[Cable, Link], bool]) -> list[int]:
        """Block the links that have left the tree, and open those that can be. Return the switches to audit."""
        now = self._clock()
        down = {cable for cable, link in self.cables.items() if is_down(cable, link)}
        self._failed = {cable: at for cable, at in self._failed.items() if now < at + _PROBATION}
        self._failed |= dict.fromkeys(down, now)
        changeable = {end for end in self._read if end[0] in reachable}
        shut = {end for end, since in self._confirmed.items() if now >= since + _CACHE_LAG}
        facts = down, set(self._failed), changeable, shut
        if self._news or facts != self._facts:
            self._facts, self._news = facts, False
            self._chosen = self._choose(down, changeable)
            self._follow(self._chosen, changeable, shut)
        blocked = self._blocked()
        behind = [dpid for dpid in self._ends if self._sent.get(dpid) != blocked]
        self._formed |= not behind and all(map(blocked.isdisjoint, self._chosen))
        return [dpid for dpid in behind if dpid in self._sent]

    def _blocked(self) -> frozenset[Port]:
        return frozenset(end for cable in self.cables for end in cable if end not in self._open)

    def _follow(self, tree: list[Cable], changeable: set[Port], shut: set[Port]) -> None:
        self._open -= changeable - {end for cable in tree for end in cable}
        may_pass = [cable for cable in self.cables if shut.isdisjoint(cable)]
        waiting = [cable for cable in tree if not shut.isdisjoint(cable) and self._read.issuperset(cable)]
        for cable in _without_loops(waiting, beside=may_pass):
            _LOG.info("link %s now carries unmatched traffic", self.cables[cable].id)
            self._open.update(cable)
            for end in cable:
                self._confirmed.pop(end, None)

    def _choose(self, down: set[Cable], changeable: set[Port]) -> list[Cable]:
        """Return the best tree. A link in use gives way only to a better one, and only if all switches can be told."""
        closed = self._read - self._open
        in_use = {cable for cable in self.cables if closed.isdisjoint(cable) and not self._open.isdisjoint(cable)}
        can_open = changeable | self._open
        all_reachable = len(changeable) == 2 * len(self.cables)

        def rank(cable: Cable) -> tuple[float, ...]:
            link, used = self.cables[cable], cable in in_use
            if used and not all_reachable:
                return (-math.inf, len(changeable.intersection(cable)))
            on_probation = cable in self._failed and not used
            to_a_machine = any(self._network.nodes[end].kind != "switch" for end in link.ends)
            return on_probation, to_a_machine, link.last_resort, -link.capacity, not used

        usable = (c for c in self.cables if c not in down and (c in in_use or can_open.issuperset(c)))
        return _without_loops(sorted(usable, key=rank))


def _without_loops(cables: Iterable[Cable], beside: Iterable[Cable] = ()) -> list[Cable]:
    """Return the cables that close no loop with the earlier ones and those ``beside`` them: Kruskal's algorithm."""
    from networkx.utils import UnionFind  # which is slow to import

    joined, taken = UnionFind(), []
    for one, other in beside:
        joined.union(one[0], other[0])
    for one, other in cables:
        if joined[one[0]] != joined[other[0]]:
            joined.union(one[0], other[0])
            taken.append((one, other))
    return taken


def _is_open(end: Port, flows: Mapping[openflow.FlowKey, openflow.Flow]) -> bool:
    """Return whether a switch's rules bridge what comes in by a port. Handing it to another app's table is not that."""
    drop = Rule(end[0], ENTRY_TABLE, DROP_PRIORITY, (("in_port", end[1]),), 0)
    flow = flows.get(openflow.flow_key(drop))
    ways = drop._replace(goto=LEARNING_TABLE), drop._replace(actions=(output(OFPP_NORMAL),))
    return flow is not None and any(flow.instructions == openflow.instructions(way, False) for way in ways)
