"""What the record holds beside the requests and the events."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

from ryu_app.admission.state.outages import Outages
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.service.records.entries import outages_from_record, outages_to_record
from ryu_app.store.base import dumps

_MOST_PAUSES = 64


class Uptime(NamedTuple):
    """When the controller was last known to take changes, and the pauses before that. Times are Unix times."""

    alive: float = 0
    pauses: tuple[tuple[float, float], ...] = ()  # when each ended, and its seconds

    def after_pause(self, now: float, seconds: float) -> Uptime:
        """Return the record once a pause has just ended. When there are too many, the two oldest become one."""
        pauses = [*self.pauses, (now, round(seconds, 3))]
        if len(pauses) > _MOST_PAUSES:
            (_, first), (end, second) = pauses[:2]
            pauses[:2] = [(end, first + second)]
        return Uptime(now, tuple(pauses))

    def deadline(self, request: Request) -> float:
        """Return a request's ``expires_at``, put off by the pauses since it was last renewed."""
        assert request.expires_at is not None
        renewed_at = request.expires_at - (request.ttl or 0)
        lost = (min(seconds, end - renewed_at) for end, seconds in self.pauses if end > renewed_at)
        return request.expires_at + sum(lost)


class Settings(NamedTuple):
    """Each field is one key of the store's settings. The network is another, and is read before these."""

    outages: Outages = Outages()
    observed: Mapping[str, Any] = MappingProxyType({})
    uptime: Uptime = Uptime()

    def updated(self, texts: Mapping[str, str]) -> Settings:
        """Return these settings with the stored ones in their place. Raises StoreError."""
        outages, observed, uptime = self
        if "outages" in texts:
            outages = outages_from_record(texts["outages"])
        if "observed" in texts:
            observed = json.loads(texts["observed"])
        if "uptime" in texts:
            stored = json.loads(texts["uptime"])
            uptime = Uptime(stored["alive"], tuple(map(tuple, stored["pauses"])))
        return Settings(outages, observed, uptime)

    def texts_since(self, recorded: Settings) -> dict[str, str]:
        """Return what must be stored of these settings, if the store has those."""
        texts = {}
        if self.outages != recorded.outages:
            texts["outages"] = outages_to_record(self.outages)
        if self.observed is not recorded.observed:
            texts["observed"] = dumps(self.observed)
        if self.uptime != recorded.uptime:
            texts["uptime"] = dumps(self.uptime._asdict())
        return texts


def with_derived_macs(stored: Network, read_network: Callable[[Network], Network]) -> Network:
    """Return a stored network that may not say which MAC addresses were derived, told so by the topology file."""
    if not all(node.mac_stated for node in stored.nodes.values()):
        return stored
    try:
        in_file = read_network(stored).nodes
    except InputError:
        return stored
    derived = {
        name: replace(node, mac_stated=False)
        for name, node in stored.nodes.items()
        if name in in_file and not in_file[name].mac_stated and in_file[name].mac == node.mac
    }
    return replace(stored, nodes={**stored.nodes, **derived}) if derived else stored
