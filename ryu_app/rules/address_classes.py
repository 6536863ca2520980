"""The addresses of hosts and NATs, as rules match them.

A *class* is all the addresses whose longest prefix belongs to the same hosts. Shared tables give a packet its two
classes, so a claim needs one rule for a host however many routes it has, and whatever lies within them. A host with no
route has one address of each IP version, which rules match as it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from hashlib import blake2b
from itertools import product, starmap
from typing import NamedTuple

from ryu_app.model.addresses import Owners, Prefixes, Span, common, covers_all, of_version, span
from ryu_app.model.network import Network

CLASS_BITS = 31


class Addresses(NamedTuple):
    """The addresses that are in a class and in a prefix. With 0 or None for either, the other alone decides."""

    number: int = 0
    prefix: str | None = None

    def covers(self, other: Addresses) -> bool:
        """Return whether these include all of another set."""
        within = not self.prefix or bool(other.prefix and common(self.prefix, other.prefix) == other.prefix)
        return within and self.number in (0, other.number)

    def narrowed(self, prefix: str | None) -> Addresses:
        """Return those of them that lie in a longer prefix, if there is one."""
        return Addresses(self.number, prefix) if prefix else self


class Part(NamedTuple):
    """Some of the addresses of a host or a NAT. Two ``wholes`` are equal, or have no address in common."""

    whole: Addresses
    prefix: str | None  # None for all of it


def stable_hash(value: object, bits: int) -> int:
    """Return a hash of some names and numbers that is the same in every run."""
    return int.from_bytes(blake2b(repr(value).encode(), digest_size=8).digest()) >> 64 - bits


class AddressClasses:
    """A network's classes. Each has a hash of its hosts' names for a number, so a reload renumbers no other."""

    def __init__(self, network: Network) -> None:
        self._numbers: dict[Owners, int] = {}
        self._runs: dict[tuple[int, int], list[Span]] = defaultdict(list)  # by class and IP version
        self.owners: dict[int, Owners] = {}  # by class
        self.of_host: dict[str, list[int]] = defaultdict(list)
        self.prefixes: list[tuple[str, int, int, int]] = []  # each with its IP version, its length and its class or 0
        if not network.has_routes:
            return
        plan = network.addresses
        for owners in sorted(set(plan.owners.values())):
            if any(network.nodes[host].routes or network.shares_addresses(host) for host in owners):
                number = stable_hash(owners, CLASS_BITS)
                while not number or number in self.owners:
                    number = (number + 1) % (1 << CLASS_BITS)
                self._numbers[owners], self.owners[number] = number, owners
                for host in owners:
                    self.of_host[host].append(number)
        for run, owners in plan.runs:
            if owners in self._numbers:
                self._runs[self._numbers[owners], run.version].append(run)
        outermost = Span(0, 0, 0)
        for prefix, owners in plan.owners.items():
            if owners in self._numbers and not outermost.covers(prefix):
                outermost = prefix
            if outermost.covers(prefix):  # a prefix with no class needs a rule only to stay out of a wider one
                self.prefixes.append(
                    (next(prefix.prefixes()), prefix.version, prefix.length, self._numbers.get(owners, 0))
                )

    def runs(self, addresses: Addresses, version: int) -> list[Span]:
        """Return the runs that make up some addresses in a class."""
        runs = self._runs.get((addresses.number, version), [])
        if not addresses.prefix:
            return runs
        _, first, last = span(addresses.prefix)
        clipped = (Span(version, max(first, run.first), min(last, run.last)) for run in runs)
        return [run for run in clipped if run.size > 0]


@lru_cache(maxsize=4)
def address_classes(network: Network) -> AddressClasses:
    """Return a network's classes, which all its switches share."""
    return AddressClasses(network)


@lru_cache(maxsize=1 << 10)
def pieces(network: Network, addresses: Addresses, version: int) -> list[str | None]:
    """Return the fewest prefixes that make up some addresses. None stands for every address."""
    if not addresses.number:
        return [addresses.prefix]
    return [prefix for run in address_classes(network).runs(addresses, version) for prefix in run.prefixes()]


@lru_cache(maxsize=1 << 12)
def host_parts(network: Network, host: str, version: int, within: Prefixes | None = None) -> list[Part]:
    """Return a host's addresses of one IP version, or those of them that lie ``within`` some prefixes."""
    classes, node = address_classes(network), network.nodes[host]
    if numbers := classes.of_host.get(host):
        pairs = product(numbers, of_version(within, version) if within else [None])
        return [
            Part(Addresses(each), prefix) for each, prefix in pairs if classes.runs(Addresses(each, prefix), version)
        ]
    address = node.ip if version == 4 else node.ip6
    return [Part(Addresses(0, address), None)] if address and covers_all(within or address, address) else []


@lru_cache(maxsize=1 << 14)
def translate(prefix: str, pool: str) -> str:
    """Return the source addresses that a NAT gives. It keeps as many host bits as its pool has.

    >>> [translate(each, "100.64.16.0/20") for each in ("10.0.0.7", "10.1.2.0/24", "10.0.0.0/8")]
    ['100.64.16.7', '100.64.18.0/24', '100.64.16.0/20']
    """
    inside, outside = span(prefix), span(pool)
    first = outside.first + inside.first % outside.size
    return next(Span(outside.version, first, first + min(inside.size, outside.size) - 1).prefixes())


def through_nat(network: Network, sources: Sequence[Part], pool: str) -> tuple[list[Part], bool]:
    """Return what some sources become behind a NAT, and whether different addresses still differ there."""
    version = span(pool).version
    cut = (pieces(network, whole.narrowed(prefix), version) for whole, prefix in sources)
    before = [piece for some in cut for piece in some if piece]
    after = dict.fromkeys(around[0] for around in enclosing(translate(piece, pool) for piece in before).values())
    apart = sum(span(each).size for each in after) == sum(span(each).size for each in before)
    if not network.has_routes:  # every source is one address, so no result lies within another
        return [Part(Addresses(0, each), None) for each in after], apart
    outermost = _outermost_pools(network)[pool]
    return [Part(Addresses(0, outermost), None if each == outermost else each) for each in after], apart


@lru_cache(maxsize=4)
def _outermost_pools(network: Network) -> dict[str, str]:
    functions = [function for node in network.nodes.values() for function in node.functions.values()]
    pools = enclosing(pool for function in functions for pool in (function.snat, function.snat6) if pool)
    return {pool: next(span(around[0]).prefixes()) for pool, around in pools.items()}


def enclosing(prefixes: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return, for each of some prefixes, those of them that cover it: from the widest down to itself."""
    found: dict[str, tuple[str, ...]] = {}
    around: tuple[str, ...] = ()
    for prefix in sorted(set(prefixes), key=lambda each: (*span(each)[:2], -span(each).last)):
        found[prefix] = around = (*(each for each in around if span(each).covers(span(prefix))), prefix)
    return found


def covering(sets: Iterable[Addresses]) -> dict[Addresses, list[Addresses]]:
    """Return, for each of some sets of addresses, those of them that cover it."""
    known = dict.fromkeys(sets)
    around = enclosing(each.prefix for each in known if each.prefix)
    found = {}
    for each in known:
        wider = product(dict.fromkeys((0, each.number)), (None, *around.get(each.prefix or "", ())))
        found[each] = [other for other in starmap(Addresses, wider) if other in known]
    return found


def reclassed(old: Network, new: Network) -> bool:
    """Return whether a reload may have changed the class of some address."""
    return (old.has_routes or new.has_routes) and (old.has_routes != new.has_routes or old.addresses != new.addresses)
