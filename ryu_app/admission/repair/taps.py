"""Keeps accepted requests' taps supplied. A tap that fails changes only its own branch, never the walk."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ryu_app.admission.search.oracle import ProductSearch
from ryu_app.admission.state.constraints import Conflict, Constraints
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import Ledger
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrEdge, PrGraph
from ryu_app.model.realization import Realization, Tap


def without_broken(network: Network, ledger: Ledger, made: Realization) -> Realization:
    """Return a realization in which each tap is missing that is down, or whose branch is."""

    def broken(tap: Tap) -> bool:
        uses = Realization(0, (), (), taps=(tap,)).uses(network)
        return (tap.node, tap.function) in ledger.instances.failed or any(r in ledger.down for r, _ in uses)

    return made._replace(taps=tuple(tap.missing() if broken(tap) else tap for tap in made.taps))


class TapKeeper:
    """Knows who has taps, and who wants a branch. ``replace`` is how the engine changes an entry."""

    def __init__(
        self,
        search: ProductSearch,
        ledger: Ledger,
        constraints: Constraints,
        entries: Mapping[str, Entry],
        replace: Callable[[str, Entry], None],
        pause: Callable[[], None],
    ) -> None:
        self._search = search
        self._ledger = ledger
        self._constraints = constraints
        self._entries = entries
        self._replace = replace
        self._pause = pause
        self._tapped: dict[str, None] = {}
        self.wanting: dict[str, None] = {}  # the ids of those with a tap that is missing, or has just failed

    def note(self, request_id: str, entry: Entry | None) -> None:
        """Take account of a request's new entry."""
        taps = entry.realization.taps if entry and entry.realization else ()
        for ids, listed in ((self._tapped, taps), (self.wanting, any(not tap.node for tap in taps))):
            if listed:
                ids[request_id] = None
            else:
                ids.pop(request_id, None)

    def find_broken(self) -> None:
        """Take note of those whose branch or tap is down, for the next ``mend``."""
        for request_id in self._tapped:
            self._pause()
            if (made := self._entries[request_id].realization) and without_broken(
                self._search.network, self._ledger, made
            ) != made:
                self.wanting[request_id] = None

    def mend(self) -> list[Entry]:
        """Drop the branches that are down, and give each missing tap the lightest that fits. Return who changed.

        These requests are accepted already, so any price will do. The oldest comes first.
        """
        changed: dict[str, None] = {}
        homes: dict[tuple[str, Tap], str | None] = {}  # the server that a tap has just lost, which it tries first
        wanting = sorted(self.wanting, key=lambda request_id: self._entries[request_id].seq)
        for entry in map(self._entries.__getitem__, wanting):
            made = entry.realization
            assert made
            if (left := without_broken(self._search.network, self._ledger, made)) != made:
                homes |= {(entry.id, now): was.node for was, now in zip(made.taps, left.taps, strict=True)}
                self._replace(entry.id, entry._replace(realization=left))
                changed[entry.id] = None
        for request_id in wanting:
            self._pause()
            made = self._entries[request_id].realization
            assert made
            for index, tap in enumerate(made.taps):
                if not tap.node and self._attach(self._entries[request_id], index, homes.get((request_id, tap))):
                    changed[request_id] = None
            self.note(request_id, self._entries[request_id])
        return [self._entries[request_id] for request_id in changed]

    def _attach(self, entry: Entry, index: int, home: str | None) -> bool:
        made, instances = entry.realization, self._ledger.instances
        assert made
        tap, graph = made.taps[index], instances.narrow(entry.request).graph
        vertex = next((each for each in graph.vertices if each.name == tap.vertex and each.tap), None)
        if not vertex or not (at := tuple(node for node in vertex.at if (node, tap.function) not in instances.lost)):
            return False
        segment, forks = made.segments[tap.segment], _forks(graph, made, index)
        for servers in ((home,), at) if home in at else (at,):
            for edge, starts in forks.items():
                way = edge._replace(demand=segment.demand)
                if branch := self._search.branch(starts, way, vertex._replace(at=servers, demand=tap.demand)):
                    found = tap._replace(node=branch.nodes[-1], branch=branch)
                    mended = made._replace(taps=(*made.taps[:index], found, *made.taps[index + 1 :]))
                    answer, _ = self._constraints.judge(entry, mended)
                    if not isinstance(answer, Conflict):
                        self._replace(entry.id, entry._replace(realization=mended, lease=answer))
                        return True
        return False


def _forks(graph: PrGraph, made: Realization, index: int) -> dict[PrEdge, list[str]]:
    """Return the nodes at which a missing tap's copy may be made, by the pr-edge that then leads to the tap.

    The other taps of its segment keep their places and their order, and each pr-edge keeps to the links it may use.
    """
    number, names = made.taps[index].segment, [vertex.name for vertex in graph.vertices]
    _, nodes, links = made.segments[number]
    taps = [(at, tap) for at, tap in enumerate(made.taps) if tap.segment == number]
    vertices = [made.stops[number].vertex, *(tap.vertex for _, tap in taps), made.stops[number + 1].vertex]
    anywhere, own = range(len(nodes)), 1 + [at for at, _ in taps].index(index)
    places = [[0], *([nodes.index(tap.branch.nodes[0])] if tap.branch else anywhere for _, tap in taps), [len(links)]]

    def ways(step: int) -> list[PrEdge]:
        entering = [edge for edge in graph.edges if names[edge.head] == vertices[step]]
        return [edge for edge in entering if names[edge.tail] == vertices[step - 1]] or entering

    def joins(edges: list[PrEdge], start: int, end: int) -> bool:
        part = set(links[start:end])
        return start <= end and any(part.isdisjoint(e.avoid) and (e.via is None or part <= set(e.via)) for e in edges)

    for step in range(1, own):
        edges = ways(step)
        places[step] = [end for end in places[step] if any(joins(edges, start, end) for start in places[step - 1])]
    for step in range(len(taps), own - 1, -1):
        edges = ways(step + 1)
        places[step] = [start for start in places[step] if any(joins(edges, start, end) for end in places[step + 1])]
    return {
        edge: [nodes[end] for end in places[own] if any(joins([edge], start, end) for start in places[own - 1])]
        for edge in ways(own)
    }
