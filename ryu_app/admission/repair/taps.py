"""Keeps accepted requests' taps supplied. A tap that fails changes only its own branch, never the walk."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ryu_app.admission.repair.needs import Need
from ryu_app.admission.search.budget import Budget, layer_steps
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.last_resort import Links, avoiding
from ryu_app.admission.search.verdicts import REFUSED, Fit, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.tasks import Task
from ryu_app.model.prgraph import PrEdge, PrGraph
from ryu_app.model.realization import Realization, Tap
from ryu_app.model.request import Request
from ryu_app.model.shares import one_share


class _Attach(Task):
    """The search for the lightest branch from an entry's walk to one of some servers of a missing tap."""

    cause = Cause.TAP

    def __init__(self, entry: Entry, share: int, index: int, servers: tuple[str, ...], steered: bool = False) -> None:
        super().__init__(entry)
        self.frees = None  # the walk stays, so the branch must fit beside it
        self._share = share
        self._index = index
        self._servers = servers
        self._steered = steered  # a search of all the servers follows, so no last resort is needed yet

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        spared, attach = finder.fitter.last_resorts, partial(self._attach, finder, budget)
        return attach(spared.links) if self._steered else spared.sparingly(attach, self._branch_links)

    def _branch_links(self, verdict: Verdict) -> Links | None:
        branch = verdict.realization.walks[self._share].taps[self._index].branch if isinstance(verdict, Fit) else None
        return branch.links if branch else None

    def _attach(self, finder: Finder, budget: Budget, barred: Links) -> Verdict:
        assert self.entry.realization
        walks = list(self.entry.realization.walks)
        verdict: Verdict = REFUSED
        for tapped in branches(finder, self.entry, walks[self._share], self._index, self._servers, budget, barred):
            walks[self._share] = tapped
            verdict = finder.judge.evaluate(self.entry, Realization.of(walks), budget, has_room=True)
            if isinstance(verdict, Fit):
                break
        return verdict


def branches(
    finder: Finder, entry: Entry, walk: Realization, index: int, servers: tuple[str, ...], budget: Budget, barred: Links
) -> Iterator[Realization]:
    """Yield a reserved walk with a branch for one missing tap: the lightest, for each pr-edge that leads to the tap."""
    tap, graph = walk.taps[index], finder.ledger.instances.narrow(one_share(entry.request)).graph
    vertex = next(each for each in graph.vertices if each.name == tap.vertex)
    for edge, starts in _forks(graph, walk, index).items():
        budget.before(steps := layer_steps(finder.network))
        budget.spent += steps
        way = avoiding(edge, barred)._replace(demand=walk.segments[tap.segment].demand)
        forks = [node for node in starts if node not in finder.network.legs]
        with finder.product.counting(finder.ledger.start_costs(entry.realization)):
            branch = finder.product.branch(forks, way, vertex._replace(at=servers, demand=tap.demand))
        if branch:
            found = tap._replace(node=branch.nodes[-1], branch=branch)
            yield walk._replace(taps=(*walk.taps[:index], found, *walk.taps[index + 1 :]))


class MissingTaps(Need):
    """Drops the branches that fail, and gives each missing tap another. It tries the server that it had first."""

    def __init__(self, book: Book) -> None:
        super().__init__(book)
        self._homes: dict[str, dict[tuple[int, str], str]] = {}  # by id, share and pr-vertex: a tap's lost server

    def lacks(self, request: Request, walk: Realization) -> bool:
        return bool(walk.taps and walk.missing_taps)

    def follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        super().follow(before, after, altered)
        if (
            before
            and self._homes
            and not (after and after.realization and self.lacks(after.request, after.realization))
        ):
            self._homes.pop(before.id, None)

    def inspect(self, entry: Entry, walk: Realization) -> None:
        """Drop an accepted entry's branches that are down."""
        if (walk.taps or walk.others) and (left := self._book.ledger.without_broken_taps(walk)) is not walk:
            self._book.replace(entry.id, entry._replace(realization=left), Cause.TAP)
            homes = self._homes.setdefault(entry.id, {})
            homes.update(((share, tap.vertex), tap.node) for share, _, tap in _taps_of(walk) if tap.node)

    def tasks(self, entry: Entry) -> list[Task]:
        assert entry.realization
        instances, homes = self._book.ledger.instances, self._homes.get(entry.id, {})
        places = {vertex.name: vertex.at for vertex in entry.request.graph.vertices if vertex.tap}
        found: list[Task] = []
        for share, index, tap in _taps_of(entry.realization):
            up = tuple(node for node in places.get(tap.vertex, ()) if (node, tap.function) not in instances.lost)
            if up and not tap.node:
                if (home := homes.get((share, tap.vertex))) and home in up:
                    found.append(_Attach(entry, share, index, (home,), steered=True))
                found.append(_Attach(entry, share, index, up))
        return found


def _taps_of(made: Realization) -> list[tuple[int, int, Tap]]:
    """Return each tap, after the number of its share and its own number there."""
    return [(share, index, tap) for share, walk in enumerate(made.shares) for index, tap in enumerate(walk.taps)]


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
