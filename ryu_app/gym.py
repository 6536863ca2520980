"""A Gymnasium environment, in which an agent admits and places a trace's requests. docs/library.md describes it.

Importing this registers ``Pathfold-v0``, so ``gymnasium.make("ryu_app.gym:Pathfold-v0", ...)`` needs no import.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ryu_app.admission.engine import Engine
from ryu_app.admission.policies.policy import AccStdby
from ryu_app.admission.state.retry_order import densest_first
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.model.shares import one_share
from ryu_app.simulation.files import as_network
from ryu_app.simulation.trace import Event, Outage, read_timeline

try:
    import gymnasium
    from gymnasium import spaces
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("ryu_app.gym needs Gymnasium: pip install 'pathfold[gym]'", name=error.name) from None

__all__ = ["PathfoldEnv", "observe"]

Observation = dict[str, NDArray[Any]]
_REQUEST_FEATURES, _WALK_FEATURES = 3, 5


def observe(engine: Engine, request: Request, candidates: int = 4) -> tuple[Observation, list[Realization]]:
    """Return what an agent sees of a request, and the walks that the actions from 1 on stand for.

    A ``Policy.choose`` can call it too, to run a trained agent in the simulator or the controller.
    """
    network, utilisation, share = engine.network, engine.utilisation, one_share(request)
    walks = engine.candidates(share, candidates, [1 + load for load in utilisation])
    seen = _nothing_offered(engine, candidates)
    seen["request"][:] = np.clip(_request_features(network, share), 0, 1)
    for row, walk in enumerate(walks):
        seen["candidates"][row] = np.clip(_walk_features(engine, share, walk, utilisation), 0, 1)
        seen["action_mask"][row + 1] = 1
    return seen, walks


def _nothing_offered(engine: Engine, candidates: int) -> Observation:
    utilisation = np.array(engine.utilisation, np.float32)
    utilisation[list(engine.unavailable)] = 1
    return {
        "utilisation": utilisation,
        "request": np.zeros(_REQUEST_FEATURES, np.float32),
        "candidates": np.zeros((candidates, _WALK_FEATURES), np.float32),
        "action_mask": np.array([1] + [0] * candidates, np.int8),
    }


def _request_features(network: Network, request: Request) -> list[float]:
    admission, median = network.admission, statistics.median(each.capacity for each in network.resources)
    density, highest = (math.log1p(each / admission.min_density) for each in (request.density, admission.max_density))
    demand = max(request.demands, default=0)
    return [density / highest, 10 * demand / median, request.graph.unrolled.longest / admission.max_stages]


def _walk_features(engine: Engine, request: Request, walk: Realization, utilisation: Sequence[float]) -> list[float]:
    network, paper = engine.network, AccStdby(engine.network)
    added: dict[int, float] = defaultdict(float)
    for resource, demand in walk.uses(network):
        added[resource] += demand
    after = {at: utilisation[at] + demand / network.resources[at].capacity for at, demand in added.items()}
    price = sum(demand * paper.price(at, utilisation[at]) for at, demand in added.items())
    return [
        walk.hops / network.admission.max_path,
        max((load for at, load in after.items() if network.resources[at].kind == "link"), default=0),
        max((load for at, load in after.items() if network.resources[at].kind == "server"), default=0),
        statistics.fmean(after.values() or [0]),
        price / (price + request.benefit) if price else 0,
    ]


class PathfoldEnv(gymnasium.Env[Observation, np.int64]):
    """An episode is one trace, and a step decides one request for which some walk has room.

    Action 0 declines it, and action i takes the i-th of the ``candidates``. A request that is declined leaves; with
    ``queue`` it waits, and is offered again whenever room may have been freed. ``trace`` is a path, lines, or a
    function from a seed to either. The rewards add up to the benefit served over time, in units of the mean request's.
    """

    def __init__(
        self, topology: Any, trace: Any, candidates: int = 4, queue: bool = False, render_mode: None = None
    ) -> None:
        if not (isinstance(candidates, int) and candidates >= 1):
            raise InputError("candidates", f"must be a whole number of at least 1, not {show(candidates)}")
        self.network = as_network(topology)
        self._make_trace = trace if callable(trace) else None
        self._events = [] if callable(trace) else read_timeline(trace, self.network)
        self._candidates, self._queue = candidates, queue
        self.action_space = spaces.Discrete(candidates + 1)
        self.observation_space: spaces.Space[Any] = spaces.Dict(
            utilisation=spaces.Box(0, 1, (len(self.network.resources),)),
            request=spaces.Box(0, 1, (_REQUEST_FEATURES,)),
            candidates=spaces.Box(0, 1, (candidates, _WALK_FEATURES)),
            action_mask=spaces.MultiBinary(candidates + 1),
        )
        self.request: Request | None = None  # the one that is offered
        self.walks: list[Realization] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start on an empty network. Raises InputError if no request of the trace fits there."""
        super().reset(seed=seed)
        if self._make_trace:
            self._events = read_timeline(self._make_trace(int(self.np_random.integers(2**31))), self.network)
        self.engine = Engine(self.network, "greedy", lend=False)  # it has the accepted requests, and moves them
        self._ends, self._unit = _stays(self._events)
        self._next, self._now, self._earned, self._paid = 0, 0.0, 0.0, 0.0
        self._leaves: dict[str, float] = {}
        self._waiting: dict[str, Request] = {}
        self._due: deque[str] = deque()  # the ids to offer before the next event
        observation = self._offer_next()
        if not self.request:
            raise InputError("trace", "has no request that fits on the network")
        return observation, self._info(observation)

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Decide the request that is offered, and go on to the next. An action that the mask rules out declines."""
        if not (request := self.request):
            raise gymnasium.error.ResetNeeded("no request is offered; call reset()")
        if not self.action_space.contains(action):
            raise ValueError(f"an action is a whole number from 0 to {self._candidates}, not {show(action)}")
        accepted = bool(0 < action <= len(self.walks))
        if accepted and not (accepted := self.engine.arrive(request, self.walks[action - 1]).accepted):
            self.engine.depart(request.id)  # its further shares, or its backup, had no room
        if accepted or not self._queue:
            del self._waiting[request.id]
        observation = self._offer_next()
        return observation, self._reward(), not self.request, False, self._info(observation) | {"accepted": accepted}

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are open, under the name that sb3-contrib's MaskablePPO asks for."""
        return np.arange(self._candidates + 1) <= len(self.walks)

    def _info(self, observation: Observation) -> dict[str, Any]:
        return {"t": self._now, "benefit": self.engine.benefit, "action_mask": observation["action_mask"].copy()}

    def _reward(self) -> float:
        """Pay at once what an accepted request will earn until it leaves, and correct that if its service changes."""
        entries = [entry for entry in self.engine.entries.values() if entry.accepted]
        promised = sum(entry.served_benefit * (self._leaves[entry.id] - self._now) for entry in entries)
        before, self._paid = self._paid, (self._earned + promised) / self._unit
        return round(self._paid - before, 9)

    def _offer_next(self) -> Observation:
        while self._due or self._next < len(self._events):
            if not self._due:
                self._take_event()
                continue
            self.request = request = self._waiting[self._due.popleft()]
            observation, self.walks = observe(self.engine, request, self._candidates)
            if self.walks:
                return observation
            if not self._queue:
                del self._waiting[request.id]
        self.request, self.walks = None, []
        return _nothing_offered(self.engine, self._candidates)

    def _take_event(self) -> None:
        engine, event = self.engine, self._events[self._next]
        self._earned += engine.benefit * (event.t - self._now)
        if isinstance(event, Outage):
            engine.set_down(event.down)
            self._offer_all()
        elif (request := event.request).id in engine.entries:
            if event.departs:
                engine.depart(request.id)
            else:
                engine.update(request.id, request)
            self._offer_all()
        elif event.departs:
            self._waiting.pop(request.id, None)
        elif event.arrives or request.id in self._waiting:
            if event.arrives:
                self._leaves[request.id] = self._ends[self._next]
            self._waiting.pop(request.id, None)
            if request.action == "drop":
                engine.arrive(request)
            else:
                self._waiting[request.id] = request
                self._due.append(request.id)
        self._next, self._now = self._next + 1, event.t

    def _offer_all(self) -> None:
        self._due.extend(request.id for request in sorted(self._waiting.values(), key=densest_first))


def _stays(events: Sequence[Event | Outage]) -> tuple[dict[int, float], float]:
    """Return when each arrival, by its position, leaves or the trace ends; and the mean of benefit times stay."""
    ends, departures, worths = {}, dict[str, float](), []
    for position, event in reversed(list(enumerate(events))):
        if isinstance(event, Event) and event.departs:
            departures[event.request.id] = event.t
        elif isinstance(event, Event) and event.arrives:
            ends[position] = departures.pop(event.request.id, events[-1].t)
            worths.append(event.request.benefit * (ends[position] - event.t))
    return ends, statistics.fmean(worths or [0]) or 1


gymnasium.register("Pathfold-v0", entry_point=f"{__name__}:PathfoldEnv")
