"""Readers of the general graph formats, whose links carry attributes: GraphML, GML and node-link JSON."""

from __future__ import annotations

import html
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from ryu_app.model.errors import InputError, show, unknown
from ryu_app.simulation.formats.link_delays import node_position, on_earth
from ryu_app.simulation.formats.public_network import NetworkBuilder
from ryu_app.simulation.formats.sndlib import demand_size

GML_START = re.compile(r'^[ \t]*+(?:\w++[ \t]++(?:"[^"\n]*+"|[0-9.]++)[ \t]++){0,4}graph\s*+\[', re.MULTILINE)
# A string or comment, which stays as it is, or a number such as 1e+10, which NetworkX would end at the "e".
_GML_EXPONENT = re.compile(r'"[^"]*+"|#.*|(?<![\w.])([0-9]++)([eE][+-]?[0-9]+)')


def _label(attributes: Mapping[str, Any]) -> Any:
    plain = {key.lower(): value for key, value in attributes.items() if value not in (None, "")}
    return plain.get("label", plain.get("name"))


def read_gml(text: str, builder: NetworkBuilder) -> None:
    """Read GML, as the Topology Zoo, NetworkX, igraph and yEd write it."""
    import networkx as nx

    # The Zoo has parallel links in files that do not say so, and NetworkX reads ASCII only.
    text = GML_START.sub(r"\g<0> multigraph 1 ", text, count=1)
    text = _GML_EXPONENT.sub(lambda found: f"{found[1]}.0{found[2]}" if found[1] else found[0], text)
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    try:
        graph = listed = nx.parse_gml(text, label=None)
        if not graph.is_directed() and any(graph.number_of_edges(*ends) > 1 for ends in graph.edges()):
            # Two edges may be one link, listed both ways. Only a directed graph keeps the way that each is listed.
            arcs = nx.parse_gml(GML_START.sub(r"\g<0> directed 1 ", text, count=1), label=None)
            listed = arcs if any(tail != head and arcs.has_edge(head, tail) for tail, head in arcs.edges()) else graph
    except MemoryError:
        raise
    except Exception as error:  # NetworkX meets a malformed file with errors of many kinds
        raise InputError("", f"not valid GML: {str(error).partition(chr(10))[0][:200]}") from None
    for node, data in graph.nodes(data=True):
        label = _label(data)
        label = html.unescape(label) if isinstance(label, str) else label
        builder.add_node(str(node), label, node_position(data), data)
    for tail, head, data in listed.edges(data=True):
        builder.add_edge(str(tail), str(head), data, graph.is_directed())


def read_graphml(root: Element, builder: NetworkBuilder) -> None:
    """Read GraphML. A key's default counts, and so does the label that yEd draws."""
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in keys}
    defaults = {
        kind: {
            names[key.get("id")]: default
            for key in keys
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default", "").strip())
        }
        for kind in ("node", "edge")
    }

    def attributes(element: Element, kind: str) -> dict[str, str]:
        items = element.iterfind("{*}data")
        stated = {names.get(item.get("key"), item.get("key", "")): (item.text or "").strip() for item in items}
        drawn = element.findtext(f"{{*}}data//{{*}}{kind.title()}Label", "").strip()
        return ({"label": drawn} if drawn else {}) | defaults[kind] | stated

    for node in root.iterfind(".//{*}node"):
        data = attributes(node, "node")
        builder.add_node(node.get("id", "").strip(), _label(data) or node.get("id"), node_position(data), data)
    if root.find(".//{*}hyperedge") is not None:
        builder.notes.append("hyperedges are left out, since a link has two ends")
    usual = str(root.find("{*}graph[@edgedefault='directed']") is not None)
    for edge in root.iterfind(".//{*}edge"):
        tail, head = edge.get("source", "").strip(), edge.get("target", "").strip()
        builder.add_edge(tail, head, attributes(edge, "edge"), edge.get("directed", usual).lower() in ("true", "1"))


def _lowered(item: Any, place: str) -> dict[str, Any]:
    if not isinstance(item, dict):
        raise InputError(place, f"must be a mapping, not {show(item)}")
    return {key.strip().lower(): value for key, value in item.items()}


def _id(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def read_node_link(document: Any, builder: NetworkBuilder) -> None:
    """Read node-link JSON, as NetworkX, D3 and TopoHub write it. A node with no id is known by its position."""
    document = _lowered(document, "")
    key = "edges" if "edges" in document and not document.get("links") else "links"
    for name in ("nodes", key):
        if not isinstance(document.get(name), list):
            raise InputError(name, "must be a list in node-link JSON")
    by_label = {}
    for index, item in enumerate(document["nodes"]):
        node = _lowered(item if isinstance(item, dict) else {"id": item}, "")
        label = _label(node)
        shown = node.get("id") if label is None else label
        builder.add_node(_id(node.get("id", index)), shown, node_position(node), item if isinstance(item, dict) else {})
        if "id" not in node:
            by_label[_id(label)] = str(index)
    directed = str(document.get("directed")).strip().lower() in ("true", "1")
    directed |= str(document.get("multigraph")).strip().lower() in ("false", "0")  # it has no parallel links
    for index, item in enumerate(document[key]):
        edge = _lowered(item, f"{key}[{index}]")
        ends = [edge.get(name, edge.get(other)) for name, other in (("source", "from"), ("target", "to"))]
        if None in ends:
            raise InputError(f"{key}[{index}]", "needs a 'source' and a 'target'")
        tail, head = (by_label.get(end.strip(), _id(end)) if isinstance(end, str) else _id(end) for end in ends)
        rest = {name: value for name, value in item.items() if name.lower() not in ("source", "target", "from", "to")}
        builder.add_edge(tail, head, rest, directed)
    graph = document.get("graph")
    if isinstance(graph, dict) and isinstance(demands := graph.get("demands"), dict):  # TopoHub's traffic matrix
        for tail, row in demands.items():
            for head, size in row.items() if isinstance(row, dict) else ():
                builder.demands.append((_id(tail), _id(head), demand_size(size, "graph.demands")))


def read_topohub(name: str, builder: NetworkBuilder) -> None:
    """Read a network that the topohub package ships. It has distances, and no speeds."""
    import topohub

    home = Path(topohub.__file__).with_name("data")
    names = sorted(path.relative_to(home).with_suffix("").as_posix() for path in home.rglob("*.json"))
    keys = {each.lower(): each for each in names}
    wanted = name.lower()
    key = keys.get(wanted) or keys.get(f"sndlib/{wanted}") or keys.get(f"topozoo/{wanted}")
    if not key:
        known = names if "/" in name else [n.partition("/")[2] for n in names if n.startswith(("sndlib", "topozoo"))]
        raise InputError("", f"no such file, and {unknown('topohub name', name, known)}")
    found = topohub.get(key)
    for node in found["nodes"]:
        builder.add_node(str(node["id"]), node.get("name"))
    # For SNDlib's networks that have only a drawing, TopoHub's distances take its pixels for degrees.
    if drawn := key.startswith("sndlib") and not all(on_earth(node["pos"]) for node in found["nodes"]):
        builder.notes.append("the nodes' coordinates are not degrees, so they give no delays")
    for edge in found["edges"]:
        builder.add_edge(str(edge["source"]), str(edge["target"]), {}, False, km=None if drawn else edge.get("dist"))
    builder.demands += [(str(u), str(v), d) for u, row in found["graph"]["demands"].items() for v, d in row.items()]
    if key.startswith(("sndlib", "topozoo")):
        builder.speed_notes.append("TopoHub leaves speeds out; the network's original file may state them")
