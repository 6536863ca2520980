"""What a product path takes from each resource: all that pricing needs of a realization, and quicker than a fold."""

from __future__ import annotations

from ryu_app.admission.search.paths import ProductPath
from ryu_app.admission.search.product import ProductSearch
from ryu_app.model.replies import each_way
from ryu_app.model.request import Request

Column = tuple[tuple[int, ...], tuple[float, ...]]  # resources, and the Mbit/s taken from each


def column_of(search: ProductSearch, request: Request, path: ProductPath) -> Column:
    """Return the resources that a path uses, and its total demand on each."""
    vertices, edges, unrolled = request.graph
    arc_resource, node_resource = search.arc_resource, search.node_resource
    taken: dict[int, float] = {}
    for layer, node, arcs in path.steps:
        edge = edges[unrolled.layers[layer][2]]
        ahead, back = each_way(search.network, edge.demand, edge.reply)
        for arc in arcs:
            resource = arc_resource[arc]
            taken[resource] = taken.get(resource, 0) + ahead
            if back:
                resource = arc_resource[arc ^ 1]
                taken[resource] = taken.get(resource, 0) + back
        if (server := node_resource[node]) >= 0:
            taken[server] = taken.get(server, 0) + vertices[edge.head].demand
    return tuple(taken), tuple(taken.values())
