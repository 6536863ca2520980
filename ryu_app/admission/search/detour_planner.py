"""Finds the detours for a given walk: for each link between switches, the cheapest way round it that has room.

A way round a link always contains a path from the segment before that link to the segment after it, so searching
those paths misses nothing. A detour pays only for the room that it adds to what is set aside already.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection
from functools import cached_property, partial
from heapq import heappop, heappush
from itertools import count
from typing import Literal, NamedTuple

from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.last_resort import LastResorts, avoiding
from ryu_app.admission.state.ledger import UNITS, Ledger, to_units
from ryu_app.model.backup import DETOUR_NUMBERS, Backup, Detour, between_switches, turned_back
from ryu_app.model.delays import to_nanoseconds, walk_delay
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrEdge, PrGraph
from ryu_app.model.realization import Realization, Segment
from ryu_app.model.replies import each_way, opposite_resources
from ryu_app.model.request import Request

_HOP, _FRESH_HOP = 1e-10, 4e-10  # settle ties in price: a hop on room that is set aside already, and one on new room
_FULL, _DOWN, _SMALL = 1e3, 1e6, 1e9  # what a hop counts for when asking what stands in the way
_NODE_STEPS = 4  # of a budget.Budget, for each node that a search settles

_Cost = Callable[[int], float]  # of a hop on a link's resource; infinite if that cannot be done
_Costs = Callable[[float], _Cost]  # for so many Mbit/s
_Arc = tuple[str, str, int]  # a link, the node it leads to, and the resource


class Obstacle(NamedTuple):
    """A link of a walk that can have no detour, and why in words.

    ``kind`` says what would have to change. With ``switch``, no link of that switch can have one.
    """

    segment: int
    link: str
    kind: Literal["topology", "room", "delay"]
    why: str
    switch: str | None = None

    @property
    def message(self) -> str:
        """The link and the cause, as a sentence."""
        return f"link {self.link} has no detour: {self.why}"


class Plan(NamedTuple):
    """A backup, what kept it from being whole, and the (segment, link) whose detour is the dearest."""

    backup: Backup
    obstacles: list[Obstacle]
    dearest: tuple[int, str] | None


def edge_of(graph: PrGraph, walk: Realization, index: int) -> PrEdge:
    """Return a pr-edge that a segment of the walk could stand for."""
    segment, head, vertices = walk.segments[index], walk.stops[index + 1].vertex, graph.vertices
    entering = [e for e in graph.edges if vertices[e.head].name == head]
    direct = [e for e in entering if vertices[e.tail].name == walk.stops[index].vertex]
    fitting = (
        edge
        for edge in (*direct, *entering)
        if edge.demand == segment.demand and all(_allows(edge, link) for link in segment.links)
    )
    return next(fitting, next(iter(direct or entering), PrEdge(0, 0, 0))._replace(demand=segment.demand))


def _allows(edge: PrEdge, link: str) -> bool:
    return link not in edge.avoid and (edge.via is None or link in edge.via)


class DetourPlanner:
    """Plans under a ledger as it is at each call."""

    def __init__(self, network: Network, ledger: Ledger) -> None:
        self.network = network
        self.ledger = ledger
        self.last_resorts = LastResorts(network)

    @cached_property
    def arcs(self) -> dict[str, list[_Arc]]:
        """For each node, the links that leave it towards a node with a switch."""
        network = self.network
        found: dict[str, list[_Arc]] = {name: [] for name in network.nodes}
        for link in network.links.values():
            if all(link.ports):
                for near, far in (link.ends, link.ends[::-1]):
                    found[near].append((link.id, far, network.link_resource[link.id, near]))
        return found

    @cached_property
    def opposite(self) -> dict[int, int]:
        """For each resource of a link, that of its other direction."""
        return opposite_resources(self.network)

    @cached_property
    def switches(self) -> frozenset[str]:
        """The nodes that a detour may pass through."""
        return frozenset(name for name, node in self.network.nodes.items() if node.kind == "switch")

    def plan(self, request: Request, walk: Realization, shun: Collection[str], whole: bool, budget: Budget) -> Plan:
        """Return detours for a request's walk, which is not in the ledger, that keep off the switches in ``shun``.

        A walk that has a backup keeps its detours. With ``whole``, stop at the first obstacle.
        """
        plan = _Draft(self, request, walk, shun, budget, quickest=False).complete(whole)
        if any(obstacle.kind == "delay" for obstacle in plan.obstacles):  # where a link is crossed twice, delays add up
            other = _Draft(self, request, walk, shun, budget, quickest=True).complete(whole)
            return other if len(other.obstacles) < len(plan.obstacles) else plan
        return plan


class _Draft:
    """One backup in the making. With ``quickest``, detours are chosen by delay and not by price."""

    def __init__(
        self,
        planner: DetourPlanner,
        request: Request,
        walk: Realization,
        shun: Collection[str],
        budget: Budget,
        quickest: bool,
    ) -> None:
        self._planner, self._network, self._ledger = planner, planner.network, planner.ledger
        self._graph, self._walk, self._shun, self._quickest = request.graph, walk, shun, quickest
        self._replies, self._bound = request.symmetric, request.max_delay
        self._detours = list(walk.backup.detours) if walk.backup else []
        self._weight = walk.backup.weight if walk.backup else 0.0
        self._spare = self._ledger.spare.copy()
        self._taken = Counter(self._ledger.units(walk))  # by the walk and its detours, beyond what the ledger has
        self._taken.update(self._spare.add(self._ledger.spare_uses(walk)))
        self._delayed: Counter[str] = Counter()  # ns that each cut adds
        if self._bound is not None:
            for detour in self._detours:
                for cut in detour.protects:
                    self._delayed[cut] += self._added_delay(detour, cut)
        self._budget = budget

    def complete(self, whole: bool) -> Plan:
        obstacles: list[Obstacle] = []
        dearest, most = None, -1.0
        covered = {(detour.segment, cut) for detour in self._detours for cut in detour.protects}
        for index, segment in enumerate(self._walk.segments):
            cuts = [x for x in segment.links if (index, x) not in covered and between_switches(self._network, x)]
            edge = edge_of(self._graph, self._walk, index) if cuts else None
            for cut in cuts:
                assert edge
                if whole and obstacles:
                    break
                if isinstance(found := self._protect(index, cut, edge), Obstacle):
                    obstacles.append(found)
                elif (price := self._take(found, cut)) > most:
                    dearest, most = (index, cut), price
        exposed, why = tuple(dict.fromkeys(o.link for o in obstacles)), obstacles[0].message if obstacles else ""
        backup = Backup(self._weight, tuple(self._detours), self._replies, exposed, why, self._walk.reply)
        return Plan(backup, obstacles, dearest)

    def _protect(self, index: int, cut: str, edge: PrEdge) -> Detour | Obstacle:
        """Return a detour for one link, with its number."""
        for switch in self._ledger.without_failover.intersection(self._network.links[cut].ends):
            return Obstacle(index, cut, "topology", f"{switch} has no fast-failover groups", switch)
        return self._planner.last_resorts.sparingly(
            lambda barred: self._cheapest(index, cut, avoiding(edge, barred)),
            lambda found: found.links if isinstance(found, Detour) else None,
        )

    def _cheapest(self, index: int, cut: str, edge: PrEdge) -> Detour | Obstacle:
        """As ``_protect``, on the links that ``edge`` allows."""
        priced = partial(self._priced, cut)
        found = self._search(index, cut, edge, priced)
        if not found:
            return self._obstacle(index, cut, edge, priced)
        if self._quickest or self._too_slow(found, cut):
            found = self._search(index, cut, edge, priced, by_delay=True) or found
            if self._too_slow(found, cut):
                why = f"every way round it that has room would take longer than max_delay, {self._bound:.10g} ms"
                return Obstacle(index, cut, "delay", why)
        return self._numbered(found) or Obstacle(index, cut, "room", "too many of its detours would meet")

    def _priced(self, cut: str, demand: float) -> _Cost:
        """Return what a hop costs while a link is cut."""
        ledger, taken, idle, units = self._ledger, self._taken, self._spare.idle, to_units(demand)
        room, ceiling, price = ledger.room, ledger.ceiling, ledger.price

        def cost(resource: int) -> float:
            fresh = units - idle(resource, cut)
            if room[resource] < 0 or ceiling[resource] < units:
                return math.inf
            if fresh <= 0:
                return _HOP
            if fresh > room[resource] - taken.get(resource, 0):
                return math.inf
            return fresh / UNITS * price[resource] + _FRESH_HOP

        return cost

    def _both_ways(self, demand: float, costs: _Costs) -> _Cost:
        """Return what a hop costs for a segment's packets together with its replies."""
        ahead, back = each_way(self._network, demand, self._walk.reply)
        if not back:
            return costs(ahead)
        packets, replies, opposite = costs(ahead), costs(back), self._planner.opposite
        return lambda resource: packets(resource) + replies(opposite[resource])

    def _search(self, index: int, cut: str, edge: PrEdge, costs: _Costs, by_delay: bool = False) -> Detour | None:
        """Dijkstra's algorithm, from the segment's nodes before the cut to those after it.

        Packets are turned back to the start, and replies to the end, so that is part of the cost.
        """
        network, planner, (demand, nodes, links) = self._network, self._planner, self._walk.segments[index]
        at, resource_of = links.index(cut), network.link_resource
        packets, replies = turned_back(network, demand, self._replies, self._walk.reply)
        one_way, both_ways = costs(packets), self._both_ways(demand, costs)

        def hop(link: str, resource: int, cost: _Cost = both_ways) -> float:
            price = cost(resource)
            return network.links[link].delay + _HOP if by_delay and price < math.inf else price

        starts, ends = {nodes[at]: 0.0}, {}
        for place in reversed(range(at)):
            starts[nodes[place]] = starts[nodes[place + 1]] + hop(
                links[place], resource_of[links[place], nodes[place + 1]], one_way
            )
        turned = 0.0
        for place in range(at + 1, len(nodes)):
            rest = sum(network.links[link].delay for link in links[place:]) if by_delay else turned
            ends[nodes[place]] = rest if turned < math.inf else math.inf
            if replies is not None and place < len(links):
                turned += costs(replies)(resource_of[links[place], nodes[place]])

        barred, restricted = set(links), bool(edge.avoid) or edge.via is not None
        passable = planner.switches.difference(self._shun) if self._shun else planner.switches
        reached, came_by = dict(starts), {}
        heap = sorted((distance, node) for node, distance in starts.items() if distance < math.inf)
        best, last = math.inf, None
        while heap and heap[0][0] < best:
            distance, node = heappop(heap)
            if distance > reached[node]:
                continue
            self._budget.before(_NODE_STEPS)
            self._budget.spent += _NODE_STEPS
            for link, far, resource in planner.arcs[node]:
                if link in barred or far in starts or (restricted and not _allows(edge, link)):
                    continue
                if far in ends:
                    if (total := distance + hop(link, resource) + ends[far]) < best:
                        best, last = total, (node, link, far)
                elif (known := reached.get(far, math.inf)) > distance and far in passable:
                    total = distance + hop(link, resource)
                    if total < known:
                        reached[far], came_by[far] = total, (node, link)
                        heappush(heap, (total, far))
        if not last:
            return None
        path, crossed = [last[2], last[0]], [last[1]]
        while path[-1] in came_by:
            node, link = came_by[path[-1]]
            path.append(node)
            crossed.append(link)
        return Detour(index, 0, (cut,), tuple(path[::-1]), tuple(crossed[::-1]))

    def _obstacle(self, index: int, cut: str, edge: PrEdge, priced: _Costs) -> Obstacle:
        """Search again through what is full or down, so as to name what cannot be avoided."""
        ledger, segment, resources = self._ledger, self._walk.segments[index], self._network.resources

        def hindrance(resource: int, demand: float) -> float:
            if to_units(demand) > min(ledger.capacity[resource], ledger.ceiling[resource]):
                return _SMALL
            return _DOWN if resource in ledger.down else _FULL if priced(demand)(resource) == math.inf else 1.0

        found = self._search(index, cut, edge, lambda demand: partial(hindrance, demand=demand))
        if not found and self._shun:
            return Obstacle(
                index, cut, "room", f"no way round it keeps off {', '.join(sorted(self._shun))}, which is full"
            )
        if not found:
            allowed = " on the allowed links" if edge.avoid or edge.via is not None else ""
            return Obstacle(index, cut, "topology", f"there is no other way between its ends{allowed}")
        uses = found.uses(self._network, segment, cut, self._replies, self._walk.reply)
        worst, demand = max(uses, key=lambda use: hindrance(*use))
        if hindrance(worst, demand) == _SMALL:
            why = f"every way round it has a link too small for {demand:.10g} Mbit/s, such as {resources[worst]}"
            return Obstacle(index, cut, "topology", why)
        if worst in ledger.down:
            why = f"every way round it uses something that is down or drained, such as {resources[worst]}"
            return Obstacle(index, cut, "topology", why)
        return Obstacle(
            index, cut, "room", f"the way round it lacks room for {demand:.10g} Mbit/s on {resources[worst]}"
        )

    def _added_delay(self, detour: Detour, cut: str) -> int:
        segment, links = self._walk.segments[detour.segment], self._network.links
        (start, end), at = detour.span(segment), segment.links.index(cut)
        longer, spared = segment.links[start:at] * 2 + detour.links, segment.links[start:end]
        return sum(sign * to_nanoseconds(links[x].delay) for sign, some in ((1, longer), (-1, spared)) for x in some)

    def _too_slow(self, detour: Detour, cut: str) -> bool:
        if self._bound is None:
            return False
        total = to_nanoseconds(walk_delay(self._network, self._walk)) + self._delayed[cut]
        return total + self._added_delay(detour, cut) > to_nanoseconds(self._bound)

    def _numbered(self, new: Detour) -> Detour | None:
        """Return a detour with the number of its twin, or else one that no detour has which it meets."""
        segment = self._walk.segments[new.segment]
        others = [each for each in self._detours if each.segment == new.segment]
        twin = next((each for each in others if (each.nodes, each.links) == (new.nodes, new.links)), None)
        met = {each.number for each in others if _reach(each, segment) & _reach(new, segment)}
        number = twin.number if twin else next(n for n in count() if n not in met)
        return new._replace(number=number) if number < DETOUR_NUMBERS else None

    def _take(self, new: Detour, cut: str) -> float:
        """Add a detour, and return its price."""
        segment = self._walk.segments[new.segment]
        uses, price = new.uses(self._network, segment, cut, self._replies, self._walk.reply), 0.0
        for resource, more in self._spare.add((cut, at, to_units(demand)) for at, demand in uses).items():
            self._taken[resource] += more
            price += more / UNITS * self._ledger.price[resource]
        self._weight += price
        self._delayed[cut] += self._added_delay(new, cut) if self._bound is not None else 0
        for place, each in enumerate(self._detours):
            if each._replace(protects=new.protects) == new:
                self._detours[place] = each._replace(
                    protects=tuple(x for x in segment.links if x in (*each.protects, cut))
                )
                return price
        self._detours.append(new)
        return price


def _reach(detour: Detour, segment: Segment) -> set[str]:
    """Return the links on which a detour's frames may be."""
    start, end = detour.span(segment)
    return {*detour.links, *segment.links[start:end]}
