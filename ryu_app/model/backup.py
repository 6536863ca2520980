"""A backup: the detours by which the switches take a protected request round a cut link.

A detour leaves one segment of the walk at one node, and joins it again at a later one. When a link between the two is
cut, the switch before the cut turns packets back to the detour's start. Replies do the same from the other side.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from ryu_app.model.network import Network
from ryu_app.model.replies import each_way, path_loads

if TYPE_CHECKING:
    from ryu_app.model.realization import Segment

DETOUR_NUMBERS = 32  # how many detours of one segment can pass the same link


class Detour(NamedTuple):
    """A path between two nodes of a segment that touches the segment nowhere else.

    It is used when one of the links in ``protects`` is cut. Those of a segment that meet differ in ``number``.
    """

    segment: int
    number: int
    protects: tuple[str, ...]
    nodes: tuple[str, ...]
    links: tuple[str, ...]

    def span(self, segment: Segment) -> tuple[int, int]:
        """Return where it starts and ends, as places in its segment's nodes."""
        return segment.nodes.index(self.nodes[0]), segment.nodes.index(self.nodes[-1])

    def spliced(self, segment: Segment) -> Segment:
        """Return its segment with the detour in place of the links that it goes round."""
        (start, end), (_, nodes, links) = self.span(segment), segment
        return segment._replace(
            nodes=nodes[:start] + self.nodes + nodes[end + 1 :], links=links[:start] + self.links + links[end:]
        )

    def uses(
        self, network: Network, segment: Segment, cut: str, replies: bool, reply: float
    ) -> list[tuple[int, float]]:
        """Return (resource, Mbit/s) for all that carries the segment's traffic once more while a link is cut."""
        (start, end), at, resource = self.span(segment), segment.links.index(cut), network.link_resource
        loads = path_loads(network, self.nodes, self.links, segment.demand, reply)
        packets, turned_replies = turned_back(network, segment.demand, replies, reply)
        loads.append(([resource[segment.links[i], segment.nodes[i + 1]] for i in range(start, at)], packets))
        if turned_replies is not None:
            loads.append(([resource[segment.links[i], segment.nodes[i]] for i in range(at + 1, end)], turned_replies))
        return [(each, demand) for resources, demand in loads for each in resources]


class Backup(NamedTuple):
    """The detours of one realization. ``weight`` is their price at the moment they were chosen.

    After a failure some links may have none: they are ``unprotected``, and ``why`` says so in words.
    """

    weight: float
    detours: tuple[Detour, ...]
    replies: bool  # the request is symmetric
    unprotected: tuple[str, ...] = ()
    why: str = ""
    reply: float = 0  # as in its realization

    def uses(self, network: Network, segments: tuple[Segment, ...]) -> Iterator[tuple[str, int, float]]:
        """Yield (a link, a resource, a demand) for each use that a cut of that link adds to the walk's own."""
        for detour in self.detours:
            segment = segments[detour.segment]
            for cut in detour.protects:
                for resource, demand in detour.uses(network, segment, cut, self.replies, self.reply):
                    yield cut, resource, demand

    def without(self, lost: list[Detour], why: str) -> Backup:
        """Return what is left when some detours go."""
        if not lost:
            return self
        exposed = dict.fromkeys([*self.unprotected, *(link for detour in lost for link in detour.protects)])
        kept = tuple(detour for detour in self.detours if detour not in lost)
        return Backup(self.weight if kept else 0.0, kept, self.replies, tuple(exposed), why, self.reply)

    def to_dict(self) -> dict[str, Any]:
        """Return the form that the API shows."""
        detours = [
            {"segment": segment, "number": number, "protects": list(cuts), "nodes": list(nodes), "links": list(links)}
            for segment, number, cuts, nodes, links in self.detours
        ]
        return {"weight": self.weight, "detours": detours}

    def shortfall(self) -> dict[str, Any]:
        """Return the links that have no detour and why, as the API shows them."""
        return {"links": list(self.unprotected), "reason": {"code": "no_backup", "message": self.why}}


def turned_back(network: Network, demand: float, replies: bool, reply: float) -> tuple[float, float | None]:
    """Return the Mbit/s to set aside for the packets that a cut turns back, and for the replies if they need any.

    In full duplex, replies with no rate of their own turn back into the request's own idle room.
    """
    ahead, back = each_way(network, demand, reply)
    return ahead, ahead if replies and network.duplex == "shared" else back or None


def between_switches(network: Network, link: str) -> bool:
    """Return whether a link is of the kind that a backup protects."""
    one, other = network.links[link].ends
    return network.nodes[one].kind == network.nodes[other].kind == "switch"
