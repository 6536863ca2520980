"""A network from another tool's file, and what every format needs to make one: names, links from arcs, and notes."""

from __future__ import annotations

import re
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ryu_app.model import fields
from ryu_app.model.errors import InputError, show, some_of, unknown
from ryu_app.model.limits import MAX_RATE
from ryu_app.model.warnings import IMPLAUSIBLE_RATE
from ryu_app.simulation.formats.link_delays import KM_PER_MS, Delay, Position, delay_between, link_delay, on_earth
from ryu_app.simulation.formats.node_capacities import capacity_attribute, node_capacities
from ryu_app.simulation.formats.speeds import UNITS, Speed, link_speed, squeezed

Link = tuple[str, str, float | None]
Demand = tuple[str, str, float]
_OURS = re.compile(r"[hm][0-9]+")  # the names of the hosts and servers that an import adds
# Attributes that name or place a thing, and so are not missed. Their names are in lower case, without punctuation.
_NO_QUANTITY = re.compile(r"id|key|label|name|[xyz]|pos|(label)?graphics|lon(gitude|g)?|lng|lat(itude)?")


class PublicNetwork(NamedTuple):
    """Switches by safe name, links with their speed in Mbit/s if it is given, and the traffic matrix, if any.

    The notes say where the reading took a decision: ``speed_notes`` on speeds, and ``notes`` on all else.
    """

    switches: list[str]
    links: list[Link]
    demands: list[Demand]
    notes: list[str]
    speed_notes: list[str]
    delays: Sequence[float | None] = ()  # ms, for each link; None where the file does not show it
    capacities: Mapping[str, float] = {}  # of the switches that can compute
    capacity_attribute: str = ""  # where those stand


class ReadOptions(NamedTuple):
    """What the user says about a file, where the file does not."""

    encoding: str | None = None
    speed_attribute: str | None = None
    speed_unit: str | None = None  # a key of UNITS, for bare numbers
    ignore_speeds: bool = False
    delay_attribute: str | None = None
    ignore_delays: bool = False
    server_attribute: str | None = None


class _Edge(NamedTuple):
    tail: str
    head: str
    speed: Speed
    directed: bool
    place: str
    delay: Delay


def examples(items: Sequence[str]) -> str:
    """Return the first few of many things that one note is about."""
    return ", ".join(items[:4]) + (f" and {len(items) - 4:,} more" if len(items) > 4 else "")


class NetworkBuilder:
    """Collects what a reader finds, under the file's own node ids."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.notes: list[str] = []
        self.speed_notes: list[str] = []
        self.labels: dict[str, str] = {}
        self.demands: list[Demand] = []
        self._positions: dict[str, Position] = {}
        self._edges: list[_Edge] = []
        self._attributes: dict[str, None] = {}
        self._node_attributes: dict[str, Mapping[str, Any]] = {}
        self._link_quantities: dict[str, None] = {}

    def add_node(
        self, node: str, label: Any, position: Position | None = None, attributes: Mapping[str, Any] | None = None
    ) -> None:
        """Add a node. Raises InputError if its id is taken."""
        if node in self.labels:
            raise InputError("nodes", f"{show(node)} appears twice")
        self.labels[node] = "" if label is None else str(label).strip()
        if position:
            self._positions[node] = position
        if attributes:
            self._node_attributes[node] = attributes

    def add_edge(
        self,
        tail: str,
        head: str,
        speed: Speed | Mapping[str, Any],
        directed: bool,
        line: int | None = None,
        km: float | None = None,
    ) -> None:
        """Add a link or, if ``directed``, an arc. ``speed`` may be its attributes, which on a ``line`` are cells."""
        place = f"line {line}" if line else f"link from {show(tail)} to {show(head)}"
        stated = {} if isinstance(speed, Speed) else speed
        self._link_quantities |= _quantities(stated)
        delay = link_delay(stated if km is None else {"dist": km}, self.options.delay_attribute)
        if self.options.ignore_speeds:
            speed = Speed()
        elif not isinstance(speed, Speed):
            self._attributes |= dict.fromkeys(speed)
            speed = link_speed(speed, place, self.options.speed_attribute, strict=bool(line))
        self._edges.append(_Edge(tail, head, speed, directed, place, delay))

    def build(self) -> PublicNetwork:
        """Return the network. Raises InputError for an unknown node or an impossible speed."""
        if not self.labels:
            raise InputError("", "has no nodes")
        names = self._names()
        for what, rows in (("link", self._edges), ("demand", self.demands)):
            for tail, head, *_ in rows:
                for end in (tail, head):
                    if end not in names:
                        raise InputError(f"{what} from {show(tail)} to {show(head)}", unknown("node", end, names))
        if loops := [names[edge.tail] for edge in self._edges if edge.tail == edge.head]:
            self.notes.append(f"links from a node to itself are dropped: {examples(loops)}")
        edges = [e._replace(tail=names[e.tail], head=names[e.head]) for e in self._edges if e.tail != e.head]
        delays = self._delays([edge for edge in self._edges if edge.tail != edge.head])
        links = self._pair_arcs(self._as_arcs(edges), self._rates(edges), delays)
        demands = [(names[tail], names[head], size) for tail, head, size in self.demands if tail != head]
        attribute, capacities = self._capacities()
        self._note_left_out(attribute)
        return PublicNetwork(
            list(names.values()),
            list(links.values()),
            demands,
            self.notes,
            self.speed_notes,
            [delays[index] for index in links],
            {names[node]: capacity for node, capacity in capacities.items()},
            attribute,
        )

    def _capacities(self) -> tuple[str, dict[str, float]]:
        """Return the attribute that says what the nodes can compute, and its values above 0."""
        chosen = self.options.server_attribute
        if not (attribute := capacity_attribute(self._node_attributes, chosen)):
            return "", {}
        try:
            if capacities := node_capacities(self._node_attributes, attribute):
                return attribute, capacities
            raise InputError("", f"no node has a capacity above 0 in {show(attribute)}")
        except InputError as error:
            if chosen:
                raise
            self.notes.append(f"the nodes' capacities are left out: {error}")  # the links are of use without
            return attribute, {}

    def _note_left_out(self, used_for_nodes: str) -> None:
        """Name every attribute that holds a quantity, and was not used."""
        of_nodes = {name: None for each in self._node_attributes.values() for name in _quantities(each)}
        used_for_links = {origin for edge in self._edges for origin in (edge.speed.origin, edge.delay.origin)}
        for owners, names, used, option in (
            ("nodes", of_nodes, {used_for_nodes}, "--server-attribute"),
            ("links", self._link_quantities, used_for_links, "--speed-attribute"),
        ):
            if unused := [show(name) for name in names if squeezed(name) not in set(map(squeezed, used))]:
                self.notes.append(f"left out: the {owners}' {some_of(unused)}; {option} takes one as their capacity")

    def _as_arcs(self, edges: list[_Edge]) -> list[_Edge]:
        """Return the undirected edges as arcs if every one is listed both ways, and otherwise as they are."""
        listed = Counter((edge.tail, edge.head) for edge in edges if not edge.directed)
        if all(listed[head, tail] == count for (tail, head), count in listed.items()):
            return [edge._replace(directed=True) for edge in edges]
        if both := [f"{tail} and {head}" for tail, head in listed if tail < head and (head, tail) in listed]:
            self.notes.append(f"only some links are listed both ways, so these count as parallel: {examples(both)}")
        return edges

    def _names(self) -> dict[str, str]:
        """Name each node after its label, in letters, digits and ``_``. A label that needs no change comes first."""
        from anyascii import anyascii

        labels = self.labels
        plain = {n: re.sub(r"[^A-Za-z0-9]+", "_", anyascii(labels[n][:400])).strip("_")[:40] for n in labels}
        wanted = {node: plain[node] or f"s{position}" for position, node in enumerate(labels, 1)}
        owners: dict[str, str] = {}
        for node in sorted(labels, key=lambda node: (not plain[node], plain[node] != labels[node])):
            if not _OURS.fullmatch(wanted[node]):
                owners.setdefault(wanted[node], node)
        names, renamed = {}, []
        copies: Counter[str] = Counter()
        for node, base in wanted.items():
            name = base
            while _OURS.fullmatch(name) or owners.setdefault(name, node) != node:
                copies[base] += 1
                name = f"{base}_{copies[base] + 1}"
            names[node] = name
            if name != base and plain[node]:
                renamed.append(f"{show(labels[node])} is {name}")
        if renamed:
            self.notes.append(f"names that were taken got a number: {examples(renamed)}")
        return names

    def _rates(self, edges: list[_Edge]) -> list[float | None]:
        """Return each edge's speed in Mbit/s, and note how they were read."""
        chosen, unit = self.options.speed_attribute, self.options.speed_unit
        stated = [edge.speed for edge in edges if edge.speed.amount]
        if chosen and not stated and not self.options.ignore_speeds:
            known = f"; the links have {examples([show(name) for name in self._attributes])}" * bool(self._attributes)
            raise InputError("--speed-attribute", f"no link has a speed in {show(chosen)}{known}")
        if origins := Counter(speed.origin for speed in stated if speed.origin):
            found = [f"{show(origin)} ({number:,})" for origin, number in origins.most_common()]
            self.speed_notes.append(f"speeds are read from {examples(found)}")
        if not unit and (bare := [speed.amount for speed in stated if speed.power is None]):
            unit = "bit/s" if statistics.median_high(bare) >= IMPLAUSIBLE_RATE else "Mbit/s"
            self.speed_notes.append(f"speeds with no unit are read as {unit}; --speed-unit states another")
        if self.options.speed_unit and all(speed.power is not None for speed in stated):
            self.notes.append("--speed-unit has no effect, since no speed is read that lacks a unit")
        if rough := sum(speed.rough for speed in stated):
            self.speed_notes.append(f"a range counts as its low end, and a bound as itself ({rough:,} of the speeds)")
        if texts := Counter(edge.speed.text for edge in edges if edge.speed.text):
            self.speed_notes.append(f"no speed was found in {examples([show(t) for t, _ in texts.most_common()])}")
        if not stated and self._attributes:
            names = examples([show(name) for name in self._attributes])
            self.speed_notes.append(f"if one of {names} holds the speed, name it with --speed-attribute")
        return [_rate(edge, UNITS[unit or "Mbit/s"]) for edge in edges]

    def _delays(self, edges: list[_Edge]) -> list[float | None]:
        """Return each edge's delay in ms, and note where they came from."""
        if self.options.ignore_delays:
            return [None] * len(edges)
        if (chosen := self.options.delay_attribute) and all(edge.delay.ms is None for edge in edges):
            raise InputError("--delay-attribute", f"no link has a delay or a distance in {show(chosen)}")
        places = self._positions
        if not all(map(on_earth, places.values())):
            self.notes.append("the nodes' coordinates are not degrees, so they give no delays")
            places = {}
        delays = [
            Delay(delay_between(places[e.tail], places[e.head]))
            if e.delay.ms is None and e.tail in places and e.head in places
            else e.delay
            for e in edges
        ]
        if origins := Counter(each.origin for each in delays if each.ms is not None):
            found = [f"{show(origin) if origin else 'coordinates'} ({n:,})" for origin, n in origins.most_common()]
            rule = f"bare numbers are ms or km, and {KM_PER_MS} km take 1 ms"
            self.notes.append(f"delays come from {examples(found)}; {rule}")
        if texts := Counter(edge.delay.text for edge in edges if edge.delay.text):
            self.notes.append(f"no delay was found in {examples([show(text) for text, _ in texts.most_common()])}")
        return [each.ms for each in delays]

    def _pair_arcs(self, edges: list[_Edge], rates: list[float | None], delays: list[float | None]) -> dict[int, Link]:
        """Return the links by the index of their first edge, whose entry in ``delays`` becomes the link's.

        Two opposite arcs are one link, with the lower speed and the longer delay; equal speeds pair up first.
        """
        links = {index: (edge.tail, edge.head, rates[index]) for index, edge in enumerate(edges)}
        arcs: Iterable[int] = [index for index, edge in enumerate(edges) if edge.directed]
        uneven = []
        for by_rate in (True, False):
            unpaired: dict[tuple[str, str, float | None], deque[int]] = defaultdict(deque)
            for index in arcs:
                tail, head, rate = links[index]
                if not (opposite := unpaired.get((head, tail, rate if by_rate else None))):
                    unpaired[tail, head, rate if by_rate else None].append(index)
                    continue
                first = opposite.popleft()
                both = [each for each in (rates[first], rate) if each]
                links[first] = head, tail, min(both, default=None)
                delays[first] = max((ms for ms in (delays[first], delays[index]) if ms is not None), default=None)
                del links[index]
                if len(set(both)) > 1:
                    uneven.append(f"{head} to {tail} is {rates[first]} Mbit/s and the way back {rate}")
            arcs = sorted(index for waiting in unpaired.values() for index in waiting)
        if pairs := len(edges) - len(links):
            self.notes.append(f"two opposite arcs are one link ({pairs:,} of the links)")
        if uneven:
            self.speed_notes.append(f"where opposite arcs differ, the link has the lower speed: {examples(uneven)}")
        return links


def _quantities(attributes: Mapping[str, Any]) -> dict[str, None]:
    """Return the names of the attributes that hold a number, with or without a unit, or a group of values."""
    return {
        name: None
        for name, value in attributes.items()
        if (isinstance(value, (dict, list)) or re.match(r"\s*[-+.]?[0-9]", str(value)))
        and not _NO_QUANTITY.fullmatch(squeezed(name))
    }


def _rate(edge: _Edge, bare_power: int) -> float | None:
    amount, power, origin, _, _ = edge.speed
    rate = float(amount.scaleb(bare_power if power is None else power))
    try:
        return fields.rate(rate) or None
    except ValueError as error:
        hint = "; --speed-unit states the unit" if power is None and rate > MAX_RATE else ""
        raise InputError(f"{edge.place}: {origin or 'capacity'}", f"{error}{hint}") from None
