"""What a product path takes from each resource: all that pricing needs of a realization, and quicker than a fold."""

from __future__ import annotations

from ryu_app.admission.search.product import ProductPath, ProductSearch
from ryu_app.model.request import Request

Column = tuple[tuple[int, ...], tuple[float, ...]]  # resources, and the Mbit/s taken from each


def column_of(search: ProductSearch, request: Request, path: ProductPath) -> Column:
    """Return the resources that a path uses, and its total demand on each."""
    vertices, edges, unrolled = request.graph
    arc_resource, node_resource = search.arc_resource, search.node_resource
    taken: dict[int, float] = {}
    for layer, node, arcs in path.steps:
        edge = edges[unrolled.layers[layer][2]]
        for arc in arcs:
            resource = arc_resource[arc]
            taken[resource] = taken.get(resource, 0) + edge.demand
        if (server := node_resource[node]) >= 0:
            taken[server] = taken.get(server, 0) + vertices[edge.head].demand
    return tuple(taken), tuple(taken.values())
