"""A request, the paper's (G, d, b, U), and how either form of its document is checked against a network."""

from __future__ import annotations

import json
import os
import uuid
from collections import defaultdict
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

from ryu_app.model.chain import compile_chain
from ryu_app.model.documents import read_document
from ryu_app.model.errors import InputError, reading, unknown
from ryu_app.model.fields import tidy, validate
from ryu_app.model.match import EVERYTHING, Match, ports_text
from ryu_app.model.match_schema import MatchSchema
from ryu_app.model.name_resolver import NameResolver, resolver_for
from ryu_app.model.network import Network
from ryu_app.model.prgraph import PrEdge, PrGraph, PrVertex, Unrolled, reachable, unroll
from ryu_app.model.realization import Realization, shared_stop
from ryu_app.model.request_schema import GraphSchema, RequestSchema, VertexSchema
from ryu_app.model.tap_graphs import mark_taps

if TYPE_CHECKING:
    import networkx as nx

NO_LIMIT = 1e300  # above any price. Infinity would mark a move, which is exempt from more than the price
_FOR_CARRYING = ("bandwidth", "reply_bandwidth", "chain", "load", "avoid", "graph", "max_delay")


@dataclass(frozen=True, slots=True)
class Request:
    """A checked request. Two are equal when they differ only in spelling: units, letter case, defaults.

    ``document`` is JSON text from which ``parse_request`` makes the request again.
    """

    id: str
    benefit: float
    graph: PrGraph
    match: Match
    symmetric: bool
    document: str = field(compare=False, repr=False)
    address_share: Fraction | int = field(default=1, compare=False, repr=False)  # of its hosts' pairs of addresses
    max_delay: float | None = None  # ms from source to sink
    tenant: str | None = None  # its owner. ``id`` then starts with that name and a slash
    fail_open: tuple[str, ...] = ()  # the functions to skip while none of their instances is up
    protect: bool = False  # it is served with a backup
    ttl: float | None = None  # seconds. The engine has no clock, so it only carries this and ``expires_at``
    expires_at: float | None = field(default=None, compare=False)  # Unix time, set by the controller
    borrow: bool = True  # it may take a loan while on standby
    reply_bandwidth: float | None = None  # Mbit/s for replies, on every link and function of the walk
    action: Literal["carry", "drop"] = "carry"
    while_waiting: Literal["pass", "drop"] = "pass"
    priced: bool = True  # it states its benefit. Otherwise that is max_density times its bandwidth, or 0 for a drop
    stateful: bool = False  # only the packets of connections that the source opened come back
    split: int = 1  # how many equal shares carry it
    description: str = ""  # free text, which decides nothing

    @property
    def max_price(self) -> float:
        """The highest price at which it is accepted: its benefit, if it states one."""
        return self.benefit if self.priced else NO_LIMIT

    @property
    def bare_walk(self) -> Realization | None:
        """The walk with no segment, which claims its packets and drops them. None if a reload has left it no host."""
        ends = self.graph.vertices[0], self.graph.vertices[-1]
        if not all(end.at for end in ends):
            return None
        return Realization(0, tuple(shared_stop(end.name, end.at[0]) for end in ends), ())

    @property
    def sources(self) -> tuple[str, ...]:
        """The hosts that may be the source."""
        return self.graph.vertices[0].at

    @property
    def sinks(self) -> tuple[str, ...]:
        """The hosts that may be the sink."""
        return self.graph.vertices[-1].at

    @property
    def demands(self) -> list[float]:
        """Every demand above 0, of vertices and of edges. An edge's includes its replies."""
        vertices, edges, _ = self.graph
        return [v.demand for v in vertices if v.demand] + [e.demand + e.reply for e in edges if e.demand or e.reply]

    @property
    def density(self) -> float:
        """Benefit per demand: the benefit over the largest demand, infinite if there is none."""
        largest = max(self.demands, default=0)
        return self.benefit / largest if largest else float("inf")

    def to_networkx(self) -> nx.MultiDiGraph:
        """Return the pr-graph, with the full form's keys as attributes."""
        import networkx as nx

        graph = nx.MultiDiGraph()
        vertices = self.graph.vertices
        for vertex in vertices:
            action = {"function": vertex.function, "demand": vertex.demand} if vertex.function else {}
            graph.add_node(vertex.name, at=list(vertex.at), **action)
        for edge in self.graph.edges:
            via = {} if edge.via is None else {"via": list(edge.via)}
            tail, head = vertices[edge.tail].name, vertices[edge.head].name
            graph.add_edge(tail, head, demand=edge.demand, avoid=list(edge.avoid), **via)
        return graph


def load_request(path: str | os.PathLike[str], network: Network) -> Request:
    """Return the request in a JSON or YAML file. Raises InputError naming the file and the field."""
    document = read_document(path)
    with reading(os.fspath(path)):
        return parse_request(document, network)


def parse_request(document: Any, network: Network, *, lenient: bool = False) -> Request:
    """Return the request that a document in either form describes. Its ``graph`` may be a NetworkX DiGraph.

    Raises InputError naming the field. With ``lenient``, names that the network lacks are left out, not refused.
    """
    if isinstance(document, dict) and hasattr(document.get("graph"), "is_multigraph"):
        document = document | {"graph": _graph_document(document["graph"])}
    return _parse(document, resolver_for(network, lenient=True) if lenient else resolver_for(network))


def reread_request(text: str, network: Network, expires_at: float | None = None) -> Request:
    """Return the request whose ``document`` is ``text``, on a network that may have changed since.

    Nodes, links and functions that are gone are left out of its choices, so no request is lost to a reload.
    """
    request = _parse(json.loads(text), resolver_for(network, lenient=True), text)
    return request if expires_at is None else replace(request, expires_at=expires_at)


def _parse(document: Any, names: NameResolver, text: str | None = None) -> Request:
    spec = validate(RequestSchema, document, "request", names.is_name)
    short = {"from": spec.sources, "to": spec.sinks, "bandwidth": spec.bandwidth}
    drops = spec.action == "drop"
    if drops:
        graph = _drop_form(spec, names)
    elif spec.graph:
        for key, value in (short | {"chain": spec.chain, "load": spec.load, "avoid": spec.avoid}).items():
            if value is not None:
                raise InputError(key, "belongs to the short form, and cannot go with 'graph'")
        graph = _full_form(spec.graph, spec.reply_bandwidth or 0, names)
    else:
        for key, value in short.items():
            if value is None:
                raise InputError(key, "is required, unless the request has a 'graph'")
        graph = _short_form(spec, names)
    if names.network.taps:
        graph = mark_taps(graph, names.network, spec.symmetric and spec.reply_bandwidth is None)
    if spec.reply_bandwidth is not None and not spec.symmetric:
        raise InputError("reply_bandwidth", "cannot go with 'symmetric: false', which carries no replies")
    _check_connections(spec)
    request_id = spec.id or f"r-{uuid.uuid4().hex[:12]}"
    match = spec.match.to_match() if spec.match else EVERYTHING
    share: Fraction | int = 1
    if spec.match and (match.src_ip or match.dst_ip):
        graph, share = _narrow_ends(graph, spec.match, names)
    text = text or _ENCODER.encode(_plain(spec) | {"id": request_id})
    if spec.tenant:
        request_id = f"{spec.tenant}/{request_id}"
    fail_open = _skippable(spec.fail_open, graph) if spec.fail_open else ()
    return Request(
        request_id,
        0 if drops else spec.benefit or _default_benefit(graph, names.network),
        graph,
        match,
        spec.symmetric,
        text,
        share,
        spec.max_delay,
        tenant=spec.tenant,
        ttl=spec.ttl,
        protect=spec.protect,
        fail_open=fail_open,
        borrow=spec.borrow and not drops and spec.split == 1,
        reply_bandwidth=spec.reply_bandwidth,
        action=spec.action,
        while_waiting="pass" if drops else spec.while_waiting,
        stateful=spec.stateful,
        split=spec.split,
        priced=spec.benefit is not None and not drops,
        description=spec.description or "",
    )


def _check_connections(spec: RequestSchema) -> None:
    """Raise InputError if an option that follows connections cannot go with the rest of a request."""
    if spec.split > 1 and spec.protect:
        raise InputError("split", "cannot go with 'protect': a backup is planned for one walk only; remove one of them")
    for key, used in (("split", spec.split > 1), ("stateful", spec.stateful)):
        if used and spec.action == "drop":
            raise InputError(key, f"cannot go with 'action: drop', which carries no connections; remove {key}")
        if used and not spec.symmetric:
            raise InputError(key, "cannot go with 'symmetric: false': a connection is followed in both directions")


def _default_benefit(graph: PrGraph, network: Network) -> float:
    bandwidth = max(edge.demand for edge in graph.edges) or max(vertex.demand for vertex in graph.vertices)
    return tidy(network.admission.max_density * bandwidth)


def _drop_form(spec: RequestSchema, known: NameResolver) -> PrGraph:
    """Return the pr-graph of a request that drops: its hosts, joined by an edge with no demand."""
    stated = [key for key in _FOR_CARRYING if getattr(spec, key) is not None]
    stated += [key for key in ("protect", "fail_open") if getattr(spec, key)]
    if stated:
        raise InputError(stated[0], f"cannot go with 'action: drop', which carries nothing; remove {', '.join(stated)}")
    for key, hosts in (("from", spec.sources), ("to", spec.sinks)):
        if hosts is None:
            raise InputError(key, "is required")
    return _short_form(spec.model_copy(update={"bandwidth": 0}), known)


def _skippable(names: tuple[str, ...], graph: PrGraph) -> tuple[str, ...]:
    functions = dict.fromkeys(vertex.function for vertex in graph.vertices if vertex.function)
    for name in names:
        if name not in functions:
            raise InputError("fail_open", f"the chain has no such function: {unknown('name', name, functions)}")
    return tuple(sorted(set(names)))


def _narrow_ends(graph: PrGraph, match: MatchSchema, known: NameResolver) -> tuple[PrGraph, Fraction]:
    """Return a graph whose ends are the hosts with the match's addresses, and the share of theirs that match.

    With addresses of both IP versions, that is the mean of the two versions' shares.
    """
    vertices = list(graph.vertices)
    shares: dict[int, Fraction] = {}
    for end, key, prefixes in ((0, "src_ip", match.src_ip), (-1, "dst_ip", match.dst_ip)):
        if prefixes:
            hosts, parts = known.owner(vertices[end].at, prefixes, f"match.{key}")
            vertices[end] = end_vertex(vertices[end].name, hosts)
            shares = {version: part * shares.get(version, 1) for version, part in parts.items()}
    return graph._replace(vertices=tuple(vertices)), sum(shares.values(), Fraction()) / len(shares)


_ALIASES = {"sources": "from", "sinks": "to", "tail": "from", "head": "to"}


def _plain(spec: Any) -> dict[str, Any]:
    stated = spec.__pydantic_fields_set__
    plain = {_ALIASES.get(key, key): value for key, value in spec.__dict__.items() if key in stated}
    if type(spec) is MatchSchema:  # a JSON list is one range, so several are written as text
        plain |= {key: ports_text(plain[key]) for key in ("src_port", "dst_port") if len(plain.get(key, ())) > 2}
        plain |= {key: plain[key][0] for key in ("protocol", "src_ip", "dst_ip") if len(plain.get(key, ())) == 1}
    return plain


_ENCODER = json.JSONEncoder(default=_plain, separators=(",", ":"))


def _graph_document(graph: Any) -> dict[str, Any]:
    if not graph.is_directed():
        raise InputError("graph", "must be directed")
    return {
        "vertices": {
            vertex: {key: value for key, value in data.items() if key in VertexSchema.model_fields}
            for vertex, data in graph.nodes(data=True)
        },
        "edges": [
            {"from": tail, "to": head} | {key: data[key] for key in ("demand", "via", "avoid") if key in data}
            for tail, head, data in graph.edges(data=True)
        ],
    }


def _short_form(spec: RequestSchema, known: NameResolver) -> PrGraph:
    source = end_vertex("s", known.nodes(spec.sources, "host", "from"))
    sink = end_vertex("t", known.nodes(spec.sinks, "host", "to"))
    load = tuple(spec.load.items()) if isinstance(spec.load, dict) else spec.load
    actions, edges, unrolled = _chain(spec.chain or "", spec.bandwidth, spec.reply_bandwidth or 0, load, known)
    if spec.avoid:
        avoid = known.links(spec.avoid, "avoid")
        edges = tuple([edge._replace(avoid=avoid) for edge in edges])
    return PrGraph((source, *actions, sink), edges, unrolled)


@lru_cache(maxsize=4096)
def _chain(
    chain: str | tuple[str, ...],
    bandwidth: float,
    reply: float,
    load: float | tuple[tuple[str, float], ...] | None,
    known: NameResolver,
) -> tuple[tuple[PrVertex, ...], tuple[PrEdge, ...], Unrolled]:
    """Return the actions and edges of a short form. Requests for the same service share them."""
    shape = compile_chain(chain)
    loads = dict(load) if isinstance(load, tuple) else {}
    usual = _both_ways(bandwidth, reply) if load is None or isinstance(load, tuple) else load
    actions = tuple(
        _shared_vertex(name, known.providers(function, "chain"), function, loads.get(function, usual))
        for name, function in zip(shape.names[1:], shape.functions, strict=False)
    )
    for function in loads:
        if function not in shape.functions:
            raise InputError("load", f"the chain has no such function: {unknown('name', function, shape.functions)}")
    return actions, _chain_edges(shape.edges, bandwidth, reply), unroll(shape.edges, len(actions) + 1, "chain")


@lru_cache(maxsize=1024)
def _chain_edges(ends: tuple[tuple[int, int], ...], bandwidth: float, reply: float) -> tuple[PrEdge, ...]:
    """Return the edges of a short form. Chains of the same shape share them, whatever their functions."""
    return tuple(PrEdge(tail, head, bandwidth, reply=reply) for tail, head in ends)


def _both_ways(demand: float, reply: float) -> float:
    """Return the load of a function that states none: it processes the replies too."""
    return tidy(round(demand + reply, 9)) if reply else demand


_shared_vertex = lru_cache(maxsize=16384)(PrVertex)


def end_vertex(name: str, hosts: tuple[str, ...]) -> PrVertex:
    """Return a source or a sink. Requests with the same single host share it."""
    return (_shared_vertex if len(hosts) == 1 else PrVertex)(name, hosts)


def _full_form(spec: GraphSchema, reply: float, known: NameResolver) -> PrGraph:
    for index, edge in enumerate(spec.edges):
        for key, name in (("from", edge.tail), ("to", edge.head)):
            if name not in spec.vertices:
                raise InputError(f"graph.edges[{index}].{key}", unknown("vertex", name, spec.vertices))
    source = _only(spec, "source", "enters", {edge.head for edge in spec.edges})
    sink = _only(spec, "sink", "leaves", {edge.tail for edge in spec.edges})
    if source == sink:
        raise InputError("graph.edges", f"{source!r} has no edge; a source must lead to a separate sink")
    names = [source, *sorted(spec.vertices.keys() - {source, sink}), sink]
    position = {name: index for index, name in enumerate(names)}
    edges = tuple(
        PrEdge(
            position[edge.tail],
            position[edge.head],
            edge.demand,
            None if edge.via is None else known.links(edge.via, f"graph.edges[{index}].via"),
            known.links(edge.avoid, f"graph.edges[{index}].avoid"),
            reply=reply,
        )
        for index, edge in enumerate(spec.edges)
    )
    _check_connected(names, edges)
    entering: dict[int, float] = defaultdict(float)
    for made in edges:
        entering[made.head] = max(_both_ways(made.demand, reply), entering[made.head])
    vertices = tuple(
        _end(name, spec.vertices[name], known)
        if name in (source, sink)
        else _action(name, spec.vertices[name], entering[position[name]], known)
        for name in names
    )
    return PrGraph(vertices, edges, unroll(tuple((e.tail, e.head) for e in edges), len(names) - 1, "graph"))


def _only(spec: GraphSchema, role: str, verb: str, others: set[str]) -> str:
    found = [name for name in spec.vertices if name not in others]
    if len(found) != 1:
        count = f"{len(found)}: {', '.join(map(repr, found[:5]))}" if found else "none"
        raise InputError("graph", f"needs one {role} (a vertex that no edge {verb}), but has {count}")
    return found[0]


def _check_connected(names: list[str], edges: tuple[PrEdge, ...]) -> None:
    forward, backward = defaultdict(list), defaultdict(list)
    for edge in edges:
        forward[edge.tail].append(edge.head)
        backward[edge.head].append(edge.tail)
    last = len(names) - 1
    reached = reachable(0, forward)
    if not reached >> last & 1:
        raise InputError("graph.edges", f"the sink {names[last]!r} is unreachable from the source {names[0]!r}")
    useful = reached & reachable(last, backward)
    for index, name in enumerate(names):
        if not useful >> index & 1:
            raise InputError(f"graph.vertices.{name}", "lies on no path from the source to the sink")


def _end(name: str, spec: VertexSchema, known: NameResolver) -> PrVertex:
    field = f"graph.vertices.{name}"
    if spec.function:
        raise InputError(f"{field}.function", "the source and the sink are hosts, and run no function")
    # Only actions load a node, so a demand stated here counts for nothing.
    return end_vertex(name, known.nodes(spec.at, "host", f"{field}.at"))


def _action(name: str, spec: VertexSchema, entering: float, known: NameResolver) -> PrVertex:
    field = f"graph.vertices.{name}"
    if not spec.function:
        raise InputError(f"{field}.function", "is required for a vertex between the source and the sink")
    at = known.providers(spec.function, f"{field}.function")
    if spec.at is not None:
        at = known.servers(spec.at, spec.function, f"{field}.at")
    return PrVertex(name, at, spec.function, entering if spec.demand is None else spec.demand)


def is_counted(request: Request) -> bool:
    """Return whether a request is tracked from its first packet, so that all its connections can be counted."""
    return request.stateful or request.split > 1
