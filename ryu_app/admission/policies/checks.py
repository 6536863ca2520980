"""Checks what a policy's hooks return, so that no policy can change what a request is promised.

The ledger checks prices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from itertools import pairwise
from numbers import Real
from typing import Any

from ryu_app.model.errors import show
from ryu_app.model.prgraph import PrEdge, PrGraph, PrVertex
from ryu_app.model.request import Request

_FIXED = [each.name for each in fields(Request) if each.compare and each.name not in ("benefit", "graph")]


def checked_work(work: object) -> Callable[[], Any] | None:
    """Return what ``study`` returned. Raises ValueError unless that is work or None."""
    if work is None or callable(work):
        return work
    raise ValueError(f"study must return a function or None, not {type(work).__name__}")


def checked_key(key: object) -> tuple[float, ...]:
    """Return what ``retry_order`` returned, in a form that sorts with any other. Raises ValueError."""
    parts = key if isinstance(key, tuple) else (key,)
    if not all(isinstance(part, Real) and part == part for part in parts):
        raise ValueError(f"retry_order must return a number or a tuple of numbers, not {show(key)}")
    return parts


def checked_narrowing(request: Request, narrowed: object) -> Request | None:
    """Return what ``narrow`` returned. Raises ValueError unless its every realization is one of the request's."""
    if narrowed is request:
        return request
    if narrowed is None:
        return None
    if not isinstance(narrowed, Request):
        raise ValueError(f"narrow must return a Request or None, not {type(narrowed).__name__}")
    rule = f"narrow may only take choices away from request {request.id!r}"
    for name in _FIXED:
        if getattr(narrowed, name) != getattr(request, name):
            raise ValueError(f"{rule}, and it changed {name!r}")
    if not 0 <= narrowed.benefit <= request.benefit:
        raise ValueError(f"{rule}, and it made the benefit {narrowed.benefit}")
    if not _paths_within(narrowed.graph, request.graph):
        raise ValueError(f"{rule}, and it has a path with other functions, demands, nodes or links")
    return narrowed


def _paths_within(narrow: PrGraph, whole: PrGraph) -> bool:
    """Return whether each path of one pr-graph can stand for a path of another.

    It follows the first graph's paths, each with the set of the states of the second that it could have reached.
    """
    vertices, edges, (states, layers, _) = narrow
    leaving: dict[int, list[tuple[int, PrEdge]]] = {}
    for tail, head, edge in whole.unrolled.layers:
        leaving.setdefault(tail, []).append((head, whole.edges[edge]))
    if states[0] != 0 or not _vertex_within(vertices[0], whole.vertices[0]):
        return False
    reached: dict[int, set[frozenset[int]]] = {0: {frozenset([0])}}
    for tail, head, edge in layers:
        if not 0 <= tail < head or edges[edge].head != states[head]:
            return False
        for among in reached.get(tail, ()):
            onward = frozenset(
                state
                for start in among
                for state, way in leaving.get(start, ())
                if _edge_within(edges[edge], way) and _vertex_within(vertices[states[head]], whole.vertices[way.head])
            )
            reached.setdefault(head, set()).add(onward)
    in_order = all(one[0] <= other[0] for one, other in pairwise(layers))
    return in_order and all(len(whole.unrolled.states) - 1 in among for among in reached.get(len(states) - 1, ()))


def _vertex_within(one: PrVertex, other: PrVertex) -> bool:
    same = (one.function, one.demand, one.tap) == (other.function, other.demand, other.tap)
    return same and set(one.at) <= set(other.at) and bool(one.at or not one.tap or not other.at)


def _edge_within(one: PrEdge, other: PrEdge) -> bool:
    if (one.demand, one.reply, one.skips) != (other.demand, other.reply, other.skips):
        return False
    if one.via is None:
        return other.via is None and set(one.avoid) >= set(other.avoid)
    allowed = set(one.via) - set(one.avoid)
    return allowed.isdisjoint(other.avoid) and (other.via is None or allowed <= set(other.via))
