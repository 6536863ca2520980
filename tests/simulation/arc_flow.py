"""OPT_f as one arc-flow LP in SciPy. It shares no code with the oracle or with column generation."""

from collections import defaultdict

import networkx as nx
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array


def arcs_of(network, request, path):
    """Yield (tail, head, resource, demand) for one simple pr-path, from "source" to "sink"."""
    vertices, edges, _ = request.graph
    full = network.duplex == "full"

    def leaving(stage, node):  # only switches forward
        return (stage, node, "in" if network.nodes[node].kind == "switch" else "out")

    for node in vertices[0].at:
        yield "source", (0, node, "out"), None, 0
    for stage, (tail, head, index) in enumerate(path):
        edge = edges[index]
        for link in network.links.values():
            if (edge.via is None or link.id in edge.via) and link.id not in edge.avoid:
                for u, v in (link.ends, link.ends[::-1]):
                    yield leaving(stage, u), (stage, v, "in"), ("link", link.id, u if full else None), edge.demand
        for node in vertices[tail].at:
            yield (stage, node, "out"), (stage, node, "in"), None, 0
        for node in vertices[head].at:
            if vertices[head].function:
                yield (stage, node, "in"), (stage + 1, node, "out"), ("server", node, None), vertices[head].demand
            else:
                yield (stage, node, "in"), "sink", None, 0


def matrix(cells, *shape):
    return coo_array((list(cells.values()), tuple(zip(*cells, strict=True))), shape)


def arc_flow_optimum(network, requests, without=()):
    index = {(r.kind, r.name, r.leaving): i for i, r in enumerate(network.resources)}
    limits = [r.capacity for r in network.resources] + [1] * len(requests)
    gains, usage, balance = [], {}, defaultdict(dict)
    for j, request in enumerate(requests):
        pr = nx.MultiDiGraph()
        pr.add_edges_from((edge.tail, edge.head, i) for i, edge in enumerate(request.graph.edges))
        for p, path in enumerate(nx.all_simple_edge_paths(pr, 0, len(request.graph.vertices) - 1)):
            for tail, head, resource, demand in arcs_of(network, request, path):
                if resource and index[resource] in without:
                    continue
                arc = len(gains)
                gains.append(request.benefit if tail == "source" else 0)
                if tail == "source":
                    usage[len(index) + j, arc] = 1
                else:
                    balance[j, p, tail][arc] = -1
                if head != "sink":
                    balance[j, p, head][arc] = 1
                if resource:
                    usage[index[resource], arc] = demand
    signs = {(row, arc): sign for row, arcs in enumerate(balance.values()) for arc, sign in arcs.items()}
    upper, equal = matrix(usage, len(limits), len(gains)), matrix(signs, len(balance), len(gains))
    result = linprog(-np.array(gains, float), upper, limits, equal, np.zeros(len(balance)))
    assert result.success
    return -result.fun
