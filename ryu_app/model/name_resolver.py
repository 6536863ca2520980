"""Checks the names in a request against a network."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

from ryu_app.model.addresses import AddressPlan, span
from ryu_app.model.errors import InputError, show, some_of, unknown
from ryu_app.model.network import Network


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

    def _covers(self, host: str, prefix: str) -> bool:
        alone = AddressPlan((each, host) for each in self._network.nodes[host].prefixes)
        return alone.count(host, span(prefix).version, prefix) == span(prefix).size

    def owner(self, hosts: tuple[str, ...], prefix: str, field: str) -> tuple[tuple[str, ...], Fraction]:
        """Return those of some hosts that answer for a prefix, and what share of their addresses that is."""
        network, wanted = self._network, span(prefix)
        counts = {host: network.addresses.count(host, wanted.version, prefix) for host in hosts}
        covering = [host for host in hosts if counts[host] and self._covers(host, prefix)]
        if covering:
            best = max(covering, key=counts.__getitem__)
            alike = tuple(host for host in covering if network.group_of(host) == network.group_of(best))
            return alike, Fraction(counts[best], network.addresses.count(best, wanted.version))
        if other := network.host_of(prefix):
            raise InputError(field, f"{prefix} belongs to {other}, not to {' or '.join(hosts[:5])}")
        own = [each for host in hosts for each in network.nodes[host].prefixes if span(each).version == wanted.version]
        if any(span(each).covers(wanted) for each in own):
            raise InputError(field, f"all of {prefix} belongs to other hosts or to a NAT, or is never routed")
        text = f"{prefix} is not within the addresses of {' or '.join(hosts[:5])} ({some_of(own)})"
        raise InputError(field, f"{text}; narrow it, or add it to the host's 'routes'")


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

    def owner(self, hosts: tuple[str, ...], prefix: str, field: str) -> tuple[tuple[str, ...], Fraction]:
        try:
            return super().owner(hosts, prefix, field)
        except InputError:
            return (), Fraction(1, 2)


@lru_cache(maxsize=4)
def resolver_for(network: Network, lenient: bool = False) -> NameResolver:
    """Return the resolver for a network. A lenient one drops unknown names, where the other refuses them."""
    return (_LenientResolver if lenient else NameResolver)(network)
