"""The addresses of hosts and NATs as prefixes that rules can match.

A host's routes are cut into *pieces*: the fewest prefixes that leave out whatever belongs to someone else. So the
pieces of a network never overlap, and no priority is needed to find the longest prefix.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache

from ryu_app.model.addresses import Span, common, span
from ryu_app.model.network import Network

Piece = tuple[str, str]  # a piece, and the part of it that is meant


@lru_cache(maxsize=1 << 10)
def pieces(network: Network, host: str, version: int, within: str | None) -> list[Piece]:
    """Return the pieces of a host, or those that meet the prefix ``within``."""
    if within:
        return [(each, part) for each, _ in pieces(network, host, version, None) if (part := common(each, within))]
    if not (node := network.nodes[host]).routes:
        return [(each, each) for each in node.prefixes if span(each).version == version]
    return [(each, each) for run in network.addresses.spans(host, version) for each in run.prefixes()]


@lru_cache(maxsize=1 << 14)
def translate(prefix: str, pool: str) -> str:
    """Return the source addresses that a NAT gives. It keeps as many host bits as its pool has.

    >>> [translate(each, "100.64.16.0/20") for each in ("10.0.0.7", "10.1.2.0/24", "10.0.0.0/8")]
    ['100.64.16.7', '100.64.18.0/24', '100.64.16.0/20']
    """
    inside, outside = span(prefix), span(pool)
    first = outside.first + inside.first % outside.size
    return next(Span(outside.version, first, first + min(inside.size, outside.size) - 1).prefixes())


def through_nat(network: Network, sources: Sequence[Piece], pool: str) -> tuple[list[Piece], bool]:
    """Return what each source becomes behind a NAT, and whether different addresses still differ there.

    Where one result lies in another, both are given as the wider.
    """
    results = [translate(part, pool) for _, part in sources]
    around = enclosing(results)
    widest = [around[each][0] for each in results]
    apart = sum(span(each).size for each in set(widest)) == sum(span(part).size for _, part in set(sources))
    return [(_pool_piece(network, each, pool), each) for each in widest], apart


def _pool_piece(network: Network, prefix: str, pool: str) -> str:
    """Return the piece of a pool that holds a prefix. Pools that overlap are cut alike, and as coarsely as any host."""
    version, first, _ = span(prefix)
    size = min(_widest_piece(network, version), span(_pools(network)[pool][0]).size)
    return next(Span(version, first - first % size, first - first % size + size - 1).prefixes()) if size > 1 else prefix


@lru_cache(maxsize=4)
def _pools(network: Network) -> dict[str, tuple[str, ...]]:
    functions = [function for node in network.nodes.values() for function in node.functions.values()]
    return enclosing(pool for function in functions for pool in (function.snat, function.snat6) if pool)


@lru_cache(maxsize=8)
def _widest_piece(network: Network, version: int) -> int:
    gateways = (node.name for node in network.nodes.values() if node.routes)
    return max((span(each).size for host in gateways for each, _ in pieces(network, host, version, None)), default=1)


def enclosing(prefixes: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return, for each of some prefixes, those of them that cover it: from the widest down to itself."""
    found: dict[str, tuple[str, ...]] = {}
    around: tuple[str, ...] = ()
    for prefix in sorted(set(prefixes), key=lambda each: (*span(each)[:2], -span(each).last)):
        found[prefix] = around = (*(each for each in around if span(each).covers(span(prefix))), prefix)
    return found


def recut(old: Network, new: Network) -> bool:
    """Return whether the pieces of one network may overlap the other's without being the same."""
    return (old.has_routes or new.has_routes) and old.addresses != new.addresses
