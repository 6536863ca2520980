"""The adaptive policy: prices learnt from the requests so far. docs/policies.md says what is proved for it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from ryu_app.admission.policies.policy import AccStdby, EngineView, Policy
from ryu_app.admission.policies.price_estimator import STEPS, Estimate, PriceEstimator, harmless_price
from ryu_app.model.network import Network
from ryu_app.model.request import Request

_TOP = 2.0  # a full resource costs this many times its worth,
_STEEPNESS = 7.0  # and an emptier one exponentially less;
_CAP = 0.94  # but never as much as its users pay, since room is worth saving only for somebody better
_VISITS = 2  # requests that the estimator routes again for each event

_SURGE = 1.3  # growth of the estimated optimum, over as many arrivals as half the active requests
_SURGE_REQUESTS = 24  # fewer active requests than this show no trend
_RESERVE = 0.6  # during a surge, the paper's prices rule this top share of each resource

_IDLE_ASKS, _IDLE_GAPS = 8, 20  # an idle period: this many asks with no event, plus this many usual gaps between events


class Adaptive(Policy):
    """Charges for each resource what the active requests show it to be worth, and nothing where there is enough.

    While the optimum is still growing fast, the past says little, so it also keeps a reserve by the paper's rule.
    When events stop coming, nobody better is on the way, and it gives away whatever is idle.
    """

    name = "adaptive"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._estimator = PriceEstimator(network)
        self._paper = AccStdby(network)
        self._estimate: Estimate | None = None
        self._history: deque[tuple[int, float]] = deque()  # arrivals so far, and the estimated optimum then
        self._surge = False
        self._arrivals = 0
        self._seen = (0, 0, frozenset[int]())  # arrivals, active requests and outages at the last ask
        self._unstudied = 0  # events
        self._urgent = False
        self._quiet = 0  # asks since the last event
        self._usual_gap = 0.0

    def price(self, resource: int, load: float) -> float:
        if not (known := self._estimate):
            return 0.0
        rise = math.expm1(_STEEPNESS * load) / math.expm1(_STEEPNESS)
        price = min(_TOP * known.worth[resource] * rise, _CAP * known.paid[resource])
        if self._surge and load > 1 - _RESERVE:
            price = max(price, self._paper.price(resource, 1 - (1 - load) / _RESERVE))
        return known.floor + price

    def observe(self, request: Request) -> None:
        self._arrivals += 1
        if self._estimate and harmless_price(request, self.network) < self._estimate.floor:
            self._urgent = True

    def study(self, engine: EngineView) -> Callable[[], Estimate | None] | None:
        active, unavailable = len(engine.entries), engine.unavailable
        before, self._seen = self._seen, (self._arrivals, active, unavailable)
        idle_period = _IDLE_ASKS + _IDLE_GAPS * self._usual_gap
        if before == self._seen:
            self._quiet += 1
            if self._quiet >= idle_period:
                return (lambda: None) if self._estimate else None
        else:
            self._usual_gap += (min(self._quiet, idle_period) - self._usual_gap) / 16
            self._quiet = 0
            arrived = self._arrivals - before[0]
            self._unstudied += arrived + max(0, before[1] + arrived - active)
            self._unstudied += active if unavailable != before[2] else 0
        period = max(active / STEPS, 4 + len(self.network.resources) // 500)
        if self._estimate and not (self._urgent or self._estimate.behind or self._unstudied >= period):
            return None
        entries, visits = list(engine.entries.values()), _VISITS * self._unstudied
        self._unstudied, self._urgent = 0, False
        return lambda: self._estimator.update(entries, unavailable, visits)

    def adopt(self, result: Estimate | None) -> None:
        self._estimate = result
        if not result:
            return
        (arrivals, active, _), history = self._seen, self._history
        same = history.pop()[1] if history and history[-1][0] == arrivals else 0
        history.append((arrivals, max(same, result.benefit)))
        while len(history) > 1 and history[1][0] <= arrivals - active:
            history.popleft()
        # The estimate wavers below the truth, so the highest of each span stands for it.
        earlier = max([history[0][1]] + [benefit for count, benefit in history if count <= arrivals - active / 2])
        self._surge = active >= _SURGE_REQUESTS and max(benefit for _, benefit in history) > _SURGE * earlier
