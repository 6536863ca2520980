"""Warnings: what is legal in a request or a topology, but probably not what its author meant.

A request's are read from its document as written, with no network and no schema, so that the client starts quickly.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ryu_app.model.empty_keys import Finding, as_lines, empty_keys, is_empty
from ryu_app.model.errors import show
from ryu_app.model.limits import MAX_CHAIN_LENGTH, MAX_COMBINATIONS
from ryu_app.model.match import AH

if TYPE_CHECKING:
    from ryu_app.model.network import Network

IMPLAUSIBLE_RATE = 10**7  # Mbit/s. A bare number this large was probably counted in bit/s.

# Ports that name a service, and so are seldom the end of a range.
_SERVICES = frozenset(
    {20, 21, 22, 23, 25, 53, 67, 69, 80, 88, 110, 111, 123, 135, 139, 143, 161, 179, 389, 443, 445, 465, 500, 514}
    | {587, 636, 853, 989, 993, 995, 1194, 1433, 1521, 1883, 2049, 3128, 3306, 3389, 4500, 4789, 5060, 5432, 5672}
    | {5900, 6379, 6443, 8080, 8443, 8883, 8888, 9090, 9200, 27017}
)


def request_warnings(document: Any) -> list[str]:
    """Return a line, as ``field: text``, for each likely slip. It never raises: errors are the parser's to find.

    >>> request_warnings({"chain": None})
    ['chain: is empty, so the traffic passes no function; remove the key if that is meant']
    """
    request = _keys(document)
    graph = _keys(request.get("graph"))
    vertices, edges = graph.get("vertices"), graph.get("edges")
    parts = {"": request, "match.": _keys(request.get("match"))}
    if isinstance(vertices, Mapping):
        parts |= {f"graph.vertices.{name}.": _keys(each) for name, each in vertices.items() if isinstance(name, str)}
    if isinstance(edges, list):
        parts |= {f"graph.edges[{index}].": _keys(each) for index, each in enumerate(edges)}
    found = [
        f"{place}{key}: {text}"
        for place, part in parts.items()
        for key, value in part.items()
        for text in _about(key, value)
    ]
    return as_lines(empty_keys(request)) + found + list(_about_ah(parts["match."]))


def network_warnings(network: Network) -> list[str]:
    """Return a line, as ``field: text``, for each likely slip in a topology. Many of one kind share a line."""
    return as_lines([*network.empty_keys, *_about_nodes(network), *_about_links(network)])


def _about_nodes(network: Network) -> Iterator[Finding]:
    linked = {end for link in network.links.values() for end in link.ends}
    empty = {field for field, _ in network.empty_keys}
    for name, node in network.nodes.items():
        functions = f"nodes.{name}.functions"
        if node.kind != "switch" and name not in linked:
            yield f"nodes.{name}", "has no link, so no request can use it"
        if node.kind == "server" and not node.functions and functions not in empty:
            yield functions, "is empty, so the server does nothing"
        for function in node.functions:
            if re.search(r"[\s,;|]|->", function):
                text = f"{show(function)} is one function, which a chain can name only in a list; write [a, b] for two"
                yield functions, text
        for text in _about_rate(node.capacity):
            yield f"nodes.{name}.capacity", text


def _about_links(network: Network) -> Iterator[Finding]:
    for index, link in enumerate(network.links.values()):
        for text in _about_rate(link.capacity):
            yield f"links[{index}].capacity", text
        least = min(network.shared_links.get(link.id, (link,)), key=lambda each: each.capacity)
        if least.capacity < link.capacity:
            text = f"is more than that of {least.id} on the same port, so the port has {least.capacity:g} Mbit/s"
            yield f"links[{index}].capacity", text


def _about_rate(value: Any) -> Iterator[str]:
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,20}(\.[0-9]{0,20})?([eE]\+?[0-9]{1,2})?\s*", value):
        value = float(value)
    if isinstance(value, int | float) and IMPLAUSIBLE_RATE <= value < 1e30:
        yield f"{value:,.0f} is read as Mbit/s; if it is bit/s, write '{value / 1e6:g} Mbit/s'"


def _is_zero(rate: Any) -> bool:
    if isinstance(rate, str):
        return bool(re.fullmatch(r"\+?(0+\.?0*|\.0+)\s*[A-Za-z/]*", rate.strip()[:99]))
    return rate == 0 and rate is not False


def _keys(value: Any) -> dict[str, Any]:
    items = value.items() if isinstance(value, Mapping) else ()
    return {key.strip().lower(): item for key, item in items if isinstance(key, str)}


def _about(key: str, value: Any) -> Iterator[str]:
    if key == "chain" and isinstance(value, str) and not value.strip():
        yield is_empty(key)
    elif key in ("src_port", "dst_port"):
        yield from _about_ports(value)
    elif key == "bandwidth" and _is_zero(value):
        yield (
            "0 denies nothing: the traffic is carried at 1 kbit/s on this request's own chain, and so leaves that of "
            "any wider request; write 'action: drop' to deny it"
        )
    elif key in ("bandwidth", "reply_bandwidth", "demand", "load"):
        yield from _about_rate(value)
    elif key == "chain" and isinstance(value, str) and _splits_a_sequence(value):
        yield f"'|' divides all of {show(value)} into alternatives; put brackets around each one, or around the choice"


def _about_ah(match: Mapping[str, Any]) -> Iterator[str]:
    protocol, version = match.get("protocol"), match.get("ip_version")
    if isinstance(protocol, str):
        protocol = re.split("[,;]", protocol, maxsplit=MAX_COMBINATIONS)
    listed = protocol if isinstance(protocol, list) else [protocol]
    is_ah = any(each == AH or (isinstance(each, str) and each.strip().lower() in ("ah", str(AH))) for each in listed)
    if is_ah and version not in (4, "4"):
        yield "match.protocol: 'ah' matches no IPv6 packet, since a switch looks past that header; add 'ip_version: 4'"


def _about_ports(value: Any) -> Iterator[str]:
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = map(_port, value)
        if low and low + 1 < high and not _looks_like_a_range(low, high):
            yield (
                f"[{low}, {high}] is the range of all {high - low + 1:,} ports from {low} to {high}; "
                f'write "{low},{high}" for these two, or "{low}-{high}" if the range is meant'
            )
    found = isinstance(value, str) and re.fullmatch(r"\s*([1-9][0-9]?),([1-9][0-9]{2})\s*", value)
    if found and int(found[1]) not in _SERVICES and (joined := _port(found[1] + found[2])):
        yield f"{show(value)} is the two ports {found[1]} and {found[2]}; write {joined} if one is meant"


def _port(value: Any) -> int:
    """Return the port that a value names, or 0."""
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,5}(\.0*)?\s*", value):
        value = float(value)
    return int(value) if isinstance(value, int | float) and 0 < value < 2**16 else 0


def _looks_like_a_range(low: int, high: int) -> bool:
    def is_round(port: int) -> bool:
        return port % 10 in (0, 9) or port % 1024 in (0, 1, 1023)

    if low in _SERVICES and high in _SERVICES:
        return False
    return high - low <= 20 or (is_round(low) and is_round(high) and not {low, high} & _SERVICES)


def _splits_a_sequence(chain: str) -> bool:
    """Return whether a chain is like ``firewall ids | dpi``, whose second alternative has no firewall."""
    lengths, depth = [0], 0
    for token in re.findall(r"[()|]|[^\s()|?*+,;]+", chain[:MAX_CHAIN_LENGTH].replace("->", " ")):
        if not depth and token == "|":
            lengths.append(0)
        elif not depth:
            lengths[-1] += 1
        depth += (token == "(") - (token == ")")
    return min(lengths) == 1 < max(lengths)
