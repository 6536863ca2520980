"""The baseline that balances load, and knows nothing of benefits."""

from __future__ import annotations

from ryu_app.admission.policies.policy import EngineView, Policy
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_HOP = 1e-6  # so small that links count only between servers that are equally loaded


class LeastLoaded(Policy):
    """Puts each function on the least utilised server that it can reach and that has room.

    It then takes the shortest route that fits, where a link counts from one hop when empty to two when full.
    """

    name = "least-loaded"

    def choose(self, request: Request, engine: EngineView) -> Realization | None:
        loads = zip(self.network.resources, engine.utilisation, strict=True)
        return engine.cheapest(request, [load if each.kind == "server" else _HOP * (1 + load) for each, load in loads])
