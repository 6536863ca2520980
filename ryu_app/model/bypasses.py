"""Finds the requests that take traffic off a wider request's chain, since the narrower of two matches wins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

from ryu_app.model.errors import some_of
from ryu_app.model.prgraph import Unrolled
from ryu_app.model.request import Request

MAX_COMPARISONS = 300_000
_GAVE_UP = "match: too many requests share these hosts to compare them all; some may take traffic off a wider chain"


class _Flow(NamedTuple):
    """A request that carries traffic, with the size of its match and the functions that it must pass."""

    label: str
    request: Request
    size: float
    functions: frozenset[str]


_Index = dict[str, dict[tuple[frozenset[str], tuple[str, ...]], list[_Flow]]]  # by source and chain, the widest first


def bypass_warnings(
    new: Mapping[str, Request], active: Mapping[str, Request], pause: Callable[[], None] = lambda: None
) -> dict[str, list[str]]:
    """Return warnings, as ``field: text``, for the new requests that bypass a wider chain or whose chain is bypassed.

    The keys are the labels by which the warnings name the requests. A narrower request is reported once.
    """
    hosts = {host for request in new.values() for host in request.sources + request.sinks}
    fresh = _flows(new, pause)
    old = _flows({label: each for label, each in active.items() if not hosts.isdisjoint(each.sources)}, pause)
    warnings: dict[str, list[str]] = defaultdict(list)
    bypassers: dict[tuple[str, str], list[str]] = defaultdict(list)
    left = MAX_COMPARISONS
    for flows, index in ((fresh, _index(fresh + old)), (old, _index(fresh))):
        for narrow in flows:
            pause()
            for wide in _wider(narrow, index):
                if (left := left - 1) < 0:
                    break
                if wide and _overlap(narrow.request, wide.request):
                    lacked = some_of(sorted(_lacked(narrow, wide)))
                    if flows is old:
                        bypassers[wide.label, lacked].append(narrow.label)
                    else:
                        text = f"is narrower than that of {wide.label}, so the traffic of both need not pass {lacked}"
                        warnings[narrow.label].append(f"match: {text}; add that to the chain, unless this is meant")
                    break
    for (label, lacked), others in bypassers.items():
        warnings[label].append(f"chain: the narrower match of {some_of(others)} wins, and need not pass {lacked}")
    if left < 0:
        warnings[fresh[-1].label].append(_GAVE_UP)
    return warnings


def _flows(requests: Mapping[str, Request], pause: Callable[[], None]) -> list[_Flow]:
    flows = []
    for label, request in requests.items():
        pause()
        if request.action == "carry":
            vertices, _, unrolled = request.graph
            functions = _on_every_path(tuple(vertex.function for vertex in vertices), unrolled)
            flows.append(_Flow(label, request, float(request.match.size * request.address_share), functions))
    return flows


@lru_cache(maxsize=256)
def _on_every_path(functions: tuple[str | None, ...], unrolled: Unrolled) -> frozenset[str]:
    """Return the functions that every path of a pr-graph passes. ``functions`` has that of each vertex."""
    passed: dict[int, frozenset[str]] = {0: frozenset()}
    for tail, head, _ in unrolled.layers:
        function = functions[unrolled.states[head]]
        this_way = passed[tail] | {function} if function else passed[tail]
        passed[head] = passed.get(head, this_way) & this_way
    return passed[len(unrolled.states) - 1]


def _index(flows: list[_Flow]) -> _Index:
    index: _Index = {}
    for flow in sorted(flows, key=attrgetter("size"), reverse=True):
        for host in flow.request.sources if flow.functions else ():
            index.setdefault(host, {}).setdefault((flow.functions, flow.request.fail_open), []).append(flow)
    return index


def _wider(narrow: _Flow, index: _Index) -> Iterator[_Flow | None]:
    """Yield the wider flows from a flow's hosts whose chains have more than its own, and None for each chain tried."""
    for host in narrow.request.sources + narrow.request.sinks:
        for flows in index.get(host, {}).values():
            yield None
            if flows[0].size > narrow.size and _lacked(narrow, flows[0]):
                for flow in flows:
                    if flow.size <= narrow.size:
                        break
                    yield flow


def _lacked(narrow: _Flow, wide: _Flow) -> frozenset[str]:
    """Return the functions that the wide flow must pass, and that the narrow one can go without."""
    skippable = set(narrow.request.fail_open).difference(wide.request.fail_open)
    return wide.functions - (narrow.functions - skippable)


def _overlap(one: Request, other: Request) -> bool:
    """Return whether two requests can have a packet in common, among their replies too."""

    def meet(sources: tuple[str, ...], sinks: tuple[str, ...]) -> bool:
        return not (set(sources).isdisjoint(other.sources) or set(sinks).isdisjoint(other.sinks))

    if meet(one.sources, one.sinks) and one.match.overlaps(other.match):
        return True
    replies = one.symmetric or other.symmetric
    return replies and meet(one.sinks, one.sources) and one.match.mirrored().overlaps(other.match)
