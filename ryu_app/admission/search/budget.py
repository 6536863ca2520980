"""The bound on the work of deciding one request.

Work is counted in steps, not in time, so that the same input always gives the same decision. A step takes somewhat
under a microsecond.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ryu_app.model.network import Network

MAX_STEPS = 250_000  # for one request at one time: its searches, the wire's checks, and the rules it would need


def layer_steps(network: Network) -> int:
    """Return the steps for searching one layer of a product network."""
    return 1 + (len(network.nodes) + len(network.links)) // 100


class Undecided(Exception):
    """A search needs more steps than its caller has time for. That says nothing of the request."""


class Budget:
    """The steps that one attempt at a request may take.

    At ``limit`` the search is final, and takes the best that it has found. A caller that cannot wait so long gives a
    smaller ``allowance``, past which the search raises Undecided. So an allowance never alters a verdict.
    ``pause`` is called between the parts of a search.
    """

    __slots__ = ("allowance", "limit", "pause", "spent")

    def __init__(
        self, limit: int | None = None, allowance: float = math.inf, pause: Callable[[], None] = lambda: None
    ) -> None:
        self.limit = MAX_STEPS if limit is None else limit
        self.allowance = allowance
        self.pause = pause
        self.spent = 0

    @contextmanager
    def at_most(self, steps: int) -> Iterator[None]:
        """Make the searches within final after so many more steps."""
        whole, self.limit = self.limit, min(self.limit, self.spent + steps)
        try:
            yield
        finally:
            self.limit = whole

    def before(self, steps: int) -> None:
        """Say that about this much work comes next. Raises Undecided if there is no time for it."""
        if self.spent + steps > self.allowance:
            raise Undecided
        self.pause()
