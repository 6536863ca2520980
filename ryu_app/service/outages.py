"""The links and nodes that cannot be used."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ryu_app.model.network import Network

Part = tuple[str, str]  # ("link", id) or ("node", name)


class Outages(NamedTuple):
    """What has failed, and what an operator has drained."""

    down: frozenset[Part] = frozenset()
    drained: frozenset[Part] = frozenset()

    def resources(self, network: Network) -> frozenset[int]:
        """Return the resources that cannot be used."""
        parts = self.down | self.drained
        links, nodes = ({name for kind, name in parts if kind == wanted} for wanted in ("link", "node"))
        return network.resources_of(links, nodes) if parts else frozenset()

    def within(self, network: Network) -> Outages:
        """Return the outages of what ``network`` has."""
        known: dict[str, Mapping[str, object]] = {"link": network.links, "node": network.nodes}
        return Outages(*(frozenset(part for part in parts if part[1] in known[part[0]]) for parts in self))
