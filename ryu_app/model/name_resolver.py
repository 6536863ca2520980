"""Checks the names in a request against a network."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache, partial

from ryu_app.model.addresses import AddressPlan, merge_prefixes, span
from ryu_app.model.errors import InputError, show, some_of, unknown
from ryu_app.model.network import Network

Ownership = tuple[tuple[str, ...], dict[int, Fraction]]  # hosts, and a share for each IP version


class NameResolver:
    """Looks up names in a network. Each call returns its own strings, or raises InputError for ``field``."""

    def __init__(self, network: Network) -> None:
        self._network = network

    @property
    def network(self) -> Network:
        """The network that has the names."""
        return self._network

    def is_name(self, text: str) -> bool:
        """Return whether a node, link or function has this name."""
        return text in self._network.nodes or text in self._network.links or text in self._network.providers

    def nodes(self, names: tuple[str, ...] | None, kind: str, field: str) -> tuple[str, ...]:
        if not names:
            raise InputError(field, f"must name at least one {kind}")
        nodes = self._network.nodes
        for name in names:
            if name not in nodes:
                raise InputError(field, unknown(kind, name, (n.name for n in nodes.values() if n.kind == kind)))
            if nodes[name].kind != kind:
                raise InputError(field, f"{name!r} is a {nodes[name].kind}, not a {kind}")
        return tuple([nodes[name].name for name in names])

    def links(self, names: Iterable[str], field: str) -> tuple[str, ...]:
        links = self._network.links
        for name in names:
            if name not in links:
                between = [k.id for k in links.values() if name in ("-".join(k.ends), "-".join(k.ends[::-1]))]
                hint = f"unknown link {show(name)}; between those nodes there is {some_of(between)}"
                raise InputError(field, hint if between else unknown("link", name, links))
        return tuple(sorted(links[name].id for name in names))

    def providers(self, function: str, field: str) -> tuple[str, ...]:
        if function not in self._network.providers:
            raise InputError(field, unknown("function", function, self._network.providers))
        return self._network.providers[function]

    def servers(self, names: tuple[str, ...], function: str, field: str) -> tuple[str, ...]:
        for server in (names := self.nodes(names, "server", field)):
            if function not in self._network.nodes[server].functions:
                others = ", ".join(self._network.providers[function][:8])
                raise InputError(field, f"{server!r} does not offer {function!r}; these do: {others}")
        return names

    def owner(self, hosts: tuple[str, ...], prefixes: tuple[str, ...], field: str) -> Ownership:
        """Return those of some hosts that answer for all the prefixes, and what share of their addresses that is."""
        network, covering = self._network, hosts
        for prefix in prefixes:
            if not (left := tuple(host for host in covering if _answers_for(network, host, prefix))):
                if other := next((host for host in hosts if _answers_for(network, host, prefix)), None):
                    cause = f"{prefix} belongs to {other}, and {prefixes[0]} to {covering[0]}"
                    raise InputError(field, f"{cause}; the addresses in a list must be one host's")
                raise InputError(field, self._why_unowned(hosts, prefix))
            covering = left
        merged, versions = merge_prefixes(prefixes), {span(prefix).version for prefix in prefixes}

        def count(host: str) -> int:
            return sum(network.addresses.count(host, version, merged) for version in versions)

        best = max(covering, key=count)
        alike = tuple(host for host in covering if network.group_of(host) == network.group_of(best))
        own = partial(network.addresses.count, best)
        return alike, {version: Fraction(own(version, merged), own(version)) for version in versions}

    def _why_unowned(self, hosts: tuple[str, ...], prefix: str) -> str:
        network, wanted = self._network, span(prefix)
        if other := network.host_of(prefix):
            return f"{prefix} belongs to {other}, not to {' or '.join(hosts[:5])}"
        own = [each for host in hosts for each in network.nodes[host].prefixes if span(each).version == wanted.version]
        if any(span(each).covers(wanted) for each in own):
            return f"all of {prefix} belongs to other hosts or to a NAT, or is never routed"
        text = f"{prefix} is not within the addresses of {' or '.join(hosts[:5])} ({some_of(own)})"
        return f"{text}; narrow it, or add it to the host's 'routes'"


def _answers_for(network: Network, host: str, prefix: str) -> bool:
    """Return whether a prefix lies within a host's own, and has an address that no other host takes from it."""
    wanted = span(prefix)
    if not network.addresses.count(host, wanted.version, prefix):
        return False
    return _plan_of(host, tuple(network.nodes[host].prefixes)).count(host, wanted.version, prefix) == wanted.size


@lru_cache(maxsize=64)
def _plan_of(host: str, prefixes: tuple[str, ...]) -> AddressPlan:
    """Return the addresses that a host would have if it were alone."""
    return AddressPlan((prefix, host) for prefix in prefixes)


class _LenientResolver(NameResolver):
    """Looks up a stored request's names, and keeps those that the network still has."""

    def is_name(self, text: str) -> bool:
        return True  # a stored document has no comma left but those inside names, which may be gone by now

    def nodes(self, names: tuple[str, ...] | None, kind: str, field: str) -> tuple[str, ...]:
        found = map(self._network.nodes.get, names or ())
        return tuple([node.name for node in found if node and node.kind == kind])

    def links(self, names: Iterable[str], field: str) -> tuple[str, ...]:
        return super().links([name for name in names if name in self._network.links], field)

    def providers(self, function: str, field: str) -> tuple[str, ...]:
        return self._network.providers.get(function, ())

    def servers(self, names: tuple[str, ...], function: str, field: str) -> tuple[str, ...]:
        return tuple(n for n in self.nodes(names, "server", field) if function in self._network.nodes[n].functions)

    def owner(self, hosts: tuple[str, ...], prefixes: tuple[str, ...], field: str) -> Ownership:
        try:
            return super().owner(hosts, prefixes, field)
        except InputError:
            return (), {span(prefix).version: Fraction(1, 2) for prefix in prefixes}


@lru_cache(maxsize=4)
def resolver_for(network: Network, lenient: bool = False) -> NameResolver:
    """Return the resolver for a network. A lenient one drops unknown names, where the other refuses them."""
    return (_LenientResolver if lenient else NameResolver)(network)
