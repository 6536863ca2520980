"""Reads published networks: Topology Zoo GraphML and GML, SNDlib's two formats, and topohub's names."""

from __future__ import annotations

import html
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ryu_app.model import fields
from ryu_app.model.documents import decode, read_bytes
from ryu_app.model.errors import InputError, show, unknown

_Link = tuple[str, str, float | None]
_Demand = tuple[str, str, float]


class PublicNetwork(NamedTuple):
    """Switches by safe name, links with their speed in Mbit/s if it is given, and the traffic matrix, if any."""

    switches: list[str]
    links: list[_Link]
    demands: list[_Demand]


def read_public_network(source: str) -> PublicNetwork:
    """Return the network in a file, whose format is told by its content, or of a topohub name. Raises InputError."""
    if source != "-" and not os.path.isfile(source) and not re.search(r"\.[A-Za-z]+$", source):
        return _topohub(source)
    data = read_bytes(source)
    try:
        try:
            text = unicodedata.normalize("NFC", decode(data))
        except InputError:
            if not data.startswith(b"<?xml"):
                raise
            return _xml(data)  # it declares its own encoding
        if text.lstrip().startswith("<"):
            return _xml(text.lstrip())
        if re.search(r"^[ \t]*NODES\s*\(", text, re.MULTILINE | re.IGNORECASE):
            return _sndlib_native(text)
        if re.search(r"^[ \t]*graph\s*\[", text, re.MULTILINE):
            return _gml(text)
        raise InputError("", "is not GraphML, GML or an SNDlib network")
    except InputError as error:
        raise error.within(source) from None


def _network(labels: list[tuple[str, Any]], links: Iterable[_Link], demands: Iterable[_Demand] = ()) -> PublicNetwork:
    """Name each node after its label, in letters, digits and ``_``, leaving h1 and m1 to hosts and servers."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for position, (node, label) in enumerate(labels, 1):
        if node in names:
            raise InputError("nodes", f"{show(node)} appears twice")
        plain = unicodedata.normalize("NFKD", str(label or "")).encode("ascii", "ignore").decode()
        name = base = re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")[:40] or f"s{position}"
        copy = 1
        while name in taken or re.fullmatch(r"[hm][0-9]+", name):
            copy += 1
            name = f"{base}_{copy}"
        taken.add(name)
        names[node] = name
    if not names:
        raise InputError("", "has no nodes")

    def named(what: str, rows: Iterable[tuple[str, str, Any]]) -> list[tuple[str, str, Any]]:
        found = []
        for tail, head, value in rows:
            for end in (tail, head):
                if end not in names:
                    raise InputError(f"{what} from {show(tail)} to {show(head)}", unknown("node", end, names))
            if tail != head:
                found.append((names[tail], names[head], value))
        return found

    return PublicNetwork(list(names.values()), named("link", links), named("demand", demands))


def _amount(value: Any, place: str, unit: str = "") -> float:
    try:
        return fields.rate(f"{value} {unit}" if unit else value)
    except ValueError as error:
        raise InputError(place, str(error)) from None


def _zoo_links(edges: Iterable[tuple[str, str, Mapping[str, Any]]], directed: bool) -> list[_Link]:
    """Return the links. In a directed file, two opposite arcs are one link."""
    links = []
    unpaired: Counter[tuple[str, str]] = Counter()
    for tail, head, data in edges:
        if directed and unpaired[head, tail]:
            unpaired[head, tail] -= 1
        else:
            unpaired[tail, head] += 1
            links.append((tail, head, _speed(data, f"link from {show(tail)} to {show(head)}") or None))
    return links


def _speed(data: Mapping[str, Any], place: str) -> float:
    if raw := data.get("LinkSpeedRaw"):
        return _amount(raw, f"{place}: LinkSpeedRaw", "bit/s")
    if capacity := data.get("capacity"):
        return _amount(capacity, f"{place}: capacity")
    # These are free text, so a range such as "10-20Gbps" counts as no speed.
    for text in (f"{data.get('LinkSpeed')} {data.get('LinkSpeedUnits')}bps", str(data.get("LinkLabel"))):
        if found := re.fullmatch(r"([0-9]{1,5}(?:\.[0-9]{1,3})?) ?([KkMG])(?:bps|bit/s|b/s)", text.strip()):
            return _amount(found[1], place, found[2])
    return 0


def _gml(text: str) -> PublicNetwork:
    import networkx as nx

    # The Zoo has parallel links in files that do not say so, and NetworkX reads ASCII only.
    text = re.sub(r"^([ \t]*graph\s*\[)", r"\1 multigraph 1 ", text, count=1, flags=re.MULTILINE)
    try:
        graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    except Exception as error:  # NetworkX meets a malformed file with errors of many kinds
        raise InputError("", f"not valid GML: {str(error).partition(chr(10))[0][:200]}") from None
    labels = [(str(node), html.unescape(str(data.get("label", "")))) for node, data in graph.nodes(data=True)]
    edges = [(str(tail), str(head), data) for tail, head, data in graph.edges(data=True)]
    return _network(labels, _zoo_links(edges, graph.is_directed()))


def _xml(document: str | bytes) -> PublicNetwork:
    try:
        root = ElementTree.fromstring(document)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError("", f"not valid XML: {error}") from None
    kind = root.tag.rpartition("}")[2]
    if kind not in ("graphml", "network"):
        raise InputError("", f"its root element is {show(kind)}, not GraphML's 'graphml' or SNDlib's 'network'")
    return _graphml(root) if kind == "graphml" else _sndlib_xml(root)


def _graphml(root: ElementTree.Element) -> PublicNetwork:
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name", "") for key in keys}

    def data(element: ElementTree.Element, kind: str) -> dict[str, str]:
        usual = {names[k.get("id")]: k.findtext("{*}default", "") for k in keys if k.get("for", "all") in (kind, "all")}
        stated = {names.get(item.get("key"), ""): item.text or "" for item in element.iterfind("{*}data")}
        return {name: value.strip() for name, value in (usual | stated).items()}

    nodes = root.iterfind(".//{*}node")
    labels = [(node.get("id", ""), data(node, "node").get("label") or node.get("id")) for node in nodes]
    edges = [(e.get("source", ""), e.get("target", ""), data(e, "edge")) for e in root.iterfind(".//{*}edge")]
    return _network(labels, _zoo_links(edges, root.find("{*}graph[@edgedefault='directed']") is not None))


def _sndlib_speed(installed: Any, modules: Iterable[Any], place: str) -> float | None:
    """Return the installed capacity, or else that of the largest module on offer."""
    offers = [_amount(size, place) for size in modules if size != "UNLIMITED"]
    return _amount(installed, place) or max(offers, default=0) or None


def _sndlib_xml(root: ElementTree.Element) -> PublicNetwork:
    def ends(element: ElementTree.Element) -> tuple[str, str]:
        return element.findtext("{*}source", "").strip(), element.findtext("{*}target", "").strip()

    links = [
        (
            *ends(link),
            _sndlib_speed(
                link.findtext("{*}preInstalledModule/{*}capacity", "0"),
                [size.text for size in link.iterfind("{*}additionalModules/*/{*}capacity")],
                f"link {show(link.get('id'))}: capacity",
            ),
        )
        for link in root.iterfind(".//{*}links/{*}link")
    ]
    demands = [
        (*ends(each), _amount(each.findtext("{*}demandValue"), f"demand {show(each.get('id'))}: demandValue"))
        for each in root.iterfind(".//{*}demands/{*}demand")
    ]
    return _network([(node.get("id", ""), node.get("id")) for node in root.iterfind(".//{*}node")], links, demands)


def _sndlib_native(text: str) -> PublicNetwork:
    labels, links, demands = [], [], []
    section, depth = "", 0
    for number, line in enumerate(text.split("\n"), 1):
        words, place = re.findall(r"[()]|[^\s()]+", line.partition("#")[0]), f"line {number}"
        inside, depth = depth > 0, depth + words.count("(") - words.count(")")
        if not words or words == [")"]:
            continue
        if not inside:
            section = words[0].upper()
        elif section == "NODES":
            labels.append((words[0], words[0]))
        elif section in ("LINKS", "DEMANDS"):
            if len(words) < 7 or (words[1], words[4]) != ("(", ")"):
                raise InputError(place, f"expected 'id ( source target )' and then numbers, not {show(line.strip())}")
            if section == "LINKS":
                links.append((words[2], words[3], _sndlib_speed(words[5], words[10:-1:2], place)))
            else:
                demands.append((words[2], words[3], _amount(words[6], place)))
    if depth:
        raise InputError("", f"the {section} section has no closing ')'; the file may be cut short")
    return _network(labels, links, demands)


def _topohub(name: str) -> PublicNetwork:
    import topohub

    home = Path(topohub.__file__).with_name("data")
    names = sorted(path.relative_to(home).with_suffix("").as_posix() for path in home.rglob("*.json"))
    keys = {each.lower(): each for each in names}
    wanted = name.lower()
    key = keys.get(wanted) or keys.get(f"sndlib/{wanted}") or keys.get(f"topozoo/{wanted}")
    if not key:
        known = names if "/" in name else [n.partition("/")[2] for n in names if n.startswith(("sndlib", "topozoo"))]
        raise InputError(name, f"no such file, and {unknown('topohub name', name, known)}")
    found = topohub.get(key)
    return _network(
        [(str(node["id"]), node.get("name")) for node in found["nodes"]],
        [(str(edge["source"]), str(edge["target"]), None) for edge in found["edges"]],
        [(str(u), str(v), size) for u, row in found["graph"]["demands"].items() for v, size in row.items()],
    )
