"""A realization: the walk through the network that serves a request."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from ryu_app.model.backup import Backup
from ryu_app.model.network import Instance, Network
from ryu_app.model.replies import path_loads
from ryu_app.model.unpacking import unpacks_as

if TYPE_CHECKING:
    import networkx as nx


class Stop(NamedTuple):
    """A pr-vertex and the node that stands for it."""

    vertex: str
    node: str
    function: str | None = None
    demand: float = 0


class Segment(NamedTuple):
    """The simple path from one stop to the next. Between two actions on one server it has no links."""

    demand: float
    nodes: tuple[str, ...]
    links: tuple[str, ...]


class Tap(NamedTuple):
    """A function that gets a copy of one segment's packets. It is missing while it has no ``node``.

    ``branch`` is the copy's path, from a node of that segment to the function's server.
    """

    vertex: str
    function: str
    demand: float
    segment: int
    node: str | None = None
    branch: Segment | None = None

    def missing(self) -> Tap:
        """Return the same tap, with no copy."""
        return self._replace(node=None, branch=None)

    def to_dict(self) -> dict[str, Any]:
        """Return the form that the API shows."""
        way = self.branch
        branch = way and {"demand": way.demand, "nodes": list(way.nodes), "links": list(way.links)}
        return self._asdict() | {"branch": branch}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Tap:
        """Return the tap that ``to_dict`` wrote."""
        way = data["branch"]
        branch = way and shared_segment(way["demand"], tuple(way["nodes"]), tuple(way["links"]))
        return cls(data["vertex"], data["function"], data["demand"], data["segment"], data["node"], branch)


# Many realizations have the same parts, and 100,000 of them should not each keep a copy.
_MAX_SHARED = 1 << 16  # segments
_segments: dict[tuple[float, tuple[str, ...], tuple[str, ...]], Segment] = {}
_paths: dict[tuple[str, ...], tuple[str, ...]] = {}

shared_stop = lru_cache(maxsize=1 << 15)(Stop)


def shared_segment(demand: float, nodes: tuple[str, ...], links: tuple[str, ...]) -> Segment:
    """Return the one copy of a segment. An ``lru_cache`` would keep the caller's copy of each name too, as its key."""
    segment = _segments.get((demand, nodes, links))
    if segment and type(segment.demand) is type(demand):  # 1 equals 1.0, but is written differently
        return segment
    if len(_segments) >= _MAX_SHARED:
        _segments.clear()
        _paths.clear()
    segment = Segment(demand, _shared_path(nodes), _shared_path(links))
    _segments[segment] = segment
    return segment


def _shared_path(names: tuple[str, ...]) -> tuple[str, ...]:
    path = _paths.get(names)
    if path is None:
        path = tuple(map(sys.intern, names))
        _paths[path] = path
    return path


@unpacks_as(3)
class Realization(NamedTuple):
    """Stops joined by segments. ``weight`` is its price at the moment it was chosen.

    ``delay`` is in ms. ``taps`` lie beside the walk. ``reply`` is the Mbit/s reserved for replies on every segment.
    A protected request's has a ``backup``, which is not among its ``uses``.

    A request may have ``others`` beside this one, which are among its ``uses``: the further shares of a split, and
    then the walks that are *closing*, oldest first. Those keep their connections ``until`` a time, and get no more.
    """

    weight: float
    stops: tuple[Stop, ...]
    segments: tuple[Segment, ...]
    delay: float = 0
    taps: tuple[Tap, ...] = ()
    skipped: tuple[str, ...] = ()  # the functions that it leaves out, under ``fail_open``
    backup: Backup | None = None
    reply: float = 0
    others: tuple[Realization, ...] = ()
    until: float | None = None  # Unix time

    @property
    def walks(self) -> tuple[Realization, ...]:
        """Itself alone, and then the others."""
        return (self._replace(others=()), *self.others) if self.others else (self,)

    @property
    def shares(self) -> tuple[Realization, ...]:
        """The walks that get new connections, each alone."""
        if not self.others:
            return (self,)
        return (self._replace(others=()), *[walk for walk in self.others if walk.until is None])

    @property
    def closing(self) -> tuple[Realization, ...]:
        """The walks that only keep their connections."""
        return tuple([walk for walk in self.others if walk.until is not None])

    @classmethod
    def of(cls, walks: Sequence[Realization]) -> Realization:
        """Return the realization that has these ``walks``."""
        return walks[0]._replace(others=tuple(walks[1:])) if len(walks) > 1 else walks[0]

    @property
    def places(self) -> list[tuple[str, str | None]]:
        """The node and function of each stop: all that packets can tell of it."""
        return [stop[1:3] for stop in self.stops]

    @property
    def instances(self) -> tuple[Instance, ...]:
        """The function instances that this walk passes, in order."""
        return tuple((node, function) for _, node, function, _ in self.stops if function)

    @property
    def price(self) -> float:
        """The price of the walk, its backup and its further shares."""
        price = self.weight + self.backup.weight if self.backup else self.weight
        return price + sum(walk.weight for walk in self.others if walk.until is None) if self.others else price

    @property
    def hops(self) -> int:
        """How many times it crosses a link."""
        return sum([len(segment.links) for segment in self.segments])

    @property
    def paths(self) -> tuple[Segment, ...]:
        """Its segments, and then the branches to its taps."""
        return (*self.segments, *(tap.branch for tap in self.taps if tap.branch)) if self.taps else self.segments

    @property
    def needed_instances(self) -> list[Instance]:
        """The function instances that each of its walks passes, and then those that the walk sends a copy to."""
        needed = [*self.instances, *((tap.node, tap.function) for tap in self.taps if tap.node)]
        return needed + [instance for other in self.others for instance in other.needed_instances]

    @property
    def missing_taps(self) -> list[str]:
        """The functions that should get a copy, and get none from some share."""
        return list(dict.fromkeys(tap.function for walk in self.shares for tap in walk.taps if not tap.node))

    @property
    def untapped(self) -> Counter[str]:
        """For the pr-vertex of each tap that is missing, how many shares send it no copy."""
        return Counter(tap.vertex for walk in self.shares for tap in walk.taps if not tap.node)

    def stateful_instances(self, network: Network) -> set[Instance]:
        """Return the instances on this walk that remember connections. One that the network no longer has counts."""
        return set(self.instances) - network.stateless

    def breaks_connections_of(self, old: Realization, network: Network) -> bool:
        """Return whether connections that were opened on an old realization may break on this one.

        Those of a walk that has gone take any share, and break if that has other stateful instances.
        """
        remaining = Counter(walk.instances for walk in self.walks)
        for walk in old.walks:
            remaining[walk.instances] -= 1
            if remaining[walk.instances] < 0 and any(each._differs_from(walk, network) for each in self.shares):
                return True
        return False

    def _differs_from(self, old: Realization, network: Network) -> bool:
        """Return whether two walks have other stateful instances. Skipping one does no harm, unless that is a NAT."""
        had, has = old.stateful_instances(network), self.stateful_instances(network)
        skipped = {each for each in had if each[1] in self.skipped and each in network.instances.values()}
        return has != had - {each for each in skipped if not network.function(each).translates}

    def uses(self, network: Network) -> list[tuple[int, float]]:
        """Return (index in ``network.resources``, demand) for every use: links in order, then actions, then taps."""
        return [(resource, demand) for resources, demand in self.loads(network) for resource in resources]

    def loads(self, network: Network) -> list[tuple[list[int], float]]:
        """As ``uses``, but for each action, and each direction of each path, at once."""
        server, loads = network.server_resource, []
        for demand, nodes, links in self.segments:
            loads += path_loads(network, nodes, links, demand, self.reply)
        loads += [([server[stop.node]], stop.demand) for stop in self.stops[1:-1]]
        for tap in self.taps:
            if tap.node and (way := tap.branch):
                loads += [*path_loads(network, way.nodes, way.links, way.demand), ([server[tap.node]], tap.demand)]
        for other in self.others:
            loads += other.loads(network)
        return loads

    def to_dict(self) -> dict[str, Any]:
        """Return the form that the API shows."""
        data: dict[str, Any] = {
            "weight": self.weight,
            "stops": [
                {"vertex": vertex, "node": node, "function": function, "demand": demand}
                if function
                else {"vertex": vertex, "node": node}
                for vertex, node, function, demand in self.stops
            ],
            "segments": [
                {"demand": demand, "nodes": list(nodes), "links": list(links)} for demand, nodes, links in self.segments
            ],
            "delay": self.delay,
        }
        if self.taps:
            data["taps"] = [tap.to_dict() for tap in self.taps]
        if self.skipped:
            data["skipped"] = list(self.skipped)
        if self.reply:
            data["reply_bandwidth"] = self.reply
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Realization:
        """Return the realization that ``to_dict`` wrote."""
        stops = [shared_stop(s["vertex"], s["node"], s.get("function"), s.get("demand", 0)) for s in data["stops"]]
        segments = [shared_segment(s["demand"], tuple(s["nodes"]), tuple(s["links"])) for s in data["segments"]]
        taps = tuple(map(Tap.from_dict, data["taps"])) if "taps" in data else ()
        skipped, reply = tuple(data.get("skipped", ())), data.get("reply_bandwidth", 0)
        return cls(data["weight"], tuple(stops), tuple(segments), data.get("delay", 0), taps, skipped, reply=reply)

    def to_networkx(self) -> nx.MultiDiGraph:
        """Return the walk. Edge keys count the hops; edges have ``link``, ``segment`` and ``demand``."""
        import networkx as nx

        graph = nx.MultiDiGraph(weight=self.weight)
        for stop in self.stops:
            graph.add_node(stop.node)
            graph.nodes[stop.node].setdefault("vertices", []).append(stop.vertex)
        for index, (demand, nodes, links) in enumerate(self.segments):
            for tail, head, link in zip(nodes, nodes[1:], links, strict=False):
                graph.add_edge(tail, head, graph.size(), link=link, segment=index, demand=demand)
        return graph
