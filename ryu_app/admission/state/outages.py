"""The links, nodes and function instances that cannot be used."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

from ryu_app.admission.state.entry import Reason
from ryu_app.model.network import Instance, Network, instance_name
from ryu_app.model.realization import Realization

Part = tuple[str, str]  # ("link", id), ("node", name) or ("function", a name in Network.instances)
KINDS = ("link", "node", "function")
OUTAGE_CODES = ("down", "drained")  # of the reasons that ``Outages.cause`` gives


def parts_of(network: Network) -> dict[str, Mapping[str, object]]:
    """Return all that can be down, by kind and name."""
    return dict(zip(KINDS, (network.links, network.nodes, network.instances), strict=True))


class Outages(NamedTuple):
    """What has failed, and what an operator has drained."""

    down: frozenset[Part] = frozenset()
    drained: frozenset[Part] = frozenset()

    def resources(self, network: Network) -> frozenset[int]:
        """Return the resources that cannot be used."""
        parts = self.down | self.drained
        links, nodes = ({name for kind, name in parts if kind == wanted} for wanted in ("link", "node"))
        return network.resources_of(links, nodes) if parts else frozenset()

    def instances(self, network: Network) -> frozenset[Instance]:
        """Return the function instances that cannot be used, whatever the state of their servers."""
        names = [name for kind, name in self.down | self.drained if kind == "function"]
        return frozenset(network.instances[name] for name in names if name in network.instances)

    def cause(self, network: Network, walk: Realization) -> Reason:
        """Return the outage on a walk's way, which must have one."""
        found = next(filter(None, (self.on_the_way(network, share) for share in walk.shares)), None)
        assert found
        return found

    def on_the_way(self, network: Network, walk: Realization) -> Reason | None:
        """Return the outage on one walk's way, if it has any: a node, a function, or else a link."""
        parts = [("node", name) for segment in walk.segments for name in segment.nodes]
        parts += [("function", instance_name(stop.node, stop.function)) for stop in walk.stops if stop.function]
        parts += [("link", name) for segment in walk.segments for name in segment.links]
        beside = (link for kind, name in parts if kind == "link" for link in network.shared_links.get(name, ()))
        sharers = (part for link in beside for part in (("link", link.id), *(("node", end) for end in link.ends)))
        lost = next((part for part in chain(parts, sharers) if part in self.down or part in self.drained), None)
        if not lost:
            return None
        kind, name = lost
        what = f"{network.nodes[name].kind if kind == 'node' else kind} {name}"
        what += "" if lost in parts else ", on the same port,"
        return Reason("down", f"{what} went down") if lost in self.down else Reason("drained", f"{what} was drained")

    def within(self, network: Network) -> Outages:
        """Return the outages of what ``network`` has."""
        known = parts_of(network)
        return Outages(*(frozenset(part for part in parts if part[1] in known[part[0]]) for parts in self))
