"""The moment that an upper bound is worked out for, and how the bound is carried forward from it."""

from __future__ import annotations

import time
from copy import copy
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.model.fields import tidy
from ryu_app.model.network import Instance, Network
from ryu_app.service.state.state import State


class Moment(NamedTuple):
    """A point in the controller's history."""

    event: int
    time: float
    ever_offered: ExactSum
    growth: int


class Snapshot(NamedTuple):
    """The active requests at one moment. Nothing in it changes."""

    network: Network
    entries: tuple[Entry, ...]
    unavailable: frozenset[int]
    moment: Moment
    failed_instances: frozenset[Instance] = frozenset()


class Certificate(NamedTuple):
    """An upper bound on OPT_f at a moment."""

    upper_bound: float
    moment: Moment


def take_snapshot(state: State) -> Snapshot:
    """Return the state as it is now."""
    engine = state.engine
    moment = Moment(state.events.last_id, time.time(), copy(engine.directory.ever_offered), state.growth)
    failed = engine.book.ledger.instances.failed
    return Snapshot(engine.network, tuple(engine.entries.values()), engine.unavailable, moment, failed)


def bound_now(state: State, certificate: Certificate | None) -> float:
    """Return an upper bound on OPT_f that holds now.

    An arrival adds at most its benefit to the optimum, and a departure or a failure adds nothing.
    """
    engine = state.engine
    bound = engine.directory.offered.value
    if certificate and certificate.moment.growth == state.growth:
        bound = min(bound, certificate.upper_bound + (engine.directory.ever_offered - certificate.moment.ever_offered))
    return tidy(max(bound, engine.benefit + engine.borrowed_benefit))
