"""Finds the loops round which normal forwarding would flood for ever."""

from __future__ import annotations

from ryu_app.model.errors import InputError
from ryu_app.model.network import Network


def refuse_flooding_loop(network: Network) -> None:
    """Raise InputError if unmatched traffic is forwarded normally, and the links between switches form a loop."""
    if network.dataplane.unmatched != "normal":
        return
    import networkx as nx

    graph = nx.MultiGraph((*link.ends, link.id, {}) for link in network.links.values() if all(link.ports))
    try:
        loop = nx.find_cycle(graph)
    except nx.NetworkXNoCycle:
        return
    nodes = " - ".join([*(near for near, _, _ in loop), loop[0][0]])
    raise InputError(
        "dataplane.unmatched",
        f"'normal' would flood broadcasts round the loop {nodes} (links {', '.join(link for _, _, link in loop)}); "
        "remove one of those links, or use 'drop', or the table of an app that handles loops",
    )
