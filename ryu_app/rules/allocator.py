"""Hands out the tag and the meter ids of each accepted request, within what the switches have shown that they take."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from ryu_app.admission.state.constraints import Conflict, Limit
from ryu_app.admission.state.entry import Allocation, Entry, Reason
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import policing, walk
from ryu_app.rules.compiler import rule_counts, walk_dpids
from ryu_app.rules.id_pool import IdPool
from ryu_app.rules.identifiers import BASE_TAG, GENERATIONS
from ryu_app.rules.policing import Policer

_SPARE_TAGS, _SPARE_METERS = 1 << 16, 1 << 8


def need_under(limit: Limit, network: Network, request: Request, realization: Realization) -> int:
    """Return how much a realization takes of what a limit counts."""
    node = network.nodes.get(limit.switch)
    if not (node and node.dpid and node.dpid in walk_dpids(network, realization)):
        return 0
    if limit.kind == "rules":
        return rule_counts(network, request, realization)[node.dpid]
    if limit.kind == "meters":
        return sum(each.switch == limit.switch for each in policing.policers(network, request, realization))
    return int(limit.request == request.id)


class Allocator:
    """Only accepted entries take anything here; a displaced one keeps just its priority.

    A request that moves or changes between the same stops keeps its tag, and the segments that take other links get a
    new generation. It keeps the meters that stay where they are, and those at its hosts also with other stops.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        limits = network.dataplane
        self._tags = IdPool(1, limits.max_tags, _SPARE_TAGS)
        self._meters: dict[str, IdPool] = defaultdict(
            lambda: IdPool(limits.first_meter, limits.max_meters, _SPARE_METERS)
        )
        self._highest_meter: dict[str, int] = {}
        self._room: dict[Limit, int] = {}  # what is left of each switch's rules and meters, where that is known
        self._barred: dict[str | None, set[Limit]] = {}  # by request: the switches that cannot carry it
        self._reasons: dict[Limit, Reason] = {}
        self._kept = Allocation(0, 0, ())  # what was last released
        self._fresh = True  # it has allocated nothing yet

    def allocate(
        self, request: Request, realization: Realization, priority: int, former: Entry | None
    ) -> Conflict | Allocation:
        """Return what accepting would take, or why there is not enough. Changes nothing."""
        if not realization.segments:
            return Allocation(BASE_TAG, priority, ())
        if self._fresh:
            self._fresh = False
            self._tags.skip_ahead()  # a switch that is out of reach may still use a tag that was freed just before
        if (self._room or self._barred) and (conflict := self._over_limit(request, realization, former)):
            return conflict
        before = former and former.allocation and (former.realization or former.former)
        before = before if before and before.segments else None
        tag = None
        generations: tuple[int, ...] = ()
        if former and before and _same_stops(before, realization):
            old = former.allocation
            tag = old.tag if former.realization or self._tags.is_free(old.tag) else None
            counts = old.generations or (0,) * len(before.segments)
            moved = (a.links != b.links for a, b in zip(before.segments, realization.segments, strict=True))
            generations = tuple([(count + step) % GENERATIONS for count, step in zip(counts, moved, strict=True)])
        if tag is None and (tag := self._tags.peek()) is None:
            count = self._network.dataplane.max_tags
            return Conflict("no_tag", f"all {count} tags are in use; end a request, or raise dataplane.max_tags")
        policers = policing.policers(self._network, request, realization)
        keeps = dict(self._meters_to_keep(former, before, realization, policers)) if former and before else {}
        chosen: dict[str, list[int]] = {}
        for policer in policers:
            if policer in keeps:
                chosen.setdefault(policer.switch, []).append(keeps[policer])
        meters = []
        for policer in policers:
            if (number := keeps.get(policer)) is None:
                here = chosen.setdefault(policer.switch, [])
                number = self._meters[policer.switch].peek(here, self._highest_meter.get(policer.switch))
                if number is None:
                    return self._no_meter(policer.switch, policers)
                here.append(number)
            meters.append(number)
        return Allocation(tag, priority, tuple(meters), generations if any(generations) else ())

    def reserve(self, entry: Entry) -> None:
        """Mark an entry's ids as in use."""
        if entry.realization and entry.realization.segments:
            tag, _, meters, _ = entry.allocation
            same_tag = tag == self._kept.tag
            self._tags.take(tag, same_tag)
            policers = policing.policers(self._network, entry.request, entry.realization)
            for policer, number in zip(policers, meters, strict=False):
                self._meters[policer.switch].take(number, same_tag and number in self._kept.meters)
            self._spend(entry.request, entry.realization, 1)

    def release(self, entry: Entry) -> None:
        """Undo ``reserve``."""
        if entry.realization and entry.realization.segments:
            self._kept = entry.allocation
            self._tags.give_back(entry.allocation.tag)
            policers = policing.policers(self._network, entry.request, entry.realization)
            for policer, number in zip(policers, entry.allocation.meters, strict=False):
                self._meters[policer.switch].give_back(number)
            self._spend(entry.request, entry.realization, -1)

    def set_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        """As ``Constraints.set_limit``."""
        if limit.kind == "request":
            limits = self._barred.pop(limit.request, set()) - {limit} | (set() if room is None else {limit})
            self._barred |= {limit.request: limits} if limits else {}
        elif limit.kind == "meter_ids":
            self._highest_meter.pop(limit.switch, None)
            self._highest_meter |= {} if room is None else {limit.switch: room}
        else:
            self._room.pop(limit, None)
            self._room |= {} if room is None else {limit: room}
        if room is None:
            self._reasons.pop(limit, None)
        elif reason:
            self._reasons[limit] = reason

    def room(self, limit: Limit) -> int | None:
        """As ``Constraints.room``."""
        return self._room.get(limit)

    def _spend(self, request: Request, realization: Realization, sign: int) -> None:
        for limit in self._room:
            self._room[limit] -= sign * need_under(limit, self._network, request, realization)

    def _over_limit(self, request: Request, realization: Realization, former: Entry | None) -> Conflict | None:
        for limit in (*self._room, *self._barred.get(request.id, ())):
            if need := need_under(limit, self._network, request, realization):
                if former and former.realization and limit.kind != "request":
                    need -= need_under(limit, self._network, former.request, former.realization)
                no_more = need <= 0 and former and former.request is not request  # so a shrink is never refused
                if need > self._room.get(limit, 0) and not no_more:
                    reason = self._reasons[limit]
                    return Conflict(reason.code, reason.message, switch=limit.switch)
        return None

    def _meters_to_keep(
        self, former: Entry, before: Realization, after: Realization, wanted: list[Policer]
    ) -> Iterator[tuple[Policer, int]]:
        """Yield the ``wanted`` policers that could have a meter of a former realization, each with its id."""
        nodes = self._network.nodes
        along = walk.remaining_functions(self._network, before)
        if not all(
            stop.node in nodes and nodes[stop.node].datapath and (function or not stop.function)
            for stop, function in zip(before.stops, along, strict=True)
        ):
            return  # a reload has removed one of its stops
        policers = policing.policers(self._network, former.request, before)
        successors: Sequence[Policer | None] = wanted
        if policers != wanted:
            same_stops = _same_stops(before, after)
            by_role = {_role(each, after, same_stops): each for each in wanted}
            successors = [by_role.get(_role(old, before, same_stops)) for old in policers]
        for policer, number in zip(successors, former.allocation.meters, strict=False):
            if not policer:
                continue
            within = number <= self._highest_meter.get(policer.switch, number)
            if within and (former.realization or self._meters[policer.switch].is_free(number)):
                yield policer, number

    def _no_meter(self, switch: str, policers: list[Policer]) -> Conflict:
        limits = self._network.dataplane
        cure = "raise dataplane.max_meters"
        if (highest := self._highest_meter.get(switch)) is not None and limits.first_meter > 1:
            cure += f" or lower first_meter (requests can have ids up to {highest} there)"
        stops = tuple({each.segment + each.reply for each in policers if each.switch == switch})
        return Conflict("no_meter", f"the meter ids of {switch} are all in use; end a request, or {cure}", stops)


def _same_stops(one: Realization, other: Realization) -> bool:
    return one.stops == other.stops or one.places == other.places


def _role(policer: Policer, realization: Realization, same_stops: bool) -> object:
    """Return what the policers of two realizations must agree in to be one meter, whose rate is changed if need be."""
    at_a_host = policer.segment == (len(realization.segments) - 1 if policer.reply else 0)
    return (policer.switch, policer.reply) if at_a_host else policer[:3] if same_stops else policer
