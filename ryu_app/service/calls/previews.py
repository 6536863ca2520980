"""Dry runs and rehearsals: a change is made to a copy of the engine, which is then thrown away."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial

from ryu_app.admission.tasks import Allowance
from ryu_app.service.access.caller import calling_tenant
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer

_AT_ONCE = 3  # each copy takes as much memory as the state


class Previews:
    """Makes a few at once, so that one with long searches holds nobody up.

    A tenant has one at a time, and all tenants together leave a place for the operators.
    """

    def __init__(self, state: State, writer: Writer, runtime: Runtime) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._places = threading.Semaphore(_AT_ONCE)
        self._tenants_places = threading.Semaphore(_AT_ONCE - 1)
        self._tenants_turns: dict[str, threading.Lock] = {}

    def run(
        self,
        change: Callable[[LiveEngine], object],
        copy: Callable[[], Callable[[], LiveEngine]] | None = None,
        works_queue: bool = True,
    ) -> LiveEngine:
        """Return a copy of the engine after a change, and after all that its queue then has to do.

        ``copy`` runs on the writer, and returns a function that builds the copy. The change runs beside the writer,
        as its caller.
        """
        state = self._state

        def work(build: Callable[[], LiveEngine]) -> LiveEngine:
            change(engine := build())
            if works_queue:
                work_to_the_end(engine)
            return engine

        with ExitStack() as held:
            if tenant := calling_tenant():
                held.enter_context(self._tenants_turns.setdefault(tenant, threading.Lock()))
                held.enter_context(self._tenants_places)
            held.enter_context(self._places)
            build = self._writer.read(copy or (lambda: state.engine.fork(state.make_constraints)))
            try:
                return self._runtime.in_background(partial(copy_context().run, work, build))
            finally:
                state.discarded += 1


def work_to_the_end(engine: LiveEngine) -> None:
    """Do all that a copy's queue has to do."""
    while not engine.queue.idle:
        engine.queue.work(Allowance(shared=True))
