"""Which of the theorem's conditions the active requests break."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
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
        self._admission = admission = network.admission
        smallest = min((resource.capacity for resource in network.resources), default=0)
        self._small = smallest / admission.headroom
        self._texts = {
            "small_demands": f"every demand is at most the smallest capacity / (3 k Phi) = {self._small:.4g} Mbit/s",
            "min_density": f"benefit / demand is at least min_density = {admission.min_density:g}",
            "max_density": f"benefit / demand is at most max_density = {admission.max_density:g}",
            "max_stages": f"no pr-path has more than max_stages = {admission.max_stages} edges",
            "max_path": f"no realization has more than max_path = {admission.max_path} uses",
        } | {name: requires for name, (requires, _) in OPTIONS.items()}
        self._breakers: dict[str, dict[str, None]] = {name: {} for name in self._texts}

    def add(self, entry: Entry) -> None:
        """Take account of an entry."""
        request, admission, breakers = entry.request, self._admission, self._breakers
        if demands := request.demands:
            if max(demands) > self._small:
                breakers["small_demands"][request.id] = None
            if request.benefit / max(demands) < admission.min_density * (1 - 1e-12):
                breakers["min_density"][request.id] = None
            if request.benefit / min(demands) > admission.max_density * (1 + 1e-12):
                breakers["max_density"][request.id] = None
        if request.graph.unrolled.longest > admission.max_stages:
            breakers["max_stages"][request.id] = None
        for name, (_, uses) in OPTIONS.items():
            if uses(request):
                breakers[name][request.id] = None
        self.move(entry)

    def move(self, entry: Entry) -> None:
        """Take account of an entry's new realization."""
        if (made := entry.realization) and made.hops + len(made.stops) - 2 > self._admission.max_path:
            self._breakers["max_path"][entry.request.id] = None
        else:
            self._breakers["max_path"].pop(entry.request.id, None)

    def remove(self, entry: Entry) -> None:
        """Undo ``add``."""
        for ids in self._breakers.values():
            ids.pop(entry.request.id, None)

    def count(self, condition: str) -> int:
        """Return how many requests break a condition."""
        return len(self._breakers[condition])

    def broken(self) -> list[dict[str, Any]]:
        """Return each broken condition, how many requests break it, and the first of their ids."""
        return [
            {
                "condition": name,
                "requires": self._texts[name],
                "count": len(ids),
                "requests": list(islice(ids, _SHOWN)),
            }
            for name, ids in self._breakers.items()
            if ids
        ]
