"""What a path puts on its links when a rate is reserved for its replies too."""

from __future__ import annotations

from collections.abc import Sequence

from ryu_app.model.network import Network


def each_way(network: Network, demand: float, reply: float) -> tuple[float, float]:
    """Return the Mbit/s on the resource that a crossing takes, and on that of the opposite direction.

    In shared duplex the two are one resource, and the first figure has it all.
    """
    return (demand + reply, 0) if reply and network.duplex == "shared" else (demand, reply)


def path_loads(
    network: Network, nodes: Sequence[str], links: Sequence[str], demand: float, reply: float = 0
) -> list[tuple[list[int], float]]:
    """Return the resources that a path's packets take with the Mbit/s on each, and then the same for its replies."""
    resource = network.link_resource.__getitem__
    ahead = list(map(resource, zip(links, nodes, strict=False)))
    if not reply or network.duplex == "shared":
        return [(ahead, demand + reply)]
    return [(ahead, demand), (list(map(resource, zip(links, nodes[1:], strict=True))), reply)]


def opposite_resources(network: Network) -> dict[int, int]:
    """Return, for each resource of a link, that of the link's other direction."""
    resource = network.link_resource
    return {
        resource[link.id, near]: resource[link.id, far]
        for link in network.links.values()
        for near, far in (link.ends, link.ends[::-1])
    }
