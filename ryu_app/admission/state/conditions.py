"""Which of the theorem's conditions the active requests break."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_SHOWN = 20  # ids listed for each broken condition

# The options of a request that the theorem does not speak about: what it requires instead, and who uses the option.
OPTIONS: dict[str, tuple[str, Callable[[Request], object]]] = {
    "protect": ("no request asks for protection", lambda request: request.protect),
    "max_delay": ("no request bounds its delay", lambda request: request.max_delay is not None),
    "fail_open": ("no request fails open", lambda request: request.fail_open),
    "tap": ("no request has a tap", lambda request: any(vertex.tap for vertex in request.graph.vertices)),
}


class Conditions:
    """Keeps, for each condition of ``benefit >= OPT_f / (3 Phi)``, the requests that break it."""

    def __init__(self, network: Network) -> None:
        self._full_duplex = network.duplex == "full"
        self._admission = admission = network.admission
        smallest = min((resource.capacity for resource in network.resources), default=0)
        self._small = smallest / admission.headroom
        self._texts = {
            "small_demands": f"every demand is at most the smallest capacity / (3 k Phi) = {self._small:.4g} Mbit/s",
            "min_density": f"benefit / demand is at least min_density = {admission.min_density:g}",
            "max_density": f"benefit / demand is at most max_density = {admission.max_density:g}",
            "max_stages": f"no pr-path has more than max_stages = {admission.max_stages} edges",
            "max_path": f"no realization has more than max_path = {admission.max_path} uses",
            "price": "no request was accepted or moved at a price above its benefit",
            "reply_bandwidth": "in full duplex, the edges of a request with reply_bandwidth all have one demand",
            "split": "no split request waits, or lacks a share",
            "closing": "no request has a closing walk",
        } | {name: requires for name, (requires, _) in OPTIONS.items()}
        self._options = [name for name in OPTIONS if network.taps or name != "tap"]
        self._breakers: dict[str, dict[str, None]] = {name: {} for name in self._texts}

    def follow(self, before: Entry | None, after: Entry | None) -> None:
        """Take account of a change to an entry. A move leaves the conditions on its request as they are."""
        if not (before and after and before.request is after.request):
            if before:
                self._remove(before.id)
            if after:
                self._add_request(after.request)
        if after:
            walk, request = after.realization, after.request
            verdicts = [("max_path", walk and _uses(walk) > self._admission.max_path), ("price", after.over_price)]
            if request.split > 1:
                verdicts.append(("split", after.missing_shares > 0 or not walk))
            if self._breakers["closing"] or (walk and walk.others):
                verdicts.append(("closing", bool(after.closing)))
            for name, breaks in verdicts:
                if breaks:
                    self._breakers[name][request.id] = None
                else:
                    self._breakers[name].pop(request.id, None)

    def _add_request(self, request: Request) -> None:
        admission, breakers = self._admission, self._breakers
        demands = request.demands
        if request.reply_bandwidth and self._full_duplex:  # each direction is a use of its own
            forward = {edge.demand for edge in request.graph.edges}
            demands += [request.reply_bandwidth, *filter(None, forward)]
            if len(forward) > 1:
                breakers["reply_bandwidth"][request.id] = None
        if demands:
            largest = max(demands)
            if largest / request.split > self._small:
                breakers["small_demands"][request.id] = None
            if request.benefit / largest < admission.min_density * (1 - 1e-12):
                breakers["min_density"][request.id] = None
            if request.benefit / min(demands) > admission.max_density * (1 + 1e-12):
                breakers["max_density"][request.id] = None
        if request.graph.unrolled.longest > admission.max_stages:
            breakers["max_stages"][request.id] = None
        for name in self._options:
            _, uses = OPTIONS[name]
            if uses(request):
                breakers[name][request.id] = None

    def _remove(self, request_id: str) -> None:
        for ids in self._breakers.values():
            ids.pop(request_id, None)

    def broken(self) -> list[dict[str, Any]]:
        """Return each broken condition, how many requests break it, and the first of their ids."""
        return [broken(name, self._texts[name], len(ids), ids) for name, ids in self._breakers.items() if ids]


def _uses(walk: Realization) -> int:
    """Return how often the longest share uses a link or a server."""
    own = walk.hops + len(walk.stops) - 2
    return max(own, *[_uses(each) if each.until is None else 0 for each in walk.others]) if walk.others else own


def broken(condition: str, requires: str, count: int, request_ids: Iterable[str]) -> dict[str, Any]:
    """Return a broken condition as the status shows it."""
    return {"condition": condition, "requires": requires, "count": count, "requests": list(islice(request_ids, _SHOWN))}
