"""Reads many stored requests at once, as ``records.from_record`` would one by one, in a fraction of the time.

Stored requests repeat each other: the same services, stops and paths. So a record's text is cut into parts, and each
distinct part is parsed and checked once, by the usual readers. A standing that is not cut this way, because it has a
key that the pattern here does not name, goes through ``from_record``.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import fields, make_dataclass
from functools import partial
from typing import Any, NamedTuple

from ryu_app.admission.state.entry import Allocation, Entry
from ryu_app.model.fields import number
from ryu_app.model.limits import MAX_BENEFIT
from ryu_app.model.match import Match
from ryu_app.model.memo import Memo
from ryu_app.model.name_resolver import resolver_for
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrGraph, PrVertex
from ryu_app.model.realization import Realization, Segment, Stop
from ryu_app.model.request import Request, end_vertex, reread_request
from ryu_app.service.records.entries import from_record, realization_from_record
from ryu_app.store.base import loads

_WHOLE = r"(?:0|[1-9][0-9]{0,14}+)"
_NUMBER = rf"{_WHOLE}(?:\.[0-9]++)?+(?:e[+-]?[0-9]++)?+"
_NAME = r"\w[\w.:@-]{0,49}+"  # one that needs no escape, and that is read as it is written
_PORTS = r"\[([1-9][0-9]{0,4}+,[1-9][0-9]{0,4}+)\]"
_DOCUMENT = re.compile(
    rf'\{{(?:"id":"({_NAME})",)?"benefit":({_NUMBER}),"from":\["({_NAME})"\],"to":\["({_NAME})"\]'
    rf'(?:(.*"match":\{{"protocol":[0-9]++)(?:,"src_port":{_PORTS})?(?:,"dst_port":{_PORTS})?)?'
    rf'(.*)(?(1)|,"id":"({_NAME})")\}}',
    re.ASCII | re.DOTALL,
)
_STANDING = re.compile(
    rf'\{{"realization":\{{"weight":({_NUMBER}),"stops":\[\{{([^\]]*)\}}\],"segments":\[\{{"demand":(.*)\}}\]'
    rf'(?:,"delay":({_NUMBER}))?\}},"allocation":\{{"tag":({_WHOLE}),"priority":({_WHOLE}),"meters":(\[[0-9,]*\])'
    r'(?:,"generations":(\[[0-9,]*\]))?\}\}',
    re.ASCII | re.DOTALL,
)
_PAUSE_EVERY = 128  # records
_new: Any = tuple.__new__  # makes a NamedTuple from all its fields, without a call into Python
# A Request that is not frozen yet, and so takes a fifth of the time to fill in.
_Draft = make_dataclass("_Draft", [each.name for each in fields(Request)], slots=True)
_REALIZATION_REST = Realization(0, (), ())[4:]
_ALLOCATION_REST = Allocation(0, 0, ())[4:]
_ENTRY_REST = tuple(Entry._field_defaults.values())[2:]


class _Service(NamedTuple):
    """What requests share that differ only in id, benefit, hosts and ports."""

    id_prefix: str
    actions: tuple[PrVertex, ...]
    graph_rest: tuple[Any, ...]
    protocol: int | None
    match_rest: tuple[Any, ...]
    symmetric: bool
    request_rest: tuple[Any, ...]


def read_entries(records: Iterable[tuple[int, str, str]], network: Network, pause: Callable[[], None]) -> list[Entry]:
    """Return the entries of some records. Raises StoreError if one holds more than this release knows."""
    read_request, read_standing, entries = _request_reader(network), _standing_reader(), []
    for count, record in enumerate(records):
        if not count % _PAUSE_EVERY:
            pause()
        request = None
        try:
            request = read_request(record[1])
            if (decided := read_standing(record[2])) is not None:
                entries.append(_new(Entry, (request, record[0], *decided, *_ENTRY_REST)))
                continue
        except (ValueError, LookupError, TypeError):
            pass  # a part is not what the patterns took it for, or is at fault, which ``from_record`` will say
        entries.append(from_record(record, network, request))
    return entries


def _request_reader(network: Network) -> Callable[[str], Request]:
    """Return a function like ``reread_request``. The first request for each service is read in full."""
    names = resolver_for(network, lenient=True)
    sources, sinks = (Memo(partial(_end, names.nodes, vertex)) for vertex in "st")
    ports = Memo(_port_range)
    services: dict[object, _Service | None] = {}

    def read(text: str) -> Request:
        if not (found := _DOCUMENT.fullmatch(text)):
            return reread_request(text, network)
        first_id, worth, source, sink, before, src_port, dst_port, after, last_id = found.groups()
        if not (service := services.get(key := (before, after, not src_port, not dst_port))):
            request = reread_request(text, network)
            if key not in services:
                services[key] = _service_of(request, first_id or last_id)
                if services[key] and read(text) != request:
                    services[key] = None
            return request
        benefit = int(worth) if worth.isdigit() else float(worth)
        if not 1 / MAX_BENEFIT <= benefit <= MAX_BENEFIT:
            return reread_request(text, network)
        id_prefix, actions, graph_rest, protocol, match_rest, symmetric, request_rest = service
        graph = _new(PrGraph, ((sources[source], *actions, sinks[sink]), *graph_rest))
        match = _new(Match, (protocol, ports[src_port], ports[dst_port], *match_rest))
        made: Request = _Draft(id_prefix + (first_id or last_id), benefit, graph, match, symmetric, text, *request_rest)
        made.__class__ = Request
        return made

    return read


def _service_of(request: Request, stated_id: str) -> _Service | None:
    graph, match = request.graph, request.match
    if match.src_ip or match.dst_ip or len(match.src_port or ()) > 2 or len(match.dst_port or ()) > 2:
        return None  # whether these are valid depends on the hosts, or on the other ports
    rest = tuple(getattr(request, each.name) for each in fields(request)[6:])
    prefix = request.id.removesuffix(stated_id)
    return _Service(prefix, graph.vertices[1:-1], graph[1:], match.protocol, match[3:], request.symmetric, rest)


def _end(nodes: Callable[..., tuple[str, ...]], vertex: str, host: str) -> PrVertex:
    return end_vertex(vertex, nodes((host,), "host", ""))


def _port_range(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    low, high = map(int, text.split(","))
    if not low <= high <= 65535:
        raise ValueError(text)
    return low, high


def _standing_reader() -> Callable[[str], tuple[Any, ...] | None]:
    """Return a function from a standing to its realization and allocation; to None if it holds anything else."""
    stop, paths, demands = Memo(_stop).__getitem__, Memo(_path), Memo[str, float](lambda text: number(loads(text)))

    def read_segment(text: str) -> Segment:
        demand, _, path = text.partition(",")
        segment: Segment = _new(Segment, (demands[demand], *paths[path]))
        return segment

    segment, priorities = Memo(read_segment).__getitem__, Memo(int)

    def read(text: str) -> tuple[Any, ...] | None:
        if not (found := _STANDING.fullmatch(text)):
            return (None, None) if text == "{}" else None
        weight, stops, segments, delay, tag, priority, meters, generations = found.groups()
        walk = tuple(map(stop, stops.split("},{"))), tuple(map(segment, segments.split('},{"demand":')))
        price = int(weight) if weight.isdigit() else float(weight)
        given = int(tag), priorities[priority], tuple(loads(meters)), tuple(loads(generations)) if generations else ()
        return (
            _new(Realization, (price, *walk, loads(delay) if delay else 0, *_REALIZATION_REST)),
            _new(Allocation, given + _ALLOCATION_REST),
        )

    return read


def _walk(stops: list[Any], segments: list[Any]) -> Realization:
    made = realization_from_record({"weight": 0, "stops": stops, "segments": segments})
    assert made
    return made


def _stop(text: str) -> Stop:
    return _walk([loads(f"{{{text}}}")], []).stops[0]


def _path(text: str) -> tuple[Any, ...]:
    return _walk([], [loads(f'{{"demand":0,{text}}}')]).segments[0][1:]
