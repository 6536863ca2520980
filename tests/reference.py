"""The paper, taken literally and slowly. The compiled oracle and the engine are checked against this."""

import itertools
from collections import Counter
from fractions import Fraction
from functools import lru_cache

import networkx as nx

from ryu_app.model.realization import Realization, Segment, Stop, Tap


def physical(network):
    graph = nx.MultiGraph()
    graph.add_nodes_from(network.nodes)
    graph.add_edges_from((*link.ends, link.id) for link in network.links.values())
    return graph


def segments(network, graph, edge, start, end):
    """Every valid realization of a pr-edge: simple, on allowed links, with only switches in the middle."""
    if start == end:
        return [Segment(edge.demand, (start,), ())]
    view = nx.subgraph_view(
        graph,
        filter_node=lambda n: n in (start, end) or network.nodes[n].kind == "switch",
        filter_edge=lambda u, v, link: (edge.via is None or link in edge.via) and link not in edge.avoid,
    )
    return [
        Segment(edge.demand, (start, *(v for _, v, _ in path)), tuple(link for _, _, link in path))
        for path in nx.all_simple_edge_paths(view, start, end)
    ]


def delay(network, realization):
    """The exact ms over a walk's links and functions."""
    parts = [network.links[link] for segment in realization.segments for link in segment.links]
    parts += [network.nodes[stop.node].functions[stop.function] for stop in realization.stops if stop.function]
    return sum(Fraction(str(part.delay)) for part in parts)


def every_realization(network, request, bounded=True):
    """Brute force, straight from the definitions. Weights are left at 0. Each tap may be there or missing."""
    found = list(dict.fromkeys(each for walk in _walks(network, request) for each in _tapped(network, request, *walk)))
    if network.has_delays or request.max_delay is not None:
        found = [each._replace(delay=float(delay(network, each))) for each in found]
    if bounded and request.max_delay is not None:
        found = [each for each in found if delay(network, each) <= Fraction(str(request.max_delay))]
    return found


def _tapped(network, request, walk, pr_edges):
    """Every way to make a walk's stops at taps into branches, if the segments that this joins are valid."""
    if network.taps.isdisjoint(stop.function for stop in walk.stops):
        return [walk]
    joined, stops, choices = [], [walk.stops[0]], []
    share = 1.1 if request.symmetric and network.duplex == "full" and request.reply_bandwidth is None else 1
    for edge, start, stop, segment in zip(pr_edges, walk.stops, walk.stops[1:], walk.segments, strict=False):
        if start.function in network.taps:
            last = joined.pop()
            segment = Segment(segment.demand, last.nodes + segment.nodes[1:], last.links + segment.links)
        joined.append(segment)
        if stop.function not in network.taps:
            stops.append(stop)
            continue
        tap = Tap(stop.vertex, stop.function, stop.demand, len(joined) - 1)
        copy = edge._replace(demand=round((edge.demand + walk.reply) * share, 9))
        branches = _branches(network, copy, stop.node, request.graph.vertices[edge.head].at)
        choices.append([tap, *(tap._replace(node=branch.nodes[-1], branch=branch) for branch in branches)])
    for _, nodes, _ in joined:
        if len(set(nodes)) < len(nodes) or any(network.nodes[node].kind != "switch" for node in nodes[1:-1]):
            return []
    return [
        Realization(0, tuple(stops), tuple(joined), taps=taps, reply=walk.reply) for taps in itertools.product(*choices)
    ]


@lru_cache(maxsize=1024)
def _branches(network, edge, start, servers):
    return [branch for server in servers for branch in segments(network, physical(network), edge, start, server)]


def _walks(network, request):
    """Every walk, with the pr-edges that it follows. It stops for a tap at any node."""
    vertices, edges, _ = request.graph
    graph, pr = physical(network), nx.MultiDiGraph()
    pr.add_edges_from((edge.tail, edge.head, index) for index, edge in enumerate(edges))
    known, reply = {}, request.reply_bandwidth or 0
    found = []
    for path in nx.all_simple_edge_paths(pr, 0, len(vertices) - 1):
        visited = [vertices[0], *(vertices[head] for _, head, _ in path)]
        for nodes in itertools.product(*(network.nodes if v.function in network.taps else v.at for v in visited)):
            stops = tuple(Stop(v.name, node, v.function, v.demand) for v, node in zip(visited, nodes, strict=True))
            choices = []
            for (_, _, index), ends in zip(path, itertools.pairwise(nodes), strict=True):
                if (index, ends) not in known:
                    known[index, ends] = segments(network, graph, edges[index], *ends)
                choices.append(known[index, ends])
            followed = [edges[index] for _, _, index in path]
            found += [(Realization(0, stops, chosen, reply=reply), followed) for chosen in itertools.product(*choices)]
    return found


def uses(network, realization):
    """(resource index, demand) for every use, worked out without the model's own tables."""
    index = {(r.kind, r.name, r.leaving): i for i, r in enumerate(network.resources)}
    full, taps = network.duplex == "full", [tap for tap in realization.taps if tap.node]
    paths, reply = list(realization.segments), realization.reply
    if reply and full:
        paths += [Segment(reply, nodes[::-1], links[::-1]) for _, nodes, links in paths]
    elif reply:
        paths = [path._replace(demand=round(path.demand + reply, 9)) for path in paths]
    return [
        (index["link", link, node if full else None], segment.demand)
        for segment in (*paths, *(tap.branch for tap in taps))
        for link, node in zip(segment.links, segment.nodes, strict=False)
    ] + [(index["server", stop.node, None], stop.demand) for stop in (*realization.stops, *taps) if stop.function]


def totals(all_uses):
    """Exact load on each resource."""
    loads = Counter()
    for resource, demand in all_uses:
        loads[resource] += Fraction(str(demand))
    return loads


def paper_prices(network, loads):
    admission = network.admission
    return [
        admission.min_density * (2 ** (admission.phi * float(loads[i]) / r.capacity) - 1) / admission.max_path
        for i, r in enumerate(network.resources)
    ]


def product_network(network, request, prices):
    """pn(N, r) as a NetworkX graph, from "source" to "sink". Exact for acyclic pr-graphs."""
    vertices, edges, _ = request.graph
    product = nx.DiGraph()

    def add(tail, head, weight, link=None):
        if not product.has_edge(tail, head) or weight < product[tail][head]["weight"]:
            product.add_edge(tail, head, weight=weight, link=link)

    def leave(node, y):  # hosts and servers do not forward, so their way out is a separate product node
        return (node, y) if network.nodes[node].kind == "switch" else (node, y, "out")

    for y, edge in enumerate(edges):
        for link in network.links.values():
            if (edge.via is None or link.id in edge.via) and link.id not in edge.avoid:
                for u, v in (link.ends, link.ends[::-1]):
                    add(leave(u, y), (v, y), edge.demand * prices[network.link_resource[link.id, u]], link.id)
        for node in vertices[edge.tail].at:
            add((node, y, "out"), (node, y), 0)
            if edge.tail == 0:
                add("source", (node, y, "out"), 0)
        head = vertices[edge.head]
        for node in head.at:
            if not head.function:
                add((node, y), "sink", 0)
            for following, other in enumerate(edges):
                if other.tail == edge.head:
                    add((node, y), (node, following, "out"), head.demand * prices[network.server_resource[node]])
    return product


def networkx_oracle(network, request, prices):
    """The lightest weight and its links, or None: build the product network, search it, fold."""
    product = product_network(network, request, prices)
    try:
        weight, path = nx.single_source_dijkstra(product, "source", "sink")
    except (nx.NetworkXNoPath, nx.NodeNotFound):
        return None
    return weight, [link for u, v in itertools.pairwise(path) if (link := product[u][v]["link"])]


def _trail(realization):
    return [stop[1:3] for stop in realization.stops], [segment.links for segment in realization.segments]


def _demands(realization):
    return [each.demand for each in (*realization.stops, *realization.segments)]


def update_choices(had, old_benefit, benefit, every, prices):
    """The realizations that an accepted request may have after an update; none if that is to be refused.

    ``every`` has all those of the new version, and ``prices`` those that fit once the old version has left.
    """
    same_walk = [each for each in every if _trail(each) == _trail(had)]
    no_more = [each for each in same_walk if all(a <= b for a, b in zip(_demands(each), _demands(had), strict=True))]
    if no_more and benefit >= old_benefit:
        return no_more
    affordable = [each for each, price in prices.items() if price <= benefit]
    if same_walk and all(each in affordable for each in same_walk):
        return same_walk
    same_stops = [each for each in affordable if _trail(each)[0] == _trail(had)[0]]
    return same_stops if any(each.stops == had.stops for each in same_stops) else affordable
