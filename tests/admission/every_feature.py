"""Seeded calls of the library that use every feature, and policies that choose."""

import copy
import pickle
from contextlib import suppress

from ryu_app import InputError, Policy
from tests.service import mixed_calls as mixed

PARTS = [*mixed.TRUNKS, "m1", "m2", "a@m1", "a@m2", "b@m1", "r@m2", "copy@m1", "copy@m2"]


class AnyCandidate(Policy):
    """Draws one of the candidates, and builds it again from its names."""

    def choose(self, request, engine):
        if not (walks := engine.candidates(request, 3)):
            return None
        walk = self.random.choice(walks)
        stops = [f"{stop.function}@{stop.node}" if stop.function else stop.node for stop in walk.stops]
        paths = [self.random.choice([segment.nodes, segment.links]) for segment in walk.segments]
        return engine.build(request, stops, paths) or walk

    def retry_order(self, request):
        return self.random.random()


def pickled(engine):
    return pickle.loads(pickle.dumps(engine))


class LookAhead(Policy):
    """Tries its choice on a copy, where it then chooses without looking."""

    def __init__(self, network):
        super().__init__(network)
        self.looks, self.tried = True, 0

    def choose(self, request, engine):
        walk = engine.cheapest(request)
        if walk and self.looks:
            trial = self.random.choice([copy.deepcopy, pickled])(engine)
            trial.policy.looks = False
            assert request.id not in trial.entries and trial.free == engine.free
            made = trial.arrive(request, walk).realization
            assert request.protect or made.segments == walk.segments
            for request_id in list(trial.entries)[:2]:
                trial.depart(request_id)
            engine.candidates({"from": "h3", "to": "h2", "bandwidth": 1}, 2)
            self.tried += 1
        return walk


def draw_call(rng, number, engine):
    """Return the name of a method, and its arguments."""
    active = list(engine.entries)
    weights = {"arrive": 10, "depart": len(active) / 3, "update": 3 * bool(active), "set_down": 2, "rebalance": 0.7}
    [method] = rng.choices(list(weights), list(weights.values()))
    if method == "arrive":
        return method, mixed.draw_request(rng, number)
    if method == "update":
        body = mixed.draw_body(rng, number)
        keys = ["bandwidth", *rng.sample(["chain", "protect", "split", "max_delay", "avoid", "benefit"], 2)]
        return method, rng.choice(active), {key: body[key] for key in keys}
    if method == "set_down":
        return method, rng.sample(PARTS, rng.choice([0, 1, 2, 3]))
    return (method, rng.choice(active)) if method == "depart" else (method,)


def make(engine, method, *arguments):
    with suppress(InputError):
        return getattr(engine, method)(*arguments)
