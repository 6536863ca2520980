"""Carries the active requests over to a changed network."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from ryu_app.admission.entry import Entry
from ryu_app.model.network import Network, Node
from ryu_app.model.realization import Realization
from ryu_app.model.request import reread_request
from ryu_app.service.live_engine import LiveEngine


def carry_over(entries: Iterable[Entry], old: Network, engine: LiveEngine) -> list[Entry]:
    """Put entries, oldest first, into an empty engine. Return those that lost their realization.

    A realization survives if it still fits and all that it touches is cabled and addressed as before.
    """
    new = engine.network
    alike = (old.duplex, old.dataplane) == (new.duplex, new.dataplane)
    stranded = []
    for entry in entries:
        entry = entry._replace(request=reread_request(entry.request.document, new))
        made = entry.realization
        if made and not (alike and _unchanged(made, old, new) and engine.has_room_for(made)):
            stranded.append(entry)
            entry = Entry(entry.request, entry.seq, displaced=True)
        engine.restore(entry)
    return stranded


def _wiring(node: Node | None, function: str | None = None) -> object:
    if node is None:
        return None
    found = node.functions.get(function or "")
    behaviour = found and (found.mode, found.ports, found.macs, found.snat, found.snat6)
    return replace(node, capacity=None, functions={}), behaviour


def _unchanged(realization: Realization, old: Network, new: Network) -> bool:
    places = [(stop.node, stop.function) for stop in realization.stops]
    places += [(node, None) for segment in realization.segments for node in segment.nodes[1:-1]]
    if any(_wiring(old.nodes[name], function) != _wiring(new.nodes.get(name), function) for name, function in places):
        return False
    return all(
        name in new.links and _cabling(old, name) == _cabling(new, name)
        for segment in realization.segments
        for name in segment.links
    )


def _cabling(network: Network, name: str) -> object:
    """A link's ends and ports. The ports towards a node that plugs straight in are that node's own."""
    link = network.links[name]
    return set(zip(link.ends, link.ports, strict=True)) if all(link.ports) else set(link.ends)
