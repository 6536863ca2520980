"""The links between switches, and which of them lie on a loop that flooded frames could go round."""

from __future__ import annotations

from functools import lru_cache

from ryu_app.model.network import Link, Network
from ryu_app.rules.ports import Port, link_ports

Cable = tuple[Port, Port]  # the two ends of a link between switches, in order


@lru_cache(maxsize=2)
def cables(network: Network) -> dict[Cable, Link]:
    """Return the links between switches. A bond's legs and a function's are none: no frame is flooded through those."""
    ends = ((link_ports(network, link), link) for link in network.links.values())
    return {(min(ports), max(ports)): link for ports, link in ends if len(ports) == 2}


@lru_cache(maxsize=2)
def looped_cables(network: Network) -> dict[Cable, Link]:
    """Return the links that the spanning tree chooses among; none unless unmatched frames are flooded."""
    if network.dataplane.unmatched != "normal":
        return {}
    import networkx as nx  # which is slow to import

    graph = nx.MultiGraph((one[0], other[0]) for one, other in cables(network))
    only_ways = set(map(frozenset, nx.bridges(graph)))
    return {cable: link for cable, link in cables(network).items() if {cable[0][0], cable[1][0]} not in only_ways}
