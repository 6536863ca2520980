"""How the data plane takes part in admission, without admission knowing the data plane."""

from __future__ import annotations

from typing import Any, NamedTuple

from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

Allocation = Any  # what a guard sets aside for an accepted request; it must survive a trip through JSON


class Conflict(NamedTuple):
    """Why a realization cannot be carried.

    ``stops`` are the positions of the stops whose nodes together cause it: the search tries moving
    each in turn. With none, no other realization can help. With ``chain``, other functions between the
    same stops might, so it also tries the pr-graph's other paths.
    """

    code: str
    message: str
    stops: tuple[int, ...] = ()
    chain: bool = False


class Constraints:
    """Vetoes realizations that the wire cannot carry. This one carries everything, as in the paper.

    A veto may be lifted only by ``release``: the engine retries those waiting after nothing else.
    """

    def check(self, request: Request, seq: int, realization: Realization) -> Conflict | Allocation:
        """Return a Conflict, or the lease that accepting would take. Changes nothing.

        ``seq`` is the request's place in the order of arrival.
        """
        return None

    def hold(self, request: Request, seq: int, realization: Realization, lease: Allocation) -> None:
        """Record that a request is accepted under a lease from ``check``, perhaps one of an earlier run."""

    def release(self, request: Request, seq: int, realization: Realization, lease: Allocation) -> None:
        """Undo ``hold``."""
