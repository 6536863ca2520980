"""The links, nodes and function instances that cannot be used."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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


def parts_on(network: Network, walk: Realization) -> Iterator[Part]:
    """Yield what one walk cannot do without, taps aside: its own parts, and then those on the same ports."""
    yield from _own_parts(walk)
    for name in (name for segment in walk.segments for name in segment.links):
        for link in network.shared_links.get(name, ()):
            yield "link", link.id
            yield from (("node", end) for end in link.ends)


def _own_parts(walk: Realization) -> list[Part]:
    parts = [("node", name) for segment in walk.segments for name in segment.nodes]
    parts += [("function", instance_name(stop.node, stop.function)) for stop in walk.stops if stop.function]
    return parts + [("link", name) for segment in walk.segments for name in segment.links]


class Outages(NamedTuple):
    """What has failed, and what an operator has drained.

    ``graces`` has the drained parts that may keep their open connections, each with the Unix time until which it may.
    """

    down: frozenset[Part] = frozenset()
    drained: frozenset[Part] = frozenset()
    graces: frozenset[tuple[Part, float]] = frozenset()

    def with_drain(self, part: Part, drained: bool, until: float | None = None) -> Outages:
        """Return the outages once a part is drained, with grace ``until`` a time or with none; or is given back."""
        graces = {each for each in self.graces if each[0] != part} | ({(part, until)} if drained and until else set())
        return Outages(self.down, self.drained | {part} if drained else self.drained - {part}, frozenset(graces))

    def grace_of(self, network: Network, walk: Realization) -> float | None:
        """Return when the first grace on one walk's way ends. None if it has no outage, or one without grace."""
        graces = dict(self.graces)
        out = [part for part in parts_on(network, walk) if part in self.down or part in self.drained]
        if any(part in self.down or part not in graces for part in out):
            return None
        return min((graces[part] for part in out), default=None)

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
        lost = next((part for part in parts_on(network, walk) if part in self.down or part in self.drained), None)
        if not lost:
            return None
        kind, name = lost
        what = f"{network.nodes[name].kind if kind == 'node' else kind} {name}"
        what += "" if lost in _own_parts(walk) else ", on the same port,"
        return Reason("down", f"{what} went down") if lost in self.down else Reason("drained", f"{what} was drained")

    def within(self, network: Network) -> Outages:
        """Return the outages of what ``network`` has."""
        known = parts_of(network)
        down, drained = (frozenset(part for part in parts if part[1] in known[part[0]]) for parts in self[:2])
        return Outages(down, drained, frozenset(each for each in self.graces if each[0] in drained))
