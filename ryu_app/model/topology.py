"""The loader of topologies: makes a Network from a file, a document or a NetworkX graph."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ryu_app.model.documents import read_document
from ryu_app.model.empty_keys import empty_keys
from ryu_app.model.errors import InputError, reading, unknown
from ryu_app.model.fields import validate
from ryu_app.model.limits import MAX_NAME_LENGTH
from ryu_app.model.network import Admission, Dataplane, Network
from ryu_app.model.topology_schema import LinkSchema, NodeSchema, TopologySchema
from ryu_app.model.wiring import Wiring


def load_network(path: str | os.PathLike[str], *, previous: Network | None = None) -> Network:
    """Return the network in a YAML or JSON file. Raises InputError naming the file and the field."""
    document = read_document(path)
    with reading(os.fspath(path)):
        return parse_network(document, previous=previous)


def parse_network(topology: Any, *, previous: Network | None = None) -> Network:
    """Return the network that a topology document or an undirected NetworkX graph describes.

    A graph's attributes are the topology file's keys; others are ignored, and a node with no ``kind``
    is a switch. Ports and addresses that were derived for ``previous`` are kept, since editing a file
    moves no cable. Raises InputError naming the field.

    >>> import networkx as nx
    >>> graph = nx.Graph()
    >>> graph.add_nodes_from(["h1", "h2"], kind="host")
    >>> graph.add_edges_from([("h1", "s1"), ("h2", "s1")], capacity="1 Gbit/s")
    >>> parse_network(graph).links["h1-s1"].capacity
    1000
    """
    if is_graph := hasattr(topology, "is_multigraph"):
        topology = _graph_document(topology)
    spec = validate(TopologySchema, topology, "topology")
    if not spec.nodes:
        raise InputError("nodes", "is empty")
    wiring = Wiring(spec.nodes, _identify_links(spec), previous)
    admission = dict(spec.admission)
    admission["max_path"] = spec.admission.max_path or min(spec.admission.max_stages * len(spec.nodes), 10**9)
    dataplane = Dataplane(**dict(spec.dataplane))
    parts = wiring.nodes(), wiring.links(), spec.duplex, Admission(**admission), dataplane, wiring.port_names()
    return Network(*parts, empty_keys=() if is_graph else tuple(empty_keys(topology)))


def _identify_links(spec: TopologySchema) -> dict[str, LinkSchema]:
    stated = {link.id for link in spec.links}
    links: dict[str, LinkSchema] = {}
    copies: dict[str, int] = {}
    for index, link in enumerate(spec.links):
        for end in link.ends:
            if end not in spec.nodes:
                raise InputError(f"links[{index}].ends", unknown("node", end, spec.nodes))
        if link.ends[0] == link.ends[1]:
            raise InputError(f"links[{index}].ends", f"joins {link.ends[0]!r} to itself")
        if link.id in links:
            raise InputError(f"links[{index}].id", f"{link.id!r} is the id of an earlier link")
        link_id = base = link.id or "-".join(link.ends)
        while not link.id and (link_id in links or link_id in stated):
            copies[base] = copies.get(base, 1) + 1
            link_id = f"{base}-{copies[base]}"
        if len(link_id) > MAX_NAME_LENGTH:
            raise InputError(f"links[{index}].id", "is required, since the ends' names are too long to make one from")
        links[link_id] = link
    return links


def _known(attributes: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key in keys}


def _graph_document(graph: Any) -> dict[str, Any]:
    if graph.is_directed():
        raise InputError("topology", "the graph must be undirected; use 'duplex: full' for two directions")
    nodes = {
        str(node): {"kind": "switch"} | _known(data, NodeSchema.model_fields) for node, data in graph.nodes(data=True)
    }
    if len(nodes) < len(graph):
        raise InputError("nodes", "two nodes have the same name as text")
    if graph.is_multigraph():
        edges = graph.edges(keys=True, data=True)
    else:
        edges = ((u, v, None, data) for u, v, data in graph.edges(data=True))
    links = [
        {"id": key if isinstance(key, str) else None}
        | _known(data, LinkSchema.model_fields)
        | {"ends": [str(u), str(v)]}
        for u, v, key, data in edges
    ]
    return _known(graph.graph, TopologySchema.model_fields) | {"nodes": nodes, "links": links}
