"""Gets traffic off a broken walk first, and does the bookkeeping afterwards.

A rollout is careful to lose nothing, which takes two round trips and some thought for each request. A walk over a
failed link has nothing left to lose. So if only its links change, and there is room, the new rules go out at once.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.realization import Segment
from ryu_app.rules import walk
from ryu_app.rules.compiler import request_steps
from ryu_app.rules.connections import is_tracked
from ryu_app.rules.flows import RuleKey
from ryu_app.rules.route import Start, route_of
from ryu_app.switches.deployment import Deployment, Fabric
from ryu_app.switches.handover import Load
from ryu_app.switches.switch import Switch


class _Detour(NamedTuple):
    segments: set[int]  # those that change
    switches: list[Switch]
    more: Load  # what the new walk takes beyond the old


class FastReroute:
    """Serves one commit. ``is_down`` says whether a link is known to have failed."""

    def __init__(self, fabric: Fabric, network: Network, is_down: Callable[[str], bool]) -> None:
        self._fabric = fabric
        self._network = network
        self._is_down = is_down
        self._detours: dict[tuple[tuple[Segment, ...], tuple[Segment, ...]], _Detour | None] = {}
        self._taken: Counter[int] = Counter()  # by the requests sent so far, which are not charged yet

    def send(self, deployment: Deployment, entry: Entry) -> list[RuleKey] | None:
        """Put a request's changed rules in the outboxes and return their keys; None if it needs a whole rollout."""
        old, handover = deployment.entry, self._fabric.handover
        if deployment.rollout or deployment.network is not self._network or not old or old.request is not entry.request:
            return None
        before, after = old.realization, entry.realization
        if not (before and after and before.stops == after.stops and old.allocation[:3] == entry.allocation[:3]):
            return None
        if before.backup or after.backup or is_tracked(entry.request, after) or before.others:  # there is more to it
            return None
        if (walks := (before.segments, after.segments)) not in self._detours:
            self._detours[walks] = self._detour(old, entry)
        detour = self._detours[walks]
        if not detour or any(units + self._taken[each] > handover.room(each) for each, units in detour.more.items()):
            return None
        self._taken.update(detour.more)
        keys, switches = [], self._fabric.switches
        for step, rule in request_steps(self._network, entry, detour.segments):
            in_place = isinstance(step.arrives, Start) or step.arrives % 2 == 0  # a segment's first rule is repointed
            switches[step.dpid].put_rule(deployment, rule if in_place else None, rule)
            keys.append(rule[:4])
        for switch in detour.switches:
            switch.mark()
        return keys

    def _detour(self, old: Entry, new: Entry) -> _Detour | None:
        before, after, network, fabric = old.realization, new.realization, self._network, self._fabric
        assert before
        assert after
        changed = {index for index, (a, b) in enumerate(zip(before.segments, after.segments, strict=True)) if a != b}
        if any(stop.node in network.legs for stop in after.stops):
            return None  # another link to such a stop means other claims
        switches = [fabric.switches[dpid] for dpid in walk.datapaths(network, after)]
        broken = any(self._is_down(link) for index in changed for link in before.segments[index].links)
        if not (broken and all(switch.usable and not switch.queue for switch in switches)):
            return None
        if route_of(network, old.request, before).ending != route_of(network, new.request, after).ending:
            return None  # other requests have a part in it
        had = fabric.handover.load_of(network, old)
        wanted = fabric.handover.load_of(network, new)
        return _Detour(changed, switches, {r: n - had.get(r, 0) for r, n in wanted.items() if n > had.get(r, 0)})
